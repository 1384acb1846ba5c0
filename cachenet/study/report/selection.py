"""Which of a study's points a report shows: the user's options, checked against the study."""

import contextlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from cachenet.errors import InputError
from cachenet.sim.scenario.study_file import Values
from cachenet.study.plan import plain
from cachenet.study.report.plots.style import short
from cachenet.study.results import PointResult, Results

SYMBOLS = {"measurements": "M", "anchors": "Q", "window": "W", "rho": "ρ"}
_UNTRACED = "no run has its errors by round, which needs trace = true"


def setting_words(values: Mapping[str, Any]) -> str:
    """Give "M = 5, graph = ring"."""
    return ", ".join(f"{SYMBOLS.get(k, k)} = {value_words(v)}" for k, v in values.items())


def value_words(value: Any) -> str:
    """Give a setting's value, short enough for an axis or a header."""
    return f"{value:g}" if isinstance(value, float) else short(str(value), 40)


@dataclass(frozen=True)
class Options:
    """What the user asked for. `where` has the values of each setting as text."""

    x: str | None = None
    entries: Sequence[str] = ()
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    decibels: bool = False

    @classmethod
    def of(cls, x: Any, entries: Any, where: Any, *, decibels: bool = False) -> Self:
        """Take the arguments of `cachenet.report`, in which one value may stand for a list."""
        if not isinstance(x, str | None):
            raise InputError(f"x = {x!r}: give the name of one varied setting")
        if not isinstance(where, Mapping | None):
            raise InputError(f"where = {where!r}: give a dict, such as {{'loss': 0.1}}")
        values: dict[str, list[str]] = {}
        for key, given in (where or {}).items():
            texts = [str(plain(value)) for value in _as_list(given)]
            values.setdefault(str(key).replace("-", "_"), []).extend(texts or [""])
        labels = list(dict.fromkeys(map(str, _as_list(() if entries is None else entries))))
        return cls(x and x.replace("-", "_"), labels, values, bool(decibels))

    @property
    def flags(self) -> list[str]:
        """Those of the options that choose, and were given."""
        given = {"--x": self.x is not None, "--entry": self.entries, "--where": self.where}
        return [flag for flag, value in given.items() if value]

    def refuse_for(self, kind: str) -> None:
        """Raise `InputError` if anything was chosen of a folder that has nothing to choose from."""
        if self.flags:
            raise InputError(f"{self.flags[0]} needs a comparison or a sweep, not {kind}")


class Selection:
    """The chosen part of a study. Making one raises `InputError` for an option that does not fit.

    Attributes:
        results: The chosen points alone.
        all_labels: Those of the whole study. A label's place among them gives its look.
        axes: For each varied setting, its chosen values. The first is the one that is held.
    """

    def __init__(self, whole: Results, options: Options) -> None:
        study, self.options, self.all_labels = whole.study, options, whole.labels
        for label in options.entries:
            if label not in whole.labels:
                raise _refusal(f"--entry {label!r}: there is no such entry", whole.labels)
        values = {key: own for key in study.varied if (own := whole.values_of(key))}
        for key, texts in options.where.items():
            if key not in values:
                raise _refusal(f"--where {key}: {_why_not(key, whole)}", values)
            values[key] = list(dict.fromkeys(_value(key, text, values[key]) for text in texts))
        labels = options.entries or whole.labels
        kept = [
            number
            for label in labels
            for number, point in enumerate(study.points)
            if point.label == label
            and all(point.values[key] in (None, *own) for key, own in values.items())
        ]
        self.results = _narrowed(whole, kept) if options.entries or options.where else whole
        if options.flags and not self.results.points:
            raise InputError(f"no finished run is left to show after {' and '.join(options.flags)}")
        if absent := [label for label in options.entries if label not in self.results.labels]:
            raise _refusal(f"--entry {absent[0]!r} has no point under --where", self.results.labels)
        self.axes = {key: own for key, own in values.items() if key in study.axes}
        self._check_x(whole)
        self._points: dict[str, list[PointResult]] = {}
        for each in self.results.points:
            self._points.setdefault(each.label, []).append(each)

    @property
    def free(self) -> list[str]:
        """The settings that have several values."""
        return [key for key, values in self.axes.items() if len(values) > 1]

    def along(self, key: str) -> list[Any]:
        """Give a setting's values as an axis has them: rising numbers, and then words."""
        numbers = sorted(value for value in self.axes[key] if not isinstance(value, str))
        return numbers + [value for value in self.axes[key] if isinstance(value, str)]

    def held(self, x: str | None) -> list[Values]:
        """Give the values of the settings other than `x`, once for each figure.

        A setting is held at its first value, or at each one that `where` names.
        """
        others = {
            key: values if key in self.options.where else values[:1]
            for key, values in self.axes.items()
            if key != x
        }
        return combinations(others)

    def point(self, label: str, condition: Values) -> PointResult | None:
        """Give an entry's point. One that a setting does not affect holds for all its values."""
        for each in self._points.get(label, ()):
            if all(each.point.values[key] in (None, value) for key, value in condition.items()):
                return each
        return None

    def words(self) -> str:
        """Say what was left out, if anything."""
        parts = [
            f"{key} = {' or '.join(map(value_words, self.axes[key]))}"
            for key in self.options.where
            if key in self.axes
        ]
        if (count := len(self.results.labels)) < len(self.all_labels):
            parts.insert(0, f"{count} of the {len(self.all_labels)} entries")
        return f"This page shows a part of the study: {'; '.join(parts)}." if parts else ""

    def _check_x(self, whole: Results) -> None:
        x, runs = self.options.x, self.results.runs
        costs = {
            "bytes": "",
            "rounds": "" if any(len(p.trace) > 1 for p in self.results.points) else _UNTRACED,
            "energy": "" if any(run.energy for run in runs) else "no run has a link that takes any",
        }
        choices = [*self.free, *(k for k, fault in costs.items() if not (fault or k in self.free))]
        if x is None or x in choices:
            return
        if x in self.axes and len(whole.values_of(x)) > 1:
            raise _refusal(f"--x {x}: --where leaves it only one value", choices)
        raise _refusal(f"--x {x}: {costs.get(x) or _why_not(x, whole)}", choices)


def combinations(values: Mapping[str, Sequence[Any]]) -> list[Values]:
    """Give every way to choose one value for each setting."""
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


def _narrowed(whole: Results, numbers: Sequence[int]) -> Results:
    places = {number: place for place, number in enumerate(numbers)}
    summaries = {
        run._replace(point=places[run.point]): summary
        for run, summary in whole.summaries.items()
        if run.point in places
    }
    study = replace(whole.study, points=[whole.study.points[number] for number in numbers])
    return replace(whole, study=study, summaries=summaries)


def _why_not(key: str, whole: Results) -> str:
    if key == "seed":
        return "every figure is a mean over the seeds"
    if key == "method":
        return "the methods are the curves, which --entry chooses"
    if key in whole.study.varied and not whole.values_of(key):
        return "it has no effect on any entry"
    return "the study does not vary it"


def _value(key: str, text: str, values: Sequence[Any]) -> Any:
    """Numbers are compared as numbers, so that 0.10 finds 0.1."""
    spellings: list[Any] = [text]
    with contextlib.suppress(ValueError):
        spellings.append(float(text))
    for value in values:
        if value in spellings:
            return value
    raise _refusal(f"--where {key}={text}: the study has no such value", values)


def _refusal(cause: str, choices: Iterable[Any]) -> InputError:
    names = [repr(each) if isinstance(each, str) else str(each) for each in choices]
    remedy = f"choose among {', '.join(names)}" if names else "there is nothing to choose from"
    return InputError(f"{cause}; {remedy}")


def _as_list(given: Any) -> list[Any]:
    given = given.tolist() if hasattr(given, "tolist") else given
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
