"""`cachenet report`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from cachenet.api import report
from cachenet.base.progress import doing
from cachenet.cli.help import Command, Option
from cachenet.errors import InputError


@Command(
    "report",
    click.Argument(["folder"], metavar="DIR", type=Path),
    Option("--out FILE", "The page to write. Default: report.html in DIR."),
    Option("--paper DIR", "Also write PDF figures, their data and a LaTeX table. Not for a fill."),
    Option(
        "--x SETTING",
        "What runs along the axis of a study's figures: a varied setting, or bytes, rounds or "
        "energy. Default: each varied setting in turn, and then bytes.",
    ),
    Option("--entry LABEL", "Show this entry of a study.", name="entries", multiple=True),
    Option(
        "--where KEY=VALUE",
        "Show this value of a varied setting. Without it, a figure holds the settings that are "
        "not on its axis at their first values.",
        multiple=True,
    ),
    Option("--decibels --db", "Give the errors in a study's figures and LaTeX table in dB."),
).runs
def command(folder: Path, paper: Path | None, where: Sequence[str], **options: Any) -> None:
    """DIR is the folder of results. The page is one file, and needs no network."""
    values: dict[str, list[str]] = {}
    for text in where:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f"--where {text!r} is not KEY=VALUE: write one such as loss=0.1")
        values.setdefault(key, []).append(value)
    with doing("writing the report"):
        click.echo(report(folder, paper=paper, where=values, **options))
    if paper:
        click.echo(paper)
