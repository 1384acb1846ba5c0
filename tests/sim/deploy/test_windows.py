"""What needs Unix says so on Windows, which this test only simulates."""

import re
import subprocess
import sys

# Libraries are loaded first, since their Linux builds would not run on the pretence.
PRETEND = """
import asyncio, os, signal, sys
import click, joblib, matplotlib.figure, numpy, pydantic, rich.progress, threadpoolctl, zmq
sys.modules["fcntl"] = sys.modules["resource"] = None
del os.fork, signal.SIGHUP, signal.SIGKILL
sys.platform = "win32"
from cachenet.cli import main
for command in sys.argv[1:]:
    sys.argv[1:] = command.split()
    try:
        main()
    except SystemExit as ending:
        print("status", ending.code, file=sys.stderr)
"""


def test_help_works_and_a_network_of_processes_is_sent_to_wsl(tmp_path):
    commands = ["--help", "cache --id 0", "coordinator", "run --hosts hosts", "run"]
    done = subprocess.run(
        [sys.executable, "-c", PRETEND, *commands], cwd=tmp_path, capture_output=True, text=True
    )
    refusal = r"error: .* does not run on Windows itself: use WSL.*\nstatus 2\n"
    assert re.fullmatch(rf"status 0\n({refusal}){{4}}", done.stderr), done.stderr
    assert "--backend inline" in done.stderr.splitlines()[-2]
    assert {"cache", "compose", "coordinator", "run"} <= set(done.stdout.split())
    assert not list(tmp_path.glob("runs/*"))
