"""What every group of settings is made of. Each package keeps its own group in `settings.py`."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field
from pydantic.fields import FieldInfo


def not_boolean(value: Any) -> Any:
    """Refuse true and false where a number belongs, which pydantic would take for 1 and 0."""
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


Whole = Annotated[int, BeforeValidator(not_boolean), Field(ge=0, lt=2**63)]
Count = Annotated[int, BeforeValidator(not_boolean), Field(ge=1, lt=2**63)]
Number = Annotated[float, BeforeValidator(not_boolean), Field(ge=0)]
Positive = Annotated[float, BeforeValidator(not_boolean), Field(gt=0)]
Share = Annotated[Number, Field(le=1)]


def setting(
    default: Any, description: str, *, flag: str | None = None, file: bool = False, **limits: Any
) -> Any:
    """Declare a setting. `flag` gives it a flag of its own, with this placeholder in --help.

    An empty `flag` shows the setting's choices instead. `file` marks a setting that names files.
    """
    return Field(
        default, description=description, json_schema_extra={"flag": flag, "file": file}, **limits
    )


def marked(field: FieldInfo, mark: str) -> Any:
    """Give the `flag` or the `file` that a setting was declared with."""
    return field.json_schema_extra.get(mark) if isinstance(field.json_schema_extra, dict) else None


class Group(BaseModel):
    """A few settings that belong together. None stands for a default that depends on the data.

    The `title` of a subclass heads its settings in --help-all and in the manual.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Seeded(Group):
    """A group whose package draws random numbers."""

    seed: Whole = setting(
        0, "Decides the field, the samples, the anchors and lost messages.", flag="SEED"
    )
