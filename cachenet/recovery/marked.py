"""Payloads of doubles with marks that say what they are, such as which sensors were read.

Marks that the receiver expects do not travel. Any others go in front as a bitmap, whose length is
never a multiple of 8, so the length of a payload tells the two forms apart.
"""

from collections.abc import Callable

import numpy as np

from cachenet.arrays import Floats, Mask
from cachenet.protocol import MalformedError
from cachenet.recovery.payloads import array_of, pack_array


def pack_marked(marks: Mask, values: Floats, expected: Mask) -> bytes:
    return (b"" if np.array_equal(marks, expected) else _bitmap(marks)) + pack_array(values)


def unpack_marked(
    payload: bytes, expected: Mask, count: Callable[[Mask], int]
) -> tuple[Mask, Floats]:
    """`count` says how many values belong to some marks."""
    marks, bitmap = expected, b""
    if len(payload) % 8:
        bits = np.unpackbits(np.frombuffer(payload, np.uint8), count=expected.size)
        marks = bits.astype(bool).reshape(expected.shape)
        bitmap = _bitmap(marks)
        if not payload.startswith(bitmap):
            raise MalformedError("its bitmap is cut short, or marks more than there is")
    return marks, array_of(count(marks))(bytes(payload[len(bitmap) :]))


def _bitmap(marks: Mask) -> bytes:
    bitmap = np.packbits(marks).tobytes()
    return bitmap if len(bitmap) % 8 else bitmap + b"\0"
