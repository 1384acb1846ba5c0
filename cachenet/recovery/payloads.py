"""Doubles in and out of payloads: little-endian, checked for length and finiteness on arrival."""

import struct

import numpy as np

from cachenet.arrays import Floats
from cachenet.protocol import MalformedError
from cachenet.recovery.interface import Decoder

_DOUBLE = np.dtype("<f8")


def pack_array(values: Floats) -> bytes:
    return np.asarray(values, _DOUBLE).tobytes()


def unpack_array(payload: bytes) -> Floats:
    """Read-only and unchecked."""
    return np.frombuffer(payload, _DOUBLE)


def pack_numbers(*numbers: float) -> bytes:
    return struct.pack(f"<{len(numbers)}d", *numbers)


def all_finite(payload: bytes) -> bool:
    # Below 2¹⁰⁰⁹, a double's last byte is neither of these. That test is quicker than NumPy's.
    last_bytes = payload[7::8]
    if 0x7F in last_bytes or 0xFF in last_bytes:
        return bool(np.isfinite(unpack_array(payload)).all())
    return True


def packed_doubles(count: int) -> Decoder:
    """Checks `count` doubles, and leaves them packed."""

    def check(payload: bytes) -> bytes:
        if len(payload) != 8 * count:
            raise MalformedError(f"it has {len(payload)} bytes of payload, not {8 * count}")
        if not all_finite(payload):
            raise MalformedError("a value is not finite")
        return payload

    return check


def array_of(count: int) -> Decoder:
    """Decodes `count` doubles to a read-only array."""
    check = packed_doubles(count)
    return lambda payload: unpack_array(check(payload))


def numbers_of(count: int) -> Decoder:
    """Decodes a few doubles to a tuple."""
    check, unpack = packed_doubles(count), struct.Struct(f"<{count}d").unpack
    return lambda payload: unpack(check(payload))
