"""The geometry of a network: distances, its width, its clusters, tiles, and well spread sensors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cachenet.base.arrays import Floats, Indices

# A cluster is at least this many places, whose number grows by less than half when the circle
# around them grows fourfold. On an even field it would grow sixteenfold, and along a road fourfold.
_LEAST_PLACES = 5
_GROWTH, _WIDENING = 1.5, 4
# A few places often lie apart by chance, so the circle grows by this over their number too.
_CHANCE = 40
# A width counts if this share of the places lies in clusters of it.
_LEAST_SHARE = 0.1
# Widths within this factor of each other count as one.
_ALIKE = 2.5
_PROBES = 64
_MOST_PLACES = 10_000
_MOST_ENDS = 5000


def distances(first: Floats, second: Floats) -> Floats:
    """Give the (n, m) distances between (n, 2) and (m, 2) places. Leading axes broadcast.

    >>> distances(np.array([[0.0, 0.0]]), np.array([[3.0, 4.0], [0.0, 1.0]]))
    array([[5., 1.]])
    """
    # The modulus of a complex number is several times quicker than `hypot`.
    rows, columns = (places[..., 0] + 1j * places[..., 1] for places in (first, second))
    apart: Floats = np.abs(rows[..., None] - columns[..., None, :])
    return apart


def squared_distances(first: Floats, second: Floats) -> Floats:
    """Give the squares of `distances`. Unlike those, they have the same bits on every host."""
    across, along = (first[..., None, axis] - second[..., None, :, axis] for axis in (0, 1))
    return across * across + along * along


def farthest_points(positions: Floats, count: int) -> Indices:
    """Give the numbers of up to `count` of the (N, 2) positions, spread evenly over them all.

    The first is the nearest to the middle of their bounding box, and each next one is the farthest
    from those before it. A tie goes to the lower number, and every host finds the same order.

    >>> farthest_points(np.array([[0.0, 0], [1, 0], [4, 0], [9, 0]]), 3).tolist()
    [2, 3, 0]
    """
    middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
    chosen, gaps = np.empty(min(count, len(positions)), np.int64), np.full(len(positions), np.inf)
    best = squared_distances(middle[None], positions).argmin()
    for rank in range(len(chosen)):
        gaps = np.minimum(gaps, squared_distances(positions[best, None], positions)[0])
        chosen[rank], gaps[best] = best, -1
        best = gaps.argmax()
    return chosen


def diameter(positions: Floats) -> float:
    """Give the largest distance between two sensors, without measuring all N² of them."""
    reach = np.hypot(*(positions - (positions.min(axis=0) + positions.max(axis=0)) / 2).T)
    known = np.hypot(*(positions - positions[reach.argmax()]).T).max()
    ends = positions[reach + reach.max() >= known * (1 - 1e-9)]
    if len(ends) > _MOST_ENDS:
        # Only a ring has so many. Its outermost sensors in 720 directions give five digits.
        angles = np.radians(np.arange(720) / 2)
        ends = ends[[(ends @ [np.cos(angle), np.sin(angle)]).argmax() for angle in angles]]
    return float(max(np.hypot(*(ends - end).T).max() for end in ends))


def cluster_widths(positions: Floats) -> list[tuple[float, float]]:
    """Give the typical diameters of the clusters that are much smaller than the whole, rising.

    Each comes with the share of the places that lie in such clusters.
    There are none in an evenly spread network. Beside a far stray, all the rest is one cluster.
    """
    places = np.unique(positions, axis=0)
    if len(places) <= _LEAST_PLACES:
        return []
    probes = places[:: -(-len(places) // _PROBES)]
    places = places[:: -(-len(places) // _MOST_PLACES)]
    widths = np.sort([_cluster_width(places, probe) for probe in probes])
    widths = widths[2 * widths < diameter(positions)]
    typical = []
    while len(widths):
        # Of all the runs of widths that are alike, take the longest.
        ends = np.searchsorted(widths, _ALIKE * widths, side="right")
        first = int((ends - np.arange(len(widths))).argmax())
        if ends[first] - first < max(_LEAST_SHARE * len(probes), 3):
            break
        width = float(np.median(widths[first : ends[first]]))
        alike = (widths * _ALIKE >= width) & (widths <= _ALIKE * width)
        typical.append((width, int(alike.sum()) / len(probes)))
        widths = widths[~alike]
    return sorted(typical)


def _cluster_width(places: Floats, probe: Floats) -> float:
    """About the diameter of the smallest cluster around a place, which may be the whole network."""
    away = np.hypot(*(places - probe).T)
    radii = np.sort(away)[_LEAST_PLACES - 1 :]
    counts = np.arange(_LEAST_PLACES, len(places) + 1)
    wider = (_WIDENING + _CHANCE / counts) * radii
    within_wider = np.searchsorted(radii, wider, side="right") + _LEAST_PLACES - 1
    radius = radii[(within_wider < _GROWTH * counts).argmax()]
    # That circle holds at least two thirds of the cluster, and twice its radius takes in the rest.
    cluster = places[away <= 2 * radius]
    end = cluster[np.hypot(*(cluster - probe).T).argmax()]
    return float(np.hypot(*(cluster - end).T).max())


class Grid(NamedTuple):
    """The centres of square cells, from west to east and from south to north."""

    x: Floats
    y: Floats
    side: float

    @classmethod
    def over(cls, positions: Floats, cells: int) -> "Grid":
        """Cover the sensors, with `cells` along the longer side."""
        low, high = positions.min(axis=0), positions.max(axis=0)
        side = float((high - low).max()) / cells or 1.0
        counts = [max(math.ceil(length / side - 1e-9), 1) for length in high - low]
        x, y = (
            middle + side * (np.arange(count) - (count - 1) / 2)
            for middle, count in zip((low + high) / 2, counts, strict=True)
        )
        return cls(x, y, side)

    def places(self) -> Floats:
        """Give the (P, 2) centres, row by row."""
        return np.column_stack([each.ravel() for each in np.meshgrid(self.x, self.y)])


def tiles(positions: Floats, most: int) -> list[Indices]:
    """Split the sensors into compact groups of at most `most`, which differ by one in size."""
    count = -(-len(positions) // most)

    def split(sensors: Indices, sizes: Indices) -> list[Indices]:
        if len(sizes) == 1:
            return [sensors]
        ordered = _along_longer_side(positions, sensors)
        first, second = np.array_split(sizes, 2)
        return split(ordered[: first.sum()], first) + split(ordered[first.sum() :], second)

    sizes = (len(positions) + np.arange(count)) // count
    return split(np.arange(len(positions)), sizes)


def median_splits(positions: Floats, is_small: Callable[[Indices], bool]) -> list[Indices]:
    """Halve (N, 2) positions across their longer side, and each half again, as a k-d tree does.

    Give the parts in the tree's order, as the positions' numbers. A part stays whole if `is_small`
    accepts those numbers, or if it is a single position.

    >>> median_splits(np.array([[9.0, 0], [0, 1], [8, 1], [1, 0]]), lambda part: len(part) <= 2)
    [array([1, 3]), array([2, 0])]
    """

    def split(part: Indices) -> list[Indices]:
        if len(part) <= 1 or is_small(part):
            return [part]
        ordered = _along_longer_side(positions, part)
        return split(ordered[: len(part) // 2]) + split(ordered[len(part) // 2 :])

    return split(np.arange(len(positions)))


def _along_longer_side(positions: Floats, part: Indices) -> Indices:
    places = positions[part]
    return part[places[:, np.ptp(places, axis=0).argmax()].argsort(kind="stable")]
