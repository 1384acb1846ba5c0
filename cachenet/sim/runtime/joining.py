"""A cache's process: listen, and work for whoever leads until it is told to stop."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from cachenet.errors import InputError, RunError
from cachenet.sim.node.job import Job
from cachenet.sim.node.node import CacheNode
from cachenet.sim.node.run import RunNode
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.runtime.addresses import (
    BESIDE_COORDINATOR,
    EVERYWHERE,
    LOOPBACK,
    Address,
    is_loopback,
    is_own_name,
    own_host_towards,
)
from cachenet.sim.runtime.setup import unpack_job
from cachenet.sim.runtime.shell import Shell
from cachenet.sim.runtime.sockets import Dialler, Listener, Sockets, listener_is_encrypted
from cachenet.sim.runtime.system import batch_this_process

AnyCache = TypeVar("AnyCache", bound=CacheNode)
# The first failure may be older than the coordinator, and a network may drop a few.
_REJECTIONS_TO_BELIEVE = 4


class KeyWantedError(RunError):
    """The coordinator is encrypted, and this cache was started without a key."""


@dataclass(frozen=True)
class CacheOptions:
    cache: int
    coordinator: Address
    bind: Address
    """With no host: this machine's number on the route to the coordinator."""
    advertise: Address
    """What neighbours are told. An empty host or port 0 is taken from the bound address."""
    key: bytes | None
    wait: float
    """Seconds to wait for the coordinator to appear."""
    plugin: Path | None = None
    """This host's copy of the file that holds the user's method."""


def work(options: CacheOptions) -> None:
    """Be a run's cache until the coordinator says stop.

    Raises `RunError` if the coordinator refuses this cache or is gone, and `InputError` if this
    host does not have the method.
    """

    def load(setup: bytes) -> Job:
        job = unpack_job(setup, options.plugin)
        if job.scheduler_hints:
            batch_this_process()
        return job

    with caching(options, partial(RunNode, number=options.cache, load=load)) as (shell, node):
        shell.run(lambda: node.stopped)


@contextlib.contextmanager
def caching(
    options: CacheOptions, make_node: Callable[..., AnyCache], last: Address | None = None
) -> Iterator[tuple[Shell, AnyCache]]:
    """Give a cache's shell and node, which `make_node` makes from a `host` and a `coordinator`.

    It listens at its `last` address if it can, to be found.
    """
    with contextlib.ExitStack() as undo:
        sockets = undo.enter_context(
            contextlib.closing(Sockets(options.key, f"cache {options.cache}: "))
        )
        undo.enter_context(np.errstate(all="ignore"))
        inbox, address = _listen(options, sockets, last)
        shell = Shell(sockets, inbox, address, options.coordinator.host)
        undo.callback(shell.close)
        node = shell.node = make_node(host=shell, coordinator=str(options.coordinator))
        undo.callback(node.stop)
        shell.on_tick = _Joining(options, node).check
        yield shell, node


class _Joining:
    """Says why a cache cannot join its coordinator, when only the sockets can tell."""

    def __init__(self, options: CacheOptions, node: CacheNode) -> None:
        self._options, self._node, self._since = options, node, time.monotonic()
        self._failures = self._rejections = 0

    def check(self) -> None:
        options, node, now = self._options, self._node, time.monotonic()
        if node.followed == COORDINATOR:
            self._since = now
            return
        line = node.line_to(COORDINATOR)
        if isinstance(line, Dialler) and line.failures > self._failures and node.needs_coordinator:
            self._failures = line.failures
            self._rejections = self._rejections + 1 if _is_rejected(options) else 0
            if self._rejections == _REJECTIONS_TO_BELIEVE:
                raise RunError(
                    f"the coordinator at {options.coordinator} refused the handshake, as it has "
                    "another key: copy its key file here, and name it with --key"
                )
        if now - self._since > options.wait:
            raise RunError(
                f"no coordinator answered at {options.coordinator} within {options.wait:g} s: "
                "start it, and check the address and the firewall"
            )


def _listen(
    options: CacheOptions, sockets: Sockets, last: Address | None
) -> tuple[Listener, Address]:
    """Give the cache's inbox, and the address at which it tells the others to reach it."""
    # Whoever writes localhost here means loopback, wherever the neighbours are.
    bind, advertise = (
        Address(LOOPBACK, each.port) if each.host == BESIDE_COORDINATOR else each
        for each in (options.bind, options.advertise)
    )
    host = advertise.host or _host_to_advertise(bind.host, options, last)
    # An advertised address may be a router's, which cannot be bound.
    bound_host = bind.host or (EVERYWHERE if advertise.host and options.key else host)
    port, inbox = bind.port or advertise.port, None
    if last and not port:
        with contextlib.suppress(InputError):
            inbox = Listener(sockets, Address(bound_host, last.port))
    inbox = inbox or Listener(sockets, Address(bound_host, port))
    return inbox, Address(host, advertise.port or inbox.address.port)


def _host_to_advertise(bound: str, options: CacheOptions, last: Address | None) -> str:
    named = bound not in ("", EVERYWHERE)
    if named and not is_own_name(bound):
        return bound
    # A number is the better choice, since other machines may not know this one's name.
    if not is_loopback(number := _own_host(options, last)):
        return number
    return bound if named else BESIDE_COORDINATOR


def _own_host(options: CacheOptions, last: Address | None) -> str:
    deadline = time.monotonic() + options.wait
    while True:
        try:
            return own_host_towards(options.coordinator.host)
        except (OSError, UnicodeError) as error:
            # A container's name resolves only while it is up.
            if last:
                return last.host
            if time.monotonic() > deadline:
                raise RunError(
                    f"cannot find the coordinator's host {options.coordinator.host!r} ({error}): "
                    "check --coordinator"
                ) from None
            time.sleep(0.2)


def _is_rejected(options: CacheOptions) -> bool:
    """After a failed handshake, tell whether an encrypted coordinator is there to have failed it.

    Raises `RunError` if only one of the two is encrypted.
    """
    encrypted = listener_is_encrypted(options.coordinator)
    refusal = f"the coordinator at {options.coordinator} refused the handshake, as it is"
    if encrypted and not options.key:
        raise KeyWantedError(f"{refusal} encrypted: give its key file with --key")
    if encrypted is False and options.key:
        raise RunError(f"{refusal} not encrypted: give --insecure here, or --key there")
    return bool(encrypted)
