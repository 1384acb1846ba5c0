"""Settings for reading users' files. Each is also a flag of the commands that read them."""

import re
import zoneinfo
from typing import Any, Literal

from pydantic import field_validator

from cachenet.base.settings import Group, setting
from cachenet.files.layout import Layout, parse_layouts

_SECONDS_IN = {
    "": 0,
    "ms": 0.001,
    "s|secs?|seconds?": 1,
    "m|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86_400,
    "w|weeks?": 604_800,
}


def parse_step(text: str) -> tuple[float, float]:
    """The number in a step such as 10min, and the seconds in its unit: 0 if it has none."""
    for unit, seconds in _SECONDS_IN.items():
        match = re.fullmatch(rf"(\d*\.?\d+)? ?(?:{unit})", text.strip(), re.IGNORECASE)
        # Elsewhere, 1M stands for a month.
        if match and match[0] and not match[0].endswith("M"):
            size = float(match[1] or 1)
            if 1e-6 <= size * (seconds or 1) <= 1e10:
                return size, seconds
    raise ValueError("should be a positive number, with ms, s, min, h, d or w if times are dates")


def parse_coordinates(text: str) -> dict[str, str]:
    """Give the columns that a text such as lat=A,lon=B names, by their roles."""
    pairs = (item.partition("=") for item in text.split(","))
    columns = {key.strip().lower(): name.strip() for key, _, name in pairs}
    if not all(columns.values()) or columns.keys() - {"id"} not in ({"lat", "lon"}, {"x", "y"}):
        raise ValueError("should name two columns")
    return columns


class ReadOptions(Group, title="Your own data"):
    """What the user says about their files. All but `layout` hold for every file alike."""

    column: str | None = setting(
        None, "The name of the column, or kind of row, to read if there are several.", flag="NAME"
    )
    only_rows: tuple[str, ...] | None = setting(
        None, "Read only the rows with this in a column, such as depth=10.", flag="COLUMN=TEXT"
    )
    id_column: str | None = setting(
        None, "The column of sensor ids, or several: NETWORK,NUMBER.", flag="NAME"
    )
    time_column: str | None = setting(
        None, "The column of times, or several: DATE,TIME.", flag="NAME"
    )
    coordinates: str | None = setting(
        None,
        "The columns of positions: lat=NAME,lon=NAME or x=NAME,y=NAME. Add id=NAME for the ids.",
        flag="COLUMNS",
    )
    step: str | None = setting(
        None, "Length of one step, such as 10min. Readings within it are averaged.", flag="TIME"
    )
    missing: tuple[str, ...] = setting(
        (), "A further marker of a missing reading, such as -9999.", flag="TEXT"
    )
    skip_unplaced: bool = setting(False, "Leave out sensors that have no position.", flag="")
    date_order: Literal["dmy", "mdy", "ymd"] | None = setting(
        None, "The order of day, month and year in dates like 01/02/2024.", flag=""
    )
    timezone: str | None = setting(
        None, "The zone of times that name none, such as Europe/Paris.", flag="ZONE"
    )
    decimal: Literal["point", "comma"] | None = setting(
        None, "The decimal mark, for numbers like 1,234.", flag=""
    )
    encoding: str | None = setting(
        None, "The code page of files that are not Unicode, such as cp1250.", flag="NAME"
    )
    sheet: str | None = setting(
        None, "The sheet of a workbook that holds the readings.", flag="NAME"
    )
    layout: tuple[Layout, ...] | None = setting(
        None,
        "How the files are laid out: the tables that `cachenet inspect` prints, or their file.",
        flag="FILE|TOML",
    )

    @field_validator("layout", mode="before")
    @classmethod
    def _are_layouts(cls, value: Any) -> Any:
        return None if value is None else parse_layouts(value) or None

    @field_validator("only_rows", mode="before")
    @classmethod
    def _are_conditions(cls, value: Any) -> Any:
        conditions = [value] if isinstance(value, str) else value
        if isinstance(conditions, list | tuple) and not all("=" in str(c) for c in conditions):
            raise ValueError("should be COLUMN=TEXT")
        return conditions

    # TOML and Python callers write `step = 5` and `missing = -9999` without quotes.
    @field_validator("column", "id_column", "time_column", "step", "sheet", mode="before")
    @classmethod
    def _number_as_text(cls, value: Any) -> Any:
        return str(value) if type(value) in (int, float) else value

    @field_validator("missing", mode="before")
    @classmethod
    def _markers_as_text(cls, value: Any) -> Any:
        markers = value if isinstance(value, list | tuple) else [value]
        return tuple(str(each) if isinstance(each, int | float) else each for each in markers)

    @field_validator("step")
    @classmethod
    def _is_a_step(cls, value: str | None) -> str | None:
        if value is not None:
            parse_step(value)
        return value

    @field_validator("coordinates")
    @classmethod
    def _names_two_columns(cls, value: str | None) -> str | None:
        if value is not None:
            parse_coordinates(value)
        return value

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, value: str | None) -> str | None:
        try:
            return None if value is None else zoneinfo.ZoneInfo(value).key
        except (KeyError, ValueError, OSError):
            raise ValueError("should be a name from the IANA time zone database") from None
