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
_SHORTEST_PAUSE_SECONDS, _LONG_PAUSE_SECONDS = 1.0, 8.0
_ENTRIES_TO_COPY = 2**16


@dataclass
class _RepairPause:
    """Keeps repairs for late readings to a bounded share of the work.

    After a repair of n steps, the next one waits until n new steps are solved, or until the tick
    `until`. The pause's length in `ticks` doubles for as long as late readings keep coming.
    """

    steps_left: int = 0
    ticks: int = 0
    reviewed_at: int = 0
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
        self.is_waiting: Callable[[], bool] = lambda: False
        # The outcome of the last review, and the parts of the network that it was made for.
        self._plans: list[PartPlan] = []
        self._reviewed_parts: list[Graph] | None = None
        # By member, the last request that was reviewed, and the last that was granted. The key
        # None stands for the coordinator's own requests.
        self._reviewed: dict[Follower | None, int] = {}
        self._granted: dict[Follower | None, int] = {}
        self._pause, self._rejoining = _RepairPause(), False
        self._has_news, self._reported_at = False, 0
        # The tick of the next try of the cut links, and the timeouts between two tries.
        self._retry = 0, 0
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
                    yield (yield from self.despite_faults(self._do_next_task))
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

    def _do_next_task(self) -> Work[bool]:
        """Review, solve a step or repair one, in that order. Tell whether there was work to do."""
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
        is_urgent = plan.repair and plan.head.step - plan.repair.step >= design.reach
        if plan.head.step < closed and not is_urgent:
            plan.head = yield from self.stepper.go_on(plan, plan.head, self._facts)
            self._pause.steps_left, self._has_news = self._pause.steps_left - 1, True
            if self.ticks > self._reported_at and plan.head.step < closed:
                self._report()
            return True
        lagging = plan if is_urgent else next((c for c in self._plans if c.backlog), None)
        self._rejoining &= lagging is not None
        if not is_urgent and not self._rejoining:
            self._grant(requests, REPAIRED if lagging is None else REVIEWED)
        if self._has_news and (lagging is None or self.ticks > self._reported_at):
            self._report()
        if lagging is None:
            self._try_links()
            return not self.parts
        yield from self._repair(lagging)
        return True

    # Reviewing

    def _needs_review(self, requests: Mapping[Follower | None, Request]) -> bool:
        if self._reviewed_parts is not self.parts:
            return True
        for asker, request in requests.items():
            if request.depth >= REVIEWED and request.serial > self._reviewed.get(asker, 0):
                return True
        pause_is_over = self._pause.steps_left <= 0 or self.ticks >= self._pause.until
        late = any(each.late for each in requests.values())
        return late and pause_is_over and not any(each.repair for each in self._plans)

    def _review(self, requests: Mapping[Follower | None, Request]) -> Work[None]:
        """Merge what the members know, plan each part's work, and have them store both."""
        self._count()
        inventories = yield from self.ask(dict.fromkeys(self.members, Review()), Inventory)
        facts = self._facts = self._merge(inventories)
        plans = []
        orders: dict[int, Agree] = {}
        for part in self.parts:
            agreed = [inventories[c].facts.changes[: inventories[c].agreed] for c in part.caches]
            news = set(facts.changes) - set.intersection(*map(set, agreed))
            changed = min((each.step for each in news), default=None)
            plan = history.plan(part, inventories, facts.frozen, changed, self._design)
            plans.append(plan)
            order = Agree(facts, plan.stale, plan.top, plan.head, list(self.members), self.cut)
            orders |= dict.fromkeys(part.caches, order)
        if self._number == COORDINATOR:
            with self._party.store.transaction():
                self._party.agree(facts)
        yield from self.ask(orders, Done)
        yield from self.collect(self.nothing_sent())
        pause, shortest = self._pause, self.pace.ticks(_SHORTEST_PAUSE_SECONDS)
        pause.ticks = 2 * pause.ticks if self.ticks < pause.until + pause.ticks else shortest
        pause.steps_left, pause.reviewed_at = 0, self.ticks
        self._rejoining |= self._reviewed_parts is not self.parts
        self._reviewed = {key: each.serial for key, each in requests.items()}
        self._plans, self._reviewed_parts = plans, self.parts
        self.stepper.replan()
        self._has_news, self._reported_at, self.failure = True, -1, ""

    def _merge(self, inventories: Mapping[int, Inventory]) -> Facts:
        """Merge all facts. Steps solved with a cache that has lost its store become frozen."""
        contacts = {cache: contact_of(each.facts, cache) for cache, each in inventories.items()}
        known = [(self._facts, len(self._facts.changes))]
        known += [(each.facts, each.agreed) for each in inventories.values()]
        if self._number == COORDINATOR:
            known.append((self._party.facts, self._party.agreed))
        unsolved = max(history.top(each.spans) for each in inventories.values()) + 1
        facts = merged(known, contacts, len(self.job.graph.caches), unsolved)
        frozen, losses = facts.frozen, dict(facts.losses)
        for cache, contact in enumerate(facts.contacts):
            if any(contact_of(each, cache).store not in (0, contact.store) for each, _ in known):
                losses[cache] = NEVER
            for other in inventories.values():
                last = history.last_with(other.spans, cache)
                replaced = contact_of(other.facts, cache).store not in (0, contact.store)
                # A kill leaves a cache one step behind at most. An old copy of its file does more.
                rewound = cache in inventories and last > history.top(inventories[cache].spans) + 1
                if replaced or rewound:
                    frozen, losses[cache] = max(frozen, last), NEVER
        for party in [party for party, step in losses.items() if step == NEVER]:
            name = "the coordinator" if party == COORDINATOR else f"cache {party}"
            self.host.log(f"{name} has lost its store, and gets back what the others hold")
            losses[party] = max(facts.closed, NEVER + 1)
        network = facts.network or self.host.random(5).hex()
        return facts._replace(network=network, frozen=frozen, losses=tuple(sorted(losses.items())))

    # Repairing

    def _repair(self, plan: PartPlan) -> Work[None]:
        self._has_news = True
        if plan.repair is None:
            order = plan.copies.pop(0)
            room = max(_ENTRIES_TO_COPY // len(self._party.sensors.ids), 1)
            if (last := order.first + room - 1) < order.span.last:
                plan.copies.insert(0, order._replace(first=last + 1))
                order = order._replace(span=order.span._replace(last=last))
            yield from self.ask(dict.fromkeys((order.giver, order.taker), order), Done)
            return
        pause, design = self._pause, self._design
        plan.repair = yield from self.stepper.go_on(plan, plan.repair, self._facts)
        pause.steps_left = min(max(pause.steps_left, 0) + 1, design.lateness)
        if plan.repair.step == plan.head.step:
            plan.head, plan.repair = plan.repair, None
            seconds = 0 if design.grace is None else pause.steps_left * design.step / 1e6
            pause.ticks = min(pause.ticks, self.pace.ticks(max(seconds, _LONG_PAUSE_SECONDS)))
            pause.until = self.ticks + max(pause.ticks, 3 * (self.ticks - pause.reviewed_at))

    # Reporting

    def _grant(self, requests: Mapping[Follower | None, Request], depth: int) -> None:
        due = {key: each.serial for key, each in requests.items() if each.depth <= depth}
        if any(serial > self._granted.get(key, 0) for key, serial in due.items()):
            self._granted = {key: due.get(key, self._granted.get(key, 0)) for key in requests}
            self._report()

    def _report(self) -> None:
        spent = self._count()
        for plan in self._plans:
            for cache in plan.part.caches:
                member = self.members[cache]
                granted, backlog = self._granted.get(member, 0), plan.backlog
                member.link.send(Report(spent, granted, backlog, self._rejoining and backlog > 0))
        self._has_news, self._reported_at = False, self.ticks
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
        timeout, (due, pause) = self.pace.ticks(self.job.timeout), self._retry
        if not self.cut:
            if self.ticks > due + 6 * timeout:
                self._retry = 0, 0
        elif not pause:
            self._retry = self.ticks + timeout, 1
        elif self.ticks > due:
            pause = min(2 * pause, 6)
            self._retry = self.ticks + (1 + pause) * timeout, pause
            self.retry_links()
