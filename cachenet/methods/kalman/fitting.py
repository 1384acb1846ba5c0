"""Fitting the model's few numbers to recent samples, by maximum likelihood.

Two samples that are Δt steps and a distance d apart have the covariance

    Σₗ aₗ^Δt Σₛ wₗₛ Kₛ(d) + white noise + the quantiser's noise

over the two layers l and the kernels s. The fit finds the weights w, the white noise, the weather's
memory a, and the warp. It looks at a *panel* of a few hundred samples, so its cost is fixed.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cachenet.methods.kalman.gaussian import inverse_root
from cachenet.methods.kalman.scale import POWERS, Warp
from cachenet.methods.kalman.space import Space, kernels
from cachenet.plugin import Floats, Indices, Mask, mackay_step, squared_distances

LASTING_MEMORY = 0.999
_FIRST_MEMORY = 0.85
_MEMORY_RANGE = (0.2, 0.99)
_PANEL_SAMPLES = 300
_PANEL_SENSORS = 100
# Passes of a fit with few samples, and with many, where each takes longer and gets further.
_FIRST_PASSES, _LATER_PASSES = (8, 3), (2, 1)
# What is kept, at each fit, of the evidence on the weights and on the warp.
_KEPT, _KEPT_OF_WARP = 0.8, 0.95
# A weight's last value counts for this many samples, and the first guess at the memory for these.
_INERTIA, _MEMORY_INERTIA = 0.2, 4.0
# A warp is used only if it raises the log-likelihood by this much, which chance seldom does.
_WARP_PROOF = 10.0
_CHANCE_PLACES = 8


class Sampled(NamedTuple):
    """One step's samples, as the filter takes them.

    Attributes:
        sensors: The sampled sensors, in rising order.
        values: Their readings, quantised and without their units.
        blur: The variance that quantising added to each, on the warped scale.
        flagged: The places in `sensors` of the readings that are taken to be faulty.
        moved: The places of those that show a lasting change in their place.
    """

    sensors: Indices
    values: Floats
    blur: Floats
    flagged: Indices = np.empty(0, dtype=np.int64)
    moved: Indices = np.empty(0, dtype=np.int64)


class Fit(NamedTuple):
    """The fitted numbers, and how much evidence stands behind them.

    Attributes:
        weights: (3, S), w for the lasting layer, for the weather, and for white noise, of which
            only the nugget counts.
        persistence: The weather's memory a.
        warp: The scale of the model.
        freedom: Like `weights`: the effective number of samples behind each.
        information: The Fisher information about log(−log a).
        proof: For each of `POWERS`, the log-likelihood that it gains over no warp.
    """

    weights: Floats
    persistence: float
    warp: Warp
    freedom: Floats
    information: float
    proof: Floats

    @classmethod
    def guess(cls, space: Space) -> "Fit":
        """Give the numbers to start from, for readings whose spread is about 1."""
        weights = np.tile(space.guess / 2, (3, 1))
        weights[2, :-1] = 0
        return cls(weights, _FIRST_MEMORY, Warp(), 0 * weights, 0.0, np.zeros(len(POWERS)))

    @property
    def memory(self) -> Floats:
        """Each layer's a."""
        return np.array([LASTING_MEMORY, self.persistence])


def refit(
    fit: Fit, space: Space, recent: Sequence[Sampled], turn: int, *, afresh: bool, straight: bool
) -> Fit:
    """Improve a fit on some consecutive steps.

    Args:
        fit: The fit so far.
        space: The network.
        recent: The steps.
        turn: A number that chooses the panels.
        afresh: Whether these steps are all that there has been. If not, they add to the earlier
            evidence, and only the weights' shares are fitted, since the filter follows their scale.
        straight: Whether to use no warp, however likely. A warp makes many equal readings, such
            as dry weather's, look likely, and its inverse then magnifies every error.
    """
    sound = list(_trusted(recent, len(space.points)))
    steps = np.repeat(np.arange(len(recent)), [each.sum() for each in sound])
    sensors = np.concatenate([step.sensors[each] for step, each in zip(recent, sound, strict=True)])
    values = np.concatenate([step.values[each] for step, each in zip(recent, sound, strict=True)])
    blur = np.concatenate([step.blur[each] for step, each in zip(recent, sound, strict=True)])
    if not len(values):
        return fit
    panels = [
        _Panel(space, steps[chosen], sensors[chosen], values[chosen], blur[chosen])
        for chosen in _choose_panels(space, sensors, turn)
    ]
    if afresh:
        fit = fit._replace(freedom=0 * fit.freedom, information=0.0, proof=0 * fit.proof)
    earlier = fit = fit._replace(warp=fit.warp._replace(power=1.0)) if straight else fit
    for _ in range((_FIRST_PASSES if afresh else _LATER_PASSES)[len(values) > _PANEL_SAMPLES]):
        fit = _improved(fit, earlier, panels, afresh)

    low, usual = float(np.quantile(values, 0.01)), float(values.mean())
    if not afresh:
        low, usual = min(low, fit.warp.low), 0.8 * fit.warp.usual + 0.2 * usual
    if straight or usual - low <= np.sqrt(blur.mean()):
        return fit
    warps = [Warp(power, low, usual) for power in POWERS]
    likelihoods = sum(panel.likelihoods(warps) for panel in panels) + np.zeros(len(warps))
    proof = _KEPT_OF_WARP * fit.proof + likelihoods - likelihoods[0]
    best = int(proof.argmax()) if proof.max() > _WARP_PROOF else 0
    return fit._replace(warp=warps[best], proof=proof)


def unknown_offset(lasting: Floats) -> float:
    """Give the variance to add at a place with no reading, given what is `lasting` at the others.

    A few places may lie on a smooth surface by chance, and the fit then takes the next for known.
    """
    return float(np.var(lasting)) * _CHANCE_PLACES / (len(lasting) + 2)


def _trusted(recent: Sequence[Sampled], sensors: int) -> Iterator[Mask]:
    """Mark the samples to fit on: none that is faulty, follows one, or precedes a move."""
    faulty, moved_at = np.zeros(sensors, dtype=bool), np.zeros(sensors)
    for index, step in enumerate(recent):
        moved_at[step.sensors[step.moved]] = index
    for index, step in enumerate(recent):
        before = faulty[step.sensors]
        faulty[step.sensors] = False
        faulty[step.sensors[step.flagged]] = True
        yield ~(before | faulty[step.sensors]) & (moved_at[step.sensors] <= index)


def _improved(fit: Fit, earlier: Fit, panels: list["_Panel"], afresh: bool) -> Fit:
    """One step of MacKay's rule for the weights, and one of Fisher's scoring for a."""
    found, freedom, slope, information = (
        np.sum(each, axis=0) for each in zip(*(panel.sums(fit) for panel in panels), strict=True)
    )
    scale = max(found.sum() / freedom.sum(), 1e-9)
    prior = _KEPT * earlier.freedom
    weights = mackay_step(fit.weights, found / scale, freedom, _INERTIA, (earlier.weights, prior))
    if afresh:
        weights *= max(scale, 0.1, 1e-8 / weights.sum())
    weights = np.where(fit.weights > 0, np.maximum(weights, 1e-8 * weights.sum()), 0)

    rate, first = np.log(-np.log([fit.persistence, _FIRST_MEMORY]))
    information = information / scale + _KEPT * earlier.information
    push = slope[0] / scale - slope[1] + _MEMORY_INERTIA * (first - rate)
    rate += np.clip(push / (information + _MEMORY_INERTIA), -0.5, 0.5)
    return fit._replace(
        weights=weights,
        persistence=float(np.clip(np.exp(-np.exp(rate)), *_MEMORY_RANGE)),
        freedom=prior + freedom,
        information=float(information),
    )


def _choose_panels(space: Space, sensors: Indices, turn: int) -> list[Indices]:
    """Take all samples of some scattered sensors and, in a large network, of some close ones."""
    counts = np.bincount(sensors, minlength=len(space.points))
    scattered = np.random.PCG64(turn).random_raw(len(counts)).argsort(kind="stable")
    orders = [scattered]
    if len(sensors) > 4 * _PANEL_SAMPLES or np.count_nonzero(counts) > 2 * _PANEL_SENSORS:
        squares = squared_distances(space.points[scattered[:1]], space.points)[0]
        orders.append(squares.argsort(kind="stable"))
    panels = []
    for order in orders:
        heard = order[counts[order] > 0][:_PANEL_SENSORS]
        taken = heard[np.cumsum(counts[heard]) <= _PANEL_SAMPLES]
        panels.append(np.flatnonzero(np.isin(sensors, taken)))
    return panels


class _Panel:
    """Some samples, sensor by sensor, with their dense covariance S."""

    def __init__(
        self, space: Space, steps: Indices, sensors: Indices, values: Floats, blur: Floats
    ) -> None:
        order = sensors.argsort(kind="stable")
        distinct, self._firsts, self._place = np.unique(
            sensors[order], return_index=True, return_inverse=True
        )
        self._kernels = kernels(space.points[distinct], space.lengths).reshape(len(space.guess), -1)
        self._steps, self._values, self._blur = steps[order], values[order], blur[order]
        span = np.arange(steps.max() + 1)
        self._lags = np.abs(span[:, None] - span)
        self._lasting_fade = _spread(LASTING_MEMORY**self._lags, self._steps)
        self._apart = _spread(self._lags.astype(float), self._steps)
        self._inverse = np.empty((0, 0))

    def sums(self, fit: Fit) -> tuple[Floats, Floats, Floats, float]:
        """Give w αᵀKα and w tr(S⁻¹K) for each weight, both for a, and the information on a.

        With S′ for S's derivative, the information is the average one, (S′α)ᵀ S⁻¹ (S′α).
        """
        count = len(self._firsts)
        fades = self._lasting_fade, _spread(fit.persistence**self._lags, self._steps)
        whole, weather = (
            _spread((weights @ self._kernels).reshape(count, count), self._place)
            for weights in fit.weights[:2]
        )
        whole *= fades[0]
        weather *= fades[1]
        whole += weather
        whole.flat[:: len(whole) + 1] += fit.weights[2, -1] + self._blur
        half = inverse_root(whole)
        self._inverse = inverse = half.T @ half
        alpha = inverse @ fit.warp.apply(self._values)

        table = np.zeros((len(self._lags), count))
        table[self._steps, self._place] = alpha
        found, freedom = np.zeros((2, *fit.weights.shape))
        for layer, (memory, fade) in enumerate(zip(fit.memory, fades, strict=True)):
            found[layer] = self._kernels @ (table.T @ memory**self._lags @ table).ravel()
            by_sensor = np.add.reduceat(np.multiply(inverse, fade, out=whole), self._firsts)
            freedom[layer] = self._kernels @ np.add.reduceat(by_sensor, self._firsts, 1).ravel()
        found[2, -1], freedom[2, -1] = alpha @ alpha, inverse.trace()

        weather *= self._apart
        rate = np.log(fit.persistence)
        moved = rate * (weather @ alpha)
        slope = np.array([alpha @ moved, rate * np.vdot(inverse, weather)])
        found, freedom = (np.maximum(fit.weights * each, 0) for each in (found, freedom))
        return found, freedom, slope, float(moved @ inverse @ moved)

    def likelihoods(self, warps: list[Warp]) -> Floats:
        """Give each warp's log-likelihood under the last S, at its best scale, up to a constant."""
        scores = []
        for warp in warps:
            warped = warp.apply(self._values)
            misfit = max(float(warped @ self._inverse @ warped), 1e-300)
            scores.append(np.log(warp.slope(self._values)).sum() - len(warped) / 2 * np.log(misfit))
        return np.array(scores)


def _spread(matrix: Floats, places: Indices) -> Floats:
    """Give the matrix between samples, from that between their steps or sensors."""
    return matrix.take(places, axis=1).take(places, axis=0)
