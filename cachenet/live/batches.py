"""The body of POST /readings, as JSON or CSV, turned into offers for the intake."""

import codecs
import csv
import io
import json
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any

from cachenet.base.text import from_cell
from cachenet.errors import InputError
from cachenet.live.intake import Offer

MOST_BYTES = 4 * 2**20
MOST_READINGS = 50_000
_SENSOR = ("sensor", "id", "sensor_id", "station")
_TIME = ("time", "timestamp", "datetime", "date", "ts")


class TooManyError(InputError):
    """A batch holds more than `MOST_READINGS`."""


def read_batch(body: bytes, sensors: Collection[str]) -> list[Offer]:
    """Read a body, whose first character tells JSON from CSV. Raises `InputError`.

    A reading that cannot be read becomes an offer with a `fault`, so that the others are not lost.
    """
    utf16 = body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = body.decode("utf-16" if utf16 else "utf-8-sig").lstrip(" \r\n")
        offers = _from_json(text) if text.lstrip()[:1] in ("[", "{") else _from_csv(text, sensors)
        batch = list(islice(offers, MOST_READINGS + 1))
    except UnicodeError:
        raise InputError("the body is not UTF-8: send JSON or CSV in that encoding") from None
    except csv.Error as error:
        raise InputError(f"the body is not valid CSV: {error}") from None
    if len(batch) > MOST_READINGS:
        raise TooManyError(f"a request may hold {MOST_READINGS:,} readings: send several")
    return batch


def _from_json(text: str) -> Iterable[Offer]:
    try:
        parsed = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not valid JSON: {error}") from None
    return map(_from_object, parsed if isinstance(parsed, list) else [parsed])


def _from_object(item: Any) -> Offer:
    if not isinstance(item, dict):
        return Offer(fault='it should be like {"sensor": "a", "value": 7.1}')
    # A time under another name must not pass for "now".
    if "time" not in item and (other := [key for key in item if key.lower() in _TIME]):
        return Offer(item.get("sensor"), fault=f"it has `{other[0]}`: call that `time`")
    return Offer(item.get("sensor"), item.get("time"), item.get("value"))


def _from_csv(text: str, sensors: Collection[str]) -> Iterator[Offer]:
    """Read a row for each reading, or a row for each time with a column for each sensor."""
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    table = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    rows = ([cell.strip() for cell in row] for row in table if any(map(str.strip, row)))
    header = [from_cell(cell) for cell in next(rows, [])]
    sensor, time, value = (_column(header, names) for names in (_SENSOR, _TIME, ("value",)))
    wide = sensor is None and time is not None and any(name in sensors for name in header)
    if not wide and (sensor is None or value is None or (time is None and len(header) > 2)):
        raise InputError(
            "the body should be a JSON list, or CSV whose first line is `sensor,time,value`, "
            "`sensor,value`, or `time` and the ids of sensors"
        )

    def number(cell: str) -> str:
        return cell.replace(",", ".") if delimiter == ";" else cell

    for row in rows:
        if any(row[len(header) :]):
            yield Offer(fault=f"line {table.line_num} has more cells than the first line")
            continue
        # A short row is not padded, since a long header would multiply the work.
        cells = dict(enumerate(row))
        when = None if time is None else cells.get(time, "")
        if sensor is not None and value is not None:
            yield Offer(from_cell(cells.get(sensor, "")), when, number(cells.get(value, "")))
            continue
        for at, cell in cells.items():
            if at != time and cell:
                yield Offer(header[at], when, number(cell))


def _column(header: list[str], names: Collection[str]) -> int | None:
    found = [at for at, name in enumerate(header) if name.lower() in names]
    if len(found) > 1:
        first, second = (header[at] for at in found[:2])
        raise InputError(f"the columns {first!r} and {second!r} mean the same: send one")
    return found[0] if found else None
