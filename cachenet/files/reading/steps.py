"""From a time line to evenly spaced steps, each with a label."""

import re
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cachenet.base.arrays import Indices, Mask
from cachenet.files.advice import Advice, Refusal
from cachenet.files.cells.times import DAY, HOUR, MINUTE, SECOND, month_starts, months_of
from cachenet.files.limits import check_size
from cachenet.files.options import parse_step
from cachenet.files.reading.timeline import Codes, Timeline

_UNITS = {"d": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "ms": 1000}
_ROUND_STEPS = np.array(
    [size * unit for unit in (SECOND, MINUTE) for size in (1, 2, 5, 10, 15, 20, 30)]
    + [size * HOUR for size in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
)


@dataclass(frozen=True)
class Steps:
    """The evenly spaced steps on which the readings are laid."""

    of_code: Indices
    labels: list[str]
    length: str
    """As --step takes it."""
    seconds: float | None
    """The length of a step, or the mean length of a calendar step. None for a plain index."""
    description: str
    warnings: list[str]


@dataclass(frozen=True)
class _Axis:
    """The instants on which steps are laid, and how to write them."""

    instants: Indices
    is_index: bool
    zone: str
    calendar: str | None = None

    def labels(self, instants: Indices, like: str = "") -> list[str]:
        """In ISO 8601, as finely as needed or as the label `like`."""
        if self.is_index:
            return [f"{each / SECOND:.6f}".rstrip("0").rstrip(".") for each in instants.tolist()]
        unit: Literal["M", "D", "m", "s", "us"] = "s"
        if (instants % SECOND).any():
            unit = "us"
        elif len(like) <= 10 and not self.zone and not (instants % DAY).any():
            unit = "M" if len(like) == 7 else "D"
        elif like and like[16:17] != ":" and not (instants % MINUTE).any():
            unit = "m"
        texts = np.datetime_as_string(instants.astype("M8[us]"), unit).tolist()
        if self.calendar:
            months = months_of(instants // DAY, self.calendar)
            days = instants // DAY - month_starts(months, self.calendar) + 1
            dates = (
                f"{1970 + m // 12:04}-{m % 12 + 1:02}-{d:02}"
                for m, d in zip(months, days, strict=True)
            )
            texts = [date[: len(text)] + text[10:] for date, text in zip(dates, texts, strict=True)]
        return [text.replace("T", like[10:11] or "T") + self.zone for text in texts]

    def span(self, length: float) -> str:
        if self.is_index:
            return f"{length / SECOND:.12g}"
        unit = next((unit for unit, size in _UNITS.items() if length % size == 0), "s")
        return f"{length / _UNITS[unit]:.12g}{unit}"

    def round_span(self, length: float) -> str:
        nearest = _ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / length)).argmin()]
        if self.is_index or not 0.7 < nearest / length < 1.4:
            return self.span(float(f"{length:.2g}"))
        return self.span(nearest)


def lay_steps(
    name: str, line: Timeline, used: Mask, own: list[Codes], sensors: int, step: str | None
) -> Steps:
    """`used` marks the codes that count, and `own` holds those of a few single sensors."""
    length = _step_length(name, step, line) if step else None
    axis = replace(_axis(line, used, length), calendar=line.calendar)
    distinct = np.unique(axis.instants[used])
    if length:
        of_code, starts, how = _binned(name, axis, distinct, length, sensors)
        description = f"steps of {axis.span(length)}, {how}"
    elif not line.is_index and (months := _months(distinct, line.calendar)) is not None:
        starts, length, description = months, DAY, "calendar steps"
        of_code = np.searchsorted(starts, axis.instants)
    else:
        length = _even_spacing(name, axis, distinct, own)
        starts = _starts(name, axis, int(distinct[0]), int(distinct[-1]), length, sensors)
        of_code, description = (
            (axis.instants - starts[0]) // length,
            f"steps of {axis.span(length)}",
        )
    labels = axis.labels(starts, min((line.iso[c] for c in line.iso if used[c]), default=""))
    # A day that is absent has no zone, and the others should not differ from it.
    uniform = axis.zone or line.zones is None or len(distinct) == len(starts)
    if uniform and not step:
        for code, label in sorted(line.iso.items(), key=lambda each: each[1]):
            if used[code]:
                labels[of_code[code]] = label
    warnings = _gap_warnings(name, of_code[used], labels)
    spacing = float(np.diff(starts).mean()) if len(starts) > 1 else length if step else 0
    seconds = None if line.is_index else spacing / SECOND or None
    return Steps(of_code, labels, axis.span(length), seconds, description, warnings)


def _step_length(name: str, step: str, line: Timeline) -> int:
    size, seconds = parse_step(step)
    if line.is_index and seconds:
        fault = f"{name}: the times are plain numbers, so the step must be one too, and not {step}"
        raise Refusal(fault, by_hand="leave out its unit")
    if not line.is_index and not seconds:
        advice = Advice("step", [f"{size:g}{unit}" for unit in ("min", "h", "d", "s")])
        raise Refusal(f"{name}: has dates, so a step of {step} needs a unit", advice)
    return max(round(size * (seconds or 1) * SECOND), 1)


def _axis(line: Timeline, used: Mask, length: int | None) -> _Axis:
    """The wall clock if there is one zone, or if days are counted across summer time; else UTC."""
    if line.zones is None:
        return _Axis(line.local, line.is_index, "")
    west, east = int(line.zones[used].min()), int(line.zones[used].max())
    if west == east:
        zone = f"{'-' if east < 0 else '+'}{abs(east) // 60:02}:{abs(east) % 60:02}"
        in_digits = east or any(re.search(r"\+00:?00$", label) for label in line.iso.values())
        return _Axis(line.local, False, zone if in_digits else "Z")
    utc = line.local - line.zones.astype(np.int64) * MINUTE
    if length:
        daily = length % DAY == 0
    else:
        daily = (
            np.ptp(line.local[used] % DAY) == 0
            and np.diff(np.unique(utc[used])).min(initial=DAY) > HOUR
        )
    if daily and east - west <= 60:
        return _Axis(line.local, False, "")
    return _Axis(utc, False, "Z")


def _starts(name: str, axis: _Axis, first: int, last: int, length: int, sensors: int) -> Indices:
    ends = " to ".join(axis.labels(np.array([first, last])))
    fix = f"its times run from {ends} in steps of {axis.span(length)}: give a longer --step"
    check_size(name, (last - first) // length + 1, sensors, fix)
    return first + length * np.arange((last - first) // length + 1)


def _binned(
    name: str, axis: _Axis, distinct: Indices, length: int, sensors: int
) -> tuple[Indices, Indices, str]:
    """Times that crowd around the steps' starts go to the nearest; others to the step they are in.

    Else a clock that is a second early would put its reading into the step before.
    """
    origin = 0 if axis.is_index else int(distinct[0]) // DAY * DAY
    crowding = np.cos((distinct - origin) % length * (2 * np.pi / length)).mean()
    lead = length // 2 if crowding > 0.3 else 0
    first, last = (origin + (int(t) + lead - origin) // length * length for t in distinct[[0, -1]])
    starts = _starts(name, axis, first, last, length, sensors)
    how = "each time taken to the nearest" if lead else "each labelled by its start"
    return (axis.instants + (lead - first)) // length, starts, how


def _months(distinct: Indices, calendar: str | None) -> Indices | None:
    """Every month's or year's instant, if the times keep their place in the month."""
    if len(distinct) < 3 or np.diff(distinct).min() < 28 * DAY:
        return None
    months = months_of(distinct // DAY, calendar)
    every = np.arange(months[0], months[-1] + 1, np.gcd.reduce(np.diff(months)) or 1)
    starts, ends = (DAY * month_starts(every + ahead, calendar) for ahead in (0, 1))
    for marks in (starts, ends, (starts + ends) // 2):  # From which the place may count.
        places = distinct - marks[np.searchsorted(every, months)]
        if np.ptp(places) == 0:
            instants: Indices = marks + places[0]
            return instants
    return None


def _even_spacing(name: str, axis: _Axis, distinct: Indices, own: list[Codes]) -> int:
    """The step, if the times lie on a grid that is not much finer than a sensor's own rhythm."""
    gaps: Indices = np.diff(distinct)
    if not gaps.size:
        return SECOND
    length = int(gaps.min())
    own_gaps: Indices = np.concatenate([np.diff(np.unique(axis.instants[codes])) for codes in own])
    own_gaps = own_gaps if own_gaps.size else gaps
    usual = float(np.median(own_gaps))
    # Readings that are missing at random leave more gaps of one step than of any other length.
    like_usual = (np.abs(own_gaps - usual) <= usual / 10).sum()
    too_fine = like_usual > 2 * max((own_gaps == length).sum(), 1) and usual > 1.5 * length
    if too_fine or (gaps % length).any():
        at = int(gaps.argmin())
        first, second = axis.labels(distinct[at : at + 2])
        raise Refusal(
            f"{name}: the times are uneven, or differ between sensors "
            f"({first} is followed by {second})",
            Advice("step", [axis.round_span(usual)]),
            verb="give the length of a step, such as",
        )
    return length


def _gap_warnings(name: str, steps: Indices, labels: list[str]) -> list[str]:
    present = np.flatnonzero(np.bincount(steps))
    if 2 * len(present) >= len(labels):
        return []
    at = int(np.diff(present).argmax())
    return [
        f"{name}: {len(labels) - len(present):,} of {len(labels):,} steps have no row, with the "
        f"longest gap from {labels[present[at]]} to {labels[present[at + 1]]}; "
        "check those times, or give a longer --step"
    ]
