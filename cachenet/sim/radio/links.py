"""The named links, and how long a packet is on the air. docs/radio.md cites each figure."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import InputError
from cachenet.sim.radio.settings import Channel, LinkName, RadioSettings

_MOST_LORA_BYTES = 255


@dataclass(frozen=True)
class FixedRate:
    """A modulation in which every bit takes the same time."""

    bits_per_second: float

    def airtime(self, size: Indices) -> Floats:
        """Give the seconds on the air of frames of `size` bytes."""
        return np.asarray(size * (8 / self.bits_per_second), np.float64)


@dataclass(frozen=True)
class LoRa:
    """LoRa's modulation, with its CRC on."""

    spreading_factor: int
    bandwidth_hz: float = 125_000
    coding_rate: int = 1
    preamble: int = 8
    implicit_header: bool = False
    low_rate: bool | None = None

    def airtime(self, size: Indices) -> Floats:
        """Give the seconds on the air of frames of `size` bytes, PL.

        symbols = 8 + max(⌈(8 PL − 4 SF + 28 + 16 − 20 IH) / (4 (SF − 2 DE))⌉ (CR + 4), 0)
        time    = (preamble + 4.25 + symbols) · 2^SF / bandwidth
        """
        factor = self.spreading_factor
        symbol_seconds = (1 << factor) / self.bandwidth_hz
        low_rate = symbol_seconds > 0.016 if self.low_rate is None else self.low_rate
        bits = 8 * size - 4 * factor + 28 + 16 - 20 * self.implicit_header
        blocks = np.maximum(-(-bits // (4 * (factor - 2 * low_rate))), 0)
        symbols = 8 + blocks * (self.coding_rate + 4)
        return np.asarray((self.preamble + 4.25 + symbols) * symbol_seconds, np.float64)


@dataclass(frozen=True)
class RadioLink:
    """A link's figures. Each is described by the setting of the same name with `link_` in front."""

    modulation: FixedRate | LoRa
    packet_bytes: int
    header_bytes: int = 0
    fragment_bytes: int = 2
    ack_bytes: int = 0
    turnaround_seconds: float = 0.0
    channel: Channel = "shared"
    duty_cycle: float = 1.0
    send_ma: float = 0.0
    listen_ma: float = 0.0
    sleep_ma: float = 0.0
    volts: float = 0.0

    def cut(self, payload: Indices) -> tuple[Indices, Indices, Floats]:
        """Cut payloads of these lengths into packets, all full but the last.

        Give each payload's number of packets, and their bytes and seconds on the air.
        """
        room = self.packet_bytes - self.fragment_bytes
        added = self.fragment_bytes + self.header_bytes
        full = np.maximum(payload - 1, 0) // room
        airtime = self.modulation.airtime
        seconds = full * airtime(np.array(room + added)) + airtime(payload - full * room + added)
        return full + 1, payload + (full + 1) * added, seconds

    @property
    def ack_seconds(self) -> float:
        """The time for which one acknowledgement is on the air."""
        return float(self.modulation.airtime(np.array(self.ack_bytes))) if self.ack_bytes else 0.0

    @property
    def ack_wait_seconds(self) -> float:
        """The time from the end of a packet to the end of its acknowledgement."""
        return self.turnaround_seconds + self.ack_seconds if self.ack_bytes else 0.0


def _lora(spreading_factor: int, packet_bytes: int) -> RadioLink:
    """Describe an SX1276 in a European band."""
    return RadioLink(
        LoRa(spreading_factor),
        packet_bytes,
        duty_cycle=0.01,
        send_ma=44.0,
        listen_ma=10.8,
        sleep_ma=0.0002,
        volts=3.3,
    )


LINKS: dict[LinkName, RadioLink] = {
    # A CC2420. The header is 6 bytes of PHY, 11 of MAC and FCS, and 6 of compressed IPv6 and UDP.
    "ieee802154": RadioLink(
        FixedRate(250_000),
        packet_bytes=110,
        header_bytes=23,
        ack_bytes=11,
        turnaround_seconds=192e-6,
        send_ma=17.4,
        listen_ma=18.8,
        sleep_ma=0.000021,
        volts=3.0,
    ),
    "lora-sf7": _lora(7, packet_bytes=242),
    "lora-sf9": _lora(9, packet_bytes=115),
    "lora-sf12": _lora(12, packet_bytes=51),
    # An nRF52832. The header is 10 bytes of the link layer, 4 of L2CAP and 3 of ATT.
    "ble": RadioLink(
        FixedRate(1e6),
        packet_bytes=244,
        header_bytes=17,
        channel="hopping",
        send_ma=7.1,
        listen_ma=6.5,
        sleep_ma=0.0019,
        volts=3.0,
    ),
    # The header is 38 bytes of Ethernet, with its preamble and gap, and 52 of IP and TCP.
    "ethernet": RadioLink(FixedRate(100e6), packet_bytes=1448, header_bytes=90, channel="switched"),
}


def described_link(name: LinkName, settings: RadioSettings) -> RadioLink:
    """Give the link called `name`, with the figures that `settings` replace.

    Raises `InputError` if the figures do not belong to that link, or contradict each other.
    """
    named = LINKS[name]
    is_lora = isinstance(named.modulation, LoRa)
    for figure in _given(settings, FixedRate if is_lora else LoRa):
        fix = (
            "set link_spreading_factor or link_bandwidth_hz"
            if is_lora
            else "choose a LoRa link such as lora-sf7"
        )
        raise InputError(f"link_{figure} is not a figure of {name}: leave it out, or {fix}")
    modulation = replace(named.modulation, **_given(settings, type(named.modulation)))
    link = replace(named, modulation=modulation, **_given(settings, RadioLink))

    if link.packet_bytes <= link.fragment_bytes:
        raise InputError(
            f"link_packet_bytes = {link.packet_bytes} leaves no room beside link_fragment_bytes = "
            f"{link.fragment_bytes}: use at least {link.fragment_bytes + 1}"
        )
    longest = max(link.packet_bytes + link.header_bytes, link.ack_bytes)
    if is_lora and longest > _MOST_LORA_BYTES:
        raise InputError(
            f"a LoRa frame holds {_MOST_LORA_BYTES} bytes, not {longest}: keep link_packet_bytes + "
            "link_header_bytes, and link_ack_bytes, within that"
        )
    if settings.link_turnaround_seconds and not link.ack_bytes:
        raise InputError(
            "link_turnaround_seconds is the pause before an acknowledgement, and this link has "
            "none: set link_ack_bytes too, or leave it out"
        )
    if not link.volts and (link.send_ma or link.listen_ma or link.sleep_ma):
        raise InputError(f"{name} has no voltage to turn a current into energy: set link_volts too")
    return link


def _given(settings: RadioSettings, kind: type[RadioLink | LoRa | FixedRate]) -> dict[str, Any]:
    """Give those fields of `kind` for which the settings hold a value."""
    values = {field.name: getattr(settings, f"link_{field.name}", None) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}
