"""The Kalman filter for a given model, and its test for single faulty samples.

    y = F (b + u) + e              the samples of one step
    b ← b + noise                  what is lasting about each place
    u ← A u + noise                the weather; A is a times I, unless a history has taught it

b and u are the two *layers*. Each has one entry for each of r knots, and z = b + u is the field.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cachenet.methods.kalman.space import Space, middle
from cachenet.plugin import DivergedError, Floats, Indices, Kriging

DEVIATIONS = 5.0
"""A sample is odd if it is off by this many standard deviations."""
_MEDIAN_SURPRISE = 0.455


class Dynamics(NamedTuple):
    """What is left of each layer after a step: a share, or for the weather a matrix."""

    lasting: float
    weather: Floats | float

    def move(self, cross: Floats) -> None:
        """Step on the (2, r, k) covariance of the layers with k other things, in place."""
        cross[0] *= self.lasting
        if isinstance(self.weather, np.ndarray):
            cross[1] = self.weather @ cross[1]
        else:
            cross[1] *= self.weather


@dataclass
class Belief:
    """A Gaussian over both layers. Its large matrices are changed in place, which saves time.

    Attributes:
        mean: (2, r).
        blocks: (3, r, r), the covariances of b with b, b with u, and u with u. The first and the
            last stay symmetric to the last bit.
    """

    mean: Floats
    blocks: Floats

    @classmethod
    def before_readings(cls, layers: Floats) -> "Belief":
        """Start from zero, with the layers' own (2, r, r) covariances."""
        return cls(np.zeros(layers.shape[:2]), np.stack([layers[0], 0 * layers[0], layers[1]]))

    def step(self, dynamics: Dynamics, shares: Floats, layers: Floats) -> None:
        """Forecast the next step: P ← A P Aᵀ + Q, where Q is a share of each layer's covariance.

        The lasting layer's mean does not fade, as it has nothing to fade towards. Its a, just
        under 1, only bounds the variance of a place that is never sampled.
        """
        (lasting, weather), blocks = dynamics, self.blocks
        blocks[0] *= lasting**2
        if isinstance(weather, np.ndarray):
            blocks[1] = blocks[1] @ (lasting * weather.T)
            blocks[2] = symmetric(weather @ blocks[2] @ weather.T)
        else:
            blocks[1] *= lasting * weather
            blocks[2] *= weather**2
        blocks[0] += shares[0] * layers[0]
        blocks[2] += shares[1] * layers[1]
        self.mean[1] = np.dot(weather, self.mean[1])

    def field_with_layers(self) -> Floats:
        """Give (2, r, r): the covariance of z with each layer."""
        (lasting, both, weather), cross = self.blocks, np.empty((2, *self.blocks.shape[1:]))
        np.add(lasting, both.T, out=cross[0])
        np.add(weather, both, out=cross[1])
        return cross

    def layers_with_field(self, precision: type) -> Floats:
        """Give the transposes of those."""
        (lasting, both, weather), shape = self.blocks, (2, *self.blocks.shape[1:])
        cross: Floats = np.empty(shape, precision)
        np.add(lasting, both, out=cross[0])
        np.add(weather, both.T, out=cross[1])
        return cross

    def condition(self, gains: Floats) -> None:
        """Take in samples, given `Evidence.project` of z's covariance with each layer."""
        self.mean += gains[:, 0]
        lasting, weather = gains[:, 1:]
        self.blocks[0] -= lasting.T @ lasting
        self.blocks[1] -= lasting.T @ weather
        self.blocks[2] -= weather.T @ weather


class Evidence:
    """What m samples say, given their innovations ν, whose covariance is S = F P Fᵀ + diag(noise).

    With more samples than knots, S is never formed: Woodbury's identity makes the cost m r².

    Attributes:
        weights: (m,), α = S⁻¹ν. A sample's error, given all the others, is αᵢ / S⁻¹ᵢᵢ.
        precisions: (m,), the diagonal of S⁻¹.
        misfit: νᵀS⁻¹ν / m, which is 1 on average if the model is right.
    """

    def __init__(
        self, space: Space, sensors: Indices, covariance: Floats, noise: Floats, innovations: Floats
    ) -> None:
        """Take the forecast `covariance` P of z."""
        samples, knots = len(sensors), len(covariance)
        self._direct, self._noise = samples <= knots, noise
        self._sensors = sensors if space.complete else None
        if self._direct:
            among = space.among(sensors, covariance)
            among.flat[:: samples + 1] += noise
            self._half = root = inverse_root(among)
            self.precisions = np.einsum("ij,ij->j", root, root)
            root = root if space.complete else root @ space.basis[sensors]
        else:
            # With P = L Lᵀ and B = D⁻¹F L:  S⁻¹ = D⁻¹ − B (I + Lᵀ Fᵀ B)⁻¹ Bᵀ
            rows = space.basis[sensors]
            scaled = rows / noise[:, None]
            information = rows.T @ scaled
            low = cholesky(covariance)
            inner = inverse_root(np.eye(knots) + low.T @ information @ low)
            self._half = inner @ low.T @ scaled.T
            self.precisions = np.maximum(1 / noise - (self._half**2).sum(axis=0), 1e-9 / noise)
            # With FᵀD⁻¹F = C Cᵀ:  FᵀS⁻¹F = C (I + Cᵀ P C)⁻¹ Cᵀ, in which nothing cancels.
            low = cholesky(information)
            root = inverse_root(np.eye(knots) + low.T @ covariance @ low) @ low.T
        self.weights = self.solve(innovations)
        self.misfit = float(innovations @ self.weights) / samples
        pull = self.weights if space.complete else self.weights @ space.basis[sensors]
        self._projection = np.concatenate([pull[None], root])

    def solve(self, vector: Floats) -> Floats:
        """Give S⁻¹ times a vector."""
        product: Floats = self._half.T @ (self._half @ vector)
        return product if self._direct else vector / self._noise - product

    def project(self, *parts: Floats) -> Floats:
        """Give [gᵀ; T] X, where g = Fᵀα, TᵀT = FᵀS⁻¹F, and X is the sum of some (…, r, k) parts.

        If X is the covariance of z with k things, row 0 is the change in their means. With G for
        the other rows, their covariance falls by GᵀG.
        """
        if self._sensors is not None:
            parts = tuple(part.take(self._sensors, axis=-2) for part in parts)
        return self._projection @ sum(parts[1:], parts[0])

    def outliers(self, width: float) -> Floats:
        """Give each faulty sample's squared error, and 0 for the sound ones.

        A sample's *surprise* is αᵢ² / S⁻¹ᵢᵢ, its squared error in standard deviations. It is faulty
        if it is off by five of them, each `width` times the model's, and by more if the others are
        off as well. One spike makes its neighbours look odd too, so the worst is set aside before
        the others are judged. If too many are off, the field itself has moved, and none is faulty.
        A lone sample cannot be compared with any other, and always passes.
        """
        weights, precisions = self.weights, self.precisions
        samples, least = len(weights), (DEVIATIONS * width) ** 2
        errors, surprises = np.zeros(samples), weights**2 / precisions
        if surprises.max() <= least:
            return errors
        most = min(1 + math.ceil(min(samples / 8, 4 + samples / 32)), samples // 2)
        kept, removed = np.ones(samples, dtype=bool), np.empty((most, samples))
        for count in range(most + 1):
            surprises[kept] = weights[kept] ** 2 / precisions[kept]
            worst = int(np.where(kept, surprises, -1).argmax())
            limit = least * max(1, middle(surprises[kept]) / _MEDIAN_SURPRISE)
            if surprises[worst] <= least or count == most:
                break
            # Without sample i, S⁻¹ loses c cᵀ / cᵢ, where c is its column i.
            column = self.solve(np.eye(1, samples, worst)[0])
            column -= removed[:count, worst] @ removed[:count]
            errors[worst] = (weights[worst] / precisions[worst]) ** 2
            removed[count] = column / np.sqrt(precisions[worst])
            weights = weights - column * weights[worst] / precisions[worst]
            precisions = np.maximum(precisions - removed[count] ** 2, 1e-9 * self.precisions)
            kept[worst] = False
        return np.where((surprises > limit) & (surprises[worst] <= limit), errors, 0)


def cholesky(matrix: Floats, factor: Callable[[Floats], Any] = np.linalg.cholesky) -> Floats:
    """Apply `factor` to a covariance that rounding may have left slightly indefinite."""
    for jitter in (0, 1e-13, 1e-10, 1e-7, 1e-4):
        try:
            if jitter:
                matrix = matrix + jitter * matrix.diagonal().max() * np.eye(len(matrix))
            return np.asarray(factor(matrix), dtype=np.float64)
        except np.linalg.LinAlgError:
            continue
    raise DivergedError


def inverse_root(matrix: Floats) -> Floats:
    """Give the lower triangular H for which HᵀH is the inverse of a covariance."""
    return cholesky(matrix, lambda each: Kriging.of(each).whitening)


def symmetric(matrices: Floats) -> Floats:
    """Remove the asymmetry that rounding leaves."""
    return (matrices + matrices.swapaxes(-1, -2)) / 2
