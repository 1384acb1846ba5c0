"""A coordinator's process: it launches the caches and leads them. A run drives it as a `Driver`."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from cachenet.errors import InputError, RunError
from cachenet.sim.node.host import Host
from cachenet.sim.node.job import Job, Solution
from cachenet.sim.node.leader import Leader, Missing
from cachenet.sim.node.node import Node
from cachenet.sim.node.run import RunLeader
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.protocol.ledger import Ledger
from cachenet.sim.runtime.addresses import BESIDE_COORDINATOR, is_loopback
from cachenet.sim.runtime.launch import Launcher
from cachenet.sim.runtime.setup import as_sent, pack_job
from cachenet.sim.runtime.shell import Shell
from cachenet.sim.runtime.sockets import MAX_SETUP, Listener, Sockets
from cachenet.sim.runtime.system import batched
from cachenet.world.plans import Samples

log = logging.getLogger(__name__)
_ROOM_TO_WRAP = 1024
_FIREWALL = (
    "If a firewall blocks these ports, fix them with bind=:6000 in the hosts file, or --bind :6000 "
    "for a cache started by hand, and open them. If an address is wrong, give advertise= or "
    "--advertise"
)
_LOOPBACK = (
    "A cache that listens on loopback, or reaches the coordinator through a tunnel, cannot be "
    "found from another machine: give it its own machine's address, with bind= in the hosts file "
    "or with --bind"
)


@contextlib.contextmanager
def coordinating(
    job: Job,
    setup: bytes,
    launcher: Launcher,
    startup_timeout: float,
    make_leader: Callable[[Host], Leader],
    on_end: Callable[[int], None],
) -> Iterator[Shell]:
    """Start the caches, and give a shell that leads them. At the end, no socket or process is left.

    `on_end` is given each cache that the launcher finds to have ended.
    """
    if len(setup) > MAX_SETUP - _ROOM_TO_WRAP:
        raise InputError(
            f"the method and its prior take {len(setup):,} bytes, more than a cache is sent: use "
            "fewer sensors, or --backend inline"
        )
    with contextlib.ExitStack() as undo:
        undo.callback(launcher.stop)
        sockets = undo.enter_context(
            contextlib.closing(Sockets(launcher.key, batch=job.scheduler_hints))
        )
        inbox = Listener(sockets, launcher.bind)
        shell = undo.enter_context(contextlib.closing(Shell(sockets, inbox, inbox.address)))
        leader = make_leader(shell)
        leader.explain = lambda missing: _explain(missing, leader, launcher)
        shell.node = Node(shell, leader)

        def watch_caches() -> None:
            for cache, status in launcher.newly_ended().items():
                _lose(leader, launcher, cache, status)
                on_end(cache)
            if not leader.members and leader.pace.seconds(leader.ticks) >= startup_timeout:
                absent = [cache for cache in job.graph.caches if cache not in leader.joined]
                if absent and (launcher.awaits_all or not leader.joined):
                    raise RunError(
                        f"{', '.join(map(launcher.describe, absent))} did not reach the "
                        f"coordinator at {inbox.address} within {startup_timeout:g} s: check that "
                        "each is started, and the address, key and firewall; or raise "
                        "startup_timeout"
                    )

        shell.on_tick = watch_caches
        undo.callback(shell.node.stop)
        launcher.start(inbox.address, job.graph.caches)
        yield shell


class ProcessDriver:
    """A `Driver` whose caches are processes. After a fault, those that are left start over."""

    def __init__(self, job: Job, launcher: Launcher, startup_timeout: float) -> None:
        """Start the caches, and wait until they have formed a network."""
        setup, self._hints = pack_job(job), job.scheduler_hints

        def make_leader(host: Host) -> RunLeader:
            self._leader = RunLeader(host, as_sent(job), setup)
            return self._leader

        with contextlib.ExitStack() as undo:
            parts = (job, setup, launcher, startup_timeout, make_leader)
            self._shell = undo.enter_context(
                coordinating(*parts, lambda c: self._leader.absent.add(c))
            )
            self._shell.run(lambda: self._leader.parts)
            self._undo = undo.pop_all()

    def restore(self, states: Mapping[int, bytes]) -> None:
        """Go on from the `Solution.states` of an earlier run. Call it before the first `solve`."""
        self._leader.restore(states)

    def solve(
        self, start: int, samples: Mapping[int, Samples], channel: Channel | None = None
    ) -> Solution:
        """Recover the window that begins at step `start`. A cache may be left out of `samples`."""
        leader = self._leader
        with np.errstate(all="ignore"), batched(self._hints):
            leader.begin(start, samples, channel)
            self._shell.run(lambda: leader.solution)
        assert leader.solution
        return leader.solution

    def finish(self) -> Ledger:
        """Tell the caches to stop, and give the bytes that belong to no finished window."""
        self._leader.dismiss()
        return self._leader.meter.hand_over()[0]

    def close(self) -> None:
        """Leave no socket or process behind."""
        self._undo.close()


def _lose(leader: Leader, launcher: Launcher, cache: int, status: int) -> None:
    if status >= 0 and not leader.members:
        raise RunError(
            f"{launcher.describe(cache)} ended with status {status} before the run began: see its "
            "message above"
        )
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    if cache not in leader.joined:
        log.warning("%s %s", launcher.describe(cache), how)
    leader.lose(cache, how)


def _explain(missing: Missing, leader: Leader, launcher: Launcher) -> str:
    """Name every link that never connected, the address that was dialled in vain, and the fix."""
    findings, fixes = [], {}
    for cache, senders in sorted(missing.items()):
        address = leader.members[cache].address
        dialled = (leader.host.route(address, leader.members[each].address) for each in senders)
        origin = f"{'caches' if len(senders) > 1 else 'cache'} {', '.join(map(str, senders))}"
        findings.append(
            f"{launcher.describe(cache)} at {' or '.join(dict.fromkeys(dialled))} from {origin}"
        )
        host = address.rpartition(":")[0]
        if is_loopback(host):
            fixes[_LOOPBACK] = True
        if host == BESIDE_COORDINATOR or not is_loopback(host):
            fixes[_FIREWALL] = True
    count = len({frozenset((a, b)) for a, others in missing.items() for b in others})
    return (
        f"{count} {'links' if count > 1 else 'link'} between caches never connected. "
        f"Nothing reaches {'; '.join(findings)}. {'. '.join(fixes)}"
    )
