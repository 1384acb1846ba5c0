"""A prior: an orthonormal basis, and a penalty on the coefficients z in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.recovery.basis import Basis
from cachenet.world.geometry import distances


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
        first, *others = map(partial(_matern, apart), (self.length, *self.broader), self.shares)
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


@dataclass(frozen=True, eq=False)
class Prior:
    """The penalty f(z) = Σ w |z|, or f(z) = ½ Σ w z² if `quadratic`, on a window x = Ψz.

    Attributes:
        basis: Ψ.
        weights: (NW,), w. Quadratic weights are 1 / eigenvalue of a covariance with unit mean
            variance.
        quadratic: Whether the prior is Gaussian.
        mean: (N,), in the user's units. Methods never see it: they work on what differs from it.
        kernel: The covariance, if the prior is Gaussian and no history has changed it.
        positions: (N, 2), the sensors to which `kernel` applies.
        knots: For the large Gaussian prior, the sensors that carry its broad patterns. That prior
            has an empty `space` in its basis and no weights, so only a `scalable` method gets it.
    """

    basis: Basis
    weights: Floats
    quadratic: bool
    mean: Floats | None = None
    kernel: Kernel | None = None
    positions: Floats | None = None
    knots: Indices | None = None

    @classmethod
    def from_plain(cls, fields: Mapping[str, Any]) -> "Prior":
        """Rebuild a prior from its fields, in which each dataclass has become a dict."""
        kernel = fields["kernel"] and Kernel(**fields["kernel"])
        return cls(**{**fields, "basis": Basis(**fields["basis"]), "kernel": kernel})

    @property
    def size(self) -> int:
        """NW, the length of a window."""
        if self.positions is None:
            return len(self.weights)
        return len(self.basis.time) * len(self.positions)

    def penalty(self, z: Floats) -> float:
        """Give f(z)."""
        return float(self.weights @ (z * z / 2 if self.quadratic else np.abs(z)))

    def proximal(self, step: float) -> Callable[[Floats], Floats]:
        """Give the proximal step, as the function z ↦ argmin_v step · f(v) + ½ ‖v − z‖²."""
        amount = step * self.weights
        if self.quadratic:
            divisor = 1 + amount
            return lambda z: z / divisor
        negative = -amount
        return lambda z: z - np.minimum(np.maximum(z, negative), amount)


def _matern(apart: Floats, length: float, share: float) -> Floats:
    """share (1 + r) e^−r. This is most of a direct solve, so it makes few arrays."""
    minus_r = -np.sqrt(3) * apart
    minus_r /= length
    term: Floats = np.exp(minus_r)
    term *= np.subtract(1, minus_r, out=minus_r)
    return term if share == 1 else share * term


NO_PRIOR = Prior(Basis(np.empty((0, 0)), [np.empty((0, 0))]), np.empty(0), quadratic=False)
"""What a method gets that does not use a prior."""
