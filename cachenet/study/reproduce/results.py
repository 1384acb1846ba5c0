"""From finished runs to each figure's table, plot and claims."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from cachenet.files.disk import write_csv
from cachenet.study.report.plots.style import legend_below, log_ticks, new_figure, save, styled
from cachenet.study.reproduce.claims import PaperClaim
from cachenet.study.reproduce.experiments import FIGURES, PaperFigure, Reproduction
from cachenet.study.results import PointResult, Results

Record = Mapping[str, Any]
Curves = Mapping[str, Mapping[float, Record]]
"""By label and x."""


def write_figures(folder: Path, plan: Reproduction, results: Results) -> list[PaperClaim]:
    """Write NAME.csv and NAME.png for each figure, and give their claims."""
    points, claims = [each.point.settings for each in results.points], list[PaperClaim]()
    rows = list(map(_row, results.points))
    for name in plan.studies:
        paper = FIGURES[name]
        curves = {
            curve.label: {
                x: rows[points.index(plan.point(settings))] for x, settings in curve.points.items()
            }
            for curve in paper.curves
        }
        table = [
            {"curve": label, paper.x_name: x, **row}
            for label, curve in curves.items()
            for x, row in curve.items()
        ]
        write_csv(folder / f"{name}.csv", list(table[0]), table)
        if paper.measure == "nmse":
            save(_figure(paper, curves, plan), folder / f"{name}.png")
        claims += paper.judge(
            {label: _column(curve, paper.measure) for label, curve in curves.items()}
        )
    return claims


def write_claims(folder: Path, claims: Sequence[PaperClaim]) -> None:
    rows = (asdict(claim) | {"holds": "yes" if claim.holds else "no"} for claim in claims)
    write_csv(folder / "claims.csv", ("statement", "criterion", "measured", "holds"), rows)


def _row(each: PointResult) -> Record:
    """Rounds and bytes are per window."""
    errors = each.error("nmse").columns("nmse")
    return {
        **each.point.values,
        **{"runs": len(each.runs), "converged": each.converged, "nmse": errors.pop("nmse_mean")},
        **errors,
        "rounds": each.mean(lambda run: run.rounds).value,
        "overhead": each.bytes("overhead").value,
    }


def _column(curve: Mapping[float, Record], name: str) -> dict[float, float]:
    return {x: math.nan if row[name] is None else row[name] for x, row in curve.items()}


@styled()
def _figure(paper: PaperFigure, curves: Curves, plan: Reproduction) -> Figure:
    figure = new_figure()
    axes = figure.subplots()
    for curve in paper.curves:
        means = _column(curves[curve.label], "nmse")
        axes.plot(list(means), list(means.values()), label=curve.label, **curve.style)
    axes.set(
        title=f"{paper.title}; mean of {plan.extent}",
        xlabel=paper.x_label,
        ylabel="NMSE (a ratio; each cache's whole field)",
        yscale="log",
        xticks=list(paper.curves[0].points),
    )
    log_ticks(axes.yaxis)
    legend_below(figure)
    return figure
