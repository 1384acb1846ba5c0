"""Kriging from noisy samples in space and time, under a covariance that is fitted to them.

The samples' covariance is a sum of terms, whose weights w are fitted by their likelihood:

    S = Σ w (kernel in time) (kernel in space) + w_given K + w_noise I

A kernel in time is memory^|Δt|. One in space is a constant, a Gaussian kernel of some length, or 1
for the same sensor. K is a covariance that the caller has. So the weights choose the length, the
memory and the noise at once, and keep a mixture where the samples cannot decide.
"""

import math
from collections.abc import Iterator

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.spatial.fitting import mackay_step
from cachenet.spatial.geometry import squared_distances
from cachenet.spatial.interpolation import Kriging
from cachenet.spatial.kernels import gaussian_kernels

_MEMORIES = np.array([0.99, 0.85, 0.3])
_LENGTH_RATIO, _MOST_LENGTHS = 1.6, 10
# The first weights: each length has this share of the next longer one's, since short kernels would
# otherwise take up the noise. The other two are those of a sensor's own term, and of the noise.
_FALL, _OWN, _NOISE = 0.4, 0.01, 0.1
# The fit stops early, since the likelihood's very maximum overfits a few dozen samples.
_ROUNDS, _INERTIA = 12, 0.3
# This much noise keeps S positive definite.
_LEAST_NOISE = 1e-9
# The fitted weights count as this many parameters, and a fit needs twice as many samples.
_FITTED = 5
LEAST_SAMPLES = 2 * _FITTED


class Smoother:
    """The model for some samples. Entry `step * N + sensor` is one reading.

    Attributes:
        weights: Those of the kernels, memory after memory, and then w_given and w_noise.
    """

    def __init__(
        self, positions: Floats, entries: Indices, values: Floats, given: Floats, trust: float
    ) -> None:
        """Take (n,) `values` with a mean square of 1, their (n, n) K, and its first weight."""
        self._positions, self._entries, self._values = positions, entries, values
        self._lengths = _lengths(positions[np.unique(entries % len(positions))])
        self._given = given
        self._time, self._space = self._kernels(entries)
        falling = _FALL ** np.maximum(np.arange(len(self._lengths)) - 1, 0)
        first = np.zeros((len(self._time), len(self._space)))
        first[:, :-1] = (1 - trust) * falling / (len(first) * falling.sum())
        # A sensor's own term must last, or it could not be told from noise.
        first[0, -1] = _OWN
        self._set_weights(np.append(first, [trust, _NOISE]))

    def fit(self) -> Iterator[None]:
        """Raise the likelihood, with a pause after each `mackay_step`."""
        for _ in range(_ROUNDS):
            found = self._traces(np.outer(self._pull, self._pull))
            expected = self._traces(self._inverse)
            self._set_weights(mackay_step(self.weights, found, expected, _INERTIA))
            yield

    def predict(
        self, targets: Indices, given_across: Floats, given_variances: Floats, *, noisy: bool
    ) -> tuple[Floats, Floats]:
        """Give the field without its noise at some entries, and the variances of the errors.

        The variances are scaled to suit the errors of predicting each sample from the others.

        Args:
            targets: The (m,) entries.
            given_across: (n, m), K from the samples to the targets.
            given_variances: (m,), K's diagonal at the targets.
            noisy: Whether the errors are those against readings, which have the noise too.
        """
        given, noise = self.weights[-2:]
        across = self._sum(*self._kernels(targets)) + given * given_across
        total = self.weights[:-2].sum() + given * given_variances
        variances = np.maximum(total - self._kriging.explained(across), 0)
        if noisy:
            variances += noise
        # Left out, a sample has the error (S⁻¹y)ᵢ / S⁻¹ᵢᵢ, whose variance should be 1 / S⁻¹ᵢᵢ.
        scale = np.mean(self._pull**2 / self._inverse.diagonal())
        # That scale is hopeful, since the weights were fitted to the same samples.
        count = len(self._values)
        return self._pull @ across, variances * scale * count / (count - _FITTED)

    def _set_weights(self, weights: Floats) -> None:
        weights[-1] = max(weights[-1], _LEAST_NOISE * weights.sum())
        self.weights = weights
        among = self._sum(self._time, self._space) + weights[-2] * self._given
        among.flat[:: len(among) + 1] += weights[-1]
        self._kriging = Kriging.of(among)
        half = self._kriging.whitening
        self._inverse, self._pull = half.T @ half, half.T @ (half @ self._values)

    def _sum(self, time: Floats, space: Floats) -> Floats:
        by_memory = np.tensordot(self.weights[:-2].reshape(len(time), -1), space, 1)
        return np.asarray(np.einsum("tij,tij->ij", time, by_memory))

    def _traces(self, matrix: Floats) -> Floats:
        """w tr(matrix · term), for each term of S."""
        time, space = (each.reshape(len(each), -1) for each in (self._time * matrix, self._space))
        traces = np.append(time @ space.T, [np.vdot(matrix, self._given), matrix.trace()])
        return np.asarray(self.weights * np.maximum(traces, 0))

    def _kernels(self, targets: Indices) -> tuple[Floats, Floats]:
        """The kernels in time and in space, each of shape (kernels, samples, targets)."""
        steps, sensors = np.divmod(self._entries, len(self._positions))
        their_steps, theirs = np.divmod(targets, len(self._positions))
        lags = np.abs(steps[:, None] - their_steps)
        time = np.power.outer(_MEMORIES, np.arange(lags.max() + 1)).take(lags, axis=1)
        distinct, columns = np.unique(theirs, return_inverse=True)
        squares = squared_distances(self._positions[sensors], self._positions[distinct])
        same = sensors[None, :, None] == distinct
        space = np.concatenate([gaussian_kernels(squares, self._lengths), same])
        return time, space.take(columns, axis=2)


def _lengths(positions: Floats) -> Floats:
    """An infinite length, and some from the width of these places down to twice their spacing."""
    apart = np.sqrt(squared_distances(positions, positions))
    width = apart.max() or 1.0
    shortest = min(2 * np.median(apart.min(axis=1, where=apart > 0, initial=width)), width)
    count = min(math.ceil(math.log(width / shortest, _LENGTH_RATIO)) + 1, _MOST_LENGTHS)
    return np.append(np.inf, np.geomspace(width, shortest, count))
