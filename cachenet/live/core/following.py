"""A live cache as a member: it samples its own store, and leaves its fields and states there."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from cachenet.base.arrays import Floats, Mask
from cachenet.errors import InputError, MalformedError, MethodError, StoreError
from cachenet.live.core import history
from cachenet.live.core.design import Sensors
from cachenet.live.core.messages import (
    Agree,
    Close,
    Continuity,
    Copy,
    Done,
    Fields,
    Forwarded,
    Holdings,
    Pass,
    Position,
    Report,
    Request,
    Review,
    Skip,
    SolveStep,
)
from cachenet.live.core.party import MEASURED, SUSPECT, Reading, StoredField, with_spent
from cachenet.live.core.past import CacheParty, Checkpoint, SavedState
from cachenet.recovery.interface import Estimate, Task
from cachenet.recovery.payloads import array_of, pack_array
from cachenet.sim.node.host import Host, Work
from cachenet.sim.node.job import Job
from cachenet.sim.node.member import Member
from cachenet.sim.node.solving import Solver
from cachenet.sim.node.states import digest_of
from cachenet.sim.protocol.link import Link
from cachenet.sim.protocol.messages import Account, Collect
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.world.plans import Samples

_ROUNDING = 0.01
_SECONDS_BETWEEN_PROBES = 300
"""An idle member asks after its leader this rarely, which also keeps a firewall's state alive."""


@dataclass
class _Step:
    """The step that a `Close` has named, as this cache saw it then.

    Attributes:
        last: The window's last step. It is before `step` in a warm-up.
        means: The window's readings so far, by the method's numbers of the sensors.
        state: The state to begin with, and `seen` the last step that it has seen.
    """

    step: int
    last: int
    base: Position
    sensors: Sensors
    job: Job
    means: Floats
    state: bytes | None = None
    seen: int | None = None
    continuity: Continuity = Continuity.UNBROKEN

    @property
    def origin(self) -> int:
        return self.step if self.base.origin is None else self.base.origin

    def sampled_by(self, caches: Sequence[int], readings: Sequence[Reading]) -> list[Reading]:
        """Give those readings whose sensors one of these caches samples."""
        coverage, active = self.job.problem.coverage, self.sensors.active
        wanted = {sensor for cache in caches for sensor in active[coverage[cache]].tolist()}
        return [each for each in readings if each.sensor in wanted]


class _Solving(NamedTuple):
    """The window that the method is solving. `rows` is as in `SolveStep`.

    A warm-up has no `advance`, since it moves the network to no new position.
    """

    opened: _Step
    samples: Samples
    rows: int
    advance: history.Advance | None


class LiveMember(Member):
    """Carries out the orders of the party with this `number`.

    A step takes three kinds of order. `Close` opens it, each `Pass` brings more readings, and
    `SolveStep` runs the method, whose estimate comes to `deliver`.
    """

    def __init__(
        self, host: Host, party: CacheParty, leader: Link, number: int, meter: ByteMeter
    ) -> None:
        assert party.design
        super().__init__(host, party.number, party.design.job, leader, meter)
        self._party, self._store, self._design = party, party.store, party.design
        self._leader_number, self._requested, self._engaged = number, Request(), False
        self._open: _Step | None = None
        self._solved: _Step | None = None
        self._solving: _Solving | None = None
        # The last step of a warm-up's latest window, and the state that it left.
        self._warmed_up: tuple[int, bytes] | None = None
        # For each step of the window, which sensors any member has sampled.
        self._marks: dict[int, Mask] = {}
        self._commits = self._idle_ticks = 0
        self._has_negatives = False
        self._overdue = self._party.facts.closed

    @property
    def expects_order(self) -> bool:
        party = self._party
        waits = self._requested.late or party.request.serial > party.granted
        return self._engaged or party.view.backlog > 0 or waits

    def resume(self) -> None:
        party, late = self._party, self._store.late
        request = party.request._replace(late=late is not None and late <= party.top)
        if request != self._requested:
            self._requested = request
            self.leader.send(request)
        super().resume()

    def tick(self) -> None:
        """Ask after the leader when a step is overdue by this cache's clock, and now and then."""
        slack = round(2e6 * self.pace.interval)
        due = self._design.due(self._party.now - slack)
        self._idle_ticks += 1
        overdue = due > max(self._overdue, self._party.facts.closed)
        if overdue or self._idle_ticks > self.pace.ticks(_SECONDS_BETWEEN_PROBES):
            self._overdue, self._idle_ticks = due, 0
            self.leader.doubt()
        super().tick()

    def regrouped(self) -> None:
        self._open = self._solved = self._warmed_up = None
        self._commits, self._engaged = 0, True

    def follow(self, order: Any) -> Work[None]:
        party, leader = self._party, self.leader
        self._engaged, self._idle_ticks = not isinstance(order, Report), 0
        opened = self._open
        fits = isinstance(order, Review | Agree | Close | Skip | Copy | Report)
        if not (fits or (opened and isinstance(order, Pass | SolveStep))):
            raise MalformedError("it is out of turn")
        leader.advance()
        if isinstance(order, Report):
            party.facts = with_spent(party.facts, self._leader_number, order.spent)
            party.view = party.view._replace(backlog=order.stale, rejoining=order.rejoining)
            party.granted = max(party.granted, order.granted)
        elif isinstance(order, Close):
            leader.send(self._holdings(self._close(order)))
        elif opened and isinstance(order, Pass):
            yield from self._pass(opened, order)
            leader.send(self._holdings(opened))
        elif opened and isinstance(order, SolveStep):
            yield from self._solve_step(opened, order)
        elif isinstance(order, Review):
            held = party.review(self.host.address)
            self._requested = self._requested._replace(late=False)
            leader.send(self._requested)
            leader.send(held)
        else:
            if isinstance(order, Agree):
                party.take(order)
                party.failure = ""
                self.host.compute(lambda _: party.on_agreement(), None)
            elif isinstance(order, Skip):
                self._skip(order)
            else:
                yield from self._copy(order)
            leader.send(Done())

    def account(self, order: Collect) -> Account:
        return Account(self.meter.hand_over()[0].link_rows())

    def _close(self, order: Close) -> _Step:
        party, step = self._party, order.step
        held = (each.position for each in party.past.checkpoints if each.position.step == step - 1)
        if (base := order.base or next(held, None)) is None:
            raise StoreError("the checkpoint of the last step is gone")
        sensors = self._design.sensors(party.past.changes, step)
        job, last = self._job_for(sensors, base.dense), step - order.earlier
        with self._store.transaction():
            self._store.close_steps(step + order.ahead)
            party.facts = party.facts._replace(closed=self._store.closed)
            # A reading of a step that is not solved yet is in time, since it is read from here on.
            if self._store.late is not None and self._store.late > party.top:
                self._store.forget_late()
            self._feed(base, step, sensors)
            opened = self._open = _Step(step, last, base, sensors, job, np.empty(0))
            opened.means = self._means(opened)
        if self._warmed_up and self._warmed_up[0] == last - 1:
            opened.seen, opened.state = self._warmed_up
        elif not order.earlier:
            opened.state, learned, opened.continuity = self.host.compute(
                lambda _: party.state(base, step), None
            )
            opened.seen = learned and learned.step
        return opened

    def _job_for(self, sensors: Sensors, dense: bool) -> Job:
        try:
            return self.host.compute(
                lambda caches: self._design.job_for(sensors, dense, caches), self.graph.caches
            )
        except InputError as error:
            raise MethodError(f"cache {self.cache} cannot set the method up: {error}") from None

    def _feed(self, base: Position, step: int, sensors: Sensors) -> None:
        """Sample the synthetic field. It begins at the first step that is closed."""
        design = self._design
        if design.synthetic is None:
            return
        if base.origin is None or self._store.closed - step > history.LONGEST_GAP:
            step = self._store.closed
        number = 0 if base.origin is None else step - base.origin
        samples = design.job.problem.sample_plan.samples(
            self.cache, number, design.synthetic(number)
        )
        pairs = zip(samples.entries.tolist(), samples.values.tolist(), strict=True)
        self._store.merge([Reading(step, at, step * design.step, value) for at, value in pairs])
        self._party.fed += len(samples.entries)

    def _means(self, opened: _Step) -> Floats:
        sensors = opened.sensors
        first = max(opened.last - opened.job.problem.window + 1, opened.origin)
        means = self._store.means(range(first, opened.last + 1), len(sensors.ids))
        for number, since in sensors.since.items():
            # What a moved sensor read before is of another place.
            means[: max(since - first, 0), number] = np.nan
        return means[:, sensors.active]

    def _holdings(self, opened: _Step) -> Holdings:
        problem, newest, before = opened.job.problem, opened.means[-1:], self._solved
        marks = np.zeros(problem.sensors, dtype=bool)
        number = opened.last - opened.origin
        marks[problem.sample_plan.samples(self.cache, number, newest).entries] = True
        unbroken = (
            before is not None
            and before.last == opened.last - 1
            and before.sensors.changed == opened.sensors.changed
            and before.means[1:].tobytes() == opened.means[:-1].tobytes()
        )
        continuity = max(
            opened.continuity, Continuity.UNBROKEN if unbroken else Continuity.STATE_ONLY
        )
        read = ~np.isnan(newest[0])
        checksums: tuple[int, ...] = ()
        if any(read[problem.coverage[c]].any() for c in self.graph.caches if c != self.cache):
            readings = self._store.readings(opened.last)
            checksums = tuple(
                _checksum(opened.sampled_by([c], readings)) for c in self.graph.caches
            )
        following = opened.last if read.any() else self._store.next_reading(opened.last)
        gap = None if following is None else following - opened.last
        bits = np.packbits(marks[problem.coverage[self.cache]]).tobytes()
        return Holdings(bits, gap, int(continuity), checksums)

    def _pass(self, opened: _Step, order: Pass) -> Work[None]:
        step, readings = opened.last, self._store.readings(opened.last)
        begin = step * self._design.step
        for neighbour, caches in order.sends:
            own = opened.sampled_by(caches, readings)
            received = [b - a for a, b in pairwise([0, *(each.received for each in own)])]
            values = pack_array(np.array([each.value for each in own]))
            columns = ([each.sensor for each in own], [each.time - begin for each in own])
            self.peers[neighbour].send_needed(Forwarded(*columns, values, received))
        for neighbour in order.takes:
            got = yield from self.hear(neighbour, Forwarded)
            values = array_of(len(got.sensors))(got.values).tolist()
            rows = zip(got.sensors, got.times, values, accumulate(got.received), strict=False)
            with self._store.transaction():
                self._store.merge([Reading(step, s, begin + t, *rest) for s, t, *rest in rows])
        if order.takes:
            # Only the newest step is read again: an earlier one may have a late reading by now.
            opened.means[-1] = self._means(opened)[-1]

    def _solve_step(self, opened: _Step, order: SolveStep) -> Work[None]:
        count, advance = opened.job.problem.sensors, None
        if opened.last == opened.step:
            marks = np.unpackbits(np.frombuffer(order.marks, np.uint8), count=count).astype(bool)
            sampled, design = int(marks.sum()), self._design
            dense = history.is_dense(opened.base, sampled, count, design)
            job = opened.job = self._job_for(opened.sensors, dense)
            rules = (design, job.method, job.problem.window, self.graph.caches)
            advance = history.advance(opened.base, sampled, count, *rules)
            recent = range(opened.step - design.window + 1, opened.step)
            self._marks = {step: each for step, each in self._marks.items() if step in recent}
            self._marks[opened.step] = marks
        if order.forget:
            self.memory = {}
        problem = opened.job.problem
        start = max(opened.last - opened.origin - problem.window + 1, 0)
        samples = problem.sample_plan.samples(self.cache, start, opened.means)
        first_new = start if opened.seen is None else opened.seen + 1 - opened.origin
        place = (self.cache, start, samples, self.graph, self.memory)
        task = Task(*place, first_new=first_new, regrouped=order.regrouped)
        self._solving, self._solved = _Solving(opened, samples, order.rows, advance), None
        yield from self.solve(opened.job, task, opened.state)

    def deliver(self, solver: Solver, estimate: Estimate) -> None:
        assert self._solving
        opened, samples, _, advance = self._solving
        state = solver.packed_state() if opened.job.method.stateful else None
        if advance is None:
            self._solved, self._warmed_up = opened, (opened.last, state or b"")
            return
        learned, party = None, self._party
        if not advance.full:
            state = None
        if state is not None:
            ids, active = opened.sensors.ids, opened.sensors.active
            faults = [(ids[active[at]], kind, opened.origin + n) for at, kind, n in estimate.faults]
            known = len(party.past.changes)
            learned = SavedState(digest_of(state).hex(), opened.step, known, tuple(faults))
        checkpoint = Checkpoint(advance.position, self._stamp(), learned, estimate.warning or "")
        self._advise_on_bounds(opened, samples.values, estimate)
        fields = self._fields(self._solving, estimate)
        party.commit(opened.step - 1, checkpoint, self.graph, fields, state)
        self._solved, self._warmed_up = opened if advance.full else None, None

    def _fields(self, solving: _Solving, estimate: Estimate) -> Iterator[StoredField]:
        opened, samples, rows, advance = solving
        assert advance
        problem, sensors = opened.job.problem, opened.sensors
        first, kept = opened.origin + advance.start, opened.step + 1 - rows
        earlier = {each.step: each.marks for each in self._store.fields(kept, opened.step - 1)}
        flagged, own = np.zeros(problem.size, dtype=bool), np.full(problem.size, np.nan)
        flagged[[] if estimate.flagged is None else estimate.flagged] = True
        possible = samples.values.clip(*problem.bounds) == samples.values
        own[samples.entries[possible]] = samples.values[possible]
        partial = self.graph.caches != self.job.graph.caches

        def spread(values: Any, step: int, blank: float = np.nan) -> Any:
            row = np.full(len(sensors.ids), blank, dtype=values.dtype)
            row[sensors.active] = values.reshape(problem.window, -1)[step - first]
            return row

        for step in range(kept, opened.step + 1):
            marks = spread(flagged * np.uint8(SUSPECT), step, 0)
            measured = self._marks.get(step, ())
            if len(measured) == problem.sensors and step not in earlier:
                marks[sensors.active] |= measured
            if step in earlier and len(earlier[step]) == len(marks):
                # A method flags a reading when it is new, and later windows only refine its step.
                marks |= earlier[step] & (MEASURED | SUSPECT if advance.start > 0 else MEASURED)
            field, readings = spread(estimate.field, step), spread(own, step)
            if advance.position.filling:
                # A suspect reading does not stand, so that all caches give the same answer.
                field = np.where(np.isnan(readings) | (marks & SUSPECT > 0), field, readings)
            std = None if estimate.std is None else spread(estimate.std, step)
            yield StoredField(step, partial, estimate.status.value, marks, field, std)

    def _advise_on_bounds(self, opened: _Step, values: Floats, estimate: Estimate) -> None:
        problem = opened.job.problem
        self._has_negatives |= bool((values < 0).any())
        if self._has_negatives or problem.bounds[0] > -np.inf or not len(values):
            return
        own = estimate.field.reshape(problem.window, -1)[:, problem.coverage[self.cache]]
        if own.min() < -_ROUNDING * values.max() < 0:
            self.host.log(
                "some estimates are negative, though none of its readings is: if none can be, "
                "give --set 'bounds=[0,inf]'",
                once=True,
            )

    def _skip(self, order: Skip) -> None:
        before = self._party.checkpoint(order.position._replace(step=order.after))
        checkpoint = Checkpoint(
            order.position, self._stamp(), before and before.learned, order.warning
        )
        self._party.commit(order.after, checkpoint, None if order.gap else self.graph)

    def _stamp(self) -> int:
        """Give a checkpoint a number that only the caches that make it together share."""
        self._commits += 1
        return self.generation << 31 | self._commits

    def _copy(self, order: Copy) -> Work[None]:
        if order.giver == self.cache:
            # The windows of these steps have also refined the fields that were not final yet.
            before = (each.position for each in self._party.past.checkpoints)
            finals = [each.final for each in before if each.step < order.first]
            first = max([order.first - self._design.window + 1, *finals])
            held = self._store.fields(min(first, order.first), order.span.last)
            rows = [each.pack() for each in held if each.step >= order.first or not each.partial]
            self.peers[order.taker].send_needed(Fields(rows))
            return
        got = yield from self.hear(order.giver, Fields)
        fields = (StoredField.unpack(*row) for row in got.rows)
        self._party.copy(order.first, order.span, fields)


def _checksum(readings: Sequence[Reading]) -> int:
    """Caches that hear the same broker agree on this, whatever instants they gave its messages."""
    rows = sorted((each.sensor, each.time if each.received else 0, each.value) for each in readings)
    return zlib.crc32(np.array(rows, "<f8").tobytes()) | 1 if rows else 0
