"""A model of each single sensor, which learns from the steps at which its neighbours looked alike.

A valley is colder than the hills on a still night, and not in a wind. No linear model knows that,
but the pattern of the neighbours' readings tells which it is. A sensor's *guide* is a weighted mean
of its most alike neighbours, with their own gaps filled. Its departure from the guide is a Gaussian
process over the steps. Two steps that lie τ apart have the covariance

    s s′ (w₁ δ + w₂ e^(−τ/2) + w₃ e^(−τ/10) + w₄ R + w₅ R e^(−τ/10))
        + w₆ e^(−τ/80) + w₇ + w₈ f·f′ + w₉ f·f′ e^(−τ/80) + w₁₀ a·a′

where f is the neighbours' pattern, a is that of the steps before and after, R falls with the
distance between two steps' patterns, and s grows with the neighbours' disagreement. The weights w
are the same for all sensors, and are fitted by maximum likelihood.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import distance_transform_cdt, uniform_filter1d

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.filling.spectrum import Completed, Singles
from cachenet.spatial.fitting import mackay_step

FIRST_WEIGHTS = np.array([0.12, 0.1, 0.05, 0.25, 0.13, 0.01, 0.01, 0.13, 0.15, 0.05])
_NEIGHBOURS = 20
# The guide's level and slope count this much in a pattern, and the steps beside it this much in R.
_LEVEL, _BESIDE = 0.4, 0.5
_SMOOTHING_STEPS, _SCALE_POWER = 5, 0.4
# The weights are fitted on so many stretches, each of one sensor and so many readings.
_STRETCHES, _STRETCH = 12, 360
_ROUNDS, _INERTIA = 8, 2.0
_MARGIN = 0.1
# A sensor's own model has half the weight in a gap's cell when the nearest reading is as many
# steps away as this share of the sensor's number of readings.
_REACH = 0.2
_TINY = 1e-12
_ROWS_AT_ONCE = 64


class Neighbours:
    """The models of a tile's sensors, given its (T, N) layer and a first completion of it."""

    def __init__(self, layer: Floats, first: Completed) -> None:
        self._read = ~np.isnan(layer)
        self._first = first
        self._centred = first.values - first.values.mean(axis=0)
        self._first_variances = np.square(first.errors).mean(axis=1)
        # The mean square difference of two sensors, with the variances of their filled values.
        products = self._centred.T @ self._centred / len(layer)
        own = products.diagonal() + self._first_variances.mean(axis=0)
        self._differences = np.maximum(own[:, None] + own - 2 * products, _TINY)

    def fit(self, random: np.random.Generator) -> Floats:
        """Give the weights w, by MacKay's rule on some stretches of readings."""
        stretches = []
        for number in random.permutation(self._read.shape[1])[:_STRETCHES]:
            sensor, steps = self._sensor(number), np.flatnonzero(self._read[:, number])
            steps = steps[random.integers(max(len(steps) - _STRETCH, 0) + 1) :][:_STRETCH]
            if len(steps) > 2 and (departures := sensor.departures[steps]).std() > 1e-6:
                terms = np.array(list(sensor.terms(steps, steps)))
                stretches.append((terms, (departures / departures.std()).astype(np.float32)))
        weights = FIRST_WEIGHTS
        for _ in range(_ROUNDS):
            found, expected = np.zeros((2, len(weights)))
            for terms, departures in stretches:
                root = _root(np.tensordot(weights.astype(np.float32), terms, 1))
                half = _whiten(root, np.eye(len(root), dtype=np.float32))
                inverse = half.T @ half
                alpha = inverse @ departures
                # Each stretch has a scale of its own.
                alpha /= np.sqrt(alpha @ departures / len(alpha))
                found += weights * np.maximum(terms @ alpha @ alpha, 0)
                expected += weights * np.maximum(np.tensordot(terms, inverse, 2), 0)
            weights = mackay_step(weights, found, expected, _INERTIA)
            weights = np.maximum(weights / weights.sum(), 1e-4)
        return weights

    def fill(self, number: int, weights: Floats, span: int) -> tuple[Floats, Floats]:
        """Give a sensor's series with its gaps filled, and their variances.

        The series is cut into parts, and each is filled from the `span` readings nearest to it.
        """
        read = self._read[:, number]
        values, variances = self._first.values[:, number].copy(), np.zeros(len(read))
        if read.all() or not read.any():
            return values, self._first_variances[:, number].astype(float)
        sensor, steps = self._sensor(number), np.flatnonzero(read)
        # The first model's variance counts for a few readings, in case there are hardly any.
        usual = self._first_variances[~read, number].mean()
        parts = 1 if len(read) <= span else int(np.ceil(len(read) / span / (1 - _MARGIN)))
        for part in np.array_split(np.arange(len(read)), parts):
            if not len(wanted := part[~read[part]]):
                continue
            middle = np.searchsorted(steps, (part[0] + part[-1]) / 2)
            known = steps[max(min(middle - span // 2, len(steps) - span), 0) :][:span]
            root = _root(sensor.lower_covariance(known, weights))
            whitened = _whiten(root, sensor.departures[known].astype(np.float32))
            scale = (whitened @ whitened + _INERTIA * usual) / (len(known) + _INERTIA)
            for rows in np.array_split(wanted, 1 + len(wanted) // _ROWS_AT_ONCE):
                covariance = sensor.covariance(rows, np.concatenate([rows, known]), weights)
                explained = _whiten(root, covariance[:, len(rows) :].T)
                left = np.maximum(covariance.diagonal() - np.square(explained).sum(axis=0), 0)
                values[rows] = sensor.guide[rows] + whitened @ explained
                variances[rows] = scale * left + sensor.guide_variance[rows]
        # Far beyond a sensor's few readings, the first model is sounder, with less to learn.
        away = distance_transform_cdt(~read)
        trust = 1 / (1 + (away / (_REACH * len(steps))) ** 2)
        first, unsmoothed = self._first.values[:, number], self._first_variances[:, number]
        smoothed = uniform_filter1d(unsmoothed.astype(float), _SMOOTHING_STEPS).clip(0)
        return first + trust * (values - first), smoothed + trust * (variances - smoothed)

    def _sensor(self, number: int) -> "_Sensor":
        near = self._differences[number].argsort(kind="stable")
        near = near[near != number][:_NEIGHBOURS]
        shares = self._differences[number, near] ** -2.0
        return _Sensor(
            self._first.values[:, number],
            self._read[:, number],
            self._centred[:, near],
            self._first.errors[:, :, near],
            shares / shares.sum(),
        )


class _Sensor:
    """One sensor's guide, its departures from that, and its neighbours' patterns."""

    def __init__(
        self, values: Floats, read: Mask, others: Floats, errors: Singles, shares: Floats
    ) -> None:
        mean = others @ shares
        self.guide = mean + (values - mean)[read].sum() / max(read.sum(), 1)
        self.departures = values - self.guide
        guide_errors = errors @ shares.astype(np.float32)
        self.guide_variance = np.square(guide_errors).mean(axis=1)

        emphasis = np.sqrt(shares) / np.sqrt(shares).sum()
        pattern = (others - mean[:, None]) * np.sqrt(emphasis)
        # Filled neighbours agree too well, and one draw of their errors makes up for that.
        drawn = others + errors[:, 0] - (mean + guide_errors[:, 0])[:, None]
        spread = np.square(drawn) @ emphasis
        usual = spread.mean() + _TINY
        smoothed = uniform_filter1d(spread / usual, _SMOOTHING_STEPS) + 0.1
        self._scales = (smoothed**_SCALE_POWER).astype(np.float32)
        slope = np.gradient(mean) if len(mean) > 1 else mean
        levels = [_LEVEL * each / (each.std() + 1e-6) for each in (mean, slope)]
        self._now = now = np.column_stack([pattern / np.sqrt(usual), *levels]).astype(np.float32)
        self._beside = np.hstack([np.vstack([now[:1], now[:-1]]), np.vstack([now[1:], now[-1:]])])
        self._sizes = np.square(now).sum(axis=1) + _BESIDE**2 * np.square(self._beside).sum(axis=1)

    def terms(self, rows: Indices, columns: Indices) -> Iterator[Singles]:
        """Give the covariance's terms between two lists of steps, in the order of the weights."""
        linear, around = (each[rows] @ each[columns].T for each in (self._now, self._beside))
        # The factor keeps rounding from parting a step from itself, or from one just like it.
        squares = (1 - 1e-6) * self._sizes[rows, None] + (1 - 1e-6) * self._sizes[columns]
        squares -= 2 * (linear + _BESIDE**2 * around)
        apart = np.abs(rows.astype(np.float32)[:, None] - columns.astype(np.float32))
        scales = self._scales[rows, None] * self._scales[columns]
        alike = scales * _fading(np.sqrt(np.maximum(squares, 0)), 2)
        quick, middling, slow = (_fading(apart, length) for length in (2, 10, 80))
        yield from (scales * (apart == 0), scales * quick, scales * middling)
        yield from (alike, alike * middling, slow, np.ones_like(slow))
        yield from (linear, linear * slow, around)

    def covariance(self, rows: Indices, columns: Indices, weights: Floats) -> Singles:
        """Give the weighted sum of the terms."""
        total = np.zeros((len(rows), len(columns)), np.float32)
        for weight, term in zip(weights.tolist(), self.terms(rows, columns), strict=True):
            total += weight * term
        return total

    def lower_covariance(self, steps: Indices, weights: Floats) -> Singles:
        """Give the covariance of some steps, of which only the lower triangle is set.

        A few rows at a time stay in the processor's cache, which is several times quicker.
        """
        lower = np.zeros((len(steps), len(steps)), np.float32)
        for first in range(0, len(steps), _ROWS_AT_ONCE):
            last = first + _ROWS_AT_ONCE
            lower[first:last, :last] = self.covariance(steps[first:last], steps[:last], weights)
        return lower


def _fading(apart: Singles, length: float) -> Singles:
    # The cap keeps out subnormal numbers, which are slow.
    powers: Singles = np.maximum(apart * np.float32(-1 / length), np.float32(-25))
    return np.exp(powers, out=powers)


def _root(lower: Singles) -> Singles:
    """Give Lᵀ, where L Lᵀ is a covariance. More on the diagonal outweighs the rounding."""
    np.fill_diagonal(lower, lower.diagonal() * (1 + 3e-4))
    return np.asarray(cholesky(lower.T, overwrite_a=True, check_finite=False))


def _whiten(root: Singles, right: Singles) -> Singles:
    """Give L⁻¹ times `right`."""
    return np.asarray(solve_triangular(root, right, trans="T", check_finite=False))
