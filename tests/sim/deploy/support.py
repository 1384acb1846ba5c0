"""What the tests of Compose and of the LAN launch share."""

import contextlib
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil

from cachenet import cli
from tests.helpers import cachenet, estimates_of, summary_of

ROOT = Path(__file__).parents[3]
OWN_METHOD = """
from dataclasses import dataclass

import numpy as np

from cachenet.plugin import Estimate, Exchange, Method, numbers_of, pack_numbers


@dataclass(frozen=True)
class NearbyMean(Method):
    sweeps: int = 1

    def solve(self, problem, task):
        mean = task.samples.values.mean()
        for _ in range(self.sweeps):
            heard = yield Exchange(
                send=dict.fromkeys(task.neighbours, pack_numbers(mean)),
                expect=dict.fromkeys(task.neighbours, numbers_of(1)),
            )
            mean = np.mean([(mean,), *heard.values()])
        return Estimate(np.full(problem.size, mean))
"""
CONDITIONS = "from,to,first,last,loss,delay,awake\n0,1,,,0.5,,\n2,,4,4,1,,\n1,,,,,2,0.7\n"
"""A weak link and a slow cache. Cache 2 is cut off in the second window."""


def call(*arguments):
    """Run a command in this process, which is cheaper, and let its error through."""
    cli.cachenet.main(list(map(str, arguments)), standalone_mode=False)


def shell(*command, status=0, stderr=subprocess.PIPE, **options):
    words = list(map(str, command))
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=stderr, text=True, **options)
    assert done.returncode == status, f"{done.stdout}{done.stderr or ''}"
    return done.stdout


def compose_command():
    """Compose v2 where it is installed, or else 1.29."""
    lacks_v2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode
    return ["docker-compose"] if lacks_v2 else ["docker", "compose"]


def require(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    assert not missing, f"these tests need {', '.join(missing)}: see docs/architecture.md"


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(holds, seconds=180):
    """Wait for an event. The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.05)


@contextlib.contextmanager
def past_first_window(command, log, **options):
    """Start a run, with its output in the file `log`, and give it once a window is done."""
    with log.open("w") as file:
        run = subprocess.Popen(list(map(str, command)), stdout=file, stderr=file, **options)
    try:
        wait_until(lambda: "windows done" in log.read_text() or run.poll() is not None)
        assert run.poll() is None, log.read_text()
        yield run
    finally:
        run.kill()
        run.wait()


def assert_same_as_local(folder, *options, exact_bytes=True, encrypted=True):
    """Compare with a run of the same options in one process on this machine."""
    local = folder.with_name(f"{folder.name}-local")
    mode = "curve" if encrypted else "none"
    inline = ["--backend", "inline", "--set", f"encryption={mode}", "--save-arrays"]
    cachenet("run", *options, *inline, "--out", local)
    np.testing.assert_allclose(estimates_of(folder), estimates_of(local), rtol=0, atol=1e-9)
    summary, expected = summary_of(folder), summary_of(local)
    for name in ("status", "rounds", "encryption"):
        assert summary[name] == expected[name]
    if exact_bytes:
        assert summary["bytes"]["overhead"] == expected["bytes"]["overhead"]
    shutil.rmtree(local)
