"""Where the sensors are: the tiles of a large network, and a covariance that follows distance."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cachenet.base.arrays import Floats, Indices
from cachenet.world.geometry import distances, tiles

ONE_TILE = 160
"""Up to this many sensors are modelled together."""
_CORE, _HALO = 64, 32
_LENGTHS = 5
# A weight's last value counts for this many samples, and a sensor's usual noise for these.
_INERTIA, _NOISE_INERTIA = 0.3, 5.0
_LEAST_SHARE = 1e-6


def nearest(positions: Floats, places: Floats, count: int) -> tuple[Floats, Indices]:
    """Give the distances from each place to its `count` nearest positions, and their numbers."""
    found = KDTree(positions).query(places, count)
    away, near = (np.reshape(each, (len(places), count)) for each in found)
    return away, near


class Tile(NamedTuple):
    """Sensors that are modelled together. The first `core` are the tile's own, the rest a halo."""

    sensors: Indices
    core: int


def cut_into_tiles(positions: Floats) -> list[Tile]:
    """Give tiles whose cores hold every sensor once."""
    if len(positions) <= ONE_TILE:
        return [Tile(np.arange(len(positions)), len(positions))]
    found = []
    for core in tiles(positions, _CORE):
        away, near = (each.ravel() for each in nearest(positions, positions[core], _CORE + _HALO))
        near = near[away.argsort(kind="stable")]
        near = near[~np.isin(near, core)]
        halo = near[np.sort(np.unique(near, return_index=True)[1])[:_HALO]]
        found.append(Tile(np.concatenate([core, halo]), len(core)))
    return found


class Kernels:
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
        self._lengths = np.geomspace(width, spacing, _LENGTHS)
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

        A round is one step of MacKay's rule, w ← w tr(S⁻¹ E S⁻¹ K) / tr(S⁻¹ K). Each sensor's
        noise takes the same step, unless `noise` is false.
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
                weights *= (found + _INERTIA) / (expected + _INERTIA)
                np.maximum(weights, _LEAST_SHARE * weights.sum(), out=weights)
            if noise:
                self.noise = np.clip(self.noise * own[0] / own[1], 1e-2, 1e4)

    def _between(self, places: Floats) -> Floats:
        rates = np.append(0, np.sqrt(3) / self._lengths)
        scaled = np.minimum(np.multiply.outer(rates, distances(self._positions, places)), 40)
        kernels: Floats = (1 + scaled) * np.exp(-scaled)
        return kernels
