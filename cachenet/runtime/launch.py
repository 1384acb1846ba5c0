"""Launchers: who starts the caches, where the coordinator listens, and with which key."""

import contextlib
import logging
import os
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from typing import IO, Any

from cachenet.errors import RunError
from cachenet.runtime.addresses import EVERYWHERE, LOOPBACK, Address
from cachenet.runtime.keys import new_key
from cachenet.runtime.scheduling import machine_is_idle, share_cores
from cachenet.runtime.threads import ONE_THREAD

log = logging.getLogger(__name__)
_SECONDS_TO_END = 2.0


class Launcher:
    """Starts nothing: the user, Compose or a service manager does."""

    def __init__(self, bind: Address, key: bytes | None) -> None:
        self.bind, self.key = bind, key

    def start(self, coordinator: Address, caches: Sequence[int]) -> None:
        """`coordinator` is `bind`, with the port that was really bound."""
        host = socket.gethostname() if coordinator.host == EVERYWHERE else coordinator.host
        log.info(
            "waiting for caches 0 to %d, %s: cachenet cache --coordinator %s --id N",
            caches[-1],
            "with the same key" if self.key else "unencrypted",
            Address(host, coordinator.port),
        )

    def describe(self, cache: int) -> str:
        return f"cache {cache}"

    def newly_ended(self) -> dict[int, int]:
        """The exit status of each cache that ended since the last call; −N for signal N."""
        return {}

    def stop(self) -> None:
        """End whatever `start` began."""


class ChildLauncher(Launcher):
    """Each cache is behind a child process, whose standard input is its lifeline.

    The key goes down that pipe, and the cache ends when it closes: also if this process is killed.
    """

    def __init__(self, bind: Address, key: bytes | None) -> None:
        super().__init__(bind, key)
        self._children: dict[int, subprocess.Popen[bytes]] = {}
        self._reported: set[int] = set()

    def cache_arguments(self, cache: int, coordinator: Address) -> list[str]:
        """What follows `cachenet` on the cache's command line."""
        security = ["--key", "-"] if self.key else ["--insecure"]
        place = ["--id", str(cache), "--coordinator", str(coordinator)]
        return ["cache", *place, "--supervised", *security]

    def spawn(
        self,
        cache: int,
        command: Sequence[str],
        environment: Mapping[str, str] | None = None,
        stderr: int | IO[Any] | None = None,
    ) -> "subprocess.Popen[bytes]":
        try:
            # In a group of its own, the child does not get the terminal's Ctrl-C.
            child = self._children[cache] = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=stderr,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            raise RunError(f"cannot start {self.describe(cache)}: {error.strerror}") from None
        if self.key and child.stdin:
            with contextlib.suppress(BrokenPipeError):
                child.stdin.write(self.key + b"\n")
        return child

    def newly_ended(self) -> dict[int, int]:
        ended = {
            cache: child.returncode
            for cache, child in self._children.items()
            if cache not in self._reported and child.poll() is not None
        }
        self._reported.update(ended)
        return ended

    def stop(self) -> None:
        children, deadline = self._children.values(), time.monotonic() + _SECONDS_TO_END
        try:
            for child in children:
                if child.stdin:
                    child.stdin.close()
            for child in children:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    child.wait(max(deadline - time.monotonic(), 0))
        finally:
            for child in children:
                child.kill()
            for child in children:
                child.wait()


class LocalLauncher(ChildLauncher):
    """Caches on loopback, on free ports. A key is made for the run alone, and never stored."""

    def __init__(self, *, encrypted: bool, port: int = 0) -> None:
        super().__init__(Address(LOOPBACK, port), new_key() if encrypted else None)
        self._idle = machine_is_idle()

    def start(self, coordinator: Address, caches: Sequence[int]) -> None:
        # The caches import what this process imports, whatever is in the working folder.
        imports = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        environment = os.environ | ONE_THREAD | imports
        for cache in caches:
            arguments = self.cache_arguments(cache, coordinator)
            self.spawn(cache, [sys.executable, "-P", "-m", "cachenet", *arguments], environment)
        if self._idle:
            share_cores([child.pid for child in self._children.values()])
