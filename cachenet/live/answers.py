"""A stored field in the forms that users ask for: JSON, CSV, GeoJSON and Prometheus text.

A field holds the sensors of its own time. One that joined later lies beyond its end, and one that
had retired is NaN. Neither is in an answer.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from prometheus_client.core import GaugeMetricFamily, Metric

from cachenet.files.limits import MAX_SENSORS
from cachenet.files.writing import csv_bytes
from cachenet.live.config import Config
from cachenet.live.core.party import MEASURED, SUSPECT, StoredField
from cachenet.live.store import Store
from cachenet.live.times import SECOND

_FIELD_COLUMNS = ("time", "sensor", "value", "std", "measured", "suspect", "stale", "partial")
FIELD_HEADER = csv_bytes([_FIELD_COLUMNS], "\r\n")
SERIES_COLUMNS = ("time", "value", "std", "measured", "suspect", "partial", "reading")
_NO_ESTIMATE = {"value": None, "std": None, "measured": False, "suspect": False}


def field_of(config: Config, row: StoredField | None, *, stale: bool) -> dict[str, Any]:
    """Give the answer to GET /field. Before the first step, every value is None."""
    entries = _entries(row) if row else ((at, _NO_ESTIMATE) for at in config.index.values())
    sensors = [{"sensor": config.sensors[at], **entry} for at, entry in entries]
    return heading(config, row, stale=stale) | {"sensors": sensors}


def heading(config: Config, row: StoredField | None, *, stale: bool) -> dict[str, Any]:
    """Give the time of a field, and how far it can be trusted."""
    return {
        "time": config.label(row.step if row else None),
        "stale": stale,
        "partial": bool(row and row.partial),
        "status": row.status if row else None,
    }


def field_as_csv(config: Config, row: StoredField | None, *, stale: bool) -> bytes:
    """Give a line for each sensor, under `FIELD_HEADER`.

    An export has millions of lines. Only ids can need quotes, so only they go through the writer.
    """
    head = heading(config, row, stale=stale)
    if row is None:
        entries = field_of(config, row, stale=stale)["sensors"]
        return as_csv(_FIELD_COLUMNS, (head | each for each in entries)).removeprefix(FIELD_HEADER)
    time, trust = head["time"], (stale, row.partial)
    ends = [
        ",".join(str(bool(x)).lower() for x in (marks & MEASURED, marks & SUSPECT, *trust))
        for marks in range(int(row.marks.max(initial=0)) + 1)
    ]
    stds = [""] * len(row.field) if row.std is None else row.std.tolist()
    cells = zip(row.field.tolist(), stds, row.marks.tolist(), strict=True)
    lines = [
        f"{time},{name},{value},{std},{ends[marks]}\r\n"
        for name, (value, std, marks) in zip(map(_id_cell, config.sensors), cells, strict=False)
        if not math.isnan(value)
    ]
    return "".join(lines).encode()


def field_as_geojson(field: dict[str, Any], config: Config) -> dict[str, Any]:
    """Give a point feature for each sensor of what `field_of` gave. They must have degrees."""
    assert config.degrees
    features = []
    for each in field["sensors"]:
        lat, lon = config.degrees[config.numbers[each["sensor"]]]
        point = {"type": "Point", "coordinates": [lon - 360 if lon > 180 else lon, lat]}
        features.append(
            {"type": "Feature", "id": each["sensor"], "geometry": point, "properties": each}
        )
    rest = {key: value for key, value in field.items() if key != "sensors"}
    return {"type": "FeatureCollection", **rest, "features": features}


def series_of(
    config: Config, rows: Sequence[StoredField], readings: dict[int, float]
) -> list[dict[str, Any]]:
    """Join what `Store.series` gave. A step that is not solved yet has only its reading."""
    solved = {row.step: x | {"partial": row.partial} for row in rows for _, x in _entries(row)}
    unsolved = _NO_ESTIMATE | {"measured": True, "partial": False}
    return [
        {"time": config.label(step)} | solved.get(step, unsolved) | {"reading": readings.get(step)}
        for step in sorted(solved.keys() | readings.keys())
    ]


def as_csv(columns: Sequence[str], rows: Iterable[dict[str, Any]]) -> bytes:
    """Write rows, with `true` and `false` as JSON has them."""
    cells = (
        ["true" if x is True else "false" if x is False else x for x in map(row.get, columns)]
        for row in rows
    )
    return csv_bytes([columns, *cells], "\r\n")


class LastReports:
    """The last step at which each sensor was measured. It reads an old field only once."""

    def __init__(self, store: Store) -> None:
        self._store, self._read_to = store, -(2**62)
        self._steps: dict[str, int] = {}

    def up_to(self, latest: StoredField, config: Config) -> dict[str, int]:
        """Give that step by the id of each sensor that has one."""
        found, wanted = dict(self._steps), np.isfinite(latest.field)
        # A late reading may mark a step that was read before.
        for step in reversed(self._store.steps(self._read_to - config.lateness, latest.step)):
            if not wanted.any():
                break
            if row := self._store.field(step):
                measured = np.flatnonzero(row.marks[: len(wanted)] & MEASURED)
                for number in measured[wanted[measured]].tolist():
                    sensor = config.sensors[number]
                    found[sensor] = max(step, found.get(sensor, step))
                wanted[measured] = False
        self._steps, self._read_to = found, latest.step
        return found


def sensor_metrics(
    config: Config, row: StoredField | None, reports: LastReports, faults: Iterable[dict[str, Any]]
) -> list[Metric]:
    """Give the answer to GET /metrics/sensors. `faults` are as in GET /network."""
    families = {
        name: GaugeMetricFamily(f"cachenet_sensor_{name}", text, labels=["sensor"])
        for name, text in {
            "value": "The sensor's value in the latest field.",
            "std": "The standard deviation of that value's error.",
            "measured": "1 if a reading of the sensor went into the latest field.",
            "suspect": "1 if the method takes that reading to be faulty.",
            "last_report_timestamp_seconds": "Start of the last step with a reading, or 0.",
        }.items()
    }
    if row:
        steps = reports.up_to(row, config)
        for at, entry in _entries(row):
            sensor = config.sensors[at]
            entry["last_report_timestamp_seconds"] = steps.get(sensor, 0) * config.step / SECOND
            for name, family in families.items():
                if entry[name] is not None:
                    family.add_metric([sensor], entry[name])
    words = "1 for a sensor with a lasting fault."
    faulty = GaugeMetricFamily("cachenet_sensor_fault", words, labels=["sensor", "kind"])
    for fault in faults:
        faulty.add_metric([fault["sensor"], fault["kind"]], 1)
    return [*families.values(), faulty]


@lru_cache(MAX_SENSORS)
def _id_cell(sensor: str) -> str:
    return csv_bytes([[sensor]], "").decode()


def _entries(row: StoredField) -> Iterator[tuple[int, dict[str, Any]]]:
    stds = [None] * len(row.field) if row.std is None else row.std.tolist()
    cells = zip(row.field.tolist(), stds, row.marks.tolist(), strict=True)
    for at, (value, std, marks) in enumerate(cells):
        if not math.isnan(value):
            measured, suspect = bool(marks & MEASURED), bool(marks & SUSPECT)
            yield at, {"value": value, "std": std, "measured": measured, "suspect": suspect}
