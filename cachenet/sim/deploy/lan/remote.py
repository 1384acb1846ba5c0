"""What runs on a host before cachenet is there. It is sent as text: standard library only."""

import contextlib
import json
import os
import platform
import re
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ANSWER = "cachenet answers: "
_OURS = re.compile(r"(code|libraries|method)-[0-9a-f]{16}|draft-\w{8}")
_SECONDS_KEPT_UNUSED = 30 * 86_400


def answer(task: Callable[..., Any], *arguments: Any) -> None:
    print(ANSWER + json.dumps(task(*arguments)))


def survey(chosen_folder: str | None) -> dict[str, Any]:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "cachenet")
    folder = Path(chosen_folder or default).absolute()
    nearest = next(each for each in (folder, *folder.parents) if os.access(each, os.F_OK))
    if not nearest.is_dir() or not os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        sys.exit(f"cannot write to {folder}: name another with folder=")
    return {
        "python": sys.executable,
        "version": f"{sys.version_info.major}.{sys.version_info.minor}",
        "platforms": _wheel_platforms(),
        "folder": str(folder),
        "installed": [path.name for path in _installed(folder)],
        "connection": os.environ.get("SSH_CONNECTION", "").split(),
    }


def reach(host: str, port: int) -> None:
    failure, instead = (
        f"cannot reach the coordinator at {host}:{port}",
        "give this machine's number",
    )
    try:
        number = socket.gethostbyname(host)
    except (OSError, UnicodeError):
        sys.exit(f"{failure}, as that name is unknown there: {instead} with --advertise")
    try:
        socket.create_connection((number, port), timeout=4).close()
    except OSError as error:
        if number.startswith("127."):
            sys.exit(f"{failure}, as that is the host's own loopback: {instead} with --bind")
        sys.exit(
            f"{failure} ({error}): give a port that the firewall admits with --bind :PORT, or "
            "another address with --advertise"
        )


def install(folder: str, name: str, modules: list[str], keep: list[str]) -> None:
    """Unpack standard input as `name`, whole or not at all, if `modules` then import from it."""
    target = Path(folder, name)
    try:
        target.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        _remove_unused(target.parent, keep)
        with tempfile.TemporaryDirectory(prefix="draft-", dir=folder) as draft:
            content = Path(draft, name)
            with tarfile.open(fileobj=sys.stdin.buffer, mode="r|gz") as archive:
                # Python 3.11.2, as in Debian 12, has no filters, and 3.12 warns without one.
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(content)
            if modules:
                _check_imports(content, modules)
            try:
                content.rename(target)
            except OSError:
                # A host that shares this home folder may have been quicker.
                if not target.is_dir():
                    raise
    except (OSError, EOFError, tarfile.TarError) as error:
        sys.exit(f"cannot install in {folder} ({error}): make room, or name another with folder=")


def _check_imports(content: Path, modules: list[str]) -> None:
    program = f"import sys; sys.path.insert(0, sys.argv[1]); import {', '.join(modules)}"
    command = [sys.executable, "-I", "-S", "-c", program, str(content)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
        sys.exit(f"cannot import {', '.join(modules)} ({cause}): try another python= or folder=")


def _installed(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if _OURS.fullmatch(path.name)]


def _remove_unused(folder: Path, keep: list[str]) -> None:
    """The supervisor touches what a cache uses."""
    for path in _installed(folder):
        with contextlib.suppress(OSError):
            if path.name not in keep and time.time() - path.stat().st_mtime > _SECONDS_KEPT_UNUSED:
                # Half a folder must not pass for an installation.
                with tempfile.TemporaryDirectory(prefix="draft-", dir=folder) as draft:
                    shutil.move(path, draft)


def _wheel_platforms() -> list[str]:
    """The platform tags of the wheels that run here, best first."""
    machine = platform.machine()
    if sys.platform == "darwin":
        return [f"macosx_{platform.mac_ver()[0].partition('.')[0]}_0_{machine}"]
    if sys.platform != "linux":
        sys.exit(f"it runs {sys.platform}, and only Linux and macOS hosts can be set up")
    library, version = platform.libc_ver()
    if library != "glibc":
        return [f"musllinux_1_{minor}_{machine}" for minor in (2, 1)]
    minors = range(int(version.split(".")[1]), 16, -1)
    return [*(f"manylinux_2_{minor}_{machine}" for minor in minors), f"manylinux2014_{machine}"]
