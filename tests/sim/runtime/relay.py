"""TCP relays on loopback, which see a run's real traffic and can disturb it."""

import contextlib
import re
import socket
import threading
from dataclasses import dataclass, field
from pathlib import Path

from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.runtime.addresses import Address
from cachenet.sim.runtime.keys import new_key
from cachenet.sim.runtime.launch import ProcessLauncher
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.run import execute


@dataclass
class Connection:
    dialler: int
    listener: int
    sent: bytearray = field(default_factory=bytearray)
    answered: bytearray = field(default_factory=bytearray)


class RelayedLauncher(ProcessLauncher):
    """Every connection of the run passes through a relay.

    `tamper(connection, chunk)` gives the bytes to pass on from the dialler, or None to cut the
    connection and lose them. `tamper_answer` does so for the other direction.
    """

    def __init__(self, *, encrypted=False, tamper=None, tamper_answer=None):
        super().__init__(key=new_key() if encrypted else None)
        self.connections = []
        self._tamper, self._tamper_answer = tamper, tamper_answer
        self._servers, self._threads = [], []
        self._started = threading.Event()

    def start(self, coordinator, caches):
        relayed = Address(
            coordinator.host, self._relay(COORDINATOR, coordinator.host, coordinator.port)
        )
        super().start(relayed, caches)
        self._started.set()

    def cache_arguments(self, cache, coordinator):
        # The cache binds the relay's port number, on another loopback address.
        port = self._relay(cache, "127.0.0.2", None)
        addresses = ["--bind", f"127.0.0.2:{port}", "--advertise", f"127.0.0.1:{port}"]
        return super().cache_arguments(cache, coordinator) + addresses

    def stop(self):
        super().stop()
        for server in self._servers:
            server.shutdown(socket.SHUT_RDWR)
            server.close()
        for thread in self._threads:
            thread.join()

    def carried(self):
        """{(sender, receiver): bytes}."""
        totals = {}
        for each in self.connections:
            ends = (each.dialler, each.listener)
            for link, stream in ((ends, each.sent), (ends[::-1], each.answered)):
                totals[link] = totals.get(link, 0) + len(stream)
        return totals

    def _relay(self, listener, host, port):
        server = socket.create_server(("127.0.0.1", 0))
        own_port = server.getsockname()[1]
        self._servers.append(server)
        self._in_thread(self._accept, server, listener, (host, port or own_port))
        return own_port

    def _accept(self, server, listener, target):
        while True:
            try:
                near, _ = server.accept()
            except OSError:
                return
            self._in_thread(self._join, near, listener, target)

    def _join(self, near, listener, target):
        with near, contextlib.suppress(OSError), socket.create_connection(target) as far:
            connection = Connection(self._owner(near), listener)
            self.connections.append(connection)
            back = self._in_thread(
                _pump, far, near, connection, connection.answered, self._tamper_answer
            )
            _pump(near, far, connection, connection.sent, self._tamper)
            back.join()

    def _owner(self, near):
        """The kernel's word on which cache dialled, whatever the connection claims.

        The link waits for the answer, and on a busy machine psutil takes seconds to give it.
        """
        self._started.wait()
        ports = f":{near.getpeername()[1]:04X} \\w+:{near.getsockname()[1]:04X} "
        if row := re.search(ports + r"(?:\S+ +){6}(\d+)", Path("/proc/net/tcp").read_text()):
            for cache, pid in self.pids().items():
                for descriptor in Path(f"/proc/{pid}/fd").iterdir():
                    with contextlib.suppress(FileNotFoundError):
                        if descriptor.readlink().name == f"socket:[{row[1]}]":
                            return cache
        raise OSError("no cache holds the other end")

    def _in_thread(self, function, *arguments):
        thread = threading.Thread(target=function, args=arguments, daemon=True)
        thread.start()
        self._threads.append(thread)
        return thread


def _pump(source, sink, connection, record, tamper):
    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with contextlib.suppress(OSError):
        while chunk := source.recv(2**16):
            record += chunk
            if (passed := tamper(connection, chunk) if tamper else chunk) is None:
                break
            sink.sendall(passed)
    for each in (source, sink):
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)


def frames(stream):
    """The message bodies in an unencrypted ZMTP 3 stream."""
    at = 64
    while at < len(stream):
        flags, width = stream[at], 8 if stream[at] & 2 else 1
        size = int.from_bytes(stream[at + 1 : at + 1 + width])
        at += 1 + width + size
        if not flags & 4:
            yield bytes(stream[at - size : at])


def run_with(launcher=None, **settings):
    """(summary, windows); inline if there is no launcher."""
    backend = "processes" if launcher else "inline"
    windows = []
    experiment = prepare(build_scenario(settings | {"backend": backend}))
    return execute(experiment, None, windows.append, launcher), windows
