"""From the times of all the files to one time line."""

import re
import zoneinfo
from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from itertools import count, islice

import numpy as np
from numpy.typing import NDArray

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.errors import InputError
from cachenet.files.advice import THE_LAYOUT, Advice, Refusal
from cachenet.files.cells.times import (
    DAY,
    HOUR,
    MINUTE,
    NO_ZONE,
    ORDERS,
    SECOND,
    Kind,
    Stamps,
    day_numbers,
    ordered_days,
    packed_times,
    parse_stamps,
)
from cachenet.files.layout import EPOCH_UNITS, NUMBER_FORMATS, Layout
from cachenet.files.limits import MAX_STEPS
from cachenet.files.options import ReadOptions

Codes = NDArray[np.int32]
NOT_A_TIME = -1
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?)?")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_SERIAL_OF_1970 = 25_569


@dataclass(frozen=True)
class Timeline:
    """When each time is. Every array has one entry per code."""

    local: Indices
    """Microseconds since 1970 on the wall clock, or millionths of a plain index."""
    time_format: str
    """As a layout has it."""
    description: str
    zones: NDArray[np.int16] | None = None
    """Minutes east of UTC, if known."""
    first_year: int | None = None
    """As a layout has it, if there were years of two digits whose century was not given."""
    calendar: str | None = None
    iso: dict[int, str] = field(default_factory=dict)
    """The user's spelling by code, if every time is in one form of ISO 8601."""

    @property
    def is_index(self) -> bool:
        """Whether the times are plain numbers."""
        return self.time_format == "index"


class TimeCodes:
    """Gives each time a code as it is met.

    Unless the layouts say so, what the codes mean depends on all of them: one date such as
    13/01/2024 settles the order of day and month for every file.
    """

    def __init__(self) -> None:
        self._codes: dict[tuple[str | None, int | None], defaultdict[str, int]] = {}
        self._stamps: list[Stamps] = []
        self._calendars: set[str | None] = set()
        self._count = 0
        self._in_use = np.zeros(0, bool)
        self._remembers_all = True

    def __len__(self) -> int:
        return self._count

    def codes(self, cells: list[str], layout: Layout) -> Codes:
        """Give the code of each cell, or NOT_A_TIME."""
        self._calendars.add(layout.calendar)
        known = self._codes.setdefault((layout.time_format, layout.first_year), defaultdict())
        if len(known) > MAX_STEPS:
            known.clear()
            self._remembers_all = False
        before = len(known)
        known.default_factory = count(self._count).__next__
        codes = np.fromiter(map(known.__getitem__, cells), np.int32, len(cells))
        if not (new := list(islice(reversed(known), len(known) - before))[::-1]):
            return codes
        stamps = _stamps(new, layout)
        valid = stamps["kind"] != Kind.NONE
        if not valid.all():
            renumbered = np.where(valid, self._count + np.cumsum(valid) - 1, NOT_A_TIME)
            known.update(zip(new, renumbered.tolist(), strict=True))
            codes = np.fromiter(map(known.__getitem__, cells), np.int32, len(cells))
        self._stamps.append(stamps[valid])
        self._count += int(valid.sum())
        return codes

    def use(self, codes: Codes) -> Codes:
        """Mark the codes of rows that are read. Those of skipped rows have no say in the rest."""
        if len(self._in_use) < self._count:
            self._in_use = np.concatenate([self._in_use, np.zeros(self._count, bool)])
        self._in_use[codes] = True
        return codes

    def timeline(self, name: str, column: str, options: ReadOptions) -> Timeline:
        """Settle what the codes mean. `name` is the source's, and `column` that of the times."""
        stamps = np.concatenate(self._stamps)
        self._stamps.clear()
        self.use(np.empty(0, np.int32))
        in_use = self._in_use[: self._count]
        stamps[~in_use] = stamps[in_use.argmax()]
        kinds = np.unique(stamps["kind"]).tolist()
        if len(kinds) > 1 and kinds[0] < Kind.DATE:
            first, second = (self._example(in_use & (stamps["kind"] == k)) for k in kinds[:2])
            raise InputError(
                f"{name}: mixes times such as {first!r} and {second!r}; write them all one way"
            )
        if kinds == [Kind.NUMBER]:
            stated = {form for form, _ in self._codes if form in NUMBER_FORMATS}
            if len(stated) > 1:
                raise InputError(f"{name}: its layouts count time in several ways; make them agree")
            numbers = stamps["value"]
            return _from_numbers(name, numbers, min(stated or [_number_format(numbers, column)]))
        if kinds == [Kind.TIME_OF_DAY]:
            return _from_times_of_day(name, stamps["value"])
        return self._from_dates(name, stamps, in_use, options)

    def _labels(self, among: Mask) -> dict[int, str]:
        pairs = (pair for known in self._codes.values() for pair in known.items())
        wanted = among.tolist()
        return {code: label.strip() for label, code in pairs if code >= 0 and wanted[code]}

    def _example(self, among: Mask) -> str:
        return next(iter(self._labels(among).values()), "")

    def _from_dates(
        self, name: str, stamps: Stamps, in_use: Mask, options: ReadOptions
    ) -> Timeline:
        calendar, *others = self._calendars
        if others:
            listing = ", ".join(sorted(each or "standard" for each in self._calendars))
            raise InputError(f"{name}: mixes calendars ({listing}); give the files of one")
        order, description, first_year = "dates", f"{calendar or ''} dates".strip(), None
        if (unordered := stamps["kind"] == Kind.UNORDERED_DATE).any():
            example = self._example(unordered & in_use)
            order = _date_order(name, stamps["date"][unordered], example, options.date_order)
            _put_in_order(stamps, order)
            description = f"dates with the {_ORDER_WORDS[order]}"
        if (stamps["date"][:, 0] < 100).any() and not calendar:  # Models begin in the year 1.
            _add_centuries(stamps, first_year := _first_year(stamps["date"][:, 0]))
            description += ", years of two digits"
        local = day_numbers(stamps["date"], calendar)[0] * DAY + stamps["value"].astype(np.int64)
        line = Timeline(local, order, description, first_year=first_year, calendar=calendar)
        zones = stamps["zone"].copy()
        if (naive := zones == NO_ZONE).any() and options.timezone and not calendar:
            zones[naive] = _offsets(local[naive], options.timezone)
            return replace(line, zones=zones, description=f"{description} in {options.timezone}")
        if naive.any() and not naive.all():
            fault = f"{name}: some times name their zone and others do not"
            raise Refusal(fault, Advice("timezone", ["UTC"]), verb="give theirs, such as")
        if not naive.any():
            line = replace(line, zones=zones, description=f"{description} with time zones")
        labels = self._labels(in_use)
        alike = len({(len(label), label[10:11]) for label in labels.values()}) == 1
        as_written = self._remembers_all and not any("%" in (f or "") for f, _ in self._codes)
        if as_written and alike and all(map(_is_iso, labels.values())):
            return replace(line, iso=labels)
        return line


def _is_iso(label: str) -> bool:
    return bool(_ISO.fullmatch(label)) and not label.startswith("00") and label[11:13] != "24"


def _stamps(labels: list[str], layout: Layout) -> Stamps:
    """Read some times, as far as the layout says how."""
    if "%" in (form := layout.time_format or ""):
        labels = [_by_pattern(label, form) for label in labels]
    stamps = parse_stamps(labels, layout.calendar)
    if form in ORDERS:
        _put_in_order(stamps, form)
    if layout.first_year:
        _add_centuries(stamps, layout.first_year)
    return stamps


def _by_pattern(label: str, pattern: str) -> str:
    try:
        moment = datetime.strptime(label.strip(), pattern)
    except (ValueError, re.error):
        return ""
    return ("00" + moment.isoformat()[2:]) if "%y" in pattern else moment.isoformat()


def _put_in_order(stamps: Stamps, order: str) -> None:
    unordered = stamps["kind"] == Kind.UNORDERED_DATE
    stamps["date"][unordered] = dates = stamps["date"][unordered][:, ORDERS[order]]
    stamps["kind"][unordered] = np.where(day_numbers(dates)[1], Kind.DATE, Kind.NONE)


def _add_centuries(stamps: Stamps, first_year: int) -> None:
    years = stamps["date"][:, 0]
    short = (years < 100) & (stamps["kind"] == Kind.DATE)
    years[short] = first_year + (years[short] - first_year) % 100


def _first_year(years: NDArray[np.int16]) -> int:
    """Begin a hundred years in which those of two digits form one run that lies in the past.

    The run ends at its widest gap on the circle of 100 years. Years that are written in full place
    it, if there are any.
    """
    short, full = np.unique(years[years < 100]).astype(int), years[years >= 100]
    gaps = np.diff(short, append=short[0] + 100)
    latest = int(full.max()) + 50 if full.size else date.today().year + 1
    last = latest - (latest - int(short[gaps.argmax()])) % 100
    return last - 99 + (int(gaps.max()) - 1) // 2


def _date_order(name: str, dates: NDArray[np.int16], example: str, given: str | None) -> str:
    """The one order in which every date exists."""
    readings = {order: ordered_days(dates, order) for order in ([given] if given else ORDERS)}
    possible = {order: days for order, (days, valid) in readings.items() if valid.all()}
    if not possible:
        misfits = {order: dates[valid.argmin()] for order, (_, valid) in readings.items()}
        faults = [
            f"{'/'.join(map(str, date))} is no date with the {_ORDER_WORDS[order]}"
            for order, date in list(misfits.items())[:2]
        ]
        advice = Advice("date_order", list(ORDERS) if given else [])
        by_hand = "write all dates in one order"
        raise Refusal(f"{name}: {', and '.join(faults)}", advice, by_hand=by_hand)
    first, *others = possible
    if any((possible[order] != possible[first]).any() for order in others):
        raise Refusal(
            f"{name}: the order of day and month in dates like {example!r} is ambiguous",
            *(Advice("date_order", [order], f"({_ORDER_WORDS[order]})") for order in possible),
        )
    return first


def _offsets(local: Indices, zone_name: str) -> Indices:
    """Minutes east of UTC. An hour that the clock shows twice is taken as the first."""
    zone = zoneinfo.ZoneInfo(zone_name)
    quarters, which = np.unique(local // (15 * MINUTE), return_inverse=True)
    moments = (datetime(1970, 1, 1) + timedelta(minutes=15 * each) for each in quarters.tolist())
    offsets = [(zone.utcoffset(moment) or timedelta()).total_seconds() // 60 for moment in moments]
    return np.array(offsets, np.int64)[which]


def _from_times_of_day(name: str, values: Floats) -> Timeline:
    if np.diff(np.unique(values)).max(initial=0) > 12 * HOUR:
        by_hand = f"add the dates, or give their columns a role in {THE_LAYOUT}"
        raise Refusal(f"{name}: the times of day seem to pass midnight", by_hand=by_hand)
    return Timeline(values.astype(np.int64), "clock", "times of day, put on 1970-01-01")


def _number_format(numbers: Floats, column: str) -> str:
    """Tell what times that are numbers count, from their size."""
    low, high = numbers.min(), numbers.max()
    if packed_times(numbers) is not None:
        return "packed"
    for unit, per_second in EPOCH_UNITS.items():
        if low >= 1e8 * per_second and high < 1e10 * per_second:
            return unit
    serial = low >= _SERIAL_OF_1970 and high < _SERIAL_OF_1970 + 130 * 365
    if serial and ("dat" in column.lower() or (numbers.round(4) != numbers).any()):
        return "spreadsheet"
    return "index"


def _from_numbers(name: str, numbers: Floats, form: str) -> Timeline:
    size = np.abs(numbers).max()
    if form == "packed" and (packed := packed_times(numbers)) is not None:
        return Timeline(packed, form, "dates without separators")
    if form in EPOCH_UNITS and size < 1e11 * EPOCH_UNITS[form]:
        local = np.round(numbers * (SECOND / EPOCH_UNITS[form])).astype(np.int64)
        return Timeline(local, form, f"{form} since 1970, in UTC")
    if form == "spreadsheet" and size < 1e6:
        seconds = np.round((numbers - _SERIAL_OF_1970) * (DAY / SECOND)).astype(np.int64)
        return Timeline(seconds * SECOND, form, "a spreadsheet's day numbers")
    if form == "index" and size <= 4e12:
        return Timeline(np.round(numbers * SECOND).astype(np.int64), form, "a plain index")
    fault = "are neither all dates nor an index" if form == "index" else f"are not {form!r}"
    raise Refusal(
        f"{name}: the times, from {numbers.min():.15g} to {numbers.max():.15g}, {fault}",
        by_hand=f"correct them, or edit {THE_LAYOUT}",
    )
