"""Giving each sensor of the readings one position."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.base.text import CODE_PAGES, counted
from cachenet.errors import InputError
from cachenet.files.advice import Advice, Refusal
from cachenet.files.cells.degrees import Projection
from cachenet.files.names import match_ids, natural_order, quoted, some
from cachenet.files.reading.positions import Listing, PositionTable
from cachenet.files.reading.records import ReadSoFar

_JITTER = 0.02
"""Two positions of a sensor are one if they differ by this share of the sensors' usual spacing."""
_JITTER_KM = (0.025, 0.25)
"""The least and the most that this share may come to, for latitudes and longitudes."""


@dataclass(frozen=True)
class Sites:
    """Sensors and where they are. The last three fields are None if the positions are x and y."""

    ids: list[str]
    positions: Floats
    """(N, 2), on a plane."""
    unit: str = ""
    """"km" for projected latitudes and longitudes, and empty for the user's own x and y."""
    latitudes: Floats | None = None
    longitudes: Floats | None = None
    project: Projection | None = None
    """`project(latitudes, longitudes)` puts further points on the same plane."""

    @property
    def degrees(self) -> Floats | None:
        """(N, 2), the latitudes and longitudes side by side."""
        if self.latitudes is None or self.longitudes is None:
            return None
        return np.column_stack([self.latitudes, self.longitudes])

    @classmethod
    def of(cls, ids: list[str], points: Floats, geographic: bool) -> "Sites":
        """Put points on a plane, if they are latitudes and longitudes."""
        if not geographic:
            return cls(ids, points)
        project = Projection.about(*points.T)
        return cls(ids, project(*points.T), "km", points[:, 0], points[:, 1], project)


class GivenPositions:
    """The positions that the user gave: in one table, in the tables of readings, or in an array."""

    def __init__(self, name: str, source: Sequence[PositionTable] | Floats) -> None:
        self.name = name
        self._array = source if isinstance(source, np.ndarray) else None
        self.tables = [] if isinstance(source, np.ndarray) else list(source)
        self.geographic = any(table.geographic for table in self.tables)
        self.has_ids = any(table.has_ids for table in self.tables)
        if self._array is not None:
            self.length, self.description = len(self._array), "array of x and y"
            self.ids = [str(row) for row in np.flatnonzero(~np.isnan(self._array).any(axis=1))]
            return
        if not all(table.geographic == self.geographic for table in self.tables):
            raise InputError(f"{name}: some files have lat/lon and others x/y; give one kind")
        self.length, self.description = self.tables[0].length, self.tables[0].describe()
        self.ids = list(dict.fromkeys(sensor for each in self.tables for sensor in each.entries))
        """The sensors that have a position, in the order of the rows."""

    @property
    def passed_over(self) -> list[int]:
        """The rows that hold something, but not an id with a position."""
        if self._array is not None:
            return np.flatnonzero(np.isnan(self._array).any(axis=1)).tolist()
        return [row for table in self.tables for row in table.passed_over]

    def points(self, ids: Sequence[str]) -> tuple[dict[str, Floats], dict[str, str]]:
        """Give the positions of `ids`, and apart from them, words about those that have moved."""
        if self._array is not None:
            return {sensor: self._array[int(sensor)] for sensor in ids}, {}
        wanted = set(ids)
        parts = [each.listing([s for s in each.entries if s in wanted]) for each in self.tables]
        listing = Listing(
            [sensor for part in parts for sensor in part.ids],
            np.concatenate([part.points for part in parts]),
            [place for part in parts for place in part.places],
        )
        return _one_each(listing, self.geographic)


def _one_each(listing: Listing, geographic: bool) -> tuple[dict[str, Floats], dict[str, str]]:
    """Of a sensor's positions that are near each other, the middle one counts."""
    mentions: dict[str, list[int]] = {}
    for at in np.lexsort(listing.points.T).tolist():
        mentions.setdefault(listing.ids[at], []).append(at)
    middle = {sensor: own[len(own) // 2] for sensor, own in mentions.items()}
    moved = {}
    if len(mentions) < len(listing.ids):
        plane = Sites.of(listing.ids, listing.points, geographic).positions
        extent = np.hypot(*np.subtract(*np.quantile(plane[[*middle.values()]], [0.9, 0.1], axis=0)))
        allowed = _JITTER * extent / np.sqrt(len(mentions))
        allowed = np.clip(allowed, *_JITTER_KM) if geographic else allowed
        for sensor, own in mentions.items():
            if len(own) > 1:
                distances = np.hypot(*(plane[own] - plane[middle[sensor]]).T)
                if distances.max() > allowed:
                    rows = sorted([middle[sensor], own[int(distances.argmax())]])
                    apart = f"{distances.max():.3g}{' km' if geographic else ''} apart"
                    moved[sensor] = f"has two positions, {_where(listing, *rows)}, {apart}"
    return {s: listing.points[at] for s, at in middle.items() if s not in moved}, moved


def _where(listing: Listing, first: int, second: int) -> str:
    (table, row), (other, other_row) = listing.places[first], listing.places[second]
    if table == other:
        return f"in rows {row} and {other_row}"
    return f"in row {row} of {table} and row {other_row} of {other}"


def sites_of(
    places: GivenPositions, ids: Sequence[str], skip_moved: bool, warnings: list[str]
) -> Sites:
    """Give the positions of `ids`. One that has moved is refused, or left out with a warning."""
    points, moved = places.points(ids)
    if moved:
        first = min(moved, key=natural_order)
        more = f", and so have {some(sorted(moved.keys() - {first}), 5)}" if len(moved) > 1 else ""
        fault = f"{places.name}: sensor {quoted(first)} {moved[first]}{more}"
        if not skip_moved or not points:
            advice = Advice("skip_unplaced", [True] if points else [], "to leave such sensors out")
            raise Refusal(fault, advice, by_hand="remove one")
        warnings.append(f"{fault}; such sensors are left out")
    kept = [sensor for sensor in ids if sensor in points]
    return Sites.of(kept, np.array([points[sensor] for sensor in kept]), places.geographic)


def place(records: ReadSoFar, places: GivenPositions, from_array: bool) -> tuple[Sites, list[str]]:
    """Give the sensors that have a position, in natural order, and their ids in the readings."""
    sensors, name, listed = list(records.sensors), places.name, places.ids
    description, warnings = places.description, records.remarks.warnings
    if not places.has_ids:
        pairs = _by_row_number(records, places)
        spelling = {sensor: sensor for sensor in pairs}
    elif from_array and set(sensors) != set(listed):
        _check_lengths(name, len(listed), len(sensors))
        pairs = spelling = dict(zip(sensors, listed, strict=True))
        description += ", in the order of the array's columns"
    else:
        pairs = match_ids(sensors, set(listed))
        spelling = {ours: _better_spelling(ours, theirs) for ours, theirs in pairs.items()}
        if inexact := [f"{ours} = {theirs}" for ours, theirs in pairs.items() if ours != theirs]:
            description += f"; ids matched loosely: {some(inexact, 3)}"
    _check_unplaced(records, places, [each for each in sensors if each not in pairs])
    if idle := sorted(set(listed) - set(pairs.values()), key=natural_order):
        description += f"; left out, as the readings do not name them: {some(idle, 5)}"
    records.remarks.notes.append(f"{name}: {description}")

    ours = {pairs[s]: s for s in sorted(pairs, key=lambda s: natural_order(spelling[s]))}
    sites = sites_of(places, list(ours), records.options.skip_unplaced, warnings)
    order = [ours[sensor] for sensor in sites.ids]
    sites = replace(sites, ids=[spelling[sensor] for sensor in order])
    warnings += _stray_warnings(name, sites.ids, sites.positions)
    return sites, order


def _better_spelling(in_readings: str, in_positions: str) -> str:
    """The positions', unless a spreadsheet has taken its leading zeros."""
    if in_readings.isdecimal() and (in_readings.startswith("0") or not in_positions.isdecimal()):
        return in_readings
    return in_positions


def _by_row_number(records: ReadSoFar, places: GivenPositions) -> dict[str, str]:
    """Positions without ids follow the columns of the readings, or are those of 0, 1, 2..."""
    sensors = list(records.sensors)
    length, by_label = places.length, bool(places.tables) or not records.in_columns
    rows = [str(row) for row in range(length)]
    if by_label and set(sensors) == set(rows):
        rows = sensors
    elif not records.in_columns:
        raise InputError(
            "positions: have no ids, and the readings have no column per sensor to follow; "
            "give a DataFrame with the columns sensor, x and y"
        )
    _check_lengths("positions", length, len(sensors))
    placed = set(places.ids)
    return {sensor: row for sensor, row in zip(sensors, rows, strict=True) if row in placed}


def _check_lengths(name: str, rows: int, sensors: int) -> None:
    if rows != sensors:
        raise InputError(
            f"{name}: has {counted(rows, 'position')} for {counted(sensors, 'column')} of "
            "readings; give one for each column, and a row of readings for each step"
        )


def _check_unplaced(records: ReadSoFar, places: GivenPositions, unplaced: list[str]) -> None:
    name, listed = places.name, places.ids
    if not unplaced:
        return
    shown = some(sorted(unplaced, key=natural_order), 20)
    if not listed:
        raise InputError(f"{name}: has no row with both coordinates; fill them in")
    is_guessed = any("guessed" in read.table.form for read in records.tables)
    accents = Advice("encoding", CODE_PAGES if is_guessed and not shown.isascii() else ())
    if len(unplaced) == len(records.sensors):
        advice = [
            r.table.choice("id_column", range(len(r.table.header[:12]))) for r in records.tables[:1]
        ]
        advice += [table.id_advice() for table in places.tables[:1]]
        raise Refusal(
            f"{name}: has no position for any sensor of the readings ({some(unplaced, 5)}), only "
            f"for {some(listed, 5)}",
            *advice,
            accents,
            by_hand="use the same ids in both",
        )
    fault = f"{name}: has no position for {counted(len(unplaced), 'sensor')}: {shown}"
    if not records.options.skip_unplaced:
        skip = Advice("skip_unplaced", [True], "to leave them out")
        raise Refusal(fault, accents, skip, by_hand="add them")
    records.remarks.warnings.append(f"{fault}; they are left out")


def _stray_warnings(name: str, ids: list[str], points: Floats) -> list[str]:
    """A lost minus sign, or 0,0 for an unknown place, puts a sensor far from all others."""
    distances = np.hypot(*(points - np.median(points, axis=0)).T)
    usual = np.quantile(distances, 0.8)
    strays = [quoted(ids[at]) for at in np.flatnonzero(distances > 20 * usual)] if usual else []
    return [f"{name}: check the position of {some(strays)}, far from all others"] if strays else []
