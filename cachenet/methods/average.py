"""The baseline in which the caches average what each recovers alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cachenet.methods._pools import pack_with_bitmap, unpack_with_bitmap
from cachenet.plugin import (
    Decoder,
    DivergedError,
    Estimate,
    Floats,
    Indices,
    Mask,
    Method,
    Problem,
    Solving,
    Task,
    ValueBits,
    recover,
    share,
)


@dataclass(frozen=True)
class Average(Method, ValueBits):
    """The mean of the local estimates. A cache without samples has nothing to add to it."""

    rank = 80
    scalable = True

    def patches(self, problem: Problem) -> Sequence[Indices]:
        """For each cache, the sensors at which its estimate counts."""
        return [np.arange(problem.sensors)] * len(problem.anchor_plan.coverage)

    def solve(self, problem: Problem, task: Task) -> Solving:
        local = yield from recover(problem.prior, task.samples, problem.standardise)
        field = local.field.reshape(problem.window, problem.sensors)
        sums = _Sums(problem, self.patches(problem), self.value_bits)
        contributors = [task.cache] if len(task.samples.entries) else []
        own = _Sum(field * sums.counts(contributors), contributors)
        total = yield from share(task, own, sums)
        counts = sums.counts(total.contributors)
        known = counts > 0
        patched = total.values[:, known] / counts[known]
        # Where no patch lies, a cache keeps its own estimate, if it has one.
        if not contributors and known.any():
            field[:] = patched.mean(axis=1, keepdims=True)
        field[:, known] = patched
        return Estimate(field.ravel(), local.status)


class _Sum(NamedTuple):
    values: Floats
    """(W, N): the contributors' estimates, each zero outside its patch, added up."""
    contributors: list[int]


@dataclass(frozen=True)
class _Sums:
    """Sums on the wire. Their marks say which of the origins contributed: all, as a rule."""

    problem: Problem
    patches: Sequence[Indices]
    bits: int

    def counts(self, contributors: list[int]) -> Floats:
        """How many of their patches hold each sensor."""
        counts = np.zeros(self.problem.sensors)
        for cache in contributors:
            counts[self.patches[cache]] += 1
        return counts

    def merge(self, values: Sequence[_Sum]) -> _Sum:
        return _Sum(
            sum((part.values for part in values[1:]), values[0].values),
            [cache for part in values for cache in part.contributors],
        )

    def encode(self, value: _Sum, origins: list[int]) -> bytes:
        patched = value.values[:, self.counts(value.contributors) > 0]
        if not np.isfinite(patched).all():
            raise DivergedError
        marks = np.isin(origins, value.contributors)
        return pack_with_bitmap(marks, patched, np.ones_like(marks), self.bits)

    def decoder(self, origins: list[int]) -> Decoder:
        def marked(marks: Mask) -> list[int]:
            return [cache for cache, mark in zip(origins, marks, strict=True) if mark]

        def count(marks: Mask) -> int:
            return self.problem.window * int(np.count_nonzero(self.counts(marked(marks))))

        def decode(payload: bytes) -> _Sum:
            everyone = np.ones(len(origins), dtype=bool)
            marks, patched = unpack_with_bitmap(payload, everyone, count, self.bits)
            values = np.zeros((self.problem.window, self.problem.sensors))
            values[:, self.counts(marked(marks)) > 0] = patched.reshape(len(values), -1)
            return _Sum(values, marked(marks))

        return decode
