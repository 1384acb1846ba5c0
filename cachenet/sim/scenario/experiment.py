"""A scenario made concrete. Whatever is wrong with the input is found here, before any run."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.base.progress import doing
from cachenet.errors import InputError
from cachenet.methods import find
from cachenet.recovery.options import Code
from cachenet.sim.node.job import Job
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.radio.meter import Meter, meter_for
from cachenet.sim.scenario.conditions import Conditions, check_method_follows, read_conditions
from cachenet.sim.scenario.job import build_job, with_defaults
from cachenet.sim.scenario.settings import Scenario
from cachenet.world.dataset import Dataset
from cachenet.world.field_settings import MAX_SYNTHETIC_STEPS
from cachenet.world.graph import Graph
from cachenet.world.layout import Network, lay_out
from cachenet.world.plans import Samples, Stream
from cachenet.world.synthetic import DEFAULT_STEPS, synthetic_field

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_WINDOWS = 10


class History(NamedTuple):
    """Past readings: (T, N) with NaN where one is missing, and the labels of their steps."""

    readings: Floats
    times: Sequence[str]


@dataclass(frozen=True)
class Experiment:
    """All that a run needs. It holds the true readings, which its `job` does not."""

    scenario: Scenario
    """With the defaults that depend on the data filled in."""
    dataset: Dataset
    network: Network
    job: Job
    starts: range
    """The first step of each window."""
    source: Code | None = None
    """The user's file that defines the method."""
    setup_seconds: float = 0.0
    history: History | None = None
    noise: float = 0.0
    """The standard deviation that the setting `snr` gives to the sensors' errors."""
    conditions: Conditions | None = None
    """The table of that setting. It stays here, and a driver is told of one window at a time."""

    def channel(self, start: int) -> Channel:
        """Give what the links and caches meet in a window, which its last step decides."""
        if self.conditions is None:
            return self.job.channel
        return self.conditions.at(start + self.scenario.window - 1, self.job)

    def graph(self, start: int) -> Graph:
        """Give the graph of a window, which need not be connected."""
        return self.channel(start).graph(self.job.graph)

    def new_meter(self) -> Meter | None:
        """Give an empty meter for the scenario's radio link, if it names one."""
        scenario = self.scenario
        return meter_for(scenario, self.job.graph, self.dataset.step_seconds, scenario.stride)

    def truth(self, start: int) -> Floats:
        """(W, N)."""
        return self.dataset.readings[start : start + self.scenario.window]

    def measured(self, start: int, truth: Floats) -> Floats:
        """Give what the sensors read, for the true rows from step `start` on."""
        return _with_noise(truth, start, self.noise, self.scenario.seed)

    def samples(self, start: int, truth: Floats) -> dict[int, Samples]:
        """Give each cache's samples of those rows, with their noise."""
        plan, measured = self.network.sample_plan, self.measured(start, truth)
        return {cache: plan.samples(cache, start, measured) for cache in self.job.graph.caches}


def prepare(
    scenario: Scenario, dataset: Dataset | None = None, past: "pd.DataFrame | None" = None
) -> Experiment:
    """Read the data, lay out the network and configure the method.

    `dataset` and `past` stand in for the scenario's readings and history, if those are loaded
    already or came from memory.
    """
    began = time.perf_counter()
    with doing("reading the data"):
        dataset = dataset or load_dataset(scenario)
    synthetic, steps = dataset.synthetic, len(dataset.readings)
    if "window" not in scenario.model_fields_set:
        # A longer window that a method prefers shrinks to fit.
        room = max(steps - _first_step(scenario), Scenario.model_fields["window"].default)
        scenario = scenario.model_copy(update={"window": min(scenario.window, room)})
    starts = _window_starts(scenario, steps)
    with doing("reading the history"):
        history, dataset = _history(scenario, dataset, starts, past)
    if history and np.isnan(history.readings).all():
        raise InputError(
            f"history = {scenario.history!r} holds no reading of these sensors: "
            "give more steps, or another file"
        )
    noise = _noise(scenario, dataset, starts)
    if history and isinstance(scenario.history, int):
        history = history._replace(readings=_with_noise(history.readings, 0, noise, scenario.seed))
    with doing("laying out the caches"):
        network = lay_out(scenario, dataset.sensors, dataset.positions, synthetic=synthetic)
    scenario = with_defaults(
        scenario,
        network,
        synthetic=synthetic,
        windows=len(starts),
        steps=steps if synthetic else None,
    )
    conditions = None
    if scenario.conditions is not None:
        with doing("reading the conditions"):
            conditions = read_conditions(Path(scenario.conditions))
            conditions.check(network.graph, scenario.loss_burst)
        last_steps = np.array(starts) + scenario.window - 1
        dataset = replace(dataset, warnings=[*dataset.warnings, *conditions.warnings(last_steps)])
    with doing("building the prior and the method"):
        job = build_job(scenario, network, history.readings if history else None, dataset.grid_side)
    doubts = job.method.check_data(scenario.for_methods(), dataset, starts)
    dataset = replace(dataset, warnings=[*dataset.warnings, *doubts])
    source, seconds = find(scenario.method).source, time.perf_counter() - began
    experiment = Experiment(
        scenario, dataset, network, job, starts, source, seconds, history, noise, conditions
    )
    if conditions:
        check_method_follows(scenario, job, map(experiment.graph, starts))
    experiment.new_meter()  # It refuses impossible figures.
    return experiment


def load_dataset(scenario: Scenario) -> Dataset:
    if not scenario.readings and not scenario.positions:
        return synthetic_field(scenario.model_copy(update={"steps": _synthetic_steps(scenario)}))
    if not scenario.readings:
        raise InputError("your own data needs both readings and positions: add --readings FILE")
    # The reader is slow to import, and the synthetic field does without it.
    from cachenet.files.loading import load

    return load(scenario.readings, scenario.positions, scenario)


def _noise(scenario: Scenario, dataset: Dataset, starts: range) -> float:
    """σ = √(power / 10^(snr / 10)), or 0.

    The power is the variance of the user's readings, whose zero is arbitrary. For the synthetic
    field it is the mean square over the steps that are solved.
    """
    if scenario.snr is None:
        return 0.0
    if dataset.synthetic:
        steps = range(starts[0], starts[-1] + scenario.window)
        power = np.mean([np.mean(dataset.readings[step : step + 1] ** 2) for step in steps])
    else:
        power = np.nanvar(dataset.readings[:])
    return math.sqrt(power * 10 ** (-scenario.snr / 10))


def _with_noise(readings: Floats, start: int, noise: float, seed: int) -> Floats:
    """A reading's error follows from its step, so every cache and window sees the same one."""
    if not noise:
        return readings
    errors = [
        np.random.default_rng([Stream.NOISE, step, seed]).standard_normal(len(row))
        for step, row in enumerate(readings, start)
    ]
    return readings + noise * np.array(errors)


def _first_step(scenario: Scenario) -> int:
    """Steps that the prior learns from are never scored."""
    return max(scenario.start, scenario.history if isinstance(scenario.history, int) else 0)


def _synthetic_steps(scenario: Scenario) -> int:
    windows = scenario.windows if isinstance(scenario.windows, int) else 1
    needed = _first_step(scenario) + (windows - 1) * scenario.stride + scenario.window
    steps = min(max(DEFAULT_STEPS, needed), MAX_SYNTHETIC_STEPS)
    steps = scenario.steps or (DEFAULT_STEPS if scenario.window > DEFAULT_STEPS else steps)
    _window_starts(scenario, steps)  # A long field is slow to make, so a refusal comes first.
    return steps


def _window_starts(scenario: Scenario, steps: int) -> range:
    first, window = _first_step(scenario), scenario.window
    if window > steps:
        raise InputError(
            f"window = {window} is longer than the data, which has {steps} steps: "
            f"use at most {steps}"
        )
    if first + window > steps:
        name = "start" if first == scenario.start else "history"
        raise InputError(
            f"{name} = {first} leaves no room for a window of {window} in {steps} steps: "
            f"use at most {steps - window}"
        )
    starts = range(first, steps - window + 1, scenario.stride)
    if scenario.windows == "all":
        return starts
    if scenario.windows and scenario.windows > len(starts):
        raise InputError(
            f"windows = {scenario.windows}, but the data has room for {len(starts)}: "
            "use that many, or 'all'"
        )
    return starts[: scenario.windows or DEFAULT_WINDOWS]


def _history(
    scenario: Scenario, dataset: Dataset, starts: range, past: "pd.DataFrame | None"
) -> tuple[History | None, Dataset]:
    """Give the past readings, and the dataset with the notes and warnings about them."""
    if (given := scenario.history) is None:
        return None, dataset
    if isinstance(given, int):
        note = f"the method learns from {given} steps; windows begin at step {starts[0]}"
        history = History(dataset.readings[:given], dataset.times[:given])
        return history, replace(dataset, notes=[*dataset.notes, note])
    from cachenet.files.loading import load_history

    source = [given] if past is None else past
    readings, times, remarks = load_history(source, dataset.sensors, scenario)
    rows = dict(zip(times, readings, strict=True))
    warnings = [*dataset.warnings, *remarks.warnings]
    # Equal labels alone prove nothing: two files may both count their steps from 0.
    if any(
        np.array_equal(rows[label], dataset.readings[step : step + 1][0], equal_nan=True)
        and not np.isnan(rows[label]).all()
        for step in range(starts[0], starts[-1] + scenario.window)
        if (label := dataset.times[step]) in rows
    ):
        warnings.append(
            "the history holds steps that are scored, so the errors are too low to publish: "
            "give only earlier readings, or --history STEPS"
        )
    layout = dict(dataset.layout)
    if layout and past is None:
        of_data = [each for each in layout["layout"] if each.get("holds") != "history"]
        layout["layout"] = of_data + remarks.layouts
    notes = [*dataset.notes, *remarks.notes]
    return History(readings, times), replace(dataset, notes=notes, warnings=warnings, layout=layout)
