"""Caches and coordinators that are killed, hung, restarted or interrupted."""

import resource
import signal
import socket

import numpy as np
import pytest

from cachenet.study.run_folder import read_summary
from tests.helpers import cachenet, estimates_of, in_process, rows_of, summary_of
from tests.sim.runtime.running import until

LONG = ["--windows", 20, "--max-rounds", 15, "--save-arrays"]
FIRST_WINDOW = "windows done"


def undisturbed(folder, *options):
    in_process("run", *options, "--backend", "inline", "--out", folder / "calm")
    return estimates_of(folder / "calm")


def caches_by_window(folder):
    return [int(row["caches"]) for row in rows_of(folder / "windows.csv")]


@pytest.mark.parametrize(
    ("fault", "cause"), [(signal.SIGKILL, "killed by signal 9"), (signal.SIGSTOP, "silent for")]
)
def test_the_others_finish_without_a_lost_cache(start, tmp_path, fault, cause):
    run = start("run", *LONG, "--set", "timeout=2", "--out", "out", pause_at=FIRST_WINDOW)
    run.paused().caches()[3].send_signal(fault)
    run.go_on()
    run.ends_with(0)
    run.wait_for(f"cache 3 .*{cause}")
    summary, counts = summary_of(tmp_path / "out"), caches_by_window(tmp_path / "out")
    assert (summary["status"], summary["windows"]) == ("degraded", 20)
    assert counts == sorted(counts, reverse=True) and set(counts) == {3, 4}
    estimates = estimates_of(tmp_path / "out")
    assert np.isfinite(estimates[:, :3]).all() and np.isnan(estimates[-1, 3]).all()
    assert all(all(row.values()) for row in rows_of(tmp_path / "out" / "field.csv"))


def test_losing_every_cache_fails_the_run(start, tmp_path):
    run = start("run", *LONG, "--caches", 2, "--out", "out", pause_at=FIRST_WINDOW)
    for cache in run.paused().caches().values():
        cache.kill()
    run.go_on()
    run.ends_with(1)
    assert "every cache was lost" in run.log
    assert summary_of(tmp_path / "out")["status"] == "failed"


@pytest.mark.system
def test_a_cache_that_is_started_again_rejoins(start, tmp_path):
    options = ["--caches", 2, "--max-rounds", 30, "--save-arrays", "--set", "steps=3000"]
    endless = ["--windows", "all", "--set", "timeout=2", "--bind", "127.0.0.1:0", "--out", "out"]
    coordinator = start("coordinator", *options, *endless)
    address = coordinator.wait_for(r"--coordinator (\S+)")[1]
    caches = [start("cache", "--id", cache, "--coordinator", address) for cache in range(2)]
    coordinator.wait_for(FIRST_WINDOW)
    caches[1].send(signal.SIGKILL)
    until(lambda: 1 in caches_by_window(tmp_path / "out"))
    caches[1] = start("cache", "--id", 1, "--coordinator", address)
    coordinator.wait_for("cache 1 has rejoined")
    until(lambda: caches_by_window(tmp_path / "out")[-2:] == [2, 2])
    coordinator.send(signal.SIGINT)
    coordinator.ends_with(130)
    for cache in caches:
        cache.ends_with(0)
    last = summary_of(tmp_path / "out")["windows"] - 1
    expected = undisturbed(tmp_path, *options, "--start", last, "--windows", 1)
    np.testing.assert_array_equal(estimates_of(tmp_path / "out")[-1], expected[0])


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        (signal.SIGKILL, -9),
        (signal.SIGINT, 130),
        pytest.param(signal.SIGTERM, 130, marks=pytest.mark.system),
    ],
)
def test_a_stopped_run_leaves_no_process_and_resumes(start, tmp_path, fault, status):
    run = start("run", *LONG, "--out", "out", pause_at="3/20 windows done")
    assert len(run.paused().caches()) == 4
    run.send(fault)
    run.go_on()
    run.ends_with(status)
    out = tmp_path / "out"
    stopped = read_summary(out)
    assert stopped["status"] == "interrupted" and 3 <= stopped["windows"] < 20

    in_process("run", "--resume", out)
    np.testing.assert_array_equal(estimates_of(out), undisturbed(tmp_path, *LONG))
    for name in ("field.csv", "rounds.csv"):
        assert (out / name).read_bytes() == (tmp_path / "calm" / name).read_bytes()
    assert summary_of(out)["bytes"] | {"harness": 0} == summary_of(tmp_path / "calm")["bytes"]


@pytest.mark.system
def test_a_paused_coordinator_goes_on_as_if_nothing_had_happened(start, tmp_path):
    """Its caches wait, since the kernel holds their connections. A killed one's caches end."""
    options = [*LONG, "--caches", 2]
    networks = []
    for name, timeout in (("paused", 2), ("killed", 3)):
        place = ["--set", f"timeout={timeout}", "--bind", "127.0.0.1:0", "--out", name]
        coordinator = start("coordinator", *options, *place, pause_at=FIRST_WINDOW)
        address = coordinator.wait_for(r"--coordinator (\S+)")[1]
        caches = [start("cache", "--id", cache, "--coordinator", address) for cache in range(2)]
        networks.append((coordinator.paused(), address, caches))
    (paused, _, waiting), (killed, address, orphans) = networks
    killed.send(signal.SIGKILL)
    # These have the longer timeout, so by their end the others have waited for more than theirs.
    for cache in orphans:
        cache.ends_with(1)
        assert f"the coordinator at {address} has been silent" in cache.log
    paused.go_on()
    for each in (paused, *waiting):
        each.ends_with(0)
    np.testing.assert_array_equal(
        estimates_of(tmp_path / "paused"), undisturbed(tmp_path, *options)
    )


@pytest.mark.system
def test_a_full_disk_loses_no_finished_window(start, tmp_path):
    options = ["--windows", 12, "--max-rounds", 20, "--save-arrays"]
    run = start("run", *options, "--out", "out")
    resource.prlimit(run.process.pid, resource.RLIMIT_FSIZE, (100_000, 100_000))
    run.ends_with(1)
    assert "cannot write to out" in run.log and "--resume out" in run.log
    assert summary_of(tmp_path / "out")["windows"] == len(caches_by_window(tmp_path / "out")) == 7
    in_process("run", "--resume", tmp_path / "out")
    np.testing.assert_array_equal(estimates_of(tmp_path / "out"), undisturbed(tmp_path, *options))


@pytest.mark.parametrize("role", [["coordinator"], ["cache", "--id", 0]])
def test_a_port_in_use_is_named(tmp_path, role):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = cachenet(*role, "--bind", address, cwd=tmp_path, status=2)
    assert f"cannot listen on {address}: the port is in use" in done.stderr
    assert not list(tmp_path.glob("runs/*"))


def test_a_cache_that_never_comes_is_named(tmp_path):
    options = ["--bind", "127.0.0.1:0", "--caches", 2, "--set", "startup_timeout=0.5"]
    done = cachenet("coordinator", *options, cwd=tmp_path, status=1)
    assert "cache 0, cache 1 did not reach the coordinator" in done.stderr
