"""The report of one run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.study.compare import comparison_table, describe
from cachenet.study.plots.convergence import residual_figure, rho_figure, window_figure
from cachenet.study.plots.cost import Series, cost_figure
from cachenet.study.plots.maps import field_figure, network_figure
from cachenet.study.plots.style import series_style
from cachenet.study.report.page import Page, Picture, Section, picture, settings_section
from cachenet.study.report.stored_run import MOST_TRACES, StoredRun
from cachenet.study.tables import BYTES, Table, telling_error

_MOST_LINKS = 100
_WORST_SENSORS = 10
_ENDINGS = {
    "interrupted": "The run was interrupted, or is still going. This is what it had finished.",
    "failed": "The run failed. This is what it had finished.",
}


def run_page(folder: Path) -> Page:
    run = StoredRun(folder)
    summary = run.summary
    error = telling_error(run.settings, [summary])
    return Page(
        f"A run of {summary['method']}",
        describe(run.settings, summary),
        run_warnings(summary),
        [
            Section("Result", tables=[comparison_table([summary], error)]),
            Section("Network and errors", pictures=[network(run), *_errors(run, error)]),
            *details(run),
            Section("Byte ledger", tables=[ledger_table([summary]), link_table(run)]),
            settings_section(run.settings, "As resolved in scenario.toml, which repeats the run."),
        ],
    )


def run_warnings(summary: Mapping[str, Any]) -> list[str]:
    ending = [_ENDINGS[summary["status"]]] if summary["status"] in _ENDINGS else []
    return [*ending, *summary["warnings"]]


def details(run: StoredRun) -> list[Section]:
    return [_fields(run), _convergence(run)]


def network(run: StoredRun) -> Picture:
    layout = run.layout
    traffic = {(min(edge), max(edge)): 0 for edge in layout["edges"]}
    for link in run.records("links.csv"):
        if spent := int(link["peer"]):
            low, high = sorted((int(link["sender"]), int(link["receiver"])))
            traffic[low, high] += spent
    positions, caches = np.array(layout["positions"]), np.array(layout["caches"])
    return picture(
        network_figure(positions, layout["position_unit"], caches, layout["coverage"], traffic),
        "Sensors, coloured by their cache, and the links between caches with the bytes that each "
        "carried in the whole run, in both directions.",
    )


def ledger_table(summaries: Sequence[Mapping[str, Any]]) -> Table:
    return Table(
        ["method", *BYTES],
        [[run["method"], *(f"{run['bytes'][kind]:,}" for kind in BYTES)] for run in summaries],
        "Bytes in the whole run, each counted once, at its sender. Peer: between caches, on the "
        "wire; payload is the numbers in it. Control: between caches and the coordinator. "
        "Overhead = peer + control. Harness: needed by the simulation only.",
    )


def link_table(run: StoredRun) -> Table:
    links = list(run.records("links.csv"))
    links.sort(key=lambda link: -int(link["peer"]) - int(link["control"]))
    ends, counts = ("sender", "receiver"), ("messages", "payload", "peer", "control", "harness")
    rows = [
        [*(link[end] for end in ends), *(f"{int(link[count]):,}" for count in counts)]
        for link in links[:_MOST_LINKS]
    ]
    note = "Messages and bytes on each directed link, busiest first."
    if len(links) > len(rows):
        note += f" links.csv has all {len(links):,}."
    return Table([*ends, *counts], rows, note if rows else "Nothing was sent.", labels=2)


def _errors(run: StoredRun, error: str) -> list[Picture]:
    overheads, of_caches, of_field = run.window_columns("overhead", error, f"field_{error}")
    errors = {"each cache, whole field": of_caches, "field.csv": of_field}
    if np.isnan([of_caches, of_field]).all():
        return []
    series = [
        Series(
            label,
            series_style(index) | {"ls": "", "ms": 9 - 4 * index},
            list(overheads),
            list(values),
        )
        for index, (label, values) in enumerate(errors.items())
    ]
    return [
        picture(cost_figure(series, error), "Error against bytes: one point for each window."),
        picture(window_figure(errors, error), "Error as the window slides."),
    ]


def _fields(run: StoredRun) -> Section:
    fields = run.fields()
    if fields is None:
        return Section("Fields", "No reading was recovered.")
    positions, unit = np.array(run.layout["positions"]), run.layout["position_unit"]
    errors = fields.recovered - fields.truth
    span = float(np.nanmin(fields.truth)), float(np.nanmax(fields.truth))
    reach = float(np.nanmax(np.abs(errors)))
    views = {
        "True field.": (fields.truth, span, "True", "viridis"),
        "Recovered field, on the same scale.": (fields.recovered, span, "Recovered", "viridis"),
        "Error field.": (errors, (-reach, reach), "Recovered − true", "RdBu_r"),
    }
    scored = np.flatnonzero(~np.isnan(fields.sensor_rmse))
    worst = scored[np.argsort(-fields.sensor_rmse[scored], kind="stable")[:_WORST_SENSORS]]
    columns = (fields.sensor_rmse, fields.truth, fields.recovered)
    table = Table(
        ["sensor", "RMSE", "true", "recovered"],
        [
            [
                run.layout["sensors"][sensor],
                *("n/a" if np.isnan(each[sensor]) else f"{each[sensor]:.6g}" for each in columns),
            ]
            for sensor in worst
        ],
        "The sensors with the largest RMSE over all steps, sampled or not, and their values "
        "at the step above.",
    )
    return Section(
        "Fields",
        "Each sensor is taken from the cache that covers it, as in field.csv, in the units of the "
        f"readings. The maps show the last recovered step: {fields.time}",
        [picture(field_figure(positions, unit, *view), caption) for caption, view in views.items()],
        [table],
    )


def _convergence(run: StoredRun) -> Section:
    traces, settings = run.traces(), run.settings
    if not traces:
        return Section("Residuals and ρ", "This run reported no residuals.")
    bounded = settings["method"] in ("cosr-aa", "full-consensus")
    tolerances = [settings["primal_tolerance"], settings["dual_tolerance"]] if bounded else []
    spread = f", for at most {MOST_TRACES} spread over the run"
    return Section(
        "Residuals and ρ",
        f"One line for each window{spread * (run.summary['windows'] > MOST_TRACES)}. "
        "It joins the rounds in which the caches reported, and a dot marks the last.",
        [
            picture(residual_figure(traces, tolerances), "Residuals by round."),
            picture(rho_figure(traces), "The penalty ρ by round."),
        ],
    )
