"""A record of each message of one window, for whoever needs more than the ledger's sums."""

import struct
import zlib

import numpy as np
from numpy.typing import NDArray

ROW = np.dtype(
    [
        ("sender", "<i2"),
        ("receiver", "<i2"),
        ("round", "<u4"),
        ("wire", "<u4"),
        ("payload", "<u4"),
        ("checksum", "<u4"),
    ]
)
"""One message of class peer or control. A party is a cache's number, or `COORDINATOR`.

`wire` is what the ledger counts. `payload` is the length of the method's own bytes, and their
CRC-32 `checksum` tells equal payloads apart from others. A resent copy has a row like the first. A
request to resend has a row with an empty payload. Round 0 is before the first exchange.
"""
Rows = NDArray[np.void]

_pack = struct.Struct("<hhIIII").pack


def row(sender: int, receiver: int, round_: int, wire: int, payload: bytes) -> bytes:
    """Pack one `ROW`."""
    return _pack(sender, receiver, round_, wire, len(payload), zlib.crc32(payload))


def rows(packed: bytes | bytearray) -> Rows:
    """Unpack rows, sorted by round, sender and receiver so that both drivers give one order."""
    unsorted = np.frombuffer(packed, ROW)
    round_, sender, receiver = (
        unsorted[key].astype(np.int64) for key in ("round", "sender", "receiver")
    )
    place = round_ << 20 | (sender + 1) << 10 | (receiver + 1)
    order = np.argsort(place, kind="stable")
    # Sorting by content is slow, and only messages that share a place need it.
    if not np.diff(place[order]).all():
        order = np.lexsort([unsorted["checksum"], unsorted["wire"], unsorted["payload"], place])
    return unsorted.take(order)
