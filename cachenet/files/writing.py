"""Writing tables as CSV, and a dataset as the pair of files that `load` reads back exactly."""

import contextlib
import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace

from cachenet.base.arrays import Floats
from cachenet.base.text import as_cell
from cachenet.errors import InputError
from cachenet.world.dataset import Dataset, Readings

_CELLS_AT_ONCE = 2**16


def csv_bytes(rows: Iterable[Iterable[object]], line_end: str = "\n") -> bytes:
    """Give rows as UTF-8 CSV. Every table that cachenet writes goes through here.

    Text that a spreadsheet would run gets an apostrophe in front, which the reader takes off again,
    so pass it as it is. None and NaN become empty cells, and numbers keep all their digits.
    """
    lines: list[str] = []
    # Only with its own line end does the writer quote a cell that holds a lone carriage return.
    csv.writer(SimpleNamespace(write=lines.append)).writerows(
        # Only NaN differs from itself.
        [as_cell(cell) if isinstance(cell, str) else cell if cell == cell else None for cell in row]
        for row in rows
    )
    text = "".join(line.removesuffix("\r\n") + line_end for line in lines)
    return text.encode(errors="backslashreplace")  # A file's name need not be Unicode.


def step_header(ids: Iterable[str]) -> bytes:
    """Give the first line of a table with a row for each step and a column for each id."""
    return csv_bytes([("time", *ids)])


def step_rows(times: Sequence[str], values: Floats) -> bytes:
    """Give the rows of such a table for some steps."""
    return csv_bytes([time, *row] for time, row in zip(times, values.tolist(), strict=True))


def write_by_step(path: Path, times: Sequence[str], ids: Sequence[str], values: Readings) -> None:
    """Write such a table as a new file, in pieces that keep memory flat. Raises `OSError`."""
    steps = max(_CELLS_AT_ONCE // len(ids), 1)
    with path.open("xb") as file:
        file.write(step_header(ids))
        for first in range(0, len(values), steps):
            file.write(step_rows(times[first : first + steps], values[first : first + steps]))


def write_pair(dataset: Dataset, folder: Path) -> tuple[Path, Path]:
    """Write `readings.csv` and `sensors.csv` into `folder`, where neither may exist yet."""
    readings, positions = folder / "readings.csv", folder / "sensors.csv"
    places = zip(dataset.sensors, *dataset.positions.T.tolist(), strict=True)
    with _writing(folder):
        for path in (readings, positions):
            if path.exists():
                raise InputError(f"{path}: exists already; remove it or choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        write_readings(dataset, readings)
        positions.write_bytes(csv_bytes([("sensor", "x", "y"), *places]))
    return readings, positions


def write_readings(dataset: Dataset, path: Path) -> None:
    """Write the readings as a new file, with a row for each step and a column for each sensor."""
    with _writing(path.parent):
        write_by_step(path, dataset.times, dataset.sensors, dataset.readings)


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written to ({error.strerror}); choose another folder"
        ) from None
