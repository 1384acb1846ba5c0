"""Run folders as each format version wrote them. Add a folder for a new version; edit none."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import cachenet, summary_of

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
