"""Seeded message loss between caches, the same under both drivers."""

import hashlib
import math
import struct
from typing import NamedTuple


class Loss(NamedTuple):
    probability: float
    seed: int

    def drops(self, start: int, round_: int, sender: int, receiver: int) -> int:
        """How many copies of a message are lost before one arrives: P(n or more) = pⁿ."""
        if not self.probability:
            return 0
        key = struct.pack("<5Q", self.seed, start, round_, sender, receiver)
        uniform = (int.from_bytes(hashlib.blake2b(key, digest_size=8).digest()) + 1) / 2**64
        return int(math.log(uniform) / math.log(self.probability))
