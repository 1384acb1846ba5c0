"""Accounting for every row of a table: it is read, skipped for a reason, or an error."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cachenet.base.arrays import Mask
from cachenet.errors import InputError
from cachenet.files.advice import THE_LAYOUT, Refusal, WrongTableError
from cachenet.files.cells.numbers import is_missing, is_number, known_unit, suffix_of
from cachenet.files.cells.times import has_day
from cachenet.files.formats.table import (
    Block,
    Row,
    RowBlock,
    Table,
    column_names,
    filled_length,
    is_comment,
)
from cachenet.files.layout import Layout
from cachenet.files.names import quoted, some
from cachenet.files.reading.columns import Columns
from cachenet.files.reading.ragged import RaggedRows
from cachenet.files.reading.timeline import NOT_A_TIME, Codes, TimeCodes

_LONGEST_FOOTER = 20
_ROWS_AFTER_A_HEADER = 2000
"""The rows after a new header are taken in such pieces, since another may follow soon."""


@dataclass
class RowCounts:
    """What became of a table's rows."""

    read: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    """The number of rows, by the reason for which they were skipped."""
    examples: dict[str, str] = field(default_factory=dict)
    """The first such row, for those reasons that are worth a look."""
    warnings: list[str] = field(default_factory=list)
    doubtful: int = 0
    """How many of the rows that were read are right only if rows may end early."""
    doubt: Refusal | None = None
    """The refusal of the first of them."""

    @classmethod
    def total(cls, tables: Iterable["RowCounts"]) -> "RowCounts":
        """Add up the counts of several tables."""
        total = cls()
        for counts in tables:
            total.read += counts.read
            total.doubtful += counts.doubtful
            total.doubt = total.doubt or counts.doubt
            total.skipped.update(counts.skipped)
            total.examples = counts.examples | total.examples
        return total

    def skip(self, reason: str, count: int = 1, example: str = "") -> None:
        """Note that `count` rows were skipped."""
        if count:
            self.skipped[reason] += count
        if count and example:
            self.examples.setdefault(reason, example)


@dataclass(frozen=True)
class Rows:
    """Some rows of readings under one header."""

    columns: Columns
    block: Block
    times: Codes
    """Of shape (rows, 1), (1, columns) if the header has the times, or (rows, columns)."""


class RowReader:
    """Walks through a table and gives its rows of readings.

    A row that holds readings but cannot be used is an error, unless the table ends with it. A row
    that names the columns anew is followed, if the layout finds its columns in it.
    """

    def __init__(self, table: Table, layout: Layout, times: TimeCodes) -> None:
        self.columns = Columns.of(table.name, layout, table.header, table.units)
        self.columns.check_readings(table.name)
        self.counts = RowCounts()
        self.passed_over: set[str] = set()
        """What the rows that `only` leaves out have in its place."""
        self._table, self._layout, self._times_met = table, layout, times
        self._ragged, self._broken = RaggedRows(table, self.columns), set[int]()
        self._first_ids = self.columns.sensor
        self._has_begun = False
        self._heading = {_key(row) for row in table.top}
        self._footer: list[InputError] = []
        self._doubt: InputError | None = None

    def __iter__(self) -> Iterator[Rows]:
        header_rows = len(self._layout.header or ())
        self.counts.skip("header", header_rows)
        self.counts.skip("title", len(self._table.top) - header_rows)
        last = len(self._table.top)
        for whole in self._table.blocks():
            if len(whole.rows) and not self._table.is_typed:
                self.counts.skip("empty", int(whole.rows[-1]) - last - len(whole.rows))
                last = int(whole.rows[-1])
            waiting = deque([whole])
            while waiting:
                rows, rest = self._take(self._fitted(waiting.popleft()))
                if len(rows.block.rows):
                    yield rows
                waiting.extendleft(reversed(rest))

    def nothing_found(self) -> InputError:
        """Make the error for a table that gave no rows."""
        if self._footer:
            return self._footer[0]
        columns = some(self.columns.header[at] for at in self.columns.time)
        fault = f"{self._table.name}: has no row with a time in {columns or 'its first column'}"
        return WrongTableError(fault)

    def _fitted(self, block: Block) -> Block:
        width = len(self.columns.header)
        if width == len(self._table.header):
            return block
        content = [_as_it_is(block, index) for index in range(len(block.rows))]
        fitted = RowBlock.of(content, block.rows, width, may_be_short=not self._table.separator)
        return replace(fitted, unended=block.unended)

    def _take(self, block: Block) -> tuple[Rows, list[Block]]:
        """Give the readings down to the next new header, and the rows below that."""
        columns, length = self.columns, len(block.rows)
        times, usable = self._times(block)
        broken, doubtful = self._ragged.sort(block) if block.ragged else ([], [])
        self._broken, ragged = set(broken), self._ragged
        if broken:
            usable &= ~np.isin(block.rows, broken)
        end = self._account_for_others(block, usable)
        below = np.arange(end + 1, length)
        rest = [
            block.only(below[first : first + _ROWS_AFTER_A_HEADER])
            for first in range(0, len(below), _ROWS_AFTER_A_HEADER)
        ]
        usable[end:] = False
        if columns.time:
            self._times_met.use(times[usable])
        kept = np.flatnonzero(self._chosen(columns, block, usable))
        if columns.time:
            times = times[kept]
        elif columns.times_across:
            times = self._header_times(columns) if kept.size else times
        else:
            steps = [str(self.counts.read + at) for at in range(len(kept))]
            times = self._times_met.use(self._times_met.codes(steps, self._layout))[:, None]
        self.counts.read += len(kept)
        if doubtful and (doubtful := np.intersect1d(doubtful, block.rows[kept]).tolist()):
            self.counts.doubtful += len(doubtful)
            first = ragged.refusal(doubtful[0], block.ragged[doubtful[0]])
            self.counts.doubt = self.counts.doubt or first
        return Rows(columns, block if len(kept) == length else block.only(kept), times), rest

    def _times(self, block: Block) -> tuple[Codes, Mask]:
        """Give each row's time, if it has a column, and whether it is a row of readings."""
        if self.columns.time:
            cells = self.columns.time_cells(block)
            hours = (
                [f"{day} {clock}" if day else "" for day in cells.texts]
                for clock in self.columns.clocks
            )
            texts = hours if self.columns.clocks else [cells.texts]
            times = np.column_stack([self._times_met.codes(t, self._layout) for t in texts])[
                cells.codes
            ]
            usable = (times != NOT_A_TIME).all(axis=1)
            if any(map(str.isdecimal, self.columns.header[:40])):
                usable[self._headers_of_numbers(block)] = False
        else:
            times, rows = np.empty(0, np.int32), map(block.row, range(len(block.rows)))
            # Where rows are steps, one of nothing but separators is a step without readings.
            counts_rows = not self.columns.times_across
            is_step = (any(map(self._is_reading, r)) or (counts_rows and not _key(r)) for r in rows)
            usable = np.fromiter(is_step, bool, len(block.rows))
        return times, usable

    def _headers_of_numbers(self, block: Block) -> list[int]:
        """Find the new headers that have an id such as 12 where the time was, and so seem data."""
        header, at = self.columns.header, self.columns.time[0]
        cells, names = block.cells([at]), set(header)
        is_name = np.array([text in names for text in cells.texts], bool)[cells.codes]
        indices = np.flatnonzero(is_name).tolist() if header[at] else []
        return [index for index in indices if header[at] in block.row(index)]

    def _header_times(self, columns: Columns) -> Codes:
        labels = [columns.captured[at] for at in columns.values]
        times = self._times_met.codes(labels, self._layout)
        if (times == NOT_A_TIME).any():
            label = quoted(labels[times.argmin()])
            raise InputError(f"{self._table.name}: {label} in the header is not a time; correct it")
        return self._times_met.use(times)[None]

    def _chosen(self, columns: Columns, block: Block, usable: Mask) -> Mask:
        for at, column in columns.described.items():
            if column.only is not None:
                cells, wanted = block.cells([at]), column.only.strip().casefold()
                same = np.array([t.strip().casefold() == wanted for t in cells.texts], bool)
                others = cells.codes[usable & ~same[cells.codes]]
                self.counts.skip(f"{columns.title(at)} is not {quoted(column.only)}", len(others))
                if not self.counts.read and len(self.passed_over) < 1000:
                    self.passed_over.update(cells.texts[c].strip() for c in set(others.tolist()))
                usable = usable & same[cells.codes]
        return usable

    def _account_for_others(self, block: Block, usable: Mask) -> int:
        """Deal with the rows that are not `usable`, and give the index at which a header ends."""
        previous = -1
        for index in [*np.flatnonzero(~usable).tolist(), len(usable)]:
            if index > previous + 1:  # Readings follow whatever was skipped before.
                if fault := (self._footer[0] if self._footer else self._doubt):
                    raise fault
                self._has_begun = True
            if index == len(usable) or self._skip(block, index):
                return index
            previous = index
        raise AssertionError("the loop ends at the block's end")

    def _skip(self, block: Block, index: int) -> bool:
        """Skip one row for its reason. Say whether it was a new header, which now applies."""
        row, number = _as_it_is(block, index), int(block.rows[index])
        if not (key := _key(row)):
            self.counts.skip("empty")
            return False
        shown = f"row {number} ({quoted(' '.join(filter(None, map(str.strip, row))))})"
        names = column_names([row], self._layout.commented_header)
        if _key(names) == _key(self.columns.header):
            reason, self._doubt = "repeated header", None
        elif columns := self._new_header(row, names):
            self.columns, self._doubt = columns, None
            self._ragged = RaggedRows(self._table, columns)
            self.counts.skip("new header", 1, shown)
            return True
        elif key in self._heading:
            reason = "repeated header"
        elif is_comment(row):
            reason = "comment"
        elif self._holds_readings(block.row(index), number in block.ragged):
            reason = "footer"
            self._add_footer(block, index)
            self.counts.warnings.append(f"{shown} is taken as a footer, and left out")
        else:
            reason = "text"
            if not self._has_begun:
                self._heading.add(key)
            elif self._may_name_columns(names):
                self._doubt = self._doubt or InputError(
                    f"{self._table.name}: {shown} seems to be another header, with other columns "
                    "or units; put the rows from there on into a file of their own, or remove it"
                )
        self.counts.skip(reason, 1, shown)
        return False

    def _new_header(self, row: Row, names: Row) -> Columns | None:
        shared = self._shared_names(names)
        values = {self.columns.header[at].casefold() for at in self.columns.values}
        # A remark may well begin with "Time", and between spaces its words are cells.
        is_prose = is_comment(row) or self._table.separator == " "
        if (
            len(self._layout.header or ()) != 1
            or all(map(is_number, shared))
            or (is_prose and 2 * len(shared) <= len(names))
            or not (self._has_begun or shared & values)
            or (_key(row) in self._heading and not shared & values)
            or any(is_number(n) and not n.isdecimal() and n not in shared for n in names)
        ):
            return None
        try:
            columns = Columns.of(self._table.name, self._layout, names)
            columns.check_readings(self._table.name)
        except InputError:
            return None
        return columns

    def _shared_names(self, names: Row) -> set[str]:
        return set(_key(names)) & set(_key(self.columns.header)) - {""}

    def _may_name_columns(self, names: Row) -> bool:
        """Whether a row of words amid the readings looks more like a header than like a remark."""
        words = [name for name in names if not is_missing(name, ())]
        if self._table.separator == " " and len(names) != len(self.columns.header):
            return 2 * len(self._shared_names(names)) > len(names)
        is_full = len(set(words)) >= max(len(self.columns.header) - 1, 3)
        has_units = any(len(names) > at and known_unit(names[at]) for at in self.columns.values)
        return is_full or has_units or (len(words) > 1 and bool(self._shared_names(names)))

    def _is_reading(self, cell: str) -> bool:
        value = self.columns.described[self.columns.values[0]]
        if value.flag_after:
            return is_number(cell.partition(value.flag_after)[0])
        return is_number(cell) or (value.suffix is not None and suffix_of(cell) is not None)

    def _has_a_time(self, row: Row) -> bool:
        return any(row[at].strip()[:1].isdigit() for at in self.columns.time)

    def _holds_readings(self, row: Row, ragged: bool) -> bool:
        if (ragged or self._layout.column_starts) and self._has_a_time(row):
            return True
        if ragged:  # A row that lost its time, or was cut off before it, still begins like others.
            cells = [cell.strip() for cell in row[: filled_length(row)]]
            ids = {cell for at in self._first_ids for cell in self._table.first_cells(at)}
            is_brief = len(cells) == 1 or any(map(self._is_reading, cells))
            if is_number(cells[0]) or (is_brief and ids.intersection(cells)):
                return True
        return any(self._is_reading(row[at]) for at in self.columns.values)

    def _add_footer(self, block: Block, index: int) -> None:
        """A mistyped time is no footer, nor is a broken row, unless a logger was cut off in it."""
        row, number = block.row(index), int(block.rows[index])
        ragged = block.ragged.get(number)
        if ragged is not None and number in self._broken:
            fault = self._ragged.refusal(number, ragged)
            is_cut_off = len(ragged) < len(row) and not self._footer
        else:
            time = " ".join(row[at] for at in self.columns.time).strip()
            words = f"{quoted(time)} is not a time" if time else "has readings but no time"
            others = [at for at in range(len(row[:40])) if has_day(row[at])]
            fault = Refusal(
                f"{self._table.name}, row {number}: {words} in {self.columns.time_title}",
                self._table.choice(
                    "time_column", [] if self.counts.read or self._has_begun else others
                ),
                by_hand=f"write it like 2024-01-31 14:00, or set the time_format in {THE_LAYOUT}",
            )
            is_cut_off = False
        self._footer.append(fault)
        if len(self._footer) > _LONGEST_FOOTER or (self._has_a_time(row) and not is_cut_off):
            raise self._footer[0]


def _as_it_is(block: Block, index: int) -> Row:
    return block.ragged.get(int(block.rows[index])) or block.row(index)


def _key(row: Row) -> tuple[str, ...]:
    """What two rows share if they say the same. It is empty for an empty row."""
    return tuple(cell.strip().casefold() for cell in row[: filled_length(row)])
