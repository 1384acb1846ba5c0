"""Signs that readings are not plain numbers, which no method may average or interpolate."""

import re
from typing import Literal

import numpy as np

from cachenet.base.arrays import Floats

Quantity = Literal["plain", "angle", "counter", "held"]

_ANGLE_NAME = re.compile(
    r"\b(direction|dir|wdir|winddir\w*|winddirection|wd|drct|bearing|azimuth|heading|angle)\b"
    r"|richtung|direcci[oó]n"
)
_ANGLE_UNIT = re.compile(r"°|deg|degrees?|grad")
_COUNTER_NAME = re.compile(r"\b(total|counter|cumulative|accumulated|odometer|meter)\b|zähler")
_COUNTER_UNIT = re.compile(r"[kmg]?wh")
_MOST_SENSORS, _MOST_STEPS = 200, 5000
_LEAST_CHANGES = 20

_WARNINGS = {
    "angle": "angles, and the mean of 359° and 1° is not 180°",
    "counter": "a counter, whose estimates should rise and meet the next reading",
    "held": "held values, with a row only for each change, so that a gap means no change",
}


def quantity_warnings(readings: Floats, name: str = "", unit: str = "") -> list[str]:
    """Give a warning if (T, N) readings, their column's `name` or their `unit` are not plain."""
    if (kind := suspected_quantity(readings, name, unit)) == "plain":
        return []
    return [
        f"the readings look like {_WARNINGS[kind]}; they are taken as plain numbers, "
        f"unless you use `cachenet fill --quantity {kind}`"
    ]


def suspected_quantity(readings: Floats, name: str = "", unit: str = "") -> Quantity:
    """Judge by the values, and by fewer of them if the name or the unit points the same way."""
    words = " ".join(re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name)).lower()
    unit = unit.strip().lower()
    table = readings[:_MOST_STEPS, :: -(-readings.shape[1] // _MOST_SENSORS)]
    sensors, steps = np.nonzero(~np.isnan(table.T))
    if not len(values := table[steps, sensors]):
        return "plain"
    # From each reading to the same sensor's next one.
    follows = np.diff(sensors) == 0
    changes, waits = np.diff(values)[follows], np.diff(steps)[follows]
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)

    low, high = np.quantile(values, [0.01, 0.99])
    if low >= -180 and high <= 360:
        # Angles leap across the ends of their range more often than they turn by half a circle.
        wraps, turns = (np.count_nonzero(abs(abs(changes) - by) < 30) for by in (360, 180))
        wrapping = wraps >= max(5, 0.005 * len(changes), int(turns)) and 330 < high - low <= 360
        in_degrees = _ANGLE_UNIT.fullmatch(unit) and high - low > 180
        if wrapping or in_degrees or (_ANGLE_NAME.search(words) and high - low > 2 * np.pi):
            return "angle"
    named = _COUNTER_NAME.search(words) or _COUNTER_UNIT.fullmatch(unit)
    # A counter may be reset daily, and then it drops to near zero at once.
    slips = np.count_nonzero((changes < 0) & (-changes < values[:-1][follows] / 2))
    # A morning's temperatures rise too, so without a name each sensor must rise for long.
    least = 2 if named else 1.5 * _LEAST_CHANGES * np.count_nonzero(np.bincount(sensors))
    if rises >= least and low >= 0 and falls <= 0.15 * rises and slips <= 0.01 * rises:
        return "counter"
    # Coarse readings would now and then repeat, unless a repeat is never written.
    if rises + falls >= 5 * _LEAST_CHANGES and np.mean(waits > 1) > 0.1:
        sizes = np.abs(changes[changes != 0])
        smallest = np.mean(sizes < 1.5 * sizes.min())
        if smallest > 0.2 and np.mean(changes == 0) < 0.03 * smallest:
            return "held"
    return "plain"
