"""The time on the air, the cutting into packets, and the settings that describe another radio."""

import numpy as np
import pytest
from pydantic import ValidationError

from cachenet.errors import InputError
from cachenet.sim.radio.links import LINKS, described_link
from cachenet.sim.radio.settings import RadioSettings

# From the tests of TheThingsNetwork/lorawan-stack (3), lora-rs/lora-rs (3),
# avbentem/airtime-calculator (2), brocaar/lorawan (1) and signetlabdei/lorawan (1).
LORA_TIMES = [
    (10, 7, 125, 1, {}, 41_216),
    (10, 7, 500, 1, {}, 10_304),
    (10, 12, 125, 1, {}, 991_232),
    (38, 9, 125, 1, {}, 267_264),
    (38, 10, 125, 1, {}, 493_568),
    (41, 12, 125, 1, {}, 2_138_112),
    (25, 7, 250, 4, {}, 43_136),
    (25, 11, 125, 1, {}, 823_296),
    (13, 12, 125, 1, {"link_low_rate": False}, 1_155_072),
    (10, 8, 125, 2, {"link_preamble": 10, "link_implicit_header": True}, 82_432),
]


def link_of(name, **figures):
    return described_link(name, RadioSettings(**figures))


@pytest.mark.parametrize(("size", "factor", "khz", "rate", "others", "microseconds"), LORA_TIMES)
def test_lora_airtime_matches_other_implementations(size, factor, khz, rate, others, microseconds):
    link = link_of(
        "lora-sf7",
        link_spreading_factor=factor,
        link_bandwidth_hz=1000 * khz,
        link_coding_rate=rate,
        **others,
    )
    assert link.modulation.airtime(np.array(size)) * 1e6 == pytest.approx(microseconds, abs=1e-6)


def test_low_rate_mode_can_be_turned_off():
    # 41 bytes take 9 blocks of 5 symbols with it, and 7 without. A symbol lasts 32.768 ms.
    link = link_of("lora-sf12", link_low_rate=False)
    assert link.modulation.airtime(np.array(41)) == pytest.approx(2.138112 - 10 * 0.032768)


@pytest.mark.parametrize(
    ("name", "room", "added", "seconds_when_full"),
    [
        ("ieee802154", 108, 25, 133 * 32e-6),
        ("lora-sf7", 240, 2, (12.25 + 8 + 70 * 5) * 0.001024),
        ("lora-sf9", 113, 2, (12.25 + 8 + 26 * 5) * 0.004096),
        ("lora-sf12", 49, 2, (12.25 + 8 + 11 * 5) * 0.032768),
        ("ble", 242, 19, 261 * 8e-6),
        ("ethernet", 1446, 92, 1538 * 8e-8),
    ],
)
def test_payloads_are_cut_at_the_limit(name, room, added, seconds_when_full):
    payloads = np.array([0, 1, room, room + 1, 3 * room])
    packets, size, seconds = link_of(name).cut(payloads)
    assert packets.tolist() == [1, 1, 1, 2, 3]
    assert size.tolist() == (payloads + added * packets).tolist()
    expected = [seconds_when_full, seconds_when_full + seconds[1], 3 * seconds_when_full]
    assert seconds[2:] == pytest.approx(expected)


@pytest.mark.parametrize("name", LINKS)
def test_any_link_can_be_described_in_full_by_settings(name):
    wanted = LINKS[name]
    figures = vars(wanted) | vars(wanted.modulation)
    given = {f"link_{figure}": figures[figure] or None for figure in figures}
    del given["link_modulation"]
    start = "lora-sf9" if name.startswith("lora") else "ethernet"
    assert link_of(start, **given) == wanted


def test_zero_replaces_a_figure_too():
    link = link_of("ieee802154", link_ack_bytes=0, link_header_bytes=0, link_fragment_bytes=0)
    assert (link.ack_wait_seconds, link.cut(np.array(110))[:2]) == (0, (1, 110))


@pytest.mark.parametrize(
    ("name", "figures", "message"),
    [
        ("ble", {"link_spreading_factor": 9}, "link_spreading_factor is not a figure of ble"),
        ("ieee802154", {"link_low_rate": False}, "link_low_rate is not a figure of ieee802154"),
        ("lora-sf7", {"link_bits_per_second": 300}, "link_bits_per_second is not a figure of lora"),
        ("ble", {"link_packet_bytes": 2}, "leaves no room .* use at least 3"),
        ("lora-sf7", {"link_header_bytes": 14}, "holds 255 bytes, not 256"),
        ("lora-sf7", {"link_ack_bytes": 300}, "holds 255 bytes, not 300"),
        ("ble", {"link_turnaround_seconds": 1e-4}, "set link_ack_bytes too"),
        ("ethernet", {"link_send_ma": 100}, "set link_volts too"),
    ],
)
def test_figures_that_contradict_the_link_are_refused(name, figures, message):
    with pytest.raises(InputError, match=message):
        link_of(name, **figures)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("link", "wifi"),
        ("packet_loss", 1),
        ("battery_mah", 0),
        ("battery_mah", True),
        ("step_seconds", float("inf")),
        ("coordinator_at", -1),
        ("link_duty_cycle", 0),
        ("link_duty_cycle", 10),
        ("link_bits_per_second", 0),
        ("link_send_ma", -1),
        ("link_spreading_factor", 13),
        ("link_coding_rate", 5),
        ("link_bandwidth_hz", 125),
    ],
)
def test_impossible_values_are_refused(name, value):
    with pytest.raises(ValidationError, match=name):
        RadioSettings(**{name: value})
