"""The baseline that pools all samples in the coordinator."""

from dataclasses import dataclass

from cachenet.methods._pools import Pools, PoolSettings, as_pool, as_samples
from cachenet.plugin import (
    Consult,
    DivergedError,
    Estimate,
    Exchange,
    Gather,
    Graph,
    MalformedError,
    Method,
    Problem,
    Reply,
    Samples,
    Solving,
    Status,
    Steering,
    Task,
    array_of,
    pack_array,
    recover_window,
)

_DIVERGED = b""


@dataclass(frozen=True)
class Centralized(Method, PoolSettings):
    """Each cache sends its number and its samples to the coordinator, and gets the field back."""

    rank = 40
    scalable = True

    def solve(self, problem: Problem, task: Task) -> Solving:
        # The trip to the coordinator and back counts as one round.
        yield Exchange({}, {})
        pool = as_pool(problem, task.samples)
        samples = Pools(problem, problem.window, None, self.value_bits).encode(pool, [task.cache])
        decode = array_of(problem.size, self.value_bits)
        field = yield Consult(
            bytes([task.cache]) + samples,
            lambda payload: None if payload == _DIVERGED else decode(payload),
        )
        if field is None:
            raise DivergedError
        return Estimate(field)

    def steer(self, problem: Problem, graph: Graph) -> Steering:
        readings = Pools(problem, problem.window, None, self.value_bits)

        def decode(payload: bytes) -> Samples:
            if not payload or payload[0] not in graph.caches:
                raise MalformedError("it does not begin with the number of a cache")
            return as_samples(readings.decoder([payload[0]])(payload[1:]))

        reports = yield Gather(decode)
        samples = as_samples(as_pool(problem, *reports.values()))
        try:
            estimate = yield from recover_window(problem, samples, fit_noise=self.fit_noise)
            field = pack_array(estimate.field, self.value_bits)
        except DivergedError:
            yield Reply(_DIVERGED, round=1)
            return Status.DIVERGED
        yield Reply(field, round=1, std=estimate.std)
        return estimate.status
