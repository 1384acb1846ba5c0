"""A network: the map of its sensors, caches and traffic, and when its links were up."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from cachenet.base.arrays import Floats
from cachenet.study.report.plots.style import (
    FAINT,
    legend_below,
    new_panel,
    series_style,
    short,
    styled,
    write_labels,
)

_MOST_NUMBERED_CACHES = 64
_MOST_NAMED_SENSORS = 80
_MOST_VECTOR_MARKS = 600
"""More dots or lines than this become one image, which keeps an SVG file small."""
_NAME_POINTS = 5.5
_TRAFFIC = LinearSegmentedColormap.from_list("traffic", ["#ccd5de", "#14213d"])


@styled()
def network_figure(
    layout: Mapping[str, Any],
    traffic: Mapping[tuple[int, int], int],
    first_empty: int | None = None,
    names: Sequence[str] = (),
) -> Figure:
    """Draw a network on the plane of its sensors.

    Args:
        layout: The content of a run's layout.json.
        traffic: The bytes on each link, both directions together.
        first_empty: The cache whose battery is empty first, which gets a ring.
        names: The sensors' names. Those for which there is room are written on the map.
    """
    unit = layout["position_unit"] or "units of the positions"
    figure, axes = new_panel(f"x ({unit})", f"y ({unit})", height=3.7)
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(visible=False)
    axes.locator_params(nbins=5)
    axes.margins(0.08)
    positions, caches = np.array(layout["positions"]), np.array(layout["caches"])
    colours = np.full(len(positions), "#cccccc")
    for cache, covered in enumerate(layout["coverage"]):
        colours[covered] = series_style(cache)["color"]
    area = min(30.0, 3500 / len(positions) ** 0.86)
    many = len(positions) > _MOST_VECTOR_MARKS
    across, up = positions.T
    axes.scatter(across, up, c=colours, s=area, alpha=0.7, linewidths=0, rasterized=many)
    axes.plot([], [], "o", color="#999999", markersize=4, label="sensor")
    _draw_links(figure, axes, caches, traffic)

    side = float(np.clip(80 / np.sqrt(len(caches)), 4, 14))
    axes.plot(*caches.T, "s", markersize=side, mfc="white", mec="black")
    axes.plot([], [], "s", markersize=8, mfc="white", mec="black", label="cache")
    if len(caches) <= _MOST_NUMBERED_CACHES:
        for cache, (x, y) in enumerate(caches):
            axes.text(x, y, str(cache), ha="center", va="center_baseline", fontsize=0.62 * side)
    if first_empty is not None:
        ring: dict[str, Any] = {"mfc": "none", "mec": "#CC0000", "mew": 2}
        axes.plot(*caches[first_empty], "o", markersize=1.6 * side + 3, **ring)
        axes.plot([], [], "o", markersize=9, label="empty first", **ring)
    legend_below(figure)
    if 0 < len(names) <= _MOST_NAMED_SENSORS:
        marks = [*((place, 2.5) for place in positions), *((site, side) for site in caches)]
        labels = [(short(name, 14), FAINT) for name in names]
        write_labels(figure, axes, labels, marks, _NAME_POINTS)
    return figure


@styled()
def outage_figure(outages: Mapping[str, Sequence[range]], windows: int) -> Figure:
    """Draw a bar over the windows for each named link, with gaps in which it was down."""
    figure, axes = new_panel("Window", "Link", height=max(1.3 + 0.16 * len(outages), 2.2))
    many = sum(map(len, outages.values())) > _MOST_VECTOR_MARKS
    for row, spans in enumerate(outages.values()):
        for label, colour, bars in (
            ("up", series_style(0)["color"], [range(windows)]),
            ("down", "#e3e7eb", spans),
        ):
            places = [(bar.start - 0.5, len(bar)) for bar in bars]
            style: dict[str, Any] = {"label": "" if row else label, "rasterized": many}
            axes.broken_barh(places, (row - 0.35, 0.7), color=colour, linewidth=0, **style)
    axes.set_yticks(range(len(outages)), list(outages))
    axes.set(xlim=(-0.5, windows - 0.5), ylim=(len(outages) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.grid(visible=False)
    legend_below(figure)
    return figure


def _draw_links(
    figure: Figure, axes: Axes, caches: Floats, traffic: Mapping[tuple[int, int], int]
) -> None:
    busy = sorted((link for link in traffic if traffic[link]), key=traffic.__getitem__)
    width = float(np.clip(12 / np.sqrt(len(traffic) or 1), 0.3, 2.5))
    many = len(traffic) > _MOST_VECTOR_MARKS
    if idle := [caches[list(link)] for link in traffic if not traffic[link]]:
        dotted = LineCollection(idle, colors=FAINT, linestyles=":", linewidths=min(width, 1))
        dotted.set(label="unused link", rasterized=many)
        axes.add_collection(dotted)
    if busy:
        spent = [traffic[link] for link in busy]
        scale = ScalarMappable(Normalize(0, max(spent)), _TRAFFIC)
        lines = LineCollection([caches[list(link)] for link in busy], linewidths=width)
        # Thousands of links would hide the sensors.
        opacity = min(1, max(0.05, 150 / len(busy)))
        lines.set(color=scale.to_rgba(np.array(spent)), alpha=opacity, rasterized=many)
        axes.add_collection(lines)
        figure.colorbar(scale, ax=axes, format=EngFormatter("B"), label="Bytes on a link")
