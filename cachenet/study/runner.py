"""Checking a study's runs against the data, and doing them."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from cachenet.errors import InputError, RunError, blaming
from cachenet.files.options import ReadOptions
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import Experiment, load_dataset, prepare
from cachenet.sim.scenario.study_file import Values
from cachenet.study.identity import data_digest, run_key
from cachenet.study.inputs import fingerprints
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
        keys: After `check`, the key of each run. A tuned point's follow once its trials are done.
        solved: How many runs `finish` has done.
        windows: After `check`, how many windows the scored runs have.
    """

    def __init__(
        self,
        study: Study,
        load: Callable[[Scenario], Dataset] = load_dataset,
        past: "pd.DataFrame | None" = None,
    ) -> None:
        self.study, self._load, self.past = study, load, past
        self.datasets: dict[str, Dataset] = {}
        self.keys: dict[Run, str] = {}
        self.windows = self.solved = 0
        self._digests: dict[str, str] = {}

    def for_study(self, study: Study) -> "Runner":
        """Give a runner of another study, which gets its data in the same way."""
        return Runner(study, self._load, self.past)

    def check(self) -> Fingerprints:
        """Raise `InputError` if any run is unfit, and else give fingerprints of all that is read.

        Every seed is checked, since it moves the synthetic sensors and with them the graph.
        """
        study = self.study
        kept, prints, skipped = list[Point](), list[Values](), dict(study.skipped)
        for number, point in enumerate(study.points):
            try:
                some = next(iter(point.candidates), {})
                experiments = (self.experiment(Run(number, seed), some) for seed in study.seeds)
                first = next(experiments)
                keys = list(map(self.key, itertools.chain([first], experiments)))
            except InputError as error:
                if not point.optional:
                    raise
                skipped[study.name(point)] = str(error.__cause__ or error)
                continue
            if not point.candidates:
                self.keys |= {Run(len(kept), s): k for s, k in zip(study.seeds, keys, strict=True)}
            with blaming(f"entry {point.label!r}: tune"):
                kept.append(replace(point, holdout=_holdout(first)) if point.candidates else point)
            prints.append(fingerprints(first))
            self.windows += len(first.starts) * len(study.seeds)
        if not kept:
            raise InputError(next(iter(skipped.values())))
        self.study = replace(study, points=kept, skipped=skipped)
        self.keys |= {trial: self.key(self.experiment(trial)) for trial in self.study.trials}
        return prints

    def finish(
        self, store: MemoryStore, advance: Callable[[Run], None] = lambda run: None
    ) -> Results:
        """Do the runs that `store` lacks. However that ends, its tables hold all that are done."""
        study = self.study
        with store.locked():
            try:
                # All trials come first, since they decide the settings of the scored runs.
                for stage in filter(None, (study.trials, study.runs)):
                    self.identify(Results(study, store.read()))
                    store.write(done := Results(study, store.read()))
                    missing = [run for run in stage if run not in done.summaries]
                    if not missing:
                        continue
                    tasks = (self._task(run, done) for run in missing)
                    with contextlib.closing(store.solve(tasks)) as solved:
                        for run in solved:
                            self.solved += 1
                            advance(run)
                store.write(results := Results(study, store.read()))
            except BaseException:
                # Ctrl-C can come between any two steps, so only what is stored is sure.
                store.write(Results(study, store.read()))
                raise
        return results

    def identify(self, done: Results) -> None:
        """Give keys to the runs of each tuned point whose trials are `done`."""
        for number in range(len(self.study.points)):
            if chosen := done.chosen(number):
                for run in (Run(number, seed) for seed in self.study.seeds):
                    self.keys[run] = self.keys.get(run) or self.key(self.experiment(run, chosen))

    def key(self, experiment: Experiment) -> str:
        """Give the key of one of this runner's experiments."""
        source = experiment.scenario.model_dump_json(include=_DATA_SETTINGS)
        return run_key(experiment, self._digests[source] if experiment.scenario.readings else None)

    def _task(self, run: Run, done: Results) -> tuple[Run, Experiment]:
        experiment = self.experiment(run, done.chosen(run.point))
        if run in self.keys and self.key(experiment) != self.keys[run]:
            raise RunError(
                f"{self.study.describe(run)}: its method's code or one of its files has changed "
                "since the study was started, so start it again"
            )
        return run, experiment

    def experiment(self, run: Run, chosen: Values | None = None) -> Experiment:
        """Prepare one run. `chosen` is what tuning gave for its point."""
        with blaming(self.study.describe(run)):
            scenario = self.study.scenario(run, chosen)
            if not scenario.readings:
                return prepare(scenario, past=self.past)
            source = scenario.model_dump_json(include=_DATA_SETTINGS)
            if source not in self.datasets:
                self.datasets[source] = self._load(scenario)
                self._digests[source] = data_digest(self.datasets[source])
            return prepare(scenario, self.datasets[source], self.past)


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
