"""The leader's role: admit caches, form a network of them, hear them, and form it again.

Any fault has one answer: form a new network from the caches and links that are left, and do the
work in hand again from its start.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from cachenet.errors import MalformedError, RunError
from cachenet.sim.node.blame import method_error
from cachenet.sim.node.host import Host, Outcome, Pace, Work
from cachenet.sim.node.job import Effort, Job
from cachenet.sim.node.states import digest_of
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.codec import encode, encode_notice
from cachenet.sim.protocol.ledger import COLUMNS
from cachenet.sim.protocol.link import Link, Transmit
from cachenet.sim.protocol.messages import (
    Account,
    Collect,
    Failed,
    Greet,
    Hello,
    LinkSilent,
    Message,
    Notice,
    Ready,
    Refused,
    Regroup,
    Setup,
    Stop,
    Unfit,
    Unheard,
)
from cachenet.sim.protocol.meter import ByteMeter
from cachenet.sim.protocol.transcript import ROW
from cachenet.version import __version__
from cachenet.world.graph import Edge, Graph

Answer = TypeVar("Answer")
Handler = Callable[[int, Any], bool]
"""Takes a cache and its next message, and tells whether that cache has now done its part."""
Missing = dict[int, list[int]]
"""For each cache, the neighbours from which nothing reaches it."""

# A second process with a cache's number is a restart if the first is silent for this many ticks,
# and a duplicate if the first is still heard after twice as many.
_TICKS_TO_REPLACE = 5


class Fault(Exception):
    """A cache or a link of the present network is gone."""


class DesertedError(RunError):
    """No cache is left."""


@dataclass(eq=False)
class Follower:
    """A cache as its leader knows it.

    Attributes:
        address: Where it says that it listens.
        unasked: Its latest message of the kind `Leader.unasked`.
        warning: The method's warning that it last sent.
    """

    cache: int
    address: str
    link: Link
    unasked: Any = None
    warning: str = ""


class Leader(ABC):
    """The party that leads, whose ledger calls it the coordinator. A subclass says what to solve.

    Attributes:
        senders: All caches that were offered a place, by the names under which they dial.
        joined: Those that took it, by number.
        members: Those of the present network. Whoever has joined since waits for the next.
        graph: The graph that the next network is to have, but for faults.
        parts: The present network's connected parts.
        efforts: What the members have reported, by cache.
        busy: Whether `resume` would get on with no new message.
        steering: Whether it waits for the members of a window.
        unasked: A kind of message that a cache may send at any time, if there is one.
    """

    unasked: type[Message] | None = None

    def __init__(self, host: Host, job: Job, setup: bytes) -> None:
        self.host, self.job, self.pace = host, job, Pace(job.timeout)
        self.meter = ByteMeter(encrypted=host.encrypted, transcribed=job.transcribed)
        self.senders: dict[bytes, Follower] = {}
        self.joined: dict[int, Follower] = {}
        self.members: dict[int, Follower] = {}
        self.graph = job.graph
        self.parts: list[Graph] = []
        self.efforts: dict[int, Effort] = {}
        self.ticks, self.busy, self.steering = 0, False, False
        self.formed = False
        """Whether a first network has formed."""
        self.explain: Callable[[Missing], str] = lambda missing: f"links are missing: {missing}"
        """Puts links that never connected into words. A shell that knows addresses does better."""
        self.setup_digest, self._setup = digest_of(setup)[:8], setup
        self._pending: set[Follower] = set()
        self._claims: dict[bytes, int] = {}
        self._cut: dict[Edge, tuple[Follower, Follower]] = {}
        # From a random start, a stray cache of another network cannot pass for a neighbour.
        self._generation = 2**30 + int.from_bytes(host.random(4)) % 2**30
        self._work = self.lead()
        next(self._work)

    @abstractmethod
    def lead(self) -> Work[None]:
        """Do the leader's work for ever. It must begin with a `yield`."""

    @abstractmethod
    def leave_out(self, complaint: str) -> None:
        """Raise unless the network may go on without some links that never connected."""

    def objection(self, hello: Hello) -> str | None:
        """Give a reason to refuse a cache."""
        caches = len(self.job.graph.caches)
        if not 0 <= hello.cache < caches:
            return f"--id {hello.cache} is not one of 0 to {caches - 1}"
        return None

    def awaits(self, follower: Follower) -> bool:
        """Tell whether a cache's silence would be a fault."""
        return follower in self._pending

    # Events

    def resume(self) -> None:
        """Go on as far as possible."""
        self.busy = next(self._work)

    def hello(self, identity: bytes, hello: Hello) -> None:
        """Offer a cache a place, or turn it away."""
        cache, reason = hello.cache, self.objection(hello)
        if reason is None and (holder := self.joined.get(cache)):
            if holder.link.silent < _TICKS_TO_REPLACE:
                holder.link.doubt()
                if (
                    self.ticks - self._claims.setdefault(identity, self.ticks)
                    < 2 * _TICKS_TO_REPLACE
                ):
                    return
                reason = f"cache {cache} is running already: give another --id"
            else:
                self.lose(cache, "was restarted")
        self._claims.pop(identity, None)
        if reason:
            self.host.log(f"refused a cache: {reason}", once=True)
            self.host.answer(identity, encode_notice(Refused(reason)))
            return
        if hello.cachenet != __version__:
            words = f"cache {cache} runs cachenet {hello.cachenet}, not {__version__}"
            self.host.log(words, once=True)
        self.offer(identity, hello, functools.partial(self.host.answer, identity), self.meter)

    def offer(self, identity: bytes, hello: Hello, transmit: Transmit, meter: ByteMeter) -> None:
        """Send a cache the set-up. It has joined once it answers."""
        link = Link((COORDINATOR, hello.cache), transmit, meter)
        self.senders[identity] = Follower(hello.cache, hello.address, link)
        link.send(Setup(b"" if hello.setup == self.setup_digest else self._setup))

    def receive(self, sender: Follower, frame: bytes) -> None:
        """Take a frame from a cache that was offered a place."""
        link, notice = sender.link, None
        try:
            if notice := link.take(frame):
                self._note(sender, notice)
        except MalformedError as error:
            self._refuse(sender, error)
        if sender in self._pending and not notice:
            # Resuming is dear, so `hear` is left asleep until it is done, or must raise.
            try:
                self._hear(sender, self._handle)
            except Exception as error:
                self.busy = self._work.throw(error)
            else:
                if not self._pending:
                    self.resume()
            return
        if not link.read and link.head is not None:
            self._admit(sender)
        self._take_unasked(sender)
        self.resume()

    def tick(self) -> None:
        """Probe the caches that are waited for, and give up those that stay silent."""
        self.ticks += 1
        for each in list(self.senders.values()):
            each.link.tick(waiting=not each.link.read or self.awaits(each))
            if each.link.silent >= self.pace.party_lost:
                seconds = self.pace.seconds(each.link.silent)
                self._drop(each, f"has been silent for {seconds:g} s: killed, hung or cut off")
        self.resume()

    def lose(self, cache: int, cause: str) -> None:
        """Give a cache up, as when the shell knows that its process has ended."""
        for each in [each for each in self.senders.values() if each.cache == cache]:
            self._drop(each, cause)

    def dismiss(self) -> None:
        """Tell all caches that this leader has ended."""
        for each in self.senders.values():
            each.link.notify(Stop())
        self.senders = {}

    # Procedures

    @property
    def cut(self) -> list[Edge]:
        """The edges between members that are not in use."""
        used = {edge for part in self.parts for edge in part.edges}
        return [each for each in Graph.of(self.members, self.graph.edges).edges if each not in used]

    def despite_faults(self, work: Callable[[], Work[Outcome]]) -> Work[Outcome]:
        """Do some work, and do it again in a new network after each fault."""
        while True:
            try:
                if not self.parts or self.members != self.joined:
                    yield from self.regroup()
                return (yield from work())
            except Fault:
                self.parts = []

    def regroup(self) -> Work[None]:
        """Form a new network, which makes every cache drop the work in hand."""
        if not self.joined:
            raise DesertedError("every cache was lost: mend the network, and use --resume")
        for cache, follower in self.joined.items():
            if self.members and self.members.get(cache) is not follower:
                self.host.log(f"cache {cache} has rejoined", warning=False)
            follower.warning = ""
        self.members, self.parts = dict(sorted(self.joined.items())), []
        while missing := (yield from self._connect(parts := self._parts_left())):
            self.leave_out(complaint := self.explain(missing))
            self.host.log(f"{complaint}. Going on without them")
            for cache, others in missing.items():
                for other in others:
                    self._cut_edge(cache, other)
        if len(parts) > len(self.graph.parts()):
            self.host.log(f"the network is split: {', '.join(str(list(p.caches)) for p in parts)}")
        self.parts, self.formed = parts, True

    def retry_links(self) -> None:
        """Give the links that were cut another chance, in the next network."""
        self._cut, self.parts = {}, []

    def hear(self, caches: Iterable[int], handle: Handler) -> Work[None]:
        """Pass each cache's messages to `handle`, in order, until all have done their part."""
        awaited = [self.members[cache] for cache in caches]
        pending = self._pending = set(awaited)
        self._handle = handle
        try:
            for member in awaited:
                self._hear(member, handle)
            while pending:
                yield
                if pending and any(
                    self.joined.get(c) is not each for c, each in self.members.items()
                ):
                    raise Fault
        finally:
            self._pending = set()

    def ask(self, orders: Mapping[int, Message], kind: type[Answer]) -> Work[dict[int, Answer]]:
        """Send some members an order each, and give their answers."""
        answers: dict[int, Answer] = {}

        def take(cache: int, answer: Any) -> bool:
            if not isinstance(answer, kind):
                raise MalformedError("it is out of turn")
            answers[cache] = answer
            return True

        for cache, order in orders.items():
            self.members[cache].link.send(order)
        yield from self.hear(orders, take)
        return dict(sorted(answers.items()))

    def collect(self, sent: Mapping[int, list[int]]) -> Work[None]:
        """Take the accounts of some members, each of which was `sent` so many payloads."""
        for cache, counts in sent.items():
            self.members[cache].link.send(Collect(counts))
        yield from self.hear(sent, self.take_account)

    def nothing_sent(self) -> dict[int, list[int]]:
        """Give the counts of payloads for a network that has solved no window."""
        return {c: [0] * len(own) for part in self.parts for c, own in part.neighbours.items()}

    def take_account(self, cache: int, account: Any) -> bool:
        """Enter a member's account in the ledger. It is a `Handler`."""
        if not isinstance(account, Account):
            raise MalformedError("it is out of turn")
        parties, width, rounds = {COORDINATOR, *self.job.graph.caches}, len(COLUMNS), account.rounds
        links_fit = all(len(row) == 2 + width and parties >= set(row[:2]) for row in account.links)
        rounds_fit = all(len(row) == 1 + width for row in rounds or ())
        if not (links_fit and rounds_fit) or len(account.transcript) % ROW.itemsize:
            raise MalformedError("its rows are not a ledger's")
        self.meter.ledger.add(account.links, rounds or ())
        self.meter.transcript += account.transcript
        self.members[cache].link.count_received(encode(0, account))
        if account.effort:
            computing, waiting, peak_memory = account.effort
            before = self.efforts.get(cache, Effort(0.0, 0.0, 0))
            self.efforts[cache] = Effort(before[0] + computing, before[1] + waiting, peak_memory)
        return True

    def _admit(self, sender: Follower) -> None:
        if type(sender.link.head) is not Ready or sender.cache in self.joined:
            # It has a twin that was quicker. It says hello again, and is then told so.
            self._drop(sender, "")
            return
        sender.link.advance()
        self.joined[sender.cache] = sender

    def _drop(self, follower: Follower, cause: str) -> None:
        self.senders = {name: each for name, each in self.senders.items() if each is not follower}
        if self.joined.get(follower.cache) is follower:
            del self.joined[follower.cache]
            host = follower.address.rpartition(":")[0]
            self.host.log(f"cache {follower.cache} at {host} {cause}; going on without it")

    def _note(self, sender: Follower, notice: Notice) -> None:
        if isinstance(notice, Hello):
            # It repeats that while a large set-up is on its way.
            sender.link.silent = min(sender.link.silent, 1)
        elif isinstance(notice, Stop):
            self._drop(sender, "has left")
        elif isinstance(notice, Unfit):
            host = sender.address.rpartition(":")[0]
            complaint = f"cache {sender.cache} at {host} cannot run the method: {notice.reason}"
            self.unfit(complaint)
            self.host.log(f"{complaint}; going on without it")
            self._drop(sender, "")
        else:
            raise MalformedError("that notice does not come from a cache")

    def unfit(self, complaint: str) -> None:
        """Raise if a cache that cannot run the method ends everything, as it does at the start."""
        if not self.formed:
            raise RunError(complaint)

    def _take_unasked(self, sender: Follower) -> None:
        while type(message := sender.link.head) is self.unasked:
            sender.unasked = message
            sender.link.advance()

    def _hear(self, member: Follower, handle: Handler) -> None:
        link, pending = member.link, self._pending
        while (content := link.head) is not None:
            if type(content) is self.unasked:
                self._take_unasked(member)
                continue
            if member not in pending:
                return
            try:
                if type(content) is Failed and self.parts:
                    link.advance()
                    raise method_error(content.error, content.note)
                # While a network forms, word of a silent link is about the one before.
                if type(content) is LinkSilent and self.parts:
                    self._take_silence(member.cache, content.neighbour)
                if handle(member.cache, content):
                    pending.remove(member)
            except MalformedError as error:
                link.discard()
                self._refuse(member, error)
            else:
                link.advance()

    def _refuse(self, sender: Follower, error: MalformedError) -> None:
        self.host.log(f"refused a message from cache {sender.cache}: {error}", once=True)

    def _parts_left(self) -> list[Graph]:
        # A link gets another chance once one of its caches has been restarted.
        present = set(self.members.values())
        cut = {edge for edge, ends in self._cut.items() if set(ends) <= present}
        return Graph.of(self.members, set(self.graph.edges) - cut).parts()

    def _connect(self, parts: Sequence[Graph]) -> Work[Missing]:
        """Have the members dial their neighbours, and give the links that carry nothing."""
        self._generation += 1
        members, route = self.members, self.host.route
        for part in parts:
            edges = [list(edge) for edge in part.edges]
            for cache, neighbours in part.neighbours.items():
                dialler = members[cache]
                addresses = [route(members[each].address, dialler.address) for each in neighbours]
                dialler.link.send(Regroup(self._generation, list(part.caches), edges, addresses))
        yield from self.hear(members, self._take_ready)
        # Once under way, a cut gets its usual time to heal. A wrong set-up should be told sooner.
        patience = self.job.timeout if self.formed else max(0.3 * self.job.timeout, 3.0)
        answers = yield from self.ask(
            dict.fromkeys(members, Greet(self.pace.ticks(patience))), Unheard
        )
        unheard = {c: sorted(members.keys() & set(each.neighbours)) for c, each in answers.items()}
        return {cache: others for cache, others in unheard.items() if others}

    def _take_ready(self, cache: int, content: Any) -> bool:
        """Whatever comes before it belongs to dropped work, whose bytes still count."""
        if isinstance(content, Account):
            self.take_account(cache, content)
        return type(content) is Ready and content.generation == self._generation

    def _take_silence(self, cache: int, neighbour: int) -> None:
        if neighbour not in self.members.keys() & self.job.graph.neighbours[cache]:
            raise MalformedError("it names no neighbour")
        self._cut_edge(cache, neighbour)
        self.host.log(
            f"nothing gets from cache {neighbour} to cache {cache} at "
            f"{self.members[cache].address}: the link has been cut; going on without that link"
        )
        raise Fault

    def _cut_edge(self, one: int, other: int) -> None:
        self._cut[min(one, other), max(one, other)] = (self.members[one], self.members[other])
