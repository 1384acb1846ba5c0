"""Messages to and from frames. A frame is a msgpack array that begins with the message's number."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cache, lru_cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, cast, get_args, get_origin

import msgpack

from cachenet.errors import MalformedError
from cachenet.sim.protocol import VERSION
from cachenet.sim.protocol.messages import KINDS, Hello, Message, Notice

NUMBERS = 128
"""Messages are numbered modulo this, so that a number takes one byte."""
MAX_FRAME = 64 * 2**20
"""The longest frame that a listening socket takes."""
MAX_PAYLOAD = MAX_FRAME - 2**10
"""The longest payload or state, which leaves room in a frame for all that wraps it."""

Record = TypeVar("Record")
_NOTICES = get_args(Notice)
_CODES: dict[type, int] = {kind: code for code, kind in KINDS.items()}
_CODES |= {kind: -code for code, kind in enumerate(_NOTICES, 1)}
_REQUIRED = object()


class VersionError(MalformedError):
    """A `Hello` in another version of the protocol."""


def register(kinds: Mapping[int, type[Message]]) -> None:
    """Let further messages travel, each under its kind."""
    if taken := KINDS.keys() & kinds.keys():
        raise ValueError(f"the kind {min(taken)} is taken")
    KINDS.update(kinds)
    _CODES.update({kind: code for code, kind in kinds.items()})


def encode(number: int, message: Message) -> bytes:
    """Give [number, kind, *fields], without the last fields if they have their defaults."""
    values, defaults = list(message), message._field_defaults
    for name in reversed(message._fields):
        if defaults.get(name, _REQUIRED) != values[-1]:
            break
        values.pop()
    return bytes(msgpack.packb((number, _CODES[type(message)], *values)))


def encode_payload(number: int, payload: bytes) -> bytes:
    """Give [number, payload]."""
    return _payload_header(number, len(payload)) + payload


@lru_cache(maxsize=8 * NUMBERS)
def _payload_header(number: int, size: int) -> bytes:
    # A method's sizes repeat in every round, and msgpack sets up a new buffer in every call.
    return bytes(msgpack.packb((number, bytes(size))))[: -size or None]


def encode_notice(notice: Notice) -> bytes:
    """Give [−kind, map of the fields]. A notice with one field is sent as that field alone."""
    values = vars(notice)
    content = next(iter(values.values())) if len(values) == 1 else values
    return bytes(msgpack.packb((_CODES[type(notice)], content)))


def decode(frame: bytes) -> tuple[int, Any]:
    """Give the number, and a payload, a message or a notice. Raises only `MalformedError`."""
    try:
        items = msgpack.unpackb(frame)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        raise MalformedError("it is not msgpack") from None
    if type(items) is not list or len(items) < 2 or type(items[0]) is not int:
        raise MalformedError("it is not a number with a content")
    number, content = items[0], items[1]
    if not 0 <= number < NUMBERS:
        if len(items) > 2 or not 0 < -number <= len(_NOTICES):
            raise MalformedError("its number is out of range")
        return number, _notice(_NOTICES[-number - 1], content)
    if type(content) is bytes and len(items) == 2:
        return number, content
    if type(content) is not int or content not in KINDS:
        raise MalformedError("its kind is unknown")
    return number, typed(KINDS[content], items[2:])


def typed(kind: type[Record], plain: Any) -> Record:
    """Make a record from nested lists, as msgpack and JSON give it. Raises `MalformedError`."""
    try:
        record: Record = _reader(cast(Any, kind))(plain)
    except (TypeError, ValueError):
        raise MalformedError(f"it does not have the fields of a {kind.__name__}") from None
    return record


def _notice(kind: Any, content: Any) -> Any:
    if kind is Hello and type(content) is dict:
        version = content.get("protocol")
        if type(version) is int and version != VERSION:
            raise VersionError(
                f"the cache speaks protocol version {version} and the coordinator {VERSION}: "
                "install the same cachenet on both"
            )
    wanted = _fields_of(kind)
    values = dict.fromkeys(wanted, content) if len(wanted) == 1 else content
    if type(values) is not dict or {name: type(each) for name, each in values.items()} != wanted:
        raise MalformedError(f"it does not have the fields of a {kind.__name__}")
    return kind(**values)


@cache
def _fields_of(kind: Any) -> dict[str, Any]:
    return {field.name: field.type for field in fields(kind)}


@cache
def _reader(kind: Any) -> Callable[[Any], Any]:
    """Give a function that checks a plain value against an annotation, and builds that type."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (UnionType, Union):
        (present,) = (_reader(each) for each in parts if each is not NoneType)
        return lambda value: None if value is None else present(value)
    if origin is list or parts[1:] == (...,):
        item = _reader(parts[0])
        if parts[0] is int:
            # An account has a row of these for every round.
            return lambda values: origin(_whole_numbers(values))
        return lambda values: origin(map(item, _exactly(list, values)))
    if origin is tuple:
        items = [_reader(each) for each in parts]
        return lambda values: tuple(
            read(value) for read, value in zip(items, _exactly(list, values), strict=True)
        )
    if not hasattr(kind, "_fields"):
        return lambda value: _exactly(kind, value)
    items = [_reader(each) for each in kind.__annotations__.values()]
    return lambda values: kind(
        *[
            read(value)
            for read, value in zip(items[: len(_exactly(list, values))], values, strict=True)
        ]
    )


def _exactly(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise TypeError
    return value


def _whole_numbers(values: Any) -> Any:
    if not set(map(type, _exactly(list, values))) <= {int}:
        raise TypeError
    return values
