"""The rules by which a cache takes or rejects a reading, whether it came by HTTP or by MQTT.

A reading is accepted only if it will be used: it is on the disk, and its step is open or can be
solved again. Any cache takes any sensor's reading, and passes it on when its step is solved.
"""

import math
import threading
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from cachenet.errors import StoreError
from cachenet.live import times
from cachenet.live.config import Config
from cachenet.live.core.messages import NEVER
from cachenet.live.core.party import Reading
from cachenet.live.store import Store
from cachenet.live.times import DAY, SECOND

RULES = ("malformed", "unknown_sensor", "wrong_cache", "not_finite", "bad_clock", "late")
"""No reading breaks `wrong_cache`. It keeps its metric, which a dashboard may ask for."""
LARGEST = 1e100
"""Methods square their samples, and sum the squares."""
STEPS_AHEAD = 5000
"""How far a manual clock's readings may lead the last closed step."""
MOST_UNKNOWN = 200
_SKEW = {"wall": 300 * SECOND, "manual": DAY}
_STEPS_OF_TROUBLE, _LEAST_TROUBLE = 3, 30 * SECOND
_UNSET_CLOCK = range(-DAY, 365 * DAY)


class Offer(NamedTuple):
    """A reading as it was sent, with nothing checked. `fault` says why it could not be read."""

    sensor: Any = None
    time: Any = None
    value: Any = None
    fault: str = ""


class Rejection(NamedTuple):
    """Why the offer at `position` in its batch was not taken. `rule` is one of `RULES`."""

    position: int
    sensor: str | None
    rule: str
    reason: str


class _Broken(Exception):
    """Its arguments are the rule and the reason."""


class IntakeView(Protocol):
    """What the intake needs to know of its network, as it is now."""

    @property
    def config(self) -> Config:
        """The configuration."""

    @property
    def frozen(self) -> int:
        """The last step that can never be solved again."""


class UnknownIds:
    """Keeps the latest ids that reported but are unknown. Any thread may use it."""

    def __init__(self) -> None:
        self._unknown: dict[str, tuple[int, int]] = {}
        self._lock = threading.Lock()

    def note(self, rejections: Iterable[Rejection]) -> None:
        """Take in what `Intake.take` rejected."""
        now = times.now()
        with self._lock:
            for _, sensor, rule, _ in rejections:
                if sensor and rule == "unknown_sensor":
                    count, _ = self._unknown.pop(sensor, (0, 0))
                    self._unknown[sensor] = count + 1, now
                    if len(self._unknown) > MOST_UNKNOWN:
                        del self._unknown[next(iter(self._unknown))]

    def listed(self) -> list[dict[str, Any]]:
        """Give each id, its number of readings and the arrival of the last, in the ids' order."""
        with self._lock:
            entries = sorted(self._unknown.items())
        return [
            {"sensor": sensor, "readings": count, "last": times.label(last - last % SECOND)}
            for sensor, (count, last) in entries
        ]


class Intake:
    """Checks the readings that come to one cache, and stores the valid ones.

    Attributes:
        counts: How many readings were "accepted", and how many broke each rule.
        unknown: The ids that reported but are unknown.
    """

    def __init__(self, network: IntakeView, store: Store) -> None:
        self._network, self._store = network, store
        self.counts = Counter(dict.fromkeys(("accepted", *RULES), 0))
        self.unknown = UnknownIds()
        # By rule, the closed step and the instant of its last rejection, and the reason.
        self._dropped: dict[str, tuple[int, int, str]] = {}
        self._accepted = NEVER

    @property
    def config(self) -> Config:
        """The network's configuration."""
        return self._network.config

    def take(self, offers: Iterable[Offer], *, shared: bool = False) -> tuple[int, list[Rejection]]:
        """Store the valid offers. Give their number, and the rejections. Raises `StoreError`.

        They are `shared` if other caches may get the same ones, as from a broker.
        """
        readings, rejections, now = [], [], times.now()
        try:
            with self._store.transaction():
                config = self.config
                for position, offer in enumerate(offers):
                    try:
                        readings.append(self._checked(offer, config, now + position, shared))
                    except _Broken as broken:
                        named = sensor_id(offer.sensor)
                        rejections.append(Rejection(position, named and named[:200], *broken.args))
                self._store.add(readings)
        except StoreError as error:
            self._dropped["disk"] = self._store.closed, now, str(error)
            raise
        self.counts.update({"accepted": len(readings)} | Counter(each.rule for each in rejections))
        self.unknown.note(rejections)
        for each in {each.rule: each for each in rejections}.values():
            self._dropped[each.rule] = self._store.closed, now, each.reason
        if readings:
            # A broker has other devices too, and a sensor may say that it has no value.
            for rule in ("unknown_sensor", "not_finite", "disk"):
                self._dropped.pop(rule, None)
            self._accepted = self._store.closed
        return len(readings), rejections

    def troubles(self) -> list[str]:
        """Say why readings were dropped in the last few steps."""
        closed, now, is_wall = self._store.closed, times.now(), self.config.clock == "wall"
        return [
            f"readings were dropped lately: {reason}"
            for rule, (step, instant, reason) in list(self._dropped.items())
            if closed < step + _STEPS_OF_TROUBLE or (is_wall and now < instant + _LEAST_TROUBLE)
            if rule not in ("unknown_sensor", "not_finite")
            or self._accepted < step - _STEPS_OF_TROUBLE
        ]

    def _checked(self, offer: Offer, config: Config, now: int, shared: bool) -> Reading:
        if offer.fault:
            raise _Broken("malformed", offer.fault)
        if (name := sensor_id(offer.sensor)) is None:
            raise _Broken("malformed", "it names no sensor: give its id as `sensor`")
        if (sensor := config.index.get(name)) is None:
            why = "has retired" if name in config.numbers else "is unknown"
            raise _Broken("unknown_sensor", f"the sensor {why}: GET /sensors lists the ids")
        value, instant = self._value(offer.value, config), self._instant(offer.time, config, now)
        received = 0 if shared and offer.time in (None, "") else now
        reading = Reading(instant // config.step, sensor, instant, value, received)
        last = max(self._store.closed - config.lateness, self._network.frozen)
        # A sender that missed the answer may repeat a reading at any time.
        if reading.step <= last and not self._store.holds(reading):
            fix = "check the sensor's clock, or raise --lateness"
            if last > self._store.closed - config.lateness:
                fix = "a lost store, another method or an upgrade has made them so"
            raise _Broken(
                "late", f"it is late: the steps up to {config.label(last)} are final; {fix}"
            )
        if config.clock == "wall" and reading.step < now // config.step - config.retention:
            raise _Broken("late", "it is late: its step is older than the retention")
        return reading

    def _value(self, given: Any, config: Config) -> float:
        if (number := times.as_number(given)) is None:
            raise _Broken("malformed", f"its value should be a number, not {_shown(given)}")
        if not abs(number) <= LARGEST:
            size = "too large" if math.isfinite(number) else "not finite"
            raise _Broken("not_finite", f"its value is {size}: leave a missing reading out")
        if number in config.missing:
            raise _Broken("not_finite", f"its value {number:g} marks a missing reading")
        return number

    def _instant(self, given: Any, config: Config, now: int) -> int:
        closed = None if self._store.closed <= NEVER else self._store.closed
        opening = None if closed is None else (closed + 1) * config.step
        if given is None or given == "":
            if opening is None:
                return now
            # It arrived in the open step, by the network's clock, whatever this machine's says.
            return max(now, opening) if config.clock == "wall" else opening + now % config.step
        try:
            instant = times.parse_instant(given, config.zone)
        except ValueError as error:
            raise _Broken("malformed", f"its time {error}, not {_shown(given)}") from None
        if instant in _UNSET_CLOCK:
            raise _Broken("bad_clock", "its time is in 1970: set the sensor's clock, or send none")
        if instant > horizon(config, closed, now):
            raise _Broken(
                "bad_clock",
                f"its time {times.label(instant)} is in the future: check the sensor's clock and "
                "time zone, or send no time",
            )
        return instant


def horizon(config: Config, closed: int | None, now: int) -> int:
    """Give the last instant that is not absurdly far in the future."""
    last = now + _SKEW[config.clock]
    if config.clock == "wall" or closed is None:
        return last
    return max(last, (closed + 1 + STEPS_AHEAD) * config.step - 1)


def sensor_id(given: Any) -> str | None:
    """Give the id that a sender means by some text or a whole number."""
    return str(given).strip() or None if type(given) in (str, int) else None


def _shown(given: Any) -> str:
    if given is None or given == "":
        return "nothing"
    return repr(given[:40]) if type(given) is str else f"a {type(given).__name__}"
