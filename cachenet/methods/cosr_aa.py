"""CoSR-AA: Algorithm 1 of the paper, with its residuals, adaptive ρ and stopping rule.

A cache minimises f(z̃) under three kinds of constraint on x = Ψz. Each only selects entries:

    x[samples] = y             weight 1
    x[anchors of e] = v_e      weight 2, for each of its edges e
    x = Ψz̃                     weight 1

Stacked, they read x[entries] = t with weights w, and u = (λ, μ, Ψξ) / ρ holds their multipliers.
Let S scatter w times its argument back to the entries. Ψ is orthonormal, so the matrix that the
paper inverts is Ψᵀ diag(d) Ψ with d = S1, and the z-update is x = (St − Su) / d.

Adding the residual x[entries] − t to u then leaves Su = St_before − St, which is also the dual
residual over ρ. So λ and μ need not be stored.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cachenet.plugin import (
    Consult,
    DivergedError,
    Estimate,
    Exchange,
    Floats,
    Gather,
    Graph,
    Indices,
    Interim,
    MalformedError,
    Method,
    Prior,
    Problem,
    Reply,
    Residuals,
    Samples,
    Scaling,
    Settings,
    Solving,
    Status,
    Steering,
    Task,
    answer_scaling,
    ask_scaling,
    derived,
    numbers_of,
    pack_array,
    pack_numbers,
    packed_doubles,
    round_limit_advice,
    setting,
)

# The paper's thresholds are absolute, and suit readings with about this standard deviation.
DEVIATION = 3.0
# The iterates have exploded once ‖r‖² is this many times its first value.
EXPLOSION = 1e12
_STOP = b""
_DOUBLE = np.dtype("<f8")
_one_number = numbers_of(1)


@dataclass(frozen=True)
class CosrAA(Method):
    """The paper's method: consensus ADMM, with neighbours agreeing at anchors only."""

    rank = 10
    reads: ClassVar[tuple[str, ...]] = ("anchors", "anchor_strategy", "max_rounds")

    primal_tolerance: float = setting(0.004, "ε_pri, the bound on ‖r‖².", ge=0)
    dual_tolerance: float = setting(1.5, "ε_dual, the bound on ‖s‖².", ge=0)
    rho: float = setting(10.0, "The first penalty ρ.", gt=0)
    rho_factor: float = setting(2.0, "τ, the factor by which ρ changes.", gt=1)
    rho_imbalance: float = setting(10.0, "η, the ratio of residuals at which ρ changes.", gt=1)
    max_rho_changes: int = setting(10, "Most changes of ρ in a window.", ge=0)
    max_rounds: int = derived(0)

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        return replace(super().configure(scenario, problem, graph), max_rounds=scenario.max_rounds)

    def advice(self, status: Status) -> str:
        if status is Status.DIVERGED:
            return "diverged: try --set standardise=true, or a lower max_rho_changes"
        return round_limit_advice(self.max_rounds)

    def anchors(self, problem: Problem, task: Task, neighbour: int) -> Indices:
        return problem.anchor_plan.entries(task.cache, neighbour, task.start, problem.window)

    def solve(self, problem: Problem, task: Task) -> Solving:
        scaling = Scaling()
        if problem.standardise:
            scaling = yield from ask_scaling(task.samples.values)
        neighbours = task.neighbours
        anchors = {neighbour: self.anchors(problem, task, neighbour) for neighbour in neighbours}
        expect = {neighbour: packed_doubles(len(each)) for neighbour, each in anchors.items()}
        ends = itertools.accumulate((8 * len(each) for each in anchors.values()), initial=0)
        slices = itertools.starmap(slice, itertools.pairwise(ends))
        shares = list(zip(neighbours, slices, strict=True))
        admm = AnchoredAdmm(
            problem.prior,
            Samples(task.samples.entries, scaling.remove(task.samples.values)),
            list(anchors.values()),
            prior_weight=DEVIATION**-2 if problem.prior.quadratic else 1.0,
        )
        check_own = packed_doubles(sum(map(len, anchors.values())))
        rho: float | None = self.rho
        while rho is not None:
            own = pack_array(admm.update(rho))
            try:
                check_own(own)
            except MalformedError:
                raise DivergedError from None
            theirs = yield Exchange({to: own[share] for to, share in shares}, expect)
            primal, dual = admm.align(np.frombuffer(b"".join(theirs.values()), _DOUBLE))
            if not math.isfinite(primal + dual):
                raise DivergedError
            if problem.traced:
                yield Interim(scaling.restore(admm.x))
            rho = yield Consult(pack_numbers(primal, dual), _next_rho)
        return Estimate(scaling.restore(admm.x))

    def steer(self, problem: Problem, graph: Graph) -> Steering:
        if problem.standardise:
            yield from answer_scaling(DEVIATION)
        gather = Gather(numbers_of(2))
        round_, rho, changes, ceiling = 0, self.rho, 0, math.inf
        while True:
            round_ += 1
            reports = yield gather
            # Every cache waits for this, and a plain loop is quicker than zip and sum.
            primal = dual = 0.0
            for own_primal, own_dual in reports.values():
                primal += own_primal
                dual += own_dual
            residuals = Residuals(primal, dual, rho)
            if round_ == 1:
                ceiling = EXPLOSION * max(primal, 1.0)
            if status := self._outcome(residuals, round_, ceiling):
                yield Reply(_STOP, round_, residuals)
                return status
            # Uncapped, as the paper has it, ρ can oscillate for ever and the iterates blow up.
            if changes < self.max_rho_changes:
                rho = self._balanced_rho(residuals)
                changes += rho != residuals.rho
            yield Reply(pack_numbers(rho), round_, residuals)

    def _outcome(self, residuals: Residuals, round_: int, ceiling: float) -> Status | None:
        primal, dual, _ = residuals
        if primal <= self.primal_tolerance and dual <= self.dual_tolerance:
            return Status.CONVERGED
        if primal > ceiling:
            return Status.DIVERGED
        return Status.ROUND_LIMIT if round_ >= self.max_rounds else None

    def _balanced_rho(self, residuals: Residuals) -> float:
        """ρτ if ‖r‖ > η‖s‖, ρ/τ if ‖s‖ > η‖r‖, else ρ."""
        primal, dual, rho = residuals
        ratio = self.rho_imbalance * self.rho_imbalance
        if primal > ratio * dual:
            return min(rho * self.rho_factor, 1e100)
        return max(rho / self.rho_factor, 1e-100) if dual > ratio * primal else rho


def _next_rho(payload: bytes) -> float | None:
    if payload == _STOP:
        return None
    (rho,) = _one_number(payload)
    if rho <= 0:
        raise MalformedError("ρ is not positive")
    return float(rho)


# NumPy converts a plain float anew in every operation.
_HALF = np.array(0.5)


class AnchoredAdmm:
    """One cache's iterates, for the `anchors` of each of its edges."""

    def __init__(
        self, prior: Prior, samples: Samples, anchors: Sequence[Indices], prior_weight: float = 1.0
    ) -> None:
        size, sampled = len(prior.weights), len(samples.entries)
        self._prior, self._prior_weight = prior, prior_weight
        # The last `size` constraints select every entry, and need no index.
        self._entries = np.concatenate([samples.entries, *anchors])
        indexed, on_anchors = slice(-size), slice(sampled, -size)
        self._w = np.ones(len(self._entries) + size)
        self._w[on_anchors] = 2
        self._over_d = 1 / self._scatter(self._w[indexed], self._w[-size:])

        # These arrays are updated in place, through views that are made once.
        self._t, self._selected = np.zeros((2, len(self._w)))
        self._t[:sampled] = samples.values
        self._wt = self._t[indexed].copy()
        self._v, self._twice_v = self._t[on_anchors], self._wt[sampled:]
        self._sparse, self.x = self._t[-size:], self._selected[-size:]
        self._own, self._indexed = self._selected[on_anchors], self._selected[indexed]

        self._st = self._scatter(self._wt, self._sparse)
        self._su, self._xi = -self._st, np.zeros(size)
        self._rho = 1.0
        self._prox = prior.proximal(prior_weight)

    def update(self, rho: float) -> Floats:
        """Begin a round. Gives x[anchors of e], edge after edge, until the next.

        x ← (St − Su) / d
        """
        if rho != self._rho:
            self._rescale(rho)
        np.multiply(self._st - self._su, self._over_d, self.x)
        self.x.take(self._entries, None, self._indexed, "clip")
        return self._own

    def align(self, theirs: Floats) -> tuple[float, float]:
        """End it with the neighbours' anchor values. Gives this cache's terms of ‖r‖² and ‖s‖².

        z̃ ← prox_{f/ρ}(Ψᵀ(x + Ψξ/ρ))
        Ψξ/ρ ← Ψξ/ρ + x − Ψz̃
        v_e ← (own + theirs) / 2
        r = x[entries] − t,  ‖r‖² = Σ w r²
        s = ρ (St_before − St)
        """
        basis, shifted = self._prior.basis, self.x + self._xi
        self._sparse[:] = basis.synthesise(self._prox(basis.analyse(shifted)))
        self._xi = shifted - self._sparse
        np.multiply(self._own + theirs, _HALF, self._v)
        np.add(self._v, self._v, self._twice_v)
        r, st = self._selected - self._t, self._scatter(self._wt, self._sparse)
        self._su, self._st = self._st - st, st
        return float(r.dot(self._w * r)), self._rho * self._rho * float(self._su.dot(self._su))

    def _rescale(self, rho: float) -> None:
        """u ← (u − r) ρ_before / ρ + r, since the paper adds the last residual at the new ρ."""
        r, kept = self._selected - self._t, self._rho / rho
        indexed, whole = np.split(self._w * r, [len(self._entries)])
        self._su = kept * self._su + (1 - kept) * self._scatter(indexed, whole)
        self._xi = kept * self._xi + (1 - kept) * whole
        self._rho, self._prox = rho, self._prior.proximal(self._prior_weight / rho)

    def _scatter(self, indexed: Floats, whole: Floats) -> Floats:
        """The transpose of x ↦ (x[samples and anchors], x)."""
        return np.bincount(self._entries, indexed, len(whole)) + whole
