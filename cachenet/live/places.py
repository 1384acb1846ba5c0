"""The field between the sensors: a grid of places, and kriging for a method that has no answer."""

import numpy as np
from scipy.spatial import KDTree

from cachenet.base.arrays import Floats
from cachenet.recovery.prior import Kernel

NEAREST = 32
"""The sensors from which a place is kriged."""
MOST_CELLS = 256
_PLACES_AT_ONCE = 128


def krige(
    kernel: Kernel, positions: Floats, field: Floats, std: Floats | None, places: Floats
) -> tuple[Floats, Floats | None]:
    """Give values and standard deviations anywhere, by ordinary kriging of the nearest estimates.

    With K the kernel among them, k that to a place, and z their values:

        [K 1; 1ᵀ 0] [w; μ] = [k; 1]      value = wᵀz
        std² = σ² (1 − wᵀk − μ) + Σ |wᵢ| stdᵢ² / Σ |wᵢ|

    σ² is the restricted maximum-likelihood scale of z. The last term is the estimates' own error,
    taken as fully correlated, since neighbours' estimates rest on the same few samples. A sensor's
    own place gives its estimate.
    """
    count = min(NEAREST, len(positions))
    found = KDTree(positions).query(places, count)
    distances, nearest = (np.asarray(each).reshape(-1, count) for each in found)
    values, variances = np.empty((2, len(places)))
    own = np.zeros(len(field)) if std is None else std**2
    for first in range(0, len(places), _PLACES_AT_ONCE):
        part = slice(first, first + _PLACES_AT_ONCE)
        # Neighbouring places mostly share their sensors, and so their system.
        order = np.argsort(nearest[part], axis=1)
        near, apart = (np.take_along_axis(x[part], order, 1) for x in (nearest, distances))
        sets, which = np.unique(near, axis=0, return_inverse=True)
        inverse = _inverse_systems(kernel, positions[sets])[which.ravel()]
        towards = np.pad(kernel.in_space(apart), ((0, 0), (0, 1)), constant_values=1)
        weights = np.einsum("pij,pj->pi", inverse, towards)
        mean = field[near].mean(axis=1)
        centred = field[near] - mean[:, None]
        values[part] = mean + (weights[:, :-1] * centred).sum(axis=1)
        whitened = np.einsum("pij,pj->pi", inverse[:, :-1, :-1], centred)
        scale = (centred * whitened).sum(axis=1) / max(count - 1, 1)
        variances[part] = np.maximum(scale * (1 - (weights * towards).sum(axis=1)), 0)
        variances[part] += np.average(own[near], axis=1, weights=np.abs(weights[:, :-1]))
    there = distances[:, 0] <= 1e-6 * kernel.length
    values[there], variances[there] = field[nearest[there, 0]], own[nearest[there, 0]]
    return values, None if std is None or (count == 1 and not there.all()) else np.sqrt(variances)


def _inverse_systems(kernel: Kernel, positions: Floats) -> Floats:
    """Give [K 1; 1ᵀ 0]⁻¹ for each of (S, n, 2) sets of sensors."""
    x, y = positions[..., 0], positions[..., 1]
    apart = np.hypot(x[:, :, None] - x[:, None], y[:, :, None] - y[:, None])
    among = kernel.in_space(apart, np.eye(x.shape[1], dtype=bool))
    systems = np.pad(among, ((0, 0), (0, 1), (0, 1)), constant_values=1)
    systems[:, -1, -1] = 0
    return np.linalg.inv(systems).astype(np.float64, copy=False)
