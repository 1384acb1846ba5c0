"""Reading the file of the setting `conditions`, as people save it."""

import csv
import difflib
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cachenet.base.arrays import Floats, Mask
from cachenet.base.text import detect_encoding, first_few
from cachenet.errors import InputError, blaming
from cachenet.files.limits import check_count

MAX_ROWS, MAX_BYTES = 2_000_000, 200 * 10**6
CACHES, STEPS = 2**20, 2**22
"""The numbers of caches and steps lie below these."""


class _Rule(NamedTuple):
    lowest: float
    highest: float
    whole: bool
    words: str


_CACHE = _Rule(0, CACHES - 1, True, "the number of a cache, from 0 up")
_STEP = _Rule(0, math.inf, True, "the number of a step, from 0 up, with no mark for thousands")
_RULES = {
    "from": _CACHE,
    "to": _CACHE,
    "first": _STEP,
    "last": _STEP,
    "loss": _Rule(0, 1, False, "a number from 0 to 0.9, or 1 for a link that is down"),
    "delay": _Rule(0, 1000, True, "a whole number of rounds from 0 to 1000"),
    "awake": _Rule(0.01, 1, False, "a share from 0.01 to 1"),
}
_VALUES = {"loss", "delay", "awake"}
_MOST_LOSS = 0.9
_SEPARATORS = ";\t|, "
_EMPTY = frozenset(("", "-", "na", "n/a", "#n/a", "nan", "null", "none"))
_NOTES = ("", "note", "notes", "comment", "comments")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_LITTER = "\ufeff\x1a\0 \t\xa0"
_LINES_ABOVE_HEADER = 100
_ROWS_AT_ONCE = 500
"""Small batches stay in the processor's cache, and give the garbage collector little to scan."""


def read_rows(path: Path) -> tuple[Floats, list[str]]:
    """Give the table, and warnings about it. Raises `InputError`.

    A row holds its number in the file, and then from, to, first, last, loss, delay and awake, with
    NaN for an empty cell.
    """
    encoding = detect_encoding(path).name
    try:
        with path.open(encoding=encoding) as file:
            lines = itertools.islice(filter(str.strip, file), MAX_ROWS + _LINES_ABOVE_HEADER + 1)
            count = sum(1 for _ in lines)
        with path.open(encoding=encoding) as file, blaming(path):
            above, separator, header = _find_header(file)
            others = _other_columns(header)
        check_count(str(path), count - above, MAX_ROWS, "rows", "join rows that say the same")
        with path.open(encoding=encoding) as file, blaming(path):
            batches = list(_batches(itertools.islice(file, above, None), above, separator, header))
    except UnicodeError:
        raise InputError(f"{path}: is not valid {encoding} text; save it as UTF-8") from None
    rows = np.concatenate([np.empty((0, 1 + len(_RULES))), *batches])
    rows[:, 3:5] = np.minimum(rows[:, 3:5], STEPS - 2)  # No run is that long.
    return rows, [f"{path}: these columns are not used: {first_few(others, 5)}"] if others else []


def _find_header(lines: Iterable[str]) -> tuple[int, str, list[str]]:
    """Give the header's row, its separator and its names in lower case.

    A title or a comment may name columns too, so the line that is most like a header is taken.
    """
    candidates = []
    for number, line in enumerate(itertools.islice(lines, _LINES_ABOVE_HEADER), 1):
        text = line[:10_000].replace("\ufeff", "")
        for separator in _SEPARATORS:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
            names = [cell.strip(_LITTER + "#'").casefold() for cell in cells]
            if separator == " ":
                names = list(filter(None, names))
            if "from" in (known := _RULES.keys() & names):
                merit = (bool(known & _VALUES), text[:1] != "#", len(known), -len(names))
                candidates.append((merit, (number, separator, names)))
    if not candidates:
        raise InputError(f"has no header with a column `from`; begin it with {','.join(_RULES)}")
    return max(candidates, key=lambda each: each[0])[1]


def _other_columns(header: list[str]) -> list[str]:
    """Give the names of the columns that are passed over. Refuse those that look like a slip."""
    absent = [name for name in _RULES if name not in header]
    others = [name for name in header if name not in _RULES and name not in _NOTES]
    for name in others:
        inside = [word for word in re.findall("[a-z]+", name) if word in absent]
        if meant := inside or difflib.get_close_matches(name, absent, n=1, cutoff=0.7):
            raise InputError(f"has an unknown column {name!r}: did you mean {meant[0]!r}?")
    if twice := [name for name in _RULES if header.count(name) > 1]:
        raise InputError(f"has the column {twice[0]!r} twice; keep one")
    if _VALUES.isdisjoint(header):
        raise InputError("has no column loss, delay or awake; add one")
    if others and "to" in absent:
        # Were that column the receiver, each row would be taken for all links of a cache.
        raise InputError(
            f"has an unknown column {others[0]!r}, and no column 'to'; rename or add it"
        )
    return others


def _batches(
    lines: Iterable[str], above: int, separator: str, header: list[str]
) -> Iterator[Floats]:
    """Read the lines below the header, which is in row `above`."""
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    # A quote in a comment must not open a cell.
    uncommented = ("" if line[:1] == "#" else line for line in lines)
    reader = csv.reader(uncommented, delimiter=separator, skipinitialspace=True)
    sender, done, batch = header.index("from"), above, []
    try:
        for cells in reader:
            done += 1
            if done != above + reader.line_num:
                raise csv.Error
            regular = len(cells) == len(header) and cells[sender].isdigit()
            if fitted := cells if regular else _fitted(cells, done, separator, header):
                batch.append((done, *fitted))
            if len(batch) == _ROWS_AT_ONCE:
                yield _numbers(batch, header)
                batch = []
    except csv.Error:
        raise InputError(
            f'row {done}: a cell does not end; close or remove its quote (")'
        ) from None
    if batch:
        yield _numbers(batch, header)


def _fitted(cells: list[str], row: int, separator: str, header: list[str]) -> list[str]:
    """Give an irregular row as wide as the header, or nothing for one that is passed over."""
    cells, width = [cell.strip(_LITTER) for cell in cells], len(header)
    if not any(cells) or cells[0].startswith("#") or [c.casefold() for c in cells] == header:
        return []
    # An unquoted 0,5 gives one cell too many, which may be an empty one.
    split_number = separator == "," and any(
        name in ("loss", "awake") and cell in ("0", "1") and following.isdigit()
        for name, cell, following in zip(header, cells, cells[1:], strict=False)
    )
    if len(cells) > width and (split_number or any(cells[width:])):
        raise InputError(
            f"row {row}: has {len(cells)} cells under {width} columns; between commas, write 0.5 "
            "and not 0,5"
        )
    if len(cells) < width and separator == " ":
        raise InputError(f"row {row}: has too few cells; between spaces, write - for an empty one")
    return [*cells, *[""] * width][:width]


def _numbers(batch: list[tuple[Any, ...]], header: list[str]) -> Floats:
    """Turn rows of cells, each after its number, into checked rows of `read_rows`."""
    rows, *texts = zip(*batch, strict=True)
    cells, columns = dict(zip(header, texts, strict=True)), {}
    faults: list[tuple[int, str]] = []

    def refuse(wrong: Mask, words: str, name: str | None = None) -> None:
        if wrong.any():
            at = int(wrong.argmax())
            faults.append(
                (rows[at], f"{name} = {cells[name][at][:40]!r}: {words}" if name else words)
            )

    for name, rule in _RULES.items():
        own = cells.get(name, [""] * len(rows))
        known = {text: _number(text, rule) for text in set(own)}
        values = columns[name] = np.array(list(map(known.__getitem__, own)))
        wrong = (values < rule.lowest) | (values > rule.highest)
        if name == "loss":
            wrong |= (values > _MOST_LOSS) & (values < 1)
        refuse(wrong, f"should be {rule.words}", name)
    refuse(np.isnan(columns["from"]), "`from` is empty; give the number of a cache")
    refuse(columns["from"] == columns["to"], "no edge joins a cache to itself; leave `to` empty")
    refuse(columns["first"] > columns["last"], "`first` comes after `last`")
    refuse(
        ~np.isnan(columns["awake"] + columns["to"]),
        "`awake` is about a cache and not a link; give it a row with no `to`",
    )
    if faults:
        row, fault = min(faults, key=lambda each: each[0])
        raise InputError(f"row {row}: {fault}")
    return np.column_stack([rows, *columns.values()])


def _number(cell: str, rule: _Rule) -> float:
    """Give NaN for an empty cell, and −1, which no rule allows, for one that cannot be read."""
    text = cell.strip(_LITTER + "'").casefold()
    if text in _EMPTY:
        return math.nan
    if "_" in text or (rule is _STEP and _THOUSANDS.fullmatch(text)):
        return -1.0
    if text.endswith("%") and not rule.whole:
        text = text[:-1].strip() + "e-2"
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        return -1.0
    return value if math.isfinite(value) and (value.is_integer() or not rule.whole) else -1.0
