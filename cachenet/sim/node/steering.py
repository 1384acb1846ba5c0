"""A method's `steer`, fed with reports in whatever order they come, and checked."""

from collections.abc import Callable
from typing import Any

from cachenet.base.arrays import Floats
from cachenet.errors import MalformedError
from cachenet.recovery.interface import Busy, DivergedError, Gather, Reply, Residuals, worst
from cachenet.sim.node.blame import Blame
from cachenet.sim.node.job import Job, Solution
from cachenet.sim.node.solving import Bug, check_payload, count, described, deviations, status_of
from cachenet.sim.protocol import COORDINATOR
from cachenet.world.graph import Graph


class Controller:
    """Steers one connected part through one window. Residuals and the outcome go into `solution`.

    Its methods raise `MethodError` and `DivergedError`.
    """

    def __init__(
        self,
        job: Job,
        graph: Graph,
        solution: Solution,
        between_steps: Callable[[], object] = lambda: None,
    ) -> None:
        """Run `steer` up to its first `Gather`. `between_steps` is called after each `Busy`."""
        self.caches, self.blame = graph.caches, Blame(job.method_name, COORDINATOR)
        self._size, self._solution, self._between_steps = job.problem.size, solution, between_steps
        self._reports: dict[int, Any] = {}
        self._std: Floats | None = None
        try:
            self._steering = job.method.steer(job.problem, graph)
        except (Exception, SystemExit) as error:
            raise self.blame.raised(error) from None
        if not hasattr(self._steering, "send"):
            raise self.blame.error("`steer` must be a generator: have it yield Gather and Reply")
        self._gather: Gather | None = self._step(None, Gather)

    def take(self, cache: int, report: bytes) -> Reply | None:
        """Give the reply to all, once every cache has reported. Raises `MalformedError`."""
        if self._gather is None:
            raise self.blame.error(
                f"cache {cache} consults, but `steer` has returned: "
                "have it yield a Gather and a Reply for each Consult"
            )
        if cache in self._reports:
            raise MalformedError("it is out of turn")
        try:
            self._reports[cache] = self._gather.expect(report)
        except (MalformedError, DivergedError):
            raise
        except (Exception, SystemExit) as error:
            raise self.blame.raised(error) from None
        if len(self._reports) < len(self.caches):
            return None
        reply: Reply = self._step({each: self._reports.pop(each) for each in self.caches}, Reply)
        self._gather = self._step(None, Gather)
        return reply

    def finish(self) -> None:
        """Give the estimates of this part the last `Reply.std`, if there was one."""
        estimates = self._solution.estimates
        if self._std is not None:
            for cache in estimates.keys() & set(self.caches):
                estimates[cache] = estimates[cache]._replace(std=self._std)

    def _step(self, answer: Any, wanted: type) -> Any:
        """Give the next step, which must be `wanted`, or None once `steer` has returned."""
        try:
            while True:
                try:
                    step = self._steering.send(answer)
                except StopIteration as finished:
                    return self._end(finished.value, wanted)
                except DivergedError:
                    raise
                except (Exception, SystemExit) as error:
                    raise self.blame.raised(error) from None
                if type(step) is wanted:
                    return self._checked(step) if isinstance(step, Reply) else step
                if type(step) is not Busy:
                    raise Bug(
                        f"`steer` yielded {described(step)} where a {wanted.__name__} is due: "
                        "yield a Gather and a Reply in turn"
                    )
                answer = None
                self._between_steps()
        except Bug as bug:
            raise self.blame.at_yield(self._steering, str(bug)) from None

    def _end(self, status: Any, wanted: type) -> None:
        if wanted is Reply:
            raise Bug("`steer` returned after a Gather: yield a Reply first, since the caches wait")
        status = status_of(status, "what `steer` returned")
        self._solution.status = worst(self._solution.status, status)

    def _checked(self, reply: Reply) -> Reply:
        check_payload(reply.payload, "the payload of a Reply")
        round_ = count(reply.round, "the round of a Reply")
        if reply.residuals is not None:
            try:
                self._solution.record(round_, Residuals(*map(float, reply.residuals)))
            except (TypeError, ValueError):
                raise Bug("the residuals of a Reply must be Residuals of three numbers") from None
        if reply.std is not None:
            self._std = deviations(reply.std, self._size, "a Reply")
        return Reply(reply.payload, round_)
