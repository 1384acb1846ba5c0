"""The covariance K of a window under a Gaussian prior, as the few operations that kriging needs.

K is NW × NW and is never formed. Its rows and columns are entries of vec(X).
"""

import contextlib
import math
import weakref
from collections.abc import Callable, Generator
from typing import Any, Protocol

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.recovery.cholesky import Inverting, factored
from cachenet.recovery.interface import Busy
from cachenet.recovery.large import LargeCovariance
from cachenet.recovery.prior import Prior

# A factor of this many samples takes 290 MB.
MAX_FACTORED = 6000
# Factoring m samples is the quicker way while m³ is below this many transforms' multiplications.
_TRANSFORMS_PER_SOLVE = 10_000
_MAX_ATOMS = 256
_MAX_ATOM_VALUES = 2_000_000


class Covariance(Protocol):
    """The covariance K of a Gaussian prior, exact or large. `covariance_of` gives it.

    K is never formed. Its rows and columns are entries of vec(X). An inverse takes long to make,
    so it comes from a generator: `apply = yield from covariance.inverse(entries)`.
    """

    def times(self, entries: Indices, values: Floats) -> Floats:
        """Give K[:, entries] · values."""

    def block(self, rows: Indices, columns: Indices) -> Floats:
        """Give K[rows, columns]."""

    def diagonal(self, entries: Indices) -> Floats:
        """Give the variances of some entries."""

    def coefficients(self, x: Floats) -> Floats:
        """Give a window's coefficients on K's eigenvectors, or on the strongest of them."""

    def inverse(self, entries: Indices) -> Inverting:
        """Give K[entries, entries]⁻¹, or a preconditioner for it."""

    def noisy_inverses(self, entries: Indices) -> Callable[[Floats], Inverting]:
        """Give noise ↦ a preconditioner for K + diag(noise), on the first len(noise) entries."""


_built: weakref.WeakKeyDictionary[Prior, LargeCovariance] = weakref.WeakKeyDictionary()


def covariance_of(prior: Prior) -> Generator[Busy, Any, Covariance]:
    """Give the covariance of a Gaussian prior. A large one is built once in each process."""
    if prior.knots is None or prior.kernel is None or prior.positions is None:
        return ExactCovariance(prior)
    if prior not in _built:
        _built[prior] = yield from LargeCovariance.build(
            prior.kernel, len(prior.basis.time), prior.positions, prior.knots
        )
    return _built[prior]


class ExactCovariance:
    """K = Ψ diag(1/w) Ψᵀ."""

    def __init__(self, prior: Prior) -> None:
        self._prior, self._variances = prior, 1 / prior.weights
        self._window = len(prior.basis.time)
        self._sensors = prior.size // self._window

    def times(self, entries: Indices, values: Floats) -> Floats:
        return self._filter(self._variances, entries, values)

    def block(self, rows: Indices, columns: Indices) -> Floats:
        prior = self._prior
        if prior.kernel is not None and prior.positions is not None:
            return prior.kernel.between(prior.positions, rows, columns)
        time, (space,) = prior.basis.time, prior.basis.space
        variances = self._variances.reshape(self._window, -1)
        row_steps, row_sensors = np.divmod(rows, self._sensors)
        steps, sensors = np.divmod(columns, self._sensors)
        block = np.empty((len(rows), len(columns)))
        for step in np.unique(steps):
            # Of each spatial atom, the covariance between every step and this one.
            lagged = time * time[step] @ variances
            now = steps == step
            block[:, now] = space[row_sensors] * lagged[row_steps] @ space[sensors[now]].T
        return block

    def diagonal(self, entries: Indices) -> Floats:
        if self._prior.kernel is not None:
            return np.ones(len(entries))
        time, (space,) = self._prior.basis.time, self._prior.basis.space
        steps, sensors = np.divmod(entries, self._sensors)
        by_atom = time[steps] ** 2 @ self._variances.reshape(self._window, -1)
        variances: Floats = (by_atom * space[sensors] ** 2).sum(axis=1)
        return variances

    def coefficients(self, x: Floats) -> Floats:
        return self._prior.basis.analyse(x)

    def inverse(self, entries: Indices) -> Inverting:
        """Factor K[entries, entries], where that is the quicker way.

        Filling gaps makes that block nearly NW × NW. K⁻¹[entries, entries] then stands in: the
        more is sampled, the nearer it is to exact.
        """
        count, transform = len(entries), self._prior.size * (self._sensors + self._window)
        if count <= MAX_FACTORED and count**3 <= _TRANSFORMS_PER_SOLVE * transform:
            with contextlib.suppress(np.linalg.LinAlgError):
                return (
                    yield from factored(
                        count, lambda part: self.block(entries[part.start :], entries[part])
                    )
                )
        return lambda values: self._filter(self._prior.weights, entries, values)[entries]

    def noisy_inverses(self, entries: Indices) -> Callable[[Floats], Inverting]:
        """Take all but the strongest atoms G of K for more noise, which makes a diagonal D.

        (GGᵀ + D)⁻¹ = D⁻¹ − D⁻¹G (I + GᵀD⁻¹G)⁻¹ GᵀD⁻¹
        """
        size, order = self._prior.size, np.argsort(self._prior.weights, kind="stable")
        room = _MAX_ATOM_VALUES // max(len(entries), 1)
        strong, weak = np.split(order, [min(size // 4, _MAX_ATOMS, room)])
        all_atoms = self._basis_block(entries, strong) * np.sqrt(self._variances[strong])
        weak_variance = float(self._variances[weak].sum()) / size

        def invert(noise: Floats) -> Inverting:
            atoms, precision = all_atoms[: len(noise)], 1 / (noise + weak_variance)
            weighted = atoms * precision[:, None]
            yield Busy()
            core = np.linalg.inv(np.eye(atoms.shape[1]) + atoms.T @ weighted)
            yield Busy()
            return lambda values: precision * values - weighted.dot(core.dot(values.dot(weighted)))

        return invert

    def _basis_block(self, entries: Indices, atoms: Indices) -> Floats:
        """Ψ[entries][:, atoms], from its Kronecker factors."""
        factors = [self._prior.basis.time, *self._prior.basis.space]
        shape = [len(factor) for factor in factors]
        indices = zip(np.unravel_index(entries, shape), np.unravel_index(atoms, shape), strict=True)
        blocks = (f[:, columns][rows] for f, (rows, columns) in zip(factors, indices, strict=True))
        return np.asarray(math.prod(blocks))

    def _filter(self, spectrum: Floats, entries: Indices, values: Floats) -> Floats:
        """(Ψ diag(spectrum) Ψᵀ)[:, entries] · values."""
        spikes, basis = np.zeros(len(spectrum)), self._prior.basis
        spikes[entries] = values
        return basis.synthesise(spectrum * basis.analyse(spikes))
