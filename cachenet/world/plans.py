"""Which sensors are sampled, and which are anchors, at each step.

Both are functions of the seed and the step, so overlapping windows share them, and the two ends
of an edge find their anchors without sending an index. Entry `step * N + sensor` of vec(X) is one
reading of a window.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.random import PCG64

from cachenet.base.arrays import Floats, Indices


class Stream(IntEnum):
    """Independent random streams under one seed."""

    FIELD = 1
    SAMPLES = 2
    ANCHORS = 3
    NOISE = 4


def draw(pool: Indices, count: int, key: Sequence[int]) -> Indices:
    """`count` of `pool`, sorted. A larger count keeps what a smaller one drew.

    NumPy freezes its raw bit streams but not `choice`, and hosts may differ in NumPy version.
    """
    if count >= len(pool):
        return pool
    return np.sort(pool[_drawn(tuple(key), len(pool), count)])


@functools.lru_cache(maxsize=512)
def _drawn(key: tuple[int, ...], size: int, count: int) -> Indices:
    """Overlapping windows ask for each step's draw again, and seeding a generator is slow."""
    return PCG64(key).random_raw(size).argsort(kind="stable")[:count].copy()


@dataclass(frozen=True)
class Samples:
    """What one cache stores for one window: y = x[entries].

    Attributes:
        entries: (m,), the places in vec(X), in rising order. `np.divmod(entries, N)` gives each
            one's step in the window and its sensor.
        values: (m,), the readings there, in the user's units.
    """

    entries: Indices
    values: Floats


@dataclass(frozen=True)
class SamplePlan:
    seed: int
    coverage: Sequence[Indices]
    per_step: int

    def samples(self, cache: int, start: int, readings: Floats) -> Samples:
        """A cache's samples of the (W, N) `readings`, which begin at step `start`."""
        covered = self.coverage[cache]
        entries = np.concatenate(
            [
                offset * len(row)
                + draw(
                    covered[~np.isnan(row[covered])],
                    self.per_step,
                    (Stream.SAMPLES, cache, start + offset, self.seed),
                )
                for offset, row in enumerate(readings)
            ]
        )
        return Samples(entries, readings.ravel()[entries])


@dataclass(frozen=True)
class AnchorPlan:
    seed: int
    coverage: Sequence[Indices]
    sensors: int
    per_step: int
    strategy: str
    fixed: Sequence[tuple[int, int, Indices]] = ()
    """(low cache, high cache, entries): replays a given window in place of drawing one."""

    def pool(self, first: int, second: int) -> Indices:
        if self.strategy != "union":
            return np.arange(self.sensors)
        covered = np.zeros(self.sensors, dtype=bool)
        covered[self.coverage[first]] = covered[self.coverage[second]] = True
        return np.flatnonzero(covered)

    def entries(self, first: int, second: int, start: int, steps: int) -> Indices:
        """An edge's anchors, in rising order, in the window of `steps` steps from `start`."""
        edge = (min(first, second), max(first, second))
        for low, high, entries in self.fixed:
            if (low, high) == edge:
                return entries
        pool = self.pool(*edge)
        owner = (0, 0) if self.strategy == "global" else edge
        return np.concatenate(
            [
                offset * self.sensors
                + draw(pool, self.per_step, (Stream.ANCHORS, *owner, start + offset, self.seed))
                for offset in range(steps)
            ]
        )
