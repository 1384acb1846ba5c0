"""A party's HTTP server: its port, its thread, and the timeouts of its connections."""

import asyncio
import contextlib
import errno
import resource
import socket
import ssl
import threading
import time
from collections import Counter
from typing import Any

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.auto import AutoHTTPProtocol

from cachenet.errors import InputError, RunError
from cachenet.live.access import Access
from cachenet.live.changes import add_changes
from cachenet.live.guard import Guard
from cachenet.live.service import Service
from cachenet.live.web import common_app

MOST_CONNECTIONS = 1000
SECONDS_FOR_REQUEST = 10.0
SECONDS_IDLE = 75
_SECONDS_FOR_PORT = 3.0
_OPEN_FILES = 8192


class Server:
    """A bound port, which answers once `start` is called.

    Attributes:
        url: Where others reach it.
    """

    def __init__(self, access: Access) -> None:
        """Bind the port and check the certificate. Raises `InputError`."""
        self._access, self._refusals = access, Counter(dict.fromkeys((401, 403, 413, 429), 0))
        if access.certificate:
            try:
                context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                context.load_cert_chain(access.certificate, access.private_key, lambda: "")
            except OSError as error:
                raise InputError(
                    f"cannot use the certificate {access.certificate}: {error.strerror}; give PEM "
                    "files with --tls-cert and --tls-key, and a key with no passphrase"
                ) from None
        _allow_open_files()
        self._socket = _bound(access.host, access.port)
        self.url = access.address(self._socket.getsockname()[1])
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None

    def app_for(self, party: Service, title: str) -> FastAPI:
        """Give an application with the routes that all parties have."""
        app = common_app(party, title, self._refusals, secured=bool(self._access.tokens))
        add_changes(app, party)
        return app

    def start(self, app: FastAPI) -> None:
        """Answer with `app`, behind the guard."""
        config = uvicorn.Config(
            Guard(app, self._access, self._refusals),
            http=_Connection,
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            limit_concurrency=MOST_CONNECTIONS + 1,
            timeout_keep_alive=SECONDS_IDLE,
            ssl_certfile=self._access.certificate,
            ssl_keyfile=self._access.private_key,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=[[self._socket]], daemon=True)
        thread.start()
        while not server.started:
            if not thread.is_alive():
                raise RunError(f"the server at {self.url} did not start: see the message above")
            time.sleep(0.005)
        self._running = server, thread

    def close(self) -> None:
        """Give unfinished requests a moment, and free the port."""
        if self._running:
            self._running[0].should_exit = True
            self._running[1].join(1)
        else:
            self._socket.close()


class _Connection(AutoHTTPProtocol):  # type: ignore[misc,valid-type]
    """Ends when its client keeps it waiting. uvicorn's own time-out ends at a client's first byte.

    At the limit of connections, a new one replaces the idle one that would time out first. So
    connections that send nothing never keep out one that has something to send.
    """

    _end: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        if len(self.connections) > MOST_CONNECTIONS:
            idle = [each for each in self.connections if each._end and each._is_idle()]
            if first := min(idle, key=lambda each: each._end.when(), default=None):
                self.connections.discard(first)
                first.transport.abort()
        self._wait(SECONDS_FOR_REQUEST)

    def connection_lost(self, error: Exception | None) -> None:
        if self._end:
            self._end.cancel()
        super().connection_lost(error)

    def on_response_complete(self) -> None:
        self._wait(SECONDS_IDLE)
        super().on_response_complete()

    def pause_writing(self) -> None:
        self._wait(SECONDS_IDLE)
        super().pause_writing()

    def _is_idle(self) -> bool:
        """Tell whether it waits for a request, or for its client to read."""
        return bool(self.cycle is None or self.cycle.response_complete or self.flow.write_paused)

    def _wait(self, seconds: float) -> None:
        if self._end:
            self._end.cancel()
        self._end = self.loop.call_later(seconds, self._end_if_idle)

    def _end_if_idle(self) -> None:
        if self._is_idle():
            self.transport.abort()


def _allow_open_files() -> None:
    """The usual limit of 1,024 would let the connections keep the store from opening a file."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
    if 0 <= soft < wanted:
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _bound(host: str, port: int) -> socket.socket:
    # The caches of a coordinator that was just killed take a moment to end.
    deadline = time.monotonic() + _SECONDS_FOR_PORT
    while True:
        try:
            listener = socket.create_server((host, port))
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None)
            if number == errno.EADDRINUSE and time.monotonic() < deadline:
                time.sleep(0.05)
                continue
            cause = {
                errno.EADDRINUSE: "the port is in use; stop what holds it, or give another --port",
                errno.EACCES: "ports below 1024 need root; give a higher --port",
            }.get(number or 0, "that is not an IPv4 address of this machine; give another --host")
            raise InputError(f"cannot listen on {host}:{port}: {cause}") from None
        # A response's head and body are written apart, and must not wait for each other.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
