"""From records to the table of steps by sensors, and doubts about its values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.base.text import counted
from cachenet.errors import InputError
from cachenet.files.advice import Advice, Refusal
from cachenet.files.cells.times import MINUTE
from cachenet.files.names import quoted
from cachenet.files.reading.kinds import check_one_kind
from cachenet.files.reading.records import Part, ReadSoFar
from cachenet.files.reading.steps import Steps, lay_steps
from cachenet.files.reading.timeline import Codes, Timeline
from cachenet.world.quantities import Quantity, quantity_warnings

_SENSORS_LOOKED_AT = 8
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_USUAL = (*_NINES, *(-each for each in _NINES), -127, -7999, -8888, -32768, -32767, 32767, 65535)
_ALWAYS = (-9999, -99999, -999999)
_HUGE = 1e20
_JOINED_BY = {"counter": "latest", "held": "latest", "angle": "mean direction"}


@dataclass(frozen=True)
class Assembled:
    """The readings of one source, with a row per step and a column per sensor."""

    readings: Floats
    steps: Steps
    timeline: Timeline
    unit: str


def assemble(
    records: ReadSoFar, ids: Sequence[str | None], quantity: Quantity | None = None
) -> Assembled:
    """Lay the readings on steps, with a column for each of `ids`, which is empty for None."""
    name, options, remarks = records.name, records.options, records.remarks
    codes = {records.sensors[each]: at for at, each in enumerate(ids) if each is not None}
    columns = np.full(len(records.sensors), -1)
    columns[list(codes)] = list(codes.values())

    unit = records.unit_of(filter(None, ids))
    titles = [read.columns.header[at] for read in records.tables[-1:] for at in read.columns.time]
    line = records.times.timeline(name, "".join(titles[:1]), options)
    used = np.zeros(len(line.local), bool)
    for part in records.parts:
        times, wanted = np.broadcast_arrays(part.times, columns[part.sensors] >= 0)
        used[times[wanted]] = True
    few = list(codes)[:: -(-len(codes) // _SENSORS_LOOKED_AT)]
    own = [_times_of(records.parts, sensor) for sensor in few]
    steps = lay_steps(name, line, used, own, len(ids), options.step)

    readings = np.full((len(steps.labels), len(ids)), np.nan)
    counts = np.zeros(readings.size, np.int32)
    for cells, values in _placed(records.parts, steps, columns, len(ids)):
        readings.ravel()[cells] = values
        np.add.at(counts, cells, np.int32(1))
    merged = ""
    if counts.max() > 1:
        merged, averaged = _merge(records, steps, columns, readings, counts)
        if averaged.size:
            at_one_time = any(len(np.unique(times)) < len(times) for times in own)
            check_one_kind(records, line, steps, at_one_time or not options.step)
            _check_step_is_given(records, ids, steps, columns, int(averaged[0]))
            remarks.warnings += _overlap_warnings(records, steps, columns, len(ids), averaged)
            if quantity in _JOINED_BY:
                by_angle = quantity == "angle"
                joined = _joined(records.parts, line, steps, columns, len(ids), averaged, by_angle)
                readings.ravel()[averaged] = joined
                merged = merged.replace("averaged", f"joined by their {_JOINED_BY[quantity]}")
    records.parts.clear()

    if not counts.any():
        raise InputError(f"{name}: every reading is missing; give data with some numbers")
    missing = 1 - np.count_nonzero(counts) / counts.size
    remarks.notes.append(
        f"{name}: {counted(len(codes), 'sensor')}, {counted(len(readings), 'step')} from "
        f"{steps.labels[0]} to {steps.labels[-1]} ({line.description}; {steps.description}); "
        f"{100 * missing:.3g}% missing{merged}"
    )
    remarks.warnings += steps.warnings
    remarks.warnings += [f"{name}: {warning}" for warning in _sentinel_warnings(readings)]
    if quantity is None:
        doubts = quantity_warnings(readings, records.quantity, unit)
        remarks.warnings += [f"{name}: {warning}" for warning in doubts]
    if line.first_year and int(steps.labels[-1][:4]) + 100 <= date.today().year + 15:
        remarks.warnings.append(
            f"{name}: its years of two digits are taken to be past, ending {steps.labels[-1][:4]}; "
            'if they lie ahead, give --set "layout=[{first_year=2000}]"'
        )
    return Assembled(readings, steps, line, unit)


def _times_of(parts: Sequence[Part], sensor: int) -> Codes:
    found = [np.empty(0, np.int32)]
    for part in parts:
        if (own := part.sensors == sensor).any():
            times, own = np.broadcast_arrays(part.times, own)
            found.append(times[own])
    return np.concatenate(found)


def _placed(
    parts: Sequence[Part], steps: Steps, columns: Indices, width: int
) -> Iterator[tuple[Indices, Floats]]:
    """The readings, each with its index in the flattened table."""
    for part in parts:
        column = columns[part.sensors]
        present = ~np.isnan(part.values) & (column >= 0)
        yield (steps.of_code[part.times] * width + column)[present], part.values[present]


def _merge(
    records: ReadSoFar, steps: Steps, columns: Indices, readings: Floats, counts: Codes
) -> tuple[str, Indices]:
    """Give each cell that has several readings their mean. Say so, and give those that differed."""
    shared = [
        cells[several] + 1j * values[several]
        for cells, values in _placed(records.parts, steps, columns, readings.shape[1])
        for several in [counts[cells] > 1]
    ]
    # Complex numbers sort by cell and then by value, so that the order of rows cannot reach a sum.
    pairs = np.concatenate(shared)
    shared.clear()
    pairs.sort()
    cells = np.flatnonzero(counts > 1)
    ends = np.cumsum(counts[cells])
    starts = ends - counts[cells]
    least, most = pairs.imag[starts], pairs.imag[ends - 1]
    differ = least != most
    if not differ.any():
        return f"; {counted(len(pairs) - len(cells), 'repeated reading')} taken once", cells[differ]
    means = np.add.reduceat(pairs.imag, starts) / counts[cells]
    readings.ravel()[cells] = np.where(differ, means, least)
    return f"; {len(pairs):,} readings averaged into {len(cells):,}", cells[differ]


def _joined(
    parts: Sequence[Part],
    line: Timeline,
    steps: Steps,
    columns: Indices,
    width: int,
    wanted: Indices,
    by_angle: bool,
) -> Floats:
    """Give the latest reading in each of the `wanted` cells, or their mean direction in degrees."""
    instants = line.local - (0 if line.zones is None else line.zones.astype(np.int64) * MINUTE)
    found = []
    for part, (cells, values) in zip(parts, _placed(parts, steps, columns, width), strict=True):
        present = ~np.isnan(part.values) & (columns[part.sensors] >= 0)
        times, own = np.broadcast_to(part.times, present.shape)[present], np.isin(cells, wanted)
        found.append((cells[own], values[own], instants[times[own]]))
    cells, values, when = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort([values, when, cells])
    cells, values = cells[order], values[order]
    if not by_angle:
        return np.asarray(values[np.searchsorted(cells, wanted, side="right") - 1])
    arrows = np.add.reduceat(np.exp(1j * np.radians(values)), np.searchsorted(cells, wanted))
    degrees = np.angle(arrows, deg=True).round(10)
    return np.asarray(degrees if (values < 0).any() else degrees % 360)


def _check_step_is_given(
    records: ReadSoFar, ids: Sequence[str | None], steps: Steps, columns: Indices, cell: int
) -> None:
    """Different readings at one time, such as those of `cell`, are averaged only on request."""
    if records.options.step:
        return
    placed = _placed(records.parts, steps, columns, len(ids))
    found = np.concatenate([values[cells == cell] for cells, values in placed])
    step, column = divmod(cell, len(ids))
    raise Refusal(
        f"{records.name}: sensor {quoted(ids[column] or '')} has the readings {found.min():.10g} "
        f"and {found.max():.10g} at the repeated time {steps.labels[step]}",
        Advice("step", [steps.length], "to average such readings"),
        by_hand="remove one",
    )


def _overlap_warnings(
    records: ReadSoFar, steps: Steps, columns: Indices, width: int, averaged: Indices
) -> list[str]:
    """Files that disagree throughout are more likely two quantities than repeats of one."""
    tables = list(dict.fromkeys(part.table for part in records.parts))
    if len(tables) < 2:
        return []
    owners = np.full((2, len(steps.labels) * width), -1, np.int16)
    for owner, parts in zip(owners, (records.parts, records.parts[::-1]), strict=True):
        for part, (cells, _) in zip(parts, _placed(parts, steps, columns, width), strict=True):
            owner[cells] = tables.index(part.table)
    last, first = owners[:, averaged]
    if 2 * np.count_nonzero(first != last) < np.count_nonzero(owners[0] >= 0):
        return []
    at = (first != last).argmax()
    return [
        f"{tables[first[at]]} and {tables[last[at]]} have different readings for the same sensors "
        "and steps, which are averaged; if they hold different quantities, give only one"
    ]


def _sentinel_warnings(readings: Floats) -> list[str]:
    """Spot a constant that stands for a missing reading, such as -9999.

    A usual marker counts if it lies apart from the rest; any other value, if far apart.
    """
    values = readings[~np.isnan(readings)]
    usual = np.isin(values, _USUAL) | (values >= _HUGE) | (values <= -_HUGE)
    rest, markers = values[~usual], np.unique(values[usual])
    low, high = (rest.min(), rest.max()) if rest.size else (0.0, 0.0)
    suspects = [
        marker
        for marker in markers[:: max(len(markers) // 4, 1)]
        if max(low - marker, marker - high) > (high - low) / 4 or marker in _ALWAYS
    ]
    for extreme in (low, high) if low < high else ():
        others = rest != extreme
        least, most = rest.min(where=others, initial=high), rest.max(where=others, initial=low)
        apart = max(least - extreme, extreme - most) > 5 * (most - least) > 0
        if apart and 3 <= len(rest) - others.sum() < len(rest) / 2:
            suspects.append(extreme)
    return [
        f"{shown} stands out in {counted(int((values == suspect).sum()), 'reading')}, and is "
        f"taken as measured; if it marks a missing reading, give --missing {shown}"
        for suspect in suspects
        for shown in [str(float(suspect)).removesuffix(".0")]
    ]
