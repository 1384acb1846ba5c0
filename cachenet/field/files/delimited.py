"""Text files as tables: the encoding, the separator and the rows."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

from cachenet.errors import InputError
from cachenet.field.files.header import Header, find_header
from cachenet.field.files.limits import MAX_LINE_LENGTH, MAX_TEXT_BYTES, check_count
from cachenet.field.files.table import SAMPLE_ROWS, Row, Table, TextTable, WrongTableError
from cachenet.text import check_file, detect_encoding

_CHARACTERS_AT_ONCE = 1 << 18
_SPACE_IN_A_TIME = re.compile(r" +(?=\d\d?:\d\d|[AP]M\b)")


@dataclass(frozen=True)
class _Dialect:
    separator: str
    name: str
    whole_times: bool = False
    """The space between a date and its time of day separates nothing."""


# Decimal commas and dates put commas and spaces into other files too, so these come last.
_DIALECTS = (
    _Dialect(";", "semicolon"),
    _Dialect("\t", "tab"),
    _Dialect("|", "bar"),
    _Dialect(",", "comma"),
    _Dialect(" ", "space"),
    _Dialect(" ", "space", whole_times=True),
)


def open_text(path: Path, code_page: str | None, known: Collection[str]) -> Table:
    check_file(path, MAX_TEXT_BYTES)
    encoding = detect_encoding(path, code_page)
    dialect, header = _sniff(path, _head(path, encoding.name), known)
    guessed = " (guessed; --encoding sets it)" if encoding.guessed else ""
    return TextTable(
        name=str(path),
        form=f"{encoding.name}{guessed}, {dialect.name}-separated",
        header=header.names,
        sample=header.sample,
        separator=dialect.separator,
        stem=path.stem,
        read_rows=partial(_rows, path, encoding.name, dialect, len(header.names)),
        header_row=header.row,
    )


def _head(path: Path, encoding: str) -> str:
    """Enough lines to get past a preamble, or only a few if they are very long."""
    lines: list[str] = []
    for piece in islice(_pieces(path, encoding), 16):
        lines += piece.split("\n", SAMPLE_ROWS)[:-1]
        if len(lines) >= 20:
            break
    return "\n".join(lines[:SAMPLE_ROWS])


def _sniff(path: Path, head: str, known: Collection[str]) -> tuple[_Dialect, Header]:
    """The first dialect in which most rows fit a header; failing that, the nearest."""
    if not head.strip():
        raise WrongTableError(f"{path}: is empty; give a file with a header and rows")
    found = []
    for dialect in _DIALECTS:
        if dialect.separator not in head:
            continue
        try:
            header = find_header(list(_split(_lines(head, dialect), dialect)), known)
        except csv.Error:
            raise _quote_error(path, "near the top") from None
        # Tabs may merely pad another separator.
        if header and not header.names[0].endswith((",", ";")):
            if header.agreement > 0.5:
                return dialect, header
            found.append((dialect, header))
    if not found:
        raise WrongTableError(
            f"{path}: has no header with rows of numbers below it; "
            "give a table whose first row names its columns"
        )
    return max(found, key=lambda each: each[1].agreement)


def _pieces(path: Path, encoding: str) -> Iterator[str]:
    """The text, in runs of whole lines."""
    try:
        with path.open(encoding=encoding) as file:
            while piece := file.read(_CHARACTERS_AT_ONCE):
                rest = file.readline(MAX_LINE_LENGTH + 1)
                check_count(str(path), len(rest), MAX_LINE_LENGTH, "characters in a line")
                piece += rest
                # Left by joining files, by DOS, and by loggers that reserve space.
                for litter in "\ufeff\x1a\0":
                    piece = piece.replace(litter, "")
                yield piece if piece.endswith("\n") else piece + "\n"
    except UnicodeError:
        raise InputError(
            f"{path}: is not valid {encoding} text; name its code page with --encoding"
        ) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def _lines(text: str, dialect: _Dialect) -> Iterable[str]:
    if dialect.separator != " ":
        return io.StringIO(text)
    text = text.replace("\t", " ")
    if dialect.whole_times:
        text = _SPACE_IN_A_TIME.sub("\xa0", text)
    return (line.strip(" \n").removeprefix("# ") + "\n" for line in io.StringIO(text))


def _split(lines: Iterable[str], dialect: _Dialect) -> Iterator[Row]:
    return csv.reader(lines, delimiter=dialect.separator, skipinitialspace=True)


def _rows(path: Path, encoding: str, dialect: _Dialect, width: int) -> Iterator[Row]:
    return chain.from_iterable(_row_runs(path, encoding, dialect, width))


def _row_runs(path: Path, encoding: str, dialect: _Dialect, width: int) -> Iterator[list[Row]]:
    pieces, done = _pieces(path, encoding), 0
    for piece in pieces:
        if piece.count('"') % 2:
            piece += next(pieces, "")  # A quoted cell may go on in the next line.
        try:
            rows = list(_split(_lines(piece, dialect), dialect))
        except csv.Error:
            raise _quote_error(path, f"after row {done}" if done else "near the top") from None
        if len(rows) != piece.count("\n"):
            for number, row in enumerate(rows, done + 1):
                if any(_swallowed_rows(cell, dialect, width) for cell in row):
                    raise _quote_error(path, f"in row {number}")
        done += len(rows)
        yield rows


def _swallowed_rows(cell: str, dialect: _Dialect, width: int) -> bool:
    return any(line.count(dialect.separator) >= width - 1 for line in cell.split("\n")[1:])


def _quote_error(path: Path, where: str) -> InputError:
    return InputError(f'{path}: a cell {where} does not end; close or remove its quote (")')
