"""Caches on this machine: forked from one supervisor, yet each a process of its own."""

import contextlib
import signal
import subprocess
import sys
import threading

import psutil
import pytest

from cachenet.sim.runtime.addresses import Address
from cachenet.sim.runtime.coordinator import ProcessDriver
from cachenet.sim.runtime.launch import ProcessLauncher
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from tests.helpers import CACHENET
from tests.sim.deploy.support import is_alive, past_first_window, wait_until


@pytest.fixture
def experiment():
    return prepare(build_scenario({"caches": 3, "windows": 1, "max_rounds": 5}))


def solve(driver, experiment):
    return driver.solve(0, experiment.samples(0, experiment.truth(0)))


def test_each_cache_is_a_process_that_ends_and_restarts_alone(experiment):
    launcher = ProcessLauncher.for_job(experiment.job)
    with contextlib.closing(ProcessDriver(experiment.job, launcher, 120)):
        caches = {cache: psutil.Process(pid) for cache, pid in launcher.pids().items()}
        assert {cache: each.name() for cache, each in caches.items()} == {
            cache: f"cachenet-{cache}" for cache in range(3)
        }
        (coordinator,) = (
            c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"
        )
        caches[1].kill()
        ended = {}
        wait_until(lambda: ended.update(launcher.newly_ended()) or ended)
        assert ended == {1: -signal.SIGKILL}
        launcher.start(Address(*coordinator), [1])
        again = psutil.Process(launcher.pids()[1])
        assert again != caches[1] and is_alive(caches[0]) and not launcher.newly_ended()
        caches[2].suspend()
    assert not any(map(is_alive, [again, *caches.values()]))


def test_caches_outlast_the_thread_that_started_them(experiment):
    drivers, launcher = [], ProcessLauncher.for_job(experiment.job)
    thread = threading.Thread(
        target=lambda: drivers.append(ProcessDriver(experiment.job, launcher, 120))
    )
    thread.start()
    thread.join()
    wait_until(lambda: thread.native_id not in [each.id for each in psutil.Process().threads()])
    with contextlib.closing(drivers[0]) as driver:
        assert sorted(solve(driver, experiment).estimates) == [0, 1, 2]


@pytest.mark.parametrize("stopped", ["a cache", "the supervisor too"])
def test_nothing_outlives_a_killed_coordinator(tmp_path, stopped):
    command = [*CACHENET, "run", "--caches", "2", "--windows", "all", "--out", tmp_path / "run"]
    with past_first_window(command, tmp_path / "log") as run:
        family = psutil.Process(run.pid).children(recursive=True)
        assert len(family) == 3
        for each in family:
            if each.name() == "cachenet-1" or stopped != "a cache":
                each.suspend()
    try:
        wait_until(lambda: not any(map(is_alive, family)))
    finally:
        for each in filter(is_alive, family):
            each.kill()


def test_a_cache_inherits_nothing_from_the_calling_script(tmp_path):
    (tmp_path / "probe.py").write_text(
        "import sys, numpy as np\n"
        "from cachenet.plugin import Estimate, Method\n"
        "class Probe(Method):\n"
        "    def solve(self, problem, task):\n"
        "        yield from ()\n"
        "        print('inherited:', hasattr(sys, 'secret'))\n"
        "        return Estimate(np.full(problem.size, np.random.rand()))\n"
    )
    # It has no `if __name__ == "__main__":`, which multiprocessing would need.
    (tmp_path / "script.py").write_text(
        "import sys, cachenet\n"
        "sys.secret = 1\n"
        "print('script')\n"
        "result = cachenet.run(method='probe.py', windows=1)\n"
        "print(len(set(result.estimates.flat)))\n"
    )
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["script", "4"], done.stderr
    assert (done.stderr.count("False"), done.stderr.count("True")) == (4, 0)
