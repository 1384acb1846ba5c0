"""Which runs a study consists of. `compare`, `sweep` and `reproduce` each carry out one `Study`.

A point is one entry at one combination of the varied settings, and it is run once for each seed.
Where a varied setting has no effect on an entry, one point stands for all its values. A point that
is tuned first has trials: a run for each candidate and tuning seed, which are never scored.
"""

import functools
import itertools
import json
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, get_args

from pydantic.fields import FieldInfo

from cachenet.errors import InputError, blaming
from cachenet.files.options import ReadOptions
from cachenet.methods import RIVALS, built_in_names, find
from cachenet.sim.scenario import Scenario, build_scenario
from cachenet.sim.scenario.files import known_settings, layered, method_of
from cachenet.sim.scenario.settings import (
    RunSettings,
    built_in_settings,
    ignored_settings,
    names_kept_by,
)
from cachenet.sim.scenario.study_file import Axes, Entry, StudyFile, Values, entry_name, step_at
from cachenet.world.field_settings import FieldSettings

log = logging.getLogger(__name__)
DEFAULT_SEEDS = 5
MAX_RUNS = 100_000
_TUNING_SEEDS, _FIRST_TUNING_SEED = 3, 1_000_000
_NOT_TUNABLE = {*RunSettings.model_fields, *FieldSettings.model_fields, *ReadOptions.model_fields}
_NOT_TUNABLE -= {"max_rounds"}
"""These decide what is scored, so errors under two of their values cannot be compared."""


class Run(NamedTuple):
    """One run of a study. A trial has the number of its `candidate`."""

    point: int
    seed: int
    candidate: int | None = None


@dataclass(frozen=True)
class Point:
    """One entry at one combination of the varied settings. JSON can hold all of it."""

    label: str
    values: Values
    """Each varied setting as a number or text; None if it has no effect on this entry."""
    settings: Values
    """All that were given, but the seed."""
    candidates: list[Values] = field(default_factory=list)
    """The settings among which tuning chooses."""
    holdout: Values = field(default_factory=dict)
    """On the user's data: the settings that move the trials to steps that are not scored."""
    optional: bool = False
    tune_for: str = "error"
    """What tuning makes least: the "error", or the "overhead" to the study's target."""
    grid_ends: dict[str, list[float]] = field(default_factory=dict)
    """For each tuned setting, those ends of its list beyond which there are valid values."""


@dataclass(frozen=True)
class Study:
    """The plan of a study, which is enough to resume it."""

    varied: list[str]
    seeds: list[int]
    points: list[Point]
    source: Values = field(default_factory=dict)
    """The content of a file that repeats the study, if it came from one or from flags."""
    skipped: dict[str, str] = field(default_factory=dict)
    """For each optional point that does not fit, why not."""
    target: float | None = None
    """A cache error to reach: NMSE on the synthetic field, and RMSE on the user's data."""

    @property
    def has_entries(self) -> bool:
        # A user's method may have a setting of that name.
        entries = self.source.get("entry")
        return isinstance(entries, list) and all(isinstance(each, dict) for each in entries)

    @property
    def axes(self) -> list[str]:
        """The varied settings that the labels do not tell already."""
        return [key for key in self.varied if key != "method" or self.has_entries]

    @property
    def tuning_seeds(self) -> list[int]:
        """These do not move with the scored seeds, so that more of those change no choice."""
        scored = set(self.seeds)
        free = (seed for seed in itertools.count(_FIRST_TUNING_SEED) if seed not in scored)
        return list(itertools.islice(free, _TUNING_SEEDS))

    @property
    def runs(self) -> list[Run]:
        return [Run(point, seed) for point in range(len(self.points)) for seed in self.seeds]

    @property
    def trials(self) -> list[Run]:
        seeds = self.tuning_seeds
        return [
            Run(number, seed, candidate)
            for number, point in enumerate(self.points)
            for candidate in range(len(point.candidates))
            for seed in seeds
        ]

    def scenario(self, run: Run, chosen: Values | None = None) -> Scenario:
        """Give a run's scenario. `chosen` is what tuning gave for its point."""
        point = self.points[run.point]
        if run.candidate is not None:
            chosen = point.candidates[run.candidate] | point.holdout
        return build_scenario(point.settings | (chosen or {}) | {"seed": run.seed}, self._beside)

    def name(self, point: Point) -> str:
        """Give a point's label, with the varied settings that have an effect on it."""
        values = assignments({k: point.values[k] for k in self.axes if point.values[k] is not None})
        return f"{point.label} at {values}" if values else point.label

    def describe(self, run: Run) -> str:
        """Give what a message calls a run."""
        point = self.points[run.point]
        values = {key: value for key, value in point.values.items() if value is not None}
        tried = {} if run.candidate is None else point.candidates[run.candidate]
        entry = f"entry {point.label!r} " if self.has_entries else ""
        tuning = "tuning " if tried else ""
        return f"{entry}{tuning}at {assignments(values | tried | {'seed': run.seed})}"

    @functools.cached_property
    def _beside(self) -> list[str]:
        side_by_side = "method" in self.varied and not self.has_entries
        return sorted({point.settings["method"] for point in self.points if side_by_side})


def assignments(values: Mapping[str, Any]) -> str:
    """Give "loss=0.1, graph=ring"."""
    return ", ".join(f"{key}={plain(value)}" for key, value in values.items())


def plain(value: Any) -> Any:
    """Give a setting's value as a number or as text."""
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], str):
        return value[0]
    if isinstance(value, list | dict | bool):
        return json.dumps(value, ensure_ascii=False)
    return "none" if value is None else value


def plan_sweep(given: StudyFile) -> Study:
    """Check every entry's settings at every point, which needs no data, and give the plan."""
    axes, entries = dict(given.vary), given.entries or [Entry()]
    listed = [build_scenario({"seed": step["seed"]}).seed for step in axes.pop("seed", [])]
    if len(set(listed)) < len(listed):
        raise InputError("--vary seed lists a value twice: give each once")
    if "method" in axes and all("method" in entry.settings for entry in entries):
        raise InputError("each [[entry]] names its method, so the methods cannot be varied too")
    count = len(listed) or given.seeds or DEFAULT_SEEDS
    trials = sum(math.prod(map(len, entry.tune.values())) for entry in entries if entry.tune)
    runs = (count * len(entries) + trials * _TUNING_SEEDS) * math.prod(map(len, axes.values()))
    if runs > MAX_RUNS:
        raise InputError(f"the sweep has {runs:,} runs, and the limit is {MAX_RUNS:,}: split it")
    first = build_scenario({"seed": given.settings.get("seed")}).seed
    # Methods that are varied get the same windows. An entry is as its method would run alone.
    beside = [] if given.entries else [method_of(step) for step in axes.get("method", ())]
    kept: set[str] = set()
    for number, entry in enumerate(entries, 1):
        with blaming(entry_name(entry, number) if given.entries else None):
            for step in axes.get("method", [{}]):
                kept |= names_kept_by(method_of(given.settings | step | entry.settings))
    points: list[Point] = []
    for number, entry in enumerate(entries, 1):
        with blaming(entry_name(entry, number) if given.entries else None):
            own = _points_of(entry, given.settings, axes, beside, kept)
            if taken := {point.label for point in points} & {point.label for point in own}:
                raise InputError(f"label = {min(taken)!r} is an earlier entry's: give each its own")
        points += own
    if given.target is not None:
        # The cost of reaching it is read from the error after each round.
        points = [replace(point, settings=point.settings | {"trace": True}) for point in points]
    seeds = listed or list(range(first, first + count))
    return Study(list(axes), seeds, points, given.tables(), target=given.target)


def plan_comparison(given: StudyFile) -> Study:
    """Plan one seed. Where no entry or method is named, take ours that fit, but no rival."""
    if "seed" in given.vary or (given.seeds or 1) > 1:
        log.info("compare runs the first seed only; `cachenet sweep` runs them all")
    if "seed" in given.vary:
        others = {key: steps for key, steps in given.vary.items() if key != "seed"}
        given = replace(given, settings=given.settings | given.vary["seed"][0], vary=others)
    given = replace(given, seeds=1)
    if given.entries or "method" in given.vary:
        return plan_sweep(given)
    everyone: Axes = {
        "method": [{"method": name} for name in built_in_names() if name not in RIVALS]
    }
    study = plan_sweep(replace(given, vary=everyone | given.vary))
    points = []
    for number, point in enumerate(study.points):
        # A file that the user gave to one method, such as a model, asks for that method.
        files = study.scenario(Run(number, 0)).files().keys() - Scenario.model_fields.keys()
        points.append(replace(point, optional=not files))
    return replace(study, points=points, source=given.tables())


def _points_of(
    entry: Entry, common: Values, axes: Axes, beside: Sequence[str], kept: set[str]
) -> list[Point]:
    """A common value for one of the `kept` names is meant for a user's method, and not for ours."""
    _check_tuned_keys(entry, axes)
    axes = {
        key: [step_at(steps, key, entry.settings[key])] if key in entry.settings else steps
        for key, steps in axes.items()
    }
    points: dict[str, Point] = {}
    places: dict[tuple[str, str], int] = {}
    idle = set(entry.settings) | set(entry.tune)
    for numbers in itertools.product(*(range(len(steps)) for steps in axes.values())):
        steps = {key: axes[key][number] for key, number in zip(axes, numbers, strict=True)}
        settings = layered(common, *steps.values(), entry.settings)
        method = method_of(settings)
        known = known_settings(method, ())
        for name in kept - entry.settings.keys() - entry.tune.keys() - names_kept_by(method):
            del known[name]
        own = {key: value for key, value in settings.items() if key in known and key != "seed"}
        scenario = build_scenario(own, beside)
        with blaming("tune"):
            tried = [build_scenario(own | each, beside) for each in _grid(entry.tune) if each]
        checked = _given(scenario)
        ignored = (
            set.intersection(*map(ignored_settings, tried or [scenario]))
            | settings.keys() - known.keys()
        )
        # A user's method beside this one may have taken the name of a general setting.
        ignored |= {key for key, value in own.items() if value is not None and key not in checked}
        idle &= ignored
        values = {key: plain(checked.get(key)) for key in steps}
        values |= {"method": find(method).name} if "method" in steps else {}
        for (key, step), number in zip(steps.items(), numbers, strict=True):
            if step.keys() <= ignored:
                values[key] = None
                checked = {name: value for name, value in checked.items() if name not in step}
            elif places.setdefault((key, _identity(key, values[key])), number) != number:
                remedy = "to run a method in two ways, list it twice as [[entry]] in a scenario"
                raise InputError(
                    f"--vary {key} lists a value twice: give each once"
                    if key != "method"
                    else f"two methods are called {values[key]}: rename a file or class; {remedy}"
                )
        candidates = [{key: _given(each).get(key) for key in entry.tune} for each in tried]
        if len(set(map(repr, candidates))) < len(candidates):
            raise InputError(f"tune: {' or '.join(entry.tune)} lists a value twice: give each once")
        # Both backends give the same estimates and bytes, and inline is the quicker.
        checked.setdefault("backend", "inline")
        label = entry.label or find(method).name
        ends = {
            key: _open_ends([each[key] for each in candidates], known[key]) for key in entry.tune
        }
        goal = entry.tune_for or "error"
        point = Point(label, values, checked, candidates, {}, entry.optional, goal, ends)
        points.setdefault(repr(values), point)
    for key in sorted(idle):
        if key in entry.tune or key in built_in_settings():
            where = "tune: " if key in entry.tune else ""
            raise InputError(f"{where}{key} has no effect on {find(method).name}: leave it out")
        log.warning("%s has no effect on the entry %r", key, label)
    return list(points.values())


def _check_tuned_keys(entry: Entry, axes: Axes) -> None:
    for key in entry.tune:
        if key in _NOT_TUNABLE:
            raise InputError(f"tune: {key} changes what is scored, so put it under [vary] instead")
        if key in entry.settings or key in axes:
            other = "varied" if key in axes else "fixed"
            raise InputError(f"tune: {key} is both tuned and {other}: leave out one of the two")


def _open_ends(values: Sequence[Any], setting: FieldInfo) -> list[float]:
    """Give the least and the greatest of some values, unless the setting's valid range ends there.

    Only numbers are ordered. A limit that is itself excluded counts as reached within 5% of it.
    """
    numbers = {value for value in values if type(value) in (int, float)}
    if len(numbers) < 2:
        return []
    parts, ends = list(_parts(setting)), []
    choices = [part for part in parts if type(part) in (int, float)]
    whole = float not in parts and all(type(number) is int for number in numbers)
    for end, sign, closed, strict in (
        (min(numbers), -1, "ge", "gt"),
        (max(numbers), 1, "le", "lt"),
    ):
        reached = bool(choices) and not any(sign * (choice - end) > 0 for choice in choices)
        for part in parts:
            reached |= getattr(part, closed, None) == end
            if isinstance(limit := getattr(part, strict, None), int | float):
                reached |= round(abs(limit - end), 12) <= (1 if whole else 0.05 * abs(limit))
        if not reached:
            ends.append(end)
    return ends


def _parts(kind: Any) -> Iterator[Any]:
    """Give all that a setting's type is made of: other types, limits, and choices."""
    yield kind
    inner = (kind.annotation, *kind.metadata) if isinstance(kind, FieldInfo) else get_args(kind)
    for each in inner:
        yield from _parts(each)


def _grid(lists: Mapping[str, Sequence[Any]]) -> Iterator[Values]:
    return (dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values()))


def _given(scenario: Scenario) -> Values:
    return scenario.model_dump(mode="json", exclude_unset=True)


def _identity(key: str, value: Any) -> str:
    """Methods name folders, and some file systems take no notice of case."""
    return repr(value).lower() if key == "method" else repr(value)
