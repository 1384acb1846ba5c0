"""Opening a file as tables: its encoding, what separates its cells, and where its header is."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial

import numpy as np

from cachenet.base.text import Encoding, detect_encoding
from cachenet.files.advice import WrongTableError
from cachenet.files.cells.numbers import is_number
from cachenet.files.cells.times import is_date
from cachenet.files.detection.header import Heading, find_heading, without_header
from cachenet.files.formats.delimited import TextFile
from cachenet.files.formats.sources import File
from cachenet.files.formats.table import SAMPLE_ROWS, Block, Table
from cachenet.files.layout import Layout
from cachenet.files.names import USUAL, plain

# Decimal commas and dates put commas and spaces into other files too, so these come last.
_SEPARATORS = {";": "semicolon", "\t": "tab", "|": "bar", ",": "comma", " ": "space"}
_GIVE_A_TABLE = "give a table whose first row names its columns"

_Splitter = Callable[[Layout], Heading | None]


def open_tables(
    file: File, given: Layout, code_page: str | None, known: Collection[str]
) -> list[Table]:
    """Open the tables in a file: one, unless it is a workbook.

    `given` is the user's layout, of which any part may be open. `known` holds the ids that have a
    position, in `loose` spelling.
    """
    # pandas and openpyxl are slow to import, and text does without them.
    match file.format():
        case "parquet":
            from cachenet.files.formats.frames import open_parquet

            return [open_parquet(file, given)]
        case "netcdf":
            from cachenet.files.formats.netcdf import open_netcdf

            return [open_netcdf(file, given)]
        case "workbook":
            return _open_workbook(file, given, known)
        case _:
            return [_open_text(file, given.but(sheet=None), code_page, known)]


def _depth(given: Layout) -> int:
    return max(given.first_row or 0, *given.header or [0]) + SAMPLE_ROWS


def _table(
    name: str,
    form: str,
    heading: Heading,
    blocks: Callable[[int, int], Iterator[Block]],
    lines: int = 0,
) -> Table:
    return Table(
        name=name,
        form=form if heading.layout.header else f"{form}, no header",
        layout=heading.layout,
        header=heading.names,
        sample=heading.sample,
        blocks=partial(blocks, len(heading.top), len(heading.names)),
        top=heading.top,
        units=heading.units,
        usual_length=heading.usual_length,
        expected_rows=lines - len(heading.top),
    )


def _open_workbook(file: File, given: Layout, known: Collection[str]) -> list[Table]:
    from cachenet.files.formats.workbook import open_sheets

    sheets = [(s, given.but(sheet=s.title)) for s in open_sheets(file, given.sheet, _depth(given))]
    headings = [find_heading(iter(sheet.top), layout, known) for sheet, layout in sheets]
    if not any(headings):
        headings = [without_header(sheet.top, layout) for sheet, layout in sheets]
    tables = [
        _table(f"{file.name} [{sheet.title}]", "workbook", heading, sheet.blocks)
        for (sheet, _), heading in zip(sheets, headings, strict=True)
        if heading
    ]
    if not tables:
        fault = f"{file.name}: has no sheet with a header and rows of numbers below it"
        raise WrongTableError(fault, by_hand=_GIVE_A_TABLE)
    return tables


def _open_text(file: File, given: Layout, code_page: str | None, known: Collection[str]) -> Table:
    stated = given.encoding
    encoding = Encoding(stated) if stated else detect_encoding(file.path, code_page, file.name)
    text = TextFile(file, encoding.name)
    head = text.head(_depth(given), least=_depth(given) - SAMPLE_ROWS + 20)
    if not head.strip():
        raise WrongTableError(f"{file.name}: is empty", by_hand=_GIVE_A_TABLE)

    def split(layout: Layout) -> Heading | None:
        return find_heading(text.rows(head, layout), layout, known)

    given = given.but(encoding=encoding.name)
    heading = _best_heading(map(split, _dialects(given, head)))
    if given.separator is None and (heading is None or heading.layout.separator == " "):
        lines = head.expandtabs().split("\n")
        heading = _with_spaces_in_cells(heading, given, lines, split)
    # What was taken for the header may be a title above a table that has none.
    merit = -1.0 if heading is None else 1.0 if heading.is_familiar else _plainness(heading) + 0.25
    if given.header is None and merit < 1:
        bare = (
            without_header(list(text.rows(head, each)), each) for each in _dialects(given, head)
        )
        plainer = (each for each in bare if each and _plainness(each) > merit)
        heading = max(plainer, key=_plainness, default=heading)
    if heading is None:
        fault = f"{file.name}: has no header with rows of numbers below it"
        raise WrongTableError(fault, by_hand=_GIVE_A_TABLE)
    layout = heading.layout
    guessed = " (guessed; --encoding sets it)" if encoding.guessed else ""
    separator = _SEPARATORS.get(layout.separator or "", repr(layout.separator))
    form = "aligned columns" if layout.column_starts else f"{separator}-separated"
    blocks = partial(text.blocks, layout)
    return _table(
        file.name, f"{encoding.name}{guessed}, {form}", heading, blocks, text.count_lines()
    )


def _dialects(given: Layout, head: str) -> Iterator[Layout]:
    if given.separator is not None or given.column_starts:
        yield given.but(separator=given.separator or " ")
        return
    yield from (given.but(separator=separator) for separator in _SEPARATORS if separator in head)
    if " " in head:
        yield given.but(separator=" ", times_hold_spaces=True)


def _best_heading(headings: Iterator[Heading | None]) -> Heading | None:
    """The first under which most rows fit a header with familiar names; else the nearest."""
    found: list[Heading] = []
    for heading in headings:
        # Tabs may merely pad another separator.
        if heading and len(heading.names) > 1 and not heading.names[0].endswith((",", ";")):
            # Under the wrong separator, a title such as "Logger export" may pass for the header.
            is_plainest = all(_plainness(each) <= _plainness(heading) for each in found)
            if heading.agreement > 0.5 and heading.is_familiar and is_plainest:
                return heading
            found.append(heading)
    return max(found, key=lambda each: min(each.agreement, 0.6), default=None)


def _plainness(heading: Heading) -> float:
    """Under the wrong separator, a cell holds pieces of several."""
    cells = [cell.strip() for row in heading.sample[:20] for cell in row[:40]]
    whole = sum(is_number(c) or is_date(c) or not re.search(r"[,;|\t]|\d \d", c) for c in cells)
    return heading.agreement * whole / len(cells)


def _with_spaces_in_cells(
    heading: Heading | None, given: Layout, lines: list[str], split: _Splitter
) -> Heading | None:
    """Spaces may separate the cells and stand in names too. Try what makes every row fit."""
    if heading and heading.is_familiar and heading.layout.header:
        number, width = heading.layout.header[-1], len(heading.names)
    else:  # The rows may be so uneven that they hid the header.
        usual = (sum(plain(word) in USUAL for word in line.split()[:40]) for line in lines)
        number = next((at + 1 for at, count in enumerate(usual) if count > 1), len(lines))
        width = len(lines[number - 1].split())
    rows = [line for line in lines[number:] if re.search(r"\d", line) and line.lstrip()[0] != "#"]
    is_even = heading and heading.agreement == 1 and len({len(row.split()) for row in rows}) < 2
    if is_even or not rows or '"' in "".join(rows):
        return heading
    spaced = given.but(separator=" ")
    candidates = [spaced.but(column_starts=starts) for starts in _column_starts(rows)]
    spaced = spaced.but(times_hold_spaces=bool(heading and heading.layout.times_hold_spaces))
    candidates += [spaced.but(text_column=(at + 1, width)) for at in _text_columns(rows, width)]
    for other in filter(None, map(split, candidates)):
        after = range((other.layout.text_column or [len(other.names)])[0], len(other.names))
        is_regular = all(
            len({*map(is_number, (row[at] for row in other.sample))}) < 2 for at in after
        )
        if other.agreement == 1 and is_regular and other.layout.header == (number,):
            return other
    return heading


def _column_starts(lines: list[str]) -> Iterator[tuple[int, ...]]:
    """Where columns begin if the lines are aligned: at each gap, or at each not inside a text."""
    width = max(map(len, lines))
    letters = np.array([line.ljust(width) for line in lines]).view("U1").reshape(len(lines), -1)
    used = np.flatnonzero((letters != " ").any(axis=0))
    starts = used[np.diff(used, prepend=-2) > 1].tolist()

    def is_inside(at: int) -> bool:
        """One space parts two words, or a date and its time, in every line that goes on here."""
        going_on = [line for line in lines if line[at : at + 1].strip()]
        return all(re.match(r"[^\d\s] \D|\d \d\d?:", line[max(at - 2, 0) :]) for line in going_on)

    for kept in (starts[1:], [at for at in starts[1:] if not is_inside(at)]):
        if kept:
            yield (1, *(at + 1 for at in kept))


def _text_columns(lines: list[str], width: int) -> list[int]:
    """The columns that begin with a word in every line that has too many."""
    long = [words for words in map(str.split, lines) if len(words) > width]
    return [
        at
        for at in range(min(width, 40) if long else 0)
        if not any(is_number(words[at]) or is_date(words[at]) for words in long)
    ]
