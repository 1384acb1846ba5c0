"""Error bars for kriging: the standard deviation of each entry's error.

    std² = σ² (K[e, e] − K[e, S] K[S, S]⁻¹ K[S, e])        for an entry e and the samples S

The prior gives only the shape of K. The scale σ² comes from cross-validation, which stays near the
truth where the kernel is wrong: samples are predicted from the others, and σ² is the mean of their
squared errors over the variances that K expects. There are two scales, since a kernel seldom gets
both space and time right. One is for a sensor that has a sample at another step, and leaves out one
sample at a time. The other is for a sensor that has none, and leaves out a whole sensor.

A variance depends little on distant samples, so in a large window S is those near e.
"""

from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.recovery.covariance import covariance_of
from cachenet.recovery.interface import Busy
from cachenet.recovery.prior import Prior
from cachenet.spatial.geometry import tiles
from cachenet.spatial.interpolation import Kriging
from cachenet.world.plans import Samples

# Up to this many samples, all of them are used for every entry.
ALL_SAMPLES = 160
# Otherwise a patch has about this many samples of its own, and borrows as many from around it.
_OWN_SAMPLES = 32
_PATCH_STEPS = 4
_PATCH_ENTRIES = 2048
# The scale for all samples counts as this many in that for the sensors that have several.
_BORROWED = 4


class Patch(NamedTuple):
    """Some entries, the samples of the same sensors at nearby steps, and the nearest."""

    entries: Indices
    own: Indices
    around: Indices


def kriging_std(
    prior: Prior, positions: Floats, samples: Samples, centre: bool
) -> Generator[Busy, Any, Floats | None]:
    """Give the (NW,) standard deviation of the error of `recover` under a Gaussian prior.

    It is 0 at the samples. The answer is None if these cannot tell the scale, because they are
    all alike or fewer than four, or if the kernel is too nearly singular for it.
    """
    count, sensors = len(samples.entries), len(positions)
    if count < 4 or (samples.values == samples.values[0]).all():
        return None
    peak = np.abs(samples.values).max()
    y = samples.values / peak
    y -= y.mean() if centre else 0.0
    covariance = yield from covariance_of(prior)
    variances, accompanied = np.empty(prior.size), np.empty(prior.size, dtype=bool)
    without_sample, without_sensor = np.empty((2, count))
    company = np.empty(count, dtype=bool)
    for patch, own, around in _patches(positions, prior.size // sensors, samples.entries):
        near = np.concatenate([own, around])
        seen = samples.entries[near]
        block = covariance.block(seen, np.concatenate([seen, patch]))
        try:
            # `Kriging.of` rounds differently, and the baselines keep their results to the bit.
            kriging = Kriging(np.linalg.inv(np.linalg.cholesky(block[:, : len(seen)])))
        except np.linalg.LinAlgError:
            return None
        variances[patch] = covariance.diagonal(patch) - kriging.explained(block[:, len(seen) :])
        per_sensor = np.bincount(seen % sensors, minlength=sensors)
        accompanied[patch] = per_sensor[patch % sensors] > 0

        # Left out, a group g has the errors P[g, g]⁻¹ (Py)[g] and their covariance P[g, g]⁻¹.
        columns, sampled = kriging.whitening[:, : len(own)], seen[: len(own)] % sensors
        precision, pull = columns.T @ columns, kriging.whitening @ y[near] @ columns
        groups = np.linalg.inv(precision * (sampled[:, None] == sampled))
        without_sample[own] = pull**2 / precision.diagonal()
        without_sensor[own] = (groups @ pull) ** 2 / groups.diagonal()
        company[own] = per_sensor[sampled] > 1
        yield Busy()

    borrowed = _BORROWED * without_sample.mean()
    in_company = (without_sample[company].sum() + borrowed) / (company.sum() + _BORROWED)
    variances *= np.where(accompanied, in_company, without_sensor.mean())
    # An estimated scale makes the error Student's t, whose variance is larger by this factor.
    variances *= count / (count - centre - 2)
    variances[samples.entries] = 0
    std: Floats = np.sqrt(np.maximum(variances, 0)) * peak
    return std if np.isfinite(std).all() else None


def _patches(positions: Floats, window: int, entries: Indices) -> Iterator[Patch]:
    if len(entries) > ALL_SAMPLES:
        return patches(positions, window, entries, _OWN_SAMPLES)
    size = window * len(positions)
    parts = np.array_split(np.arange(size), -(-size // _PATCH_ENTRIES))
    return (Patch(part, np.arange(len(entries)), np.arange(0)) for part in parts)


def patches(positions: Floats, window: int, entries: Indices, count: int) -> Iterator[Patch]:
    """Cut the window into patches of a few steps and some neighbouring sensors.

    Each has about `count` samples of its own, and borrows as many. `entries` must hold more than
    twice that number.
    """
    sensors, size = len(positions), window * len(positions)
    steps, sampled = np.divmod(entries, sensors)
    spans = np.array_split(np.arange(window), -(-window // _PATCH_STEPS))
    room = min(count * size // len(entries), _PATCH_ENTRIES)
    groups, group_of = tiles(positions, room // len(spans[0])), np.empty(sensors, dtype=np.int64)
    for number, group in enumerate(groups):
        group_of[group] = number
    for span in spans:
        lags = np.maximum(span[0] - steps, steps - span[-1])
        # Other sensors count at the span's own steps, or as many more as it takes to find enough.
        reach = max(np.sort(lags)[2 * count], 0)
        recent = np.flatnonzero(lags <= max(reach, _PATCH_STEPS))
        (x, y), owner = positions[sampled[recent]].T, group_of[sampled[recent]]
        for number, group in enumerate(groups):
            (west, south), (east, north) = positions[group].min(0), positions[group].max(0)
            gaps = (x - x.clip(west, east)) ** 2 + (y - y.clip(south, north)) ** 2
            own = (owner == number) & (lags[recent] <= _PATCH_STEPS)
            others = np.flatnonzero(~own & (lags[recent] <= reach))
            around = recent[others[gaps[others].argsort(kind="stable")[:count]]]
            yield Patch((span[:, None] * sensors + group).ravel(), recent[own], around)
