"""The spellings of a time.

A file has many times but few shapes, a shape being a time with each digit replaced by 0. Patterns
are matched once per shape, and the digits of all its times are then read together.
"""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.files.names import CALENDAR

SECOND = 10**6
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
NO_ZONE = -32768
MIDNIGHT = re.compile(r"[T ]0?0:00(:00(\.0+)?)?$")
CLOCK_DIGITS = {"clock": 0, "hhmm": 4, "hhmmss": 6, "hour": 2, "minute": 2, "second": 2}
"""The roles of the parts of a time of day, and the digits to which each is padded."""
_MONTH_STARTS = {
    "noleap": np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
    "all_leap": np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
    "360_day": 30 * np.arange(13),
}
"""The calendars of climate models, in which every year is like the last."""
ORDERS = {"dmy": [2, 1, 0], "mdy": [2, 0, 1], "ymd": [0, 1, 2]}
"""Where the year, the month and the day stand among a date's three numbers."""


class Kind(IntEnum):
    """What a cell's text is as a time. An unordered date is one like 01/02/24."""

    NONE = 0
    NUMBER = 1
    TIME_OF_DAY = 2
    DATE = 3
    UNORDERED_DATE = 4


STAMP = np.dtype([("kind", "i1"), ("date", "i2", 3), ("value", "f8"), ("zone", "i2")])
"""`value` is the number, or the microseconds since midnight. `zone` is in minutes east of UTC."""
Stamps = NDArray[np.void]

# English, German, French, Spanish, Italian and Dutch, by their first letters.
_MONTHS = (
    *("jan ene gen", "feb fev", "mar mrz maa mrt", "apr avr abr", "may mai mag mei"),
    *(
        "jun juin giu",
        "jul juil lug",
        "aug aou ago",
        "sep set",
        "oct okt ott",
        "nov",
        "dec dez dic",
    ),
)
_ZONES = (
    {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
    | {"mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
    | {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_NAME, _DAY = r"(?P<name>[a-z]{3,10})\.?", r"(?P<day>00?)(?:st|nd|rd|th)?"
_CLOCK = (
    r"(?P<hour>00?)(?:[-:.h]?(?P<minute>00)(?:[-:.]?(?P<second>00)(?:[.,](?P<part>0+))?)?)??"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    rf" ?(?P<zone>{'|'.join(_ZONES)})? ?(?:(?P<sign>[+-])(?P<zone_hour>00?):?(?P<zone_minute>00)?)?"
    r"(?: [a-z]{3,4}|\[[a-z_/]+\])??"
)
# "10-30" is a time of day only if seconds follow; else the dash begins a zone.
_TIME = rf"(?:t|_|,? |-|:| at )(?!00?-00(?!-)){_CLOCK}{_ZONE}"
_DATES = (
    r"(?P<year>0000)[-/. 年] ?(?P<month>00?)[-/. 月] ?(?P<day>00?)[日.]?",
    r"(?P<first>00?)[-/.] ?(?P<middle>00?)[-/.] ?(?P<last>0000|00)",
    rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?(?P<year>0000|00)",
    rf"{_NAME}[-/ ]{_DAY},?[-/ ](?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ]{_DAY}",
)
_PATTERNS = (
    *(rf"{_WEEKDAY}{date}(?:{_TIME})?" for date in _DATES),
    rf"(?P<year>0000)(?P<month>00)(?P<day>00){_TIME}",
    rf"{_WEEKDAY}{_NAME} {_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
    r"(?P<year>0000)[-/](?P<month>00)",
    r"(?P<month>00?)/(?P<year>0000)",
    rf"{_NAME}[- ](?P<year>0000)",
    rf"(?=00?:00){_CLOCK}",
)
_NUMBER = re.compile(r"[+-]?0+(?:[.,]0*)?(?:e[+-]?0+)?")
_INTERVAL = re.compile(r"/|--| [-–] |(?<=:00)[-–](?=00?:00$)")
_HOUR_WORD = rf"(?:h|he|hrs|std|uhr|klo?|{'|'.join(CALENDAR['hour'])})"
_CLOCK_IN_A_CELL = re.compile(
    rf"(?:{_HOUR_WORD}[ ._]*)?(\d\d??)(?:[:.h]?([0-5]\d)(?:[:.]?([0-5]\d(?:[.,]\d+)?))?)?"
    rf" ?(?:([ap])\.?m\.?)? ?{_HOUR_WORD}?(?: ?(?:[-–/]|to) ?\d\d?(?::?00|:\d\d)?h?)?"
    rf" ?({'|'.join(_ZONES)})?"
)
_TO_SHAPE = str.maketrans("123456789", "0" * 9)


def parse_stamps(labels: Sequence[str], calendar: str | None = None) -> Stamps:
    """Give a `STAMP` for each label. A year of two digits stays below 100."""
    texts = "\0".join(labels).split("\0")
    if len(texts) != len(labels):
        texts = [label.replace("\0", " ") for label in labels]
    by_shape = defaultdict(list)
    for index, shape in enumerate("\0".join(texts).translate(_TO_SHAPE).split("\0")):
        by_shape[shape].append(index)
    stamps = np.zeros(len(labels), STAMP)
    for shape, indices in by_shape.items():
        group = [texts[index] for index in indices]
        if (tidy := _tidy(shape)) != shape.lower():
            group, tidy = [*map(_tidy, group)], tidy.translate(_TO_SHAPE)
        if _NUMBER.fullmatch(tidy):
            numbers = np.array([float(text.replace(",", ".")) for text in group])
            stamps["kind"][indices] = np.where(np.isfinite(numbers), Kind.NUMBER, Kind.NONE)
            stamps["value"][indices] = numbers
        elif match := _match(tidy):
            stamps[indices] = _read_digits(match, group, calendar)
    return stamps


def is_date(cell: str) -> bool:
    """Whether `cell` has the shape of a date or a time of day."""
    return bool(_fields(cell))


@functools.lru_cache(4096)
def has_day(cell: str) -> bool:
    """Whether `cell` has the shape of a date, with or without a time of day."""
    return bool(_fields(cell) & {"year", "last"})


@functools.lru_cache(4096)
def has_clock(cell: str) -> bool:
    """Whether `cell` has the shape of a time of day, with or without a date."""
    return "hour" in _fields(cell)


@functools.lru_cache(4096)
def clock_in(cell: str) -> str | None:
    """Write as HH:MM what may be a time of day, such as 7, 0700 UTC, 7 am, H07 or 07:00-08:00."""
    if len(cell) > 30 or not (match := _CLOCK_IN_A_CELL.fullmatch(_tidy(cell))):
        return None
    digits, minute, second, half, zone = match.groups()
    if int(digits) > (12 if half else 24):
        return None
    hour = int(digits) % 12 + 12 * (half == "p") if half else int(digits)
    return f"{hour:02}:{minute or '00'}{f':{second}' if second else ''} {zone or ''}".strip()


def month_starts(months: Indices, calendar: str | None) -> Indices:
    """Give the days since 1970 on which some months begin, which count from 1970 too."""
    if calendar is None:
        return months.astype("M8[M]").astype("M8[D]").view(np.int64)
    starts: Indices = (
        months // 12 * _MONTH_STARTS[calendar][12] + _MONTH_STARTS[calendar][months % 12]
    )
    return starts


def months_of(days: Indices, calendar: str | None) -> Indices:
    """Give the month that each day is in. Both count from 1970."""
    if calendar is None:
        return days.astype("M8[D]").astype("M8[M]").view(np.int64)
    years, rest = np.divmod(days, _MONTH_STARTS[calendar][12])
    months: Indices = 12 * years + np.searchsorted(_MONTH_STARTS[calendar], rest, "right") - 1
    return months


def day_numbers(dates: NDArray[np.integer], calendar: str | None = None) -> tuple[Indices, Mask]:
    """For rows of (year, month, day): the days since 1970, and whether there is such a day."""
    year, month, day = (dates[:, part].astype(np.int64) for part in range(3))
    months = (year - 1970) * 12 + month - 1
    days = month_starts(months, calendar) + (day - 1)
    return days, (month >= 1) & (month <= 12) & (months_of(days, calendar) == months)


def ordered_days(dates: NDArray[np.integer], order: str) -> tuple[Indices, Mask]:
    """Do as `day_numbers` does, for dates whose three numbers stand in one of the `ORDERS`."""
    return day_numbers(dates[:, ORDERS[order]])


def is_time_of_day(cell: str) -> bool:
    """Whether `cell` has the shape of a time of day without a date."""
    return is_date(cell) and not has_day(cell)


def packed_times(numbers: Floats) -> Indices | None:
    """Give the times that numbers from YYYYMM to YYYYMMDDhhmmss spell, if they all do."""
    digits = next((length for length in range(6, 14, 2) if numbers.max() < 10**length), 14)
    year = 10.0 ** (digits - 4)
    if numbers.min() < 1800 * year or numbers.max() >= 2100 * year or (numbers % 1).any():
        return None
    full = numbers.astype(np.int64) * 10 ** (14 - digits) + (10**6 if digits == 6 else 0)
    month, day, hour, minute, second = (full // 100**place % 100 for place in (4, 3, 2, 1, 0))
    days, valid = day_numbers(np.column_stack([full // 10**10, month, day]))
    if not (valid & (hour <= 24) & (minute < 60) & (second < 60)).all():
        return None
    local: Indices = days * DAY + hour * HOUR + minute * MINUTE + second * SECOND
    return local


def _tidy(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.lower()).replace("−", "-").replace("'", "")
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).split())


@functools.lru_cache(4096)  # The files of one source mostly begin with the same times.
def _fields(cell: str) -> frozenset[str]:
    return _fields_of_shape(cell.translate(_TO_SHAPE))


@functools.lru_cache(4096)
def _fields_of_shape(shape: str) -> frozenset[str]:
    match = _match(_tidy(shape)) if "0" in shape else None
    return frozenset(name for name, text in (match.groupdict() if match else {}).items() if text)


@functools.lru_cache(4096)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > 80 or _NUMBER.fullmatch(shape):
        return None
    for pattern in _PATTERNS:
        match = re.fullmatch(pattern, shape)
        if match and ("name" not in match.re.groupindex or _month(match["name"])):
            return match
    # An interval stands for its start. It ends with a time, or with a duration such as PT15M.
    for mark in _INTERVAL.finditer(shape):
        start, end = shape[: mark.start()], shape[mark.end() :]
        if (match := _match(start)) and (
            re.fullmatch(r"p[0.tymwdhs]+", end) or _match(end.removeprefix("t"))
        ):
            return match
    return None


def _month(name: str) -> int | None:
    return next((at for at, s in enumerate(_MONTHS, 1) if name.startswith(tuple(s.split()))), None)


def _read_digits(match: re.Match[str], texts: Sequence[str], calendar: str | None) -> Stamps:
    """`texts` all have the shape that `match` was made on."""
    found = {name: text for name, text in match.groupdict().items() if text}
    letters = np.frombuffer("".join(texts).encode("utf-32-le"), "<u4").reshape(len(texts), -1)

    def number(name: str, default: int = 0) -> Indices:
        if name not in found:
            return np.full(len(texts), default)
        digits = letters[:, slice(*match.span(name))][:, :9].astype(np.int64) - ord("0")
        return digits @ 10 ** np.arange(digits.shape[1])[::-1]

    stamps = np.zeros(len(texts), STAMP)
    hour, minute, second = number("hour"), number("minute"), number("second")
    valid = (minute < 60) & (second <= 60)
    if "half" in found:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (found["half"] == "p")
    fraction = np.round(number("part") * 10.0 ** (6 - len(found.get("part", "")[:9])))
    stamps["value"] = hour * HOUR + minute * MINUTE + second * SECOND + fraction
    stamps["zone"] = NO_ZONE
    if "sign" in found:
        east = number("zone_hour") * 60 + number("zone_minute")
        valid &= east <= 14 * 60
        stamps["zone"] = east if found["sign"] == "+" else -east
    elif "zone" in found:
        stamps["zone"] = 60 * _ZONES[found["zone"]]

    if "year" in found:
        kind, month = Kind.DATE, number("month", _month(found.get("name", "")) or 0)
        stamps["date"] = np.column_stack([number("year"), month, number("day", 1)])
        valid &= day_numbers(stamps["date"], calendar)[1]
    elif "last" in found:
        kind = Kind.UNORDERED_DATE
        stamps["date"] = np.column_stack([number("first"), number("middle"), number("last")])
        valid &= np.any([ordered_days(stamps["date"], order)[1] for order in ORDERS], axis=0)
    else:
        kind = Kind.TIME_OF_DAY
    valid &= (stamps["value"] <= DAY) | (kind is Kind.TIME_OF_DAY)
    stamps["kind"] = np.where(valid, kind, Kind.NONE)
    return stamps
