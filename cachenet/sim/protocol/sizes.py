"""What TCP carries for a message: its msgpack body, ZMTP 3.1 framing, and CURVE if it is on."""

from functools import lru_cache

_CURVE_BOX = 33
"""The MESSAGE command's name (8), nonce (8), authenticator (16) and flags (1)."""
RESEND_BODY = 3


@lru_cache(maxsize=1024)
def frame_size(body: int, encrypted: bool) -> int:
    size = body + _CURVE_BOX if encrypted else body
    return size + (2 if size <= 0xFF else 9)


@lru_cache(maxsize=1024)
def data_size(payload: int, encrypted: bool) -> int:
    """The wire size of a method's payload: [number, bin] in one frame."""
    header = 4 if payload <= 0xFF else 5 if payload <= 0xFFFF else 7
    return frame_size(header + payload, encrypted)


def message_costs(encrypted: bool) -> list[list[int]]:
    """`data_size` as a table: pairs of a payload's length, and what is added up to that length."""
    lengths = (0xFF - 4 - _CURVE_BOX, 0xFF - 4, 0xFF, 0xFFFF, 0xFFFF_FFFF)
    return [[most, data_size(most, encrypted) - most] for most in lengths]


def handshake_sizes(identity: int, encrypted: bool) -> tuple[int, int]:
    """What the connecting and the listening end send, given the length of the routing id."""
    return (567 + identity, 301) if encrypted else (107 + identity, 107)
