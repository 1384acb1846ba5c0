"""The simulator works without the code of `serve` and `fill`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import cachenet, rows_of, summary_of

PACKAGE = Path(__file__).parents[1] / "cachenet"
SMALL = "--sensors 9 --caches 2 --measurements 2 --anchors 4 --window 2 --windows 1 --max-rounds 3"


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture(scope="module")
def without_both(tmp_path_factory):
    """Options under which a process imports a copy of the package that lacks both folders."""
    root = tmp_path_factory.mktemp("simulator")
    copy = shutil.copytree(PACKAGE, root / "cachenet")
    for name in ("live", "filling"):
        shutil.rmtree(copy / name)
    options = {"cwd": root, "env": os.environ | {"PYTHONPATH": str(root)}}
    assert python("import cachenet; print(*cachenet.__path__)", **options) == str(copy)
    return options


@pytest.mark.system
def test_a_run_and_its_report_need_neither(without_both, tmp_path):
    cachenet("run", *SMALL.split(), "--out", tmp_path, **without_both)
    cachenet("report", tmp_path, **without_both)
    assert f"{summary_of(tmp_path)['nmse']:.4g}" in (tmp_path / "report.html").read_text()


@pytest.mark.system
def test_a_sweep_needs_neither(without_both, tmp_path):
    flags = [*SMALL.split(), "--vary", "method=cosr-aa,flood", "--seeds", 1, "--jobs", 1]
    cachenet("sweep", *flags, "--out", tmp_path, **without_both)
    assert [row["method"] for row in rows_of(tmp_path / "sweep.csv")] == ["cosr-aa", "flood"]


def test_the_help_needs_neither(without_both):
    assert {"run", "sweep", "report"} <= set(cachenet("--help", **without_both).stdout.split())


def test_a_run_from_python_loads_neither(tmp_path):
    loaded = python(
        "import sys, cachenet\n"
        f"cachenet.run(sensors=36, windows=1, max_rounds=3, out={str(tmp_path)!r})\n"
        "print(*sys.modules)"
    ).split()
    assert "cachenet.study.run" in loaded
    assert not [name for name in loaded if name.startswith(("cachenet.live", "cachenet.filling"))]
