"""`cachenet generate`, and users' files through `cachenet run`."""

import shlex
import subprocess
import sys

import numpy as np
import pytest

from cachenet.files.loading import load
from cachenet.files.options import ReadOptions
from cachenet.files.writing import csv_bytes, write_pair
from cachenet.sim.scenario import Scenario
from cachenet.world.dataset import Dataset
from cachenet.world.synthetic import synthetic_field
from tests.files.samples import POINTS, READINGS, TIMES, places, wide
from tests.helpers import cachenet, in_process, summary_of, weather


def test_generate_prints_a_command_that_runs_its_files(tmp_path):
    flags = ["--sensors", 16, "--steps", 6, "--seed", 3, "--set", "sources=2"]
    printed = in_process("generate", "--out", "my data", *flags, cwd=tmp_path).stdout
    pair = tmp_path / "my data" / "readings.csv", tmp_path / "my data" / "sensors.csv"
    field = synthetic_field(Scenario(sensors=16, steps=6, seed=3, sources=2))
    loaded = load(*pair, ReadOptions())
    np.testing.assert_array_equal(loaded.readings, field.readings[:])
    np.testing.assert_array_equal(loaded.positions, field.positions)
    cachenet(*shlex.split(printed)[1:], "--backend", "inline", "--out", "run", cwd=tmp_path)
    assert summary_of(tmp_path / "run")["sensors"] == 16


def test_generate_never_overwrites(files):
    mine = files.write("sensors.csv", "mine")
    assert "exists already" in in_process("generate", "--out", files.folder, status=2).stderr
    assert [path.name for path in files.folder.iterdir()] == ["sensors.csv"]
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--sensors", 62500], "limit of 50,000"), (["--set", "caches=2"], "no setting of the field")],
)
def test_generate_refuses_before_it_writes(tmp_path, flags, words):
    assert words in in_process("generate", *flags, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_a_written_pair_reads_back_whatever_its_ids(tmp_path):
    ids = ["-1", "=1+1", 'a,"b";c', "time"]
    loaded = load(*write_pair(Dataset(ids, TIMES, READINGS, POINTS), tmp_path), ReadOptions())
    assert (loaded.sensors, loaded.times) == (ids, TIMES)
    np.testing.assert_array_equal(loaded.readings, READINGS)
    assert "'=1+1" in (tmp_path / "readings.csv").read_text()


def test_csv_keeps_text_as_text_and_numbers_whole():
    rows = [["=1+1", 'a,"b"', "c\rd", "-3"], [0.1 + 0.2, np.float64("nan"), None, -3]]
    assert csv_bytes(rows) == b'''\'=1+1,"a,""b""","c\rd",-3\n0.30000000000000004,,,-3\n'''
    assert csv_bytes([["é", "\udcff"]], line_end="\r\n") == "é,\\udcff\r\n".encode()


def test_text_files_load_without_the_slow_imports(files):
    pair = [str(files.write("r.csv", wide())), str(files.write("p.csv", places()))]
    program = (
        "import sys; from cachenet.files.loading import load;"
        "from cachenet.sim.scenario import Scenario;"
        f"load(*{pair}, Scenario()); print({{'pandas', 'openpyxl', 'scipy'}} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def awkward(case):
    readings, positions = weather(sensors=16, steps=12)
    west = positions[:, 0] < np.median(positions[:, 0])
    match case:
        case "constant":
            readings[:] = 21.5
        case "zeros":
            readings[:] = 0
        case "dead sensor":
            readings[:, 3] = np.nan
        case "one place":
            positions[1] = positions[0]
        case "silent caches":
            readings[1, west] = readings[4:9, west] = np.nan
        case "silent network":
            readings[1] = readings[4:9] = np.nan
    return readings, positions


@pytest.mark.parametrize(
    "case", ["constant", "zeros", "dead sensor", "one place", "silent caches", "silent network"]
)
def test_awkward_data_runs_and_its_field_loads_again(tmp_path, case):
    readings, positions = awkward(case)
    ids, times = [f"s{n}" for n in range(16)], [f"2024-05-{day:02}" for day in range(1, 13)]
    pair = write_pair(Dataset(ids, times, readings, positions), tmp_path)
    done = in_process(
        *("run", "--readings", pair[0], "--positions", pair[1], "--measurements", 3),
        *("--backend", "inline", "--out", tmp_path / "run"),
    )
    assert "readings.csv: UTF-8, comma-separated; wide" in done.stderr
    assert "Warning" not in done.stderr
    assert summary_of(tmp_path / "run")["status"] == "converged"
    field = load(tmp_path / "run" / "field.csv", pair[1], ReadOptions())
    assert (field.sensors, field.times) == (ids, times)
    heard = ~np.isnan(readings).all(axis=1)
    assert np.isfinite(field.readings[heard]).all()
    error = np.sqrt(np.nanmean((field.readings - readings) ** 2))
    assert error <= max(np.nanstd(readings), 1e-6)
