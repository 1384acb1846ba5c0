"""Hints to Linux's scheduler, for when many caches share few cores. Elsewhere they do nothing."""

import contextlib
import os
from collections.abc import Iterator, Sequence


@contextlib.contextmanager
def batch_policy() -> Iterator[None]:
    """This thread, and those that it starts, do not interrupt another thread when they wake.

    Otherwise every message switches to ZeroMQ's I/O thread and back.
    """
    changed = False
    with contextlib.suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            changed = True
    try:
        yield
    finally:
        if changed:
            with contextlib.suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


def share_cores(processes: Sequence[int]) -> None:
    """Keep each process on one core, near its data, if that loads all cores alike."""
    with contextlib.suppress(AttributeError, OSError):
        cores = sorted(os.sched_getaffinity(0))
        if len(processes) > len(cores) and len(processes) % len(cores) == 0:
            for number, process in enumerate(processes):
                os.sched_setaffinity(process, {cores[number % len(cores)]})
