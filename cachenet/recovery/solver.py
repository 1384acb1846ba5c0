"""The problem that every baseline solves in one place: minimise f(z) subject to Az = y.

A = Ψ[entries] has orthonormal rows. It is only ever applied, factor by factor, and never built.
"""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.recovery.covariance import covariance_of
from cachenet.recovery.interface import Busy, DivergedError, Estimate, Status
from cachenet.recovery.prior import Prior
from cachenet.world.plans import Samples

# An ℓ1 solution is returned once a dual bound proves it to be this close to the optimum.
GAP = 1e-3
# Kriging ends once its samples are met to this relative error.
MISFIT = 1e-9
MAX_ITERATIONS = 100_000
_CHECK_EVERY = 10

Recovering = Generator[Busy, Any, Estimate]


def recover(prior: Prior, samples: Samples, centre: bool) -> Recovering:
    """Find the most plausible window that passes through some samples. Call it with `yield from`.

    The answer scales with the samples, so taking out their mean is all it takes to standardise.

    Args:
        prior: `Problem.prior`.
        samples: Any number of readings, with each entry at most once.
        centre: Whether to solve around the samples' mean, as `Problem.standardise` asks.

    Returns:
        An `Estimate` with the (NW,) field in the units of the samples.
    """
    peak = float(np.abs(samples.values).max(initial=0))
    if peak == 0:
        return Estimate(np.zeros(prior.size))
    y = samples.values / peak
    offset = float(y.mean()) if centre else 0.0
    y -= offset
    found = Estimate(np.zeros(prior.size))
    if y.any():
        solve = _krige if prior.quadratic else _pursue
        found = yield from solve(prior, Samples(samples.entries, y))
    field = (found.field + offset) * peak
    field[samples.entries] = samples.values
    if not np.isfinite(field).all():
        raise DivergedError
    return Estimate(field, found.status)


def _krige(prior: Prior, samples: Samples) -> Recovering:
    """x = K[:, entries] K[entries, entries]⁻¹ y, for the prior's covariance K.

    Conjugate gradients apply the inverse. Where the covariance can afford to factor that block,
    their first step is the answer, and any further one only mends its rounding.
    """
    covariance, entries = (yield from covariance_of(prior)), samples.entries
    inverse = yield from covariance.inverse(entries)
    x, misfit = np.zeros(prior.size), samples.values
    direction, energy = np.zeros_like(misfit), math.inf
    for _ in range(MAX_ITERATIONS):
        descent = inverse(misfit)
        yield Busy()
        before, energy = energy, misfit.dot(descent)
        direction = descent + energy / before * direction
        change = covariance.times(entries, direction)
        yield Busy()
        x += energy / direction.dot(change[entries]) * change
        misfit = samples.values - x[entries]
        if _norm(misfit) <= MISFIT * _norm(samples.values):
            return Estimate(x)
    return Estimate(x, Status.ROUND_LIMIT)


def _pursue(prior: Prior, samples: Samples) -> Recovering:
    """Basis pursuit, by Peaceman–Rachford splitting with Halpern's anchor v₀ and restarts.

    d = Aᵀ(y − Av),  z = v + d             z meets the samples, and d/γ is a dual point
    Tv = 2 prox_γf(z + d) − (z + d)
    v ← Tv + (v₀ − Tv) / (k + 1)           k counts from the last restart

    Any d in the range of Aᵀ bounds the optimum from below by ⟨d, z⟩ / max(|d| / w).
    """
    basis, w, entries, y = prior.basis, prior.weights, samples.entries, samples.values
    misfit = np.zeros(len(w))
    misfit[entries] = y
    anchor = v = z_then = basis.analyse(misfit)
    dual_then = np.zeros(len(w))
    gamma = 0.3 * _norm(y) / _norm(w)
    high, low = gamma * w, -gamma * w
    bound, k, restarts = 0.0, 0, _Restarts()
    for iteration in range(1, MAX_ITERATIONS + 1):
        yield Busy()
        misfit[entries] = y - basis.synthesise(v)[entries]
        d = basis.analyse(misfit)
        z = v + d
        mirrored = z + d
        tv = mirrored - 2 * np.minimum(np.maximum(mirrored, low), high)
        k += 1
        if iteration % _CHECK_EVERY == 0:
            if d.any():
                bound = max(bound, d.dot(z) / np.abs(d / w).max())
            if prior.penalty(z) <= (1 + GAP) * bound:
                return Estimate(basis.synthesise(z))
            if restarts.due(_norm(tv - v), k / iteration):
                dual = d / gamma
                gamma = _balanced(gamma, _norm(z - z_then), _norm(dual - dual_then))
                high, low = gamma * w, -gamma * w
                anchor = v = z - gamma * dual
                z_then, dual_then, k = z, dual, 0
                continue
        v = tv + (anchor - tv) / (k + 1)
    return Estimate(basis.synthesise(z), Status.ROUND_LIMIT)


class _Restarts:
    """Restart when ‖Tv − v‖ has fallen a lot, or has fallen and turns, or after a long time."""

    def __init__(self) -> None:
        self._at_restart = self._last = math.inf

    def due(self, residual: float, share_of_iterations: float) -> bool:
        due = (
            residual < 0.2 * self._at_restart
            or self._last < residual < 0.6 * self._at_restart
            or share_of_iterations > 0.2
        )
        if due:
            self._at_restart = residual
        self._last = math.inf if due else residual
        return due


def _balanced(gamma: float, primal_move: float, dual_move: float) -> float:
    """Halfway, on a log scale, to the γ at which both sides would have moved equally far."""
    if not dual_move:
        return gamma
    return gamma * min(max(math.sqrt(primal_move / dual_move / gamma), 0.1), 10)


def _norm(values: Floats) -> float:
    return math.sqrt(values.dot(values))
