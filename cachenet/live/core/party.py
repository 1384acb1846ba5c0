"""What every party of a live network knows and asks for, and what it needs of its store."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import zip_longest
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cachenet.base.arrays import Floats
from cachenet.live.core.design import Design, Sensors
from cachenet.live.core.messages import NEVER, Change, Contact, Facts, Position, Request
from cachenet.recovery.payloads import pack_array
from cachenet.sim.protocol.codec import typed
from cachenet.sim.protocol.ledger import Ledger, by_class

MEASURED, SUSPECT = 1, 2
"""The bits of `StoredField.marks`."""
PRESENT, REVIEWED, REPAIRED = range(3)
"""The values of `Request.depth`."""


class Reading(NamedTuple):
    """One value of the sensor with this number, at an instant that lies in `step`.

    `received` is when a cache took it. Of two values for one instant, the later counts. It is 0 if
    a broker gave the reading no time, so that each cache that hears it has another instant for it.
    """

    step: int
    sensor: int
    time: int
    value: float
    received: int = 1


class StoredField(NamedTuple):
    """The field at one step: marks, values and standard deviations, by the sensors' numbers.

    It is `partial` if some cache had no part in it. `status` is how the method ended. A sensor that
    had retired has NaN, and one that joined later has no entry.
    """

    step: int
    partial: bool
    status: str
    marks: NDArray[np.uint8]
    field: Floats
    std: Floats | None

    def pack(self) -> tuple[int, bool, str, bytes, bytes, bytes | None]:
        """Give its arrays as bytes, with little-endian doubles."""
        std = None if self.std is None else pack_array(self.std)
        return *self[:3], self.marks.tobytes(), pack_array(self.field), std

    @classmethod
    def unpack(
        cls, step: int, partial: bool, status: str, marks: bytes, field: bytes, std: bytes | None
    ) -> "StoredField":
        """Undo `pack`."""
        arrays = np.frombuffer(marks, np.uint8), np.frombuffer(field, "<f8")
        return cls(step, bool(partial), status, *arrays, np.frombuffer(std, "<f8") if std else None)


class Records(Protocol):
    """A party's disk. Anything may raise `StoreError`, and a change needs a `transaction`.

    Attributes:
        closed: The last closed step. A new reading up to there moves `late`.
        late: The first step that has had such a reading, since `forget_late`.
    """

    closed: int
    late: int | None

    def transaction(self) -> AbstractContextManager[None]:
        """Make all changes in the block or none, and keep other threads out meanwhile."""

    def fact(self, name: str) -> Any:
        """Give what `set_fact` stored under a name, or None."""

    def set_fact(self, name: str, value: Any) -> None:
        """Store a value that JSON can hold."""

    def close_steps(self, last: int) -> None:
        """Raise `closed` to this step."""

    def forget_late(self) -> None:
        """Set `late` to None."""

    def merge(self, readings: Sequence[Reading]) -> None:
        """Store the readings of one step that are not known, without moving `late`."""

    def readings(self, step: int) -> list[Reading]:
        """Give a step's readings, by sensor and time."""

    def means(self, steps: range, sensors: int) -> Floats:
        """Give the (steps, sensors) means of the readings, with NaN where there is none."""

    def next_reading(self, step: int) -> int | None:
        """Give the first step from this one on that has a reading."""

    def fields(self, first: int, last: int) -> list[StoredField]:
        """Give the fields from one step to another."""

    def put_fields(self, first: int, last: int, fields: Iterable[StoredField]) -> None:
        """Drop the fields from one step to another, and store these in place of any others."""

    def blob(self, digest: bytes) -> bytes | None:
        """Give the state or set-up with this SHA-256. None if it is absent or damaged."""

    def put_blob(self, digest: bytes, content: bytes) -> None:
        """Store a state or a set-up."""

    def keep_blobs(self, digests: Collection[bytes]) -> None:
        """Drop all others."""

    def forget(self, fields: int, readings: int) -> None:
        """Drop the fields before one step but for the latest, and the readings before another."""

    def renumber(self, numbers: Sequence[int]) -> None:
        """Give each sensor in the readings and fields the number that stands at its old one."""

    def mend(self) -> bool:
        """Make a damaged store anew from what can be saved. Tells whether it was damaged."""


class View(NamedTuple):
    """What a party has last heard of the network.

    Attributes:
        head: The latest position.
        present: The caches that its leader reaches.
        cut: The dead edges between them.
        backlog: How many steps are still to be solved again or copied.
        rejoining: Whether that is since the network has changed, and not for late readings.
        warnings: What the method had to say at the latest step.
    """

    head: Position = Position()
    present: tuple[int, ...] = ()
    cut: tuple[tuple[int, int], ...] = ()
    backlog: int = 0
    rejoining: bool = False
    warnings: tuple[str, ...] = ()


class Party:
    """A live network's coordinator, and the part of a cache that is the same.

    Other threads may read its attributes, since each is replaced whole.

    Attributes:
        design: None in a cache that no leader has set up yet.
        now: The time of day, as the shell has last told it.
        granted: The serial of the last request that is granted.
    """

    def __init__(self, store: Records, design: Design | None) -> None:
        self.store, self.design, self.now = store, design, 0
        self.request, self.granted, self.view = Request(), 0, View()
        self.load()

    @property
    def sensors(self) -> Sensors:
        """The sensors after all changes that it knows of. The store has these numbers for them."""
        assert self.design
        return self.design.sensors(self.facts.changes)

    @property
    def closed(self) -> int:
        """The last step that is closed, or is about to be."""
        return max(self.facts.closed, self.request.closed)

    def load(self) -> None:
        """Take what the store holds."""
        facts = typed(Facts, self.store.fact("facts") or [])
        self.facts = facts._replace(closed=max(facts.closed, self.store.closed))
        if len(self.facts.changes) > self.agreed:
            self.ask(NEVER, REVIEWED)

    @property
    def agreed(self) -> int:
        """How many of its changes a leader has taken."""
        return self.store.fact("agreed") or 0

    def ask(self, closed: int, depth: int) -> int:
        """Ask for the steps up to `closed` to be solved, and give the request's serial number."""
        serial, before, waiting = self.request[:3]
        depth = max(depth, waiting if serial > self.granted else PRESENT)
        self.request = self.request._replace(
            serial=serial + 1, closed=max(before, closed), depth=depth
        )
        return serial + 1

    def keep_time(self, now: int) -> float:
        """Take the time of day, and give the seconds until the clock next closes a step."""
        self.now, design = now, self.design
        if design is None or design.grace is None:
            return math.inf
        return (design.step - (now - design.grace) % design.step) / 1e6

    def change(self, changes: Iterable[tuple[str, str, tuple[float, ...]]]) -> int:
        """Store changes of sensors from the open step on, and give the serial for spreading them.

        Each is an id, a kind and a place, as in `Change`.
        """
        assert self.design
        step, known = max(self.closed, self.design.due(self.now)) + 1, list(self.facts.changes)
        for each in changes:
            _append(known, Change(step, self.now, *each))
        with self.store.transaction():
            self._keep(self.facts._replace(changes=tuple(known)))
        return self.ask(NEVER, REVIEWED)

    def agree(self, facts: Facts) -> None:
        """Take a leader's facts, in a transaction. A change made since its review stays last."""
        changes, taken = list(facts.changes), {each[1:] for each in facts.changes}
        for each in self.facts.changes[self.agreed :]:
            if each[1:] not in taken:
                _append(changes, each)
        self.store.set_fact("agreed", len(facts.changes))
        self._keep(
            facts._replace(changes=tuple(changes), closed=max(facts.closed, self.facts.closed))
        )

    def totals(self) -> list[int]:
        """Give the sum of all tallies: steps, bytes by class, and bytes by edge."""
        rows = (each[1:] for each in self.facts.tallies)
        return list(map(sum, zip_longest((0, 0, 0, 0), *rows, fillvalue=0)))

    def _keep(self, facts: Facts) -> None:
        if self.design and facts.changes != self.facts.changes:
            # Two parts that each added a sensor gave both the same number.
            new = {name: n for n, name in enumerate(self.design.sensors(facts.changes).ids)}
            numbers = [new[name] for name in self.sensors.ids]
            if numbers != list(range(len(numbers))):
                self.store.renumber(numbers)
        self.store.set_fact("facts", facts)
        self.store.close_steps(facts.closed)
        self.facts = facts


def merged(
    known: Sequence[tuple[Facts, int]], own: Mapping[int, Contact], caches: int, unsolved: int
) -> Facts:
    """Give what several parties know together.

    Args:
        known: Each party's facts, and how many of its changes a leader has taken.
        own: What some caches say of themselves, which counts over what others say.
        caches: How many there are.
        unsolved: The first step that none has solved. No new change holds from before that.
    """
    all_facts = [facts for facts, _ in known]
    agreed = {each for facts, count in known for each in facts.changes[:count]}
    taken = {each[1:] for each in agreed}
    new = [each for facts in all_facts for each in facts.changes if each[1:] not in taken]
    losses: dict[int, int] = {}
    tallies: dict[int, tuple[int, ...]] = {}
    for facts in all_facts:
        for party, step in facts.losses:
            losses[party] = max(step, losses.get(party, NEVER))
        for row in facts.tallies:
            pairs = zip_longest(row, tallies.get(row[0], row), fillvalue=0)
            tallies[row[0]] = tuple(map(max, pairs))
    contacts = [
        own.get(cache) or max(contact_of(facts, cache) for facts in all_facts)
        for cache in range(caches)
    ]
    return Facts(
        next((facts.network for facts in all_facts if facts.network), ""),
        max(facts.closed for facts in all_facts),
        max(facts.frozen for facts in all_facts),
        tuple(sorted({*agreed, *(each._replace(step=max(each.step, unsolved)) for each in new)})),
        tuple(contacts),
        tuple(sorted(losses.items())),
        tuple(row for _, row in sorted(tallies.items())),
    )


def bytes_spent(ledger: Ledger, edges: Iterable[Sequence[int]]) -> list[int]:
    """Give the bytes of a tally: those of each class, and then the peer bytes of each edge."""
    totals, links = ledger.totals(), ledger.links
    by_edge = [by_class(links[a, b])["peer"] + by_class(links[b, a])["peer"] for a, b in edges]
    return [totals["peer"], totals["control"], totals["harness"], *by_edge]


def with_spent(facts: Facts, leader: int, spent: Sequence[int]) -> Facts:
    """Add to a leader's tally."""
    tallies = {each[0]: each[1:] for each in facts.tallies}
    tallies[leader] = tuple(map(sum, zip_longest(tallies.get(leader, ()), spent, fillvalue=0)))
    return facts._replace(tallies=tuple((party, *row) for party, row in sorted(tallies.items())))


def contact_of(facts: Facts, cache: int) -> Contact:
    """Give what some facts say of a cache."""
    return facts.contacts[cache] if cache < len(facts.contacts) else Contact()


def _append(changes: list[Change], change: Change) -> None:
    """Add a change so that it sorts last, and no sensor's number changes."""
    if changes:
        step, stamp = max(change.step, changes[-1].step), max(change.stamp, changes[-1].stamp + 1)
        change = change._replace(step=step, stamp=stamp)
    changes.append(change)
