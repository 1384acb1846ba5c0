"""Learning a mean and a covariance from past readings, with the kernel to fall back on.

The covariance of a window is (1 − δ) S + δ σ² K, for the history's own S and the kernel K. It is
kept as its diagonal in a Kronecker basis, so each spatial pattern has a time spectrum of its own:
a front that covers the whole field lasts, and one sensor's noise does not.

A history is a (T, N) table with NaN for a missing reading, and at least one that is not missing.
"""

from typing import NamedTuple

import numpy as np

from cachenet.base.arrays import Floats

# The kernel and a flat mean count for this many steps of history: about one independent step, if
# consecutive steps correlate by 0.9.
KERNEL_STEPS = 20
_FOLDS = 4
_SHRINKAGES = np.geomspace(0.001, 1, 31)
_MEAN_SWEEPS = 20


class Spectrum(NamedTuple):
    """A covariance, by its eigenvectors time ⊗ space and its (W, N) eigenvalues."""

    time: Floats
    space: Floats
    variances: Floats

    def spread(self) -> float:
        """The variance of a reading about the mean of its window."""
        constant = np.outer(self.time.mean(axis=0), self.space.mean(axis=0))
        return float(self.variances.mean() - (self.variances * constant**2).sum())


def learn(history: Floats, kernel: Spectrum) -> tuple[Floats, Spectrum]:
    """Each sensor's mean, and the covariance about it, scaled to the kernel's spread."""
    known = ~np.isnan(history)
    steps = known.any(axis=1)
    distrust = KERNEL_STEPS / (KERNEL_STEPS + int(steps.sum()))
    time_values, space_values = kernel.variances.mean(axis=1), kernel.variances.mean(axis=0)
    whitening = kernel.space / np.sqrt(space_values)
    precision = whitening @ whitening.T

    means = sensor_means(history)
    level = np.nanmean(means)
    pattern = fill_gaps(means[None] - level, precision)[0][0]
    anomalies, doubt = fill_gaps(history - level - pattern, precision)
    # A short history's mean is mostly the weather of those days. It stays on as a likely pattern.
    anomalies[steps] += distrust * pattern
    means = level + (1 - distrust) * pattern

    largest = np.abs(anomalies).max()
    if largest <= 1e-13 * abs(level):
        return means, kernel
    whitened = anomalies / largest @ whitening
    sigma = np.sqrt((whitened**2).sum() / known.sum())
    anomalies /= largest * sigma
    delta = max(shrinkage(whitened[steps] / sigma), distrust)

    assumed = delta * (kernel.space * space_values) @ kernel.space.T + (1 - delta) * doubt
    _, space = np.linalg.eigh((1 - delta) / len(history) * anomalies.T @ anomalies + assumed)
    variances = (1 - delta) * power(anomalies @ space, kernel.time)
    variances += np.outer(time_values, (space * (assumed @ space)).sum(axis=0))
    # The scale changes no optimum. This one suits methods that remove each window's own mean.
    spread = Spectrum(kernel.time, space, variances).spread()
    scale = kernel.spread() / spread if variances.size > 1 else 1 / variances.mean()
    return means, Spectrum(kernel.time, space, variances * scale)


def sensor_means(history: Floats) -> Floats:
    """m in the least-squares fit x[t, n] ≈ m[n] + level[t], with levels of mean 0.

    A plain mean would make a cold place of a sensor that worked only in winter. A sensor with no
    reading gets NaN.
    """
    known = ~np.isnan(history)
    readings, counted = np.where(known, history, 0), known.astype(np.float64)
    per_step, per_sensor = np.maximum(known.sum(axis=1), 1), np.maximum(known.sum(axis=0), 1)
    levels = np.zeros(len(history))
    for _ in range(_MEAN_SWEEPS):
        means = (readings.sum(axis=0) - levels @ counted) / per_sensor
        levels = (readings.sum(axis=1) - counted @ means) / per_step
    return np.where(known.any(axis=0), means + levels[known.any(axis=1)].mean(), np.nan)


def fill_gaps(anomalies: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Krige each step's gaps g from its readings r, and give the mean covariance of the error.

    x[g] = −P[g, g]⁻¹ P[g, r] x[r], with error covariance P[g, g]⁻¹
    """
    missing = np.isnan(anomalies)
    filled, doubt = np.where(missing, 0, anomalies), np.zeros_like(precision)
    alike: dict[bytes, list[int]] = {}
    for step in np.flatnonzero(missing.any(axis=1)).tolist():
        alike.setdefault(missing[step].tobytes(), []).append(step)
    for steps in alike.values():
        gaps = np.flatnonzero(missing[steps[0]])
        covariance = np.linalg.inv(precision[np.ix_(gaps, gaps)])
        filled[np.ix_(np.array(steps), gaps)] = -filled[steps] @ precision[gaps].T @ covariance
        doubt[np.ix_(gaps, gaps)] += len(steps) / len(anomalies) * covariance
    return filled, doubt


def shrinkage(whitened: Floats) -> float:
    """The δ under which each stretch of the history is likeliest, given the other stretches.

    The rows are in coordinates in which σ²K = I, so the covariance is (1 − δ) S + δ I, and one SVD
    serves every δ. Its scale is fitted anew to each stretch, as only its shape matters.
    """
    if len(whitened) < _FOLDS:
        return 1.0
    sensors, deltas = whitened.shape[1], _SHRINKAGES[:, None]
    misfit = np.zeros(len(_SHRINKAGES))
    for stretch in np.array_split(np.arange(len(whitened)), _FOLDS):
        rest = np.delete(whitened, stretch, axis=0)
        mean = rest.mean(axis=0)
        _, singular, patterns = np.linalg.svd(rest - mean, full_matrices=False)
        held = whitened[stretch] - mean
        seen = ((held @ patterns.T) ** 2).mean(axis=0)
        # The floor keeps rounding out of the choice, where a history repeats itself exactly.
        unseen = max((held**2).sum(axis=1).mean() - seen.sum(), 1e-9)
        variances = (1 - deltas) * singular**2 / len(rest) + deltas
        misfit += sensors * np.log((seen / variances).sum(axis=1) + unseen / _SHRINKAGES)
        misfit += np.log(variances).sum(axis=1) + (sensors - len(singular)) * np.log(_SHRINKAGES)
    return float(_SHRINKAGES[misfit.argmin()])


def power(series: Floats, atoms: Floats) -> Floats:
    """(atoms, series): the energy per step of each column convolved with each atom, by Parseval."""
    length = len(series) + len(atoms)
    responses, periodograms = (np.abs(np.fft.fft(x, length, axis=0)) ** 2 for x in (atoms, series))
    energies: Floats = responses.T @ periodograms / (length * len(series))
    return energies
