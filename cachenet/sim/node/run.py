"""A run's roles. Its coordinator hands out the samples, and collects estimates and states."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cachenet.errors import InputError, MalformedError, RunError
from cachenet.recovery.interface import Estimate, Status, Task, worst
from cachenet.recovery.payloads import array_of, pack_array
from cachenet.sim.node.host import Host, Work
from cachenet.sim.node.job import Job, Solution
from cachenet.sim.node.leader import Follower, Leader
from cachenet.sim.node.member import Member
from cachenet.sim.node.node import CacheNode, Candidate
from cachenet.sim.node.solving import Solver
from cachenet.sim.node.states import States, digest_of
from cachenet.sim.node.window import Window
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.protocol.codec import MAX_PAYLOAD
from cachenet.sim.protocol.link import Link
from cachenet.sim.protocol.messages import (
    Account,
    Collect,
    Notice,
    PackedEstimate,
    Solve,
    State,
    Stop,
)
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples

_NO_SAMPLES = Samples(np.empty(0, np.int64), np.empty(0))


class RunLeader(Leader):
    """Solves one window at a time, when it is asked to.

    Attributes:
        absent: The caches that the first network does not wait for.
        states: The latest state of every cache.
        solution: That of the window that `begin` named, once it is solved.
    """

    def __init__(self, host: Host, job: Job, setup: bytes) -> None:
        self.absent: set[int] = set()
        self.states = States()
        self.solution: Solution | None = None
        self._next: tuple[int, Mapping[int, Samples]] | None = None
        self._channel = job.channel
        self._digests: dict[int, bytes] = {}
        # By cache, the process that holds its latest state. After a resume, none does.
        self._holders: dict[int, Follower] = {}
        super().__init__(host, job, setup)

    @property
    def awaited(self) -> list[int]:
        """The caches that the first network still waits for."""
        return [c for c in self.job.graph.caches if c not in self.joined and c not in self.absent]

    def restore(self, states: Mapping[int, bytes]) -> None:
        """Go on from the `Solution.states` of an earlier run."""
        self.states.restore(states)
        self._digests = {c: digest_of(each.content) for c, each in self.states.envelopes.items()}

    def begin(
        self, start: int, samples: Mapping[int, Samples], channel: Channel | None = None
    ) -> None:
        """Have a window solved, as in `Driver.solve`. A cache may be left out of `samples`."""
        self._next, self.solution = (start, samples), None
        self._channel = channel or self.job.channel
        self.resume()

    def lead(self) -> Work[None]:
        """Wait for all caches, form a network, and then solve what `begin` names."""
        yield
        while self.awaited:
            yield
        yield from self.despite_faults(lambda: self.hear((), self.take_account))
        while True:
            while self._next is None:
                yield
            if (graph := self._channel.graph(self.job.graph)) != self.graph:
                self.graph, self.parts = graph, []
            solution = yield from self.despite_faults(self._attempt)
            solution.ledger, solution.transcript = self.meter.hand_over()
            solution.efforts, self.efforts = dict(sorted(self.efforts.items())), {}
            solution.states = self.states.packed()
            edges = sum(len(part.edges) for part in self.parts)
            if edges < len(graph.edges) or len(self.members) < len(graph.caches):
                solution.status = worst(solution.status, Status.DEGRADED)
            self._next, self.solution = None, solution

    def leave_out(self, complaint: str) -> None:
        """A run begins on its whole graph, unless the user has allowed less."""
        if not (self.formed or self.job.allow_missing_links):
            raise InputError(f"{complaint}. To go on without them, give --allow-missing-links")

    def awaits(self, follower: Follower) -> bool:
        """A run needs every cache for every window."""
        return True

    def _attempt(self) -> Work[Solution]:
        assert self._next
        start, samples = self._next
        for part in self.parts:
            self._hand_out(start, samples, part)
        window = Window(self, self.job, self.parts, scored=True)
        sent = yield from window.run()
        contents = yield from self._collect(sent, window.digests)
        if not window.solution.estimates:
            self.states.keep_old()
        elif window.digests:
            for part in self.parts:
                self.states.keep(part, start + self.job.problem.window, contents)
            self._digests |= window.digests
            self._holders |= self.members
        return window.solution

    def _hand_out(self, start: int, samples: Mapping[int, Samples], part: Graph) -> None:
        regrouped = self.job.method.stateful and self.states.regrouped(part)
        for cache in part.caches:
            member, own = self.members[cache], samples.get(cache, _NO_SAMPLES)
            content, holder = self.states.content(cache), self._holders.get(cache)
            if content is not None and holder is not member:
                # The method pays for the state of a cache that rejoins, but not for a resume.
                (member.link.send_needed if holder else member.link.send)(State(content))
                self._holders[cache] = member
            entries, values = own.entries.astype("<u4").tobytes(), pack_array(own.values)
            digest, first_new = self._digests.get(cache), self.states.first_new(cache, start)
            around = self._channel.around(cache, part.neighbours[cache])
            member.link.send(Solve(start, entries, values, digest, first_new, regrouped, around))

    def _collect(
        self, sent: Mapping[int, list[int]], digests: Mapping[int, bytes]
    ) -> Work[dict[int, bytes]]:
        """Take every cache's account, and one copy of each state. Gives the states by cache."""
        asked = set({digest: cache for cache, digest in sorted(digests.items())}.values())
        contents = {}
        for cache, member in self.members.items():
            member.link.send(Collect(sent[cache], cache in asked))

        def take(cache: int, message: Any) -> bool:
            if cache not in asked:
                return self.take_account(cache, message)
            if not isinstance(message, State) or digest_of(message.content) != digests[cache]:
                raise MalformedError("it is not the state that was asked for")
            contents[digests[cache]] = message.content
            asked.remove(cache)
            return False

        yield from self.hear(self.members, take)
        return {cache: contents[digest] for cache, digest in digests.items()}


class RunNode(CacheNode):
    """A run's cache. It follows the coordinator alone, and holds nothing from one to the next.

    `load` makes a job of a set-up.
    """

    def __init__(
        self, host: Host, number: int, coordinator: str, load: Callable[[bytes], Job]
    ) -> None:
        self._load, self._ticks_unheld = load, 0
        super().__init__(host, number, coordinator)

    def member_for(self, setup: bytes, leader: Link, party: int) -> Member:
        """Give the member that obeys the coordinator."""
        job = self.host.compute(self._load, setup)
        self.meter.transcribed, self._ticks_unheld = job.transcribed, 0
        return _RunMember(self.host, self.number, job, leader, self.meter)

    def watch_leader(self, leader: Candidate) -> None:
        """A coordinator may be paused, or busy with its files, and is then waited for."""
        self._ticks_unheld = 0 if leader.line.held else self._ticks_unheld + 1
        if min(leader.link.silent, 2 * self._ticks_unheld) >= self.pace.coordinator_lost:
            silence = self.silence_of(leader)
            raise RunError(f"the coordinator {silence}: it was killed, or is cut off")

    def refused(self, complaint: str) -> Exception:
        """The run has failed."""
        return RunError(complaint)

    def take_notice(self, party: int, notice: Notice) -> None:
        """It ends when the coordinator does."""
        if isinstance(notice, Stop):
            self.stop()
        else:
            super().take_notice(party, notice)

    def leave(self) -> None:
        """The next leader may be a resumed run, whose ledger must not get a dropped window."""
        was_member = self.member is not None
        super().leave()
        if was_member:
            self.meter.hand_over()


class _RunMember(Member):
    """It holds the state that it began the window with, since the window may come again."""

    def __init__(self, host: Host, cache: int, job: Job, leader: Link, meter: ByteMeter) -> None:
        super().__init__(host, cache, job, leader, meter)
        self._states: dict[bytes, bytes] = {}
        self._new_state = b""

    def follow(self, order: Any) -> Work[None]:
        if isinstance(order, State):
            self._states[digest_of(order.content)] = order.content
            self.leader.advance()
            return
        if not isinstance(order, Solve) or not self.generation or order.start < 0:
            raise MalformedError("it is out of turn")
        values = array_of(len(order.entries) // 4)(order.values)
        entries = np.frombuffer(order.entries, "<u4", len(values)).astype(np.int64)
        if (entries >= self.job.problem.size).any():
            raise MalformedError("its samples do not fit the problem")
        job, state = self.job, None
        if order.around:
            job = replace(job, channel=job.channel.told(self.cache, order.around))
        if order.state is not None:
            if (state := self._states.get(order.state)) is None:
                raise MalformedError("it names a state that this cache does not hold")
            self._states = {order.state: state}
        self.leader.advance()
        place = (self.cache, order.start, Samples(entries, values), self.graph, self.memory)
        task = Task(*place, first_new=order.first_new, regrouped=order.regrouped)
        yield from self.solve(job, task, state)

    def deliver(self, solver: Solver, estimate: Estimate) -> PackedEstimate:
        digest = flagged = None
        if self.job.method.stateful:
            self._new_state = solver.packed_state()
            if len(self._new_state) > MAX_PAYLOAD:
                raise solver.blame.error(
                    f"its state has {len(self._new_state):,} bytes, and a message holds "
                    f"{MAX_PAYLOAD:,}: keep less, or use --backend inline"
                )
            digest = digest_of(self._new_state)
            self._states[digest] = self._new_state
        if estimate.flagged is not None:
            marks = np.zeros(self.job.problem.size, dtype=bool)
            marks[estimate.flagged] = True
            flagged = np.packbits(marks).tobytes()
        std = None if estimate.std is None else pack_array(estimate.std)
        faults = list(estimate.faults)
        return PackedEstimate(
            pack_array(estimate.field), estimate.stored, std, flagged, [*faults], digest
        )

    def account(self, order: Collect) -> Account:
        if order.state:
            self.leader.send(State(self._new_state))
        ledger, transcript = self.meter.hand_over()
        effort = (self.computing, self.waiting, self.host.peak_memory())
        self.computing = self.waiting = 0.0
        return Account(ledger.link_rows(), ledger.round_rows(), bytes(transcript), effort)
