"""The yardsticks: what the same samples give with no method at all.

Nothing here feeds back into a method.
"""

from collections.abc import Mapping

import numpy as np

from cachenet.base.arrays import Floats, Mask
from cachenet.spatial.geometry import squared_distances
from cachenet.spatial.interpolation import inverse_distance
from cachenet.world.scores import Errors, FieldErrors, score

# Beyond so many samples in a step, a sensor's estimate uses only the nearest few.
_ALL_SAMPLES, _NEAREST = 500, 32
# A method must lower a yardstick's RMSE by this share to count as better.
_MARGIN = 0.05


def score_yardsticks(
    truth: Floats, sampled: Mask, positions: Floats, measured: Floats | None = None
) -> dict[str, FieldErrors]:
    """Score each step's mean, inverse-distance weighting, and zero, on (T, N) readings.

    All three keep the sampled readings as they are: as `measured`, if that is not the `truth`.
    """
    measured = truth if measured is None else measured
    guesses = {name: np.where(sampled, measured, 0.0) for name in ("mean", "idw", "zero")}
    with np.errstate(all="ignore"):
        for step, known in enumerate(sampled):
            if known.any() and (wanted := ~known & ~np.isnan(truth[step])).any():
                values = measured[step, known]
                guesses["mean"][step, wanted] = values.mean()
                guesses["idw"][step, wanted] = _weighted(
                    values, positions[known], positions[wanted]
                )
    return {name: score(guess, truth, sampled) for name, guess in guesses.items()}


def _weighted(values: Floats, known: Floats, wanted: Floats) -> Floats:
    if len(values) <= _ALL_SAMPLES:
        return inverse_distance(squared_distances(wanted, known), values)
    from scipy.spatial import KDTree

    away, nearest = KDTree(known).query(wanted, _NEAREST)
    return inverse_distance(np.square(away), values[nearest])


def doubts(field: FieldErrors, caches: Errors, yardsticks: Mapping[str, FieldErrors]) -> list[str]:
    """Give a warning if `field`, or else the `caches`' own estimates, beat no plain guess."""
    rivals = {"mean": "each step's mean of the samples", "zero": "a guess of 0 everywhere"}
    bars = {words: yardsticks[name].rmse for name, words in rivals.items() if name in yardsticks}
    # On a constant field the mean is exact, and what a method leaves is rounding.
    rounding = 1e-6 * (bars.get(rivals["zero"]) or 0)
    verdicts = [
        (
            field.rmse,
            "the recovered field",
            "check the method's settings, such as its tolerances, `standardise` and the prior if "
            "it has them, or take more samples",
        ),
        (
            caches.rmse,
            "a cache's estimate of the whole field",
            "use field.csv, which takes each sensor from its own cache",
        ),
    ]
    for rmse, subject, remedy in verdicts:
        for words, bar in bars.items():
            if rmse is not None and bar is not None and rmse > max((1 - _MARGIN) * bar, rounding):
                return [
                    f"{subject} is {'no' if rmse >= bar else 'hardly'} better than {words} "
                    f"(RMSE {rmse:.3g} against {bar:.3g}): {remedy}"
                ]
    return []
