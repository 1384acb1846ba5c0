"""How `cachenet serve` ends the caches that it started, and how a live cache chooses its key."""

import contextlib
import os
import re
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys

import psutil
import pytest

from cachenet.cli.security import KeyChoice
from cachenet.sim.runtime.addresses import LOOPBACK, Address
from cachenet.sim.runtime.joining import CacheOptions, KeyWantedError
from cachenet.sim.runtime.keys import default_key_file, ensure_key
from cachenet.sim.runtime.sockets import Listener, Sockets
from tests.live.support import Files, Network, Process
from tests.sim.deploy.support import is_alive, wait_until


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path, sensors=6, steps=1)


def flags(files, state, caches):
    return [*files.flags, "--method", "flood", "--caches", caches, "--state", state]


def count_in_copy(path, table):
    """Count the rows in a copy of this file alone."""
    copy = shutil.copy(path, path.parents[1] / f"copy-of-{path.name}")
    with contextlib.closing(sqlite3.connect(copy)) as database:
        return database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


def test_ctrl_c_leaves_whole_files(tmp_path, files):
    state = tmp_path / "state"
    with Network(tmp_path, *flags(files, state, 2)) as network:
        network.post(files.offers(0))
        assert list(state.glob("cache-*-wal"))
        family = network.family()
        network.process.send_signal(signal.SIGINT)
        assert network.process.wait() == 130
    assert not any(map(is_alive, family))
    assert network.log().count("interrupted") == 1
    assert not list(state.glob("*-wal"))
    assert sum(count_in_copy(state / f"cache-{c}.sqlite", "readings") for c in (0, 1)) == 6
    assert count_in_copy(state / "coordinator.sqlite", "facts")


SIGNAL_IN_NEW_SOCKET = """
import signal, zmq
from cachenet.cli import main

def opened(self, *arguments, usual=zmq.Socket.__init__):
    usual(self, *arguments)
    if self.type == zmq.DEALER:
        signal.raise_signal(signal.SIGTERM)

zmq.Socket.__init__ = opened
main()
"""


def test_sigterm_while_a_socket_is_being_opened_leaves_a_whole_store(tmp_path):
    """Caches open and close sockets as their coordinator stops, just when they get the signal."""
    with socket.socket() as deaf:
        deaf.bind((LOOPBACK, 0))
        words = ["serve", "--cache=0", "--port=0", "--insecure", f"--state={tmp_path}"]
        words.append(f"--coordinator={Address(*deaf.getsockname())}")
        command = [sys.executable, "-c", SIGNAL_IN_NEW_SOCKET, *words]
        assert subprocess.run(command, timeout=30).returncode == 130
    assert [path.name for path in tmp_path.glob("*.sqlite*")] == ["cache-0.sqlite"]


@pytest.mark.system
def test_sigterm_to_every_process_closes_the_stores_and_kills_a_stopped_cache(tmp_path, files):
    """A service manager stops a command so."""
    state = tmp_path / "state"
    with Network(tmp_path, *flags(files, state, 2)) as network:
        network.post(files.offers(0))
        family, stopped = network.family(), network.cache(1)
        stopped.suspend()
        wait_until(lambda: stopped.status() == psutil.STATUS_STOPPED)
        for each in reversed(family):
            each.terminate()
        assert network.process.wait() == 130
    assert not any(map(is_alive, family))
    assert [path.name for path in state.glob("*-wal")] == ["cache-1.sqlite-wal"]
    assert count_in_copy(state / "cache-0.sqlite", "readings")


@pytest.mark.system
def test_a_cache_that_keeps_refusing_its_input_stops_the_command(tmp_path, files):
    state = tmp_path / "state"
    with Network(tmp_path, *flags(files, state, 1)) as network:
        # A folder in the lock's place keeps the next process from opening the store.
        (state / "cache-0.lock").unlink()
        (state / "cache-0.lock").mkdir()
        network.cache(0).kill()
        assert network.process.wait() == 2
    said = re.findall(r"error: cache 0: (.*)", network.log())
    assert len(said) == 2 and "cache-0.sqlite" in said[1]
    assert network.log().splitlines()[-1] == f"error: cache 0 cannot run: {said[1]}"


def test_a_live_cache_on_loopback_waits_for_the_coordinators_key(tmp_path, files):
    own = ["--bind", f"{LOOPBACK}:0", "--key", tmp_path / "key"]
    with Network(tmp_path, *flags(files, tmp_path / "state", 1), *own, wait=False) as network:
        wait_until(lambda: "--cache N" in network.log())
        joining = [
            "--cache",
            0,
            "--coordinator",
            re.search(r"--coordinator (\S+)", network.log())[1],
        ]
        environment = os.environ | {"XDG_CONFIG_HOME": str(tmp_path)}
        with Process(tmp_path, *joining, "--port", 0, env=environment) as cache:
            wait_until(lambda: "waiting for the key file" in cache.log())
            (tmp_path / "cachenet").mkdir()
            (tmp_path / "cachenet" / "network.key").hardlink_to(tmp_path / "key")
            network.await_ready()
            network.post(files.offers(0))


def test_a_cache_remembers_its_choice_for_when_the_coordinator_is_down(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    key, unset = ensure_key(default_key_file()), Address("", 0)

    def keys_tried(coordinator, *, refused_without=False):
        tried = []

        def serve(options):
            tried.append(options.key)
            if refused_without and not options.key:
                raise KeyWantedError

        options = CacheOptions(0, coordinator, unset, unset, None, 1, None)
        KeyChoice(None, False).run_cache(serve, options, reminder=tmp_path / "state" / "note")
        return tried

    with (
        contextlib.closing(Sockets(None)) as plain,
        contextlib.closing(Sockets(key)) as keyed,
        socket.socket() as deaf,
    ):
        deaf.bind((LOOPBACK, 0))
        down = Address(*deaf.getsockname())
        without, with_key = (Listener(each, Address(LOOPBACK, 0)) for each in (plain, keyed))
        order = [down, with_key.address, down, without.address, down]
        assert list(map(keys_tried, order)) == [[None], [key], [key], [None], [None]]
        assert keys_tried(down, refused_without=True) == [None, key]
        assert keys_tried(down) == [key]
