"""Settings for reading users' files. Each is also a flag of the commands that read them."""

from pydantic import BaseModel, ConfigDict, Field


class ReadOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    column: str | None = Field(None, description="The quantity to read from a long table.")
