"""The axes of a study's figures: where a value goes, and what the ticks say.

A value that an axis has no place for, or that would flatten the others, stands in a grey band at
one of its ends.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator

from cachenet.study.report.plots.style import power_of_ten, short

NEVER = "never"
_BAND: dict[str, Any] = {"color": "#ececec", "linewidth": 0, "zorder": 0}
_WIDEST_GAP, _WIDEST_RANGE = 1e4, 1e8
_ROUNDING = 1e-10
Place = Callable[[Any, int], float]
"""Gives the x coordinate of a value in the series of this number."""


class Quantity(NamedTuple):
    """What an axis shows. `name` is its column in the data."""

    name: str
    label: str
    unit: str = ""
    decibels: int = 0
    """10 to show a ratio of powers in decibels, 20 for an amplitude, and 0 for neither."""
    is_error: bool = False


def in_view(errors: Sequence[float], sound: Sequence[float]) -> tuple[float, float]:
    """Give the least and the greatest error that an axis shows to scale.

    From the median of the `sound` ones outwards, the range ends at the first wide gap. Errors at
    the level of rounding do not count towards the median, since they may be the majority.
    """
    values = sorted(value for value in errors if 0 < value < math.inf)
    if not values:
        return 0.0, math.inf
    usual = [v for v in sound if _ROUNDING < v < math.inf] or [v for v in values if v > _ROUNDING]
    low = high = middle = statistics.median_low(usual or values)
    for value in values:
        high = value if high < value <= min(high * _WIDEST_GAP, middle * _WIDEST_RANGE) else high
    for value in reversed(values):
        low = value if low > value >= max(low / _WIDEST_GAP, middle / _WIDEST_RANGE) else low
    return low, high


class YAxis:
    """Logarithmic if the values span more than a factor of 10, and else linear from zero.

    Attributes:
        below: The means in the band at the foot of the axis.
        above: Those in the band at its top. An infinite one is a cost that is never enough.
    """

    def __init__(
        self, y: Quantity, means: Sequence[float], sound: Sequence[float], ends: Sequence[float]
    ) -> None:
        low, high = in_view(means, sound) if y.is_error else (0.0, math.inf)
        inside = [mean for mean in means if low <= mean <= high and 0 < mean < math.inf]
        self.above = [mean for mean in means if mean > high or mean == math.inf]
        self.below = [mean for mean in means if mean < low or mean == 0]
        # The end of a bar may widen the range, though not without limit.
        reach = low / _WIDEST_GAP, high * _WIDEST_GAP
        shown = inside + [end for end in ends if inside and reach[0] < end < reach[1]]
        # Diverged runs come near the largest float, where matplotlib overflows.
        low, high = np.clip([min(shown, default=1.0), max(shown, default=1.0)], 1e-100, 1e100)
        self._y, self._inside = y, (min(inside, default=math.inf), max(inside, default=0.0))
        self._log = bool(y.decibels or high > 10 * low or any(self.below))
        if self._log:
            margin = max(0.05 * math.log10(high / low), 0.1 if y.decibels else 0.2)
            self._ends = math.log10(low) - margin, math.log10(high) + margin
        else:
            self._ends, self.below = (-0.04 * high if self.below else 0.0, 1.08 * high), []
        self._band = 0.1 * (self._ends[1] - self._ends[0])

    def mean(self, value: float) -> float:
        """Give the coordinate of a mean."""
        if self.below and value < self._inside[0]:
            return self._coordinate(self._ends[0] - self._band / 2)
        if self.above and value > self._inside[1]:
            return self._coordinate(self._ends[1] + self._band / 2)
        return value

    def bar(self, ends: Sequence[float]) -> list[float]:
        """Give the coordinates of a bar's ends. It stops at a band."""
        low, high = map(self._coordinate, self._ends)
        return list(np.clip(ends, low, high))

    def set_up(self, axes: Axes) -> None:
        """Scale and label the y axis, and shade its bands."""
        (low, high), y = self._ends, self._y
        limits = low - self._band * bool(self.below), high + self._band * bool(self.above)
        axes.set_yscale("log" if self._log else "linear")
        axes.set_ylim(*map(self._coordinate, limits))
        ticks = self._ticks() if self._inside[1] else {} if self.below else {0.0: "0"}
        if self.below:
            axes.axhspan(self._coordinate(limits[0]), self._coordinate(low), **_BAND)
            ticks[self.mean(self.below[0])] = self._bound("≤", max(self.below), math.ceil)
        if self.above:
            axes.axhspan(self._coordinate(high), self._coordinate(limits[1]), **_BAND)
            ticks[self.mean(self.above[0])] = self._bound("≥", min(self.above), math.floor)
        axes.set_yticks(list(ticks), list(ticks.values()))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.set_ylabel(f"{y.label}, in dB" if y.decibels else y.label)

    def _coordinate(self, height: float) -> float:
        return float(10**height if self._log else height)

    def _ticks(self) -> dict[float, str]:
        (low, high), factor = self._ends, self._y.decibels
        if self._log and not factor:
            numbers = _round_numbers(low, high, 7)
            if not self._y.unit and not -3.5 < low < high < 5 and high - low > 3:
                return {n: power_of_ten(n) for n in numbers if f"{n:.1e}".startswith("1.0")}
            return {number: _amount(number, self._y.unit) for number in numbers}
        low, high = low * (factor or 1), high * (factor or 1)
        even = MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high)
        return {
            10 ** (n / factor) if factor else n: _amount(n, self._y.unit)
            for n in even
            if low <= n <= high
        }

    def _bound(self, sign: str, value: float, rounded: Callable[[float], int]) -> str:
        if value in (0, math.inf):
            return NEVER if value else "exact" if self._y.decibels else "0"
        if factor := self._y.decibels:
            return f"{sign} {_amount(rounded(factor * math.log10(value)), '')}"
        return f"{sign} {power_of_ten(10.0 ** rounded(math.log10(value)))}"


def setting_axis(axes: Axes, values: Sequence[Any], count: int, room: float) -> Place:
    """Numbers go on a scale, which is logarithmic if that spreads them more evenly.

    The `count` series stand a little apart, so that no bar hides another. `room` is the axis's
    length in units of the font's size.
    """
    spots, numeric = np.arange(len(values), dtype=float), str not in map(type, values)
    if numeric and len(values) > 1:
        scales = [np.array(values, dtype=float), *([np.log(values)] if values[0] > 0 else [])]
        spots = max(scales, key=lambda each: round(np.diff(each).min() / np.ptp(each), 6))
    span = float(np.ptp(spots)) or 1.0
    gap = float(np.diff(spots).min()) if len(values) > 1 else 1.0
    width = min(0.35 * gap, 0.015 * count * span) if numeric else min(0.5, 0.07 * count)
    names = [_amount(v, "") if isinstance(v, float) else short(str(v), 20) for v in values]
    need = 0.65 * (max(map(len, names)) + 1) / room * (span + width)
    ticks = {spots[0]: names[0]}
    for spot, name in zip(spots, names, strict=True):
        ticks |= {spot: name} if not numeric or spot - max(ticks) >= need else {}
    slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if not numeric and need > gap else {}
    axes.set_xticks(list(ticks), list(ticks.values()), **slant)
    axes.set_xlim(spots[0] - 0.05 * span - width / 2, spots[-1] + 0.05 * span + width / 2)
    at = dict(zip(values, spots.tolist(), strict=True))
    return lambda value, number: at[value] + width * ((number + 0.5) / count - 0.5)


def cost_axis(axes: Axes, costs: Sequence[Sequence[float]], unit: str, room: float) -> Place:
    """A log axis for the `costs` of each series. What costs nothing stands in a band."""
    powers = [math.log10(cost) for own in costs for cost in own if 0 < cost < math.inf]
    low, high = min(powers, default=0), max(powers, default=0)
    margin = max(0.06 * (high - low), 0.2)
    left, right = low - margin, high + margin
    free = [number for number, own in enumerate(costs) if 0 in own]
    band = 0.12 * (right - left) * bool(free)
    numbers = _round_numbers(left + band / 2, right, max(2, int(room / 4.2))) if powers else []
    ticks = {10 ** (left - band / 2): "0"} if free else {}
    ticks |= {number: _amount(number, unit) for number in numbers}
    axes.set_xscale("log")
    axes.set_xlim(10 ** (left - band), 10 ** (left if free and not powers else right))
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.xaxis.set_minor_locator(NullLocator())
    if free:
        axes.axvspan(10 ** (left - band), 10**left, **_BAND)
    # Side by side within the band, since they may have the same error too.
    return lambda cost, number: float(
        cost or 10 ** (left - band * (1 - (free.index(number) + 1) / (len(free) + 1)))
    )


def _amount(value: float, unit: str) -> str:
    if unit:
        return EngFormatter(unit)(value)
    return f"−{-value:g}" if value < 0 else f"{value:g}"


def _round_numbers(low: float, high: float, most: int) -> list[float]:
    """At most so many ticks from 10^low to 10^high."""
    powers = range(math.floor(low), math.ceil(high) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        numbers = (step * 10.0**power for power in powers for step in steps)
        ticks = [number for number in numbers if low <= math.log10(number) <= high]
        if len(ticks) <= most:
            return ticks
    return ticks[:: math.ceil(len(ticks) / most)]
