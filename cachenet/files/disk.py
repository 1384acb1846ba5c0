"""What all folders of results share: a fresh place, whole files, a lock and a format version."""

import contextlib
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from cachenet.errors import InputError, RunError
from cachenet.files.writing import csv_bytes

FORMAT = 1
CHECKPOINT = "checkpoint.json"


def claim_folder(path: Path | None, label: str, parent: Path = Path("runs")) -> Path:
    """An empty folder for results: `path`, or a new one under `parent`."""
    try:
        if path is not None:
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise InputError(f"{path} is not empty, and is never overwritten: give a new --out")
            return path
        parent.mkdir(parents=True, exist_ok=True)
        stem = f"{datetime.now():%Y%m%d-%H%M%S}-{label}"
        for attempt in count(1):
            fresh = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
            with contextlib.suppress(FileExistsError):
                fresh.mkdir()
                break
        return fresh
    except OSError as error:
        raise InputError(
            f"cannot make the folder {path or parent}: {error.strerror}; give another --out"
        ) from None


def read_json(path: Path, newest: int = FORMAT) -> dict[str, Any]:
    """A JSON file of a results folder, in a format from 1 to `newest`."""
    try:
        content = json.loads(path.read_bytes())
        version = content["format"]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give a folder that cachenet wrote") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or was not written by cachenet") from None
    if version not in range(1, newest + 1):
        raise InputError(
            f"{path} has format {version!r}, and this cachenet reads {newest}: upgrade cachenet"
        )
    return dict(content)


def append_file(path: Path, content: bytes, after: int | None = None) -> None:
    """Add to a file, at its end or `after` so many bytes, and wait until that is on the disk."""
    with path.open("r+b" if after is not None and path.exists() else "ab") as file:
        if after is not None:
            file.seek(after)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def replace_file(path: Path, content: bytes) -> None:
    """Readers see the old content or the new, never a part, even after a power cut."""
    draft = path.with_name(f".{path.name}.new")
    try:
        draft.unlink(missing_ok=True)
        append_file(draft, content)
        put_in_place(draft, path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def put_in_place(draft: Path, path: Path) -> None:
    """Rename a file that is on the disk, and wait until the new name is too."""
    draft.replace(path)
    # Windows, and some network file systems, cannot flush a folder.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


class FolderLock:
    """Keeps other runs out of a folder, until `close` or the end of this process."""

    def __init__(self, folder: Path, writer: str = "run") -> None:
        self._descriptor = None
        with contextlib.suppress(PermissionError):  # Windows cannot open a folder.
            self._descriptor = os.open(folder, os.O_RDONLY)
        if self._descriptor is not None and not try_lock(self._descriptor):
            self.close()
            raise InputError(f"another {writer} is writing to {folder}: wait, or stop it")

    def close(self) -> None:
        """Let others in."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def try_lock(descriptor: int) -> bool:
    """False if another process holds the lock."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (OSError, ImportError):
        pass  # Windows, and some network file systems, have no such locks.
    return True


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    write_file(path, csv_bytes([columns, *([row[name] for name in columns] for row in rows)]))


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_file(path, (json.dumps(content, indent=2) + "\n").encode())


def write_file(path: Path, content: bytes) -> None:
    try:
        replace_file(path, content)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}; mend that and repeat") from None
