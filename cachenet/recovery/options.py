"""How a method declares its settings: as dataclass fields, with a description and limits.

Nothing is checked here, because caches import this file. `cachenet.sim.scenario` does the checking.
"""

import dataclasses
from typing import Any, Protocol


class Settings(Protocol):
    """Every setting of a run, as attributes with the names that `cachenet settings` lists."""

    def __getattr__(self, name: str) -> Any:
        """Give the value of a setting."""


def setting(
    default: Any, description: str, *, flag: str | None = None, file: bool = False, **limits: float
) -> Any:
    """Declare a method's setting, where a plain default does not say enough.

    Args:
        default: The value if the user gives none.
        description: One sentence, which `cachenet settings` and error messages show.
        flag: For cachenet's own methods, the placeholder in `--help` of a flag for this setting.
        file: Whether the value is a file's path, for `configure` to read. In a scenario it is
            then relative to that scenario, and a resume checks that the file has not changed.
        **limits: Any of `ge`, `gt`, `le` and `lt`, for at least, above, at most and below.

    Example:
        >>> @dataclasses.dataclass(frozen=True)
        ... class Smoothing:
        ...     sweeps: int = setting(3, "Rounds of averaging.", ge=1)
        >>> Smoothing().sweeps
        3
    """
    if unknown := limits.keys() - {"ge", "gt", "le", "lt"}:
        raise TypeError(f"setting() takes the limits ge, gt, le and lt, not {min(unknown)}")
    metadata = {"description": description, "flag": flag, "file": file, "limits": limits}
    return dataclasses.field(default=default, metadata=metadata)


def derived(default: Any = None) -> Any:
    """Declare a field that is no setting, because `configure` or `learn` works it out.

    `default` is its value until then.
    """
    return dataclasses.field(default_factory=lambda: default, metadata={"derived": True})


def settings_of(method: type) -> dict[str, dataclasses.Field[Any]]:
    """Give the fields of a method's class that are settings, by name."""
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    return {each.name: each for each in fields if each.init and "derived" not in each.metadata}


@dataclasses.dataclass(frozen=True)
class Code:
    """A file that holds a user's method. A launcher copies it; only this record goes over a link.

    Attributes:
        path: Where the file is on the coordinator's host.
        digest: The SHA-256 of its content, in hexadecimal.
        class_name: The method's class, if the file holds several.
        entry_point: The name under which a cache may find the same file installed.
    """

    path: str
    digest: str
    class_name: str = ""
    entry_point: str = ""
