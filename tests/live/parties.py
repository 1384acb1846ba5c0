"""A coordinator and caches that are started one by one, as on several machines.

Each is a real `cachenet serve`. It is forked from a process that has done the imports, which are
most of what a start costs.
"""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import socket
import sys
from pathlib import Path

import httpx
import numpy as np

from cachenet.cli import main
from cachenet.sim.runtime.keys import new_key
from tests.live.support import stamp, until

COORDINATOR = "coordinator"
_FORKS = multiprocessing.get_context("forkserver")
_MODULES = ("cli.serve", "files.loading", "live.cache", "live.coordinator", "methods.kalman")
_FORKS.set_forkserver_preload([__name__, *(f"cachenet.{each}" for each in _MODULES)])


@contextlib.contextmanager
def inside(namespace):
    """Put this thread into a network namespace, if one is named."""

    def enter(file):
        assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0

    if namespace is None:
        yield
        return
    with (
        Path("/proc/thread-self/ns/net").open() as own,
        Path("/run/netns", namespace).open() as other,
    ):
        enter(other)
        try:
            yield
        finally:
            enter(own)


def _serve(words, log, namespace):
    with log.open("a") as file, inside(namespace):
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
        sys.argv = ["cachenet", "serve", *words]
        main()


class Parties:
    """A party is `COORDINATOR` or a cache's number. Each keeps its state in a folder of its own.

    Attributes:
        hosts: For a party that is not on loopback, its network namespace and its number there.
    """

    def __init__(self, folder, *flags, caches=4, key=False, plugin=None, hosts=None):
        self.folder, self.caches, self.hosts = folder, list(range(caches)), hosts or {}
        self.everyone, self.processes = [COORDINATOR, *self.caches], {}
        self._undo = contextlib.ExitStack()
        self.ports = {party: self.hold_port() for party in self.everyone}
        self._clients = {party: self._client(port) for party, port in self.ports.items()}
        bind = f"{self.hosts.get(COORDINATOR, (None, '127.0.0.1'))[1]}:{self.hold_port()}"
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(new_key())
        security = [f"--key={folder / 'key'}" if key else "--insecure"]
        own = [f"--caches={caches}", f"--bind={bind}", f"--port={self.ports[COORDINATOR]}"]
        self.flags = {
            COORDINATOR: [*flags, *own, *security, *[f"--method={plugin}"] * bool(plugin)]
        }
        for cache in self.caches:
            own = [f"--cache={cache}", f"--port={self.ports[cache] - 1 - cache}", *security]
            self.flags[cache] = [
                *own,
                f"--coordinator={bind}",
                *[f"--plugin={plugin}"] * bool(plugin),
            ]

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.end(*self.processes)
        self._undo.close()
        logs = "".join(f"--- {party}\n{self.log(party)}" for party in self.everyone)
        print(logs)
        assert kind or "Traceback" not in logs

    def hold_port(self):
        """Give a port that a server may listen on, and that the system gives nobody else."""
        holder = self._undo.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def store(self, party):
        name = party if party == COORDINATOR else f"cache-{party}"
        return self.folder / name / f"{name}.sqlite"

    def log(self, party):
        file = self.folder / f"{party}.log"
        return file.read_text() if file.exists() else ""

    def start(self, *parties):
        """Start these parties, or else all and wait until they are one network."""
        for party in parties or self.everyone:
            words = [*map(str, self.flags[party]), f"--state={self.store(party).parent}"]
            place = (self.folder / f"{party}.log", self._namespace(party))
            self.processes[party] = _FORKS.Process(target=_serve, args=(words, *place))
            self.processes[party].start()
        if not parties:
            self.await_whole()

    def send(self, number, *parties):
        for party in parties:
            # The forking process may have seen its end, and not said so yet.
            with contextlib.suppress(ProcessLookupError):
                if self.processes[party].is_alive():
                    os.kill(self.processes[party].pid, number)

    def end(self, *parties, by=signal.SIGKILL):
        self.send(by, *parties)
        for party in parties:
            self.processes[party].join()

    def await_whole(self):
        def is_whole(party):
            assert self.processes[party].is_alive(), self.log(party)
            said = self.get(party, "/network")
            members = [*said["caches"], *said["links"]]
            return (
                all(x["up"] for x in members) and said["leader"] is None and not said["repairing"]
            )

        until(lambda: all(map(is_whole, self.everyone)))

    def call(self, party, verb, path, **options):
        with inside(self._namespace(party)):
            return self._clients[party].request(verb, path, **options)

    def get(self, party, path, **query):
        return self.call(party, "GET", path, params=query).raise_for_status().json()

    def troubles(self, party):
        return self.call(party, "GET", "/health").json()["troubles"]

    def metric(self, party, name):
        lines = self.call(party, "GET", "/metrics").text.splitlines()
        return next(float(x.split()[-1]) for x in lines if x.startswith(f"cachenet_{name} "))

    def post(self, cache, offers):
        answer = self.call(cache, "POST", "/readings", json=offers).raise_for_status().json()
        assert answer == {"accepted": len(offers), "rejected": []}

    def advance(self, party, step):
        answer = self.call(party, "POST", "/advance", json={"time": stamp(step)})
        return answer.raise_for_status().json()["troubles"]

    def play(self, files, steps, to=0, at=COORDINATOR):
        """Post all of each step's readings to one cache, and have one party close the step."""
        for step in steps:
            self.post(to, files.offers(step))
            self.advance(at, step)

    def history(self, cache):
        return self.get(cache, "/field", **{"from": stamp(0)})["fields"]

    def table(self):
        """Give the stored fields as field.csv has them: each sensor from its own cache."""
        tables = [[x["sensors"] for x in self.history(cache)] for cache in self.caches]
        owners = enumerate(each["cache"] for each in self.get(0, "/sensors"))
        return np.array([[row[at]["value"] for row in tables[own]] for at, own in owners]).T

    def _namespace(self, party):
        return self.hosts.get(party, [None])[0]

    def _client(self, port):
        options = {"timeout": 60, "trust_env": False, "verify": False}
        return self._undo.enter_context(
            httpx.Client(base_url=f"http://127.0.0.1:{port}", **options)
        )
