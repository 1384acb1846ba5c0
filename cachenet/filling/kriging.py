"""From the filled layers to places that have no sensor, by ordinary kriging.

A layer is the sum of each sensor's mean and its changes. These are kriged apart: the means differ
by what is lasting about a place, such as its height, and that is often far more local than the
weather. The changes' kernels are fitted on all steps at once. Leaving each sensor out in turn
scores the result, and sets the width of the error bars.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from cachenet.base.arrays import Floats
from cachenet.filling.space import cut_into_tiles, nearest
from cachenet.spatial.fitting import KernelMixture

_ROUNDS, _ROUNDS_FOR_MEANS = 30, 10
# A step's errors are judged by those of this many steps, and the usual ones count for this share.
_SPELL, _USUAL = 3, 0.15
_PLACES_AT_ONCE = 2048


class Kriged(NamedTuple):
    """A layer at some places, and the variances of its errors. Both are (T, places)."""

    values: Floats
    variances: Floats


def krige(
    layer: Floats, doubts: Floats, positions: Floats, places: Floats
) -> tuple[Kriged, Kriged]:
    """Estimate a filled layer at `places`, and at each sensor from the others.

    `doubts` are the variances of the filled cells.
    """
    there = Kriged(*np.empty((2, len(layer), len(places))))
    left_out = Kriged(*np.empty((2, *layer.shape)))
    away, near = nearest(positions, places, 2)
    for sensors, core in cut_into_tiles(positions):
        tile = _Tile(layer[:, sensors], doubts[:, sensors], positions[sensors])
        for whole, part in zip(left_out, tile.left_out(), strict=True):
            whole[:, sensors[:core]] = part[:, :core]
        own = np.flatnonzero(np.isin(near[:, 0], sensors[:core]))
        for some in np.array_split(own, 1 + len(own) // _PLACES_AT_ONCE):
            there.values[:, some], there.variances[:, some] = tile.at(places[some])
    # Kriging honours a reading at its own place, if no second sensor stands there too.
    same = (away[:, 0] == 0) & (away[:, 1] > 0)
    there.values[:, same] = layer[:, near[same, 0]]
    return there, left_out


class _Part:
    """Ordinary kriging under fitted kernels: weights that add up to 1."""

    def __init__(self, kernels: KernelMixture) -> None:
        self._kernels = kernels
        count, self._size = len(kernels.noise), kernels.weights[0].sum()
        bordered = np.ones((count + 1, count + 1))
        bordered[:count, :count], bordered[count, count] = kernels.covariance(0) / self._size, 0
        self._inverse = np.linalg.inv(bordered)

    def at(self, places: Floats) -> tuple[Floats, Floats]:
        """Give the (sensors, places) weights, and the variances for new sensors at the places."""
        right = np.vstack([self._kernels.across(0, places) / self._size, np.ones(len(places))])
        weights = self._inverse @ right
        return weights[:-1], self._size * np.maximum(1 - (weights * right).sum(axis=0), 0)

    def left_out(self) -> tuple[Floats, Floats]:
        """The same at each sensor, without it. Both follow from the inverse (Dubrule's rule)."""
        inverse = self._inverse[:-1, :-1]
        return np.eye(len(inverse)) - inverse / inverse.diagonal(), self._size / inverse.diagonal()


class _Tile:
    def __init__(self, layer: Floats, doubts: Floats, positions: Floats) -> None:
        steps, count = layer.shape
        self._means, self._std = layer.mean(axis=0), np.sqrt(doubts)
        self._changes = layer - self._means
        offsets = self._means - self._means.mean()
        floor = (1e-9 * (self._changes.var() + offsets.var()) + 1e-100) * np.eye(count)

        observed = self._changes.T @ self._changes / steps + np.diag(doubts.mean(axis=0)) + floor
        changes = KernelMixture(positions, np.array([observed.trace() / count]))
        changes.fit(observed[None], np.array([steps]), _ROUNDS, noise=False)
        observed = np.outer(offsets, offsets) + floor
        means = KernelMixture(positions, np.array([observed.trace() / count]))
        means.fit(observed[None], np.ones(1), _ROUNDS_FOR_MEANS, noise=False)
        self._parts = _Part(means), _Part(changes)

        weights, variances = self._parts[1].left_out()
        surprises = (np.square(self._changes @ weights - self._changes) / variances).mean(axis=1)
        # Filled cells agree too well to tell whether the weather was calm.
        filled = (doubts > 0).mean(axis=1)
        self._spells = np.maximum(uniform_filter1d(surprises, _SPELL), filled) + _USUAL

    def at(self, places: Floats) -> Kriged:
        return self._estimate([part.at(places) for part in self._parts])

    def left_out(self) -> Kriged:
        return self._estimate([part.left_out() for part in self._parts])

    def _estimate(self, parts: Sequence[tuple[Floats, Floats]]) -> Kriged:
        (of_means, lasting), (of_changes, passing) = parts
        # Filled neighbours are taken to err together.
        inherited = np.square(self._std @ of_changes)
        return Kriged(
            self._means @ of_means + self._changes @ of_changes,
            lasting + np.outer(self._spells, passing) + inherited,
        )
