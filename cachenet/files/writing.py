"""Writing tables as CSV, and a dataset as the pair of files that `load` reads back exactly."""

import contextlib
import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace

from cachenet.base.text import as_cell
from cachenet.errors import InputError
from cachenet.world.dataset import Dataset

_STEPS_AT_ONCE = 256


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
    with _writing(path.parent), path.open("xb") as file:
        file.write(csv_bytes([("time", *dataset.sensors)]))
        for first in range(0, len(dataset.readings), _STEPS_AT_ONCE):
            rows = enumerate(dataset.readings[first : first + _STEPS_AT_ONCE].tolist(), first)
            file.write(csv_bytes([dataset.times[step], *row] for step, row in rows))


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written to ({error.strerror}); choose another folder"
        ) from None
