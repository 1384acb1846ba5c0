"""NIDS: a proximal gradient method in which all caches agree on the whole field.

After Li, Shi and Yan, "A Decentralized Proximal-Gradient Method with Network Independent Step-sizes
and Separated Convergence Rates". With the `sparse` prior it solves the LASSO

    minimise  Σ_caches ½ ‖x[samples] − y‖² + λ f(Ψᵀx)

for readings with a mean square of 1. Each of the C caches holds its own term s, and λf / C:

    v ← v − x + W̃ (2x − x_before − α (∇s(x) − ∇s(x_before)))       W̃ = (I + W) / 2
    x ← Ψ prox_{αλf/C}(Ψᵀv)

W holds Metropolis's weights. The first v is −α∇s(0). ∇s has a Lipschitz constant of 1, so any
step α below 2 converges, on any graph.

Ours gives every cache the same step, takes any prior, and stops after a fixed number of rounds.
Without `nids_resend` it goes on with a neighbour's last values, which the paper does not cover.
"""

from dataclasses import dataclass

import numpy as np

from cachenet.plugin import (
    DivergedError,
    Estimate,
    Exchange,
    Floats,
    Interim,
    Method,
    Problem,
    Solving,
    Status,
    Task,
    ValueBits,
    agree_scaling,
    array_of,
    pack_array,
    setting,
)


@dataclass(frozen=True)
class Nids(Method, ValueBits):
    """Full consensus on the LASSO."""

    rank = 110

    nids_rounds: int = setting(400, "Rounds in a window.", ge=1)
    nids_penalty: float | None = setting(
        None, "λ. Default: 0.02 for a Gaussian prior, else 0.07 over the mean weight.", gt=0
    )
    nids_step: float = setting(1.9, "The step α.", gt=0, lt=2)
    nids_resend: bool = setting(True, "Resend lost messages, as the method assumes.")

    def solve(self, problem: Problem, task: Task) -> Solving:
        scaling = yield from agree_scaling(problem, task)
        entries, y = task.samples.entries, scaling.remove(task.samples.values)
        prior, basis, step = problem.prior, problem.prior.basis, self.nids_step
        penalty = self.nids_penalty or (0.02 if prior.quadratic else 0.07 / prior.weights.mean())
        prox = prior.proximal(step * penalty / len(task.graph.caches))
        weights = task.graph.mixing_weights(task.cache)
        decode = array_of(problem.size, self.value_bits)
        expect = dict.fromkeys(task.neighbours, decode)

        def descend(x: Floats) -> Floats:
            """x − α∇s(x)."""
            moved = x.copy()
            moved[entries] -= step * (x[entries] - y)
            return moved

        v = before = descend(np.zeros(problem.size))
        x = basis.synthesise(prox(basis.analyse(v)))
        latest: dict[int, Floats] = {}
        for _ in range(self.nids_rounds):
            now = descend(x)
            own, before = x + now - before, now
            if not np.abs(own).max() < 1e4:  # The readings are of size 1.
                raise DivergedError
            payload = pack_array(own, self.value_bits)
            send = dict.fromkeys(task.neighbours, payload)
            latest |= yield Exchange(send, expect, reliable=self.nids_resend)
            # Both ends of an edge mix the same rounded values, or the errors would add up in v.
            sent = decode(payload)
            v = v - x + own + sum(weights[each] / 2 * (latest[each] - sent) for each in latest)
            x = basis.synthesise(prox(basis.analyse(v)))
            if problem.traced:
                yield Interim(scaling.restore(x))
        return Estimate(scaling.restore(x), Status.FINISHED)
