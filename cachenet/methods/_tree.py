"""The spanning tree: a cache's place in it, and the range of all samples by one pass over it."""

import functools
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cachenet.plugin import (
    Busy,
    Decoder,
    Exchange,
    Floats,
    Graph,
    MalformedError,
    Task,
    share,
    spanning_tree,
)


class Branch(NamedTuple):
    """One cache in the tree, whose root is the cache halfway along its longest path.

    Attributes:
        depth: Its links from the root.
        height: The greatest depth of any cache.
        parents: The neighbour towards the root, or none.
        children: Its other neighbours in the tree.
        caches: This cache, and all that lie below it, in rising order.
    """

    depth: int
    height: int
    parents: list[int]
    children: list[int]
    caches: list[int]


@functools.lru_cache(maxsize=8)
def branches(graph: Graph) -> dict[int, Branch]:
    """Give the place of each cache of a connected graph."""
    tree = spanning_tree(graph)
    first = list(tree.hops(tree.caches[0]))[-1]
    from_first = tree.hops(first)
    from_last = tree.hops(list(from_first)[-1])
    depths = tree.hops(min(tree.caches, key=lambda cache: max(from_first[cache], from_last[cache])))
    height, found = max(depths.values()), dict[int, Branch]()
    for cache, depth in reversed(depths.items()):
        parents = [each for each in tree.neighbours[cache] if depths[each] < depth]
        children = [each for each in tree.neighbours[cache] if depths[each] > depth]
        below = (each for child in children for each in found[child].caches)
        found[cache] = Branch(depth, height, parents, children, sorted([cache, *below]))
    return found


def share_extremes(task: Task, values: Floats) -> Generator[Exchange | Busy, Any, Sequence[float]]:
    """Give the lowest and the highest of all caches' values, or nothing if they have none."""
    extremes = _Extremes()
    return share(task, extremes.merge([values.tolist()]), extremes)


class _Extremes:
    """Two doubles with their bytes interleaved and no zeros at the end, so round ones are short."""

    def merge(self, values: Sequence[Sequence[float]]) -> Sequence[float]:
        numbers = [number for part in values for number in part]
        return (min(numbers), max(numbers)) if numbers else ()

    def encode(self, value: Sequence[float], origins: list[int]) -> bytes:
        interleaved = np.array(value, ">f8").view("u1").reshape(-1, 8).T.tobytes()
        return interleaved[:1] + interleaved[1:].rstrip(b"\0")

    def decoder(self, origins: list[int]) -> Decoder:
        return self._decode

    def _decode(self, payload: bytes) -> Sequence[float]:
        both = np.frombuffer(payload[:16].ljust(16, b"\0"), "u1").reshape(8, 2).T.copy().view(">f8")
        if len(payload) > 16 or not np.isfinite(both).all():
            raise MalformedError("it is not a range of readings")
        return tuple(both.ravel().tolist()) if payload else ()
