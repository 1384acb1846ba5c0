"""Doubles in and out of payloads: little-endian, checked for length and finiteness on arrival."""

import math
import struct

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import MalformedError
from cachenet.recovery.interface import Decoder

_DOUBLE = np.dtype("<f8")
_INDEX = np.dtype("<u4")


def pack_array(values: Floats) -> bytes:
    """Pack an array as a payload of 8 bytes an entry. `array_of` decodes it."""
    return np.asarray(values, _DOUBLE).tobytes()


def unpack_array(payload: bytes) -> Floats:
    """Read-only and unchecked."""
    return np.frombuffer(payload, _DOUBLE)


def pack_numbers(*numbers: float) -> bytes:
    """Pack a few numbers as a payload of 8 bytes each. `numbers_of` decodes it.

    >>> numbers_of(2)(pack_numbers(1, 2.5))
    (1.0, 2.5)
    """
    return struct.pack(f"<{len(numbers)}d", *numbers)


def all_finite(payload: bytes) -> bool:
    # Below 2¹⁰⁰⁹, a double's last byte is neither of these. That test is quicker than NumPy's.
    last_bytes = payload[7::8]
    if 0x7F in last_bytes or 0xFF in last_bytes:
        return bool(np.isfinite(unpack_array(payload)).all())
    return True


def packed_doubles(count: int) -> Decoder:
    """Make a decoder that checks `count` finite doubles, and leaves them as bytes.

    That is quicker than `array_of` for a method that joins its neighbours' payloads.
    """

    def check(payload: bytes) -> bytes:
        if len(payload) != 8 * count:
            raise MalformedError(f"it has {len(payload)} bytes of payload, not {8 * count}")
        if not all_finite(payload):
            raise MalformedError("a value is not finite")
        return payload

    return check


def array_of(count: int) -> Decoder:
    """Make a decoder that gives a read-only array, and refuses all but `count` finite doubles."""
    check = packed_doubles(count)
    return lambda payload: unpack_array(check(payload))


def numbers_of(count: int) -> Decoder:
    """Make a decoder that gives a tuple, and refuses all but `count` finite doubles."""
    check, layout = packed_doubles(count), struct.Struct(f"<{count}d")

    def decode(payload: bytes) -> tuple[float, ...]:
        # A finite sum has finite terms, which settles nearly every payload at once.
        if len(payload) == layout.size and math.isfinite(sum(numbers := layout.unpack(payload))):
            return numbers
        return layout.unpack(check(payload))

    return decode


def pack_sparse(values: Floats, kept: Indices) -> bytes:
    """Pack the entries `kept` of a vector, in 12 bytes each. `sparse_of` decodes it.

    >>> sparse_of(3)(pack_sparse(np.array([1.0, 2.0, 3.0]), np.array([2, 0])))
    array([1., 0., 3.])
    """
    return pack_array(values[kept]) + kept.astype(_INDEX).tobytes()


def sparse_of(size: int) -> Decoder:
    """Make a decoder that gives a vector of `size` entries, with 0 for those that were not kept."""

    def decode(payload: bytes) -> Floats:
        count, rest = divmod(len(payload), _DOUBLE.itemsize + _INDEX.itemsize)
        if rest:
            raise MalformedError(f"its {len(payload)} bytes are not pairs of a value and a place")
        end = count * _DOUBLE.itemsize
        kept = np.frombuffer(payload[end:], _INDEX)
        if (kept >= size).any():
            raise MalformedError(f"it names an entry beyond {size - 1}")
        values = np.zeros(size)
        values[kept] = array_of(count)(payload[:end])
        return values

    return decode
