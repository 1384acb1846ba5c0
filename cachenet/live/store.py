"""What a party keeps on its disk: a cache's readings, fields and states, and a few facts.

`core.party.Records` says what the methods without a docstring do.
"""

import contextlib
import hashlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import StoreError
from cachenet.live.core.messages import NEVER
from cachenet.live.core.party import Reading, StoredField
from cachenet.live.database import Database

_UPSERT = (
    "INSERT INTO readings VALUES (?, ?, ?, ?, ?) ON CONFLICT (step, sensor, time) DO UPDATE SET"
)


class Store(Database):
    """A party's records.

    Attributes:
        latest: The newest field.
        writes: How often fields have been stored.
    """

    closed: int
    late: int | None
    latest: StoredField | None
    writes = 0

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with self._writing:
            before = self.closed, self.late, self.latest
            try:
                with super().transaction():
                    yield
            except BaseException:
                self.closed, self.late, self.latest = before
                raise

    # Readings

    def close_steps(self, last: int) -> None:
        if last > self.closed:
            self.set_fact("closed", last)
            self.closed = last

    def forget_late(self) -> None:
        self.set_fact("late", None)
        self.late = None

    def add(self, readings: Sequence[Reading]) -> None:
        """Store new readings. Each replaces any that its sensor has at the same instant."""
        for each in sorted(each for each in readings if each.step <= self.closed):
            if self.late is not None and each.step >= self.late:
                break
            if not self.holds(each):
                self.set_fact("late", each.step)
                self.late = each.step
        update = "value = excluded.value, received = max(excluded.received, received + 1)"
        self._writer.executemany(f"{_UPSERT} {update}", readings)

    def merge(self, readings: Sequence[Reading]) -> None:
        if not readings:
            return
        query = "SELECT sensor FROM readings WHERE step = ?"
        heard = {sensor for (sensor,) in self._read(query, readings[0].step)}
        news = [each for each in readings if each.received or each.sensor not in heard]
        update = "value = excluded.value, received = excluded.received"
        newer = "(excluded.received, excluded.value) > (received, value)"
        self._writer.executemany(f"{_UPSERT} {update} WHERE {newer}", news)

    def holds(self, reading: Reading) -> bool:
        """Tell whether this value is stored for this sensor and instant."""
        where = "step = ? AND sensor = ? AND time = ? AND value = ?"
        return bool(self._read(f"SELECT 1 FROM readings WHERE {where}", *reading[:4]))

    def readings(self, step: int) -> list[Reading]:
        return [Reading(*row) for row in self._read("SELECT * FROM readings WHERE step = ?", step)]

    def means(self, steps: range, sensors: int) -> Floats:
        table = np.full((len(steps), sensors), np.nan)
        query = (
            "SELECT step, sensor, avg(value) FROM readings "
            "WHERE step >= ? AND step < ? AND sensor >= 0 AND sensor < ? GROUP BY 1, 2"
        )
        for step, sensor, mean in self._read(query, steps.start, steps.stop, sensors):
            table[step - steps.start, sensor] = mean
        return table

    def next_reading(self, step: int) -> int | None:
        rows = self._read("SELECT min(step) FROM readings WHERE step >= ?", step)
        found: int | None = rows[0][0]
        return found

    # Fields

    def put_fields(self, first: int, last: int, fields: Iterable[StoredField]) -> None:
        rows = [each.pack() for each in fields]
        self._writer.execute("DELETE FROM fields WHERE step BETWEEN ? AND ?", (first, last))
        self._writer.executemany("REPLACE INTO fields VALUES (?, ?, ?, ?, ?, ?)", rows)
        self.writes += 1
        if self.latest is None or last >= self.latest.step:
            self._find_latest()

    def fields(self, first: int, last: int) -> list[StoredField]:
        rows = self._read("SELECT * FROM fields WHERE step BETWEEN ? AND ?", first, last)
        return [StoredField.unpack(*row) for row in rows]

    def field(self, step: int) -> StoredField | None:
        """Give the field of a step."""
        return next(iter(self.fields(step, step)), None)

    def steps(self, first: int, last: int) -> list[int]:
        """Give the steps from `first` to `last` that have a field, in order."""
        query = "SELECT step FROM fields WHERE step BETWEEN ? AND ? ORDER BY step"
        return [step for (step,) in self._browse(query, first, last)]

    def series(
        self, sensor: int, first: int, last: int
    ) -> tuple[Sequence[StoredField], dict[int, float]]:
        """Give one sensor's part of the fields from `first` to `last`, and its mean readings."""
        of_fields = (
            "SELECT step, partial, status, substr(marks, ?1 + 1, 1), substr(field, 8 * ?1 + 1, 8), "
            "substr(std, 8 * ?1 + 1, 8) FROM fields WHERE step BETWEEN ?2 AND ?3"
        )
        of_readings = (
            "SELECT step, avg(value) FROM readings "
            "WHERE sensor = ?1 AND step BETWEEN ?2 AND ?3 GROUP BY step"
        )
        rows, means = (self._browse(each, sensor, first, last) for each in (of_fields, of_readings))
        return [StoredField.unpack(*each) for each in rows], dict(means)

    def forget(self, fields: int, readings: int) -> None:
        # New rows take the pages of these, so the file does not grow.
        self._writer.execute("DELETE FROM readings WHERE step < ?", (readings,))
        # An old answer that says that it is stale is better than none.
        but_latest = "step < (SELECT max(step) FROM fields)"
        self._writer.execute(f"DELETE FROM fields WHERE step < ? AND {but_latest}", (fields,))

    def renumber(self, numbers: Sequence[int]) -> None:
        first = next(old for old, new in enumerate(numbers) if old != new)
        moved = self._read("SELECT * FROM readings WHERE sensor >= ?", first)
        self._writer.execute("DELETE FROM readings WHERE sensor >= ?", (first,))
        rows = [(step, numbers[old], *rest) for step, old, *rest in moved if old < len(numbers)]
        self._writer.executemany("INSERT INTO readings VALUES (?, ?, ?, ?, ?)", rows)

        def shuffled(values: Any, blank: float) -> Any:
            places = list(numbers[: len(values)])
            row = np.full(max(places) + 1, blank, dtype=values.dtype)
            row[places] = values
            return row

        for (step,) in self._read("SELECT step FROM fields WHERE length(marks) > ?", first):
            (old,) = self.fields(step, step)
            std = None if old.std is None else shuffled(old.std, np.nan)
            new = old._replace(
                marks=shuffled(old.marks, 0), field=shuffled(old.field, np.nan), std=std
            )
            self.put_fields(step, step, [new])

    # States and set-ups

    def blob(self, digest: bytes) -> bytes | None:
        found = self._read("SELECT CAST(state AS BLOB) FROM states WHERE digest = ?", digest)
        return found[0][0] if found and hashlib.sha256(found[0][0]).digest() == digest else None

    def put_blob(self, digest: bytes, content: bytes) -> None:
        self._writer.execute("REPLACE INTO states VALUES (?, ?)", (digest, content))

    def keep_blobs(self, digests: Collection[bytes]) -> None:
        dropped = [row for row in self._read("SELECT digest FROM states") if row[0] not in digests]
        self._writer.executemany("DELETE FROM states WHERE digest = ?", dropped)

    def _load(self) -> None:
        closed = self.fact("closed")
        self.closed, self.late = NEVER if closed is None else closed, self.fact("late")
        self._find_latest()

    def _find_latest(self) -> None:
        rows = self._read("SELECT * FROM fields ORDER BY step DESC LIMIT 1")
        self.latest = StoredField.unpack(*rows[0]) if rows else None


class MirroredStore(Store):
    """A store in memory, whose facts follow to a file. No fault of the disk can stop its user.

    That suits a coordinator, since the caches hold all that it does.

    Attributes:
        failure: Why the file lags behind, until it no longer does.
    """

    def __init__(self, path: Path) -> None:
        """Take the facts of the file. Raises `InputError`."""
        super().__init__(None)
        self.file = self._undo.enter_context(contextlib.closing(Database(path)))
        self.damage, self.failure = self.file.damage, ""
        with self.transaction():
            for name, value in self.file.facts().items():
                super().set_fact(name, value)
        self._load()
        self._unsaved: set[str] = set()

    def set_fact(self, name: str, value: Any) -> None:
        super().set_fact(name, value)
        self._unsaved.add(name)

    def save(self) -> None:
        """Bring the file up to date, and mend it first if need be. A failure is only noted."""
        try:
            with contextlib.suppress(StoreError):
                self.file.check()
            if self.file.mend():
                self._unsaved = set(self.facts())
            if self._unsaved:
                with self.file.transaction():
                    for name in self._unsaved:
                        self.file.set_fact(name, self.fact(name))
            self._unsaved, self.failure = set(), ""
        except StoreError as error:
            self.failure = str(error)

    @property
    def is_ahead(self) -> bool:
        """Whether some facts are not in the file yet, and the last save did not fail."""
        return bool(self._unsaved) and not self.failure
