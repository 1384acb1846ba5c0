"""From users' sources to a dataset. This is the way into the reader."""

import contextlib
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from os.path import realpath
from typing import Any, TypeVar

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.base.text import check_file
from cachenet.errors import InputError
from cachenet.files.advice import THE_LAYOUT, Adviser, Refusal, WrongTableError
from cachenet.files.cells.degrees import Projection
from cachenet.files.formats.sources import File, FileFinder, Positions, Source, paths_in
from cachenet.files.layout import Layout, settings_as_toml
from cachenet.files.limits import MAX_TEXT_BYTES
from cachenet.files.locating import (
    NoPositionsError,
    PositionSource,
    carried_places,
    list_of_sites,
)
from cachenet.files.names import loose, match_ids, natural_order, some
from cachenet.files.opening import SourceReader
from cachenet.files.options import ReadOptions
from cachenet.files.reading.assembly import assemble
from cachenet.files.reading.placing import Sites, place, sites_of
from cachenet.files.reading.records import ReadSoFar, Remarks, TableRead
from cachenet.files.reading.rows import RowCounts
from cachenet.world.dataset import Dataset
from cachenet.world.quantities import Quantity

__all__ = ["Loading", "Projection", "Sites", "load", "load_history", "load_sites"]

Loaded = TypeVar("Loaded")


def load(
    readings: Source,
    positions: "Positions | None",
    options: ReadOptions,
    quantity: Quantity | None = None,
) -> Dataset:
    """Read readings and positions: files, folders, DataFrames or arrays.

    `positions` may be None if the readings carry their own. The `quantity` decides how several
    readings within a step are joined. Without it they are plain, with a warning if in doubt.
    """
    return Loading(options).run(lambda loading: loading.dataset(readings, positions, quantity))


def load_sites(positions: Positions, options: ReadOptions, *, whole: bool = False) -> Sites:
    """Read positions without any readings. The sensors are sorted as `load` sorts them.

    A row without an id or a position is passed over, or refused if the list must be `whole`.
    """
    return Loading(options).run(lambda loading: loading.sites(positions, whole))


@dataclass
class HistoryRemarks(Remarks):
    """How the history was read."""

    layouts: list[dict[str, Any]] = field(default_factory=list)
    """To add to the setting `layout`, so that the same files are read in the same way."""


def load_history(
    source: Source, sensors: Sequence[str], options: ReadOptions
) -> tuple[Floats, Sequence[str], HistoryRemarks]:
    """Read past readings, with a column for each of `sensors`. Give their times, and remarks.

    Only layouts that hold "history" apply, since its files may differ from those of the readings.
    """
    return Loading(options).run(lambda loading: loading.history(source, sensors))


class Loading:
    """One loading of some files. What it understood stays open to view, even if it fails."""

    def __init__(self, options: ReadOptions, is_inspection: bool = False) -> None:
        """An inspection does without positions, and lists every warning."""
        self._options, self._is_inspection = options, is_inspection
        self._remarks = Remarks(is_brief=not is_inspection)
        self._finder = FileFinder(self._remarks.warnings)
        self._reader: SourceReader | None = None
        self.unfinished: Layout | None = None
        """After a refusal, the layout of the last table, as a start for the user's own."""

    @property
    def tables(self) -> list[TableRead]:
        """The tables of readings that have been read."""
        return self._reader.records.tables if self._reader else []

    def run(self, job: Callable[["Loading"], Loaded]) -> Loaded:
        """Call `dataset`, `history` or `sites`. A refusal gets only advice that has been tried."""

        def attempt(options: ReadOptions) -> None:
            trial = Loading(options, self._is_inspection)
            # That the positions are yet to be given is no fault of the advice.
            with trial._finder, contextlib.suppress(NoPositionsError):
                job(trial)
            counts = RowCounts.total(read.counts for read in trial.tables)
            if counts.skipped["footer"] > 2 + counts.read / 4:
                raise InputError(f"{counts.skipped['footer']} rows of readings would be left out")

        try:
            with self._finder:
                return job(self)
        except InputError as error:
            self.unfinished = self._reader.last_layout() if self._reader else None
            if not isinstance(error, Refusal):
                raise
            size = max(self._finder.effort, self._reader.effort if self._reader else 0)
            message = Adviser(attempt, size).message(error, self._options, self._write_layout)
        raise InputError(message)

    def dataset(
        self, readings: Source, positions: "Positions | None", quantity: Quantity | None = None
    ) -> Dataset:
        """Do as `load` does. If an inspection finds no positions, they are all NaN."""
        source, listed = self._sources(readings, positions)
        known = listed.known if listed else set()
        wanted = known if self._options.skip_unplaced and known else None
        records = ReadSoFar(_name(readings, "readings"), self._options, self._remarks, wanted)
        self._reader = reader = SourceReader("readings", records, known)
        reader.read(source)
        sites, ids, layouts = self._place(reader, listed)
        table = assemble(records, ids, quantity)
        if dead := [sites.ids[at] for at in np.flatnonzero(np.isnan(table.readings).all(axis=0))]:
            self._remarks.warnings.append(f"{records.name}: no reading at all from {some(dead)}")
        in_files = paths_in(readings) and (positions is None or paths_in(positions))
        return Dataset(
            sensors=sites.ids,
            times=table.steps.labels,
            readings=table.readings,
            positions=sites.positions,
            position_unit=sites.unit,
            notes=self._remarks.notes,
            warnings=self._remarks.warnings,
            quantity=records.quantity,
            unit=table.unit,
            step_seconds=table.steps.seconds,
            layout=self.settings(reader.layouts(table.timeline) + layouts) if in_files else {},
            degrees=sites.degrees,
        )

    def history(
        self, source: Source, sensors: Sequence[str]
    ) -> tuple[Floats, Sequence[str], HistoryRemarks]:
        """Do as `load_history` does."""
        known = {loose(sensor) for sensor in sensors}
        remarks = HistoryRemarks(warnings=self._remarks.warnings)
        records = ReadSoFar(_name(source, "history"), self._options, remarks, known)
        self._reader = reader = SourceReader("history", records, known)
        reader.read(self._finder.files(paths) if (paths := paths_in(source)) else source)
        if not (pairs := match_ids(sensors, records.sensors)):
            raise InputError(
                f"{records.name}: has none of the sensors ({some(sensors, 5)}), but "
                f"{some(records.sensors, 5)}; give past readings of the same sensors"
            )
        past = assemble(records, [pairs.get(sensor) for sensor in sensors])
        remarks.layouts = [layout.model_dump() for layout in reader.layouts(past.timeline)]
        return past.readings, past.steps.labels, remarks

    def sites(self, positions: Positions, whole: bool) -> Sites:
        """Do as `load_sites` does."""
        places = PositionSource(_positions(self._finder, positions), self._options).places(())
        if not places.ids:
            raise InputError(f"{places.name}: has no row with an id and a position; add some")
        if whole and (rows := places.passed_over):
            raise InputError(
                f"{places.name}, row {rows[0]}: lacks an id or a coordinate; mend it or remove it"
            )
        return sites_of(places, sorted(places.ids, key=natural_order), False, [])

    def settings(self, layouts: Sequence[Layout]) -> dict[str, Any]:
        """Give the options that were set, with `layouts` in the place of the user's own."""
        fields = ReadOptions.model_fields
        given = {name: getattr(self._options, name) for name in fields if name != "layout"}
        settings = {name: value for name, value in given.items() if value != fields[name].default}
        of_history = [each for each in self._options.layout or () if each.holds == "history"]
        return settings | {"layout": [each.model_dump() for each in (*layouts, *of_history)]}

    def _write_layout(self) -> str:
        """Write the unfinished layout among the temporary files, and give words that name it."""
        if self.unfinished:
            text = settings_as_toml({"layout": [self.unfinished.model_dump()]})
            with (
                contextlib.suppress(OSError),
                tempfile.NamedTemporaryFile(prefix="layout-", suffix=".toml", delete=False) as file,
            ):
                file.write(text.encode())
                return f"the layout {file.name}, and give that file as --layout"
        return THE_LAYOUT

    def _sources(
        self, readings: Source, positions: "Positions | None"
    ) -> tuple[Any, PositionSource | None]:
        """Give the readings' files or data, and the positions unless the readings carry them."""
        finder, paths, own = self._finder, paths_in(readings), paths_in(positions)
        if positions is not None and not (own and [*map(realpath, own)] == [*map(realpath, paths)]):
            listed = PositionSource(_positions(finder, positions), self._options)
            self._remarks.warnings += listed.warnings
            return finder.files(paths, besides=own) if paths else readings, listed
        if not paths:
            return readings, None
        files = finder.files(paths)
        # A workbook may have a sheet of positions, and a folder or an archive a file.
        is_whole = len(files) == 1 and (positions is not None or files[0].format() == "workbook")
        if file := (files[0] if is_whole else list_of_sites(files)):
            try:
                listed = PositionSource(file, self._options)
            except InputError as error:
                is_optional = file.is_metadata or isinstance(error, WrongTableError)
                if not is_optional or (is_whole and positions is not None):
                    raise
            else:
                return [each for each in files if is_whole or each != file], listed
        return files, None

    def _place(
        self, reader: SourceReader, listed: PositionSource | None
    ) -> tuple[Sites, list[str], list[Layout]]:
        """Give the sensors' sites, their ids in the readings, and the layouts of the positions."""
        records, from_array = reader.records, not reader.records.tables
        if listed:
            places = listed.places(records.sensors)
            return *place(records, places, from_array), listed.layouts(places)
        try:
            places, layouts = carried_places(
                records.name, records.tables, reader.files, self._options
            )
        except NoPositionsError:
            if not self._is_inspection:
                raise
            ids = sorted(records.sensors, key=natural_order)
            return Sites(ids, np.full((len(ids), 2), np.nan)), ids, []
        return *place(records, places, from_array), layouts


def _name(source: Source, role: str) -> str:
    paths = paths_in(source)
    return role if not paths else str(paths[0]) if len(paths) == 1 else f"the files of {role}"


def _positions(finder: FileFinder, positions: Positions) -> Any:
    """Give the one file of positions, or the data in memory."""
    if not (paths := paths_in(positions)):
        return positions
    for path in paths:
        check_file(path, MAX_TEXT_BYTES)
    files: list[File] = finder.files(paths)
    if file := (files[0] if len(files) == 1 else list_of_sites(files) if len(paths) == 1 else None):
        return file
    raise InputError(f"positions: {len(files)} files are given; put them into one")
