"""What a live network is: its sensors as they change, its clock, and its job for any of them."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.live.core.messages import NEVER, Change
from cachenet.sim.node.job import Job

PLACE, RETIRE, CLEAR = "place", "retire", "clear"
"""The kinds of `Change`."""
_KEPT = 8


@dataclass(frozen=True, eq=False)
class Sensors:
    """All sensors that a network has had up to some step. One that joins gets the next number.

    A method sees only the `active` ones, and numbers those from 0.

    Attributes:
        ids: By number.
        places: Each one's x and y, and then its latitude and longitude if it has them.
        coverage: For each cache, the active sensors that it samples.
        since: For each that has joined or moved, the first step at its present place.
        changed: The step of the last change.
    """

    ids: Sequence[str]
    places: Sequence[tuple[float, ...]]
    coverage: Sequence[Sequence[int]]
    since: dict[int, int] = field(default_factory=dict)
    changed: int = NEVER

    @cached_property
    def active(self) -> Indices:
        """The numbers of those that have not retired, in rising order."""
        return np.unique(np.concatenate([np.array(own, np.int64) for own in self.coverage]))

    @cached_property
    def index(self) -> dict[str, int]:
        """The number of each active sensor, by its id."""
        return {self.ids[number]: number for number in self.active.tolist()}

    @cached_property
    def positions(self) -> Floats:
        """(active, 2), on the plane."""
        return np.array([self.places[number][:2] for number in self.active.tolist()])

    def after(self, changes: Iterable[Change], centres: Floats) -> "Sensors":
        """Make some changes. The nearest cache gets a new sensor, and a moved one keeps its own."""
        numbers = {name: number for number, name in enumerate(self.ids)}
        places, since, changed = list(self.places), dict(self.since), self.changed
        coverage = [set(own) for own in self.coverage]
        for step, _, name, kind, place in changes:
            active = any(numbers.get(name) in own for own in coverage)
            if kind == RETIRE and active:
                coverage = [own - {numbers[name]} for own in coverage]
            elif kind == PLACE and not (active and places[numbers[name]] == place):
                number = numbers.setdefault(name, len(numbers))
                places[number : number + 1], since[number] = [place], step
                if not active:
                    coverage[np.linalg.norm(centres - place[:2], axis=1).argmin()].add(number)
            else:
                continue
            changed = step
        return Sensors(list(numbers), places, [sorted(own) for own in coverage], since, changed)

    def origins(self, old: "Sensors") -> list[int | None]:
        """Give each active sensor's place among the active ones of `old`, unless it is new."""
        known = {
            (old.ids[number], old.places[number], old.since.get(number)): at
            for at, number in enumerate(old.active.tolist())
        }
        return [known.get((self.ids[n], self.places[n], self.since.get(n))) for n in self.active]


@dataclass(frozen=True, eq=False)
class Design:
    """All that the coordinator's command says of a network. Lengths of time are microseconds.

    Attributes:
        job: That of the first sensors. Its graph and timeout hold for all others.
        first: The sensors that the network began with.
        centres: (C, 2), where the caches stand.
        step: The length of a step.
        grace: How long a step stays open after its end. None if the clock is manual.
        retention: How many steps' fields a cache keeps.
        lateness: How many closed steps still take readings.
        window: The longest window of any of its jobs.
        filling: Whether it fills gaps. None if that depends on how many readings come.
        model: A digest of all that a method's state depends on, apart from the sensors.
        build: Makes the job for some sensors, with the method's defaults for filling gaps or not.
            It raises `InputError` if the method does not suit them.
        has_dense: Whether those defaults differ.
        synthetic: Gives the (1, N) true field of the step with some number, if the caches are to
            sample that in place of readings.
    """

    job: Job
    first: Sensors
    centres: Floats
    step: int
    grace: int | None
    retention: int
    lateness: int
    window: int
    filling: bool | None
    model: str
    build: Callable[[Sensors, bool], Job]
    has_dense: bool = False
    synthetic: Callable[[int], Floats] | None = None
    _sensors: dict[tuple[Change, ...], Sensors] = field(default_factory=dict)
    _jobs: dict[tuple[Sensors, bool, tuple[int, ...]], Job] = field(default_factory=dict)

    @cached_property
    def spacing(self) -> int:
        """The most steps between two checkpoints. It is a power of 2."""
        return 1 << max(self._span.bit_length() - 3, 0)

    @cached_property
    def reach(self) -> int:
        """How many steps back a repair may begin."""
        return self._span + self.spacing

    @cached_property
    def readings_kept(self) -> int:
        """How many steps' readings a cache keeps. A repair needs a whole window before it."""
        return max(self.retention, self.reach + self.window + 1)

    @property
    def _span(self) -> int:
        # A late reading may wait for its repair about as long as it was late.
        return max(self.retention // 2, 2 * self.lateness, 2)

    def due(self, now: int) -> int:
        """Give the last step that the clock has closed."""
        return NEVER if self.grace is None else (now - self.grace) // self.step - 1

    def sensors(self, changes: Iterable[Change], step: int | None = None) -> Sensors:
        """Give the sensors at a step, or after all of the changes."""
        made = [each for each in changes if step is None or each.step <= step]
        key = tuple(sorted(each for each in made if each.kind != CLEAR))
        if not key:
            return self.first
        if (found := self._sensors.get(key)) is None:
            if len(self._sensors) >= _KEPT:
                self._sensors.clear()
            found = self._sensors[key] = self.first.after(key, self.centres)
        return found

    def job_for(self, sensors: Sensors, dense: bool, caches: tuple[int, ...]) -> Job:
        """Give the job of a part, in which the nearest cache stands in for one that is away."""
        if (job := self._jobs.get((sensors, dense, caches))) is None:
            if caches == self.job.graph.caches:
                job = self.build(sensors, dense)
            else:
                job = self._widened(self.job_for(sensors, dense, self.job.graph.caches), caches)
            if len(self._jobs) >= _KEPT:
                self._jobs.clear()
            self._jobs[sensors, dense, caches] = job
        return job

    def _widened(self, job: Job, caches: tuple[int, ...]) -> Job:
        problem, coverage = job.problem, list(job.problem.coverage)
        covered = np.concatenate([coverage[cache] for cache in caches])
        orphans = np.setdiff1d(np.arange(problem.sensors), covered)
        offsets = self.centres[list(caches), None] - problem.positions[orphans]
        nearest = np.linalg.norm(offsets, axis=2).argmin(axis=0)
        for at, cache in enumerate(caches):
            coverage[cache] = np.union1d(coverage[cache], orphans[nearest == at])
        plan = dataclasses.replace(problem.anchor_plan, coverage=coverage)
        return dataclasses.replace(job, problem=dataclasses.replace(problem, anchor_plan=plan))
