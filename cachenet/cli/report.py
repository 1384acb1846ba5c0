"""`cachenet report`."""

from pathlib import Path

import click

from cachenet.base.progress import doing


@click.command("report")
@click.argument("folder", metavar="DIR", type=Path)
@click.option("--out", type=Path, metavar="FILE", help="Default: report.html in DIR.")
@click.option(
    "--paper",
    type=Path,
    metavar="DIR",
    help="Also write PDF figures at a column's width, their data and a LaTeX table here.",
)
@click.option(
    "--decibels", "--db", is_flag=True, help="Give the errors in a study's figures in dB."
)
def command(folder: Path, out: Path | None, paper: Path | None, decibels: bool) -> None:
    """Write one self-contained HTML page for a run, a comparison or a sweep."""
    # matplotlib is slow to import, and `cachenet --help` imports every command.
    from cachenet.api.reports import write_report

    target = out or folder / "report.html"
    with doing("writing the report"):
        write_report(folder, target, paper=paper, decibels=decibels)
    click.echo(target)
    if paper:
        click.echo(paper)
