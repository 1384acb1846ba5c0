"""`cachenet.run`."""

from __future__ import annotations

import contextlib
import os
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from cachenet.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    import pandas as pd
    import xarray as xr

    from cachenet.base.arrays import Floats, Indices
    from cachenet.sim.scenario import Scenario
    from cachenet.sim.scenario.experiment import Experiment
    from cachenet.study.summary import Summary
    from cachenet.study.windows import ScoredWindow

_HISTORY_FROM_MEMORY = "<a DataFrame>"


class Message(NamedTuple):
    """One message that a method sent, as `on_message` sees it.

    Attributes:
        window: The window's number, from 0.
        round: The number of exchanges so far. Round 0 is before the first.
        sender: A cache's number, or "coordinator".
        receiver: The same.
        kind: The ledger's class: "peer" between caches, else "control".
        size: The bytes that TCP carries. These add up to the summary's `overhead`.
        payload: How many of them are the method's own.
    """

    window: int
    round: int
    sender: int | Literal["coordinator"]
    receiver: int | Literal["coordinator"]
    kind: Literal["peer", "control"]
    size: int
    payload: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A finished run of K windows of W steps, on C caches and N sensors. The windows span T steps.

    All readings, estimates and error bars are in the unit of the given readings.

    Attributes:
        summary: The content of summary.json.
        folder: The run folder, if one was written.
        sensors: The ids of the N columns.
        times: The labels of the T rows.
        field: (T, N), the recovered readings, each from the cache that covers it.
        field_std: (T, N), the standard deviation of their errors. None if the method gives none.
        truth: (T, N), the given readings, with NaN where one is missing.
        estimates: (K, C, W, N), every cache's estimate of every window; NaN for a lost cache.
        std: (K, C, W, N), the standard deviations of the `estimates`, or None.
        window_start: (K,), the row of `truth` at which each window begins.

    Example:
        >>> result = run(method="flood", prior="gaussian", windows=2, backend="inline")
        >>> result.to_pandas().shape, result.to_pandas("std").shape
        ((5, 100), (5, 100))
    """

    summary: dict[str, Any]
    folder: Path | None
    sensors: list[str] = field(repr=False)
    times: list[str] = field(repr=False)
    truth: Floats = field(repr=False)
    estimates: Floats = field(repr=False)
    window_start: Indices = field(repr=False)
    std: Floats | None = field(repr=False, default=None)
    field_std: Floats | None = field(repr=False, default=None)
    field: Floats = field(repr=False)

    def to_pandas(self, table: Literal["field", "std", "truth"] = "field") -> pd.DataFrame:
        """Give `field`, `field_std` or `truth` with a row for each time and a column for each id.

        Times that are dates become a `DatetimeIndex`, and times that are numbers become numbers.

        Raises:
            InputError: If "std" is asked for, and the method gives no error bars.
        """
        import pandas as pd

        from cachenet.world.dataset import time_index

        tables = {"field": self.field, "std": self.field_std, "truth": self.truth}
        if table not in tables:
            raise InputError(f"there is no table {table!r}: choose among {', '.join(tables)}")
        if tables[table] is None:
            raise InputError(f"{self.summary['method']} gives no error bars in this run")
        columns = pd.Index(self.sensors, name="sensor")
        return pd.DataFrame(tables[table], time_index(self.times), columns, copy=True)

    def to_xarray(self) -> xr.Dataset:
        """Give `field`, `truth` and, if there is one, `std`, over the dimensions time and sensor.

        Raises:
            InputError: If xarray is not installed.
        """
        try:
            import xarray as xr
        except ImportError:
            raise InputError("to_xarray needs xarray: pip install 'cachenet[netcdf]'") from None
        tables = {"field": self.to_pandas(), "truth": self.to_pandas("truth")}
        if self.field_std is not None:
            tables["std"] = self.to_pandas("std")
        unit = self.summary["data"]["unit"]
        labels = {"units": unit} if unit else {}
        return xr.Dataset({name: xr.DataArray(each, attrs=labels) for name, each in tables.items()})


def run(
    scenario: str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    save_arrays: bool = False,
    on_message: Callable[[Message], object] | None = None,
    **settings: Any,
) -> Result:
    """Run a scenario, as `cachenet run` does.

    A run that diverges, is degraded, hits the round limit or does no better than a plain mean
    returns all the same, with a Python warning and the same words in its summary.

    Args:
        scenario: A TOML file, or the name of one that `cachenet examples` lists.
        out: A new or empty folder for the results. Without it, no file is written.
        save_arrays: Whether to write arrays.npz into `out` too.
        on_message: Called with each `Message`, once its window is solved. Only one window's
            messages are held at a time.
        **settings: Any that `cachenet settings` lists; they override the scenario. `method` may
            also be a subclass of `cachenet.plugin.Method`. `readings` may be a (T, N) array or a
            DataFrame, `positions` an (N, 2) array or a DataFrame, and `history` a DataFrame.

    Returns:
        The estimates, and the summary of errors and bytes.

    Raises:
        InputError: Before anything runs, if a setting or a file is wrong.
        RunError: If the run cannot finish, also because of a bug in the method.

    Example:
        >>> messages = []
        >>> result = run(caches=4, windows=2, backend="inline", on_message=messages.append)
        >>> result.estimates.shape
        (2, 4, 4, 100)
        >>> sum(message.size for message in messages) == result.summary["bytes"]["overhead"]
        True
    """
    from threadpoolctl import threadpool_limits

    from cachenet.files.disk import claim_folder
    from cachenet.methods import named, refuse_while_loading
    from cachenet.study.run import execute
    from cachenet.study.run_folder import RunFolder

    refuse_while_loading()
    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError("the first argument is a scenario file: give data as readings=...")
    if save_arrays and out is None:
        raise InputError("save_arrays needs a folder: give out=... too")
    kept: list[_Kept] = []

    def keep(window: ScoredWindow) -> None:
        kept.append(_Kept(*(getattr(window, name) for name in _Kept._fields)))
        if on_message:
            for message in _messages(window):
                on_message(message)

    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if isinstance(settings.get("method"), type):
            settings["method"] = stack.enter_context(named(settings["method"]))
        began = time.perf_counter()
        experiment = prepare_run(Path(scenario) if scenario else None, settings)
        experiment = replace(experiment, setup_seconds=time.perf_counter() - began)
        if on_message:
            experiment = replace(experiment, job=replace(experiment.job, transcribed=True))
        folder = None
        if out is not None:
            path = claim_folder(Path(out), experiment.job.method_name)
            experiment, stored = _store_data(experiment, path)
            folder = RunFolder.create(path, experiment, save_arrays, stored)
        summary = execute(experiment, folder, keep)
    for warning in summary["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return _result(experiment, kept, summary, folder.path if folder else None)


class _Kept(NamedTuple):
    """The parts of a `ScoredWindow` that a `Result` needs."""

    estimates: Floats
    stds: Floats | None
    field: Floats
    field_std: Floats | None
    field_steps: range


def _result(
    experiment: Experiment, kept: list[_Kept], summary: Summary, folder: Path | None
) -> Result:
    import numpy as np

    dataset, std, field_std = experiment.dataset, None, None
    steps = np.concatenate([np.array(window.field_steps, dtype=int) for window in kept])
    if any(window.stds is not None for window in kept):
        std = np.stack([w.estimates * np.nan if w.stds is None else w.stds for w in kept])
        rows = [w.field * np.nan if w.field_std is None else w.field_std for w in kept]
        field_std = np.concatenate(rows)
    return Result(
        summary=dict(summary),
        folder=folder,
        sensors=list(dataset.sensors),
        times=[dataset.times[step] for step in steps],
        truth=dataset.readings[steps[0] : steps[-1] + 1][steps - steps[0]],
        estimates=np.stack([window.estimates for window in kept]),
        window_start=np.searchsorted(steps, experiment.starts),
        std=std,
        field_std=field_std,
        field=np.concatenate([window.field for window in kept]),
    )


def _messages(window: ScoredWindow) -> Iterator[Message]:
    from cachenet.sim.protocol import COORDINATOR, transcript

    for *ends, round_, size, payload, _ in transcript.rows(window.solution.transcript).tolist():
        parties: Any = ["coordinator" if end == COORDINATOR else end for end in ends]
        kind: Any = "control" if COORDINATOR in ends else "peer"
        yield Message(window.index, round_, parties[0], parties[1], kind, size, payload)


def prepare_run(path: Path | None, settings: dict[str, Any]) -> Experiment:
    from cachenet.sim.scenario import read_scenario
    from cachenet.sim.scenario.experiment import prepare

    tables, past = split_off_data(settings)
    scenario = read_scenario(path, settings)
    if not tables:
        return prepare(scenario, past=past)
    from cachenet.files.loading import load

    sources: dict[str, Any] = {"readings": scenario.readings, "positions": scenario.positions}
    sources |= tables
    if sources["readings"] is None:
        raise InputError("your own data needs both readings and positions: add readings=...")
    dataset = load(sources["readings"], sources["positions"], scenario)
    return prepare(scenario.model_copy(update=dict.fromkeys(sources)), dataset, past)


def split_off_data(settings: dict[str, Any]) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """Take out of `settings` the readings and positions that are in memory, and the history."""
    tables = {
        key: settings.pop(key)
        for key in ("readings", "positions")
        if settings.get(key) is not None and not _names_files(settings[key])
    }
    past = settings.get("history") if hasattr(settings.get("history"), "columns") else None
    if past is not None:
        settings["history"] = _HISTORY_FROM_MEMORY
    elif getattr(settings.get("history"), "ndim", 0):
        raise InputError(
            "history is a DataFrame, a file or a number of steps: put an array of past readings in "
            "front of the others, and give their number"
        )
    return tables, past


def _names_files(source: Any) -> bool:
    items = source if isinstance(source, list | tuple) else [source]
    return all(isinstance(item, str | os.PathLike) for item in items)


def _store_data(experiment: Experiment, folder: Path) -> tuple[Experiment, Scenario]:
    """Save data that came from memory, so that the folder's scenario can repeat the run.

    Give the experiment as a resume will find it, and the scenario to store.
    """
    scenario, dataset, history = experiment.scenario, experiment.dataset, experiment.history
    stored: dict[str, Any] = {}
    if not (scenario.readings or dataset.synthetic):
        from cachenet.files.options import ReadOptions
        from cachenet.files.writing import write_pair

        readings, positions = write_pair(dataset, folder)
        stored = ReadOptions().model_dump()
        stored |= {"readings": (readings.name,), "positions": positions.name}
    found = dict(stored)
    if history and str(scenario.history).endswith(_HISTORY_FROM_MEMORY):
        from cachenet.files.writing import write_readings

        file = folder.absolute() / "history.csv"
        write_readings(replace(dataset, readings=history.readings, times=history.times), file)
        stored["history"], found["history"] = file.name, str(file)
    experiment = replace(experiment, scenario=scenario.model_copy(update=found))
    return experiment, scenario.model_copy(update=stored)
