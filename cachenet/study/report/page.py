"""What a page is made of, and its HTML. The template escapes all text."""

import base64
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from cachenet.study.report.explorer import Explorer
from cachenet.study.report.plots.style import render
from cachenet.study.tables import TextTable
from cachenet.version import __version__

_MARK = '<meta name="generator" content="cachenet report">'
_SCRIPTS = ("saving.js", "drawing.js", "explorer.js")


@dataclass(frozen=True)
class Picture:
    """A plot, as base64 of two files. Its title also names the files that a reader saves."""

    title: str
    caption: str
    svg: str
    pdf: str
    wide: bool = False


class Bar(NamedTuple):
    """One row of `Bars`. Its `kind` is "", "chosen" or "yardstick"."""

    label: str
    value: float
    text: str
    kind: str = ""


@dataclass(frozen=True)
class Bars:
    """Labelled bars from zero, on one scale."""

    title: str
    caption: str
    bars: Sequence[Bar]


@dataclass(frozen=True)
class PlotRow:
    """Plots that stand side by side where the screen is wide enough."""

    plots: Sequence[Picture | Bars]


@dataclass(frozen=True)
class SensorTable:
    """A table with a row for each of `sensors`, whose names lead to the explorer."""

    title: str
    table: TextTable
    sensors: Sequence[int]


@dataclass(frozen=True)
class Terms:
    """Words and their meanings, which stand on one line if `compact`."""

    meanings: Sequence[tuple[str, str]]
    compact: bool = False


@dataclass(frozen=True)
class Remark:
    """A line in small type, or in a warning's box."""

    text: str
    warns: bool = False


@dataclass(frozen=True)
class Section:
    """A heading over some blocks. Text is a paragraph, and an empty block is left out."""

    title: str
    blocks: Sequence["Block"]
    folded: bool = False


Block = str | Remark | TextTable | SensorTable | PlotRow | Terms | Explorer | Section | None


class KeyFigure(NamedTuple):
    """A number at the top of the page, with words above and below it."""

    name: str
    value: str
    remark: str


@dataclass(frozen=True)
class Page:
    """A report. It opens with the `answer`, and the `scope` says what that rests on."""

    kind: str
    title: str
    period: Sequence[str]
    answer: Sequence[str]
    warnings: Sequence[str]
    figures: Sequence[KeyFigure]
    scope: Sequence[str]
    sections: Sequence[Section]


def picture(figure: Figure, title: str, caption: str) -> Picture:
    """Render a figure for the page."""
    svg, pdf = (base64.b64encode(render(figure, kind)).decode() for kind in ("svg", "pdf"))
    return Picture(title, caption, svg, pdf, wide=figure.get_figwidth() > 7)


def to_html(page: Page) -> str:
    """Give the page as one file. Its policy lets it run our script, and load nothing."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"slug": slug, "kind": _kind, "shown": _shown, "tied": _tied}
    script = "\n".join(['"use strict";', *map(_asset, _SCRIPTS)])
    return templates.get_template("page.html").render(
        page=page,
        mark=_MARK,
        version=__version__,
        style=_asset("page.css") + _asset("drawing.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def is_report(path: Path) -> bool:
    """Say whether `path` is a page that `to_html` gave, in this or an earlier version."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK.encode() in file.read(200)


def _asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def slug(title: str) -> str:
    """Give a title as the name of a file or an anchor."""
    return "-".join(re.findall(r"[a-z0-9]+", title.lower().replace("'", "").replace("ρ", "rho")))


def _tied(text: str) -> Markup:
    """Keep "M = 5", "--windows all" and "5 kB" from breaking over two lines."""
    parts = re.split(
        r"(\b[MQWρ] = [\d.]+|--[a-z-]+(?: all| \d+)?|\d (?:[kMG]?B|m?J|m?s|h)\b)", text
    )
    tied = Markup('<span class="tied">{}</span>')
    return Markup().join(tied.format(part) if odd % 2 else part for odd, part in enumerate(parts))


def _kind(block: Block) -> str:
    return type(block).__name__


def _shown(blocks: Sequence[Block]) -> list[Block]:
    """The blocks that have something in them."""

    def filled(block: Block) -> bool:
        if isinstance(block, Section):
            return bool(_shown(block.blocks))
        return bool(block.plots if isinstance(block, PlotRow) else block)

    return list(filter(filled, blocks))
