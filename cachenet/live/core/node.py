"""A live cache as a party: it outlasts its coordinator, and leads while it reaches no better one.

Leaders have ranks: the coordinator, then cache 0, cache 1, and so on. A live cache says hello to
every party that would be a better leader than the one it has, and takes the best offer. While it
leads, or doubts its leader, it says hello to the others too. That tells them where it is, and makes
them probe their own leader. There is no vote, since two parts may safely work at once: each solves
from what it holds, and `history.py` merges their pasts when they meet.

A cache that leads also follows itself. It adds these transitions to those of the core:

    from        event                                     to
    ---------   ---------------------------------------   -----------------------------------
    seeking     no offer for 3 ticks, and it is set up    leading
    following   the leader stays silent                   leading
    leading     a better leader offers a place            following; its members are told to go
    any         its store fails                           resting
    resting     a timeout has passed                      seeking
"""

from collections import deque
from dataclasses import replace
from functools import partial

from cachenet.errors import InputError, MalformedError, StoreError
from cachenet.live.core.following import LiveMember
from cachenet.live.core.leading import LiveLeader
from cachenet.live.core.past import CacheParty
from cachenet.sim.node.host import Host, Line, Pace
from cachenet.sim.node.member import Member
from cachenet.sim.node.node import CacheNode, Candidate
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.link import Link
from cachenet.sim.protocol.messages import Hello, Stop
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.world.network_settings import MAX_CACHES

_SELF = b"self"
"""The name under which a cache that leads is its own member."""
_TICKS_TO_LEAD = _TICKS_TO_DOUBT = 3


class LiveNode(CacheNode):
    """A live cache's part in the network.

    Attributes:
        resting: Whether it keeps out of the network for a while, since its store has failed.
    """

    def __init__(self, host: Host, party: CacheParty, coordinator: str) -> None:
        self._party, self.resting = party, False
        self._heard_at: dict[int, str] = {}
        self._ticks_since_leaving, self._has_had_coordinator = 0, False
        # The frames between this cache's two roles, each with whether it is for the leader.
        self._inner: deque[tuple[bool, bytes]] = deque()
        super().__init__(host, party.number, coordinator)

    @property
    def pace(self) -> Pace:
        """From the stored set-up, while it follows nobody."""
        design = self._party.design
        return Pace(design.job.timeout) if design and not self.member else super().pace

    @property
    def busy(self) -> bool:
        """Whether either of its roles can go on."""
        return bool(self._inner or super().busy or (self.leader and self.leader.busy))

    @property
    def awaited(self) -> Line | bool:
        """No frame is awaited while its own roles have some for each other."""
        return not self._inner and super().awaited

    @property
    def needs_coordinator(self) -> bool:
        """Once it has joined, it outlasts whatever answers in the coordinator's place."""
        return not self._has_had_coordinator

    def member_for(self, setup: bytes, leader: Link, party: int) -> Member:
        """Store the set-up, and give the member that obeys `party`."""
        self.host.compute(self._party.set_up, setup)
        return LiveMember(self.host, self._party, leader, party, self.meter)

    def watch_leader(self, leader: Candidate) -> None:
        """Give a silent leader up, and lead at once."""
        if leader.link.silent >= self.pace.party_lost:
            silence = self.silence_of(leader)
            self.host.log(f"its leader {silence}: it was killed, hangs, or is cut off")
            self.leave()
            self._ticks_since_leaving = _TICKS_TO_LEAD

    def refused(self, complaint: str) -> Exception:
        """Starting it again would not help."""
        return InputError(complaint)

    def wanted(self) -> dict[int, str]:
        """Give the better leaders, and all other caches while it leads or doubts its leader."""
        own, contacts = self.host.address, enumerate(self._party.facts.contacts)
        known = {c: self.host.route(each.address, own) for c, each in contacts if each.address}
        known |= self._heard_at | super().wanted()
        return {party: address for party, address in known.items() if self._wants(party)}

    def own_hello(self) -> Hello:
        """Name the network and the set-up that it has stored."""
        network = self._party.facts.network
        return replace(super().own_hello(), network=network, setup=self._setup_digest)

    def resume(self) -> None:
        """Pass the frames between its two roles, and let both go on."""
        for _ in range(len(self._inner)):
            if self._inner and self.member:
                to_leader, frame = self._inner.popleft()
                if to_leader:
                    self.receive(_SELF, frame)
                else:
                    self.member.leader.take(frame)
        super().resume()

    def tick(self) -> None:
        """Count a tick, which may end a rest."""
        self._ticks_since_leaving += 1
        if self.resting and self._ticks_since_leaving >= self.pace.party_lost:
            self.leave()
        super().tick()

    def failed(self, error: StoreError) -> None:
        """Leave the network, and rest unless the store can be mended."""
        self.host.log(str(error))
        mended = self._party.recover(error)
        self.leave()
        self.resting = not mended
        self.dial_candidates()

    def take_hello(self, identity: bytes, hello: Hello) -> None:
        """Note where the sender is. Offer it a place, or take its hello as a reason for doubt."""
        sender = hello.cache
        if hello.network not in ("", self._party.facts.network or hello.network):
            raise MalformedError("its sender is of another network")
        if sender != self.number and 0 <= sender < MAX_CACHES:
            self._heard_at[sender] = self.host.route(hello.address, self.host.address)
        # A cache that holds another set-up must wait for the coordinator to say which is right.
        is_blank = not (hello.setup and hello.network)
        fits = is_blank or (hello.setup == self._setup_digest and sender > self.number)
        if self.leader and fits:
            self.leader.hello(identity, hello)
        elif self.followed in self.candidates:
            self.candidates[self.followed].link.doubt()
        self.dial_candidates()

    def choose(self) -> None:
        """Lead if there has been no offer."""
        super().choose()
        seeking = not (self.member or self.resting or self.stopped)
        can_lead = self._setup_digest and self._party.facts.network
        if seeking and can_lead and self._ticks_since_leaving >= _TICKS_TO_LEAD:
            self._lead()
            self.dial_candidates()

    def join(self, party: int, member: Member) -> None:
        """The coordinator will tell where everybody is now."""
        if party == COORDINATOR:
            self._heard_at, self._has_had_coordinator = {}, True
        super().join(party, member)

    def leave(self) -> None:
        """Stop leading and resting too."""
        super().leave()
        if self.leader:
            self.leader.dismiss()
        self._inner.clear()
        self.leader, self.resting, self._ticks_since_leaving = None, False, 0

    def hang_up(self, party: int) -> None:
        """Tell a party that has offered it a place, so that it does not wait."""
        candidate = self.candidates[party]
        if candidate.link.arrived and candidate.line.connected:
            candidate.link.notify(Stop())
        super().hang_up(party)

    @property
    def _setup_digest(self) -> bytes:
        return bytes.fromhex(self._party.past.setup)[:8] if self._party.setup else b""

    def _lead(self) -> None:
        """Its two roles talk through a queue, so no byte between them is counted."""
        number, unseen = self.number, ByteMeter(encrypted=False)
        self.host.log("it reaches no leader, and leads whoever is in reach")
        self.leader = LiveLeader(self.host, self._party, number, self._party.setup)

        def queue(to_leader: bool, frame: bytes) -> bool:
            self._inner.append((to_leader, frame))
            return True

        link = Link((number, COORDINATOR), partial(queue, True), unseen)
        self.leader.offer(_SELF, self.own_hello(), partial(queue, False), unseen)
        link.take(self._inner.popleft()[1])
        self.join(number, self.member_for(b"", link, number))

    def _wants(self, party: int) -> bool:
        followed = self.followed
        if self.resting or party == self.number:
            return False
        if followed is None or party <= followed:
            return True
        if self.leader:
            return party not in self.leader.joined
        return self.candidates[followed].link.silent >= _TICKS_TO_DOUBT
