"""The field between the sensors: a grid of places, and kriging for a method that has no answer."""

import numpy as np
from scipy.spatial import KDTree

from cachenet.base.arrays import Floats
from cachenet.spatial.geometry import distances
from cachenet.spatial.interpolation import Kriging
from cachenet.spatial.kernels import Kernel

NEAREST = 32
"""The sensors from which a place is kriged."""
MOST_CELLS = 256
_PLACES_AT_ONCE = 128


def krige(
    kernel: Kernel, positions: Floats, field: Floats, std: Floats | None, places: Floats
) -> tuple[Floats, Floats | None]:
    """Give values and standard deviations anywhere, by ordinary kriging of the nearest estimates.

    With w the weights and z the estimates:

        value = wᵀz,      std² = σ² (1 − explained) + Σ |wᵢ| stdᵢ² / Σ |wᵢ|

    σ² is the restricted maximum-likelihood scale of z. The last term is the estimates' own error,
    taken as fully correlated, since neighbours' estimates rest on the same few samples. A sensor's
    own place gives its estimate.
    """
    count = min(NEAREST, len(positions))
    found = KDTree(positions).query(places, count)
    away, nearest = (np.asarray(each).reshape(-1, count) for each in found)
    values, variances = np.empty((2, len(places)))
    own = np.zeros(len(field)) if std is None else std**2
    same = np.eye(count, dtype=bool)
    for first in range(0, len(places), _PLACES_AT_ONCE):
        part = slice(first, first + _PLACES_AT_ONCE)
        # Neighbouring places mostly share their sensors, and so their system.
        order = np.argsort(nearest[part], axis=1)
        near, apart = (np.take_along_axis(x[part], order, 1) for x in (nearest, away))
        sets, which = np.unique(near, axis=0, return_inverse=True)
        among = kernel.in_space(distances(positions[sets], positions[sets]), same)
        # A little more on the diagonal outweighs the rounding, however small the nugget is.
        by_set = Kriging.of(among + 1e-13 * same, ordinary=True)
        kriging = Kriging(*(np.take(each, which.ravel(), axis=0) for each in by_set))
        across = kernel.in_space(apart)[..., None]
        weights, mean = kriging.weights(across)[..., 0], field[near].mean(axis=1)
        centred = field[near] - mean[:, None]
        values[part] = mean + (weights * centred).sum(axis=1)
        scale = np.square(kriging.whitening @ centred[..., None]).sum((1, 2)) / max(count - 1, 1)
        variances[part] = np.maximum(scale * (1 - kriging.explained(across)[:, 0]), 0)
        variances[part] += np.average(own[near], axis=1, weights=np.abs(weights))
    there = away[:, 0] <= 1e-6 * kernel.length
    values[there], variances[there] = field[nearest[there, 0]], own[nearest[there, 0]]
    return values, None if std is None or (count == 1 and not there.all()) else np.sqrt(variances)
