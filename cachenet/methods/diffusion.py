"""Adapt-then-combine diffusion, in which a cache speaks only after a large enough change.

After "An Event-based Diffusion LMS Strategy" (arXiv:1803.00368). In a round, a cache

    adapts:     ψ = prox_{μλf/C}(x − μ ∇½‖x[samples] − y‖²)
    speaks:     sends ψ, if it differs by more than δ from what it last sent
    combines:   x = ψ + Σ_neighbours w (ψ′ − ψ)

where ψ′ is the last that it heard from a neighbour, and w are Metropolis's weights. Nothing is
resent. x and each ψ′ carry over to the next window, so a field that rests costs little.

The paper tracks one vector from a stream of readings. Ours tracks the sliding window, makes several
rounds on each, and adds the prior's proximal step. λ and δ are in units of the cache's own samples,
so that the caches need agree on nothing.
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
    Scaling,
    Solving,
    Status,
    Task,
    ValueBits,
    array_of,
    moments,
    pack_array,
    pooled_scaling,
    setting,
)


@dataclass(frozen=True)
class Diffusion(Method, ValueBits):
    """Diffusion with state, and silence."""

    rank = 140
    stateful = True

    diffusion_rounds: int = setting(150, "Rounds in a window.", ge=1)
    diffusion_threshold: float = setting(
        0.001, "δ, the root mean square of a change that is sent, over that of the samples.", ge=0
    )
    diffusion_penalty: float | None = setting(
        None, "λ. Default: 0.05 for a Gaussian prior, else 0.1 over the mean weight.", gt=0
    )
    diffusion_step: float = setting(1.5, "μ, the gradient step.", gt=0, lt=2)

    def solve(self, problem: Problem, task: Task) -> Solving:
        entries, y, state = task.samples.entries, task.samples.values, task.state
        prior, basis, step = problem.prior, problem.prior.basis, self.diffusion_step
        penalty = self.diffusion_penalty or (
            0.05 if prior.quadratic else 0.1 / prior.weights.mean()
        )
        prox = prior.proximal(step * penalty / len(task.graph.caches))
        weights = task.graph.mixing_weights(task.cache)
        expect = dict.fromkeys(task.neighbours, array_of(problem.size, self.value_bits))
        if len(y):
            state["scaling"] = list(pooled_scaling([moments(y, problem.standardise)], 1.0))
        scaling = Scaling(*state.get("scaling", ()))

        def slid(window: Floats) -> Floats:
            """Last window's values, with its last step standing in for the new ones."""
            steps = np.arange(problem.window) + task.start - state["start"]
            return np.ravel(window.reshape(problem.window, -1).take(steps, axis=0, mode="clip"))

        x = told = np.full(problem.size, scaling.offset)
        latest: dict[int, Floats] = {}
        if "x" in state:
            x = slid(state["x"])
            if not task.regrouped:
                # A link may have died, though all caches are still together.
                heard = state["latest"]
                told, latest = (
                    slid(state["told"]),
                    {k: slid(heard[k]) for k in expect if k in heard},
                )
        for _ in range(self.diffusion_rounds):
            psi, send = x.copy(), {}
            if len(y):
                psi[entries] -= step * (x[entries] - y)
                psi = scaling.restore(basis.synthesise(prox(basis.analyse(scaling.remove(psi)))))
            elif "scaling" not in state and latest:
                # A cache that has never had a sample has no view of its own yet.
                psi = np.mean(list(latest.values()), axis=0)
                scaling = pooled_scaling([moments(psi, problem.standardise)], 1.0)
            if not np.isfinite(psi).all():
                raise DivergedError
            if np.sqrt(np.mean((psi - told) ** 2)) > self.diffusion_threshold * scaling.scale:
                told, send = psi, dict.fromkeys(task.neighbours, pack_array(psi, self.value_bits))
            latest |= yield Exchange(send, expect, reliable=False)
            x = psi + sum(weights[each] * (latest[each] - psi) for each in sorted(latest))
            if problem.traced:
                yield Interim(x)
        if "scaling" in state or latest:
            state.update(start=task.start, x=x, told=told, latest=latest)
        return Estimate(x, Status.FINISHED)
