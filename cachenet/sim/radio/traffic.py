"""Who transmits what to whom: messages become hops, and equal payloads become broadcasts.

Parties are numbered by their place in arrays here: the caches from 0, and the coordinator last.
"""

from typing import NamedTuple

import numpy as np

from cachenet.base.arrays import Indices, Mask
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.sizes import RESEND_BODY, frame_size
from cachenet.sim.protocol.transcript import Rows
from cachenet.world.graph import Graph

PHASES_IN_A_ROUND = 3
"""The exchange between caches, the reports to the coordinator, and its replies."""
_REQUEST_SIZES = frame_size(RESEND_BODY, False), frame_size(RESEND_BODY, True)
"""The wire sizes that tell a request to resend from a method's empty payload."""


class Hops(NamedTuple):
    """One window's traffic, with an entry for each hop of each message."""

    message: Indices
    """The row that this is a hop of."""
    phase: Indices
    """The part of a round in which it travels. Phases follow each other in rising order."""
    sender: Indices
    receiver: Indices
    payload: Indices
    audience: Indices
    """The number of parties that receive the transmission which carries this hop."""
    sent: Mask
    """True for one of the hops that share a transmission."""
    heard: Mask
    """True for one of the hops that share a transmission and a receiver."""


class Router:
    """Turns the rows of a transcript into `Hops`, for one graph and one way of using it.

    The coordinator is always within reach. A cache that `graph` cuts off from it is given the path
    that it has in the `whole` graph.
    """

    def __init__(
        self, graph: Graph, whole: Graph, coordinator_at: int | None, broadcast: bool
    ) -> None:
        self._coordinator = len(graph.caches)
        self._broadcast = broadcast
        self._paths = None if coordinator_at is None else _paths_to(coordinator_at, graph, whole)

    def hops(self, rows: Rows) -> Hops:
        """Give the hops that carry one window's messages."""
        origin, target = (
            np.where(rows[end] == COORDINATOR, self._coordinator, rows[end].astype(np.int64))
            for end in ("sender", "receiver")
        )
        phase = PHASES_IN_A_ROUND * rows["round"].astype(np.int64)
        phase += (target == self._coordinator) + 2 * (origin == self._coordinator)
        message, sender, receiver = self._relay(origin, target)
        audience = np.ones(len(message), np.int64)
        sent = heard = np.ones(len(message), np.bool_)
        if self._broadcast:
            parties = self._coordinator + 1
            batch = _batches(rows, phase * parties + origin, target)
            audience, sent, heard = _share(batch[message] * parties + sender, receiver, parties)
        payload = rows["payload"].astype(np.int64)
        return Hops(
            message, phase[message], sender, receiver, payload[message], audience, sent, heard
        )

    def _relay(self, origin: Indices, target: Indices) -> tuple[Indices, Indices, Indices]:
        """Give the message, the sender and the receiver of each hop."""
        if self._paths is None:
            return np.arange(len(origin)), origin, target
        paths, lengths = self._paths
        is_control = np.maximum(origin, target) == self._coordinator
        direct, relayed = np.flatnonzero(~is_control), np.flatnonzero(is_control)
        cache = np.minimum(origin, target)
        counts = lengths[cache[relayed]]
        message = np.repeat(relayed, counts)
        step = np.arange(len(message)) - np.repeat(np.cumsum(counts) - counts, counts)
        far, near = paths[cache[message], step], paths[cache[message], step + 1]
        is_report = target[message] == self._coordinator
        return (
            np.concatenate([direct, message]),
            np.concatenate([origin[direct], np.where(is_report, far, near)]),
            np.concatenate([target[direct], np.where(is_report, near, far)]),
        )


def cliques(graph: Graph) -> list[list[int]]:
    """Give groups of caches that are all each other's neighbours, which cover every edge.

    Each group grows from the first edge that no group holds yet, by the lowest cache that fits.
    Listing every clique can take exponential time, and any choice gives a bound on the delay.
    """
    neighbours = {cache: set(others) for cache, others in graph.neighbours.items()}
    covered: dict[int, set[int]] = {cache: set() for cache in graph.caches}
    groups = []
    for low, high in graph.edges:
        if high in covered[low]:
            continue
        group, fitting = [low, high], neighbours[low] & neighbours[high]
        while fitting:
            group.append(min(fitting))
            fitting &= neighbours[group[-1]]
        for cache in group:
            covered[cache].update(group)
        groups.append(group)
    return groups


def _paths_to(root: int, graph: Graph, whole: Graph) -> tuple[Indices, Indices]:
    """Give a shortest path from each cache to `root`, one to a row, and its number of hops."""
    caches = len(whole.caches)
    paths, lengths = np.full((caches, caches), root), np.zeros(caches, np.int64)
    for each in (whole, graph):
        distance = each.hops(root)
        for cache in list(distance)[1:]:
            nearer = min(each.neighbours[cache], key=distance.__getitem__)
            paths[cache], lengths[cache] = [cache, *paths[nearer, :-1]], distance[cache]
    return paths, lengths


def _batches(rows: Rows, source: Indices, target: Indices) -> Indices:
    """Number the messages, giving one number to equal payloads from one `source`.

    A request to resend, and a further copy for the same target, concern that target alone.
    """
    wire, length = rows["wire"], rows["payload"]
    is_request = (length == 0) & ((wire == _REQUEST_SIZES[0]) | (wire == _REQUEST_SIZES[1]))
    key = (2 * source + is_request) << 32 | rows["checksum"]
    # The rows of a source come in order of target, and a stable sort keeps them so.
    order = np.argsort(key, kind="stable")
    begins = _changes(key[order]) | _changes(length[order]) | is_request[order]
    is_copy = ~begins & ~_changes(target[order])
    batch = np.empty(len(rows), np.int64)
    batch[order] = np.where(is_copy, len(rows) + np.arange(len(rows)), np.cumsum(begins) - 1)
    return batch


def _share(transmission: Indices, receiver: Indices, parties: int) -> tuple[Indices, Mask, Mask]:
    """Give `audience`, `sent` and `heard` of hops, from the transmission that carries each."""
    reception = transmission * parties + receiver
    order = np.argsort(reception, kind="stable")
    sent, heard = np.empty((2, len(order)), np.bool_)
    sent[order], heard[order] = _changes(transmission[order]), _changes(reception[order])
    number = np.cumsum(sent[order]) - 1
    audience = np.empty(len(order), np.int64)
    audience[order] = np.bincount(number[heard[order]])[number]
    return audience, sent, heard


def _changes(values: np.ndarray) -> Mask:
    """Mark each value that differs from the one before it, and the first."""
    changes = np.ones(len(values), np.bool_)
    changes[1:] = values[1:] != values[:-1]
    return changes
