"""What each format version wrote. Add a folder for a new version; edit none."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cachenet import run
from cachenet.methods.kalman.space import Space, survey
from cachenet.methods.kalman.stored import migrate, unpacked
from cachenet.sim.node.states import Envelope
from cachenet.sim.protocol.packing import unpack
from tests.helpers import cachenet, in_process, rows_of, summary_of

VERSIONS = sorted(Path(__file__).parent.glob("version-*"))
STATES = sorted(Path(__file__).parent.glob("state-*"))


def field_of(folder):
    return np.loadtxt(folder / "field.csv", delimiter=",", skiprows=1)


def values_of(path):
    return pd.read_csv(path, index_col=0).to_numpy()


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_an_interrupted_run_resumes_to_the_stored_result(stored, tmp_path):
    folder = shutil.copytree(stored / "interrupted", tmp_path / "run")
    cachenet("run", "--resume", folder)
    np.testing.assert_allclose(field_of(folder), field_of(stored / "finished"), atol=1e-9)
    assert summary_of(folder)["bytes"] == summary_of(stored / "finished")["bytes"]


@pytest.mark.parametrize("stored", STATES, ids=lambda path: path.name)
def test_a_run_with_state_resumes_to_the_stored_field(stored, tmp_path):
    """An older state goes on under today's filter, which rounds its samples differently."""
    folder = shutil.copytree(stored, tmp_path / "copy") / "interrupted"
    done, gave = len(values_of(folder / "field.csv")), values_of(stored / "field.csv")
    cachenet("run", "--resume", folder)
    field = values_of(folder / "field.csv")
    np.testing.assert_array_equal(field[:done], gave[:done])
    apart, std = abs(field - gave)[done:], values_of(folder / "std.csv")[done:]
    assert apart.mean() < std.mean() / 2 if stored.name == "state-1" else apart.max() < 1e-6
    assert not any("kalman" in warning for warning in summary_of(folder)["warnings"])


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_finished_run_has_a_report(stored, tmp_path):
    in_process("report", stored / "finished", "--out", tmp_path / "report.html")
    assert (
        f"{summary_of(stored / 'finished')['nmse']:.4g}" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
@pytest.mark.parametrize(
    ("kind", "table", "column"),
    [("comparison", "compare.csv", "nmse"), ("sweep", "sweep.csv", "nmse_mean")],
)
def test_comparisons_and_sweeps_have_a_report(stored, kind, table, column, tmp_path):
    in_process("report", stored / kind, "--out", tmp_path / "report.html")
    first, second = (f"{float(row[column]):.4g}" for row in rows_of(stored / kind / table))
    page = (tmp_path / "report.html").read_text()
    assert first in page
    assert second in page


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_model_gives_the_field_that_it_gave(stored, tmp_path):
    trained_for = "--sensors 9 --caches 2 --measurements 2 --anchors 4 --window 2"
    options = f"{trained_for} --windows 2 --method deep --backend inline".split()
    cachenet("run", *options, "--model", stored / "model.npz", "--out", tmp_path)
    gave = np.loadtxt(stored / "model-field.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(field_of(tmp_path), gave, atol=1e-5)


RELEASED = json.loads((VERSIONS[0] / "results.json").read_text())


@pytest.mark.parametrize(
    "gave", RELEASED, ids=lambda gave: "-".join(map(str, gave["settings"].values()))
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_method_gives_what_the_first_release_gave(gave):
    summary = run(backend="inline", **gave["settings"]).summary
    assert summary["nmse"] == pytest.approx(gave["nmse"], rel=1e-6)
    assert summary["rounds"] == gave["rounds"]
    assert {kind: summary["bytes"][kind] for kind in gave["bytes"]} == gave["bytes"]


def test_a_run_of_the_first_release_gets_its_samples_and_yardsticks_on_a_resume(tmp_path):
    resumed = shutil.copytree(VERSIONS[0] / "interrupted", tmp_path / "resumed")
    cachenet("run", "--resume", resumed)
    fresh = run(VERSIONS[0] / "interrupted" / "scenario.toml", out=tmp_path / "fresh")
    assert rows_of(resumed / "sampled.csv") == rows_of(fresh.folder / "sampled.csv")
    for key in ("yardsticks", "span"):
        assert summary_of(resumed)[key] == fresh.summary[key]


def test_an_interrupted_sweep_of_the_first_release_resumes(tmp_path):
    folder = shutil.copytree(VERSIONS[0] / "sweep", tmp_path / "sweep")
    journal = folder / "runs.jsonl"
    journal.write_text(journal.read_text().splitlines(keepends=True)[0])
    done = cachenet("sweep", "--resume", folder, "--jobs", 1)
    assert "was begun by cachenet 0.1.0" in done.stderr
    for row, stored in zip(
        rows_of(folder / "runs.csv"), rows_of(VERSIONS[0] / "sweep" / "runs.csv"), strict=True
    ):
        assert float(row["nmse"]) == pytest.approx(float(stored["nmse"]), rel=1e-6)
        assert row["overhead"] == stored["overhead"]


def test_an_interrupted_comparison_of_the_first_release_resumes(tmp_path):
    folder = shutil.copytree(VERSIONS[0] / "comparison", tmp_path / "comparison")
    whole = json.loads((folder / "compare.json").read_text())
    shutil.rmtree(folder / whole["methods"][1])
    begun = whole | {"status": "interrupted", "runs": whole["runs"][:1]}
    (folder / "compare.json").write_text(json.dumps(begun))
    resumed = json.loads(cachenet("compare", "--resume", folder, "--json").stdout)
    assert resumed["status"] == "finished"
    for one, other in zip(resumed["runs"], whole["runs"], strict=True):
        assert one["nmse"] == pytest.approx(other["nmse"], rel=1e-6)
        assert one["bytes"] == other["bytes"]


def test_a_run_on_two_sites_resumes_with_the_kernel_that_it_began_with(tmp_path):
    stored = VERSIONS[0] / "two-sites"
    folder = shutil.copytree(stored, tmp_path / "copy") / "interrupted"
    cachenet("run", "--resume", folder)
    gave = np.loadtxt(stored / "field.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(field_of(folder), gave, atol=1e-6)


def test_the_filter_of_kalmans_first_format_is_kept_to_the_bit():
    part = next((STATES[0] / "interrupted").glob("state-*.part"))
    state = unpack(Envelope.unpack(part.read_bytes()).content, writeable=True)
    old, points = state["stream"]["checkpoint"], np.random.default_rng(0).random((9, 2))
    migrate(state, space := Space.of(**survey(points)))
    tracker = unpacked(state["journal"]["checkpoint"], space, 2).tracker
    assert tracker.age == old["age"] > 0
    lasting, both, weather = tracker.belief.blocks
    whole = np.block([[lasting, both], [both.T, weather]])
    np.testing.assert_array_equal(whole[np.tri(18, dtype=bool)], old["belief"][1])
    np.testing.assert_array_equal(tracker.belief.mean, old["belief"][0])
    np.testing.assert_array_equal(tracker.learned.fit.weights, old["model"]["fit"]["weights"])
