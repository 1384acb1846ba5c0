"""Fitting the weights w of a covariance S = Σ w K to samples y, by maximum likelihood."""

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.spatial.geometry import distances
from cachenet.spatial.kernels import matern

_LENGTHS = 5
# A weight's last value counts for this many samples, and a sensor's usual noise for these.
_INERTIA, _NOISE_INERTIA = 0.3, 5.0
_LEAST_SHARE = 1e-6
# Beyond so many lengths a kernel is held level, which keeps out slow subnormal numbers.
_REACH = 40 / 3**0.5


def mackay_step(
    weights: Floats,
    found: Floats,
    expected: Floats,
    inertia: float,
    earlier: tuple[Floats | float, Floats | float] = (0.0, 0.0),
) -> Floats:
    """Give likelier weights w for a covariance S = Σ w K of samples y, by MacKay's rule.

    That is w ← w found / expected, where for each kernel K, `found` is w yᵀS⁻¹KS⁻¹y and `expected`
    is w tr(S⁻¹K). The present weights count for `inertia` samples. `earlier` may hold the weights
    that other samples gave, and how many samples they count for.

    >>> mackay_step(np.ones(2), np.array([7.0, 1.0]), np.array([3.0, 3.0]), inertia=1)
    array([2. , 0.5])
    """
    before, samples = earlier
    return (samples * before + (found + inertia) * weights) / (samples + expected + inertia)


class KernelMixture:
    """Covariances of the form S = Σₛ wₛ Kₛ + w₀ diag(noise), for one or more sets of weights w.

    The Kₛ are a constant, and Matérn 3/2 kernels whose lengths run from the network's width down
    to its spacing. `noise` is 1 for a usual sensor, and is the same for all sets.

    Attributes:
        weights: (sets, kernels + 1), with w₀ last.
    """

    def __init__(self, positions: Floats, variances: Floats) -> None:
        """Start each set from equal weights that add up to one of `variances`."""
        self._positions = positions
        apart = distances(positions, positions)
        width = apart.max() or 1.0
        spacing = np.median(apart.min(axis=1, where=apart > 0, initial=width))
        self._lengths = [np.inf, *np.geomspace(width, spacing, _LENGTHS)]
        self._kernels = self._between(positions)
        self.weights = np.outer(variances, np.full(_LENGTHS + 2, 1 / (_LENGTHS + 2)))
        self.noise = np.ones(len(positions))

    def covariance(self, which: int) -> Floats:
        """Give S for one set of weights."""
        weights = self.weights[which]
        shared = np.tensordot(weights[:-1], self._kernels, 1)
        return np.asarray(shared + np.diag(weights[-1] * self.noise))

    def across(self, which: int, places: Floats) -> Floats:
        """Give the (sensors, places) covariances with other places."""
        return np.tensordot(self.weights[which, :-1], self._between(places), 1)

    def fit(self, observed: Floats, counts: Floats, rounds: int, *, noise: bool = True) -> None:
        """Raise the likelihood of each set's `observed` covariance E, of `counts` samples.

        A round is one `mackay_step`. Each sensor's noise takes one too, unless `noise` is false.
        """
        for _ in range(rounds):
            own = np.full((2, len(self.noise)), _NOISE_INERTIA)
            for which, weights in enumerate(self.weights):
                inverse = np.linalg.inv(self.covariance(which))
                sides = counts[which] * np.array([inverse @ observed[which] @ inverse, inverse])
                diagonals = np.maximum(sides.diagonal(axis1=1, axis2=2), 0) * self.noise
                shared = np.maximum(np.tensordot(sides, self._kernels, ((1, 2), (1, 2))), 0)
                own += weights[-1] * diagonals
                found, expected = np.column_stack([shared, diagonals.sum(axis=1)]) * weights
                weights[:] = mackay_step(weights, found, expected, _INERTIA)
                np.maximum(weights, _LEAST_SHARE * weights.sum(), out=weights)
            if noise:
                self.noise = np.clip(self.noise * own[0] / own[1], 1e-2, 1e4)

    def _between(self, places: Floats) -> Floats:
        apart = distances(self._positions, places)
        return np.array([matern(np.minimum(apart, _REACH * each), each) for each in self._lengths])
