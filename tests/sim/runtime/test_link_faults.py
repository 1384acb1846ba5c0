"""Links that are cut, lossy or corrupt, between real processes."""

import struct

import numpy as np
import pytest

from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.runtime.launch import ProcessLauncher
from tests.sim.runtime.relay import RelayedLauncher, run_with

SHORT = {"windows": 2, "max_rounds": 40, "caches": 3, "graph": "complete"}


def estimates(windows):
    return np.array([window.estimates for window in windows])


def once_after(size, ends, change, stream="sent"):
    """Changes the chunk with which the stream between `ends` passes `size` bytes."""
    done = []

    def tamper(connection, chunk):
        passed = len(getattr(connection, stream)) > size
        if (connection.dialler, connection.listener) == ends and passed and not done:
            done.append(True)
            return change(chunk)
        return chunk

    tamper.done = done
    return tamper


@pytest.mark.parametrize(
    ("ends", "stream", "size", "encryption"),
    [
        ((0, 1), "sent", 9000, "none"),
        ((2, 0), "sent", 9000, "curve"),
        ((1, COORDINATOR), "sent", 700, "none"),
        ((1, COORDINATOR), "answered", 2000, "none"),
    ],
    ids=["anchors", "encrypted-anchors", "report", "set-up"],
)
def test_a_message_lost_with_its_connection_is_resent(ends, stream, size, encryption):
    cut = once_after(size, ends, lambda chunk: None, stream)
    relays = RelayedLauncher(
        encrypted=encryption == "curve", **{"tamper" if stream == "sent" else "tamper_answer": cut}
    )
    summary, windows = run_with(relays, encryption=encryption, **SHORT)
    calm, calm_windows = run_with(encryption=encryption, **SHORT)
    assert cut.done
    assert summary["status"] == calm["status"]
    np.testing.assert_array_equal(estimates(windows), estimates(calm_windows))
    assert summary["bytes"]["payload"] == calm["bytes"]["payload"]
    if COORDINATOR not in ends:
        assert summary["bytes"]["peer"] > calm["bytes"]["peer"]


@pytest.mark.parametrize(
    ("change", "logged"),
    [
        (lambda chunk: chunk[:-8] + struct.pack("<d", np.nan), "a value is not finite"),
        (lambda chunk: b"\x00\x02\xc1\xc1" + chunk, "it is not msgpack"),
        (lambda chunk: b"\x00\x03\x92\xfa\x80" + chunk, "that notice does not pass between caches"),
        (lambda chunk: b"\x02" + (2**30).to_bytes(8), "corrupt or oversized message"),
    ],
    ids=["non-finite", "malformed", "forged-stop", "oversized"],
)
def test_a_bad_message_is_refused_logged_and_survived(change, logged, capfd):
    tamper = once_after(9000, (0, 1), change)
    _, windows = run_with(RelayedLauncher(tamper=tamper), **SHORT)
    lines = capfd.readouterr().err.splitlines()
    # ZeroMQ drops an oversized message with its connection, and only the sender knows which.
    party = "cache 0: the connection to cache 1" if "oversized" in logged else "cache 1: "
    assert any(line.startswith(f"warning: {party}") and logged in line for line in lines), lines
    np.testing.assert_array_equal(estimates(windows), estimates(run_with(**SHORT)[1]))


@pytest.mark.parametrize("method", ["cosr-aa", "cosr-fast", "flood"])
def test_loss_costs_bytes_and_changes_no_estimate(method):
    settings = SHORT | {"method": method, "windows": 4}
    calm, calm_windows = run_with(**settings)
    inline, _ = run_with(loss=0.4, **settings)
    real, windows = run_with(ProcessLauncher(), loss=0.4, **settings)
    np.testing.assert_array_equal(estimates(windows), estimates(calm_windows))
    assert inline["bytes"] == real["bytes"] | {"harness": 0}
    assert inline["bytes"]["peer"] > calm["bytes"]["peer"]
    assert inline["bytes"]["payload"] == calm["bytes"]["payload"]


def test_loss_costs_what_a_geometric_series_says():
    settings = {"windows": 2, "max_rounds": 200}
    calm, lossy = (run_with(loss=loss, **settings)[0]["bytes"]["peer"] for loss in (0, 0.3))
    assert lossy / calm == pytest.approx(1 / (1 - 0.3), rel=0.03)
