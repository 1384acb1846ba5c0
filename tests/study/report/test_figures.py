"""A study's figures, read back from their axes, and what --paper writes."""

import itertools
import math
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from cachenet.errors import InputError
from cachenet.study.report import paper
from cachenet.study.report.figures import Figures
from cachenet.study.report.paper_table import table_files
from cachenet.study.report.plots.charts import draw
from cachenet.study.report.plots.style import line_style, render
from cachenet.study.report.selection import Options, Selection
from tests.helpers import rows_of, without_times
from tests.study.report.invented import invented

pytestmark = pytest.mark.filterwarnings("error")
AWKWARD = ["Ours & 100%_a", r"[1] *\input{x}$^~#", "=1+1", "_ρ é ő 東 <|> --", 'a "b", c']


def point(label, errors, overhead=100, **values):
    return {"label": label, "values": values, "errors": errors, "overhead": overhead}


def chosen(results, x=None, entries=(), where=None, decibels=False):
    return Selection(results, Options.of(x, entries, where, decibels=decibels))


def figures(results, **options):
    return {chart.title: chart for chart in Figures(chosen(results, **options)).all()}


def curves(chart):
    return {each.label: {mark.x: mark.y.value for mark in each.marks} for each in chart.series}


def ticks(axes):
    return {label.get_text(): label.get_position()[1] for label in axes.get_yticklabels()}


def dots(axes):
    """The lines that carry the markers."""
    return [line for line in axes.lines if line.get_zorder() == 3 and len(line.get_xdata())]


def bars(axes):
    return [segment for each in axes.collections for segment in each.get_segments()]


@pytest.mark.parametrize(
    "points",
    [
        [(0, 0.3), (0, 0.3), (600, 0.01), (4e7, 0.009)],
        [(0, 0.0)],
        [(10, 0.0), (11, 1e-30), (12, 1e63), (13, None)],
    ],
)
def test_every_method_with_an_error_is_in_view(points):
    named = [point(rf"_$\{n}$", [error], overhead) for n, (overhead, error) in enumerate(points)]
    figure = draw(figures(invented(*named))["Error against bytes"])
    render(figure)
    (axes,) = figure.axes
    places = {tuple(axes.transData.transform(line.get_xydata())[0]) for line in dots(axes)}
    scored = [each["label"] for each in named if each["errors"] != [None]]
    assert len(places) == len(scored)
    assert all(axes.bbox.fully_contains(*place) for place in places)
    labels = [label.get_text() for label in (*axes.get_xticklabels(), *axes.get_yticklabels())]
    assert (labels[0] == "0") == (points[0][0] == 0)
    assert not any("$" in label for label in labels)
    assert [text.get_text() for text in figure.legends[0].get_texts()][: len(scored)] == scored


def test_intervals_stand_apart_and_above_zero_on_a_log_axis():
    spread = {0: (1e-4, 2e-4, 3e-2), 0.1: (1.0, 1.1, 1.2)}
    points = [point(label, spread[loss], loss=loss) for label in "abcde" for loss in spread]
    (axes,) = draw(figures(invented(*points))["Cache error against loss"]).axes
    assert axes.get_yscale() == "log"
    assert len({bar[0, 0] for bar in bars(axes)}) == 10
    low, high = axes.get_ylim()
    assert all(low < bar[0, 1] < bar[1, 1] < high for bar in bars(axes))
    wide, narrow = (bar[:, 1] for bar in bars(axes)[:2])
    np.testing.assert_allclose(narrow, stats.ttest_1samp(spread[0.1], 0).confidence_interval())
    assert wide == pytest.approx([1e-4, stats.ttest_1samp(spread[0], 0).confidence_interval()[1]])


@pytest.fixture(scope="module")
def grid():
    """The digits of an error tell its entry, caches, loss and snr. Loss does not affect `c`."""
    values = itertools.product((1, 2), (4, 2), (0.0, 0.5), (10, "none"))
    points = [
        point(
            "_ab"[k], [1000 * k + 100 * c + 10 * loss + (snr == 10)], caches=c, loss=loss, snr=snr
        )
        for k, c, loss, snr in values
    ]
    return invented(*points, point("c", [3401], caches=4, loss=None, snr=10))


def test_by_default_each_setting_has_one_figure_that_states_the_others(grid):
    charts = figures(grid)
    assert {title: chart.held for title, chart in charts.items()} == {
        "Cache error against caches": "loss = 0, snr = 10",
        "Cache error against loss": "caches = 4, snr = 10",
        "Cache error against snr": "caches = 4, loss = 0",
        "Error against bytes": "caches = 4, loss = 0, snr = 10",
    }
    assert all(chart.held in chart.caption for chart in charts.values())
    assert curves(charts["Cache error against loss"]) == {
        "a": {0: 1401, 0.5: 1406},
        "b": {0: 2401, 0.5: 2406},
        "c": {0: 3401, 0.5: 3401},
    }


def test_options_choose_the_axis_the_entries_and_the_points(grid):
    charts = figures(grid, x="snr", entries=["b", "a"], where={"caches": "2", "loss": "0.50"})
    assert list(curves(charts["Cache error against snr"]).items()) == [
        ("b", {10: 2206, "none": 2205}),
        ("a", {10: 1206, "none": 1205}),
    ]
    labels = [chart.y.label for chart in charts.values()]
    assert labels[:2] == ["Cache RMSE (°C)", "Field RMSE (°C)"]
    both = figures(grid, x="loss", where={"caches": [4, 2]})
    second = both["Cache error against loss (2 of 2)"]
    assert curves(second)["a"] == {0: 1201, 0.5: 1206}
    assert "There is no value here for c." in second.caption
    alone = figures(grid, x="loss", entries="c")["Cache error against loss"]
    assert curves(alone) == {"c": {0: 3401, 0.5: 3401}}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": "los"}, "--x los: .* not vary it; choose among 'caches', 'loss', 'snr', 'bytes'$"),
        ({"x": ""}, "not vary it"),
        ({"x": "energy"}, "no run has a link"),
        ({"x": "rounds"}, "trace = true"),
        ({"x": "loss", "where": {"loss": 0}}, "only one value"),
        ({"entries": ["a", "z"]}, "'z': there is no such entry; choose among 'a', 'b', 'c'"),
        ({"where": {"graph": "ring"}}, "not vary it; choose among 'caches', 'loss', 'snr'"),
        ({"where": {"snr": 5}}, "no such value; choose among 10, 'none'"),
        ({"where": {"snr": []}}, "no such value"),
        ({"where": "snr=10"}, "give a dict"),
        ({"entries": "c", "where": {"caches": 2}}, "no finished run is left"),
        ({"entries": ["a", "c"], "where": {"caches": 2}}, "'c' has no point"),
    ],
)
def test_a_bad_option_names_its_cause_and_the_choices(grid, options, words):
    with pytest.raises(InputError, match=words):
        chosen(grid, **options)


@pytest.mark.parametrize(("decibels", "floor"), [(False, "≤ 10⁻¹⁶"), (True, "≤ −333")])
def test_rounding_errors_stand_on_a_marked_floor(decibels, floor):
    errors = {"a": (0.1, 0.3), "exact": (1e-17, 2e-17), "also": (1e-17, 1e-17), "zero": (0, 0)}
    points = [point(k, [own[n]], loss=n) for k, own in errors.items() for n in (0, 1)]
    chart = figures(invented(*points), decibels=decibels)["Cache error against loss"]
    (axes,) = draw(chart).axes
    assert {y for line in dots(axes)[1:] for y in line.get_ydata()} == {ticks(axes)[floor]}
    low, high = axes.transData.transform(dots(axes)[0].get_xydata())[:, 1]
    assert high - low > 0.4 * axes.bbox.height
    assert "below the scale" in chart.caption
    assert chart.records()[2]["rmse_db_mean" if decibels else "rmse_mean"] in (-340, 1e-17)


def test_diverged_runs_stand_above_the_scale_even_if_they_are_the_most():
    wild = [point(label, [1e63]) | {"status": "diverged"} for label in "bc"]
    y_axis = figures(invented(point("a", [0.1]), *wild))["Error against bytes"].y_axis
    assert (y_axis.below, y_axis.above, y_axis.mean(0.1)) == ([], [1e63, 1e63], 0.1)


def test_25_names_can_all_be_read():
    points = [point(f"entry number {n}", [1 + n // 9], loss=x) for n in range(25) for x in (0, 1)]
    figure = draw(figures(invented(*points))["Cache error against loss"], paper=True)
    figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) == 25
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.padded(-0.5).overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_label_keeps_its_look_and_no_line_joins_two():
    points = [point(k, [m], 10 * m + (k == "b"), m=m) for k in "ab" for m in (2, 4)]
    results = invented(point("level", [7], m=None), *points)
    chart, alone = (figures(results, entries=e)["Error against bytes"] for e in ((), "b"))
    assert curves(chart) == {"level": {100: 7}, "a": {20: 2, 40: 4}, "b": {21: 2, 41: 4}}
    assert alone.series[0].style == chart.series[2].style
    in_grey = {(line_style(n)["marker"], line_style(n)["fillstyle"]) for n in range(33)}
    assert len(in_grey) == 33


def test_the_best_for_each_budget_leaves_out_what_broke_down():
    costs = {"free": (0, 9), "dear": (900, 5), "good": (50, 2), "equal": (60, 2), "best": (999, 1)}
    points = [point(label, [error], overhead) for label, (overhead, error) in costs.items()]
    lucky = point("lucky", [0.1], 10) | {"status": "diverged"}
    slow = point("slow", [0.1], 20) | {"link": {"keeps_up": False, "energy": 1, "bytes": 1}}
    chart = figures(invented(*points, lucky, slow))["Error against bytes"]
    assert [row["label"] for row in chart.records() if row["best"]] == ["free", "good", "best"]
    (axes,) = draw(chart).axes
    assert [line.get_fillstyle() == "none" for line in dots(axes)] == [False] * 5 + [True] * 2
    assert axes.lines[-1].get_ydata().tolist() == [9, 2, 1, 1]


def test_decibels():
    results = invented(point("a", [10.0], loss=0), point("a", [0.01], loss=0.5))
    chart = figures(results, decibels=True)["Cache error against loss"]
    assert [row["rmse_db_mean"] for row in chart.records()] == [20, -40]
    (axes,) = draw(chart).axes
    assert axes.get_ylabel() == "Cache RMSE (°C), in dB"
    assert dots(axes)[0].get_ydata() == pytest.approx([ticks(axes)["20"], ticks(axes)["−40"]])


def table_rows(selection):
    """The cells of table.tex by the name of their row, over all its blocks."""
    rows = {}
    for line in table_files(selection)["table.tex"].splitlines():
        if line.endswith(r" \\") and not line.startswith("\\noalign"):
            name, *cells = line.removesuffix(r" \\").split(" & ")
            rows.setdefault(name, []).extend(cells)
    return rows


def test_the_table_has_a_row_for_each_entry_and_bold_only_for_a_clear_winner():
    errors = {"a": [(1.0, 1.01), (1.0, 1.2)], "b": [(2.0, 2.01), (1.1, 1.4)], "c": [(3, 3), (1, 9)]}
    link = {"link": {"keeps_up": True, "energy": 2.5, "airtime": 0.25, "bytes": 1}}
    points = [point(k, own[n], loss=n / 2) | link for k, own in errors.items() for n in (0, 1)]
    rows = table_rows(chosen(invented(*points), decibels=True))
    assert list(rows) == ["", "Entry", "a", "b", "c"]
    assert rows["Entry"][:2] == ["loss = 0", "loss = 0.5"]
    assert (rows[""][-2:], rows["a"][-2:]) == (["Airtime", "Energy"], [r"250\,ms", r"2.5\,J"])
    bold = [(k, n) for k, cells in rows.items() for n, cell in enumerate(cells) if "bf" in cell]
    assert bold == [("a", 0)]
    # The interval of 1 and 9 reaches below zero, so it ends at the lowest run.
    top = 20 * math.log10(stats.ttest_1samp((1, 9), 0).confidence_interval()[1] / 5)
    assert rows["c"][1] == rf"$14.0$\,$\scriptstyle {{{top:+.1f}}}/{{-14.0}}$"
    one_seed = invented(point("a", [1]), point("b", [2]))
    assert "bf" not in table_files(chosen(one_seed))["table.tex"]


def test_an_entry_that_misses_the_target_is_shown_as_such():
    def traced(label, errors, overhead):
        row = {"round": 1, "overhead": overhead, "nmse": None, "rmse": 9, "disagreement": 0}
        return point(label, errors, overhead, loss=0) | {"trace": [row]}

    results = invented(
        traced("no", (3, 4), 10), traced("half", (1, 3), 20), traced("yes", (1, 1), 30)
    )
    for summary in results.summaries.values():
        summary["trace"] = [summary["trace"][0] | {"rmse": summary["rmse"]}]
    results = replace(results, study=replace(results.study, target=2))
    chart = figures(results)["Bytes to target"]
    assert [(r["label"], r["note"], r["overhead_to_target_mean"]) for r in chart.records()] == [
        ("no", "never", None),
        ("half", "1 of 2 runs", None),
        ("yes", "", 30),
    ]
    (axes,) = draw(chart).axes
    assert list(ticks(axes)) == ["yes", "half", "no"]
    assert [text.get_text() for text in axes.texts] == ["only in 1 of 2 runs", "never reached"]
    rows = table_rows(chosen(results))
    assert [rows[k][1] for k in ("no", "half")] == ["never", "1 of 2"]
    assert r"30\,B" in rows["yes"][1]


@pytest.mark.skipif(
    not shutil.which("pdflatex"), reason="needs LaTeX: apt install texlive-latex-base"
)
@pytest.mark.parametrize("decibels", [False, pytest.param(True, marks=pytest.mark.system)])
def test_the_paper_compiles_in_two_columns_and_labels_stay_text(tmp_path, decibels):
    errors = [(1, 2), (1e-7, 3e-7), (0, 0), (None, None), (4e5, 5e5)]
    points = [point(label, each) for label, each in zip(AWKWARD, errors, strict=True)]
    paper.write_paper(chosen(invented(*points), decibels=decibels), "sweep", tmp_path)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[twocolumn]{article}\usepackage{graphicx}\begin{document}"
        r"\begin{table}\input{table.tex}\end{table}\input{figures.tex}x\end{document}"
    )
    latex = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(latex, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout
    printed = subprocess.check_output(["pdftotext", tmp_path / "paper.pdf", "-"], text=True)
    assert "Ours & 100%_a" in printed  # From a figure: the table draws its underscore as a rule.
    assert re.search(r"Ours & 100% a\n", printed)
    assert "[U+6771]" in printed
    assert printed.count(r"\input{x}$") == 3
    figure = (tmp_path / "error-against-bytes.pdf").read_bytes()
    assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", figure)[1]) == pytest.approx(3.3 * 72)
    labels = [row["label"] for row in rows_of(tmp_path / "error-against-bytes.csv")]
    assert labels == [AWKWARD[0], AWKWARD[1], "'=1+1", AWKWARD[4]]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_papers_command_repeats_the_study(tmp_path, invoke, monkeypatch):
    for module in ("paper", "page"):
        monkeypatch.setattr(f"cachenet.study.report.{module}.render", lambda figure, kind: b"")
    study = tmp_path / "study.toml"
    study.write_text(
        'sensors = 16\nwindows = 1\nflood_bits = 4\nprior = "gaussian"\n'
        '[[entry]]\nmethod = "flood"\nflood_bits = "none"\n'
        '[[entry]]\nlabel = "few"\nmethod = "flood"\ntune = { flood_bits = [2, 3] }'
    )
    invoke("sweep", study, seeds=2, seed=5, caches=2, jobs=1, out=tmp_path / "first")
    study.unlink()
    invoke("report", tmp_path / "first", paper=tmp_path / "paper")
    assert "few uses flood_bits=3, the best of 2" in (tmp_path / "first/report.html").read_text()
    monkeypatch.chdir(tmp_path / "paper")
    invoke(*(tmp_path / "paper" / "repeat.sh").read_text().splitlines()[-1].split()[1:], jobs=1)
    first, again = (without_times(tmp_path / f / "sweep.csv") for f in ("first", "paper/repeated"))
    assert first == again
    (plotted, _) = rows_of(tmp_path / "paper" / "error-against-bytes.csv")
    assert math.isclose(float(plotted["nmse_mean"]), float(first[0]["nmse_mean"]))

    (tmp_path / "table.tex").write_text("mine")
    with pytest.raises(InputError, match=r"table\.tex exists"):
        invoke("report", tmp_path / "first", paper=tmp_path)
    assert (tmp_path / "table.tex").read_text() == "mine"
