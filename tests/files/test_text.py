"""Encodings, separators, line ends, and what surrounds a table."""

import bz2
import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachenet.base.text import as_cell, from_cell, read_text
from cachenet.errors import InputError
from cachenet.files.formats import delimited
from cachenet.sim.scenario import read_scenario
from tests.files.samples import READINGS, TIMES, assert_clean, long, places, text, wide


def quote_all(rows):
    file = io.StringIO()
    csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
    return file.getvalue()


def aligned(rows):
    return "".join("".join(f"{cell or 'NA':>22}" for cell in row) + "  \n" for row in rows)


def lines_between(rows, line):
    return text(rows[:3]) + line + text(rows[3:])


FORMS = {
    "clean": text,
    "bom": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t").encode("utf-16"),
    "utf-16 without a mark": lambda rows: text(rows).encode("utf-16-be"),
    "utf-32": lambda rows: text(rows).encode("utf-32"),
    "cp1252": lambda rows: text(rows).encode("cp1252"),
    "decomposed accents": lambda rows: text(rows).replace("é", "e\u0301"),
    "semicolons": lambda rows: text(rows, ";"),
    "tabs": lambda rows: text(rows, "\t"),
    "bars": lambda rows: text(rows, "|"),
    "aligned": aligned,
    "padded": lambda rows: text(rows, " , "),
    "padded with tabs": lambda rows: text(rows, ",\t"),
    "quoted": quote_all,
    "decimal commas": lambda rows: text(rows, ";").replace(".", ","),
    "decimal commas and tabs": lambda rows: text(rows, "\t").replace(".", ","),
    "decimal commas and spaces": lambda rows: aligned(rows).replace(".", ","),
    "quoted decimal commas": lambda rows: quote_all(rows).replace(".", ","),
    "crlf": lambda rows: text(rows).replace("\n", "\r\n"),
    "cr": lambda rows: text(rows).replace("\n", "\r"),
    "crcrlf": lambda rows: text(rows).replace("\n", "\r\r\n"),
    "no last line end": lambda rows: text(rows).rstrip(),
    "title": lambda rows: "Logger export, site 4\n\n" + text(rows),
    "padded title": lambda rows: text([["Export"] + [""] * (len(rows[0]) - 1), *rows]),
    "details": lambda rows: "Date,2024-02-01\nSerial,1234\nInterval,60\n" + text(rows),
    "long preamble": lambda rows: "".join(f"Key {n},{n}\n" for n in range(70)) + text(rows),
    "comments": lambda rows: "# one, two, three, four, five\n" + lines_between(rows, "# 1,2\n"),
    "sep line": lambda rows: "sep=;\n" + text(rows, ";"),
    "units": lambda rows: text([rows[0], ["unit"] * len(rows[0]), *rows[1:]]),
    "empty rows": lambda rows: "\n\n" + lines_between(rows, "\n   \n,,\n") + "\n,,,,\n",
    "trailing separators": lambda rows: text(rows).replace("\n", ",,\n"),
    "separator after the header": lambda rows: text(rows).replace("\n", ",\n", 1),
    "footer": lambda rows: text(rows) + "\nEOF\nExported by, the logger\n\x1a",
    "repeated header": lambda rows: lines_between(rows, "\ufeff" + text(rows[:1])),
    "letter case": lambda rows: text([[cell.upper() for cell in rows[0]], *rows[1:]]),
    "reserved space": lambda rows: text(rows).encode() + b"\0" * 500,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", [wide, long])
def test_every_form_gives_the_clean_result(files, layout, form):
    assert_clean(files.load(FORMS[form](layout()), FORMS[form](places())))


@pytest.mark.parametrize("form", ["clean", "quoted", "footer", "empty rows", "details", "aligned"])
def test_the_result_does_not_depend_on_where_reading_pauses(files, monkeypatch, form):
    monkeypatch.setattr(delimited, "_CHARACTERS_AT_ONCE", 45)
    assert_clean(files.load(FORMS[form](long())))


def test_a_note_says_how_each_file_was_read(files):
    content = (text(wide(), ";").replace(".", ",") + "EOF\n").encode("cp1252")
    readings, positions, summary = files.load(content).notes
    assert "cp1252 (guessed" in readings
    assert "semicolon-separated, decimal commas; wide" in readings
    assert "skipped row 8 ('EOF')" in readings
    assert "sensors.csv: UTF-8, comma-separated; ids in 'sensor'" in positions
    assert f"4 sensors, 6 steps from {TIMES[0]} to {TIMES[-1]}" in summary


@pytest.mark.parametrize("title", ["time", "date clock"])
def test_a_space_inside_a_time_does_not_shift_spaced_columns(files, title):
    spaced = [time.replace("T", " ") for time in TIMES]
    assert_clean(files.load(aligned(wide(spaced, title))))


def test_a_title_with_a_usual_word_does_not_choose_the_separator(files):
    rows = [["taken", "probe", "temp"], *long([f"{t[:10]} {t[11:]}" for t in TIMES])[1:]]
    np.testing.assert_array_equal(
        files.load("Logger export\n" + text(rows, ";")).readings, READINGS
    )


def test_numpy_savetxt(files):
    path = files.folder / "saved.txt"
    np.savetxt(path, np.c_[np.arange(6), READINGS], header="step 007 Brést s2 s10")
    assert_clean(files.load(path), list("012345"))


@pytest.mark.parametrize(
    ("code_page", "name"), [("cp1251", "Новосибирск"), ("cp1250", "Łódź"), ("cp850", "Brést")]
)
def test_a_code_page_is_guessed_or_given(files, code_page, name):
    readings = text(wide()).replace("Brést", name).encode(code_page)
    positions = text(places()).replace("Brést", name)
    assert name in files.load(readings, positions, encoding=code_page).sensors
    try:
        assert name in files.load(readings, positions).sensors
    except InputError as error:
        assert "--encoding" in str(error)


def test_a_totals_row_is_left_out_with_a_warning(files):
    dataset = files.load([*wide(), ["Total", 1, 2, 3, 4]])
    assert_clean(dataset)
    assert "row 8 ('Total 1 2 3 4') is taken as a footer" in dataset.warnings[0]


def test_a_last_row_that_was_cut_off_is_left_out_with_a_warning(files):
    dataset = files.load(text(wide()) + "2024-01-14T03:00:00,2.5,3")
    assert_clean(dataset)
    assert "row 8" in dataset.warnings[0]


def test_a_remark_may_span_lines(files):
    rows = [[*row, "wet,\nthen dry"] for row in wide()]
    rows[0][-1] = "remark"
    assert_clean(files.load(quote_all(rows)))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        (wide()[:1], "no header with rows"),
        (wide()[1:], "no header"),
        (text(wide()).replace("2.75,", ""), "row 3: has 4 cells under a header of 5"),
        (text(wide()).replace("2.75", "2,75"), "row 3: has 6 cells"),
        (text(wide()).replace("900.5", "900,5"), "row 7: has 6 cells"),
        (text(wide()).replace("\n", "\n\n").replace("2.75", "x"), "row 5, column 'Brést'"),
        (text(wide(), " "), "write NA for a missing value"),
        (text(wide()).replace("11.5", '"11.5'), "quote"),
        (bz2.compress(text(wide()).encode()), "unpack it"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "save it as xlsx"),
        (b"PK\x03\x04" + bytes(100), "not a readable xlsx"),
        (text(wide()).encode() + b"20\xb0C\n", "stray byte"),
        (bytes(range(256)) * 8, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_what_is_no_table_is_refused(files, content, words):
    assert words in files.refusal(content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_settings_files_get_the_same_care(files, encoding, end):
    content = f'# Réseau{end}caches = 3{end}column = "Température"{end}'
    path = files.write("scenario.toml", content.encode(encoding))
    assert read_text(path) == content.replace(end, "\n")
    scenario = read_scenario(path, {})
    assert (scenario.caches, scenario.column) == (3, "Température")


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("=+-@'\t1.a"))
def test_a_cell_is_never_a_formula_and_reads_back(content):
    cell = as_cell(content)
    assert from_cell(cell) == content
    if cell.startswith(("=", "+", "-", "@", "\t")):
        assert np.isfinite(float(cell))
