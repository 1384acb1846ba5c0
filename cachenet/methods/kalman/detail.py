"""The detail between the knots of a large network, at a cost that is linear in the sensors.

Each sensor has a mean and a variance of its own in each layer. After the knots have taken their
share of a step's innovations, each sensor is kriged from what is left at its nearest samples.
Errors at two sensors are taken to correlate as the kernels do that the knots leave out.
"""

from typing import NamedTuple

import numpy as np

from cachenet.methods.kalman.space import Space
from cachenet.plugin import Floats, Indices, gaussian_kernels, krige

_NEIGHBOURS = 10
_SENSORS_AT_ONCE = 512


class Detail(NamedTuple):
    """The (2, N) means and variances of both layers, or the change in them."""

    mean: Floats
    variance: Floats

    def stepped(self, memory: Floats, noise: Floats) -> "Detail":
        """Give the next step's forecast, as `Belief.stepped` does."""
        return Detail(
            self.mean * [[1.0], [memory[1]]], self.variance * memory[:, None] ** 2 + noise
        )

    def plus(self, change: "Detail") -> "Detail":
        """Add a change."""
        return Detail(self.mean + change.mean, self.variance + change.variance)


def kriged_change(
    space: Space,
    weights: Floats,
    forecast: Detail,
    sensors: Indices,
    residuals: Floats,
    noise: Floats,
) -> Detail:
    """Give the change in `forecast`, for the `residuals` and `noise` of the sampled `sensors`.

    `weights` is (2, S), the weight of each kernel in each layer.
    """
    shares = weights * space.left_out.mean(axis=1)
    shares /= shares.sum(axis=1, keepdims=True)
    # What the knots miss of a long kernel changes from one knot to the next.
    long = 1 + np.count_nonzero(space.lengths >= space.spacing)
    lengths = np.concatenate([[0.6 * space.spacing], space.lengths[long - 1 :]])
    smooth = np.column_stack([shares[:, :long].sum(axis=1), shares[:, long:-1]])

    (x, y), deviations = space.points.T.copy(), np.sqrt(forecast.variance)

    def covariances(first: Indices, second: Indices) -> Floats:
        """Of each layer, between the sensors at the same places of two arrays."""
        squares = (x[first] - x[second]) ** 2 + (y[first] - y[second]) ** 2
        mixed: Floats = np.tensordot(smooth, gaussian_kernels(squares, lengths), 1)
        np.copyto(mixed, 1, where=first == second)
        mixed *= deviations.take(first, axis=1) * deviations.take(second, axis=1)
        return mixed

    count, total = min(_NEIGHBOURS, len(sensors)), len(space.points)
    nearest = np.sort(space.nearest(sensors, count), axis=1)
    (rows, columns), diagonal = np.triu_indices(count, 1), np.arange(count)
    variances = forecast.variance.sum(axis=0)[sensors] + noise
    change = Detail(np.empty((2, total)), np.empty((2, total)))
    for targets in np.array_split(np.arange(total), 1 + total // _SENSORS_AT_ONCE):
        near = nearest[targets]
        around, among = sensors[near], np.empty((len(targets), count, count))
        pairs = covariances(around[:, rows], around[:, columns]).sum(axis=0)
        among[:, rows, columns] = among[:, columns, rows] = pairs
        among[:, diagonal, diagonal] = variances[near]
        across = covariances(targets[:, None], around).transpose(1, 2, 0)
        mean, explained = krige(among, across, residuals[near, None])
        change.mean[:, targets], change.variance[:, targets] = mean[..., 0].T, -explained.T
    return change._replace(variance=np.maximum(change.variance, -0.999 * forecast.variance))
