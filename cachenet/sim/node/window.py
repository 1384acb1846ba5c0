"""One attempt at a window, as the leader sees it: it steers, and hears how each member ends."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cachenet.errors import MalformedError
from cachenet.recovery.interface import DivergedError, Estimate, Reply, SensorFault, Status, worst
from cachenet.recovery.payloads import array_of
from cachenet.sim.node.blame import deadlock
from cachenet.sim.node.host import Work
from cachenet.sim.node.job import Job, Solution
from cachenet.sim.node.leader import Leader
from cachenet.sim.node.solving import METHOD_STATUSES
from cachenet.sim.node.steering import Controller
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.channel import Delivery
from cachenet.sim.protocol.messages import Diverged, PackedEstimate, Solved, Traced, Waiting
from cachenet.world.graph import Graph

_STATUSES = dict(enumerate(Status))


class Window:
    """Hears the members of some parts, once each has its order to solve.

    Attributes:
        solution: What has come so far. Unless it is `scored`, the estimates have empty fields.
        digests: In a run of a stateful method, the digest of each finished cache's new state.
    """

    def __init__(self, leader: Leader, job: Job, parts: Sequence[Graph], *, scored: bool) -> None:
        """If the window is `scored`, each member must give its `PackedEstimate`."""
        self._leader, self._job, self._scored = leader, job, scored
        self._parts = {cache: part for part in parts for cache in part.caches}
        self._links = {cache: leader.members[cache].link for cache in self._parts}
        self._controllers: dict[int, Controller] = {}
        self._takers: dict[int, Callable[[bytes], Reply | None]] = {}
        self._compute = leader.host.compute
        self._sent: dict[int, dict[int, int]] = {}
        self._waits: dict[int, Waiting] = {}
        self.solution = Solution()
        self.digests: dict[int, bytes] = {}

    def run(self) -> Work[dict[int, list[int]]]:
        """Give how many payloads each member was sent by each neighbour. Raises `MethodError`.

        A window that diverges is ended by a new network, and so leaves nothing unread.
        """
        leader, solution = self._leader, self.solution
        begin = functools.partial(
            Controller, self._job, solution=solution, between_steps=leader.host.progress
        )
        leader.steering = True
        try:
            for part in dict.fromkeys(self._parts.values()):
                self._controllers |= dict.fromkeys(part.caches, leader.host.compute(begin, part))
            self._takers = {c: functools.partial(x.take, c) for c, x in self._controllers.items()}
            yield from leader.hear(self._parts, self._take)
        except DivergedError:
            solution.status, self.digests = Status.DIVERGED, {}
            solution.estimates.clear()
            solution.interims.clear()
        finally:
            leader.steering = False
        if solution.status is Status.DIVERGED and not solution.estimates:
            yield from leader.regroup()
            return leader.nothing_sent()
        solution.estimates = dict(sorted(solution.estimates.items()))
        solution.rounds += solution.delivery.waited
        for controller in set(self._controllers.values()):
            controller.finish()
        return {
            cache: [self._sent[other][cache] for other in part.neighbours[cache]]
            for cache, part in self._parts.items()
        }

    def _take(self, cache: int, content: Any) -> bool:
        if type(content) is bytes:
            self._take_report(cache, content)
        elif isinstance(content, Traced):
            if len(content.field) != 8 * self._job.problem.size:
                raise MalformedError("its field does not fit the problem")
            field = np.frombuffer(content.field, "<f8")
            self.solution.interims.setdefault(content.round, {})[cache] = field
        elif isinstance(content, Waiting):
            if content.party not in (COORDINATOR, *self._parts[cache].neighbours[cache]):
                raise MalformedError("it names no neighbour")
            self._take_counts(cache, content.sent)
            self._waits[cache] = content
            self._check_deadlock(cache)
        elif isinstance(content, Solved):
            self._take_solved(cache, content)
            self._waits.pop(cache, None)
            self._check_deadlock(cache)
            return True
        elif isinstance(content, Diverged):
            self.solution.rounds = content.rounds
            raise DivergedError
        else:
            raise MalformedError("it is out of turn")
        return False

    def _take_report(self, cache: int, report: bytes) -> None:
        controller = self._controllers[cache]
        try:
            reply = self._compute(self._takers[cache], report)
        except MalformedError as error:
            if self._links[cache].repeated:
                raise controller.blame.refused(cache, error) from None
            raise
        if reply:
            for each in controller.caches:
                self._links[each].send_payload(reply.payload, reply.round)

    def _take_solved(self, cache: int, solved: Solved) -> None:
        solution, member = self.solution, self._leader.members[cache]
        status = _STATUSES.get(solved.status)
        if status is None or status not in METHOD_STATUSES:
            raise MalformedError("its status is not a method's")
        if (solved.result is not None) != self._scored:
            raise MalformedError("its result does not fit the network")
        estimate = self._estimate(cache, solved.result) if solved.result else Estimate(np.empty(0))
        self._take_counts(cache, solved.sent)
        if solved.delivered or solved.listened:
            solution.delivery.add(_delivery(cache, solved))
        if solved.warning is not None:
            member.warning = solved.warning
        solution.estimates[cache] = estimate._replace(status=status, warning=member.warning or None)
        solution.status = worst(solution.status, status)
        solution.rounds = max(solution.rounds, solved.rounds)

    def _estimate(self, cache: int, result: PackedEstimate) -> Estimate:
        problem, flagged = self._job.problem, None
        field = array_of(problem.size)(result.field)
        std = None if result.std is None else array_of(problem.size)(result.std)
        faults = tuple(SensorFault(*each) for each in result.faults)
        if std is not None and (std < 0).any():
            raise MalformedError("its std is negative")
        if not all(0 <= each.sensor < problem.sensors for each in faults):
            raise MalformedError("its faults name no sensor")
        if (result.state is not None) != self._job.method.stateful:
            raise MalformedError("its state does not fit the method")
        if result.flagged is not None:
            bits = np.frombuffer(result.flagged, np.uint8)
            flagged = np.flatnonzero(np.unpackbits(bits, count=problem.size))
        if result.state is not None:
            self.digests[cache] = result.state
        return Estimate(field, stored=result.stored, std=std, flagged=flagged, faults=faults)

    def _take_counts(self, cache: int, sent: list[int]) -> None:
        neighbours = self._parts[cache].neighbours[cache]
        if len(sent) != len(neighbours):
            raise MalformedError("its counts do not fit its neighbours")
        self._sent[cache] = dict(zip(neighbours, sent, strict=True))

    def _check_deadlock(self, heard: int) -> None:
        """Raise if all caches of a part have finished, or wait for what has not been sent.

        The counts may be old. But the first cache to have moved on since would have needed a
        message that these counts show as sent.
        """
        caches = self._parts[heard].caches
        if not self._waits or not all(cache in self._sent for cache in caches):
            return
        waits = {cache: self._waits[cache] for cache in caches if cache in self._waits}
        for cache, wait in waits.items():
            if wait.for_mark:
                # A cache that has finished will say so, and one that waits has marked each step.
                sent = waits[wait.party].steps if wait.party in waits else wait.read + 1
            elif wait.party == COORDINATOR:
                sent = self._links[cache].sent
            else:
                sent = self._sent[wait.party][cache]
            if sent > wait.read:
                return
        if waits:
            awaited = {cache: wait.party for cache, wait in waits.items()}
            raise deadlock(self._job.method_name, awaited, caches)


def _delivery(cache: int, solved: Solved) -> Delivery:
    sent, arrived, waits, radios = solved.delivered or (0, 0, [], [])
    listened = solved.listened or []
    numbered = all(0 < round_ <= solved.rounds for round_ in (*radios, *listened, *dict(waits)))
    if not (numbered and 0 <= arrived <= sent and all(wait > 0 for _, wait in waits)):
        raise MalformedError("its deliveries do not fit its rounds")
    pairs = ([(round_, cache) for round_ in rounds] for rounds in (radios, listened))
    return Delivery(sent, arrived, dict(waits), *pairs)
