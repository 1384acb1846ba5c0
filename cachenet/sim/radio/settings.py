"""The settings of a radio link: which one, how it is used, and each of its figures."""

from typing import Annotated, Literal

from pydantic import Field

from cachenet.base.settings import Count, Group, Number, Positive, Share, Whole, setting

LinkName = Literal["ieee802154", "lora-sf7", "lora-sf9", "lora-sf12", "ble", "ethernet"]
Channel = Literal["shared", "hopping", "switched"]
# The bounds are far beyond any real link. They keep every sum finite.
_Bytes = Annotated[Whole, Field(le=2**24)]
_Amount = Annotated[Number, Field(le=1e12)]
_Rate = Annotated[Positive, Field(ge=1e-6, le=1e12)]


class RadioSettings(Group, title="Radio link"):
    """The link on which a run's messages are priced. None of these changes an estimate or a byte.

    A setting that begins with `link_` replaces one figure of the named link.
    """

    link: LinkName | None = setting(
        None, "Also measure packets, airtime, delay, energy and battery life on this link.", flag=""
    )
    coordinator_at: Whole | None = setting(
        None, "The cache at which the coordinator sits. Default: one hop from every cache."
    )
    broadcast: bool = setting(
        False, "Equal payloads that a party sends in one round cost one transmission."
    )
    packet_loss: Number = setting(
        0.0,
        "Probability that a packet on the `link` must be sent again. Unlike `loss`, it costs "
        "airtime and energy, and changes no estimate.",
        le=0.99,
    )
    battery_mah: _Rate = setting(2500.0, "Capacity of a cache's battery, in mAh.")
    sensor_battery_mah: _Rate | None = setting(
        None, "Capacity of a sensor's battery, in mAh. Default: that of a cache's."
    )
    battery_self_discharge: Share = setting(
        0.015, "Share of its capacity that a battery loses in a year by itself."
    )
    board_idle_ma: _Amount = setting(
        0.015, "Current that a board draws all the time beside its radio, in mA."
    )
    step_seconds: _Rate | None = setting(
        None, "Length of a step, for battery life and duty cycle. Default: the data's own."
    )

    link_packet_bytes: _Bytes | None = setting(
        None, "Most bytes that a packet carries, `link_fragment_bytes` included."
    )
    link_fragment_bytes: _Bytes | None = setting(
        None, "Bytes of each packet that number the message and the fragment."
    )
    link_header_bytes: _Bytes | None = setting(None, "Bytes that the link adds to each packet.")
    link_ack_bytes: _Bytes | None = setting(
        None, "Bytes of the acknowledgement of each packet, or 0 for none."
    )
    link_turnaround_seconds: _Amount | None = setting(
        None, "Pause between a packet and its acknowledgement."
    )
    link_bits_per_second: _Rate | None = setting(None, "Speed on the air. Not for LoRa.")
    link_channel: Channel | None = setting(
        None, "Who takes turns: neighbours (shared), or only a party's own packets."
    )
    link_duty_cycle: _Rate | None = setting(
        None, "Share of the time for which a party may send: 0.01 is 1%.", le=1
    )
    link_send_ma: _Amount | None = setting(None, "Current while sending, in mA.")
    link_listen_ma: _Amount | None = setting(None, "Current while receiving or listening, in mA.")
    link_sleep_ma: _Amount | None = setting(None, "Current while asleep, in mA.")
    link_volts: _Rate | None = setting(None, "Voltage of the radio's supply.")

    link_spreading_factor: Count | None = setting(None, "LoRa's spreading factor.", ge=7, le=12)
    link_bandwidth_hz: Positive | None = setting(
        None, "LoRa's bandwidth, such as 125000.", ge=7_800, le=2_000_000
    )
    link_coding_rate: Count | None = setting(
        None, "LoRa's coding rate: 1 for 4/5, up to 4 for 4/8.", le=4
    )
    link_preamble: Count | None = setting(None, "Symbols in LoRa's preamble.", ge=6, le=65_535)
    link_implicit_header: bool | None = setting(None, "Leave out LoRa's own header.")
    link_low_rate: bool | None = setting(
        None, "LoRa's low-rate mode. Default: on if a symbol lasts over 16 ms."
    )
