"""Errors against the truth, and the yardsticks: what the same samples give with no method at all.

Nothing here feeds back into a method.
"""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Mask

# Beyond so many samples in a step, a sensor's estimate uses only the nearest few.
_ALL_SAMPLES, _NEAREST = 500, 32
# A method must lower a yardstick's RMSE by this share to count as better.
_MARGIN = 0.05


@dataclass(frozen=True)
class Errors:
    """Sums from which NMSE and RMSE follow, so that windows can be added up as they finish."""

    ratios: float = 0.0
    estimates: int = 0
    unsampled_squares: float = 0.0
    unsampled: int = 0

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def nmse(self) -> float | None:
        """The paper's: the mean over estimates of ‖X̂ − X‖² / ‖X‖²."""
        return _finite(self.ratios / self.estimates) if self.estimates else None

    @property
    def rmse(self) -> float | None:
        """Over the readings that no cache sampled, in the user's units."""
        if not self.unsampled:
            return None
        return _finite(math.sqrt(self.unsampled_squares / self.unsampled))


@dataclass(frozen=True)
class FieldErrors:
    """The same for one field that grows step by step: its NMSE is one ratio of sums."""

    squares: float = 0.0
    energy: float = 0.0
    errors: Errors = Errors()

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "FieldErrors":
        return cls(stored["squares"], stored["energy"], Errors(**stored["errors"]))

    def __add__(self, other: "FieldErrors") -> "FieldErrors":
        return FieldErrors(
            self.squares + other.squares, self.energy + other.energy, self.errors + other.errors
        )

    @property
    def nmse(self) -> float | None:
        return _finite(_ratio(self.squares, self.energy)) if self.errors.estimates else None

    @property
    def rmse(self) -> float | None:
        return self.errors.rmse


def score(estimate: Floats, truth: Floats, sampled: Mask) -> FieldErrors:
    """Score one estimate. Entries that are missing on either side are left out."""
    known = ~np.isnan(truth) & ~np.isnan(estimate)
    if not known.any():
        return FieldErrors()
    with np.errstate(over="ignore"):
        squared = (estimate - truth) ** 2
        squares, energy = float(squared[known].sum()), float((truth[known] ** 2).sum())
        unsampled = squared[known & ~sampled]
        errors = Errors(_ratio(squares, energy), 1, float(unsampled.sum()), unsampled.size)
    return FieldErrors(squares, energy, errors)


def covered(estimate: Floats, std: Floats, truth: Floats, sampled: Mask) -> tuple[int, int]:
    """Count the unsampled readings within the 95% interval, x̂ ± 1.96 std, and all that have one."""
    with np.errstate(over="ignore"):
        excess = (np.abs(estimate - truth) - 1.96 * std)[~sampled]
    return int((excess <= 0).sum()), int((~np.isnan(excess)).sum())


def _ratio(squares: float, energy: float) -> float:
    if energy == 0:
        return math.inf if squares else 0.0
    return squares / energy


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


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
    """x̂ = Σ w y / Σ w, with w = 1 / distance²."""
    if len(values) > _ALL_SAMPLES:
        from scipy.spatial import KDTree

        distances, nearest = KDTree(known).query(wanted, _NEAREST)
        squares, values = np.square(distances), values[nearest]
    else:
        squares = (wanted[:, :1] - known[:, 0]) ** 2 + (wanted[:, 1:] - known[:, 1]) ** 2
    # A sample at the very same place takes all the weight.
    weights = np.where(squares > 0, squares.min(axis=1, keepdims=True) / squares, 1.0)
    weighted: Floats = (weights * values).sum(axis=1) / weights.sum(axis=1)
    return weighted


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
