"""The Gaussian prior of a large network, in time and memory that grow only as N does.

The kernel in space is replaced by a low rank plus local terms:

    K ≈ FFᵀ + R,    FFᵀ = K[:, knots] K[knots, knots]⁻¹ K[knots, :]

R is K − FFᵀ between the sensors of one tile, and 0 elsewhere. So the covariance is exact within a
tile, and passes through a few hundred knots from one tile to another. Only the knots travel to a
cache, which builds the rest when it first needs it.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.recovery.cholesky import Inverting, factored
from cachenet.recovery.interface import Busy
from cachenet.recovery.prior import Kernel
from cachenet.spatial.geometry import distances, tiles

MAX_KNOTS = 512
# Knots are added until the variance that they leave is this share of the nugget, on average.
_LEFT_OVER = 0.004
_CANDIDATES = 3000
TILE_SENSORS = 512
# The preconditioner has blocks of so many sensors and steps, and at most so many broad patterns.
_BLOCK_SENSORS, _BLOCK_STEPS = 48, 4
_MAX_ATOMS = 1024
# It leaves to the blocks a pattern whose variance is below this many times the mean noise.
_WEAK = 1.0
_ROWS_AT_ONCE = 2048


def choose_knots(kernel: Kernel, positions: Floats) -> Indices:
    """Choose sensors one by one, each time the one that those before it predict worst.

    This is a Cholesky factorisation with pivoting, of the kernel without its nugget.
    """
    candidates = np.array([tile[0] for tile in tiles(positions, -(-len(positions) // _CANDIDATES))])
    places, shared = positions[candidates], kernel.in_space(np.zeros(1)).item()
    left, factor = np.full(len(places), shared), np.empty((MAX_KNOTS, len(places)))
    knots: list[int] = []
    while (rank := len(knots)) < MAX_KNOTS:
        knots.append(knot := int(left.argmax()))
        column = kernel.in_space(np.hypot(*(places - places[knot]).T))
        factor[rank] = (column - factor[:rank, knot] @ factor[:rank]) / np.sqrt(left[knot])
        left -= factor[rank] ** 2
        if left.mean() <= max(_LEFT_OVER * (1 - shared), 1e-8):
            break
    return np.asarray(candidates[knots], dtype=np.int64)


@dataclass(frozen=True)
class LargeCovariance:
    """K = K_time ⊗ (FFᵀ + R). Its arrays have a slot for each sensor, tile after tile.

    Attributes:
        kernel: What it approximates.
        positions: (N, 2).
        slots: (N,), each sensor's slot. A tile that is one sensor short has an empty slot.
        blocks: (N,), each sensor's block in the preconditioner. No block reaches over two tiles.
        in_time: (W, W), K_time.
        patterns: (rank, slots), Fᵀ. Its rows are orthogonal.
        strengths: (rank,), their squared lengths, which fall.
        local: (tiles, slots of one, slots of one), R.
    """

    kernel: Kernel
    positions: Floats
    slots: Indices
    blocks: Indices
    in_time: Floats
    patterns: Floats
    strengths: Floats
    local: Floats

    @classmethod
    def build(
        cls, kernel: Kernel, window: int, positions: Floats, knots: Indices
    ) -> Generator[Busy, Any, "LargeCovariance"]:
        """Work out F and R."""

        def shared(first: Indices, second: Indices) -> Floats:
            return kernel.in_space(distances(positions[first], positions[second]))

        groups = tiles(positions, TILE_SENSORS)
        size, slots = max(map(len, groups)), np.empty(len(positions), dtype=np.int64)
        blocks = np.empty_like(slots)
        whitening = np.linalg.inv(np.linalg.cholesky(shared(knots, knots)))
        patterns = np.zeros((len(knots), len(groups) * size))
        local, gram = np.zeros((len(groups), size, size)), np.zeros((len(knots), len(knots)))
        for tile, sensors in enumerate(groups):
            first, count = tile * size, len(sensors)
            slots[sensors] = first + np.arange(count)
            for number, block in enumerate(tiles(positions[sensors], _BLOCK_SENSORS)):
                blocks[sensors[block]] = first + number
            own = patterns[:, first : first + count] = whitening @ shared(knots, sensors)
            local[tile, :count, :count] = kernel.between(positions, sensors, sensors) - own.T @ own
            yield Busy()
        parts = np.array_split(patterns, -(-patterns.shape[1] // _ROWS_AT_ONCE), axis=1)
        for part in parts:
            gram += part @ part.T
            yield Busy()
        strengths, rotation = np.linalg.eigh(gram)
        for part in parts:
            part[:] = rotation.T[::-1].copy() @ part
            yield Busy()
        strengths = np.maximum(strengths[::-1], 1e-12)
        in_time = kernel.in_time(window)
        return cls(kernel, positions, slots, blocks, in_time, patterns, strengths, local)

    def times(self, entries: Indices, values: Floats) -> Floats:
        """Give K[:, entries] · values."""
        table = np.zeros((len(self.in_time), self.patterns.shape[1]))
        table.put(self._cells(entries), values)
        table = self.in_time @ table
        by_tile = table.reshape(len(table), len(self.local), -1).swapaxes(0, 1)
        near = (by_tile @ self.local).swapaxes(0, 1).reshape(table.shape)
        product: Floats = table @ self.patterns.T @ self.patterns + near
        return product.take(self.slots, axis=1).ravel()

    def block(self, rows: Indices, columns: Indices) -> Floats:
        """Give the kernel's own values for K[rows, columns]."""
        return self.kernel.between(self.positions, rows, columns)

    def diagonal(self, entries: Indices) -> Floats:
        """Give the variances of some entries."""
        return np.ones(len(entries))

    def coefficients(self, x: Floats) -> Floats:
        """Give a window's coefficients on the broad patterns, which are orthonormal atoms."""
        table = np.zeros((len(self.in_time), self.patterns.shape[1]))
        table[:, self.slots] = x.reshape(len(table), -1)
        modes = np.linalg.eigh(self.in_time).eigenvectors
        z: Floats = modes.T @ (table @ self.patterns.T) / np.sqrt(self.strengths)
        return z.ravel()

    def inverse(self, entries: Indices) -> Inverting:
        """Give a preconditioner for K[entries, entries]."""
        return self._precondition(entries, np.zeros(len(entries)))

    def noisy_inverses(self, entries: Indices) -> Callable[[Floats], Inverting]:
        """Give noise ↦ a preconditioner for K + diag(noise), on the first len(noise) entries."""
        return lambda noise: self._precondition(entries[: len(noise)], noise)

    def _precondition(self, entries: Indices, noise: Floats) -> Inverting:
        """(GGᵀ + D)⁻¹ = D⁻¹ − D⁻¹G (I + GᵀD⁻¹G)⁻¹ GᵀD⁻¹.

        A column of G is a strong atom: one of time's modes times one broad pattern. D is all the
        rest of K, and the noise, within blocks.
        """
        window, slots = len(self.in_time), self.patterns.shape[1]
        in_time, modes = np.linalg.eigh(self.in_time)
        modes *= np.sqrt(np.maximum(in_time, 0))
        variances = np.outer(in_time, self.strengths).ravel()
        strong = np.argsort(-variances, kind="stable")[:_MAX_ATOMS]
        floor = _WEAK * (self.kernel.nugget + noise.sum() / max(len(noise), 1))
        strong = strong[: max(np.count_nonzero(variances > floor), 1)]
        mode, pattern = np.divmod(strong, len(self.strengths))
        patterns = self.patterns[: pattern.max() + 1]

        cells = self._cells(entries)
        steps, own_slots = np.divmod(cells, slots)
        labels = self.blocks[entries % len(self.slots)] * window + steps // _BLOCK_STEPS
        order = labels.argsort(kind="stable")
        blocks, core = [], np.eye(len(strong))
        for members in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            atoms = modes[:, mode][steps[members]] * patterns[:, own_slots[members]][pattern].T
            rest = self.block(entries[members], entries[members]) - atoms @ atoms.T
            rest += np.diag(noise[members] + 1e-12)
            whitening = np.linalg.inv(np.linalg.cholesky(rest))
            whitened = whitening @ atoms
            core += whitened.T @ whitened
            blocks.append((members, whitening.T @ whitening))
            yield Busy()
        through_core = yield from factored(len(core), lambda part: core[part.start :, part])

        def by_blocks(values: Floats) -> Floats:
            result = np.empty_like(values)
            for members, inverse in blocks:
                result[members] = inverse.dot(values[members])
            return result

        def solve(values: Floats) -> Floats:
            table, weights = np.zeros((window, slots)), np.zeros((window, len(patterns)))
            table.put(cells, first := by_blocks(values))
            weights[mode, pattern] = through_core((modes.T @ (table @ patterns.T))[mode, pattern])
            return first - by_blocks((modes @ weights @ patterns).take(cells))

        return solve

    def _cells(self, entries: Indices) -> Indices:
        """Where entries of vec(X) lie in a (W, slots) table."""
        steps, sensors = np.divmod(entries, len(self.slots))
        cells: Indices = steps * self.patterns.shape[1] + self.slots[sensors]
        return cells
