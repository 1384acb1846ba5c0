"""What the containers of a Compose file start: `cachenet coordinator` or `cachenet cache`.

Two things are added. Each runs as the user who owns runs/, so that the results are that user's.
And the caches end with the coordinator, which holds a lock on the key volume while it lives: they
must not keep `up` waiting after it has failed, nor end before it, as --exit-code-from would then
stop it.
"""

import contextlib
import fcntl
import os
import shlex
import sys
import tempfile
import threading
import time
from pathlib import Path

from cachenet.cli import main

_KEYS = Path("/cachenet/keys")
_KEY = _KEYS / "network.key"
# Compose starts the coordinator first, and the lock is the first thing that it takes.
_SECONDS_TO_LOCK = 5.0
_SECONDS_TO_END = 3.0


def enter() -> None:
    try:
        options = shlex.split(os.environ.get("CACHENET_ARGS", ""))
    except ValueError as error:
        print(f"error: CACHENET_ARGS cannot be split into words: {error}", file=sys.stderr)
        sys.exit(2)
    insecure = "--insecure" in options
    sys.argv += ["--insecure"] if insecure else ["--key", str(_KEY)]
    volume = os.open(_KEYS, os.O_RDONLY)
    if sys.argv[1] == "coordinator":
        _coordinate(volume, options)
    else:
        _serve(volume, insecure)


def _coordinate(volume: int, options: list[str]) -> None:
    runs = Path("runs")
    if runs.stat().st_uid == 0 and not any(runs.iterdir()):
        # If it was missing, Docker has just made it, as root.
        with contextlib.suppress(OSError):
            os.chown(runs, *_owner(Path.cwd()))
    _KEY.unlink(missing_ok=True)
    os.chown(_KEYS, *_owner(runs))
    fcntl.flock(volume, fcntl.LOCK_EX)
    _become_owner_of(_KEYS)
    resuming = any(option.partition("=")[0] == "--resume" for option in options)
    with tempfile.TemporaryDirectory() as folder:
        if (settings := os.environ.get("CACHENET_SCENARIO")) and not resuming:
            scenario = Path(folder, "scenario.toml")
            scenario.write_text(settings, encoding="utf-8")
            sys.argv.append(str(scenario))
        sys.argv += options
        main()


def _serve(volume: int, insecure: bool) -> None:
    deadline = time.monotonic() + _SECONDS_TO_LOCK
    while not _is_locked(volume):
        if time.monotonic() > deadline:
            sys.exit("the coordinator is not running: see its log")
        time.sleep(0.05)
    _become_owner_of(_KEYS)
    threading.Thread(target=_end_after_coordinator, args=[volume], daemon=True).start()
    # The cache would wait too, but would ask the user to copy the key.
    while not insecure and not _KEY.exists():
        time.sleep(0.05)
    sys.argv.append("--supervised")
    try:
        main()
    except SystemExit as ending:
        if not ending.code:
            fcntl.flock(volume, fcntl.LOCK_SH)
        raise


def _end_after_coordinator(volume: int) -> None:
    fcntl.flock(volume, fcntl.LOCK_SH)
    time.sleep(_SECONDS_TO_END)
    os._exit(1)


def _is_locked(volume: int) -> bool:
    try:
        fcntl.flock(volume, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    fcntl.flock(volume, fcntl.LOCK_UN)
    return False


def _owner(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_uid, status.st_gid


def _become_owner_of(path: Path) -> None:
    user, group = _owner(path)
    os.setgroups([])
    os.setgid(group)
    os.setuid(user)


if __name__ == "__main__":
    enter()
