"""The other shell: a whole network in one process, with time and delivery drawn from a seed.

It treats connections as ZeroMQ over TCP does. Frames keep their order, and are lost only with their
connection. A dialler reconnects by itself. A kill closes connections at once, while a cut or a
power cut is noticed only by an end that sends into it, and only after a while.

The same seed and the same calls give the same events, one for one.
"""

import heapq
import itertools
import random
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from cachenet.errors import InputError, RunError, StoreError
from cachenet.sim.node.host import Argument, Outcome
from cachenet.sim.node.node import Node
from cachenet.sim.protocol.codec import decode
from cachenet.sim.protocol.sizes import frame_size, handshake_sizes

_SECONDS_TO_GIVE_UP = 2.0
"""As `TCP_MAXRT` in `sockets.py`."""
_SECONDS_TO_REDIAL = 0.1


class Killed(BaseException):
    """Ends a party in the middle of an event. Nothing in the core may catch it."""


class VirtualNetwork:
    """Machines, the links between them, and the one clock that orders their events.

    Attributes:
        now: Seconds since the start.
        delay: A frame takes up to this many seconds.
        carried: The bytes that TCP would have carried.
    """

    def __init__(self, seed: int, delay: float = 0.002) -> None:
        self.chance, self.now, self.delay, self.carried = random.Random(seed), 0.0, delay, 0
        self.machines: dict[str, Machine] = {}
        self.lines: list[_Line] = []
        self.events: list[tuple[float, str, Any]] = []
        self._cuts: set[frozenset[str]] = set()
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def add(self, name: str, make_node: Callable[["Machine"], Node]) -> "Machine":
        """Add a machine, which is off. Each start calls `make_node`."""
        self.machines[name] = Machine(self, name, make_node)
        return self.machines[name]

    def after(self, seconds: float, function: Callable[..., None], *arguments: Any) -> None:
        """Have a function called later."""
        heapq.heappush(self._queue, (self.now + seconds, next(self._order), function, arguments))

    def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> bool:
        """Let at most this much time pass, and tell whether a condition came to hold."""
        end, queue = self.now + seconds, self._queue
        while not until():
            if not queue or queue[0][0] > end:
                self.now = end
                return False
            self.now, _, function, arguments = heapq.heappop(queue)
            function(*arguments)
        return True

    def cut(self, some: Iterable[str], others: Iterable[str]) -> None:
        """Let nothing pass between some machines and some others, without a word to either."""
        pairs = {frozenset(pair) for pair in itertools.product(some, others) if len(set(pair)) > 1}
        self.note("network", f"cut {sorted(map(sorted, pairs))}")
        self._cuts |= pairs

    def heal(self) -> None:
        """End all cuts."""
        self.note("network", "heal")
        self._cuts.clear()
        self.stir()

    def reset(self, one: str, other: str) -> None:
        """Break the connections between two machines, with what is on its way."""
        self.note("network", f"reset {one} {other}")
        for line in self.lines:
            if {line.owner.name, line.target} == {one, other}:
                line.drop()

    def is_cut(self, one: str, other: str) -> bool:
        """Tell whether nothing passes between two machines."""
        return bool(self._cuts) and frozenset((one, other)) in self._cuts

    def stir(self) -> None:
        """Let every line try again, since a machine or a link has come back."""
        for line in list(self.lines):
            line.retry()

    def note(self, who: str, what: Any) -> None:
        """Add to the trace."""
        self.events.append((self.now, who, what))

    def trace(self, last: int | None = None) -> str:
        """Give the events so far in words, or only the last ones."""
        lines = []
        for when, who, what in self.events[-last if last else 0 :]:
            if not isinstance(what, str):
                what = f"from {what[0]}: {str(decode(what[1])[1])[:400]}"
            lines.append(f"{when:9.4f} {who:12} {what}")
        return "\n".join(lines)


class Machine:
    """A `Host`, whose party can be started, killed and paused.

    Attributes:
        node: The party, while it runs.
        error: Why it last ended by itself, if it did with an error.
        skew: How many seconds its time of day is ahead.
        rate: How much faster than others it ticks.
        on_wake: Is called before each event, and `after_event` after it.
    """

    encrypted = False

    def __init__(
        self, network: VirtualNetwork, name: str, make: Callable[["Machine"], Node]
    ) -> None:
        self.network, self.name, self.address, self._make = network, name, f"{name}:1", make
        self.node: Node | None = None
        self.error: Exception | None = None
        self.skew, self.rate, self.paused = 0.0, 1.0, False
        self.on_wake: Callable[[], None] = lambda: None
        self.after_event: Callable[[], None] = lambda: None
        self.inbox: dict[bytes, _Line] = {}
        self.logged: list[str] = []
        self._life, self._interval, self._paces = 0, 0.0, 0
        self._doom: tuple[int, bool] | None = None
        self._backlog: deque[Callable[[Any], object]] = deque()

    # Faults

    def start(self) -> None:
        """Start the party, unless it runs."""
        if self.node is None:
            self.network.note(self.name, "start")
            self._life, self.error, self._doom = self._life + 1, None, None
            self.node = self._make(self)
            self._interval = 0.0
            self._keep_pace()
            self.network.stir()

    def kill(self, *, silently: bool = False) -> None:
        """End the party at once. After a power cut, which is silent, its connections stay open."""
        if self.node is not None:
            self.network.note(self.name, "power cut" if silently else "kill")
            self.node, self.paused, self._life = None, False, self._life + 1
            self._backlog.clear()
            for line in list(self.network.lines):
                line.lose_end(self, silently=silently)

    def kill_within(self, actions: int, *, silently: bool = False) -> None:
        """Kill the party just before its n-th next send or commit, in the middle of an event."""
        self._doom = actions, silently

    def spare(self) -> None:
        """Undo `kill_within`."""
        self._doom = None

    def act(self) -> None:
        """Mark a point at which the party may be killed. A store calls it before each commit."""
        if self._doom:
            self._doom = self._doom[0] - 1, self._doom[1]
            if self._doom[0] <= 0:
                raise Killed

    def pause(self) -> None:
        """Stop the party, as SIGSTOP does. Its connections stay open."""
        if self.node is not None:
            self.network.note(self.name, "pause")
            self.paused = True

    def wake(self) -> None:
        """Let a paused party go on."""
        if self.paused:
            self.network.note(self.name, "wake")
            self.paused = False
            while self._backlog and not self.paused:
                self.happen(self._backlog.popleft())
            self.network.stir()

    # Events

    def happen(self, event: Callable[[Any], object]) -> None:
        """Call a function with the node, as its shell's thread would."""
        if (node := self.node) is None:
            return
        if self.paused:
            self._backlog.append(event)
            return
        try:
            try:
                self.on_wake()
                event(node)
                self.after_event()
            except StoreError as error:
                node.failed(error)
            self._keep_pace()
            if node.stopped:
                self.kill()
            elif node.busy:
                self.network.after(1e-5, self._resume, self._life)
        except Killed:
            assert self._doom
            self.kill(silently=self._doom[1])
        except (InputError, RunError) as error:
            self.log(f"error: {error}")
            self.error, self._doom = error, None
            node.stop()
            self.kill()

    def _resume(self, life: int) -> None:
        if life == self._life and self.node and self.node.busy:
            self.happen(lambda node: node.resume())

    def _keep_pace(self) -> None:
        if self.node and self.node.pace.interval != self._interval:
            self._interval, self._paces = self.node.pace.interval, self._paces + 1
            self.network.after(self._interval, self._tick, self._paces)

    def _tick(self, pace: int) -> None:
        if pace == self._paces and self.node:
            jitter = 1 + self.network.chance.random() / 20
            self.network.after(jitter * self._interval / self.rate, self._tick, pace)
            if not self.paused:
                self.happen(lambda node: node.tick())

    # What a node asks

    def dial(self, address: str, identity: bytes, *, answered: bool) -> "_Line":
        """Connect to an inbox under this name."""
        return _Line(self, address.rpartition(":")[0], identity, answered)

    def answer(self, identity: bytes, frame: bytes) -> bool:
        """Send a frame to whoever dialled under that name."""
        self.act()
        if line := self.inbox.get(identity):
            line.carry(frame, back=True)
        return line is not None

    def route(self, address: str, dialler: str) -> str:
        """Every machine reaches another at the same address."""
        return address

    def compute(self, function: Callable[[Argument], Outcome], argument: Argument) -> Outcome:
        """Call a function, which takes no time."""
        return function(argument)

    def progress(self) -> None:
        """Do nothing, since nothing takes time."""

    def stopwatch(self) -> float:
        """Give the network's time."""
        return self.network.now

    def peak_memory(self) -> int:
        """Give 0."""
        return 0

    def random(self, size: int) -> bytes:
        """Draw from the network's seed."""
        return self.network.chance.randbytes(size)

    def log(self, line: str, *, warning: bool = True, once: bool = False) -> None:
        """Add to the trace, and to `logged`."""
        if not (once and line in self.logged):
            self.logged.append(line)
            self.network.note(self.name, line)


class _Line:
    """A dialler, and its present connection. Each direction is indexed by whether it is `back`."""

    def __init__(self, owner: Machine, target: str, identity: bytes, answered: bool) -> None:
        self.owner, self.target, self._identity, self._answered = owner, target, identity, answered
        self._network = owner.network
        self.connected = self._closed = self._half_open = self._dialling = False
        self._serial = self._handshakes = 0
        self._unsent: list[bytes] = []
        self._frames: tuple[deque[bytes], deque[bytes]] = deque(), deque()
        self._arrival, self._stuck = [0.0, 0.0], [0, 0]
        self._network.lines.append(self)
        self._dial(0)

    @property
    def held(self) -> bool:
        return self.connected or self._is_open()

    def send(self, frame: bytes) -> bool:
        self.owner.act()
        if self.connected:
            self.carry(frame, back=False)
        elif self._answered:
            self._unsent.append(frame)
        return self.connected or self._answered

    def handshakes(self) -> tuple[int, int]:
        count, self._handshakes = self._handshakes, 0
        sent, answered = handshake_sizes(len(self._identity), False)
        return count * sent, count * answered

    def close(self) -> None:
        self._closed = True
        self._network.after(max(self._arrival[0] - self._network.now, 0) + 1e-6, self._end)

    def carry(self, frame: bytes, *, back: bool) -> None:
        network = self._network
        network.carried += frame_size(len(frame), False)
        self._frames[back].append(frame)
        due = network.now + network.chance.random() * network.delay
        due = self._arrival[back] = max(self._arrival[back] + 1e-9, due)
        network.after(due - network.now, self._arrive, self._serial, back)

    def retry(self) -> None:
        if not self.connected:
            self._dial(_SECONDS_TO_REDIAL)
            return
        for back in (False, True):
            stuck, self._stuck[back] = self._stuck[back], 0
            for _ in range(stuck):
                self._network.after(0, self._arrive, self._serial, back)

    def drop(self) -> None:
        """End the connection, and tell both ends."""
        if not self.connected:
            return
        self.connected = self._half_open = False
        self._serial, self._frames, self._stuck = self._serial + 1, (deque(), deque()), [0, 0]
        network, listener = self._network, self._network.machines[self.target]
        if listener.inbox.get(self._identity) is self:
            del listener.inbox[self._identity]
            network.after(0, listener.happen, lambda node: node.connection(None))
        network.after(0, self._tell_owner)
        self._dial(_SECONDS_TO_REDIAL)

    def lose_end(self, machine: Machine, *, silently: bool) -> None:
        silently = silently or self._network.is_cut(self.owner.name, self.target)
        if machine is self.owner:
            if not silently:
                self.close()
            self._closed, self._half_open = True, silently
            if silently and not self.connected:
                self._end()
        elif machine.name == self.target and self.connected:
            machine.inbox.pop(self._identity, None)
            self._half_open = True
            # What it had sent before it died still arrives.
            wait = max(self._arrival[1] - self._network.now, 0) + 1e-6
            if not silently:
                self._network.after(wait, self._drop_if, self._serial)

    def _is_open(self) -> bool:
        listener = self._network.machines.get(self.target)
        return bool(listener and listener.node) and not self._network.is_cut(
            self.owner.name, self.target
        )

    def _dial(self, most: float) -> None:
        if not (self._dialling or self._closed):
            self._dialling, network = True, self._network
            network.after(network.chance.random() * (most + network.delay), self._connect)

    def _connect(self) -> None:
        self._dialling, listener = False, self._network.machines.get(self.target)
        if self._closed or self.connected or not (listener and self._is_open()):
            return
        if listener.paused or self.owner.paused:
            return
        self.connected, self._handshakes = True, self._handshakes + 1
        self._network.carried += sum(handshake_sizes(len(self._identity), False))
        listener.inbox[self._identity], unsent, self._unsent = self, self._unsent, []
        for frame in unsent:
            self.carry(frame, back=False)
        self._tell_owner()

    def _arrive(self, serial: int, back: bool) -> None:
        network, owner, listener = self._network, self.owner, self._network.machines[self.target]
        if serial != self._serial:
            return
        gone = self._half_open and back == (listener.inbox.get(self._identity) is self)
        if gone or network.is_cut(owner.name, self.target):
            self._stuck[back] += 1
            network.after(_SECONDS_TO_GIVE_UP, self._give_up, serial, back)
            return
        frame = self._frames[back].popleft()
        if not back:
            network.note(listener.name, (owner.name, frame))
            listener.happen(lambda node: node.receive(self._identity, frame))
        elif not self._closed:
            network.note(owner.name, (listener.name, frame))
            owner.happen(lambda node: node.answered(self, frame))

    def _give_up(self, serial: int, back: bool) -> None:
        if self._stuck[back]:
            self._drop_if(serial)

    def _drop_if(self, serial: int) -> None:
        if serial == self._serial:
            self.drop()

    def _tell_owner(self) -> None:
        if not self._closed:
            self.owner.happen(lambda node: node.connection(self))

    def _end(self) -> None:
        self.drop()
        if self in self._network.lines:
            self._network.lines.remove(self)
