"""Text files as rows of cells, split as a layout says.

A large file repeats a few thousand times, ids and values, and making a Python string of every cell
would take most of the time that loading does. So in regular text the cells stay spans of bytes, and
equal ones are decoded once. Only a piece with irregular rows goes through the csv module.
"""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray

from cachenet.base.arrays import Indices
from cachenet.base.text import CODE_PAGES
from cachenet.errors import InputError
from cachenet.files.advice import Advice, Refusal
from cachenet.files.cells import Cells
from cachenet.files.cells.numbers import is_number
from cachenet.files.formats.sources import File
from cachenet.files.formats.table import Block, Row, RowBlock
from cachenet.files.layout import Layout
from cachenet.files.limits import MAX_LINE_LENGTH, MAX_READINGS, check_count

_CHARACTERS_AT_ONCE = 1 << 20
_SPACE_IN_A_TIME = re.compile(r" (?=\d\d?:\d\d|[AP]M\b)")

_LONGEST_SHORT_CELL = 64
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], np.uint64)
_ODD_FACTOR = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class TextFile:
    """A text file whose encoding is known."""

    file: File
    encoding: str

    def head(self, most: int, least: int = 20) -> str:
        """Give the first lines: `most` of them, or down to `least` if they are very long."""
        lines: list[str] = []
        for piece in islice(self._pieces(), 4):
            lines += _ended(piece).split("\n", most)[:-1]
            if len(lines) >= least:
                break
        return "\n".join(lines[:most])

    def rows(self, head: str, layout: Layout) -> Iterator[Row]:
        """Split the first lines into cells."""
        try:
            yield from _rows(io.StringIO(_tidy(head, layout)), layout)
        except csv.Error:
            raise self._quote_error("near the top") from None

    def count_lines(self) -> int:
        """Count the lines that are not empty, but only in a file that may hold too many."""
        if self.file.path.stat().st_size <= MAX_READINGS:
            return 0
        with self.file.path.open("rb") as stream:
            reads = iter(partial(stream.read, 1 << 20), b"")
            pieces = (np.frombuffer(piece, np.uint8) for piece in reads)
            return sum(int(np.count_nonzero((p[1:] == 10) & (p[:-1] != 10))) for p in pieces)

    def blocks(self, layout: Layout, skipped: int, width: int) -> Iterator[Block]:
        """Read the rows below the first `skipped`, fitted to `width` cells."""
        pieces, done = self._pieces(), 0
        for raw in pieces:
            if '"' in raw and raw.count('"') % 2:
                raw += next(pieces, "")  # A quoted cell may go on in the next line.
            piece = _tidy(_ended(raw), layout)
            try:
                if done < skipped:
                    lines = io.StringIO(piece)
                    done += len(list(islice(_rows(lines, layout), skipped - done)))
                    piece = lines.read()
                if not piece:
                    continue
                block: Block | None
                if block := split_regular(piece, _delimiter(layout), done + 1, width):
                    done += piece.count("\n")
                else:
                    block = self._split_irregular(piece, layout, done + 1, width)
                    done += len(block.rows)
                    block = block if raw.endswith("\n") else replace(block, unended=done)
            except csv.Error:
                raise self._quote_error(f"after row {done}") from None
            yield block

    def _pieces(self) -> Iterator[str]:
        """The text, in runs of whole lines."""
        name = self.file.name
        try:
            with self.file.path.open(encoding=self.encoding) as stream:
                while piece := stream.read(_CHARACTERS_AT_ONCE):
                    rest = stream.readline(MAX_LINE_LENGTH + 1)
                    check_count(name, len(rest), MAX_LINE_LENGTH, "characters in a line")
                    piece += rest
                    # Left by joining files, by DOS, and by loggers that reserve space.
                    for litter in "\ufeff\x1a\0":
                        piece = piece.replace(litter, "")
                    yield piece
        except UnicodeError:
            fault, advice = (
                f"{name}: is not valid {self.encoding} text",
                Advice("encoding", CODE_PAGES),
            )
            raise Refusal(fault, advice, by_hand="save it as UTF-8") from None
        except OSError as error:
            raise InputError(f"{name}: cannot be read ({error.strerror})") from None

    def _split_irregular(self, piece: str, layout: Layout, first: int, width: int) -> RowBlock:
        rows = list(_rows(io.StringIO(piece), layout))
        if rows and rows[-1] and rows[-1][-1].endswith("\n"):  # The last quote is still open.
            if len(rows[-1]) < width and _delimiter(layout) in rows[-1][-1]:
                raise self._quote_error(f"in row {first + len(rows) - 1}")
            if len(rows[-1]) == width and rows[-1][-1].count("\n") == 1:
                rows[-1].pop()  # The file was cut off in that cell, so the row is short.
        if len(rows) != piece.count("\n"):
            for number, row in enumerate(rows, first):
                swallowed = (line for cell in row for line in cell.split("\n")[1:])
                if any(line.count(_delimiter(layout)) >= width - 1 for line in swallowed):
                    raise self._quote_error(f"in row {number}")
        return RowBlock.of(rows, first + np.arange(len(rows)), width, may_be_short=False)

    def _quote_error(self, where: str) -> InputError:
        return InputError(
            f'{self.file.name}: a cell {where} does not end; close or remove its quote (")'
        )


def _ended(text: str) -> str:
    return text if text.endswith("\n") else text + "\n"


def _delimiter(layout: Layout) -> str:
    """The character between the cells of tidied text."""
    return "\t" if layout.column_starts else layout.separator or ","


def _rows(lines: Iterator[str], layout: Layout) -> Iterator[Row]:
    return csv.reader(lines, delimiter=_delimiter(layout), skipinitialspace=True)


def _tidy(text: str, layout: Layout) -> str:
    """Put exactly one character between cells that spaces keep apart."""
    if layout.column_starts:
        starts = [start - 1 for start in layout.column_starts]
        return "\n".join(_cut(line, starts) for line in text.expandtabs().split("\n"))
    if layout.separator != " ":
        return text
    text = "\n" + text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    text = text.replace(" \n", "\n").replace("\n ", "\n")[1:]
    text = _SPACE_IN_A_TIME.sub("\xa0", text) if layout.times_hold_spaces else text
    if layout.text_column:
        at, width = layout.text_column
        return "\n".join(_gather(line, at - 1, width) for line in text.split("\n"))
    return text


def _gather(line: str, column: int, width: int) -> str:
    """Quote the words of a column of text, where they give a line more than `width` cells."""
    words = line.split(" ")
    end = column + 1 + len(words) - width
    if end <= column + 1 or '"' in line or is_number(words[end - 1]):
        return line
    return " ".join([*words[:column], '"' + " ".join(words[column:end]) + '"', *words[end:]])


def _cut(line: str, starts: list[int]) -> str:
    """Cut a line at the columns' starts, or at its spaces if that would cut through a word."""
    if all(" " in line[at - 1 : at + 1] or at >= len(line) for at in starts if at):
        cells = [line[start:end] for start, end in pairwise([*starts, None])]
    else:
        apart = re.split("  +", line.strip())
        cells = apart if len(apart) == len(starts) else line.split()
    # An empty cell at the end looks the same as a lost one, so the row counts as too short.
    return "\t".join(map(str.strip, cells)).rstrip("\t")


@dataclass(frozen=True)
class SpanBlock:
    """A block of rows whose cells are spans of one run of bytes."""

    rows: Indices
    data: bytes
    """UTF-8 without zero bytes, padded with them at the end."""
    starts: Indices
    ends: Indices
    ragged: Mapping[int, Row] = field(default_factory=dict)
    unended: int = 0

    def cells(self, columns: Sequence[int]) -> Cells:
        starts, ends = self.starts[:, columns].ravel(), self.ends[:, columns].ravel()
        lengths = ends - starts
        if lengths.max(initial=0) > _LONGEST_SHORT_CELL:
            return Cells.of(self._decoded(starts, ends))
        words = _words(self.data, starts, lengths)
        chosen, codes = _distinct(words)
        line_ends = np.full(len(chosen), ord("\n"), "<u8")
        packed = np.column_stack([*(word[chosen] for word in words), line_ends])
        texts = packed.tobytes().translate(None, b"\0").decode().split("\n")
        return Cells(texts[: len(chosen)], codes)

    def row(self, index: int) -> Row:
        return self._decoded(self.starts[index], self.ends[index])

    def values(self, columns: Sequence[int]) -> Cells:
        return self.cells(columns)

    def only(self, indices: Indices) -> Block:
        rows, starts, ends = self.rows[indices], self.starts[indices], self.ends[indices]
        return replace(self, rows=rows, starts=starts, ends=ends)

    def _decoded(self, starts: Indices, ends: Indices) -> list[str]:
        return [self.data[start:end].decode() for start, end in zip(starts, ends, strict=True)]


def split_regular(lines: str, separator: str, first: int, width: int) -> Block | None:
    """None unless each line is empty or fills `width` cells, and quotes enclose whole cells."""
    data = lines.encode() + bytes(_LONGEST_SHORT_CELL + 8)
    letters = np.frombuffer(data, np.uint8)
    is_line_end = letters == ord("\n")
    ends: Indices = np.flatnonzero(is_line_end | (letters == ord(separator)))
    quotes = np.flatnonzero(letters == ord('"')) if '"' in lines else None
    if quotes is not None:
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    starts: Indices = np.concatenate([[0], ends + 1])[:-1]
    line_ends = np.flatnonzero(is_line_end)
    is_empty = np.diff(line_ends, prepend=-1) == 1
    if is_empty.any():
        kept = ~np.isin(ends, line_ends[is_empty])
        starts, ends = starts[kept], ends[kept]
    rows = first + np.flatnonzero(~is_empty)
    length = len(ends) // max(len(rows), 1)
    if length < width or not np.array_equal(ends[length - 1 :: length], line_ends[~is_empty]):
        return None
    if quotes is not None:
        quoted = (letters[starts] == ord('"')) & (letters[ends - 1] == ord('"'))
        if 2 * np.count_nonzero(quoted) != len(quotes):
            return None
        starts, ends = starts + quoted, ends - quoted
    starts, ends = starts.reshape(-1, length), ends.reshape(-1, length)
    if (starts[:, width:] != ends[:, width:]).any():
        return None
    return SpanBlock(rows, data, starts[:, :width], ends[:, :width])


def _words(data: bytes, starts: Indices, lengths: Indices) -> list[NDArray[np.uint64]]:
    """Bytes 0 to 7 of every cell as a number, then bytes 8 to 15, and so on."""
    word_at: NDArray[np.uint64] = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))
    return [
        word_at[starts + offset] & _FIRST_BYTES[np.clip(lengths - offset, 0, 8)]
        for offset in range(0, lengths.max(initial=1), 8)
    ]


def _distinct(words: list[NDArray[np.uint64]]) -> tuple[Indices, Indices]:
    """One cell for each distinct content, in the order of the text, and each cell's among them."""
    key = words[0]
    for word in words[1:]:
        key = (key ^ (key >> np.uint64(29))) * _ODD_FACTOR + word
    every = np.arange(len(key))
    ordered = np.sort(key)
    keys = np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])
    if 2 * (len(keys) - 1) > len(key):
        return every, every  # Too few repeat for the search to pay.
    # A hash table places most cells at once, several times faster than sorting them would.
    bits = (8 * len(keys) + 1).bit_length()
    places, shift = np.zeros(1 << bits, np.int64), np.uint64(64 - bits)
    places[(keys * _ODD_FACTOR >> shift).view(np.int64)] = np.arange(len(keys))
    codes = places[(key * _ODD_FACTOR >> shift).view(np.int64)]
    missed = np.flatnonzero(keys[codes] != key)
    codes[missed] = np.searchsorted(keys, key[missed])
    example = np.empty(len(keys), np.int64)
    example[codes[::-1]] = every[::-1]
    if any((word[example][codes] != word).any() for word in words):
        return every, every  # Two contents share a key.
    order = np.argsort(example)
    return example[order], np.argsort(order)[codes]
