"""What a study's finished runs come to. Every mean over seeds is taken here.

Settings are only read, and never built, so nothing here can import a method's code.
"""

import functools
import itertools
import math
import re
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cachenet.sim.scenario.study_file import Values
from cachenet.study.plan import Point, Run, Study, assignments
from cachenet.study.summary import Outcome, Summary, measures_in, measures_of, telling_error
from cachenet.study.traces import COSTS, aligned, cost_to_target

Summaries = Mapping[Run, Summary]
Record = dict[str, Any]
ROUNDING = 1e-6
"""Errors that differ by less than this share are the same."""
_TRACED = ("nmse", "rmse", "disagreement")
_MOST_WARNINGS = 10


class Mean(NamedTuple):
    """A mean over seeds, half the width of its 95% interval, and the least value. NaN if none."""

    value: float
    margin: float
    least: float

    @classmethod
    def of(cls, values: Iterable[float | None]) -> "Mean":
        """Student's interval is m ± t(0.975, n − 1) s / √n, which needs n ≥ 2."""
        known = [value for value in values if value is not None]
        if len(known) < 2:
            return cls(known[0], math.nan, known[0]) if known else cls(*[math.nan] * 3)
        from scipy.special import stdtrit

        spread = statistics.stdev(known) / math.sqrt(len(known))
        margin = float(stdtrit(len(known) - 1, 0.975)) * spread
        return cls(statistics.fmean(known), margin, min(known))

    def columns(self, name: str, floor: float = -math.inf) -> Record:
        """Give NAME_mean, NAME_low and NAME_high. The interval is cut off at `floor`."""
        low, high = max(self.value - self.margin, floor), self.value + self.margin
        parts = {f"{name}_mean": self.value, f"{name}_low": low, f"{name}_high": high}
        return {key: None if math.isnan(part) else part for key, part in parts.items()}


class TrialScore(NamedTuple):
    """How a candidate did in its trials. The least wins, and an unknown figure is infinite."""

    unsound: int
    overhead: float
    """To the target, if that is what the point is tuned for, and every trial reached it."""
    error: float


class TraceStep(NamedTuple):
    """A point's means after one round: bytes so far in a window, and each of `_TRACED`."""

    round: int
    overhead: float
    means: Mapping[str, Mean]


@dataclass(frozen=True, eq=False)
class PointResult:
    """A point with its finished runs, by seed, and the settings that tuning chose for it."""

    point: Point
    by_seed: Mapping[int, Outcome]
    chosen: Values
    target: float | None = None

    @property
    def label(self) -> str:
        return self.point.label

    @property
    def runs(self) -> list[Outcome]:
        return list(self.by_seed.values())

    @property
    def converged(self) -> int:
        """The runs that met their method's stopping rule."""
        return sum(run.status == "converged" for run in self.runs)

    @property
    def convergence(self) -> str:
        """Say how many runs converged, unless the method has no stopping rule."""
        if self.runs and all(run.status == "finished" for run in self.runs):
            return "finished"
        return f"{self.converged}/{len(self.runs)}"

    @property
    def keeps_up(self) -> bool:
        return all(run.keeps_up for run in self.runs)

    @property
    def needs_coordinator(self) -> bool:
        return any(run.needs_coordinator for run in self.runs)

    def is_sound(self, error: str) -> bool:
        """Say whether the mean error can be trusted. One without a diverged run would flatter."""
        return all(run.is_sound(error) for run in self.runs)

    def mean(self, measure: Callable[[Outcome], float | None]) -> Mean:
        """Average a measure over the runs that have it."""
        return Mean.of(map(measure, self.runs))

    def error(self, name: str) -> Mean:
        """Average one of the summaries' errors."""
        return self.mean(lambda run: run.error(name))

    def bytes(self, kind: str) -> Mean:
        """Average the bytes of one class in a window."""
        return self.mean(lambda run: run.per_window(run.summary["bytes"][kind]))

    @property
    def reached_target(self) -> int:
        """The runs whose cache error came down to the study's target, and stayed there."""
        return sum(cost_to_target(run, self.target, "overhead") is not None for run in self.runs)

    def to_target(self, quantity: str) -> Mean | None:
        """Average the "overhead", "rounds", "airtime" or "energy" of a window up to the target.

        Give None unless every run reached it, since a mean over only those that did would flatter.
        """
        return _mean_to_target(self.runs, self.target, quantity)

    def yardsticks(self, error: str) -> dict[str, Mean]:
        """Average each yardstick, by its name."""
        levels = [run.yardsticks(error) for run in self.runs]
        return {name: Mean.of(each.get(name) for each in levels) for name in levels[0]}

    def excess(self, other: "PointResult", error: str) -> Mean:
        """Give this point's error minus the other's. Seeds are shared, so they are paired."""
        pairs = (
            (run.error(error), other.by_seed[seed].error(error))
            for seed, run in self.by_seed.items()
            if seed in other.by_seed
        )
        return Mean.of(a - b for a, b in pairs if a is not None and b is not None)

    def loses_to(self, other: "PointResult", error: str) -> bool:
        """Say whether the 95% interval of the paired differences lies above zero."""
        excess = self.excess(other, error)
        return excess.value - excess.margin > ROUNDING * other.error(error).value

    @functools.cached_property
    def trace(self) -> list[TraceStep]:
        """Empty unless every run was traced."""
        traces = [{row["round"]: row for row in run.summary.get("trace", ())} for run in self.runs]
        by_round: dict[int, list[Any]] = aligned(traces) if all(traces) else {}
        return [
            TraceStep(
                round_,
                statistics.fmean(row["overhead"] for row in rows),
                {name: Mean.of(row[name] for row in rows) for name in _TRACED},
            )
            for round_, rows in by_round.items()
        ]


@dataclass(frozen=True)
class Results:
    """A study, and the summaries of those of its runs and trials that are done."""

    study: Study
    summaries: Summaries

    @functools.cached_property
    def points(self) -> list[PointResult]:
        """Those that have a finished run, in the plan's order."""
        found = []
        for number, point in enumerate(self.study.points):
            chosen = self.chosen(number)
            by_seed = {
                seed: Outcome(summary, point.settings | chosen, point.label)
                for seed in self.study.seeds
                if (summary := self.summaries.get(Run(number, seed)))
            }
            found += [PointResult(point, by_seed, chosen, self.study.target)] if by_seed else []
        return found

    @property
    def runs(self) -> list[Outcome]:
        return [run for point in self.points for run in point.runs]

    @functools.cached_property
    def error(self) -> str:
        """What tables and plots show: "nmse" or "rmse"."""
        return telling_error(self.summaries.values())

    @property
    def unit(self) -> str:
        """The unit of the readings, if all runs have the same."""
        units = {run.unit for run in self.runs}
        return units.pop() if len(units) == 1 else ""

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(point.label for point in self.study.points))

    def values_of(self, key: str) -> list[Any]:
        """Give the values that a varied setting takes, and none if it has no effect at all."""
        values = (point.values[key] for point in self.study.points)
        return list(dict.fromkeys(value for value in values if value is not None))

    @functools.cached_property
    def conditions(self) -> list[tuple[Values, list[PointResult]]]:
        """Each combination of the varied settings, with the points that hold for it."""
        axes = {key: values for key in self.study.axes if (values := self.values_of(key))}
        places: dict[tuple[Any, ...], list[int]] = {}
        for number, each in enumerate(self.points):
            places.setdefault(tuple(each.point.values[key] for key in axes), []).append(number)
        # A point holds for all the values of a setting in which it has None.
        gaps, found = {tuple(value is None for value in place) for place in places}, []
        for combination in itertools.product(*axes.values()):
            keys = (
                tuple(None if free else value for free, value in zip(gap, combination, strict=True))
                for gap in gaps
            )
            if numbers := sorted(number for key in keys for number in places.get(key, ())):
                condition = dict(zip(axes, combination, strict=True))
                found.append((condition, [self.points[number] for number in numbers]))
        return found

    def chosen(self, point: int) -> Values:
        """Give the candidate that has the least `TrialScore`, once the point's trials are done."""
        scores = self._trial_scores(point)
        return self.study.points[point].candidates[scores.index(min(scores))] if scores else {}

    def warnings(self) -> list[str]:
        """Give the runs' commonest warnings. Those that differ only in numbers count as one."""
        alike: dict[str, list[tuple[str, PointResult]]] = {}
        for point in self.points:
            for text in (text for run in point.runs for text in run.summary["warnings"]):
                alike.setdefault(re.sub(r"\d[\d.,e+-]*", "", text), []).append((text, point))
        found = []
        for group in sorted(alike.values(), key=len, reverse=True)[:_MOST_WARNINGS]:
            labels = dict.fromkeys(point.label for _, point in group)
            whose = f" (of {', '.join(labels)})" if len(labels) < len(self.labels) else ""
            example = ", for example" if len({text for text, _ in group}) > 1 else ""
            count = f"{len(group):,} of {len(self.runs):,}"
            found.append(f"in {count} runs{whose}{example}: {group[0][0]}")
        return found

    def point_records(self) -> list[Record]:
        """Give the rows of sweep.csv."""
        names, costs, records = self.measures, self.costs, []
        for each in self.points:
            measured = [measures_of(run.summary) for run in each.runs]
            record: Record = {
                "runs": len(measured),
                "converged": each.converged,
                "scored": sum(run["nmse"] is not None for run in measured),
            }
            for name in names:
                record |= Mean.of(run[name] for run in measured).columns(name)
            roles = _roles(each) | ({"reached_target": each.reached_target} if costs else {})
            for cost in costs:
                name, mean = f"{cost}_to_target", each.to_target(cost) or Mean.of(())
                roles |= {k.removesuffix("_mean"): v for k, v in mean.columns(name).items()}
            records.append(self._record(each, record, roles))
        return records

    def run_records(self) -> list[Record]:
        """Give the rows of runs.csv."""
        names, costs, records = self.measures, self.costs, []
        for each in self.points:
            for seed, run in each.by_seed.items():
                measured = measures_of(run.summary)
                record = {"seed": seed, "status": run.status} | {k: measured[k] for k in names}
                spent = {f"{c}_to_target": cost_to_target(run, each.target, c) for c in costs}
                records.append(self._record(each, record, _roles(each) | spent))
        return records

    def comparison_records(self) -> list[Record]:
        """Give the rows of compare.csv."""
        return [
            {"method": run.method, "prior": run.summary["prior"], "status": run.status}
            | {key: value for key, value in record.items() if key not in ("seed", "method")}
            # Where the prior is varied, it is as that setting's column has it.
            for run, record in zip(self.runs, self.run_records(), strict=True)
        ]

    def trace_records(self) -> list[Record]:
        """Give the rows of traces.csv."""
        return [
            {"label": each.label, **each.point.values}
            | {"round": step.round, "overhead": step.overhead}
            | {
                k: v
                for name, mean in step.means.items()
                for k, v in mean.columns(name, 0.0).items()
            }
            for each in self.points
            for step in each.trace
        ]

    def tuning_records(self) -> list[Record]:
        """Give the rows of tuning.csv: one for each candidate of each point whose trials ended."""
        records = []
        for_overhead = any(point.tune_for == "overhead" for point in self.study.points)
        for number, point in enumerate(self.study.points):
            chosen = self.chosen(number)
            for candidate, score in zip(point.candidates, self._trial_scores(number), strict=False):
                record = {"label": point.label, **point.values, "candidate": assignments(candidate)}
                record |= {f"{self.error}_mean": _finite(score.error), "unsound": score.unsound}
                record["chosen"] = candidate is chosen
                if for_overhead:
                    record["overhead_to_target"] = _finite(score.overhead)
                records.append(record)
        return records

    @property
    def measures(self) -> tuple[str, ...]:
        return measures_in([run.summary for run in self.runs])

    @property
    def costs(self) -> tuple[str, ...]:
        """The quantities that `PointResult.to_target` can give in this study."""
        if self.study.target is None:
            return ()
        return COSTS if any(run.link for run in self.runs) else COSTS[:2]

    def _record(self, each: PointResult, measured: Record, roles: Record) -> Record:
        """Without entries the label comes last, so that the older columns keep their places."""
        label = {"label": each.label}
        return (
            (label if self.study.has_entries else {}) | each.point.values | measured | roles | label
        )

    def _trial_scores(self, number: int) -> list[TrialScore]:
        """Give one for each candidate, or none until all of the point's trials are done."""
        point = self.study.points[number]
        trials = [
            [Run(number, seed, candidate) for seed in self.study.tuning_seeds]
            for candidate in range(len(point.candidates))
        ]
        if not all(run in self.summaries for own in trials for run in own):
            return []
        outcomes = [[Outcome(self.summaries[run], point.settings) for run in own] for own in trials]
        error = telling_error(run.summary for own in outcomes for run in own)
        target, scores = self.study.target if point.tune_for == "overhead" else None, []
        for own in outcomes:
            mean = Mean.of(run.error(error) for run in own).value
            overhead = _mean_to_target(own, target, "overhead")
            scores.append(
                TrialScore(
                    sum(not run.is_sound(error) for run in own),
                    overhead.value if overhead else math.inf,
                    math.inf if math.isnan(mean) else mean,
                )
            )
        return scores


def _mean_to_target(runs: Iterable[Outcome], target: float | None, quantity: str) -> Mean | None:
    costs = [cost_to_target(run, target, quantity) for run in runs]
    return Mean.of(costs) if costs and None not in costs else None


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _roles(each: PointResult) -> Record:
    return {"coordinator": each.needs_coordinator, "tuned": assignments(each.chosen) or None}


def front_runners(points: Sequence[PointResult], error: str) -> list[PointResult]:
    """Give the sound point of lowest mean error, and after it those that do not lose to it."""
    sound = [point for point in points if point.is_sound(error)]
    ranked = sorted(sound, key=lambda point: point.error(error).value)
    return [point for point in ranked if not point.loses_to(ranked[0], error)]
