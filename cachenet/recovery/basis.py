"""Orthonormal Kronecker bases, applied factor by factor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cachenet.base.arrays import Floats

# Up to this size, one product with time ⊗ space[0] is quicker than two small ones.
_MERGED_ROWS = 64


@dataclass(frozen=True)
class Basis:
    """An orthonormal basis Ψ = time ⊗ space[0] (⊗ space[1]), applied factor by factor.

    Attributes:
        time: (W, W), with an atom in each column.
        space: One (N, N) factor, or two for a square grid.
    """

    time: Floats
    space: Sequence[Floats]

    def synthesise(self, z: Floats) -> Floats:
        """Give the window x = Ψz for some coefficients."""
        return _apply(z, self._forward)

    def analyse(self, x: Floats) -> Floats:
        """Give the coefficients z = Ψᵀx of a window."""
        return _apply(x, self._backward)

    @cached_property
    def _forward(self) -> tuple[Floats, Floats | None, Floats]:
        if len(self.space) == 1:
            return self.time, None, self.space[0].T
        down, across = self.space
        if len(self.time) * len(down) <= _MERGED_ROWS:
            return np.kron(self.time, down).astype(np.float64), None, across.T.copy()
        return self.time, down, across.T

    @cached_property
    def _backward(self) -> tuple[Floats, Floats | None, Floats]:
        first, middle, last = self._forward
        return first.T.copy(), None if middle is None else middle.T, last.T


def _apply(values: Floats, factors: tuple[Floats, Floats | None, Floats]) -> Floats:
    """(first ⊗ middle ⊗ lastᵀ) values."""
    first, middle, last = factors
    rows: Floats = first.dot(values.reshape(len(first), -1))
    if middle is None:
        rows = rows.dot(last)
    else:
        rows = middle @ rows.reshape(-1, len(middle), len(last)) @ last
    return rows.ravel()


def dct_matrix(size: int) -> Floats:
    """The orthonormal inverse DCT-II: D[n, k] ∝ cos(π (n + ½) k / size)."""
    atoms = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(size)))
    normalised: Floats = atoms / np.linalg.norm(atoms, axis=0)
    return normalised


def dct_basis(window: int, side: int) -> Basis:
    """The paper's Ψ = D_W ⊗ D_side ⊗ D_side."""
    factor = dct_matrix(side)
    return Basis(dct_matrix(window), [factor, factor])
