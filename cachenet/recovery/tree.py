"""Telling every cache what all of them know, with one message each way on a spanning tree.

A cache writes to a tree neighbour as soon as it has heard from all the others, and sends their
values merged with its own. That takes 2 (C − 1) messages, and as many rounds as the tree is wide.
"""

import functools
from collections.abc import Generator, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from cachenet.recovery.interface import Busy, Decoder, Exchange, Task
from cachenet.world.graph import Graph

Value = TypeVar("Value")


class Shared(Protocol[Value]):
    """Tells `share` how to join, pack and unpack the values of one kind.

    `origins` lists the caches on the sender's side of a link, whose values a message holds. Both
    ends know it, so it need not be sent.
    """

    def merge(self, values: Sequence[Value]) -> Value:
        """Join the values of several groups of caches into one."""

    def encode(self, value: Value, origins: list[int]) -> bytes:
        """Give the payload for the merged value of the caches `origins`."""

    def decoder(self, origins: list[int]) -> Decoder:
        """Give the decoder of that payload."""


def share(task: Task, own: Value, shared: Shared[Value]) -> Generator[Exchange | Busy, Any, Value]:
    """Tell every cache what all of them know. Call it in all caches, with `yield from`.

    It takes 2 (C − 1) messages along the `spanning_tree`, and as many rounds as that is wide.

    Args:
        task: This cache's task.
        own: This cache's value.
        shared: How values are merged and sent.

    Returns:
        The merger of every cache's `own`. Caches merge in different orders, so sums of doubles
        may differ in their last bits.
    """
    tree = spanning_tree(task.graph)
    hops = tree.hops(task.cache)
    farthest = max(hops, key=hops.__getitem__)
    near, far = {}, {}
    for neighbour in tree.neighbours[task.cache]:
        theirs = tree.hops(neighbour)
        near[neighbour] = [cache for cache in tree.caches if hops[cache] < theirs[cache]]
        far[neighbour] = [cache for cache in tree.caches if hops[cache] > theirs[cache]]

    def reach(caches: list[int]) -> int:
        """The round by which this cache has heard from all of them."""
        return max(hops[cache] for cache in caches)

    heard = {task.cache: own}
    for round_ in range(1, max(tree.hops(farthest).values()) + 1):
        send, expect = {}, {}
        for neighbour in near:
            if reach(near[neighbour]) + 1 == round_:
                others = [value for cache, value in heard.items() if cache != neighbour]
                send[neighbour] = shared.encode(shared.merge(others), near[neighbour])
                yield Busy()
            if reach(far[neighbour]) == round_:
                expect[neighbour] = shared.decoder(far[neighbour])
        received = yield Exchange(send, expect)
        # Sums depend on their order, and messages may arrive in any.
        heard.update(sorted(received.items()))
    return shared.merge(list(heard.values()))


@functools.lru_cache(maxsize=8)
def spanning_tree(graph: Graph) -> Graph:
    """Give the tree of shortest paths from the most central cache of a connected graph."""
    hops = graph.hops(_centre(graph))
    edges = [
        (cache, min(graph.neighbours[cache], key=hops.__getitem__))
        for cache, distance in hops.items()
        if distance
    ]
    return Graph.of(graph.caches, edges)


def _centre(graph: Graph) -> int:
    """The first cache that reaches all others in the fewest hops."""
    one_hop = np.eye(len(graph.caches), dtype=np.float32)
    for row, cache in enumerate(graph.caches):
        one_hop[row, np.searchsorted(graph.caches, graph.neighbours[cache])] = 1
    reached = one_hop
    while not (everywhere := reached.all(axis=1)).any():
        reached = np.sign(reached @ one_hop)
    return graph.caches[everywhere.argmax()]
