"""Numbers as people write them: decimal marks, thousands, markers of a missing value, and units."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import InputError
from cachenet.files.advice import Advice, Refusal
from cachenet.files.cells import Cells
from cachenet.files.names import quoted

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "nodata", "no data")
).union(
    ("-", "--", "---", "–", "—", "?", ".", "..", "*", "\\n", "<na>", "unknown", "unavailable"),
    ("#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#null!", "#name?"),
)

_MARKS = {".": "point", ",": "comma"}
_SIMPLE = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")
# These three search many cells at once, each with a line end on either side.
_WHOLE = re.compile(r"\n[+-]?[1-9]\d{0,2}\n")
_DOUBTFUL = {mark: re.compile(rf"\n[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}(?=\n)") for mark in ".,"}
_PROOF = {
    m: re.compile(rf"[{m}](?:(?!\d{{3}}\n)|(?<=\d{{4}}[{m}])|(?<=\D0[{m}])|(?<=\D[{m}]))")
    for m in _MARKS
}

_SPELLINGS = (
    *("c celsius centigrade", "f fahrenheit", "k kelvin", "% percent pct %rh rh% %h"),
    *("hpa mbar mb millibar", "pa", "kpa", "bar", "psi", "inhg", "mmhg"),
    *("m/s ms-1 mps", "km/h kmh kph", "mph", "kt kn kts knots"),
    *("mm", "cm", "m metres meters", "km", "in inch inches", "ft feet"),
    *("ug/m3 ugm-3 ugm3", "mg/m3 mgm-3", "ppm", "ppb", "mg/l", "ug/l", "us/cm", "ms/cm"),
    *("w/m2 wm-2", "lx lux", "w", "kw", "wh", "kwh", "v", "mv", "db dba", "m3/s", "l/s", "cfs"),
)
_UNITS = {spelling: each.split()[0] for each in _SPELLINGS for spelling in each.split()}
_ORNAMENT = re.compile(r"degrees?|deg|grad|[\s_^°*()\[\]]")
_SERIAL = re.compile(r"[\s,(\[#_-]+(?:LGR\b|SEN\b|S/N|SN\b|serial\b|\d{5,}).*", re.IGNORECASE)
_SERIAL_IN_FRONT = re.compile(r"^\d{3,}[^\w.,]*[\s_:-](?=\w)|^\d+_(?=\d{4})")
_IN_A_NAME = re.compile(r"(?<=\S)\s*(?:[(\[]([^()\[\]]*)[)\]]|, *([^,]+)$| (°\w)$)")
_AFTER_A_NUMBER = re.compile(
    r"([-+−]?[\d.,'\s]*\d(?:[eE][-+]?\d+)?)\s*([^\d\s.,:;+_\-/'\"][^,;]{0,11})"
)


@functools.lru_cache(4096)
def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with any decimal mark and any separator of thousands."""
    return _simplified(cell) is not None


def is_missing(cell: str, markers: Sequence[str]) -> bool:
    """Whether a cell holds a usual marker of a missing value, or one of `markers`."""
    text = cell.strip().casefold()
    return text in MISSING or any(text == marker.strip().casefold() for marker in markers)


def _simplified(cell: str) -> str | None:
    """`cell` with at most one mark, and no other ornament; None if it is no number."""
    if _SIMPLE.fullmatch(cell):
        return cell
    if re.search("[²³¹⁰-₉]", cell):
        return None
    text = unicodedata.normalize("NFKC", cell).strip().replace("−", "-").replace("–", "-")
    if _SIMPLE.fullmatch(text):
        return text
    if grouped := _GROUPED.fullmatch(text):
        return grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    return None


class Numbers:
    """Reads the numbers of one table.

    A number such as 1.234 or 1,234 is doubtful: its mark may separate thousands. Unless the decimal
    mark is given, it is read as a decimal, and `settle` later weighs what the other numbers show.
    """

    def __init__(
        self,
        markers: Sequence[str] | None,
        decimal: str | None = None,
        suffix: str | None = None,
        flag_after: str | None = None,
    ) -> None:
        """`markers` is None where no value may be missing. The others are as in a layout."""
        self._suffix, self._flag_after = suffix, flag_after
        self._may_be_missing = markers is not None
        self._markers = markers = markers or ()
        numeric = filter(None, map(_simplified, markers))
        exact = np.array([float(marker.replace(",", ".")) for marker in numeric])
        with np.errstate(over="ignore"):  # The data may have been stored in single precision.
            self._numeric_markers = [*exact, *exact.astype(np.float32)]
        self._respelt = dict.fromkeys(("", *markers), "nan")
        self._proven: set[str] = set()
        self._doubtful: dict[str, str] = {}
        self._has_whole_numbers = False
        self._thousands = {"point": ",", "comma": "."}.get(decimal or "", "")

    def read(self, cells: Floats | Cells, place: Callable[[int], str]) -> Floats:
        """NaN where a value is missing. `place` says where the cell of an index is."""
        if not isinstance(cells, Cells):
            return self._screen(cells, cells, place)

        def place_of_text(code: int) -> str:
            return place(int((cells.codes == code).argmax()))

        texts = cells.texts
        if self._flag_after:
            texts = [text.partition(self._flag_after)[0] for text in texts]
        if self._suffix:
            texts = [self._without_suffix(text, at, place_of_text) for at, text in enumerate(texts)]
        return self._screen(self._parse(texts, place_of_text), texts, place_of_text)[cells.codes]

    def settle(self, name: str, separator: str, decimal: str | None) -> tuple[str, bool]:
        """Give the decimal mark, and whether the table has to be read again with it.

        `decimal` is the user's option, which counts only where the numbers leave a doubt.
        """
        for mark, example in self._doubtful.items():
            other = "," if mark == "." else "."
            contested = other in self._proven or other in self._doubtful
            if not contested and (mark in self._proven or (mark == "." and separator in (",", ""))):
                continue
            if decimal is None:
                # Whole numbers beside ones with three decimals look like 987 beside 1,234.
                if contested or self._has_whole_numbers or (mark == "," and separator != ";"):
                    whole = example.replace(mark, "")
                    fault = f"{name}: {example} may be {whole} or a decimal number"
                    raise decimal_refusal(fault, _MARKS[other], _MARKS[mark])
            elif decimal != _MARKS[mark]:
                return decimal, True
        marks = [*self._doubtful, *sorted(self._proven, reverse=True), ",."[separator != ";"]]
        return _MARKS[marks[0]], False

    def _without_suffix(self, cell: str, index: int, place: Callable[[int], str]) -> str:
        """A bare number may be on another scale, as 950 is beside 1.2 k, unless it is 0."""
        bare = cell.strip().removesuffix(self._suffix or "")
        is_fine = is_number(bare) if bare != cell.strip() else not bare.strip("0.,")
        if is_fine or is_missing(bare, self._markers):
            return bare.strip()
        if is_missing(cell, self._markers):
            return ""
        raise self._error(cell, place(index), f"is not in {self._suffix}, as other readings are")

    def _screen(
        self, values: Floats, cells: Floats | list[str], place: Callable[[int], str]
    ) -> Floats:
        if self._numeric_markers:
            values[np.isin(values, self._numeric_markers)] = np.nan
        for index in np.flatnonzero(np.isinf(values)).tolist():
            if not is_missing(cell := str(cells[index]), self._markers):
                raise self._error(cell, place(index), "is infinite")
            values[index] = np.nan
        return values

    def _parse(self, cells: list[str], place: Callable[[int], str]) -> Floats:
        with contextlib.suppress(ValueError):
            return self._parse_simple(cells)
        if len(self._respelt) > 100_000:
            self._respelt = dict.fromkeys(("", *self._markers), "nan")
        for cell in dict.fromkeys(cells):
            if cell not in self._respelt and not _SIMPLE.fullmatch(cell):
                self._respelt[cell] = self._respell(cell, lambda c: place(cells.index(c)))
        return self._parse_simple(cells)

    def _respell(self, cell: str, place: Callable[[str], str]) -> str:
        if is_missing(cell, self._markers):
            return "nan"
        if (simple := _simplified(cell)) is None:
            raise self._error(cell, place(cell), "is not a number")
        return simple

    def _parse_simple(self, cells: list[str]) -> Floats:
        cells = list(map(self._respelt.get, cells, cells))
        text = whole = "\n" + "\n".join(cells) + "\n"
        if "_" in text:
            raise ValueError("only Python writes numbers with underscores")
        bare = text.replace(" ", "\n")
        if self._thousands and self._thousands in text:
            text = _DOUBTFUL[self._thousands].sub(
                lambda number: number[0].replace(self._thousands, ""), re.sub(" *\n *", "\n", text)
            )
        if text is not whole or "," in text:
            if len(changed := text.replace(",", ".").split("\n")[1:-1]) != len(cells):
                raise ValueError("a cell has several lines")
            cells = changed
        values = np.fromiter(map(float, cells), np.float64, len(cells))
        self._note_marks(bare)
        return values

    def _note_marks(self, text: str) -> None:
        for mark in _MARKS:
            if mark in text and (self._proven != {mark} or self._doubtful.keys() - {mark}):
                if mark not in self._proven and _PROOF[mark].search(text):
                    self._proven.add(mark)
                if mark not in self._doubtful and (doubtful := _DOUBTFUL[mark].search(text)):
                    self._doubtful[mark] = doubtful[0].strip()
        if not self._proven and not self._has_whole_numbers:
            self._has_whole_numbers = bool(_WHOLE.search(text))

    def _error(self, cell: str, place: str, fault: str) -> InputError:
        marker = [cell.strip()] * self._may_be_missing
        advice = Advice("missing", marker, "if it marks a missing reading")
        return Refusal(f"{place}: {quoted(cell)} {fault}", advice, by_hand="correct it")


def decimal_refusal(fault: str, first: str, second: str) -> Refusal:
    """Refuse a number that has two meanings, and name the decimal mark that gives each."""
    marks = {"for the first": first, "for the second": second}
    return Refusal(fault, *(Advice("decimal", [mark], words) for words, mark in marks.items()))


@functools.lru_cache(1024)
def known_unit(text: str) -> str | None:
    """Give one spelling for all those of a usual unit, such as "c" for "°C" and "deg C"."""
    letters = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold().replace("μ", "u")
    return _UNITS.get(_ORNAMENT.sub("", letters))


def quantity_and_unit(name: str) -> tuple[str, str]:
    """Split a column's name, such as "Temp, °C (LGR S/N: 1234)", into "Temp" and "°C"."""
    # After a serial number in front, further digits are the quantity's code, as in 5100_00060.
    name, in_front = _SERIAL_IN_FRONT.subn("", name)
    name = (name if in_front and name[0].isdigit() else _SERIAL.sub("", name)).strip()
    for match in _IN_A_NAME.finditer(name):
        unit = match[match.lastindex or 0].strip()
        if known_unit(unit) or (match[1] and match.end() == len(name) and set(unit) & set("/°%")):
            return (name[: match.start()] + name[match.end() :]).strip(), unit
    return name, ""


def unit_in(header: Sequence[str], unit_row: Sequence[str], at: int) -> str:
    """Give the unit of a column, from its name or else from the row of units, or nothing."""
    unit = "" if header[at].isalnum() else quantity_and_unit(header[at])[1]
    return unit or (unit_row[at].strip().strip("()[]") if at < len(unit_row) else "")


def suffix_of(cell: str) -> str | None:
    """Give what follows the number in a cell such as "13.2 °C", or None if it is no such cell."""
    match = None if is_number(cell) else _AFTER_A_NUMBER.fullmatch(cell.strip())
    return match[2] if match and is_number(match[1]) else None


def is_measure(cell: str) -> bool:
    """Whether a cell is a number with a unit, as opposed to a name such as 12a."""
    suffix = suffix_of(cell)
    return suffix is not None and bool(
        known_unit(suffix) or re.fullmatch(r"\w{0,4}[/°%].*", suffix)
    )
