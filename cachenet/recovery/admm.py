"""One cache's iterates in Algorithm 1 of the paper.

The cache minimises f(z̃) under three kinds of constraint on x = Ψz. Each only selects entries:

    x[samples] = y             weight 1
    x[anchors of e] = v_e      weight 2, for each of its edges e
    x = Ψz̃                     weight 1

Stacked, they read x[entries] = t with weights w, and u = (λ, μ, Ψξ) / ρ holds their multipliers.
Ψ is orthonormal, so the matrix that the paper inverts is Ψᵀ diag(d) Ψ with d = scatter(w), and all
norms can be taken in the sensor domain.
"""

from collections.abc import Sequence

import numpy as np

from cachenet.arrays import Floats, Indices
from cachenet.field.plans import Samples
from cachenet.recovery.prior import Prior


class AnchoredAdmm:
    def __init__(
        self, prior: Prior, samples: Samples, anchors: Sequence[Indices], prior_weight: float = 1.0
    ) -> None:
        size = len(prior.weights)
        self._prior, self._prior_weight = prior, prior_weight
        self._entries = np.concatenate([samples.entries, *anchors, np.arange(size)])
        self._anchors = slice(len(samples.entries), len(self._entries) - size)
        self._field = slice(-size, None)
        bounds = np.cumsum([len(samples.entries), *map(len, anchors)])
        self._edges = [slice(*bounds[edge : edge + 2].tolist()) for edge in range(len(anchors))]

        self._w = np.ones(len(self._entries))
        self._w[self._anchors] = 2
        self._w_over_d = self._w / self._scatter(self._w)[self._entries]
        self._t = np.zeros(len(self._entries))
        self._t[: len(samples.entries)] = samples.values
        self._t_before = self._t
        self._u = np.zeros(len(self._entries))
        self._r = -self._t
        self._selected = np.zeros(len(self._entries))
        self._rho = 1.0
        self.x = np.zeros(size)

    def update(self, rho: float) -> list[Floats]:
        """Do the local updates of one round, and give x[anchors of e] for each edge.

        u ← u + r
        x ← scatter(w (t − u)) / d
        z̃ ← prox_{f/ρ}(Ψᵀ(x + Ψξ/ρ))
        """
        if rho != self._rho:
            self._u *= self._rho / rho
            self._rho = rho
        self._u += self._r
        self.x = self._scatter(self._w_over_d * (self._t - self._u))
        self._selected = self.x[self._entries]
        basis = self._prior.basis
        z = basis.analyse(self.x + self._u[self._field])
        self._t_before, self._t = self._t, self._t.copy()
        self._t[self._field] = basis.synthesise(self._prior.prox(z, self._prior_weight / rho))
        return [self._selected[edge] for edge in self._edges]

    def align(self, theirs: Sequence[Floats]) -> tuple[float, float]:
        """Take the neighbours' anchor values, and give this cache's terms of ‖r‖² and ‖s‖².

        v_e ← (own + theirs) / 2
        r = x[entries] − t,  ‖r‖² = Σ w r²
        s = ρ scatter(w (t_before − t))
        """
        if theirs:
            self._t[self._anchors] = (self._selected[self._anchors] + np.concatenate(theirs)) * 0.5
        self._r = self._selected - self._t
        s = self._scatter(self._w * (self._t_before - self._t))
        return float(self._r.dot(self._w * self._r)), self._rho * self._rho * float(s.dot(s))

    def _scatter(self, values: Floats) -> Floats:
        """The transpose of x ↦ x[entries]."""
        return np.bincount(self._entries, values)  # type: ignore[return-value]
