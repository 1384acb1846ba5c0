"""Settings for reading users' files. Each is also a flag of the commands that read them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator


class ReadOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    column: str | None = Field(
        default=None, description="The quantity to read, if the readings hold several."
    )
    id_column: str | None = Field(
        default=None, description="The column of sensor ids, if it is not found by itself."
    )
    time_column: str | None = Field(
        default=None, description="The column of times, if it is not found by itself."
    )
    coordinates: str | None = Field(
        default=None,
        description="The columns of positions, as lat=NAME,lon=NAME or x=NAME,y=NAME.",
    )
    step: str | None = Field(
        default=None,
        description="Average the readings into steps of this length, such as 10min, 1h or 1d.",
    )
    missing: tuple[str, ...] = Field(
        default=(), description="A further marker of a missing reading, such as -9999."
    )
    skip_unplaced: bool = Field(
        default=False, description="Leave out sensors that have no position."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        default=None, description="The order of day, month and year in dates like 01/02/2024."
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="The decimal mark, for numbers like 1,234."
    )
    encoding: str | None = Field(
        default=None, description="The code page of files that are not Unicode, such as cp1250."
    )
    sheet: str | None = Field(
        default=None, description="The sheet of a workbook that holds the readings."
    )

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
