"""The gaps of a table, and two plain ways to fill them. A gap is a run of NaN in one column."""

import numpy as np

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.filling.space import nearest
from cachenet.spatial.interpolation import inverse_distance_weights

_NEAREST = 64


def find_gaps(missing: Mask) -> tuple[Indices, Indices, Indices]:
    """Give the sensor, the first step and the length of each gap."""
    edges = np.diff(missing.T, axis=1, prepend=False, append=False)
    sensors, steps = np.nonzero(edges)
    return sensors[::2], steps[::2], steps[1::2] - steps[::2]


def blackouts(missing: Mask) -> Mask:
    """Mark the steps at which most sensors are out, as a (T, 1) column."""
    return np.asarray(missing.mean(axis=1, keepdims=True) > 0.5)


def readings_around(readings: Floats) -> tuple[Indices, Indices]:
    """Give for each cell the step of its sensor's last reading up to then, and of its next one.

    Where there is none, they are −1 and the number of steps.
    """
    steps, read = np.arange(len(readings))[:, None], ~np.isnan(readings)
    before = np.maximum.accumulate(np.where(read, steps, -1))
    after = np.minimum.accumulate(np.where(read, steps, len(steps))[::-1])[::-1]
    return before, after


def at_steps(table: Floats, steps: Indices) -> Floats:
    """Look each cell's step up in its own column. A step outside the table means its end."""
    return np.take_along_axis(table, steps.clip(0, len(table) - 1), axis=0)


def straight_lines(readings: Floats) -> Floats:
    """Join each sensor's readings with lines, and repeat its first and last. No reading gives 0."""
    lines, steps = np.zeros_like(readings), np.arange(len(readings))
    for line, column in zip(lines.T, readings.T, strict=True):
        if (read := ~np.isnan(column)).any():
            line[:] = np.interp(steps, steps[read], column[read])
    return lines


def nearest_sensors(positions: Floats, most: int) -> tuple[Floats, Indices]:
    """Give the distances to each sensor's nearest others, and their numbers."""
    away, near = nearest(positions, positions, min(most + 1, len(positions)))
    # Among sensors at one place, a sensor need not come first in its own list.
    others = np.argsort(near == np.arange(len(near))[:, None], axis=1, kind="stable")[:, :-1]
    return np.take_along_axis(away, others, 1), np.take_along_axis(near, others, 1)


def inverse_distance(readings: Floats, positions: Floats) -> Floats:
    """Estimate every cell from the step's other readings: Σ w x / Σ w, with w = 1 / distance².

    A cell that has none among its nearest sensors gets NaN.
    """
    away, near = nearest_sensors(positions, _NEAREST)
    # The floor leaves the others a weight, in case a sensor at the same place has no reading.
    weights = inverse_distance_weights(np.maximum(away / (away.max(initial=0) or 1), 1e-9) ** 2)
    values, read = np.nan_to_num(readings.T, nan=0), ~np.isnan(readings.T)
    with np.errstate(invalid="ignore"):
        sums = [w @ values[n] / (w @ read[n]) for w, n in zip(weights, near, strict=True)]
    return np.array(sums).T
