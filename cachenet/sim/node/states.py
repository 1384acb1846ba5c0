"""What a stateful method carries from window to window, and what follows from it for a task."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import msgpack

from cachenet.errors import InputError
from cachenet.world.graph import Graph

_FORMAT = 1


def digest_of(content: bytes) -> bytes:
    """Give the name by which the coordinator and a cache speak of a packed state."""
    return hashlib.sha256(content).digest()


def _once_each(states: Iterable[bytes]) -> Iterator[bytes]:
    """Give equal states as one object. Comparing ends at a difference, where hashing reads all."""
    distinct: list[bytes] = []
    for state in states:
        if (same := next((each for each in distinct if each == state), None)) is None:
            distinct.append(same := state)
        yield same


class Envelope(NamedTuple):
    """One cache's state after a window.

    Attributes:
        next_step: The first step that the state has not seen.
        together: The caches that finished that window with this one. It is empty if a later
            window diverged.
        content: `Task.state`, packed. A driver that leaves states with the caches holds a name
            for it here.
    """

    next_step: int
    together: tuple[int, ...]
    content: bytes

    def pack(self) -> bytes:
        """Give the bytes of `Solution.states`."""
        return bytes(msgpack.packb((_FORMAT, *self)))

    @classmethod
    def unpack(cls, packed: bytes) -> "Envelope":
        """Undo `pack`. Raises `InputError`."""
        try:
            parts = msgpack.unpackb(packed)
        except (ValueError, TypeError, msgpack.UnpackException):
            parts = None
        match parts:
            case [version, int(next_step), list(together), bytes(content)] if version == _FORMAT:
                return cls(next_step, tuple(together), content)
        raise InputError("a stored state is damaged, or from a later cachenet: start the run anew")


class States:
    """The latest state of every cache that has one. Equal states are held once."""

    def __init__(self) -> None:
        self.envelopes: dict[int, Envelope] = {}

    def restore(self, packed: Mapping[int, bytes]) -> None:
        """Go on from what `packed` gave."""
        opened = {each: Envelope.unpack(each) for each in set(packed.values())}
        self.envelopes = {cache: opened[each] for cache, each in packed.items()}

    def packed(self) -> dict[int, bytes]:
        """Give `Solution.states`. Equal states are the same object."""
        caches = sorted(self.envelopes)
        return dict(zip(caches, _once_each(self.envelopes[c].pack() for c in caches), strict=True))

    def content(self, cache: int) -> bytes | None:
        """Give a cache's packed `Task.state`, if it has one."""
        return self.envelopes[cache].content if cache in self.envelopes else None

    def first_new(self, cache: int, start: int) -> int:
        """Give `Task.first_new` for the window that begins at `start`."""
        return self.envelopes[cache].next_step if cache in self.envelopes else start

    def regrouped(self, part: Graph) -> bool:
        """Give `Task.regrouped` for the caches of a connected part."""
        latest = max((each.next_step for each in self.envelopes.values()), default=0)
        return not all(
            cache in self.envelopes and self.envelopes[cache][:2] == (latest, part.caches)
            for cache in part.caches
        )

    def keep(self, part: Graph, next_step: int, contents: Mapping[int, bytes]) -> None:
        """Take the states with which the caches of `part` have finished a window."""
        shared = _once_each(contents[cache] for cache in part.caches)
        for cache, content in zip(part.caches, shared, strict=True):
            self.envelopes[cache] = Envelope(next_step, part.caches, content)

    def keep_old(self) -> None:
        """Note that a window diverged, so that no cache has finished it."""
        self.envelopes = {c: each._replace(together=()) for c, each in self.envelopes.items()}
