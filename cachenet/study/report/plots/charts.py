"""Drawing a study's figures: series of means with their intervals, in panels on shared axes.

One `Chart` is drawn wide for a page or at a column's width for a paper, and gives its own data.
Every series differs from the others in marker and dashes as well as in colour, so grey will do.
"""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FixedLocator, FuncFormatter, NullLocator

from cachenet.study.report.plots.style import (
    FAINT,
    new_figure,
    scale_y,
    short,
    styled,
    write_labels,
)
from cachenet.study.results import Mean

COLUMN = 3.3
"""Inches. A column of a two-column paper has from 3.2 to 3.5."""
_MARKERS_ON_A_CURVE = 3
_FRONTIER = "best for each budget"
_FRONTIER_STYLE: dict[str, Any] = {
    "color": "#bdbdbd",
    "linewidth": 3.5,
    "alpha": 0.6,
    "zorder": 1.6,
}
Place = Callable[[Any, int], float]
"""Gives the x coordinate of a value in the series of this number."""


class Quantity(NamedTuple):
    """What an axis shows. `name` is its column in the data."""

    name: str
    label: str
    unit: str = ""
    decibels: int = 0
    """10 to show a ratio of powers in decibels, 20 for an amplitude, and 0 for neither."""


class ChartPoint(NamedTuple):
    """One mean. One that does not `count`, such as that of diverged runs, is drawn hollow."""

    x: Any
    y: Mean
    counts: bool = True
    note: str = ""

    @property
    def ends(self) -> tuple[float, float]:
        """The 95% interval. One that nears zero ends at the lowest run: a log axis has no zero."""
        value, margin, least = self.y
        return (least if margin > 0.9 * value else value - margin), value + margin


@dataclass(frozen=True)
class Series:
    """The marks of one label. A "curve" has too many to give each a marker and a bar."""

    label: str
    style: Mapping[str, Any]
    marks: Sequence[ChartPoint]
    kind: Literal["points", "line", "curve"] = "line"


@dataclass(frozen=True)
class Chart:
    """A figure, with the series of each panel under the panel's title.

    If `x` is a cost, its axis is logarithmic, and `frontier` may mark the best error for each
    budget. If it is a setting, the series stand a little apart, so that no bar hides another.
    """

    title: str
    caption: str
    x: Quantity
    y: Quantity
    panels: Mapping[str, Sequence[Series]]
    is_cost: bool = False
    frontier: bool = False

    @property
    def marks(self) -> list[ChartPoint]:
        return [mark for panel in self.panels.values() for each in panel for mark in each.marks]

    def records(self) -> list[dict[str, Any]]:
        """Give a row for each mark, as it is drawn."""
        rows, name = [], f"{self.y.name}_db" if self.y.decibels else self.y.name
        for title, panel in self.panels.items():
            best = best_for_budget(panel) if self.frontier else []
            for series in panel:
                for mark in series.marks:
                    parts = zip(("mean", "low", "high"), (mark.y.value, *mark.ends), strict=True)
                    rows.append(
                        {"panel": title, "label": series.label, "note": mark.note}
                        | {self.x.name: mark.x}
                        | {f"{name}_{part}": self.height(value) for part, value in parts}
                        | ({"best": any(mark is each for each in best)} if self.frontier else {})
                    )
        return rows

    def height(self, value: float) -> float:
        """Give a value's y coordinate. Zero has none in decibels."""
        if not self.y.decibels:
            return value
        return self.y.decibels * math.log10(value) if value > 0 else math.nan


def best_for_budget(panel: Sequence[Series]) -> list[ChartPoint]:
    """Give the marks that have a lower error than all that cost no more."""
    marks = (m for series in panel for m in series.marks if m.counts and math.isfinite(m.y.value))
    best: list[ChartPoint] = []
    for mark in sorted(marks, key=lambda mark: (mark.x, mark.y.value)):
        if not best or mark.y.value < best[-1].y.value:
            best.append(mark)
    return best


@styled()
def draw(chart: Chart, *, paper: bool = False) -> Figure:
    """Draw a chart for a page, or for one column of a paper."""
    count = len(chart.panels)
    columns = min(count, 2 if paper or count == 4 else 3)
    rows, size = math.ceil(count / columns), 7.5 if paper else 10
    width = COLUMN if paper else 4.8 if count == 1 else 9.6
    height = (
        (2.3 if paper else 3.3)
        if count == 1
        else 0.4 + rows * (min(1.6, 6.2 / rows) if paper else 2.5)
    )
    with matplotlib.rc_context({"font.size": size, "axes.titlesize": size}):
        figure = new_figure(width, height)
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        panels, room = list(grid[:count]), (width - 0.6) / columns * 72 / size
        for spare in grid[count:]:
            spare.remove()
        place = (_cost_axis if chart.is_cost else _setting_axis)(chart, panels, room)
        for axes, (title, panel) in zip(panels, chart.panels.items(), strict=True):
            axes.set_title(title.replace(", ", ",\n") if len(title) > 1.6 * room else title)
            axes.tick_params(labelsize=0.9 * size, length=2.5, pad=2)
            _draw_panel(axes, chart, panel, place, size)
        for axes in panels[-columns:]:
            axes.tick_params(labelbottom=True)
            axes.set_xlabel(chart.x.label)
        y_label = _scale_y(panels[0], chart)
        for axes in panels[::columns]:
            axes.set_ylabel(y_label)
        _legend(figure, chart, size)
        _write_notes(figure, panels, chart, place, size)
    return figure


def _draw_panel(
    axes: Axes, chart: Chart, panel: Sequence[Series], place: Place, size: float
) -> None:
    labels = _labels(chart)
    for series in panel:
        number = labels.index(series.label)
        x = np.array([place(mark.x, number) for mark in series.marks])
        y = np.array([chart.height(mark.y.value) for mark in series.marks])
        look, shown = _look(series, size), list(range(len(x)))
        axes.plot(x, y, **look, markevery=[])
        if series.kind == "curve":
            # Staggered from series to series, so that the bars of equal curves stay apart.
            spots = (np.arange(_MARKERS_ON_A_CURVE) + number / len(labels)) / _MARKERS_ON_A_CURVE
            spread = np.searchsorted(x, x[0] * (x[-1] / x[0]) ** spots)
            shown = sorted({*np.minimum(spread, len(x) - 1).tolist(), len(x) - 1})
        ends = np.array([[chart.height(end) for end in series.marks[n].ends] for n in shown])
        axes.vlines(x[shown], ends[:, 0], ends[:, 1], colors=look["color"], linewidths=0.8)
        for counts, fill in ((True, look.get("fillstyle", "full")), (False, "none")):
            chosen = [n for n in shown if series.marks[n].counts == counts]
            dots: dict[str, Any] = look | {"linestyle": "", "fillstyle": fill}
            axes.plot(x[chosen], y[chosen], **dots, zorder=3)
    if chart.frontier and (best := best_for_budget(panel)):
        edge = [place(mark.x, labels.index(_owner(mark, panel))) for mark in best]
        levels = [chart.height(mark.y.value) for mark in (*best, best[-1])]
        axes.step([*edge, axes.get_xlim()[1]], levels, where="post", **_FRONTIER_STYLE)


def _owner(mark: ChartPoint, panel: Sequence[Series]) -> str:
    return next(series.label for series in panel if any(mark is each for each in series.marks))


def _labels(chart: Chart) -> list[str]:
    return list(dict.fromkeys(each.label for panel in chart.panels.values() for each in panel))


def _look(series: Series, size: float) -> dict[str, Any]:
    joined = series.kind != "points" and len(series.marks) > 1
    plain = {"linewidth": 0.12 * size, "markersize": 0.52 * size, "markeredgewidth": 0.7}
    return {**plain, **series.style} | ({} if joined else {"linestyle": ""})


def _scale_y(axes: Axes, chart: Chart) -> str:
    """Scale the y axis that all panels share, and give its label."""
    if chart.y.decibels:
        return f"{chart.y.label}, in dB"
    values = [value for mark in chart.marks for value in (mark.y.value, *mark.ends)]
    scale_y(axes, values, chart.y.unit)
    return chart.y.label


def _setting_axis(chart: Chart, panels: Sequence[Axes], room: float) -> Place:
    """Numbers go on a scale, which is logarithmic if that spreads them more evenly."""
    values = list(dict.fromkeys(mark.x for mark in chart.marks))
    spots, numeric = np.arange(len(values), dtype=float), str not in map(type, values)
    if numeric and len(values) > 1:
        values.sort()
        scales = [np.array(values, dtype=float), *([np.log(values)] if values[0] > 0 else [])]
        spots = max(scales, key=lambda each: round(np.diff(each).min() / np.ptp(each), 6))
    span, count = float(np.ptp(spots)) or 1.0, len(_labels(chart))
    gap = float(np.diff(spots).min()) if len(values) > 1 else 1.0
    width = min(0.6 * gap, 0.03 * count * span) if numeric else 0.7
    names = [
        f"{value:g}" if isinstance(value, float) else short(str(value), 20) for value in values
    ]
    need = 0.65 * (max(map(len, names)) + 1) / room * (span + width)
    ticks = {spots[0]: names[0]}
    for spot, name in zip(spots, names, strict=True):
        ticks |= {spot: name} if not numeric or spot - max(ticks) >= need else {}
    slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if not numeric and need > gap else {}
    for axes in panels:
        axes.set_xticks(list(ticks), list(ticks.values()), **slant)
        axes.set_xlim(spots[0] - 0.05 * span - width / 2, spots[-1] + 0.05 * span + width / 2)
    at = dict(zip(values, spots.tolist(), strict=True))
    return lambda value, number: at[value] + width * ((number + 0.5) / count - 0.5)


def _cost_axis(chart: Chart, panels: Sequence[Axes], room: float) -> Place:
    """A log axis has no zero, so what costs nothing stands in a band of its own on the left."""
    powers = [math.log10(mark.x) for mark in chart.marks if mark.x > 0]
    low, high = min(powers, default=0), max(powers, default=0)
    margin = max(0.06 * (high - low), 0.2)
    left, right, labels = low - margin, high + margin, _labels(chart)
    series = [each for panel in chart.panels.values() for each in panel]
    free = sorted({labels.index(s.label) for s in series if any(m.x == 0 for m in s.marks)})
    band = 0.12 * (right - left) * bool(free)
    ticks = _round_numbers(left + band / 2, right, max(2, int(room / 4.2))) if powers else []
    zero, in_units = 10 ** (left - band / 2), EngFormatter(chart.x.unit)

    def name(x: float, _: int) -> str:
        return "0" if x == zero else in_units(x) if chart.x.unit else f"{x:g}"

    for axes in panels:
        axes.set_xscale("log")
        axes.set_xlim(10 ** (left - band), 10 ** (right if powers else left))
        axes.xaxis.set_major_locator(FixedLocator([zero] * bool(free) + ticks))
        axes.xaxis.set_major_formatter(FuncFormatter(name))
        axes.xaxis.set_minor_locator(NullLocator())
        if free:
            axes.axvspan(10 ** (left - band), 10**left, color="#f0f0f0", linewidth=0, zorder=0)
    # Side by side within the band, since they may have the same error too.
    return lambda cost, number: float(
        cost or 10 ** (left - band * (1 - (free.index(number) + 1) / (len(free) + 1)))
    )


def _round_numbers(low: float, high: float, most: int) -> list[float]:
    """At most so many ticks from 10^low to 10^high."""
    powers = range(math.floor(low), math.ceil(high) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        numbers = (step * 10.0**power for power in powers for step in steps)
        ticks = [number for number in numbers if low <= math.log10(number) <= high]
        if len(ticks) <= most:
            return ticks
    return ticks[:: math.ceil(len(ticks) / most)]


def _legend(figure: Figure, chart: Chart, size: float) -> None:
    """In as many columns as fit. The figure grows, so that the panels keep their size."""
    series = sorted((s for p in chart.panels.values() for s in p), key=lambda s: len(s.marks))
    looks = {each.label: _look(each, size) for each in series}
    looks = {label: looks[label] for label in _labels(chart)}
    handles = [Line2D([], [], **look) for look in looks.values()]
    names = [textwrap.fill(short(label, 120), 44) for label in looks]
    if chart.frontier:
        handles, names = [*handles, Line2D([], [], **_FRONTIER_STYLE)], [*names, _FRONTIER]
    width, height = figure.get_size_inches()
    size *= 0.9
    longest = max(len(line) for name in names for line in name.splitlines())
    columns = max(1, min(len(names), int(width * 72 / (size * (3.6 + 0.53 * longest)))))
    lines = math.ceil(sum(name.count("\n") + 1 for name in names) / columns)
    figure.set_size_inches(width, height + (lines * 1.35 + 0.8) * size / 72)
    spacing = {"columnspacing": 0.9, "labelspacing": 0.3, "handletextpad": 0.4}
    figure.legend(
        handles, names, loc="outside lower center", ncols=columns, fontsize=size, **spacing
    )


def _write_notes(
    figure: Figure, panels: Sequence[Axes], chart: Chart, place: Place, size: float
) -> None:
    labels = _labels(chart)
    for axes, panel in zip(panels, chart.panels.values(), strict=True):
        marks = [
            (mark.note, (place(mark.x, labels.index(series.label)), chart.height(mark.y.value)))
            for series in panel
            for mark in series.marks
            if math.isfinite(chart.height(mark.y.value))
        ]
        marks.sort(key=lambda mark: not mark[0])
        if notes := [(short(note, 24), FAINT) for note, _ in marks if note]:
            write_labels(figure, axes, notes, [(at, 0.4 * size) for _, at in marks], 0.8 * size)
