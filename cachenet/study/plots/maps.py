"""Plots on the plane of the sensors: the cache network, and a field's values."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from cachenet.arrays import Floats
from cachenet.study.plots.style import legend_below, new_figure, series_style, styled

_MOST_NUMBERED_CACHES = 64


@styled()
def network_figure(
    positions: Floats,
    unit: str,
    caches: Floats,
    coverage: Sequence[Sequence[int]],
    traffic: Mapping[tuple[int, int], int],
) -> Figure:
    """`traffic` has the bytes on each link, both directions together."""
    figure, axes = _plane(unit)
    colours = np.full(len(positions), "#cccccc")
    for cache, covered in enumerate(coverage):
        colours[covered] = series_style(cache)["color"]
    x, y = positions.T
    axes.scatter(x, y, c=colours, s=_dot_area(positions) / 4, alpha=0.55, linewidths=0)
    axes.plot([], [], "o", color="#999999", markersize=4, label="sensor")

    busy = sorted((link for link in traffic if traffic[link]), key=traffic.__getitem__)
    width = float(np.clip(12 / np.sqrt(len(traffic) or 1), 0.3, 3))
    if idle := [caches[list(link)] for link in traffic if not traffic[link]]:
        dotted = LineCollection(
            idle, colors="#777777", linestyles=":", linewidths=min(width, 1), label="unused link"
        )
        axes.add_collection(dotted)
    if busy:
        spent = [traffic[link] for link in busy]
        scale = ScalarMappable(Normalize(0, max(spent)), "viridis_r")
        lines = [caches[list(link)] for link in busy]
        shades = scale.to_rgba(np.array(spent))
        # Thousands of links would hide the sensors.
        opacity = min(1, max(0.05, 150 / len(busy)))
        axes.add_collection(LineCollection(lines, colors=shades, linewidths=width, alpha=opacity))
        figure.colorbar(scale, ax=axes, format=EngFormatter("B"), label="Bytes on a link")

    side = float(np.clip(80 / np.sqrt(len(caches)), 4, 14))
    axes.plot(*caches.T, "s", markersize=side, mfc="white", mec="black", label="cache")
    if len(caches) <= _MOST_NUMBERED_CACHES:
        for cache, (across, up) in enumerate(caches):
            axes.text(
                across, up, str(cache), ha="center", va="center_baseline", fontsize=0.62 * side
            )
    legend_below(figure)
    return figure


@styled()
def field_figure(
    positions: Floats,
    unit: str,
    values: Floats,
    limits: tuple[float, float],
    label: str,
    shades: str,
) -> Figure:
    """One dot per sensor, coloured within `limits` by the colour map `shades`."""
    figure, axes = _plane(unit)
    known, area = np.isfinite(values), _dot_area(positions)
    low, high = limits if limits[0] < limits[1] else (limits[0] - 1, limits[1] + 1)
    dots = axes.scatter(
        positions[known, 0],
        positions[known, 1],
        c=values[known],
        s=area,
        cmap=shades,
        norm=Normalize(low, high),
        edgecolors="#666666",
        linewidths=0.3 if area > 20 else 0,
    )
    if not known.all():
        axes.plot(*positions[~known].T, "x", color="#777777", ms=area**0.5 / 2, label="no value")
    above, below = (values[known] > high).any(), (values[known] < low).any()
    extend = ("neither", "min", "max", "both")[2 * above + below]
    figure.colorbar(dots, ax=axes, label=f"{label} (units of the readings)", extend=extend)
    legend_below(figure)
    return figure


def _plane(unit: str) -> tuple[Figure, Axes]:
    figure = new_figure(4.8, 3.8)
    axes = figure.subplots()
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(visible=False)
    axes.locator_params(nbins=5)
    axes.set_xlabel(f"x ({unit or 'units of the positions'})")
    axes.set_ylabel(f"y ({unit or 'units of the positions'})")
    return figure, axes


def _dot_area(positions: Floats) -> float:
    """In square points: so large that evenly spread sensors nearly fill the plot."""
    return min(130.0, 14_000 / len(positions) ** 0.86)
