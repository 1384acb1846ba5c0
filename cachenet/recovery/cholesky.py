"""A Cholesky factorisation in slices, so that a cache can answer its coordinator in between.

It needs NumPy alone: importing SciPy would cost each cache more than most solves do.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.recovery.interface import Busy

Inverse = Callable[[Floats], Floats]
"""Applies the inverse of a matrix, or something near it, to a vector."""
Inverting = Generator[Busy, Any, Inverse]

_WIDTH = 64


def factored(size: int, columns: Callable[[slice], Floats]) -> Inverting:
    """Factor a positive definite A = LLᵀ, and give the function b ↦ A⁻¹b.

    `columns(part)` gives A[part.start:, part], so the upper half of A is never made. Raises
    `LinAlgError` if A is singular to working precision.
    """
    lower, inverses = np.empty((size, size)), []
    for first in range(0, size, _WIDTH):
        part = slice(first, min(first + _WIDTH, size))
        panel = columns(part) - lower[first:, :first] @ lower[part, :first].T
        inverse = np.linalg.inv(np.linalg.cholesky(panel[: part.stop - first]))
        lower[first:, part] = panel @ inverse.T
        inverses.append((part, inverse))
        yield Busy()

    def solve(values: Floats) -> Floats:
        x = values.copy()
        for part, inverse in inverses:
            x[part] = inverse @ (x[part] - lower[part, : part.start] @ x[: part.start])
        for part, inverse in reversed(inverses):
            x[part] = x[part] @ inverse
            x[: part.start] -= x[part] @ lower[part, : part.start]
        return x

    return solve
