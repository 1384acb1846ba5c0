"""CHOCO: gradient steps, with gossip that sends only the largest changes.

After Koloskova, Stich and Jaggi, "Decentralized Stochastic Optimization and Gossip Algorithms with
Compressed Communication". A cache holds coefficients z, and public copies ẑ of its own and of each
neighbour's. With s = ½ ‖(Ψz)[samples] − y‖², for readings with a mean square of 1, a round is

    z ← prox_{ηλf/C}(z − η∇s(z))
    ẑ ← ẑ + top_k(z − ẑ)                   the k largest entries, which it also sends
    z ← z + γ Σ_neighbours w (ẑ′ − ẑ)

with Metropolis's weights w. If k is all entries and γ = 1, that is plain decentralised gradient
descent. A constant step leaves it near the LASSO's optimum, and not on it.

Ours takes the whole gradient in place of a stochastic one, adds the prior's proximal step, and
stops after a fixed number of rounds. Without `choco_resend`, a lost change is never made up.
"""

import math
from dataclasses import dataclass

import numpy as np

from cachenet.plugin import (
    DivergedError,
    Estimate,
    Exchange,
    Floats,
    Indices,
    Interim,
    Method,
    Problem,
    Solving,
    Status,
    Task,
    ValueBits,
    agree_scaling,
    pack_sparse,
    setting,
    sparse_of,
)


@dataclass(frozen=True)
class Choco(Method, ValueBits):
    """Compressed gossip."""

    rank = 130

    choco_rounds: int = setting(600, "Rounds in a window.", ge=1)
    choco_share: float = setting(
        0.1, "Share of the coefficients in a message. 1 is no compression.", gt=0, le=1
    )
    choco_gossip: float = setting(0.3, "γ, the step towards the neighbours.", gt=0, le=1)
    choco_penalty: float | None = setting(
        None, "λ. Default: 0.02 for a Gaussian prior, else 0.1 over the mean weight.", gt=0
    )
    choco_step: float = setting(1.0, "η, the gradient step.", gt=0, lt=2)
    choco_resend: bool = setting(True, "Resend lost messages, as the method assumes.")

    def advice(self, status: Status) -> str:
        return "diverged: lower choco_gossip, raise choco_share, or resend"

    def solve(self, problem: Problem, task: Task) -> Solving:
        scaling = yield from agree_scaling(problem, task)
        entries, y = task.samples.entries, scaling.remove(task.samples.values)
        prior, basis, size, step = problem.prior, problem.prior.basis, problem.size, self.choco_step
        penalty = self.choco_penalty or (0.02 if prior.quadratic else 0.1 / prior.weights.mean())
        prox = prior.proximal(step * penalty / len(task.graph.caches))
        weights = task.graph.mixing_weights(task.cache)
        decode = sparse_of(size, self.value_bits)
        expect = dict.fromkeys(task.neighbours, decode)
        count = math.ceil(self.choco_share * size)

        x, public = np.zeros((2, size))
        theirs = {each: np.zeros(size) for each in task.neighbours}
        for _ in range(self.choco_rounds):
            x[entries] -= step * (x[entries] - y)
            z = prox(basis.analyse(x))
            change = z - public
            if not change.dot(change) < 1e4 * size:  # The readings are of size 1.
                raise DivergedError
            payload = pack_sparse(change, _largest(change, count), self.value_bits)
            public += decode(payload)  # As rounded, so that it equals the neighbours' copies.
            send = dict.fromkeys(task.neighbours, payload)
            heard = yield Exchange(send, expect, reliable=self.choco_resend)
            for each, their_change in heard.items():
                theirs[each] += their_change
            z += self.choco_gossip * sum(w * (theirs[each] - public) for each, w in weights.items())
            x = basis.synthesise(z)
            if problem.traced:
                yield Interim(scaling.restore(x))
        return Estimate(scaling.restore(x), Status.FINISHED)


def _largest(values: Floats, count: int) -> Indices:
    """The `count` entries of largest magnitude. A tie goes to the lower index."""
    sizes = np.abs(values)
    least = np.partition(sizes, -count)[-count]
    return np.concatenate([(sizes > least).nonzero()[0], (sizes == least).nonzero()[0]])[:count]
