"""The containers of a Compose file: their volumes, and the folders that the coordinator sees.

A cache imports this file too, so it stays light.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachenet.errors import InputError

if TYPE_CHECKING:
    from cachenet.sim.scenario import Scenario

PROJECT = Path("/cachenet/project")
"""The folder of the Compose file, as the coordinator sees it."""
SHARED = Path("/cachenet/keys")
"""A volume that the coordinator writes and the caches read."""
SHARED_KEY, SHARED_PLUGIN = SHARED / "network.key", SHARED / "method.py"
_NOT_FOUND = re.compile("no such file|does not exist", re.IGNORECASE)


@contextlib.contextmanager
def explaining_missing_files() -> Iterator[None]:
    """Add to an error about a missing file that the file may well exist, outside the container."""
    try:
        yield
    except InputError as error:
        if not _NOT_FOUND.search(str(error)):
            raise
        raise InputError(
            f"{error}. The container sees only the Compose file's folder, as {PROJECT}: give a "
            "relative path to a file inside it, or write a Compose file that mounts yours, with "
            "`cachenet compose`"
        ) from None


def check_kept(out: Path | None) -> None:
    """Refuse a folder for results that would vanish with the container."""
    if out and not out.resolve().is_relative_to(PROJECT / "runs"):
        raise InputError(
            f"--out {out} lies outside runs/, the only folder that the container can write to "
            "your machine: give --out runs/NAME"
        )


def as_on_the_host(scenario: "Scenario", folder: Path, project: Path = PROJECT) -> "Scenario":
    """Give the scenario to store in `folder`, so that it works in the container and on its host.

    The host has the project's folder at another path, so its files are named relative to `folder`.
    """

    def relative(value: Any) -> Any:
        if not isinstance(value, str):
            return tuple(map(relative, value))
        return os.path.relpath(value, folder) if Path(value).is_relative_to(project) else value

    names = ("method", *scenario.files())
    return scenario.model_copy(update={name: relative(getattr(scenario, name)) for name in names})
