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
from cachenet.spatial.interpolation import Kriging

_ROUNDS, _ROUNDS_FOR_MEANS = 30, 10
# A step's variance is scaled by the mean leave-one-out error of this many steps, plus a constant.
_SMOOTHING_STEPS, _LEAST_SCALE = 3, 0.15
_PLACES_AT_ONCE = 2048


class Kriged(NamedTuple):
    """A layer at some places, and the variances of its errors. Both are (T, places)."""

    values: Floats
    variances: Floats


def krige(
    layer: Floats, fill_variances: Floats, positions: Floats, places: Floats
) -> tuple[Kriged, Kriged]:
    """Estimate a filled layer at `places`, and at each sensor from the others.

    `fill_variances` are the variances of the filled cells.
    """
    there = Kriged(*np.empty((2, len(layer), len(places))))
    left_out = Kriged(*np.empty((2, *layer.shape)))
    away, near = nearest(positions, places, 2)
    for sensors, core in cut_into_tiles(positions):
        tile = _Tile(layer[:, sensors], fill_variances[:, sensors], positions[sensors])
        for whole, part in zip(left_out, tile.left_out(), strict=True):
            whole[:, sensors[:core]] = part[:, :core]
        own = np.flatnonzero(np.isin(near[:, 0], sensors[:core]))
        for some in np.array_split(own, 1 + len(own) // _PLACES_AT_ONCE):
            there.values[:, some], there.variances[:, some] = tile.at(places[some])
    # Kriging honours a reading at its own place, if no second sensor stands there too.
    same = (away[:, 0] == 0) & (away[:, 1] > 0)
    there.values[:, same] = layer[:, near[same, 0]]
    return there, left_out


class _Tile:
    def __init__(self, layer: Floats, fill_variances: Floats, positions: Floats) -> None:
        steps, count = layer.shape
        self._means, self._std = layer.mean(axis=0), np.sqrt(fill_variances)
        self._changes = layer - self._means
        offsets = self._means - self._means.mean()
        floor = (1e-9 * (self._changes.var() + offsets.var()) + 1e-100) * np.eye(count)

        observed = self._changes.T @ self._changes / steps
        observed = observed + np.diag(fill_variances.mean(axis=0)) + floor
        changes = KernelMixture(positions, np.array([observed.trace() / count]))
        changes.fit(observed[None], np.array([steps]), _ROUNDS, noise=False)
        observed = np.outer(offsets, offsets) + floor
        means = KernelMixture(positions, np.array([observed.trace() / count]))
        means.fit(observed[None], np.ones(1), _ROUNDS_FOR_MEANS, noise=False)
        self._kernels = means, changes
        self._krigings = [Kriging.of(each.covariance(0), ordinary=True) for each in self._kernels]

        weights, variances = self._krigings[1].left_out()
        standardised = (np.square(self._changes @ weights - self._changes) / variances).mean(axis=1)
        # Filled cells are too smooth, so a step with many of them must not get a small scale.
        filled = (fill_variances > 0).mean(axis=1)
        smoothed = uniform_filter1d(standardised, _SMOOTHING_STEPS)
        self._step_scales = np.maximum(smoothed, filled) + _LEAST_SCALE

    def at(self, places: Floats) -> Kriged:
        parts = []
        for kernels, kriging in zip(self._kernels, self._krigings, strict=True):
            across = kernels.across(0, places)
            variances = np.maximum(kernels.weights[0].sum() - kriging.explained(across), 0)
            parts.append((kriging.weights(across), variances))
        return self._estimate(parts)

    def left_out(self) -> Kriged:
        return self._estimate([kriging.left_out() for kriging in self._krigings])

    def _estimate(self, parts: Sequence[tuple[Floats, Floats]]) -> Kriged:
        (of_means, lasting), (of_changes, passing) = parts
        # Filled neighbours are taken to err together.
        inherited = np.square(self._std @ of_changes)
        return Kriged(
            self._means @ of_means + self._changes @ of_changes,
            lasting + np.outer(self._step_scales, passing) + inherited,
        )
