"""Sweeps and comparisons of releases 0.2 and 0.3, and of format 2. Edit none of these folders."""

import json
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


def test_a_sweep_of_format_1_grows_and_is_renamed(tmp_path, monkeypatch):
    for module in ("reuse", "stores", "totals"):
        monkeypatch.setattr(f"cachenet.study.{module}.__version__", "0.3.0")
    folder = shutil.copytree(STORED / "entries-0.3", tmp_path / "sweep")
    study = tmp_path / "study.toml"
    study.write_text((STORED / "study.toml").read_text().replace('"ours"', '"theirs"'))
    invoke("sweep", study, "--entry", "local", "--out", folder, "--jobs", 1)
    invoke("sweep", study, "--seeds", 3, "--out", folder, "--jobs", 1)
    for name, new in (("tuning.jsonl", 0), ("runs.jsonl", 4)):
        then, now = ((path / name).read_text() for path in (STORED / "entries-0.3", folder))
        assert now.startswith(then)
        assert now.count("\n") == then.count("\n") + new


def test_a_sweep_of_format_2_opens_and_its_keys_are_those_of_today(tmp_path):
    stored = STORED.with_name("sweep-2")
    folder = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    invoke("report", folder)
    assert "ours" in (folder / "report.html").read_text()
    invoke("sweep", "--resume", folder, "--jobs", 1)
    for name in ("runs.jsonl", "tuning.jsonl"):
        assert (folder / name).read_bytes() == (stored / "sweep" / name).read_bytes()
    assert_same_rows(folder / "runs.csv", stored / "sweep" / "runs.csv")
    then, now = (
        json.loads((path / "sweep.json").read_text()) for path in (stored / "sweep", folder)
    )
    assert json.dumps(now | {key: then[key] for key in ("cachenet", "versions")}) == json.dumps(
        then
    )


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
