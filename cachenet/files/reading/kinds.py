"""Before readings are averaged: whether a column that the layout ignores tells them apart.

Such a column may name a quantity, a depth, the rest of the time or the rest of an id. No list of
names could cover them all, so the tables are read once more and the column is told by its content.
"""

import re
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.files import names
from cachenet.files.advice import THE_LAYOUT, Advice, Refusal
from cachenet.files.cells import Cells
from cachenet.files.cells.numbers import Numbers, is_number
from cachenet.files.cells.times import DAY, clock_in, has_day, is_date
from cachenet.files.names import plain, quoted, some, words_of
from cachenet.files.reading.records import ReadSoFar, TableRead
from cachenet.files.reading.rows import RowReader, Rows
from cachenet.files.reading.steps import Steps
from cachenet.files.reading.timeline import Timeline

_OF_KINDS = frozenset(
    (*names.QUANTITY, "type", "kind", "channel", "topic", "measure", "key", "depth", "height")
)
_OF_REPEATS = frozenset(
    ("rep", "replicate", "repeat", "run", "trial", "gateway", "seq", "version", "revision")
).union(("flag", "qc", "qa", "quality", "status", "remark", "remarks", "comment", "note", "notes"))
_OF_TIMES = frozenset(names.TIME[:4]).union(*(names.CALENDAR[p] for p in ("day", "hour", "minute")))
_MOST_KINDS = 200
_TABLES_AT_A_GLANCE = 8


@dataclass
class _Suspect:
    """A column of one name, in all the tables that have it."""

    read: TableRead
    labels: dict[str, int] = field(default_factory=dict)
    rows: list[tuple[Indices, Indices, Indices, Floats]] = field(default_factory=list)
    """For each row: the codes of its time, sensor and label, and its first reading."""


def check_one_kind(records: ReadSoFar, line: Timeline, steps: Steps, at_one_time: bool) -> None:
    """Refuse readings that share a sensor and a step, but that an ignored column tells apart.

    `at_one_time` says whether some of them share the very time, and not just the step.
    """
    is_daily = not line.is_index and not (line.local % DAY).any()
    for name, suspect in _gather(records, at_one_time).items():
        times, sensors, labels, values = map(np.concatenate, zip(*suspect.rows, strict=True))
        # Of very many times, some have been forgotten, and got new codes.
        valid = ~np.isnan(values) & (times < len(line.local))
        times, sensors, labels, values = times[valid], sensors[valid], labels[valid], values[valid]
        if len(suspect.labels) < 2 or not valid.any():
            continue
        width, is_named = len(records.sensors), bool(_OF_KINDS & {plain(name), *words_of(name)})
        share = _mixed_share(times * width + sensors, labels)
        lacks_dates = line.time_format == "clock" and all(map(is_number, suspect.labels))
        if _is_time(name, list(suspect.labels), is_daily) or (lacks_dates and not is_named):
            # Averaging hours into days, or the later parts of a full time, loses no kind.
            is_finer = (steps.seconds or 0) < DAY / 1e6 and is_daily
            if share > 0.5 and (
                is_finer or (not records.options.step and _adds_time(suspect, is_daily))
            ):
                raise _time_refusal(records, name, suspect)
        elif len(suspect.labels) <= min(_MOST_KINDS, len(labels) / 2):
            cells = steps.of_code[times] * width + sensors
            in_steps = _mixed_share(cells, labels)
            if (
                share > (0 if is_named else 0.2)
                or (is_named and in_steps > 0.1)
                or (in_steps > 0.5 and _explained_share(cells, labels, values) > 0.85)
            ):
                raise _kind_refusal(records, name, suspect)


def _gather(records: ReadSoFar, at_one_time: bool) -> dict[str, _Suspect]:
    """Read the columns that may tell kinds apart: all rows if there is cause, else the first."""
    suspects: dict[str, _Suspect] = {}
    for number, read in enumerate(records.tables):
        titles = _suspect_names(read, at_one_time)
        in_full = at_one_time or any(_OF_KINDS & set(words_of(title)) for title in titles)
        if not titles or (not in_full and number >= _TABLES_AT_A_GLANCE):
            continue
        for rows in islice(
            RowReader(read.table, read.layout, records.times), None if in_full else 1
        ):
            length = len(rows.block.rows)
            times = np.broadcast_to(rows.times[:, 0].astype(np.int64), length)
            sensors = np.broadcast_to(records.sensors_of(rows)[:, 0].astype(np.int64), length)
            values = _first_values(records, rows)
            for title in set(titles) & set(rows.columns.header):
                suspect = suspects.setdefault(title, _Suspect(read))
                cells = rows.block.cells([rows.columns.header.index(title)])
                suspect.rows.append((times, sensors, _codes(suspect.labels, cells), values))
    return dict(sorted(suspects.items(), key=lambda each: len(each[1].labels)))


def _suspect_names(read: TableRead, with_numbers: bool) -> list[str]:
    """Measurements, which have decimals or hardly repeat, name no kind."""
    found, values = [], read.columns.values
    # A day's hours may each have a flag.
    flags = range(values[0], values[-1] + 2) if read.columns.clocks else read.table.flags
    for at, name in enumerate(read.table.header):
        column = read.columns.described.get(at)
        if at in flags:
            continue
        if (column and column.role != "ignore") or _OF_REPEATS & set(words_of(name)):
            continue
        cells = set(read.table.first_cells(at))
        if _OF_KINDS & {plain(name), *words_of(name)}:
            found.append(name)
        elif cells and not any(map(is_number, cells)):
            found += [name] * (with_numbers or not any(map(is_date, cells)))
        elif cells and with_numbers and not _is_a_measurement(read, at):
            found.append(name)
    return found[:20]


def _is_a_measurement(read: TableRead, at: int) -> bool:
    cells = read.table.first_cells(at)
    is_whole = all(cell.lstrip("-").isdecimal() for cell in cells)
    return not is_whole and 3 * len(set(cells)) > len(cells)


def _first_values(records: ReadSoFar, rows: Rows) -> Floats:
    at, layout = rows.columns.values[0], rows.columns.layout
    column = rows.columns.described[at]
    markers = (*records.options.missing, *column.missing)
    numbers = Numbers(markers, layout.decimal, column.suffix, column.flag_after)
    values = numbers.read(rows.block.values([at]), str)
    return (
        values
        if len(rows.columns.values) == 1 or not np.isnan(values).all()
        else np.zeros_like(values)
    )


def _codes(known: dict[str, int], cells: Cells) -> Indices:
    codes = [known.setdefault(text.strip(), len(known)) for text in cells.texts]
    return np.array(codes, np.int64)[cells.codes]


def _mixed_share(groups: Indices, labels: Indices) -> float:
    """Give the share of the groups in which there is more than one label."""
    order = np.argsort(groups, kind="stable")
    groups, labels = groups[order], labels[order]
    same_group = groups[1:] == groups[:-1]
    mixed = np.unique(groups[1:][same_group & (labels[1:] != labels[:-1])])
    return len(mixed) / (len(groups) - int(same_group.sum()))


def _explained_share(groups: Indices, labels: Indices, values: Floats) -> float:
    """Give R² = 1 − Σ(d − mean of d for its label)² / Σd², where d = value − mean of its group."""

    def less_means(keys: Indices, of: Floats) -> Floats:
        _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
        rest: Floats = of - (np.bincount(which, of) / counts)[which]
        return rest

    deviations = less_means(groups, values)
    total = float(np.square(deviations).sum())
    return 1 - float(np.square(less_means(labels, deviations)).sum()) / total if total else 0.0


def _is_time(name: str, labels: list[str], is_daily: bool) -> bool:
    """Whether a column that tells readings apart seems a part of the time, in any spelling."""
    if 2 * sum(map(is_date, labels[:20])) > len(labels[:20]):
        return True
    words, digits = {plain(name), *words_of(name)}, [re.findall(r"\d+", each) for each in labels]
    if not all(digits) or words & _OF_KINDS:
        return False
    if words & _OF_TIMES or all(":" in label for label in labels):
        return True
    hours = {int(own[0][:-2] if len(own[0]) in (3, 4) else own[0][:9]) for own in digits}
    if len(labels) >= 24:
        return len(hours) in (12, 24) and max(hours) <= len(hours)
    # A few fixed hours, such as 7, 14 and 21. Channels count up, and depths go in fives.
    is_odd = not names.is_a_count(labels) and any(hour % 5 for hour in hours)
    return is_daily and is_odd and len(hours) == len(labels) and all(map(clock_in, labels))


def _adds_time(suspect: _Suspect, is_daily: bool) -> bool:
    """A second full time beside a full one is more likely when the row was stored."""
    return is_daily or not any(map(has_day, suspect.labels))


def _with_column(suspect: _Suspect, places: list[int], name: str) -> list[str]:
    """Give the value of an option that joins the column `name` to those in `places`."""
    table = suspect.read.table
    return [table.called(*places, table.header.index(name))]


def _time_refusal(records: ReadSoFar, name: str, suspect: _Suspect) -> Refusal:
    places = [] if any(map(has_day, suspect.labels)) else suspect.read.columns.time
    return Refusal(
        f"{records.name}: readings of one sensor and time differ in {quoted(name)} "
        f"({some(suspect.labels, 3)}), which seems to be part of the time",
        Advice("time_column", _with_column(suspect, places, name)),
        by_hand=f"give it another role, or choose its rows, in {THE_LAYOUT}",
    )


def _kind_refusal(records: ReadSoFar, name: str, suspect: _Suspect) -> Refusal:
    labels, columns = sorted(filter(None, suspect.labels)), suspect.read.columns
    if records.options.column or any(map(is_number, labels)):
        title = _with_column(suspect, [], name)[0]
        advice = [Advice("only_rows", [f"{title}={label}" for label in labels])]
    else:
        advice = [Advice("column", labels)]
    if columns.sensor or len(records.tables) == 1:
        joined = _with_column(suspect, columns.sensor, name)
        advice.append(Advice("id_column", joined, "if it tells sensors apart"))
    return Refusal(
        f"{records.name}: {quoted(name)} tells apart several kinds of reading ({some(labels)}), "
        "which are never averaged",
        *advice,
        verb="choose one with",
        by_hand=f'if they are repeats, give it the role "label" in {THE_LAYOUT}',
    )
