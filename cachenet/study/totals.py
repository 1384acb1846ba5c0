"""A run's running totals, and the summary that follows from them."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from cachenet.base.stored_names import StoredNames
from cachenet.base.text import first_few
from cachenet.files.disk import FORMAT
from cachenet.recovery.interface import Status, worst
from cachenet.sim.protocol import transcript
from cachenet.sim.protocol.ledger import Ledger
from cachenet.sim.radio.meter import Meter
from cachenet.sim.scenario.experiment import Experiment
from cachenet.study.flags import Extremes, Flags
from cachenet.study.summary import DataFacts, FaultSpan, LinkTotals, Summary
from cachenet.study.traces import Trace
from cachenet.study.windows import SampledWindow, ScoredWindow
from cachenet.study.yardsticks import doubts
from cachenet.version import __version__
from cachenet.world.scores import Errors, FieldErrors

_MOST_NAMED = 10


@dataclass
class Totals:
    """All that is kept of the finished windows. Its size does not grow with their number."""

    windows: int = 0
    rounds: int = 0
    statuses: dict[str, int] = field(default_factory=dict)
    empty_windows: int = 0
    errors: Errors = field(default_factory=Errors)
    field_errors: FieldErrors = field(default_factory=FieldErrors)
    yardsticks: dict[str, FieldErrors] = field(default_factory=dict)
    field_steps: int = 0
    last_step: int = 0
    within_interval: int = 0
    with_interval: int = 0
    flags: Flags = field(default_factory=Flags)
    extremes: Extremes = field(default_factory=Extremes)
    said: list[str] = field(default_factory=list)
    """The method's own warnings."""
    unreliable_sent: int = 0
    unreliable_arrived: int = 0
    readings_sent: int = 0
    readings_stored: int = 0
    solve_seconds: float = 0.0
    total_seconds: float = 0.0
    efforts: dict[str, list[float]] = field(default_factory=dict)
    """By the cache's number: seconds of computing and of waiting, and its peak memory."""
    ledger: Ledger = field(default_factory=Ledger)
    """By link only."""
    meter: Meter | None = None
    trace: Trace = field(default_factory=Trace)
    split_windows: int = 0
    """Those in which the setting `conditions` left the graph in several parts."""

    def add_samples(self, experiment: Experiment, window: SampledWindow) -> None:
        """Enter what a window's samples decide, whatever the method makes of them."""
        for name, errors in window.yardsticks(experiment.dataset.positions).items():
            self.yardsticks[name] = self.yardsticks.get(name, FieldErrors()) + errors
        self.field_steps += len(window.field_steps)
        self.last_step = window.field_steps.stop - 1

    def add(self, experiment: Experiment, window: ScoredWindow) -> None:
        """Enter a solved window."""
        solution = window.solution
        self.add_samples(experiment, window)
        self.windows += 1
        self.rounds += solution.rounds
        self.statuses[window.status.value] = self.statuses.get(window.status, 0) + 1
        unfilled = not solution.estimates and bool(np.isnan(window.field).all())
        self.empty_windows += unfilled and window.status in (Status.CONVERGED, Status.FINISHED)
        if window.channel.losses:
            self.split_windows += len(window.channel.graph(experiment.job.graph).parts()) > 1
        self.errors += window.errors
        self.field_errors += window.field_errors
        unsampled = window.unsampled_errors
        self.within_interval += int(unsampled.within_interval)
        self.with_interval += int(unsampled.with_interval)
        self.flags.add(window)
        self.extremes.add(window, experiment.job.problem.bounds)
        said = (solution.estimates[cache].warning for cache in sorted(solution.estimates))
        self.said = list(dict.fromkeys([*self.said, *filter(None, said)]))[:_MOST_NAMED]
        self.unreliable_sent += solution.delivery.sent
        self.unreliable_arrived += solution.delivery.arrived
        self.readings_sent += window.readings_sent
        self.readings_stored = max(self.readings_stored, window.readings_stored)
        self.solve_seconds += window.seconds
        for cache, effort in solution.efforts.items():
            computing, waiting, memory = self.efforts.get(str(cache), (0.0, 0.0, 0))
            self.efforts[str(cache)] = [
                computing + effort.computing,
                waiting + effort.waiting,
                max(memory, effort.peak_memory),
            ]
        self.ledger.add(solution.ledger.link_rows())
        if experiment.scenario.trace:
            self.trace.add(window, experiment.new_meter())
        if self.meter:
            self.meter.add(transcript.rows(solution.transcript), solution.delivery, window.channel)
            self.meter.add_samples(window.readings_sent, window.truth[window.first_new :].size)

    def summary(self, experiment: Experiment, ending: Status = Status.CONVERGED) -> Summary:
        """The content of summary.json. `ending` is how the run as a whole ended."""
        scenario, dataset, job = experiment.scenario, experiment.dataset, experiment.job
        source, mean_and_idw = experiment.source, ("mean", "idw")
        yardsticks = {name: self.yardsticks.get(name, FieldErrors()) for name in mean_and_idw}
        summary: Summary = {
            "format": FORMAT,
            "cachenet": __version__,
            "method": job.method_name,
            "code": {"file": Path(source.path).name, "sha256": source.digest} if source else None,
            "stateful": job.method.stateful,
            "prior": scenario.prior if job.method.uses_prior else "own",
            "status": worst(ending, *map(Status, self.statuses)).value,
            "backend": scenario.backend,
            "encryption": scenario.encryption,
            "caches": scenario.caches,
            "sensors": len(dataset.sensors),
            "data": _about_data(experiment),
            "span": {
                "first": dataset.times[experiment.starts[0]] if self.windows else None,
                "last": dataset.times[self.last_step] if self.windows else None,
                "steps": self.field_steps,
            },
            "windows": self.windows,
            "rounds": self.rounds,
            "nmse": self.errors.nmse,
            "rmse": self.errors.rmse,
            "field_nmse": self.field_errors.nmse,
            "field_rmse": self.field_errors.rmse,
            "yardsticks": {
                name: {"field_nmse": errors.nmse, "field_rmse": errors.rmse}
                for name, errors in yardsticks.items()
            },
            "cover": self.within_interval / self.with_interval if self.with_interval else None,
            "flags": {
                "readings": self.flags.readings,
                "often": [dataset.sensors[sensor] for sensor in self.flags.often],
            },
            "faults": self._faults(experiment),
            "bytes": self.ledger.totals(),
            "arrived": self._arrived(),
            "readings": {"sent": self.readings_sent, "stored_per_cache": self.readings_stored},
            "seconds": {"total": self.total_seconds, "solve": self.solve_seconds},
            "warnings": [*dataset.warnings, *self._warnings(experiment)],
        }
        if experiment.conditions:
            summary["split_windows"] = self.split_windows
        if self.meter:
            summary["link"] = cast(LinkTotals, self.meter.summary())
        # A run that an earlier release began has no trace of its first windows.
        if self.trace.windows == self.windows > 0:
            summary["trace"] = self.trace.rows()
        return summary

    def _faults(self, experiment: Experiment) -> list[FaultSpan]:
        sensors, times = experiment.dataset.sensors, experiment.dataset.times
        return [
            {
                "sensor": sensors[sensor],
                "kind": kind,
                "since": times[first],
                "until": None if last is None else times[last],
            }
            for sensor, kind, first, last in self.flags.faults
        ]

    def _arrived(self) -> float | None:
        """The share of unreliable payloads that arrived. All others do, in the end."""
        if self.unreliable_sent:
            return self.unreliable_arrived / self.unreliable_sent
        return 1.0 if self.ledger.totals()["peer"] else None

    def _warnings(self, experiment: Experiment) -> list[str]:
        method = experiment.job.method
        counts = {**self.statuses, "empty": self.empty_windows, "split": self.split_windows}
        causes = {
            "round_limit": method.advice(Status.ROUND_LIMIT),
            "degraded": "were solved with a cache or link missing",
            "split": "had a graph that the conditions split, so each part went on by itself",
            "diverged": method.advice(Status.DIVERGED),
            "empty": "held no reading, so some steps may be left empty: try a longer --window",
        }
        warnings = [
            f"{counts[kind]} of {self.windows} windows {cause}"
            for kind, cause in causes.items()
            if counts.get(kind)
        ]
        often = [experiment.dataset.sensors[sensor] for sensor in self.flags.often]
        lasting = [
            f"{f['sensor']} ({f['kind']} since {f['since']})" for f in self._faults(experiment)
        ]
        for words, names in (
            ("are often flagged as faulty, and flags.csv has their readings", often),
            ("stayed wrong for some time, and were left out meanwhile", lasting),
        ):
            if names:
                warnings.append(f"these sensors {words}: {first_few(names, _MOST_NAMED)}")
        own_data = not experiment.dataset.synthetic
        warnings += self.extremes.warnings(advise=own_data and not experiment.scenario.bounds)
        warnings += self.meter.warnings() if self.meter else []
        return [*warnings, *self.said, *doubts(self.field_errors, self.errors, self.yardsticks)]

    def to_json(self) -> dict[str, Any]:
        """Give a copy that JSON can hold."""
        parts = {"ledger": self.ledger.link_rows(), "meter": self.meter and self.meter.to_json()}
        stored = {**_STORED.plain(replace(self, ledger=Ledger(), meter=None)), **parts}
        if not self.split_windows:
            del stored["split_windows"]  # An earlier release can then read the checkpoint.
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any], experiment: Experiment) -> "Totals":
        """Undo `to_json`. What an earlier release did not count starts from nothing."""
        ledger = Ledger()
        ledger.add(stored["ledger"])
        if meter := experiment.new_meter():
            meter.restore(stored["meter"])
        yardsticks = stored.get("yardsticks", {})
        parts: dict[str, Any] = {
            "errors": _STORED.build(Errors, stored["errors"]),
            "field_errors": _field_errors(stored["field_errors"]),
            "yardsticks": {name: _field_errors(each) for name, each in yardsticks.items()},
            "flags": _STORED.build(Flags, stored.get("flags", {})),
            "extremes": _STORED.build(Extremes, stored.get("extremes", {})),
            "trace": _STORED.build(Trace, stored.get("trace", {})),
            "ledger": ledger,
            "meter": meter,
        }
        return _STORED.build(cls, stored | parts)


_STORED = StoredNames(
    {
        Totals: "windows rounds statuses empty_windows errors field_errors yardsticks field_steps "
        "last_step within_interval with_interval flags extremes said unreliable_sent "
        "unreliable_arrived readings_sent readings_stored solve_seconds total_seconds efforts "
        "ledger meter trace split_windows",
        Errors: "ratios estimates unsampled_squares unsampled",
        FieldErrors: "squares energy errors",
        Flags: "sensors recent fresh lasting ended",
        Extremes: "negative_reading largest_reading lowest_estimate outside",
        Trace: "windows sums",
    }
)


def _field_errors(stored: dict[str, Any]) -> FieldErrors:
    return _STORED.build(FieldErrors, stored | {"errors": _STORED.build(Errors, stored["errors"])})


def _about_data(experiment: Experiment) -> DataFacts:
    dataset, files = experiment.dataset, experiment.scenario.readings
    name = "the synthetic field" if dataset.synthetic else "your readings"
    if files:
        first = Path(files[0])
        # A file's name says little if it is one of several, or is the usual one.
        name = first.parent.name if len(files) > 1 or first.stem == "readings" else first.name
    return {
        "name": name,
        "quantity": dataset.quantity,
        "unit": dataset.unit,
        "synthetic": dataset.synthetic,
        "steps": len(dataset.times),
        "step_seconds": dataset.step_seconds,
    }
