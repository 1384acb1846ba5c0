"""Orthonormal Kronecker bases, applied factor by factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cachenet.arrays import Floats

# Up to this many sensors, one N × N product is quicker than two small ones.
_MERGED_GRID_SENSORS = 144


@dataclass(frozen=True)
class Basis:
    """Ψ = time ⊗ space[0] (⊗ space[1]). The columns of each factor are its atoms."""

    time: Floats
    space: Sequence[Floats]

    def synthesise(self, z: Floats) -> Floats:
        """x = Ψ z."""
        rows: Floats = self.time.dot(z.reshape(len(self.time), -1))
        if len(self.space) == 1:
            rows = rows.dot(self.space[0].T)
        else:
            down, across = self.space
            rows = down @ rows.reshape(-1, len(down), len(across)) @ across.T
        return rows.ravel()

    def analyse(self, x: Floats) -> Floats:
        """z = Ψᵀ x."""
        rows: Floats = self.time.T.dot(x.reshape(len(self.time), -1))
        if len(self.space) == 1:
            rows = rows.dot(self.space[0])
        else:
            down, across = self.space
            rows = down.T @ rows.reshape(-1, len(down), len(across)) @ across
        return rows.ravel()


def dct_matrix(size: int) -> Floats:
    """The orthonormal inverse DCT-II: D[n, k] ∝ cos(π (n + ½) k / size)."""
    atoms = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(size)))
    normalised: Floats = atoms / np.linalg.norm(atoms, axis=0)
    return normalised


def dct_basis(window: int, side: int) -> Basis:
    """The paper's Ψ = D_W ⊗ D_side ⊗ D_side."""
    factor = dct_matrix(side)
    if side * side <= _MERGED_GRID_SENSORS:
        return Basis(dct_matrix(window), [np.kron(factor, factor).astype(np.float64)])
    return Basis(dct_matrix(window), [factor, factor])
