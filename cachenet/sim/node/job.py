"""What a driver is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from cachenet.base.arrays import Floats
from cachenet.recovery.interface import Estimate, Method, Problem, Residuals, Status
from cachenet.recovery.options import Code
from cachenet.sim.protocol.channel import Channel, Delivery
from cachenet.sim.protocol.ledger import Ledger
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples


@dataclass(frozen=True)
class Job:
    """All that stays the same from window to window."""

    method_name: str
    method: Method
    problem: Problem
    graph: Graph
    channel: Channel
    timeout: float
    code: Code | None = None
    """The file of a user's method, which every cache must hold a copy of."""
    transcribed: bool = False
    """Whether to fill `Solution.transcript`."""
    most_rounds: int = 30_000
    """A method that exchanges or consults more often than this in a window is taken to be stuck."""
    scheduler_hints: bool = True
    allow_missing_links: bool = False
    """Whether to start although some links between caches never connected."""


class Effort(NamedTuple):
    """What one window took one cache: seconds of computing and of waiting, and bytes of memory.

    `peak_memory` is that of the cache's process so far. The inline driver gives 0 for it.
    """

    computing: float
    waiting: float
    peak_memory: int


@dataclass
class Solution:
    """One solved window."""

    estimates: dict[int, Estimate] = field(default_factory=dict)
    """Without the caches that were lost or diverged."""
    status: Status = Status.CONVERGED
    rounds: int = 0
    residuals: dict[int, Residuals] = field(default_factory=dict)
    """By round, for a method that reports them."""
    ledger: Ledger = field(default_factory=Ledger)
    delivery: Delivery = field(default_factory=Delivery)
    interims: dict[int, dict[int, Floats]] = field(default_factory=dict)
    """By round and cache, each `Interim` field. Late rounds are thinned out geometrically."""
    transcript: bytearray = field(default_factory=bytearray)
    """A `transcript.row` for each peer and control message, if the job is `transcribed`."""
    efforts: dict[int, Effort] = field(default_factory=dict)
    states: dict[int, bytes] = field(default_factory=dict)
    """For a stateful method, the latest packed state of every cache that has one, lost or not."""

    def record(self, round_: int, residuals: Residuals) -> None:
        """The parts of a split graph add up; ρ is then that of the first to report."""
        if other := self.residuals.get(round_):
            residuals = Residuals(other[0] + residuals[0], other[1] + residuals[1], other.rho)
        self.residuals[round_] = residuals


class Driver(Protocol):
    def restore(self, states: Mapping[int, bytes]) -> None:
        """Go on from the `Solution.states` of an earlier run. Call it before the first `solve`."""

    def solve(
        self, start: int, samples: Mapping[int, Samples], channel: Channel | None = None
    ) -> Solution:
        """Recover the window that begins at step `start`, from each cache's samples.

        `channel` is what this window meets, if that is not the job's. It decides the graph too.
        """

    def finish(self) -> Ledger:
        """Tell the caches to stop, and give the bytes that belong to no finished window."""

    def close(self) -> None:
        """Leave no socket or process behind."""
