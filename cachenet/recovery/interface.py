"""What a method is: two generators that do no I/O and read no clock.

`solve` runs in each cache and `steer` in the coordinator. Each yields what it needs from the
network, and a driver sends back the answer. The caches of a connected part keep in step: all yield
`Exchange` and `Consult` in the same order. One `Exchange` is one round.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from cachenet.arrays import Floats
from cachenet.field.graph import Graph
from cachenet.field.plans import AnchorPlan, Samples
from cachenet.recovery.prior import Prior

if TYPE_CHECKING:
    from cachenet.field.dataset import Dataset
    from cachenet.scenario import Scenario

Decoder = Callable[[bytes], Any]
"""Checks a payload and turns it into values, with no side effect. Raises `MalformedError`."""


class Status(StrEnum):
    """How a window or a run ended, from best to worst."""

    CONVERGED = "converged"
    ROUND_LIMIT = "round_limit"
    DEGRADED = "degraded"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


def worst(*statuses: Status) -> Status:
    return max(statuses, key=list(Status).index, default=Status.CONVERGED)


class DivergedError(ArithmeticError):
    """A cache's iterates are not finite. Raise it instead of sending them; the window ends."""


@dataclass(frozen=True)
class Problem:
    """What every cache and the coordinator know before a run. It holds no reading."""

    window: int
    sensors: int
    prior: Prior
    anchor_plan: AnchorPlan
    """Its `coverage` lists each cache's sensors."""
    standardise: bool
    """The readings are in units of the user's, not at the scale of the paper's field."""
    encrypted: bool
    """Decides what a message weighs on the wire."""

    @property
    def size(self) -> int:
        """NW, the length of vec(X)."""
        return self.window * self.sensors


@dataclass(frozen=True)
class Task:
    """One cache's share of one window."""

    cache: int
    start: int
    samples: Samples
    graph: Graph
    """The connected part that this cache is in: the whole graph, unless caches were lost."""
    memory: dict[str, Any] = field(default_factory=dict)
    """Kept from window to window. A fault or a resume empties it in all caches at once, so it may
    save bytes or time, but must not change an estimate."""

    @property
    def neighbours(self) -> list[int]:
        return self.graph.neighbours[self.cache]


@dataclass(slots=True)
class Exchange:
    """Send payloads to some neighbours, and wait for those in `expect`: gives {neighbour: value}.

    The values come in the order of `expect`.
    A cache may run at most 4 messages ahead of a neighbour, as only the last few can be resent.
    """

    send: Mapping[int, bytes]
    expect: Mapping[int, Decoder]


@dataclass(slots=True)
class Consult:
    """Report to the controller, and wait for its reply: gives the decoded reply."""

    report: bytes
    expect: Decoder


class Busy(NamedTuple):
    """Yield at least every 0.1 s of a long computation, so that it is not taken for a hang."""


class Estimate(NamedTuple):
    field: Floats
    """vec(X̂), in the units of the samples."""
    status: Status = Status.CONVERGED
    stored: int | None = None
    """How many raw readings the cache holds, if more than its own samples."""


class Gather(NamedTuple):
    """Wait for every cache's `Consult`: gives {cache: value}, in rising order of cache."""

    expect: Decoder


class Residuals(NamedTuple):
    primal_squared: float
    dual_squared: float
    rho: float


@dataclass(slots=True)
class Reply:
    """Answer the gathered reports with one payload for all caches."""

    payload: bytes
    round: int
    """The number of exchanges so far."""
    residuals: Residuals | None = None


Solving = Generator[Exchange | Consult | Busy, Any, Estimate]
Steering = Generator[Gather | Reply | Busy, Any, Status]


class Method(ABC):
    """Subclasses are frozen dataclasses. Their fields travel to the caches, so they hold only
    numbers, text, None, arrays, and lists or text-keyed dicts of these."""

    @classmethod
    def configure(cls, scenario: "Scenario", problem: Problem, graph: Graph) -> Self:
        """Runs once, before any process starts. Raises `InputError` if the scenario is unfit."""
        return cls()

    @classmethod
    def check_data(cls, scenario: "Scenario", dataset: "Dataset", starts: range) -> Sequence[str]:
        """Warnings about scoring these windows. Raises `InputError` if the data is unfit."""
        return ()

    @abstractmethod
    def solve(self, problem: Problem, task: Task) -> Solving: ...

    def steer(self, problem: Problem, graph: Graph) -> Steering:
        """The default suits a method whose caches never consult."""
        yield from ()
        return Status.CONVERGED


def solve_window(method: Method, problem: Problem, task: Task) -> Solving:
    """What a driver runs for a cache: `solve`, around the prior's mean."""
    mean = problem.prior.mean
    if mean is None:
        return (yield from method.solve(problem, task))
    means = np.tile(mean, problem.window)
    anomalies = Samples(task.samples.entries, task.samples.values - means[task.samples.entries])
    estimate = yield from method.solve(
        problem, Task(task.cache, task.start, anomalies, task.graph, task.memory)
    )
    return estimate._replace(field=estimate.field + means)
