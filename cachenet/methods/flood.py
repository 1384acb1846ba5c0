"""The baseline that pools all samples in every cache, as doubles or quantised.

Quantised readings travel as whole numbers on a lattice that all caches share:

    reading ≈ centre + step · level

The centre and the step follow the mean and the spread of the readings, so the levels are the same
in any unit. No reading is clipped: a level far from 0 merely takes more bits.
"""

import math
import weakref
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from cachenet.methods._pools import Pools, PoolSettings, as_pool, as_samples
from cachenet.plugin import (
    Busy,
    Decoder,
    DivergedError,
    Estimate,
    Floats,
    Graph,
    MalformedError,
    Mask,
    Method,
    Prior,
    Problem,
    Settings,
    Solving,
    Task,
    derived,
    numbers_of,
    pack_numbers,
    recover_window,
    setting,
    share,
)

# 2^bits levels span this many standard deviations. The inner half of them take `bits` bits each.
SPAN = 3.5
# The range of a few dozen readings, in standard deviations. As it is irrational, no round reading
# lies halfway between two levels, where a change of units could tip it either way.
_RANGE = math.sqrt(15)
_MOST_DIGITS = 1000
_GAP = 5


class Lattice(NamedTuple):
    """The reading at level 0, and the distance between two levels."""

    centre: float
    step: float

    @classmethod
    def around(cls, centre: float, spread: float, bits: int) -> "Lattice":
        """Give the lattice for readings with this mean and standard deviation."""
        step = max(SPAN * spread / 2**bits, math.ulp(centre))
        if not math.isfinite(centre + step):
            raise DivergedError
        return cls(centre, step)

    @classmethod
    def spanning(cls, extremes: Sequence[float], bits: int) -> "Lattice":
        """Give the lattice for readings of which only the `SampleRange` are known."""
        low, high = extremes or (0.0, 0.0)
        return cls.around((low + high) / 2, (high - low) / _RANGE, bits)

    def levels(self, readings: Floats) -> Floats:
        """Round readings to levels. NaN stays NaN."""
        levels: Floats = np.rint((readings - self.centre) / self.step)
        if (np.abs(levels) > 2.0 ** (_MOST_DIGITS - 2)).any():
            raise DivergedError
        return levels


class SampleRange:
    """The lowest and the highest of some caches' samples, for `share`; empty if they have none."""

    def merge(self, values: Sequence[Sequence[float]]) -> Sequence[float]:
        numbers = [number for part in values for number in part]
        return (float(min(numbers)), float(max(numbers))) if numbers else ()

    def encode(self, value: Sequence[float], origins: list[int]) -> bytes:
        return pack_numbers(*value)

    def decoder(self, origins: list[int]) -> Decoder:
        return lambda payload: numbers_of(2 if payload else 0)(payload)


@dataclass(frozen=True, kw_only=True)
class LevelPools(Pools):
    """Pools of levels on the wire, as a string of bits that zeros pad to whole bytes.

    It holds whole numbers n ≥ 0 in Exp-Golomb codes of some width w: n + 2^(w − 1) in binary,
    after one zero for each digit that it has beyond w. They are, in this order:

        how many marks are not as expected         w = 1
        for each, the marks since the one before   w = 5
        the levels: 0, −1, 1, … as 0, 1, 2, …      w = `bits`
    """

    bits: int

    def pack(self, marks: Mask, values: Floats, expected: Mask) -> bytes:
        gaps = np.diff(np.flatnonzero(marks != expected), prepend=-1) - 1
        levels = [2 * n if n >= 0 else -2 * n - 1 for n in map(int, values.tolist())]
        digits = _codes([len(gaps)], 1) + _codes(gaps.tolist(), _GAP) + _codes(levels, self.bits)
        size = -(-len(digits) // 8)
        return int(digits.ljust(8 * size, "0"), 2).to_bytes(size)

    def unpack(self, payload: bytes, expected: Mask) -> tuple[Mask, Floats]:
        reader, marks, mark = _Reader(payload), expected.copy(), -1
        for _ in range(reader.number(1)):
            mark += reader.number(_GAP) + 1
            if mark >= marks.size:
                raise MalformedError("it marks more than there is")
            marks.flat[mark] = not marks.flat[mark]
        numbers = [reader.number(self.bits) for _ in range(np.count_nonzero(marks))]
        reader.check_end()
        return marks, np.array([-(n + 1) // 2 if n % 2 else n // 2 for n in numbers], np.float64)


def _codes(numbers: list[int], width: int) -> str:
    words = (f"{number + 2 ** (width - 1):b}" for number in numbers)
    return "".join(word.zfill(2 * len(word) - width) for word in words)


class _Reader:
    def __init__(self, payload: bytes) -> None:
        self._digits, self._at = f"{int.from_bytes(payload):0{8 * len(payload)}b}", 0

    def number(self, width: int) -> int:
        first = self._digits.find("1", self._at)
        length = first - self._at + width
        if first < 0 or length > min(len(self._digits) - first, _MOST_DIGITS):
            raise MalformedError("a number is cut short, or out of range")
        self._at = first + length
        return int(self._digits[first : self._at], 2) - (1 << width - 1)

    def check_end(self) -> None:
        rest = self._digits[self._at :]
        if len(rest) > 7 or "1" in rest:
            raise MalformedError("something follows its last level")


_NO_READING = (
    "some windows hold no reading: with flood_bits they repeat the last estimate, or are 0 "
    "before the first"
)
_last_solved: weakref.WeakKeyDictionary[Prior, tuple[object, Estimate]]
_last_solved = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Flood(Method, PoolSettings):
    """Every sample reaches every cache once, and each cache solves the centralised problem.

    With `flood_bits`, samples travel as levels on a lattice that follows the last window's
    readings. The lattice then decides the estimates, which makes the method stateful.
    """

    rank = 50
    scalable = True

    flood_bits: int | None = setting(
        None, "Quantise the samples to about this many bits, in place of `value_bits`.", ge=2, le=32
    )
    stateful: bool = derived(False)  # type: ignore[misc]

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        method = super().configure(scenario, problem, graph)
        return replace(method, stateful=method.flood_bits is not None)

    def solve(self, problem: Problem, task: Task) -> Solving:
        last = task.state if self.stateful else task.memory
        if self.stateful and task.regrouped:
            last.update(pool=None, lattice=None)
        kept = np.empty((0, problem.sensors))
        if last.get("pool") is not None and last["start"] < task.start:
            kept = last["pool"][task.start - last["start"] :]
        own = as_pool(problem, task.samples)[len(kept) :]
        # As with anchors, the seed says which sensors are sampled, unless readings are missing.
        plan, first, whole = problem.sample_plan, task.start + len(kept), np.zeros(own.shape)
        planned = {cache: plan.samples(cache, first, whole).entries for cache in task.graph.caches}
        if self.flood_bits is not None:
            wire = LevelPools(problem, len(own), planned, bits=self.flood_bits)
            return (yield from _solve_quantised(problem, task, kept, own, wire, self.fit_noise))
        new = yield from share(task, own, Pools(problem, len(own), planned, self.value_bits))
        pool = np.concatenate([kept, new])
        last.update(start=task.start, pool=pool)
        return (yield from _solve_once(problem, pool, self.fit_noise))


def _solve_quantised(
    problem: Problem, task: Task, kept: Floats, own: Floats, wire: LevelPools, fit_noise: bool
) -> Solving:
    """Share the `own` new steps as levels, and solve them together with the steps `kept`."""
    if task.state.get("lattice"):
        lattice = Lattice(*task.state["lattice"])
    else:
        extremes = SampleRange()
        both = yield from share(task, extremes.merge([as_samples(own).values.tolist()]), extremes)
        lattice = Lattice.spanning(both, wire.bits)
    levels = yield from share(task, lattice.levels(own), wire)
    pool = np.concatenate([kept, lattice.centre + lattice.step * levels])

    # Whole numbers decide whether to agree anew, so all caches decide alike on any machine.
    following: list[float] = []
    if len(np.unique(as_samples(levels).values)) > 1:
        readings = as_samples(pool).values
        following += Lattice.around(float(readings.mean()), float(readings.std()), wire.bits)
    task.state.update(start=task.start, pool=pool, lattice=following)

    if np.isnan(pool).all():
        held = np.tile(task.state.get("latest", np.zeros(problem.sensors)), problem.window)
        return Estimate(held, warning=_NO_READING)
    estimate = yield from _solve_once(problem, pool, fit_noise)
    if not fit_noise:
        estimate.field[task.samples.entries] = task.samples.values
    task.state["latest"] = estimate.field[-problem.sensors :].copy()
    # Fitted noise includes that of the rounding.
    if estimate.std is None or fit_noise:
        return estimate
    std = np.hypot(estimate.std, lattice.step / np.sqrt(12))
    std[task.samples.entries] = 0
    return estimate._replace(std=std)


def _solve_once(problem: Problem, pool: Floats, fit_noise: bool) -> Generator[Busy, Any, Estimate]:
    """Solve a pool. Caches that the inline driver runs in one process share the work."""
    question = (problem.standardise, fit_noise, pool.tobytes())
    asked, estimate = _last_solved.get(problem.prior, (None, None))
    if estimate is None or asked != question:
        estimate = yield from recover_window(problem, as_samples(pool), fit_noise=fit_noise)
        _last_solved[problem.prior] = (question, estimate)
    return estimate._replace(field=estimate.field.copy(), stored=int((~np.isnan(pool)).sum()))
