"""A live network's leader: it reviews its members' pasts, solves each step, and repairs.

It learns which sensors were sampled, but no reading, estimate or state. It holds nothing that its
members do not, so any party can take over from it at any moment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from cachenet.errors import MethodError
from cachenet.live.core import history
from cachenet.live.core.history import PartPlan
from cachenet.live.core.messages import (
    NEVER,
    Agree,
    Done,
    Facts,
    Inventory,
    Report,
    Request,
    Review,
)
from cachenet.live.core.party import (
    REPAIRED,
    REVIEWED,
    Party,
    View,
    bytes_spent,
    contact_of,
    merged,
    with_spent,
)
from cachenet.live.core.stepping import Stepper
from cachenet.sim.node.host import Host, Work
from cachenet.sim.node.leader import DesertedError, Follower, Leader
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.ledger import Ledger
from cachenet.sim.protocol.messages import Hello
from cachenet.world.graph import Graph

_TICKS_TO_GATHER = 6
_SECONDS_OF_REST = (1.0, 8.0)
_ENTRIES_TO_COPY = 2**16


@dataclass
class _Rest:
    """Keeps repairs for late readings to a bounded share of the work.

    After a repair of n steps, the next waits for n present steps, or for a pause. The pause doubles
    for as long as late readings keep coming.
    """

    owed: int = 0
    pause: int = 0
    began: int = 0
    until: int = 0


def request_of(follower: Follower) -> Request:
    """Give what a cache has last asked of its leader."""
    return follower.unasked or Request()


class LiveLeader(Leader):
    """Leads for a party with this `number`, which is `COORDINATOR` or a cache's.

    Attributes:
        ledger: The bytes that this leader has counted.
        stepper: What solves the steps for it.
        has_reported: Whether it has told the members how things stand.
        is_waiting: Tells whether a cache's process is on its way, so that no step is to be solved.
        failure: For a cache that leads, the method's bug that keeps it from solving.
    """

    unasked = Request

    def __init__(
        self, host: Host, party: Party, number: int, setup: bytes, first_wait: float = 0.0
    ) -> None:
        """A network that has never run waits `first_wait` seconds for all its caches."""
        assert party.design
        self._party, self._number, self._design = party, number, party.design
        self._first_wait = first_wait
        self._facts = party.facts._replace(changes=party.facts.changes[: party.agreed])
        self.ledger, self.has_reported, self.failure = Ledger(), False, ""
        self.stepper = Stepper(self, party.design)
        self._plans: list[PartPlan] = []
        self._reviewed: list[Graph] | None = None
        # Each is by the member that asks, or None for the coordinator's own party.
        self._seen: dict[Follower | None, int] = {}
        self._granted: dict[Follower | None, int] = {}
        self.is_waiting: Callable[[], bool] = lambda: False
        self._rest, self._rejoining = _Rest(), False
        self._untold, self._told_at = False, 0
        self._retry: tuple[int, int] | None = None
        super().__init__(host, party.design.job, setup)

    def objection(self, hello: Hello) -> str | None:
        """Refuse another network's cache. A coordinator with an empty store takes the first."""
        if hello.network and not self._facts.network:
            losses = ((self._number, NEVER),)
            self._facts = self._facts._replace(network=hello.network, losses=losses)
        if hello.network not in ("", self._facts.network):
            return (
                "its store belongs to another network than the coordinator's: give this cache "
                "another --state, or the coordinator its own again"
            )
        return super().objection(hello)

    def leave_out(self, complaint: str) -> None:
        """A live network goes on with what it has."""

    def unfit(self, complaint: str) -> None:
        """Only a network that has never run is stopped by a cache that lacks the method."""
        if not self._facts.network:
            super().unfit(complaint)

    def lead(self) -> Work[None]:
        """Work for as long as any cache follows, and then wait for one."""
        yield
        while True:
            yield from self._gather()
            try:
                while True:
                    yield (yield from self.despite_faults(self._next_thing))
            except DesertedError:
                self.host.log("no cache is in reach; waiting for one")
                self._party.view = self._party.view._replace(present=(), cut=())
            except MethodError as error:
                if self._number == COORDINATOR:
                    raise
                # If caches ended as the coordinator does, one bug would take every answer away.
                self.host.log(str(error), once=True)
                self.failure, until = str(error), self.ticks + self.pace.party_lost
                while self.ticks < until:
                    yield
            self.parts = []

    def _gather(self) -> Work[None]:
        while not self.joined:
            yield
        began = self.ticks
        while len(self.joined) < len(self.job.graph.caches):
            patience = (
                _TICKS_TO_GATHER if self._facts.network else self.pace.ticks(self._first_wait)
            )
            if self.ticks - began >= patience and not self.is_waiting():
                return
            yield

    def _requests(self) -> dict[Follower | None, Request]:
        requests: dict[Follower | None, Request] = {
            each: request_of(each) for each in self.members.values()
        }
        return requests | ({None: self._party.request} if self._number == COORDINATOR else {})

    def _next_thing(self) -> Work[bool]:
        """Do the next thing, and tell whether there was one."""
        requests, design = self._requests(), self._design
        asked = (each.closed for each in requests.values())
        closed = max(self._facts.closed, design.due(self._party.now), *asked)
        if closed > self._facts.closed:
            self._facts = self._facts._replace(closed=closed)
        if self.is_waiting():
            return False
        if self._needs_review(requests):
            yield from self._review(requests)
            return True
        plan = min(self._plans, key=lambda each: each.head.step)
        # A repair that fell further behind would find its readings gone.
        pressing = plan.repair and plan.head.step - plan.repair.step >= design.reach
        if plan.head.step < closed and not pressing:
            plan.head = yield from self.stepper.go_on(plan, plan.head, self._facts)
            self._rest.owed, self._untold = self._rest.owed - 1, True
            if self.ticks > self._told_at and plan.head.step < closed:
                self._tell()
            return True
        mending = plan if pressing else next((c for c in self._plans if c.backlog), None)
        self._rejoining &= mending is not None
        if not pressing and not self._rejoining:
            self._grant(requests, REPAIRED if mending is None else REVIEWED)
        if self._untold and (mending is None or self.ticks > self._told_at):
            self._tell()
        if mending is None:
            self._try_links()
            return not self.parts
        yield from self._mend(mending)
        return True

    # Reviewing

    def _needs_review(self, requests: Mapping[Follower | None, Request]) -> bool:
        if self._reviewed is not self.parts:
            return True
        if any(
            w.depth >= REVIEWED and w.serial > self._seen.get(k, 0) for k, w in requests.items()
        ):
            return True
        rested = self._rest.owed <= 0 or self.ticks >= self._rest.until
        late = any(each.late for each in requests.values())
        return late and rested and not any(each.repair for each in self._plans)

    def _review(self, requests: Mapping[Follower | None, Request]) -> Work[None]:
        """Merge what the members know, plan each part's work, and have them store both."""
        self._count()
        histories = yield from self.ask(dict.fromkeys(self.members, Review()), Inventory)
        facts = self._facts = self._merge(histories)
        plans = []
        orders: dict[int, Agree] = {}
        for part in self.parts:
            agreed = [histories[c].facts.changes[: histories[c].agreed] for c in part.caches]
            news = set(facts.changes) - set.intersection(*map(set, agreed))
            changed = min((each.step for each in news), default=None)
            plan = history.plan(part, histories, facts.frozen, changed, self._design)
            plans.append(plan)
            order = Agree(facts, plan.stale, plan.top, plan.head, list(self.members), self.cut)
            orders |= dict.fromkeys(part.caches, order)
        if self._number == COORDINATOR:
            with self._party.store.transaction():
                self._party.agree(facts)
        yield from self.ask(orders, Done)
        yield from self.collect(self.nothing_sent())
        rest, shortest = self._rest, self.pace.ticks(_SECONDS_OF_REST[0])
        rest.pause = 2 * rest.pause if self.ticks < rest.until + rest.pause else shortest
        rest.owed, rest.began = 0, self.ticks
        self._rejoining |= self._reviewed is not self.parts
        self._seen = {key: each.serial for key, each in requests.items()}
        self._plans, self._reviewed = plans, self.parts
        self.stepper.replan()
        self._untold, self._told_at, self.failure = True, -1, ""

    def _merge(self, histories: Mapping[int, Inventory]) -> Facts:
        """A cache that lost its store lost readings, so what it helped to solve is frozen."""
        contacts = {cache: contact_of(each.facts, cache) for cache, each in histories.items()}
        known = [
            (self._facts, len(self._facts.changes)),
            *(each[:2] for each in histories.values()),
        ]
        if self._number == COORDINATOR:
            known.append((self._party.facts, self._party.agreed))
        unsolved = max(history.top(each.spans) for each in histories.values()) + 1
        facts = merged(known, contacts, len(self.job.graph.caches), unsolved)
        frozen, losses = facts.frozen, dict(facts.losses)
        for cache, contact in enumerate(facts.contacts):
            if any(contact_of(each, cache).store not in (0, contact.store) for each, _ in known):
                losses[cache] = NEVER
            for other in histories.values():
                last = history.last_with(other.spans, cache)
                replaced = contact_of(other.facts, cache).store not in (0, contact.store)
                # A kill leaves a cache one step behind at most. An old copy of its file does more.
                rewound = cache in histories and last > history.top(histories[cache].spans) + 1
                if replaced or rewound:
                    frozen, losses[cache] = max(frozen, last), NEVER
        for party in [party for party, step in losses.items() if step == NEVER]:
            name = "the coordinator" if party == COORDINATOR else f"cache {party}"
            self.host.log(f"{name} has lost its store, and gets back what the others hold")
            losses[party] = max(facts.closed, NEVER + 1)
        network = facts.network or self.host.random(5).hex()
        return facts._replace(network=network, frozen=frozen, losses=tuple(sorted(losses.items())))

    # Repairing

    def _mend(self, plan: PartPlan) -> Work[None]:
        self._untold = True
        if plan.repair is None:
            order = plan.copies.pop(0)
            room = max(_ENTRIES_TO_COPY // len(self._party.sensors.ids), 1)
            if (last := order.first + room - 1) < order.span.last:
                plan.copies.insert(0, order._replace(first=last + 1))
                order = order._replace(span=order.span._replace(last=last))
            yield from self.ask(dict.fromkeys((order.giver, order.taker), order), Done)
            return
        rest, design = self._rest, self._design
        plan.repair = yield from self.stepper.go_on(plan, plan.repair, self._facts)
        rest.owed = min(max(rest.owed, 0) + 1, design.lateness)
        if plan.repair.step == plan.head.step:
            plan.head, plan.repair = plan.repair, None
            seconds = 0 if design.grace is None else rest.owed * design.step / 1e6
            rest.pause = min(rest.pause, self.pace.ticks(max(seconds, _SECONDS_OF_REST[1])))
            rest.until = self.ticks + max(rest.pause, 3 * (self.ticks - rest.began))

    # Telling

    def _grant(self, requests: Mapping[Follower | None, Request], depth: int) -> None:
        due = {key: each.serial for key, each in requests.items() if each.depth <= depth}
        if any(serial > self._granted.get(key, 0) for key, serial in due.items()):
            self._granted = {key: due.get(key, self._granted.get(key, 0)) for key in requests}
            self._tell()

    def _tell(self) -> None:
        spent = self._count()
        for plan in self._plans:
            for cache in plan.part.caches:
                member = self.members[cache]
                granted, backlog = self._granted.get(member, 0), plan.backlog
                member.link.send(Report(spent, granted, backlog, self._rejoining and backlog > 0))
        self._untold, self._told_at = False, self.ticks
        if self._number != COORDINATOR:
            return
        party, plans = self._party, self._plans
        with party.store.transaction():
            party.facts = party.facts._replace(
                closed=self._facts.closed, tallies=self._facts.tallies
            )
            party.store.set_fact("facts", party.facts)
            party.store.set_fact("ledger", self.ledger.link_rows())
        warnings = {line for c in plans for line in self.stepper.warnings.get(c.part.caches[0], ())}
        head = min((each.head for each in plans), key=lambda each: each.step)
        backlog = max(each.backlog for each in plans)
        place = (head, tuple(self.members), tuple(self.cut), backlog)
        party.view = View(*place, self._rejoining and backlog > 0, tuple(sorted(warnings)))
        party.granted, self.has_reported = self._granted.get(None, 0), True

    def _count(self) -> list[int]:
        """Move what the meter holds to this leader's tally, and give that much."""
        new = self.meter.hand_over()[0]
        self.ledger.add(new.link_rows())
        spent = [self.stepper.steps, *bytes_spent(new, self.job.graph.edges)]
        self._facts, self.stepper.steps = with_spent(self._facts, self._number, spent), 0
        return spent

    def _try_links(self) -> None:
        """A link that is still cut costs a timeout to try, so the tries grow rarer."""
        timeout, (due, pause) = self.pace.ticks(self.job.timeout), self._retry or (0, 0)
        if not self.cut:
            if self.ticks > due + 6 * timeout:
                self._retry = None
        elif not pause:
            self._retry = self.ticks + timeout, 1
        elif self.ticks > due:
            pause = min(2 * pause, 6)
            self._retry = self.ticks + (1 + pause) * timeout, pause
            self.retry_links()
