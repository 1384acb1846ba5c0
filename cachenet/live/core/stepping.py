"""One step of one part of a live network, as its leader sees it: close it, gather, and solve."""

import numpy as np

from cachenet.errors import InputError
from cachenet.live.core import history
from cachenet.live.core.design import Design, Sensors
from cachenet.live.core.history import PartPlan
from cachenet.live.core.messages import (
    NEVER,
    Close,
    Continuity,
    Done,
    Facts,
    Holdings,
    Pass,
    Position,
    Skip,
    SolveStep,
)
from cachenet.recovery.interface import Status
from cachenet.sim.node.host import Work
from cachenet.sim.node.job import Job
from cachenet.sim.node.leader import Fault, Leader
from cachenet.sim.node.window import Window
from cachenet.world.graph import Graph

WARM_UP_STEPS = 256
"""From how many past steps a method learns anew, if it cannot carry its state to other sensors."""


class Stepper:
    """Takes a leader's parts from one position to the next, in the present or in a repair.

    Attributes:
        steps: The windows that were solved since the leader last counted them.
        seconds: How long the last step took.
        warnings: By the lowest cache of a part, what the method had to say at its last step.
    """

    def __init__(self, leader: Leader, design: Design) -> None:
        self._leader, self._design = leader, design
        self.steps, self.seconds = 0, 0.0
        self.warnings: dict[int, set[str]] = {}
        self._held: set[tuple[int, Position]] = set()

    def replan(self) -> None:
        """Note that the plans are new, so that the members must be told their positions."""
        self._held = set()

    def go_on(self, plan: PartPlan, base: Position, facts: Facts) -> Work[Position]:
        """Solve the step after `base`, or skip some. Gives the new position."""
        lowest, began = plan.part.caches[0], self._leader.host.stopwatch()
        known = None if (lowest, base) in self._held else base
        position = yield from self._solve(plan, base, known, facts)
        # The members hold this one, and so need not be told it again.
        self._held = self._held - {(lowest, base)} | {(lowest, position)}
        self.seconds = self._leader.host.stopwatch() - began
        return position

    def _solve(
        self, plan: PartPlan, base: Position, known: Position | None, facts: Facts
    ) -> Work[Position]:
        part, step, design = plan.part, base.step + 1, self._design
        limit = facts.closed if base is plan.head else plan.head.step
        sensors = design.sensors(facts.changes, step)
        failed = base._replace(step=step, commits=base.commits + 1, together=())
        try:
            job = self._job_for(sensors, base.dense, part)
        except InputError as error:
            warning = f"the method does not suit the sensors: {error}"
            return (yield from self._skip(part, Skip(failed, base.step, False, warning)))
        close = Close(step, facts.closed - step, known)
        holdings = yield from self._gather_readings(part, close)
        gaps = [step + each.gap for each in holdings.values() if each.gap is not None]
        if later := history.jump(base, min(gaps, default=None), limit, job.problem.window):
            return (yield from self._skip(part, Skip(later, base.step, True)))
        marks = np.zeros(job.problem.sensors, dtype=bool)
        for cache, each in holdings.items():
            covered, bits = job.problem.coverage[cache], np.frombuffer(each.marks, np.uint8)
            marks[covered] |= np.unpackbits(bits, count=len(covered)).astype(bool)
        sampled = int(marks.sum())
        job = self._job_for(sensors, history.is_dense(base, sampled, len(marks), design), part)
        place = (design, job.method, job.problem.window, part.caches)
        advance = history.advance(base, sampled, len(marks), *place)
        if not advance.worthwhile:
            return (yield from self._skip(part, Skip(advance.position, base.step, False)))
        continuity = max(each.continuity for each in holdings.values())
        regrouped = base.together != part.caches or continuity >= Continuity.CHANGED
        if continuity == Continuity.UNFIT:
            regrouped = yield from self._warm_up(part, job, close._replace(base=base))
        # The window must not replace fields that a repair made, or that precede a sensor's change.
        repaired = plan.repair.step if plan.repair and base is plan.head else NEVER
        rows = min(advance.rows, step - max(plan.guard, repaired, sensors.changed - 1))
        forget, regrouped = continuity > Continuity.UNBROKEN, regrouped and job.method.stateful
        order = SolveStep(np.packbits(marks).tobytes(), max(rows, 0), forget, regrouped)
        if (yield from self._window(part, job, order)):
            return advance.position
        warning = f"the step {job.method.advice(Status.DIVERGED)}, and has no field"
        skip = Skip(advance.position._replace(together=()), base.step, False, warning)
        return (yield from self._skip(part, skip))

    def _job_for(self, sensors: Sensors, dense: bool, part: Graph) -> Job:
        return self._leader.host.compute(
            lambda own: self._design.job_for(sensors, dense, own), part.caches
        )

    def _gather_readings(self, part: Graph, close: Close) -> Work[dict[int, Holdings]]:
        """Close a step, and have each of its readings passed, link by link, to who samples it."""
        holdings = yield from self._leader.ask(dict.fromkeys(part.caches, close), Holdings)
        sums = {c: dict(zip(part.caches, h.checksums, strict=False)) for c, h in holdings.items()}
        moving = {
            (holder, owner)
            for holder, own in sums.items()
            for owner, checksum in own.items()
            if checksum not in (0, sums[owner].get(owner))
        }
        while moving:
            hops = {owner: part.hops(owner) for _, owner in moving}
            sends: dict[int, dict[int, list[int]]] = {cache: {} for cache in part.caches}
            for holder, owner in sorted(moving):
                nearer = min(part.neighbours[holder], key=hops[owner].__getitem__)
                sends[holder].setdefault(nearer, []).append(owner)
            orders = {
                cache: Pass(list(own.items()), [other for other in sends if cache in sends[other]])
                for cache, own in sends.items()
            }
            busy = {cache: order for cache, order in orders.items() if order.sends or order.takes}
            holdings |= yield from self._leader.ask(busy, Holdings)
            moved = ((at, owners) for own in sends.values() for at, owners in own.items())
            moving = {(at, owner) for at, owners in moved for owner in owners if at != owner}
        return holdings

    def _warm_up(self, part: Graph, job: Job, close: Close) -> Work[bool]:
        """Have the method learn from the steps before, for the new sensors. Gives `regrouped`."""
        assert close.base and close.base.origin is not None
        full = close.step - close.base.origin - job.problem.window + 1
        fresh = True
        for earlier in range(min(full, WARM_UP_STEPS, self._design.reach), 0, -1):
            yield from self._leader.ask(
                dict.fromkeys(part.caches, close._replace(earlier=earlier)), Holdings
            )
            fresh = not (yield from self._window(part, job, SolveStep(b"", 0, True, fresh)))
        yield from self._gather_readings(part, close)
        return fresh

    def _window(self, part: Graph, job: Job, order: SolveStep) -> Work[bool]:
        """Have a window solved, and tell whether it did not diverge."""
        leader = self._leader
        for cache in part.caches:
            leader.members[cache].link.send(order)
        window, before = (
            Window(leader, job, [part], scored=False),
            (leader.members, leader.parts),
        )
        yield from leader.collect((yield from window.run()))
        self.steps += 1
        solution = window.solution
        if not solution.estimates:
            # The network was formed anew to end the window. If it is the same, so is the plan.
            if (leader.members, leader.parts) != before:
                raise Fault
            leader.parts = before[1]
        warnings = {each.warning for each in solution.estimates.values() if each.warning}
        if solution.status is Status.ROUND_LIMIT:
            leader.host.log(f"some steps {job.method.advice(solution.status)}", once=True)
        self._warn(part, warnings)
        return bool(solution.estimates)

    def _skip(self, part: Graph, order: Skip) -> Work[Position]:
        yield from self._leader.ask(dict.fromkeys(part.caches, order), Done)
        self._warn(part, {order.warning} - {""})
        return order.position

    def _warn(self, part: Graph, warnings: set[str]) -> None:
        self.warnings[part.caches[0]] = warnings
        for line in sorted(warnings):
            self._leader.host.log(line, once=True)
