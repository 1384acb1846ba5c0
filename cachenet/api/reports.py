"""`cachenet.report`, for any folder of results, which is a fill's or the simulator's."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachenet.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence


def report(
    folder: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    paper: str | os.PathLike[str] | None = None,
    x: str | None = None,
    entries: str | Sequence[str] = (),
    where: Mapping[str, Any] | None = None,
    decibels: bool = False,
) -> Path:
    """Write the HTML page of a run, a comparison, a sweep or a fill, as `cachenet report` does.

    `x`, `entries` and `where` choose what is shown of a comparison or a sweep, on the page and
    in `paper`. A figure holds each varied setting that is not on its axis at the first value.

    Args:
        folder: The folder of results, which may be unfinished.
        out: The page to write. It may replace an earlier report. Default: report.html in `folder`.
        paper: A folder for PDF figures, their data and a LaTeX table. Not for a fill.
        x: What runs along the figures' axis: a varied setting, or one of the costs "bytes",
            "rounds" and "energy". Default: each varied setting in turn, and then bytes.
        entries: The labels of the entries to show, in this order. Default: all.
        where: For some varied settings, the value to show, or a list of values.
        decibels: Whether to give the errors of a study's figures and LaTeX table in dB.

    Returns:
        The path of the page.

    Raises:
        InputError: If the folder holds no results, or lacks a setting, entry or value that is
            asked for. The message lists the choices, and nothing is written.

    Example:
        >>> import cachenet, tempfile
        >>> vary = {"method": ["flood", "local"], "measurements": [2, 3], "snr": [10, 20]}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = cachenet.sweep(vary=vary, sensors=16, windows=1, seeds=1, jobs=1, out=folder)
        ...     page = report(folder, x="snr", where={"measurements": 3})
        ...     page.name, "Cache error against snr" in page.read_text(encoding="utf-8")
        ('report.html', True)
    """
    from cachenet.files.disk import read_json
    from cachenet.study.report import check_target, reading, write_page, write_report
    from cachenet.study.report.selection import Options

    options = Options.of(x, entries, where, decibels=decibels)
    if not isinstance(folder, str | os.PathLike):
        raise InputError("the first argument is a folder of results: make one with out=...")
    folder = Path(folder)
    target, summary = Path(out or folder / "report.html"), folder / "summary.json"
    with reading(folder):
        if summary.is_file() and read_json(summary).get("kind") == "fill":
            from cachenet.filling.report import fill_page

            check_target(target)
            if paper:
                raise InputError("--paper needs a run, a comparison or a sweep, not a fill")
            options.refuse_for("a fill")
            write_page(fill_page(folder), target)
            return target
    write_report(folder, target, paper=Path(paper) if paper else None, options=options)
    return target
