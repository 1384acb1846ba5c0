"""One run from start to end: start a driver, solve the windows, keep the totals and the folder."""

import contextlib
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from cachenet.base.progress import doing
from cachenet.errors import RunError
from cachenet.recovery.interface import Status
from cachenet.sim.node.job import Driver
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.runtime.system import refuse_windows
from cachenet.sim.scenario.experiment import Experiment
from cachenet.study.run_folder import RunFolder
from cachenet.study.summary import Summary
from cachenet.study.totals import Totals
from cachenet.study.windows import ScoredWindow, solve_windows

if TYPE_CHECKING:
    from cachenet.sim.runtime.launch import Launcher


def execute(
    experiment: Experiment,
    folder: RunFolder | None = None,
    on_window: Callable[[ScoredWindow], None] = lambda window: None,
    launcher: "Launcher | None" = None,
) -> Summary:
    """Solve the windows that `folder` does not have yet, and give the summary.

    Without a `launcher`, the processes backend starts its caches on loopback.
    """
    totals = folder.totals if folder else Totals(meter=experiment.new_meter())
    began = time.perf_counter() - totals.total_seconds - experiment.setup_seconds
    try:
        with doing("starting the caches"):
            driver = _start_driver(experiment, launcher, folder)
    except BaseException:
        if folder:
            folder.abandon()
        raise
    with contextlib.closing(driver):
        try:
            if folder and folder.states:
                driver.restore(folder.states)
            for window in solve_windows(experiment, driver, first=totals.windows):
                totals.add(experiment, window)
                totals.total_seconds = time.perf_counter() - began
                if folder:
                    folder.add(window)
                on_window(window)
        except BaseException as error:
            driver.finish()
            if folder:
                # The first failure is the one to report, and the last checkpoint stands anyway.
                with contextlib.suppress(RunError):
                    stopped = isinstance(error, KeyboardInterrupt)
                    folder.finish(Status.INTERRUPTED if stopped else Status.FAILED)
            raise
        totals.ledger.add(driver.finish().link_rows())
        totals.total_seconds = time.perf_counter() - began
        if folder:
            with doing("writing the results"):
                folder.finish(Status.CONVERGED)
    return totals.summary(experiment)


def _start_driver(
    experiment: Experiment, launcher: "Launcher | None", folder: RunFolder | None
) -> Driver:
    scenario = experiment.scenario
    if scenario.backend == "inline":
        return InlineDriver(experiment.job)
    refuse_windows("the processes backend", "give --backend inline")
    from cachenet.sim.runtime.coordinator import ProcessDriver
    from cachenet.sim.runtime.launch import ProcessLauncher

    launcher = launcher or ProcessLauncher.for_job(experiment.job)
    with contextlib.ExitStack() as on_failure:
        driver = ProcessDriver(experiment.job, launcher, scenario.startup_timeout)
        on_failure.callback(driver.close)
        if folder and (pids := launcher.pids()):
            folder.note_processes(pids)
        on_failure.pop_all()
    return driver
