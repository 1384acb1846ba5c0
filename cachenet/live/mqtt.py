"""A cache's subscription to a broker: it stores the messages, and knows what is wrong with them."""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator, Sequence

from paho.mqtt.client import MQTTMessage

from cachenet.errors import StoreError
from cachenet.live import times
from cachenet.live.broker import SECONDS_TO_RETRY, Subscriber
from cachenet.live.feeds import Feed, FeedReading, Sources
from cachenet.live.intake import Intake, Offer
from cachenet.live.store import Store
from cachenet.live.times import SECOND

log = logging.getLogger(__name__)
_FILTER = "mqtt_filter"
_QUIET_STEPS, _LEAST_QUIET_SECONDS = 3, 5.0
_LEAST_PATIENCE_SECONDS = 3600.0
_LEAST_LAG = 600 * SECOND
_STEADY_LAGS = 3
_MOST_LINES, _MOST_NAMED = 1000, 3


class Subscription:
    """Hands a broker's messages to the intake, and acknowledges them once they are on the disk.

    Attributes:
        subscribed: Set while the broker is sending.
        ignored: How many messages carried no value, or were retained ones with no time.
    """

    def __init__(self, cache: int, intake: Intake, store: Store, feed: Feed) -> None:
        """Start to listen, in a thread. Raises `InputError`."""
        self._cache, self._intake, self._store, self._feed = cache, intake, store, feed
        config, broker = intake.config, feed.broker
        broker.check_readers(len(config.urls))
        self._recorded = store.fact(_FILTER)
        outdated = self._recorded if self._recorded != broker.topic else None
        self._listener = Subscriber(broker, f"cachenet-{config.identity}-{cache}", outdated)
        self.subscribed, self.ignored = self._listener.subscribed, 0
        self._quiet = max(_QUIET_STEPS * config.step / SECOND, _LEAST_QUIET_SECONDS)
        self._sources = Sources(max(self._quiet, _LEAST_PATIENCE_SECONDS))
        self._clocks = SlowClocks(max(_LEAST_LAG, config.grace))
        self._message_at = self._value_at = time.monotonic()
        self._said: set[tuple[str, str | None]] = set()
        self._link = self._disk = ""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Leave the broker, which keeps what comes meanwhile."""
        self._stopping.set()
        self._thread.join(1)

    def troubles(self) -> list[str]:
        """Give what is wrong with the feed now, for GET /health."""
        now, broker = time.monotonic(), self._feed.broker
        if self._disk:
            return [f"the broker's messages have to wait: {self._disk}"]
        if not self.subscribed.is_set() or not self._thread.is_alive():
            return [f"the broker {self._listener.trouble or 'is out of reach'}"]
        found = []
        if now > self._message_at + self._quiet:
            # A broker may grant a filter, and yet pass nothing that its access list denies.
            found.append(
                f"the broker has sent nothing under {broker.topic} for "
                f"{now - self._message_at:,.0f} s: check the filter, and its access list"
            )
        elif now > self._value_at + self._quiet:
            found.append("the broker's messages hold no value: check --mqtt-value")
        for recent in (self._sources.clashes, self._clocks.slow):
            lines = [words for when, words in list(recent.values()) if now < when + self._quiet]
            found += lines[:_MOST_NAMED]
            if len(lines) > _MOST_NAMED:
                found[-1] += f" (and so for {len(lines) - _MOST_NAMED:,} more sensors)"
        return found

    def _run(self) -> None:
        for batch in self._listener.batches(self._stopping):
            self._follow_link()
            readings = list(self._readings(batch))
            while readings and not self._stopping.is_set():
                try:
                    self._take(readings)
                    readings, self._disk = [], ""
                except StoreError as error:
                    # Until the disk has room, the broker holds these messages and those behind.
                    self._disk = str(error)
                    self._say("disk", None, f"the broker's messages have to wait: {error}")
                    self._stopping.wait(SECONDS_TO_RETRY)

    def _follow_link(self) -> None:
        listener, broker = self._listener, self._feed.broker
        if listener.trouble and listener.trouble != self._link:
            log.warning("cache %d: the broker at %s %s", self._cache, broker, listener.trouble)
        elif self._link and not listener.trouble:
            log.info("cache %d: the broker at %s answers", self._cache, broker)
            self._message_at = self._value_at = time.monotonic()
        self._link = listener.trouble
        # A lasting session keeps its filters, so the next start has to know this one.
        if self._recorded != broker.topic and not listener.outdated:
            with contextlib.suppress(StoreError):
                with self._store.transaction():
                    self._store.set_fact(_FILTER, broker.topic)
                self._recorded = broker.topic

    def _readings(self, batch: Sequence[MQTTMessage]) -> Iterator[FeedReading]:
        index, now = self._intake.config.index, time.monotonic()
        for message in batch:
            topic = topic_of(message)
            # The broker may still hold messages that an earlier filter matched.
            if not self._feed.broker.matches(topic):
                self.ignored += 1
                continue
            self._message_at = now
            found = self._feed.mapping.read(topic, bytes(message.payload), index)
            if found:
                self._value_at = now
            elif not self._intake.counts["accepted"]:
                words = f"a message in {topic[:200]} has no value: if it does, give --mqtt-value"
                self._say("value", None, words)
            fresh = [each for each in found if not is_stale(each, message)]
            self.ignored += not fresh
            for each in fresh:
                sensor = index.get(each.offer.sensor)
                if each.spare:
                    self._say("spare", each.offer.sensor, spare_words(each))
                elif sensor is None:
                    yield each
                else:
                    yield each._replace(offer=self._watched(each, now, retained=message.retain))

    def _watched(self, found: FeedReading, now: float, *, retained: bool) -> Offer:
        """Give a known sensor's offer, and say if its topics clash or its clock is slow."""
        offer = found.offer if self._feed.merge else self._sources.vetted(found, now)
        if not offer.fault and (clash := self._sources.clashes.get(offer.sensor)):
            self._say("clash", offer.sensor, clash[1])
        config = self._intake.config
        if config.clock == "wall" and offer.time is not None and not retained:
            with contextlib.suppress(ValueError):
                instant = times.parse_instant(offer.time, config.zone)
                if words := self._clocks.note(offer.sensor, instant, times.now(), now):
                    self._say("clock", offer.sensor, words)
        return offer

    def _take(self, readings: Sequence[FeedReading]) -> None:
        offers = (each.offer for each in readings)
        for position, sensor, rule, reason in self._intake.take(offers, shared=True)[1]:
            whose = f" of {sensor}" if sensor else ""
            topic = readings[position].topic[:200]
            self._say(rule, sensor, f"a reading{whose} in {topic} is rejected: {reason}")

    def _say(self, kind: str, sensor: str | None, words: str) -> None:
        """Log one line of each kind for each sensor, since a feed repeats itself."""
        # Unknown ids have no limit, so beyond this many lines they share one of each kind.
        if len(self._said) >= _MOST_LINES and sensor not in self._intake.config.index:
            sensor = None
        if (kind, sensor) not in self._said:
            self._said.add((kind, sensor))
            log.warning("cache %d: %s", self._cache, words)


class SlowClocks:
    """Tells a sensor whose clock is slow from one whose readings were held back.

    A backlog arrives all at once, so its lag shrinks from reading to reading. A slow clock's stays.

    Attributes:
        slow: By sensor, when its lag last proved steady, and words that say so.
    """

    def __init__(self, least: int) -> None:
        """A lag of less than `least` microseconds is no matter."""
        self._least = least
        self._last: dict[str, tuple[int, int, int]] = {}
        self.slow: dict[str, tuple[float, str]] = {}

    def note(self, sensor: str, instant: int, arrival: int, now: float) -> str:
        """Take a reading's own time and its arrival. Gives words for a reading that lags."""
        lag = arrival - instant
        before, lag_before, count = self._last.pop(sensor, (instant, lag, 0))
        if lag < self._least:
            self.slow.pop(sensor, None)
            return ""
        count = count + 1 if 2 * abs(lag - lag_before) < instant - before else 1
        self._last[sensor] = instant, lag, count
        old = f"{times.duration(lag)} old on arrival"
        remedy = "check its clock and --timezone, or give --mqtt-time arrival"
        if count >= _STEADY_LAGS:
            self.slow[sensor] = now, f"the readings of {sensor} are all {old}: {remedy}"
        return f"a reading of {sensor} was {old}; unless it was held back, {remedy}"


def topic_of(message: MQTTMessage) -> str:
    """Give a message's topic, or nothing if that is not text."""
    try:
        return message.topic
    except UnicodeError:
        return ""


def is_stale(found: FeedReading, message: MQTTMessage) -> bool:
    """Tell whether a reading is of unknown age: the broker retained it, and it has no time."""
    return bool(message.retain) and found.offer.time in (None, "")


def spare_words(found: FeedReading) -> str:
    """Say that a second value for one sensor is left out."""
    return (
        f"{found.spare} in {found.topic[:200]} is left out, since an earlier --mqtt-value feeds "
        f"{found.offer.sensor} too: if it is another sensor's, give each its --mqtt-id"
    )
