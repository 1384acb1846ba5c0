"""Which steps of a live network to solve, to solve again, or to copy from a neighbour.

A cache's history is a list of spans, which say who solved each step and whether that is stale, and
a few checkpoints to go on from. Two rules keep the histories of all caches consistent:

1. Before a step is solved again, every member has it marked stale on its disk. So two caches that
   both hold a step as fresh, by the same part, hold it from the same solving.
2. A step is solved again only by a part that has all who solved it. So no field gets worse.

Steps that rule 2 protects, that are frozen, or that are out of reach lie under the *floor*. There,
a cache copies the fields of whichever neighbour had the most caches to solve them. Of a frozen
step, whose repair can never be finished, the fresh field goes before the stale one.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cachenet.live.core.design import Design
from cachenet.live.core.messages import NEVER, Copy, Inventory, Position, Span
from cachenet.recovery.interface import Method
from cachenet.world.graph import Graph

LONGEST_GAP = 1000
"""More steps than this without any reading are skipped, and not solved one by one."""
_BOUNDARIES = 6
_NOWHERE = Span(NEVER, (), True)


# Positions


def jump(base: Position, next_reading: int | None, limit: int, window: int) -> Position | None:
    """Give a later position, up to the step `limit`, if the next steps are not worth solving."""
    goal = limit + 1 if next_reading is None else min(next_reading, limit + 1)
    if base.origin is not None:
        goal, drained = min(goal, limit), base.step + 1 - max(base.heard, base.origin) >= window
        if not drained or goal - base.step <= LONGEST_GAP + 1:
            return None
    return None if goal - 1 == base.step else base._replace(step=goal - 1, commits=base.commits + 1)


def is_dense(base: Position, sampled: int, sensors: int, design: Design) -> bool:
    """Tell whether the step after `base` has the method's defaults for filling gaps."""
    return base.dense if base.origin is not None else design.has_dense and 2 * sampled > sensors


class Advance(NamedTuple):
    """The step after a position.

    Attributes:
        position: The network after it.
        start: The number of its window's first step, as a method counts.
        rows: How many of the window's last steps get their field from it.
        full: Whether the window has all its steps. If not, it leaves no state.
        worthwhile: Whether there is anything to solve.
    """

    position: Position
    start: int
    rows: int
    full: bool
    worthwhile: bool


def advance(
    base: Position,
    sampled: int,
    sensors: int,
    design: Design,
    method: Method,
    window: int,
    caches: tuple[int, ...],
) -> Advance:
    """Work out the step after `base`, at which `sampled` of the sensors have a sample.

    `final` follows a run's rule for field.csv. A step keeps the field of the first window that has
    it and any reading. When filling gaps, it is replaced until it stands in a window's middle, or,
    for a stateful method, for as long as a window has it.
    """
    step = base.step + 1
    origin, final = (step, step) if base.origin is None else (base.origin, base.final)
    heard, start = step if sampled else base.heard, max(step - origin - window + 1, 0)
    filling = base.filling or 2 * sampled > sensors if design.filling is None else design.filling
    first, end, full = origin + start, origin + start + window, step - origin >= window - 1
    worthwhile = method.stateful or heard >= first
    # With no reading to go by, a method can only make numbers up.
    rows = step + 1 - min(max(final, first), step) if worthwhile and heard > NEVER else 0
    if not full:
        settled = final
    elif filling and method.stateful:
        settled = first + 1
    elif heard < first:
        # The last window that had a reading keeps all its steps.
        settled = end - 1 if heard == first - 1 else first + 1
    else:
        settled = first + (window + 1) // 2 if filling else end
    dense, together = is_dense(base, sampled, sensors, design), caches if full else ()
    position = Position(
        step, base.commits + 1, origin, max(final, settled), heard, filling, dense, together
    )
    return Advance(position, start, rows, full, worthwhile)


# Spans


def top(spans: Sequence[Span]) -> int:
    """Give the last step that some spans speak of."""
    return spans[-1].last if spans else NEVER


def span_at(spans: Sequence[Span], step: int) -> Span:
    """Give the span that holds a step."""
    return next((each for each in spans if each.last >= step), _NOWHERE)


def painted(spans: Sequence[Span], first: int, span: Span) -> list[Span]:
    """Make the steps from `first` to the end of `span` that span."""
    return _changed(spans, first, span.last, lambda old: span._replace(last=old.last))


def staled(spans: Sequence[Span], first: int, last: int) -> list[Span]:
    """Mark the steps from `first` to `last` as stale. Any that are unknown so far are added."""
    return _changed(spans, first, last, lambda old: old._replace(stale=True))


def _changed(
    spans: Sequence[Span], first: int, last: int, change: Callable[[Span], Span]
) -> list[Span]:
    if first > last:
        return list(spans)
    result: list[Span] = []
    for end in sorted(({each.last for each in spans} | {first - 1, last}) - {NEVER}):
        span = span_at(spans, end)._replace(last=end)
        span = change(span) if first <= end <= last else span
        if result and result[-1][1:] == span[1:]:
            result.pop()
        result.append(span)
    return result


def lacks_links(part: Graph, whole: Graph) -> bool:
    """Tell whether some edge between the caches of a part is not in use."""
    return part != whole and part != Graph.of(part.caches, whole.edges)


def without_old(spans: Sequence[Span], cutoff: int) -> list[Span]:
    """Forget what lies before the last solved step under `cutoff`."""
    old = [at for at, each in enumerate(spans) if each.last < cutoff and each.caches]
    return list(spans[max(old, default=0) :])


def worth_keeping(
    positions: Sequence[Position],
    newest: Position,
    spans: Sequence[Span],
    frozen: int,
    design: Design,
) -> set[int]:
    """Give the steps of the checkpoints to keep, of these in rising order.

    The one after n commits is kept for 2 · 2ᵏ more, where 2ᵏ divides n. So there are about
    log₂(reach) of them, going back by d steps costs fewer than 3d, and any two caches have one in
    common. One is kept too where the part changes, where a repair stands, and at `frozen`.
    """
    cutoff = positions[-1].step - design.reach
    ends = {frozen, *(each.last for each in spans[-_BOUNDARIES - 1 :])}

    def is_near(position: Position, later: Position) -> bool:
        age, commits = later.commits - position.commits, position.commits
        return position.step <= later.step and age < 2 * (commits & -commits)

    kept = [
        each.step
        for each in positions
        if not each.commits % design.spacing
        or each.step in ends
        or is_near(each, newest)
        or is_near(each, positions[-1])
    ]
    # The last of the old ones may stand before a gap, which a late reading can still fall in.
    return set(kept[max(sum(step < cutoff for step in kept) - 1, 0) :])


def last_with(spans: Iterable[Span], cache: int) -> int:
    """Give the last step that a cache helped to solve."""
    return max((each.last for each in spans if cache in each.caches), default=NEVER)


# The plan of a part


@dataclass
class PartPlan:
    """What a connected part has to do.

    Attributes:
        head: Its latest position.
        repair: The position from which it is solving steps again, if it is.
        guard: No field up to this step may be replaced, since more caches or readings made it.
        top: The last step that any member knows of.
        stale: The first step that the members must mark as stale.
        copies: The fields that members are still to get from their neighbours, in order.
    """

    part: Graph
    head: Position
    repair: Position | None
    guard: int
    top: int
    stale: int
    copies: list[Copy] = field(default_factory=list)

    @property
    def backlog(self) -> int:
        """How many steps are still to be solved again or copied."""
        copied = sum(each.span.last - each.first + 1 for each in self.copies)
        return copied + (self.head.step - self.repair.step if self.repair else 0)


def plan(
    part: Graph,
    histories: Mapping[int, Inventory],
    frozen: int,
    changed: int | None,
    design: Design,
) -> PartPlan:
    """Plan a part's work. `changed` is the first step with a change that is new to some member."""
    spans = {cache: histories[cache].spans for cache in part.caches}
    every = [each for own in spans.values() for each in own]
    last = max(map(top, spans.values()))
    outside = [each.last for each in every if not set(each.caches) <= set(part.caches)]
    guard = max(frozen, *outside, NEVER)
    floor = max(guard, *(_last_solved(own, last - design.reach) for own in spans.values()))
    held = _checkpoints([histories[cache] for cache in part.caches])
    usable = [each for each in held if each[0].step >= floor]
    if not usable:
        usable = [(held[-1][0]._replace(step=floor, together=()), False)]
    floor, (head, is_common) = usable[0][0].step, usable[-1]
    cut = lacks_links(part, design.job.graph)
    needs = [
        head.step + 1 if is_common else head.step,
        *(_first_unfit(own, floor, part.caches, cut) for own in spans.values()),
    ]
    needed = max(min(needs if changed is None else [*needs, changed]), floor + 1)
    repair = None
    if needed <= head.step:
        earlier = [each for each in usable if each[0].step < needed]
        repair = max(earlier, key=lambda each: (each[1], each[0].step))[0]
    copies = _copies(part, spans, last - design.retention + 1, floor, frozen)
    return PartPlan(part, head, repair, guard, last, (repair or head).step + 1, copies)


def _last_solved(spans: Sequence[Span], limit: int) -> int:
    """Give the last solved step up to `limit`. Over a gap, a repair reaches further back."""
    found, first = NEVER, NEVER + 1
    for each in spans:
        if each.caches and first <= limit:
            found = min(each.last, limit)
        first = each.last + 1
    return found


def _checkpoints(histories: Sequence[Inventory]) -> list[tuple[Position, bool]]:
    """Give the best position at each step that has one, and whether all members hold just that."""
    by_step: dict[int, list[tuple[Position, int]]] = {}
    for history in histories:
        for each in history.checkpoints:
            by_step.setdefault(each[0].step, []).append(each)
    found = [(Position(), True)]
    for _, own in sorted(by_step.items()):
        best = max(own, key=lambda each: (len(each[0].together), each[0].commits))
        is_common = own.count(best) == len(histories)
        found.append((best[0] if is_common else best[0]._replace(together=()), is_common))
    return found


def _first_unfit(spans: Sequence[Span], floor: int, caches: tuple[int, ...], cut: bool) -> int:
    """Give the first step above the floor that is stale, unsolved, or solved by a smaller part."""
    first = floor + 1
    for each in spans:
        if each.last >= first:
            if each.stale or each.caches not in ((), caches) or each.cut > cut:
                break
            first = each.last + 1
    return first


def _copies(
    part: Graph, spans: Mapping[int, Sequence[Span]], first: int, last: int, frozen: int
) -> list[Copy]:
    copies = []
    ends = {each.last for own in spans.values() for each in own} | {last, frozen}
    for end in sorted(each for each in ends if first <= each <= last):
        held = {cache: span_at(own, end) for cache, own in spans.items()}
        by = {c: Span(end, each.caches, each.stale or end > frozen) for c, each in held.items()}
        best = max(by.values(), key=lambda each: (len(each.caches), each.caches, not each.stale))
        holders = [cache for cache in part.caches if by[cache] == best]
        for giver in holders:
            for taker in part.neighbours[giver]:
                if taker not in holders:
                    holders.append(taker)
                    copies.append(Copy(giver, taker, first, best))
        first = end + 1
    # The latest fields are the most wanted.
    return sorted(copies, key=lambda each: -each.first)
