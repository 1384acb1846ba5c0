"""Kernels: correlations that fall with distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.spatial.geometry import distances


@dataclass(frozen=True)
class Kernel:
    """The covariance that the settings `kernel_length`, `kernel_nugget` and `kernel_memory` give.

    Attributes:
        length: The length of the Matérn 3/2 kernel in space, in the unit of the positions.
        nugget: The variance that is a sensor's own, against a shared variance of 1.
        memory: The correlation between consecutive steps.
        broader: Further lengths, if the sensors stand in clusters. `length` is then that of the
            smallest clusters, and the kernel is the sum of one Matérn kernel for each length.
        shares: The weight in that sum of `length`, and of each broader one.
    """

    length: float = 1.0
    nugget: float = 0.02
    memory: float = 0.9
    broader: Sequence[float] = ()
    shares: Sequence[float] = (1.0,)

    def in_space(self, apart: Floats, same: Mask | bool = False) -> Floats:
        """Give the correlation of readings some distances apart. `same` marks one sensor's own.

        (Σ share (1 + r) e^−r + nugget · same) / (Σ share + nugget),   r = √3 distance / length
        """
        first, *others = map(partial(matern, apart), (self.length, *self.broader), self.shares)
        total = sum(others, first)
        np.add(total, self.nugget, out=total, where=same)
        total /= sum(self.shares) + self.nugget
        return total

    def in_time(self, window: int) -> Floats:
        """Give the (W, W) correlation of one sensor's readings: memory^|Δt|."""
        steps = np.arange(window, dtype=np.float64)
        correlation: Floats = self.memory ** np.abs(steps[:, None] - steps)
        return correlation

    def between(self, positions: Floats, rows: Indices, columns: Indices) -> Floats:
        """Give the correlation of two lists of entries of vec(X), for sensors at `positions`."""
        row_steps, row_sensors = np.divmod(rows, len(positions))
        steps, sensors = np.divmod(columns, len(positions))
        apart = distances(positions[row_sensors], positions[sensors])
        block = self.in_space(apart, row_sensors[:, None] == sensors)
        if last := max(row_steps.max(initial=0), steps.max(initial=0)):
            block *= (self.memory ** np.abs(np.arange(last + 1)[:, None] - steps))[row_steps]
        return block


def matern(apart: Floats, length: float, share: float = 1.0) -> Floats:
    """Give the Matérn 3/2 kernel, share (1 + r) e^−r, with r = √3 distance / length."""
    # This is most of the work of a direct solve, so it makes few arrays.
    minus_r = -np.sqrt(3) * apart
    minus_r /= length
    term: Floats = np.exp(minus_r)
    term *= np.subtract(1, minus_r, out=minus_r)
    return term if share == 1 else share * term


def gaussian_kernels(squares: Floats, lengths: Floats) -> Floats:
    """Give exp(−d²/ℓ²) of squared distances d², for each length ℓ along a new first axis.

    >>> gaussian_kernels(np.array([0.0, 4.0]), np.array([2.0])).round(2)
    array([[1.  , 0.37]])
    """
    # The cap keeps out subnormal numbers, which are slow.
    values: Floats = np.multiply.outer(-(lengths**-2.0), squares)
    return np.exp(np.maximum(values, -40, out=values), out=values)
