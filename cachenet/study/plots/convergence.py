"""How a run went: residuals and ρ by round, and errors by window."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cachenet.arrays import Floats
from cachenet.study.plots.cost import error_label
from cachenet.study.plots.style import legend_below, new_figure, scale_y, series_style, styled


@styled()
def residual_figure(traces: Sequence[Floats], tolerances: Sequence[float]) -> Figure:
    """A trace has the rows round, ‖r‖², ‖s‖² and ρ. `tolerances` has two bounds, or none."""
    figure, axes = _by_count("Round", "Squared residual")
    drawn = [bound for bound in tolerances if bound]
    for row, (name, symbol) in enumerate((("primal", "‖r‖²"), ("dual", "‖s‖²"))):
        # A residual of exactly zero, as with one cache, has no place on a log axis.
        lines = [
            (trace[0], np.where(trace[row + 1] > 0, trace[row + 1], np.nan)) for trace in traces
        ]
        _draw_windows(axes, lines, f"{name} {symbol}", row)
        drawn += [value for _, residuals in lines for value in residuals]
        if tolerances and tolerances[row]:
            colour = series_style(row)["color"]
            axes.axhline(tolerances[row], color=colour, ls="--", lw=1, label=f"{name} tolerance")
    scale_y(axes, drawn)
    legend_below(figure)
    return figure


@styled()
def rho_figure(traces: Sequence[Floats]) -> Figure:
    figure, axes = _by_count("Round", "Penalty ρ")
    _draw_windows(axes, [(trace[0], trace[3]) for trace in traces], "", 0)
    scale_y(axes, np.concatenate([trace[3] for trace in traces]))
    return figure


@styled()
def window_figure(errors: Mapping[str, Floats], error: str) -> Figure:
    """`errors` has one value per window under each label."""
    figure, axes = _by_count("Window", error_label(error))
    for index, (label, values) in enumerate(errors.items()):
        size, width = (7 - 3 * index, 1.2) if len(values) <= 50 else (1.5, 0.6)
        axes.plot(values, label=label, markersize=size, linewidth=width, **series_style(index))
    scale_y(axes, np.concatenate(list(errors.values())))
    legend_below(figure)
    return figure


def _by_count(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = new_figure(4.8, 3.6)
    axes = figure.subplots()
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure, axes


def _draw_windows(axes: Axes, lines: Sequence[tuple[Floats, Floats]], name: str, kind: int) -> None:
    """One line for each window, with a dot where it stopped."""
    for index, (rounds, values) in enumerate(lines):
        axes.plot(
            rounds,
            values,
            label="" if index else name,
            linewidth=1,
            alpha=0.7,
            markersize=4,
            markevery=[-1],
            **series_style(kind),
        )
