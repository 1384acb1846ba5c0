"""What each format version wrote. Add a folder for a new version; edit none."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import cachenet, rows_of, summary_of

VERSIONS = sorted(Path(__file__).parent.glob("version-*"))


def field_of(folder):
    return np.loadtxt(folder / "field.csv", delimiter=",", skiprows=1)


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_an_interrupted_run_resumes_to_the_stored_result(stored, tmp_path):
    folder = shutil.copytree(stored / "interrupted", tmp_path / "run")
    cachenet("run", "--resume", folder)
    np.testing.assert_allclose(field_of(folder), field_of(stored / "finished"), atol=1e-9)
    assert summary_of(folder)["bytes"] == summary_of(stored / "finished")["bytes"]


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
def test_a_finished_run_has_a_report(stored, tmp_path):
    cachenet("report", stored / "finished", "--out", tmp_path / "report.html")
    assert (
        f"{summary_of(stored / 'finished')['nmse']:.4g}" in (tmp_path / "report.html").read_text()
    )


@pytest.mark.parametrize("stored", VERSIONS, ids=lambda path: path.name)
@pytest.mark.parametrize(
    ("kind", "table", "column"),
    [("comparison", "compare.csv", "nmse"), ("sweep", "sweep.csv", "nmse_mean")],
)
def test_comparisons_and_sweeps_have_a_report(stored, kind, table, column, tmp_path):
    cachenet("report", stored / kind, "--out", tmp_path / "report.html")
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
