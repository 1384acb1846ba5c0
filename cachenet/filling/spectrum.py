"""A linear model of the whole network, with one covariance between sensors for each time scale.

The cosine transform in time makes the rows of a steady series nearly independent. The rows in the
band of frequencies b are taken to be normal, with a precision Λ_b between the sensors. So a slow
drift may be a sensor's own, while quick changes are shared with its neighbours, or the other way
round. Sharp peaks, such as a daily cycle makes, have a band of their own. The likeliest gaps
minimise

    Σ_b Σ_{f in b} c_f Λ_b c_fᵀ        where c is the transform of the completed table

and are found by conjugate gradients. The mean of each sensor, c₀, is left free. The Λ_b are learned
in turns with the gaps, from a random *draw* of them: their likeliest values are too smooth.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.filling.gaps import blackouts, find_gaps, straight_lines
from cachenet.spatial.fitting import KernelMixture

Singles = NDArray[np.float32]

_BANDS, _TURNS, _DRAWS = 12, 4, 8
# A band learns from those about this many away, and from all others with this weight.
_REACH, _FAR = 2.0, 0.1
# The kernels count for this many rows of a band, times the number of sensors.
_TRUST = 4.0
# No band is taken to be quieter than this, against a variance of about 1 for the whole layer.
_FLOOR = 1e-6
# A peak has this many times the median power of so many rows around it.
_PEAK, _AROUND = 30.0, 21
_MOST_ITERATIONS, _TOLERANCE = 300, 0.01
_CELLS_AT_ONCE = 2**19


class Completed(NamedTuple):
    """A (T, N) table with its likeliest gaps, and (T, draws, N) errors that those may have."""

    values: Floats
    errors: Singles


def complete(layer: Floats, positions: Floats, random: np.random.Generator) -> Completed:
    """Fill the NaN of a layer whose sensors each have a mean of about 0 and a variance of 1."""
    steps, sensors = layer.shape
    # Further steps without readings give a length whose transform is quick.
    padded = np.full((fft.next_fast_len(max(steps, 4)), sensors), np.nan)
    padded[:steps] = layer
    values = drawn = _first_guess(padded).astype(np.float32)[:, None]
    model = _Model(np.isnan(padded), positions, values[:, 0])
    for turn in range(_TURNS):
        model.learn(drawn[:, 0])
        values = model.solve(values)
        if turn < _TURNS - 1:
            drawn = values + model.draw_errors(1, random)
    batches = np.array_split(range(_DRAWS), min(_DRAWS, 1 + _DRAWS * padded.size // _CELLS_AT_ONCE))
    errors = np.hstack([model.draw_errors(len(batch), random)[:steps] for batch in batches])
    return Completed(np.where(np.isnan(layer), values[:steps, 0], layer), errors)


def _first_guess(layer: Floats) -> Floats:
    """Each step's level, plus each sensor's offset, plus half a line through what is left."""
    read, offsets = ~np.isnan(layer), np.zeros(layer.shape[1])
    with np.errstate(invalid="ignore"):
        for _ in range(4):
            level = np.nansum(layer - offsets, axis=1) / read.sum(axis=1)
            rest = layer - straight_lines(level[:, None])
            offsets = np.nansum(rest, axis=0) / np.maximum(read.sum(axis=0), 1)
    guess = straight_lines(level[:, None]) + offsets + straight_lines(rest - offsets) / 2
    return np.where(read, layer, guess)


def _transform(tables: Singles) -> Singles:
    return np.asarray(fft.dct(tables, axis=0, norm="ortho"))


def _transform_back(rows: Singles) -> Singles:
    return np.asarray(fft.idct(rows, axis=0, norm="ortho", overwrite_x=True))


def _peaks(table: Singles) -> tuple[Indices, Singles]:
    """Give the rows of a transform that stand far above those around them, and their heights."""
    power = np.square(_transform(table)).mean(axis=1)
    power[0] = power[1]
    sharp = power > _PEAK * (ndimage.median_filter(power, _AROUND, mode="nearest") + _FLOOR)
    # A cycle's phase decides how it is shared between neighbouring rows.
    rows = 1 + np.flatnonzero(ndimage.binary_dilation(sharp)[1:])
    return rows, np.sqrt(ndimage.uniform_filter1d(power, 3)[rows, None] + _FLOOR)


class _Model:
    """The precisions Λ_b = H_bᵀ H_b. Its tables have the shape (steps, any number, sensors)."""

    def __init__(self, missing: Mask, positions: Floats, guess: Singles) -> None:
        steps = len(missing)
        self._missing = missing[:, None].astype(np.float32)
        self._positions = positions
        # The bands widen with the frequency, since a spectrum changes most at its slow end.
        edges = np.unique(np.rint(1 + (steps - 1) * np.linspace(0, 1, _BANDS + 1) ** 2).astype(int))
        self._bands = [slice(*ends) for ends in pairwise(edges)]
        self._peaks, self._heights = _peaks(guess)
        # An error of one standard deviation in every gap leaves a residual of about their number.
        cells, lengths = float(missing.sum()), find_gaps(blackouts(missing))[2]
        self._enough = _TOLERANCE**2 * cells
        # A long blackout converges slowly, and a draw that is stopped early is too small.
        self._slowness = 1 + missing.shape[1] * np.square(lengths).sum() / max(cells, 1)
        self._kernels: KernelMixture | None = None
        self._roots: list[Singles] = []
        self._precisions: list[Singles] = []
        self._spectra = np.ones(self._missing.shape, np.float32)

    def learn(self, table: Singles) -> None:
        """Fit kernels to each band, and let the bands share what the kernels miss."""
        rows, identity = _transform(table).astype(float), np.eye(table.shape[1])
        groups = [rows[np.setdiff1d(np.r_[band], self._peaks)] for band in self._bands]
        groups.append(rows[self._peaks] / self._heights)
        counts = np.array([len(group) for group in groups], dtype=float)
        observed = np.array([each.T @ each / max(len(each), 1) for each in groups])
        # A group without rows gets the identity, so that it can be fitted like the others.
        observed += np.where(counts, _FLOOR, 1)[:, None, None] * identity
        # A first guess would teach that a sensor with few readings follows the others exactly.
        is_guess = self._kernels is None
        variances = observed.trace(axis1=1, axis2=2) / len(identity)
        self._kernels = kernels = self._kernels or KernelMixture(self._positions, variances)
        kernels.fit(observed, counts, 10 if is_guess else 3, noise=not is_guess)

        numbers = np.arange(len(observed))
        sizes, axes = np.linalg.eigh(np.array([*map(kernels.covariance, range(len(observed)))]))
        whitening = axes / np.sqrt(sizes)[:, None] @ axes.mT
        nearness = np.exp(-(((numbers[:, None] - numbers) / _REACH) ** 2) / 2)
        nearness[-1, :-1] = nearness[:-1, -1] = 0
        weights = np.zeros_like(nearness) if is_guess else counts * (_FAR + (1 - _FAR) * nearness)
        trust = _TRUST * len(identity)
        pooled = np.tensordot(weights, whitening @ observed @ whitening, 1) + trust * identity
        pooled /= (weights.sum(axis=1) + trust)[:, None, None]
        roots = np.linalg.solve(np.linalg.cholesky(pooled), whitening)
        self._roots = list(roots.astype(np.float32))
        self._precisions = list((roots.mT @ roots).astype(np.float32))
        for band, precision in zip(self._bands, self._precisions, strict=False):
            self._spectra[band] = 1 / precision.diagonal()
        self._spectra[self._peaks, 0] = self._heights**2 / self._precisions[-1].diagonal()
        self._spectra[0] = self._spectra[1]

    def draw_errors(self, count: int, random: np.random.Generator) -> Singles:
        """Draw errors of the gaps. With Hᵀε for its right side, a solution has their covariance."""
        steps, _, sensors = self._missing.shape
        noise = random.standard_normal((steps, count, sensors), np.float32)
        return self.solve(np.zeros_like(noise), self._times(noise, self._roots, 1), self._slowness)

    def solve(self, tables: Singles, right: Singles | float = 0.0, care: float = 1.0) -> Singles:
        """Change the gaps of `tables` so that Λ x equals `right` there, by conjugate gradients."""
        residual = self._missing * (right - self._times(_transform(tables), self._precisions, 2))
        tables, direction, last = tables.copy(), np.zeros_like(tables), 1.0
        for _ in range(_MOST_ITERATIONS):
            # Each sensor's own spectrum is the preconditioner.
            step = self._missing * _transform_back(_transform(residual) * self._spectra)
            if (size := float(np.vdot(residual, step))) <= self._enough * tables.shape[1] / care:
                break
            direction = step + size / last * direction
            change = self._missing * self._times(_transform(direction), self._precisions, 2)
            if (curvature := float(np.vdot(direction, change))) <= 0:
                break
            tables += size / curvature * direction
            residual -= size / curvature * change
            last = size
        return tables

    def _times(self, rows: Singles, matrices: Sequence[Singles], power: int) -> Singles:
        """Multiply each band of a transform by its matrix, and go back to steps.

        The peaks are also divided by this `power` of their heights.
        """
        product = np.zeros_like(rows)
        for band, matrix in zip(self._bands, matrices, strict=False):
            flat = (-1, len(matrix))
            np.matmul(rows[band].reshape(flat), matrix, out=product[band].reshape(flat))
        product[self._peaks] = rows[self._peaks] @ matrices[-1] / self._heights[:, None] ** power
        return _transform_back(product)
