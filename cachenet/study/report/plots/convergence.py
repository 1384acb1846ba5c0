"""How a run went: errors, residuals and ρ by round, errors over time, and where the time went."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cachenet.base.arrays import Floats
from cachenet.study.report.plots.style import (
    as_label,
    draw_yardsticks,
    legend_below,
    log_ticks,
    new_panel,
    scale_y,
    series_style,
    short,
    styled,
)

_MOST_POINTS = 300
"""Of a line over rounds, so that thousands of rounds do not make a large file."""
# For ticks of years, months, days, hours, minutes and seconds; and for the first of each.
_DATE_FORMATS: dict[str, Any] = {
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%M:%S"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "show_offset": False,
}


@dataclass(frozen=True)
class Curve:
    """A line through the points (`x`, `y`). Only curves with a label are in the legend."""

    label: str
    style: Mapping[str, Any]
    x: Floats
    y: Floats


@styled()
def rounds_figure(curves: Sequence[Curve], y_label: str) -> Figure:
    """Plot a quantity against the round, with a marker where each curve ends."""
    figure, axes = new_panel("Round", y_label)
    _draw_by_round(axes, curves)
    rounds = np.concatenate([curve.x for curve in curves])
    # Most of the change comes in the first rounds.
    if 0 < 60 * rounds.min() < rounds.max():
        axes.set_xscale("log")
        log_ticks(axes.xaxis)
    scale_y(axes, np.concatenate([curve.y for curve in curves]))
    legend_below(figure)
    return figure


@styled()
def residual_figure(traces: Sequence[Floats], tolerances: Sequence[float]) -> Figure:
    """Plot both residuals of some windows against the round.

    A trace has the rows round, ‖r‖² and ‖s‖². `tolerances` has two bounds, or none.
    """
    figure, axes = new_panel("Round", "Squared residual")
    curves = [
        # A residual of exactly zero, as with one cache, has no place on a log axis.
        Curve("" if index else name, series_style(kind), trace[0], np.where(row > 0, row, np.nan))
        for index, trace in enumerate(traces)
        for kind, (name, row) in enumerate((("primal ‖r‖²", trace[1]), ("dual ‖s‖²", trace[2])))
    ]
    _draw_by_round(axes, curves)
    bounds = zip(("primal tolerance", "dual tolerance"), tolerances, strict=False)
    draw_yardsticks(axes, {name: bound for name, bound in bounds if bound})
    scale_y(axes, [*np.concatenate([curve.y for curve in curves]), *filter(None, tolerances)])
    legend_below(figure)
    return figure


@styled()
def time_course_figure(curves: Sequence[Curve], times: Mapping[int, str], y_label: str) -> Figure:
    """Plot errors against time. A curve's `x` holds steps, and `times` has each step's label."""
    figure, axes = new_panel("", y_label)
    moments = _moments(times)
    for curve in curves:
        x = [moments[int(step)] for step in curve.x] if moments else curve.x
        size = 4 if len(curve.x) <= 30 or not np.isfinite(curve.y).all() else 0
        axes.plot(x, curve.y, label=as_label(curve.label), lw=1.3, ms=size, **curve.style)
    if moments:
        ticks = dates.AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
        labels = dates.ConciseDateFormatter(ticks, **_DATE_FORMATS)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=ticks, major_formatter=labels)
        days = (times[end(times)][:10] for end in (min, max))
        axes.set_xlabel(" to ".join(dict.fromkeys(days)))
    else:
        room = 36 // max(4, min(16, max(map(len, times.values()))))
        axes.xaxis.set_major_locator(MaxNLocator(room, integer=True, min_n_ticks=1))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: short(times.get(x, ""), 16)))
        axes.set_xlabel("Time")
    scale_y(axes, np.concatenate([curve.y for curve in curves]))
    legend_below(figure)
    return figure


def _moments(times: Mapping[int, str]) -> dict[int, float]:
    """Each step's date on the user's clock, as matplotlib counts; empty if they are not dates."""
    try:
        parsed = [datetime.fromisoformat(label).replace(tzinfo=None) for label in times.values()]
    except ValueError:
        return {}
    if any("-" not in label for label in times.values()):
        return {}  # Python takes a plain number of eight digits for a date.
    return dict(zip(times, dates.date2num(parsed), strict=True))  # type: ignore[no-untyped-call]


def _draw_by_round(axes: Axes, curves: Sequence[Curve]) -> None:
    for curve in curves:
        style = {"lw": 1.1, "alpha": 0.8, "ms": 4, "markevery": [-1], **curve.style}
        # Every early round is kept, as it has the most room on a log axis.
        spreads = (np.linspace, np.geomspace)
        places = np.concatenate([each(1, len(curve.x), _MOST_POINTS // 2) for each in spreads])
        kept = np.unique(np.rint(places).astype(int)) - 1
        axes.plot(curve.x[kept], curve.y[kept], label=as_label(curve.label), **style)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


@styled()
def time_figure(computing: Sequence[float], waiting: Sequence[float]) -> Figure:
    """Stack each cache's seconds of waiting on its seconds of computing."""
    figure, axes = new_panel("Cache", "Seconds", height=2.8)
    caches = range(len(computing))
    axes.bar(caches, computing, color=series_style(0)["color"], label="computing")
    axes.bar(caches, waiting, bottom=computing, color="#c4ccd4", label="waiting")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.grid(visible=False, axis="x")
    legend_below(figure)
    return figure
