"""Estimates at targets from samples at other places: kriging, and inverse distance.

Kriging takes K, the covariance `among` n samples, and k, that `across` from them to m targets.
A target's error variance is its own variance less the *explained* one. Leading axes of the arrays
hold separate problems.
"""

from typing import NamedTuple

import numpy as np

from cachenet.base.arrays import Floats


def krige(among: Floats, across: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Give simple kriging's estimates kᵀK⁻¹y, and the (m,) variances kᵀK⁻¹k that they explain.

    K is the (n, n) covariance `among` the samples, noise included, and k the (n, m) one `across`
    to the targets. The `values` y have a mean of 0, and are (n,) or (n, columns).

    >>> krige(np.array([[2.0]]), np.array([[1.0, 0.5]]), np.array([6.0]))
    (array([3. , 1.5]), array([0.5  , 0.125]))
    """
    weights = np.linalg.solve(among, across)
    return weights.mT @ values, np.einsum("...nm,...nm->...m", weights, across)


class Kriging(NamedTuple):
    """Kriging from n samples whose covariance K is factored once, for many uses.

    >>> kriging = Kriging.of(np.eye(2), ordinary=True)
    >>> kriging.weights(np.array([[0.5], [0.0]])).ravel()
    array([0.75, 0.25])

    Attributes:
        whitening: (n, n), H. HᵀH is K⁻¹, less the part that an unknown mean takes up.
        mean_weights: (n, 1), the weights m that estimate an unknown mean, or else 0.
        mean_variance: (1,), the variance v of that estimate, or else 0.
    """

    whitening: Floats
    mean_weights: Floats | float = 0.0
    mean_variance: Floats | float = 0.0

    @classmethod
    def of(cls, among: Floats, *, ordinary: bool = False) -> "Kriging":
        """Factor K, or raise `LinAlgError`. The mean is 0, or an unknown constant if `ordinary`."""
        whitening = _inverse_triangle(np.asarray(np.linalg.cholesky(among), dtype=np.float64))
        if not ordinary:
            return cls(whitening)
        ones = whitening.sum(axis=-1, keepdims=True)
        information = ones.mT @ ones
        weights = whitening.mT @ ones / information
        return cls(whitening - ones * weights.mT, weights, 1 / information[..., 0])

    def weights(self, across: Floats) -> Floats:
        """Give the samples' weights m + HᵀHk, for the (n, targets) covariance k `across`."""
        half, many = self.whitening, across.shape[-1] > across.shape[-2]
        return self.mean_weights + (half.mT @ half @ across if many else half.mT @ (half @ across))

    def explained(self, across: Floats) -> Floats:
        """Give by how much the samples lower each target's variance: |Hk|² + 2 mᵀk − v."""
        whitened = self.whitening @ across
        explained: Floats = np.einsum("...nm,...nm->...m", whitened, whitened)
        if isinstance(self.mean_weights, np.ndarray):
            explained += 2 * (self.mean_weights.mT @ across)[..., 0, :] - self.mean_variance
        return explained

    def left_out(self) -> tuple[Floats, Floats]:
        """Krige each sample from the others: give the (n, n) weights, and the errors' variances."""
        precision = self.whitening.mT @ self.whitening
        variances = 1 / precision.diagonal(axis1=-2, axis2=-1)
        return np.eye(precision.shape[-1]) - precision * variances[..., None, :], variances


def _inverse_triangle(low: Floats) -> Floats:
    """In place and by halves, which is several times quicker than NumPy's general inverse."""
    if (half := low.shape[-1] // 2) <= 16:
        low[:] = np.linalg.inv(low)
    else:
        first, second = map(_inverse_triangle, (low[..., :half, :half], low[..., half:, half:]))
        low[..., half:, :half] = second @ -low[..., half:, :half] @ first
    return low


def inverse_distance(squares: Floats, values: Floats) -> Floats:
    """Give Σ w y / Σ w, with w = 1 / distance². A sample at the target's place takes all weight.

    `squares` are the (m, n) squared distances from m targets to n samples. The `values` y are (n,),
    or (m, n) if each target has samples of its own.

    >>> inverse_distance(np.array([[1.0, 4.0], [0.0, 9.0]]), np.array([10.0, 20.0]))
    array([12., 10.])
    """
    weights = inverse_distance_weights(squares)
    mean: Floats = (weights * values).sum(axis=1) / weights.sum(axis=1)
    return mean


def inverse_distance_weights(squares: Floats) -> Floats:
    """Give the weights w, scaled so that each target's nearest sample has 1."""
    nearest = squares.min(axis=1, keepdims=True, initial=np.inf)
    weights: Floats = np.divide(nearest, squares, out=np.ones(squares.shape), where=squares > 0)
    return weights
