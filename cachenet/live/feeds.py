"""What readings a broker's message holds, and whose they are. This needs no MQTT library.

`Mapping` finds every value in one message, and for each the nearest id and time. `Sources` looks
across messages, since a sensor that is fed from two places would get the mean of two quantities.
"""

import json
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice
from typing import Any, NamedTuple

from cachenet.errors import InputError
from cachenet.live.batches import MOST_BYTES, MOST_READINGS
from cachenet.live.broker import Broker
from cachenet.live.intake import Offer, sensor_id
from cachenet.live.times import as_number

_LEVELS = re.compile(r"topic:(\d{1,5})(-(\d{1,5})?)?")
_IDS = ("sensor", "end_device_ids.device_id", "deviceInfo.deviceName")
_TIMES = ("time", "received_at", "last_seen")
_WHOLE, _ARRIVAL, _EVERY = ".", "arrival", "*"
_MOST_LEVELS, _LONGEST_NAME = 16, 1000
_ABSENT = object()


class FeedReading(NamedTuple):
    """One reading of a message.

    Attributes:
        offer: The reading.
        topic: Where it came from.
        entity: What the topic and the keys say after the sensor's id, such as `humidity/state`.
        spare: The place of the value, if an earlier place gave the same sensor one already.
    """

    offer: Offer
    topic: str
    entity: str = ""
    spare: str = ""


class _Value(NamedTuple):
    """A value, the items that hold it with the path to each, and the key that a * stood for."""

    content: Any
    holders: tuple[tuple[str, Any], ...]
    key: str = ""


@dataclass(frozen=True)
class Mapping:
    """Where a message has its sensors' ids, their values and their times.

    Each is a list of places, and an empty one stands for the defaults in docs/feeds.md. A place is
    a path in a JSON payload, with dots between its keys, and * for any key. An id may also be at
    `topic:N`, `topic:N-M` or `topic:N-`, some levels of the topic, counted from 1. A value may be
    at ".", the bare payload, and a time at "arrival".
    """

    ids: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    times: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for place in self.ids:
            span = _LEVELS.fullmatch(place)
            sound = span and 0 < int(span[1]) <= int(span[3] or span[1])
            if place.startswith("topic:") and not sound:
                raise InputError(
                    f"--mqtt-id {place} should be like topic:2, topic:2-3 or topic:2-, with the "
                    "levels counted from 1"
                )

    def read(self, topic: str, payload: bytes, sensors: Collection[str]) -> list[FeedReading]:
        """Give the readings in a message. One that cannot be read gives an offer with a fault."""

        def faulty(words: str) -> list[FeedReading]:
            return [FeedReading(Offer(fault=words), topic)]

        if len(payload) > MOST_BYTES:
            return faulty(f"its payload has more than {MOST_BYTES // 2**20} MiB")
        text = payload.decode("utf-8-sig", "replace").strip()
        try:
            values = list(islice(self._values(text), MOST_READINGS + 1))
        except (ValueError, RecursionError):
            return faulty("its payload is not valid JSON")
        if len(values) > MOST_READINGS:
            return faulty(f"its payload has more than {MOST_READINGS:,} readings")
        names = _Topic(topic, sensors, is_json=text.startswith("{"))
        # If a message has several of the values, the n-th --mqtt-id goes with the n-th value.
        paired = len({number for number, _ in values}) > 1 and len(self.ids) == len(self.values)
        found: list[FeedReading] = []
        first_place: dict[str | None, int] = {}
        for number, value in values:
            id_places = _beside(self.ids or _IDS, self.values, number, paired)
            sensor, entity = self._sensor(value, id_places, names)
            spare = first_place.setdefault(sensor, number) != number
            offer = self._offer(sensor, value, number)
            found.append(FeedReading(offer, topic, entity, self.values[number] if spare else ""))
        return found

    def _values(self, text: str) -> Iterator[tuple[int, _Value]]:
        """Yield every value, with the number of its place."""
        places = self.values or ("value",)
        # A line of a log may begin with a bracket too.
        if text.startswith("{") or (text.startswith("[") and text[1:].lstrip().startswith("{")):
            content = json.loads(text)
            for number, place in enumerate(places):
                for value in _follow(place, 0, content, (("", content),)):
                    if value.key not in self._not_values:
                        yield number, value
        elif text and (not self.values or _WHOLE in places):
            yield places.index(_WHOLE) if self.values else 0, _Value(text.strip('"'), ())

    @cached_property
    def _not_values(self) -> set[str]:
        return {*(self.ids or _IDS), *(self.times or _TIMES)}

    def _sensor(
        self, value: _Value, places: Sequence[str], topic: "_Topic"
    ) -> tuple[str | None, str]:
        """Give the id of a value's sensor, and its entity."""
        for place in places:
            if span := _LEVELS.fullmatch(place):
                last = int(span[3]) if span[3] else None if span[2] else int(span[1])
                if named := topic.span(int(span[1]) - 1, last):
                    return named[0], _joined(named[1], value.key)
            elif (given := _look_up(place, value)) is not _ABSENT:
                return sensor_id(_short(given)), ""
        if self.ids:
            return None, ""
        name, rest = topic.known or (topic.text, "")
        for device in (name, *topic.levels) if value.key else ():
            if (probe := _joined(device, value.key)) in topic.sensors:
                return probe, ""
        if value.key and (value.key in topic.sensors or not topic.known):
            return value.key, ""
        return name, _joined(rest, value.key)

    def _offer(self, sensor: str | None, value: _Value, number: int) -> Offer:
        for place in _beside(self.times or _TIMES, self.values, number, False):
            if (time := _look_up(place, value)) is not _ABSENT:
                return Offer(sensor, time, value.content)
        if self.times and _ARRIVAL not in self.times:
            return Offer(sensor, fault=f"it has no time at {self.times[0]}: check --mqtt-time")
        return Offer(sensor, None, value.content)


class Feed(NamedTuple):
    """A broker's messages, and how to read them. With `merge`, a sensor may have many topics."""

    broker: Broker
    mapping: Mapping = Mapping()
    merge: bool = False


class Sources:
    """Notices a sensor that is fed from several places.

    Different quantities under one id, such as `a/temperature` and `a/humidity`, are never averaged.
    The first that came feeds the sensor, until it has been silent for `patience` seconds. Of the
    topics `pantry` and `cellar/pantry`, only the shorter feeds it. Topics that differ otherwise,
    such as those of two gateways, may well carry one quantity, and are only reported.

    Attributes:
        clashes: By sensor, when it was last fed from a second place, and words that say so.
    """

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._held: dict[str, tuple[float, FeedReading]] = {}
        self.clashes: dict[str, tuple[float, str]] = {}

    def vetted(self, found: FeedReading, now: float) -> Offer:
        """Give the offer of a known sensor, or one with a fault in its place."""
        offer = found.offer
        if as_number(offer.value) is None:
            return offer
        heard, held = self._held.get(offer.sensor, (now, found))
        if (held.topic, held.entity) != (found.topic, found.entity):
            both = f"{_origin(held)} and {_origin(found)} both feed the sensor {offer.sensor}"
            remedy = "narrow the filter or --mqtt-value, or give --mqtt-merge if they are alike"
            is_in_topics = offer.sensor in held.topic and offer.sensor in found.topic
            longer = found.topic.count("/") - held.topic.count("/") if is_in_topics else 0
            if held.entity == found.entity and not longer:
                self.clashes[offer.sensor] = now, f"{both}, and both are stored: {remedy}"
            elif longer < 0 or now > heard + self._patience:
                self.clashes[offer.sensor] = now, f"{both}, and the second takes over: {remedy}"
            else:
                words = f"{both}, and only the first is stored: {remedy}"
                self.clashes[offer.sensor] = now, words
                return Offer(offer.sensor, fault=words)
        self._held[offer.sensor] = now, found._replace(offer=Offer())
        return offer


class _Topic:
    """The ids that one topic may hold. Each comes with the levels that follow it."""

    def __init__(self, topic: str, sensors: Collection[str], *, is_json: bool) -> None:
        self.text, self.sensors, self._is_json = _short(topic), sensors, is_json
        self.levels = self.text.split("/", _MOST_LEVELS)

    def span(self, first: int, end: int | None) -> tuple[str, str] | None:
        levels = self.levels
        if (end or first + 1) > len(levels):
            return None
        return "/".join(levels[first:end]).strip(), "/".join(levels[end or len(levels) :])

    @cached_property
    def known(self) -> tuple[str, str] | None:
        """The longest run of levels that is a sensor's id, and of those the last."""
        count = len(self.levels)
        spans = [(at, at + n) for n in range(count, 0, -1) for at in range(count - n, -1, -1)]
        # Zigbee2MQTT ends a state's topic with the name, so pantry/freezer is not pantry.
        is_state = self._is_json and self.levels[0] == "zigbee2mqtt"
        named = (self.span(at, end) for at, end in spans if end == count or not is_state)
        return next((each for each in named if each and each[0] in self.sensors), None)


def _follow(
    path: str, at: int, content: Any, holders: tuple[tuple[str, Any], ...], key: str = ""
) -> Iterator[_Value]:
    """Yield what `path[at:]` leads to. A * leads into every item, and so does any list."""
    rest = path[at:]
    head = rest.partition(".")[0]
    if at > len(path):
        yield _Value(content, holders, key)
    # A key may have a dot of its own, as Tasmota's PM2.5 has.
    elif (item := _item(content, rest)) is not _ABSENT:
        yield _Value(item, holders, key)
    elif (item := _item(content, head)) is not _ABSENT:
        yield from _follow(path, at + len(head) + 1, item, holders, key)
    elif isinstance(content, list) and not head.isdecimal():
        if head == _EVERY:
            at += len("*.")
        for item in content:
            yield from _follow(path, at, item, (*holders, (path[:at], item)), key)
    elif isinstance(content, dict) and head == _EVERY:
        for name, item in content.items():
            yield from _follow(path, at + 2, item, (*holders, (path[: at + 2], item)), _short(name))


def _item(content: Any, key: str) -> Any:
    if isinstance(content, list) and key.isdecimal() and int(key) < len(content):
        return content[int(key)]
    return content.get(key, _ABSENT) if isinstance(content, dict) else _ABSENT


def _look_up(place: str, value: _Value) -> Any:
    """Give what is at a place, in the innermost of the items that hold a value."""
    # Only a payload of lists within lists has more, and its depth must not multiply the work.
    for prefix, content in reversed(value.holders[:1] + value.holders[1:][-4:]):
        path = place.removeprefix(prefix)
        while content is not _ABSENT and path:
            if (item := _item(content, path)) is not _ABSENT:
                return item
            head, _, path = path.partition(".")
            content = _item(content, head)
    return _ABSENT


@cache
def _beside(
    places: tuple[str, ...], values: tuple[str, ...], number: int, paired: bool
) -> Sequence[str]:
    """Order the places of an id or a time for one of the values, and drop those of the others.

    With DS18B20-2.Temperature, DS18B20-2.Id comes first, and DS18B20-1.Id is no choice at all.
    """

    def shared(place: str, value: str) -> int:
        pairs = list(zip(place.split(".")[:-1], value.split(".")[:-1], strict=False))
        return next((at for at, (a, b) in enumerate(pairs) if a != b), len(pairs))

    if len(values) < 2:
        return places
    own = [shared(place, values[number]) for place in places]
    kept = [
        at
        for at, place in enumerate(places)
        if not any(own) or all(shared(place, value) <= own[at] for value in values)
    ]
    return [places[at] for at in sorted(kept, key=lambda at: (-own[at], paired and at != number))]


def _short(given: Any) -> Any:
    """Many readings may share one name, so its length must not multiply the work."""
    return given[:_LONGEST_NAME] if isinstance(given, str) else given


def _joined(first: str, second: str) -> str:
    return f"{first}/{second}" if first and second else first or second


def _origin(found: FeedReading) -> str:
    is_in_topic = found.topic.endswith(found.entity)
    return found.topic[:200] + ("" if is_in_topic else f" ({found.entity[:200]})")
