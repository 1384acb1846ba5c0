"""Every model's estimate of a layer's gaps, tile by tile."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.filling.gaps import straight_lines
from cachenet.filling.neighbours import Neighbours
from cachenet.filling.space import cut_into_tiles
from cachenet.filling.spectrum import complete

MODELS = ("network", "neighbours", "line")
# A gap learns from so many of its sensor's readings, and from fewer in a table of many cells.
_SPAN, _SHORT_SPAN, _MANY_CELLS = 768, 320, 400_000
# A sensor keeps the network's scale unless it moves this many times more or less than is usual.
_SCALE_SLACK, _LEAST_FOR_SCALE = 1.5, 20


class Estimates(NamedTuple):
    """A layer as each of `MODELS` fills it, (3, T, N), and the (T, N) variances of its errors."""

    values: Floats
    variances: Floats


class Models:
    """Fills one layer, for the trials and then for good. The first call fits what all share."""

    def __init__(self, positions: Floats, random: np.random.Generator) -> None:
        self._positions, self._random = positions, random
        # The shared weights come from the first tile, so that should not be a corner's by rule.
        tiles = cut_into_tiles(positions)
        self._tiles = [tiles[each] for each in random.permutation(len(tiles))]
        self._weights: Floats | None = None

    def estimate(self, layer: Floats, done: Callable[[float], None]) -> Estimates:
        """Fill a (T, N) layer. `done` is called with each share of the work."""
        span = _SPAN if layer.size <= _MANY_CELLS else _SHORT_SPAN
        values, variances = np.empty((len(MODELS), *layer.shape)), np.empty(layer.shape)
        for sensors, core in self._tiles:
            centres, scales = _centres_and_scales(layer[:, sensors])
            standard = (layer[:, sensors] - centres) / scales
            first = complete(standard, self._positions[sensors], self._random)
            neighbours = Neighbours(standard, first)
            if self._weights is None:
                self._weights = neighbours.fit(self._random)
            done(core / layer.shape[1] / 2)
            for number, sensor in enumerate(sensors[:core]):
                second, variance = neighbours.fill(number, self._weights, span)
                both = np.array([first.values[:, number], second])
                values[:2, :, sensor] = centres[number] + scales[number] * both
                variances[:, sensor] = scales[number] ** 2 * variance
                done(1 / layer.shape[1] / 2)
        values[2] = straight_lines(layer)
        return Estimates(values, variances)


def _centres_and_scales(layer: Floats) -> tuple[Floats, Floats]:
    """Give each sensor's mean, and a scale under which a main road and a lane move alike.

    A sensor's spread is measured against the network's at the same steps, since one that ran only
    for a summer has not seen the year's range.
    """
    read = ~np.isnan(layer)
    counts = np.maximum(read.sum(axis=0), 1)

    def centres(table: Floats) -> Floats:
        return np.asarray(np.where(read, table, 0).sum(axis=0) / counts)

    def spreads(table: Floats) -> Floats:
        return np.sqrt(centres((table - centres(table)) ** 2))

    moved = layer - centres(layer)
    level = np.nansum(moved, axis=1, keepdims=True) / np.maximum(read.sum(axis=1), 1)[:, None]
    own, shared = spreads(layer), spreads(level)
    # Rounding leaves a constant series a little spread.
    moving = own > 1e-13 * np.abs(centres(layer))
    if not moving.any():
        return centres(layer), np.full(len(own), 1e-13 * np.abs(centres(layer)).max() or 1e-100)
    usual = float(np.median(own[moving]))
    ratios = np.maximum(own, 1e-6 * usual) / np.maximum(shared, 1e-6 * usual)
    ratios /= np.median(ratios[moving])
    beyond = ratios / ratios.clip(1 / _SCALE_SLACK, _SCALE_SLACK)
    return centres(layer), usual * np.where(counts >= _LEAST_FOR_SCALE, beyond, 1)
