"""Plain values to and from bytes: msgpack, with arrays and paths as extension types.

Unpacking runs no code, so it is safe on whatever a link or a file holds.
"""

from pathlib import Path, PurePath
from typing import Any

import msgpack
import numpy as np

PLAIN = "numbers, text, bytes, None, arrays of numbers, and lists or dicts of these"
"""What can be packed, in the words of an error message."""
_ARRAY, _PATH = 1, 2
_NUMERIC = "biufc"


def pack(value: Any) -> bytes:
    """Pack a value. A tuple comes back as a list. Raises `ValueError` for what is not `PLAIN`."""
    try:
        packed = bytes(msgpack.packb(value, default=_plain))
    except OverflowError:
        raise ValueError("it holds an integer of more than 64 bits") from None
    try:
        msgpack.unpackb(packed, ext_hook=lambda *_: None, strict_map_key=False)
    except TypeError:
        raise ValueError("it holds a dict with a tuple as a key") from None
    return packed


def unpack(packed: bytes, *, writeable: bool) -> Any:
    """Undo `pack`, with arrays that are `writeable` or not. Raises `ValueError`."""

    def extension(code: int, content: bytes) -> Any:
        if code == _PATH:
            return Path(content.decode())
        dtype, shape, order, entries = msgpack.unpackb(content)
        if code != _ARRAY or np.dtype(dtype).kind not in _NUMERIC:
            raise ValueError("only arrays of numbers are allowed")
        array = np.frombuffer(entries, dtype).reshape(shape, order=order).copy("A")
        array.flags.writeable = writeable
        return array

    try:
        return msgpack.unpackb(packed, ext_hook=extension, strict_map_key=False)
    except (TypeError, OverflowError, SyntaxError, msgpack.UnpackException) as error:
        raise ValueError(str(error)) from None


def _plain(value: Any) -> Any:
    if type(value) is np.ndarray:
        if value.dtype.kind not in _NUMERIC:
            raise ValueError(f"it holds an array of type {value.dtype}")
        # The order in memory decides how BLAS rounds, and both drivers must round alike.
        order = "F" if np.isfortran(value) else "C"
        parts = (value.dtype.str, value.shape, order, value.tobytes("A"))
        return msgpack.ExtType(_ARRAY, msgpack.packb(parts))
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return value.item()
    if isinstance(value, PurePath):
        return msgpack.ExtType(_PATH, str(value).encode())
    if isinstance(value, int):
        raise OverflowError
    raise ValueError(f"it holds a value of type {type(value).__name__}")
