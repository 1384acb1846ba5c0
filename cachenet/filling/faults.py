"""Readings that are too far from all others to learn from, such as spikes and error codes."""

import warnings

import numpy as np

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.filling.gaps import at_steps, nearest_sensors, readings_around

_NEIGHBOURS, _WITNESSES, _LEAST_READINGS = 8, 2, 40
# In widths of the range that holds 90% of the readings. For normal ones, that is 15 deviations.
_FAR = 4.5
# A witness is at least this share as far out, on the same side.
_AS_FAR = 0.25


def find_faults(readings: Floats, positions: Floats) -> Mask:
    """Mark readings far from their sensor's usual value, its neighbours, or its next and last.

    A real event has witnesses: neighbours, or the sensor's readings before and after, that are far
    out too. One with the very same value is no witness, since that is how error codes look.
    """
    near, steps = nearest_sensors(positions, _NEIGHBOURS)[1], len(readings)
    before, after = _beside(readings)
    # A sensor that sticks at a code must not make that its usual value.
    fresh = (before < 0) | (readings != at_steps(readings, before))

    def spikes(table: Floats) -> Floats:
        """How far each cell lies beyond both of the readings beside it."""
        last, following = at_steps(table, before), at_steps(table, after)
        return table - np.clip(table, np.minimum(last, following), np.maximum(last, following))

    def lone(departures: Floats, own: Floats) -> Mask:
        """Mark the far `departures` that have no witnesses, and are the sensor's `own` doing."""
        faulty = np.abs(departures) > _limits(departures, fresh)
        faulty &= 2 * own * departures > departures**2
        at, sensors = np.nonzero(faulty)
        rows = np.column_stack([before[faulty], after[faulty], *[at] * near.shape[1]])
        cells = rows.clip(0, steps - 1), np.column_stack([sensors, sensors, near[sensors]])
        far_too = departures[cells] / departures[faulty][:, None] > _AS_FAR
        witnesses = far_too & (readings[cells] != readings[faulty][:, None])
        faulty[at, sensors] = witnesses.sum(axis=1) < _WITNESSES
        return faulty

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "All-NaN")
        usual, lively = (
            np.nanmedian(np.where(each, readings, np.nan), axis=0) for each in (True, fresh)
        )
        moved = readings - usual
        moved = readings - np.where(np.abs(usual - lively) > _limits(moved, fresh), lively, usual)
        faulty = lone(moved, moved)
        if near.shape[1] > _WITNESSES:
            moved[faulty] = np.nan
            apart = moved - np.column_stack([_median_of_rows(moved[:, each]) for each in near])
            faulty |= lone(apart, moved) | lone(spikes(apart), spikes(moved))
    return faulty


def find_glitches(counts: Floats) -> Mask:
    """Mark each reading of a counter that falls out of line alone, such as a 0 during a restart."""
    before, after = _beside(counts)
    last, following = at_steps(counts, before), at_steps(counts, after)
    inside = (before >= 0) & (after < len(counts)) & (last <= following)
    return inside & ((counts < last) | (counts > following))


def _beside(readings: Floats) -> tuple[Indices, Indices]:
    """As `readings_around`, but a reading does not count for its own cell."""
    (before, after), (steps, sensors) = readings_around(readings), readings.shape
    before = np.vstack([np.full(sensors, -1), before[:-1]])
    return before, np.vstack([after[1:], np.full(sensors, steps)])


def _median_of_rows(table: Floats) -> Floats:
    """As `nanmedian`, which is many times slower on short rows."""
    ordered, counts = np.sort(table, axis=1), (~np.isnan(table)).sum(axis=1, keepdims=True)
    middle = np.hstack([np.maximum(counts - 1, 0) // 2, counts // 2])
    return np.asarray(np.take_along_axis(ordered, middle, axis=1).mean(axis=1))


def _limits(departures: Floats, fresh: Mask) -> Floats:
    """Give the size beyond which a departure is far, for each sensor."""
    # Dry days say nothing of how hard it can rain.
    if len(changes := departures[np.abs(departures) > 0]) < _LEAST_READINGS:
        return np.array(np.inf)
    width = max(np.ptp(np.quantile(changes, [0.05, 0.95])), np.median(np.abs(changes)))
    # A sensor that always moves more than the others is judged by its own range.
    own = 2.5 * np.ptp(
        np.nanquantile(np.where(fresh, departures, np.nan), [0.25, 0.75], axis=0), axis=0
    )
    return np.asarray(_FAR * np.fmax(width, own))
