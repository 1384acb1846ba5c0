"""What a party's routes see of it: its network, health and metrics, and what it can be asked.

The node's thread changes the party. The threads of HTTP and MQTT add readings through the intake,
hand their requests to the shell, and otherwise only read.
"""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

from prometheus_client.core import Metric

from cachenet.errors import InputError, StoreError
from cachenet.live import times
from cachenet.live.config import Config
from cachenet.live.core.design import CLEAR
from cachenet.live.core.leading import LiveLeader, request_of
from cachenet.live.core.messages import NEVER, Change
from cachenet.live.core.party import PRESENT, REPAIRED, SUSPECT, Party
from cachenet.live.core.past import CacheParty
from cachenet.live.intake import RULES, Intake
from cachenet.live.metrics import counter, gauge, ledger_counter
from cachenet.live.mqtt import Subscription
from cachenet.live.store import MirroredStore, Store
from cachenet.recovery.settings import plain_bounds
from cachenet.sim.node.job import Job
from cachenet.sim.node.leader import Follower
from cachenet.sim.node.node import CacheNode
from cachenet.sim.protocol import COORDINATOR

log = logging.getLogger(__name__)
Submit = Callable[[Callable[[], int]], "Future[int]"]
_SECONDS_TO_JOIN = 10.0
_SILENT_TICKS = 6
_STEPS_UNREAD = 3
_STEPS_TO_NAME_LOSS = 24
_SLACK = 2 * times.SECOND
"""On a wall clock, a field is stale once it is overdue by one step and this long."""
_SKEW = 300 * times.SECOND


class Service:
    """What a coordinator and a cache have in common.

    Attributes:
        first: The configuration with the first sensors.
    """

    def __init__(self, party: Party, store: Store, first: Config, submit: Submit) -> None:
        self.party, self.store, self.first, self._submit = party, store, first, submit
        self._began = self._moved = time.monotonic()
        self._steps = 0
        # By its place in the store's damage, the step that was closed when an entry was first seen.
        self._damaged_at: dict[int, int] = {}
        self._config: tuple[Any, Config] = None, first

    @property
    def config(self) -> Config:
        """The configuration as it is now. It is another object after any change."""
        party, (key, config) = self.party, self._config
        facts, design, dense = party.facts, party.design, party.view.head.dense
        if key != (now := (id(self.first), facts.changes, facts.contacts, facts.network, dense)):
            urls = [each.url or None for each in facts.contacts] or self.first.urls
            window = design.window if design and dense else self.first.window
            config = self.first.with_sensors(
                party.sensors if design else None, facts.network, urls, window
            )
            self._config = now, config
        return config

    def config_at(self, step: int) -> Config:
        """Give the configuration with the sensors of an earlier step, where they stood then."""
        config, design, changes = self.config, self.party.design, self.party.facts.changes
        if not design or all(each.step <= step for each in changes):
            return config
        sensors = design.sensors(changes, step)
        return self.first.with_sensors(sensors, config.identity, config.urls, config.window)

    @property
    def closed(self) -> int | None:
        """The last step that is closed, or is about to be."""
        return None if self.party.closed <= NEVER else self.party.closed

    @property
    def steps(self) -> int:
        """How many steps the network has solved, counting those that were solved again."""
        return self.party.totals()[0]

    def advance(self, step: int) -> Callable[[], bool]:
        """Have the steps up to this one solved, and give what tells when they are.

        A step that was closed before is waited for until late readings have been worked in too.
        """
        party = self.party
        serial = self._submit(lambda: party.ask(step, PRESENT if step > party.closed else REPAIRED))
        return lambda: serial.done() and party.granted >= serial.result()

    def change(self, sensor: str, kind: str, place: tuple[float, ...] = ()) -> Callable[[], bool]:
        """Store a change of a sensor, and give what tells when the caches in reach have it.

        Raises `InputError` if the method does not suit the sensors after it, and `StoreError`.
        """
        party = self.party
        if (design := party.design) is None:
            raise StoreError("this cache has no set-up yet: start the coordinator")
        if design.synthetic:
            raise InputError("the synthetic field's sensors are fixed: give --positions")
        if kind != CLEAR:
            change = Change(2**62, 0, sensor, kind, place)
            design.build(design.sensors([*party.facts.changes, change]), party.view.head.dense)
        serial = self._submit(lambda: self._store_change((sensor, kind, place))).result()
        return lambda: party.granted >= serial

    def health(self) -> dict[str, Any]:
        """Give the answer to GET /health."""
        troubles = list(dict.fromkeys(self._troubles()))
        status = "starting" if self._is_starting() else "degraded" if troubles else "ok"
        return {"status": status, "troubles": troubles}

    def network(self) -> dict[str, Any]:
        """Give the answer to GET /network."""
        config, view, design = self.config, self.party.view, self.party.design
        steps, peer, control, harness, *carried = self.party.totals()
        carried += [0] * len(config.edges)
        spent = {"peer": peer, "control": control, "overhead": peer + control, "harness": harness}
        return {
            "method": config.method,
            "window": config.window,
            "seed": config.seed,
            "step_seconds": config.step / times.SECOND,
            "clock": config.clock,
            "retention": config.retention,
            "lateness": config.lateness,
            "timezone": config.timezone,
            "position_unit": config.unit,
            "synthetic": config.synthetic is not None,
            "bounds": plain_bounds(design.job.problem.bounds) if design else None,
            "closed": config.label(self.closed),
            "solved": config.label(view.head.step if view.head.step > NEVER else None),
            "steps": steps,
            "repairing": view.backlog,
            "bytes": {"all": peer + control + harness} | spent,
            "caches": [
                {"cache": cache, "url": url, "x": x, "y": y, "up": cache in view.present}
                for cache, (url, (x, y)) in enumerate(zip(config.urls, config.centres, strict=True))
            ],
            "links": [
                {
                    "caches": edge,
                    "bytes": count,
                    "up": edge not in view.cut and set(edge) <= set(view.present),
                }
                for edge, count in zip(config.edges, carried, strict=False)
            ],
        }

    def metrics(self) -> Iterator[Metric]:
        """Give the party's metrics. No label holds a sensor's name."""
        view, (steps, *spent) = self.party.view, self.party.totals()
        yield gauge("troubles", "Troubles that /health lists.", len(self.health()["troubles"]))
        yield gauge("caches_up", "Caches that the leader reaches.", len(view.present))
        yield counter("steps", "Steps that the network has solved.", [], [(steps,)])
        totals = zip(("peer", "control", "harness"), spent, strict=False)
        yield counter("network_bytes", "Bytes of the whole network's ledger.", ["class"], totals)
        yield gauge("steps_behind", "Closed steps that are still to be solved.", self._behind())
        yield gauge("steps_to_repair", "Steps that are to be solved again or copied.", view.backlog)
        yield gauge("steps_unread", "Steps in a row that had no reading.", self._unread())
        lost = len(self._losses()) or bool(self._damage())
        yield gauge("stores_lost", "Stores that were lost or damaged lately.", lost)

    def is_stuck(self) -> bool:
        """Tell whether no step can be solved for now, which a step that is only slow is not."""
        return not self.party.view.present

    def note_progress(self) -> None:
        """Call at each tick, so that a network that stands still can be told from a slow one."""
        steps = self.steps
        if steps != self._steps or not self._behind():
            self._steps, self._moved = steps, time.monotonic()
        self._damage()  # This dates new damage, even if nobody asks.

    def _store_change(self, change: tuple[str, str, tuple[float, ...]]) -> int:
        return self.party.change([change])

    def _damage(self) -> list[str]:
        """Give what was lately found to be wrong with this party's file."""
        if (closed := self.closed) is None:
            return list(self.store.damage)
        return [
            words
            for place, words in enumerate(self.store.damage)
            if closed < self._damaged_at.setdefault(place, closed) + _STEPS_TO_NAME_LOSS
        ]

    def _is_starting(self) -> bool:
        return not self.party.view.present

    def _behind(self) -> int:
        design, head = self.party.design, self.party.view.head.step
        closed = max(self.party.closed, design.due(times.now()) if design else NEVER)
        return 0 if closed <= head else 1 if head <= NEVER else closed - head

    def _unread(self) -> int:
        config, head = self.config, self.party.view.head
        if head.origin is not None:
            return head.step - max(head.heard, head.origin)
        if config.clock == "manual":
            return _STEPS_UNREAD if head.step > NEVER else 0
        return int((time.monotonic() - self._began) * times.SECOND) // config.step

    def _losses(self) -> list[int]:
        since = self.party.closed - max(_STEPS_TO_NAME_LOSS, self.first.lateness)
        return [party for party, step in self.party.facts.losses if step >= since]

    def _troubles(self) -> Iterator[str]:
        party, config = self.party, self.config
        view, design = party.view, party.design
        yield from (f"the link {low}-{high} is cut" for low, high in view.cut)
        yield from view.warnings
        if view.rejoining:
            yield f"the caches are catching up, with {view.backlog:,} steps to go"
        if design and time.monotonic() > self._moved + design.job.timeout and self._behind():
            yield f"no step has been solved for a while, and {self._behind():,} are due"
        if (unread := self._unread()) >= _STEPS_UNREAD:
            how_long = "" if view.head.origin is None else f" for {unread:,} steps"
            yield f"no reading has come{how_long}"
        if config.clock == "wall" and party.facts.closed > config.due(times.now() + _SKEW) + 1:
            yield "steps are closed that this machine's clock has not reached: set the clocks"
        for lost in self._losses():
            if lost == COORDINATOR:
                yield "the coordinator lost its store, and has taken the network's from the caches"
            else:
                yield (
                    f"cache {lost} lost its store: the readings that only it held are gone, and "
                    "its past fields are a neighbour's"
                )


class CoordinatorService(Service):
    """The coordinator, as its routes see it.

    Attributes:
        leader: Its role, once it has begun.
    """

    store: MirroredStore

    def __init__(self, party: Party, store: MirroredStore, first: Config, submit: Submit) -> None:
        super().__init__(party, store, first, submit)
        self.leader: LiveLeader | None = None
        self._followers: dict[int, Follower] = {}

    def note_members(self) -> None:
        """Call after each event. A cache whose disk fails stays only long enough to say so."""
        if self.leader:
            self._followers = self._followers | self.leader.joined

    def network(self) -> dict[str, Any]:
        """Give the answer to GET /network."""
        return super().network() | {"cache": None, "leader": None}

    def metrics(self) -> Iterator[Metric]:
        """Give the coordinator's metrics, with the whole of its ledger."""
        yield from super().metrics()
        words = "Bytes by directed link and class, while the coordinator has led."
        yield ledger_counter("ledger_bytes", words, self.store.fact("ledger") or [])
        seconds = self.leader.stepper.seconds if self.leader else 0.0
        yield gauge("step_duration_seconds", "How long the last step took.", seconds)

    def _store_change(self, change: tuple[str, str, tuple[float, ...]]) -> int:
        if self.store.failure:
            raise StoreError(self.store.failure)
        serial = super()._store_change(change)
        self.store.save()
        return serial

    def _is_starting(self) -> bool:
        return not (self.leader and self.leader.has_reported)

    def _troubles(self) -> Iterator[str]:
        present = self.party.view.present
        yield from (
            f"cache {c} is out of reach" for c in range(len(self.first.urls)) if c not in present
        )
        yield from super()._troubles()
        yield from self._damage()
        yield from filter(None, [self.store.failure])
        for cache, follower in sorted(self._followers.items()):
            name = f"cache {cache}" if cache in present else f"cache {cache}, when last heard"
            yield from (f"{name}: {trouble}" for trouble in request_of(follower).troubles)


class CacheService(Service):
    """One cache, as its routes see it.

    Attributes:
        intake: What checks and stores its readings.
        subscription: Its link to a broker, if it has one.
    """

    party: CacheParty

    def __init__(self, party: CacheParty, store: Store, first: Config, submit: Submit) -> None:
        super().__init__(party, store, first, submit)
        self.cache = party.number
        self.intake = Intake(self, store)
        self.subscription: Subscription | None = None
        self.node: CacheNode | None = None
        self._state: tuple[str, bytes | None] = "", None

    @property
    def frozen(self) -> int:
        """The last step that can never be solved again."""
        return self.party.facts.frozen

    @property
    def solving(self) -> bool:
        """Whether it is taking part in solving a step."""
        member = self.node and self.node.member
        return bool(member and member.expects_order)

    @property
    def job(self) -> Job | None:
        """The job that `state` is for."""
        party = self.party
        if not (design := party.design):
            return None
        learned, head = party.learned, party.view.head
        sensors = design.sensors(party.past.changes, learned.step if learned else head.step)
        return design.job_for(sensors, head.dense, design.job.graph.caches)

    @property
    def state(self) -> bytes | None:
        """The method's latest packed state."""
        digest = self.party.learned.digest if self.party.learned else ""
        if digest != self._state[0]:
            self._state = digest, self.store.blob(bytes.fromhex(digest))
        return self._state[1]

    def is_stale(self) -> bool:
        """Tell whether the latest field may not be that of the last closed step's readings."""
        config, latest, head = self.config, self.store.latest, self.party.view.head
        if latest is None or not self._is_in_touch():
            return True
        overdue = config.clock == "wall" and latest.step < config.due(times.now() - _SLACK) - 1
        return overdue or latest.step < head.step or head.step - head.heard >= config.window

    def health(self) -> dict[str, Any]:
        """Give the answer to GET /health."""
        return super().health() | {"cache": self.cache}

    def network(self) -> dict[str, Any]:
        """Give the answer to GET /network. `revision` changes with any stored field."""
        config, learned = self.config, self.party.learned
        faults = learned.faults if learned else ()
        leader = self.node.followed if self.node else None
        return super().network() | {
            "cache": self.cache,
            "leader": None if leader == COORDINATOR else leader,
            "in_touch": self._is_in_touch(),
            "revision": f"{self._began:.3f}-{self.store.writes}",
            "stale": self.is_stale(),
            "faults": [{"sensor": s, "kind": k, "since": config.label(n)} for s, k, n in faults],
        }

    def metrics(self) -> Iterator[Metric]:
        """Give the cache's metrics. No label holds a sensor's name."""
        yield from super().metrics()
        counts, config, latest = self.intake.counts, self.config, self.store.latest
        accepted = counts["accepted"] + self.party.fed
        yield counter("readings_accepted", "Readings stored.", [], [(accepted,)])
        rejected = [(rule, counts[rule]) for rule in RULES]
        yield counter("readings_rejected", "Readings rejected, by rule.", ["rule"], rejected)
        links = zip(config.edges, self.party.totals()[4:], strict=False)
        rows = [(f"{low}-{high}", count) for (low, high), count in links]
        yield counter("link_bytes", "Peer bytes between two caches, both ways.", ["link"], rows)
        yield gauge("store_bytes", "Size of the store on the disk.", self.store.size())
        yield gauge("field_stale", "1 if the latest field is stale.", self.is_stale())
        yield gauge("coordinator_up", "1 while the coordinator leads it.", self._has_coordinator())
        if latest:
            began, suspects = latest.step * config.step, sum(latest.marks & SUSPECT > 0)
            yield gauge("field_timestamp_seconds", "The latest field's time.", began / times.SECOND)
            yield gauge("field_partial", "1 if it lacks a cache's readings.", latest.partial)
            yield gauge("suspect_sensors", "Sensors whose last reading is suspect.", suspects)
        if self.subscription:
            subscribed = self.subscription.subscribed.is_set()
            yield gauge("mqtt_subscribed", "1 while the broker is sending.", subscribed)
            ignored = [(self.subscription.ignored,)]
            yield counter("mqtt_ignored", "Messages with no value, or retained.", [], ignored)

    def is_stuck(self) -> bool:
        """Tell whether it is out of touch, or its disk or the method that it leads has failed."""
        leader = self.node and self.node.leader
        failure = self.party.failure or (isinstance(leader, LiveLeader) and leader.failure)
        return bool(failure) or not self._is_in_touch()

    def own_troubles(self) -> list[str]:
        """Give the troubles that no other party can see."""
        found = [self.party.failure] if self.party.failure else []
        found += self._damage() + self.intake.troubles()
        return found + (self.subscription.troubles() if self.subscription else [])

    def _damage(self) -> list[str]:
        is_recent = self.party.closed < self.party.damaged_at + _STEPS_TO_NAME_LOSS
        return super()._damage() + (self.party.damage if is_recent else [])

    def _is_starting(self) -> bool:
        return super()._is_starting() and time.monotonic() < self._began + _SECONDS_TO_JOIN

    def _is_in_touch(self) -> bool:
        member = self.node and self.node.member
        return bool(member and member.leader.silent < _SILENT_TICKS and self.party.view.present)

    def _has_coordinator(self) -> bool:
        line = self.node and self.node.followed == COORDINATOR and self.node.line_to(COORDINATOR)
        return bool(line and line.connected and self._is_in_touch())

    def _troubles(self) -> Iterator[str]:
        if not self._has_coordinator():
            yield "the coordinator is out of reach"
        if len(self.party.view.present) < len(self.first.urls):
            yield "some caches are out of reach"
        if isinstance(leader := self.node and self.node.leader, LiveLeader) and leader.failure:
            yield leader.failure
        yield from super()._troubles()
        yield from self.own_troubles()
