"""cosr-async: the paper's anchor alignment with no coordinator, no resending and no waiting.

Algorithm 1 needs both ends of an edge to hold equal multipliers, which one lost message undoes.
The relaxed ADMM of Bastianello, Carli, Schenato and Todescato ("Asynchronous Distributed
Optimization over Lossy Networks via Relaxed ADMM") does not. Each end of an edge keeps its own
target w over the edge's anchors. In a round, a cache

    moves x towards   argmin f(Ψᵀx) + (β/2) Σ ‖x[anchors] − w‖²   with its samples exact,
    sends each neighbour                q = 2 x[anchors] − w,
    and for each q that it hears sets   w ← w + α (q − w).

Each message stands alone, so a lost one harms nothing. At a fixed point q = w at both ends, and the
caches hold the optimum of the paper's problem. docs/cosr-async.md has the layout of a message.
"""

import math
import struct
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from cachenet.methods._subproblem import subproblem_for, weight_to_beat
from cachenet.plugin import (
    DivergedError,
    Estimate,
    Exchange,
    Floats,
    Graph,
    Indices,
    Interim,
    MalformedError,
    Method,
    Moments,
    Prior,
    Problem,
    Samples,
    Settings,
    Solving,
    Status,
    Task,
    derived,
    moments,
    numbers_of,
    pack_numbers,
    pooled_moments,
    pooled_scaling,
    recover,
    setting,
    spanning_tree,
)

RELAXATION = 0.85
"""α. Below 1 the iteration converges whatever is lost."""
COARSENESS = 0.5
"""A message is rounded to a step of at most this share of the disagreement on its edge."""
_ASKS, _HAS_MOMENTS, _BITS = 0x80, 0x40, 0x3F
_LATTICE = struct.Struct("<bh")
"""The step as a power of 2, and the lowest level in sixteenths."""
_three_numbers = numbers_of(3)


@dataclass(frozen=True)
class CosrAsync(Method):
    """The paper's anchors, over links that lose, delay and sleep."""

    rank = 35
    scalable = True
    reads = ("anchors", "anchor_strategy", "max_rounds")

    tolerance: float | None = setting(
        None, "Bound on the relative residuals. Default: chosen per window.", flag="NUMBER", gt=0
    )
    max_rounds: int = derived(0)

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        return replace(super().configure(scenario, problem, graph), max_rounds=scenario.max_rounds)

    def advice(self, status: Status) -> str:
        if status is Status.DIVERGED:
            return "diverged: try --set standardise=true"
        return (
            f"ended before all neighbours agreed, at max_rounds = {self.max_rounds} or when one "
            "stayed silent for too long: raise --max-rounds or --tolerance, or use better links"
        )

    def solve(self, problem: Problem, task: Task) -> Solving:
        if not task.neighbours:
            return (yield from recover(problem.prior, task.samples, problem.standardise))
        plan, tally, patience = problem.anchor_plan, _Tally(problem, task), _Patience()
        edges = {
            each: _Edge(plan.entries(task.cache, each, task.start, problem.window), patience)
            for each in task.neighbours
        }
        decoders = {each: edge.decode for each, edge in edges.items()}
        rounds = iter(range(self.max_rounds))

        # First the scale, since the two ends of an edge must mean the same by β.
        while (pooled := tally.total()) is None:
            if next(rounds, None) is None:
                alone = yield from recover(problem.prior, task.samples, problem.standardise)
                return Estimate(alone.field, Status.ROUND_LIMIT)
            send = {each: _packed(False, side, None) for each, side in tally.owed().items()}
            tally.take((yield Exchange(send, decoders, reliable=False)))

        scaling = pooled_scaling([pooled], deviation=1.0)
        samples = Samples(task.samples.entries, scaling.remove(task.samples.values))
        beta, tolerance = _tuning(problem.prior, pooled[0])
        tolerance = self.tolerance or tolerance
        anchors = np.concatenate([edge.anchors for edge in edges.values()])
        local = yield from subproblem_for(problem.prior, samples, anchors, beta)
        for edge in edges.values():
            edge.target = local.x[edge.anchors]
        quiet = 0
        for _ in rounds:
            owed = tally.owed()
            send = {
                each: payload
                for each, edge in edges.items()
                if (payload := edge.speak(local.x, owed.get(each), tolerance))
            }
            heard = yield Exchange(send, decoders, reliable=False)
            tally.take(heard)
            for each, edge in edges.items():
                edge.listen(heard.get(each), tolerance)
            if heard or local.unsettled > (tolerance / 4) ** 2:
                yield from local.pull(np.concatenate([e.target for e in edges.values()]), beta)
                quiet = 0
            if problem.traced:
                yield Interim(scaling.restore(local.x))
            quiet = 0 if send else quiet + 1
            if quiet > patience.rounds:
                break
        status = Status.CONVERGED if all(e.agreed for e in edges.values()) else Status.ROUND_LIMIT
        return Estimate(scaling.restore(local.x), status)


def _tuning(prior: Prior, samples: float) -> tuple[float, float]:
    """β and the default tolerance, for readings with a mean square of 1."""
    if prior.quadratic:
        return 16.0, 0.006
    weight = weight_to_beat(prior, samples)
    return 3.0 * weight, 0.025 / weight**0.25


class _Message(NamedTuple):
    asks: bool
    side: Moments | None
    q: Floats | None


class _Tally:
    """Adds up the moments of all samples along the spanning tree, in spite of losses.

    A cache tells a neighbour in the tree the total of its own side, once it knows that. It repeats
    it until it hears anchor values, which only a cache that knows the whole total sends.
    """

    def __init__(self, problem: Problem, task: Task) -> None:
        own = moments(task.samples.values, problem.standardise)
        self._tree = spanning_tree(task.graph).neighbours[task.cache]
        self._sides = {task.cache: own}
        self._unaware = set(self._tree)

    def total(self, without: int | None = None) -> Moments | None:
        """Give the moments of all samples but those behind one neighbour, if they are known."""
        if any(each not in self._sides and each != without for each in self._tree):
            return None
        return pooled_moments(side for each, side in sorted(self._sides.items()) if each != without)

    def owed(self) -> dict[int, Moments]:
        """Give, for each neighbour that may still lack them, the moments of this side."""
        return {each: side for each in sorted(self._unaware) if (side := self.total(each))}

    def take(self, heard: dict[int, _Message]) -> None:
        for each, message in heard.items():
            if message.side:
                self._sides[each] = message.side
            if message.q is not None:
                self._unaware.discard(each)


class _Patience:
    """How long answers take on a cache's links. Nothing else tells a cache how bad they are."""

    def __init__(self) -> None:
        self._count, self._sum, self._longest = 1, 1, 1

    def note(self, wait: int) -> None:
        self._count, self._sum = self._count + 1, self._sum + wait
        self._longest = max(self._longest, wait)

    @property
    def repeats(self) -> int:
        """How often to say something, for one copy to arrive on average."""
        return round(self._sum / self._count)

    @property
    def rounds(self) -> int:
        """After so much silence, a neighbour is taken to have nothing more to say."""
        return 6 + 4 * self._longest


class _Edge:
    """One end of an edge: its target w, and when it speaks.

    An end asks, in every round, from when its q moves or what it hears differs from w, until it
    hears a q that agrees with w. An end that is asked answers. Otherwise it is silent.
    """

    def __init__(self, anchors: Indices, patience: _Patience) -> None:
        self.anchors, self._patience = anchors, patience
        self.target = self._told = np.zeros(len(anchors))
        self._residual = math.inf
        self._asking, self._answers, self._waited = True, 0, 0
        self.agreed = False

    def speak(self, x: Floats, side: Moments | None, tolerance: float) -> bytes | None:
        """Give this round's payload, if there is anything to say."""
        q = 2 * x[self.anchors] - self.target
        if _rms(q - self._told) > tolerance:
            self._asking, self._told = True, q
        # A neighbour that was never heard may still be waiting for the scale.
        if self._waited > self._patience.rounds and self._residual < math.inf:
            self._asking = False
        if not (self._asking or self._answers):
            return None
        self._answers = max(self._answers - 1, 0)
        # A step above the tolerance would keep the edge asking about its own rounding.
        step = max(COARSENESS * min(self._residual, 0.5), tolerance)
        return _packed(self._asking, side, q, step)

    def listen(self, message: _Message | None, tolerance: float) -> None:
        """End the round with what was heard, if anything."""
        self._waited += self._asking
        if message is None or message.q is None:
            return
        if self._asking:
            self._patience.note(self._waited)
        change = message.q - self.target
        self.target = self.target + RELAXATION * change
        self._residual, self._waited = _rms(change), 0
        self._asking = self._residual > tolerance
        self.agreed = self._residual <= 3 * tolerance
        if message.asks:
            self._answers = self._patience.repeats

    def decode(self, payload: bytes) -> _Message:
        """Undo `_packed`."""
        if not payload:
            raise MalformedError("it is empty")
        flags, rest, side, q = payload[0], payload[1:], None, None
        if flags & _HAS_MOMENTS:
            side, rest = _three_numbers(rest[:24]), rest[24:]
            if min(side[0], side[2]) < 0:
                raise MalformedError("its count or its sum of squares is negative")
        bits, count = flags & _BITS, len(self.anchors)
        if len(rest) != (bits and _LATTICE.size + (count * bits + 7) // 8):
            raise MalformedError(f"its length does not suit {count} values of {bits} bits")
        if bits:
            exponent, lowest = _LATTICE.unpack_from(rest)
            digits = np.frombuffer(rest, np.uint8, offset=_LATTICE.size)
            table = np.unpackbits(digits, count=count * bits).reshape(count, bits)
            q = lowest / 16 + table.dot(2.0 ** np.arange(exponent, exponent + bits))
        return _Message(bool(flags & _ASKS), side, q)


def _packed(asks: bool, side: Moments | None, q: Floats | None, step: float = 1.0) -> bytes:
    """A byte of flags, the moments if any, and q on a lattice with at most this step.

    The lattice stays where it is from message to message, so values that rest are sent alike.
    """
    if side and not all(map(math.isfinite, side)):
        raise DivergedError
    flags, body = _ASKS * asks, b""
    if side:
        flags, body = flags | _HAS_MOMENTS, pack_numbers(*side)
    if q is not None:
        # Next to readings of size 1, anything beyond this has exploded.
        if not np.abs(q).max(initial=0) < 2000:
            raise DivergedError
        exponent, lowest = min(max(math.floor(math.log2(step)), -45), 10), math.floor(16 * q.min())
        levels = np.rint((q - lowest / 16) * 2.0**-exponent).astype(np.int64)
        bits = max(int(levels.max()).bit_length(), 1)
        digits = np.packbits(levels[:, None] >> np.arange(bits) & 1)
        flags, body = flags | bits, body + _LATTICE.pack(exponent, lowest) + digits.tobytes()
    return bytes([flags]) + body


def _rms(values: Floats) -> float:
    return math.sqrt(values.dot(values) / len(values))
