"""`cachenet.sweep` and `cachenet.compare`."""

from __future__ import annotations

import contextlib
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachenet.api.runs import split_off_data
from cachenet.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Mapping, Sequence

    import pandas as pd

    from cachenet.sim.scenario.study_file import StudyFile
    from cachenet.study.plan import Study
    from cachenet.study.results import Results
    from cachenet.study.runner import Runner

_READINGS_FROM_MEMORY = "your readings"


def sweep(
    scenario: str | os.PathLike[str] | None = None,
    *,
    vary: Mapping[str, Sequence[Any]] | None = None,
    entries: Sequence[Mapping[str, Any]] = (),
    seeds: int | None = None,
    target: float | None = None,
    table: str | Sequence[str] = "means",
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> Any:
    """Run a study over several seeds, as `cachenet sweep` does.

    Args:
        scenario: A TOML file, which may have `[vary]` and `[[entry]]`, or a shipped example's name.
        vary: For each varied setting, its values. These are added to the file's.
        entries: Dicts with the keys of an `[[entry]]`, in place of the file's.
        seeds: How many seeds, counting up from the setting `seed`. Default: 5.
        target: A cache error to reach, as NMSE on the synthetic field and RMSE on your own data.
            The tables then have `overhead_to_target` and `rounds_to_target`, for one window.
        table: Which table to give: "means", "runs", "traces" or "tuning", with the columns of
            sweep.csv, runs.csv, traces.csv and tuning.csv. Several names give a list of tables.
        out: A folder for the results. If it holds the same sweep, only the missing runs are done.
            Without it, no file is written.
        jobs: The most runs at once. Default: one for each core.
        scheduler: The address of a Dask cluster to run on.
        **settings: For all entries, as for `run`. Wherever a method is named, it may be a class.

    Returns:
        A pandas DataFrame, or a list of them. The runs' warnings become Python warnings.

    Raises:
        InputError: Before anything runs, if a setting or a file is wrong.
        RunError: If a run cannot finish.

    Example:
        >>> entries = [{"label": "6 bits", "method": "flood", "flood_bits": 6}, {"method": "local"}]
        >>> vary = {"measurements": [4, 8]}
        >>> means = sweep(entries=entries, vary=vary, seeds=2, windows=1, jobs=1)
        >>> means[["label", "measurements", "runs"]].values.tolist()
        [['6 bits', 4, 2], ['6 bits', 8, 2], ['local', 4, 2], ['local', 8, 2]]
    """
    from cachenet.study.parallel import connect
    from cachenet.study.plan import plan_sweep
    from cachenet.study.results import Results
    from cachenet.study.stores import MemoryStore, SweepFolder

    tables = _chosen(table, {"means": Results.point_records, "runs": Results.run_records})
    if jobs is not None and (type(jobs) is not int or jobs < 1):
        raise InputError(f"jobs = {jobs!r}: should be a whole number from 1, or None for all cores")
    if target is not None:
        settings["target"] = target
    with _runner(plan_sweep, scenario, settings, vary or {}, entries, seeds) as runner:
        inputs, store = runner.check(), MemoryStore()
        if scheduler is not None:
            connect(scheduler).close()
        if out is not None:
            store = SweepFolder.claim(Path(out), runner.study, inputs)
            runner.study = store.study
        store.jobs, store.scheduler = jobs, scheduler
        return tables(runner.finish(store))


def compare(
    scenario: str | os.PathLike[str] | None = None,
    *,
    methods: Sequence[str | type] = (),
    entries: Sequence[Mapping[str, Any]] = (),
    table: str | Sequence[str] = "runs",
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Any:
    """Run several methods on the same samples, as `cachenet compare` does.

    Args:
        scenario: A TOML file, which may have `[vary]` and `[[entry]]`, or a shipped example's name.
        methods: Names, files or classes. Without these or entries, ours that fit are taken.
        entries: Dicts with the keys of an `[[entry]]`, in place of the file's.
        table: Which table to give: "runs", "traces" or "tuning", with the columns of compare.csv,
            traces.csv and tuning.csv. Several names give a list of tables.
        out: A new or empty folder for the results. Without it, no file is written.
        **settings: For all methods, as for `run`.

    Returns:
        A pandas DataFrame, or a list of them. The runs' warnings become Python warnings.

    Raises:
        InputError: Before anything runs, if a setting or a file is wrong.
        RunError: If a run cannot finish.

    Example:
        >>> runs = compare(methods=["centralized", "flood"], windows=1)
        >>> runs[["label", "coordinator"]].values.tolist()
        [['centralized', True], ['flood', False]]
    """
    from cachenet.files.disk import claim_folder
    from cachenet.study.plan import plan_comparison
    from cachenet.study.results import Results
    from cachenet.study.stores import ComparisonFolder, MemoryStore

    tables = _chosen(table, {"runs": Results.comparison_records})
    if "method" in settings or isinstance(methods, str | type):
        raise InputError("compare runs several methods: give them as methods=[...]")
    vary = {"method": methods} if len(methods) else {}
    with _runner(plan_comparison, scenario, settings, vary, entries, None) as runner:
        inputs = runner.check()
        if out is None:
            return tables(runner.finish(MemoryStore(jobs=1)))
        folder = ComparisonFolder(claim_folder(Path(out), "compare"), runner.study, inputs)
        results = runner.finish(folder)
    from cachenet.study.report import write_plot

    write_plot(results, folder.path)
    return tables(results)


@contextlib.contextmanager
def _runner(
    plan: Callable[[StudyFile], Study],
    scenario: str | os.PathLike[str] | None,
    settings: dict[str, Any],
    vary: Mapping[str, Sequence[Any]],
    entries: Sequence[Mapping[str, Any]],
    seeds: int | None,
) -> Iterator[Runner]:
    """Give the runner of a study. A method's class keeps its name until the block ends."""
    from threadpoolctl import threadpool_limits

    from cachenet.files.loading import load
    from cachenet.methods import named, refuse_while_loading
    from cachenet.sim.scenario.experiment import load_dataset
    from cachenet.sim.scenario.study_file import read_study
    from cachenet.study.runner import Runner

    refuse_while_loading()
    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError("the first argument is a scenario file: give data as readings=...")
    data, past = split_off_data(settings)
    settings |= dict.fromkeys(data, _READINGS_FROM_MEMORY)

    def read(own: Any) -> Any:
        return load(data.get("readings", own.readings), data.get("positions", own.positions), own)

    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        specs: dict[type, str] = {}

        def spelled(value: Any) -> Any:
            if isinstance(value, type):
                specs[value] = specs.get(value) or stack.enter_context(named(value))
                return specs[value]
            if isinstance(value, dict):
                return {key: spelled(item) for key, item in value.items()}
            return list(map(spelled, value)) if isinstance(value, list | tuple) else value

        path = Path(scenario) if scenario else None
        given = read_study(path, spelled(settings), spelled(vary), seeds, spelled(entries))
        yield Runner(plan(given), read if data else load_dataset, past)


def _chosen(
    table: str | Sequence[str], own: Mapping[str, Callable[[Results], list[dict[str, Any]]]]
) -> Callable[[Results], pd.DataFrame | list[pd.DataFrame]]:
    """Check the names of the tables before any run, and give the function that makes them."""
    import pandas as pd

    from cachenet.study.results import Results

    makers = {**own, "traces": Results.trace_records, "tuning": Results.tuning_records}
    names = [table] if isinstance(table, str) else list(table)
    if unknown := [name for name in names if name not in makers]:
        raise InputError(f"there is no table {unknown[0]!r}: choose among {', '.join(makers)}")

    def tables(results: Results) -> pd.DataFrame | list[pd.DataFrame]:
        skipped = [f"skipped {name}: {why}" for name, why in results.study.skipped.items()]
        for warning in (*skipped, *results.warnings()):
            warnings.warn(warning, stacklevel=3)
        frames = [pd.DataFrame(makers[name](results)) for name in names]
        # A measure that no run has would otherwise be a column of objects.
        frames = [f.astype(dict.fromkeys(f.columns[f.isna().all()], float)) for f in frames]
        return frames[0] if isinstance(table, str) else frames

    return tables
