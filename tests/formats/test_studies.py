"""Sweeps and comparisons of releases 0.2 and 0.3. Edit none of these folders."""

import shutil
from pathlib import Path

import pytest

from cachenet.cli import cachenet
from tests.helpers import without_times

STORED = Path(__file__).parent / "studies-1"
GRID = (
    "--sensors 9 --caches 2 --measurements 2 --window 2 --windows 2 --prior gaussian --seeds 2 "
    "--max-rounds 3 --vary method=cosr-aa,flood --vary anchors=2,4 --set trace=true"
)


@pytest.fixture(autouse=True)
def _no_rendering(monkeypatch):
    for module in ("page", "paper"):
        monkeypatch.setattr(f"cachenet.study.report.{module}.render", lambda figure, kind: b"")


def invoke(*arguments):
    cachenet.main(list(map(str, arguments)), standalone_mode=False)


def assert_same_rows(path, stored):
    for row, then in zip(without_times(path), without_times(stored), strict=True):
        for column in then:
            if "mse" in column:
                assert float(row[column]) == pytest.approx(float(then[column]), rel=1e-6)
            elif "harness" not in column:
                assert row[column] == then[column], column


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("sweep", ["--resume"]),
        ("sweep", [*GRID.split(), "--out"]),
        ("entries", [STORED / "study.toml", "--out"]),
        ("entries-0.3", [STORED / "study.toml", "--out"]),
    ],
)
def test_a_sweep_resumes_to_the_stored_runs(tmp_path, name, arguments):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    journal = folder / "runs.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:3]))
    invoke("sweep", *arguments, folder, "--jobs", 1)
    assert_same_rows(folder / "runs.csv", STORED / name / "runs.csv")


def test_an_interrupted_comparison_opens_and_resumes(tmp_path):
    folder = shutil.copytree(STORED / "comparison", tmp_path / "comparison")
    invoke("report", folder)
    assert "unfinished, and lacks local" in (folder / "report.html").read_text()
    invoke("compare", "--resume", folder)
    assert_same_rows(folder / "compare.csv", STORED / "compare.csv")


def test_the_papers_file_repeats_a_sweep_that_had_none(tmp_path):
    invoke("report", STORED / "sweep", "--out", tmp_path / "page.html", "--paper", tmp_path)
    invoke("sweep", tmp_path / "repeat.toml", "--jobs", 1, "--out", tmp_path / "again")
    again, then = (
        without_times(path / "sweep.csv") for path in (tmp_path / "again", STORED / "sweep")
    )
    # Anchors have no effect on `flood`, which now runs once.
    assert [row["overhead_mean"] for row in again] == [row["overhead_mean"] for row in then[:3]]
