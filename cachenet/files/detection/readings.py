"""Proposing the role of each column in a table of readings."""

import contextlib
import re
from collections import Counter
from collections.abc import Collection
from typing import Any

from cachenet.errors import InputError
from cachenet.files import names
from cachenet.files.advice import THE_LAYOUT, Advice, Refusal, WrongTableError, several_quantities
from cachenet.files.cells.numbers import (
    decimal_refusal,
    is_measure,
    is_missing,
    is_number,
    quantity_and_unit,
    suffix_of,
    unit_in,
)
from cachenet.files.cells.times import has_day
from cachenet.files.detection.hours import (
    check_no_days_across,
    fill_a_day,
    find_other_hour,
    hours_in_header,
    is_clock,
)
from cachenet.files.detection.positions import find_axes
from cachenet.files.detection.sensors import (
    JOINERS,
    NOT_READINGS,
    OwnId,
    PathClues,
    find_id_columns,
    find_joiner,
    find_tagged_columns,
    id_above_header,
)
from cachenet.files.detection.times import (
    check_is_index,
    find_times,
    is_daily,
    is_packed_date,
    time_advice,
)
from cachenet.files.formats.table import Table
from cachenet.files.layout import SENSOR, TIME, Column, Layout, name_pattern
from cachenet.files.names import loose, named, plain, quoted
from cachenet.files.options import ReadOptions

_MOST_LISTED = 40
"""Further columns that are ignored stay out of the layout, unless a pattern would take them."""
_FLAGGED = re.compile(r"([-+]?\d+),([0-9A-Za-z]{1,2})")


def propose_readings(
    table: Table, options: ReadOptions, known: Collection[str], path: PathClues
) -> Layout:
    """Complete a table's layout with its columns. `known` holds the ids that have a position."""
    proposal = _Proposal(table, options, known, path)
    try:
        return proposal.layout()
    except Refusal as refusal:
        refusal.layout = refusal.layout or proposal.so_far()
        raise


class _Proposal:
    """Gives roles to the columns one after the other: times, ids, kinds of row, and readings."""

    def __init__(
        self, table: Table, options: ReadOptions, known: Collection[str], path: PathClues
    ) -> None:
        self._table, self._options, self._known, self._path = table, options, known, path
        self._is_sensor = [bool(name) and loose(name) in known for name in table.header]
        self._roles: dict[int, str] = {}
        self._only: dict[int, str] = {}
        self._joiner = table.layout.id_joiner
        self._hours: dict[str, dict[int, str]] = {}
        """The columns that may be a day's hours, as `hours_in_header` gives them."""
        self._chosen: int | None = None
        """The column that --column names."""
        with contextlib.suppress(InputError):  # It may be the quantity of several.
            self._chosen = table.find(options.column) if options.column else None

    def layout(self) -> Layout:
        table, options = self._table, self._options
        for condition in options.only_rows or ():
            name, _, text = condition.partition("=")
            self._only[table.require(name, "choosing rows")] = text
        ids = (table.find_several(options.id_column) if options.id_column else None) or []
        if len(ids) > 1:
            joiner = find_joiner(table, ids, self._known)
            self._joiner = JOINERS[0] if joiner is None else joiner
        if times := self._times_in_header(ids or [0]):
            self._roles = dict.fromkeys(ids or [0], "sensor")
            self._find_kinds([at for at in self._free() if at not in set(times)][:_MOST_LISTED])
            return self._described(times, [TIME])
        self._find_times_and_ids(ids)
        if self._hours and (layout := self._day_in_a_row()):
            return layout
        if "sensor" in self._roles.values():
            self._check_is_series()
            return self._one_column(None)
        if table.layout.sensor:
            return self._one_column(self._own_id())
        if not any(self._is_sensor[at] for at in self._free()):
            return self._without_ids_in_header()
        return self._wide()

    def so_far(self) -> Layout:
        """Give the roles that were found before a refusal, as a start for the user's own layout."""
        places = range(len(self._table.header[:_MOST_LISTED]))
        columns = (self._table.column(at, self._roles.get(at, "ignore")) for at in places)
        return self._of_sensor(self._table.layout.but(columns=tuple(columns)), self._own_id())

    def _free(self) -> list[int]:
        taken = self._roles.keys() | self._only.keys() | (self._table.flags - {self._chosen})
        return [at for at in range(len(self._table.header)) if at not in taken]

    def _times_in_header(self, ids: list[int]) -> list[int]:
        """The columns of a table with one row per sensor, and one column per time."""
        header = self._table.header
        dates = [at for at, cell in enumerate(header) if has_day(cell)]
        if len(dates) < 2 or 2 * len(dates) < len(header) - 4 or self._is_sensor[dates[0]]:
            id_first = plain(header[ids[0]]) in names.SURELY_SENSOR
            if not id_first or len(header) < 3 or not all(map(is_number, header[1:])):
                return []
            dates = list(range(1, len(header)))
        return [] if set(ids) & set(dates) else dates

    def _find_times_and_ids(self, ids: list[int]) -> None:
        table, options, known = self._table, self._options, self._known
        free = [at for at in self._free() if at not in ids and at != self._chosen]
        # A sensor may be called "t"; the first column is the times' even then.
        among = [at for at in free if not (at and self._is_sensor[at])]
        self._roles = find_times(table, among, options, known)
        among = [at for at in among if at not in self._roles]
        if (daily := is_daily(table, self._roles)) and not options.time_column:
            hour = find_other_hour(table, among, [*self._roles], self._may_be_ids)
            self._roles, daily = self._roles | hour, not hour
        if self._chosen is None and daily:
            self._hours = hours_in_header(table, [at for at in free if at not in self._roles])
        elif self._chosen is None and {*self._roles.values()} == {"year", "month"}:
            check_no_days_across(table, among)
        hours = {at for each in self._hours.values() for at in each if not self._is_sensor[at]}
        free = [at for at in free if at not in self._roles and at not in hours]
        if not ids:
            ids, self._joiner = find_id_columns(table, free, [*self._roles], known, self._path)
        if not ids and options.id_column and not any(self._is_sensor):
            placed = [at for at in free if table.mostly(at, lambda cell: loose(cell) in known)]
            table.require(options.id_column, "the ids", table.choice("id_column", placed))
        if not self._roles:
            self._roles = self._unnamed_time([at for at in free if at not in ids], bool(ids))
        self._roles |= dict.fromkeys(ids, "sensor")

    def _check_is_series(self) -> None:
        """Among other files, one that places each sensor once, on various days, describes them."""
        table, ids = self._table, [at for at, role in self._roles.items() if role == "sensor"]
        sensors = {tuple(row[at] for at in ids) for row in table.sample}
        if self._path.is_one_of_many and len(sensors) == len(table.sample) and find_axes(table):
            days = {
                cell[:10]
                for cell in table.first_cells(min(self._roles.keys() - ids))
                if has_day(cell)
            }
            if len(days) > max(len(sensors) / 2, 1):
                raise WrongTableError(f"{table.name}: lists the sensors, and not their readings")

    def _may_be_ids(self, table: Table, at: int, among: list[int]) -> bool | None:
        """Whether a column that runs through the hours holds ids instead. None if that is open."""
        known, cells = self._known, set(table.first_cells(at))
        worded = [each for each in among[:40] if each != at and not table.mostly(each, is_number)]
        if (
            any(self._is_sensor)
            or self._options.id_column
            or named(table.header, names.SENSOR, among)
            or any(table.mostly(each, lambda cell: loose(cell) in known) for each in worded)
            or not all(loose(c) in known if known else len(c) < 3 and c.isdecimal() for c in cells)
        ):
            return False
        has_places = any(len(set(table.first_cells(each))) > 1 for each in find_axes(table) or ())
        return True if has_places or (known and not self._path.others_have_ids) else None

    def _day_in_a_row(self) -> Layout | None:
        """Describe a table that has a day's hours across each row. None if they are sensors."""
        table, path, groups, own = self._table, self._path, self._hours, self._own_id()
        chosen = [
            each for each in groups if each and plain(each) == plain(self._options.column or "")
        ]
        hours = groups[quantity := [*chosen, *groups][0]]
        first, *_, last = (table.header[at] for at in hours)
        if not self._known and path.is_one_of_many and self._is_name():
            own = own or path.whole_name
        is_spelt_out = table.layout.header == () or is_clock(first) or ":" in first
        if not (has_owner := is_spelt_out or "sensor" in self._roles.values()):
            # Beside numbered sensors, a number in the file's name may be a month.
            is_named = own and (own == path.whole_name or not is_number(own.sensor))
            if any(self._is_sensor[at] for at in hours) and not is_named:
                return None
            if not own and (quantity or not path.whole_name or not fill_a_day(hours)):
                return None
        if len(groups) > 1 and not chosen:
            raise several_quantities(f"{table.name}: holds", [*groups], Advice("column", [*groups]))
        self._find_kinds([at for at in self._free() if at not in hours], by_option=not chosen)
        layout = self._of_sensor(self._described([*hours], [], hours), own or path.whole_name)
        if plain(quantity) in ("", *names.VALUE):
            is_sure = is_spelt_out or (
                fill_a_day(hours) and (has_owner or own or not is_number(first))
            )
        else:  # T1 to T24 may be a chain of thermometers, but nobody counts those from 0.
            is_sure = bool(chosen) or is_spelt_out or "00:00" in hours.values()
            layout = layout.but(quantity=quantity)
        # In 09:00 to 08:00, the later columns may be of the next day.
        if is_sure and [*hours.values()] == sorted(hours.values()):
            return layout
        fault = f"{quoted(first)} to {quoted(last)} may be a day's hours, or something else"
        by_hand = f"if they are hours, use {THE_LAYOUT}"
        if not self._known:
            by_hand += "; else give positions"
        raise Refusal(f"{table.name}: the columns from {fault}", by_hand=by_hand, layout=layout)

    def _own_id(self) -> OwnId | None:
        """The sensor of the whole table, if its layout, its path or its title names one."""
        table, path = self._table, self._path
        if table.layout.sensor:
            return OwnId(table.layout.sensor, "")
        if path.others_have_ids:
            return path.in_name or path.in_folder
        if sensor := id_above_header(table, self._known):
            return OwnId(sensor, "")
        return None

    def _of_sensor(self, layout: Layout, own: OwnId | None) -> Layout:
        if not own or layout.with_role("sensor"):
            return layout
        return layout.but(sensor=own.sensor, files=(own.pattern,) if own.pattern else layout.files)

    def _unnamed_time(self, free: list[int], has_ids: bool) -> dict[int, str]:
        """The first column, if it can be nothing else."""
        table = self._table
        if table.layout.header == ():
            raise self._no_header()
        if has_ids:
            if len(free) >= 2 and free[0] == 0 and not table.header[0]:
                return {0: "time"}
            fault = f"{table.name}: has no column of times among {table.listing()}"
            raise WrongTableError(fault, time_advice(table, free))
        if free[:1] != [0] or self._is_sensor[0] or (table.is_typed and table.header[0]):
            return {}
        if table.header[0]:
            check_is_index(table, 0)
        return {0: "time"}

    def _no_header(self) -> InputError:
        return WrongTableError(
            f"{self._table.name}: has no header, and its columns cannot be told by their content",
            by_hand=f"add one, or give them their roles in {THE_LAYOUT}",
        )

    def _without_ids_in_header(self) -> Layout:
        """The columns are named for sensors and quantities, or the file is of one sensor."""
        table, path, column, free = self._table, self._path, self._options.column, self._free()
        own = path.in_name or path.in_folder
        if self._chosen is None or not own:
            patterns, quantity = find_tagged_columns(table, free, self._known, column, path)
            if patterns:
                tagged = re.compile(
                    "|".join(name_pattern(p).replace(r"\1", ".+") for p in patterns)
                )
                values = [at for at in free if tagged.fullmatch(table.header[at])]
                self._find_kinds(sorted(set(free) - set(values))[:_MOST_LISTED], by_option=False)
                return self._described(values, patterns).but(quantity=quantity or None)
        own = self._own_id()
        numeric = self._numeric(free)
        is_alone = len(numeric) == 1 or bool(column and table.find(column, True) is not None)
        if not self._known:  # Without positions, nothing else tells quantities from sensors.
            has_place = find_axes(table) is not None
            is_alone |= has_place or (
                path.is_one_of_many and len(numeric) <= 12 and self._is_name()
            )
        if own := own or (path.whole_name if is_alone else None):
            return self._one_column(own)
        if table.layout.header == ():
            raise self._no_header()
        return self._wide()

    def _is_name(self) -> bool:
        return self._path.whole_name is not None and not has_day(self._path.whole_name.sensor)

    def _wide(self) -> Layout:
        table, free = self._table, self._free()
        sensors = [at for at in free if self._is_sensor[at] or self._may_be_sensor(at)]
        if not sensors:
            raise WrongTableError(
                f"{table.name}: has no column of readings among {table.listing()}"
            )
        self._find_kinds(sorted(set(free) - set(sensors))[:_MOST_LISTED])
        return self._described(sensors, [SENSOR])

    def _may_be_sensor(self, at: int) -> bool:
        """For a column whose name has no position. Remarks, counters and second times are none."""
        table, name = self._table, self._table.header[at]
        if (
            not name
            and at > min(self._roles, default=at)
            and any(map(is_number, table.first_cells(at)))
        ):
            raise InputError(f"{table.name}: column {at + 1} has numbers but no name; add its id")
        is_time = len(name) > 2 and plain(name) in (*names.TIME, *names.CALENDAR)
        return not is_time and bool(self._numeric([at]) or self._with_units([at]))

    def _one_column(self, own: OwnId | None) -> Layout:
        """The readings are in one column. `own` is their sensor, unless the rows name theirs."""
        value = self._value_column()
        layout = self._of_sensor(self._described([value], []), own)
        quantity = quantity_and_unit(self._table.header[value])[0]
        says_nothing = plain(quantity) in ("", *names.VALUE, plain(layout.sensor or ""))
        if says_nothing or self._table.layout.header == ():
            return layout
        return layout.but(quantity=layout.quantity or quantity)

    def _value_column(self) -> int:
        table, column, free = self._table, self._options.column, self._free()
        chosen = table.find(column) if column else None
        numeric = self._numeric(free)
        wordy = [at for at in free if at not in numeric and at != chosen]
        if column and chosen is None and not self._find_kinds(wordy, must_hold=True):
            chosen = table.find(column, by_quantity=True)
        if chosen is not None and chosen in free:
            self._find_kinds(wordy, by_option=False)
            return chosen
        axes = find_axes(table) or {}
        plausible = [at for at in numeric if at not in axes and not self._is_a_label(at)]
        plausible += self._with_units(free)
        if not self._find_kinds(wordy) and column:
            raise WrongTableError(
                f"{table.name}: has no readings of {column!r} among "
                f"{table.listing(plausible or free)}",
                table.choice("column", plausible),
            )
        free = self._free()
        candidates = named(table.header, names.VALUE, free)[:1] or plausible or free
        if not candidates:
            raise WrongTableError(
                f"{table.name}: has no column of readings beside {table.listing()}"
            )
        if len(candidates) > 1:
            titles = [table.header[at] for at in sorted(candidates)]
            # So many nameless columns may well be hours, of which no single one is wanted.
            is_a_day = table.layout.header == () and len(candidates) >= 24
            advice = table.choice("column", [] if is_a_day else sorted(candidates))
            raise several_quantities(f"{table.name}: holds", titles, advice)
        return candidates[0]

    def _is_a_label(self, at: int) -> bool:
        """Whether a column of numbers holds ids, its file's own id, or times such as 20240131."""
        table, own = self._table, self._path.in_name or self._path.whole_name
        is_own = own and len(own.sensor) > 2 and set(table.first_cells(at)) == {own.sensor}
        is_named = plain(table.header[at]) in names.SENSOR
        return bool(is_own) or is_named or is_packed_date(table, at, is_named=False)

    def _numeric(self, among: list[int]) -> list[int]:
        """The columns that may hold readings: those with numbers, or with nothing yet."""
        return [
            at
            for at in among
            if plain(self._table.header[at]) not in NOT_READINGS
            and (
                any(map(is_number, cells := self._table.first_cells(at)))
                or all(is_missing(cell, self._options.missing) for cell in cells)
            )
        ]

    def _with_units(self, among: list[int]) -> list[int]:
        """The columns with cells such as "13.2 °C". A battery's "90%" beside them is none."""
        table = self._table
        return [
            at
            for at in among
            if plain(table.header[at]) not in NOT_READINGS
            and not re.search("batt|signal|rssi", plain(table.header[at]))
            and table.mostly(at, is_measure)
        ]

    def _find_kinds(
        self, wordy: list[int], by_option: bool = True, must_hold: bool = False
    ) -> bool:
        """Find the columns that name each row's quantity and unit. Say if --column chose rows."""
        table, column = self._table, self._options.column if by_option else None
        wordy = [at for at in wordy if self._roles.get(at) in (None, "quantity", "unit")]
        self._roles |= dict.fromkeys(named(table.header, names.UNIT, wordy)[:1], "unit")
        found = named(table.header, names.QUANTITY, wordy)
        if column and by_option:
            wanted = column.casefold()
            holding = [at for at in wordy if wanted in map(str.casefold, table.first_cells(at))]
            if must_hold:
                return bool(holding)
            found = holding or found or self._columns_that_hold(wanted, wordy)
            self._only |= dict.fromkeys(found[:1], column)
        self._roles |= dict.fromkeys(found[:1], "quantity")
        return bool(found)

    def _columns_that_hold(self, wanted: str, among: list[int]) -> list[int]:
        """In a table that is sorted by quantity, the first rows show only one."""
        for block in self._table.blocks() if among else ():
            for at in among:
                if any(text.strip().casefold() == wanted for text in block.cells([at]).texts):
                    return [at]
        return []

    def _described(
        self, values: list[int], patterns: list[str], clocks: dict[int, str] | None = None
    ) -> Layout:
        """Make the layout, in which the `patterns`, if there are any, stand for the `values`."""
        table, taken = self._table, set(values)
        roles = dict.fromkeys(self._only, "label") | self._roles
        others = [at for at in range(len(table.header)) if at not in roles and at not in taken]
        if patterns not in ([SENSOR], [TIME]):  # Those two would take any column that is left.
            others = [] if patterns or clocks else others[:_MOST_LISTED]
            others += sorted(table.flags) if patterns else []
        roles |= {at: "ignore" for at in others if table.header[at]}
        columns = {at: table.column(at, r, only=self._only.get(at)) for at, r in roles.items()}
        form = _form_of_values(table, values, self._options)
        for at, name in enumerate(patterns, len(table.header)):
            columns[at] = Column(name=name, role="value", **form)
        for at in [] if patterns else values:
            columns[at] = table.column(at, "value", clock=(clocks or {}).get(at), **form)
        # The parts of an id or of a time are joined in the order in which they are listed.
        joined = [
            [at for at, column in columns.items() if column.role == "sensor"],
            [at for at, column in columns.items() if column.is_time],
        ]
        order = sorted(columns) if all(each == sorted(each) for each in joined) else list(columns)
        return table.layout.but(columns=tuple(map(columns.get, order)), id_joiner=self._joiner)


def _form_of_values(table: Table, values: list[int], options: ReadOptions) -> dict[str, Any]:
    """The fields of a column of values that say how its cells are written."""
    cells = [cell for at in values[:8] for cell in table.first_cells(at)]
    units = {unit_in(table.header, table.units, at) for at in values}
    form: dict[str, Any] = {"missing": options.missing}
    if len(units) == 1:
        form["unit"] = units.pop() or None
    if not all(map(is_number, cells[:10])) or "," in "".join(cells[:10]):
        cells = [cell for cell in cells if not is_missing(cell, options.missing)]
        suffix, count = (Counter(map(suffix_of, cells[:60])).most_common(1) or [(None, 0)])[0]
        if suffix and 2 * count > len(cells[:60]):
            return form | {"suffix": suffix, "unit": suffix}
        decimal = table.layout.decimal or options.decimal
        if decimal != "comma" and _may_be_flagged(table, cells):
            if decimal is None:
                number = cells[0].partition(",")[0]
                fault = (
                    f"{table.name}: {quoted(cells[0])} in {quoted(table.header[values[0]])} may be "
                    f"{int(number)} with a flag, or a decimal number"
                )
                raise decimal_refusal(fault, "point", "comma")
            form["flag_after"] = ","
    return form


def _may_be_flagged(table: Table, cells: list[str]) -> bool:
    """Whether the digits after the commas look like quality codes, as in "+0155,1"."""
    if not cells or not _FLAGGED.fullmatch(cells[0]):
        return False
    matches = [match for cell in cells if (match := _FLAGGED.fullmatch(cell))]
    if len(matches) < len(cells):
        return False
    numbers, flags = ({match[part] for match in matches} for part in (1, 2))
    if not all(map(str.isdecimal, flags)):
        return len(numbers) > 1
    is_padded = any(re.match(r"[-+]?0\d", number) for number in numbers)
    has_points = any(re.fullmatch(r"-?\d+\.\d+", cell.strip()) for cell in table.sample[0])
    # Decimals take every digit, or else 0 and 5.
    is_odd = len(flags) <= 3 and flags != {"5"} and not any(int(flag) == 0 for flag in flags)
    if is_padded:
        return table.separator == "," or has_points or (is_odd and len(numbers) > 3)
    return is_odd and len(numbers) >= (4 if has_points else 8)
