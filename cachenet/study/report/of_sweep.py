"""The report of a sweep: each measure against one setting, with a line for each of the others."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cachenet.study.plots.cost import BYTES_LABEL, SCOPES, Series, cost_figure, error_label
from cachenet.study.plots.style import method_style, series_style, short
from cachenet.study.plots.trends import Trend, trend_figure
from cachenet.study.report.page import Page, Picture, Section, picture, settings_section
from cachenet.study.sweep.folder import read_grid, read_journal
from cachenet.study.sweep.grid import Grid
from cachenet.study.sweep.means import (
    per_window,
    point_rows,
    sweep_error,
    sweep_table,
    sweep_warnings,
)
from cachenet.study.tables import BYTES, Table, format_bytes

Row = Mapping[str, Any]
_LINES_IN_A_PLOT = 9
_MOST_PLOT_SETS = 8


class _Line(NamedTuple):
    label: str
    style: dict[str, Any]
    rows: Sequence[Row]


def sweep_page(folder: Path) -> Page:
    grid, summaries = read_grid(folder), read_journal(folder)
    rows, error = point_rows(grid, summaries), sweep_error(grid, summaries)
    warnings = []
    if len(summaries) < len(grid.runs):
        warnings.append(
            f"The sweep is unfinished: {len(summaries):,} of {len(grid.runs):,} runs are done. "
            "The command cachenet sweep --resume DIR does the rest."
        )
    fixed = {key: value for key, value in grid.points[0].items() if key not in grid.varied}
    return Page(
        f"A sweep over {', '.join(grid.varied) or 'seeds'}",
        f"points: {len(grid.points):,}; seeds at each: {len(grid.seeds):,}",
        [*warnings, *sweep_warnings(summaries)],
        [
            *_plot_sections(grid, rows, error),
            Section("Result", tables=[sweep_table(grid, rows, error)]),
            Section("Byte ledger", tables=[_ledger_table(grid, rows)]),
            settings_section(fixed | {"seeds": grid.seeds}, "The others have their defaults."),
        ],
    )


def _plot_sections(grid: Grid, rows: Sequence[Row], error: str) -> list[Section]:
    """The x axis is the first varied setting that is a number, if there is one."""
    numeric = [key for key in grid.varied if not any(isinstance(row[key], str) for row in rows)]
    axis = next(iter(numeric or grid.varied), None)
    others = [key for key in grid.varied if key != axis]
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in sorted(rows, key=lambda row: row[axis]) if axis in numeric else rows:
        groups.setdefault(tuple(row[key] for key in others), []).append(row)
    lines = [
        _Line(
            textwrap.fill(", ".join(map(_name, others, values)), 56),
            method_style(*values) if others == ["method"] else series_style(index),
            group,
        )
        for index, (values, group) in enumerate(groups.items())
    ]
    firsts = range(0, len(lines), _LINES_IN_A_PLOT)
    text = "Means over the seeds. Bars are 95% confidence intervals."
    if len(firsts) > _MOST_PLOT_SETS:
        text += " There are too many lines to plot them all; the table has every point."
    return [
        Section(
            "Plots" if len(firsts) == 1 else f"Plots, part {part}",
            text,
            _pictures(lines[first : first + _LINES_IN_A_PLOT], axis, error),
        )
        for part, first in enumerate(firsts[:_MOST_PLOT_SETS], 1)
    ]


def _name(key: str, value: Any) -> str:
    return str(value) if key == "method" else f"{key}={short(str(value), 30)}"


def _pictures(lines: Sequence[_Line], axis: str | None, error: str) -> list[Picture]:
    pictures = []
    for scope, meaning in SCOPES.items():
        trends = [_trend(line, axis, scope + error) for line in lines]
        pictures.append(
            picture(trend_figure(trends, axis or "", error_label(error)), f"{meaning}.")
        )
    for measure, label, unit in (
        ("overhead", BYTES_LABEL, "B"),
        ("rounds", "Rounds per window", ""),
    ):
        trends = [_trend(line, axis, measure) for line in lines]
        pictures.append(picture(trend_figure(trends, axis or "", label, unit), f"{label}."))

    # With one line of unordered values, such as methods, each value gets a colour of its own.
    rows = lines[0].rows
    if axis and len(lines) == 1 and len(rows) <= _LINES_IN_A_PLOT:
        lines = [
            _Line(
                _name(axis, row[axis]),
                method_style(row[axis]) if axis == "method" else series_style(index),
                [row],
            )
            for index, row in enumerate(rows)
        ]
    series = [
        Series(
            line.label,
            line.style | {"markersize": 8},
            list(_trend(line, axis, "overhead").means),
            list(_trend(line, axis, error).means),
        )
        for line in lines
    ]
    caption = "Error against bytes, for each cache's estimate of the whole field."
    return [*pictures, picture(cost_figure(series, error), caption)]


def _trend(line: _Line, axis: str | None, measure: str) -> Trend:
    means, highs, windows = (
        np.array([row[column] for row in line.rows], dtype=float)
        for column in (f"{measure}_mean", f"{measure}_high", "windows_solved_mean")
    )
    scale = windows if measure in ("overhead", "rounds") else 1
    settings = [row[axis] if axis else "all seeds" for row in line.rows]
    return Trend(line.label, line.style, settings, means / scale, (highs - means) / scale)


def _ledger_table(grid: Grid, rows: Sequence[Row]) -> Table:
    return Table(
        [*grid.varied, *BYTES],
        [
            [
                *(str(row[key]) for key in grid.varied),
                *(format_bytes(per_window(row, f"{kind}_mean")) for kind in BYTES),
            ]
            for row in rows
        ],
        "Mean bytes per window. Overhead = peer + control; payload is part of peer.",
        labels=len(grid.varied),
    )
