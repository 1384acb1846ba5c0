"""What a network of processes needs of the operating system: fork, and a good use of few cores.

The hints to the scheduler are for Linux, and do nothing elsewhere. This file is imported before
NumPy is, since BLAS reads its number of threads only once.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from cachenet.errors import InputError

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
"""Variables for BLAS. With one process per cache, more threads only fight over the cores."""
_LOOKS = 7


def refuse_windows(what: str, alternative: str = "") -> None:
    """Raise `InputError` on Windows, which has no fork. Call it before importing ZeroMQ's users."""
    if sys.platform == "win32":
        otherwise = f", or {alternative}" if alternative else ""
        raise InputError(f"{what} does not run on Windows itself: use WSL{otherwise}")


def batch_this_process() -> None:
    """Keep this process's threads from interrupting another thread when they wake.

    Otherwise every message switches to ZeroMQ's I/O thread and back. It cannot be undone, so it is
    only for a process that is cachenet's own.
    """
    for thread in Path("/proc/self/task").glob("*"):
        _batch(int(thread.name))


def in_batch_thread(start_threads: Callable[[], object]) -> None:
    """Call a function so that the threads that it starts get that policy, and the caller's not."""

    def run() -> None:
        _batch(0)
        start_threads()

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()


@contextlib.contextmanager
def batched(wanted: bool) -> Iterator[None]:
    """Give this thread that policy for a while, if it is `wanted`, and then its own again."""
    changed = wanted and _batch(0)
    try:
        yield
    finally:
        if changed:
            with contextlib.suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def _batch(thread: int) -> bool:
    with contextlib.suppress(AttributeError, OSError):
        if os.sched_getscheduler(thread) == os.SCHED_OTHER:
            os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))
            return True
    return False


def machine_is_idle() -> bool:
    """Whether this is mostly the only thread that is ready to run.

    One look is not enough: it often catches a passing thread, the kernel's or a library's.
    """
    alone = 0
    for _ in range(_LOOKS):
        time.sleep(0.001)
        try:
            alone += Path("/proc/loadavg").read_text().split()[3].startswith("1/")
        except OSError:
            return False
    return alone > _LOOKS / 2


def share_cores(processes: Sequence[int]) -> None:
    """Keep each process on one core, near its data, if that loads all cores alike.

    Only for an idle machine: a cache that cannot leave a busy core holds all the others up.
    """
    with contextlib.suppress(AttributeError, OSError):
        cores = sorted(os.sched_getaffinity(0))
        if len(processes) > len(cores) and len(processes) % len(cores) == 0:
            for number, process in enumerate(processes):
                os.sched_setaffinity(process, {cores[number % len(cores)]})
