"""Checking a study's runs against the data, and doing them."""

import contextlib
import hashlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from cachenet.errors import InputError, blaming
from cachenet.files.options import ReadOptions
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import Experiment, load_dataset, prepare
from cachenet.sim.scenario.study_file import Values
from cachenet.study.inputs import contents, fingerprints, side_files
from cachenet.study.plan import Point, Run, Study
from cachenet.study.results import Results
from cachenet.study.stores import Fingerprints, MemoryStore
from cachenet.world.dataset import Dataset

if TYPE_CHECKING:
    import pandas as pd

_DATA_SETTINGS = {"readings", "positions", *ReadOptions.model_fields}


class Runner:
    """Makes each run's experiment, and has a store solve those that it lacks.

    `load` gives the user's data, and `past` stands in for a file of history.

    Attributes:
        study: After `check`, without the points that were skipped, and with their holdouts.
        datasets: Users' data, read once for all the runs that use it.
        windows: After `check`, how many windows the scored runs have.
    """

    def __init__(
        self,
        study: Study,
        load: Callable[[Scenario], Dataset] = load_dataset,
        past: "pd.DataFrame | None" = None,
    ) -> None:
        self.study, self._load, self._past = study, load, past
        self.datasets: dict[str, Dataset] = {}
        self.windows = 0

    def check(self) -> Fingerprints:
        """Raise `InputError` if any run is unfit, and else give fingerprints of all that is read.

        Every seed is checked, since it moves the synthetic sensors and with them the graph.
        """
        study, files = self.study, set[Path]()
        kept, prints, skipped = list[Point](), list[Values](), dict(study.skipped)
        for number, point in enumerate(study.points):
            try:
                some = next(iter(point.candidates), {})
                first = self.experiment(Run(number, study.seeds[0]), some)
                for seed in study.seeds[1:]:
                    self.experiment(Run(number, seed), some)
            except InputError as error:
                if not point.optional:
                    raise
                skipped[study.name(point)] = str(error.__cause__ or error)
                continue
            with blaming(f"entry {point.label!r}: tune"):
                kept.append(replace(point, holdout=_holdout(first)) if point.candidates else point)
            files.update(*side_files(first).values())
            prints.append(fingerprints(first))
            self.windows += len(first.starts) * len(study.seeds)
        if not kept:
            raise InputError(next(iter(skipped.values())))
        self.study = replace(study, points=kept, skipped=skipped)
        for trial in self.study.trials:
            files.update(*side_files(self.experiment(trial)).values())
        digest = hashlib.sha256()
        for dataset in self.datasets.values():
            digest.update(dataset.positions.tobytes() + dataset.readings[:].tobytes())
        for content in contents(sorted(files)):
            digest.update(content)
        if self._past is not None:
            digest.update(self._past.to_csv().encode())
        return Fingerprints(digest.hexdigest(), prints)

    def finish(
        self, store: MemoryStore, advance: Callable[[Run], None] = lambda run: None
    ) -> Results:
        """Do the runs that `store` lacks. However that ends, its tables hold all that are done."""
        study = self.study
        with store.locked():
            try:
                store.write(Results(study, store.read()))
                # All trials come first, since they decide the settings of the scored runs.
                for stage in (study.trials, study.runs):
                    done = Results(study, store.read())
                    missing = [run for run in stage if run not in done.summaries]
                    if not missing:
                        continue
                    tasks = ((run, self.experiment(run, done.chosen(run.point))) for run in missing)
                    with contextlib.closing(store.solve(tasks)) as solved:
                        for run in solved:
                            advance(run)
                store.write(results := Results(study, store.read()))
            except BaseException:
                # Ctrl-C can come between any two steps, so only what is stored is sure.
                store.write(Results(study, store.read()))
                raise
        return results

    def experiment(self, run: Run, chosen: Values | None = None) -> Experiment:
        """Prepare one run. `chosen` is what tuning gave for its point."""
        with blaming(self.study.describe(run)):
            scenario = self.study.scenario(run, chosen)
            if not scenario.readings:
                return prepare(scenario, past=self._past)
            source = scenario.model_dump_json(include=_DATA_SETTINGS)
            if source not in self.datasets:
                self.datasets[source] = self._load(scenario)
            return prepare(scenario, self.datasets[source], self._past)


def _holdout(experiment: Experiment) -> Values:
    """Find steps for the trials that `experiment` does not score.

    Another seed is another synthetic field, but the same readings of the user's. There the trials
    get as many windows as are scored, or as many as fit: just before the scored steps, in the
    second half of the history, or after the scored steps, whichever first has the most room.
    """
    scenario, starts = experiment.scenario, experiment.starts
    if scenario.measurements == "all":
        raise InputError('measurements = "all" leaves no reading to judge the candidates on')
    if experiment.dataset.synthetic:
        return {}
    window, stride = scenario.window, scenario.stride
    learned = scenario.history if isinstance(scenario.history, int) else 0

    def fitting(first: int, end: int) -> int:
        return min(len(range(first, end - window + 1, stride)), len(starts))

    def ending_at(first: int, end: int) -> Values:
        count = fitting(first, end)
        return {"start": end - window - (count - 1) * stride, "windows": count}

    options, after = [ending_at(learned, starts[0])], starts[-1] + window
    if half := learned // 2:
        options.append(ending_at(half, starts[0]) | {"history": half})
    options.append({"start": after, "windows": fitting(after, len(experiment.dataset.times))})
    if not (best := max(options, key=lambda option: int(option["windows"])))["windows"]:
        raise InputError(
            "it needs steps of your data that are not scored, and no window of them is left: "
            "give fewer windows, or a later start"
        )
    return best | {"window": window}
