"""The messages that a live network adds to those of the core.

docs/protocol.md shows them in use. Steps are counted from 1970, and instants are
microseconds.
"""

from enum import IntEnum
from typing import NamedTuple

from cachenet.sim.protocol.codec import register

NEVER = -(2**40)
"""A step before all others."""

# What the parties of a live network know.


class Position(NamedTuple):
    """A live network after one step.

    Attributes:
        step: That step.
        commits: How many positions led up to this one.
        origin: The first step that had a reading. A method knows it as step 0.
        final: The first step whose field a later window may still replace.
        heard: The last step that had a sample.
        filling: Whether the network fills gaps, as a run does with `measurements = "all"`.
        dense: Whether the method has its defaults for that, since the origin had most readings.
        together: The caches that finished the last window. Empty if it diverged.
    """

    step: int = NEVER
    commits: int = 0
    origin: int | None = None
    final: int = NEVER
    heard: int = NEVER
    filling: bool = False
    dense: bool = False
    together: tuple[int, ...] = ()


class Span(NamedTuple):
    """Consecutive steps of one cache's history, from the span before up to `last`.

    Attributes:
        caches: Those who solved them. Empty if they were skipped, or never solved here.
        stale: Whether they must be solved again.
        cut: Whether some link between those caches was dead, which may change an estimate.
    """

    last: int
    caches: tuple[int, ...]
    stale: bool
    cut: bool = False


class Change(NamedTuple):
    """What a user has done to a sensor, from `step` on. `stamp` is when, and orders changes.

    Attributes:
        kind: "place" adds or moves it, "retire" ends it, and "clear" has it trusted again.
        place: For "place": x and y, and then its latitude and longitude if it has them.
    """

    step: int
    stamp: int
    sensor: str
    kind: str
    place: tuple[float, ...] = ()


class Contact(NamedTuple):
    """What is known of one cache. Of two, the greater is the newer.

    Attributes:
        store: When its store was made, which tells one store from the next.
        started: When its process began.
        address: Where other caches reach it.
        url: Where users do.
    """

    store: int = 0
    started: int = 0
    address: str = ""
    url: str = ""


class Facts(NamedTuple):
    """What all parties come to agree on. Each only grows, so two parts can always merge theirs.

    Attributes:
        network: A random name, which tells one network's stores from another's.
        closed: The last step that is over.
        frozen: No step up to this one is solved again, since some of its readings are gone.
        changes: All changes of sensors.
        contacts: By cache.
        losses: Pairs of a party that lost its store, and the step that was closed then.
        tallies: For each party that has led: its number, the steps that it solved, the bytes of
            the classes peer, control and harness, and the peer bytes of each edge.
    """

    network: str = ""
    closed: int = NEVER
    frozen: int = NEVER
    changes: tuple[Change, ...] = ()
    contacts: tuple[Contact, ...] = ()
    losses: tuple[tuple[int, int], ...] = ()
    tallies: tuple[tuple[int, ...], ...] = ()


# Agreeing on a live network's history.


class Review(NamedTuple):
    """Mark as stale the steps that late readings fall in, and give an `Inventory`."""


class Inventory(NamedTuple):
    """What a member holds.

    Attributes:
        agreed: How many of its changes of sensors it has from a leader. The rest are new.
        checkpoints: Each has a stamp, which is equal in two caches only if they made it together.
    """

    facts: Facts
    agreed: int
    spans: list[Span]
    checkpoints: list[tuple[Position, int]]


class Agree(NamedTuple):
    """Store these facts, and mark the steps from `first` to `last` as stale. Answered by `Done`.

    `head` is the part's latest position, `present` are the caches that the leader reaches, and
    `cut` the dead edges between them.
    """

    facts: Facts
    first: int
    last: int
    head: Position
    present: list[int]
    cut: list[tuple[int, int]]


class Copy(NamedTuple):
    """Have `giver` send `taker` its fields of a span from `first` on. Both answer `Done`."""

    giver: int
    taker: int
    first: int
    span: Span


class Fields(NamedTuple):
    """Between neighbours: the step, `partial`, status, marks, field and std of stored fields."""

    rows: list[tuple[int, bool, str, bytes, bytes, bytes | None]]


class Done(NamedTuple):
    """The order is carried out, and on the disk."""


# Solving a live network's step.


class Close(NamedTuple):
    """Read the samples of the window that ends at `step`, and give the `Holdings`.

    Attributes:
        ahead: How many later steps are closed too.
        base: The position to go on from. None if it is the member's own, of the step before.
        earlier: For a warm-up, how many steps before `step` its window ends. A warm-up stores
            nothing, and only teaches a method that cannot carry its state over to other sensors.
    """

    step: int
    ahead: int = 0
    base: Position | None = None
    earlier: int = 0


class Continuity(IntEnum):
    """How a member comes to a step. The worst of a part's members decides for all."""

    UNBROKEN = 0
    """Its last window was the one before, with the same readings."""
    STATE_ONLY = 1
    """Its state fits, but what the method has in `Task.memory` may not."""
    CHANGED = 2
    """Its state was changed to fit other sensors, or is from an earlier step."""
    UNFIT = 3
    """Its state is for other sensors, and the method cannot carry it over."""


class Holdings(NamedTuple):
    """What a member has for a step. It holds no reading.

    Attributes:
        marks: A bit for each sensor that it covers: whether it has a sample.
        gap: The steps from this one to the next that has a reading. None if none has.
        continuity: How well its state and memory fit the step, as in `Continuity`.
        checksums: If it holds readings of other caches' sensors: for each cache of its part, a
            checksum of the readings that it holds of that cache's sensors, or 0 for none.
    """

    marks: bytes
    gap: int | None = 0
    continuity: int = 0
    checksums: tuple[int, ...] = ()


class Pass(NamedTuple):
    """Move the step's readings one link on, and give the `Holdings` again.

    Attributes:
        sends: Pairs of a neighbour, and the caches whose sensors' readings it is to get.
        takes: The neighbours from which `Forwarded` come.
    """

    sends: list[tuple[int, list[int]]]
    takes: list[int]


class Forwarded(NamedTuple):
    """Between neighbours: readings of one step, as columns.

    Each time is counted from the step's start, and each `received` from the one before.
    """

    sensors: list[int]
    times: list[int]
    values: bytes
    received: list[int]


class SolveStep(NamedTuple):
    """Solve the window that `Close` named, store the outcome, and answer `Solved`.

    Attributes:
        marks: A bit for each sensor: whether any member has a sample of it.
        rows: How many of the window's last steps get their field from it.
        forget: Whether to empty `Task.memory` first.
        regrouped: As in `Task`.
    """

    marks: bytes
    rows: int
    forget: bool = False
    regrouped: bool = False


class Skip(NamedTuple):
    """Go to this position with no new field or state. Answered by `Done`.

    Attributes:
        after: The step that it follows.
        gap: Whether the steps between have no reading. If not, there is one, and it gave no field.
        warning: Why it gave none, if that is a fault.
    """

    position: Position
    after: int
    gap: bool
    warning: str = ""


class Request(NamedTuple):
    """What a member wants of its leader. It may come at any time.

    Attributes:
        serial: Numbers the member's requests, so that `Report` can say which are granted.
        closed: Close and solve the steps up to this one.
        depth: 0 for no more than that; 1 to review first; 2 to finish all repairs too.
        late: Whether it holds a reading of a step that is solved.
        troubles: What is wrong with it that the leader cannot see, for the leader's health.
    """

    serial: int = 0
    closed: int = NEVER
    depth: int = 0
    late: bool = False
    troubles: tuple[str, ...] = ()


class Report(NamedTuple):
    """How the network stands. Unless some steps are `stale`, the leader may now fall silent.

    Attributes:
        spent: What the leader's tally has gained since it last told it.
        granted: The serial of the member's last request that is granted.
        stale: How many steps are still to be solved again or copied.
        rejoining: Whether that is since the network has changed, and not for late readings.
    """

    spent: list[int]
    granted: int = 0
    stale: int = 0
    rejoining: bool = False


register(dict(enumerate([Review, Inventory, Agree, Copy, Fields, Done], 15)))
register(dict(enumerate([Close, Holdings, Pass, Forwarded, SolveStep, Skip, Request, Report], 21)))
