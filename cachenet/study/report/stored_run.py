"""Reading a run folder back, row by row, whether or not the run finished.

The scenario is read as plain TOML, so nothing here can import a method's code.
"""

import contextlib
import csv
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.base.text import from_cell
from cachenet.files.disk import CHECKPOINT, read_json
from cachenet.recovery.settings import checked_bounds, plain_bounds
from cachenet.study.run_folder import read_settings, read_summary
from cachenet.study.summary import Outcome
from cachenet.world.graph import Edge
from cachenet.world.scores import ErrorSums

MOST_TRACES = 10
_REPLACED_WHOLE = ("links.csv", "caches.csv")


@dataclass(frozen=True)
class Step:
    """One step's values at every sensor. `std` and `sampled` are None if the folder lacks them."""

    time: str
    truth: Floats
    estimate: Floats
    std: Floats | None
    sampled: Mask | None


class FieldTables:
    """The tables that the folders of a run and of a fill have in common.

    Attributes:
        label: What made the field.
        bounds: The least and the most that a value can be. None leaves a side open.
        fills_gaps: Whether every reading was used, so that none can score the field.
    """

    def __init__(
        self,
        folder: Path,
        label: str,
        data: Mapping[str, Any],
        bounds: Sequence[float | None] | None,
        *,
        fills_gaps: bool,
    ) -> None:
        """`data` is that key of the summary."""
        self._folder = folder
        # A killed or running run has rows, whole or torn, beyond what its checkpoint vouches for.
        unfinished = (folder / CHECKPOINT).exists()
        self._sizes = read_json(folder / CHECKPOINT)["sizes"] if unfinished else None
        self.layout = read_json(folder / "layout.json")
        self.label, self.fills_gaps = label, fills_gaps
        self.quantity, self.unit = data["quantity"], data["unit"]
        self.bounds = bounds or (None, None)

    def has(self, name: str) -> bool:
        """Say whether the folder holds the optional file `name`."""
        return (self._folder / name).is_file() and self._size(name) > 0

    def records(self, name: str) -> Iterator[dict[str, str]]:
        """Give the rows of a CSV file, by its column names."""
        return csv.DictReader(self._lines(name))

    def step_numbers(self) -> Indices:
        """Give the place in the data of each row of field.csv."""
        return np.arange(sum(1 for _ in self._rows("field.csv")))

    def steps(self) -> Iterator[Step]:
        """Give the rows of field.csv, each with the same row of the files laid out like it."""
        names = ["field.csv", "truth.csv", *filter(self.has, ("std.csv", "sampled.csv"))]
        for rows in zip(*map(self._rows, names), strict=True):
            values = {name: _numbers(row[1:]) for name, row in zip(names, rows, strict=True)}
            yield Step(
                from_cell(rows[0][0]),
                values["truth.csv"],
                values["field.csv"],
                values.get("std.csv"),
                values["sampled.csv"] == 1 if "sampled.csv" in values else None,
            )

    def _rows(self, name: str) -> Iterator[list[str]]:
        return itertools.islice(csv.reader(self._lines(name)), 1, None)

    def _size(self, name: str) -> float:
        if self._sizes is None or name in _REPLACED_WHOLE:
            return math.inf
        return float(self._sizes.get(name, 0))

    def _lines(self, name: str) -> Iterator[str]:
        left = self._size(name)
        with (self._folder / name).open("rb") as file:
            for line in file:
                if (left := left - len(line)) < 0:
                    return
                yield line.decode("utf-8-sig")


class StoredRun(FieldTables):
    """The files of one run. Of a file that is still growing, only finished windows are read."""

    def __init__(self, folder: Path, label: str = "") -> None:
        summary = read_summary(folder)
        self.settings = read_settings(folder)
        self.outcome = outcome = Outcome(summary, self.settings, label)
        # A method of the user's own may have a setting of that name.
        bounds = None
        with contextlib.suppress(ValueError):
            bounds = plain_bounds(checked_bounds(self.settings.get("bounds")))
        data = {**outcome.data, "unit": outcome.unit}
        super().__init__(folder, outcome.label, data, bounds, fills_gaps=outcome.fills_gaps)

    def traces(self, name: str, columns: Sequence[str]) -> list[Floats]:
        """Give `columns` of a file with a row for each window and round, as rows of one array each.

        At most `MOST_TRACES` windows are taken, evenly spread, and only rows with some value.
        """
        if not self.has(name):
            return []
        every = max(1, math.ceil(self.outcome.windows / MOST_TRACES))
        rows = (
            row
            for row in self.records(name)
            if int(row["window"]) % every == 0 and any(row[column] for column in columns[1:])
        )
        return [
            np.array([_numbers([row[column] for column in columns]) for row in window]).T
            for _, window in itertools.groupby(rows, key=lambda row: row["window"])
        ]

    def traffic(self) -> dict[Edge, int]:
        """Give the bytes that each edge of the whole graph carried, in both directions."""
        traffic = {(min(edge), max(edge)): 0 for edge in self.layout["edges"]}
        for link in self.records("links.csv"):
            if spent := int(link["peer"]):
                low, high = sorted((int(link["sender"]), int(link["receiver"])))
                traffic[low, high] += spent
        return traffic

    def outages(self) -> dict[Edge, list[range]]:
        """Give the windows in which the conditions took an edge out, for each edge that has any."""
        outages: dict[Edge, list[range]] = {}
        for change in self.records("graph.csv") if self.has("graph.csv") else ():
            spans = outages.setdefault((int(change["from"]), int(change["to"])), [])
            if change["up"] == "1":
                spans[-1] = range(spans[-1].start, int(change["window"]))
            else:
                spans.append(range(int(change["window"]), self.outcome.windows))
        return outages

    def step_numbers(self) -> Indices:
        """Give the place in the data of each row of field.csv, which may leave steps out."""
        rows = len(super().step_numbers())
        starts = np.array([int(row["start"]) for row in self.records("windows.csv")], dtype=int)
        steps = np.unique(starts[:, None] + np.arange(self.settings["window"]))
        return steps[:rows] if len(steps) >= rows else np.arange(rows)


def _numbers(cells: Sequence[str]) -> Floats:
    return np.array([float(cell or "nan") for cell in cells])


class Recovered:
    """Where and when a run's field.csv is wrong. Memory does not grow with sensors × steps.

    As in the summary, errors are over the readings that no cache sampled. If the folder does not
    say which those are, they are over all readings, and `knows_samples` is false.

    Attributes:
        times: The label of each step.
        numbers: The place of each step in the data.
        every: `kept` holds every so-manyth step.
        by_sensor: The sums of each sensor's errors.
        peaks: For each sensor, its largest error, which was at the step `peak_steps`.
        filled: How many missing readings got an estimate.
        empty: How many cells got none.
    """

    def __init__(self, run: FieldTables, most_cells: int) -> None:
        sensors = len(run.layout["sensors"])
        self.numbers = run.step_numbers()
        self.every = max(1, math.ceil(len(self.numbers) / max(most_cells // sensors, 2)))
        self.times: list[str] = []
        self.kept: list[Step] = []
        self.filled = self.empty = 0
        self.by_sensor, self.peaks = ErrorSums(*np.zeros((6, sensors))), np.zeros(sensors)
        self.peak_steps = np.zeros(sensors, dtype=int)
        self._by_step = np.zeros((len(self.numbers), len(self.by_sensor)))
        self.knows_samples = run.has("sampled.csv")
        self._all_sampled = run.fills_gaps
        with np.errstate(over="ignore", invalid="ignore"):
            for index, step in enumerate(run.steps()):
                self._add(index, step)

    @property
    def scored_readings(self) -> str:
        """Words for the readings that the errors are over."""
        if self.knows_samples:
            return "the readings that no cache sampled"
        return "all readings, since this folder does not record which were sampled"

    def worst_sensors(self, most: int) -> Indices:
        """Give the scored sensors with the largest RMSE, worst first."""
        scored = np.flatnonzero(self.by_sensor.errors)
        return scored[np.argsort(-self.by_sensor.rmse[scored], kind="stable")[:most]]

    def course(self, pooled: int) -> tuple[Floats, Floats]:
        """Give the middle step and the RMSE of each `pooled` steps in a row."""
        firsts = np.arange(0, len(self.times), pooled)
        sums = ErrorSums(*np.add.reduceat(self._by_step, firsts).T)
        middles = (firsts + np.minimum(firsts + pooled, len(self.times)) - 1) // 2
        return self.numbers[middles].astype(float), sums.rmse

    def _add(self, index: int, step: Step) -> None:
        self.times.append(step.time)
        if index % self.every == 0:
            self.kept.append(step)
        measured, estimated = np.isfinite(step.truth), np.isfinite(step.estimate)
        self.filled += int((estimated & ~measured).sum())
        self.empty += int((~estimated).sum())
        scored = measured & estimated & (not self._all_sampled)
        if step.sampled is not None:
            scored &= ~step.sampled
        errors = np.where(scored, step.estimate - step.truth, np.nan)
        self.by_sensor = self.by_sensor.plus(ErrorSums.of(errors[None], step.std, axis=0))
        self._by_step[index] = ErrorSums.of(errors)
        larger = np.abs(errors) > np.abs(self.peaks)
        self.peaks[larger], self.peak_steps[larger] = errors[larger], index
