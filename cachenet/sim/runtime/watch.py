"""A thread that speaks for a party while a method's code keeps the party's own thread."""

import contextlib
import sys
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from cachenet.sim.node.blame import stack_of

Argument = TypeVar("Argument")
Result = TypeVar("Result")


class Watch:
    """Calls `alarm(intervals)` once an interval, for as long as one `call` lasts.

    The alarm runs only during a call, so it may use the sockets of the thread that made the watch.
    `intervals` is the time that the call is to blame for. A pause of the whole process counts as
    two at most, and on Linux the time spent waiting for a free core counts as none.
    """

    def __init__(self, interval: float, alarm: Callable[[int], None]) -> None:
        self.interval, self._alarm = interval, alarm
        self._owner, self._calls, self._restarts = threading.get_ident(), 0, 0
        self._statistics = Path(f"/proc/self/task/{threading.get_native_id()}/schedstat")
        self._sockets_in_use, self._closed = threading.Lock(), threading.Event()
        self._sockets_in_use.acquire()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def call(self, function: Callable[[Argument], Result], argument: Argument) -> Result:
        """Call a function that may take long."""
        self._calls += 1
        self._sockets_in_use.release()
        try:
            return function(argument)
        finally:
            self._sockets_in_use.acquire()

    def restart(self) -> None:
        """Count the present call's time from here."""
        self._restarts += 1

    def stack(self) -> str:
        """Show where the present call stands. This is for the alarm."""
        frames = []
        for frame, _ in traceback.walk_stack(sys._current_frames().get(self._owner)):
            if frame.f_code is Watch.call.__code__:
                break
            frames.append(frame)
        return stack_of(reversed(frames))

    def close(self) -> None:
        """End the thread."""
        self._closed.set()
        self._thread.join()

    def _run(self) -> None:
        seen, restarts, blamed, before = -1, 0, 0.0, 0.0
        while not self._closed.wait(self.interval):
            now = time.monotonic() - self._seconds_queued()
            blamed, before = blamed + min(now - before, 2 * self.interval), now
            if (seen, restarts) != (self._calls, self._restarts):
                restarts, blamed = self._restarts, 0.0
            if seen != self._calls:
                seen = self._calls
            elif self._sockets_in_use.acquire(blocking=False):
                try:
                    if seen == self._calls:
                        self._alarm(max(int(blamed / self.interval), 0))
                finally:
                    self._sockets_in_use.release()

    def _seconds_queued(self) -> float:
        """For how long the watched thread has been ready to run, with no core free for it."""
        with contextlib.suppress(OSError):
            return int(self._statistics.read_text().split()[1]) / 1e9
        return 0.0
