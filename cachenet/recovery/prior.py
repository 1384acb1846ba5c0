"""A prior: an orthonormal basis, and a penalty on the coefficients z in it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.recovery.basis import Basis
from cachenet.spatial.kernels import Kernel as Kernel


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


NO_PRIOR = Prior(Basis(np.empty((0, 0)), [np.empty((0, 0))]), np.empty(0), quadratic=False)
"""What a method gets that does not use a prior."""
