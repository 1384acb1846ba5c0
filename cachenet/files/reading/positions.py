"""Reading a table of positions. Only the rows of sensors that have readings need to make sense."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import InputError
from cachenet.files import names
from cachenet.files.advice import Advice, Refusal, WrongTableError
from cachenet.files.cells import Cells
from cachenet.files.cells.degrees import parse_degrees
from cachenet.files.cells.numbers import Numbers, is_missing
from cachenet.files.formats.table import Block, Row, RowBlock, Table
from cachenet.files.layout import Layout
from cachenet.files.limits import MAX_POSITIONS, check_count
from cachenet.files.names import plain, quoted, sensor_id
from cachenet.files.options import ReadOptions
from cachenet.files.reading.columns import Columns, id_cells
from cachenet.files.reading.ragged import RaggedRows

_LABEL = re.compile(
    rf"\b((?:{'|'.join((*names.LATITUDE, *names.LONGITUDE))})\b(?: ?[(\[][^)\]]*[)\]])?)"
    r"[^\w+−-]*([-+−]?\d[\d.,°'\"′″: ]*(?:[NSEW]\b)?)",
    re.IGNORECASE,
)


class PositionRow(NamedTuple):
    """A row that gives a position."""

    row: int
    coordinates: tuple[str, str]
    ragged: Row | None


@dataclass(frozen=True)
class Listing:
    """The positions that tables give, with a row for each mention of a sensor."""

    ids: list[str]
    points: Floats
    """(mentions, 2): latitude and longitude, or x and y."""
    places: list[tuple[str, int]]
    """The table and the row of each."""


class PositionTable:
    """The ids and the coordinates, still as text, that a layout finds in a table."""

    def __init__(self, table: Table, layout: Layout, options: ReadOptions) -> None:
        self.table = labelled_values(table) if layout.above_header else table
        self.layout, self._options = layout, options
        self.columns = Columns.of(table.name, layout, self.table.header)
        self.geographic = bool(self.columns.with_role("lat"))
        axes = [self.columns.with_role(r) for r in (("lat", "lon") if self.geographic else "xy")]
        if [len(each) for each in axes] != [1, 1]:
            raise WrongTableError(
                f"{table.name}: its layout has no position",
                by_hand="give one column each the roles lat and lon, or x and y",
            )
        self._axes = [axes[0][0], axes[1][0]]
        self.has_ids = bool(self.columns.sensor or layout.sensor)
        """Without ids, the rows are numbered."""
        self.length = 0
        self.entries: dict[str, list[PositionRow]] = {}
        """By id, in the order of the rows."""
        self.passed_over: list[int] = []
        """The rows that hold something, but not an id with a position."""
        self._seen: set[tuple[str, ...]] = set()
        for block in self.table.blocks():
            self._read(block)
            self.length += len(block.rows)
            check_count(table.name, len(self._seen), MAX_POSITIONS, "positions")

    def describe(self) -> str:
        """Say in a few words how the table is read."""
        first, second = map(self.columns.title, self._axes)
        titles = [self.columns.title(at) for at in self.columns.sensor if self.table.header[at]]
        ids = f"ids in {' + '.join(titles)}, " if titles else ""
        if self.geographic:
            return f"{self.table.form}; {ids}lat/lon in {first} and {second}, projected to km"
        return f"{self.table.form}; {ids}x/y in {first} and {second}"

    def id_advice(self) -> Advice:
        """Advise each of the other columns as that of the ids."""
        axes = ",".join(
            f"{self.columns.described[at].role}={self.table.called(at)}" for at in self._axes
        )
        others = [
            at for at in range(len(self.table.header[:12])) if at not in self.columns.described
        ]
        return Advice("coordinates", [f"{axes},id={self.table.called(at)}" for at in others])

    def listing(self, ids: Sequence[str]) -> Listing:
        """Read the coordinates of some sensors. This settles the layout's decimal mark."""
        owners = [sensor for sensor in ids for _ in self.entries[sensor]]
        entries = [entry for sensor in ids for entry in self.entries[sensor]]
        ragged = RaggedRows(self.table, self.columns)
        for entry in entries:
            if entry.ragged is not None and ragged.judge(entry.ragged) != "sound":
                raise ragged.refusal(entry.row, entry.ragged)
        points = self._angles(entries) if self.geographic else self._lengths(entries)
        return Listing(owners, points, [(self.table.name, entry.row) for entry in entries])

    def _read(self, block: Block) -> None:
        if self.columns.sensor:
            ids = id_cells(block, self.columns.sensor, self.layout.id_joiner)
        elif self.layout.sensor:
            ids = Cells([self.layout.sensor], np.zeros(len(block.rows), np.int64))
        else:
            ids = Cells.of([str(self.length + at) for at in range(len(block.rows))])
        columns = [ids, *(block.cells([at]) for at in self._axes)]
        # Readings that carry their positions repeat each many times.
        codes = (ids.codes * len(columns[1].texts) + columns[1].codes) * len(columns[2].texts)
        indices = np.sort(np.unique(codes + columns[2].codes, return_index=True)[1])
        texts = zip(*(Cells(c.texts, c.codes[indices]).tolist() for c in columns), strict=True)
        for index, row, cells in zip(indices, block.rows[indices].tolist(), texts, strict=True):
            if cells in self._seen:
                continue
            self._seen.add(cells)
            if not self._is_position(cells[1:]):
                self._check_header(block.row(index), row)
            elif sensor := sensor_id(cells[0]):
                entry = PositionRow(row, (cells[1], cells[2]), block.ragged.get(row))
                self.entries.setdefault(sensor, []).append(entry)
                continue
            if any(map(str.isalnum, "".join(cells))):
                self.passed_over.append(row)

    def _check_header(self, cells: Row, row: int) -> None:
        """Under a second header, the coordinates might be swapped."""
        first, again = ([*map(plain, each)] for each in (self.table.header, cells))
        usual = {*names.LATITUDE, *names.LONGITUDE, *(first[at] for at in self._axes)}
        if len(usual.intersection(again)) > 1 and any(again[a] != first[a] for a in self._axes):
            raise InputError(
                f"{self.table.name}, row {row}: names the coordinates anew; "
                "put all positions under one header"
            )

    def _is_position(self, cells: Sequence[str]) -> bool:
        """A marker of missing readings, such as 0, may well be a coordinate too."""
        markers = (*self._options.missing, *self.columns.described[self._axes[0]].missing)
        marked = markers and all(is_missing(c, markers) and c.strip("0. ") for c in cells)
        # A spreadsheet's #DIV/0! has a digit too.
        numbers = (any(map(str.isdigit, cell)) and not is_missing(cell, ()) for cell in cells)
        return not marked and all(numbers)

    def _place(self, entries: Sequence[PositionRow], index: int) -> str:
        column = self.columns.title(self._axes[index % 2])
        return f"{self.table.name}, row {entries[index // 2].row}, column {column}"

    def _lengths(self, entries: Sequence[PositionRow]) -> Floats:
        cells = [cell for entry in entries for cell in entry.coordinates]
        if angle := next((cell for cell in cells if "°" in cell), None):
            x, y = (self.table.called(at) for at in self._axes)
            advice = Advice("coordinates", [f"lat={y},lon={x}", f"lat={x},lon={y}"])
            fault = f"{self.table.name}: {quoted(angle)} is an angle"
            raise Refusal(fault, advice, by_hand="call the columns lat and lon")
        numbers = Numbers(None, self.layout.decimal)
        values = numbers.read(Cells.of(cells), lambda index: self._place(entries, index))
        if self.layout.decimal is None:
            mark, again = numbers.settle(
                self.table.name, self.table.separator, self._options.decimal
            )
            self.layout = self.layout.but(decimal=mark)
            if again:
                return self._lengths(entries)
        return values.reshape(-1, 2)

    def _angles(self, entries: Sequence[PositionRow]) -> Floats:
        angles = np.empty((len(entries), 2))
        for axis, (kind, sides, limit) in enumerate(
            [("latitude", "NS", 90), ("longitude", "EW", 360)]
        ):
            # "Longitude (°W)" counts westwards.
            title = self.table.header[self._axes[axis]]
            flipped = re.search(rf"[(\[°_ ]({sides[1]}|west|south)[)\]]?$", title, re.IGNORECASE)
            for at, entry in enumerate(entries):
                cell = entry.coordinates[axis]
                angle = parse_degrees(cell, sides, sides[bool(flipped)])
                if angle is None or abs(angle) > limit:
                    second, first = (self.table.called(each) for each in self._axes)
                    raise Refusal(
                        f"{self._place(entries, 2 * at + axis)}: {quoted(cell)} is not a {kind}",
                        Advice("coordinates", [f"lat={first},lon={second}"], "if they are swapped"),
                        by_hand=f"write it like 48.855 or 48°51'18\"{sides[0]}",
                    )
                angles[at, axis] = angle
        return angles


def labelled_values(table: Table) -> Table:
    """Make a table of one row from the coordinates above a header, as in "Latitude: 47.1".

    A value follows its label, or stands in the cell below it.
    """
    found: dict[str, str] = {}
    for row, below in zip(table.top, table.top[1:], strict=False):
        pairs = [f"{label} {value}" for label, value in zip(row, below, strict=False)]
        matches = _LABEL.findall((table.separator or ";").join(row))
        for label, value in matches or [m.groups() for p in pairs if (m := _LABEL.search(p))]:
            found.setdefault(label, value.strip(", "))
    rows = [list(found.values())]
    block = RowBlock(np.ones(1, np.int64), rows, {})
    return replace(table, header=list(found), sample=rows, blocks=lambda: iter([block]))
