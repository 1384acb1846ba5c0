"""The parts that the pages of runs, comparisons and sweeps have in common."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cachenet.base.text import counted
from cachenet.study.plan import Study
from cachenet.study.report import sentences
from cachenet.study.report.page import (
    Bar,
    Bars,
    Block,
    KeyFigure,
    Picture,
    PlotRow,
    Remark,
    Section,
    Terms,
    picture,
)
from cachenet.study.report.plots.charts import Chart, draw
from cachenet.study.report.plots.convergence import Curve, time_course_figure
from cachenet.study.report.plots.maps import network_figure
from cachenet.study.report.plots.style import error_label, series_style, short
from cachenet.study.report.sentences import percent
from cachenet.study.report.stored_run import Recovered, StoredRun
from cachenet.study.results import Results
from cachenet.study.summary import BYTES, Outcome
from cachenet.study.tables import (
    TextTable,
    format_bytes,
    format_days,
    format_energy,
    format_error,
    tuning_words,
)

_LEAST_STEPS_TO_PLOT = 3
_TERMS = Terms(
    [
        ("Cache", "A node that samples the sensors near it, and wants the whole field."),
        ("Step, window (W)", "A step is one row of readings. W steps are recovered together."),
        ("M (measurements)", "How many of its sensors a cache samples at each step."),
        (
            "Q (anchors)",
            "In a method with anchors, how many sensors' estimates two neighbouring caches "
            "compare at each step, in place of sharing their samples.",
        ),
        ("Round", "One exchange of messages between neighbouring caches."),
        (
            "ρ (rho)",
            "The penalty of an ADMM method: how hard a round pulls neighbours towards agreement.",
        ),
        (
            "RMSE",
            "The root of the mean squared error, over the readings that no cache sampled, in the "
            "unit of the readings.",
        ),
        (
            "NMSE",
            "The paper's measure: the sum of squared errors over the sum of squared readings, "
            "sampled or not. It depends on where the unit has its zero.",
        ),
        (
            "Cache error, field error",
            "The first scores every cache's estimate of the whole field, in every window. The "
            "second scores field.csv, which takes each sensor from the cache that covers it.",
        ),
        (
            "Yardsticks",
            "What all caches' samples give with no method: each step's mean, and a mean weighted "
            "by inverse squared distance. Compare them with the field error.",
        ),
        (
            "Overhead",
            "The bytes that a method needs: between caches (peer), and to and from the "
            "coordinator (control). What the sensors send to the caches is not in it.",
        ),
    ]
)


def key_figures(outcome: Outcome, error: str, scope: str, lead: str = "") -> list[KeyFigure]:
    """Give a run's main numbers. `scope` is "" for the cache error, and "field_" for the other."""
    summary, figures = outcome.summary, []
    if not outcome.windows:
        return []
    if (value := outcome.error(scope + error)) is not None and not outcome.fills_gaps:
        size = sentences.error_words(outcome, error, value)
        name = f"{'Field' if scope else 'Cache'} {error.upper()}"
        over = "where no cache sampled" if error == "rmse" else "over all readings"
        figures.append(KeyFigure(name, size, over))
    if summary["cover"] is not None:
        figures.append(KeyFigure("Inside the 95% interval", percent(summary["cover"]), ""))
    rounds = f"a window, in {counted(outcome.rounds, 'round')}"
    figures.append(KeyFigure("Overhead", format_bytes(outcome.overhead), rounds))
    if (link := outcome.link) and (days := link["battery_days"]) is not None:
        remark = f"on {link['name']}" if outcome.keeps_up else f"on {link['name']}, too slow"
        figures.append(KeyFigure("First cache battery lasts", format_days(days), remark))
    elif link and outcome.energy:
        figures.append(
            KeyFigure("Energy", format_energy(outcome.energy), f"a window, on {link['name']}")
        )
    return [KeyFigure(lead, outcome.label, "")] * bool(lead) + figures


def error_bars(
    outcomes: Sequence[Outcome], error: str, scope: str, chosen: Outcome | None
) -> list[Bars]:
    """Rank some runs by one error, among the yardsticks if it is the field's."""
    bars = [
        Bar(each.label, value, format_error(value), "chosen" if each is chosen else "")
        for each in outcomes
        if (value := each.error(scope + error)) is not None
    ]
    if scope:
        yardsticks = (chosen or outcomes[0]).yardsticks(error).items()
        bars += [Bar(name, value, format_error(value), "yardstick") for name, value in yardsticks]
    if len(bars) < 2:
        return []
    title = "Each sensor from its own cache" if scope else "Each cache's whole field"
    title = title if len(outcomes) > 1 else "Beside the yardsticks"
    caption = f"{'Field' if scope else 'Cache'} {error_label(error, outcomes[0].unit)}."
    if any(bar.kind == "yardstick" for bar in bars):
        caption += " The yardsticks use all caches' samples, and no method."
    return [Bars(title, caption, sorted(bars, key=lambda bar: bar.value))]


def ledger_table(outcomes: Sequence[Outcome]) -> TextTable:
    """Give each run's bytes by class."""
    return TextTable(
        ["method", *BYTES],
        [[run.label, *(f"{run.summary['bytes'][kind]:,}" for kind in BYTES)] for run in outcomes],
        "Bytes in the whole run, each counted once, at its sender. Peer: between caches, on the "
        "wire; payload is the numbers in it. Control: between caches and the coordinator. "
        "Overhead = peer + control. Harness: needed by the simulation only.",
    )


def network_picture(run: StoredRun, title: str) -> Picture:
    """Draw a run's network, with its traffic and the cache whose battery is empty first."""
    first_empty = run.outcome.link["first_empty"] if run.outcome.link else None
    caption = (
        "Sensors, coloured by their cache, and the bytes that each link between caches carried in "
        "the whole run, in both directions."
    )
    if first_empty is not None:
        caption += f" The ring marks cache {first_empty}, whose battery is empty first."
    names = () if run.outcome.data["synthetic"] else run.layout["sensors"]
    return picture(network_figure(run.layout, run.traffic(), first_empty, names), title, caption)


def time_course(runs: Sequence[tuple[StoredRun, Recovered]], most_points: int) -> list[Picture]:
    """Plot the field's RMSE against time, if there are steps enough to show a course."""
    longest = max(len(recovered.times) for _, recovered in runs)
    pooled = max(1, math.ceil(longest / most_points))
    curves, times = [], dict[int, str]()
    for index, (run, recovered) in enumerate(runs):
        if recovered.by_sensor.errors.any():
            label = short(run.outcome.label, 30) if len(runs) > 1 else ""
            curves.append(Curve(label, series_style(index), *recovered.course(pooled)))
            times |= zip(recovered.numbers.tolist(), recovered.times, strict=True)
    if not any(np.isfinite(curve.y).sum() >= _LEAST_STEPS_TO_PLOT for curve in curves):
        return []
    figure = time_course_figure(curves, times, error_label("rmse", runs[0][0].outcome.unit))
    points = "at each step" if pooled == 1 else f"for {pooled:,} steps at a time"
    caption = f"The field's RMSE {points}, over {runs[0][1].scored_readings}."
    return [picture(figure, "Error over time", caption)]


def chart_row(charts: Sequence[Chart]) -> PlotRow:
    """Draw some of a study's charts."""
    return PlotRow([picture(draw(chart), chart.title, chart.caption) for chart in charts])


def tuning_blocks(results: Results) -> list[Block]:
    """Say what tuning chose. A long list is folded."""
    remarks: list[Block] = [*map(Remark, tuning_words(results))]
    return [Section("What tuning chose", remarks, folded=True)] if len(remarks) > 9 else remarks


def entry_settings(study: Study) -> dict[str, Any]:
    """Give each entry's own settings, as the study's file has them."""
    entries = study.source["entry"] if study.has_entries else ()
    return {f"entry {number}": own for number, own in enumerate(entries, 1)}


def reference(settings: Mapping[str, Any], source: str, notes: Sequence[str] = ()) -> Section:
    """Give the page's last section: some `notes`, the terms, and the settings from `source`."""
    rows = [
        (key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for key, value in settings.items()
    ]
    listing = Section("Settings", [source, Terms(rows, compact=True)], folded=True)
    return Section("Terms and settings", [_TERMS, *map(Remark, notes), listing])


def code_notes(outcomes: Sequence[Outcome]) -> list[str]:
    """Say which file of code each of the user's own methods came from."""
    notes = (
        f"{each.method} is the code in {code['file']}, with SHA-256 {code['sha256']}."
        for each in outcomes
        if (code := each.summary["code"])
    )
    return list(dict.fromkeys(notes))
