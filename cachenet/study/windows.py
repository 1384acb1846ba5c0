"""Sliding the window: hand out samples, have a driver solve, and score what comes back."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.base.progress import doing
from cachenet.recovery.interface import Status, worst
from cachenet.sim.node.job import Driver, Solution
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.scenario.experiment import Experiment
from cachenet.study.yardsticks import score_yardsticks
from cachenet.world.plans import Samples
from cachenet.world.scores import Errors, ErrorSums, FieldErrors, score


@dataclass(frozen=True)
class SampledWindow:
    """One window before it is solved."""

    index: int
    start: int
    truth: Floats
    """(W, N)."""
    measured: Floats
    """The same with the sensors' noise. Samples come from this, and scores from `truth`."""
    samples: Mapping[int, Samples]
    sampled: Mask
    """(W, N): the readings that some cache holds."""
    field_steps: range
    """The steps that field.csv takes from this window."""
    first_new: int
    """The first row that no earlier window had."""

    @property
    def field_rows(self) -> slice:
        """The rows of `field_steps`."""
        return slice(self.field_steps.start - self.start, self.field_steps.stop - self.start)

    def yardsticks(self, positions: Floats) -> dict[str, FieldErrors]:
        """Score the plain guesses on the rows of `field_steps`."""
        rows = self.field_rows
        return score_yardsticks(
            self.truth[rows], self.sampled[rows], positions, self.measured[rows]
        )


@dataclass(frozen=True)
class ScoredWindow(SampledWindow):
    """One window with its solution, and the errors of that."""

    status: Status
    solution: Solution
    channel: Channel
    """What its links and caches met."""
    estimates: Floats
    """(C, W, N); NaN for a cache that has none."""
    stds: Floats | None
    """Like `estimates`, if any cache gave error bars."""
    errors: Errors
    """Of every cache's estimate of the whole field."""
    field: Floats
    """This window's rows of field.csv, each sensor from its own cache."""
    field_std: Floats | None
    field_errors: FieldErrors
    readings_stored: int
    """The most raw readings in any one cache."""
    seconds: float

    @property
    def readings_sent(self) -> int:
        """What the sensors sent to the caches in the new steps."""
        first = self.first_new * self.truth.shape[1]
        return sum(int((own.entries >= first).sum()) for own in self.samples.values())

    @property
    def unsampled_errors(self) -> ErrorSums:
        """Those of `field` at the readings that no cache sampled."""
        rows = self.field_rows
        with np.errstate(over="ignore"):
            errors = np.where(self.sampled[rows], np.nan, self.field - self.truth[rows])
        return ErrorSums.of(errors, self.field_std)

    def trace(self) -> Iterator[tuple[int, Errors]]:
        """Give the caches' errors after each round that the method reported."""
        for round_, fields in sorted(self.solution.interims.items()):
            shaped = (field.reshape(self.truth.shape) for field in fields.values())
            yield round_, _pooled(shaped, self)


def sample_windows(experiment: Experiment, first: int = 0) -> Iterator[SampledWindow]:
    """Draw the samples of the experiment's windows, from number `first` on."""
    scenario = experiment.scenario
    overlapping = range(max(first - scenario.window, 0), first)
    written = max((_field_end(experiment, index) for index in overlapping), default=0)
    for index in range(first, len(experiment.starts)):
        start = experiment.starts[index]
        steps = range(max(written, start), max(written, _field_end(experiment, index)))
        written = steps.stop
        truth = experiment.truth(start)
        samples = experiment.samples(start, truth)
        sampled = np.zeros(truth.shape, dtype=bool)
        sampled.put(np.concatenate([own.entries for own in samples.values()]), True)
        first_new = max(scenario.window - scenario.stride, 0) if index else 0
        measured = experiment.measured(start, truth)
        yield SampledWindow(index, start, truth, measured, samples, sampled, steps, first_new)


def solve_windows(experiment: Experiment, driver: Driver, first: int = 0) -> Iterator[ScoredWindow]:
    """Solve and score the experiment's windows, from number `first` on."""
    windows = _solve_each(experiment, driver, first)
    filling = experiment.scenario.measurements == "all"
    return _filled_back(windows) if filling and experiment.job.method.stateful else windows


def _filled_back(windows: Iterator[ScoredWindow]) -> Iterator[ScoredWindow]:
    """Give the steps before the first window with a reading that window's earliest estimate."""
    leading: list[ScoredWindow] = []
    for window in windows:
        if window.sampled.any() or window.solution.estimates:
            for each in leading:
                first_row = [0] * len(each.field)
                std = None if window.field_std is None else window.field_std[first_row]
                yield replace(each, field=window.field[first_row], field_std=std)
            yield window
            yield from windows
            return
        leading.append(window)
    yield from leading


def _solve_each(experiment: Experiment, driver: Driver, first: int) -> Iterator[ScoredWindow]:
    suppliers, stateful = _suppliers(experiment), experiment.job.method.stateful
    earlier = (experiment.truth(start) for start in experiment.starts[:first])
    informed = experiment.scenario.history is not None or not all(map(_is_empty, earlier))
    for window in sample_windows(experiment, first):
        began, solution, empty = time.perf_counter(), Solution(), not window.sampled.any()
        channel = experiment.channel(window.start)
        if stateful or not empty:
            with doing(f"solving window {window.index}"):
                solution = driver.solve(window.start, window.samples, channel)
        # Before its first reading a method can only make numbers up, so those steps stay empty.
        if not (informed := informed or not empty):
            solution.estimates.clear()
        yield _scored(experiment, window, solution, channel, suppliers, time.perf_counter() - began)


def _field_end(experiment: Experiment, index: int) -> int:
    """The step from which field.csv is left to later windows.

    A step is taken from the first window that has it and any reading. To fill gaps, it is taken
    from a window that knows what came after: the one that has it in the middle, or, if the method's
    state remembers what came before, the last one that has it.
    """
    scenario, start = experiment.scenario, experiment.starts[index]
    end, following = start + scenario.window, start + scenario.stride
    if index + 1 == len(experiment.starts) or following >= end:
        return end
    filling = scenario.measurements == "all"
    if _is_empty(experiment.truth(start)) or (filling and experiment.job.method.stateful):
        return following
    if filling and not _is_empty(experiment.truth(following)):
        return (following + end) // 2
    return end


def _is_empty(readings: Floats) -> bool:
    return bool(np.isnan(readings).all())


def _scored(
    experiment: Experiment,
    window: SampledWindow,
    solution: Solution,
    channel: Channel,
    suppliers: Indices,
    seconds: float,
) -> ScoredWindow:
    truth, sampled, rows, status = window.truth, window.sampled, window.field_rows, solution.status
    estimates, stds = np.full((len(window.samples), *truth.shape), np.nan), None
    for cache, estimate in solution.estimates.items():
        if not np.isfinite(estimate.field).all():
            status = worst(status, Status.DIVERGED)
            continue
        estimates[cache] = estimate.field.reshape(truth.shape)
        if estimate.std is not None:
            stds = np.full_like(estimates, np.nan) if stds is None else stds
            stds[cache] = estimate.std.reshape(truth.shape)

    present, sensors = ~np.isnan(estimates[:, 0, 0]), np.arange(truth.shape[1])
    supplier = suppliers[present[suppliers].argmax(axis=0), sensors]
    field = estimates[supplier, :, sensors].T
    if experiment.scenario.measurements == "all":
        # Filling gaps leaves the readings as they are, not merely within the solver's tolerance.
        possible = window.measured.clip(*experiment.job.problem.bounds) == window.measured
        field = np.where(sampled & possible & (supplier == suppliers[0]), window.measured, field)
    stored = [
        len(window.samples[cache].entries) if estimate.stored is None else estimate.stored
        for cache, estimate in solution.estimates.items()
    ]
    return ScoredWindow(
        **vars(window),
        status=status,
        solution=solution,
        channel=channel,
        estimates=estimates,
        stds=stds,
        errors=_pooled(estimates, window),
        field=field[rows],
        field_std=None if stds is None else stds[supplier, rows, sensors].T,
        field_errors=score(field[rows], truth[rows], sampled[rows]),
        readings_stored=max(stored, default=0),
        seconds=seconds,
    )


def _pooled(estimates: Iterable[Floats], window: SampledWindow) -> Errors:
    return sum((score(own, window.truth, window.sampled).errors for own in estimates), Errors())


def _suppliers(experiment: Experiment) -> Indices:
    """(C, N): for each sensor, the caches that cover it and then the others, nearest first."""
    network = experiment.network
    distances = np.linalg.norm(network.centres[:, None] - experiment.dataset.positions, axis=2)
    foreign = np.ones(distances.shape, dtype=bool)
    for cache, own in enumerate(network.coverage):
        foreign[cache, own] = False
    return np.lexsort((distances, foreign), axis=0)
