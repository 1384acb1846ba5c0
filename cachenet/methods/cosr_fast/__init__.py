"""cosr-fast: Algorithm 1's problem, solved in few rounds of short messages.

Each cache solves its own subproblem well between rounds, and tells its neighbours its anchor values
in a few bits each. The controller hears from the caches only at checks, and names the next one.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cachenet.methods._subproblem import subproblem_for
from cachenet.methods.cosr_fast.consensus import Consensus
from cachenet.methods.cosr_fast.control import (
    Agreement,
    Allowance,
    Costs,
    Opening,
    Progress,
    Ruling,
)
from cachenet.methods.cosr_fast.tuning import detail, is_ringing, rounds_needed, tuning_for
from cachenet.plugin import (
    Consult,
    Estimate,
    Gather,
    Graph,
    InputError,
    Interim,
    Method,
    Problem,
    Reply,
    Residuals,
    Samples,
    Settings,
    Solving,
    Status,
    Steering,
    Task,
    derived,
    pooled_scaling,
    round_limit_advice,
    setting,
)

DEFAULT_BITS = 2
# A user's tolerance may be met in any round.
EARLY_CHECK = 2


@dataclass(frozen=True)
class CosrFast(Method):
    """The paper's anchors, in few rounds of quantised messages."""

    rank = 20
    scalable = True
    any_graph = True
    reads = ("anchors", "anchor_strategy", "max_rounds")

    tolerance: float | None = setting(
        None, "Bound on the relative residuals. Default: chosen per window.", flag="NUMBER", gt=0
    )
    bits: int | None = setting(None, "Bits per anchor value. Default: 2.", flag="BITS", ge=1, le=16)
    byte_budget: int | None = setting(None, "Most overhead bytes in a window.", flag="BYTES", ge=1)
    max_rounds: int = derived(0)
    least_cost: int = derived(0)
    """Of a window on the whole graph. The parts of a split graph share the budget by theirs."""

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        budget = scenario.byte_budget
        for bits in [scenario.bits] if scenario.bits else range(DEFAULT_BITS, 0, -1):
            least = Costs.of(problem, graph, bits).least
            if budget is None or least <= budget:
                return cls(scenario.tolerance, bits, budget, scenario.max_rounds, least)
        raise InputError(
            f"byte_budget = {budget} does not pay for one round of {bits}-bit messages: "
            f"use at least {least}, or fewer anchors"
        )

    def advice(self, status: Status) -> str:
        if status is Status.DIVERGED:
            return "diverged: try --set standardise=true"
        if self.byte_budget:
            return (
                f"hit the round limit that byte_budget = {self.byte_budget} allows: "
                "more buys a closer estimate"
            )
        return round_limit_advice(self.max_rounds)

    def solve(self, problem: Problem, task: Task) -> Solving:
        prior, opening = problem.prior, Opening(problem.standardise)
        agreement: Agreement = yield Consult(
            opening.pack_moments(task.samples.values), opening.agreement
        )
        tuning = tuning_for(prior, agreement.samples)
        samples = Samples(task.samples.entries, agreement.scaling.remove(task.samples.values))
        edges = Consensus(problem, task, self.bits or DEFAULT_BITS)
        local = yield from subproblem_for(prior, samples, edges.entries, tuning.beta(1))
        yield from edges.introduce(local.x)
        round_, check, relaxation = 1, agreement.wait, tuning.relaxation
        while True:
            yield from local.pull(edges.target, tuning.beta(round_))
            if problem.traced:
                yield Interim(agreement.scaling.restore(local.x))
            if round_ == check:
                gap, change = edges.residuals(local.x)
                fine = detail(local.x, local.coefficients(), agreement.samples)
                if round_ < tuning.settled and not local.is_rough(agreement.samples):
                    fine = 0.0
                own = Progress(gap + local.unsettled, change, fine)
                verdict: Ruling = yield Consult(own.pack(), Ruling.unpack)
                if not verdict.wait:
                    return Estimate(agreement.scaling.restore(local.x))
                check += verdict.wait
                if verdict.damp:
                    relaxation = 1.0
            round_ += 1
            rescale = tuning.beta(round_ - 1) / tuning.beta(round_)
            yield from edges.exchange(local.x, relaxation, rescale)

    def steer(self, problem: Problem, graph: Graph) -> Steering:
        opening = Opening(problem.standardise)
        moments = (yield Gather(opening.moments)).values()
        samples = sum(count for count, _, _ in moments)
        tuning = tuning_for(problem.prior, samples)
        allowance = self._allowance(problem, graph)
        round_ = allowance.grant(EARLY_CHECK if self.tolerance else tuning.first_check)
        agreement = Agreement(round_, samples, pooled_scaling(moments, deviation=1.0))
        yield Reply(opening.pack_agreement(agreement), round=0)
        while True:
            reports = yield Gather(Progress.unpack)
            mean = Progress(*np.mean(list(reports.values()), axis=0).tolist())
            residual = math.sqrt(mean.primal + mean.dual)
            excess = residual / (self.tolerance or tuning.tolerance(mean.detail, round_))
            wanted = rounds_needed(round_, excess)
            if not self.tolerance and round_ < tuning.settled:
                wanted = min(wanted, tuning.settled - round_)
            wait = allowance.grant(wanted) if excess > 1 else 0
            residuals = Residuals(mean.primal, mean.dual, tuning.beta(round_))
            yield Reply(Ruling(wait, is_ringing(round_, residual)).pack(), round_, residuals)
            if not wait:
                return Status.ROUND_LIMIT if excess > 1 else Status.CONVERGED
            round_ += wait

    def _allowance(self, problem: Problem, graph: Graph) -> Allowance:
        costs = Costs.of(problem, graph, self.bits or DEFAULT_BITS)
        if self.byte_budget is None:
            return Allowance(costs, self.max_rounds, math.inf)
        return Allowance(costs, self.max_rounds, self.byte_budget * costs.least // self.least_cost)
