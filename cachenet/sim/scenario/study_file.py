"""A study as the user wrote it: a scenario with a table [vary] and a list [[entry]].

Here its shape is checked, the flags are laid over it, and its paths are made absolute. The values
of the settings are checked where the study is planned.
"""

import contextlib
import logging
import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cachenet.errors import InputError, blaming
from cachenet.methods import BUILT_IN, find
from cachenet.sim.scenario.files import (
    keyed,
    known_settings,
    layered,
    method_of,
    normalised,
    parse_assignment,
    read_file,
    study_tables,
)
from cachenet.sim.scenario.settings import method_settings

log = logging.getLogger(__name__)
MOST_LETTERS = 100
"""Of a label."""
_NO_TEXT = re.compile("[\\x00-\\x1f\\x7f-\\x9f\\u2028\\u2029\\ud800-\\udfff]")
_GOALS = ("error", "overhead")
_OF_ENTRY = ("tune", "tune_for", "optional")
Values = dict[str, Any]
Axes = dict[str, list[Values]]
"""For each varied setting, its steps. A step holds that setting, and any that go with it."""


@dataclass(frozen=True)
class Entry:
    """One contestant. Its own `settings` come before all others, and `tune` lists candidates."""

    label: str | None = None
    settings: Values = field(default_factory=dict)
    tune: dict[str, list[Any]] = field(default_factory=dict)
    optional: bool = False
    """Whether to skip it where its method does not fit, instead of refusing the study."""
    tune_for: str | None = None
    """One of `_GOALS`, if it was given."""


@dataclass(frozen=True)
class StudyFile:
    """The `settings` of all entries, the axes, the entries if any, and the number of seeds."""

    settings: Values
    vary: Axes
    entries: list[Entry]
    seeds: int | None
    target: float | None = None
    """The cache error whose cost is measured."""

    def tables(self) -> Values:
        """Give the content of a file that `read_study` reads as this study."""
        entries = [
            ({"label": entry.label} if entry.label else {})
            | entry.settings
            | {key: value for key in _OF_ENTRY if (value := getattr(entry, key))}
            for entry in self.entries
        ]
        vary = {
            key: [step if len(step) > 1 else step[key] for step in steps]
            for key, steps in self.vary.items()
        }
        settings = {key: value for key, value in self.settings.items() if value is not None}
        parts = {"target": self.target, "vary": vary, "entry": entries}
        return dict(_for_toml(settings | {key: part for key, part in parts.items() if part}))


def read_study(
    path: Path | None,
    overrides: Mapping[str, Any],
    vary: Mapping[str, Any],
    seeds: int | None = None,
    entries: Sequence[Mapping[str, Any]] = (),
) -> StudyFile:
    """Read the study in `path`, if any. All the other arguments come before what the file says.

    One of the `overrides` that the file varies keeps that setting fixed.
    """
    stored, base = read_file(path)
    here, given = Path.cwd(), keyed(overrides, Path.cwd())
    given = {key: value for key, value in given.items() if value is not None}
    axes = _axes(vary, here)
    if both := axes.keys() & given.keys():
        raise InputError(f"{min(both)} is both fixed and varied: leave out one of the two")
    methods = [*_methods_in(axes), *filter(None, [given.get("method")])]
    with blaming(path):
        tables = {key: stored.pop(key) for key in study_tables(stored, methods)}
        stored_axes = _axes(tables.get("vary", {}), base)
        if both := stored_axes.keys() & stored.keys():
            raise InputError(f"{min(both)} is both fixed and in [vary]: leave out one of the two")
        listed = _entries(tables["entry"], base) if "entry" in tables else []
        stored_seeds = _seed_count(tables.get("seeds"))
        methods += _methods_in(stored_axes)
    listed = _entries(entries, here) if entries else listed
    common = method_of(stored | given)
    methods += [entry.settings.get("method", common) for entry in listed]
    known, target = known_settings(common, methods), None
    if "target" not in known:  # A user's method may have had that name first.
        if any("target" in part for part in (axes, stored_axes, *(e.settings for e in listed))):
            raise InputError("target: all entries and points share one, so give it at the top")
        with blaming(path):
            target = _target(stored.pop("target", None))
        target = _target(given.pop("target", target))
    with blaming(path):
        stored = normalised(stored, known, base)
        with blaming("[vary]"):
            stored_axes = _normalised_axes(stored_axes, known, base)
    given, axes = normalised(given, known, here), _normalised_axes(axes, known, here)
    if seeds and "seed" in axes:
        raise InputError("--seeds and --vary seed=... both choose the seeds: give one of them")
    if seeds:
        stored_axes.pop("seed", None)
    for key in stored_axes.keys() & given.keys():
        stored |= step_at(stored_axes.pop(key), key, given[key])
    axes = {
        key: [{k: v for k, v in step.items() if k not in given} for step in steps]
        for key, steps in (stored_axes | axes).items()
    }
    own_base, checked = here if entries else base, []
    for number, entry in enumerate(listed, 1):
        with blaming(None if entries else path), blaming(entry_name(entry, number)):
            own = [entry.settings["method"]] if "method" in entry.settings else methods
            checked.append(_normalised_entry(entry, known_settings(own[-1], own), own_base))
            if checked[-1].tune_for == "overhead" and target is None:
                raise InputError(
                    'tune_for = "overhead" is the fewest bytes to a target: '
                    "give one at the top, such as target = 0.01"
                )
        for key in given.keys() & entry.settings.keys():
            if str(entry.settings[key]) != str(given[key]):
                log.warning("%s keeps its own %s", entry_name(entry, number), key)
    settings = {key: value for key, value in layered(stored, given).items() if key not in axes}
    if not listed:
        _warn_of_shared_names([*settings, *axes], methods)
    seeds = _seed_count(seeds) or (None if "seed" in axes else stored_seeds)
    return StudyFile(settings, axes, checked, seeds, target)


def only_entries(study: StudyFile, labels: Sequence[str]) -> StudyFile:
    """Keep the entries with these labels, or all if none is given."""
    if not labels:
        return study
    own = [e.label or find(method_of(study.settings | e.settings)).name for e in study.entries]
    if unknown := [label for label in labels if label not in own]:
        raise InputError(f"there is no entry {unknown[0]!r}: the study has {own or 'none'}")
    kept = [entry for entry, label in zip(study.entries, own, strict=True) if label in labels]
    return replace(study, entries=kept)


def parse_vary(texts: Sequence[str]) -> dict[str, list[Any]]:
    """Read the flags --vary KEY=A,B,... Lists, tables and text with a comma are as in TOML."""
    axes: dict[str, list[Any]] = {}
    for text in texts:
        name, _, listed = text.partition("=")
        values: list[Any] = [value.strip() for value in listed.split(",")]
        if listed.lstrip().startswith(("[", "{", '"', "'")):
            try:
                values = tomllib.loads(f"values = [{listed}]")["values"]
            except tomllib.TOMLDecodeError:
                values = []
        if not name.strip() or not values or "" in values:
            raise InputError(f"--vary {text!r}: write KEY=A,B,..., such as measurements=5,10")
        key, _ = parse_assignment(text)
        if key in axes:
            raise InputError(f"{key} is varied twice: list all its values in one --vary")
        axes[key] = values
    return axes


def step_at(steps: Sequence[Values], key: str, value: Any) -> Values:
    """Give the step of an axis that has this value, and else a step with nothing but the value."""
    return next((step for step in steps if str(step[key]) == str(value)), {}) | {key: value}


def entry_name(entry: Entry, number: int) -> str:
    """Give what a message calls an entry. The first has the `number` 1."""
    if entry.label:
        return f"entry {entry.label!r}"
    method = entry.settings.get("method")
    return f"entry {number}" + (f" ({Path(method).name})" if isinstance(method, str) else "")


def _axes(vary: Any, base: Path) -> Axes:
    if not isinstance(vary, Mapping):
        raise InputError("vary should be a table of lists, such as [vary] loss = [0, 0.1]")
    axes: Axes = {}
    for name, values in vary.items():
        key = name.replace("-", "_")
        if key in axes:
            raise InputError(f"{key} is varied twice: list all its values in one place")
        steps = _listed(values, f"[vary] {key}")
        axes[key] = [keyed(v if isinstance(v, Mapping) else {key: v}, base) for v in steps]
        if not all(key in step for step in axes[key]):
            raise InputError(f"[vary] {key}: each table in its list must give {key} itself")
    for key, steps in axes.items():
        if clash := {name for step in steps for name in step} - {key} & axes.keys():
            raise InputError(f"[vary] {key}: its tables set {min(clash)}, which is varied too")
    return axes


def _listed(values: Any, name: str) -> list[Any]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range) or not values:
        raise InputError(f"{name} = {values!r:.60}: should be a list of values, such as [1, 2]")
    return list(values)


def _methods_in(axes: Axes) -> list[str]:
    return [method_of(step) for steps in axes.values() for step in steps if "method" in step]


def _entries(tables: Any, base: Path) -> list[Entry]:
    is_list = isinstance(tables, list | tuple)
    if not is_list or not tables or not all(isinstance(each, Mapping) for each in tables):
        raise InputError("entry should be a list of tables: begin each with a line [[entry]]")
    entries = []
    for number, table in enumerate(tables, 1):
        own = keyed(table, base)
        label, tune = own.pop("label", None), own.pop("tune", {})
        fits = isinstance(label, str) and label.strip() and not _NO_TEXT.search(label)
        if label is not None and not (fits and len(label) <= MOST_LETTERS):
            raise InputError(
                f"entry {number}: label = {label!r:.60}: should be text on one line, of at most "
                f"{MOST_LETTERS} characters"
            )
        entry = Entry(label, own, tune, own.pop("optional", False))
        with blaming(entry_name(entry, number)):
            if not isinstance(entry.optional, bool):
                raise InputError(f"optional = {entry.optional!r:.60}: should be true or false")
            if not isinstance(tune, Mapping):
                raise InputError("tune should be a table of lists, such as tune = { rho = [1, 5] }")
            if "seed" in own:
                raise InputError("seed: all entries share the seeds, so give it at the top")
            if "method" in own:
                with blaming("method"):
                    find(method_of(own))
        entries.append(entry)
    return entries


def _normalised_axes(axes: Axes, known: Mapping[str, Any], base: Path) -> Axes:
    return {key: [normalised(step, known, base) for step in steps] for key, steps in axes.items()}


def _normalised_entry(entry: Entry, known: Mapping[str, Any], base: Path) -> Entry:
    with blaming("tune"):
        tune = {
            key: [normalised({key: value}, known, base)[key] for value in _listed(values, key)]
            for key, values in ((name.replace("-", "_"), each) for name, each in entry.tune.items())
        }
    settings = dict(entry.settings)
    goal = None if "tune_for" in known else settings.pop("tune_for", None)
    if goal is not None and goal not in _GOALS:
        raise InputError(f'tune_for = {goal!r:.60}: should be "error" or "overhead"')
    if goal == "overhead" and not tune:
        raise InputError("tune_for has no effect without tune, such as tune = { rho = [1, 5] }")
    return Entry(entry.label, normalised(settings, known, base), tune, entry.optional, goal)


def _target(value: Any) -> float | None:
    if value is None or (isinstance(value, str) and value == "none"):
        return None
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and 0 < float(value) < math.inf:
            return float(value)
    raise InputError(
        f"target = {value!r:.60}: should be a cache error above 0, "
        "as NMSE on the synthetic field and as RMSE on your own data"
    )


def _seed_count(seeds: Any) -> int | None:
    if seeds is None or (type(seeds) is int and seeds >= 1):
        return seeds
    raise InputError(f"seeds = {seeds!r:.60}: should be the number of seeds, such as 10")


def _warn_of_shared_names(keys: Sequence[str], methods: Sequence[str]) -> None:
    """Two users' methods may mean different things by one name."""
    found = [find(spec) for spec in dict.fromkeys(methods) if spec not in BUILT_IN]
    for key in keys:
        names = [each.name for each in found if key in method_settings(each.method).model_fields]
        if len(names) > 1:
            log.warning(
                "%s goes to each of %s: to give each its own, list them as [[entry]] in a scenario",
                *(key, ", ".join(names)),
            )


def _for_toml(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _for_toml(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_for_toml, value))
    return (
        value if isinstance(value, str | int | float) else "none" if value is None else str(value)
    )
