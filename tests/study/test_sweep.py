import json
import os
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from scipy import stats

import cachenet
from cachenet.errors import InputError
from cachenet.sim.scenario.study_file import parse_vary, read_study
from cachenet.study.plan import plan_sweep
from cachenet.study.stores import SweepFolder
from tests.helpers import CACHENET, rows_of, without_times

SMALL = {"sensors": 16, "caches": 2, "window": 2, "windows": 1, "prior": "gaussian"}


def test_means_and_intervals_are_those_of_the_single_runs(tmp_path, invoke):
    vary = ("--vary", "measurements=2,4", "--vary", "method=cosr-aa,flood")
    printed = invoke("sweep", *vary, "--json", seeds=3, seed=7, jobs=1, out=tmp_path, **SMALL)
    points, runs = rows_of(tmp_path / "sweep.csv"), rows_of(tmp_path / "runs.csv")
    assert [(row["measurements"], row["method"], row["seed"]) for row in runs] == [
        (count, method, seed) for count in "24" for method in ("cosr-aa", "flood") for seed in "789"
    ]
    for point, as_json in zip(points, json.loads(printed)["points"], strict=True):
        settings = SMALL | {key: point[key] for key in ("measurements", "method")}
        alone = [cachenet.run(backend="inline", seed=s, **settings).summary for s in (7, 8, 9)]
        errors = [summary["nmse"] for summary in alone]
        low, high = stats.ttest_1samp(errors, 0).confidence_interval(0.95)
        found = [float(point[f"nmse_{part}"]) for part in ("mean", "low", "high")]
        assert found == pytest.approx([np.mean(errors), low, high], rel=1e-9)
        assert as_json["nmse_low"] == found[1]
        assert as_json["peer_mean"] == pytest.approx(np.mean([s["bytes"]["peer"] for s in alone]))


def test_one_seed_has_no_interval_and_unconverged_runs_are_counted(tmp_path, invoke, caplog):
    invoke("sweep", vary="max-rounds=2,3000", seeds=1, jobs=1, out=tmp_path, **SMALL)
    points = rows_of(tmp_path / "sweep.csv")
    assert [(row["converged"], row["nmse_low"]) for row in points] == [("0", ""), ("1", "")]
    assert "in 1 of 2 runs: 1 of 1 windows hit the round limit" in caplog.text


@pytest.mark.parametrize(
    ("vary", "values"),
    [
        ("edges=[[0,1],[1,2]], [[0,2],[1,2]]", ["[[0, 1], [1, 2]]", "[[0, 2], [1, 2]]"]),
        ('coordinates="x=a,y=b","x=b,y=a"', ["x=a,y=b", "x=b,y=a"]),
        ("measurements=2, all", [2, "all"]),
        ("standardise=true,false", ["true", "false"]),
        ("flood_bits=6,none", [6, "none"]),
        ("encryption=curve,none", ["curve", "none"]),
        ("loss=0,1e-1", [0.0, 0.1]),
    ],
)
def test_any_kind_of_setting_can_be_varied(vary, values):
    settings = {"method": "flood", "readings": "readings.csv"}
    study = plan_sweep(read_study(None, settings, parse_vary([vary, "seed=9,4"])))
    assert [point.values[study.varied[0]] for point in study.points] == values
    assert study.seeds == [9, 4]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--vary measurements=2,9", "at measurements=9, seed=0: .*at most 8"),
        ("--vary measurments=2", "did you mean 'measurements'"),
        ("--vary measurements", "KEY=A,B"),
        ("--vary measurements=2,,3", "KEY=A,B"),
        ("--vary measurements=2,x", "measurements = 'x'"),
        ("--vary loss=0.1,0.10", "lists a value twice"),
        ("--vary seed=1,1", "lists a value twice"),
        ("--vary loss=0 --vary loss=0.1", "varied twice"),
        ("--vary caches=2,4", "both fixed and varied"),
        ("--vary seed=1,2 --seeds 2", "one of them"),
        ("--seeds 1000000000", "limit"),
        ("--resume elsewhere", "leave out the others"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, invoke, arguments, words):
    with pytest.raises(InputError, match=words):
        invoke("sweep", *arguments.split(), out=tmp_path / "out", **SMALL)
    assert not (tmp_path / "out").exists()


def test_a_folder_takes_one_sweep_at_a_time_and_loses_no_run(tmp_path, invoke, own_data):
    out = tmp_path / "out"
    settings = own_data() | {"method": "local", "seeds": 2, "jobs": 1, "windows": 1, "out": out}
    invoke("sweep", **settings)
    journal, before = (out / "runs.jsonl").read_bytes(), rows_of(out / "runs.csv")
    assert "RMSE" in invoke("sweep", **settings)
    with SweepFolder.open(out).locked(), pytest.raises(InputError, match="another sweep"):
        invoke("sweep", **settings, caches=2)
    assert (out / "runs.jsonl").read_bytes() == journal
    own_data(seed=1)
    invoke("sweep", resume=out, jobs=1)
    assert not {row["rmse"] for row in before} & {row["rmse"] for row in rows_of(out / "runs.csv")}
    assert (out / "runs.jsonl").read_bytes().startswith(journal)


def test_a_varied_name_is_no_formula_in_a_spreadsheet(tmp_path, invoke, own_data):
    settings = own_data() | {"method": "local", "seeds": 1, "jobs": 1, "windows": 1}
    invoke("sweep", vary="missing==1+1,none", out=tmp_path / "out", **settings)
    for name in ("runs.csv", "sweep.csv"):
        assert [row["missing"] for row in rows_of(tmp_path / "out" / name)] == ["'=1+1", "none"]


def stop_midway(arguments, journal, stop):
    """Stop the sweep once it has finished another run. Nothing that it started may outlive it."""
    before = journal.read_bytes().count(b"\n") if journal.exists() else 0
    with subprocess.Popen(
        [*CACHENET, "sweep", "--jobs=2", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as sweep:
        while not journal.exists() or journal.read_bytes().count(b"\n") == before:
            assert sweep.poll() is None, sweep.stderr.read()
            time.sleep(0.005)
        workers = psutil.Process(sweep.pid).children(recursive=True)
        stop(sweep.pid)
        said = sweep.communicate(timeout=60)[1]
    assert len(workers) >= 2
    assert not psutil.wait_procs(workers, timeout=30)[1]
    return sweep.returncode, said


@pytest.mark.system
def test_ctrl_c_and_kill_lose_nothing_and_change_nothing(tmp_path, invoke):
    arguments = ["--vary=measurements=2,3", "--seeds=20", *(f"--{k}={v}" for k, v in SMALL.items())]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    journal = broken / "runs.jsonl"
    invoke("sweep", *arguments, jobs=1, out=whole)

    status, said = stop_midway(
        [*arguments, f"--out={broken}"], journal, lambda pid: os.killpg(pid, signal.SIGINT)
    )
    assert status == 130
    assert f"to do the rest: cachenet sweep --resume {broken}\n" in said
    assert "Traceback" not in said
    assert 0 < len(rows_of(broken / "runs.csv")) < 40

    status, _ = stop_midway([f"--resume={broken}"], journal, lambda p: os.kill(p, signal.SIGKILL))
    assert status == -signal.SIGKILL
    kept = journal.read_bytes()
    journal.write_bytes(kept + b'{"point": 1, "se')

    invoke("sweep", resume=broken, jobs=1)
    assert journal.read_bytes().startswith(kept)
    assert journal.read_bytes().count(b"\n") == 40
    for name in ("runs.csv", "sweep.csv"):
        assert without_times(broken / name) == without_times(whole / name)
