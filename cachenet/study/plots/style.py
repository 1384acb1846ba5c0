"""One look for every plot, with no pyplot and so no window and no global state.

Draw and save inside `with styled():`, or in a function decorated with `@styled()`.
"""

import contextlib
import io
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, Formatter, FuncFormatter, LogLocator, NullFormatter

from cachenet.study.tables import write_file

# Okabe and Ito's colours, with two of Tol's in place of a yellow that is too pale on white.
_METHODS = {
    "cosr-aa": ("#0072B2", "o"),
    "cosr-fast": ("#D55E00", "s"),
    "deep": ("#CC79A7", "D"),
    "centralized": ("#000000", "P"),
    "flood": ("#009E73", "X"),
    "full-consensus": ("#56B4E9", "h"),
    "local": ("#777777", "v"),
    "average": ("#E69F00", "^"),
    "partition": ("#882255", "<"),
}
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


def method_style(method: str) -> dict[str, Any]:
    """`color` and `marker`, the same for a method in every plot."""
    colour, marker = _METHODS[method]
    return {"color": colour, "marker": marker}


def series_style(index: int) -> dict[str, Any]:
    """`color` and `marker` for the lines of a plot that does not compare methods."""
    return method_style(list(_METHODS)[index % len(_METHODS)])


def short(text: str, most: int) -> str:
    """The end of `text`, which is what tells paths apart."""
    return text if len(text) <= most else "…" + text[1 - most :]


def log_ticks(axis: Axis, unit: str = "") -> None:
    """Label a log axis in plain numbers, or as 10 kB. Call it once the data is drawn.

    Every log axis needs it, as matplotlib's own labels are mathtext.
    """
    low, high = sorted(axis.get_view_interval())
    steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(_formatter(unit))
    axis.set_minor_formatter(NullFormatter())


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


def _formatter(unit: str) -> Formatter:
    return EngFormatter(unit) if unit else FuncFormatter(lambda value, _: f"{value:g}")


def legend_below(figure: Figure) -> None:
    """In as many columns as fit. The figure grows, so that the plot keeps its size."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if not labels:
        return
    width, height = figure.get_size_inches()
    columns = max(1, int(width / (0.6 + 0.068 * max(map(len, labels)))))
    lines = math.ceil(len(labels) / columns) * max(label.count("\n") + 1 for label in labels)
    figure.set_size_inches(width, height + 0.19 * lines)
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, fontsize=9, columnspacing=1
    )


@styled()
def render(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a png, svg or pdf file."""
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    """The suffix of `path` decides the format."""
    write_file(path, render(figure, path.suffix[1:]))
