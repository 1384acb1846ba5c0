"""The process that starts one host's caches, reports how they end, and lets none outlive the run.

It imports once what every cache needs, and then forks: a cache starts in milliseconds. Being a
fresh interpreter that never opens a socket, it has no memory of the coordinator's or of another
cache's to pass on.

A launcher runs `python -m cachenet.sim.runtime.supervisor`, here or through ssh, and writes one
`Order` to its standard input. That pipe is then the lifeline: when it closes, every cache is ended,
even a stopped one. Standard output carries the reports, and standard error the caches' logs.

Given a command, this file runs that instead, bound to end with the launcher. ssh is started so, as
it would otherwise wait for ever for a supervisor that is itself stopped.
"""

import contextlib
import ctypes
import gc
import importlib
import io
import json
import os
import runpy
import signal
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import NamedTuple, NoReturn

REPORT = "cachenet reports: "
"""Begins each report, since a login script may print too. "started CACHE PID" or "ended CACHE
STATUS" follows, where the status is −N for signal N."""
_PR_SET_PDEATHSIG = 1


class Order(NamedTuple):
    """What a supervisor is to start.

    Attributes:
        caches: For each cache, its number and the words that follow `cachenet` in its command.
        given: What each cache finds on its standard input.
        modules: What to import before forking.
        share_cores: Whether to keep each cache on one core.
        in_use: Folders to touch, so that an installation does not remove them as unused.
        grace: Seconds from SIGTERM to SIGKILL, for caches that have files to close.
    """

    caches: list[tuple[int, list[str]]]
    given: str
    modules: list[str]
    share_cores: bool = False
    in_use: tuple[str, ...] = ()
    grace: float = 0.0

    def encode(self) -> bytes:
        """Give the line that a supervisor reads."""
        return json.dumps(self).encode() + b"\n"


def supervise() -> None:
    """Carry out the order on standard input, and return once every cache has ended."""
    if not (line := sys.stdin.buffer.readline()):
        return
    order = Order(*json.loads(line))
    for folder in order.in_use:
        with contextlib.suppress(OSError):
            os.utime(folder)
    # On macOS, the system libraries behind NumPy do not survive a fork.
    if sys.platform == "linux":
        for module in order.modules:
            importlib.import_module(module)
        # Or else the collector of each cache would write to, and so copy, the shared pages.
        gc.freeze()
    running: dict[int, int] = {}
    try:
        _fork_all(order, running)
        threading.Thread(target=_watch_lifeline, args=[running, order.grace], daemon=True).start()
        if order.grace:
            # A service manager sends SIGTERM to every process. To die of it would kill the caches
            # while they close their files, and the coordinator is about to cut the lifeline.
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        while running:
            pid, status = os.wait()
            _report("ended", running.pop(pid), os.waitstatus_to_exitcode(status))
    finally:
        _signal_all(running, signal.SIGKILL)


def _fork_all(order: Order, running: dict[int, int]) -> None:
    """The caches wait at a gate until all exist, so that their threads inherit their core."""
    gate, latch = os.pipe()
    supervisor = os.getpid()
    for cache, arguments in order.caches:
        try:
            pid = os.fork()
        except OSError as error:
            sys.exit(
                f"error: cannot start cache {cache}: {error.strerror}; use fewer caches on this "
                "host, or raise `ulimit -u`"
            )
        if not pid:
            os.close(latch)
            _be_cache(cache, arguments, order.given, gate, supervisor)
        running[pid] = cache
        _report("started", cache, pid)
    if order.share_cores:
        from cachenet.sim.runtime.system import share_cores

        share_cores(list(running))
    os.close(latch)
    os.close(gate)


def _be_cache(cache: int, arguments: list[str], given: str, gate: int, supervisor: int) -> NoReturn:
    status = 1
    try:
        _die_with_parent()
        os.dup2(gate, 0)
        # What a method prints must not pass for a report, nor spoil the output of --json.
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        os.read(gate, 1)
        if os.getppid() == supervisor:
            _become_individual(cache)
            sys.argv[1:], sys.stdin = arguments, io.TextIOWrapper(io.BytesIO(given.encode()))
            runpy.run_module("cachenet", run_name="__main__")
    except SystemExit as ending:
        status = ending.code if isinstance(ending.code, int) else int(ending.code is not None)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def _become_individual(cache: int) -> None:
    """Take a name for `ps` and `top`, and random numbers of one's own."""
    with contextlib.suppress(OSError):
        Path("/proc/self/comm").write_text(f"cachenet-{cache}")
    if random := sys.modules.get("numpy.random"):
        random.seed()


def _die_with_parent() -> None:
    """Linux then kills this process, even if it is stopped and cannot watch a lifeline."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


def _watch_lifeline(running: dict[int, int], grace: float) -> None:
    with contextlib.suppress(OSError):
        while os.read(0, 1024):
            pass
    if grace:
        _signal_all(running, signal.SIGTERM)
        # The main thread ends the process as soon as the last cache has ended.
        time.sleep(grace)
    _signal_all(running, signal.SIGKILL)


def _signal_all(running: dict[int, int], number: int) -> None:
    for pid in list(running):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def _report(event: str, cache: int, number: int) -> None:
    # With the launcher gone there is nobody to tell, and the caches must still be waited for.
    with contextlib.suppress(OSError):
        os.write(1, f"{REPORT}{event} {cache} {number}\n".encode())


if __name__ == "__main__":
    _die_with_parent()
    if command := sys.argv[1:]:
        os.execvp(command[0], command)
    supervise()
