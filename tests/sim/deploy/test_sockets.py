"""What ZeroMQ does not do by itself, against plain TCP on loopback."""

import contextlib
import socket
import sys

import psutil
import pytest

from cachenet.sim.runtime import sockets as module
from cachenet.sim.runtime.addresses import LOOPBACK, Address, is_loopback
from cachenet.sim.runtime.keys import new_key
from cachenet.sim.runtime.sockets import Dialler, Listener, Sockets, listener_is_encrypted
from tests.sim.deploy.support import wait_until

# The ZMTP 3.0 greeting and READY command of a ROUTER without encryption.
GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")
READY = b"\x04\x1c\x05READY\x0bSocket-Type\x00\x00\x00\x06ROUTER"


@pytest.fixture
def sockets():
    with contextlib.closing(Sockets(None)) as opened:
        yield opened


@pytest.fixture
def server():
    with socket.create_server((LOOPBACK, 0)) as listening:
        listening.settimeout(60)
        yield listening


def is_connected(dialler):
    dialler.update()
    dialler.revive()
    return dialler.connected


def test_nothing_is_taken_for_a_listener_that_never_answered(sockets, server):
    dialler = Dialler(sockets, Address(*server.getsockname()), b"me")
    with server.accept()[0] as connection:
        assert not dialler.send(b"early")
        connection.sendall(GREETING + READY)
        wait_until(lambda: dialler.send(b"late"))


@pytest.mark.parametrize(("answered", "size"), [(False, 2**20), (True, 2**32)])
def test_an_oversized_answer_is_refused_and_the_connection_made_anew(
    sockets, server, answered, size
):
    dialler = Dialler(sockets, Address(*server.getsockname()), b"me", answered=answered)
    with server.accept()[0] as first:
        first.sendall(GREETING + READY)
        wait_until(lambda: is_connected(dialler))
        first.sendall(b"\x02" + size.to_bytes(8))
        wait_until(lambda: not is_connected(dialler))
        wait_until(lambda: is_connected(dialler) or dialler.held)
    with server.accept()[0] as second:
        second.sendall(GREETING + READY)
        wait_until(lambda: is_connected(dialler))
        assert dialler.send(b"again")


def test_a_greeting_tells_the_encryption_and_is_no_refused_connection(sockets, server, caplog):
    with contextlib.closing(Sockets(new_key())) as keyed:
        listeners = [Listener(each, Address(LOOPBACK, 0)) for each in (sockets, keyed)]
        assert [listener_is_encrypted(each.address) for each in listeners] == [False, True]
        assert listener_is_encrypted(Address(*server.getsockname())) is None
        for each in listeners:
            each.update()
    assert not caplog.text


def test_both_ends_get_the_systems_own_limit_on_retries(sockets, monkeypatch):
    """macOS needs this. An option of this system stands in for its own."""
    monkeypatch.setitem(module._DROP_OPTIONS, sys.platform, (socket.TCP_KEEPCNT, 3))
    listener = Listener(sockets, Address(LOOPBACK, 0))
    dialler = Dialler(sockets, listener.address, b"me")
    wait_until(lambda: is_connected(dialler))
    listener.update()
    values = []
    for each in psutil.Process().net_connections():
        if each.raddr and listener.address.port in (each.laddr.port, each.raddr.port):
            with socket.fromfd(each.fd, each.family, each.type) as copy:
                values.append(copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT))
    assert values == [3, 3]


def test_only_what_is_written_as_loopback_counts_as_such():
    assert all(map(is_loopback, ["127.0.0.1", "127.0.1.1", "localhost", "LocalHost.localdomain"]))
    assert not any(map(is_loopback, [socket.gethostname() + "x", "127.example", "localhost.lab"]))
