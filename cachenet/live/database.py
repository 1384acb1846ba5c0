"""The SQLite file under a store: its lock, its format, and how damage to it is found and mended.

Every change is one transaction, which is on the disk before it returns. So a kill or a power cut
loses no reading that was acknowledged, and leaves a step either wholly stored or not at all.

Damage shows at the start, in a query, or as a change to the file that this process did not make.
SQLite itself would not notice the last kind: it goes on writing to a file that has been deleted.
"""

import contextlib
import json
import logging
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cachenet.errors import InputError, StoreError

log = logging.getLogger(__name__)
FORMAT = 2
_APPLICATION = int.from_bytes(b"cach")
_SECONDS_FOR_LOCK = 3.0
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_FAILURES = (sqlite3.Error, UnicodeDecodeError)
_COLUMNS = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c"
_ENDINGS = ("-shm", "-wal", "")
_FORMATS = [
    f"""
    CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE readings (
        step INTEGER, sensor INTEGER, time INTEGER, value REAL NOT NULL,
        PRIMARY KEY (step, sensor, time)
    ) WITHOUT ROWID;
    CREATE TABLE fields (
        step INTEGER PRIMARY KEY, partial INTEGER NOT NULL, status TEXT NOT NULL,
        marks BLOB NOT NULL, field BLOB NOT NULL, std BLOB
    );
    CREATE TABLE states (digest BLOB PRIMARY KEY, state BLOB NOT NULL);
    PRAGMA application_id = {_APPLICATION};
    """,
    """
    ALTER TABLE readings ADD COLUMN received INTEGER NOT NULL DEFAULT 1;
    ALTER TABLE facts ADD COLUMN checksum INTEGER;
    """,
]
"""The SQL that leads to each format from the one before. `upgrade.py` converts the facts."""


class _Damaged(StoreError):
    """The file is damaged, and `Database.mend` will make it anew."""


class Database:
    """An open file, which no other cachenet may open meanwhile. Any thread may use it.

    Attributes:
        path: The file. None for a database in memory.
        damage: What was found to be wrong with the file since it was opened, and what was done.
    """

    def __init__(self, path: Path | None) -> None:
        """Open the file, and make it if it is absent or beyond repair. Raises `InputError`."""
        self.path = path
        self._undo, self._connections = contextlib.ExitStack(), contextlib.ExitStack()
        self._writing, self._browsing = threading.RLock(), threading.Lock()
        self._is_damaged = False
        self._known_files: list[tuple[int, int]] = []
        self.damage: list[str] = []
        try:
            if path:
                self._claim(path)
                if path.exists() and not path.stat().st_size:
                    self._note(f"{path.name} was empty, and is made anew")
            with contextlib.suppress(_Damaged):
                self._open()
            self.mend()
        except BaseException as error:
            self.close()
            if not isinstance(error, OSError | sqlite3.Error | StoreError):
                raise
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot open {path}: {cause}; give another --state") from None

    def close(self) -> None:
        """Close the file, once any transaction has ended. That merges its log into it."""
        with self._writing, self._browsing, self._undo:
            self._connections.close()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Make all changes in the block or none, and keep other threads out meanwhile."""
        with self._writing:
            self.check()
            try:
                with self._failing("write to"), self._writer:
                    yield
            finally:
                self._known_files = self._files()

    def fact(self, name: str) -> Any:
        """Give what `set_fact` stored under a name, or None."""
        found = self._read("SELECT * FROM facts WHERE name = ?", name)
        return self._value(*found[0]) if found else None

    def facts(self) -> dict[str, Any]:
        """Give all facts, by name."""
        return {row[0]: self._value(*row) for row in self._read("SELECT * FROM facts")}

    def set_fact(self, name: str, value: Any) -> None:
        """Store a value that JSON can hold, in a transaction."""
        row = name, json.dumps(value)
        self._writer.execute("REPLACE INTO facts VALUES (?, ?, ?)", (*row, _checksum(*row)))

    def size(self) -> int:
        """Give the bytes that it takes on the disk."""
        return sum(each.st_size for each in self._stats(*_ENDINGS))

    def check(self) -> None:
        """Raise `StoreError` if there is damage to `mend`. It is quick unless the file changed."""
        with self._writing:
            if self._is_damaged:
                raise _Damaged(f"{self.path} is damaged")
            if (files := self._files()) == self._known_files:
                return
            if [inode for inode, _ in files] != [inode for inode, _ in self._known_files]:
                raise self._damaged("it or its log was deleted or replaced")
            assert self.path
            # The open connections would answer from the pages that they remember.
            bare = f"{self.path.absolute().as_uri()}?immutable=1"
            with self._failing("read"), _opened(self.path) as file, _opened(bare) as without_log:
                without_log.execute("PRAGMA user_version")
                if not _is_sound(file):
                    raise self._damaged("something else has written to it")
            self._known_files = files

    def mend(self) -> bool:
        """Make a damaged file anew from what can be saved. Tells whether it was damaged."""
        if not (self._is_damaged and (path := self.path)):
            return False
        with self._writing, self._browsing, self._failing("mend"):
            new, aside = path.with_suffix(".new"), path.with_suffix(".damaged")
            if not path.with_suffix(".lock").exists():
                self._claim(path)
            saved = "all that it held" if self._copy(new) else self._salvage(new)
            fate = f"; the old file is {aside.name}" if path.exists() else ""
            # Closing would merge the log into the damaged file, if that still had its name.
            for ending in _ENDINGS:
                Path(f"{aside}{ending}").unlink(missing_ok=True)
                with contextlib.suppress(FileNotFoundError):
                    Path(f"{path}{ending}").replace(f"{aside}{ending}")
            self._connections.close()
            new.replace(path)
            self._is_damaged = False
            self._open()
            how = "damaged" if fate else "deleted"
            self._note(f"{path.name} was {how}, and is made anew with {saved}{fate}")
        return True

    def _load(self) -> None:
        """Read what is kept in memory, from a file that has just been opened."""

    def _value(self, name: str, text: str, checksum: int | None) -> Any:
        """A fact of format 1 has no checksum."""
        with contextlib.suppress(ValueError, TypeError):
            if checksum in (None, _checksum(name, text)):
                return json.loads(text)
        raise self._damaged(f"its fact {name!r} is not what was written")

    def _copy(self, new: Path) -> bool:
        """The open connection may still read the whole of a file that others no longer can."""
        new.unlink(missing_ok=True)
        with _opened(new) as file:
            try:
                self._check_content()
                self._writer.backup(file)
                return _is_sound(file)
            except _Damaged:
                return False
            except _FAILURES as error:
                if not _is_damage(error):
                    raise
                return False

    def _salvage(self, new: Path) -> str:
        """Read from both ends, up to the first bad page. Fields come back from a neighbour."""
        new.unlink(missing_ok=True)
        with _opened(new) as file, file:
            _lay_out(file, 0)
            for order in ("ASC", "DESC"):
                for row in self._rows(f"SELECT * FROM readings ORDER BY step {order}"):
                    # Format 1 lacks the last column.
                    if [type(x) for x in (*row, 1)[:5]] == [int, int, int, float, int]:
                        file.execute("REPLACE INTO readings VALUES (?, ?, ?, ?, ?)", (*row, 1)[:5])
            (count,) = file.execute("SELECT count(*) FROM readings").fetchone()
        return f"the {count:,} readings that could be saved" if count else "nothing in it"

    def _rows(self, query: str) -> Iterator[Any]:
        with contextlib.suppress(*_FAILURES):
            yield from self._writer.execute(query)

    def _note(self, damage: str) -> None:
        log.warning("%s", damage)
        self.damage.append(damage)

    def _stats(self, *endings: str) -> Iterator[os.stat_result]:
        for ending in endings if self.path else ():
            with contextlib.suppress(OSError):
                yield os.stat(f"{self.path}{ending}")  # noqa: PTH116

    def _files(self) -> list[tuple[int, int]]:
        """Closing any descriptor of the file would drop SQLite's locks, so it is not opened."""
        return [(each.st_ino, each.st_mtime_ns) for each in self._stats("", "-wal")]

    def _damaged(self, how: object) -> StoreError:
        self._is_damaged = True
        return _Damaged(f"{self.path} is damaged: {how}")

    @contextlib.contextmanager
    def _failing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (*_FAILURES, OSError) as error:
            if _is_damage(error):
                raise self._damaged(error) from None
            remedy = "free some disk, or lower --retention"
            raise StoreError(f"cannot {verb} {self.path}: {error}; {remedy}") from None

    def _read(self, query: str, *arguments: Any) -> list[Any]:
        with self._writing, self._failing("read"):
            return self._writer.execute(query, arguments).fetchall()

    def _browse(self, query: str, *arguments: Any) -> list[Any]:
        with self._browsing, self._failing("read"):
            return self._browser.execute(query, arguments).fetchall()

    def _claim(self, path: Path) -> None:
        import fcntl  # Windows has none, and `replay` runs there.

        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        lock = os.open(path.with_suffix(".lock"), os.O_CREAT | os.O_RDWR, 0o600)
        self._undo.callback(os.close, lock)
        # The caches of a coordinator that was just killed take a moment to end.
        deadline = time.monotonic() + _SECONDS_FOR_LOCK
        while True:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if time.monotonic() > deadline:
                raise InputError(
                    f"{path} is in use by another cachenet: stop it, or give another --state"
                )
            time.sleep(0.05)

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self.path or ":memory:", check_same_thread=False)
        self._connections.callback(connection.close)
        return connection

    def _open(self) -> None:
        self._writer = self._connect()
        queries = (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
        application, version, tables = (self._read(query)[0][0] for query in queries)
        if tables and application != _APPLICATION:
            raise InputError(f"{self.path} was not written by cachenet: give another --state")
        if version > FORMAT:
            raise InputError(
                f"{self.path} has format {version}, and this cachenet reads {FORMAT}: "
                "upgrade cachenet"
            )
        if self._read("PRAGMA integrity_check(1)")[0][0] != "ok":
            raise self._damaged("SQLite's check has failed")
        self._writer.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; "
            "PRAGMA wal_autocheckpoint = 256; PRAGMA journal_size_limit = 1048576;"
        )
        _lay_out(self._writer, version if tables else 0)
        # A long query of a user's must not hold up the readings.
        self._browser = self._connect() if self.path else self._writer
        self._check_content()
        self._load()
        self._known_files = self._files()

    def _check_content(self) -> None:
        """SQLite's own check sees only how the pages hang together."""
        with _opened(":memory:") as model:
            _lay_out(model, 0)
            if not set(model.execute(_COLUMNS)) <= set(self._read(_COLUMNS)):
                raise self._damaged("it lacks a column")
        self.facts()


def peek(path: Path, name: str) -> Any:
    """Give a fact of a file that may be absent, damaged or in use, or else None."""
    with contextlib.suppress(sqlite3.Error, ValueError, TypeError, OSError):
        if path.stat().st_size:
            with _opened(path) as file:
                row = file.execute("SELECT * FROM facts WHERE name = ?", (name,)).fetchone()
                if row[2:] in ((), (None,), (_checksum(*row[:2]),)):
                    return json.loads(row[1])
    return None


def _checksum(name: str, text: str) -> int:
    return zlib.crc32(f"{name}={text}".encode())


def _opened(file: Path | str) -> "contextlib.closing[sqlite3.Connection]":
    return contextlib.closing(sqlite3.connect(file, uri=isinstance(file, str)))


def _lay_out(file: sqlite3.Connection, version: int) -> None:
    if steps := "".join(_FORMATS[version:]):
        file.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT}; COMMIT;")


def _is_sound(file: sqlite3.Connection) -> bool:
    queries = ("PRAGMA application_id", "PRAGMA integrity_check(1)")
    return [file.execute(query).fetchone()[0] for query in queries] == [_APPLICATION, "ok"]


def _is_damage(error: Exception) -> bool:
    """An error with no code is Python's, for text that is no UTF-8."""
    code = getattr(error, "sqlite_errorcode", None)
    if code is None:
        return type(error) in (sqlite3.OperationalError, UnicodeDecodeError)
    return code & 0xFF in _DAMAGE
