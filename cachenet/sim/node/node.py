"""One party of a network, as a state machine with no socket, clock, thread or file.

Theory of operation
-------------------

A shell owns time and delivery. It calls `tick` at a steady rate, `receive` with each frame,
`connection` when one is made or lost, and `resume` while the node is `busy`. The node acts only
through its `Host`. So real processes and a virtual network run the very same decisions, and the
same events always give the same answers.

There are two roles. A *leader* (`leader.py`) says which caches work together, and on what. A
*member* (`member.py`) obeys one leader, and runs the method with its neighbours. A coordinator is a
`Node` with the first role. A cache is a `CacheNode`, which looks for a leader and takes the second.
The core does not say what is solved, where the results go, or who may lead. Subclasses of `Leader`,
`Member` and `CacheNode` do, and `run.py` holds the three of a run.

Work that takes several messages is a generator, which yields when it must wait. So the order of a
conversation is the order of the code, and a fault is an exception that drops the work in hand.

The parties agree on a window like this. The leader numbers each network that it forms with a
*generation*, and the members dial each other anew under that number, so nothing sent in an earlier
one can arrive. It then orders the window from all members, and the window counts only once each has
answered. If a member or a link is lost first, the leader forms the next generation from what is
left, and orders the same window again. A member keeps the state from which it began, so a window
can always be solved twice.

Only waiting makes silence a fault. A party that waits probes, and gives the other up after
`Pace.party_lost` of its own ticks. A lost connection makes both ends wait for a sign of life.

Transitions of a cache
----------------------

    from        event                                     to
    ---------   ---------------------------------------   -----------------------------------
    seeking     a leader offers a place                   following
    following   a better leader offers a place            following that one
    following   the leader has forgotten it, or stops     seeking; a run's cache stops too
    following   the leader stays silent                   as `watch_leader` decides
    any         it is refused, or lacks the method        an error

Transitions of a leader's network
---------------------------------

    from        event                                     to
    ---------   ---------------------------------------   -----------------------------------
    gathering   the caches have joined, or time is up     forming
    forming     every link has carried a greeting         working
    forming     some links never do                       forming without them
    working     a member or a link is lost                forming, and the work is done again
    working     a cache has joined                        forming, after the window in hand
    working     no member is left                         as `Leader.lead` decides
"""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass

from cachenet.errors import InputError, MalformedError, MethodError, StoreError
from cachenet.sim.node.host import Host, Line, Pace
from cachenet.sim.node.leader import Leader
from cachenet.sim.node.member import PEER_IDENTITY, Member
from cachenet.sim.node.solving import printable
from cachenet.sim.protocol import COORDINATOR, VERSION, party_name
from cachenet.sim.protocol.codec import VersionError, decode, encode_notice
from cachenet.sim.protocol.link import Link
from cachenet.sim.protocol.messages import (
    Beat,
    Forgotten,
    Hello,
    Notice,
    Ready,
    Refused,
    Setup,
    Stop,
    Unfit,
)
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.version import __version__

_ADDRESS = re.compile(r"[\w.-]{1,253}:([1-9]\d{0,4})", re.ASCII)
_QUICK_HELLOS = 20
"""A party that has ignored this many hellos gets only one in as many ticks."""


@dataclass
class Candidate:
    """A connection to a party that leads this cache, or might.

    Attributes:
        ticks: How many have passed since the line last connected.
    """

    address: str
    line: Line
    link: Link
    ticks: int = 0


class Node:
    """A party. With a `leader`, and no more, it is a coordinator.

    Attributes:
        leader: Its role as a leader, if it has that role.
        stopped: Whether it has ended, so that the shell can.
    """

    def __init__(self, host: Host, leader: Leader | None) -> None:
        self.host, self.leader, self.stopped = host, leader, False

    @property
    def pace(self) -> Pace:
        """How often the shell is to call `tick`."""
        assert self.leader
        return self.leader.pace

    @property
    def busy(self) -> bool:
        """Whether the shell is to call `resume` without waiting."""
        return bool(self.leader and self.leader.busy)

    @property
    def awaited(self) -> Line | bool:
        """Where the frame that a window needs will come: on a line, or in the inbox if true."""
        return bool(self.leader and self.leader.steering)

    def resume(self) -> None:
        """Go on as far as possible, as after the shell has changed what a party asks for."""
        if self.leader:
            self.leader.resume()

    def tick(self) -> None:
        """Count a tick."""
        if self.leader:
            self.leader.tick()

    def receive(self, identity: bytes, frame: bytes) -> bool:
        """Take a frame from the inbox, and tell whether its sender is known."""
        if self.leader and (sender := self.leader.senders.get(identity)):
            self.leader.receive(sender, frame)
            return True
        try:
            self._meet(identity, frame)
        except VersionError as error:
            self.host.log(f"refused a cache: {error}", once=True)
            self.host.answer(identity, encode_notice(Refused(str(error))))
        except MalformedError as error:
            self.host.log(f"refused a message from a stranger: {error}", once=True)
        return False

    def connection(self, line: Line | None) -> None:
        """Note that a line has connected or broken. None is any connection to the inbox."""
        if line is None and self.leader:
            for follower in self.leader.senders.values():
                follower.link.doubt()

    def computing(self, ticks: int, stack: str) -> None:
        """Beat, since `Host.compute` keeps the party from answering probes.

        `ticks` is how long the method has run since it last yielded, and `stack` is where it is.
        """
        if not self.leader:
            return
        for follower in self.leader.senders.values():
            follower.link.notify(Beat(follower.link.sent))
        if self.leader.steering and ticks >= self.pace.party_lost:
            self.host.log(
                f"`steer` of the method {self.leader.job.method_name} has computed for "
                f"{self.pace.seconds(self.pace.party_lost):.3g} s without yielding, and may hang: "
                "have it `yield Busy()` every 0.1 s",
                once=True,
            )

    def failed(self, error: StoreError) -> None:
        """Deal with a store that has failed in the middle of some event. By default, end."""
        raise error

    def stop(self) -> None:
        """Tell the others that this party ends."""
        if self.leader:
            self.leader.dismiss()

    def take_hello(self, identity: bytes, hello: Hello) -> None:
        """Answer a cache that looks for a leader, or raise `MalformedError`."""
        if not self.leader:
            raise MalformedError("its sender is of another network")
        self.leader.hello(identity, hello)

    def _meet(self, identity: bytes, frame: bytes) -> None:
        _, content = decode(frame)
        if isinstance(content, Hello):
            if not (found := _ADDRESS.fullmatch(content.address)) or int(found[1]) > 0xFFFF:
                raise MalformedError("the address in its Hello is not HOST:PORT")
            self.take_hello(identity, content)
        elif len(identity) == 8 and identity.startswith(b"c"):
            self.host.answer(identity, encode_notice(Forgotten()))
        else:
            raise MalformedError("its sender has not joined")


class CacheNode(Node, ABC):
    """A cache: it says hello to the parties that may lead it, and follows the best that answers.

    Of two parties, the one with the lower number is the better leader. The coordinator is the best.

    Attributes:
        number: The cache's.
        coordinator: The coordinator's address.
        candidates: The connections to the parties in `wanted`, by party.
        member: Its role under the present leader.
        followed: The party that leads it.
        meter: Counts what it sends.
    """

    def __init__(self, host: Host, number: int, coordinator: str) -> None:
        super().__init__(host, None)
        self.number, self.coordinator = number, coordinator
        self.candidates: dict[int, Candidate] = {}
        self.member: Member | None = None
        self.followed: int | None = None
        self.meter = ByteMeter(encrypted=host.encrypted)
        self.dial_candidates()

    # What a subclass decides

    @abstractmethod
    def member_for(self, setup: bytes, leader: Link, party: int) -> Member:
        """Give the member that obeys `party`. Raises `InputError` if it lacks the method."""

    @abstractmethod
    def watch_leader(self, leader: Candidate) -> None:
        """Decide, at each tick, whether its leader has been silent for too long."""

    @abstractmethod
    def refused(self, complaint: str) -> Exception:
        """Give the error with which it ends, when the coordinator has turned it away."""

    @property
    def needs_coordinator(self) -> bool:
        """Whether it must end if it is plain that the coordinator will never take it."""
        return True

    def wanted(self) -> dict[int, str]:
        """Give the addresses of the parties to say hello to."""
        return {COORDINATOR: self.coordinator}

    def own_hello(self) -> Hello:
        """Give what it says to them."""
        return Hello(VERSION, __version__, self.number, self.host.address, "", b"")

    # What the shell asks

    @property
    def pace(self) -> Pace:
        """How often the shell is to call `tick`."""
        return self.member.pace if self.member else Pace(10.0)

    @property
    def busy(self) -> bool:
        """Whether the shell is to call `resume` without waiting."""
        return bool(self.member and self.member.busy)

    @property
    def awaited(self) -> Line | bool:
        """Where the frame that a window needs will come: on a line, or in the inbox if true."""
        member = self.member
        if member is None or member.awaited is None or member.busy:
            return False
        if member.awaited is member.leader and self.followed in self.candidates:
            return self.candidates[self.followed].line
        return True

    def line_to(self, party: int) -> Line | None:
        """Give the line to a party that leads this cache, or might."""
        return self.candidates[party].line if party in self.candidates else None

    def name_of(self, line: Line) -> str:
        """Name the neighbour that a line leads to."""
        lines = self.member.lines if self.member else {}
        return next((party_name(other) for other in lines if lines[other] is line), "a cache")

    # Events

    def resume(self) -> None:
        """Go on as far as possible, as after the shell has changed what a party asks for."""
        if self.member:
            self.member.resume()
        super().resume()

    def tick(self) -> None:
        """Count a tick."""
        for each in self.candidates.values():
            self._count_handshakes(each)
            each.ticks += 1
            if each.ticks <= _QUICK_HELLOS or not each.ticks % _QUICK_HELLOS:
                self._say_hello(each)
        if member := self.member:
            member.tick()
            if self.followed in self.candidates:
                member.leader.tick(waiting=member.expects_order)
                self.watch_leader(self.candidates[self.followed])
        super().tick()
        self.choose()

    def receive(self, identity: bytes, frame: bytes) -> bool:
        """Take a frame from the inbox, and tell whether its sender is known."""
        if self.member and (link := self.member.senders.get(identity)):
            self.member.receive(link, frame)
            return True
        # Another generation's stragglers are no fault.
        straggles = len(identity) == PEER_IDENTITY.size and identity.startswith(b"p")
        return not straggles and super().receive(identity, frame)

    def answered(self, line: Line, frame: bytes) -> None:
        """Take a frame from a line to a party that leads this cache, or might."""
        party, member = self.followed, self.member
        if party not in self.candidates or self.candidates[party].line is not line:
            party = next((p for p, each in self.candidates.items() if each.line is line), None)
        if party is None:
            return
        try:
            notice = self.candidates[party].link.take(frame)
        except MalformedError as error:
            self.host.log(f"refused a message from {party_name(party)}: {error}", once=True)
            return
        if notice:
            self.take_notice(party, notice)
        elif member and party == self.followed:
            member.resume()
        else:
            self.choose()

    def connection(self, line: Line | None) -> None:
        """Note that a line has connected or broken. None is any connection to the inbox."""
        super().connection(line)
        for party, each in self.candidates.items():
            if each.line is line:
                self._count_handshakes(each)
                if party == self.followed:
                    each.link.doubt()
                else:
                    each.ticks = 0
                    self._say_hello(each)
        if self.member:
            self.member.resume()

    def computing(self, ticks: int, stack: str) -> None:
        """Beat, since `Host.compute` keeps the party from answering probes."""
        links = [each.link for each in self.candidates.values() if each.link.arrived]
        if self.member:
            self.member.stalled(ticks, stack)
            links += [*self.member.peers.values(), *self.member.marks.links.values()]
        for link in links:
            link.notify(Beat(link.sent))
        super().computing(ticks, stack)

    def stop(self) -> None:
        """Tell the others that this party ends."""
        self.leave()
        self.stopped = True
        self.dial_candidates()

    def take_notice(self, party: int, notice: Notice) -> None:
        """Act on a notice from a party that leads this cache, or might."""
        if isinstance(notice, Refused) and party == COORDINATOR:
            raise self.refused(f"the coordinator refused this cache: {notice.reason}")
        if isinstance(notice, Stop | Forgotten):
            if party == self.followed:
                why = "has stopped" if isinstance(notice, Stop) else "had given it up; rejoining"
                self.host.log(f"its leader {why}", warning=isinstance(notice, Forgotten))
                self.leave()
            elif self.candidates[party].link.arrived:
                self.hang_up(party)
            self.choose()

    # Changing leaders

    def choose(self) -> None:
        """Take the best offer, and then look for better ones."""
        offers = [p for p, each in self.candidates.items() if type(each.link.head) is Setup]
        if offers and (self.followed is None or min(offers) < self.followed):
            self._follow(min(offers))
        self.dial_candidates()

    def join(self, party: int, member: Member) -> None:
        """Take the place that `party` has offered."""
        self.member, self.followed = member, party
        member.leader.advance()
        member.leader.send(Ready(0))
        member.resume()

    def leave(self) -> None:
        """Leave the present leader, if there is one."""
        if self.member:
            self.member.close()
        if self.followed in self.candidates:
            self.hang_up(self.followed)
        self.member = self.followed = None

    def dial_candidates(self) -> None:
        """Keep a line to each party that is `wanted`, and to no other."""
        wanted = {} if self.stopped else self.wanted()
        for party, each in list(self.candidates.items()):
            if party != self.followed and wanted.get(party) != each.address:
                self.hang_up(party)
        for party in sorted(wanted.keys() - self.candidates.keys()):
            line = self.host.dial(wanted[party], b"c" + self.host.random(7), answered=True)
            # Whoever leads is the coordinator to the ledger and to the method.
            link = Link((self.number, COORDINATOR), line.send, self.meter)
            self.candidates[party] = Candidate(wanted[party], line, link)

    def hang_up(self, party: int) -> None:
        """Close the line to a candidate."""
        candidate = self.candidates.pop(party)
        self._count_handshakes(candidate)
        candidate.line.close()

    def silence_of(self, leader: Candidate) -> str:
        """Say where a leader is, and for how long it has been silent."""
        return (
            f"at {leader.address} has been silent for {self.pace.seconds(leader.link.silent):g} s"
        )

    def _follow(self, party: int) -> None:
        link, had_another = self.candidates[party].link, self.followed is not None
        assert isinstance(link.head, Setup)
        self.leave()
        try:
            member = self.member_for(link.head.content, link, party)
        except MalformedError as error:
            link.discard()
            self.host.log(f"refused a message from {party_name(party)}: {error}", once=True)
            return
        except (InputError, MethodError) as error:
            link.notify(Unfit(printable(str(error))))
            raise
        if had_another or party != COORDINATOR:
            name = "the coordinator" if party == COORDINATOR else party_name(party)
            self.host.log(f"it now follows {name}", warning=False)
        self.join(party, member)

    def _say_hello(self, candidate: Candidate) -> None:
        if candidate.line.connected and not candidate.link.arrived:
            candidate.link.notify(self.own_hello())

    def _count_handshakes(self, candidate: Candidate) -> None:
        self.meter.handshakes(self.number, COORDINATOR, *candidate.line.handshakes())
