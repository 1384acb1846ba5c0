"""The meter against cases worked out on paper, and against a count made packet by packet."""

import itertools
import json
from collections import Counter, defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from cachenet.errors import InputError
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.channel import Channel, Delivery
from cachenet.sim.protocol.sizes import RESEND_BODY, data_size, frame_size
from cachenet.sim.protocol.transcript import row, rows
from cachenet.sim.radio.meter import meter_for
from cachenet.sim.radio.settings import RadioSettings
from cachenet.sim.radio.traffic import cliques
from cachenet.world.graph import Graph

BYTE, TURNAROUND = 32e-6, 192e-6
TURN = (8 + 25 + 11) * BYTE + TURNAROUND
"""How long 8 bytes and their acknowledgement hold an 802.15.4 channel."""
EIGHT, OTHER = b"12345678", b"abcdefgh"
LORA_EIGHT = 0.041216
"""8 bytes and our 2, at SF7."""


def line(caches):
    return Graph.of(range(caches), itertools.pairwise(range(caches)))


def complete(caches):
    return Graph.of(range(caches), itertools.combinations(range(caches), 2))


def window(messages):
    """Make rows from (sender, receiver, round, payload). None stands for a request to resend."""

    def wire(payload):
        return frame_size(RESEND_BODY, False) if payload is None else data_size(len(payload), False)

    return rows(b"".join(row(*head, wire(body), body or b"") for *head, body in messages))


def metered(graph, *windows, link="ieee802154", step=None, stride=1, **others):
    """Unless `others` say otherwise, the radio is all that drains a battery."""
    others = {"board_idle_ma": 0, "battery_self_discharge": 0} | others
    meter = meter_for(RadioSettings(link=link, **others), graph, step, stride)
    for messages in windows:
        meter.add(window(messages))
    return meter


def exchange(graph, round_=1, payload=EIGHT):
    return [(one, two, round_, payload) for one in graph.caches for two in graph.neighbours[one]]


def consultation(graph, round_=1):
    reports = [(cache, COORDINATOR, round_, EIGHT) for cache in graph.caches]
    return reports + [(COORDINATOR, cache, round_, OTHER) for cache in graph.caches]


def column(meter, name):
    return [figures[name] for figures in meter.parties().values()]


def test_one_message_on_802154():
    meter = metered(line(3), [(0, 1, 1, bytes(200))], step=60, battery_mah=1000, link_sleep_ma=0.5)
    sending, acking = (200 + 2 * 25) * BYTE, 2 * 11 * BYTE
    delay = sending + acking + 2 * TURNAROUND
    charges = [
        17.4 * sending + 18.8 * (delay - sending) + 0.5 * (60 - delay),
        17.4 * acking + 18.8 * (delay - acking) + 0.5 * (60 - delay),
        0.5 * 60,
    ]
    days = [1000 * 3600 / charge * 60 / 86400 for charge in charges]
    assert list(meter.parties()) == [0, 1, 2, COORDINATOR]
    assert column(meter, "packets") == [2, 0, 0, 0]
    assert column(meter, "bytes") == [250, 22, 0, 0]
    assert column(meter, "delay") == approx([delay, delay, 0, 0])
    assert column(meter, "energy") == approx([3e-3 * charge for charge in charges] + [0])
    assert column(meter, "battery_days") == approx([*days, None])
    assert meter.summary() == {
        "name": "ieee802154",
        "packets": 2,
        "bytes": 272,
        "airtime": approx(sending + acking),
        "delay": approx(delay),
        "energy": approx(3e-3 * sum(charges)),
        "battery_days": approx(days[1]),
        "sensor_battery_days": None,
        "first_empty": 1,
        "shortest_step": approx(delay),
        "keeps_up": True,
        "step_seconds": 60,
    }
    assert meter.warnings() == []


@pytest.mark.parametrize(
    ("graph", "channel", "turns"),
    [
        (complete(4), "shared", 12),
        (complete(4), "hopping", 6),
        (complete(4), "switched", 3),
        (line(8), "shared", 4),
        (Graph.of(range(6), [(0, leaf) for leaf in range(1, 6)]), "shared", 10),
        # Two triangles that share cache 2, which sends 4 messages and the others 2 each.
        (Graph.of(range(5), [(0, 1), (0, 2), (1, 2), (2, 3), (2, 4), (3, 4)]), "shared", 8),
    ],
)
def test_who_takes_turns(graph, channel, turns):
    meter = metered(graph, exchange(graph, 1) + exchange(graph, 2), link_channel=channel)
    assert meter.summary()["delay"] == approx(2 * turns * TURN)


def test_reports_and_replies_follow_the_exchange():
    graph = line(8)
    meter = metered(graph, consultation(graph, 0) + exchange(graph) + consultation(graph))
    assert meter.summary()["delay"] == approx((8 + 8 + 4 + 8 + 8) * TURN)
    assert meter.parties()[COORDINATOR]["packets"] == 16


def test_control_messages_are_relayed_to_a_coordinator_in_the_graph():
    meter = metered(line(4), consultation(line(4)), coordinator_at=1)
    assert column(meter, "packets") == [1, 3, 3, 1, 0]
    assert meter.parties()[COORDINATOR]["energy"] == 0


def test_a_relayed_broadcast_makes_its_hops_one_after_another():
    replies = consultation(line(7))[7:]
    meter = metered(line(7), replies, coordinator_at=0, broadcast=True)
    assert column(meter, "packets") == [1] * 6 + [0, 0]
    assert meter.summary()["delay"] == approx(6 * TURN)


def test_a_broadcast_is_sent_once_and_not_acknowledged():
    messages = [(0, 1, 1, EIGHT), (0, 2, 1, EIGHT), (0, 3, 1, OTHER), (0, 1, 2, EIGHT)]
    meter = metered(complete(4), messages, broadcast=True)
    assert column(meter, "bytes") == [3 * 33, 11, 0, 11, 0]
    assert meter.parties()[2]["energy"] == approx(3e-3 * 18.8 * (33 * BYTE + TURN))


def test_resent_copies_and_requests_are_never_broadcast():
    copies = [(0, other, 1, EIGHT) for other in (1, 2)] * 2
    requests = [(1, 0, 1, None), (1, 2, 1, None)]
    empty = [(2, 0, 1, b""), (2, 1, 1, b"")]
    meter = metered(complete(3), copies + requests + empty, broadcast=True)
    assert column(meter, "packets") == [3, 2, 1, 0]


def test_lost_packets_are_sent_again_and_acknowledged_once():
    meter = metered(line(2), [(0, 1, 1, EIGHT)], packet_loss=0.75)
    assert column(meter, "bytes") == [4 * 33, 11, 0]
    assert meter.summary()["delay"] == approx(4 * TURN)


def test_a_lossy_broadcast_is_repeated_until_all_have_it():
    attempts = np.random.default_rng(0).geometric(0.7, (200_000, 5)).max(axis=1).mean()
    messages = [(0, other, 1, EIGHT) for other in range(1, 6)]
    meter = metered(complete(6), messages, link="lora-sf7", broadcast=True, packet_loss=0.3)
    assert meter.summary()["airtime"] == approx(attempts * LORA_EIGHT, rel=0.005)


def test_the_busiest_sender_sets_the_shortest_step():
    messages = [(0, 1, 1, EIGHT), (1, 0, 1, EIGHT), (1, 0, 2, EIGHT)]
    meter = metered(line(2), messages, messages, link="lora-sf7", step=4, stride=2)
    summary = meter.summary()
    assert summary["shortest_step"] == approx(100 * LORA_EIGHT)
    assert (summary["keeps_up"], summary["first_empty"]) == (False, 1)
    (warning,) = meter.warnings()
    assert "cache 1 would exceed the duty cycle of 1%" in warning
    assert "at least 4.122 s" in warning
    advised = metered(line(2), messages, link="lora-sf7", step=4, stride=2, step_seconds=4.122)
    assert advised.summary()["keeps_up"]


def test_a_network_that_falls_behind_never_sleeps():
    meter = metered(line(2), exchange(line(2)), step=1e-4, link_send_ma=10, link_listen_ma=10)
    assert meter.summary()["battery_days"] == approx(2500 / 10 / 24)
    assert meter.summary()["first_empty"] == 0
    assert "a window takes at least 0.0032 s" in meter.warnings()[0]


def test_windows_without_messages_are_slept_through():
    summary = metered(line(2), [], [], link="lora-sf9", step=50, stride=3).summary()
    assert (summary["packets"], summary["delay"], summary["keeps_up"]) == (0, 0, True)
    assert summary["energy"] == approx(2 * 300 * 3.3 * 0.2e-6)


def test_without_a_step_there_is_no_battery_life():
    meter = metered(line(2), [(0, 1, 1, EIGHT)], link="lora-sf7")
    summary = meter.summary()
    assert [summary[key] for key in ("battery_days", "first_empty", "keeps_up")] == [None] * 3
    assert summary["energy"] == approx(3.3e-3 * (44 + 10.8) * LORA_EIGHT)
    assert "--set step_seconds=" in meter.warnings()[0]


def test_ethernet_has_no_energy():
    summary = metered(line(2), exchange(line(2)), link="ethernet", step=1).summary()
    assert (summary["bytes"], summary["energy"], summary["battery_days"]) == (200, 0, None)


def test_a_meter_without_windows_has_no_verdict():
    meter = metered(line(1), step=1)
    assert meter.summary()["keeps_up"] is meter.summary()["battery_days"] is None
    assert meter.warnings() == []


def test_no_link_no_meter():
    assert meter_for(RadioSettings(), line(2), None, 1) is None


def test_the_coordinator_must_sit_at_a_cache():
    with pytest.raises(InputError, match=r"coordinator_at = 4 is not a cache: .* 0 to 3"):
        metered(line(4), coordinator_at=4)


def test_a_meter_keeps_the_names_that_checkpoints_have():
    names = ["windows", "readings", "delay", "paused", "packets", "bytes", "airtime", "awake"]
    assert list(metered(line(3)).to_json()) == names


def test_a_restored_meter_goes_on_exactly():
    graph, options = line(3), {"packet_loss": 0.13, "step": 7, "link": "lora-sf9"}
    windows = [exchange(graph, payload=bytes(size)) + consultation(graph) for size in (3, 500, 71)]
    resumed = metered(graph, **options)
    resumed.restore(json.loads(json.dumps(metered(graph, *windows[:2], **options).to_json())))
    resumed.add(window(windows[2]))
    whole = metered(graph, *windows, **options)
    assert (resumed.summary(), resumed.parties()) == (whole.summary(), whole.parties())
    with pytest.raises(ValueError, match="size 4"):
        metered(line(5)).restore(whole.to_json())


@st.composite
def networks(draw):
    """A connected graph and some messages on it, with equal payloads, copies and requests."""
    caches = draw(st.integers(2, 7))
    tree = [(draw(st.integers(0, cache - 1)), cache) for cache in range(1, caches)]
    others = draw(st.sets(st.sampled_from(complete(caches).edges)))
    graph = Graph.of(range(caches), [*tree, *others])
    payloads = st.sampled_from([EIGHT, OTHER, b"", bytes(108), bytes(109), bytes(700)])
    messages = []
    for _ in range(draw(st.integers(1, 8))):
        sender, round_ = draw(st.integers(-1, caches - 1)), draw(st.integers(0, 2))
        near = graph.caches if sender == COORDINATOR else [*graph.neighbours[sender], COORDINATOR]
        payload = draw(payloads | st.none())
        receivers = draw(st.lists(st.sampled_from(near), min_size=1, max_size=6))
        messages += [(sender, receiver, round_, payload) for receiver in receivers]
    return graph, messages


def transmissions(graph, messages, root, broadcast):
    """List (phase, sender, receivers, length), following docs/radio.md one message at a time."""
    receivers, seen = defaultdict(set), set()
    for number, message in enumerate(messages):
        origin, target, round_, payload = message
        phase = (round_, 1 if target == COORDINATOR else 2 if origin == COORDINATOR else 0)
        path = [origin, target]
        if root is not None and phase[1]:
            path, distance = [max(path)], graph.hops(root)
            while path[-1] != root:
                near = graph.neighbours[path[-1]]
                path.append(min(n for n in near if distance[n] < distance[path[-1]]))
            path = path if target == COORDINATOR else path[::-1]
        shared = broadcast and payload is not None and message not in seen
        seen.add(message)
        batch = (origin, payload) if shared else number
        for sender, receiver in itertools.pairwise(path):
            receivers[phase, sender, len(payload or b""), batch].add(receiver)
    return [(phase, sender, to, length) for (phase, sender, length, _), to in receivers.items()]


@settings(max_examples=150)
@given(networks(), st.none() | st.integers(0, 1), st.booleans())
def test_the_meter_agrees_with_a_count_packet_by_packet(network, root, broadcast):
    graph, messages = network
    packets, size, turns = Counter(), Counter(), defaultdict(list)
    for phase, sender, receivers, length in transmissions(graph, messages, root, broadcast):
        for offset in range(0, length or 1, 108):
            frame = min(length - offset, 108) + 25
            packets[sender] += 1
            size[sender] += frame
            seconds = frame * BYTE
            if len(receivers) == 1:
                size[min(receivers)] += 11
                seconds += TURNAROUND + 11 * BYTE
            turns[phase].append((sender, receivers, seconds))
    meter = metered(graph, messages, coordinator_at=root, broadcast=broadcast)
    parties = list(meter.parties())
    assert column(meter, "packets") == [packets[party] for party in parties]
    assert column(meter, "bytes") == [size[party] for party in parties]
    assert column(meter, "airtime") == approx([size[party] * BYTE for party in parties])

    def longest(phase):
        own = [sum(t for by, to, t in phase if party in {by, *to}) for party in parties]
        near = [sum(t for by, _, t in phase if by in group) for group in cliques(graph)]
        return max(own + near)

    bound, delay = sum(map(longest, turns.values())), meter.summary()["delay"]
    one_by_one = sum(seconds for phase in turns.values() for *_, seconds in phase)
    assert bound - 1e-12 <= delay <= (bound if root is None else one_by_one) + 1e-12


@settings(max_examples=40)
@given(networks())
def test_cliques_hold_only_neighbours_and_cover_every_edge(network):
    graph, _ = network
    pairs = {pair for group in cliques(graph) for pair in itertools.combinations(sorted(group), 2)}
    assert pairs == set(graph.edges)


def test_a_cache_sleeps_through_the_rounds_of_others():
    meter = metered(line(4), [(0, 1, 1, EIGHT), (2, 3, 2, EIGHT), (3, 2, 5, EIGHT)])
    assert column(meter, "delay") == approx([TURN, TURN, 2 * TURN, 2 * TURN, 0])
    assert meter.summary()["delay"] == approx(3 * TURN)


def test_an_unreliable_message_is_sent_once_and_wakes_only_who_listens():
    meter = metered(complete(3), packet_loss=0.5)
    # Cache 1 sleeps through round 1. In round 2 it listens, and nobody speaks.
    meter.add(
        window([(0, 1, 1, EIGHT), (0, 2, 1, EIGHT)]), Delivery(radios=[(1, 0), (1, 2), (2, 1)])
    )
    assert column(meter, "packets") == [2, 0, 0, 0]
    assert column(meter, "bytes") == [2 * 33, 0, 0, 0]
    assert column(meter, "delay") == approx([66 * BYTE, 25 * BYTE, 66 * BYTE, 0])


def test_waiting_takes_rounds_of_which_a_radio_is_on_for_its_share():
    meter = meter_for(RadioSettings(link="ieee802154"), line(2), None, 1)
    meter.add(window([(0, 1, 1, EIGHT)]), Delivery(waits={1: 8}), Channel(awake=0.25))
    assert meter.summary()["delay"] == approx(9 * TURN)
    assert column(meter, "delay") == approx([3 * TURN, 3 * TURN, 0])


@pytest.mark.parametrize(
    ("messages", "delay"), [(873, 873 * LORA_EIGHT), (874, 87_400 * LORA_EIGHT)]
)
def test_the_duty_cycle_holds_within_each_hour(messages, delay):
    """873 such packets fit into 36 s. The radios sleep while they wait for more."""
    sent = [(0, 1, round_, EIGHT) for round_ in range(1, messages + 1)]
    meter = metered(line(2), sent, link="lora-sf7", step=86_400)
    assert meter.summary()["delay"] == approx(delay)
    assert column(meter, "delay")[:2] == approx([messages * LORA_EIGHT] * 2)
    meter = metered(line(2), sent, link="lora-sf7", step=600)
    assert "would exceed the duty cycle" in meter.warnings()[0]
    assert meter.summary()["battery_days"] == approx(2500 * 600 / (44 * 36) / 24, rel=0.01)


def test_batteries_also_feed_the_board_and_run_down_by_themselves():
    meter = meter_for(RadioSettings(link="ieee802154", sensor_battery_mah=200), line(2), 60, 1)
    meter.add(window([]))
    meter.add_samples(sent=20, possible=100)
    year, summary = 365.25 * 24, meter.summary()
    assert summary["battery_days"] == approx(2500 / (0.000021 + 0.015 + 37.5 / year) / 24)
    reading = 17.4 * 33 * BYTE + 18.8 * (TURNAROUND + 11 * BYTE)
    current = 0.2 * reading / 60 + 0.000021 + 0.015 + 3 / year
    assert summary["sensor_battery_days"] == approx(200 / current / 24)
