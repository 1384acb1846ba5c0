"""The meter: it adds up what each window costs on a link, and gives the figures of a run.

It keeps a few sums for each party, so its memory does not grow with the run.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import InputError
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.channel import Channel, Delivery
from cachenet.sim.protocol.transcript import Rows
from cachenet.sim.radio.links import RadioLink, described_link
from cachenet.sim.radio.settings import RadioSettings
from cachenet.sim.radio.traffic import PHASES_IN_A_ROUND, Hops, Router, cliques
from cachenet.world.graph import Graph

_SUMS = ("packets", "bytes", "airtime", "awake")
_DUTY_PERIOD = 3600
"""The seconds within each of which the duty cycle must hold."""
_HOURS_IN_A_YEAR = 8766
_READING_BYTES = 8


class Meter:
    """What a run has cost so far on one link. Make one with `meter_for`."""

    def __init__(
        self,
        link: RadioLink,
        settings: RadioSettings,
        graph: Graph,
        step_seconds: float | None,
        stride: int,
    ) -> None:
        self._link, self._settings = link, settings
        self._step_seconds, self._stride = step_seconds, stride
        self._parties = [*graph.caches, COORDINATOR]
        self._whole = graph
        self._use(graph)
        self._attempts = _expected_attempts(settings.packet_loss, len(graph.caches))
        self._windows, self._delay, self._paused = 0, 0.0, 0.0
        self._readings = [0, 0]
        self._sums = {name: np.zeros(len(self._parties)) for name in _SUMS}

    def _use(self, graph: Graph) -> None:
        """Work out the paths, and who must take turns, on the graph of a window."""
        settings, groups = self._settings, cliques(graph)
        self._router = Router(graph, self._whole, settings.coordinator_at, settings.broadcast)
        self._graph, self._cliques = graph, np.zeros((len(groups), len(self._parties)))
        for number, group in enumerate(groups):
            self._cliques[number, group] = 1

    def add(
        self, rows: Rows, delivery: Delivery | None = None, channel: Channel | None = None
    ) -> None:
        """Enter one window, given its messages as `transcript.rows` gives them, and what it met.

        Call it for a window without messages too, since the caches sleep through that one.
        """
        self._windows += 1
        link, sums, delivery = self._link, self._sums, delivery or Delivery()
        channel, listening = channel or Channel(), [*delivery.radios, *delivery.listeners]
        if (graph := channel.graph(self._whole)) != self._graph:
            self._use(graph)
        hops, parties = self._router.hops(rows), len(self._parties)
        if not (len(hops.message) or listening):
            return
        rounds = hops.phase // PHASES_IN_A_ROUND
        on_rounds, on_caches = np.array(listening, np.int64).reshape(-1, 2).T
        # Which radios are on in which round. So far, those that send or listen unreliably.
        on = np.zeros((parties, max(rounds.max(initial=0), on_rounds.max(initial=0)) + 1), bool)
        on[on_caches[: len(delivery.radios)], on_rounds[: len(delivery.radios)]] = True
        once = on[hops.sender, rounds] & (hops.phase % PHASES_IN_A_ROUND == 0)
        on[on_caches, on_rounds] = True
        on[hops.sender, rounds] = on[hops.receiver[~once], rounds[~once]] = True

        packets, size, seconds = link.cut(hops.payload)
        attempts = np.where(once, 1.0, self._attempts[hops.audience])
        acks = packets * ((hops.audience == 1) & ~once)
        # The sender of a lost packet waits for the acknowledgement all the same.
        turns = attempts * (seconds + acks * link.ack_wait_seconds)
        lengths = self._round_lengths(hops, turns, packets, on.shape[1])
        # To find that nobody speaks, a radio must listen for as long as an empty packet takes.
        lengths[on_rounds] = np.maximum(lengths[on_rounds], link.cut(np.zeros(1, np.int64))[2])
        waiting = lengths * [delivery.waits.get(round_, 0) for round_ in range(len(lengths))]

        def by(party: Indices, amounts: Floats | Indices) -> Floats:
            return np.asarray(np.bincount(party, amounts, parties), np.float64)

        copies, acks_sent = attempts * hops.sent, by(hops.receiver, acks * hops.heard)
        airtime = by(hops.sender, copies * seconds) + acks_sent * link.ack_seconds
        sums["packets"] += by(hops.sender, copies * packets)
        sums["bytes"] += by(hops.sender, copies * size) + acks_sent * link.ack_bytes
        sums["airtime"] += airtime
        # While a round waits, the coordinator's radio is on as much as any cache's.
        shares = [channel.awake_share(cache) for cache in graph.caches]
        shares.append(max(shares))
        for share in set(shares):
            sums["awake"] += np.equal(shares, share) * (on @ (lengths + share * waiting))
        busy, longest = float((lengths + waiting).sum()), float(airtime.max())
        # A radio may spend an hour's allowance at once, but more only as the hours go by.
        spread = longest / link.duty_cycle if longest > link.duty_cycle * _DUTY_PERIOD else 0.0
        self._delay += max(busy, spread)
        self._paused += max(spread - busy, 0.0)

    def add_samples(self, sent: int, possible: int) -> None:
        """Enter that the sensors sent so many readings, of the `possible` ones of some steps."""
        self._readings = [self._readings[0] + sent, self._readings[1] + possible]

    def _round_lengths(self, hops: Hops, turn: Floats, packets: Indices, rounds: int) -> Floats:
        """Give the least time for each round, if each hop holds the channel for its `turn`.

        A phase lasts as long as the longest set of its turns that cannot overlap.
        """
        shape = len(self._parties), rounds * PHASES_IN_A_ROUND
        sending, receiving = (
            np.bincount(party * shape[1] + hops.phase, turn * once, math.prod(shape)).reshape(shape)
            for party, once in ((hops.sender, hops.sent), (hops.receiver, hops.heard))
        )
        if self._link.channel == "switched":
            longest = np.maximum(sending, receiving).max(axis=0)
        else:
            longest = (sending + receiving).max(axis=0)
        if self._link.channel == "shared":
            longest = np.maximum(longest, (self._cliques @ sending).max(axis=0, initial=0))
        if self._settings.coordinator_at is not None:
            # A packet makes its hops one after another, and the longest is at least the mean.
            journey = np.bincount(hops.message, turn / packets)
            np.maximum.at(longest, hops.phase, journey[hops.message])
        return np.asarray(longest.reshape(rounds, -1).sum(axis=1), np.float64)

    def parties(self) -> dict[int, dict[str, Any]]:
        """Give the figures of each cache and of `COORDINATOR`, as totals over the run.

        `delay` is the time for which the party was awake. `battery_days` is None for the
        coordinator, for a party that draws no current, and if the length of a step is unknown.
        """
        link, sums = self._link, self._sums
        # A network that cannot keep up never sleeps, and falls behind. The duty cycle's pauses are
        # left out here, or a battery would seem to last the longer for all that stays undone.
        busy = self._delay - self._paused
        elapsed = max(self._windows * self._stride * (self._step_seconds or 0), busy)
        figures = {}
        for index, party in enumerate(self._parties):
            airtime, awake = float(sums["airtime"][index]), float(sums["awake"][index])
            has_radio = party != COORDINATOR or awake > 0
            asleep = elapsed - awake if self._step_seconds and has_radio else 0
            listening = max(awake - airtime, 0)
            charge = link.send_ma * airtime + link.listen_ma * listening + link.sleep_ma * asleep
            days = None
            if self._step_seconds and charge and party != COORDINATOR:
                days = self._battery_days(self._settings.battery_mah, charge / elapsed)
            figures[party] = {
                "packets": round(sums["packets"][index]),
                "bytes": round(sums["bytes"][index]),
                "airtime": airtime,
                "delay": awake,
                "energy": link.volts * charge / 1000,
                "battery_days": days,
            }
        return figures

    def _sensor_battery_days(self) -> float | None:
        """Give the life of a sensor that is sampled as often as the average one.

        It sends each sampled reading to its cache in one hop, and sleeps at all other times.
        """
        link, settings, (sent, possible) = self._link, self._settings, self._readings
        if not (self._step_seconds and possible and link.volts):
            return None
        packets, _, seconds = link.cut(np.array(_READING_BYTES))
        each_second = sent / possible * self._attempts[1] / self._step_seconds
        sending, listening = each_second * seconds, each_second * packets * link.ack_wait_seconds
        asleep = max(1 - sending - listening, 0)
        radio = link.send_ma * sending + link.listen_ma * listening + link.sleep_ma * asleep
        return self._battery_days(settings.sensor_battery_mah or settings.battery_mah, float(radio))

    def _battery_days(self, capacity: float, radio_ma: float) -> float | None:
        """capacity / (the radio's mean current + the board's + the battery's own loss)."""
        own_loss = capacity * self._settings.battery_self_discharge / _HOURS_IN_A_YEAR
        current = radio_ma + self._settings.board_idle_ma + own_loss
        days = capacity / current / 24 if current else math.inf
        return days if math.isfinite(days) else None

    def summary(self) -> dict[str, Any]:
        """Give the "link" block of a run's summary: totals in seconds and joules, and verdicts."""
        parties = self.parties()
        days = {party: each["battery_days"] for party, each in parties.items()}
        first_empty = min(
            (party for party in days if days[party] is not None),
            # Rounded, so that the lowest number wins a tie whatever the order of the sums.
            key=lambda party: float(f"{days[party]:.12g}"),
            default=None,
        )
        shortest, step = self._shortest_step(), self._step_seconds

        def total(name: str) -> Any:
            return sum(each[name] for each in parties.values())

        return {
            "name": self._settings.link,
            "packets": total("packets"),
            "bytes": total("bytes"),
            "airtime": total("airtime"),
            "delay": self._delay,
            "energy": total("energy"),
            "battery_days": None if first_empty is None else days[first_empty],
            "sensor_battery_days": self._sensor_battery_days(),
            "first_empty": first_empty,
            "shortest_step": shortest,
            "keeps_up": None if shortest is None or step is None else shortest <= step,
            "step_seconds": step,
        }

    def warnings(self) -> list[str]:
        """Give what a user should know about the figures, one line each."""
        name, shortest, step = self._settings.link, self._shortest_step(), self._step_seconds
        if step is None:
            unknown = "the length of a step is unknown, so there is no battery life"
            return (
                [f"{unknown}: give it with --set step_seconds=SECONDS"] if self._link.volts else []
            )
        if shortest is None or shortest <= step:
            return []
        if self._allowance() > self._delay - self._paused:
            busiest = self._parties[int(self._sums["airtime"].argmax())]
            who = "the coordinator" if busiest == COORDINATOR else f"cache {busiest}"
            cause = f"{who} would exceed the duty cycle of {100 * self._link.duty_cycle:g}%"
        else:
            cause = f"a window takes at least {_seconds(self._delay / self._windows)}"
        return [
            f"{name} cannot keep up with a step of {_seconds(step)}, since {cause}: use steps of "
            f"at least {_seconds(shortest)}, a larger stride, or a method that sends less"
        ]

    def _allowance(self) -> float:
        """Give the time in which the duty cycle lets the busiest sender send what it has sent."""
        return float(self._sums["airtime"].max()) / self._link.duty_cycle

    def _shortest_step(self) -> float | None:
        steps = self._windows * self._stride
        return max(self._delay, self._allowance()) / steps if steps else None

    def to_json(self) -> dict[str, Any]:
        """Give everything entered so far, in a form that JSON stores exactly."""
        sums = {name: values.tolist() for name, values in self._sums.items()}
        times = {"delay": self._delay, "paused": self._paused}
        return {"windows": self._windows, "readings": self._readings, **times, **sums}

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Go on from what `to_json` gave, for a meter with the same settings and graph.

        Raises `KeyError`, `TypeError` or `ValueError` if `stored` is not that.
        """
        parties = len(self._parties)
        sums = {name: np.array(stored[name], np.float64).reshape(parties) for name in _SUMS}
        self._windows, self._delay = int(stored["windows"]), float(stored["delay"])
        self._paused, self._sums = float(stored.get("paused", 0)), sums
        self._readings = [int(count) for count in stored.get("readings", (0, 0))]


def meter_for(
    settings: RadioSettings, graph: Graph, data_step_seconds: float | None, stride: int
) -> Meter | None:
    """Give an empty meter for a run on `graph`, or None if the settings name no link.

    `data_step_seconds` is the data's own step, if it has one; the setting `step_seconds` comes
    before it. A window is solved every `stride` steps. Raises `InputError` for impossible figures.
    """
    if settings.link is None:
        return None
    link = described_link(settings.link, settings)
    if settings.coordinator_at is not None and settings.coordinator_at not in graph.caches:
        raise InputError(
            f"coordinator_at = {settings.coordinator_at} is not a cache: "
            f"use a number from 0 to {len(graph.caches) - 1}"
        )
    return Meter(link, settings, graph, settings.step_seconds or data_step_seconds, stride)


def _expected_attempts(loss: float, most_receivers: int) -> Floats:
    """Give, for each number k of receivers, how often a packet is sent until all k have it.

    It is the mean of the largest of k geometric variables: Σ (1 − (1 − pⁿ)ᵏ) over n ≥ 0.
    """
    terms = math.ceil(math.log(1e-20) / math.log(loss)) if loss else 0
    missing = loss ** np.arange(1, terms + 1)
    receivers = np.arange(most_receivers + 1)[:, None]
    return np.asarray(1 - np.expm1(receivers * np.log1p(-missing)).sum(axis=1))


def _seconds(value: float) -> str:
    """Write a time with at least four digits, rounded up so that advice to use it holds."""
    places = max(3 - math.floor(math.log10(value)), 0)
    return f"{math.ceil(round(value * 10**places, 6)) / 10**places:.12g} s"
