"""Where the sensors are: the nearest to a place, and the tiles of a large network."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from cachenet.base.arrays import Floats, Indices
from cachenet.spatial.geometry import tiles

ONE_TILE = 160
"""Up to this many sensors are modelled together."""
_CORE, _HALO = 64, 32


def nearest(positions: Floats, places: Floats, count: int) -> tuple[Floats, Indices]:
    """Give the distances from each place to its `count` nearest positions, and their numbers."""
    found = KDTree(positions).query(places, count)
    away, near = (np.reshape(each, (len(places), count)) for each in found)
    return away, near


class Tile(NamedTuple):
    """Sensors that are modelled together. The first `core` are the tile's own, the rest a halo."""

    sensors: Indices
    core: int


def cut_into_tiles(positions: Floats) -> list[Tile]:
    """Give tiles whose cores hold every sensor once."""
    if len(positions) <= ONE_TILE:
        return [Tile(np.arange(len(positions)), len(positions))]
    found = []
    for core in tiles(positions, _CORE):
        away, near = (each.ravel() for each in nearest(positions, positions[core], _CORE + _HALO))
        near = near[away.argsort(kind="stable")]
        near = near[~np.isin(near, core)]
        halo = near[np.sort(np.unique(near, return_index=True)[1])[:_HALO]]
        found.append(Tile(np.concatenate([core, halo]), len(core)))
    return found
