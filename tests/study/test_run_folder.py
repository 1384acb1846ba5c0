"""Error bars, flags, traces and state reach the run folder, and survive a resume."""

import errno
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from cachenet import InputError, RunError, run
from cachenet.files.disk import append_file
from cachenet.plugin import Estimate, Method
from cachenet.sim.scenario import build_scenario, read_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study import run_folder
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder, read_summary
from tests.helpers import cachenet, rows_of, summary_of, weather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROOT = Path(__file__).parents[2]
STATEFUL = ROOT / "examples" / "running_offsets.py"


def table(path):
    return pd.read_csv(path, index_col=0, float_precision="round_trip").to_numpy()


def interrupted(folder, after, save_arrays=False, **settings):
    def stop(window):
        if window.index + 1 == after:
            raise KeyboardInterrupt

    folder.mkdir()
    experiment = prepare(build_scenario({"backend": "inline"} | settings))
    with pytest.raises(KeyboardInterrupt):
        execute(experiment, RunFolder.create(folder, experiment, save_arrays), stop)
    return folder


def resume(folder):
    experiment = prepare(read_scenario(folder / "scenario.toml", {}))
    return execute(experiment, RunFolder.resume(folder, experiment))


@dataclass(frozen=True)
class Doubting(Method):
    """Gives error bars from its second window on. Flags sensor 3, and one reading of sensor 4."""

    def solve(self, problem, task):
        yield from ()
        std = np.full(problem.size, 1.0 + task.cache) if task.start else None
        steps = range(problem.window)
        flagged = [n * problem.sensors + 3 for n in steps]
        flagged += [n * problem.sensors + 4 for n in steps if task.start + n == 2]
        return Estimate(np.zeros(problem.size), std=std, flagged=np.array(flagged), warning="Hm.")


def test_error_bars_and_flags_reach_every_output(tmp_path):
    result = run(method=Doubting, windows=3, backend="inline", out=tmp_path, save_arrays=True)
    std, truth, sampled = (table(tmp_path / f"{name}.csv") for name in ("std", "truth", "sampled"))
    with np.load(tmp_path / "arrays.npz") as arrays:
        np.testing.assert_array_equal(arrays["std"], result.std)
        np.testing.assert_array_equal(arrays["sampled"].any(axis=0)[:6], sampled)
    np.testing.assert_array_equal(std, result.field_std)
    assert result.std.shape == (3, 4, 4, 100)
    assert np.isnan(std[:4]).all()
    assert (std[4:, 0] == 1).all() and (std[4:, 99] == 4).all()
    within = (np.abs(truth) <= 1.96 * std)[4:][sampled[4:] == 0]
    assert 0 < result.summary["cover"] == within.mean() < 1
    flags = [
        (int(row["time"]), row["sensor"], float(row["value"]))
        for row in rows_of(tmp_path / "flags.csv")
    ]
    assert sorted(flags) == sorted(
        [(n, "3", truth[n, 3]) for n in range(6)] + [(2, "4", truth[2, 4])]
    )
    assert result.summary["flags"] == {"readings": 7, "often": ["3"]}
    assert result.summary["warnings"].count("Hm.") == 1


def test_a_method_without_error_bars_leaves_no_trace_of_them(tmp_path):
    result = run(method="cosr-fast", windows=1, backend="inline", out=tmp_path)
    assert (result.std, result.field_std, result.summary["cover"]) == (None, None, None)
    assert not (tmp_path / "std.csv").exists()
    with pytest.raises(InputError, match="no error bars"):
        result.to_pandas("std")


@pytest.mark.parametrize("backend", ["inline", "processes"])
def test_the_trace_ends_at_the_windows_error_and_costs_no_overhead(backend, tmp_path):
    settings = {"windows": 1, "max_rounds": 20, "backend": backend}
    traced, plain = run(trace=True, out=tmp_path, **settings).summary, run(**settings).summary
    trace = rows_of(tmp_path / "trace.csv")
    assert [int(row["round"]) for row in trace] == list(range(1, 21))
    assert float(trace[-1]["nmse"]) == pytest.approx(plain["nmse"])
    assert traced["bytes"]["overhead"] == plain["bytes"]["overhead"]


def test_state_error_bars_and_radio_figures_resume_exactly(tmp_path):
    settings = {"method": STATEFUL, "windows": 7, "link": "ble", "step_seconds": 60}
    folder = interrupted(tmp_path / "resumed", 3, save_arrays=True, **settings)
    assert summary_of(folder)["windows"] == 3
    summary = resume(folder)
    whole = run(backend="inline", out=tmp_path / "whole", save_arrays=True, **settings)
    for name in ("field.csv", "std.csv", "sampled.csv", "links.csv"):
        assert (folder / name).read_bytes() == (whole.folder / name).read_bytes()
    assert summary | {"seconds": 0} == whole.summary | {"seconds": 0}
    assert sorted(p.name for p in folder.iterdir()) == sorted(
        p.name for p in whole.folder.iterdir()
    )


def test_a_damaged_state_is_refused(tmp_path):
    folder = interrupted(tmp_path / "run", 2, method=STATEFUL)
    state = next(folder.glob("state-*.part"))
    state.write_bytes(state.read_bytes()[:-1] + b"?")
    with pytest.raises(InputError, match="missing or damaged"):
        resume(folder)


def test_every_input_is_checked_on_a_resume(tmp_path):
    readings, _ = weather(sensors=100, steps=12)
    history, method, model = tmp_path / "past.csv", tmp_path / "mine.py", tmp_path / "model.npz"
    pd.DataFrame(readings).rename_axis("time").to_csv(history)
    shutil.copy(STATEFUL, method)
    shutil.copy(ROOT / "tests" / "formats" / "version-1" / "model.npz", model)
    small = {"sensors": 9, "caches": 2, "measurements": 2, "anchors": 4, "window": 2}

    folder = interrupted(tmp_path / "a", 1, method="flood", history=history)
    pd.DataFrame(readings + 1).rename_axis("time").to_csv(history)
    with pytest.raises(InputError, match="the history file has changed"):
        resume(folder)

    folder = interrupted(tmp_path / "b", 1, method=method)
    method.write_text(method.read_text() + "# edited\n")
    with pytest.raises(InputError, match="the method file has changed"):
        resume(folder)

    folder = interrupted(tmp_path / "c", 1, method="deep", model=model, **small)
    with np.load(model) as stored:
        arrays = {
            name: array * 2 if array.dtype.kind == "f" else array for name, array in stored.items()
        }
    np.savez(model, **arrays)
    with pytest.raises(InputError, match="the model file has changed"):
        resume(folder)

    folder = interrupted(tmp_path / "d", 1, method="cosr-fast")
    scenario = folder / "scenario.toml"
    scenario.write_text(scenario.read_text() + "bits = 5\n")
    with pytest.raises(InputError, match="the setting bits has changed"):
        resume(folder)


def test_all_that_a_checkpoint_names_is_flushed_before_it(tmp_path, monkeypatch):
    flushed, claims, fsync = {}, [], os.fsync

    def watched(descriptor):
        fsync(descriptor)
        path = Path(f"/proc/self/fd/{descriptor}").readlink()
        flushed[path.name] = os.fstat(descriptor).st_size
        if path.name == ".checkpoint.json.new":
            sizes = json.loads(path.read_text())["sizes"]
            claims.append(sizes == {name: flushed.get(name) for name in sizes})

    monkeypatch.setattr(os, "fsync", watched)
    run(method=STATEFUL, windows=5, backend="inline", out=tmp_path, save_arrays=True)
    assert len(claims) >= 2 and all(claims)


def test_a_batch_that_overfills_the_disk_keeps_the_windows_that_fit(tmp_path, monkeypatch):
    def append(path, content, after):
        append_file(path, content, after)
        if path.name == "windows.csv" and path.read_bytes().count(b"\n") > 1 + 5:
            raise OSError(errno.ENOSPC, "No space left on device")

    options = {"method": STATEFUL, "windows": 8, "backend": "inline"}
    with monkeypatch.context() as patch:
        patch.setattr(run_folder, "_WORK_PER_FLUSH", 1e9)
        patch.setattr(run_folder, "_FREE_FLUSHING", 0)
        patch.setattr(run_folder, "append_file", append)
        with pytest.raises(RunError, match="No space left"):
            run(out=tmp_path / "full", **options)
    assert json.loads((tmp_path / "full" / "checkpoint.json").read_text())["totals"]["windows"] == 5
    resume(tmp_path / "full")
    calm = run(out=tmp_path / "calm", **options).folder
    assert (tmp_path / "full" / "field.csv").read_bytes() == (calm / "field.csv").read_bytes()


def test_ctrl_c_during_a_flush_loses_no_window(tmp_path, monkeypatch):
    presses = [KeyboardInterrupt]

    def append(path, content, after):
        append_file(path, content, after)
        if path.name == "windows.csv" and path.read_bytes().count(b"\n") > 3 and presses:
            raise presses.pop()

    monkeypatch.setattr(run_folder, "append_file", append)
    with pytest.raises(KeyboardInterrupt):
        run(method=STATEFUL, windows=8, backend="inline", out=tmp_path)
    kept = summary_of(tmp_path)["windows"]
    assert kept >= 3
    assert [int(row["window"]) for row in rows_of(tmp_path / "windows.csv")] == list(range(kept))


def test_a_running_run_says_so_and_lists_its_processes(tmp_path):
    seen = []

    def look(message):
        if not seen:
            pids = json.loads((tmp_path / "pids.json").read_text())
            names = {cache: psutil.Process(pid).name() for cache, pid in pids.items()}
            seen.extend([read_summary(tmp_path)["status"], names])
            shutil.copytree(tmp_path, tmp_path.with_name("killed"))

    run(method="flood", windows=2, out=tmp_path, on_message=look)
    assert seen == ["running", {str(n): f"cachenet-{n}" for n in range(4)}]
    assert read_summary(tmp_path.with_name("killed"))["status"] == "interrupted"
    assert not (tmp_path / "pids.json").exists()
    for row in rows_of(tmp_path / "caches.csv"):
        assert float(row["computing_seconds"]) > 0 and float(row["waiting_seconds"]) > 0
        assert 1e6 < int(row["peak_memory"]) < 1e9


def test_the_terminal_numbers_windows_as_the_files_do(tmp_path):
    done = cachenet(
        "run", "--method", "flood", "--windows", 2, "--backend", "inline", "--out", tmp_path
    )
    shown = [
        line.split("window ")[1].split(",")[0]
        for line in done.stderr.splitlines()
        if "done:" in line
    ]
    assert shown == [row["window"] for row in rows_of(tmp_path / "windows.csv")]


def test_steps_before_the_first_reading_stay_empty_for_a_method_with_state():
    readings, positions = weather(steps=16)
    readings[:6] = readings[9:15] = np.nan
    result = run(
        method=STATEFUL, readings=readings, positions=positions, windows="all", backend="inline"
    )
    assert np.isnan(result.field).all(axis=1).tolist() == [True] * 3 + [False] * 13
    assert any("held no reading" in warning for warning in result.summary["warnings"])


def test_results_carry_the_users_times_and_ids():
    readings, positions = weather(steps=6)
    ids, times = [f"s{n:02}" for n in range(40)], pd.date_range("2024-03-01", periods=6, freq="h")
    frame = pd.DataFrame(readings, times, ids)
    places = pd.DataFrame({"id": ids, "x": positions[:, 0], "y": positions[:, 1]})
    result = run(method="flood", readings=frame, positions=places, backend="inline")
    pd.testing.assert_frame_equal(
        result.to_pandas("truth"),
        frame,
        check_names=False,
        check_freq=False,
        check_index_type=False,
    )
    cell = result.to_xarray().sel(time="2024-03-01T02:00", sensor="s07")
    assert (cell["field"], cell["std"]) == (result.field[2, 7], result.field_std[2, 7])


def test_a_history_may_be_a_dataframe_and_its_folder_repeats(tmp_path):
    readings, positions = weather(steps=26)
    frame = pd.DataFrame(readings, pd.date_range("2024-03-01", periods=26, freq="h"))
    settings = {"method": "flood", "positions": positions, "backend": "inline"}
    given = run(readings=frame[20:], history=frame[:20], out=tmp_path, **settings)
    without = run(readings=frame[20:], **settings)
    assert given.summary["rmse"] < 0.8 * without.summary["rmse"]
    np.testing.assert_array_equal(run(tmp_path / "scenario.toml").field, given.field)


def test_the_folder_stores_the_layout_of_the_files(tmp_path):
    cachenet("generate", "--sensors", 16, "--steps", 6, "--out", tmp_path)
    files = {"readings": tmp_path / "readings.csv", "positions": tmp_path / "sensors.csv"}
    guessed = run(method="flood", backend="inline", out=tmp_path / "a", **files)
    stated = run(tmp_path / "a" / "read-as.toml", method="flood", backend="inline", **files)
    assert "[[layout]]" in (tmp_path / "a" / "read-as.toml").read_text()
    np.testing.assert_array_equal(stated.field, guessed.field)


def test_a_window_that_a_method_prefers_shrinks_to_fit():
    readings, positions = weather(steps=7)
    filling = {"method": "kalman", "measurements": "all", "backend": "inline"}
    assert run(readings=readings, positions=positions, **filling).estimates.shape[2] == 7
    with pytest.raises(InputError, match="window = 12 is longer"):
        run(readings=readings, positions=positions, window=12, **filling)
