"""A study's LaTeX table, with a row for each entry and a column for each measure and condition.

The error has a column for every condition. The main costs have too where the table has room, and
the other costs are given for the first condition. Columns that would not fit the width of a page
go on in a second block below the first.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from cachenet.sim.scenario.study_file import Values
from cachenet.study.report.figures import (
    AIRTIME,
    ENERGY,
    OVERHEAD,
    ROUNDS,
    Measure,
    target_words,
    to_target,
)
from cachenet.study.report.latex import as_caption, as_latex
from cachenet.study.report.plots.charts import interval
from cachenet.study.report.plots.scales import NEVER, Quantity
from cachenet.study.report.selection import Selection, combinations, setting_words
from cachenet.study.results import ROUNDING, Mean, PointResult
from cachenet.study.tables import (
    format_bytes,
    format_energy,
    format_rounds,
    format_seconds,
    tuning_words,
)

_MOST_CONDITIONS = 6
_ROOM, _ERROR_WIDTH, _ROOM_IN_A_COLUMN = 9.0, 1.5, 6.0
"""In columns of costs: a page's width beside the names, a column of errors, and half a page."""
_LINES_ON_A_PAGE, _LINES_IN_LARGER_TYPE, _LINES_OF_A_HEADER = 64, 46, 4
_EXACT = 1e-20
"""An NMSE below this is the rounding of doubles."""
_FORMATS: dict[str, Callable[[float], str]] = {
    "B": format_bytes,
    "s": format_seconds,
    "J": format_energy,
    "": format_rounds,
}
_CONTROL = Measure("control", Quantity("control", "Control", "B"), lambda p: p.bytes("control"))
_MARKS = {
    r"\bf": "Bold is the lowest of a column, if its interval overlaps no other.",
    "exact": "Exact means that only rounding errors are left.",
    r"\dagger": "A dagger marks a run that broke down, or left no error to score.",
    r"\ddagger": "A double dagger marks what cannot keep up with the link.",
    "--": "A dash stands where an entry has no run.",
}


class _Column(NamedTuple):
    measure: Measure
    condition: Values

    @property
    def width(self) -> float:
        return _ERROR_WIDTH if self.measure.axis.is_error else 1.0


def table_files(selection: Selection) -> dict[str, str]:
    """Give table.tex, more tables if it would overflow a page, and tables.tex with their floats."""
    table, files, floats = _Table(selection), {}, []
    environment = "table*" if table.is_wide else "table"
    for number, blocks in enumerate(table.pages(), 1):
        name = "table" if number == 1 else f"table-{number}"
        caption = table.caption("".join(cell for block in blocks for cell in block.cells))
        notes = [f"Put this file in a {environment}, as tables.tex does.", caption]
        notes += tuning_words(selection.results)
        lines = ["% " + " ".join(n.split()).encode("ascii", "replace").decode() for n in notes]
        files[f"{name}.tex"] = "\n".join([*lines, *(block.text for block in blocks)]) + "\n"
        floats += [
            rf"\begin{{{environment}}}[tp]",
            rf"\caption{{{as_caption(caption)}}}\label{{tab:{name}}}",
            rf"\input{{{name}.tex}}",
            rf"\end{{{environment}}}",
        ]
    return files | {"tables.tex": "\n".join(floats) + "\n"}


class _Block(NamedTuple):
    text: str
    cells: Sequence[str]


class _Table:
    def __init__(self, selection: Selection) -> None:
        self._selection, self._results = selection, selection.results
        x, free, labels = selection.options.x, selection.free, selection.results.labels
        self._rows: list[tuple[str, str, Values]] = [(label, label, {}) for label in labels]
        axes = {key: selection.along(key) for key in selection.axes}
        if x in free or (len(combinations(axes)) > _MOST_CONDITIONS and len(labels) > 1):
            x = x if x in free else free[0]
            conditions = [held | {x: at} for held in selection.held(x) for at in axes[x]]
        else:
            conditions = combinations(axes)
        self._corner = "Entry" if self._results.study.has_entries else "Method"
        if len(labels) == 1 and free:
            # One row of many columns would be hard to read.
            self._rows = [(self._words(each, free), labels[0], each) for each in conditions]
            self._corner, conditions = labels[0], [{}]
        self._shown = [key for key in selection.axes if key in (*free, *selection.options.where)]
        self._changing = [key for key in free if len({c.get(key) for c in conditions}) > 1]
        self._blocks = self._laid_out(conditions)
        names = max(len(name) for name, _, _ in self._rows) / 9
        widest = max(sum(column.width for column in each) for each in self._blocks)
        self.is_wide = names + widest > _ROOM_IN_A_COLUMN

    def pages(self) -> Iterator[list[_Block]]:
        """Give the blocks, as many at a time as a page holds."""
        most = _LINES_ON_A_PAGE - _LINES_OF_A_HEADER
        count = max(1, _LINES_ON_A_PAGE // (len(self._rows) + _LINES_OF_A_HEADER))
        blocks = [
            self._block(columns, slice(first, first + most))
            for columns in self._blocks
            for first in range(0, len(self._rows), most)
        ]
        return (blocks[first : first + count] for first in range(0, len(blocks), count))

    def caption(self, cells: str) -> str:
        """Say what the table holds, and explain the marks that are among its `cells`."""
        results, seeds = self._results, len(self._results.study.seeds)
        first = self._rows[0][2] | self._blocks[0][0].condition
        moving = self._changing or (self._selection.free if self._rows[0][2] else ())
        fixed = [
            key
            for key in self._shown
            if key not in moving or len({c.get(key) for c in self._conditions()}) == 1
        ]
        at = f", at {self._words(first, fixed)}" if fixed else ""
        parts = [f"The error of each cache's estimate of the field, and the cost of a window{at}."]
        if seeds > 1:
            parts.append(f"Means over {seeds} seeds, with the error's 95% confidence interval.")
        if any(point.needs_coordinator for point in results.points):
            parts.append("Control is the part of the overhead that is to or from a coordinator.")
        if results.study.target is not None:
            parts.append(
                f"The target is {target_words(results)}. Where only some runs reached it, "
                "the cell says how many."
            )
        return " ".join(parts + [words for mark, words in _MARKS.items() if mark in cells])

    def _conditions(self) -> list[Values]:
        return [row | column.condition for _, _, row in self._rows for column in self._blocks[0]]

    def _laid_out(self, conditions: Sequence[Values]) -> list[list[_Column]]:
        """Give as many measures a column for each condition as leave at most two blocks."""
        results, name = self._results, self._results.error
        decibels = (10 if name == "nmse" else 20) * self._selection.options.decibels
        units = (results.unit if name == "rmse" else "", "dB" if decibels else "")
        unit = ", ".join(filter(None, units))
        label = f"Cache {name.upper()} ({unit})" if unit else f"Cache {name.upper()}"
        error = Measure("", Quantity(name, label, "", decibels, True), lambda p: p.error(name))
        on_link = [AIRTIME, ENERGY] if any(run.link for run in results.runs) else []
        targets = [] if results.study.target is None else [OVERHEAD, ROUNDS, *on_link]
        targets = list(map(to_target, targets))
        control = [_CONTROL] if any(point.needs_coordinator for point in results.points) else []
        main = [error, *targets[:1], OVERHEAD]
        others = [*control, ROUNDS, *on_link, *targets[1:]]
        # The first condition is the one that the figures hold.
        held = self._selection.held(None)[0] if conditions[0] else {}
        for count in range(len(main), 0, -1):
            groups = [[_Column(each, c) for c in conditions] for each in main[:count]]
            rest = [_Column(each, held) for each in (*main[count:], *others)]
            # The columns of the first condition stay together, unless that takes one more block.
            together, apart = _packed([*groups, rest]), _packed([*groups, *([c] for c in rest)])
            if len(blocks := min(together, apart, key=len)) <= 2:
                break
        return blocks

    def _block(self, columns: Sequence[_Column], rows: slice) -> _Block:
        cells = list(zip(*map(self._cells, columns), strict=True))[rows]
        names = [as_latex(name) for name, _, _ in self._rows[rows]]
        body = [" & ".join([name, *own]) + r" \\" for name, own in zip(names, cells, strict=True)]
        length = len(self._blocks) * (len(self._rows) + _LINES_OF_A_HEADER)
        size = "scriptsize" if length > _LINES_IN_LARGER_TYPE else "footnotesize"
        lines = [
            rf"\begingroup\{size}\setlength{{\tabcolsep}}{{4pt}}%",
            rf"\setbox0=\hbox{{\begin{{tabular}}{{@{{}}l{'r' * len(columns)}@{{}}}}",
            *(r"\hline\noalign{\vskip2pt}", *self._header(columns), r"\hline\noalign{\vskip2pt}"),
            *(*body, r"\hline", r"\end{tabular}}%"),
            r"\medskip\centerline{\ifdim\wd0>\linewidth\ifdefined\resizebox"
            r"\resizebox{\linewidth}{!}{\box0}\else\box0\fi\else\box0\fi}\endgroup",
        ]
        return _Block("\n".join(lines), [cell for own in cells for cell in own])

    def _header(self, columns: Sequence[_Column]) -> Iterator[str]:
        """A line for the measures, and one for each setting that changes. Equal cells merge."""
        titles = [[_title(c.measure)] for c in columns]
        for title, column in zip(titles, columns, strict=True):
            title += [self._words(column.condition, [key]) for key in self._changing]
        for depth in range(last := len(titles[0])):
            cells, rules = [as_latex(self._corner) if depth == last - 1 else ""], ""
            for path, same in itertools.groupby(title[: depth + 1] for title in titles):
                count, text = len(list(same)), as_latex(path[-1])
                if count == 1 and depth == 0 and " to " in text:
                    text = r"\shortstack[r]{" + text.replace(" to ", r"\\to ") + "}"
                if count > 1:
                    text = rf"\multicolumn{{{count}}}{{c}}{{{text}}}"
                    rules += rf" & \multicolumn{{{count}}}{{c}}{{\hrulefill}}"
                else:
                    rules += " &"
                cells.append(text)
            yield " & ".join(cells) + r" \\"
            if "hrulefill" in rules:
                yield rf"\noalign{{\vskip-5pt}}{rules} \\"

    def _cells(self, column: _Column) -> list[str]:
        point_of, measure = self._selection.point, column.measure
        points = [point_of(label, column.condition | own) for _, label, own in self._rows]
        winner = None
        if measure.axis.is_error or measure.axis.name.endswith("_to_target"):
            sound = [point for point in points if point and point.is_sound(self._results.error)]
            winner = _winner(sound, measure)
        return [self._cell(p, measure, bold=p is winner) if p else "--" for p in points]

    def _cell(self, point: PointResult, measure: Measure, *, bold: bool) -> str:
        mean, margin, mark = _mean(point, measure), "", ""
        if math.isnan(mean.value):
            text = "n/a"
        elif measure.axis.is_error:
            text, margin = _error(mean, measure.axis.decibels)
        elif mean.value == math.inf:
            text = f"{point.reached_target} of {len(point.runs)}" if point.reached_target else NEVER
        elif measure is _CONTROL and not point.needs_coordinator:
            text = "none"
        else:
            text = _FORMATS[measure.axis.unit](mean.value).replace(" ", r"\,")
        if measure.axis.is_error and not point.is_sound(self._results.error):
            mark = r"$^\dagger$"
        if measure is AIRTIME and not point.keeps_up:
            mark = r"$^\ddagger$"
        return (rf"{{\bfseries\boldmath {text}}}" if bold else text) + margin + mark

    @staticmethod
    def _words(condition: Values, keys: Sequence[str]) -> str:
        return setting_words({key: condition[key] for key in keys})


def _title(measure: Measure) -> str:
    return measure.axis.label.removesuffix(" per window").replace("the target", "target")


def _packed(groups: Sequence[Sequence[_Column]]) -> list[list[_Column]]:
    """Fill blocks up to a page's width. A group is split only if it is wider than that."""
    blocks: list[list[_Column]] = [[]]
    for group in groups:
        most = int(_ROOM / group[0].width)
        for part in (group[first : first + most] for first in range(0, len(group), most)):
            if sum(column.width for column in (*blocks[-1], *part)) > _ROOM:
                blocks.append([])
            blocks[-1] += part
    return blocks


def _mean(point: PointResult, measure: Measure) -> Mean:
    """Rounding errors count as none, so that they neither win nor fill a cell with digits."""
    exact = measure.axis.is_error and point.error("nmse").value < _EXACT
    return Mean(0.0, 0.0, 0.0) if exact else measure.of(point)


def _winner(points: Sequence[PointResult], measure: Measure) -> PointResult | None:
    """Give the point whose interval lies below all the others. One seed gives no interval."""
    ranked = sorted(points, key=lambda point: _mean(point, measure).value)
    if len(ranked) < 2:
        return None
    best, *others = (_mean(point, measure) for point in ranked)
    top = (best.value + best.margin) * (1 + ROUNDING)
    lows = (mean.value if mean.value == math.inf else mean.value - mean.margin for mean in others)
    return ranked[0] if all(top < low for low in lows) else None


def _error(mean: Mean, decibels: int) -> tuple[str, str]:
    """Give the mean with three digits, and its interval with as many decimals in small type."""
    value, margin = mean.value, mean.margin
    if value == 0:
        return "exact", ""
    if decibels:
        # In decibels an interval is lopsided. Its lower end is where the figures draw it.
        ends = [end for end in reversed(interval(mean)) if end > 0]
        steps = "/".join(f"{{{decibels * math.log10(end / value):+.1f}}}" for end in ends)
        return f"${decibels * math.log10(value):.1f}$", _small(steps) if steps else ""
    power = math.floor(math.log10(value))
    scale = 0 if -4 <= power < 4 else power
    digits = max(2 - power + scale, 0)
    text, spread = (f"{part / 10**scale:.{digits}f}" for part in (value, margin))
    if scale:
        spread = "" if math.isnan(margin) else rf" \pm {spread}"
        return rf"$({text}{spread}) \cdot 10^{{{scale}}}$", ""
    return f"${text}$", "" if math.isnan(margin) else _small(rf"\pm {spread}")


def _small(formula: str) -> str:
    return rf"\,$\scriptstyle {formula}$"
