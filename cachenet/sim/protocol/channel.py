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
"""

import hashlib
import math
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

FINISHED = 2**32 - 1
"""The round in the last mark of a window."""
_KEY = struct.Struct("<5Q")


class Channel(NamedTuple):
    """The settings `loss`, `seed`, `loss_burst`, `awake` and `delay`, and what follows from them.

    A window is known by its first step, `start`.
    """

    loss: float = 0.0
    seed: int = 0
    burst: float | None = None
    awake: float = 1.0
    delay: int = 0

    @property
    def slow(self) -> bool:
        """Whether a reliable payload can take more than its own round."""
        return self.awake < 1 or self.delay > 0

    def drops(self, start: int, round_: int, sender: int, receiver: int) -> int:
        """Count the copies of a reliable payload that are lost before one arrives.

        The last copy on the link arrived, so P(n or more) = enter · stayⁿ⁻¹. That is lossⁿ for
        independent losses.
        """
        if not self.loss:
            return 0
        uniform = self._uniform(b"", start, round_, sender, receiver)
        if self.burst is None:
            return _failures(uniform, self.loss)
        enter, stay = self._transitions()
        return 1 + _failures(uniform / enter, stay) if uniform <= enter else 0

    def is_lost(
        self, start: int, round_: int, sender: int, receiver: int, before: bool | None = None
    ) -> bool:
        """Tell whether a link loses what is sent in a round, given whether it did in the last."""
        chance = self.loss
        if self.burst is not None and before is not None:
            chance = self._transitions()[before]
        return chance > 0 and self._uniform(b"", start, round_, sender, receiver) <= chance

    def is_awake(self, start: int, round_: int, cache: int) -> bool:
        """Tell whether a cache's radio is on in a round."""
        return self.awake == 1 or self._uniform(b"awake", start, round_, cache, 0) <= self.awake

    def lag(self, start: int, round_: int, sender: int, receiver: int) -> int:
        """Give the further rounds that a message takes, from 0 to `delay` with equal chances."""
        if not self.delay:
            return 0
        uniform = self._uniform(b"delay", start, round_, sender, receiver)
        return math.ceil(uniform * (self.delay + 1)) - 1

    def wait(self, start: int, round_: int, sender: int, receiver: int) -> int:
        """Give the further rounds that a reliable payload takes: for both radios, then its lag."""
        lag = self.lag(start, round_, sender, receiver)
        if self.is_awake(start, round_, sender) and self.is_awake(start, round_ + lag, receiver):
            return lag
        uniform = self._uniform(b"wait", start, round_, sender, receiver)
        return lag + 1 + _failures(uniform, 1 - self.awake**2)

    def _transitions(self) -> tuple[float, float]:
        """Gilbert's chain: the chance of a loss after an arrival, and after a loss.

        Runs of losses then last `burst` on average, and take up the share `loss`.
        """
        leave = 1 / (self.burst or 1)
        return leave * self.loss / (1 - self.loss), 1 - leave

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
        due: The round in which `payload` arrives, or 0 if it never does.
        payload: What it sends unreliably in this round, if anything.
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
    """

    sent: int = 0
    arrived: int = 0
    waits: dict[int, int] = field(default_factory=dict)
    radios: list[tuple[int, int]] = field(default_factory=list)

    @property
    def waited(self) -> int:
        """The rounds that the window spent on waiting."""
        return sum(self.waits.values())

    def add(self, other: "Delivery") -> None:
        """Add another cache's part of the same window."""
        self.sent += other.sent
        self.arrived += other.arrived
        self.radios += other.radios
        for round_, wait in other.waits.items():
            self.waits[round_] = max(wait, self.waits.get(round_, 0))


class Transceiver:
    """One cache's side of the channel, for one window.

    Tell it each step of the method, with `reliable`, `unreliable`, `consult` or `finish`. After
    each, give every neighbour's `take` the `mark` for it, in order. An unreliable round is
    answered by `hear`, once `awaited` gives None.

    Unless the channel is `slow`, a window needs none before its first unreliable round. One that
    is made then must `catch_up`.
    """

    def __init__(self, channel: Channel, start: int, cache: int, neighbours: Iterable[int]) -> None:
        self._channel, self._start, self._cache = channel, start, cache
        self._peers = {neighbour: _Peer() for neighbour in neighbours}
        self._round = self._consults = 0
        self._outgoing: dict[int, tuple[int, bytes]] = {}
        self.listening: list[int] = []
        """The neighbours that this cache can hear in this round, if that is unreliable."""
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
        channel, waits = self._channel, self.delivery.waits
        for neighbour in send:
            self._peers[neighbour].sent += 1
            if channel.slow and (wait := channel.wait(self._start, round_, self._cache, neighbour)):
                waits[round_] = max(wait, waits.get(round_, 0))
        for neighbour in expect:
            self._peers[neighbour].needs += 1

    def unreliable(
        self, round_: int, send: Mapping[int, bytes], expect: Iterable[int]
    ) -> Mapping[int, bytes]:
        """Begin a round in which nothing is resent, and give the payloads that go on the air.

        Asleep, a cache neither sends nor hears.
        """
        self._begin(round_)
        if not self._channel.is_awake(self._start, round_, self._cache):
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
        if mark.due and mark.payload is not None:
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

    def _due(self, neighbour: int) -> int:
        channel, start, round_ = self._channel, self._start, self._round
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
        owed: The rounds in which this cache listened while the neighbour was held up. What the
            neighbour sends for them later is heard at the next chance.
        judged: The last round for which the link to it was judged.
        lost: Whether that link lost in that round.
    """

    mark: Mark = field(default_factory=Mark)
    sent: int = 0
    needs: int = 0
    coming: dict[int, bytes] = field(default_factory=dict)
    owed: set[int] = field(default_factory=set)
    judged: int = 0
    lost: bool | None = None
