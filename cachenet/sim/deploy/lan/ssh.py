"""Running commands on hosts with the system's ssh, which never gets to ask a question."""

import asyncio
import contextlib
import json
import os
import shlex
import signal
import socket
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cachenet.errors import InputError
from cachenet.sim.deploy.lan.hosts import SshHost
from cachenet.sim.deploy.lan.remote import ANSWER
from cachenet.sim.runtime.addresses import own_host_towards

LOGINS_AT_ONCE = 8
"""By default sshd, a jump host's too, starts to drop connections at 10 unfinished logins."""
SECONDS_TO_ANSWER = 60.0
_SSH_FAILED = 255
_OPTIONS = (
    *("BatchMode=yes", "ConnectTimeout=15", "LogLevel=ERROR", "ServerAliveCountMax=3"),
    # What a config sets up for logging in by hand would clash, or outlive the run.
    *("ClearAllForwardings=yes", "RemoteCommand=none", "ControlMaster=no"),
)
_FIXES = {
    "Permission denied": "let ssh log in without a prompt, with ssh-copy-id or ssh-add",
    "Host key verification failed": "connect once by hand, to check and accept its key",
    "Could not resolve": "check the name, or add it to your ssh config",
}
_PYTHONS = ("python3", "python3.14", "python3.13", "python3.12", "python3.11")
# On one line and without a "!", so that any login shell passes it on.
_RUN_FIRST_LINE = (
    "for python; do "
    '"$python" -c "import sys; sys.exit(sys.version_info < (3, 11))" </dev/null 2>/dev/null && '
    'exec "$python" -I -c "import json, sys; exec(json.loads(sys.stdin.buffer.readline()))"; '
    'done; echo "no Python 3.11 or later as $1: install one, or name it with python=" >&2; exit 1'
)


class HostError(Exception):
    """Why a host cannot take part, and the fix."""


def ssh_to(host: SshHost, *options: str, patience: float = 15) -> list[str]:
    """The command line up to the remote command. It bears silence for thrice `patience` seconds."""
    try:
        program = shlex.split(os.environ.get("CACHENET_SSH", "")) or ["ssh"]
    except ValueError as error:
        raise InputError(f"CACHENET_SSH cannot be split into words: {error}") from None
    settings = [f"-o{each}" for each in (*_OPTIONS, f"ServerAliveInterval={patience:.0f}")]
    port = ["-p", str(host.ssh_port)] if host.ssh_port else []
    return [*program, "-T", "-x", *settings, *port, *options, "--", host.destination]


async def ask(
    host: SshHost,
    task: str,
    *arguments: Any,
    upload: bytes = b"",
    seconds: float = SECONDS_TO_ANSWER,
) -> Any:
    """What the function `task` of remote.py gives on the host, with `upload` as its input."""
    source = Path(__file__).with_name("remote.py").read_text(encoding="utf-8")
    request = json.dumps(f"{source}\nanswer({task}, *{arguments!r})").encode() + b"\n"
    pythons = [host.python] if host.python else _PYTHONS
    command = [*ssh_to(host), shlex.join(["sh", "-c", _RUN_FIRST_LINE, "sh", *pythons])]
    done = await run(command, request + upload, seconds)
    # A login script may have printed something first.
    _, answered, answer = done.stdout.rpartition(ANSWER)
    if answered:
        return json.loads(answer.splitlines()[0])
    cause = last_line(done.stderr or done.stdout) or f"it ended with status {done.returncode}"
    if done.returncode == _SSH_FAILED:
        fixes = (fix for sign, fix in _FIXES.items() if sign in cause)
        cause += ": " + next(fixes, "check that it is up, and that ssh reaches it")
    raise HostError(cause)


async def own_host_for(host: SshHost, connection: Sequence[str]) -> str:
    """This machine's number as `host` knows it. `connection` is the host's SSH_CONNECTION."""
    client, _, server, _ = connection if len(connection) == 4 else ("",) * 4
    # Behind a jump host the client is not this machine, and over IPv6 neither number serves.
    if client and _is_own(client):
        return client
    for other in filter(None, (server, await _configured_name(host))):
        with contextlib.suppress(OSError, UnicodeError):
            return own_host_towards(other)
    raise HostError("no IPv4 route leads to it from here: give --advertise, or coordinator=")


async def _configured_name(host: SshHost) -> str:
    """The name or number that the user's ssh config makes of an alias."""
    config = (await run(ssh_to(host, "-G"))).stdout.splitlines()
    names = (line.split()[1] for line in config if line.startswith("hostname "))
    return next(names, host.destination)


def _is_own(number: str) -> bool:
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind((number, 0))
    except OSError:
        return False
    return True


async def run(
    command: Sequence[str], given: bytes = b"", seconds: float = SECONDS_TO_ANSWER
) -> "subprocess.CompletedProcess[str]":
    """Nothing of the command is left after a time-out or Ctrl-C."""
    pipe = subprocess.PIPE
    try:
        # With no terminal, not even the ssh to a jump host can prompt.
        child = await asyncio.create_subprocess_exec(
            *command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
        )
    except OSError as error:
        raise HostError(f"cannot run {command[0]} here: {error.strerror}; install it") from None
    try:
        outputs = await asyncio.wait_for(child.communicate(given), seconds)
    except BaseException as error:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        await child.wait()
        if isinstance(error, TimeoutError):
            raise HostError(f"{command[0]} hung for {seconds:g} s: try it by hand") from None
        raise
    stdout, stderr = (output.decode(errors="replace") for output in outputs)
    return subprocess.CompletedProcess(command, await child.wait(), stdout, stderr)


def last_line(output: str) -> str:
    return output.strip().rpartition("\n")[2].rstrip(". \r")
