"""The member's role: obey one leader, keep the links to the neighbours, and run the method."""

import struct
from abc import ABC, abstractmethod
from typing import Any, TypeVar

from cachenet.errors import InputError, MalformedError, MethodError
from cachenet.recovery.interface import (
    Consult,
    Decoder,
    DivergedError,
    Estimate,
    Exchange,
    Interim,
    Status,
    Task,
)
from cachenet.recovery.payloads import pack_array
from cachenet.sim.node.blame import Blame
from cachenet.sim.node.host import Host, Line, Pace, Work
from cachenet.sim.node.job import Job
from cachenet.sim.node.marks import Marks
from cachenet.sim.node.solving import Solver, printable
from cachenet.sim.protocol import party_name
from cachenet.sim.protocol.link import Link
from cachenet.sim.protocol.messages import (
    Account,
    Aside,
    Beat,
    Collect,
    Diverged,
    Failed,
    Greet,
    LinkSilent,
    PackedEstimate,
    Ready,
    Regroup,
    Solved,
    Traced,
    Unheard,
    Waiting,
)
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.world.graph import Graph

Expected = TypeVar("Expected")
PEER_IDENTITY = struct.Struct(">cHI")
"""b"p", the sender, and the network's generation."""
BUSY = True
"""What a procedure yields if it could go on at once, and only lets the shell catch up."""
_TICKS_TO_REPORT = 2
_NOTHING = object()


class _Recalled(Exception):
    """The leader has a new order, so the work in hand is dropped."""


class Member(ABC):
    """A cache, for as long as it follows one leader. A subclass says where samples and results are.

    Attributes:
        leader: The link to the leader.
        peers: The links to the neighbours of the present generation, in rising order of cache.
        lines: Their connections.
        marks: What the channel needs besides, over the same connections.
        senders: The same links, by the names under which the neighbours dial.
        graph: The connected part that this cache is in.
        awaited: In a window, the link whose next message the method needs.
        busy: Whether `resume` would get on with no new message.
    """

    def __init__(self, host: Host, cache: int, job: Job, leader: Link, meter: ByteMeter) -> None:
        self.host, self.cache, self.job, self.leader, self.meter = host, cache, job, leader, meter
        self.pace, self.graph, self.generation = Pace(job.timeout), Graph.of([cache], []), 0
        self.peers: dict[int, Link] = {}
        self.senders: dict[bytes, Link] = {}
        self.awaited: Link | None = None
        self.busy = False
        self.memory: dict[str, Any] = {}
        self.computing = self.waiting = 0.0
        self.lines: dict[int, Line] = {}
        self.marks = Marks(cache, {}, meter)
        self._unheard: set[int] = set()
        self._lacking: list[Link] = []
        # What each link had sent and read when the window began.
        self._counts: dict[int, tuple[int, int]] = {}
        self._waited, self._warning = 0, ""
        self._in_window = self._complained = False
        self._work = self._obey()

    @abstractmethod
    def follow(self, order: Any) -> Work[None]:
        """Read and carry out an order of this kind of network, or raise `MalformedError`."""

    @abstractmethod
    def deliver(self, solver: Solver, estimate: Estimate) -> PackedEstimate | None:
        """Keep a window's outcome, and give what the leader is to get of it."""

    @abstractmethod
    def account(self, order: Collect) -> Account:
        """Give what the meter holds, and empty it."""

    @property
    def expects_order(self) -> bool:
        """Whether the leader's silence would be a fault."""
        return True

    def regrouped(self) -> None:  # noqa: B027
        """Drop whatever belongs to the generation before."""

    def resume(self) -> None:
        """Go on as far as possible."""
        self.busy = next(self._work)

    def receive(self, link: Link, frame: bytes) -> None:
        """Take a frame from a neighbour."""
        if self._unheard:
            self._unheard.discard(link.other)
        try:
            if notice := link.take(frame):
                if not isinstance(notice, Aside):
                    raise MalformedError("that notice does not pass between caches")
                self.marks.take(link.other, notice)
                self.resume()
                return
            if self.marks.links:
                self.marks.note_alive(link.other)
        except MalformedError as error:
            self.refuse(link, error)
        # Resuming is dear, so an exchange is left asleep until it has all that it needs.
        for each in self._lacking:
            if each.head is None:
                if each is not self.awaited:
                    self.awaited, self._waited = each, 0
                return
        self.busy = next(self._work)

    def tick(self) -> None:
        """Probe the neighbours that are waited for, and tell the leader of a long wait."""
        awaited = self.awaited
        self._waited += 1
        for link in self.peers.values():
            link.tick(waiting=link is awaited or link.other in self._unheard)
        for link in self.marks.links.values():
            link.tick(waiting=link is awaited)
        if awaited is not None and awaited.head is None:
            if self._in_window and self._waited == _TICKS_TO_REPORT:
                self.leader.send(self._waiting_for(awaited))
            stuck = awaited is not self.leader and awaited.silent >= self.pace.link_lost
            if stuck and not self._complained:
                self._complained = True
                self.leader.send(LinkSilent(awaited.other))
        self.resume()

    def stalled(self, ticks: int, stack: str) -> None:
        """Take a method that has not yielded for this many ticks to have a bug, if that is long."""
        if self._in_window and ticks >= self.pace.party_lost and not self._complained:
            self._complained, blame = True, Blame(self.job.method_name, self.cache)
            self._fail(blame.stalled(self.pace.seconds(ticks), stack))

    def close(self) -> None:
        """Hang up on the neighbours."""
        self.count_handshakes()
        for line in self.lines.values():
            line.close()
        self.lines, self.peers, self.senders = {}, {}, {}
        self.marks = Marks(self.cache, {}, self.meter)

    def count_handshakes(self) -> None:
        """Enter what connecting to the neighbours has cost."""
        for neighbour, line in self.lines.items():
            self.meter.handshakes(self.cache, neighbour, *line.handshakes())

    def refuse(self, link: Link, error: MalformedError) -> None:
        """Log a message that was refused."""
        self.host.log(f"refused a message from {party_name(link.other)}: {error}", once=True)

    def solve(self, job: Job, task: Task, state: bytes | None) -> Work[None]:
        """Run the method through one window, and tell the leader how it ended."""
        began, solver = self.host.stopwatch(), None
        self._counts = {other: (link.sent, link.read) for other, link in self.peers.items()}
        self._in_window = True
        self.marks.begin(job.channel, task.start)
        try:
            solver = Solver(job, task, state, self.host.stopwatch)
            estimate = yield from self._rounds(solver, task.start)
            self._in_window, result = False, self.deliver(solver, estimate)
            warning = estimate.warning or ""
            news, self._warning = None if warning == self._warning else warning, warning
            status = list(Status).index(estimate.status)
            on_air = (self.marks.delivered(), self.marks.listened()) if result else (None, None)
            self.leader.send(Solved(status, solver.rounds, self._sent(), news, result, *on_air))
        except DivergedError:
            self.leader.send(Diverged(solver.rounds if solver else 0))
        except MethodError as error:
            self._fail(error)
        finally:
            self._in_window, computing = False, solver.computing if solver else 0.0
            self.computing += computing
            self.waiting += self.host.stopwatch() - began - computing

    def hear(self, neighbour: int, kind: type[Expected]) -> Work[Expected]:
        """Wait for a neighbour's next message, which must be of this kind."""
        link = self.peers[neighbour]
        while not isinstance(message := link.head, kind):
            if message is not None:
                self._reject(link, MalformedError("it is out of turn"))
            yield from self._wait(link)
        link.advance()
        return message

    def _obey(self) -> Work[None]:
        leader = self.leader
        while True:
            self.awaited, self._lacking = None, []
            while (order := leader.head) is None:
                yield not BUSY
            try:
                if isinstance(order, Regroup):
                    self._regroup(order)
                elif isinstance(order, Greet):
                    yield from self._greet(order.patience)
                elif isinstance(order, Collect) and len(order.sent) == len(self.peers):
                    yield from self._collect(order)
                else:
                    yield from self.follow(order)
            except MalformedError as error:
                if leader.head is order:
                    self._reject(leader, error)
                else:
                    self._fail(MethodError(f"cache {self.cache} refused a message: {error}"))
            except MethodError as error:
                self._fail(error)
            except _Recalled:
                pass

    def _regroup(self, order: Regroup) -> None:
        """Dial anew under a new name, so that nothing from dropped work gets through."""
        generation = order.generation % 2**32
        identity = PEER_IDENTITY.pack(b"p", self.cache, generation)
        self.close()
        try:
            graph = Graph.of(order.caches, order.edges)
            for other, address in zip(graph.neighbours[self.cache], order.addresses, strict=True):
                line = self.lines[other] = self.host.dial(address, identity, answered=False)
                link = self.peers[other] = Link((self.cache, other), line.send, self.meter)
                self.senders[PEER_IDENTITY.pack(b"p", other, generation)] = link
        except (InputError, KeyError, ValueError):
            raise MalformedError("its graph and its addresses do not fit this cache") from None
        self.graph, self.generation, self.memory, self._counts = graph, generation, {}, {}
        self._unheard, self._complained, self._warning = set(self.peers), False, ""
        self.marks = Marks(self.cache, self.lines, self.meter)
        self.regrouped()
        self.leader.advance()
        self.leader.send(Ready(order.generation))

    def _greet(self, patience: int) -> Work[None]:
        """A handshake would prove less than a beat: a wrong address may lead to another cache."""
        self.leader.advance()
        ungreeted, left = set(self.peers), -1
        while True:
            for neighbour in [each for each in sorted(ungreeted) if self.lines[each].connected]:
                self.peers[neighbour].notify(Beat(0))
                ungreeted.remove(neighbour)
            if left != (left := len(ungreeted) + len(self._unheard)):
                self._waited = 0
            if not left or self._waited >= patience:
                break
            yield not BUSY
            self._check_orders()
        self.leader.send(Unheard(sorted(self._unheard)))

    def _collect(self, order: Collect) -> Work[None]:
        """Waiting for what is unread also proves that nothing went missing unnoticed."""
        self.leader.advance()
        for (other, link), count in zip(self.peers.items(), order.sent, strict=True):
            while count and link.read < self._counts[other][1] + count:
                yield from self._wait(link)
                link.advance()
        self.count_handshakes()
        # An account cannot hold its own size, so the leader counts it.
        self.leader.send(self.account(order), counted=False)

    def _rounds(self, solver: Solver, start: int) -> Work[Estimate]:
        leader, compute, answer = self.leader, self.host.compute, None
        marks, transceiver = self.marks, self.marks.transceiver
        while True:
            self.awaited = None
            step = compute(solver.step, answer)
            if type(step) is Consult:
                leader.send_payload(step.report, solver.rounds)
                transceiver.consult()
                if marks.askers:
                    marks.tell()
                while (answer := self._payload(solver, leader, step.expect)) is _NOTHING:
                    yield from self._wait(leader)
            elif type(step) is Exchange and step.reliable and not step.may_skip:
                answer = yield from self._exchange(solver, step, start)
            elif type(step) is Exchange:
                answer = yield from self._marked_exchange(solver, step, start)
            elif type(step) is Estimate:
                transceiver.finish()
                marks.tell()
                return step
            else:
                answer = None
                if type(step) is Interim:
                    leader.send(Traced(solver.rounds, pack_array(step.field)))
            if self.awaited is None:
                yield BUSY
                self._check_orders()

    def _exchange(self, solver: Solver, step: Exchange, start: int) -> Work[dict[int, Any]]:
        peers, channel, round_ = self.peers, self.marks.transceiver.channel, solver.rounds
        lossy = channel.loss or channel.losses
        for neighbour, payload in step.send.items():
            drops = channel.drops(start, round_, self.cache, neighbour) if lossy else 0
            peers[neighbour].send_payload(payload, round_, drops)
        self.marks.transceiver.reliable(round_, step.send, step.expect)
        if self.marks.askers:
            self.marks.tell()
        received, self._lacking = {}, [*map(peers.__getitem__, step.expect)]
        for neighbour, decoder in step.expect.items():
            while (value := self._payload(solver, peers[neighbour], decoder)) is _NOTHING:
                yield from self._wait(peers[neighbour])
            received[neighbour] = value
            del self._lacking[0]
        return received

    def _marked_exchange(self, solver: Solver, step: Exchange, start: int) -> Work[dict[int, Any]]:
        """Go through a round in which a neighbour may be silent."""
        marks, transceiver, round_ = self.marks, self.marks.transceiver, solver.rounds
        if step.reliable:
            for receiver, payload in step.send.items():
                drops = transceiver.channel.drops(start, round_, self.cache, receiver)
                self.peers[receiver].send_lost(payload, round_, drops)
        marks.exchange(round_, step)
        while (neighbour := transceiver.awaited()) is not None:
            link = self.awaited = marks.links[neighbour]
            read, self._waited = link.read, 0
            while link.read == read:
                self._check_orders()
                yield not BUSY
        received = {}
        for neighbour, payload in transceiver.hear().items():
            try:
                received[neighbour] = solver.decode(step.expect[neighbour], payload)
            except MalformedError as error:
                raise solver.blame.refused(neighbour, error) from None
        return received

    def _payload(self, solver: Solver, link: Link, decoder: Decoder) -> Any:
        """Give the next payload on `link`, or `_NOTHING`. A refused one is asked for again."""
        if type(link.head) is bytes:
            try:
                value = solver.decode(decoder, link.head)
            except MalformedError as error:
                if link.repeated:
                    raise solver.blame.refused(link.other, error) from None
                self._reject(link, error)
            else:
                link.advance()
                return value
        elif link.head is not None:
            self._check_orders()
            self._reject(link, MalformedError("it is not a payload"))
        return _NOTHING

    def _wait(self, link: Link) -> Work[None]:
        self.awaited, self._waited = link, 0
        while link.head is None:
            self._check_orders()
            yield not BUSY

    def _waiting_for(self, link: Link) -> Waiting:
        other, transceiver = link.other, self.marks.transceiver
        if link is self.marks.links.get(other):
            known = transceiver.latest(other).steps
            return Waiting(other, known, self._sent(), transceiver.steps, for_mark=True)
        read = link.read - self._counts.get(other, (0, 0))[1]
        return Waiting(other, read, self._sent(), transceiver.steps)

    def _check_orders(self) -> None:
        head = self.leader.head
        if head is not None and type(head) is not bytes:
            raise _Recalled

    def _sent(self) -> list[int]:
        return [link.sent - self._counts[other][0] for other, link in self.peers.items()]

    def _reject(self, link: Link, error: MalformedError) -> None:
        link.discard()
        self.refuse(link, error)

    def _fail(self, error: MethodError) -> None:
        note = "\n".join(getattr(error, "__notes__", ()))
        self.leader.send(Failed(printable(str(error)), printable(note)))
