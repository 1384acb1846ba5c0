"""What the caches say to each other: each step's codes, and their claims when they meet.

Codes go up a spanning tree to its root and down again, which takes 2 (C − 1) messages a step. At
some steps those also check that the filters still agree.
"""

import struct
from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cachenet.methods._tree import branches
from cachenet.methods.kalman.coding import Codes, LinkCoder, LinkMemory, Parsed, Predictor
from cachenet.methods.kalman.faults import FINDING_SIZE, KINDS
from cachenet.plugin import (
    Busy,
    Decoder,
    Exchange,
    Floats,
    Graph,
    MalformedError,
    Problem,
)

_PROBE_BITS = 12
_CLAIM, _CHECKSUM = struct.Struct("<ddBB"), struct.Struct("<I")
_DISTINCT_TO_BE_SURE = 5
_FIRST_STEP_SIZE = 1 / 16
_UNSURE_STEP_SIZE = 2.0**-24


class Relay:
    """One cache's place in the tree of a connected graph."""

    def __init__(self, problem: Problem, graph: Graph, cache: int) -> None:
        tree = branches(graph)
        self._plan, self._caches = problem.sample_plan, graph.caches
        self._blank = np.zeros((1, problem.sensors))
        self._depth, self._height, self._parents, self._children, _ = tree[cache]
        # For each direction of each link: the caches behind the sender, and their sensors.
        self._covered = set(problem.coverage[cache].tolist())
        self._sides: dict[tuple[int, bool], tuple[list[int], list[int]]] = {}
        for neighbour in self._parents + self._children:
            is_parent = neighbour in self._parents
            below = set(tree[cache if is_parent else neighbour].caches)
            for outward in (True, False):
                senders = [each for each in tree if (each in below) == (outward == is_parent)]
                pool = np.unique(np.concatenate([problem.coverage[each] for each in senders]))
                self._sides[neighbour, outward] = senders, pool.tolist()

    def share(
        self,
        step: int,
        own: Codes,
        predictor: Predictor,
        links: dict[str, LinkMemory],
        probe: int | None,
    ) -> Generator[Exchange | Busy, Any, tuple[Codes, bool]]:
        """Give all caches' codes, and whether some cache's `probe` is not its neighbour's.

        Args:
            step: The step, which says what each cache is planned to sample.
            own: This cache's codes.
            predictor: The step's predictor.
            links: The memory of each direction of each link. They are replaced as messages pass.
            probe: A digest of the filter, or None in all caches if this step has no check.
        """
        planned = {
            cache: self._plan.samples(cache, step, self._blank).entries.tolist()
            for cache in (self._caches if self._sides else ())
        }
        checking = probe is not None

        def coder(neighbour: int, outward: bool, known: Codes) -> LinkCoder:
            senders, pool = self._sides[neighbour, outward]
            expected = {each for cache in senders for each in planned[cache] if each not in known}
            upward = outward == (neighbour in self._parents)
            header_bits = checking * (1 + upward * _PROBE_BITS)
            memory = links.get(_name(neighbour, outward)) or LinkMemory()
            return LinkCoder(predictor, memory, pool, expected, known, header_bits)

        def send(neighbour: int, header: int, codes: Codes, known: Codes) -> bytes:
            payload, memory = coder(neighbour, True, known).encode(header, codes)
            links[_name(neighbour, True)] = memory
            return payload

        def receive(neighbour: int, message: Parsed, known: Codes) -> Codes:
            links[_name(neighbour, False)] = message.memory
            return predictor.restore(message.residuals, known)

        # A kept sample may be of a sensor that has since gone to another cache.
        codes = {sensor: code for sensor, code in own.items() if sensor in self._covered}
        below, drifted = {}, False
        for depth in range(self._height, 0, -1):
            if depth == self._depth:
                header = (probe or 0) % 2**_PROBE_BITS << 1 | drifted
                yield Exchange({up: send(up, header, codes, {}) for up in self._parents}, {})
                continue
            children = self._children if depth == self._depth + 1 else []
            heard = yield Exchange({}, {each: coder(each, False, {}).parse for each in children})
            for child, message in heard.items():
                below[child] = receive(child, message, {})
                codes = below[child] | codes
                if probe is not None:
                    apart = ((message.header >> 1) - probe + 1) % 2**_PROBE_BITS
                    drifted |= apart > 2 or bool(message.header & 1)
                yield Busy()
        for depth in range(self._height):
            payloads = {}
            for child in self._children if depth == self._depth else []:
                payloads[child] = send(child, drifted, codes, below[child])
                yield Busy()
            parents = self._parents if depth == self._depth - 1 else []
            heard = yield Exchange(payloads, {up: coder(up, False, codes).parse for up in parents})
            for parent, message in heard.items():
                codes, drifted = receive(parent, message, codes), bool(message.header)
        return codes, drifted


def _name(neighbour: int, outward: bool) -> str:
    return f"{'to' if outward else 'from'} {neighbour}"


class Claim(NamedTuple):
    """What one cache, or several together, say when they meet: how to quantise a first step.

    Too fine a quantiser costs a few bits, and too coarse a one loses the readings. So an error
    code, however often it comes, must not make it coarser.

    Attributes:
        centre: One of the readings: near their middle if the claim is sure, else nearest to zero.
        size: Their spread if it is sure, else the size of the smallest one that is not zero.
        sure: Whether there are enough distinct readings to tell their spread.
        heard: Whether there is any reading.
        varied: Whether any two readings differ.
        faults: Whether some cache knows of a lasting fault.
        backlog: For how many steps before the window some cache has kept its own samples.
        checksum: Of all that the filter has absorbed, or None unless all have the same filter.
    """

    centre: float
    size: float
    sure: bool
    heard: bool
    varied: bool
    faults: bool
    backlog: int
    checksum: int | None

    @classmethod
    def of(cls, readings: Floats, backlog: int, checksum: int | None) -> "Claim":
        """Make one cache's claim."""
        distinct = np.unique(readings)
        if sure := len(distinct) >= _DISTINCT_TO_BE_SURE:
            # The shortest run that holds half of the distinct readings.
            half = len(distinct) // 2
            first = (distinct[half:] - distinct[:-half]).argmin()
            centre, size = distinct[first + half // 2], distinct[first + half] - distinct[first]
        else:
            centre = min(distinct, key=abs, default=0)
            size = min(abs(distinct[distinct != 0]), default=0)
        facts = sure, len(distinct) > 0, len(distinct) > 1, False
        return cls(float(centre), float(size), *facts, backlog, checksum)

    @property
    def step_size(self) -> float:
        """The first step's Δ."""
        return self.size * (_FIRST_STEP_SIZE if self.sure else _UNSURE_STEP_SIZE)


class Claims:
    """Claims on the wire, for `share`. Their merger does not depend on the order."""

    def merge(self, values: Sequence[Claim]) -> Claim:
        heard = [each for each in values if each.heard] or values
        if sure := [each for each in heard if each.sure]:
            best = min(sure, key=lambda each: (each.size, each.centre))
        else:
            best = min(heard, key=lambda each: (abs(each.centre), each.centre))
            best = best._replace(size=min((each.size for each in heard if each.size), default=0.0))
        checksums = {each.checksum for each in values}
        return best._replace(
            varied=any(each.varied or each.centre != best.centre for each in heard),
            faults=any(each.faults for each in values),
            backlog=max(each.backlog for each in values),
            checksum=checksums.pop() if len(checksums) == 1 else None,
        )

    def encode(self, value: Claim, origins: list[int]) -> bytes:
        checksum = b"" if value.checksum is None else _CHECKSUM.pack(value.checksum)
        marks = value.sure | value.heard << 1 | value.varied << 2 | value.faults << 3
        return _CLAIM.pack(value.centre, value.size, marks, value.backlog) + checksum

    def decoder(self, origins: list[int]) -> Decoder:
        return _decode


def _decode(payload: bytes) -> Claim:
    if len(payload) not in (_CLAIM.size, _CLAIM.size + _CHECKSUM.size):
        raise MalformedError(f"it has {len(payload)} bytes of payload, which no claim has")
    centre, size, marks, backlog = _CLAIM.unpack_from(payload)
    if not (np.isfinite(centre) and 0 <= size < np.inf):
        raise MalformedError("its readings have no middle or no spread")
    rest = payload[_CLAIM.size :]
    checksum = _CHECKSUM.unpack(rest)[0] if rest else None
    sure, heard, varied, faults = (bool(marks >> bit & 1) for bit in range(4))
    return Claim(centre, size, sure, heard, varied, faults, backlog, checksum)


class Findings(NamedTuple):
    """Lasting faults on the wire, for `share`, lest a new filter learn them as facts."""

    sensors: int

    def merge(self, values: Sequence[Floats]) -> Floats:
        rows = np.unique(np.concatenate(values), axis=0)
        return rows[np.unique(rows[:, 0], return_index=True)[1]]

    def encode(self, value: Floats, origins: list[int]) -> bytes:
        return value.astype("<f8").tobytes()

    def decoder(self, origins: list[int]) -> Decoder:
        return self._decode

    def _decode(self, payload: bytes) -> Floats:
        if len(payload) % (8 * FINDING_SIZE):
            raise MalformedError(f"it has {len(payload)} bytes of payload, which no faults have")
        rows = np.frombuffer(payload, "<f8").reshape(-1, FINDING_SIZE)
        named = (rows[:, :2] >= [0, 1]) & (rows[:, :2] < [self.sensors, len(KINDS)])
        if not (named.all() and np.isfinite(rows).all()):
            raise MalformedError("it names no sensor, or no fault")
        return rows
