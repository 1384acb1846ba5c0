"""Error against bytes: what a method buys, and what it costs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FixedLocator, FuncFormatter, NullLocator

from cachenet.study.plots.style import legend_below, method_style, new_figure, scale_y, styled

BYTES_LABEL = "Overhead per window (bytes)"
SCOPES = {
    "": "Each cache's estimate of the whole field",
    "field_": "Each sensor from its own cache",
}


@dataclass(frozen=True)
class Series:
    """Points of one colour. An error is NaN where a run has none."""

    label: str
    style: Mapping[str, Any]
    overheads: Sequence[float]
    errors: Sequence[float]


def error_label(error: str) -> str:
    return "NMSE" if error.endswith("nmse") else "RMSE (units of the readings)"


@styled()
def comparison_figure(summaries: Sequence[Mapping[str, Any]], error: str, title: str) -> Figure:
    """Both kinds of error side by side, one point per method."""
    figure = new_figure(9.6, 4.0)
    panels = figure.subplots(1, 2, sharey=True)
    errors = []
    for axes, (scope, meaning) in zip(panels, SCOPES.items(), strict=True):
        series = method_series(summaries, scope + error)
        errors += [value for each in series for value in each.errors]
        _draw(axes, series)
        axes.set_title(meaning)
    scale_y(panels[0], errors)
    panels[0].set_ylabel(error_label(error))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(title, fontsize="medium", color="#555555")
    return figure


@styled()
def cost_figure(series: Sequence[Series], error: str) -> Figure:
    """One panel, narrow enough for a phone."""
    figure = new_figure(4.8, 3.6)
    axes = figure.subplots()
    _draw(axes, series)
    scale_y(axes, [value for each in series for value in each.errors])
    axes.set_ylabel(error_label(error))
    legend_below(figure)
    return figure


def method_series(summaries: Sequence[Mapping[str, Any]], error: str) -> list[Series]:
    series = []
    for summary in summaries:
        method, status = summary["method"], summary["status"]
        series.append(
            Series(
                method if status == "converged" else f"{method} ({status.replace('_', ' ')})",
                method_style(method) | {"linestyle": "", "markersize": 9},
                [summary["bytes"]["overhead"] / max(summary["windows"], 1)],
                [math.nan if summary[error] is None else summary[error]],
            )
        )
    return series


def _draw(axes: Axes, series: Sequence[Series]) -> None:
    """A log axis has no zero, so what sends nothing stands in a band of its own on the left."""
    overheads = [overhead for each in series for overhead in each.overheads]
    powers = [math.log10(overhead) for overhead in overheads if overhead > 0]
    low, high = min(powers, default=0), max(powers, default=0)
    margin = max(0.08 * (high - low), 0.2)
    left, right = low - margin, high + margin
    band = 0.14 * (right - left)
    silent = [each for each in series if 0 in each.overheads]
    for each in series:
        # Side by side within the band, since they may have the same error too.
        place = (silent.index(each) + 1) / (len(silent) + 1) if each in silent else 0
        x = [overhead or 10 ** (left - band * (1 - place)) for overhead in each.overheads]
        axes.plot(x, each.errors, label=each.label, mec="white", mew=0.5, **each.style)
    axes.set_xscale("log")
    axes.set_xlim(10 ** (left - band * bool(silent)), 10 ** (right if powers else left))
    ticks, zero = _round_numbers(left, right) if powers else [], 10 ** (left - band / 2)
    if silent:
        axes.axvspan(10 ** (left - band), 10**left, color="#f0f0f0", linewidth=0, zorder=0)
        ticks = [zero, *(tick for tick in ticks if tick > 10 ** (left + band / 4))]
    in_bytes = EngFormatter("B")
    axes.xaxis.set_major_locator(FixedLocator(ticks))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: "0" if x == zero else in_bytes(x)))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlabel(BYTES_LABEL)


def _round_numbers(low: float, high: float) -> list[float]:
    """At most six ticks from 10^low to 10^high."""
    powers = range(math.floor(low), math.ceil(high) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        numbers = (step * 10.0**power for power in powers for step in steps)
        ticks = [number for number in numbers if low <= math.log10(number) <= high]
        if len(ticks) <= 5:
            break
    return ticks[:: math.ceil(len(ticks) / 6)]
