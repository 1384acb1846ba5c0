"""One look for every plot, with no pyplot and so no window and no global state.

Draw and save inside `with styled():`, or in a function decorated with `@styled()`.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, NullFormatter

from cachenet.errors import RunError
from cachenet.study.folder import replace_file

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


def log_ticks(axis: Axis, unit: str = "") -> None:
    """Label a log axis in plain numbers, or as 10 kB. Call it once the data is drawn.

    Every log axis needs it, as matplotlib's own labels are mathtext.
    """
    low, high = sorted(axis.get_view_interval())
    steps = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=steps))
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    axis.set_major_formatter(EngFormatter(unit) if unit else plain)
    axis.set_minor_formatter(NullFormatter())


@styled()
def render(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a png, svg or pdf file."""
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()


def save(figure: Figure, path: Path) -> None:
    """The suffix of `path` decides the format."""
    try:
        replace_file(path, render(figure, path.suffix[1:]))
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from None
