"""Which columns of a table hold the times, the sensors and the readings."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from cachenet.errors import InputError
from cachenet.field.files import names
from cachenet.field.files.names import loose, named, plain, quoted, sensor_id, some
from cachenet.field.files.numbers import is_missing, is_number
from cachenet.field.files.stamps import has_clock, has_day, is_date
from cachenet.field.files.table import Table, WrongTableError
from cachenet.scenario.reading import ReadOptions

_NOT_READINGS = frozenset((*names.ANCILLARY, *names.LATITUDE, *names.LONGITUDE, "x", "y", ""))


@dataclass(frozen=True)
class Layout:
    description: str
    values: list[int]
    time: list[int] = field(default_factory=list)
    """The columns that together give a row's time. With none, the rows are counted."""
    sensor: int | None = None
    """The column of ids. With none, `sensors` has the id of each of `values`."""
    sensors: list[str] = field(default_factory=list)
    times_across: bool = False
    """The header has the time of each of `values`."""
    quantity: str = ""
    """The name of what is measured, if the table gives one."""
    selector: int | None = None
    """The column that says which quantity a row holds."""


def find_layout(table: Table, known: Collection[str], options: ReadOptions) -> Layout:
    """`known` holds the ids that have a position, in `loose` spelling."""
    header = table.header
    is_sensor = [bool(cell) and loose(cell) in known for cell in header]
    given_id = table.find(options.id_column) if options.id_column else None
    if across := _times_across(table, known, given_id):
        return across
    chosen = table.find(options.column) if options.column else None
    free = [at for at in range(len(header)) if at not in (given_id, chosen)]
    # A sensor may be called "t"; the first column is the times' even then.
    time = _time_columns(table, [at for at in free if not (at and is_sensor[at])], options)
    rest = [at for at in range(len(header)) if at not in time]
    sensor = given_id
    if sensor is None:
        sensor = _id_column(table, [at for at in rest if at != chosen], known, is_sensor)
    if sensor is None and options.id_column and not any(is_sensor):
        table.require(options.id_column, "--id-column")
    if not time:
        time = _unnamed_time(table, [at for at in free if at != sensor], is_sensor, sensor)
        rest = [at for at in rest if at not in time]
    if sensor is not None:
        return _long(table, time, sensor, [at for at in rest if at != sensor], options)
    if not any(is_sensor[at] for at in rest):
        if tagged := _tagged(table, rest, known, options.column):
            return _wide(table, time, tagged)
        own = _id_in_file_name(table.stem, known)
        alone = chosen is not None or len(_numeric(table, rest, options)) == 1
        if own or (alone and table.stem):
            return _long(table, time, own or sensor_id(table.stem), rest, options)
    sensors = {
        at: sensor_id(header[at])
        for at in rest
        if is_sensor[at] or _may_be_sensor(table, at, time, options)
    }
    return _wide(table, time, sensors)


def _most(cells: Sequence[str], test: object) -> bool:
    assert callable(test)
    return 2 * sum(map(test, cells[:30])) > len(cells[:30])


def _times_across(table: Table, known: Collection[str], given_id: int | None) -> Layout | None:
    """One row per sensor, one column per time."""
    header, sensor = table.header, given_id or 0
    dates = [at for at, cell in enumerate(header) if has_day(cell)]
    if len(dates) < 2 or 2 * len(dates) < len(header) - 4 or loose(header[dates[0]]) in known:
        id_first = plain(header[sensor]) in names.SENSOR[: names.SENSOR.index("id")]
        if not id_first or len(header) < 3 or not all(map(is_number, header[1:])):
            return None
        dates = list(range(1, len(header)))
    if sensor in dates:
        return None
    return Layout("one row per sensor", dates, sensor=sensor, times_across=True)


def _time_columns(table: Table, among: list[int], options: ReadOptions) -> list[int]:
    header = table.header
    if options.time_column:
        if (whole := table.find(options.time_column)) is not None:
            return [whole]
        return [table.require(name, "--time-column") for name in options.time_column.split(",")]
    usual = named(header, names.TIME, among)
    candidates = usual + [at for at in among[:40] + among[-5:] if at not in usual]
    dates = list(dict.fromkeys(at for at in candidates if _most(table.cells(at), has_day)))
    calendar = [named(header, words, among) for words in names.CALENDAR]
    if dates:
        dates = [at for at in dates if at in usual] or dates
        full = [at for at in dates if any(map(has_clock, table.cells(at)))]
        if len({tuple(table.cells(at)) for at in full or dates}) > 1 and dates[0] not in usual:
            raise InputError(
                f"{table.name}: several columns hold times ({table.listing(dates)}); "
                "choose one with --time-column"
            )
        clocks = [at for at in candidates if at not in dates and _most(table.cells(at), is_date)]
        hours = calendar[3][:1] + calendar[4][:1] if calendar[3] else []
        return full[:1] or dates[:1] + (clocks[:1] or hours)
    if calendar[0] and calendar[1]:
        length = next((at for at, found in enumerate(calendar) if not found), len(calendar))
        return [found[0] for found in calendar[:length]]
    times = [at for at in usual if _most(table.cells(at), lambda c: is_number(c) or is_date(c))]
    # Dates such as 20240131 may have their hours beside them.
    if times and all(re.fullmatch(r"(19|20)\d{6}", cell) for cell in table.cells(times[-1])):
        return [times[-1], *(times[:-1] or calendar[3])[:1]]
    return times[:1] or usual[:1]


def _unnamed_time(
    table: Table, among: list[int], is_sensor: list[bool], sensor: int | None
) -> list[int]:
    """The first column, if it can be nothing else."""
    if sensor is not None:
        if len(among) >= 2 and among[0] == 0 and not table.header[0]:
            return [0]
        raise WrongTableError(
            f"{table.name}: has no column of times; name one of {table.listing()} "
            "with --time-column"
        )
    from_file = bool(table.stem)
    return [0] if 0 in among and not is_sensor[0] and (from_file or not table.header[0]) else []


def _id_column(
    table: Table, among: list[int], known: Collection[str], is_sensor: list[bool]
) -> int | None:
    if sum(is_sensor[at] for at in among) >= 2 and not _holds_words(table, among, known):
        return None
    usual = [at for at in named(table.header, names.SENSOR, among) if not is_sensor[at]]
    usual = [at for at in usual if table.cells(at)]
    placed = [at for at in usual if _most(table.cells(at), lambda cell: loose(cell) in known)]
    if placed or any(is_sensor[at] for at in among) or _id_in_file_name(table.stem, known):
        return next(iter(placed), None)
    if len(among) < 2:
        return None
    others = [at for at in among[:40] if table.header[at] and plain(table.header[at])]
    others = [at for at in others if plain(table.header[at]) not in (*names.VALUE, *names.TIME)]
    by_content = [at for at in others if _most(table.cells(at), lambda c: loose(c) in known)]
    words = [at for at in by_content if not _most(table.cells(at), is_number)]
    if words or usual:
        return (words or usual)[0]
    # The file of a sensor without a position has ids too: one number, in every row.
    constant = [at for at in others[:1] if len(set(table.cells(at))) == 1]
    constant = [at for at in constant if table.cells(at)[0] in re.split(r"[\W_]", table.stem)]
    if len(by_content) > 1 and not constant:
        steady = [at for at in by_content if len(set(table.cells(at))) == 1]
        if len(steady) != 1:
            raise InputError(
                f"{table.name}: no column is named like a sensor with a position, and the ids may "
                f"be in {table.listing(by_content)}; choose with --id-column"
            )
        return steady[0]
    return next(iter(constant + by_content), None)


def _holds_words(table: Table, among: list[int], known: Collection[str]) -> bool:
    """Whether a column with the usual name of ids is full of them."""
    usual = named(table.header, names.SENSOR[: names.SENSOR.index("id")], among)
    return any(_most(table.cells(at), lambda cell: loose(cell) in known) for at in usual)


def _id_in_file_name(stem: str, known: Collection[str]) -> str | None:
    """The longest run of the name's words that is a sensor, if there is one such."""
    words = list(re.finditer(r"[^\W_]+", stem := sensor_id(stem)))
    runs = {stem[a.start() : b.end()] for at, a in enumerate(words) for b in words[at:]} | {stem}
    found = [run for run in runs if loose(run) in known]
    longest = [run for run in found if not any(run != other and run in other for other in found)]
    return longest[0] if len(longest) == 1 else None


def _tagged(
    table: Table, among: list[int], known: Collection[str], quantity: str | None
) -> dict[int, str]:
    """Columns such as s1_temp and s2_temp, for the `quantity` temp."""
    if not quantity:
        return {}
    tag = re.compile(rf"^{re.escape(quantity)}[\W_]+|[\W_]+{re.escape(quantity)}$", re.IGNORECASE)
    found = {
        at: sensor_id(tag.sub("", cell)) for at in among if tag.search(cell := table.header[at])
    }
    return found if any(loose(sensor) in known for sensor in found.values()) else {}


def _numeric(table: Table, among: list[int], options: ReadOptions) -> list[int]:
    """The columns that may hold readings: those with numbers, or with nothing yet."""
    return [
        at
        for at in among
        if plain(table.header[at]) not in _NOT_READINGS
        and (
            any(map(is_number, cells := table.cells(at)))
            or all(is_missing(cell, options.missing) for cell in cells)
        )
    ]


def _may_be_sensor(table: Table, at: int, time: list[int], options: ReadOptions) -> bool:
    """For a column whose name has no position. Remarks, counters and second times are none."""
    name = table.header[at]
    if not name and time and at > min(time) and any(map(is_number, table.cells(at))):
        raise InputError(f"{table.name}: column {at + 1} has numbers but no name; add its id")
    calendar = [words[0] for words in names.CALENDAR]
    is_time = len(name) > 2 and plain(name) in (*names.TIME, *calendar)
    return not is_time and bool(_numeric(table, [at], options))


def _wide(table: Table, time: list[int], sensors: dict[int, str]) -> Layout:
    if not sensors:
        raise WrongTableError(
            f"{table.name}: has no column of readings among {table.listing()}; "
            "name the columns with --id-column and --column"
        )
    ids = list(sensors.values())
    if len(set(ids)) < len(ids):
        twice = next(each for each in ids if ids.count(each) > 1)
        raise InputError(
            f"{table.name}: two columns are named {quoted(twice)}; rename or remove one"
        )
    unused = [cell for at, cell in enumerate(table.header) if at not in sensors and at not in time]
    description = f"wide, {_time_words(table, time)}"
    if unused := [cell for cell in unused if cell]:
        description += f", without {some(map(quoted, unused), 5)}"
    return Layout(description, list(sensors), time, sensors=ids)


def _long(
    table: Table, time: list[int], sensor: int | str, rest: list[int], options: ReadOptions
) -> Layout:
    """`sensor` is the column of ids, or the id of the table's only sensor."""
    value, selector = _value_column(table, rest, options)
    quantity = table.header[value]
    words = f"{_time_words(table, time)}, readings in {quoted(quantity)}"
    if selector is not None and options.column:
        words += f" where {quoted(table.header[selector])} is {quoted(options.column)}"
    if isinstance(sensor, str):
        words = f"sensor {quoted(sensor)} by the file's name, {words}"
        return Layout(words, [value], time, None, [sensor], quantity=quantity, selector=selector)
    words = f"long, ids in {quoted(table.header[sensor])}, {words}"
    return Layout(words, [value], time, sensor, quantity=quantity, selector=selector)


def _value_column(table: Table, rest: list[int], options: ReadOptions) -> tuple[int, int | None]:
    """The column of readings, and the one that names each row's quantity."""
    numeric = _numeric(table, rest, options)
    wordy = [at for at in rest if at not in numeric]
    selectors = named(table.header, names.QUANTITY, wordy)
    if options.column:
        if (chosen := table.find(options.column)) in rest:
            assert chosen is not None
            return chosen, next(iter(selectors), None)
        wanted = options.column.casefold()
        selectors = [at for at in wordy if wanted in map(str.casefold, table.cells(at))] + selectors
        if not selectors:
            raise WrongTableError(
                f"{table.name}: has no column of readings called {options.column!r}; "
                f"give --column one of {table.listing(numeric or rest)}"
            )
    plausible = [at for at in numeric if plain(table.header[at]) not in names.SENSOR]
    candidates = named(table.header, names.VALUE, rest)[:1] or plausible or rest
    if not candidates:
        raise WrongTableError(f"{table.name}: has no column of readings beside {table.listing()}")
    if len(candidates) > 1:
        raise InputError(
            f"{table.name}: holds several quantities ({table.listing(candidates)}); "
            "choose one with --column"
        )
    return candidates[0], next(iter(selectors), None)


def _time_words(table: Table, time: list[int]) -> str:
    columns = [quoted(table.header[at]) if table.header[at] else f"column {at + 1}" for at in time]
    return "times in " + " + ".join(columns) if time else "no times, so each row is a step"
