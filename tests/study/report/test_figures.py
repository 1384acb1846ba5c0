"""A study's figures, read back from their axes, and what --paper writes."""

import itertools
import math
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

from cachenet.errors import InputError
from cachenet.study.report import paper
from cachenet.study.report.figures import Figures
from cachenet.study.report.plots.charts import draw
from cachenet.study.report.plots.style import line_style, render
from tests.helpers import rows_of, without_times
from tests.study.report.invented import invented

pytestmark = pytest.mark.filterwarnings("error")
AWKWARD = ["Ours & 100%_a", r"[1] *\input{x}$^~#", "=1+1", "_ρ é ő 東 <|> --", 'a "b", c']


def point(label, errors, overhead=100, **values):
    return {"label": label, "values": values, "errors": errors, "overhead": overhead}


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
    figure = draw(Figures(invented(*named)).trade_offs()[0])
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
    (axes,) = draw(Figures(invented(*points)).errors()[0]).axes
    assert axes.get_yscale() == "log"
    assert len({bar[0, 0] for bar in bars(axes)}) == 10
    low, high = axes.get_ylim()
    assert all(low < bar[0, 1] < bar[1, 1] < high for bar in bars(axes))
    wide, narrow = (bar[:, 1] for bar in bars(axes)[:2])
    np.testing.assert_allclose(narrow, stats.ttest_1samp(spread[0.1], 0).confidence_interval())
    assert wide == pytest.approx([1e-4, stats.ttest_1samp(spread[0], 0).confidence_interval()[1]])


def test_a_label_keeps_its_look_in_every_panel_and_no_line_joins_two():
    grid = itertools.product("ab", (2, 4), ("ring", "line"))
    points = [point(k, [m], 10 * m + (k == "b"), m=m, graph=graph) for k, m, graph in grid]
    figures = Figures(invented(point("level", [7], m=None, graph="line"), *points))
    chart = figures.trade_offs()[0]
    assert {
        title: {series.label: [mark.x for mark in series.marks] for series in panel}
        for title, panel in chart.panels.items()
    } == {
        "graph = line": {"level": [100], "a": [20, 40], "b": [21, 41]},
        "graph = ring": {"a": [20, 40], "b": [21, 41]},
    }
    level = figures.errors()[0].panels["graph = line"][0]
    assert [(mark.x, mark.y.value) for mark in level.marks] == [(2, 7), (4, 7)]
    line, ring = ([(d.get_color(), d.get_marker()) for d in dots(a)] for a in draw(chart).axes)
    assert line[1:] == ring
    in_grey = {(line_style(n)["marker"], line_style(n)["fillstyle"]) for n in range(33)}
    assert len(in_grey) == 33


def test_the_best_for_each_budget_leaves_out_what_broke_down():
    costs = {"free": (0, 9), "dear": (900, 5), "good": (50, 2), "equal": (60, 2), "best": (999, 1)}
    points = [point(label, [error], overhead) for label, (overhead, error) in costs.items()]
    lucky = point("lucky", [0.1], 10) | {"status": "diverged"}
    slow = point("slow", [0.1], 20) | {"link": {"keeps_up": False, "energy": 1, "bytes": 1}}
    chart = Figures(invented(*points, lucky, slow)).trade_offs()[0]
    assert [row["label"] for row in chart.records() if row["best"]] == ["free", "good", "best"]
    (axes,) = draw(chart).axes
    assert [line.get_fillstyle() == "none" for line in dots(axes)] == [False] * 5 + [True] * 2
    assert axes.lines[-1].get_ydata().tolist() == [9, 2, 1, 1]


def test_decibels():
    results = invented(point("a", [10.0], loss=0), point("a", [0.01], loss=0.5))
    chart = Figures(results, decibels=True).errors()[0]
    assert [row["rmse_db_mean"] for row in chart.records()] == [20, -40]
    (axes,) = draw(chart).axes
    assert (axes.get_ylabel(), dots(axes)[0].get_ydata().tolist()) == (
        "RMSE (°C), in dB",
        [20, -40],
    )


@pytest.mark.skipif(
    not shutil.which("pdflatex"), reason="needs LaTeX: apt install texlive-latex-base"
)
@pytest.mark.parametrize("decibels", [False, pytest.param(True, marks=pytest.mark.system)])
def test_the_paper_compiles_in_two_columns_and_labels_stay_text(tmp_path, decibels):
    errors = [(1, 2), (1e-7, 3e-7), (0, 0), (None, None), (4e5, 5e5)]
    points = [point(label, each) for label, each in zip(AWKWARD, errors, strict=True)]
    paper.write_paper(invented(*points), "sweep", tmp_path, decibels=decibels)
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
