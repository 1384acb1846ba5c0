"""Instants, as whole microseconds since 1970 in UTC, to and from text.

Step k of a network holds the instants from k · length up to (k + 1) · length, and is labelled by
the first of them.
"""

import re
import time
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Any

SECOND = 10**6
DAY = 86_400 * SECOND
# The quantifiers are possessive, so a long text that is no number fails in one pass.
NUMBER = re.compile(r"[+-]?(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.ASCII | re.IGNORECASE)
_LONGEST = 100
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_LIMIT = 250_000_000_000 * SECOND
"""In the year 9892, so that every step near an instant has a label."""
_MILLISECONDS_FROM = 1e11
"""As seconds, this would be the year 5138; as milliseconds, it is 1973."""


def now() -> int:
    """Give the time of this machine's clock."""
    return time.time_ns() // 1000


def label(instant: int) -> str:
    """Write an instant in ISO 8601, such as 2026-01-05T10:00:00Z."""
    return (_EPOCH + instant * _MICROSECOND).isoformat().replace("+00:00", "Z")


def duration(length: int) -> str:
    """Write a length of time in round words, such as 60 min."""
    units = ((DAY, "days"), (3600 * SECOND, "h"), (60 * SECOND, "min"))
    size, unit = next((each for each in units if length >= 2 * each[0]), (SECOND, "s"))
    return f"{round(length / size):,} {unit}"


def as_number(given: Any) -> float | None:
    """Give the number that a sender means by a JSON number or by text, if any. It may be NaN."""
    if type(given) is str:
        text = given.strip()
        return float(text) if NUMBER.fullmatch(text) or _NOT_FINITE.fullmatch(text) else None
    if type(given) is int:
        return float(min(max(given, -(10**308)), 10**308))
    return given if type(given) is float else None


def parse_instant(given: Any, zone: tzinfo = UTC) -> int:
    """Read ISO 8601, or a Unix time in seconds or milliseconds. Raises `ValueError`.

    A time that names no zone is in `zone`. In the hour that summer time repeats, it is the one of
    its two meanings that is nearer to the present.
    """
    try:
        if isinstance(given, str):
            # Many readings may share one time, so its length must not multiply the work.
            given = given.strip() if len(given) <= _LONGEST else None
        instant = _instant(given, zone)
    except (ValueError, OverflowError):
        instant = None
    if instant is None or not -_LIMIT // 5 < instant < _LIMIT:
        raise ValueError("should be like 2026-01-05T10:00:00Z, or a Unix time")
    return instant


@lru_cache(256)
def _with_zone(text: str) -> int | None:
    """Give the instant of a time that names its zone. A batch's readings mostly share a few."""
    moment = None if NUMBER.fullmatch(text) else datetime.fromisoformat(text)
    return (moment - _EPOCH) // _MICROSECOND if moment and moment.tzinfo else None


def _instant(given: Any, zone: tzinfo) -> int | None:
    if type(given) is str and (instant := _with_zone(given)) is not None:
        return instant
    if type(given) is str and not NUMBER.fullmatch(given):
        moment = datetime.fromisoformat(given)
        meanings = (moment.replace(tzinfo=zone, fold=fold) - _EPOCH for fold in (0, 1))
        return min((each // _MICROSECOND for each in meanings), key=lambda each: abs(each - now()))
    if type(given) not in (str, int, float):
        return None
    number = float(given)
    return round(number * (1000 if number >= _MILLISECONDS_FROM else SECOND))
