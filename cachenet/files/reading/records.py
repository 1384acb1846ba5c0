"""Reading the rows of tables into records of (time, sensor, reading)."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import InputError
from cachenet.files.advice import Advice, Refusal, WrongTableError, several_quantities
from cachenet.files.cells.numbers import Numbers, known_unit
from cachenet.files.formats.table import Table
from cachenet.files.layout import Layout
from cachenet.files.limits import MAX_READINGS, MAX_SENSORS, MAX_STEPS, check_count
from cachenet.files.names import loose, plain, quoted, sensor_id, some
from cachenet.files.options import ReadOptions
from cachenet.files.reading.columns import Columns, id_cells
from cachenet.files.reading.rows import RowCounts, RowReader, Rows
from cachenet.files.reading.timeline import Codes, TimeCodes

MOST_LINES = 3
"""More kinds of file, or more warnings of one kind, than this are summed up in one line."""
_NO_ID = -1


@dataclass
class Remarks:
    """What the user is told about how their files were read."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    is_brief: bool = True

    def warn_alike(self, warnings: list[str]) -> None:
        """Add warnings of one kind. In brief remarks, more than a few become one."""
        if self.is_brief and len(warnings) > MOST_LINES:
            more = f"(and {len(warnings) - 1:,} more such; `cachenet inspect` lists them)"
            warnings = [f"{warnings[0]} {more}"]
        self.warnings += warnings


@dataclass(frozen=True)
class Part:
    """Readings, with codes of times and of sensors that broadcast to their shape."""

    times: Codes
    sensors: Codes
    values: Floats
    table: str = ""


@dataclass(frozen=True)
class TableRead:
    """A table that has been read."""

    table: Table
    layout: Layout
    """As it was given, with the decimal mark settled."""
    columns: Columns
    counts: RowCounts


@dataclass
class ReadSoFar:
    """What has been read from the tables of one source."""

    name: str
    options: ReadOptions
    remarks: Remarks
    wanted: Collection[str] | None
    """If others will be left out: the ids, in `loose` spelling, that count towards the limit."""
    times: TimeCodes = field(default_factory=TimeCodes)
    parts: list[Part] = field(default_factory=list)
    tables: list[TableRead] = field(default_factory=list)
    sensors: dict[str, int] = field(default_factory=dict)
    """The code of each id, in the order in which they were met."""
    in_columns: bool = False
    """Whether the sensors are the columns of a single table, and so have an order."""
    _quantities: dict[str, str] = field(default_factory=dict)
    """What the layouts say is measured, by its `plain` spelling."""
    _labels: dict[str, str] = field(default_factory=dict)
    """What the rows say is measured."""
    _units: dict[str, set[int]] = field(default_factory=dict)
    """The codes of the sensors that have readings in each unit."""
    _spellings: dict[str, int] = field(default_factory=dict)
    _counted_sensors: int = 0
    _size: int = 0

    @property
    def quantity(self) -> str:
        """What was measured, if the tables say."""
        return next(filter(None, (*self._labels.values(), *self._quantities.values())), "")

    def unit_of(self, ids: Iterable[str]) -> str:
        """Give the unit of some sensors' readings, if the tables say. Refuse a mixture."""
        codes = {self.sensors[sensor] for sensor in ids}
        units = [unit for unit, own in sorted(self._units.items()) if unit and own & codes]
        if len({known_unit(unit) for unit in units} - {None}) > 1:
            columns = [read.columns for read in self.tables if read.columns.with_role("unit")]
            name = columns[0].header[columns[0].with_role("unit")[0]] if columns else ""
            raise Refusal(
                f"{self.name}: has readings in several units ({some(units)})",
                Advice("only_rows", [f"{name}={unit}" for unit in units if name]),
                verb="choose one with",
                by_hand="convert them to one",
            )
        return units[0] if len({known_unit(unit) or unit for unit in units}) == 1 else ""

    def add_array(self, readings: Floats) -> None:
        """Take an array with a row per step and a column per sensor."""
        steps, sensors = readings.shape
        codes = self._sensor_codes([str(column) for column in range(sensors)])
        values = Numbers(self.options.missing).read(
            readings.ravel(), lambda at: f"{self.name}[{at // sensors}, {at % sensors}]"
        )
        times = self.times.use(self.times.codes([str(step) for step in range(steps)], Layout()))
        self.parts.append(Part(times[:, None], codes[None], values.reshape(steps, sensors)))
        self.in_columns = True
        self.remarks.notes.append(f"{self.name}: array, a row per step and a column per sensor")

    def add_table(self, table: Table, layout: Layout) -> TableRead:
        """Read a table by its layout."""
        reader, size = RowReader(table, layout, self.times), self._size
        if all(column.only is None for column in layout.columns):
            self._check_size(size + table.expected_rows * len(reader.columns.values))
        columns, numbers = reader.columns, dict[tuple[object, ...], Numbers]()
        parts = [part for rows in reader for part in self._parts(table, rows, numbers)]
        if not parts:
            raise self._nothing_found(table, layout, reader)
        if layout.decimal is None:
            marks = [
                n.settle(table.name, table.separator, self.options.decimal)
                for n in numbers.values()
            ]
            decimal, again = max(marks, key=lambda mark: mark[1])
            layout = layout.but(decimal=decimal)
            if again:
                self._size = size
                return self.add_table(table, layout)
        self._note(self._quantities, [layout.quantity or ""], "the files hold")
        self.in_columns = not self.parts and not columns.sensor
        self.parts += parts
        self.tables.append(TableRead(table, layout, columns, reader.counts))
        return self.tables[-1]

    def sensors_of(self, rows: Rows) -> Codes:
        """Give the codes of the sensors, in shape (rows, 1) or (1, columns)."""
        if not rows.columns.sensor:
            return self._sensor_codes(rows.columns.ids)[None]
        ids = id_cells(rows.block, rows.columns.sensor, rows.columns.layout.id_joiner)
        codes: Codes = self._sensor_codes(ids.texts)[ids.codes, None]
        return codes

    def _parts(
        self, table: Table, rows: Rows, numbers: dict[tuple[object, ...], Numbers]
    ) -> Iterable[Part]:
        """Give one part for each of the layout's columns of values; a pattern counts as one."""
        columns, block = rows.columns, rows.block
        sensors = self.sensors_of(rows)
        if (sensors == _NO_ID).any():
            row = block.rows[sensors.argmin()]
            raise InputError(f"{table.name}, row {row}: has no sensor id; add it")
        self._note_kinds(table, rows, sensors)
        for column, indices, places in columns.value_groups:
            form = column.missing, column.suffix, column.flag_after
            if form not in numbers:
                markers = (*self.options.missing, *column.missing)
                numbers[form] = Numbers(markers, columns.layout.decimal, *form[1:])

            def place(index: int, places: list[int] = places) -> str:
                row, at = divmod(index, len(places))
                title = quoted(columns.header[places[at]])
                return f"{table.name}, row {block.rows[row]}, column {title}"

            values = numbers[form].read(block.values(places), place).reshape(-1, len(places))
            self._size += values.size
            self._check_size(self._size)
            times = rows.times[:, indices] if rows.times.shape[1] > 1 else rows.times
            yield Part(
                times, sensors if columns.sensor else sensors[:, indices], values, table.name
            )

    def _note_kinds(self, table: Table, rows: Rows, sensors: Codes) -> None:
        """Note the quantities and units of some rows, so that different ones are never mixed."""
        columns = rows.columns
        for at in columns.with_role("quantity"):
            is_taken = self.options.column and columns.described[at].only is None
            labels = map(str.strip, rows.block.cells([at]).texts)
            self._note(
                self._labels,
                labels,
                f"{columns.title(at)} names",
                table.called(at) if is_taken else "",
            )
        for at in columns.with_role("unit"):
            cells = rows.block.cells([at])
            for text in set(cells.texts):
                own = np.array([each == text for each in cells.texts])[cells.codes]
                self._note_unit(text.strip(), sensors[own] if columns.sensor else sensors)
        for unit, indices in columns.units.items():
            self._note_unit(unit, sensors if columns.sensor else sensors[:, indices])

    def _note_unit(self, unit: str, sensors: Codes) -> None:
        present = np.flatnonzero(np.bincount(sensors.ravel()))
        self._units.setdefault(unit, set()).update(present.tolist())

    def _note(
        self, seen: dict[str, str], quantities: Iterable[str], who: str, by: str = ""
    ) -> None:
        """Refuse a second quantity. `by` is the column to choose rows by, if --column is taken."""
        spelling = str.casefold if seen is self._labels else plain
        seen.update(
            {spelling(each): each for each in quantities if each and spelling(each) not in seen}
        )
        if len(seen) > 1:
            found = sorted(seen.values())
            advice = (
                Advice("only_rows", [f"{by}={x}" for x in found]) if by else Advice("column", found)
            )
            raise several_quantities(f"{self.name}: {who}", found, advice)

    def _nothing_found(self, table: Table, layout: Layout, reader: RowReader) -> InputError:
        if not reader.passed_over:
            return reader.nothing_found()
        chosen = [column for column in layout.columns if column.only is not None]
        others = sorted(reader.passed_over)
        return WrongTableError(
            f"{table.name}: has no readings of {some(repr(column.only) for column in chosen)} "
            f"among {some(others, 30)}",
            Advice("column", others if chosen[0].only == self.options.column else []),
            by_hand="" if chosen[0].only == self.options.column else "choose one of those",
        )

    def _check_size(self, readings: int) -> None:
        check_count(self.name, readings, MAX_READINGS, "readings", "use a shorter period")
        if not self.options.step:
            check_count(self.name, len(self.times), MAX_STEPS, "steps", "bin them with --step")

    def _sensor_codes(self, cells: list[str]) -> Codes:
        try:
            return np.fromiter(map(self._spellings.__getitem__, cells), np.int32, len(cells))
        except KeyError:
            for cell in dict.fromkeys(cells):
                if cell not in self._spellings:
                    self._spellings[cell] = self._new_code(sensor_id(cell))
            return self._sensor_codes(cells)

    def _new_code(self, sensor: str) -> int:
        if not sensor:
            return _NO_ID
        if sensor not in self.sensors:
            self.sensors[sensor] = len(self.sensors)
            self._counted_sensors += self.wanted is None or loose(sensor) in self.wanted
            check_count(self.name, self._counted_sensors, MAX_SENSORS, "sensors")
        return self.sensors[sensor]
