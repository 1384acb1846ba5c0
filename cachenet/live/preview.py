"""`cachenet serve --preview`: what a feed's messages would become, with nothing stored."""

import math
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterator
from datetime import tzinfo

from paho.mqtt.client import MQTTMessage

from cachenet.base.text import counted, first_few
from cachenet.errors import RunError
from cachenet.live import times
from cachenet.live.broker import Subscriber
from cachenet.live.feeds import Feed, FeedReading, Sources
from cachenet.live.mqtt import is_stale, spare_words, topic_of

_SHOWN_PAYLOAD, _MOST_NAMED = 300, 10


class Preview:
    """Listens with a session of its own, so a running network loses no message to it."""

    def __init__(
        self, feed: Feed, sensors: Collection[str] | None, zone: tzinfo, missing: Collection[str]
    ) -> None:
        """`sensors` are the known ids, if any are. `missing` are the marks of no reading."""
        self._feed, self._sensors, self._zone = feed, sensors, zone
        self._missing = {times.as_number(each) for each in missing}
        self._sources, self._messages = Sources(math.inf), 0
        self._taken: Counter[str] = Counter()
        self._unknown: Counter[str] = Counter()

    def lines(self, seconds: float) -> Iterator[str]:
        """Listen for so long, and describe each message as it comes. Raises `RunError`."""
        broker, end = self._feed.broker, time.monotonic() + seconds
        listener, stopping = Subscriber(broker), threading.Event()
        for batch in listener.batches(stopping):
            if listener.trouble:
                raise RunError(f"the broker at {broker} {listener.trouble}")
            for message in batch:
                yield from self._described(message)
            if time.monotonic() > end:
                if not listener.subscribed.is_set():
                    raise RunError(f"the broker at {broker} does not answer: check --mqtt")
                stopping.set()

    def summary(self) -> Iterator[str]:
        """Say what came, and from whom nothing did."""
        if not self._messages:
            yield "No message came: wait longer, or check the filter and the broker's access list."
            return
        yield (
            f"{counted(self._messages, 'message')} gave {counted(self._taken.total(), 'reading')} "
            f"of {counted(len(self._taken), 'sensor')}. Nothing was stored."
        )
        silent = [each for each in self._sensors or () if each not in self._taken]
        for words, ids in (("Unknown ids", list(self._unknown)), ("No reading of", silent)):
            if ids:
                yield f"{words}: {first_few(ids, _MOST_NAMED)}"
        for _, words in list(self._sources.clashes.values())[:_MOST_NAMED]:
            yield words

    def _described(self, message: MQTTMessage) -> Iterator[str]:
        self._messages += 1
        topic, text = topic_of(message), message.payload[:_SHOWN_PAYLOAD].decode(errors="replace")
        ending = "…" if len(message.payload) > _SHOWN_PAYLOAD else ""
        yield f"{topic}  {' '.join(text.split())}{ending}"
        readings = self._feed.mapping.read(topic, bytes(message.payload), self._sensors or ())
        if not readings:
            yield "    ignored: it has no value; if it does, give --mqtt-value"
        for found in readings:
            yield f"    {self._verdict(found, message)}"

    def _verdict(self, found: FeedReading, message: MQTTMessage) -> str:
        sensor, given, value, fault = found.offer
        number = times.as_number(value)
        if found.spare:
            return spare_words(found)
        if fault or sensor is None:
            return f"rejected: {fault or 'it names no sensor: check --mqtt-id'}"
        if number is None or not math.isfinite(number) or number in self._missing:
            return f"{sensor}: rejected: {str(value)[:40]!r} is no reading"
        reading, when = f"{sensor} = {number:.10g}", "on arrival"
        if self._sensors is not None and sensor not in self._sensors:
            self._unknown[sensor] += 1
            return f"{reading}: rejected: --positions has no such sensor"
        if is_stale(found, message):
            return f"{reading}: ignored: it is retained and has no time, so its age is unknown"
        if given not in (None, ""):
            try:
                instant = times.parse_instant(given, self._zone)
            except ValueError as error:
                return f"{reading}: rejected: its time {error}, not {str(given)[:40]!r}"
            lag = times.now() - instant
            when = f"at {times.label(instant)}, {times.duration(abs(lag))} "
            when += "ago" if lag >= 0 else "ahead of this machine's clock"
        if not self._feed.merge and (fault := self._sources.vetted(found, 0).fault):
            return f"{reading}: rejected: {fault}"
        self._taken[sensor] += 1
        return f"{reading} {when}"
