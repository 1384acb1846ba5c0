"""Kinds of file that loggers and weather services export, each with variations.

A case in exports/ has invented readings, positions and options. It must give the table in
expected.csv, or a refusal that holds the text in refuse.txt.
"""

import csv
import io
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cachenet.base.text import read_text
from tests.files.samples import (
    IDS,
    MOMENTS,
    READINGS,
    TIMES,
    assert_clean,
    cell,
    flags_in,
    in_turn,
    long,
    places,
    text,
    wide,
)

CASES = sorted((Path(__file__).parent / "exports").iterdir())
ONE = "sensor,x,y\na,0,0\n"


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_an_export(case, files):
    options = dict(flags_in((case / "options.txt").read_text()))
    sources = next(case.glob("readings*")), next(case.glob("sensors.*"))
    if (case / "refuse.txt").exists():
        assert (case / "refuse.txt").read_text().strip() in files.refusal(*sources, **options)
        return
    dataset = files.load(*sources, **options)
    expected = pd.read_csv(case / "expected.csv", index_col=0)
    assert sorted(dataset.sensors) == sorted(expected)
    times = [list(pd.to_datetime(each, utc=True)) for each in (dataset.times, expected.index)]
    assert times[0] == times[1]
    np.testing.assert_array_equal(dataset.readings, expected[dataset.sensors])
    assert not dataset.warnings


RESAVED = {
    "tabs and UTF-16": ("\t", "utf-16", r"\1-\2-\3"),
    "semicolons and the day first": (";", "utf-8-sig", r"\3.\2.\1"),
    "commas and slashes": (",", "utf-8", r"\1/\2/\3"),
}


@in_turn(
    **{
        "form": RESAVED,
        "name,separator": {
            **dict.fromkeys(
                ["clock-as-id", "interval-time", "notes-beside-data", "table-above"], ";"
            ),
            **dict.fromkeys(["event-time-as-clock", "flag-subcolumns", "foreign-calendar"], ","),
            **{"hours-across": "\t", "short-rows": ","},
        }.items(),
    }
)
def test_an_export_that_is_saved_another_way(files, name, separator, form):
    case, (other, encoding, date) = CASES[0].parent / name, RESAVED[form]
    options = dict(flags_in((case / "options.txt").read_text()))
    source = min((case / "readings").iterdir())
    rows, saved = csv.reader(read_text(source).splitlines(), delimiter=separator), io.StringIO()
    csv.writer(saved, delimiter=other).writerows(rows)
    content = re.sub(r"(20\d\d)[-/](\d\d?)[-/](\d\d?)", date, saved.getvalue())
    copy = files.write(source.name, content.encode(encoding))
    first, second = (files.load(each, case / "sensors.csv", **options) for each in (source, copy))
    assert list(pd.to_datetime(second.times)) == list(pd.to_datetime(first.times))
    np.testing.assert_array_equal(second.readings, first.readings)


def per_sensor(files, content, name="{}.csv"):
    """Write a folder. `content` makes a file from a sensor and its (number, moment, cell) rows."""
    for sensor, column in zip(IDS, READINGS.T, strict=True):
        rows = [(n + 1, MOMENTS[n], cell(value)) for n, value in enumerate(column)]
        files.write("data/" + name.format(sensor), content(sensor, rows))
    return files.folder / "data"


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("events", [[], [""], ["", ""]])
def test_a_column_called_hash_keeps_its_place(files, separator, events):
    header = ["#", "Date Time, GMT+01:00".replace(",", ""), "Temp (C)", "RH (%)", "Host", "End"]

    def content(sensor, rows):
        body = [[n, f"{t:%m/%d/%Y %I:%M:%S %p}", 20.5, x, *events] for n, t, x in rows]
        return f"Plot Title: {sensor}\n" + text([header, *body], separator)

    dataset = files.load(per_sensor(files, content), column="RH")
    assert_clean(dataset)
    assert (dataset.quantity, dataset.unit, dataset.step_seconds) == ("RH", "%", 3600)


def with_kinds(name, kinds, by_kind=False, late=0):
    """The first kind has the usual readings. The second is `late` seconds after it."""
    rows = []
    for time, sensor, value in long()[1:]:
        later = datetime.fromisoformat(time) + timedelta(seconds=late)
        rows += [[time, sensor, kinds[0], value], [later.isoformat(), sensor, kinds[1], -5000]]
    rows.sort(key=lambda row: by_kind and row[2] == kinds[0])
    return [["time", "sensor", name, "value"], *rows]


@pytest.mark.parametrize("step", [None, "1h", "1d"])
@pytest.mark.parametrize("by_kind", [False, True])
@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("what", ("TMAX", "TMIN")),
        ("Größe", ("NO2", "O3")),
        ("depth", (10, 50)),
        ("p", (44201, 88101)),
    ],
)
def test_kinds_of_reading_are_never_averaged(files, name, kinds, by_kind, step):
    rows = with_kinds(name, kinds, by_kind)
    message = files.refusal(rows, step=step)
    assert f"{name!r} tells apart several kinds" in message
    assert_clean(files.load(rows, **dict(flags_in(message)[:1])))


@pytest.mark.parametrize("name", ["topic", "what"])
def test_kinds_that_are_sent_one_after_the_other(files, name):
    assert "several kinds" in files.refusal(with_kinds(name, ("a", "b"), late=2), step="1h")


def test_a_kind_that_the_first_rows_do_not_show(files):
    rows = [[step, "a", kind, step] for kind in ("low", "high") for step in range(300)]
    rows = [
        ["time", "sensor", "what", "value"],
        *rows[:300],
        *([*r[:3], -r[3]] for r in rows[300:]),
    ]
    assert "(high, low)" in files.refusal(rows, ONE, step=1)
    assert files.load(rows, ONE, column="high").readings[-1, 0] == -299


def test_kinds_in_a_wide_table_and_in_one_with_times_across(files):
    rows = [["time", "element", *IDS]]
    rows += [r for t, *x in wide()[1:] for r in ([t, "TMAX", *x], [t, "TMIN", 1, 2, 3, 4])]
    assert "(TMAX, TMIN)" in files.refusal(rows, step="1h")
    assert_clean(files.load(rows, column="TMAX"))
    across = [["sensor", "element", *TIMES]]
    for sensor, column in zip(IDS, READINGS.T, strict=True):
        across += [[sensor, "TMAX", *map(cell, column)], [sensor, "TMIN", *range(6)]]
    assert "(TMAX, TMIN)" in files.refusal(across, step="1h")
    assert_clean(files.load(across, column="TMAX"))


def test_repeats_and_remarks_are_no_kinds(files):
    rows = [["time", "sensor", "replicate", "sky", "value"]]
    rows += [[t, "a", r, "sun" if t < 3 else "rain", t + r] for t in range(6) for r in (1, 2)]
    assert files.load(rows, ONE, step=6).readings.tolist() == [[4]]


def test_units_are_never_mixed(files):
    rows = [[*row, "°F" if row[1] == "s2" else "deg C"] for row in long()]
    rows[0][-1] = "unit"
    assert "several units (deg C, °F)" in files.refusal(rows)
    assert files.load(rows, only_rows="unit=deg C").sensors == ["007", "Brést", "s10"]
    assert "several units" in files.refusal([wide()[0], ["", "°C", "°C", "%", "°C"], *wide()[1:]])

    def content(sensor, rows):
        return [["time", f"Temp (°{'F' if sensor == 's2' else 'C'})"], *(row[1:] for row in rows)]

    assert "several units" in files.refusal(per_sensor(files, content))


@pytest.mark.parametrize("order", [[0, 4, 3, 2, 1], [2, 1, 0, 3, 4]])
@pytest.mark.parametrize("form", ["{}", "# {}", "Logger restarted\n\n{}"])
@pytest.mark.parametrize("separator", [",", " "])
def test_a_changed_header_is_followed(files, order, form, separator):
    rows = [[each or "NA" for each in row] for row in wide()]
    later = [[row[at] for at in order] for row in [rows[0], *rows[4:]]]
    content = form.format(text(rows[:4], separator)) + form.format(text(later, separator))
    assert_clean(files.load(content))


def test_a_changed_header_may_add_and_drop_sensors(files):
    rows = [row[:3] for row in wide()[:4]] + [row[:1] + row[2:] for row in wide()[:1] + wide()[4:]]
    expected = READINGS.copy()
    expected[:3, 2:] = expected[3:, 0] = np.nan
    np.testing.assert_array_equal(files.load(rows).readings, expected)


def test_a_changed_header_of_numbers_or_of_a_long_table(files):
    content = "time,1,2\n0,10,20\n1,11,21\ntime,2,1\n2,22,12\n"
    dataset = files.load(content, "id,x,y\n1,0,0\n2,1,1\n")
    assert dataset.readings.tolist() == [[10, 20], [11, 21], [12, 22]]
    assert_clean(files.load(long()[:9] + [row[::-1] for row in long()[:1] + long()[9:]]))


@pytest.mark.parametrize(
    "second",
    [
        [["time", "sensor", "Temp (°F)"]],
        [["time", "sensor", "humidity"]],
        [["Zeit", "Fühler", "Feuchte"]],
        [["time", "sensor", "Temp (°C)"], ["", "", "°F"]],
    ],
)
def test_a_header_of_other_quantities_is_refused(files, second):
    rows = [["time", "sensor", "Temp (°C)"], *long()[1:9], *second, *long()[9:]]
    assert "seems to be another header" in files.refusal(rows)


def test_positions_under_a_second_header_are_refused(files):
    rows = [*places()[:3], ["sensor", "y", "x"], *places()[3:]]
    assert "row 4: names the coordinates anew" in files.refusal(positions=rows)


@pytest.mark.parametrize("quantity", ["T", "TS", "dT", "index", "HR"])
@pytest.mark.parametrize(
    ("title", "spelling"),
    [("YYYYMMDD,HH", "%Y%m%d,%-H"), ("MESS_DATUM", "%Y%m%d%H"), ("stamp", "%Y%m%d%H%M")],
)
def test_a_quantity_is_not_taken_for_the_time(files, quantity, title, spelling):
    rows = [["STN", title, quantity, "U"]]
    for n, (time, sensor, value) in enumerate(long()[1:]):
        rows.append([sensor, f"{datetime.fromisoformat(time):{spelling}}", 60 + n * n % 7, value])
    assert_clean(files.load(rows, column="U"))


def test_a_quantity_that_may_be_the_time_is_asked_about(files):
    rows = [["sensor", "T", "U"]] + [["a", t, 50] for t in (60, 62, 61, 65, 61, 60, 61)]
    assert "'T' goes up and down like a reading" in files.refusal(rows, ONE, column="U", step=1)


@pytest.mark.parametrize("step", [None, "1h"])
@pytest.mark.parametrize(("name", "spelling"), [("Std", "%-H"), ("taken_hour", "%H")])
def test_advice_leads_to_the_rest_of_the_time(files, name, spelling, step):
    rows = [["date", name, "sensor", "value"]]
    rows += [[t[:10], f"{datetime.fromisoformat(t):{spelling}}", s, x] for t, s, x in long()[1:]]
    rows += [[f"2024-01-{day}", *row[1:]] for day in (15, 16) for row in rows[1:]]
    message = files.refusal(rows, step=step)
    assert f"--time-column date,{name}" in message
    assert "--step" not in message
    np.testing.assert_array_equal(
        files.load(rows, time_column=f"date,{name}").readings[:6], READINGS
    )


@pytest.mark.parametrize(
    ("title", "spelling"),
    [
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M"),
        ("YYYY,MM,DD,hh,mm,ss", "%Y,%m,%d,%H,%M,%S"),
        ("hh,mm,DD,MM,YY", "%H,%M,%d,%m,%y"),
        ("Y,M,D,H", "%Y,%-m,%-d,%-H"),
        ("YEAR,MO,DY,HR", "%Y,%-m,%-d,%-H"),
        ("Year,DOY,hhmm", "%Y,%-j,%-H%M"),
        ("year,month,day,time", "%Y,%b,%d,%H:%M"),
        ("date,time", "%Y-%m-%d,%H%M%S"),
    ],
)
def test_calendar_columns(files, title, spelling):
    assert_clean(files.load(wide([f"{moment:{spelling}}" for moment in MOMENTS], title)))


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["+0155,1", "-0012,5", "+0160,1", "+0161,1"], 155),
        (["10132,1", "10140,1", "10151,1", "10120,1"], 10132),
        (["155,A", "12,1", "160,1", "161,C"], 155),
    ],
)
def test_a_value_with_a_flag(files, cells, first):
    rows = [["time", "sensor", "lat", "TMP"]] + [
        [t, "a", 4.5, f'"{c}"'] for t, c in enumerate(cells)
    ]
    message = files.refusal(rows, ONE)
    assert "--decimal point for the first or --decimal comma for the second" in message
    assert files.load(rows, ONE, decimal="point").readings[0, 0] == first


def test_decimal_commas_are_no_flags(files):
    cells = ["+015,5", "+016,0", "+017,3", "+018,8"]
    content = text([["time", "a"], *enumerate(cells)], ";")
    assert files.load(content, ONE).readings[:, 0].tolist() == [15.5, 16, 17.3, 18.8]


@pytest.mark.parametrize("first", [1938, 1961, 1966, 1997, 2019])
@pytest.mark.parametrize(
    ("title", "spelling"), [("yr,mo,dy", "%y,%m,%d"), ("date", "%m/%d/%y"), ("date", "%d-%b-%y")]
)
def test_years_of_two_digits_form_one_run_in_the_past(files, first, title, spelling):
    days = [datetime(first + n, 1, 20) for n in range(6)]
    dataset = files.load(wide([f"{day:{spelling}}" for day in days], title), date_order="mdy")
    assert_clean(dataset, [f"{day:%F}" for day in days])


def test_years_that_may_lie_ahead_get_a_warning(files):
    year = datetime.now().year + 5
    rows = [["date", "a"], [f"1 Jan {year % 100:02}", 1], [f"2 Jan {year % 100:02}", 2]]
    dataset = files.load(rows, ONE)
    assert dataset.times[0] == f"{year - 100}-01-01"
    assert "first_year=2000" in dataset.warnings[0]
    assert files.load(rows, ONE, layout={"first_year": 2000}).times[0] == f"{year}-01-01"


@pytest.mark.parametrize("name", ["{}/data.csv", "site_{}/2024/01.csv", "{}/2024-01-13.csv"])
def test_ids_in_the_names_of_folders(files, name):
    folder = per_sensor(files, lambda _, rows: [["time", "temp"], *(r[1:] for r in rows)], name)
    assert_clean(files.load(folder), [time.replace("T", " ") for time in TIMES])


def test_a_month_in_a_path_is_no_id(files):
    positions = "id,x,y\n1,0,0\n2,1,1\n3,0,1\n"
    for sensor in (1, 2):
        files.write(f"a/{sensor}/2024-03.csv", f"time,temp\n0,{sensor}\n")
        files.write(f"b/03/{sensor}.csv", f"time,temp\n0,{sensor}\n")
    files.write("b/03/99.csv", "time,temp\n0,99\n")
    for folder in "ab":
        dataset = files.load(files.folder / folder, positions, skip_unplaced=True)
        assert (dataset.sensors, dataset.readings.tolist()) == (["1", "2"], [[1, 2]])


def test_an_id_in_the_title(files):
    for number, (sensor, x) in enumerate([("mill", 1), ("quay", 2)]):
        files.write(f"data/export{number}.csv", f"Plot Title: {sensor}\ntime,temp\n0,{x}\n1,{x}\n")
    dataset = files.load(files.folder / "data", "id,x,y\nmill,0,0\nquay,1,1\n")
    assert dataset.readings.tolist() == [[1, 2], [1, 2]]


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_a_table_without_a_header(files, separator, order):
    rows = [[row[at] or "NA" for at in order] for row in long()[1:]]
    assert_clean(files.load("Exported by the four loggers that we have\n" + text(rows, separator)))


def test_without_a_header_columns_go_by_their_numbers(files):
    folder = per_sensor(files, lambda _, rows: [[t.isoformat(), 55.5, x] for _, t, x in rows])
    assert "(column 2, column 3); choose one with --column" in files.refusal(folder)
    assert_clean(files.load(folder, column="3"))
    assert "--coordinates lat=NUMBER" in files.refusal(positions=places()[1:])
    assert_clean(files.load(positions=places()[1:], coordinates="x=2,y=3"))


@pytest.mark.parametrize(
    "above",
    [
        "10382;Unit;Grad C",
        "47.1;9.2;450",
        "latitude;longitude;elevation;zone\n47.1;9.2;450;UTC\n",
        "724940;SAN FRANCISCO;CA;-8;37.6;-122.4",
    ],
)
def test_numbers_above_the_header(files, above):
    assert_clean(files.load(above + "\n" + text(long(), ";")))


@pytest.mark.parametrize(
    "name",
    [
        "Temp, °C (LGR S/N: {0}, SEN S/N: {0})",
        "Temp (°C) #{0}",
        "{0} Temp [°C]",
    ],
)
@pytest.mark.parametrize("by_serial", [False, True])
def test_a_serial_number_in_the_names_of_columns(files, name, by_serial):
    serials = {"mill": 20001234, "quay": 20005678}
    for x, (site, serial) in enumerate(serials.items()):
        header = ["time", name.format(serial), name.format(serial).replace("Temp", "Dew")]
        files.write(f"data/{site}.csv", text([header, [0, x, 9], [1, x, 9]], ";"))
    ids = serials.values() if by_serial else serials
    positions = [["id", "x", "y"], *([sensor, at, 0] for at, sensor in enumerate(ids))]
    assert "--column" in files.refusal(files.folder / "data", positions)
    dataset = files.load(files.folder / "data", positions, column="Temp")
    assert dataset.readings.tolist() == [[0, 1], [0, 1]]
    assert (dataset.quantity, dataset.unit) == ("Temp", "°C")


NAMES = ["Bad Tölz", "Brest", "Sankt Peter am Wald", "Le Mans"]


@pytest.mark.parametrize(
    "line",
    ["{0:<8}{3:<22}{1:>6}{2:>6}", "{0:<8}{1:>6}{2:>6} {3}", "{0} {3} {1} {2}", "{0} {1} {2} {3}"],
)
def test_names_with_spaces_between_spaces(files, line):
    rows = zip(places(), ["name", *NAMES], strict=True)
    assert_clean(files.load(positions="".join(line.format(*r, n) + "\n" for r, n in rows)))


def test_aligned_columns_with_empty_cells(files):
    rows = [[row[0], row[4], *row[1:4]] for row in wide()]
    assert_clean(files.load("".join("".join(f"{c:>21}" for c in row) + "\n" for row in rows)))


@pytest.mark.parametrize(
    "name", ["{} - {} (°C)", "{1} [{0}]", "{1} ({0})", "site.{}.{}.mean", "{}_{} [deg C]"]
)
def test_sensors_and_quantities_in_the_names_of_columns(files, name):
    rows = [["time", *(name.format(sensor, "Temp") for sensor in IDS)], *wide()[1:]]
    assert_clean(files.load(rows))
    rows = [rows[0] + [name.format(s, "Dew") for s in IDS]] + [[*r, 1, 2, 3, 4] for r in rows[1:]]
    assert "choose one with --column" in files.refusal(rows)
    assert_clean(files.load(rows, column="temp"))


@pytest.mark.parametrize(
    "header",
    [
        [["", *["temp"] * 4, *["rh"] * 4], ["time", *IDS, *IDS]],
        [["", "temp", "", "", "", "rh", "", "", ""], ["time", *IDS, *IDS]],
        [["station", *IDS, *IDS], ["", *["temp"] * 4, *["rh"] * 4], ["time"] + [""] * 8],
        [["Export"], ["time", *IDS, *IDS], ["", *["temp"] * 4, *["rh"] * 4], ["", *"CCCC%%%%"]],
    ],
)
def test_a_header_of_several_rows(files, header):
    rows = header + [[*row, 50, 51, 52, 53] for row in wide()[1:]]
    assert "(temp, rh); choose one with --column" in files.refusal(rows)
    assert_clean(files.load(rows, column="temp"))


@pytest.mark.parametrize("suffix", [" °C", "%", " µg/m³", " m3/s", "hPa"])
@pytest.mark.parametrize("shape", [wide, long])
def test_a_unit_in_every_cell(files, shape, suffix):
    first = 1 if shape is wide else 2
    rows = shape()[:1] + [r[:first] + [c and c + suffix for c in r[first:]] for r in shape()[1:]]
    dataset = files.load(text(rows, ";").replace(".", ","))
    assert_clean(dataset)
    assert dataset.unit == suffix.strip()


@pytest.mark.parametrize("other", ["1.2 kW", "950"])
def test_a_cell_in_another_unit_is_refused(files, other):
    rows = [["time", "a"], [0, "900 W"], [1, "800 W"], [2, other], [3, "0 W"]]
    assert f"row 4, column 'a': {other!r}" in files.refusal(rows, ONE)


@pytest.mark.parametrize("shape", [wide, long])
@pytest.mark.parametrize("end", ["", ","])
def test_remarks_in_a_column_without_a_name(files, shape, end):
    lines = [line + end for line in text(shape()).splitlines()]
    lines[1] = lines[1].removesuffix(end) + ",cleaned"
    assert_clean(files.load("\n".join(lines)))


def test_a_cell_that_a_stray_comma_pushed_out_is_no_remark(files):
    rows = [[*row, "fine"] for row in wide()]
    rows[0][-1] = "remark"
    assert "row 3: has 7 cells" in files.refusal(text(rows).replace("2.75", "2,75"))
