"""Taking the units out of readings, so that a method's constants suit any data."""

import math
from collections.abc import Generator, Iterable
from typing import Any, NamedTuple

from cachenet.arrays import Floats
from cachenet.recovery.interface import Consult, DivergedError, Gather, Reply
from cachenet.recovery.payloads import numbers_of, pack_numbers

Moments = tuple[float, float, float]
"""Count, mean, and sum of squares about that mean. Raw sums would cancel under a large offset."""


class Scaling(NamedTuple):
    offset: float = 0.0
    scale: float = 1.0

    def remove(self, readings: Floats) -> Floats:
        return (readings - self.offset) / self.scale

    def restore(self, values: Floats) -> Floats:
        return values * self.scale + self.offset


def moments(values: Floats) -> Moments:
    mean = float(values.mean()) if len(values) else 0.0
    return len(values), mean, float(((values - mean) ** 2).sum())


def pooled_scaling(parts: Iterable[Moments], deviation: float) -> Scaling:
    """The scaling that gives all parts together mean 0 and this standard deviation."""
    parts = list(parts)
    total = max(sum(count for count, _, _ in parts), 1)
    offset = sum(count * mean for count, mean, _ in parts) / total
    squares = sum(own + count * (mean - offset) * (mean - offset) for count, mean, own in parts)
    spread = math.sqrt(max(squares, 0) / total)
    if spread <= 1e-14 * abs(offset):
        # A constant field: what is left is rounding, and must not be blown up.
        return Scaling(offset, abs(offset) or 1.0)
    return Scaling(offset, spread / deviation)


def ask_scaling(values: Floats) -> Generator[Consult, Any, Scaling]:
    """A cache's side: report the moments of its own samples."""
    own = moments(values)
    if not all(map(math.isfinite, own)):
        raise DivergedError
    return Scaling(*(yield Consult(pack_numbers(*own), numbers_of(2))))


def answer_scaling(deviation: float) -> Generator[Gather | Reply, Any, Scaling]:
    """The controller's side: reply with one offset and scale for all."""
    reports = yield Gather(numbers_of(3))
    scaling = pooled_scaling(reports.values(), deviation)
    yield Reply(pack_numbers(*scaling), round=0)
    return scaling
