"""What the commands that make many runs share."""

import contextlib
import logging
import shlex
import shutil
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from cachenet.cli.display import introduce, progress
from cachenet.cli.help import Option
from cachenet.cli.options import setting_option
from cachenet.study.plan import Run
from cachenet.study.results import Results
from cachenet.study.runner import Runner
from cachenet.study.stores import SweepFolder
from cachenet.study.tables import TextTable

log = logging.getLogger(__name__)

BACKEND = setting_option("backend", "Both count the same bytes. Default in studies: inline.")
JOBS = Option(
    "--jobs COUNT", "Runs at once. Default: all cores.", click.IntRange(1, 4096), group="Many runs"
)


def introduce_study(given: Iterable[str], runner: Runner) -> None:
    """Say what `introduce` says of a run, and which points are skipped."""
    study = runner.study
    scenarios = [study.scenario(Run(point, study.seeds[0])) for point in range(len(study.points))]
    introduce([*given, *study.varied], scenarios, *runner.datasets.values())
    for name, reason in study.skipped.items():
        log.info("skipped %s: %s", name, reason)


@contextlib.contextmanager
def resumable(command: str, folder: Path) -> Iterator[None]:
    """If the block is cut short, say how to go on."""
    try:
        yield
    except BaseException:
        log.info("to do the rest: cachenet %s --resume %s", command, shlex.quote(str(folder)))
        raise


def finish_sweep(runner: Runner, folder: SweepFolder) -> Results:
    """Do the runs that `folder` lacks, show how far they are, and say how many it had."""
    study, done = runner.study, len(folder.read())
    total = len(study.trials) + len(study.runs)
    if done:
        log.info("resuming: %d of %d runs are done", done, total)
    with progress("run", total, done) as advance:
        results = runner.finish(folder, lambda run: advance(study.describe(run)))
    # Tuning may have chosen as before, so that more were reused than was known at the start.
    if folder.is_reused:
        log.info("reused %d of %d runs", total - runner.solved, total)
    return results


def print_table(table: TextTable) -> None:
    """No cell is cut or wrapped, so that a narrow terminal or a pipe loses no digit."""
    widths = [max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)]
    for row in (table.header, *table.rows):
        cells = (
            cell.ljust(width) if column < table.labels else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        click.secho("  ".join(cells), bold=row is table.header or None)
    width = min(shutil.get_terminal_size().columns, 100)
    click.echo("\n" + textwrap.fill(table.note, width, break_on_hyphens=False))
