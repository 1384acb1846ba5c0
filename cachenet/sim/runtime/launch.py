"""Launchers: who starts the caches, where the coordinator listens, and with which key.

Launcher                 starts nothing: the user, Compose or a service manager does
└ ProcessLauncher        starts them on this machine, through a supervisor
  └ SshLauncher          has a supervisor on each host (`cachenet.sim.deploy.lan.launch`)
"""

import collections
import contextlib
import hashlib
import logging
import os
import re
import shlex
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self

from cachenet.errors import InputError, RunError
from cachenet.methods import BUILT_IN, find
from cachenet.recovery.options import Code
from cachenet.sim.node.job import Job
from cachenet.sim.runtime import supervisor
from cachenet.sim.runtime.addresses import EVERYWHERE, LOOPBACK, Address
from cachenet.sim.runtime.keys import new_key
from cachenet.sim.runtime.supervisor import Order
from cachenet.sim.runtime.system import ONE_THREAD, machine_is_idle

log = logging.getLogger(__name__)
SUPERVISOR = ("-P", "-m", supervisor.__name__)
"""What follows `python` in a supervisor's command."""
TETHERED = (sys.executable, "-I", "-S", supervisor.__file__)
"""What to put before a command, so that it does not outlive this process."""
_REPORT = re.compile(rf"{supervisor.REPORT}(started|ended) (\d+) (-?\d+)".encode())
_ANY_LOCAL_PORT = Address(LOOPBACK, 0)
_SECONDS_TO_END = 2.0


class Launcher:
    """Starts nothing, and tells the user how to start the caches.

    Attributes:
        bind: Where the coordinator is to listen.
        key: The network's secret key, or None for links that are not encrypted.
        code: The file of a user's method, which each cache must be started with.
        awaits_all: Whether a cache that does not appear within `startup_timeout` is an error.
        command: What starts a cache, after `cachenet`, with {} for the coordinator's address.
    """

    awaits_all = True
    command = "cache --coordinator {} --id N"

    def __init__(self, bind: Address, key: bytes | None, code: Code | None = None) -> None:
        self.bind, self.key, self.code = bind, key, code

    def start(self, coordinator: Address, caches: Sequence[int]) -> None:
        """Have these caches started. `coordinator` is `bind`, with the port that was bound."""
        host = socket.gethostname() if coordinator.host == EVERYWHERE else coordinator.host
        log.info(
            "waiting for caches 0 to %d, %s: cachenet %s%s",
            caches[-1],
            "with the same key" if self.key else "unencrypted",
            self.command.format(Address(host, coordinator.port)),
            f" --plugin {shlex.quote(Path(self.code.path).name)}" if self.code else "",
        )

    def describe(self, cache: int) -> str:
        """Give what a message calls this cache."""
        return f"cache {cache}"

    def pids(self) -> dict[int, int]:
        """Give the process id of each cache that this launcher started on this machine."""
        return {}

    def newly_ended(self) -> dict[int, int]:
        """Give the exit status of each cache that ended since the last call; −N for signal N."""
        return {}

    def is_restarting(self, present: Collection[int]) -> bool:
        """Tell whether a cache that is not `present` is on its way back, and worth waiting for."""
        return False

    def stop(self) -> None:
        """End whatever `start` began."""


class Supervisor:
    """The launcher's end of one supervisor.

    Attributes:
        process: The supervisor, or the ssh that leads to it.
        order: What it was told to start.
        pids: The process id of each cache that has started, on the supervisor's host.
        settled: Set once every cache has started, or none will any more.
    """

    def __init__(
        self,
        process: "subprocess.Popen[bytes]",
        order: Order,
        on_end: Callable[[tuple[int, int]], None],
        relay: Callable[[str], None],
    ) -> None:
        """Other threads give `on_end` each cache with its status, and `relay` each line of log."""
        self.process, self.order, self.settled = process, order, threading.Event()
        self.pids: dict[int, int] = {}
        self._on_end, self._relay = on_end, relay
        self._threads = [threading.Thread(target=self._read_reports, daemon=True)]
        if process.stderr:
            self._threads.append(threading.Thread(target=self._relay_logs, daemon=True))
        for thread in self._threads:
            thread.start()

    def cut_lifeline(self) -> None:
        """Have the supervisor end its caches, and then itself."""
        if self.process.stdin:
            self.process.stdin.close()

    def end(self, deadline: float) -> None:
        """Wait until this time for the supervisor to end and for its last words; then kill it."""
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        self.process.kill()
        self.process.wait()

    def _read_reports(self) -> None:
        given, reports, unsent = self.process.stdin, self.process.stdout, self.order.encode()
        assert given and reports
        with contextlib.suppress(OSError, ValueError):
            while unsent:
                unsent = unsent[given.write(unsent) :]
        running = {cache for cache, _ in self.order.caches}
        with reports:
            for report in filter(None, map(_REPORT.search, reports)):
                cache, number = int(report[2]), int(report[3])
                if report[1] == b"ended":
                    running.discard(cache)
                    self._on_end((cache, number))
                    continue
                self.pids[cache] = number
                self._relay(f"cache {cache} started as process {number}")
                if len(self.pids) == len(self.order.caches):
                    self.settled.set()
        # A cache does not outlast its supervisor, or the connection to it.
        status = self.process.wait()
        for cache in sorted(running):
            self._on_end((cache, status))
        self.cut_lifeline()
        self.settled.set()

    def _relay_logs(self) -> None:
        assert self.process.stderr
        with self.process.stderr as lines:
            for line in lines:
                self._relay(line.decode(errors="replace").rstrip())


class ProcessLauncher(Launcher):
    """Starts each cache as a process. Calling `start` again starts caches that have ended anew.

    `method` is the name of the run's method. One of cachenet's own is imported once for all caches.
    """

    def __init__(
        self,
        bind: Address = _ANY_LOCAL_PORT,
        key: bytes | None = None,
        code: Code | None = None,
        method: str = "",
    ) -> None:
        super().__init__(bind, key, code)
        self._modules = [
            "cachenet.cli.cache",
            "cachenet.sim.runtime.joining",
            "cachenet.sim.runtime.keys",
        ]
        if key:
            self._modules.append("zmq.auth.thread")
        if code:
            self._modules += ["cachenet.plugin", "importlib.metadata"]
        elif method in BUILT_IN:
            self._modules.append(find(method).method.__module__)
        self._share_cores = False
        self._supervisors: list[Supervisor] = []
        self._ended: collections.deque[tuple[int, int]] = collections.deque()
        # Linux kills a supervisor when the thread that started it ends, as the caller's may.
        self._parent = ThreadPoolExecutor(1, "cachenet-launcher")

    @classmethod
    def for_job(cls, job: Job) -> Self:
        """Give the launcher on loopback that a job calls for."""
        launcher = cls(_ANY_LOCAL_PORT, private_key(job), job.code, job.method_name)
        launcher._share_cores = job.scheduler_hints and machine_is_idle()
        return launcher

    def start(self, coordinator: Address, caches: Sequence[int]) -> None:
        self.spawn_here(self.order(caches, coordinator, self.code.path if self.code else None))

    def cache_arguments(self, cache: int, coordinator: Address) -> list[str]:
        """Give what follows `cachenet` on the cache's command line, but for key and method."""
        return ["cache", f"--id={cache}", f"--coordinator={coordinator}"]

    def order(self, caches: Iterable[int], coordinator: Address, plugin: str | None) -> Order:
        """Give the order for caches on a host that has the method's file at the path `plugin`."""
        # The key goes by standard input, since every user of a host can read a command line.
        more = ["--key=-" if self.key else "--insecure"]
        if plugin:
            more.append(f"--plugin={plugin}")
        commands = [(cache, self.cache_arguments(cache, coordinator) + more) for cache in caches]
        return Order(commands, (self.key or b"").decode(), self._modules, self._share_cores)

    def spawn_here(self, order: Order, relay: Callable[[str], None] | None = None) -> Supervisor:
        """Start a supervisor that imports what this process does, whatever the working folder."""
        imports = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        environment = os.environ | ONE_THREAD | imports
        return self.spawn([sys.executable, *SUPERVISOR], order, relay, environment)

    def spawn(
        self,
        command: Sequence[str],
        order: Order,
        relay: Callable[[str], None] | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> Supervisor:
        """Run a command that leads to a supervisor. `relay` takes each line of the caches' logs."""

        def begin() -> Supervisor:
            # In a session of its own, the child does not get the terminal's Ctrl-C.
            process = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE if relay else None,
                env=environment,
                start_new_session=True,
            )
            new = Supervisor(process, order, self._ended.append, relay or log.debug)
            # A subclass may restart caches for years.
            alive = [each for each in self._supervisors if each.process.returncode is None]
            self._supervisors = [*alive, new]
            return new

        try:
            return self._parent.submit(begin).result()
        except OSError as error:
            first = self.describe(order.caches[0][0])
            raise RunError(f"cannot start {first}: {error.strerror}") from None

    def pids(self) -> dict[int, int]:
        return pids_of(self._supervisors)

    def newly_ended(self) -> dict[int, int]:
        return dict(self._ended.popleft() for _ in range(len(self._ended)))

    def stop(self) -> None:
        began = time.monotonic()
        try:
            for each in self._supervisors:
                each.cut_lifeline()
            for each in self._supervisors:
                each.end(began + each.order.grace + _SECONDS_TO_END)
        finally:
            # After a second Ctrl-C, nothing is waited for.
            self._parent.shutdown()
            for each in self._supervisors:
                each.end(0)


def pids_of(supervisors: Iterable[Supervisor]) -> dict[int, int]:
    """Wait until these supervisors have forked their caches, and give the latest process ids."""
    found: dict[int, int] = {}
    for each in supervisors:
        each.settled.wait()
        found |= each.pids
    return found


def private_key(job: Job) -> bytes | None:
    """Give the key for caches that get it from their launcher alone. It is never stored."""
    return new_key() if job.problem.encrypted else None


def read_method_file(code: Code) -> bytes:
    """Read a method's file for other hosts. It must still be what the coordinator has loaded."""
    try:
        content = Path(code.path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the method's file {code.path}: {error.strerror}") from None
    if hashlib.sha256(content).hexdigest() != code.digest:
        raise InputError(f"{code.path} was changed while the run was starting: start it again")
    return content
