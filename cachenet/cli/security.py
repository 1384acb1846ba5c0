"""Which key a party uses, given --key and --insecure. Every command chooses here.

    given        a coordinator                        a cache
    --insecure   none                                 none
    --key FILE   that file, made if it is absent      that file, once it is there; - is stdin
    neither      the default file; on loopback none,  the default file; on loopback, only if
                 unless the scenario asks for CURVE   the coordinator has a key

Caches that the coordinator starts are given its key, and so choose nothing. ZeroMQ is imported
late, since an inline run does without it.
"""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cachenet.cli.help import Option
from cachenet.errors import InputError
from cachenet.sim.runtime.addresses import Address, is_loopback

if TYPE_CHECKING:
    from cachenet.sim.runtime.joining import CacheOptions

SECONDS_TO_WAIT = 120.0
MACHINES = "Several machines"
INSECURE = Option(
    "--insecure",
    "No encryption, so anyone may join. Caches and coordinator must agree.",
    group=MACHINES,
)


@dataclass(frozen=True)
class KeyChoice:
    """The user's --key and --insecure."""

    source: str | Path | None
    insecure: bool

    def __post_init__(self) -> None:
        if self.source and self.insecure:
            raise InputError("--key and --insecure contradict each other: give one")

    def encrypts(self, bind: Address, encryption: str | None) -> bool:
        """Tell whether a coordinator that listens here, with this setting, has a key."""
        wanted = bool(self.source) or encryption == "curve" or not is_loopback(bind.host)
        return wanted and not self.insecure

    def coordinator_key(self, encrypted: bool) -> bytes | None:
        """Give the coordinator's key. Call it once the input is found sound: it may make a file."""
        from cachenet.sim.runtime.keys import ensure_key

        return ensure_key(self._file()) if encrypted else None

    def run_cache(
        self,
        serve: Callable[["CacheOptions"], object],
        options: "CacheOptions",
        wait: float = SECONDS_TO_WAIT,
        reminder: Path | None = None,
    ) -> None:
        """Call `serve` with the cache's key in `options`, after up to `wait` seconds for its file.

        The file `reminder` exists for as long as the coordinator on loopback was last seen with a
        key. So a live cache that starts while the coordinator is down makes the same choice again.
        """
        from cachenet.sim.runtime.joining import KeyWantedError
        from cachenet.sim.runtime.sockets import listener_is_encrypted

        if self.insecure:
            serve(options)
            return
        places = (options.coordinator, options.bind, options.advertise)
        if not self.source and all(is_loopback(each.host) for each in places if each.host):
            encrypted = listener_is_encrypted(options.coordinator)
            if encrypted is None:
                encrypted = reminder is not None and os.access(reminder, os.F_OK)
            if not encrypted:
                _remember(reminder, encrypted=False)
                with contextlib.suppress(KeyWantedError):
                    serve(options)
                    return
            _remember(reminder, encrypted=True)
        serve(replace(options, key=self._await_key(wait)))

    def _file(self) -> Path:
        from cachenet.sim.runtime.keys import default_key_file

        return Path(self.source) if self.source else default_key_file()

    def _await_key(self, wait: float) -> bytes:
        from cachenet.sim.runtime.keys import is_absent, parse_key, read_key

        if self.source == "-":
            return parse_key(sys.stdin.buffer.readline(1024), "standard input")
        path, deadline = self._file(), time.monotonic() + wait
        if is_absent(path):
            click.echo(f"waiting for the key file {path}: copy the coordinator's there", err=True)
        while is_absent(path) and time.monotonic() < deadline:
            time.sleep(0.1)
        return read_key(path)


def _remember(reminder: Path | None, *, encrypted: bool) -> None:
    # If the folder cannot be written, opening the store says so, and with the remedy.
    with contextlib.suppress(OSError):
        if reminder and encrypted:
            reminder.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            reminder.touch()
        elif reminder:
            reminder.unlink(missing_ok=True)
