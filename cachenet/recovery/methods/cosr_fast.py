"""cosr-fast: Algorithm 1's problem, solved in few rounds of short messages.

Each cache solves its own subproblem well between rounds, and tells its neighbours its anchor values
in a few bits each. The controller hears from the caches only at checks, and names the next one.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from cachenet.arrays import Floats
from cachenet.errors import InputError
from cachenet.field.graph import Graph
from cachenet.field.plans import Samples
from cachenet.recovery.fast.consensus import Consensus
from cachenet.recovery.fast.control import STOP, Costs, Opening, Progress, Terms, rounds_to_wait
from cachenet.recovery.fast.subproblem import GaussianSubproblem, SparseSubproblem, Subproblem
from cachenet.recovery.interface import (
    Consult,
    Estimate,
    Gather,
    Method,
    Problem,
    Reply,
    Residuals,
    Solving,
    Status,
    Steering,
    Task,
)
from cachenet.recovery.prior import Prior
from cachenet.recovery.scaling import pooled_scaling

if TYPE_CHECKING:
    from cachenet.scenario import Scenario

DEFAULT_BITS = 2
LONGEST_WAIT = 50


class Tuning(NamedTuple):
    """Constants for readings of unit mean square."""

    first_beta: float
    beta_growth: float
    last_beta: float
    relaxation: float
    first_check: int
    detail_share: float
    """The default tolerance is this times the detail, but between the next two."""
    tightest: float
    loosest: float

    @staticmethod
    def of(prior: Prior, samples: int) -> "Tuning":
        if prior.quadratic:
            return GAUSSIAN
        # β has to stand up to the weights of the coefficients that the samples can determine.
        weight = float(np.sort(prior.weights)[min(samples, len(prior.weights) - 1)])
        first, growth, last, *_ = SPARSE
        return SPARSE._replace(
            first_beta=first * weight, beta_growth=growth * weight, last_beta=last * weight
        )

    def beta(self, round_: int) -> float:
        return min(self.first_beta + self.beta_growth * (round_ - 1), self.last_beta)

    def tolerance(self, detail: float) -> float:
        return min(max(self.detail_share * detail, self.tightest), self.loosest)


SPARSE = Tuning(1.2, 0.04, 4.0, 1.7, 8, 2.2, 0.02, 0.07)
GAUSSIAN = Tuning(1.5, 1.2, 30.0, 1.3, 5, 0.7, 0.004, 0.05)


@dataclass(frozen=True)
class CosrFast(Method):
    tolerance: float | None
    bits: int
    max_rounds: int
    byte_budget: int | None
    least_cost: int
    """Of a window on the whole graph. The parts of a split graph share the budget by theirs."""

    @classmethod
    def configure(cls, scenario: "Scenario", problem: Problem, graph: Graph) -> Self:
        budget = scenario.byte_budget
        for bits in [scenario.bits] if scenario.bits else range(DEFAULT_BITS, 0, -1):
            least = Costs.of(problem, graph, bits).least
            if budget is None or least <= budget:
                return cls(scenario.tolerance, bits, scenario.max_rounds, budget, least)
        raise InputError(
            f"byte_budget = {budget} does not pay for one round of {bits}-bit messages: "
            f"use at least {least}, or fewer anchors"
        )

    def solve(self, problem: Problem, task: Task) -> Solving:
        prior, opening = problem.prior, Opening(problem.standardise)
        terms: Terms = yield Consult(opening.pack_moments(task.samples.values), opening.terms)
        tuning = Tuning.of(prior, terms.samples)
        samples = Samples(task.samples.entries, terms.scaling.remove(task.samples.values))
        edges = Consensus(problem, task, self.bits)
        local: Subproblem = (
            GaussianSubproblem(prior, samples, edges.entries)
            if prior.quadratic
            else SparseSubproblem(prior, samples, edges.entries, tuning.first_beta)
        )
        yield from local.start()
        yield from edges.introduce(local.x)
        round_, check = 1, terms.wait
        while True:
            yield from local.pull(edges.target, tuning.beta(round_))
            if round_ == check:
                gap, change = edges.residuals(local.x)
                detail = _detail(prior, local.x, terms.samples)
                report = Progress(gap + local.unsettled, change, detail).pack()
                check += yield Consult(report, rounds_to_wait)
                if round_ == check:
                    return Estimate(terms.scaling.restore(local.x))
            round_ += 1
            rescale = tuning.beta(round_ - 1) / tuning.beta(round_)
            yield from edges.exchange(local.x, tuning.relaxation, rescale)

    def steer(self, problem: Problem, graph: Graph) -> Steering:
        opening = Opening(problem.standardise)
        moments = (yield Gather(opening.moments)).values()
        samples = sum(count for count, _, _ in moments)
        tuning = Tuning.of(problem.prior, samples)
        allowance = self._allowance(problem, graph)
        round_ = allowance.grant(2 if self.tolerance else tuning.first_check)
        terms = Terms(round_, samples, pooled_scaling(moments, deviation=1.0))
        yield Reply(opening.pack_terms(terms), round=0)
        while True:
            reports = yield Gather(Progress.unpack)
            primal, dual, detail = np.mean(list(reports.values()), axis=0).tolist()
            residuals = Residuals(primal, dual, tuning.beta(round_))
            excess = math.sqrt(primal + dual) / (self.tolerance or tuning.tolerance(detail**0.5))
            wait = allowance.grant(_rounds_needed(round_, excess)) if excess > 1 else 0
            yield Reply(bytes([wait]) if wait else STOP, round_, residuals)
            if not wait:
                return Status.ROUND_LIMIT if excess > 1 else Status.CONVERGED
            round_ += wait

    def _allowance(self, problem: Problem, graph: Graph) -> "_Allowance":
        if self.byte_budget is None:
            return _Allowance(self.max_rounds, 0, Costs(0, 0, 0))
        costs = Costs.of(problem, graph, self.bits)
        share = self.byte_budget * costs.least // self.least_cost
        return _Allowance(self.max_rounds, share - costs.opening, costs)


@dataclass
class _Allowance:
    """The rounds and bytes that a window has left."""

    rounds: int
    bytes: int
    costs: Costs

    def grant(self, wanted: int) -> int:
        """Take up to `wanted` rounds, and the check that ends them."""
        self.bytes -= self.costs.check
        if self.bytes < self.costs.round:
            return 0
        affordable = self.bytes // self.costs.round if self.costs.round else wanted
        granted = min(wanted, self.rounds, affordable)
        self.rounds -= granted
        self.bytes -= granted * self.costs.round
        return granted


def _rounds_needed(round_: int, excess: float) -> int:
    """Residuals fall about as 1 / round². A guess of more than as many again is not trusted."""
    return math.ceil(min(round_ * (math.sqrt(excess) - 1), round_, LONGEST_WAIT)) or 1


def _detail(prior: Prior, x: Floats, samples: int) -> float:
    """The mean square of x outside its samples / 3 largest coefficients.

    That many are about what the samples determine, so the rest tells the size of the error.
    """
    squares = np.sort(prior.basis.analyse(x) ** 2)
    return float(squares[: len(x) - min(samples // 3, len(x))].sum()) / len(x)
