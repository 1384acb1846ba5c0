"""What `run` and `coordinator` share: opening the run folder, running, and telling the user."""

import json
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cachenet.base.text import counted
from cachenet.cli.display import introduce, print_summary, progress
from cachenet.cli.help import Option
from cachenet.cli.options import RESULTS
from cachenet.errors import InputError, RunError
from cachenet.files.disk import CHECKPOINT, claim_folder, read_json
from cachenet.sim.scenario import Scenario, read_scenario
from cachenet.sim.scenario.experiment import Experiment, prepare
from cachenet.study.inputs import FREE_ON_RESUME
from cachenet.study.legacy import upgrade_run
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder, read_summary
from cachenet.study.summary import Summary
from cachenet.study.tables import format_bytes, format_error
from cachenet.study.windows import ScoredWindow

if TYPE_CHECKING:
    from cachenet.sim.runtime.launch import Launcher

log = logging.getLogger(__name__)
FOLDER_OPTIONS = (*RESULTS, Option("--save-arrays", "Also write arrays.npz.", group="Results"))


@dataclass(frozen=True)
class RunRequest:
    scenario_file: Path | None
    overrides: dict[str, Any]
    out: Path | None
    resume: Path | None
    as_json: bool
    save_arrays: bool

    def scenario(self) -> Scenario:
        if self.resume is None:
            return read_scenario(self.scenario_file, self.overrides)
        if self.scenario_file or self.out or self.overrides.keys() - FREE_ON_RESUME:
            raise InputError(
                "--resume goes on with the folder's own scenario: give no scenario, settings or "
                "--out with it"
            )
        if (self.resume / "sweep.json").exists():
            raise InputError(f"{self.resume} holds a sweep: use `cachenet sweep --resume`")
        if (self.resume / "compare.json").exists():
            raise InputError(f"{self.resume} holds a comparison: use `cachenet compare --resume`")
        if not (self.resume / CHECKPOINT).exists():
            read_json(self.resume / "summary.json")
        return read_scenario(self.resume / "scenario.toml", self.overrides)


def with_encryption(request: RunRequest, scenario: Scenario, encrypted: bool) -> Scenario:
    """The scenario as it runs on links that are, or are not, encrypted."""
    mode = "curve" if encrypted else "none"
    if request.resume and scenario.encryption != mode:
        raise InputError(
            f"{request.resume} was begun with encryption = {scenario.encryption!r}, and its bytes "
            f"would not add up: {'add --insecure' if encrypted else 'leave out --insecure'}"
        )
    if scenario.backend == "inline":
        raise InputError("backend = 'inline' starts no cache processes: use backend = 'processes'")
    return scenario.model_copy(update={"encryption": mode})


def run_and_report(
    request: RunRequest,
    scenario: Scenario,
    launcher_for: Callable[[Experiment], "Launcher | None"],
    stored_as: Callable[[Scenario, Path], Scenario] = lambda scenario, folder: scenario,
) -> None:
    """Run a scenario into its folder, and print the results.

    `launcher_for` is called once the input has been found sound, before the folder is made.
    `stored_as` gives the scenario that the folder keeps.
    """
    if request.resume and not (request.resume / CHECKPOINT).exists():
        log.info("%s is finished already", request.resume)
        _print(read_summary(request.resume), request.resume, request.as_json)
        return
    experiment = prepare(scenario)
    if request.resume:
        experiment = upgrade_run(experiment, request.resume)
    introduce(request.overrides, [scenario], experiment.dataset)
    _mention_steps_left_out(experiment, defaulted=scenario.windows is None)
    launcher = launcher_for(experiment)
    if request.resume:
        folder = RunFolder.resume(request.resume, experiment)
    else:
        if request.out and (request.out / CHECKPOINT).exists():
            raise InputError(f"{request.out} holds an unfinished run: --resume it, or change --out")
        path = claim_folder(request.out, experiment.job.method_name)
        stored = stored_as(experiment.scenario, path)
        folder = RunFolder.create(path, experiment, request.save_arrays, stored)
    try:
        with progress("window", len(experiment.starts), folder.totals.windows) as advance:
            own_data = not experiment.dataset.synthetic
            summary = execute(
                experiment,
                folder,
                lambda w: advance(f"window {w.index}, {_words(w, own_data)}"),
                launcher,
            )
    except KeyboardInterrupt:
        if (folder.path / CHECKPOINT).exists():
            log.info("finished windows are safe; go on with --resume %s", folder.path)
        raise
    for warning in summary["warnings"][len(experiment.dataset.warnings) :]:
        log.warning("%s", warning)
    _print(summary, folder.path, request.as_json)
    if summary["status"] == "diverged":
        raise RunError(f"the run diverged: {folder.path / 'windows.csv'} shows in which windows")


def _mention_steps_left_out(experiment: Experiment, *, defaulted: bool) -> None:
    scenario, starts, steps = experiment.scenario, experiment.starts, len(experiment.dataset.times)
    end = starts[-1] + scenario.window
    if experiment.dataset.synthetic or end == steps:
        return
    if end + scenario.stride > steps:
        log.info("the last %d steps are left out: no window at this stride has them", steps - end)
    elif defaulted:
        log.info("recovering %d of %d steps: --windows all takes them all", end - starts[0], steps)


def _words(window: ScoredWindow, own_data: bool) -> str:
    if not window.solution.estimates and not window.solution.rounds:
        return "no readings" if window.status == "converged" else window.status
    spent = format_bytes(window.solution.ledger.totals()["overhead"])
    error = f"NMSE {format_error(window.errors.nmse)}"
    if own_data and window.errors.rmse is not None:
        error = f"RMSE {format_error(window.errors.rmse)}"
    return f"{window.status}, {counted(window.solution.rounds, 'round')}, {spent}, {error}"


def _print(summary: Summary, folder: Path, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        print_summary(summary, folder)
