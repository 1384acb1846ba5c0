"""The report of any folder of results, which is a fill's or the simulator's."""

from pathlib import Path

from cachenet.errors import InputError
from cachenet.files.disk import read_json
from cachenet.study import report


def write_report(
    folder: Path, target: Path, *, paper: Path | None = None, decibels: bool = False
) -> None:
    """Write the page of `folder` to `target`, and with `paper` the figures for a paper too."""
    with report.reading(folder):
        summary = folder / "summary.json"
        if summary.is_file() and read_json(summary).get("kind") == "fill":
            from cachenet.filling.report import fill_page

            report.check_target(target)
            if paper:
                raise InputError("--paper needs a run, a comparison or a sweep, not a fill")
            return report.write_page(fill_page(folder), target)
    return report.write_report(folder, target, paper=paper, decibels=decibels)
