"""Which figures a study has, and what each one shows. `plots/charts.py` draws them.

Each figure has one plot, in which the varied settings that are not on its axis are held. A label
has one look in all of them.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from cachenet.sim.scenario.study_file import Values
from cachenet.study.report.plots.charts import MOST_IN_A_LEGEND, Chart, ChartPoint, Series
from cachenet.study.report.plots.scales import NEVER, Quantity
from cachenet.study.report.plots.style import FAINT, error_label, line_style
from cachenet.study.report.selection import SYMBOLS, Selection, setting_words, value_words
from cachenet.study.report.sentences import listed
from cachenet.study.results import Mean, PointResult, Results


class Measure(NamedTuple):
    """Something that a point has a mean of. `words` name it in a figure's title."""

    words: str
    axis: Quantity
    of: Callable[[PointResult], Mean]


def _on_link(name: Literal["airtime", "energy", "bytes"]) -> Callable[[PointResult], Mean]:
    return lambda p: p.mean(lambda run: run.per_window(run.link[name]) if run.link else None)


OVERHEAD = Measure(
    "bytes", Quantity("overhead", "Overhead per window", "B"), lambda p: p.bytes("overhead")
)
ROUNDS = Measure(
    "rounds", Quantity("rounds", "Rounds per window"), lambda p: p.mean(lambda run: run.rounds)
)
AIRTIME = Measure(
    "airtime", Quantity("link_airtime", "Airtime per window", "s"), _on_link("airtime")
)
ENERGY = Measure("energy", Quantity("link_energy", "Energy per window", "J"), _on_link("energy"))
_ON_AIR = Measure(
    "bytes on the air", Quantity("link_bytes", "On the air per window", "B"), _on_link("bytes")
)
_SCOPES = {
    "": "The error is that of each cache's estimate of the whole field.",
    "field_": "The error is that of the field with each sensor taken from its own cache.",
}
_SETTINGS = {"caches": "Number of caches", "loss": "Message loss", "snr": "SNR (dB)"}
_UNREACHED = Mean(math.inf, math.nan, math.inf)
Marks = Callable[[Any, PointResult], Iterable[ChartPoint]]
"""Gives the marks of a point, which holds at this value of the setting that a line runs through."""


def to_target(cost: Measure) -> Measure:
    """Give the part of a cost that it takes to reach the target. It is infinite if none will do."""
    name = cost.axis.name.removeprefix("link_")
    label = cost.axis.label.replace("per window", "to the target")
    axis = cost.axis._replace(name=f"{name}_to_target", label=label)
    return Measure(f"{cost.words} to target", axis, lambda p: p.to_target(name) or _UNREACHED)


def target_words(results: Results) -> str:
    """Give "a cache NMSE of 0.05"."""
    unit = results.unit if results.error == "rmse" else ""
    return f"a cache {results.error.upper()} of {results.study.target:g} {unit}".rstrip()


class Figures:
    """The charts of a selection, in three groups.

    Attributes:
        errors: Error against settings.
        costs: Error against costs, and costs against settings.
        traces: What happens round by round.
    """

    def __init__(self, selection: Selection) -> None:
        self._selection, self._results = selection, selection.results
        self._error, self._decibels = self._results.error, selection.options.decibels
        self.errors: list[Chart] = []
        self.costs: list[Chart] = []
        self.traces: list[Chart] = []
        x, free = selection.options.x, selection.free
        if x in free:
            self._add_setting(x, [OVERHEAD, ENERGY, ROUNDS])
            self.costs += self._targets(OVERHEAD, x)
        elif x or not free:
            self._add_costs([x] if x else ["bytes", "energy", "rounds"])
        else:
            self._add_overview(free)

    def all(self) -> list[Chart]:
        return [*self.errors, *self.costs, *self.traces]

    def _add_overview(self, free: Sequence[str]) -> None:
        if len(free) == 1:
            self._add_setting(free[0], [OVERHEAD])
        else:
            self.errors += [chart for x in free for chart in self._trends(self._of_error(), x)]
        self.costs[:0] = [*self._trade_offs(OVERHEAD), *self._trade_offs(ENERGY)]
        self.costs += self._targets(OVERHEAD)
        self.traces += self._traces("overhead", self._error)

    def _add_setting(self, x: str, costs: Sequence[Measure]) -> None:
        self.errors += self._trends(self._of_error(), x) + self._trends(self._of_error("field_"), x)
        for cost in costs:
            charts = self._trends(cost._replace(words=cost.axis.label.split()[0]), x)
            if len({mark.y.value for chart in charts for mark in chart.marks}) > 1:
                self.costs += charts

    def _add_costs(self, names: Sequence[str]) -> None:
        if "bytes" in names:
            self.costs += self._trade_offs(OVERHEAD) + self._trade_offs(OVERHEAD, "field_")
            self.costs += self._trade_offs(_ON_AIR)
            self.traces += self._traces("overhead", self._error)
        if "energy" in names:
            self.costs += self._trade_offs(ENERGY)
        if "rounds" in names:
            self.traces += self._traces("round", self._error)
            self.traces += self._traces("round", "disagreement")
        self.costs += self._targets(next(c for c in (OVERHEAD, ENERGY, ROUNDS) if c.words in names))

    def _trends(self, y: Measure, x: str, caption: str = "") -> list[Chart]:
        """A measure against a setting."""
        values = self._selection.along(x)
        axis = Quantity(x, _SETTINGS.get(x) or (f"{x} ({SYMBOLS[x]})" if x in SYMBOLS else x))
        title = f"{y.words.capitalize()} against {x}"
        chart = Chart(title, caption or _scope(y.axis), axis, y.axis, [], values=values)
        return self._filled(chart, x, lambda at, point: [self._mark(at, y, point)])

    def _trade_offs(self, cost: Measure, scope: str = "") -> list[Chart]:
        """Each point's final error against a cost."""
        free, count, error = self._selection.free, len(self._results.labels), self._of_error(scope)
        # A line through a setting's values helps only if there are few such lines.
        few = count == 1 or (len(free) == 1 and count <= MOST_IN_A_LEGEND)
        along = next((key for key in free if few and (count == 1 or self._is_scale(key))), None)

        def marks(at: Any, point: PointResult) -> list[ChartPoint]:
            mark = self._mark(cost.of(point).value, error, point)
            note = value_words(at) if along and count == 1 else ""
            return [mark._replace(note=note)] if math.isfinite(mark.x) else []

        title = f"{'Field error' if scope else 'Error'} against {cost.words}"
        caption = _SCOPES[scope] + (f" Each mark is for one value of {along}." if along else "")
        chart = Chart(title, caption, cost.axis, error.axis, [], frontier=count > 1 and not along)
        charts = self._filled(chart, along, marks)
        # On a wire no energy is counted.
        return [each for each in charts if cost is OVERHEAD or any(m.x for m in each.marks)]

    def _traces(self, x: str, y: str) -> list[Chart]:
        """The error or the "disagreement" as the rounds go by, if the study was traced."""
        if not any(len(point.trace) > 1 for point in self._results.points):
            return []
        y_axis, subject, caption = self._of_error().axis, "Error", _SCOPES[""]
        if y == "disagreement":
            y_axis, subject = Quantity(y, "Disagreement", "", 10 * self._decibels, True), y.title()
            caption = "How far the caches' estimates lie from their mean, on the scale of the NMSE."
        else:
            caption += " A method that reports only its result is a point."

        def marks(_: Any, point: PointResult) -> list[ChartPoint]:
            steps = point.trace if y == self._error or len(point.trace) > 1 else []
            return [ChartPoint(getattr(s, x), s.means[y], self._counts(point)) for s in steps]

        in_bytes = x == "overhead"
        title = f"{subject} against {'bytes so far' if in_bytes else 'rounds'}"
        x_axis = Quantity(x, "Overhead so far", "B") if in_bytes else Quantity(x, "Round")
        chart = Chart(title, caption, x_axis, y_axis, [], frontier=in_bytes)
        return self._filled(chart, None, marks, "curve")

    def _targets(self, cost: Measure, x: str | None = None) -> list[Chart]:
        """The cost of reaching the target, against a setting or else by entry."""
        if self._results.study.target is None:
            return []
        y = to_target(cost)
        caption = f"The cost of reaching {target_words(self._results)} in one window."
        if len(self._results.labels) == 1:
            x = x or next(iter(self._selection.free), None)
        if x:
            caption += f" “{NEVER.capitalize()}” means that at least one run did not reach it."
            return self._trends(y, x, caption)
        chart = Chart(y.words.capitalize(), caption, None, y.axis, [])
        return self._filled(chart, None, lambda _, point: [self._mark(None, y, point)])

    def _filled(self, chart: Chart, along: str | None, marks: Marks, kind: Any = "") -> list[Chart]:
        """Give a chart its series, once for each choice of the settings that are held."""
        selection, charts = self._selection, []
        kind = kind or ("line" if along and self._is_scale(along) else "points")
        for held in selection.held(along):
            places = {at: held | {along: at} for at in selection.along(along)} if along else {}
            series, absent = [], []
            for label in self._results.labels:
                found = [(at, selection.point(label, c)) for at, c in (places or {0: held}).items()]
                points = [(at, point) for at, point in found if point]
                if not chart.values:
                    # A point that stands for several values of a setting has only one cost.
                    points = [(at, point) for point, at in {p: at for at, p in points}.items()]
                own = [m for at, p in points for m in marks(at, p) if not math.isnan(m.y.value)]
                if own:
                    style = line_style(selection.all_labels.index(label))
                    series.append(Series(label, style, own, kind))
                else:
                    absent.append(label)
            if series:
                if chart.values and chart.y.name.startswith("field_"):
                    series += self._yardsticks(places, kind)
                charts.append(self._described(replace(chart, series=series), held, absent))
        if len(charts) == 1:
            return charts
        return [
            replace(c, title=f"{c.title} ({n} of {len(charts)})") for n, c in enumerate(charts, 1)
        ]

    def _described(self, chart: Chart, held: Values, absent: Sequence[str]) -> Chart:
        """Say what is held, and what the plot does not show."""
        whole = self._selection.options.where.keys() | self._selection.free
        words = setting_words({key: value for key, value in held.items() if key in whole})
        chart = replace(chart, held=words)
        parts = [f"At {words}." if words else "", chart.caption]
        if chart.y.is_error and chart.y_axis.below:
            parts.append("Marks in the grey band at the foot lie below the scale.")
        if chart.y.is_error and chart.y_axis.above:
            parts.append("Marks in the grey band at the top lie above the scale.")
        if absent:
            parts.append(f"There is no value here for {listed(absent)}.")
        return replace(chart, caption=" ".join(filter(None, parts)))

    def _yardsticks(self, places: dict[Any, Values], kind: Any) -> list[Series]:
        """A grey line for each yardstick that is the same under all labels."""
        levels: dict[str, dict[Any, set[float]]] = {}
        for at, condition in places.items():
            points = (self._selection.point(label, condition) for label in self._results.labels)
            for point in filter(None, points):
                for name, mean in point.yardsticks(self._error).items():
                    level = float(f"{mean.value:.9g}")
                    levels.setdefault(name, {}).setdefault(at, set()).add(level)
        return [
            Series(
                name,
                {"color": FAINT, "linestyle": dashes, "marker": marker},
                [ChartPoint(at, Mean.of(values)) for at, values in means.items()],
                kind,
            )
            for (name, means), dashes, marker in zip(
                levels.items(), ("--", ":"), "+x", strict=False
            )
            if all(len(values) == 1 for values in means.values())
        ]

    def _mark(self, x: Any, y: Measure, point: PointResult) -> ChartPoint:
        mean, note = y.of(point), ""
        if mean is _UNREACHED and point.reached_target:
            note = f"{point.reached_target} of {len(point.runs)} runs"
        return ChartPoint(x, mean, self._counts(point), note)

    def _counts(self, point: PointResult) -> bool:
        return point.is_sound(self._error) and point.keeps_up

    def _is_scale(self, key: str) -> bool:
        """A word among numbers, such as "none" or "all", stands for an end of their scale."""
        return not isinstance(self._selection.along(key)[0], str)

    def _of_error(self, scope: str = "") -> Measure:
        name, whose = scope + self._error, "Field" if scope else "Cache"
        factor = (10 if self._error == "nmse" else 20) * self._decibels
        axis = Quantity(name, f"{whose} {error_label(name, self._results.unit)}", "", factor, True)
        return Measure(f"{whose} error", axis, lambda point: point.error(name))


def _scope(y: Quantity) -> str:
    return _SCOPES["field_" if y.name.startswith("field_") else ""] if y.is_error else ""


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
