"""The report of a fill: how good the fills are, where they lie, and the field between sensors."""

from collections import Counter
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.io import netcdf_file

from cachenet.base.arrays import Floats
from cachenet.base.text import counted, from_cell
from cachenet.files.disk import read_json
from cachenet.filling.job import FillSummary
from cachenet.study.report.explorer import MOST_CELLS, explorer
from cachenet.study.report.page import (
    Bar,
    Bars,
    Block,
    KeyFigure,
    Page,
    Picture,
    PlotRow,
    Section,
    SensorTable,
    Terms,
    picture,
)
from cachenet.study.report.plots.style import new_panel, short, styled
from cachenet.study.report.sentences import (
    against,
    amount,
    listed,
    moment,
    percent,
    rounded,
    sentence,
)
from cachenet.study.report.stored_run import FieldTables, Recovered
from cachenet.study.tables import TextTable

_MOST_SENSORS, _MOST_PIXELS = 10, 400
_CAVEAT = (
    "The hidden readings lay in copies of the file's own gaps. If sensors tend to fail when the "
    "readings are unusual, the real gaps are harder than those."
)
_MODELS = {
    "network": "a linear model of all sensors together, with a covariance for each time scale",
    "neighbours": "a model of each sensor, from the steps at which its neighbours looked alike",
    "line": "a straight line between a sensor's own readings",
}


def fill_page(folder: Path) -> Page:
    """Give the page of the fill in `folder`."""
    summary = cast(FillSummary, read_json(folder / "summary.json"))
    data, cells = summary["data"], summary["cells"]
    stored = FieldTables(folder, "fill", data, summary["bounds"], fills_gaps=True)
    recovered = Recovered(stored, MOST_CELLS)
    gaps, totals = _gaps(stored, data["steps"])
    return Page(
        kind="report of a fill",
        title=f"The gaps of {data['name']}",
        period=[
            " in ".join(filter(None, (data["quantity"] or "Readings", data["unit"]))),
            f"{moment(data['first'])} to {moment(data['last'])}",
            counted(summary["sensors"], "sensor"),
        ],
        answer=_answer(summary),
        warnings=[*map(sentence, summary["warnings"])],
        figures=_key_figures(summary),
        scope=[_CAVEAT if summary["score"] else ""],
        sections=[
            Section("How good is it?", _accuracy(summary)),
            Section(
                "Which gaps were filled?",
                [
                    PlotRow([_gap_picture(gaps, stored, recovered)] if cells["filled"] else []),
                    explorer([(stored, recovered)]),
                    _sensor_table(stored, summary, totals),
                ],
            ),
            Section("What lies between the sensors?", _between(folder, stored, summary)),
        ],
    )


def _answer(summary: FillSummary) -> list[str]:
    cells, unit = summary["cells"], summary["data"]["unit"]
    text = f"{counted(cells['filled'], 'missing reading')} got a value."
    if summary["quantity"] == "held":
        text = f"Each value was held until its sensor's next one. {text}"
    if score := summary["score"]:
        tried = score["trial"]["mae"]
        text += (
            f" An estimate is expected to be off by {amount(score['mae'], unit)} on average. On "
            f"{counted(score['hidden'], 'hidden reading')} the error was {rounded(tried)}, which "
            f"is {against(tried, score['line']['mae'])} that of a straight line, and "
            f"{against(tried, score['idw']['mae'])} that of inverse distance."
        )
    return [text]


def _key_figures(summary: FillSummary) -> list[KeyFigure]:
    cells, unit = summary["cells"], summary["data"]["unit"]
    share = cells["filled"] / (summary["sensors"] * summary["data"]["steps"])
    figures = [KeyFigure("Filled", f"{cells['filled']:,}", f"{percent(share)} of all cells")]
    if score := summary["score"]:
        rmse = f"RMSE {rounded(score['rmse'])}"
        figures.append(KeyFigure("Expected MAE", amount(score["mae"], unit), rmse))
    if left_out := summary["place_score"]:
        mae = amount(left_out["mae"], unit)
        figures.append(KeyFigure("MAE without a sensor", mae, "each left out in turn"))
    if cells["flagged"]:
        figures.append(KeyFigure("Flagged", f"{cells['flagged']:,}", "listed in flags.csv"))
    return figures


def _bars(title: str, caption: str, errors: dict[str, float], unit: str) -> Bars:
    """The first error is the fill's own, and the others are yardsticks."""
    bars = [
        Bar(name, error, amount(error, unit), "yardstick" if number else "chosen")
        for number, (name, error) in enumerate(errors.items())
    ]
    return Bars(title, caption, bars)


def _accuracy(summary: FillSummary) -> list[Block]:
    if not (score := summary["score"]):
        return []
    errors = {
        "fill": score["trial"]["mae"],
        "a straight line": score["line"]["mae"],
        "inverse distance": score["idw"]["mae"],
    }
    rows = []
    for row in score["by_length"]:
        shortest, longest = row["shortest"], row["longest"]
        if longest is None:
            steps = f"{shortest} or more"
        else:
            steps = f"{shortest} to {longest}" if longest > shortest else str(shortest)
        figures = map(rounded, (row["mae"], row["rmse"], row["line_mae"]))
        rows.append([steps, f"{row['hidden']:,}", *figures])
    used = {name: share for name, share in summary["blend"].items() if share}
    caption = "The mean absolute error of each, on the same hidden readings."
    return [
        PlotRow([_bars("Error on hidden readings", caption, errors, summary["data"]["unit"])]),
        TextTable(["steps in the gap", "hidden", "MAE", "RMSE", "MAE of a line"], rows),
        "The hidden readings also set the width of the error bars, and chose the blend: "
        f"{listed([f'{share:.0%} {name}' for name, share in used.items()])}.",
        Terms([(name, _MODELS[name]) for name in used]),
    ]


def _gaps(stored: FieldTables, steps: int) -> tuple[Floats, Floats]:
    """Give each sensor's missing share by stretch of steps, and its gaps' count and summed std."""
    sensors, stretches = len(stored.layout["sensors"]), min(steps, _MOST_PIXELS)
    missing, totals = np.zeros((stretches, sensors)), np.zeros((2, sensors))
    stretch = np.arange(steps) * stretches // steps
    for row, step in zip(stretch, stored.steps(), strict=True):
        missing[row] += (gap := np.isnan(step.truth))
        totals += [gap, np.where(gap, step.std if step.std is not None else np.nan, 0)]
    return missing.T / np.bincount(stretch), totals


@styled()
def _gap_picture(gaps: Floats, stored: FieldTables, recovered: Recovered) -> Picture:
    names, times = stored.layout["sensors"], recovered.times
    figure, axes = new_panel("", "")
    extent = (-0.5, len(times) - 0.5, len(names) - 0.5, -0.5)
    axes.imshow(gaps, "Blues", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="auto")
    axes.grid(visible=False)
    for axis, labels, ticks in ((axes.xaxis, [*map(moment, times)], 2), (axes.yaxis, names, 12)):

        def label(at: float, _: int, labels: list[str] = labels) -> str:
            return short(labels[int(at)], 19) if 0 <= at < len(labels) else ""

        axis.set_major_locator(MaxNLocator(ticks, integer=True))
        axis.set_major_formatter(FuncFormatter(label))
    return picture(
        figure, "Where the gaps are", "A row is a sensor, and blue is a missing reading."
    )


def _sensor_table(stored: FieldTables, summary: FillSummary, totals: Floats) -> SensorTable | None:
    (counts, std), names = totals, stored.layout["sensors"]
    flags = Counter(from_cell(row["sensor"]) for row in stored.records("flags.csv"))
    flagged = np.array([flags[name] for name in names])
    worst = [n for n in np.argsort(-counts - flagged, kind="stable") if counts[n] + flagged[n]]
    rows = [
        [
            names[n],
            f"{counts[n]:,.0f}",
            percent(counts[n] / summary["data"]["steps"]),
            rounded(std[n] / counts[n]) if counts[n] and np.isfinite(std[n]) else "",
            f"{flagged[n]:,}",
        ]
        for n in worst[:_MOST_SENSORS]
    ]
    table = TextTable(["sensor", "missing", "share", "mean std", "flagged"], rows)
    title = "The sensors with the most missing or flagged readings"
    return SensorTable(title, table, [*map(int, worst)]) if rows else None


def _between(folder: Path, stored: FieldTables, summary: FillSummary) -> list[Block]:
    if not (score := summary["place_score"]):
        return []
    errors = {"fill": score["mae"], "inverse distance": score["idw"]["mae"]}
    caption = (
        "Each sensor was estimated from the others alone. A place that is unlike those of the "
        "sensors, such as a summit, has a larger error."
    )
    files = [
        f"{name}.csv and {name}.nc have the estimates at {counted(count, 'place')}."
        for name, count in summary["places"].items()
    ]
    return [
        " ".join(files),
        PlotRow([_bars("Error at a sensor that is left out", caption, errors, stored.unit)]),
        PlotRow(_maps(folder, stored, summary) if "grid" in summary["places"] else []),
    ]


def _maps(folder: Path, stored: FieldTables, summary: FillSummary) -> list[Picture]:
    with netcdf_file(folder / "grid.nc", mmap=False) as file:
        rows, columns = file.variables["field"].dimensions[1:]
        names = (rows, columns, "field", "std")
        arrays: list[Floats] = [file.variables[name].data for name in names]
    up, across, field, std = arrays
    is_angle = summary["quantity"] == "angle"
    mean = field.mean(axis=0)
    if is_angle:
        mean = np.angle(np.exp(1j * np.radians(field)).mean(axis=0), deg=True) % 360
    dots, aspect = np.array(stored.layout["positions"]), 1.0
    if degrees := stored.layout["degrees"]:
        dots, aspect = np.array(degrees)[:, ::-1], 1 / max(np.cos(np.radians(up.mean())), 0.01)
        dots[:, 0] = across.mean() + (dots[:, 0] - across.mean() + 180) % 360 - 180
    half = np.ptp(dots, axis=0) / 2 + 1e-9
    for axis, centres in enumerate((across, up)):
        if len(centres) > 1:
            half[axis] = len(centres) * (centres[1] - centres[0]) / 2
    left, bottom = np.array([across.mean(), up.mean()]) - half
    extent = (left, left + 2 * half[0], bottom, bottom + 2 * half[1])

    @styled()
    def draw(values: Floats, shades: str, limits: tuple[float, float] | None = None) -> Figure:
        figure, axes = new_panel(columns, rows, height=3.7)
        image = axes.imshow(values, shades, origin="lower", extent=extent, aspect=aspect)
        if limits:
            image.set_clim(*limits)
        size = min(14, 1500 / len(dots))
        x, y = dots.T
        axes.scatter(x, y, size, "white", ec="black", lw=0.5, rasterized=len(dots) > 600)
        axes.grid(visible=False)
        axes.locator_params(nbins=5)
        figure.colorbar(image, ax=axes, label=short(stored.unit, 30))
        return figure

    return [
        picture(
            draw(mean, "twilight", (0, 360)) if is_angle else draw(mean, "viridis"),
            "The field on the grid",
            "The mean over all steps. Dots are sensors.",
        ),
        picture(
            draw(std.mean(axis=0), "YlOrRd"),
            "The doubt on the grid",
            "The standard deviation of one step's error, as a mean over all steps.",
        ),
    ]
