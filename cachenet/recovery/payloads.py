"""Doubles in and out of payloads: little-endian, checked for length and finiteness on arrival."""

import math
import struct

import numpy as np

from cachenet.arrays import Floats
from cachenet.protocol import MalformedError
from cachenet.recovery.interface import Decoder

_DOUBLE = np.dtype("<f8")


def pack_array(values: Floats) -> bytes:
    return np.asarray(values, _DOUBLE).tobytes()


def array_of(count: int) -> Decoder:
    """Decodes `count` doubles to a read-only array."""

    def decode(payload: bytes) -> Floats:
        if len(payload) != 8 * count:
            raise _wrong_length(payload, count)
        values = np.frombuffer(payload, _DOUBLE)
        # The dot product is the quick test; it also overflows on some finite values.
        if not (math.isfinite(values.dot(values)) or np.isfinite(values).all()):
            raise MalformedError("a value is not finite")
        return values

    return decode


def pack_numbers(*numbers: float) -> bytes:
    return struct.pack(f"<{len(numbers)}d", *numbers)


def numbers_of(count: int) -> Decoder:
    """Decodes a few doubles to a tuple."""
    layout = struct.Struct(f"<{count}d")

    def decode(payload: bytes) -> tuple[float, ...]:
        if len(payload) != 8 * count:
            raise _wrong_length(payload, count)
        numbers = layout.unpack(payload)
        if not all(map(math.isfinite, numbers)):
            raise MalformedError("a value is not finite")
        return numbers

    return decode


def _wrong_length(payload: bytes, count: int) -> MalformedError:
    return MalformedError(f"it has {len(payload)} bytes of payload, not {8 * count}")
