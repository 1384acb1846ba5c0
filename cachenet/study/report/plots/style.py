"""One look for every plot, with no pyplot and so no window and no global state.

Draw and save inside `with styled():`, or in a function decorated with `@styled()`.
"""

import contextlib
import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, Formatter, FuncFormatter, LogLocator, NullLocator

from cachenet.files.disk import write_file
from cachenet.methods import built_in_names

# Okabe and Ito's colours, with some of Tol's in place of a yellow that is too pale on white.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"),
    *("#56B4E9", "#882255", "#000000", "#999933", "#332288"),
)
# One more marker than colours, so that a pair does not come again when the colours run out.
_MARKERS = "osD^vPXh<>p"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
FAINT = "#666666"
_SIDES = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))
_KEEP = "\N{ZERO WIDTH SPACE}"
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_SETTINGS = {
    "text.parse_math": False,  # A user's "$" is a dollar sign.
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "legend.frameon": False,
    "svg.hashsalt": "cachenet",
    "svg.fonttype": "none",  # Text stays text, in any script, and can be edited.
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "pdf.fonttype": 42,  # Many publishers refuse Type 3 fonts.
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Our settings in place of the user's matplotlibrc."""
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(width: float = 6.4, height: float = 4.0) -> Figure:
    """The size is in inches."""
    return Figure(figsize=(width, height), layout="constrained")


def new_panel(x_label: str, y_label: str, height: float = 3.3) -> tuple[Figure, Axes]:
    """Give a figure of one panel, which can be read on a phone and in one column of a paper."""
    figure = new_figure(4.8, height)
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure, axes


def series_style(index: int) -> dict[str, Any]:
    """Give the `color` and `marker` of a plot's series number `index`."""
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def line_style(index: int) -> dict[str, Any]:
    """Give a `series_style` that can be told from the others in grey too."""
    fill = ("full", "left", "top")[index // len(_MARKERS) % 3]
    return series_style(index) | {"linestyle": _DASHES[index % len(_DASHES)], "fillstyle": fill}


def method_style(method: str) -> dict[str, Any]:
    """Give the style of one of cachenet's own methods, by its place in the list of them."""
    return series_style(built_in_names().index(method))


def error_label(error: str, unit: str = "") -> str:
    """Give the axis label for the summary's key `error`, on readings in `unit`."""
    return "NMSE" if error.endswith("nmse") else f"RMSE ({unit or 'units of the readings'})"


def draw_yardsticks(axes: Axes, yardsticks: Mapping[str, float]) -> None:
    """Draw a grey level for each labelled error."""
    for (label, error), dashes in zip(yardsticks.items(), itertools.cycle(("--", ":"))):
        axes.axhline(error, color=FAINT, linestyle=dashes, linewidth=1.1, label=label, zorder=1.8)


def short(text: str, most: int) -> str:
    """The end of `text`, which is what tells paths apart."""
    # SVG is XML, which cannot hold control characters.
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else "…" + text[1 - most :]


def log_ticks(axis: Axis, unit: str = "") -> None:
    """Label a log axis in plain numbers, or as 10 kB. Call it once the data is drawn.

    Every log axis needs it, as matplotlib's own labels are mathtext.
    """
    low, high = sorted(axis.get_view_interval())
    steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=steps))
    in_powers = not unit and len(steps) == 1 and not 1e-3 < low < high < 1e5
    axis.set_major_formatter(FuncFormatter(power_of_ten) if in_powers else _formatter(unit))
    axis.set_minor_locator(NullLocator())


def scale_y(axes: Axes, values: Iterable[float], unit: str = "") -> None:
    """Logarithmic if `values` span more than a factor of 10, else linear from zero."""
    known = [value for value in values if math.isfinite(value)]
    low = min((value for value in known if value > 0), default=1.0)
    high = max([*known, low])
    if high > 10 * low:
        # Diverged runs come near the largest float, where matplotlib overflows.
        low, high = max(low, 1e-100), min(high, 1e100)
        margin = (high / low) ** 0.06
        if 0 in known:
            floor = 10.0 ** math.floor(math.log10(low))
            axes.set_yscale("symlog", linthresh=floor, linscale=0.15 * math.log10(high / floor))
            axes.set_ylim(-0.4 * floor, high * margin)
            axes.yaxis.set_major_formatter(_formatter(unit))
        else:
            axes.set_yscale("log")
            axes.set_ylim(low / margin, high * margin)
            log_ticks(axes.yaxis, unit)
    else:
        axes.set_ylim(-0.04 * high if 0 in known else 0, 1.1 * high)
        if not any(known):
            axes.set_yticks([0])
        axes.yaxis.set_major_formatter(_formatter(unit))


def power_of_ten(value: float, _: int = 0) -> str:
    """Give 10⁻³ for 0.001."""
    power = str(round(math.log10(value)))
    return (
        "1" if power == "0" else "10" + power.translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    )


def _formatter(unit: str) -> Formatter:
    return EngFormatter(unit) if unit else FuncFormatter(lambda value, _: f"{value:g}")


def legend_entries(axes: Axes) -> tuple[list[Any], list[str]]:
    """Give the handles and labels of what was drawn, with each label as `as_label` got it."""
    handles, labels = axes.get_legend_handles_labels()
    return handles, [label.removeprefix(_KEEP) for label in labels]


def as_label(name: str) -> str:
    """Give a user's name as a label. matplotlib would drop one that begins with "_"."""
    return _KEEP + name if name else ""


def legend_below(figure: Figure) -> None:
    """In as many columns as fit. The figure grows, so that the plot keeps its size."""
    handles, labels = legend_entries(figure.axes[0])
    if not labels:
        return
    width, height = figure.get_size_inches()
    columns = max(1, int(width / (0.6 + 0.068 * max(map(len, labels)))))
    lines = math.ceil(len(labels) / columns) * max(label.count("\n") + 1 for label in labels)
    figure.set_size_inches(width, height + 0.19 * lines)
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, fontsize=9, columnspacing=1
    )


def write_labels(
    figure: Figure,
    axes: Axes,
    labels: Sequence[tuple[str, str]],
    marks: Sequence[tuple[Any, float]],
    size: float,
    sides: Sequence[tuple[int, int]] = _SIDES,
) -> None:
    """Write each label beside its mark, where it covers nothing; else leave it out.

    This fixes the layout, so call it last.

    Args:
        figure: The figure that holds `axes`.
        axes: Where the marks are drawn.
        labels: The text and the colour for each of the first marks.
        marks: Each mark's place in the data's coordinates, and its radius in points.
        size: The font's size.
        sides: The directions from a mark in which to try, in this order.
    """
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    in_points = 72 / figure.dpi
    low, high = axes.bbox.get_points() * in_points
    # A box is its centre, and half its width and height.
    taken = [[*axes.transData.transform(place) * in_points, r, r] for place, r in marks]
    for (text, colour), (place, radius), own in zip(labels, marks, list(taken), strict=False):
        half = np.array([0.32 * size * len(text), 0.55 * size])
        for side in sides:
            shift, boxes = (half + radius + 0.5) * side, np.array(taken)
            centre = own[:2] + shift
            covers = (np.abs(boxes[:, :2] - centre) < boxes[:, 2:] + half).all(axis=1).any()
            if not covers and (low < centre - half).all() and (centre + half < high).all():
                taken.append([*centre, *half])
                look: dict[str, Any] = {"ha": "center", "va": "center", "size": size}
                axes.annotate(text, place, tuple(shift), "data", "offset points", c=colour, **look)
                break


@styled()
def render(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a png, svg or pdf file."""
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=150, metadata=_UNDATED.get(kind))
    # The layout is the slow part, and the same for each further format.
    figure.set_layout_engine("none")
    return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    """The suffix of `path` decides the format."""
    write_file(path, render(figure, path.suffix[1:]))
