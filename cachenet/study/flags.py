"""What looks wrong in a run: faulty readings and sensors, and values that cannot be."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cachenet.base.text import counted
from cachenet.study.windows import ScoredWindow

# A sensor is often flagged from this many flags on, if they are this share of its samples.
_OFTEN, _OFTEN_SHARE = 4, 0.1
_MOST_ENDED_FAULTS = 1000
# A solver's tolerance may leave an estimate of zero this far under it, as a share of the largest.
_ROUNDING = 1e-6


@dataclass
class Flags:
    """The flagged readings, each counted once though windows overlap, and the lasting faults.

    It is a tally that JSON can hold, and that does not grow with the length of a run.
    """

    sensors: dict[str, list[int]] = field(default_factory=dict)
    """By the sensor's number: its flags, and its samples from its first flag on."""
    recent: list[list[int]] = field(default_factory=list)
    """[step, sensor] of the flags that a later window may give again."""
    fresh: list[list[int]] = field(default_factory=list)
    """Those of them that the last window was the first to give."""
    lasting: dict[str, list[Any]] = field(default_factory=dict)
    """By the sensor's number: the kind of its present fault, and that one's first step."""
    ended: list[list[Any]] = field(default_factory=list)
    """[sensor, kind, first step, last step] of the latest faults that are over."""

    def add(self, window: ScoredWindow) -> None:
        """Enter what any cache flagged in a window."""
        flagged = {
            (window.start + int(entry) // window.truth.shape[1], int(entry) % window.truth.shape[1])
            for estimate in window.solution.estimates.values()
            if estimate.flagged is not None
            for entry in estimate.flagged
        }
        known = {(step, sensor) for step, sensor in self.recent if step >= window.start}
        self.fresh = sorted(map(list, flagged - known))
        self.recent = sorted(map(list, flagged | known))
        for _, sensor in self.fresh:
            self.sensors.setdefault(str(sensor), [0, 0])[0] += 1
        samples = window.sampled[window.first_new :].sum(axis=0).tolist() if self.sensors else []
        for number, counts in self.sensors.items():
            counts[1] += samples[int(number)]
        if window.solution.estimates:
            self._follow_faults(window)

    def _follow_faults(self, window: ScoredWindow) -> None:
        last = window.start + len(window.truth) - 1
        now = {
            str(sensor): [kind, min(since, last)]
            for estimate in window.solution.estimates.values()
            for sensor, kind, since in estimate.faults
        }
        over = ([int(k), *fault, last] for k, fault in self.lasting.items() if k not in now)
        self.lasting, self.ended = now, [*self.ended, *over][-_MOST_ENDED_FAULTS:]

    @property
    def faults(self) -> list[list[Any]]:
        """[sensor, kind, first step, last step or None] of each lasting fault, the oldest first."""
        present = ([int(sensor), *fault, None] for sensor, fault in self.lasting.items())
        return sorted([*self.ended, *present], key=lambda fault: (fault[2], fault[0]))

    @property
    def readings(self) -> int:
        """How many readings were flagged."""
        return sum(flags for flags, _ in self.sensors.values())

    @property
    def often(self) -> list[int]:
        """The sensors that are often flagged, the worst first."""
        return [
            int(sensor)
            for sensor, (flags, samples) in sorted(self.sensors.items(), key=lambda x: -x[1][0])
            if flags >= max(_OFTEN, _OFTEN_SHARE * samples)
        ]


@dataclass
class Extremes:
    """What a run's readings and estimates say about the setting `bounds`."""

    negative_reading: bool = False
    largest_reading: float = 0.0
    lowest_estimate: float = 0.0
    outside: int = 0
    """How many readings lay outside the bounds."""

    def add(self, window: ScoredWindow, bounds: tuple[float, float]) -> None:
        """Enter a window's rows of field.csv."""
        readings = window.truth[window.field_rows]
        self.negative_reading |= bool((window.truth < 0).any())
        self.largest_reading = float(np.nanmax(readings, initial=self.largest_reading))
        self.lowest_estimate = float(np.nanmin(window.field, initial=self.lowest_estimate))
        self.outside += int(np.count_nonzero((readings < bounds[0]) | (readings > bounds[1])))

    def warnings(self, *, advise: bool) -> list[str]:
        """Give the warnings. `advise` says whether the user may still want to set bounds."""
        if self.outside:
            return [
                f"{counted(self.outside, 'reading')} lay outside `bounds`, so field.csv has "
                "estimates in their place: if they are error codes, name them with --missing"
            ]
        negative = self.lowest_estimate < -_ROUNDING * self.largest_reading
        if advise and negative and not self.negative_reading:
            return [
                f"estimates go down to {self.lowest_estimate:.3g}, though no reading is negative: "
                "if none can be, give --set 'bounds=[0,inf]'"
            ]
        return []
