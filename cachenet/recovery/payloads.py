"""Numbers in and out of payloads: little-endian, checked for length and finiteness on arrival.

At 64 bits a value is a double. At 32 or 16 it is in fixed point, with a scale for each payload:

    value = 2^exponent (base · 2^(bits − 2) + level)

The exponent and the base lead the payload, and are chosen so that the levels span its values. So
the error is below 1.5 / 2^bits of their range, in any unit and under any offset. Half floats would
overflow at 65,504, and round an air pressure in pascals to the nearest 64.
"""

import functools
import math
import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import MalformedError
from cachenet.recovery.interface import Decoder, DivergedError
from cachenet.recovery.options import setting

_DOUBLE = np.dtype("<f8")
_INDEX = np.dtype("<u4")
_LEVELS: dict[int, np.dtype[np.uint32 | np.uint16]] = {32: np.dtype("<u4"), 16: np.dtype("<u2")}
_SCALE = struct.Struct("<hi")
"""The exponent and the base."""
# With no more binary digits than this in a value, the base fits its four bytes.
_MOST_DIGITS = 44
_EXPONENTS = range(-1022, 1024)


class _Bits(IntEnum):
    """Unlike a `Literal`, this also takes the text that `--set` gives."""

    DOUBLE = 64
    SINGLE = 32
    HALF = 16


@dataclass(frozen=True, kw_only=True)
class ValueBits:
    """A base class that gives a method the setting `value_bits`: `class Mine(Method, ValueBits)`.

    Attributes:
        value_bits: 64, 32 or 16, for the `bits` of `pack_array`, `pack_sparse` and their decoders.
    """

    value_bits: _Bits = setting(64, "Bits for each value that is sent: 64, 32 or 16.")


def pack_array(values: Floats, bits: int = 64) -> bytes:
    """Pack an array as a payload of `bits` bits an entry. `array_of` decodes it.

    At 32 or 16 bits, the payload has 6 more bytes, and the values are rounded by less than
    1.5 / 2^bits of their range. One that is not finite then raises `DivergedError`. A sender that
    must know what its neighbours hold decodes its own payload.

    >>> array_of(2, bits=16)(pack_array(np.array([101_325.0, 101_300.1]), bits=16)).round(3)
    array([101325. , 101300.1])
    """
    values = np.asarray(values, _DOUBLE)
    if bits == 64 or not values.size:
        return values.tobytes()
    low, high = float(values.min()), float(values.max())
    # The factor leaves room to round the largest value up.
    if not math.isfinite(peak := 1.001 * max(-low, high)):
        raise DivergedError
    # The lowest value may take up a quarter of the levels, since the base is that coarse.
    least_step = (high / 2 - low / 2) / (0.35 * 2**bits)
    exponent = math.frexp(max(least_step, peak / 2**_MOST_DIGITS, 2.0 ** _EXPONENTS[0]))[1]
    base = math.floor(math.ldexp(low, 2 - bits - exponent))
    levels = np.rint(values * 2.0**-exponent)
    levels -= base * 2.0 ** (bits - 2)
    return _SCALE.pack(exponent, base) + levels.astype(_LEVELS[bits]).tobytes()


def unpack_array(payload: bytes) -> Floats:
    """Read-only and unchecked."""
    return np.frombuffer(payload, _DOUBLE)


def pack_numbers(*numbers: float) -> bytes:
    """Pack a few numbers as a payload of 8 bytes each. `numbers_of` decodes it.

    >>> numbers_of(2)(pack_numbers(1, 2.5))
    (1.0, 2.5)
    """
    return _doubles(len(numbers)).pack(*numbers)


@functools.lru_cache(maxsize=64)
def _doubles(count: int) -> struct.Struct:
    return struct.Struct(f"<{count}d")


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
    length = 8 * count

    def check(payload: bytes) -> bytes:
        if len(payload) != length:
            raise MalformedError(f"it has {len(payload)} bytes of payload, not {length}")
        if not all_finite(payload):
            raise MalformedError("a value is not finite")
        return payload

    return check


def array_of(count: int, bits: int = 64) -> Decoder:
    """Make a decoder that gives a read-only array, and refuses all but `count` finite values."""
    if bits == 64 or not count:
        check = packed_doubles(count)
        return lambda payload: unpack_array(check(payload))
    length, kind = _SCALE.size + count * bits // 8, _LEVELS[bits]

    def decode(payload: bytes) -> Floats:
        if len(payload) != length:
            raise MalformedError(f"it has {len(payload)} bytes of payload, not {length}")
        exponent, base = _SCALE.unpack_from(payload)
        if exponent not in _EXPONENTS:
            raise MalformedError("its exponent is out of range")
        values = np.frombuffer(payload, kind, count, _SCALE.size).astype(np.float64)
        values += base * 2.0 ** (bits - 2)
        values *= 2.0**exponent
        # A base and a level make less than 2⁶⁴, so only a large exponent can overflow.
        if exponent + 64 not in _EXPONENTS and not np.isfinite(values).all():
            raise MalformedError("a value is not finite")
        values.flags.writeable = False
        return values

    return decode


def numbers_of(count: int) -> Decoder:
    """Make a decoder that gives a tuple, and refuses all but `count` finite doubles."""
    check, layout = packed_doubles(count), _doubles(count)

    def decode(payload: bytes) -> tuple[float, ...]:
        # A finite sum has finite terms, which settles nearly every payload at once.
        if len(payload) == layout.size and math.isfinite(sum(numbers := layout.unpack(payload))):
            return numbers
        return layout.unpack(check(payload))

    return decode


def pack_sparse(values: Floats, kept: Indices, bits: int = 64) -> bytes:
    """Pack the entries `kept` of a vector as `pack_array` does. `sparse_of` decodes it.

    Their indices follow, in 4 bytes each at 64 bits, and else in as few bytes as hold any index.

    >>> sparse_of(3)(pack_sparse(np.array([1.0, 2.0, 3.0]), np.array([2, 0])))
    array([1., 0., 3.])
    """
    indices = kept.astype(_INDEX).view(_index_layout(len(values), bits))["sent"]
    return pack_array(values[kept], bits) + indices.tobytes()


def sparse_of(size: int, bits: int = 64) -> Decoder:
    """Make a decoder that gives a vector of `size` entries, with 0 for those that were not kept."""
    layout, header = _index_layout(size, bits), 0 if bits == 64 else _SCALE.size
    sent = layout["sent"]

    def decode(payload: bytes) -> Floats:
        values = np.zeros(size)
        if not payload:
            return values
        count, rest = divmod(len(payload) - header, bits // 8 + sent.itemsize)
        if rest or count < 1:
            raise MalformedError(f"its {len(payload)} bytes are not pairs of a value and a place")
        end = len(payload) - count * sent.itemsize
        kept = np.zeros(count, _INDEX)
        kept.view(layout)["sent"] = np.frombuffer(payload, sent, count, end)
        if kept.max() >= size:
            raise MalformedError(f"it names an entry beyond {size - 1}")
        values.put(kept, array_of(count, bits)(payload[:end]))
        return values

    return decode


@functools.lru_cache(maxsize=16)
def _index_layout(size: int, bits: int) -> np.dtype[np.void]:
    """A view of an index of four bytes, whose field "sent" holds the low bytes that travel."""
    width = _INDEX.itemsize if bits == 64 else max(((size - 1).bit_length() + 7) // 8, 1)
    return np.dtype({"names": ["sent"], "formats": [f"V{width}"], "itemsize": _INDEX.itemsize})
