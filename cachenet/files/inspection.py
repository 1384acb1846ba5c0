"""What `cachenet inspect` shows: how files were understood, for their owner to check."""

from collections.abc import Iterator, Sequence

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.base.text import counted
from cachenet.files.reading.records import TableRead
from cachenet.files.reading.rows import RowCounts
from cachenet.world.dataset import Dataset

_FIRST_STEPS, _FIRST_SENSORS = 5, 8


def report(dataset: Dataset, tables: Sequence[TableRead], most_sensors: int | None) -> list[str]:
    """Give the lines that describe a dataset, which was read from `tables`."""
    readings = dataset.readings[:]
    measured = " in ".join(filter(None, (dataset.quantity, dataset.unit)))
    shown = len(dataset.sensors[:most_sensors])
    more = len(dataset.sensors) - shown
    return [
        *dataset.notes,
        *("", "Rows", *_aligned(list(_rows(tables)), numbers=[0])),
        *(
            "",
            f"First steps{f' ({measured})' if measured else ''}",
            *_first_steps(dataset, readings),
        ),
        *("", "Sensors", *_sensors(dataset, readings[:, :shown])),
        *([f"  and {counted(more, 'other')}, which --all-sensors lists"] if more else []),
    ]


def _rows(tables: Sequence[TableRead]) -> Iterator[list[str]]:
    total = RowCounts.total(read.counts for read in tables)
    yield [f"{total.read:,}", "read", ""]
    for reason, count in total.skipped.items():
        owner = next((read for read in tables if reason in read.counts.examples), None)
        where = f" of {owner.table.name}" if owner and len(tables) > 1 else ""
        first = "first " if count > 1 else ""
        example = f"{first}{total.examples[reason]}{where}" if owner else ""
        yield [f"{count:,}", f"skipped: {reason}", example]


def _first_steps(dataset: Dataset, readings: Floats) -> list[str]:
    more = ["…"] * (len(dataset.sensors) > _FIRST_SENSORS)
    rows = [["time", *dataset.sensors[:_FIRST_SENSORS], *more]]
    for time, row in zip(dataset.times, readings[:_FIRST_STEPS], strict=False):
        rows.append([time, *map(_number, row[:_FIRST_SENSORS]), *more])
    return _aligned(rows, numbers=range(1, len(rows[0])))


def _sensors(dataset: Dataset, readings: Floats) -> list[str]:
    """A gap is a run of steps without a reading, between a sensor's first and its last."""
    rows = [["sensor", "first", "last", "readings", "least", "most", "gaps", "longest gap"]]
    for sensor, column in zip(dataset.sensors, readings.T, strict=False):
        if not (steps := np.flatnonzero(~np.isnan(column))).size:
            rows.append([sensor, "-", "-", "0", "-", "-", "-", "-"])
            continue
        gaps = np.diff(steps, append=steps[-1] + 1) - 1
        at = int(gaps.argmax())
        longest = (
            f"{counted(gaps[at], 'step')} after {dataset.times[steps[at]]}" if gaps[at] else "-"
        )
        span = dataset.times[steps[0]], dataset.times[steps[-1]]
        extremes = _number(column[steps].min()), _number(column[steps].max())
        rows.append(
            [sensor, *span, f"{len(steps):,}", *extremes, f"{np.count_nonzero(gaps):,}", longest]
        )
    return _aligned(rows, numbers=range(3, 7))


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.10g}"


def _aligned(rows: list[list[str]], numbers: Sequence[int]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(
            "  " + (cell.rjust(width) if at in numbers else cell.ljust(width))
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
