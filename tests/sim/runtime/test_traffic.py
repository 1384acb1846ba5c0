"""The ledger and the method's promises, against what TCP really carried."""

from collections import Counter

import msgpack
import numpy as np
import pytest

from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from tests.sim.runtime.relay import RelayedLauncher, frames, run_with

SHORT = {"windows": 2, "max_rounds": 25, "graph": "line"}


@pytest.mark.parametrize("encryption", ["none", "curve"])
@pytest.mark.parametrize(
    "settings",
    [
        {"anchors": 7, "loss": 0.1},
        {"method": "cosr-fast"},
        {"method": "centralized"},
        {"method": "cosr-async", "loss": 0.3, "awake": 0.8},
    ],
    ids=["lossy", "small-messages", "control-only", "unreliable"],
)
def test_ledger_is_what_tcp_carried(encryption, settings):
    relays = RelayedLauncher(encrypted=encryption == "curve")
    summary, windows = run_with(relays, encryption=encryption, **SHORT | settings)
    carried, spent = relays.carried(), summary["bytes"]
    assert spent["overhead"] + spent["harness"] == pytest.approx(sum(carried.values()), rel=0.002)

    entered = Counter()
    for window in windows:
        for sender, receiver, _, _, *wire in window.solution.ledger.link_rows():
            entered[sender, receiver] += sum(wire)
    # The slack is the closing Stop, and a beat that may follow the last account.
    assert entered == pytest.approx(carried, abs=80 if encryption == "curve" else 12)

    inline, _ = run_with(encryption=encryption, **SHORT | settings)
    assert inline["bytes"] == spent | {"harness": 0}


def test_only_neighbours_talk_and_only_of_anchors():
    relays = RelayedLauncher()
    _, (window,) = run_with(relays, **SHORT | {"windows": 1})
    between_caches = [each for each in relays.connections if each.listener != COORDINATOR]
    pairs = sorted((each.dialler, each.listener) for each in between_caches)
    assert pairs == [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)]

    plan = prepare(build_scenario(SHORT)).network.anchor_plan
    for each in between_caches:
        assert not list(frames(each.answered))
        messages = [msgpack.unpackb(frame) for frame in frames(each.sent)]
        payloads = [content for _, content in messages if isinstance(content, bytes)]
        assert all(
            number in (-1, -10) for number, content in messages if not isinstance(content, bytes)
        )
        assert [len(payload) for payload in payloads] == [4 * 25 * 8] * 25
        anchors = plan.entries(each.dialler, each.listener, 0, 4)
        last_estimate = window.estimates[each.dialler].ravel()
        np.testing.assert_array_equal(np.frombuffer(payloads[-1]), last_estimate[anchors])


def test_a_cache_is_told_only_its_own_samples():
    relays = RelayedLauncher()
    run_with(relays, **SHORT | {"windows": 1})
    experiment = prepare(build_scenario(SHORT))
    truth = experiment.truth(0)
    for each in relays.connections:
        if each.listener == COORDINATOR:
            told = [n for n, value in enumerate(truth.ravel()) if value.tobytes() in each.answered]
            assert told == experiment.samples(0, truth)[each.dialler].entries.tolist()


def test_encrypted_traffic_shows_no_reading():
    relays = RelayedLauncher(encrypted=True)
    run_with(relays, encryption="curve", **SHORT | {"windows": 1})
    seen = b"".join(each.sent + each.answered for each in relays.connections)
    truth = prepare(build_scenario(SHORT)).truth(0)
    assert not any(value.tobytes() in seen for value in truth.ravel())
