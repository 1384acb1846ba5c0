"""The launchers of a live network: on one machine, and with caches that are started by hand."""

import logging
import math
import re
import time
from collections.abc import Collection, Sequence

from cachenet.errors import InputError
from cachenet.sim.node.job import Job
from cachenet.sim.runtime.addresses import Address
from cachenet.sim.runtime.launch import Launcher, ProcessLauncher, private_key

log = logging.getLogger(__name__)
_BAD_INPUT, _INTERRUPTED = 2, 130
_ERROR = re.compile(r"error: cache (\d+): (.*)")
_ROUTINE_LINE = re.compile(r"(interrupted|cache \d+ started as process \d+)?")
_SECONDS_TO_CLOSE = 5.0
_SECONDS_TO_RESTART = 15.0
_SECONDS_AFTER_ERROR = 5.0
_SECONDS_TO_FORGIVE = 60.0


class WaitingLauncher(Launcher):
    """Tells the user how to start the caches, and begins without those that do not appear."""

    awaits_all = False
    command = "serve --coordinator {} --cache N"


class RestartingLauncher(ProcessLauncher):
    """Starts a cache again when it ends, and at the end lets each close its store.

    `flags` are further options for each cache's `cachenet serve`.
    """

    def __init__(self, job: Job, flags: Sequence[str]) -> None:
        super().__init__(key=private_key(job), code=job.code, method=job.method_name)
        self._flags = flags
        self._modules += ["cachenet.cli.serve", "cachenet.live.cache"]
        self._start_at: dict[int, float] = {}
        self._awaited_until: dict[int, float] = {}
        self._refused_at: dict[int, float] = {}
        self._errors: dict[int, str] = {}

    def start(self, coordinator: Address, caches: Sequence[int]) -> None:
        """Start these caches."""
        self._coordinator = coordinator
        self._awaited_until |= dict.fromkeys(caches, time.monotonic() + _SECONDS_TO_RESTART)
        order = self.order(caches, coordinator, self.code.path if self.code else None)
        # SQLite merges its log into the file only when a store is closed.
        self.spawn_here(order._replace(grace=_SECONDS_TO_CLOSE), self._relay)

    def cache_arguments(self, cache: int, coordinator: Address) -> list[str]:
        """Give what follows `cachenet` on the cache's command line, but for key and method."""
        return ["serve", f"--cache={cache}", f"--coordinator={coordinator}", *self._flags]

    def newly_ended(self) -> dict[int, int]:
        """Start again a cache that was killed, and after a pause one that failed.

        Raises `InputError` if a cache has refused its input twice within a minute. The first time,
        its port or its store may still have been in use. Any other cause would only recur.
        """
        ended, now = super().newly_ended(), time.monotonic()
        for cache, status in ended.items():
            if status == _BAD_INPUT:
                if now < self._refused_at.get(cache, -math.inf) + _SECONDS_TO_FORGIVE:
                    cause = self._errors.get(cache, "see its message above")
                    raise InputError(f"cache {cache} cannot run: {cause}")
                self._refused_at[cache] = now
            if status > 0 and status != _INTERRUPTED:
                self._start_at[cache] = now + _SECONDS_AFTER_ERROR
                self._awaited_until.pop(cache, None)
            else:
                self._start_at[cache] = now
        if due := [cache for cache, when in self._start_at.items() if when <= now]:
            for cache in due:
                del self._start_at[cache]
            self.start(self._coordinator, due)
        return ended

    def is_restarting(self, present: Collection[int]) -> bool:
        """Tell whether a cache that was started is on its way."""
        now = time.monotonic()
        self._awaited_until = {
            c: end for c, end in self._awaited_until.items() if c not in present and end > now
        }
        return bool(self._awaited_until)

    def _relay(self, line: str) -> None:
        """Pass the caches' logs on, without the lines that each writes at every start and stop."""
        if error := _ERROR.fullmatch(line):
            self._errors[int(error[1])] = error[2]
        if not _ROUTINE_LINE.fullmatch(line):
            log.info("%s", line)
