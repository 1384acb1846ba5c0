"""The messages with which a leader forms a network and has windows solved.

docs/protocol.md shows them in use. A method's own messages are bare payloads, and need
no class.
"""

from dataclasses import dataclass
from typing import NamedTuple

from cachenet.sim.protocol.channel import Mark, Surrounding

# Notices: unnumbered, and never resent.


@dataclass(frozen=True)
class Probe:
    """Asks for a `Beat`. Both tell how many numbered messages were `sent`, which shows a gap."""

    sent: int


@dataclass(frozen=True)
class Beat:
    """A sign of life."""

    sent: int


@dataclass(frozen=True)
class Resend:
    """Asks for the message with this number again."""

    number: int


@dataclass(frozen=True)
class Hello:
    """A cache looks for a leader, and repeats this until it has one.

    Attributes:
        address: Where other caches reach it.
        network: The identity of the network whose data it has stored, if any.
        setup: The digest of the set-up that it holds, if any.
    """

    protocol: int
    cachenet: str
    cache: int
    address: str
    network: str
    setup: bytes


@dataclass(frozen=True)
class Refused:
    """Why a cache may not join."""

    reason: str


@dataclass(frozen=True)
class Forgotten:
    """The leader does not know this cache any more. It may say `Hello` anew."""


@dataclass(frozen=True)
class Stop:
    """The sender leaves: a leader has ended, or a member follows another."""


@dataclass(frozen=True)
class Dropped:
    """A copy of a payload that the setting `loss` drops. It is as long as the copy that counts."""

    payload: bytes


@dataclass(frozen=True)
class Missed:
    """The answer to `Dropped`. It is as long as the `Resend` that it stands for."""


@dataclass(frozen=True)
class Aside:
    """A frame of the second link between two caches, which carries only `Marked`."""

    frame: bytes


@dataclass(frozen=True)
class Unfit:
    """A cache cannot run the job that it was given, and ends."""

    reason: str


# Forming a network.


class Setup(NamedTuple):
    """The leader's answer to `Hello`. It is empty if the cache holds that content already."""

    content: bytes


class Regroup(NamedTuple):
    """Drop any work in hand, and dial the neighbours in this graph.

    `addresses` are those of the receiver's neighbours, in rising order of cache.
    """

    generation: int
    caches: list[int]
    edges: list[list[int]]
    addresses: list[str]


class Ready(NamedTuple):
    """A member has carried out a `Regroup`, or with generation 0 has taken the `Setup`."""

    generation: int


class Greet(NamedTuple):
    """Greet the neighbours, and give up on them after this many ticks with no news."""

    patience: int


class Unheard(NamedTuple):
    """Answers `Greet`: nothing has come from these neighbours."""

    neighbours: list[int]


class LinkSilent(NamedTuple):
    """Nothing has come from this neighbour for the whole timeout."""

    neighbour: int


# Solving a window. A count of payloads is of this window, for each neighbour in rising order.


class Solve(NamedTuple):
    """Solve a run's window from these samples.

    Attributes:
        state: The digest of the state to begin with.
        around: What this cache and its links meet in the window, unless the job says so.
    """

    start: int
    entries: bytes
    values: bytes
    state: bytes | None
    first_new: int
    regrouped: bool
    around: list[Surrounding] | None = None


class Traced(NamedTuple):
    """An `Interim`."""

    round: int
    field: bytes


class Marked(NamedTuple):
    """A mark in the n-th `window` of a generation, from a member that `asks` for marks or not."""

    window: int
    asks: bool
    mark: Mark


class Waiting(NamedTuple):
    """A member has waited a while for `party`, of whose messages it has `read` some.

    With these counts, the leader can tell a deadlock from a delay. `steps` is the member's own
    exchanges and consultations. If it waits `for_mark`, `read` is those that it knows of the party.
    """

    party: int
    read: int
    sent: list[int]
    steps: int
    for_mark: bool = False


class Delivered(NamedTuple):
    """A member's part of a window's `Delivery`. `radios` lists only the rounds."""

    sent: int
    arrived: int
    waits: list[tuple[int, int]]
    radios: list[int]


class PackedEstimate(NamedTuple):
    """The rest of an `Estimate`, for a leader that scores it, and the digest of the new state."""

    field: bytes
    stored: int | None
    std: bytes | None
    flagged: bytes | None
    faults: list[tuple[int, str, int]]
    state: bytes | None


class Solved(NamedTuple):
    """A member has finished the window.

    Attributes:
        status: The place of the method's status in `Status`.
        warning: The method's warning, or empty. None if that is the one that it last sent.
        result: None if the estimate stays in the cache.
        delivered: None then too, and if no round was unreliable or waited.
        listened: The rounds that may be skipped in which it listened, if it gives a result.
    """

    status: int
    rounds: int
    sent: list[int]
    warning: str | None = None
    result: PackedEstimate | None = None
    delivered: Delivered | None = None
    listened: list[int] | None = None


class Diverged(NamedTuple):
    """The method's numbers are not finite."""

    rounds: int


class Failed(NamedTuple):
    """The method has a bug. These are the words and the note of a `MethodError`."""

    error: str
    note: str


class Collect(NamedTuple):
    """All have finished: drop what is unread of what was `sent`, and give an `Account`.

    With `state`, send the new `State` first. Of members with equal states, only one is asked.
    """

    sent: list[int]
    state: bool = False


class State(NamedTuple):
    """A packed `Task.state`, on its way to or from a run's coordinator."""

    content: bytes


class Account(NamedTuple):
    """A member's ledger since its last account. It may give only the rows by link."""

    links: list[list[int]]
    rounds: list[list[int]] | None = None
    transcript: bytes = b""
    effort: tuple[float, float, int] | None = None


Notice = (
    Beat | Resend | Hello | Refused | Forgotten | Stop | Dropped | Missed | Unfit | Probe | Aside
)
"""The n-th has the number −n. `Hello` and `Refused` keep theirs in every version."""
Message = NamedTuple
"""Any numbered message that is not a method's payload."""
KINDS: dict[int, type[Message]] = {
    **dict(enumerate([Setup, Regroup, Ready, Greet, Unheard, LinkSilent])),
    **dict(enumerate([Solve, Traced, Waiting, Solved, Diverged, Failed], 6)),
    **dict(enumerate([Collect, State, Account], 12)),
    29: Marked,
}
"""Each message by its kind on the wire. A role with messages of its own adds them with
`codec.register`, under kinds that are not taken."""
