"""The image's entry point: any command, and above all the parties of a Compose file.

For those two things are added. Each runs as the user who owns runs/, so that the results are that
user's. And the caches end with the coordinator, which holds a lock on the shared volume while it
lives: they must not keep `up` waiting after it has failed, nor end before it, as --exit-code-from
would then stop it.
"""

import contextlib
import fcntl
import importlib.util
import os
import shlex
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NoReturn

from cachenet import cli
from cachenet.sim.deploy.container import SHARED, SHARED_KEY, SHARED_PLUGIN

_COMMANDS_THAT_DRAW = ("compare", "sweep", "report", "reproduce")
# Compose starts the coordinator first, and the lock is the first thing that it takes.
_SECONDS_TO_LOCK = 5.0
_SECONDS_TO_END = 3.0


def enter() -> None:
    """Run the command that the container was given."""
    command = sys.argv[1] if sys.argv[1:] else ""
    if command not in ("coordinator", "cache") or not SHARED.is_dir():
        _run_alone(command)
    try:
        options = shlex.split(os.environ.get("CACHENET_ARGS", ""))
    except ValueError as error:
        _refuse(f"CACHENET_ARGS cannot be split into words: {error}")
    insecure = "--insecure" in options
    sys.argv += ["--insecure"] if insecure else ["--key", str(SHARED_KEY)]
    volume = os.open(SHARED, os.O_RDONLY)
    if command == "coordinator":
        _coordinate(volume, options)
    else:
        _serve(volume, insecure)


def _run_alone(command: str) -> NoReturn:
    """Offer only what the image can do: a study draws at its end, and would compute for nothing."""
    if not importlib.util.find_spec("matplotlib"):
        if command in _COMMANDS_THAT_DRAW:
            _refuse(
                f"this image leaves out Matplotlib, which `cachenet {command}` needs: run it "
                "outside Docker, or build the image with --build-arg LEAVE_OUT="
            )
        offered = tuple(each for each in cli.COMMANDS if each not in _COMMANDS_THAT_DRAW)
        cli.COMMANDS = offered
    cli.main()


def _refuse(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)


def _coordinate(volume: int, options: list[str]) -> None:
    runs = Path("runs")
    if runs.stat().st_uid == 0 and not any(runs.iterdir()):
        # If it was missing, Docker has just made it, as root.
        with contextlib.suppress(OSError):
            os.chown(runs, *_owner(Path.cwd()))
    for stale in (SHARED_KEY, SHARED_PLUGIN):
        stale.unlink(missing_ok=True)
    os.chown(SHARED, *_owner(runs))
    fcntl.flock(volume, fcntl.LOCK_EX)
    _become_owner_of(SHARED)
    resuming = any(option.partition("=")[0] == "--resume" for option in options)
    with tempfile.TemporaryDirectory() as folder:
        if (settings := os.environ.get("CACHENET_SCENARIO")) and not resuming:
            scenario = Path(folder, "scenario.toml")
            scenario.write_text(settings, encoding="utf-8")
            sys.argv.append(str(scenario))
        sys.argv += options
        cli.main()


def _serve(volume: int, insecure: bool) -> None:
    deadline = time.monotonic() + _SECONDS_TO_LOCK
    while not _is_locked(volume):
        if time.monotonic() > deadline:
            sys.exit("the coordinator is not running: see its log")
        time.sleep(0.05)
    _become_owner_of(SHARED)
    threading.Thread(target=_end_after_coordinator, args=[volume], daemon=True).start()
    # The cache would wait too, but would ask the user to copy the key.
    while not insecure and not SHARED_KEY.exists():
        time.sleep(0.05)
    # The file is read only if the coordinator names a user's method, and is there by then.
    sys.argv += ["--plugin", str(SHARED_PLUGIN)]
    try:
        cli.main()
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
