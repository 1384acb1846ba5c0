"""What a live network's routes know of it: its sensors, caches, clock and limits.

The coordinator sends every cache the configuration with the first sensors. A party keeps a copy on
its disk, and derives the present one from that and from the changes that it knows of.
"""

import zoneinfo
from collections.abc import Sequence
from datetime import UTC, tzinfo
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict

from cachenet.base.arrays import Floats
from cachenet.base.stored_names import attributes_by_name
from cachenet.errors import InputError
from cachenet.files.cells.degrees import Projection
from cachenet.live.core.design import Sensors
from cachenet.live.core.messages import NEVER
from cachenet.live.times import label
from cachenet.recovery.prior import Kernel

Clock = Literal["wall", "manual"]
# The last five are those of the `Kernel`. An attribute that is not here stops the import.
_ATTRIBUTES = attributes_by_name(
    "identity sensors positions degrees unit coverage centres edges urls method window seed kernel "
    "step clock grace retention lateness timezone missing synthetic centre "
    "length nugget memory broader shares"
)
_STORED_NAMES = {attribute: name for name, attribute in _ATTRIBUTES.items()}


class Config(BaseModel):
    """The description that all parties of a live network share.

    Attributes:
        identity: A random name, which tells one network's stored state from another's.
        sensors: The ids of all that there have been, by number.
        positions: Each sensor's x and y on a plane.
        degrees: Each sensor's latitude and longitude, if the user gave those.
        unit: The unit of `positions`, if it is known.
        coverage: For each cache, the sensors that it samples. One that has retired is in none.
        centres: Where each cache stands on the plane.
        edges: The pairs of neighbours.
        urls: Where each cache answers, once it has said so.
        method: The method's name.
        window: W, the number of steps that are solved together.
        seed: The scenario's seed.
        kernel: The covariance between places.
        step: The length of a step, in microseconds.
        clock: What closes a step: the time of day, or POST /advance.
        grace: How long a step stays open after its end, in microseconds.
        retention: How many steps a cache keeps.
        lateness: How many closed steps still take readings.
        timezone: The zone of times that name none.
        missing: Values that stand for no reading.
        synthetic: The settings of the synthetic field, if the caches feed themselves.
        centre: That of the `projection`, once the sensors are no longer the first.
    """

    model_config = ConfigDict(alias_generator=_STORED_NAMES.__getitem__, populate_by_name=True)

    identity: str = ""
    sensors: list[str]
    positions: list[tuple[float, float]]
    degrees: list[tuple[float, float]] | None
    unit: str
    coverage: list[list[int]]
    centres: list[tuple[float, float]]
    edges: list[tuple[int, int]]
    urls: list[str | None]
    method: str
    window: int
    seed: int
    kernel: Kernel
    step: int
    clock: Clock
    grace: int
    retention: int
    lateness: int = 0
    timezone: str | None
    missing: list[float]
    synthetic: dict[str, Any] | None
    centre: tuple[float, float] | None = None

    @classmethod
    def stored(cls, fact: Any) -> Self | None:
        """Give the configuration that a store holds, if it holds a sound one."""
        try:
            return cls.model_validate(fact)
        except ValueError:
            return None

    def as_fact(self) -> dict[str, Any]:
        """Give the form that `stored` takes."""
        return self.model_dump(mode="json", by_alias=True)

    def check_same(self, stored: "Config", holder: str) -> None:
        """Raise `InputError` unless what is stored under another configuration fits this one."""
        for differs, words in (
            (stored.sensors != self.sensors, "other sensors"),
            (stored.step != self.step, "another --step"),
            (stored.coverage != self.coverage, "other caches or another coverage"),
        ):
            if differs:
                raise InputError(
                    f"{holder} holds a network with {words}: start it as before, or give another "
                    "--state"
                )

    def first_sensors(self) -> Sensors:
        """Give its sensors in the form of the core."""
        degrees: Sequence[tuple[float, ...]] = self.degrees or [()] * len(self.sensors)
        places = [(*a, *b) for a, b in zip(self.positions, degrees, strict=True)]
        return Sensors(self.sensors, places, self.coverage)

    def with_sensors(
        self, sensors: Sensors | None, identity: str, urls: list[str | None], window: int
    ) -> "Config":
        """Give the configuration of a later time."""
        values = {name: getattr(self, name) for name in Config.model_fields}
        values |= {"identity": identity, "urls": urls, "window": window}
        if sensors and sensors.changed > NEVER:
            values |= {"sensors": sensors.ids, "coverage": sensors.coverage}
            values["positions"] = [each[:2] for each in sensors.places]
            if self.degrees:
                values["degrees"] = [each[2:] for each in sensors.places]
                values["centre"] = self.projection.latitude, self.projection.longitude
        return Config.model_construct(**values)

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each sensor's number, by its id, also if it has retired."""
        return {sensor: number for number, sensor in enumerate(self.sensors)}

    @cached_property
    def index(self) -> dict[str, int]:
        """The same, for those that have not retired."""
        active = {number for covered in self.coverage for number in covered}
        return {sensor: number for sensor, number in self.numbers.items() if number in active}

    @cached_property
    def projection(self) -> Projection:
        """Puts degrees on the plane. It stays that of the first sensors."""
        return (
            Projection(*self.centre) if self.centre else Projection.about(*np.array(self.degrees).T)
        )

    @cached_property
    def plane(self) -> Floats:
        """(N, 2), the positions."""
        return np.array(self.positions)

    @cached_property
    def takers(self) -> list[list[int]]:
        """For each sensor, the caches that cover it. The nearest is first, and is its own cache."""
        distances = np.linalg.norm(np.array(self.centres)[:, None] - self.plane, axis=2)
        takers: list[list[int]] = [[] for _ in self.sensors]
        for cache, covered in enumerate(self.coverage):
            for sensor in covered:
                takers[sensor].append(cache)
        return [sorted(own, key=distances[:, at].__getitem__) for at, own in enumerate(takers)]

    @cached_property
    def zone(self) -> tzinfo:
        """The zone of times that name none."""
        return zoneinfo.ZoneInfo(self.timezone) if self.timezone else UTC

    def label(self, step: int | None) -> str | None:
        """Give the time at which a step begins."""
        return None if step is None else label(step * self.step)

    def due(self, instant: int) -> int:
        """Give the last step that the wall clock has closed at this instant."""
        return (instant - self.grace) // self.step - 1

    def sensor_row(self, number: int) -> dict[str, Any]:
        """Give the entry in GET /sensors of a sensor that has not retired."""
        takers, (x, y) = self.takers[number], self.positions[number]
        row = {"sensor": self.sensors[number], "cache": takers[0], "url": self.urls[takers[0]]}
        row |= {"caches": takers, "x": x, "y": y}
        if self.degrees:
            row["lat"], row["lon"] = self.degrees[number]
        return row
