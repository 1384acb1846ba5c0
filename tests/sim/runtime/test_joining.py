"""Who may join a network that is started by hand, and who is turned away."""

import signal
import socket
import stat
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq

import cachenet as api
from cachenet.sim.protocol import VERSION
from cachenet.sim.runtime.keys import ensure_key
from tests.helpers import cachenet, estimates_of, in_process, summary_of

SHORT = ["--caches", 2, "--windows", 1, "--max-rounds", 20, "--save-arrays"]


@pytest.fixture
def dial():
    """Opens DEALER sockets of the test's own."""
    context = zmq.Context()

    def connect(address, **options):
        dealer = context.socket(zmq.DEALER)
        for name, value in ({"linger": 0, "rcvtimeo": 60_000} | options).items():
            setattr(dealer, name, value)
        dealer.connect(f"tcp://{address}")
        opened.append(dealer)
        return dealer

    opened = []
    yield connect
    context.destroy()


@pytest.fixture
def reserved_port():
    """A port that nothing listens on, and that only who asks for it by number can have."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def waiting_coordinator(start, *options):
    coordinator = start("coordinator", *SHORT, "--bind", "127.0.0.1:0", "--out", "out", *options)
    return coordinator, coordinator.wait_for(r"--coordinator (\S+)")[1]


def finish(start, coordinator, address, *options, caches=(0, 1)):
    started = [start("cache", "--id", n, "--coordinator", address, *options) for n in caches]
    for each in (coordinator, *started):
        each.ends_with(0)


def hello(**changes):
    fields = {
        "protocol": VERSION,
        "cachenet": api.__version__,
        "cache": 0,
        "address": "127.0.0.1:9",
        "network": "",
        "setup": b"",
    }
    return msgpack.packb([-3, fields | changes])


def test_caches_may_start_before_the_coordinator_and_its_key(start, tmp_path, reserved_port):
    address = f"127.0.0.1:{reserved_port}"
    caches = [start("cache", "--id", n, "--coordinator", address, "--key", "k") for n in (0, 1)]
    caches[1].wait_for("waiting for the key file")
    coordinator = start("coordinator", *SHORT, "--bind", address, "--key", "k", "--out", "out")
    for each in (coordinator, *caches):
        each.ends_with(0)
    assert stat.S_IMODE((tmp_path / "k").stat().st_mode) == 0o600
    assert summary_of(tmp_path / "out")["encryption"] == "curve"
    in_process("run", *SHORT, "--backend", "inline", "--out", tmp_path / "calm")
    np.testing.assert_array_equal(estimates_of(tmp_path / "out"), estimates_of(tmp_path / "calm"))


def test_a_wrong_key_or_none_is_refused(start, tmp_path):
    coordinator, address = waiting_coordinator(start, "--key", "right")
    ensure_key(tmp_path / "wrong")
    strangers = [
        start("cache", "--id", 0, "--coordinator", address, *options)
        for options in (["--key", "wrong"], ["--insecure"])
    ]
    for stranger in strangers:
        stranger.ends_with(1)
        assert "refused the handshake" in stranger.log
    assert "it has another key" in strangers[0].log and "it is encrypted" in strangers[1].log
    coordinator.wait_for("refused a connection .* wrong key")
    finish(start, coordinator, address, "--key", "right")


def test_a_key_is_refused_by_a_coordinator_that_has_none(start, tmp_path):
    _, address = waiting_coordinator(start)
    ensure_key(tmp_path / "key")
    cache = start("cache", "--id", 0, "--coordinator", address, "--key", "key")
    cache.ends_with(1)
    assert "it is not encrypted: give --insecure" in cache.log


def test_a_cache_on_loopback_takes_the_default_key_if_the_coordinator_has_one(start):
    finish(start, *waiting_coordinator(start, "--set", "encryption=curve"))


def test_a_link_that_never_connects(start, tmp_path):
    coordinator, address = waiting_coordinator(start, "--caches", 3)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        wrong = f"127.0.0.1:{mute.getsockname()[1]}"
        misled = {2: ["--bind", f"127.0.0.2:{mute.getsockname()[1]}", "--advertise", wrong]}
        caches = [
            start("cache", "--id", n, "--coordinator", address, *misled.get(n, []))
            for n in range(3)
        ]
        coordinator.ends_with(2)
    for cache in caches:
        cache.ends_with(0)
    coordinator.wait_for(f"2 links .* Nothing reaches cache 2 at {wrong} from caches 0, 1\\.")
    assert not (tmp_path / "out").exists()


def test_knowing_the_public_key_is_not_enough(start, tmp_path, dial):
    coordinator, address = waiting_coordinator(start, "--key", "key")
    server = zmq.curve_public((tmp_path / "key").read_bytes().strip())
    public, secret = zmq.curve_keypair()
    stranger = dial(address, curve_serverkey=server, curve_publickey=public, curve_secretkey=secret)
    stranger.send(hello())
    coordinator.wait_for("refused a connection")
    finish(start, coordinator, address, "--key", "key")
    assert not stranger.poll(0)


def test_bad_greetings_are_refused_and_the_run_goes_on(start, dial):
    coordinator, address = waiting_coordinator(start)
    for frame, reason in ((hello(protocol=2, new=1), "version 2"), (hello(cache=7), "--id 7")):
        dealer = dial(address)
        dealer.send(frame)
        code, refusal = msgpack.unpackb(dealer.recv())
        assert code == -4 and reason in refusal
        coordinator.wait_for(f"refused a cache: .*{reason}")
    dial(address).send_multipart([b"\xc1", b"more", b"frames"])
    coordinator.wait_for("refused a message from a stranger: it is not msgpack")
    dial(address).send(hello(address="no address"))
    coordinator.wait_for("not HOST:PORT")
    finish(start, coordinator, address)


def test_a_cache_gives_up_on_an_absent_coordinator():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        done = cachenet("cache", "--id", 0, "--coordinator", address, "--wait", 0.5, status=1)
    assert f"no coordinator answered at {address}" in done.stderr


def test_a_local_run_listens_on_loopback_only(start):
    run = start("run", "--windows", 100, "--max-rounds", 20)
    run.wait_for("windows done")
    assert {address.ip for address in run.listening()} == {"127.0.0.1"}
    run.send(signal.SIGINT)
    run.ends_with(130)


@pytest.mark.filterwarnings("ignore:.*round limit", "ignore:.*each step's mean")
@pytest.mark.system
def test_thirty_runs_in_a_row_and_two_at_once_never_hang():
    def rounds(seed):
        return api.run(caches=2, windows=1, max_rounds=5, seed=seed).summary["rounds"]

    with ThreadPoolExecutor(2) as beside:
        alongside = beside.submit(lambda: [rounds(seed) for seed in range(5)])
        assert [rounds(seed) for seed in range(30)] == [5] * 30
        assert alongside.result() == [5] * 5
