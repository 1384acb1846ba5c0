"""A table of cells under a header, whether it came from a text file, a sheet or a DataFrame."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cachenet.arrays import Floats, Indices
from cachenet.errors import InputError
from cachenet.field.files.names import plain, some

Row = list[str]
SAMPLE_ROWS = 300
CELLS_AT_ONCE = 30_000


class WrongTableError(InputError):
    """This is not the kind of table that is wanted; another file or sheet may be."""


class Block(Protocol):
    """Some consecutive rows of a table."""

    @property
    def rows(self) -> Indices:
        """Their numbers, as a spreadsheet would show them."""

    @property
    def ragged(self) -> Mapping[int, int]:
        """By row number, the length of each row that was padded or cut to fit the header."""

    def text(self, column: int) -> list[str]: ...

    def row(self, index: int) -> Row: ...

    def values(self, columns: Sequence[int]) -> Floats | list[str]:
        """Row after row: as numbers if that is how they are stored."""

    def only(self, indices: Indices) -> "Block": ...


@dataclass(frozen=True, kw_only=True)
class Table(ABC):
    name: str
    form: str
    """How it is stored, in words."""
    header: Row
    sample: list[Row]
    """The first rows of data, as wide as the header."""
    separator: str = ""
    """Empty unless it is a text file."""
    stem: str = ""
    """The name of its file, which may be a sensor's."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]: ...

    def cells(self, column: int) -> list[str]:
        """What the sample has in `column`."""
        return [cell for row in self.sample if (cell := row[column].strip())]

    def find(self, name: str) -> int | None:
        """The column that the user calls `name`."""
        spellings: tuple[Callable[[str], str], ...] = (str.strip, str.casefold, plain)
        for spelling in spellings:
            wanted = spelling(name)
            found = [at for at, cell in enumerate(self.header) if spelling(cell) == wanted]
            if len(found) > 1 and wanted:
                raise InputError(
                    f"{self.name}: several columns answer to {name!r} ({self.listing(found)}); "
                    "give the full name, or rename one"
                )
            if found and wanted:
                return found[0]
        return None

    def require(self, name: str, option: str) -> int:
        if (column := self.find(name)) is None:
            raise WrongTableError(
                f"{self.name}: has no column {name!r}; give {option} one of {self.listing()}"
            )
        return column

    def listing(self, columns: Sequence[int] | None = None) -> str:
        names = self.header if columns is None else [self.header[at] for at in columns]
        return some(filter(None, names), 30)


@dataclass(frozen=True, kw_only=True)
class TextTable(Table):
    read_rows: Callable[[], Iterator[Row]]
    """Every row, from the top of the file."""
    header_row: int

    def blocks(self) -> Iterator[Block]:
        rows, first = islice(self.read_rows(), self.header_row, None), self.header_row + 1
        while batch := list(islice(rows, max(CELLS_AT_ONCE // len(self.header), 1))):
            yield self._block(batch, first)
            first += len(batch)

    def _block(self, batch: list[Row], first: int) -> Block:
        width, numbers = len(self.header), np.arange(first, first + len(batch))
        lengths = set(map(len, batch))
        if len(lengths) == 1 and (length := lengths.pop()) >= width:
            cells = _grid(batch, length)
            if not "".join(cells[:, width:].flat).strip():
                return TextBlock(numbers, cells[:, :width])
        ragged = {}
        for index, row in enumerate(batch):
            if len(row) != width:
                # A sheet leaves out the empty cells at the end of a row.
                if (len(row) < width and self.separator) or "".join(row[width:]).strip():
                    ragged[first + index] = len(row)
                batch[index] = fitted(row, width)
        return TextBlock(numbers, _grid(batch, width), ragged)


@dataclass(frozen=True)
class TextBlock:
    rows: Indices
    cells: NDArray[np.object_]
    ragged: Mapping[int, int] = field(default_factory=dict)

    def text(self, column: int) -> list[str]:
        cells: list[str] = self.cells[:, column].tolist()
        return cells

    def row(self, index: int) -> Row:
        return list(self.cells[index])

    def values(self, columns: Sequence[int]) -> list[str]:
        cells: list[str] = self.cells[:, columns].ravel().tolist()
        return cells

    def only(self, indices: Indices) -> Block:
        return TextBlock(self.rows[indices], self.cells[indices], self.ragged)


def fitted(row: Row, width: int) -> Row:
    return row[:width] + [""] * (width - len(row))


def ragged_error(table: Table, row: int, length: int) -> InputError:
    if table.separator == " ":
        fix = "write NA for a missing value, and put quotes around names with spaces"
    elif length < len(table.header):
        fix = "leave an empty cell for each missing value"
    elif table.separator == ",":
        fix = "name every column, and put quotes around text and numbers that hold a comma"
    else:
        fix = "name every column"
    return InputError(
        f"{table.name}, row {row}: has {length} cells under a header of {len(table.header)}; {fix}"
    )


def _grid(rows: list[Row], width: int) -> NDArray[np.object_]:
    return np.fromiter(chain.from_iterable(rows), object, len(rows) * width).reshape(-1, width)
