"""What several benchmarks share: one run with its tables, and a tally of targets."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Mask
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import load_dataset, prepare
from cachenet.study.run import execute
from cachenet.study.windows import ScoredWindow
from cachenet.world.dataset import Dataset


@dataclass(frozen=True)
class Outcome:
    """A run's summary, the rows of its field.csv, and each window's CPU time."""

    summary: dict[str, Any]
    steps: slice
    field: Floats
    std: Floats
    sampled: Mask
    cache_nmse: Floats
    seconds: Floats

    @property
    def bytes(self) -> float:
        return self.summary["bytes"]["overhead"] / self.summary["windows"]

    def rmse(self, truth: Floats, scored: Mask | None = None) -> float:
        """Over the readings that no cache sampled, or those of them that are `scored`."""
        chosen = ~self.sampled if scored is None else ~self.sampled & scored[self.steps]
        return float(np.sqrt(np.nanmean((self.field - truth[self.steps])[chosen] ** 2)))

    def cover(self, truth: Floats, rows: int | None = None) -> float:
        """The share of unsampled readings within the 95% interval, in the first `rows`."""
        excess = (np.abs(self.field - truth[self.steps]) - 1.96 * self.std)[:rows]
        excess = excess[~self.sampled[:rows] & ~np.isnan(excess)]
        return float((excess <= 0).mean())


def dataset_of(readings: Floats, positions: Floats) -> Dataset:
    sensors, times = ([str(each) for each in range(count)] for count in readings.shape[::-1])
    return Dataset(sensors, times, readings, positions)


def real_networks() -> list[Path]:
    """The folders under CACHENET_DATA, each with a readings.csv and a sensors.csv."""
    root = os.environ.get("CACHENET_DATA")
    folders = sorted(file.parent for file in Path(root).glob("*/readings.csv")) if root else []
    if not folders:
        print("skipped the real networks: set CACHENET_DATA to a folder that holds some")
    return folders


def loaded(folder: str) -> Dataset:
    files = {"readings": f"{folder}/readings.csv", "positions": f"{folder}/sensors.csv"}
    return load_dataset(build_scenario(files))


def is_intermittent(data: Dataset) -> bool:
    return bool((data.readings[:] == 0).mean() > 0.3)


def run(dataset: Dataset | None = None, changed: Floats | None = None, **settings: Any) -> Outcome:
    """Run inline, on the synthetic field or on a `dataset` whose readings may be `changed`."""
    if dataset and changed is not None:
        dataset = replace(dataset, readings=changed)
    experiment = prepare(build_scenario(settings | {"backend": "inline"}), dataset)
    fields, stds, sampled, errors, clock = [], [], [], [], [time.process_time()]

    def keep(window: ScoredWindow) -> None:
        fields.append(window.field)
        stds.append(window.field * np.nan if window.field_std is None else window.field_std)
        sampled.append(window.sampled[window.field_rows])
        squares = np.nansum((window.estimates - window.truth) ** 2, axis=(1, 2))
        errors.append(squares / (np.nansum(window.truth**2) or np.nan))
        clock.append(time.process_time())

    summary = execute(experiment, on_window=keep)
    tables = [np.concatenate(rows) for rows in (fields, stds, sampled)]
    steps = slice(experiment.starts[0], experiment.starts[0] + len(tables[0]))
    return Outcome(summary, steps, *tables, np.nanmean(errors, axis=0), np.diff(clock))


class Targets:
    """Prints each figure beside its target, and remembers whether all hold."""

    def __init__(self) -> None:
        self.hold = True

    def check(self, name: str, value: float, most: float, least: float = -np.inf) -> None:
        holds = least <= value <= most
        target = f"at most {most:g}" if least == -np.inf else f"{least:g} to {most:g}"
        print(f"    {name}: {value:.3g}; target {target}{'' if holds else '  MISSED'}", flush=True)
        self.hold &= holds
