"""ZeroMQ sockets with the options that keep every wait bounded, and with CURVE if given a key."""

import contextlib
import errno
import logging
import os
import resource
import socket
import struct
import sys
import time
from collections.abc import Callable
from types import SimpleNamespace

import zmq
from zmq import Event

from cachenet.errors import InputError
from cachenet.sim.protocol.codec import MAX_FRAME
from cachenet.sim.protocol.sizes import handshake_sizes
from cachenet.sim.runtime.addresses import (
    BESIDE_COORDINATOR,
    EVERYWHERE,
    LOOPBACK,
    Address,
    is_own_name,
)
from cachenet.sim.runtime.system import in_batch_thread

log = logging.getLogger(__name__)

MAX_SETUP = 2**31
"""The longest frame that a cache takes from the coordinator. A prior can outgrow `MAX_FRAME`."""
_DOMAIN = "cachenet"
_NO_WAIT = int(zmq.DONTWAIT)
_MORE = int(zmq.DONTWAIT | zmq.SNDMORE)
_OPTIONS = {
    # A blocking receive is quicker than a poll. After this many ms the caller falls back to one.
    zmq.RCVTIMEO: 10,
    zmq.LINGER: 0,
    # A cache may be any number of payloads ahead of its neighbour.
    zmq.SNDHWM: 0,
    zmq.RCVHWM: 0,
    # TCP's own retries back off so far that a link would stay idle long after it is restored.
    zmq.TCP_MAXRT: 2000,
    zmq.CONNECT_TIMEOUT: 1000,
}
_TCP_RXT_CONNDROPTIME = 0x80
_DROP_OPTIONS = {"darwin": (_TCP_RXT_CONNDROPTIME, 2)}
"""Where ZeroMQ ignores TCP_MAXRT: the system's own option for it, and its value."""
# A third kind of failure, NO_DETAIL, is any connection that closed during its handshake.
_REFUSED = Event.HANDSHAKE_FAILED_AUTH | Event.HANDSHAKE_FAILED_PROTOCOL
_FAILED = _REFUSED | Event.HANDSHAKE_FAILED_NO_DETAIL
_LONGEST_HANDSHAKE = 4096
_SECONDS_TO_RETRY = 0.5
_SECONDS_HELD = 0.05
_MOST_WARNINGS = 100


class Sockets:
    """A party's ZeroMQ context. `close` ends every socket made from it."""

    def __init__(self, key: bytes | None, prefix: str = "", *, batch: bool = False) -> None:
        """With `batch`, ZeroMQ's own threads get the scheduler's batch policy."""
        _allow_many_files()
        self.key, self.prefix = key, prefix
        self.diallers: set[Dialler] = set()
        self._warned: set[str] = set()
        self._undo = contextlib.ExitStack()
        self._context = zmq.Context()
        self._undo.callback(self._context.destroy)
        if batch:
            # A context starts its threads with its first socket.
            in_batch_thread(lambda: self._context.socket(zmq.PAIR).close())
        if key:
            # CURVE alone would admit any client that knows the public key. This import is slow.
            from zmq.auth.thread import ThreadAuthenticator

            public = zmq.curve_public(key)
            authenticator = ThreadAuthenticator(self._context)
            authenticator.start()
            self._undo.callback(authenticator.stop)
            authenticator.configure_curve_callback(
                _DOMAIN, SimpleNamespace(callback=lambda domain, client: client == public)
            )

    def open(self, kind: int) -> "zmq.Socket[bytes]":
        opened = self._context.socket(kind)
        for option, value in _OPTIONS.items():
            opened.set(option, value)
        if self.key:
            opened.curve_secretkey, opened.curve_publickey = self.key, zmq.curve_public(self.key)
        return opened

    def warn(self, line: str) -> None:
        """Each line is logged once: a wrong peer repeats itself ten times a second."""
        if line not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(line)
            log.warning("%s%s", self.prefix, line)

    def close(self) -> None:
        self._undo.close()


class Listener:
    """A bound ROUTER."""

    def __init__(self, sockets: Sockets, address: Address) -> None:
        self._sockets, self.socket = sockets, sockets.open(zmq.ROUTER)
        self.socket.router_mandatory = self.socket.router_handover = True
        self.socket.maxmsgsize = MAX_FRAME
        self.socket.backlog = 1024
        if sockets.key:
            self.socket.curve_server, self.socket.zap_domain = True, _DOMAIN.encode()
        # A last answer, such as Stop, gets this many ms to leave.
        self.socket.linger = 1000
        self.monitor = _monitor(self.socket, _REFUSED | Event.ACCEPTED | Event.DISCONNECTED)
        self._hosts: set[str] = set()
        self.address = Address(address.host, self._bind(address))

    def extend_to(self, host: str) -> None:
        """Listen on another of this machine's numbers as well, at the same port."""
        if not self._hosts & {host, EVERYWHERE}:
            try:
                self._bind(Address(host, self.address.port))
            except InputError as error:
                self._sockets.warn(str(error))

    def send(self, identity: bytes, frame: bytes) -> bool:
        try:
            self.socket.send(identity, _MORE)
            self.socket.send(frame, _NO_WAIT)
        except zmq.ZMQError:
            return False
        except KeyboardInterrupt:
            # Half a message would swallow the Stop that follows. A lone frame is just dropped.
            self.socket.send(frame, _NO_WAIT)
            raise
        return True

    def drop_rest(self) -> None:
        """Drop any further frames of a stranger's message."""
        if self.socket.rcvmore:
            self.socket.recv_multipart()

    def update(self) -> bool:
        """Log any connection that ZeroMQ has refused, and tell whether one was lost."""
        events = _events(self.monitor)
        if any(event & _REFUSED for event in events):
            fault = "has no key or a wrong key" if self._sockets.key else "is encrypted"
            self._sockets.warn(
                f"refused a connection to {self.address}: it {fault}, or is not cachenet"
            )
        return Event.DISCONNECTED in events

    def _bind(self, address: Address) -> int:
        try:
            host = _number_to_bind(address.host)
            self.socket.bind(f"tcp://{host}:{address.port}")
        except (OSError, UnicodeError, zmq.ZMQError) as error:
            raise InputError(f"cannot listen on {address}: {_bind_failure(error)}") from None
        self._hosts.add(host)
        return Address.parse(self.socket.get_string(zmq.LAST_ENDPOINT)).port


class Dialler:
    """A `Line`: a DEALER that connects, and reconnects, to one listener.

    Attributes:
        connected: Whether a handshake has succeeded on the present connection.
        connections: How many have succeeded in all.
        failures: How many have failed since the last that succeeded.
    """

    def __init__(
        self, sockets: Sockets, address: Address, identity: bytes, *, answered: bool = False
    ) -> None:
        """Unless the listener is one that `answered`, frames go in one direction only."""
        self.address, self.answered, self._identity = address, answered, identity
        self._sockets = sockets
        self.on_close: Callable[[], None] = lambda: None
        self.socket = sockets.open(zmq.DEALER)
        self.socket.routing_id = identity
        self.socket.maxmsgsize = MAX_SETUP if answered else _LONGEST_HANDSHAKE
        # With this, a frame is not taken, and so not counted, while there is no connection. But a
        # closing connection then takes its unread frames along, which would lose a last answer.
        self.socket.immediate, self.socket.linger = not answered, 200 * answered
        if sockets.key:
            self.socket.curve_serverkey = zmq.curve_public(sockets.key)
        progress = Event.CONNECTED | Event.HANDSHAKE_SUCCEEDED | Event.CONNECT_RETRIED
        self.monitor = _monitor(self.socket, progress | _FAILED | Event.DISCONNECTED)
        self.socket.connect(f"tcp://{address}")
        self.connected, self.connections, self.failures, self._counted = False, 0, 0, 0
        self._opened: float | None = None
        self._abandoned: float | None = None
        sockets.diallers.add(self)

    @property
    def held(self) -> bool:
        """Whether TCP has held the connection for a while, as it does for a paused listener."""
        return self._opened is not None and time.monotonic() - self._opened > _SECONDS_HELD

    def send(self, frame: bytes) -> bool:
        """Tell whether ZeroMQ took the frame."""
        try:
            self.socket.send(frame, _NO_WAIT)
        except zmq.Again:
            return False
        return True

    def handshakes(self) -> tuple[int, int]:
        """Give the bytes that connecting has cost this end and the other, since the last call."""
        count, self._counted = self.connections - self._counted, self.connections
        sent, answered = handshake_sizes(len(self._identity), bool(self._sockets.key))
        return count * sent, count * answered

    def update(self) -> bool:
        """Catch up on the connection's state, and tell whether it was made or lost."""
        before, now = (self.connected, self.connections), time.monotonic()
        for event in _events(self.monitor):
            self.connected = event == Event.HANDSHAKE_SUCCEEDED
            if self.connected:
                self.connections, self.failures = self.connections + 1, 0
                # Until the socket has taken its new pipe, it would refuse a frame.
                self.socket.get(zmq.EVENTS)
            elif event & _FAILED:
                self.failures += 1
            else:
                self._opened = now if event == Event.CONNECTED else None
                self._abandoned = now if event == Event.DISCONNECTED else None
        return before != (self.connected, self.connections)

    def revive(self) -> None:
        """ZeroMQ announces a retry as soon as a connection is lost, but not after a bad frame."""
        if self._abandoned is not None and time.monotonic() - self._abandoned > _SECONDS_TO_RETRY:
            self._abandoned = None
            with contextlib.suppress(zmq.ZMQError):
                self.socket.disconnect(f"tcp://{self.address}")
            self.socket.connect(f"tcp://{self.address}")

    def close(self) -> None:
        """End the connection. An answered one lets its last frames leave."""
        self.on_close()
        self._sockets.diallers.discard(self)
        self.socket.disable_monitor()
        self.monitor.close()
        self.socket.close(None if self.connected else 0)


def listener_is_encrypted(address: Address) -> bool | None:
    """Read the greeting of the ZeroMQ listener at an address. Give None if none answers there.

    A failed handshake does not tell a wrong key from a tunnel that leads nowhere yet. This does.
    """
    # The start of a ZMTP 3 greeting, after which the other end names its security mechanism.
    opening, greeting = b"\xff" + bytes(8) + b"\x7f\x03", b""
    with contextlib.suppress(OSError, UnicodeError), socket.create_connection(address, 1) as line:
        line.sendall(opening)
        with line.makefile("rb") as answer:
            greeting = answer.read(32)
    return {b"CURVE": True, b"NULL": False}.get(greeting[12:].rstrip(b"\0"))


def _monitor(watched: "zmq.Socket[bytes]", events: int) -> "zmq.Socket[bytes]":
    # The default name holds a descriptor's number, which a new socket can inherit too early.
    return watched.get_monitor_socket(events, f"inproc://monitor-{os.urandom(8).hex()}")


def _events(monitor: "zmq.Socket[bytes]") -> list[int]:
    """Give the events since the last call, and finish setting up the connections that are new."""
    events = []
    # zmq.utils.monitor would import asyncio into every cache.
    while monitor.poll(0):
        event, value = struct.unpack("=HI", monitor.recv_multipart()[0])
        if event & (Event.CONNECTED | Event.ACCEPTED) and sys.platform in _DROP_OPTIONS:
            _limit_retries(value)
        events.append(event)
    return events


def _limit_retries(descriptor: int) -> None:
    """The connection may have closed already, and this then does nothing."""
    with contextlib.suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as copy:
        copy.setsockopt(socket.IPPROTO_TCP, *_DROP_OPTIONS[sys.platform])


def _number_to_bind(host: str) -> str:
    if host == BESIDE_COORDINATOR:
        return LOOPBACK
    return EVERYWHERE if is_own_name(host) else socket.gethostbyname(host)


def _bind_failure(error: Exception) -> str:
    causes = {
        errno.EADDRINUSE: "the port is in use; stop what holds it, or give another",
        errno.EACCES: "ports below 1024 need root; give a higher one",
    }
    fallback = "that is not an address of this machine; give another --bind"
    return causes.get(getattr(error, "errno", 0), fallback)


def _allow_many_files() -> None:
    """Each link takes five descriptors, and the usual soft limit is 256 or 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 4096 if hard == resource.RLIM_INFINITY else min(4096, hard)
    if 0 <= soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
