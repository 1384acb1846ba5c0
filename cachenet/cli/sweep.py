"""`cachenet sweep`."""

import json
import logging
from pathlib import Path
from typing import Any

import click

from cachenet.cli.help import Option
from cachenet.cli.measuring import (
    BACKEND,
    JOBS,
    finish_sweep,
    introduce_study,
    print_table,
    resumable,
)
from cachenet.cli.options import JSON, RESUME, SettingsCommand, scenario_options
from cachenet.errors import InputError
from cachenet.files.disk import FORMAT
from cachenet.sim.scenario.study_file import only_entries, parse_vary, read_study
from cachenet.study.parallel import connect
from cachenet.study.plan import DEFAULT_SEEDS, plan_sweep
from cachenet.study.reuse import claim_sweep
from cachenet.study.runner import Runner
from cachenet.study.stores import SweepFolder
from cachenet.study.tables import span_words, sweep_table, tuning_words

log = logging.getLogger(__name__)


@SettingsCommand(
    "sweep",
    JOBS.group,
    Option("--vary KEY=A,B,...", "A setting, and the values to try.", multiple=True),
    Option("--entry LABEL", "Run only this [[entry]] of the study's file.", multiple=True),
    Option(
        "--seeds COUNT",
        f"Runs per point, from --seed on. Default: {DEFAULT_SEEDS}.",
        click.IntRange(1),
    ),
    Option("--scheduler ADDRESS", "Run on the Dask cluster at tcp://HOST:PORT."),
    JOBS,
    *scenario_options(),
    BACKEND,
    Option("--out DIR", "A new folder, or a sweep's whose runs to reuse.", group=JSON.group),
    JSON,
    RESUME,
    common="vary seeds jobs method caches windows readings positions set out json resume",
).runs
def command(
    vary: tuple[str, ...],
    entry: tuple[str, ...],
    seeds: int | None,
    jobs: int | None,
    scheduler: str | None,
    resume: Path | None,
    scenario_file: Path | None,
    overrides: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> None:
    """Give the grid with --vary, or in a study's file. It prints means and confidence intervals.

    \b
    cachenet sweep --vary measurements=5,10 --vary method=cosr-aa,flood --seeds 10
    cachenet sweep study.toml --seeds 20 --out results
    """
    if resume and (vary or entry or seeds or scenario_file or overrides or out):
        raise InputError("--resume takes the settings from the folder: leave out the others")
    if resume:
        study = SweepFolder.open(resume).study
    else:
        given = read_study(scenario_file, overrides, parse_vary(vary), seeds)
        study = plan_sweep(only_entries(given, entry))
    runner = Runner(study)
    log.info("checking %d runs", len(study.trials) + len(study.runs))
    runner.check()
    if scheduler is not None:
        connect(scheduler).close()
    folder = claim_sweep(resume or out, runner, resume=bool(resume))
    folder.jobs, folder.scheduler = jobs, scheduler
    introduce_study(overrides, runner)
    with resumable("sweep", folder.path):
        results = finish_sweep(runner, folder)

    for warning in results.warnings():
        log.warning("%s", warning)
    for words in tuning_words(results):
        log.info("%s", words)
    if as_json:
        printed = {"format": FORMAT, "varied": study.varied, "seeds": study.seeds}
        log.info("scored: %s", span_words(run.summary for run in results.runs))
        click.echo(json.dumps(printed | {"points": results.point_records()}, indent=2))
        return
    print_table(sweep_table(results))
    click.echo(f"\nresults: {folder.path}")
