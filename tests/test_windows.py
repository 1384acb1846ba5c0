"""On a simulated Windows, what needs no processes works, and the rest says to use WSL."""

import re
import subprocess
import sys

import pytest

from cachenet.cli import COMMANDS

# The libraries are loaded first, since their Linux builds do not expect Windows.
WINDOWS = """
import os, signal, sys
import asyncio, click, joblib, matplotlib.figure, pandas, scipy.special, subprocess, threadpoolctl
import zoneinfo
threadpoolctl.threadpool_info()
for name in ("fcntl", "resource", "termios", "pwd", "grp"):
    sys.modules[name] = None
for name in ("fork", "killpg", "getuid", "sched_getaffinity", "sched_setscheduler"):
    delattr(os, name)
for name in ("SIGHUP", "SIGKILL", "SIGSTOP", "pthread_sigmask"):
    delattr(signal, name)
open_file = os.open
def open_no_folder(path, *arguments, **options):
    if os.path.isdir(path):
        raise PermissionError(13, "Permission denied")
    return open_file(path, *arguments, **options)
os.open = open_no_folder
import cachenet.sim.runtime.system
cachenet.sim.runtime.system.sys = type("sys", (), {"platform": "win32"})
from cachenet.cli import main
for command in sys.argv[1:]:
    sys.argv = ["cachenet", *command.split()]
    try:
        main()
    except SystemExit as ending:
        print("status", ending.code or 0)
"""


WORKING = [
    *(f"{name} --help" for name in ("", *COMMANDS)),
    "generate --sensors 16 --steps 8",
    "run --backend inline --method flood --out a "
    "--readings example/readings.csv --positions example/sensors.csv",
    "report a",
    "compare --methods flood --windows 1 --out b",
    "sweep --method flood --windows 1 --seeds 2 --jobs 1 --out c",
]
REFUSED = ["run", "run --hosts h.txt", "coordinator", "cache --id 0", "check flood"]


@pytest.mark.system
def test_what_needs_no_processes_works_and_the_rest_says_in_one_line_to_use_wsl(tmp_path):
    command = [sys.executable, "-c", WINDOWS, *REFUSED, *WORKING]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "Traceback" not in done.stderr, done.stderr
    statuses = re.findall(r"^status (\d+)$", done.stdout, re.MULTILINE)
    assert statuses == ["2"] * len(REFUSED) + ["0"] * len(WORKING)
    is_refusal = ["use WSL" in line for line in done.stderr.splitlines()]
    assert all(is_refusal[: len(REFUSED)]) and sum(is_refusal) == len(REFUSED)
    assert (tmp_path / "a" / "report.html").exists()
