"""A page, or the figures for a paper, made from a folder of results alone."""

import contextlib
import csv
from collections.abc import Iterator
from pathlib import Path

from cachenet.errors import InputError
from cachenet.files.disk import write_file
from cachenet.study.plan import Point, Run, Study
from cachenet.study.report.figures import Figures
from cachenet.study.report.of_comparison import comparison_page
from cachenet.study.report.of_run import run_page
from cachenet.study.report.of_sweep import sweep_page
from cachenet.study.report.page import Page, is_report, to_html
from cachenet.study.report.paper import write_paper
from cachenet.study.report.plots.charts import draw
from cachenet.study.report.plots.style import save
from cachenet.study.report.selection import Options, Selection
from cachenet.study.results import Results
from cachenet.study.run_folder import read_settings, read_summary
from cachenet.study.stores import COMPARISON, SWEEP, ComparisonFolder, SweepFolder

_RUN = "summary.json"
_DEFAULTS = Options()


def write_report(
    folder: Path, target: Path, *, paper: Path | None = None, options: Options = _DEFAULTS
) -> None:
    """Write the page of `folder` to `target`, which may replace an earlier report and no more.

    `paper` is a folder for the figures and the table. The `options` apply to it and to the page.
    """
    with reading(folder):
        kind = next((name for name in (COMPARISON, SWEEP, _RUN) if (folder / name).is_file()), "")
        if not kind:
            raise InputError(
                f"{folder} holds no run, comparison or sweep, and no fill: give a folder of results"
            )
        check_target(target)
        command = "compare" if kind == COMPARISON else "sweep"
        if kind == _RUN:
            options.refuse_for("a single run")
            page = run_page(folder)
            selection = Selection(_as_study(folder), options) if paper else None
        else:
            store = (ComparisonFolder if kind == COMPARISON else SweepFolder).open(folder)
            selection = Selection(Results(store.study, store.read()), options)
            if isinstance(store, ComparisonFolder) and not store.study.axes:
                page = comparison_page(store, selection)
            else:
                page = sweep_page(selection, command)
    if paper and selection:
        write_paper(selection, command, paper)
    write_page(page, target)


def check_target(target: Path) -> None:
    """Raise `InputError` unless a report may be written there."""
    if not target.parent.is_dir():
        raise InputError(f"there is no folder {target.parent}: give another --out")
    if target.exists() and not is_report(target):
        raise InputError(f"{target} exists, and is not a report: give another --out FILE")


def write_page(page: Page, target: Path) -> None:
    """Write a page as one file."""
    write_file(target, to_html(page).encode(errors="backslashreplace"))


def write_plot(results: Results, folder: Path) -> None:
    """Write the plot that every comparison's folder has, if any run has an error."""
    if not results.points:
        return
    charts = Figures(Selection(results, Options(x="bytes"))).costs
    for chart in [each for each in charts if each.y.is_error][:1]:
        save(draw(chart), folder / "error-against-bytes.png")


def _as_study(folder: Path) -> Results:
    """A run is a study of one point and one seed."""
    summary, settings = read_summary(folder), read_settings(folder)
    seed, point = settings.get("seed", 0), Point(summary["method"], {}, settings)
    return Results(Study([], [seed], [point], settings), {Run(0, seed): summary})


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a damaged folder into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    except (ValueError, LookupError, TypeError, ArithmeticError, csv.Error) as error:
        raise InputError(
            f"a file in {folder} is not as cachenet wrote it ({error!r:.80}): run it again"
        ) from error
