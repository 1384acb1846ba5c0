"""Drawing a study's figures: series of means with their intervals.

One `Chart` is drawn for a page or at a column's width for a paper, and gives its own data.
Every series differs from the others in marker and dashes as well as in colour, so grey will do.
"""

import functools
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import ConnectionPatch
from matplotlib.transforms import offset_copy

from cachenet.study.report.plots.scales import (
    NEVER,
    Place,
    Quantity,
    YAxis,
    cost_axis,
    setting_axis,
)
from cachenet.study.report.plots.style import FAINT, new_figure, short, styled, write_labels
from cachenet.study.results import Mean

COLUMN = 3.3
"""Inches. A column of a two-column paper has from 3.2 to 3.5."""
MOST_IN_A_LEGEND = 10
"""Looks alone cannot tell more series apart, so those get their names or numbers in the plot."""
_MARKERS_ON_A_CURVE = 3
_SIDES = ((1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1), (0, 1), (0, -1))
"""Where a note may stand. Above and below its mark come last, since the bar is there."""
_FRONTIER = "best for each budget"
_FRONTIER_STYLE: dict[str, Any] = {
    "color": "#bdbdbd",
    "linewidth": 3.5,
    "alpha": 0.6,
    "zorder": 1.6,
}


class ChartPoint(NamedTuple):
    """One mean. One that does not `count`, such as that of diverged runs, is drawn hollow."""

    x: Any
    y: Mean
    counts: bool = True
    note: str = ""


@dataclass(frozen=True)
class Series:
    """The marks of one label. A "curve" has too many to give each a marker and a bar."""

    label: str
    style: Mapping[str, Any]
    marks: Sequence[ChartPoint]
    kind: Literal["points", "line", "curve"] = "line"


@dataclass(frozen=True)
class Chart:
    """A figure of `y` against `x`, which is a setting or a cost. Without `x`, it ranks the series.

    Attributes:
        held: Words for the settings that have one value in the whole figure.
        values: Those of the setting `x`, in their order. A cost has none.
        frontier: Whether to mark the best error for each budget.
    """

    title: str
    caption: str
    x: Quantity | None
    y: Quantity
    series: Sequence[Series]
    held: str = ""
    values: Sequence[Any] = ()
    frontier: bool = False

    @property
    def marks(self) -> list[ChartPoint]:
        return [mark for each in self.series for mark in each.marks]

    @functools.cached_property
    def y_axis(self) -> YAxis:
        ends = [end for mark in self.marks for end in interval(mark.y)]
        sound = [mark.y.value for mark in self.marks if mark.counts]
        return YAxis(self.y, [mark.y.value for mark in self.marks], sound, ends)

    @functools.cached_property
    def best(self) -> list[tuple[int, ChartPoint]]:
        """The marks with a lower error than all that cost no more, and their series' numbers."""
        marks = [(n, m) for n, series in enumerate(self.series) for m in series.marks if m.counts]
        best: list[tuple[int, ChartPoint]] = []
        for number, mark in sorted(marks, key=lambda each: (each[1].x, each[1].y.value)):
            if not best or mark.y.value < best[-1][1].y.value:
                best.append((number, mark))
        return best

    def records(self) -> list[dict[str, Any]]:
        """Give a row for each mark. One in a band has its true value."""
        rows, name = [], f"{self.y.name}_db" if self.y.decibels else self.y.name
        for number, series in enumerate(self.series):
            for mark in series.marks:
                parts = zip(("mean", "low", "high"), (mark.y.value, *interval(mark.y)), strict=True)
                note = mark.note or (NEVER if mark.y.value == math.inf else "")
                row: dict[str, Any] = {"panel": self.held, "label": series.label, "note": note}
                row |= {self.x.name: mark.x} if self.x else {}
                row |= {f"{name}_{part}": self._number(value) for part, value in parts}
                rows.append(row | ({"best": (number, mark) in self.best} if self.frontier else {}))
        return rows

    def _number(self, value: float) -> float | None:
        if self.y.decibels:
            value = self.y.decibels * math.log10(value) if value > 0 else math.nan
        return value if math.isfinite(value) else None


def interval(mean: Mean) -> tuple[float, float]:
    """Give the 95% interval. One that nears zero ends at the lowest run: a log axis has no zero."""
    value, margin, least = mean
    return (least if margin > 0.9 * value else value - margin), value + margin


@styled()
def draw(chart: Chart, *, paper: bool = False) -> Figure:
    """Draw a chart for a page, or for one column of a paper."""
    count, size = len(chart.series), 7.5 if paper else 10
    many = count > MOST_IN_A_LEGEND
    width, height = (COLUMN, 2.3) if paper else (7.5, 4.4) if many and chart.x else (4.8, 3.3)
    lists_names = not chart.x or (many and bool(chart.values))
    if lists_names:
        # Names beside curves need room to move towards them.
        height = ((1.5 if chart.x else 1.2) * count + 7) * size / 72
    elif many and paper:
        height = 2.9
    with matplotlib.rc_context({"font.size": size}):
        figure = new_figure(width, height)
        axes, room = figure.subplots(), (width - 0.6) * 72 / size - 9 * lists_names
        axes.set_title(textwrap.fill(chart.held, 50), size=0.9 * size, pad=4)
        axes.tick_params(labelsize=0.9 * size, length=2.5, pad=2)
        if not chart.x:
            _draw_ranking(axes, chart, size, room)
            return figure
        if chart.values:
            place = setting_axis(axes, chart.values, count, room)
        else:
            costs = [[mark.x for mark in series.marks] for series in chart.series]
            place = cost_axis(axes, costs, chart.x.unit, room)
        axes.set_xlabel(chart.x.label)
        chart.y_axis.set_up(axes)
        _draw_series(axes, chart, place, size)
        if lists_names:
            _write_names(figure, axes, chart, place, size)
        else:
            _legend(figure, chart, size, numbered=many)
        if not chart.values:
            _write_notes(figure, axes, chart, place, size, numbered=many)
    return figure


def _draw_series(axes: Axes, chart: Chart, place: Place, size: float) -> None:
    y_axis, many = chart.y_axis, len(chart.series) > MOST_IN_A_LEGEND
    for number, series in enumerate(chart.series):
        x = np.array([place(mark.x, number) for mark in series.marks])
        y = np.array([y_axis.mean(mark.y.value) for mark in series.marks])
        look, shown = _look(chart, series, size), list(range(len(x)))
        axes.plot(x, y, **look, markevery=[])
        if series.kind == "curve":
            # Staggered from series to series, so that the bars of equal curves stay apart.
            spots = np.arange(_MARKERS_ON_A_CURVE) + number / len(chart.series)
            spread = np.searchsorted(x, x[0] * (x[-1] / x[0]) ** (spots / _MARKERS_ON_A_CURVE))
            shown = sorted({*np.minimum(spread, len(x) - 1).tolist(), len(x) - 1})
            shown = shown[-1:] if many else shown
        low, high = np.transpose([y_axis.bar(interval(series.marks[n].y)) for n in shown])
        width = (0.5 if many else 0.9) * look["linewidth"]
        axes.vlines(x[shown], low, high, colors=look["color"], lw=width, alpha=0.55 if many else 1)
        for counts in (True, False):
            chosen = [n for n in shown if series.marks[n].counts == counts]
            axes.plot(x[chosen], y[chosen], **_dots(look, counts), zorder=3)
    if chart.frontier and (best := chart.best):
        edge = [place(mark.x, number) for number, mark in best]
        levels = [y_axis.mean(mark.y.value) for _, mark in (*best, best[-1])]
        axes.step([*edge, axes.get_xlim()[1]], levels, where="post", **_FRONTIER_STYLE)


def _draw_ranking(axes: Axes, chart: Chart, size: float, room: float) -> None:
    """A row for each series, with the least cost at the top."""
    ranked = sorted(chart.series, key=lambda each: (each.marks[0].y.value, not each.marks[0].note))
    means = [series.marks[0].y for series in ranked]
    place = cost_axis(axes, [[mean.value, *interval(mean)] for mean in means], chart.y.unit, room)
    for row, (series, mean) in enumerate(zip(ranked, means, strict=True)):
        if mean.value == math.inf:
            look: dict[str, Any] = {"color": FAINT, "size": 0.9 * size, "style": "italic"}
            where = axes.get_yaxis_transform()
            words = f"only in {note}" if (note := series.marks[0].note) else f"{NEVER} reached"
            axes.text(1, row, words, ha="right", va="center", transform=where, **look)
            continue
        look = _look(chart, series, size)
        low, high = (place(end, row) for end in interval(mean))
        axes.hlines(row, low, high, colors=look["color"], linewidths=0.8)
        axes.plot(place(mean.value, row), row, **_dots(look, series.marks[0].counts), zorder=3)
    axes.set_yticks(range(len(ranked)), [_name(series.label, 30) for series in ranked])
    axes.set_ylim(len(ranked) - 0.4, -0.6)
    axes.grid(False, axis="y")
    for row in range(sum(mean.value < math.inf for mean in means)):
        axes.axhline(row, color="#e4e4e4", linewidth=0.6, zorder=0.5)
    # The names take much of the width, so the label may have to reach under them.
    axes.set_xlabel(chart.y.label, loc="right")


def _look(chart: Chart, series: Series, size: float) -> dict[str, Any]:
    size *= 0.8 if len(chart.series) > MOST_IN_A_LEGEND else 1
    joined = series.kind != "points" and len(series.marks) > 1
    plain = {"linewidth": 0.12 * size, "markersize": 0.55 * size, "markeredgewidth": 0.6}
    return {**plain, **series.style} | ({} if joined else {"linestyle": ""})


def _dots(look: Mapping[str, Any], counts: bool = True) -> dict[str, Any]:
    return {**look, "linestyle": ""} | ({} if counts else {"fillstyle": "none"})


def _name(label: str, most: int) -> str:
    """Labels may differ at either end, so a long one loses its middle."""
    text = short(label, len(label))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _write_names(figure: Figure, axes: Axes, chart: Chart, place: Place, size: float) -> None:
    """Write each series' name beside the plot, as near to its last mark as the others allow."""
    to_axes = axes.transData + axes.transAxes.inverted()
    last = [series.marks[-1] for series in chart.series]
    ends = to_axes.transform(
        [(place(mark.x, n), chart.y_axis.mean(mark.y.value)) for n, mark in enumerate(last)]
    )
    order = sorted(range(len(last)), key=lambda n: (ends[n, 1], last[n].y.value, -n))
    # Less the room that the names below it need, a name's height may only rise along the order.
    below = np.arange(len(order)) * size / (72 * figure.get_figheight() - 6 * size)
    wanted = ends[order, 1] - below
    up, down = np.maximum.accumulate(wanted), np.minimum.accumulate(wanted[::-1])[::-1]
    levels = np.clip((up + down) / 2, 0, 1 - below[-1]) + below
    beside = offset_copy(axes.transAxes, figure, x=2.2 * size, units="points")
    for number, level in zip(order, levels, strict=True):
        series, (x, y) = chart.series[number], ends[number]
        look = _look(chart, series, size)
        faint: dict[str, Any] = {"color": look["color"], "linewidth": 0.4, "alpha": 0.6}
        axes.plot([x, 1], [y, y], transform=axes.transAxes, **faint)
        leader = ConnectionPatch((1, y), (1, level), axes.transAxes, beside, **faint)
        figure.add_artist(leader).set_in_layout(False)
        axes.plot(1, level, **_dots(look), transform=beside, clip_on=False, in_layout=False)
        name: dict[str, Any] = {
            "text": _name(series.label, 30),
            "va": "center",
            "size": 0.85 * size,
        }
        axes.annotate(
            xy=(1, level),
            xycoords=beside,
            xytext=(0.7 * size, 0),
            textcoords="offset points",
            **name,
        )


def _legend(figure: Figure, chart: Chart, size: float, *, numbered: bool) -> None:
    """In as many columns as fit. The figure grows, so that the plot keeps its size."""
    handles = [Line2D([], [], **_look(chart, series, size)) for series in chart.series]
    names = [textwrap.fill(short(series.label, 120), 44) for series in chart.series]
    if numbered:
        names = [f"{n} {_name(series.label, 28)}" for n, series in enumerate(chart.series, 1)]
    if chart.frontier:
        handles, names = [*handles, Line2D([], [], **_FRONTIER_STYLE)], [*names, _FRONTIER]
    look: dict[str, Any] = {"columnspacing": 0.7, "labelspacing": 0.3, "handletextpad": 0.4}
    look |= {"fontsize": (0.85 if numbered else 0.9) * size, "borderpad": 0, "borderaxespad": 0.3}
    look["handlelength"] = 1.7
    for columns in range(min(len(names), 4), 0, -1):
        legend = figure.legend(handles, names, loc="outside lower center", ncols=columns, **look)
        box = legend.get_window_extent()
        if box.width < 0.99 * figure.bbox.width or columns == 1:
            break
        legend.remove()
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi + 0.05)


def _write_notes(
    figure: Figure, axes: Axes, chart: Chart, place: Place, size: float, *, numbered: bool
) -> None:
    """With `numbered`, the last mark of each series gets the number that the legend gives it."""
    marks = [
        (
            str(number + 1) if numbered and mark is series.marks[-1] else short(mark.note, 24),
            (place(mark.x, number), chart.y_axis.mean(mark.y.value)),
        )
        for number, series in enumerate(chart.series)
        for mark in series.marks[-1 if series.kind == "curve" else 0 :]
    ]
    marks.sort(key=lambda mark: not mark[0])
    if notes := [(note, "black" if numbered else FAINT) for note, _ in marks if note]:
        radius = (0.25 if numbered else 0.4) * size
        write_labels(figure, axes, notes, [(at, radius) for _, at in marks], 0.8 * size, _SIDES)
