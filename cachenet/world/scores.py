"""The errors of an estimated field against the truth. Nothing here feeds back into a method."""

import math
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cachenet.base.arrays import Floats, Mask

Z_95 = 1.96
"""A 95% interval reaches this many standard deviations to either side."""


class ErrorSums(NamedTuple):
    """Sums over errors e = x̂ − x: each a number, or an array with an entry for each group.

    A mean over no errors is NaN.

    Attributes:
        errors: How many there are.
        signed: Σ e.
        absolute: Σ |e|.
        squares: Σ e².
        with_interval: How many have a standard deviation.
        within_interval: How many of those have |e| ≤ 1.96 std.
    """

    errors: Any = 0
    signed: Any = 0.0
    absolute: Any = 0.0
    squares: Any = 0.0
    with_interval: Any = 0
    within_interval: Any = 0

    @classmethod
    def of(cls, errors: Floats, std: Floats | None = None, axis: int | None = None) -> "ErrorSums":
        """Sum up all errors, or those along an `axis`. One that is NaN is left out."""
        known = ~np.isnan(errors)
        errors = np.where(known, errors, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = np.abs(errors)
            terms = [known, errors, sizes, errors**2]
            if std is not None:
                excess = sizes - Z_95 * std
                terms += [known & ~np.isnan(excess), known & (excess <= 0)]
            return cls(*(each.sum(axis) for each in terms))

    def plus(self, other: "ErrorSums") -> "ErrorSums":
        """Give the sums over the errors of both."""
        return ErrorSums(*map(operator.add, self, other))

    @property
    def bias(self) -> Floats:
        return _mean(self.signed, self.errors)

    @property
    def mae(self) -> Floats:
        return _mean(self.absolute, self.errors)

    @property
    def rmse(self) -> Floats:
        return np.sqrt(_mean(self.squares, self.errors))

    @property
    def cover(self) -> Floats:
        """The share of the errors that lie within the 95% interval."""
        return _mean(self.within_interval, self.with_interval)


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
    # A trace scores every cache in every round, so this takes only the sums of squares.
    with np.errstate(over="ignore"):
        squared = (estimate - truth) ** 2
        squares, energy = float(squared[known].sum()), float((truth[known] ** 2).sum())
        unsampled = squared[known & ~sampled]
        errors = Errors(_ratio(squares, energy), 1, float(unsampled.sum()), unsampled.size)
    return FieldErrors(squares, energy, errors)


def _mean(sums: Floats, counts: Floats) -> Floats:
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _ratio(squares: float, energy: float) -> float:
    if energy == 0:
        return math.inf if squares else 0.0
    return squares / energy


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
