"""Links that lose, delay and sleep. docs/channel.md has the rules as a user sees them.

Every decision is a hash of the seed, the window, the round and the link. So any process can make
it, in any order, and two methods that send in the same round meet the same fate.

`Channel` makes those decisions, and `Transceiver` applies them to one cache in one window.

A reliable payload always arrives, so the channel only sets its price: the copies that are lost
first, and the rounds for which everybody waits. An unreliable payload is sent once. To simulate
that, a cache must tell a silent neighbour from one whose process is slow. So at each step a cache
gives its listeners a `Mark`, which says how far it has come and carries the payload, if there is
one. A cache's answer for round r is settled when each neighbour that it listens to

- has sent its mark for round r, or has finished the window; or
- cannot move before this cache does, since it waits in a `Consult` that this cache has yet to
  make, or for a reliable payload that this cache has yet to send.

No timing can change what has come by then, so every backend gives the same answer.

A round that may be skipped has the price of a reliable one. Its payloads travel in marks too, since
its listeners must also tell silence from slowness.
"""

import hashlib
import math
import struct
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cachenet.errors import MalformedError
from cachenet.world.graph import Graph

FINISHED = 2**32 - 1
"""The round in the last mark of a window."""
_QUEUED = -1
_KEY = struct.Struct("<5Q")


class Surrounding(NamedTuple):
    """The loss and the delay of a sender's link to a `cache`, and how much that cache is awake."""

    cache: int
    loss: float
    delay: int
    awake: float


class Channel(NamedTuple):
    """What the links and the caches meet in a window, which is known by its first step, `start`.

    It begins with the settings `loss`, `seed`, `loss_burst`, `awake` and `delay`. A job holds only
    those. The rest is what the setting `conditions` changes in one window.

    Attributes:
        losses: By sender and receiver. A loss of 1 takes the edge out of the window's graph.
        delays: By sender and receiver.
        awake_shares: By cache.
    """

    loss: float = 0.0
    seed: int = 0
    burst: float | None = None
    awake: float = 1.0
    delay: int = 0
    losses: Mapping[tuple[int, int], float] = {}
    delays: Mapping[tuple[int, int], int] = {}
    awake_shares: Mapping[int, float] = {}

    @property
    def slow(self) -> bool:
        """Whether a reliable payload may take more than its own round."""
        return self.awake < 1 or self.delay > 0 or bool(self.delays or self.awake_shares)

    def graph(self, whole: Graph) -> Graph:
        """Give the window's graph, which need not be connected."""
        down = {(min(link), max(link)) for link, loss in self.losses.items() if loss == 1}
        return Graph.of(whole.caches, set(whole.edges) - down) if down else whole

    def awake_share(self, cache: int) -> float:
        """Give the share of the rounds in which a cache's radio is on."""
        return self.awake_shares.get(cache, self.awake)

    def around(self, cache: int, neighbours: Iterable[int]) -> list[Surrounding] | None:
        """Give all that one cache must be told of the window, or None if its job says it all."""
        if not (self.losses or self.delays or self.awake_shares):
            return None
        return [
            Surrounding(
                other,
                float(self.losses.get((cache, other), self.loss)),
                self.delays.get((cache, other), self.delay),
                float(self.awake_share(other)),
            )
            for other in (cache, *neighbours)
        ]

    def told(self, cache: int, around: Sequence[Surrounding]) -> "Channel":
        """Undo `around`, in the cache that it was for. Raises `MalformedError`."""
        if not all(0 <= x.loss < 1 and x.delay >= 0 and 0 < x.awake <= 1 for x in around):
            raise MalformedError("its conditions are out of range")
        return self._replace(
            losses={(cache, each.cache): each.loss for each in around},
            delays={(cache, each.cache): each.delay for each in around},
            awake_shares={each.cache: each.awake for each in around},
        )

    def drops(self, start: int, round_: int, sender: int, receiver: int) -> int:
        """Count the copies of a reliable payload that are lost before one arrives.

        The last copy on the link arrived, so P(n or more) = enter · stayⁿ⁻¹. That is lossⁿ for
        independent losses.
        """
        if not (loss := self.losses.get((sender, receiver), self.loss)):
            return 0
        uniform = self._uniform(b"", start, round_, sender, receiver)
        if self.burst is None:
            return _failures(uniform, loss)
        enter, stay = self._transitions(loss)
        return 1 + _failures(uniform / enter, stay) if uniform <= enter else 0

    def is_lost(
        self, start: int, round_: int, sender: int, receiver: int, before: bool | None = None
    ) -> bool:
        """Tell whether a link loses what is sent in a round, given whether it did in the last."""
        chance = self.losses.get((sender, receiver), self.loss)
        if self.burst is not None and before is not None:
            chance = self._transitions(chance)[before]
        return chance > 0 and self._uniform(b"", start, round_, sender, receiver) <= chance

    def is_awake(self, start: int, round_: int, cache: int) -> bool:
        """Tell whether a cache's radio is on in a round."""
        share = self.awake_shares.get(cache, self.awake)
        return share == 1 or self._uniform(b"awake", start, round_, cache, 0) <= share

    def lag(self, start: int, round_: int, sender: int, receiver: int) -> int:
        """Give the further rounds that a message takes, from 0 to `delay` with equal chances."""
        if not (delay := self.delays.get((sender, receiver), self.delay)):
            return 0
        uniform = self._uniform(b"delay", start, round_, sender, receiver)
        return math.ceil(uniform * (delay + 1)) - 1

    def wait(self, start: int, round_: int, sender: int, receiver: int) -> int:
        """Give the further rounds that a reliable payload takes: for both radios, then its lag."""
        lag = self.lag(start, round_, sender, receiver)
        if self.is_awake(start, round_, sender) and self.is_awake(start, round_ + lag, receiver):
            return lag
        uniform = self._uniform(b"wait", start, round_, sender, receiver)
        both_awake = self.awake_share(sender) * self.awake_share(receiver)
        return lag + 1 + _failures(uniform, 1 - both_awake)

    def _transitions(self, loss: float) -> tuple[float, float]:
        """Gilbert's chain: the chance of a loss after an arrival, and after a loss.

        Runs of losses then last `burst` on average, and take up the share `loss`.
        """
        leave = 1 / (self.burst or 1)
        return leave * loss / (1 - loss), 1 - leave

    def _uniform(self, purpose: bytes, start: int, round_: int, first: int, second: int) -> float:
        """Draw from (0, 1]."""
        key = _KEY.pack(self.seed, start, round_, first, second) + purpose
        return (int.from_bytes(hashlib.blake2b(key, digest_size=8).digest()) + 1) / 2**64


def _failures(uniform: float, chance: float) -> int:
    """Turn a uniform draw into a count with P(n or more) = chanceⁿ."""
    return int(math.log(uniform) / math.log(chance)) if chance else 0


class Mark(NamedTuple):
    """How far a cache has come, as it tells one neighbour.

    Attributes:
        round: It has sent all that it will send up to this round. `FINISHED` at the end.
        consults: How many times it has consulted.
        needs: How many reliable payloads of this window it must have from the neighbour to go on.
        due: The round in which `payload` arrives, or 0 if it never does. It is −1 in a round that
            may be skipped, whose payload is kept until it is heard.
        payload: What it sends in such a round, or in an unreliable one, if anything.
    """

    round: int = 0
    consults: int = 0
    needs: int = 0
    due: int = 0
    payload: bytes | None = None

    @property
    def steps(self) -> int:
        """The cache's exchanges and consultations so far."""
        return self.round + self.consults


@dataclass
class Delivery:
    """What the channel did to the payloads of a window, beyond the bytes in the ledger.

    Attributes:
        sent: The unreliable payloads.
        arrived: Those of them that were not lost, and found the receiver's radio on.
        waits: By round, the further rounds until its last reliable payload had arrived.
        radios: Pairs of a round and a cache that sent or listened unreliably in it.
        listeners: The same pairs for listening in rounds that may be skipped.
    """

    sent: int = 0
    arrived: int = 0
    waits: dict[int, int] = field(default_factory=dict)
    radios: list[tuple[int, int]] = field(default_factory=list)
    listeners: list[tuple[int, int]] = field(default_factory=list)

    @property
    def waited(self) -> int:
        """The rounds that the window spent on waiting."""
        return sum(self.waits.values())

    def add(self, other: "Delivery") -> None:
        """Add another cache's part of the same window."""
        self.sent += other.sent
        self.arrived += other.arrived
        self.radios += other.radios
        self.listeners += other.listeners
        for round_, wait in other.waits.items():
            self.waits[round_] = max(wait, self.waits.get(round_, 0))


class Transceiver:
    """One cache's side of the channel, for one window.

    Tell it each step of the method, with `reliable`, `skippable`, `unreliable`, `consult` or
    `finish`. After each, give every neighbour's `take` the `mark` for it, in order. A skippable or
    unreliable round is answered by `hear`, once `awaited` gives None.

    Unless the channel is `slow`, a window needs none before its first round of those two kinds.
    One that is made then must `catch_up`.
    """

    def __init__(self, channel: Channel, start: int, cache: int, neighbours: Iterable[int]) -> None:
        self.channel, self._start, self._cache = channel, start, cache
        self._slow, self._skippable = channel.slow, False
        self._peers = {neighbour: _Peer() for neighbour in neighbours}
        self._round = self._consults = 0
        self._outgoing: dict[int, tuple[int, bytes]] = {}
        self.listening: list[int] = []
        """The neighbours that this cache can hear in this round, if they may be silent."""
        self.delivery = Delivery()

    def catch_up(
        self, round_: int, consults: int, sent: Mapping[int, int], needs: Mapping[int, int]
    ) -> None:
        """Take the steps so far as told, with their reliable payloads to and from each cache."""
        self._round, self._consults = round_, consults
        for neighbour, peer in self._peers.items():
            peer.sent, peer.needs = sent.get(neighbour, 0), needs.get(neighbour, 0)

    def reliable(self, round_: int, send: Iterable[int], expect: Iterable[int]) -> None:
        """Begin a round that sends reliably to some neighbours, and waits for some."""
        self._begin(round_)
        for neighbour in send:
            self._peers[neighbour].sent += 1
        for neighbour in expect:
            self._peers[neighbour].needs += 1
        if self._slow:
            self._wait_for(send)

    def skippable(
        self, round_: int, send: Mapping[int, bytes], expect: Iterable[int]
    ) -> Mapping[int, bytes]:
        """Begin a reliable round in which neighbours may be silent, and give what is sent."""
        self._begin(round_)
        self._skippable, self.listening = True, list(expect)
        self._outgoing = {neighbour: (_QUEUED, payload) for neighbour, payload in send.items()}
        if self.listening:
            self.delivery.listeners.append((round_, self._cache))
        if self._slow:
            self._wait_for(send)
        return send

    def unreliable(
        self, round_: int, send: Mapping[int, bytes], expect: Iterable[int]
    ) -> Mapping[int, bytes]:
        """Begin a round in which nothing is resent, and give the payloads that go on the air.

        Asleep, a cache neither sends nor hears.
        """
        self._begin(round_)
        self._skippable = False
        if not self.channel.is_awake(self._start, round_, self._cache):
            return {}
        self.listening = list(expect)
        if send or self.listening:
            self.delivery.radios.append((round_, self._cache))
        for neighbour, payload in send.items():
            due = self._due(int(neighbour))
            self._outgoing[neighbour] = due, payload
            self.delivery.sent += 1
            self.delivery.arrived += due > 0
        return send

    def consult(self) -> None:
        """Begin to wait for the coordinator, whose links are perfect."""
        self._begin(self._round)
        self._consults += 1

    def finish(self) -> None:
        """End the window. The cache is silent from now on."""
        self._begin(FINISHED)

    def mark(self, neighbour: int) -> Mark:
        """Give what a neighbour is to be told of the present step."""
        due, payload = self._outgoing.get(neighbour, (0, None))
        return Mark(self._round, self._consults, self._peers[neighbour].needs, due, payload)

    def take(self, neighbour: int, mark: Mark) -> None:
        """File a neighbour's next mark."""
        peer = self._peers[neighbour]
        peer.mark = mark
        if mark.payload is None:
            return
        if mark.due == _QUEUED:
            peer.queued.append((mark.round, mark.payload))
        elif mark.due:
            peer.coming[mark.due] = mark.payload  # Of those that arrive together, the newest.

    @property
    def steps(self) -> int:
        """This cache's exchanges and consultations so far."""
        return self._round + self._consults

    def latest(self, neighbour: int) -> Mark:
        """Give the last mark that was taken from a neighbour."""
        return self._peers[neighbour].mark

    def awaited(self) -> int | None:
        """Give a neighbour that may yet send something for this round, if there is one."""
        for neighbour in self.listening:
            peer = self._peers[neighbour]
            round_, consults, needs, _, _ = peer.mark
            if round_ < self._round and consults <= self._consults and needs <= peer.sent:
                return neighbour
        return None

    def hear(self) -> dict[int, bytes]:
        """Give the payloads that arrive in this round, by neighbour."""
        heard = {}
        for neighbour in self.listening:
            peer = self._peers[neighbour]
            if self._skippable:
                if peer.queued and peer.queued[0][0] <= self._round:
                    heard[neighbour] = peer.queued.popleft()[1]
                continue
            if peer.mark.round < self._round:
                peer.owed.add(self._round)
            # What came while this cache did not listen is gone.
            for due in sorted(due for due in peer.coming if due <= self._round):
                payload = peer.coming.pop(due)
                if due == self._round or due in peer.owed:
                    heard[neighbour] = payload
        return heard

    def _begin(self, round_: int) -> None:
        self._round, self._outgoing, self.listening = round_, {}, []

    def _wait_for(self, receivers: Iterable[int]) -> None:
        """Note how long the slowest of this round's reliable payloads takes."""
        place = (self._start, self._round, self._cache)
        if wait := max((self.channel.wait(*place, each) for each in receivers), default=0):
            self.delivery.waits[self._round] = wait

    def _due(self, neighbour: int) -> int:
        channel, start, round_ = self.channel, self._start, self._round
        peer = self._peers[neighbour]
        # A run of losses goes on whether or not anything is sent, so its chain skips no round.
        for each in range(round_ if channel.burst is None else peer.judged + 1, round_ + 1):
            peer.lost = channel.is_lost(start, each, self._cache, neighbour, peer.lost)
        peer.judged = round_
        if peer.lost:
            return 0
        due = round_ + channel.lag(start, round_, self._cache, neighbour)
        return due if channel.is_awake(start, due, neighbour) else 0


@dataclass(slots=True)
class _Peer:
    """What a cache knows of one neighbour.

    Attributes:
        mark: The neighbour's latest.
        sent: The reliable payloads that it was sent.
        needs: The reliable payloads that were expected from it.
        coming: Its unreliable payloads that are on their way, by the round in which they arrive.
        queued: Its unheard payloads of rounds that may be skipped, each after its round.
        owed: The rounds in which this cache listened while the neighbour was held up. What the
            neighbour sends for them later is heard at the next chance.
        judged: The last round for which the link to it was judged.
        lost: Whether that link lost in that round.
    """

    mark: Mark = field(default_factory=Mark)
    sent: int = 0
    needs: int = 0
    coming: dict[int, bytes] = field(default_factory=dict)
    queued: deque[tuple[int, bytes]] = field(default_factory=deque)
    owed: set[int] = field(default_factory=set)
    judged: int = 0
    lost: bool | None = None
