"""Which figures a study has, and what each one shows. `plots/charts.py` draws them.

A label has one look in all of them. The first varied setting that is a number runs along the x
axis, and the others get a panel each. A point that a setting does not affect stands at all of
that setting's values.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from cachenet.study.report.plots.charts import Chart, ChartPoint, Quantity, Series
from cachenet.study.report.plots.style import FAINT, error_label, line_style, short
from cachenet.study.results import Mean, PointResult, Results
from cachenet.study.summary import Outcome

SYMBOLS = {"measurements": "M", "anchors": "Q", "window": "W", "rho": "ρ"}
MOST_PANELS, MOST_PARTS = 9, 4
"""Of one figure; and the most figures over which one chart's panels are spread."""
_OVERHEAD = Quantity("overhead", "Overhead per window", "B")
_ROUNDS = Quantity("rounds", "Rounds per window")
_COSTS: dict[str, tuple[Quantity, Callable[[Outcome], float | None]]] = {
    "bytes": (_OVERHEAD, lambda run: run.overhead),
    "bytes on the air": (
        Quantity("link_bytes", "On the air per window", "B"),
        lambda run: run.per_window(run.link["bytes"]) if run.link else None,
    ),
    "energy": (Quantity("link_energy", "Energy per window", "J"), lambda run: run.energy),
}
_SCOPES = {
    "": "Each cache's estimate of the whole field.",
    "field_": "Each sensor from its own cache.",
}
Panels = dict[str, dict[str, list[tuple[Any, PointResult]]]]
"""By title and label: the value of the x axis's setting, and the point that holds there."""


def setting_words(values: Mapping[str, Any]) -> str:
    """Give "M = 5, graph = ring"."""
    return ", ".join(f"{SYMBOLS.get(k, k)} = {_shown(v)}" for k, v in values.items())


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else short(str(value), 40)


class Figures:
    """The charts of a study's finished runs, with errors in decibels if that is asked for."""

    def __init__(self, results: Results, *, decibels: bool = False) -> None:
        self._results, self._error, self._decibels = results, results.error, decibels
        self._styles = {label: line_style(number) for number, label in enumerate(results.labels)}
        axes = {key: results.values_of(key) for key in results.study.axes}
        self._varied = [key for key, values in axes.items() if len(values) > 1]
        self._numeric = [key for key in self._varied if str not in map(type, axes[key])]
        self._axis = next(iter(self._numeric or self._varied), None)

    def all(self) -> list[Chart]:
        return [*self.errors(), *self.trade_offs(), *self.traces(), *self.costs()]

    def errors(self) -> list[Chart]:
        """Both errors against the setting on the x axis, if there is one."""
        charts = []
        for scope, title in (("", "Cache error"), ("field_", "Field error")):
            name = scope + self._error
            for chart in self._trend(title, self._y(name), lambda run: run.error(name)):  # noqa: B023
                panels = self._with_yardsticks(chart.panels) if scope else chart.panels
                charts.append(replace(chart, caption=_SCOPES[scope], panels=panels))
        return _in_parts(charts)

    def costs(self) -> list[Chart]:
        """Each cost against the setting on the x axis, unless it is the same everywhere."""
        charts = [
            *self._trend("Overhead", *_COSTS["bytes"]),
            *self._trend("Energy", *_COSTS["energy"]),
            *self._trend("Rounds", _ROUNDS, lambda run: run.rounds),
        ]
        return _in_parts(c for c in charts if len({mark.y.value for mark in c.marks}) > 1)

    def trade_offs(self) -> list[Chart]:
        """Each point's final error against each cost. A line joins only the points of one label."""
        several = len(self._styles) > 1
        axis = self._axis if self._numeric or not several else None
        along = f" A line runs through the values of {axis}." if self._numeric else ""
        charts = []
        for scope, words in [("", words) for words in _COSTS] + [("field_", "bytes")]:
            (x, cost), name = _COSTS[words], scope + self._error

            def marks(at: Any, point: PointResult) -> Iterator[ChartPoint]:
                spent, error = point.mean(cost).value, point.error(name)  # noqa: B023
                if math.isfinite(spent):
                    label = "" if several or at is None else _shown(at)
                    yield ChartPoint(spent, error, self._counts(point), label)

            panels = self._series(axis, marks, "line" if self._numeric else "points", once=True)
            title = f"{'Field error' if scope else 'Error'} against {words}"
            caption = _SCOPES[scope] + along
            chart = Chart(title, caption, x, self._y(name), panels, True, several and not axis)
            # On a wire no energy is counted.
            charts += [chart] if words == "bytes" or any(mark.x for mark in chart.marks) else []
        return _in_parts(charts)

    def traces(self) -> list[Chart]:
        """Error and disagreement as the rounds go by, if the study was traced."""
        if not any(len(point.trace) > 1 for point in self._results.points):
            return []
        so_far = Quantity("overhead", "Overhead so far", "B")
        rounds, error = Quantity("round", "Round"), self._y(self._error)
        apart = Quantity("disagreement", "Disagreement", decibels=10 * self._decibels)
        spread = "How far the caches' estimates lie from their mean, on the scale of the NMSE."
        whole = f"{_SCOPES['']} A method that reports only its result is a point."
        charts = []
        for title, caption, x, y in (
            ("Error against bytes so far", whole, so_far, error),
            ("Error against rounds", _SCOPES[""], rounds, error),
            ("Disagreement against rounds", spread, rounds, apart),
        ):

            def marks(
                _: Any, point: PointResult, x: Quantity = x, y: Quantity = y
            ) -> list[ChartPoint]:
                steps = point.trace if y is error or len(point.trace) > 1 else []
                counts = self._counts(point)
                return [
                    ChartPoint(getattr(step, x.name), step.means[y.name], counts) for step in steps
                ]

            panels = self._series(None, marks, "curve")
            charts.append(Chart(title, caption, x, y, panels, True, x is so_far))
        return _in_parts(charts)

    def _trend(
        self, title: str, y: Quantity, measure: Callable[[Outcome], float | None]
    ) -> list[Chart]:
        if not (axis := self._axis):
            return []
        panels = self._series(
            axis,
            lambda at, point: [ChartPoint(at, point.mean(measure), self._counts(point))],
            "line" if self._numeric else "points",
        )
        x = Quantity(axis, f"{axis} ({SYMBOLS[axis]})" if axis in SYMBOLS else axis)
        return [Chart(f"{title} against {axis}", "", x, y, panels)]

    def _panels(self, axis: str | None) -> Panels:
        panels: Panels = {}
        conditions = self._results.conditions
        if axis in self._numeric:
            conditions = sorted(conditions, key=lambda each: each[0][axis])
        for condition, points in conditions:
            title = setting_words({key: condition[key] for key in self._varied if key != axis})
            for point in points:
                at = condition[axis] if axis else None
                panels.setdefault(title, {}).setdefault(point.label, []).append((at, point))
        return panels

    def _series(
        self,
        axis: str | None,
        marks: Callable[[Any, PointResult], Iterable[ChartPoint]],
        kind: Any,
        *,
        once: bool = False,
    ) -> dict[str, list[Series]]:
        """With `once`, a point that stands at several values of the `axis` is marked once."""
        panels: dict[str, list[Series]] = {}
        for title, by_label in self._panels(axis).items():
            series = []
            for label, style in self._styles.items():
                points = by_label.get(label, [])
                points = (
                    [(at, p) for p, at in {p: at for at, p in points}.items()] if once else points
                )
                own = [m for at, p in points for m in marks(at, p) if math.isfinite(m.y.value)]
                series += [Series(label, style, own, kind)] if own else []
            panels |= {title: series} if series else {}
        return panels

    def _with_yardsticks(self, panels: Mapping[str, Sequence[Series]]) -> dict[str, list[Series]]:
        """Add a grey line for each yardstick, where it is the same under all labels."""
        found = {title: list(series) for title, series in panels.items()}
        for title, by_label in self._panels(self._axis).items():
            levels: dict[str, dict[Any, set[float]]] = {}
            for at, point in (each for own in by_label.values() for each in own):
                for name, mean in point.yardsticks(self._error).items():
                    levels.setdefault(name, {}).setdefault(at, set()).add(
                        float(f"{mean.value:.9g}")
                    )
            for (name, means), dashes, marker in zip(
                levels.items(), ("--", ":"), "+x", strict=False
            ):
                if title in found and all(len(values) == 1 for values in means.values()):
                    style = {"color": FAINT, "linestyle": dashes, "marker": marker}
                    marks = [ChartPoint(at, Mean.of(values)) for at, values in means.items()]
                    found[title].append(Series(name, style, marks, found[title][0].kind))
        return found

    def _counts(self, point: PointResult) -> bool:
        return point.is_sound(self._error) and point.keeps_up

    def _y(self, name: str) -> Quantity:
        factor = 10 if name.endswith("nmse") else 20
        return Quantity(
            name, error_label(name, self._results.unit), decibels=factor * self._decibels
        )


def _in_parts(charts: Iterable[Chart]) -> list[Chart]:
    """Leave out the empty charts, and spread one with too many panels over several figures."""
    parts = []
    for chart in charts:
        panels = list(chart.panels.items())
        count = math.ceil(len(panels) / MOST_PANELS)
        for number in range(min(count, MOST_PARTS)):
            size = math.ceil(len(panels) / count)
            title = f"{chart.title} ({number + 1} of {count})" if count > 1 else chart.title
            own = dict(panels[number * size : (number + 1) * size])
            parts.append(replace(chart, title=title, panels=own))
    return parts


def reading_guide(charts: Sequence[Chart], seeds: int) -> str:
    """Say once what holds for all these figures."""
    marks, parts = [mark for chart in charts for mark in chart.marks], []
    if seeds > 1:
        parts.append(f"Marks are means over {seeds} seeds, and bars are 95% confidence intervals.")
    if any(mark.y.margin > 0.9 * mark.y.value for mark in marks):
        parts.append("A bar that would come near zero ends at the lowest run.")
    if not all(mark.counts for mark in marks):
        parts.append("A hollow mark had a run that broke down, or cannot keep up with its link.")
    return " ".join(parts)
