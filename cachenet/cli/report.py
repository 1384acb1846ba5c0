"""`cachenet report`."""

from pathlib import Path

import click

from cachenet.base.progress import doing
from cachenet.cli.help import Command, Option


@Command(
    "report",
    click.Argument(["folder"], metavar="DIR", type=Path),
    Option("--out FILE", "The page to write. Default: report.html in DIR."),
    Option("--paper DIR", "Also write PDF figures, their data and a LaTeX table. Not for a fill."),
    Option("--decibels --db", "Give the errors in a study's figures in dB."),
).runs
def command(folder: Path, out: Path | None, paper: Path | None, decibels: bool) -> None:
    """DIR is the folder of results. The page is one file, and needs no network."""
    # matplotlib is slow to import, and the help does without it.
    from cachenet.api.reports import write_report

    target = out or folder / "report.html"
    with doing("writing the report"):
        write_report(folder, target, paper=paper, decibels=decibels)
    click.echo(target)
    if paper:
        click.echo(paper)
