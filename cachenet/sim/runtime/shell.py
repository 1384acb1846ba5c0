"""The shell of a real process: it gives a node ZeroMQ sockets, a clock and a log."""

import contextlib
import logging
import os
import re
import resource
import sys
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import zmq

from cachenet.errors import StoreError
from cachenet.sim.node.host import Outcome
from cachenet.sim.node.node import CacheNode, Node
from cachenet.sim.runtime.addresses import BESIDE_COORDINATOR, LOOPBACK, Address, outer_host_towards
from cachenet.sim.runtime.sockets import Dialler, Listener, Sockets
from cachenet.sim.runtime.watch import Watch

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_BEATS_TO_JOIN = 0.025
"""Until a cache has its set-up, it does not know how short its leader's timeout is."""
_MOST_EVENTS_AT_ONCE = 100


class Shell:
    """A `Host`. One thread at a time may `run` it, and any other may `submit` to it.

    Attributes:
        node: The party, which must be set before `run`.
        on_tick: Is called before each of the node's ticks.
        on_wake: Is called whenever the shell has waited, and gives the most seconds to wait next.
    """

    node: Node

    def __init__(
        self, sockets: Sockets, inbox: Listener, address: Address, coordinator_host: str = ""
    ) -> None:
        """Others reach `inbox` at `address`. A cache also says where its coordinator is."""
        self._sockets, self._inbox, self._coordinator_host = sockets, inbox, coordinator_host
        self.address, self.encrypted = str(address), bool(sockets.key)
        self._is_beside = address.host == BESIDE_COORDINATOR
        self.on_tick: Callable[[], None] = lambda: None
        self.on_wake: Callable[[], float] = lambda: 1.0
        self._watch = Watch(_SECONDS_BETWEEN_BEATS_TO_JOIN, self._stand_in)
        self.compute, self.progress = self._watch.call, self._watch.restart
        self.answer, self.stopwatch, self.random = inbox.send, time.perf_counter, os.urandom
        self._interval = self._due = 0.0
        self._submitted: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._bell, self._rope = os.pipe()
        os.set_blocking(self._rope, False)
        self._poller = zmq.Poller()
        self._readers: dict[Any, Callable[[], object]] = {}
        self._listen(inbox.socket, self._read_inbox)
        self._listen(inbox.monitor, self._read_inbox_events)
        self._listen(self._bell, self._run_submitted)

    # What a node asks

    def dial(self, address: str, identity: bytes, *, answered: bool) -> Dialler:
        """Connect to an inbox under this name. Raises `InputError` for a bad address."""
        target = Address.parse(address)
        if self._is_beside and (host := outer_host_towards(target.host)):
            self._inbox.extend_to(host)
        line = Dialler(self._sockets, target, identity, answered=answered)
        self._listen(line.monitor, lambda: self._read_events(line))
        if answered:
            self._listen(line.socket, lambda: self._cache.answered(line, line.socket.recv()))
        line.on_close = lambda: self._ignore(line.monitor, line.socket)
        return line

    def route(self, address: str, dialler: str) -> str:
        """Give what the party at `dialler` must dial to reach one that says it is at `address`."""
        host, _, port = address.rpartition(":")
        if host != BESIDE_COORDINATOR:
            return address
        towards = dialler.rpartition(":")[0]
        if self._coordinator_host and not self._is_beside and towards != BESIDE_COORDINATOR:
            return f"{self._coordinator_host}:{port}"
        return f"{outer_host_towards(towards) or LOOPBACK}:{port}"

    def peak_memory(self) -> int:
        """Give the most bytes of memory that this process has used."""
        # On Linux, getrusage starts from the peak of the process that launched this one.
        with contextlib.suppress(OSError):
            if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
                return int(found[1]) * 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024

    def log(self, line: str, *, warning: bool = True, once: bool = False) -> None:
        """Tell the user."""
        if once:
            self._sockets.warn(line)
        else:
            log.log(
                logging.WARNING if warning else logging.INFO, "%s%s", self._sockets.prefix, line
            )

    # What a process asks

    def run(self, is_done: Callable[[], object]) -> None:
        """Drive the node until a condition holds."""
        node, now = self.node, time.monotonic
        self._keep_pace()
        while not is_done():
            try:
                if node.busy:
                    node.resume()
                elif not self._read_window():
                    self._wait(min(self._due - now(), self.on_wake()))
                if now() >= self._due:
                    self._tick()
            except StoreError as error:
                node.failed(error)

    def submit(self, function: Callable[[], Outcome]) -> "Future[Outcome]":
        """Have a function called in the node's thread, between two events."""
        future: Future[Outcome] = Future()
        self._submitted.append((function, future))
        with contextlib.suppress(OSError):
            os.write(self._rope, b".")
        return future

    def close(self) -> None:
        """End the shell's thread. The sockets are their owner's to close."""
        self._watch.close()
        os.close(self._bell)
        rope, self._rope = self._rope, -1
        os.close(rope)

    @property
    def _cache(self) -> CacheNode:
        assert isinstance(self.node, CacheNode)
        return self.node

    def _read_window(self) -> bool:
        """In a window, blocking reads of the one socket that matters are quicker than a poll.

        Tells whether it has read until there was something else to do.
        """
        node: Any = self.node
        read, now, line = self._inbox.socket.recv, time.monotonic, node.awaited
        if not line:
            return False
        try:
            while line and now() < self._due:
                if line is not True:
                    node.answered(line, line.socket.recv())
                elif not node.receive(read(), read()):
                    self._inbox.drop_rest()
                line = node.awaited
        except zmq.Again:
            return False
        return True

    def _read_inbox(self) -> None:
        read = self._inbox.socket.recv
        if not self.node.receive(read(), read()):
            self._inbox.drop_rest()

    def _wait(self, seconds: float) -> None:
        ready = self._poller.poll(max(int(seconds * 1000) + 1, 0))
        self.on_wake()
        for each, _ in ready:
            # An earlier event may have closed this socket.
            if reader := self._readers.get(each):
                with contextlib.suppress(zmq.Again):
                    reader()
        if not ready:
            self.node.resume()
        self._keep_pace()

    def _tick(self) -> None:
        """What has come is read first, so that this party's own delay is not taken for silence."""
        for _ in range(_MOST_EVENTS_AT_ONCE):
            if not self._poller.poll(0):
                break
            self._wait(-1)
        for line in list(self._sockets.diallers):
            line.revive()
        self.on_wake()
        self.on_tick()
        self._due = time.monotonic() + self._interval
        self.node.tick()

    def _keep_pace(self) -> None:
        node = self.node
        if (interval := node.pace.interval) != self._interval:
            self._interval, self._due = interval, time.monotonic() + interval
        joining = isinstance(node, CacheNode) and node.member is None
        self._watch.interval = _SECONDS_BETWEEN_BEATS_TO_JOIN if joining else interval

    def _read_events(self, line: Dialler) -> None:
        before = line.connections
        if line.update():
            self.node.connection(line)
        if line.connections > max(before, 1) and not line.answered:
            self._sockets.warn(
                f"the connection to {self._cache.name_of(line)} at {line.address} was made anew: "
                "it had been cut, or dropped for a corrupt or oversized message"
            )

    def _read_inbox_events(self) -> None:
        if self._inbox.update():
            self.node.connection(None)

    def _run_submitted(self) -> None:
        os.read(self._bell, 4096)
        while self._submitted:
            function, future = self._submitted.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function())
                except Exception as error:
                    future.set_exception(error)
        self.node.resume()

    def _stand_in(self, ticks: int) -> None:
        self.node.computing(ticks, self._watch.stack())

    def _listen(self, source: Any, reader: Callable[[], object]) -> None:
        self._readers[source] = reader
        self._poller.register(source, zmq.POLLIN)

    def _ignore(self, *sources: Any) -> None:
        for source in sources:
            if self._readers.pop(source, None):
                self._poller.unregister(source)
