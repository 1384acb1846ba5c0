"""What a method is: two generators that do no I/O and read no clock.

`solve` runs in each cache and `steer` in the coordinator. Each yields what it needs from the
network, and a driver sends back the answer. One `Exchange` is one round.

A window holds W steps of N sensors. It is always passed as vec(X), a vector of length NW whose
entry `step * N + sensor` is one reading.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.recovery.options import Settings, settings_of
from cachenet.recovery.prior import Kernel, Prior
from cachenet.world.dataset import Dataset
from cachenet.world.graph import Graph
from cachenet.world.plans import AnchorPlan, SamplePlan, Samples

Decoder = Callable[[bytes], Any]
"""Checks a payload and turns it into values, with no side effect. Raises `MalformedError`."""


class Status(StrEnum):
    """How a window or a run ended, from best to worst.

    A method gives `CONVERGED` if its stopping rule was met, or `ROUND_LIMIT` if it had to stop
    early. One with no stopping rule gives `FINISHED` after its rounds, which claims nothing about
    its error. The others are the runtime's.
    """

    CONVERGED = "converged"
    FINISHED = "finished"
    ROUND_LIMIT = "round_limit"
    DEGRADED = "degraded"
    DIVERGED = "diverged"
    RUNNING = "running"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


def worst(*statuses: Status) -> Status:
    """Give the worst of some statuses, or `CONVERGED` if there are none."""
    return max(statuses, key=list(Status).index, default=Status.CONVERGED)


class DivergedError(ArithmeticError):
    """Raise this when a cache's numbers are not finite, instead of sending them.

    The window then ends in all caches with the status `diverged`, and the run goes on.
    """


@dataclass(frozen=True)
class Problem:
    """What every cache and the coordinator know before a run. It holds no reading.

    Attributes:
        window: W, the number of steps in a window.
        sensors: N, the number of sensors.
        prior: What a plausible window is, as a basis and a penalty.
        anchor_plan: Gives the anchors of each pair of neighbours, at no cost in bytes.
        standardise: Whether the readings are in the user's units, and not at the scale of the
            paper's field. If so, a method with absolute thresholds should rescale them.
        encrypted: Whether the links are encrypted.
        positions: (N, 2), the sensors on a plane, in km if the user gave latitude and longitude.
        measurements: M, the most sensors that a cache samples at one step.
        kernel: The covariance that the user's settings describe, with its length filled in.
        message_costs: Pairs of a payload's length and the bytes that the wire adds to a payload
            of up to that length. `message_size` reads them.
        traced: Whether the user asked for the error after each round. See `Interim`.
        bounds: The lowest and the highest value that the quantity can have, either of which may be
            infinite. The runtime cuts every estimate to them, so a method need not.
    """

    window: int
    sensors: int
    prior: Prior
    anchor_plan: AnchorPlan
    standardise: bool
    encrypted: bool
    positions: Floats = field(default_factory=lambda: np.empty((0, 2)))
    measurements: int = 0
    kernel: Kernel = field(default_factory=Kernel)
    message_costs: Sequence[Sequence[int]] = ()
    traced: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @property
    def size(self) -> int:
        """NW, the length of vec(X)."""
        return self.window * self.sensors

    @property
    def seed(self) -> int:
        """The run's seed. A method that needs random numbers must derive them from it."""
        return self.anchor_plan.seed

    @property
    def coverage(self) -> Sequence[Indices]:
        """For each cache, the sensors that it can sample, in rising order."""
        return self.anchor_plan.coverage

    @property
    def sample_plan(self) -> SamplePlan:
        """Which sensors each cache samples at a step at which no reading is missing."""
        return SamplePlan(self.seed, self.coverage, self.measurements)

    def message_size(self, payload: int) -> int:
        """Give the bytes that the ledger counts for a message with `payload` bytes in it."""
        return payload + next((added for most, added in self.message_costs if payload <= most), 0)


@dataclass(frozen=True)
class Task:
    """One cache's share of one window.

    Attributes:
        cache: This cache's number, from 0 to C − 1.
        start: The window's first step.
        samples: This cache's readings, as `entries` of vec(X) and their `values`. There may be
            none.
        graph: The connected part that this cache is in. That is the whole graph, unless caches
            or links were lost, or the setting `conditions` takes links out of this window.
        memory: Kept from window to window, for anything at all. A fault, a change of the graph or
            a resume empties it in all caches at once, so it may save bytes or time, but must not
            change an estimate.
        state: For a `stateful` method, what it left here at the end of its last window. Change it
            in place. It may hold numbers, text, bytes, None, arrays, and lists or dicts of these.
            It is empty at first, and it survives a kill and a resume.
        first_new: For a `stateful` method, the first step that `state` has not seen. The steps
            from here to the window's end are new. It is below `start` if this cache was away for
            some steps, which are then lost to it.
        regrouped: For a `stateful` method, true in every cache of `graph` if they did not all
            finish the last window together, so that their states may disagree. That holds in
            the first window, and after a split, a rejoining or a diverged window. It stays false
            if only a link is lost or back, so look at `graph` too.
    """

    cache: int
    start: int
    samples: Samples
    graph: Graph
    memory: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    first_new: int = 0
    regrouped: bool = False

    @property
    def neighbours(self) -> list[int]:
        """The caches that this one can exchange with, in rising order."""
        return list(self.graph.neighbours[self.cache])


@dataclass(slots=True)
class Exchange:
    """Yield this to send payloads to some neighbours, and then to wait for some.

    The answer is {neighbour: decoded value}, in the order of `expect`. Each link is a queue, so a
    payload may be read in a later round than it was sent in. What is still unread when the window
    ends is counted, and dropped. Only a link's last 8 payloads can be resent after a loss.

    Attributes:
        send: {neighbour: payload}.
        expect: {neighbour: decoder}, such as `numbers_of(2)`.
        reliable: If false, nothing is resent or waited for. The answer then holds only the
            neighbours whose payload arrived in this round, from an exchange that is unreliable
            too. The settings `loss`, `loss_burst`, `awake` and `delay` decide which do. A payload
            is counted when it is sent, and saying nothing costs nothing.
        may_skip: If true, the round is reliable, but a cache may say nothing to a neighbour that
            expects it. What is sent arrives, the answer holds only those who spoke, and silence
            costs no byte. Both ends must give it, since such payloads have a queue of their own.
    """

    send: Mapping[int, bytes]
    expect: Mapping[int, Decoder]
    reliable: bool = True
    may_skip: bool = False


@dataclass(slots=True)
class Consult:
    """Yield this to report to `steer`. The answer is its decoded reply.

    Every cache of the part must consult, since the reply waits for all their reports.

    Attributes:
        report: The payload for the coordinator.
        expect: The decoder of the reply.
    """

    report: bytes
    expect: Decoder


class Busy(NamedTuple):
    """Yield this at least every 0.1 s of a long computation, so that it is not taken for a hang."""


class Interim(NamedTuple):
    """Yield this after a round, if `Problem.traced`, to have the error so far scored.

    Attributes:
        field: (NW,), the estimate as it stands. It is sent as harness traffic.
    """

    field: Floats


class SensorFault(NamedTuple):
    """A sensor that stays wrong, where `Estimate.flagged` names single readings.

    Attributes:
        sensor: Its number, from 0 to N − 1.
        kind: A word for what is wrong, such as "zero", "stuck", "biased" or "drifting".
        since: The step at which the fault seems to have begun, counted as `Task.start` is.
    """

    sensor: int
    kind: str
    since: int


class Estimate(NamedTuple):
    """What `solve` returns: one cache's answer for the whole window.

    Attributes:
        field: (NW,), vec(X̂) in the units of the samples. Every entry must be finite.
        status: `ROUND_LIMIT` if the method had to stop early, or `FINISHED` if it has no stopping
            rule.
        stored: How many raw readings the cache holds, if that is more than its own samples.
        std: (NW,), the standard deviation of each entry's error, in the units of the samples.
        flagged: The entries of vec(X) whose readings the method takes to be faulty.
        warning: One sentence about something that the user should know. A run's summary keeps it.
            A live network's health shows it, so give it with every window for which it holds.
        faults: The sensors that the method distrusts at the window's end.
    """

    field: Floats
    status: Status = Status.CONVERGED
    stored: int | None = None
    std: Floats | None = None
    flagged: Indices | None = None
    warning: str | None = None
    faults: Sequence[SensorFault] = ()


class Gather(NamedTuple):
    """Yield this from `steer` to wait for every cache's `Consult`.

    The answer is {cache: decoded report}, in rising order of cache. A `Reply` must follow.

    Attributes:
        expect: The decoder of a report.
    """

    expect: Decoder


class Residuals(NamedTuple):
    """An ADMM's progress in one round, for rounds.csv: ‖r‖², ‖s‖² and the penalty ρ."""

    primal_squared: float
    dual_squared: float
    rho: float


@dataclass(slots=True)
class Reply:
    """Yield this from `steer` to answer the gathered reports, with one payload for all caches.

    Attributes:
        payload: What each cache's `Consult` decodes.
        round: The number of exchanges so far. The reply's bytes count towards that round.
        residuals: What rounds.csv shows for that round.
        std: (NW,), for a method that solves in the coordinator. It becomes the `std` of the
            caches' estimates in the results, but is not sent to them, and so costs no bytes.
    """

    payload: bytes
    round: int
    residuals: Residuals | None = None
    std: Floats | None = None


Solving = Generator[Exchange | Consult | Busy | Interim, Any, Estimate]
"""The type of `Method.solve`."""
Steering = Generator[Gather | Reply | Busy, Any, Status]
"""The type of `Method.steer`."""


class Method(ABC):
    """A way to recover a field. Subclass it as a frozen dataclass, and write `solve`.

    The dataclass fields are the method's settings, unless they are marked `derived`. They travel
    to the caches, so they hold only numbers, text, None, arrays, and lists or dicts of these.
    A method must cope with any connected part of the graph, and with a cache that has no samples.

    Attributes:
        stateful: Whether `solve` uses `Task.state`. If so, it also gets the windows that hold no
            reading, and the windows must leave out no step.
        uses_prior: Whether the method reads `Problem.prior`. If not, none is built. If so, and the
            prior has a mean from a history, the samples come with that mean taken off, and it is
            added to the estimate again.
        scalable: Whether the method only passes the prior to `recover`, and never reads its basis
            or weights. It can then have the Gaussian prior of networks above 5,000 sensors.
        any_graph: Whether the method, as configured for the whole graph, serves on any part of it.
            If not, a run whose `conditions` change the graph is refused. With None, it is taken to
            serve unless `configure` gives other fields for such a part, or refuses it.
        reads: Which of the general settings `anchors`, `anchor_strategy` and `max_rounds` have an
            effect on the method. A user who gives one of the others is warned.
        rank: Where a method of cachenet's own stands in lists and tables.

    Example:
        >>> from dataclasses import dataclass
        >>> import cachenet
        >>> @dataclass(frozen=True)
        ... class Constant(Method):
        ...     level: float = 0.0
        ...     def solve(self, problem, task):
        ...         yield Exchange({}, {})
        ...         return Estimate(np.full(problem.size, self.level))
        >>> float(cachenet.run(method=Constant, level=2, backend="inline").field.max())
        2.0
    """

    stateful: ClassVar[bool] = False
    uses_prior: ClassVar[bool] = True
    scalable: ClassVar[bool] = False
    any_graph: ClassVar[bool | None] = None
    reads: ClassVar[tuple[str, ...]] = ()
    rank: ClassVar[int] = 100

    @classmethod
    def defaults(cls, scenario: Settings) -> Mapping[str, Any]:
        """Give other defaults for general settings, such as `window`. The user's own values win.

        With None for `anchors`, that setting stays None unless the user gives it, so that
        `configure` can choose a number.
        """
        return {}

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        """Make the method from its settings, once, before any cache starts.

        Override this to fill in `derived` fields, or to raise `InputError` if the network does
        not suit the method. `scenario` has every setting as an attribute.
        """
        return cls(**{name: getattr(scenario, name) for name in settings_of(cls)})

    def learn(self, history: Floats, problem: Problem) -> Self:
        """Give a copy that has learned from the user's `history`, once, before any cache starts.

        `history` is (T, N), in the user's units, with NaN for a missing reading.
        """
        return self

    @classmethod
    def check_data(cls, scenario: Settings, dataset: Dataset, starts: range) -> Sequence[str]:
        """Give warnings about scoring the windows that begin at `starts`, or raise `InputError`.

        It sees the true readings, so it is a class method: nothing of them reaches the caches.
        """
        return ()

    @abstractmethod
    def solve(self, problem: Problem, task: Task) -> Solving:
        """Recover one window in one cache: yield `Exchange` or `Consult`, return an `Estimate`."""

    def steer(self, problem: Problem, graph: Graph) -> Steering:
        """Answer the caches of one connected part for one window, and return its status.

        Yield `Gather` and then `Reply`, once for each `Consult`. The default suits a method whose
        caches never consult.
        """
        yield from ()
        return Status.CONVERGED

    def estimate_at(
        self,
        problem: Problem,
        state: Mapping[str, Any],
        field: Floats,
        std: Floats | None,
        places: Floats,
    ) -> tuple[Floats, Floats | None] | None:
        """Estimate one step's field at places that have no sensor.

        It may run in another thread while `solve` does, so it must change nothing.

        Args:
            problem: The network.
            state: A cache's latest `Task.state`, which may be of a later step than `field`.
            field: (N,), that step's estimate at the sensors.
            std: (N,), its standard deviations, if the method gave any.
            places: (P, 2), on the plane of `problem.positions`.

        Returns:
            The (P,) values, and their standard deviations or None. The default gives None in place
            of both, and cachenet then kriges `field` with the kernel of the user's settings.
        """
        return None

    def clear_fault(
        self, problem: Problem, state: dict[str, Any], sensor: int
    ) -> dict[str, Any] | None:
        """Give the state after the user has said that a sensor can be trusted again.

        Every cache calls it between the same two windows, on a copy of its `Task.state` that it may
        change. The default gives None, which says that the method has no `SensorFault` to clear.
        """
        return None

    def carry_over(
        self, state: dict[str, Any], old: Problem, new: Problem, origins: Sequence[int | None]
    ) -> dict[str, Any] | None:
        """Give the state with which to go on after sensors have joined, moved or retired.

        Every cache calls it between the same two windows, on the method that was configured for
        `new`. The steps keep their numbers.

        Args:
            state: A copy of the cache's `Task.state`, which may be changed.
            old: The network that the state is of.
            new: The network from now on.
            origins: For each sensor of `new`, its number in `old`. It is None for a sensor that
                has joined, or has moved, so that what is known of its old place does not hold.

        Returns:
            The state for `new`. The default gives None, and a live network then has the method
            learn anew from the stored readings.
        """
        return None

    def advice(self, status: Status) -> str:
        """Say why windows ended as `ROUND_LIMIT` or `DIVERGED`, and what the user can do.

        The words follow "3 of 10 windows" in a warning.
        """
        if status is Status.DIVERGED:
            return "diverged: their numbers grew without bound"
        return "hit the solver's own limit, so their estimates are not proven optimal"


def round_limit_advice(max_rounds: int) -> str:
    """Give the `advice` of a method that the setting `max_rounds` stopped."""
    return f"hit the round limit (max_rounds = {max_rounds}) before converging: raise --max-rounds"
