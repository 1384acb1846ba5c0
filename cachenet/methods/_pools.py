"""Raw samples of several caches, pooled in a (steps, N) table with NaN where it has none."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cachenet.plugin import (
    Decoder,
    Floats,
    Indices,
    MalformedError,
    Mask,
    Problem,
    Samples,
    ValueBits,
    array_of,
    pack_array,
    setting,
)


@dataclass(frozen=True, kw_only=True)
class PoolSettings(ValueBits):
    """The settings of the methods that solve a pool."""

    fit_noise: bool = setting(
        False,
        "Estimate the noise from the samples, and do not pass through them. "
        "With the gaussian prior, fit the kernel too.",
    )


@dataclass(frozen=True)
class Pools:
    """Pools on the wire. Their marks run over the sensors that the origins cover."""

    problem: Problem
    steps: int
    planned: Mapping[int, Indices] | None = None
    """The entries that the receiver expects from each cache. Default: all that it covers."""
    value_bits: int = 64

    def merge(self, values: Sequence[Floats]) -> Floats:
        return functools.reduce(np.fmax, values)

    def encode(self, value: Floats, origins: list[int]) -> bytes:
        covered, expected = self._layout(origins)
        readings = value[:, covered]
        marks = ~np.isnan(readings)
        return self.pack(marks, readings[marks], expected)

    def decoder(self, origins: list[int]) -> Decoder:
        covered, expected = self._layout(origins)

        def decode(payload: bytes) -> Floats:
            marks, values = self.unpack(payload, expected)
            steps, columns = np.nonzero(marks)
            pool = np.full((self.steps, self.problem.sensors), np.nan)
            pool[steps, covered[columns]] = values
            return pool

        return decode

    def pack(self, marks: Mask, values: Floats, expected: Mask) -> bytes:
        """Give the payload for the marked `values`, to a receiver that has `expected` marks."""
        # Each step is rounded by itself, so it arrives the same whichever steps travel with it.
        ends = marks.sum(axis=1).cumsum()[:-1]
        return pack_with_bitmap(marks, values, expected, self.value_bits, ends.tolist())

    def unpack(self, payload: bytes, expected: Mask) -> tuple[Mask, Floats]:
        """Undo `pack`."""
        return unpack_with_bitmap(
            payload, expected, lambda marks: marks.sum(axis=1), self.value_bits
        )

    def _layout(self, origins: list[int]) -> tuple[Indices, Mask]:
        coverage = self.problem.anchor_plan.coverage
        reached = np.zeros(self.problem.sensors, dtype=bool)
        reached[np.concatenate([coverage[cache] for cache in origins])] = True
        covered = np.flatnonzero(reached)
        expected = np.full((self.steps, self.problem.sensors), self.planned is None)
        if self.planned is not None:
            expected.put(np.concatenate([self.planned[cache] for cache in origins]), True)
        return covered, expected[:, covered]


def as_pool(problem: Problem, *parts: Samples) -> Floats:
    pool = np.full((problem.window, problem.sensors), np.nan)
    for samples in parts:
        pool.put(samples.entries, samples.values)
    return pool


def as_samples(pool: Floats) -> Samples:
    entries = np.flatnonzero(~np.isnan(pool))
    return Samples(entries, pool.take(entries))


def pack_with_bitmap(
    marks: Mask, values: Floats, expected: Mask, bits: int = 64, ends: Sequence[int] = ()
) -> bytes:
    """Pack values with marks that say what they are, such as which sensors were read.

    Marks that the receiver has `expected` do not travel. Any others go in front as a bitmap. The
    values fill whole words and the bitmap never does, so a payload's length tells which it has.
    The values are cut into parts at `ends`, and each part is rounded by itself.
    """
    bitmap = b"" if np.array_equal(marks, expected) else _bitmap(marks, bits)
    return bitmap + b"".join(pack_array(part, bits) for part in np.split(values, ends))


def unpack_with_bitmap(
    payload: bytes, expected: Mask, count: Callable[[Mask], int | Indices], bits: int = 64
) -> tuple[Mask, Floats]:
    """Undo `pack_with_bitmap`. `count` says for some marks how many values each part has."""
    marks, bitmap = expected, b""
    if len(payload) % _word(bits):
        digits = np.unpackbits(np.frombuffer(payload, np.uint8), count=expected.size)
        marks = digits.astype(bool).reshape(expected.shape)
        bitmap = _bitmap(marks, bits)
        if not payload.startswith(bitmap):
            raise MalformedError("its bitmap is cut short, or marks more than there is")
    start, parts = len(bitmap), []
    for size in np.atleast_1d(count(marks)).tolist():
        end = start + len(pack_array(np.zeros(size), bits))
        parts.append(array_of(size, bits)(bytes(payload[start:end])))
        start = end
    if start != len(payload):
        raise MalformedError(f"it has {len(payload)} bytes of payload, not {start}")
    return marks, np.concatenate(parts)


def _bitmap(marks: Mask, bits: int) -> bytes:
    bitmap = np.packbits(marks).tobytes()
    return bitmap if len(bitmap) % _word(bits) else bitmap + b"\0"


def _word(bits: int) -> int:
    """A number of bytes that divides the length of whatever `pack_array` gives."""
    return 8 if bits == 64 else 2
