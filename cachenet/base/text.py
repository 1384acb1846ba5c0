"""Text from and for users: files in any encoding, safe spreadsheet cells, and plurals."""

import codecs
import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cachenet.errors import InputError

log = logging.getLogger(__name__)
MAX_SETTINGS_BYTES = 16 * 10**6

CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850"),
    *("cp1255", "cp1256", "iso8859_2", "koi8_r", "cp866", "cp932", "gb18030", "cp949", "big5"),
)
"""The legacy encodings that are considered, likeliest first."""

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PLAIN_NUMBER = re.compile(r"[+-]?(\d++(\.\d*+)?|\.\d++)([eE][+-]?\d++)?")


@dataclass(frozen=True)
class Encoding:
    name: str
    guessed: bool = False


def read_text(path: Path) -> str:
    """A small text file in any encoding, with `\\n` line ends."""
    check_file(path, MAX_SETTINGS_BYTES)
    found = detect_encoding(path)
    try:
        text = path.read_text(encoding=found.name)
    except UnicodeError:
        raise InputError(f"{path}: is not valid {found.name} text; save it as UTF-8") from None
    if found.guessed:
        log.info("%s: is not Unicode, and is read as %s; UTF-8 needs no guess", path, found.name)
    return text.lstrip("\ufeff").rstrip("\x1a")


def check_file(path: Path, max_bytes: int) -> None:
    """Refuse what is not a readable file of at most `max_bytes`."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give a file")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a pipe or a device; save its content and give that file")
        size = path.stat().st_size
        path.open("rb").close()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    if size > max_bytes:
        raise InputError(
            f"{path}: has {size / 1e6:,.0f} MB, and the limit is {max_bytes / 1e6:,.0f} MB"
        )


def detect_encoding(path: Path, code_page: str | None = None, name: str | None = None) -> Encoding:
    """Give what the file marks or proves; else `code_page`; else the most plausible code page.

    `name` is what messages call the file, if not by its path.
    """
    name = name or str(path)
    if code_page is not None:
        try:
            "a".encode(code_page)
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {code_page!r} is not known; give a name such as cp1252"
            ) from None
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, marked in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return Encoding(marked)
    # Without a mark, UTF-16 shows by the zero half of each digit and separator.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return Encoding("UTF-16-LE" if odd > even else "UTF-16-BE")
    if b"\0" in head.rstrip(b"\0") and code_page is None:
        raise InputError(f"{name}: is not a text file; save it as UTF-8 text")
    sample = _lines_outside_utf8(path)
    if not sample:
        return Encoding("UTF-8")
    if code_page is not None:
        return Encoding(code_page)
    _refuse_mixture(name, sample)
    return Encoding(_guess_code_page(sample), guessed=True)


def _refuse_mixture(name: str, sample: bytes) -> None:
    """Any code page would garble a file that is UTF-8 but for a few bytes."""
    text = sample.decode("utf-8", "replace")
    if 2 * text.count("\ufffd") <= sum(not char.isascii() for char in text):
        at = text.index("\ufffd")
        raise InputError(
            f"{name}: is UTF-8 but for a stray byte near {text[max(at - 15, 0) : at + 15]!r}; "
            "correct that, and save the file as UTF-8"
        )


def _lines_outside_utf8(path: Path) -> bytes:
    """Empty if the file is UTF-8; else some of its lines that hold more than ASCII."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                lines = dict.fromkeys(line for line in block.splitlines() if not line.isascii())
                return b"\n".join(list(lines)[:200]) or block
    return decoder.getstate()[0]


def _guess_code_page(sample: bytes) -> str:
    # Detectors stumble on a few accents among digits, which is what sensor files hold.
    if _reads_as_western(sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", sample)))
    match = from_bytes(words, cp_isolation=list(CODE_PAGES)).best()
    if match is None:
        return "latin-1"
    return min(match.could_be_from_charset, key=CODE_PAGES.index)


def _reads_as_western(sample: bytes) -> bool:
    try:
        text = sample.decode("cp1252")
    except UnicodeDecodeError:
        return False
    if re.search(r"[^\W\d\x00-\x7f]{3}", text):
        return False
    inside_words = re.findall(r"(?<=[A-Za-z])[^\x00-\x7f](?=[a-z])", text)
    return all(unicodedata.category(each) == "Ll" or each in "’–\xa0" for each in inside_words)


def as_cell(text: str) -> str:
    """`text` for a CSV cell, with an apostrophe in front if a spreadsheet would run it."""
    if text.lstrip("'").startswith(_FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(text):
        return "'" + text
    return text


def from_cell(cell: str) -> str:
    """The inverse of `as_cell`."""
    if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS):
        return cell[1:]
    return cell


def counted(count: float, noun: str) -> str:
    """Give words such as "1 row", "2.5 rounds" or "2,000 rows"."""
    number = f"{count:,.1f}".removesuffix(".0")
    return f"1 {noun}" if number == "1" else f"{number} {noun}s"


def first_few(names: Sequence[str], most: int) -> str:
    """Give words such as "a, b and 3 more"."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown
