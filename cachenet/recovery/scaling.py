"""Taking the units out of readings, so that a method's constants suit any data."""

import math
from collections.abc import Generator, Iterable, Sequence
from typing import Any, NamedTuple

from cachenet.base.arrays import Floats
from cachenet.recovery.interface import (
    Busy,
    Consult,
    Decoder,
    DivergedError,
    Exchange,
    Gather,
    Problem,
    Reply,
    Task,
)
from cachenet.recovery.payloads import numbers_of, pack_numbers
from cachenet.recovery.tree import share

Moments = tuple[float, float, float]
"""Count, mean, and sum of squares about that mean. Raw sums would cancel under a large offset."""


class Scaling(NamedTuple):
    """Readings are `offset` + `scale` × values without a unit."""

    offset: float = 0.0
    scale: float = 1.0

    def remove(self, readings: Floats) -> Floats:
        """Give readings as values without a unit."""
        return (readings - self.offset) / self.scale

    def restore(self, values: Floats) -> Floats:
        """Undo `remove`."""
        return values * self.scale + self.offset


def moments(values: Floats, centre: bool = True) -> Moments:
    """Give the `Moments` of some readings. Without `centre`, their mean is taken to be 0."""
    mean = float(values.mean()) if centre and len(values) else 0.0
    return len(values), mean, float(((values - mean) ** 2).sum())


def pooled_moments(parts: Iterable[Moments]) -> Moments:
    """Give the `Moments` of several caches' readings together."""
    parts = list(parts)
    total = sum(count for count, _, _ in parts)
    offset = sum(count * mean for count, mean, _ in parts) / max(total, 1)
    squares = sum(own + count * (mean - offset) * (mean - offset) for count, mean, own in parts)
    return total, offset, squares


def pooled_scaling(parts: Iterable[Moments], deviation: float) -> Scaling:
    """Give the `Scaling` with which all parts together have mean 0 and this standard deviation."""
    total, offset, squares = pooled_moments(parts)
    spread = math.sqrt(max(squares, 0) / max(total, 1))
    if spread <= 1e-14 * abs(offset):
        # A constant field: what is left is rounding, and must not be blown up.
        return Scaling(offset, abs(offset) or 1.0)
    return Scaling(offset, spread / deviation)


def ask_scaling(values: Floats) -> Generator[Consult, Any, Scaling]:
    """Ask the coordinator for one `Scaling` for all caches. `steer` must `answer_scaling`."""
    own = moments(values)
    if not all(map(math.isfinite, own)):
        raise DivergedError
    return Scaling(*(yield Consult(pack_numbers(*own), numbers_of(2))))


def answer_scaling(deviation: float) -> Generator[Gather | Reply, Any, Scaling]:
    """Answer `ask_scaling` from `steer`, so that all samples have this standard deviation."""
    reports = yield Gather(numbers_of(3))
    scaling = pooled_scaling(reports.values(), deviation)
    yield Reply(pack_numbers(*scaling), round=0)
    return scaling


def agree_scaling(problem: Problem, task: Task) -> Generator[Exchange | Busy, Any, Scaling]:
    """Agree among the caches on the `Scaling` that gives their samples a mean square of 1.

    It needs no coordinator, and costs one `share` of three numbers. The offset is the samples' mean
    if `Problem.standardise` asks for that, and else 0. Call it in all caches, with `yield from`.
    """
    own = moments(task.samples.values, problem.standardise)
    return pooled_scaling([(yield from share(task, own, _SharedMoments()))], deviation=1.0)


class _SharedMoments:
    def merge(self, values: Sequence[Moments]) -> Moments:
        return pooled_moments(values)

    def encode(self, value: Moments, origins: list[int]) -> bytes:
        if not all(map(math.isfinite, value)):
            raise DivergedError
        return pack_numbers(*value)

    def decoder(self, origins: list[int]) -> Decoder:
        return numbers_of(3)
