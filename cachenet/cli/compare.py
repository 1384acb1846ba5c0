"""`cachenet compare`."""

import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from cachenet.cli.display import progress
from cachenet.cli.help import Option
from cachenet.cli.measuring import BACKEND, introduce_study, print_table, resumable
from cachenet.cli.options import RESULTS, SettingsCommand, scenario_options
from cachenet.errors import InputError
from cachenet.files.disk import claim_folder
from cachenet.methods import RIVALS, built_in_names
from cachenet.sim.scenario.study_file import read_study
from cachenet.study.legacy import kernel_as_begun
from cachenet.study.plan import plan_comparison
from cachenet.study.results import Results
from cachenet.study.runner import Runner
from cachenet.study.stores import ComparisonFolder
from cachenet.study.tables import comparison_table, radio_table, target_table, tuning_words

log = logging.getLogger(__name__)


@SettingsCommand(
    "compare",
    Option(
        "--methods --method A,B,...",
        f"Your own files, or some of {', '.join(built_in_names())}. "
        f"Default: all that fit the scenario, but not {', '.join(RIVALS)}.",
        multiple=True,
    ),
    *scenario_options(without=["method"]),
    BACKEND,
    *RESULTS,
    common="methods caches graph sensors measurements windows readings positions link set out json",
).runs
def command(
    methods: tuple[str, ...],
    resume: Path | None,
    scenario_file: Path | None,
    overrides: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> None:
    """It prints a table, with one row for each method.

    \b
    cachenet compare --methods cosr-aa,cosr-fast,flood --caches 9 --graph grid
    """
    if "method" in overrides:
        raise InputError("compare runs several methods: choose them with --methods A,B")
    if resume and (methods or scenario_file or overrides or out):
        raise InputError("--resume takes the settings from the folder: leave out the others")
    if resume:
        folder = ComparisonFolder.open(resume)
        results = Results(folder.study, folder.read())
        if len(results.points) == len(folder.study.points):
            log.info("%s is finished already", resume)
            _print(results, folder, as_json)
            return
        runner = Runner(kernel_as_begun(folder.study, resume))
        folder.resume(runner.study, runner.check())
    else:
        names = [name.strip() for listed in methods for name in listed.split(",")]
        vary = {"method": names} if names else {}
        given = read_study(scenario_file, {"backend": None} | overrides, vary)
        runner = Runner(plan_comparison(given))
        inputs = runner.check()
        folder = ComparisonFolder(claim_folder(out, "compare"), runner.study, inputs)
    introduce_study(overrides, runner)

    study = runner.study
    with (
        resumable("compare", folder.path),
        progress("window", runner.windows, folder.windows_done()) as advance,
    ):
        folder.on_window = lambda run, window: advance(
            f"{study.name(study.points[run.point])}, window {window.index}"
        )
        if study.trials:
            log.info("tuning first, in %d runs", len(study.trials))
        results = runner.finish(folder)
    # matplotlib is slow to import, and bad input should not wait for it.
    from cachenet.study.report import write_plot

    write_plot(results, folder.path)
    said = {warning for dataset in runner.datasets.values() for warning in dataset.warnings}
    for each in results.points:
        for warning in each.runs[0].summary["warnings"]:
            if warning not in said:
                log.warning("%s: %s", study.name(each.point), warning)
    _print(results, folder, as_json)


def _print(results: Results, folder: ComparisonFolder, as_json: bool) -> None:
    for words in tuning_words(results):
        log.info("%s", words)
    if as_json:
        click.echo(json.dumps(folder.index(results), indent=2))
        return
    runs = [replace(each.runs[0], entry=results.study.name(each.point)) for each in results.points]
    print_table(comparison_table(runs, results.error))
    for table in filter(None, (radio_table(runs, results.error), target_table(results))):
        click.echo()
        print_table(table)
    click.echo(f"\nresults: {folder.path}")
