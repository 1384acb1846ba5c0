"""The description of how one table is read. docs/layouts.md explains each field to users.

Detection proposes a layout, a scenario can hold it, and reading follows it. A field that is None
is left to detection.
"""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import tomli_w
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from cachenet.base.text import read_text

SENSOR, TIME = "{sensor}", "{time}"
"""In the name of a file or a column, these stand for a sensor's id and for a time."""

TimeRole = Literal[
    "time", "year", "month", "day", "day_of_year", "clock", "hhmm", "hhmmss", "hour", "minute",
    "second",
]  # fmt: skip
Role = Literal[
    TimeRole, "sensor", "value", "quantity", "unit", "label", "lat", "lon", "x", "y", "ignore"
]
Holds = Literal["readings", "positions", "history"]
EPOCH_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
NUMBER_FORMATS = ("packed", *EPOCH_UNITS, "spreadsheet", "index")
TIME_FORMATS = ("dates", "dmy", "mdy", "ymd", "clock", *NUMBER_FORMATS)


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


_Text = Annotated[str, BeforeValidator(_as_text)]
_Texts = Annotated[tuple[_Text, ...], BeforeValidator(_as_list)]
_Counted = Annotated[int, Field(ge=1, le=10**8)]
_Numbers = Annotated[tuple[_Counted, ...], BeforeValidator(_as_list)]


class _Description(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: Any) -> dict[str, Any]:
        fields = type(self).model_fields
        return {k: v for k, v in dump(self).items() if getattr(self, k) != fields[k].default}

    def but(self, **changes: Any) -> Self:
        """Give a copy in which some fields are changed."""
        is_same = all(getattr(self, name) == value for name, value in changes.items())
        return self if is_same else self.model_copy(update=changes)


class Column(_Description):
    """What a column holds. With {sensor} or {time} in its name, it is all columns that match."""

    name: _Text | None = None
    number: _Counted | None = None
    """Its place, counted from 1, for a column that has no name of its own."""
    role: Role
    sensor: _Text | None = None
    """The sensor to which a column of values belongs."""
    clock: str | None = Field(
        default=None, pattern=r"^(([01]?\d|2[0-3]):[0-5]\d|24:00)(:[0-5]\d)?( [a-z]+)?$"
    )
    """The time of day of a column of values, where a row has a whole day's."""
    unit: str | None = None
    missing: _Texts = ()
    suffix: str | None = Field(default=None, min_length=1)
    """The unit that follows the number in every cell."""
    flag_after: str | None = Field(default=None, min_length=1)
    """The mark at which a cell's number ends and a flag begins."""
    only: _Text | None = None
    """Rows that have anything else in this column are skipped."""

    @property
    def is_time(self) -> bool:
        """Whether it holds a time, or a part of one."""
        return self.role in get_args(TimeRole)

    @model_validator(mode="after")
    def _can_be_found(self) -> Self:
        if not self.name and self.number is None:
            raise ValueError("should have a name or a number")
        return self


class Layout(_Description):
    """How to read the tables of some files."""

    holds: Holds = "readings"
    files: _Texts = ()
    """The ends of their paths, in which * and {sensor} match any name. Empty for all files."""
    sheet: _Text | None = None

    encoding: str | None = None
    separator: str | None = Field(default=None, pattern=r'^[^"\r\n\x00\x80-\U0010ffff]$')
    times_hold_spaces: bool = False
    """Between spaces, a date and its time of day are one cell."""
    column_starts: _Numbers = ()
    """In text that is aligned by spaces, the character at which each column begins."""
    text_column: tuple[_Counted, _Counted] | None = None
    """Between spaces, the column that takes a row's surplus words, and the number of columns."""

    header: _Numbers | None = None
    """The rows that name the columns, counted from 1. Empty if none does."""
    commented_header: bool = False
    """The header begins with a # that names no column."""
    first_row: _Counted | None = None
    """Where the data begins, if not right below the header."""
    short_rows: bool = False
    """Any row may end early, and then has no values in the last columns."""
    above_header: bool = False
    """The position is not in columns, but among the labelled values above the header."""

    decimal: Literal["point", "comma"] | None = None
    time_format: str | None = None
    first_year: int | None = Field(default=None, ge=1000, le=9000)
    """Years of two digits lie in the hundred years that begin with this one."""
    calendar: Literal["noleap", "all_leap", "360_day"] | None = None
    """That of a climate model, by its name in the CF conventions."""
    sensor: _Text | None = None
    """The id, if the whole table is of one sensor."""
    id_joiner: str = "-"
    """What stands between the parts of an id that several columns hold."""
    quantity: str | None = None
    columns: tuple[Column, ...] = ()

    @field_validator("time_format")
    @classmethod
    def _is_a_format(cls, value: str | None) -> str | None:
        if value is not None and value not in TIME_FORMATS and "%" not in value:
            raise ValueError(f"should be a pattern like %d.%m.%Y, or {', '.join(TIME_FORMATS)}")
        return value

    @field_validator("encoding")
    @classmethod
    def _is_an_encoding(cls, value: str | None) -> str | None:
        try:
            "a".encode(value or "utf-8")
        except (LookupError, ValueError):
            raise ValueError("should be a name such as UTF-8 or cp1252") from None
        return value

    def with_role(self, *roles: str) -> list[Column]:
        """Give the columns that have one of the `roles`."""
        return [column for column in self.columns if column.role in roles]


def parse_layouts(given: Any) -> tuple[Layout, ...]:
    """Check a layout, a list of them, or the TOML files that hold some, as a setting's value."""
    layouts: list[Layout] = []
    for item in _as_list(given):
        for table in _tables_in(Path(item)) if isinstance(item, str | Path) else [item]:
            try:
                layouts.append(Layout.model_validate(table))
            except ValidationError as error:
                fault = error.errors()[0]
                place = " ".join(str(p + 1 if isinstance(p, int) else p) for p in fault["loc"])
                rule = re.sub("^(Value error,|Input|String) ", "", fault["msg"])
                rule = "is no field of a layout" if fault["type"] == "extra_forbidden" else rule
                raise ValueError(f"in layout {len(layouts) + 1}, {place}: {rule}") from None
    return tuple(layouts)


def _tables_in(path: Path) -> Any:
    try:
        return _as_list(tomllib.loads(read_text(path))["layout"])
    except (tomllib.TOMLDecodeError, KeyError):
        raise ValueError(
            "should be a TOML file with [[layout]] tables, as `cachenet inspect --toml` prints it"
        ) from None


def settings_as_toml(settings: Mapping[str, Any]) -> str:
    """Write settings, with their layouts last and each column of those on one line."""
    text = tomli_w.dumps({key: value for key, value in settings.items() if key != "layout"})
    for layout in settings.get("layout", ()):
        text += "\n[[layout]]\n"
        for key, value in layout.items():
            is_long = key == "columns" or (key == "files" and len(value) > 3)
            items = "".join(f"    {_inline(each)},\n" for each in value) if is_long else ""
            text += f"{key} = [\n{items}]\n" if is_long else f"{key} = {_inline(value)}\n"
    return text.lstrip("\n")


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_inline(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    written = tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
    # Names from files must not steer the terminal, and a tab should be seen.
    escapes = {"\t": "\\t"}
    return "".join(c if c.isprintable() else escapes.get(c, f"\\U{ord(c):08x}") for c in written)


def name_pattern(name: str, wildcard: str = re.escape("*"), part: str = ".+") -> str:
    """Turn a name with {sensor} or {time} into a regular expression whose group 1 is that part."""
    first, *others = (
        wildcard.join(map(re.escape, piece.split("*")))
        for piece in name.replace(TIME, SENSOR).split(SENSOR)
    )
    return first + "".join(
        (r"(?:\1)" if at else f"({part})") + piece for at, piece in enumerate(others)
    )


class LayoutIndex:
    """Finds the layout of a file: one that names it, else by a pattern, else one for all files."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self.unused = dict(enumerate(layouts))
        self._layouts = layouts
        self._named: dict[str, int] = {}
        self._patterns: list[tuple[str, re.Pattern[str], int]] = []
        for at, layout in enumerate(layouts):
            for name in layout.files:
                self._named.setdefault(name, at)
                if "*" in name or SENSOR in name:
                    pattern = re.compile(name_pattern(name, "[^/]*", "[^/]+"))
                    self._patterns.append((name, pattern, at))
        self._general = next((at for at, each in enumerate(layouts) if not each.files), None)

    def find(self, path: Sequence[str]) -> Layout | None:
        """`path` has the file's folders and name, and is empty for data in memory."""
        for first in range(len(path)):
            if (at := self._named.get("/".join(path[first:]))) is not None:
                return self._take(at)
        for name, pattern, at in self._patterns if path else ():
            if match := pattern.fullmatch("/".join(path[-1 - name.count("/") :])):
                layout = self._take(at).but(files=(name,))
                return layout.but(sensor=match[1]) if pattern.groups else layout
        return None if self._general is None else self._take(self._general)

    def _take(self, at: int) -> Layout:
        self.unused.pop(at, None)
        return self._layouts[at].but(files=())


def condensed(used: Sequence[tuple[Sequence[str], Layout]]) -> list[Layout]:
    """Give few layouts under which each of some files, by its path, finds the one it was read by.

    `files` may hold, in each layout, the file's name with {sensor} in the place of its id.
    """
    for wild in (False, True):
        groups: dict[Layout, dict[str, None]] = {}
        for path, layout in used:
            name = layout.files[0] if layout.files else path[-1]
            shared = layout.but(files=(), sensor=None if SENSOR in name else layout.sensor)
            groups.setdefault(shared, {})[re.sub(r"\d+", "*", name) if wild else name] = None
        layouts = [shared.but(files=tuple(names)) for shared, names in groups.items()]
        if sum(map(len, groups.values())) <= (100 if wild else 10):
            index = LayoutIndex(layouts)
            found = ((index.find(path) or Layout(), layout) for path, layout in used)
            if all(one.but(files=()) == other.but(files=()) for one, other in found):
                return layouts
    depth = 1
    while len({tuple(path[-depth:]) for path, _ in used}) < len({tuple(p) for p, _ in used}):
        depth += 1
    groups = {}
    for path, layout in used:
        groups.setdefault(layout.but(files=()), {})["/".join(path[-depth:])] = None
    return [layout.but(files=tuple(names)) for layout, names in groups.items()]
