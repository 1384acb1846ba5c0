"""What the filter knows of places without a sensor: a point on a map, or a sensor that is new.

Each layer is kriged to such a place with its own fitted kernels. A large constant is added to
them, which makes that ordinary kriging.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cachenet.methods.kalman.detail import Detail
from cachenet.methods.kalman.fallback import NEAREST, plain_guess
from cachenet.methods.kalman.fitting import Fit, Sampled
from cachenet.methods.kalman.gaussian import Belief, symmetric
from cachenet.methods.kalman.scale import Units, Warp
from cachenet.methods.kalman.space import Space
from cachenet.methods.kalman.tracker import Tracker
from cachenet.plugin import (
    Floats,
    Indices,
    Kriging,
    Mask,
    gaussian_kernels,
    krige,
    median_splits,
    squared_distances,
)

_CONSTANT = 10.0
_STEERING = 0.05
# A patch of so many places is kriged from so many sensors around it.
_PATCH, _AROUND = 2048, 256
# Beside the sensors' own errors, the fitted kernels count for this many sensors.
_PRIOR_SENSORS = 4
# The errors have heavy tails, so a 95% interval needs this factor on their variance.
_HEAVY_TAILS = 1.2


def _covariances(weights: Floats, lengths: Floats, first: Floats, second: Floats) -> Floats:
    """Give both layers' covariances between two sets of points, with the constant but no nugget."""
    smooth = gaussian_kernels(squared_distances(first, second), lengths)
    total: Floats = np.tensordot(weights[:2, 1:-1], smooth, 1)
    total += (weights[:2, 0] + _CONSTANT * weights[:2].sum(axis=1))[:, None, None]
    return total


def _among(weights: Floats, lengths: Floats, points: Floats) -> Floats:
    """Give the same among one set of points, with the nuggets."""
    nuggets = weights[:2, -1] + 1e-6 * weights[:2].sum(axis=1)
    among: Floats = np.multiply.outer(nuggets, np.eye(len(points)))
    return among + _covariances(weights, lengths, points, points)


def digest(
    tracker: Tracker, distrusted: Mask, weight: float, limits: tuple[float, float]
) -> dict[str, Any]:
    """Give what `estimate_at` needs, as plain data. `weight` is that of the plain guess."""
    fit = tracker.learned.fit
    return {
        "weights": fit.weights.tolist(),
        "scale": [*tracker.units, *fit.warp],
        "lasting": np.where(tracker.heard, tracker.layer(0), np.nan),
        "distrusted": distrusted.nonzero()[0].tolist(),
        "plain": weight,
        "limits": list(limits),
    }


def estimate_at(
    known: Mapping[str, Any],
    points: Floats,
    lengths: Floats,
    field: Floats,
    std: Floats,
    places: Floats,
) -> tuple[Floats, Floats] | None:
    """Give the values and their standard deviations at some places, from one step's `field`.

    The variance is kriging's, times how much worse than that the sensors predict each other in this
    very field, plus a share of the field's own. `known` is a `digest`.
    """
    # Where gaps are filled, the field holds each reading as it came, even an error code.
    low, high = known["limits"]
    sound = (field >= low) & (field <= high)
    sound[known["distrusted"]] = False
    if not (used := sound & ~np.isnan(known["lasting"])).any():
        return None
    units, warp = Units(*known["scale"][:2]), Warp(*known["scale"][2:])
    weights, readings = np.array(known["weights"]), units.remove(field[used])
    weights[1, -1] += weights[2, -1]
    own = (std[used] / units.scale * warp.slope(readings)) ** 2
    layers = np.array([known["lasting"][used], warp.apply(readings) - known["lasting"][used]])
    values, deviations = np.empty((2, len(places)))
    for patch in _patches(places, points[used]) if len(places) else ():
        there = places[patch]
        middle = (there.min(axis=0, keepdims=True) + there.max(axis=0)) / 2
        near = squared_distances(middle, points[used])[0].argsort(kind="stable")[:_AROUND]
        here = points[used][near]
        mean, variance = _krige(weights, lengths, here, layers[:, near], own[near], there)
        mean, deviation = warp.moments(mean, np.sqrt(variance))
        if known["plain"]:
            closest = squared_distances(there, here).argsort(axis=1)[:, :NEAREST]
            guess, _ = plain_guess(there, here[closest], readings[near][closest])
            mean += known["plain"] * (guess - mean)
        values[patch], deviations[patch] = units.restore(mean), deviation * units.scale
        # At a sensor's very place, the answer is that sensor's.
        around = np.flatnonzero(
            sound & (abs(points - middle) <= np.ptp(there, axis=0) + 1e-6).all(1)
        )
        at, sensor = np.nonzero(squared_distances(there, points[around]) < 1e-12)
        values[patch[at]], deviations[patch[at]] = field[around[sensor]], std[around[sensor]]
    return values.clip(low, high), np.minimum(deviations, high - low)


def _patches(places: Floats, points: Floats) -> list[Indices]:
    """Halve the places until each part is small, and lies well within its nearest sensors."""

    def is_small(part: Indices) -> bool:
        low, high = places[part].min(axis=0), places[part].max(axis=0)
        inside = squared_distances((low + high)[None] / 2, points) < ((high - low) ** 2).sum() / 4
        return len(part) <= _PATCH and bool(len(points) <= _AROUND or inside.sum() <= _AROUND / 2)

    return median_splits(places, is_small)


def _krige(
    weights: Floats, lengths: Floats, points: Floats, layers: Floats, own: Floats, places: Floats
) -> tuple[Floats, Floats]:
    """Give the sum of both layers at the places, and the variances of its errors."""
    kriging, count = Kriging.of(_among(weights, lengths, points)), len(points)
    across, centres = _covariances(weights, lengths, points, places), layers.mean(axis=1)
    gains, centred = kriging.weights(across), (layers - centres[:, None])[:, None]
    mean = centres.sum() + (centred @ gains).sum(axis=(0, 1))
    prior = (1 + _CONSTANT) * weights[:2].sum(axis=1, keepdims=True)
    variance = np.maximum(prior - kriging.explained(across), 0).sum(axis=0)
    from_others, expected = kriging.left_out()
    errors = (centred - centred @ from_others).sum(axis=(0, 1))
    ratios = (errors**2 + own) / expected.sum(axis=0)
    misfit = (ratios.sum() + _PRIOR_SENSORS) / (count + _PRIOR_SENSORS)
    inherited = own @ abs(gains[1]) / abs(gains[1]).sum(axis=0)
    return mean, (_HEAVY_TAILS + _PRIOR_SENSORS / count) * misfit * variance + inherited / 2


def forget_place(tracker: Tracker, sensor: int) -> None:
    """Forget what a sensor has taught the filter."""
    space = tracker.space
    if space.complete:
        origins = np.where(space.knots == sensor, -1, space.knots)
        _move_knots(tracker, space, space.points, origins, tracker.learned.fit)
    else:
        mean, variance = (each.copy() for each in tracker.detail)
        mean[:, sensor] = 0
        variance[:, sensor] = tracker.learned.fit.weights[:2] @ space.left_out[:, sensor]
        tracker.detail = Detail(mean, variance)
    tracker.learned.noisiness[sensor], tracker.passed[sensor] = 1, 0
    tracker.heard[sensor] = False
    tracker.recent = tuple(
        step._replace(flagged=np.union1d(step.flagged, np.flatnonzero(step.sensors == sensor)))
        for step in tracker.recent
    )
    tracker.smoother.freeze()
    tracker.look_ahead()


def steer_place(tracker: Tracker, sensor: int, likely: float, error: float) -> None:
    """Move the estimate at a faulty sensor towards the reading that its sound past suggests."""
    reading, first = np.array([likely]), not tracker.heard[sensor]
    shift = tracker.warped(reading)[0] - tracker.field()[sensor]
    means = tracker.belief.mean if tracker.space.complete else tracker.detail.mean
    means[0, sensor] += shift * (1 if first else _STEERING)
    if first:
        tracker.heard[sensor] = True
        tracker.doubt(np.array([sensor]), (error * tracker.slope(reading)) ** 2 / 2)


def carried(
    old: Tracker, space: Space, points: Floats, lengths: Floats, origins: Indices
) -> Tracker:
    """Give the filter for another network.

    Args:
        old: The filter so far. It is used up.
        space: The new network.
        points: The old sensors, in the new network's frame.
        lengths: The lengths of the old kernels, in that frame.
        origins: Each new sensor's old number, or −1.
    """
    fit, kept = old.learned.fit, origins >= 0
    # Each old kernel's weight goes to the two new ones whose lengths are next to its own.
    logs, shares = -np.log(space.lengths), np.zeros((len(lengths) + 2, len(space.guess)))
    shares[0, 0] = shares[-1, -1] = 1
    for index, unit in enumerate(np.eye(len(logs)), 1):
        shares[1:-1, index] = np.interp(-np.log(lengths), logs, unit)
    weights = fit.weights @ shares
    weights[:2] = np.maximum(weights[:2], 1e-8 * weights.sum())
    fit = fit._replace(weights=weights, freedom=fit.freedom @ shares)

    new = Tracker.start(space, old.window, old.units, fit)
    before = np.array([old.layer(0), old.layer(1)])
    knot_of = np.full(len(points) + 1, -1)
    knot_of[old.space.knots] = np.arange(len(old.space.knots))
    _move_knots(old, space, points[old.space.knots], knot_of[origins[space.knots]], fit)
    new.belief, noisiness = old.belief, np.where(kept, old.learned.noisiness[origins], 1)
    new.learned = replace(old.learned, fit=fit, noisiness=noisiness)
    if space.complete:
        new.belief.mean[:, kept] = before[:, origins[kept]]
    else:
        new.detail.mean[:, kept] = before[:, origins[kept]] - new.belief.mean @ space.basis[kept].T
        if not old.space.complete:
            new.detail.variance[:, kept] = old.detail.variance[:, origins[kept]]
    new.passed[kept], new.heard[kept] = old.passed[origins[kept]], old.heard[origins[kept]]
    numbers = renumbering(origins, len(points))
    new.recent = tuple(_renumbered(step, numbers) for step in old.recent)
    new.age, new.uncertainty = old.age, old.uncertainty
    return new


def renumbering(origins: Indices, sensors: int) -> Indices:
    """Give each old sensor's new number, or −1."""
    numbers = np.full(sensors, -1)
    numbers[origins[origins >= 0]] = np.flatnonzero(origins >= 0)
    return numbers


def survivors(sensors: Indices, numbers: Indices) -> Indices:
    """Give the indices of the sensors that stay, in the order of their new `numbers`."""
    places = numbers[sensors].argsort(kind="stable")
    return places[numbers[sensors[places]] >= 0]


def _renumbered(step: Sampled, numbers: Indices) -> Sampled:
    places = survivors(step.sensors, numbers)
    marked = (np.flatnonzero(np.isin(places, each)) for each in (step.flagged, step.moved))
    return Sampled(numbers[step.sensors[places]], step.values[places], step.blur[places], *marked)


def _move_knots(tracker: Tracker, space: Space, points: Floats, origins: Indices, fit: Fit) -> None:
    """Put the belief and the layers on the knots of `space`: z′ = T z + what kriging leaves.

    The old knots are at `points`, and `origins` has each new knot's old place, or −1.
    """
    new, kept = np.flatnonzero(origins < 0), np.flatnonzero(origins >= 0)
    # Where each sensor is a knot, the new knots are kriged only from those that stay.
    sources = origins[kept] if tracker.space.complete else np.arange(len(points))
    maps, left = np.zeros((2, len(origins), len(points))), np.zeros((2, *space.at_knots[0].shape))
    maps[:, kept, origins[kept]] = 1
    there, here = space.points[space.knots[new]], points[sources]
    weights = fit.weights[:2] * space.at_knots[:, 0, 0]
    across = _covariances(weights, space.lengths, here, there)
    gains, _ = krige(_among(weights, space.lengths, here), across, np.eye(len(here)))
    maps[:, new[:, None], sources] = gains
    left[:, new[:, None], new] = _among(weights, space.lengths, there) - gains @ across

    belief, learned, back = tracker.belief, tracker.learned, maps.swapaxes(1, 2)
    blocks = maps[[0, 0, 1]] @ belief.blocks @ back[[0, 1, 1]]
    blocks[::2] = symmetric(blocks[::2] + left)
    tracker.belief = Belief(np.einsum("lnr,lr->ln", maps, belief.mean), blocks)
    across = maps @ learned.layers
    learned.layers = symmetric(across @ back + left)
    if learned.taught is not None:
        # The old knots are regressed on the new. What they do not explain fades as the fit says.
        inverse = np.linalg.lstsq(learned.layers[1], across[1], rcond=1e-10)[0].T
        moving = maps[1] @ (learned.taught[0] - fit.persistence * np.eye(len(points))) @ inverse
        moving += fit.persistence * np.eye(len(origins))
        moving /= max(abs(np.linalg.eigvals(moving)).max() / 0.99, 1)
        learned.taught = np.stack(
            [moving, symmetric(maps[1] @ learned.taught[1] @ back[1] + left[1])]
        )
