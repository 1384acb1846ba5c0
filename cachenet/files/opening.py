"""One reading of a source: each file is opened, gets its layout, and is read by it."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from cachenet.base.text import counted
from cachenet.files.advice import Advice, Refusal, WrongTableError
from cachenet.files.cells.times import ORDERS
from cachenet.files.detection.readings import propose_readings
from cachenet.files.detection.sensors import PathClues, path_clues
from cachenet.files.detection.tables import open_tables
from cachenet.files.formats.sources import File, as_array, is_frame
from cachenet.files.formats.table import Table
from cachenet.files.layout import Holds, Layout, LayoutIndex, condensed
from cachenet.files.limits import check_size
from cachenet.files.names import loose, plain, some
from cachenet.files.options import ReadOptions, parse_coordinates
from cachenet.files.reading.records import MOST_LINES, ReadSoFar, TableRead
from cachenet.files.reading.rows import RowCounts
from cachenet.files.reading.timeline import Timeline

Found = TypeVar("Found")


class Opener:
    """Opens the tables of one source, each with the user's layout for it, if they gave one."""

    def __init__(self, holds: Holds, options: ReadOptions) -> None:
        self._holds, self._options, self._blank = holds, options, Layout(holds=holds)
        self._index = LayoutIndex([each for each in options.layout or () if each.holds == holds])

    def given(self, file: File | None) -> Layout:
        """Give the user's layout for a file, as far as their other options leave it in force."""
        options = self._options
        layout = self._index.find(file.parts if file else ()) or self._blank
        if options.sheet and self._holds != "positions":
            if (layout.sheet or options.sheet).casefold() != options.sheet.casefold():
                layout = self._blank
            layout = layout.but(sheet=options.sheet)
        if options.encoding and not (layout.encoding or "").upper().startswith("UTF"):
            layout = layout.but(encoding=None)
        if options.decimal and options.decimal != layout.decimal:
            layout = layout.but(decimal=None)
        if options.date_order and layout.time_format in ORDERS:
            layout = layout.but(time_format=options.date_order)
        return layout

    def one_table(
        self, source: Any, name: str, known: Collection[str], take: Callable[[Table], Found]
    ) -> Found:
        """Give what `take` makes of the one table in a file or DataFrame that it accepts."""
        if isinstance(source, File):
            tables = open_tables(source, self.given(source), self._options.encoding, known)
        else:
            from cachenet.files.formats.frames import open_frame

            tables = [open_frame(source, name, self.given(None))]
        found, errors = {}, []
        for table in tables:
            try:
                found[table.layout.sheet or ""] = take(table)
            except WrongTableError as error:
                errors.append(error)
        if len(found) > 1:
            raise Refusal(
                f"{source.name}: several sheets hold tables ({some(found)})",
                Advice("sheet", [] if self._holds == "positions" else list(found)),
                verb="choose with",
                by_hand="save one by itself",
            )
        if not found:
            raise errors[0]
        return found.popitem()[1]

    def warnings(self) -> list[str]:
        """Name the user's layouts that were for none of the files."""
        unused = [name for each in self._index.unused.values() for name in each.files[:1]]
        fault = f"no file of the {self._holds} is called {some(unused, 3)}"
        return [f"{fault}, so the layout for it is not used"] if unused else []


def has_own_columns(table: Table, options: ReadOptions) -> bool:
    """Whether the user's layout gives the columns, and none of their options says otherwise."""
    layout = table.layout
    if not layout.columns:
        return False
    if layout.holds == "positions":
        given = parse_coordinates(options.coordinates) if options.coordinates else {}
        claims = {role.replace("id", "sensor"): name for role, name in given.items()}
    else:
        claims = {"time": options.time_column or "", "value": options.column or ""}
    claims.setdefault("sensor", options.id_column or "")
    kinds = {plain(each or "") for each in (layout.quantity, *(c.only for c in layout.columns))}
    if plain(claims.get("value", "")) in kinds:
        claims.pop("value", None)
    for role, names in claims.items():
        own = [c for c in layout.columns if c.role == role or (role == "time" and c.is_time)]
        found = table.find_several(names) if names and role != "value" else None
        if names and role == "value":
            found = [at] if (at := table.find(names, by_quantity=True)) is not None else []
        if found is not None and {table.header[at] for at in found} != {c.name for c in own}:
            return False
    stated = {f"{plain(c.name or '')}={c.only}" for c in layout.columns}
    asked = (condition.partition("=") for condition in options.only_rows or ())
    is_kept = all(f"{plain(name)}={text}" in stated for name, _, text in asked)
    return is_kept or layout.holds == "positions"


class SourceReader:
    """Reads all the files of the readings or of the history into `records`."""

    def __init__(self, holds: Holds, records: ReadSoFar, known: Collection[str]) -> None:
        self.records, self._known = records, known
        self.files: list[File] = []
        """The file of each of the records' tables, unless the data is in memory."""
        self._last: tuple[Any, Layout | None] = None, None
        self.effort = 0
        """As a `FileFinder` counts it, for data in memory."""
        self._opener = Opener(holds, records.options)

    def read(self, source: Any) -> None:
        """Read a list of files, a DataFrame or an array, and say how in the records' remarks."""
        records = self.records
        if isinstance(source, list) and source and isinstance(source[0], File):
            self._read_files(source)
        elif is_frame(source):
            self.effort = 4 * source.size
            self._read_table(source, PathClues())
        else:
            readings = as_array(source, records.name, "(steps, sensors)")
            check_size(records.name, *readings.shape)
            self.effort = 4 * readings.size
            records.add_array(readings)
        counts = RowCounts.total(read.counts for read in records.tables)
        if counts.doubt:
            # One such row is more likely damaged. Several show how the files are written.
            if counts.doubtful == 1:
                raise counts.doubt
            records.remarks.warnings.append(
                f"{counts.doubt.fault}; {counts.doubtful:,} rows end early like that, and the "
                "cells that they lack are taken to be the last ones"
            )
        records.remarks.notes += _notes(records.name, records.tables)
        footers = [f"{r.table.name}: {w}" for r in records.tables for w in r.counts.warnings]
        records.remarks.warn_alike(footers)
        records.remarks.warnings += self._opener.warnings()
        is_wide = any(
            len(read.columns.values) > 1 or read.columns.captured for read in records.tables
        )
        if records.options.column and is_wide and not records.quantity:
            records.remarks.warnings.append(
                f"{records.name}: has one quantity, so --column is not used"
            )

    def layouts(self, line: Timeline | None) -> list[Layout]:
        """Give the layouts that were used, with the form of the times as `line` settled it."""
        used = []
        for file, read in zip(self.files, self.records.tables, strict=False):
            layout = read.layout
            if line:
                layout = layout.but(
                    time_format=layout.time_format or line.time_format,
                    first_year=layout.first_year or line.first_year,
                )
            used.append((file.parts, layout))
        return condensed(used) if used else []

    def _read_files(self, files: Sequence[File]) -> None:
        """A folder may hold files that are no readings, but a file that is named must be one."""
        about = {file for file in files if file.is_metadata and loose(file.stem) not in self._known}
        data = [file for file in files if file not in about] or files
        if len(data) < len(files):
            listing = some(sorted(file.parts[-1] for file in about))
            self.records.remarks.warnings.append(
                f"{self.records.name}: left out as metadata: {listing}"
            )
        passed_over = []
        for file, clues in path_clues(data, self._known).items():
            try:
                self._read_table(file, clues)
                self.files.append(file)
            except WrongTableError as error:
                if file.is_named:
                    raise
                passed_over.append(error)
        if not self.records.parts:
            raise passed_over[0]
        self.records.remarks.warn_alike([f"left out {error.fault}" for error in passed_over])

    def _read_table(self, source: Any, clues: PathClues) -> None:
        options = self.records.options

        def describe(table: Table) -> tuple[Table, Layout]:
            if has_own_columns(table, options):
                return table, table.layout
            if table.layout.columns:
                table = replace(table, layout=table.layout.but(columns=(), quantity=None))
            return table, propose_readings(table, options, self._known, clues)

        layout = None
        try:
            table, layout = self._opener.one_table(source, self.records.name, self._known, describe)
            self.records.add_table(table, layout)
        except Refusal as refusal:
            layout = refusal.layout or layout
            raise
        finally:
            self._last = source, layout

    def last_layout(self) -> Layout | None:
        """Give the layout of the last table, as far as it was understood, for all files like it."""
        source, layout = self._last
        if layout and layout.sensor and isinstance(source, File):
            return condensed([(source.parts, layout)])[0]
        return layout


def _notes(name: str, tables: Sequence[TableRead]) -> list[str]:
    """Say how the tables were read: in one line, however many files there are of one layout."""
    groups: dict[str, list[TableRead]] = {}
    for read in tables:
        commas = ", decimal commas" if read.layout.decimal == "comma" else ""
        groups.setdefault(f"{read.table.form}{commas}; {read.columns.describe()}", []).append(read)
    if len(groups) > MOST_LINES:
        first = next(iter(groups))
        groups = {f"{len(groups):,} layouts, such as {first}": list(tables)}
    return [
        f"{own[0].table.name if len(own) == 1 else f'{name}: {len(own):,} files'}"
        f"{': ' if len(own) == 1 else ', '}{words}; {_rows(own)}"
        for words, own in groups.items()
    ]


def _rows(tables: Iterable[TableRead]) -> str:
    total = RowCounts.total(read.counts for read in tables)
    skipped = [
        f"{(count == 1 and total.examples.get(reason)) or counted(count, 'row')} as {reason}"
        for reason, count in total.skipped.items()
        if reason not in ("header", "empty")
    ]
    return counted(total.read, "row") + (f"; skipped {', '.join(skipped)}" if skipped else "")
