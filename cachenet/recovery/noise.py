"""Recovery from samples whose noise is unknown, and is estimated from them.

A `Smoother` is fitted to the samples, or in a large window to those around each patch, so the time
grows only in step with the window. Its estimate x̄ is the answer under the Gaussian prior. Under an
ℓ1 prior, the answer x passes through x̄[samples], and its variance is that of x̄ plus (x − x̄)².
"""

from collections.abc import Generator, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.recovery.covariance import ExactCovariance
from cachenet.recovery.interface import Busy, DivergedError, Estimate, Problem
from cachenet.recovery.prior import Prior
from cachenet.recovery.solver import Recovering, recover
from cachenet.recovery.uncertainty import Patch, kriging_std, patches
from cachenet.spatial.smoothing import LEAST_SAMPLES, Smoother
from cachenet.world.plans import Samples

# One model is fitted to up to this many samples. Beyond, a patch has about this many of its own.
_ALL_SAMPLES, _OWN_SAMPLES = 400, 128
# Only where samples crowd together does a patch have more, and they are then thinned out.
_MOST_SAMPLES = 640
_TARGETS_AT_ONCE = 512
# The first weight of the settings' kernel, and that of a covariance that a history gave.
_TRUST_IN_KERNEL, _TRUST_IN_HISTORY = 0.2, 0.9


def recover_window(problem: Problem, samples: Samples, *, fit_noise: bool = False) -> Recovering:
    """Recover a window as `centralized` does, with error bars. Call it with `yield from`.

    Args:
        problem: The network and its prior.
        samples: Any number of readings, with each entry at most once.
        fit_noise: Whether to estimate the samples' noise and not pass through them. That needs at
            least 10 samples, which are not all alike.

    Returns:
        An `Estimate`. It has a `std` if the noise was fitted, or if `kriging_std` gives one. Under
        `Problem.standardise` that includes the fitted noise, since in real readings nothing tells
        noise from the field's own fine detail.
    """
    prior, centre, values = problem.prior, problem.standardise, samples.values
    if not fit_noise or len(values) < LEAST_SAMPLES or (values == values[0]).all():
        estimate = yield from recover(prior, samples, centre)
        if not prior.quadratic:
            return estimate
        std = yield from kriging_std(prior, problem.positions, samples, centre)
        return estimate._replace(std=std)
    field, std = yield from _smooth(problem, samples)
    if prior.quadratic:
        return Estimate(field, std=std)
    estimate = yield from recover(prior, Samples(samples.entries, field[samples.entries]), centre)
    return estimate._replace(std=np.hypot(std, estimate.field - field))


def _smooth(problem: Problem, samples: Samples) -> Generator[Busy, Any, tuple[Floats, Floats]]:
    """Give x̄, and the standard deviations of its errors."""
    if not np.isfinite(peak := np.abs(samples.values).max()):
        raise DivergedError
    given, trust = _given_covariance(problem)
    field, std = np.empty((2, problem.size))
    for entries, own, around in _patches(problem, samples.entries):
        near = np.concatenate([own, around])
        near = near[:: -(-len(near) // _MOST_SAMPLES)]
        seen, y = samples.entries[near], samples.values[near] / peak
        offset = y.mean() if problem.standardise else 0.0
        scale = np.sqrt(np.mean((y - offset) ** 2))
        y = (y - offset) / (scale or 1.0)
        smoother = Smoother(problem.positions, seen, y, given.block(seen, seen), trust)
        for _ in smoother.fit():
            yield Busy()
        for part in np.array_split(entries, -(-len(entries) // _TARGETS_AT_ONCE)):
            mean, variances = smoother.predict(
                part, given.block(seen, part), given.diagonal(part), noisy=problem.standardise
            )
            field[part], std[part] = offset + scale * mean, scale * np.sqrt(variances)
            yield Busy()
    field, std = field * peak, std * peak
    if not (np.isfinite(field).all() and np.isfinite(std).all()):
        raise DivergedError
    return field, std


def _patches(problem: Problem, entries: Indices) -> Iterable[Patch]:
    if len(entries) <= _ALL_SAMPLES:
        return [Patch(np.arange(problem.size), np.arange(len(entries)), np.arange(0))]
    return patches(problem.positions, problem.window, entries, _OWN_SAMPLES)


def _given_covariance(problem: Problem) -> tuple[ExactCovariance, float]:
    """The covariance that the fit starts from, and its first weight."""
    prior = problem.prior
    if prior.quadratic and prior.kernel is None:
        # A history has noise too, which raises all eigenvalues alike. Most hold little else.
        variances = 1 / prior.weights
        variances = np.maximum(variances - np.median(variances), 0.01 * variances)
        return ExactCovariance(replace(prior, weights=1 / variances)), _TRUST_IN_HISTORY
    # Blocks of a kernel need no eigenvalues.
    plain = Prior(prior.basis, np.empty(0), True, None, problem.kernel, problem.positions)
    return ExactCovariance(plain), _TRUST_IN_KERNEL
