"""Each way in which a network fails to form either works, or is refused with its cause.

Every machine of the lab resolves its own name to 127.0.1.1, as Debian and Ubuntu do.
"""

import contextlib
import re
import subprocess

import pytest

from cachenet.sim.runtime.keys import new_key
from tests.helpers import CACHENET, rows_of, summary_of
from tests.sim.deploy.lab import HOSTS, NUMBERS, launch
from tests.sim.deploy.support import assert_same_as_local, wait_until

pytestmark = pytest.mark.system
SHORT = ("--windows", 1, "--max-rounds", 20)
SAVED = ("--save-arrays", "--out", "run")
ONLY_SSH = ("iif lo accept", "ct state established accept", "tcp dport != 22 drop")


@pytest.fixture
def start(lab, tmp_path):
    """Starts a command on a machine of the lab. Gives its process, whose `log` is a file."""
    started = []

    def begin(*command):
        log = tmp_path / f"{len(started)}.log"
        with log.open("w") as file:
            words = list(map(str, command))
            process = subprocess.Popen(words, stdout=file, stderr=file, env=lab.environment)
        process.log = log
        started.append(process)
        return process

    yield begin
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def by_hand(lab, start):
    return lambda host, *arguments: start(*lab.on(host), *CACHENET, *arguments)


def ends_with(status, *processes):
    for process in processes:
        assert process.wait(120) == status, process.log.read_text()


def refusal(lab, hosts, *options):
    """The error of a launch that must find its cause, and not sit out the wait for its caches."""
    log = launch(lab, hosts, *options, "--set", "startup_timeout=3600", status=2)
    assert "windows done" not in log
    return log.splitlines()[-1]


def test_firewalls_that_admit_only_ssh(lab, tmp_path):
    with contextlib.ExitStack() as walls:
        for host in HOSTS:
            walls.enter_context(lab.firewall(host, *ONLY_SSH))
        error = refusal(lab, HOSTS, *SHORT, *SAVED)
        assert not (tmp_path / "run").exists()
        log = launch(lab, HOSTS, *SHORT, *SAVED, "--allow-missing-links")
    assert error.startswith("error: 5 links between caches never connected")
    assert "bind=:6000" in error and "--allow-missing-links" in error
    assert re.findall(r"cache (\d) on (\w+) at \S+ from caches (\d(?:, \d)+)", error) == [
        ("0", "alpha", "2, 3"),
        ("1", "alpha", "2, 3"),
        ("2", "beta", "0, 1, 3"),
        ("3", "gamma", "0, 1, 2"),
    ]
    assert "warning: 5 links" in log and "split: [0, 1], [2], [3]" in log
    assert summary_of(tmp_path / "run")["status"] == "degraded"
    counted = {(row["sender"], row["receiver"]) for row in rows_of(tmp_path / "run" / "links.csv")}
    assert {link for link in counted if "coordinator" not in link} == {("0", "1"), ("1", "0")}


@pytest.mark.parametrize(
    ("hosts", "options"),
    [
        (["alpha bind=alpha:6000", "beta advertise=beta"], []),
        (["localhost", "alpha"], ["--bind", "desk"]),
        (["localhost", "alpha"], ["--advertise", "desk", "--insecure"]),
    ],
    ids=["own-names", "bind-desk", "advertise-desk"],
)
def test_own_names_in_a_launch(lab, tmp_path, hosts, options):
    launch(lab, hosts, *SHORT, *SAVED, *options)
    assert_same_as_local(tmp_path / "run", *SHORT, encrypted="--insecure" not in options)


@pytest.mark.parametrize(
    ("hosts", "options", "cause"),
    [
        (["alpha"], ["--bind", "localhost"], "the host's own loopback"),
        (["alpha"], ["--advertise", "dsek"], "that name is unknown there"),
        # Each cache then dials itself, and its handshake succeeds.
        (["alpha bind=localhost:6000", "beta bind=localhost:6000"], [], "loopback"),
    ],
    ids=["coordinator-on-loopback", "unknown-name", "caches-on-loopback"],
)
def test_an_address_that_cannot_work_is_the_cause_given(lab, hosts, options, cause):
    error = refusal(lab, hosts, "--caches", 2, *options)
    assert cause in error and "firewall" not in error


def test_a_firewall_on_the_desk_is_named(lab):
    with lab.firewall("desk", *ONLY_SSH):
        error = refusal(lab, ["alpha"])
    assert "--bind :PORT" in error


def test_caches_by_hand_beside_the_coordinator_and_elsewhere(lab, by_hand, tmp_path):
    key = lab.folder / "cachenet" / "network.key"
    parties = [
        by_hand("desk", "coordinator", *SHORT, *SAVED, "--bind", "desk"),
        by_hand("desk", "cache", "--id", 0, "--coordinator", "desk"),
        by_hand("desk", "cache", "--id", 1),
        by_hand(
            "desk", "cache", "--id", 2, "--coordinator", "desk", "--bind", "desk", "--key", key
        ),
        by_hand("alpha", "cache", "--id", 3, "--coordinator", "desk", "--bind", "alpha:6000"),
    ]
    ends_with(0, *parties)
    assert summary_of(tmp_path / "run")["encryption"] == "curve"
    assert_same_as_local(tmp_path / "run", *SHORT)


def test_a_cache_waits_behind_a_tunnel_that_leads_nowhere_yet(lab, start, by_hand, tmp_path):
    forward = ["-R", "5570:127.0.0.1:5570", "alpha", "echo open; exec sleep 200"]
    tunnel = start(*lab.on("desk"), "ssh", "-tt", "-F", lab.folder / "config", *forward)
    wait_until(lambda: "open" in tunnel.log.read_text())
    key = ("--key", tmp_path / "key")
    (tmp_path / "key").write_bytes(new_key())
    (tmp_path / "key").chmod(0o600)
    early = by_hand("alpha", "cache", "--id", 0, *key, "--bind", NUMBERS["alpha"])
    hasty = by_hand("alpha", "cache", "--id", 0, *key, "--wait", 5)
    ends_with(1, hasty)
    assert "no coordinator answered at 127.0.0.1:5570 within 5 s" in hasty.log.read_text()
    wait_until(lambda: "connect_to 127.0.0.1 port 5570: failed" in tunnel.log.read_text())
    coordinator = by_hand("desk", "coordinator", *SHORT, *SAVED, "--caches", 2, *key)
    other = by_hand("beta", "cache", "--id", 1, "--coordinator", "desk", *key)
    ends_with(0, coordinator, early, other)
    assert "refused" not in coordinator.log.read_text()
    assert_same_as_local(tmp_path / "run", *SHORT, "--caches", 2)
