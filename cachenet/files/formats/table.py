"""A table of cells under a header, whether it came from a text file, a sheet or a DataFrame."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, Protocol

from cachenet.base.arrays import Floats, Indices
from cachenet.files.advice import THE_LAYOUT, Advice, Refusal, WrongTableError
from cachenet.files.cells import Cells
from cachenet.files.cells.numbers import is_missing, is_number, quantity_and_unit
from cachenet.files.cells.times import is_date
from cachenet.files.layout import Column, Layout
from cachenet.files.names import plain, some

Row = list[str]
SAMPLE_ROWS = 200
LEVEL_JOINER = " | "
_PLAIN_NUMBER = re.compile(r"[-+]?\d{1,20}([.,]\d+)?")


class Block(Protocol):
    """Some consecutive rows of a table."""

    @property
    def rows(self) -> Indices:
        """Their numbers, as a spreadsheet would show them."""

    @property
    def ragged(self) -> Mapping[int, Row]:
        """By row number, the cells of each row that was padded or cut to fit the header."""

    @property
    def unended(self) -> int:
        """The number of the row in which the file stops without a line end, or 0."""

    def cells(self, columns: Sequence[int]) -> Cells:
        """Row after row."""

    def row(self, index: int) -> Row:
        """Give one row, as wide as the header."""

    def values(self, columns: Sequence[int]) -> Floats | Cells:
        """Like `cells`, but as numbers if that is how they are stored."""

    def only(self, indices: Indices) -> "Block":
        """Give some of the rows."""


@dataclass(frozen=True, kw_only=True)
class Table:
    """A header, a look at the rows below it, and the means to read them all."""

    name: str
    form: str
    """How it is stored, in words."""
    layout: Layout
    """The part of its layout that leads to the header."""
    header: Row
    sample: list[Row]
    """The first rows of data, as wide as the header."""
    blocks: Callable[[], Iterator[Block]]
    """Reads all the rows from `top` on."""
    top: Sequence[Row] = ()
    """The rows down to the header's last, as they are."""
    units: Sequence[str] = ()
    """The row of units below the header, if there is one."""
    usual_length: int = 0
    """How many cells most rows of data have, empty ones included."""
    expected_rows: int = 0
    """Counted ahead only in a very large file, so that it can be refused without being read."""
    is_typed: bool = False
    """Whether it is a DataFrame, or is stored like one: its index, if any, is its first column."""
    _first_cells: dict[int, list[str]] = field(default_factory=dict, init=False)

    @property
    def separator(self) -> str:
        """Empty unless it is a text file."""
        return self.layout.separator or ""

    def first_cells(self, column: int) -> list[str]:
        """What the sample has in `column`."""
        if column not in self._first_cells:
            self._first_cells[column] = [c for row in self.sample if (c := row[column].strip())]
        return self._first_cells[column]

    def mostly(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of the first cells in `column` pass the `test`."""
        cells = self.first_cells(column)[:15]
        return 2 * len([*filter(test, cells)]) > len(cells)

    def with_more_rows(self, column: int) -> "Table":
        """Give it with a longer sample, of the rows that are like the first ones in `column`."""
        kinds = set(map(cell_kind, self.first_cells(column)))
        for block in islice(self.blocks(), 1):
            rows = map(block.row, range(min(len(block.rows), 20_000 // len(self.header) + 30)))
            return replace(
                self, sample=[r for r in rows if cell_kind(r[column]) in kinds] or self.sample
            )
        return self

    def numbers(self, column: int) -> list[float]:
        """The plain numbers among the first cells in `column`."""
        cells = filter(_PLAIN_NUMBER.fullmatch, self.first_cells(column))
        return [float(cell.replace(",", ".")) for cell in cells]

    def is_within(self, column: int, low: int, high: int) -> bool:
        """Whether `column` begins with whole numbers, all in this range."""
        numbers = self.numbers(column)
        is_numeric = 2 * len(numbers) > len(self.first_cells(column))
        return is_numeric and all(low <= number <= high and number % 1 == 0 for number in numbers)

    def holds_codes(self, column: int) -> bool:
        """Whether `column` begins like one of quality flags: with words, or a few whole numbers."""
        numbers = [cell for cell in set(self.first_cells(column)) if is_number(cell)]
        return len(numbers) <= 4 and all(re.fullmatch(r"-?\d+", cell) for cell in numbers)

    @cached_property
    def flags(self) -> set[int]:
        """The columns of codes that repeat the name of a column of readings beside them."""
        runs: list[list[int]] = []
        for at, name in enumerate(self.header):
            first = self.header[runs[-1][0]] if runs else ""
            if first and (name == first or name.startswith(first + LEVEL_JOINER)):
                runs[-1].append(at)
            else:
                runs.append([at])
        flags: set[int] = set()
        for run in (run for run in runs if len(run) > 1):
            codes = set(filter(self.holds_codes, run))
            # In a dry spell, rain looks like codes too. Then only the header can tell.
            below = {at for at in codes if self.header[at] != self.header[run[0]]}
            flags |= codes if len(codes) < len(run) else below
        return flags

    def find(self, name: str, by_quantity: bool = False) -> int | None:
        """Find the column that the user calls `name`; `by_quantity`, also without its serial."""
        name = f"column {name}" if self.layout.header == () and name.isdecimal() else name
        spellings: list[Callable[[str], str]] = [str.strip, str.casefold, plain]
        spellings += [_quantity, _first_code] * by_quantity
        for level, spelling in enumerate(spellings):
            wanted = {spelling(name), *[plain(name)] * (level > 2)} - {""}
            found = [at for at, cell in enumerate(self.header) if spelling(cell) in wanted]
            found = [at for at in found if at not in self.flags] or found
            if len(found) > 1:
                raise Refusal(
                    f"{self.name}: several columns answer to {name!r} ({self.listing(found)})",
                    by_hand=f"give the full name, rename one, or choose in {THE_LAYOUT}",
                )
            if found:
                return found[0]
        return None

    def find_several(self, names: str) -> list[int] | None:
        """Find the column of this name, or else all those of a list such as DATE,TIME."""
        whole = self.find(names)
        found = [whole] if whole is not None else [self.find(name) for name in names.split(",")]
        return None if None in found else [at for at in found if at is not None]

    def require(self, name: str, what: str, *advice: Advice) -> int:
        """Find the column that the user names for `what`, or refuse the table."""
        if (column := self.find(name)) is None:
            fault = f"{self.name}: has no column {name!r} for {what} among {self.listing()}"
            raise WrongTableError(fault, *advice, by_hand="" if advice else "name one of those")
        return column

    def called(self, *columns: int) -> str:
        """Give the words by which an option names some columns, such as DATE,TIME."""
        return ",".join(
            self.header[at] if self.layout.header != () else str(at + 1) for at in columns
        )

    def choice(self, option: str, columns: Iterable[int]) -> Advice:
        """Advise an option that names one of some columns."""
        return Advice(option, [name for at in columns if (name := self.called(at))])

    def column(self, at: int, role: str, **fields: Any) -> Column:
        """Describe a column for a layout: by its name, and by its number if that is not enough."""
        name = self.header[at]
        is_unique = name and "{" not in name and self.header.count(name) == 1
        number = None if is_unique else at + 1
        return Column.model_validate({"name": name, "number": number, "role": role, **fields})

    def listing(self, columns: Sequence[int] | None = None) -> str:
        """Give the names of some columns, or of all, for a message."""
        names = self.header if columns is None else [self.header[at] for at in columns]
        return some(filter(None, names), 30)


@dataclass(frozen=True)
class RowBlock:
    """A block of rows that are held as lists of text."""

    rows: Indices
    content: list[Row]
    ragged: Mapping[int, Row]
    unended: int = 0

    @classmethod
    def of(cls, content: list[Row], rows: Indices, width: int, may_be_short: bool) -> "RowBlock":
        """Fit the rows of `content` to a header of `width` cells, in place."""
        ragged = {}
        for index, row in enumerate(content):
            if len(row) != width:
                if (len(row) < width and not may_be_short) or "".join(row[width:]).strip():
                    ragged[int(rows[index])] = row
                content[index] = fitted(row, width)
        return cls(rows, content, ragged)

    def cells(self, columns: Sequence[int]) -> Cells:
        return Cells.of([row[column] for row in self.content for column in columns])

    def row(self, index: int) -> Row:
        return self.content[index]

    def values(self, columns: Sequence[int]) -> Cells:
        return self.cells(columns)

    def only(self, indices: Indices) -> Block:
        return replace(self, rows=self.rows[indices], content=[*map(self.row, indices.tolist())])


def _quantity(name: str) -> str:
    return plain(quantity_and_unit(name)[0])


def _first_code(name: str) -> str:
    """A statistic's code may follow the quantity's, as in 5100_00060_00003."""
    return match[1] if (match := re.fullmatch(r"\d+_(\d+)_\d+", name)) else ""


def fitted(row: Row, width: int) -> Row:
    """Cut a row to `width` cells, or pad it with empty ones."""
    return row[:width] + [""] * (width - len(row))


def filled_length(row: Row) -> int:
    """Count the cells of a row, without the empty ones at its end."""
    length = len(row)
    while length and not row[length - 1].strip():
        length -= 1
    return length


@lru_cache(1 << 14)
def cell_kind(cell: str) -> str:
    """Give a letter for a whole number (n), a fraction (f), a date or a word; or else a space."""
    if is_number(cell):
        return "f" if "." in cell or "," in cell else "n"
    return " " if is_missing(cell, ()) else "d" if is_date(cell) else "w"


def is_comment(row: Row) -> bool:
    """Whether a row begins with the mark of a comment."""
    return row[0] == "#" or row[0].lstrip().startswith(("# ", "##", "//"))


def column_names(rows: Sequence[Row], commented: bool) -> Row:
    """Give the names in a header. Those of several rows are joined, as in "temp | mill"."""
    levels = [[cell.strip() for cell in row[: filled_length(row)]] or [""] for row in rows]
    for names in levels:
        if commented and names[0] == "#" and len(names) > 1:
            del names[0]
        names[0] = names[0].removeprefix("# ")
    width = max(map(len, levels))
    # pandas gives the names of the index a row of their own, below those of the columns.
    index = levels.pop() if len(levels) > 1 and 2 * len(levels[-1]) < width else []
    levels = [fitted(names, width) for names in levels]
    for names in levels[:-1]:  # A cell that spans several columns is stored in the first.
        for at in range(2, width):
            names[at] = names[at] or (names[at - 1] if levels[-1][at] else "")
    joined = [LEVEL_JOINER.join(filter(None, parts)) for parts in zip(*levels, strict=True)]
    return [own or name for own, name in zip(fitted(index, width), joined, strict=True)]
