"""What the filter knows of the sensors' places: an order, knots, and kernels of many lengths.

The field's covariance is a weighted sum of S kernels: a constant, Gaussians exp(−d²/ℓ²) whose
lengths ℓ run from the network's extent down to the sensors' spacing, and a nugget. The weights are
learned, so clusters and strays need no chosen length.

The filter's state is the field at r knots. In a small network every sensor is a knot. In a large
one the other sensors are interpolated, and what that leaves out is handled by `detail.py`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cachenet.plugin import Floats, Indices, gaussian_kernels, median_splits, squared_distances

ALL_KNOTS = 160
"""Up to this many sensors, each is a knot."""
KNOTS = 128
_MOST_LENGTHS = 12
_PROBES = 64
# The search for nearest samples takes so many sensors at a time. It looks at the samples inside
# their bounding box, and at so many around it.
_PATCH, _AROUND = 128, 72
_PLACE_BITS = 2**20 - 1


def survey(positions: Floats) -> dict[str, Any]:
    """Make the discrete choices about a network once, so that no cache rounds them differently.

    The result holds the arguments of `Space.of`.
    """
    sensors = len(positions)
    points = in_frame(positions, positions)
    order = np.concatenate(median_splits(points, lambda part: len(part) <= 2))
    knots = np.arange(sensors)
    if sensors > ALL_KNOTS:
        cells = np.split(order, np.arange(1, KNOTS) * sensors // KNOTS)
        middles = [points[cell].mean(axis=0, keepdims=True) for cell in cells]
        nearest = [
            squared_distances(middle, points[cell]).argmin()
            for middle, cell in zip(middles, cells, strict=True)
        ]
        knots = np.array([cell[index] for cell, index in zip(cells, nearest, strict=True)])
    probes = order[:: max(1, sensors // _PROBES)]
    squares = squared_distances(points[probes], points)
    octaves = np.log2(2 / (0.7 * _spacing(squares)))
    lengths = 2 / 2 ** (max(1.0, octaves / _MOST_LENGTHS) * np.arange(_MOST_LENGTHS + 1))
    lengths = lengths[lengths > 2 / 2**octaves]
    # On an even network this guess grows with the length. Between clusters it does not.
    within = np.array([(squares < length**2).mean() for length in lengths])
    guess = np.concatenate([[1.0], np.sqrt(within), [0.1]])
    return {
        "points": points,
        "order": order,
        "knots": knots,
        "lengths": lengths,
        "guess": guess / guess.sum(),
        "spacing": _spacing(squared_distances(points[knots], points[knots])),
    }


def in_frame(places: Floats, positions: Floats) -> Floats:
    """Give some places in the frame in which the sensors at `positions` have an extent of 1."""
    points: Floats = (places - positions.min(axis=0)) / extent_of(positions)
    return points


def extent_of(positions: Floats) -> float:
    """Give the diagonal of the box around the sensors, or 1 if they stand at one place."""
    return float(np.hypot(*np.ptp(positions, axis=0))) or 1.0


@dataclass(frozen=True)
class Space:
    """The fixed parts of the model, for N sensors, r knots and S kernels.

    Attributes:
        points: (N, 2), the positions, scaled to an extent of 1.
        order: The sensors, so arranged that any run of them lies close together.
        knots: (r,), the sensors at which the knots lie.
        lengths: (S − 2,), the lengths of the Gaussian kernels, in falling order.
        guess: (S,), the kernels' weights before any reading.
        spacing: The typical distance from a knot to the next.
        basis: (N, r), F: the sensors' values in terms of the knots' values.
        at_knots: (S, r, r), each kernel between the knots, or 0 if it is too short for them.
        left_out: (S, N), the variance of each kernel that the knots do not carry.
    """

    points: Floats
    order: Indices
    knots: Indices
    lengths: Floats
    guess: Floats
    spacing: float
    basis: Floats
    at_knots: Floats
    left_out: Floats

    @classmethod
    def of(
        cls,
        points: Floats,
        order: Indices,
        knots: Indices,
        lengths: Floats,
        guess: Floats,
        spacing: float,
    ) -> "Space":
        """Work out the matrices from what `survey` chose."""
        at_knots = kernels(points[knots], lengths)
        basis, left_out = np.eye(len(points), len(knots)), np.zeros((len(guess), len(points)))
        if len(knots) < len(points):
            carried = 1 + np.count_nonzero(lengths >= spacing)
            at_knots[carried:], left_out[carried:] = 0, 1
            long = np.concatenate([[np.inf], lengths])[:carried]
            # Long kernels weigh most, so that a smooth field is interpolated almost exactly.
            weights = np.minimum(long / long[-1], 8) ** 3
            mixed = np.tensordot(weights, at_knots[:carried], 1)
            inverse = np.linalg.inv(mixed + 0.01 * np.eye(len(knots)))
            for rows in np.array_split(np.arange(len(points)), 1 + len(points) // 1024):
                squares = squared_distances(points[rows], points[knots])
                across = gaussian_kernels(squares, long)
                basis[rows] = part = np.tensordot(weights, across, 1) @ inverse
                # var(x − F z) = 1 − 2 F k + F K Fᵀ
                errors = 1 + ((part @ at_knots[:carried] - 2 * across) * part).sum(axis=2)
                left_out[:carried, rows] = np.maximum(errors, 0)
        return cls(points, order, knots, lengths, guess, spacing, basis, at_knots, left_out)

    @cached_property
    def complete(self) -> bool:
        """Whether every sensor is a knot."""
        return len(self.points) == len(self.knots)

    def at(self, sensors: Indices | slice, values: Floats) -> Floats:
        """Give F X at some sensors, for an X that has a row for each knot."""
        return values[sensors] if self.complete else self.basis[sensors] @ values

    def among(self, sensors: Indices, covariance: Floats) -> Floats:
        """Give F P Fᵀ between some sensors, as a new array."""
        if self.complete:
            return covariance.take(sensors, axis=0).take(sensors, axis=1)
        rows = self.basis[sensors]
        return rows @ covariance @ rows.T

    def nearest(self, sensors: Indices, count: int, targets: Indices | None = None) -> Indices:
        """Give, for each target or else each sensor, `count` indices into `sensors`, nearest first.

        A LAN's hosts have no SciPy, and so no k-d tree.
        """
        points, sampled = self.points, self.points[sensors]
        if targets is not None and len(targets) <= 2 * _PATCH:
            return _closest(points[targets], sampled, np.arange(len(sensors)), count)
        (x, y), nearest = sampled.T.copy(), np.empty((len(points), count), dtype=np.int64)
        order = self.order if targets is None else self.order[np.isin(self.order, targets)]
        for patch in np.array_split(order, 1 + len(order) // _PATCH):
            (west, south), (east, north) = points[patch].min(axis=0), points[patch].max(axis=0)
            gaps = (x - x.clip(west, east)) ** 2 + (y - y.clip(south, north)) ** 2
            last = min(int(np.count_nonzero(gaps == 0)) + _AROUND, len(gaps)) - 1
            near = np.flatnonzero(gaps <= np.partition(gaps, last)[last])
            nearest[patch] = _closest(points[patch], sampled[near], near, count)
        return nearest if targets is None else nearest[targets]

    def neighbours(self, sensor: int, count: int) -> Indices:
        """Give up to `count` other sensors, nearest first."""
        others = np.delete(np.arange(len(self.points)), sensor)
        near: Indices = others[self.nearest(others, count, np.array([sensor]))[0]]
        return near

    def variances(self, covariance: Floats, sensors: Indices | slice) -> Floats:
        """Give the diagonal of F P Fᵀ at some sensors, for a covariance P of the knots."""
        if self.complete:
            return covariance.diagonal()[sensors]
        rows = self.basis[sensors]
        diagonal: Floats = np.einsum("nr,nr->n", rows @ covariance, rows)
        return diagonal


def kernels(points: Floats, lengths: Floats) -> Floats:
    """Give (S, n, n): the constant, each Gaussian and the nugget, between n points."""
    smooth = gaussian_kernels(squared_distances(points, points), np.append(np.inf, lengths))
    return np.concatenate([smooth, np.eye(len(points))[None]])


def middle(values: Floats) -> float:
    """Give the median of a vector, in a tenth of the time that NumPy's takes for a short one."""
    ranked = np.sort(values)
    return float(ranked[len(ranked) // 2] / 2 + ranked[(len(ranked) - 1) // 2] / 2)


def _closest(points: Floats, sampled: Floats, places: Indices, count: int) -> Indices:
    # Doubles sort as their bits do. With the place in the last bits, no two keys are equal.
    keys = squared_distances(points, sampled).view(np.int64) & ~_PLACE_BITS | places
    keys.sort(axis=1)
    return keys[:, :count] & _PLACE_BITS


def _spacing(squares: Floats) -> float:
    """The median distance to the nearest point that is somewhere else."""
    return float(np.sqrt(np.median(np.where(squares > 0, squares, 1).min(axis=1))))
