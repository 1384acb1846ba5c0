"""The cache graph: who may talk to whom."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import InputError
from cachenet.world.coverage import grid_shape

Edge = tuple[int, int]


@dataclass(frozen=True)
class Graph:
    """Which caches are neighbours. Links go both ways.

    Attributes:
        caches: The caches' numbers, in rising order. A part of a split network lacks some.
        edges: The links, each as (low, high), in rising order.

    Example:
        >>> line = Graph.of(range(3), [(1, 0), (1, 2)])
        >>> line.neighbours[1], line.hops(0)
        ([0, 2], {0: 0, 1: 1, 2: 2})
    """

    caches: tuple[int, ...]
    edges: tuple[Edge, ...]

    @classmethod
    def of(cls, caches: Iterable[int], edges: Iterable[Sequence[int]]) -> "Graph":
        """Make the graph of those `edges` that join two of `caches`."""
        members = set(caches)
        kept = {(min(edge), max(edge)) for edge in edges if members.issuperset(edge)}
        return cls(tuple(sorted(members)), tuple(sorted(kept)))

    @cached_property
    def neighbours(self) -> dict[int, list[int]]:
        """Each cache's neighbours, in rising order."""
        neighbours: dict[int, list[int]] = {cache: [] for cache in self.caches}
        for low, high in self.edges:
            neighbours[low].append(high)
            neighbours[high].append(low)
        return neighbours

    def hops(self, origin: int) -> dict[int, int]:
        """Give the number of links to each cache that `origin` can reach, nearest first."""
        hops, queue = {origin: 0}, [origin]
        for cache in queue:
            for neighbour in self.neighbours[cache]:
                if neighbour not in hops:
                    hops[neighbour] = hops[cache] + 1
                    queue.append(neighbour)
        return hops

    def mixing_weights(self, cache: int) -> dict[int, float]:
        """Give the weight of each neighbour in an average, which leaves the rest to the cache.

        These are Metropolis's weights, 1 / (1 + the larger degree). They are the same in both
        directions, so repeated averaging keeps the caches' mean.
        """
        own = self.neighbours[cache]
        return {each: 1 / (1 + max(len(own), len(self.neighbours[each]))) for each in own}

    def parts(self) -> list["Graph"]:
        """Give the connected parts, each as a graph of its own."""
        parts, unreached = [], set(self.caches)
        while unreached:
            parts.append(Graph.of(self.hops(min(unreached)), self.edges))
            unreached.difference_update(parts[-1].caches)
        return parts


def named_graph(name: str, centres: Floats, radius: float | None) -> Graph:
    caches = range(len(centres))
    line = list(itertools.pairwise(caches))
    if name == "geometric":
        return _geometric(centres, radius)
    if name == "complete":
        return Graph.of(caches, itertools.combinations(caches, 2))
    if name == "star":
        return Graph.of(caches, [(0, cache) for cache in caches[1:]])
    if name == "grid":
        _, columns = grid_shape(len(caches))
        across = [(left, right) for left, right in line if right % columns]
        return Graph.of(caches, across + [(cache, cache + columns) for cache in caches])
    if name == "ring" and len(caches) > 2:
        return Graph.of(caches, [*line, (0, caches[-1])])
    return Graph.of(caches, line)


def listed_graph(edges: Sequence[Edge], caches: int) -> Graph:
    for edge in edges:
        if max(edge) >= caches or edge[0] == edge[1]:
            raise InputError(
                f"edges: {list(edge)} must join two different caches, numbered 0 to {caches - 1}"
            )
    graph = Graph.of(range(caches), edges)
    if len(parts := graph.parts()) > 1:
        apart = [parts[0].caches[0], parts[1].caches[0]]
        raise InputError(
            f"edges: the graph is disconnected, with no path from cache {apart[0]} to cache "
            f"{apart[1]}; add an edge such as {apart}"
        )
    return graph


def _geometric(centres: Floats, radius: float | None) -> Graph:
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    # Over all paths between two caches, the shortest longest hop (Floyd–Warshall with max).
    bottleneck = distances
    for via in range(len(centres)):
        bottleneck = np.minimum(bottleneck, np.maximum.outer(bottleneck[via], bottleneck[via]))
    needed = float(bottleneck.max())
    if radius is not None and radius < needed:
        raise InputError(
            f"radius = {radius:g} leaves the graph disconnected: use at least {needed * 1.001:.4g}"
        )
    # The margin lets in the hops that are as long as the longest needed one but for chance.
    near = np.triu(distances <= (radius or 1.1 * needed), k=1)
    return Graph.of(range(len(centres)), np.argwhere(near).tolist())
