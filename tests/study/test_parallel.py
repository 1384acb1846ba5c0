import os
import signal
import socket
import sys

import pytest
from threadpoolctl import threadpool_info

from cachenet.errors import InputError, RunError
from cachenet.sim.scenario.study_file import read_study
from cachenet.study import parallel
from cachenet.study.parallel import run_all
from cachenet.study.plan import plan_sweep
from cachenet.study.runner import Runner
from cachenet.study.stores import MemoryStore
from tests.helpers import rows_of


@pytest.fixture(scope="module")
def scheduler():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local:
        yield local.scheduler_address


def test_workers_are_other_processes_with_one_thread_and_their_death_is_an_error():
    def probe(number):
        import numpy

        assert signal.SIGINT in signal.pthread_sigmask(signal.SIG_BLOCK, [])
        return numpy.square(number), os.getpid(), {p["num_threads"] for p in threadpool_info()}

    results = dict(run_all(probe, iter(range(9)), jobs=2))
    assert {number: square for number, (square, _, _) in results.items()} == {
        number: number**2 for number in range(9)
    }
    assert all(pid != os.getpid() and threads == {1} for _, pid, threads in results.values())
    with pytest.raises(RunError, match="worker was killed"):
        list(run_all(os._exit, [1, 1], jobs=2))


def test_a_cluster_runs_the_tasks_and_passes_on_their_errors(scheduler):
    results = dict(run_all(lambda _: os.getpid(), range(9), scheduler=scheduler))
    assert sorted(results) == list(range(9))
    assert os.getpid() not in results.values()
    with pytest.raises(ValueError, match="invalid literal"):
        list(run_all(int, ["x"], scheduler=scheduler))


def test_a_cluster_gives_the_same_sweep(tmp_path, invoke, scheduler):
    settings = {
        "vary": "method=cosr-aa,flood",
        "seeds": 3,
        "sensors": 16,
        "windows": 1,
        "prior": "gaussian",
    }
    invoke("sweep", out=tmp_path / "here", jobs=1, **settings)
    invoke("sweep", out=tmp_path / "there", scheduler=scheduler, **settings)
    here, there = (
        [row | {"seconds": None} for row in rows_of(tmp_path / name / "runs.csv")]
        for name in ("here", "there")
    )
    assert len(here) == 6
    assert here == there


def test_workers_need_none_of_the_users_files_to_tune_and_to_run(own_data, scheduler):
    files, entry = own_data(), {"method": "flood", "tune": {"flood_bits": [2, 8]}}
    runner = Runner(plan_sweep(read_study(None, files | {"windows": 1}, {}, 2, [entry])))
    runner.check()
    (expected,) = runner.finish(MemoryStore(jobs=1)).points
    for path in files.values():
        path.unlink()
    (found,) = runner.finish(MemoryStore(scheduler=scheduler)).points
    assert found.chosen == expected.chosen
    assert found.error("rmse") == pytest.approx(expected.error("rmse"), rel=1e-9)


def test_a_cluster_with_another_version_is_refused(scheduler, monkeypatch):
    monkeypatch.setattr(parallel, "__version__", "99")
    with pytest.raises(InputError, match="lacks cachenet 99"):
        parallel.connect(scheduler)


def test_a_missing_scheduler_or_extra_is_named(tmp_path, invoke, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unanswered.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            invoke("sweep", scheduler=address, out=tmp_path / "out")
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(InputError, match=r"cachenet\[dask\]"):
            invoke("sweep", scheduler=address, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
