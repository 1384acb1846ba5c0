"""What a page says and leaves out, for every kind of folder. The browser has its own file."""

import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cachenet
from cachenet.errors import InputError
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.report import page as pages
from cachenet.study.report import write_report
from cachenet.study.report.stored_run import Recovered, StoredRun
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder
from tests.helpers import rows_of, summary_of, weather

# Networks this small earn the warning that they do no better than a yardstick.
pytestmark = pytest.mark.filterwarnings("ignore:.*(better than|round limit):UserWarning")
RELEASED = Path(__file__).parents[2] / "formats" / "version-1"
SMALL = {
    "sensors": 16,
    "caches": 2,
    "window": 2,
    "windows": 3,
    "backend": "inline",
    "prior": "gaussian",
}
PLUG_IN = """
from dataclasses import dataclass
from pathlib import Path
import numpy as np
from cachenet.plugin import Estimate, Exchange, Method

Path(__file__).with_name("imported").touch()

@dataclass(frozen=True)
class Own(Method):
    stateful = True
    def solve(self, problem, task):
        yield Exchange({}, {})
        return Estimate(np.ones(problem.size))
"""


@pytest.fixture
def report(monkeypatch, tmp_path):
    """Give a folder's page as (its words, the titles of its plots), without the slow rendering."""
    monkeypatch.setattr(pages, "render", lambda figure, kind: b"")

    def read(folder):
        write_report(folder, tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        body = re.sub(r"<(script|style).*?</\1>|</?span.*?>", "", page, flags=re.S)
        words = " ".join(html.unescape(re.sub("<.*?>", " ", body)).split())
        return words, [html.unescape(alt) for alt in re.findall('<img .*?alt="(.*?)"', page)]

    return read


def test_a_run_opens_with_its_error_its_cost_and_its_span(tmp_path, own_data, report):
    settings = {"caches": 2, "measurements": 2, "window": 2, "windows": 4, "backend": "inline"}
    files, folder = own_data(stem="harbour"), tmp_path / "run"
    summary = cachenet.run(out=folder, method="flood", **settings, **files).summary
    words, plots = report(folder)
    idw = summary["yardsticks"]["idw"]["field_rmse"]
    for expected in (
        "flood on harbour.csv Times 0 to 4 · 12 sensors · 2 caches",
        f"flood has an RMSE of {summary['field_rmse']:.3g} ",
        f"that of inverse-distance weighting ({idw:.3g})",
        f"A window costs {summary['bytes']['overhead'] / 4:.0f} B of overhead and 1 round,",
        f"hold {summary['cover']:.0%} of the unsampled",
        "rest on 5 of the data's 8 steps",
        "To score it all, run with --windows all.",
        "samples M = 2 of the sensors",
    ):
        assert expected in words[: words.index("How good is it?")]
    assert plots == ["Error over time", "The network"]


@pytest.mark.parametrize("stride", [1, 3])
def test_errors_by_sensor_and_step_add_up_to_the_headline(tmp_path, stride):
    readings, positions = weather(12, steps=12)
    readings[3, :5] = np.nan
    settings = {"method": "flood", "window": 2, "stride": stride, "backend": "inline"}
    result = cachenet.run(readings=readings, positions=positions, out=tmp_path, **settings)
    recovered = Recovered(StoredRun(tmp_path), most_cells=50)
    sampled = np.loadtxt(tmp_path / "sampled.csv", delimiter=",", skiprows=1)[:, 1:]
    errors = np.where(sampled, np.nan, result.field - result.truth)
    np.testing.assert_allclose(recovered.by_sensor.rmse, np.sqrt(np.nanmean(errors**2, axis=0)))
    np.testing.assert_allclose(recovered.by_sensor.bias, np.nanmean(errors, axis=0))
    np.testing.assert_array_equal(recovered.peak_steps, np.nanargmax(np.abs(errors), axis=0))
    assert recovered.course(100)[1] == pytest.approx([result.summary["field_rmse"]])
    cover = np.average(recovered.by_sensor.cover, weights=recovered.by_sensor.errors)
    assert cover == pytest.approx(result.summary["cover"])
    assert list(map(str, recovered.numbers)) == recovered.times == list(result.times)
    assert 2 <= len(recovered.kept) <= 50 // 12
    assert recovered.filled == 5


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"trace": True}, ["Error against rounds", "Residuals by round", "The penalty ρ by round"]),
        ({"max_rho_changes": 0}, ["Residuals by round"]),
        ({"method": "cosr-fast", "max_rounds": 2}, []),
    ],
)
def test_only_plots_of_rounds_that_say_something_are_drawn(tmp_path, report, settings, expected):
    cachenet.run(out=tmp_path / "run", **SMALL | {"windows": 1} | settings)
    words, plots = report(tmp_path / "run")
    assert plots == ["The network", *expected]
    assert ("--set trace=true" in words) == (len(expected) == 1)


def test_filling_gaps_claims_no_error(tmp_path, report):
    readings, positions = weather(12, steps=6)
    readings[2, 3] = readings[4, 7] = np.nan
    everything = {"measurements": "all", "windows": "all", "method": "flood", "backend": "inline"}
    cachenet.run(readings=readings, positions=positions, out=tmp_path / "run", **everything)
    words, _ = report(tmp_path / "run")
    assert "flood filled 2 missing readings. Every reading was sampled" in words
    assert "rest on all of the data: 6 steps" in words
    assert "MSE" not in words[: words.index("How good is it?")]


@pytest.mark.parametrize("finished", [0, 1])
def test_a_killed_run_shows_what_it_finished(tmp_path, report, finished):
    folder, killed = tmp_path / "run", tmp_path / "killed"
    folder.mkdir()
    experiment = prepare(build_scenario(SMALL | {"method": "local", "caches": 1}))
    run_folder = RunFolder.create(folder, experiment, False)
    assert "The run is still going" in report(folder)[0]
    shutil.copytree(folder, killed)
    execute(experiment, run_folder)
    if finished:
        killed = shutil.copytree(RELEASED / "interrupted", tmp_path / "released")
    for name in ("field.csv", "windows.csv", "rounds.csv", "std.csv"):
        with (killed / name).open("a") as file:
            file.write("1,torn")
    words, _ = report(killed)
    assert "The run was interrupted" in words
    assert ("no reading was recovered" in words) == (not finished)
    assert ("rest on 3 steps, in 2 windows" in words) == bool(finished)


def test_a_diverged_run_says_so(tmp_path, report):
    wild = {"rho": 1e-9, "rho_factor": 1e6, "rho_imbalance": 1.01, "max_rho_changes": 1000}
    with pytest.warns(UserWarning, match="diverged"):
        cachenet.run(out=tmp_path / "run", **SMALL | wild | {"prior": "sparse"})
    words, plots = report(tmp_path / "run")
    assert "3 of 3 windows diverged" in words
    assert "Residuals by round" in plots


def test_the_releases_folders_say_what_they_lack(report):
    words, _ = report(RELEASED / "finished")
    assert "cosr-aa recovers the field with an NMSE of 0.85." in words
    assert "does not record which were sampled" in words
    assert "inverse-distance weighting (" not in words
    assert "Choose flood." in report(RELEASED / "comparison")[0]
    assert "These 2 seeds do not separate M = 2 and M = 3" in report(RELEASED / "sweep")[0]


def test_a_comparison_on_a_link_and_when_unfinished(tmp_path, invoke, report):
    folder, slow = tmp_path / "all", ("--set", "step_seconds=600")
    invoke("compare", *slow, methods="cosr-aa,flood,local", link="lora-sf7", out=folder, **SMALL)
    words, plots = report(folder)
    opening = words[: words.index("How good is each?")]
    assert "Choose flood." in opening
    assert "cosr-aa cannot keep up with the link." in opening
    assert {"Error against bytes", "Error against energy"} <= set(plots)
    assert f"ring marks cache {summary_of(folder / 'flood')['link']['first_empty']}," in words
    shutil.rmtree(folder / "local")
    assert "is unfinished, and lacks local" in report(folder)[0]


def test_an_unfinished_sweep(tmp_path, invoke, report):
    folder, vary = tmp_path / "s", ("--vary", "method=local,flood", "--vary", "measurements=3,2")
    invoke("sweep", *vary, seeds=2, jobs=1, out=folder, **SMALL)
    journal = folder / "runs.jsonl"
    journal.write_bytes(journal.read_bytes()[:-10])
    words, plots = report(folder)
    assert "7 of 8 runs are done" in words
    assert "measurements is M, how many sensors" in words
    assert "To score it all, run with --windows all" in words
    assert f" {float(rows_of(folder / 'sweep.csv')[0]['nmse_mean']):.4g} ± " in words
    assert plots == [
        *(f"{error} error against measurements" for error in ("Cache", "Field")),
        *("Error against bytes", "Overhead against measurements"),
    ]
    journal.unlink()
    assert "0 of 8 runs are done" in report(folder)[0]


def test_options_apply_to_the_page_and_the_paper_and_a_bad_one_writes_nothing(
    tmp_path, invoke, monkeypatch
):
    for module in ("paper", "page"):
        monkeypatch.setattr(f"cachenet.study.report.{module}.render", lambda figure, kind: b"")
    folder, paper = tmp_path / "study", tmp_path / "paper"
    vary = {"method": ["local", "flood"], "measurements": [2, 3], "snr": [10, 20]}
    means = cachenet.sweep(vary=vary, seeds=1, jobs=1, out=folder, **SMALL | {"windows": 1})
    for source, *flags in (
        (folder, "--x", "loss"),
        (folder, "--entry", "nids"),
        (folder, "--where", "snr=5"),
        (folder, "--where", "snr"),
        (RELEASED / "finished", "--x", "bytes"),
    ):
        with pytest.raises(InputError, match=flags[0]):
            invoke("report", source, *flags, paper=paper, out=tmp_path / "page.html")
    assert list(tmp_path.iterdir()) == [folder]

    invoke("report", folder, x="snr", entry="flood", where="measurements=3", paper=paper)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "1 of the 2 entries; measurements = 3" in page
    assert ">local<" not in page
    wanted = means.query("method == 'flood' and measurements == 3")["nmse_mean"]
    rows = rows_of(paper / "cache-error-against-snr.csv")
    assert [float(row["nmse_mean"]) for row in rows] == pytest.approx(list(wanted))
    again = cachenet.report(folder, x="snr", entries=["flood"], where={"measurements": 3})
    assert again.read_text(encoding="utf-8") == page


def test_a_comparison_chooses_among_the_entries_that_are_shown(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "render", lambda figure, kind: b"")
    page = cachenet.report(RELEASED / "comparison", out=tmp_path / "a.html", entries="cosr-fast")
    assert "cosr-fast is the only method to choose from" in page.read_text(encoding="utf-8")


@pytest.mark.system
def test_a_report_needs_no_fcntl_and_never_imports_a_plug_in(tmp_path, invoke):
    code = tmp_path / "_a<b>.py"
    code.write_text(PLUG_IN)
    cachenet.run(out=tmp_path / "run", method=str(code), **SMALL)
    invoke("compare", methods=f"local,{code}", out=tmp_path / "compare", **SMALL)
    invoke(
        "sweep", "--vary", f"method=local,{code}", seeds=1, jobs=1, out=tmp_path / "sweep", **SMALL
    )
    (tmp_path / "imported").unlink()
    folders = [tmp_path / kind for kind in ("run", "compare", "sweep")]
    program = (
        "import sys; sys.modules['fcntl'] = None\n"
        "from cachenet.cli.report import command\n"
        "for folder in sys.argv[1:]: command.main([folder], standalone_mode=False)"
    )
    subprocess.run([sys.executable, "-c", program, *folders], check=True)
    assert not (tmp_path / "imported").exists()
    for folder in folders:
        page = (folder / "report.html").read_text(encoding="utf-8")
        assert "_a&lt;b&gt; carries state from step to step. It needs consecutive steps" in page
        assert "_a<b>" not in page


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("summary.json", None, "holds no run"),
        ("summary.json", '{"format": 99}', "upgrade"),
        ("summary.json", '{"format": 1}', "not as cachenet wrote it"),
        ("links.csv", None, "cannot read .*links.csv"),
        ("links.csv", "a,b\n1,2\n", "not as cachenet wrote it"),
        ("truth.csv", "time,0\n", "not as cachenet wrote it"),
        ("layout.json", json.dumps({"format": 1, "sensors": []}), "not as cachenet wrote it"),
        ("report.html", "mine", "is not a report"),
    ],
)
def test_a_wrong_folder_is_refused(tmp_path, invoke, report, name, content, words):
    folder = shutil.copytree(RELEASED / "finished", tmp_path / "run")
    (folder / name).unlink() if content is None else (folder / name).write_text(content)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError, match=words):
        invoke("report", folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
