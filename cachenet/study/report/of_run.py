"""The report of one run: how good it is, where it fails, and what it costs."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.base.text import counted, from_cell
from cachenet.study.report import sections, sentences
from cachenet.study.report.explorer import MOST_CELLS, explorer
from cachenet.study.report.page import (
    Bar,
    Bars,
    Block,
    Page,
    Picture,
    PlotRow,
    Remark,
    Section,
    SensorTable,
    picture,
)
from cachenet.study.report.plots.convergence import (
    Curve,
    residual_figure,
    rounds_figure,
    time_figure,
)
from cachenet.study.report.plots.maps import outage_figure
from cachenet.study.report.plots.style import error_label, series_style
from cachenet.study.report.sentences import moment, percent, rounded
from cachenet.study.report.stored_run import MOST_TRACES, Recovered, StoredRun
from cachenet.study.summary import telling_error
from cachenet.study.tables import (
    TextTable,
    comparison_table,
    format_bytes,
    format_days,
    format_energy,
    format_seconds,
)

_MOST_LINKS = 100
_MOST_LINKS_DRAWN = 30
_MOST_SENSORS = 10
_MOST_FAULTS = 100
_POINTS_IN_TIME = 125
_LEAST_SECONDS_TO_PLOT = 1.0
_OF_PARTIES: dict[str, tuple[str, Callable[[float], str]]] = {
    "computing_seconds": ("computing", format_seconds),
    "waiting_seconds": ("waiting", format_seconds),
    "peak_memory": ("peak memory", format_bytes),
    "packets": ("packets", lambda count: f"{count:,.0f}"),
    "bytes": ("on the air", format_bytes),
    "airtime": ("airtime", format_seconds),
    "energy": ("energy", format_energy),
    "battery_days": ("battery lasts", format_days),
}
"""The columns of caches.csv: what the page calls each, and how it writes a value."""
_LEAST_POINTS = 3
_TRACE_HINT = "To see the error after each round, run with --set trace=true."


def run_page(folder: Path) -> Page:
    """Give the page of the run in `folder`, which may be unfinished."""
    run = StoredRun(folder)
    outcome, recovered = run.outcome, Recovered(run, MOST_CELLS)
    error = telling_error([outcome.summary])
    return Page(
        kind="report of a run",
        title=f"{outcome.method} on {outcome.data['name']}",
        period=sentences.period(outcome, recovered.times),
        answer=_answer(run, recovered, error),
        warnings=sentences.warnings(outcome),
        figures=sections.key_figures(outcome, error, "field_"),
        scope=[
            f"{sentences.span(outcome, len(recovered.times))} {sentences.learning([outcome])}",
            sentences.sampling(outcome),
        ],
        sections=[
            Section("How good is it?", _accuracy(run, recovered, error)),
            Section(
                "Which gaps were filled?" if outcome.fills_gaps else "Where does it fail?",
                [
                    explorer([(run, recovered)]) if recovered.times else None,
                    _worst_sensors(run, recovered),
                    _lasting_faults(run),
                    _flagged_sensors(run),
                ],
            ),
            Section("What does it cost?", _cost(run)),
            Section("Which links were up?", _links_up(run)),
            Section("How did it converge?", _convergence(run, error)),
            sections.reference(
                run.settings,
                "As resolved in scenario.toml, which repeats the run.",
                sections.code_notes([outcome]),
            ),
        ],
    )


def _answer(run: StoredRun, recovered: Recovered, error: str) -> list[str]:
    outcome = run.outcome
    if not outcome.windows:
        return ["No window has finished, so no reading was recovered."]
    cost = " ".join(filter(None, (sentences.cost(outcome), sentences.radio(outcome))))
    if outcome.fills_gaps:
        return [sentences.gaps(outcome, recovered.filled, recovered.empty), cost]
    trust = f"{sentences.cover(outcome)} {sentences.flags(outcome)}".strip()
    return [sentences.accuracy(outcome, error), cost, trust]


def _accuracy(run: StoredRun, recovered: Recovered, error: str) -> list[Block]:
    outcome = run.outcome
    if not outcome.windows:
        return []
    table = Section("All figures", [comparison_table([outcome], error, scope=False)], folded=True)
    if outcome.fills_gaps:
        return ["The errors in this table are over readings that were sampled.", table]
    bars = sections.error_bars([outcome], error, "field_", outcome)
    course = sections.time_course([(run, recovered)], _POINTS_IN_TIME)
    unscored = f"field.csv has {counted(recovered.empty, 'empty cell')}, which no error includes."
    return [
        PlotRow([*bars, *course]),
        unscored if recovered.empty else "",
        table,
    ]


def _worst_sensors(run: StoredRun, recovered: Recovered) -> SensorTable | None:
    worst, sums = recovered.worst_sensors(_MOST_SENSORS).tolist(), recovered.by_sensor
    if not worst:
        return None
    rmse, bias, covers, banded = sums.rmse, sums.bias, sums.cover, np.any(sums.with_interval)
    rows = [
        [
            run.layout["sensors"][sensor],
            *(rounded(values[sensor]) for values in (rmse, bias, recovered.peaks)),
            moment(recovered.times[recovered.peak_steps[sensor]]),
            *[percent(covers[sensor]) if np.isfinite(covers[sensor]) else "n/a"] * int(banded),
            f"{sums.errors[sensor]:,.0f}",
        ]
        for sensor in worst
    ]
    header = ["sensor", "RMSE", "mean error", "largest error", "at", *["cover"] * int(banded)]
    note = (
        f"An error is recovered − true, in {run.outcome.unit or 'the unit of the readings'}. "
        f"Every column is over the whole span, and over {recovered.scored_readings}."
    )
    if banded:
        note += " Cover: the share inside the 95% interval."
    table = TextTable([*header, "readings"], rows, note)
    return SensorTable("The sensors with the largest errors", table, worst)


def _lasting_faults(run: StoredRun) -> SensorTable | None:
    if not (faults := run.outcome.summary.get("faults")):
        return None
    shown = faults[-_MOST_FAULTS:]
    rows = [
        [
            f["sensor"],
            f["kind"],
            moment(f["since"]),
            moment(f["until"]) if f["until"] else "the end",
        ]
        for f in shown
    ]
    note = f"{run.outcome.method} left these sensors out once it had found their fault."
    rest = f" summary.json lists all {len(faults):,}." if len(faults) > len(shown) else ""
    table = TextTable(["sensor", "fault", "since", "until"], rows, note + rest)
    places = [run.layout["sensors"].index(fault["sensor"]) for fault in shown]
    return SensorTable("The sensors that stayed wrong", table, places)


def _flagged_sensors(run: StoredRun) -> SensorTable | None:
    if not run.has("flags.csv"):
        return None
    counts, first, last = Counter[str](), dict[str, str](), dict[str, str]()
    for flag in run.records("flags.csv"):
        sensor, time = from_cell(flag["sensor"]), moment(from_cell(flag["time"]))
        counts[sensor] += 1
        first[sensor], last[sensor] = first.get(sensor, time), time
    often, most = run.outcome.summary["flags"]["often"], counts.most_common(_MOST_SENSORS)
    table = TextTable(
        ["sensor", "flags", "first", "last", "often flagged"],
        [
            [name, f"{n:,}", first[name], last[name], ("no", "yes")[name in often]]
            for name, n in most
        ],
        f"{run.outcome.method} took {counted(counts.total(), 'reading')} of "
        f"{counted(len(counts), 'sensor')} to be faulty; flags.csv lists them.",
    )
    places = [run.layout["sensors"].index(name) for name, _ in most]
    return SensorTable("The sensors with the most flagged readings", table, places)


def _cost(run: StoredRun) -> list[Block]:
    parties = list(run.records("caches.csv")) if run.has("caches.csv") else []
    plots = [sections.network_picture(run, "The network")]
    caches = [party for party in parties if party["party"].isdigit()]
    computing, waiting = (
        [float(cache[f"{kind}_seconds"] or 0) for cache in caches]
        for kind in ("computing", "waiting")
    )
    # Inline, caches take turns and none waits, so there is no split to show.
    if any(waiting) and max(computing) + max(waiting) >= _LEAST_SECONDS_TO_PLOT:
        share = percent(sum(waiting) / (sum(computing) + sum(waiting)))
        caption = f"The caches spent {share} of their time in windows waiting for messages."
        plots.append(picture(time_figure(computing, waiting), "Where the time goes", caption))
    return [
        PlotRow([*plots, *_ledger(run)]),
        Section("Bytes by class", [sections.ledger_table([run.outcome])], folded=True),
        Section("Each cache", [_party_table(parties)], folded=True),
        Section("Each link", [_link_table(run)], folded=True),
    ]


def _ledger(run: StoredRun) -> list[Bars]:
    spent = {kind: run.outcome.per_window(n) for kind, n in run.outcome.summary["bytes"].items()}
    parts = {
        "values between caches": spent["payload"],
        "their framing and resending": spent["peer"] - spent["payload"],
        "to and from the coordinator": spent["control"],
    }
    bars = [Bar(name, count, format_bytes(count)) for name, count in parts.items()]
    caption = f"Together they are the overhead: {format_bytes(spent['overhead'])} a window."
    return [Bars("Where the bytes go", caption, bars)] if spent["overhead"] else []


def _party_table(parties: list[dict[str, str]]) -> TextTable | None:
    columns = {
        key: column
        for key, column in _OF_PARTIES.items()
        if any(float(party.get(key) or 0) for party in parties)
    }
    rows = [
        [
            party["party"],
            *(
                write(float(party[key])) if party[key] else ""
                for key, (_, write) in columns.items()
            ),
        ]
        for party in parties
    ]
    header = ["party", *(name for name, _ in columns.values())]
    return TextTable(header, rows, "Over the whole run, from caches.csv.") if columns else None


def _link_table(run: StoredRun) -> TextTable | None:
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
    return TextTable([*ends, *counts], rows, note, labels=2) if rows else None


def _links_up(run: StoredRun) -> list[Block]:
    """For a run with conditions, show when each link was in the graph, and what it cost."""
    windows, split = run.outcome.windows, run.outcome.summary.get("split_windows")
    outages, traffic = run.outages(), run.traffic()
    if split is None or not (windows and traffic):
        return []
    up = {edge: windows - sum(map(len, outages.get(edge, ()))) for edge in traffic}
    edges = sorted(traffic, key=lambda edge: (up[edge], -traffic[edge]))
    names = {edge: f"{edge[0]}–{edge[1]}" for edge in edges}
    rows = [
        [
            *(names[edge], f"{up[edge]:,} of {windows:,}", f"{traffic[edge]:,}"),
            format_bytes(traffic[edge] / up[edge]) if up[edge] else "",
        ]
        for edge in edges[:_MOST_LINKS]
    ]
    note = "Bytes between the two caches, in both directions and with all resending."
    if len(edges) > len(rows):
        note += f" graph.csv and links.csv have all {len(edges):,} links."
    table = TextTable(["link", "windows up", "bytes", "for each window up"], rows, note)
    if not outages:
        return ["Every link was up in every window.", table]
    drawn = {names[edge]: outages.get(edge, []) for edge in edges[:_MOST_LINKS_DRAWN]}
    caption = "A link is down in a window if conditions.csv gives it a loss of 1."
    if len(edges) > len(drawn):
        caption += f" These are the {len(drawn)} that were down the longest."
    words = f"The conditions took {len(outages):,} of {counted(len(edges), 'link')} out at times."
    if split:
        words += f" The graph was split in {split:,} of {counted(windows, 'window')}."
    plot = picture(outage_figure(drawn, windows), "The links by window", caption)
    return [words, PlotRow([plot]), table]


def _convergence(run: StoredRun, error: str) -> list[Block]:
    pictures = _round_pictures(run, error)
    untraced = pictures and not run.settings.get("trace")
    return [PlotRow(pictures), Remark(_TRACE_HINT) if untraced else None]


def _round_pictures(run: StoredRun, error: str) -> list[Picture]:
    """Plot a run's error, residuals and ρ against the round, with a line for each window."""
    lines = "One line for each window."
    if run.outcome.windows > MOST_TRACES:
        lines = f"One line for each window, for at most {MOST_TRACES} spread over the run."
    pictures = []
    if errors := _worth_plotting(run.traces("trace.csv", ("round", error))):
        figure = rounds_figure(_curves(errors), error_label(error, run.outcome.unit))
        caption = f"The error of each cache's estimate of the whole field. {lines}"
        pictures.append(picture(figure, "Error against rounds", caption))
    residuals = run.traces("rounds.csv", ("round", "primal_squared", "dual_squared"))
    if residuals := _worth_plotting(residuals):
        caption = (
            "The primal residual is how far the estimates are from meeting their constraints, and "
            f"the dual is how far they moved in a round. {lines}"
        )
        figure = residual_figure(residuals, _tolerances(run, residuals))
        pictures.append(picture(figure, "Residuals by round", caption))
    if penalties := _worth_plotting(run.traces("rounds.csv", ("round", "rho"))):
        caption = f"ρ is how hard a round pulls neighbours towards agreement. {lines}"
        figure = rounds_figure(_curves(penalties), "Penalty ρ")
        pictures.append(picture(figure, "The penalty ρ by round", caption))
    return pictures


def _worth_plotting(traces: list[Floats]) -> list[Floats]:
    telling = (
        trace.shape[1] >= _LEAST_POINTS and (trace[1:] != trace[1:, :1]).any() for trace in traces
    )
    return traces if any(telling) else []


def _curves(traces: Sequence[Floats]) -> list[Curve]:
    return [Curve("", series_style(0), trace[0], trace[1]) for trace in traces]


def _tolerances(run: StoredRun, traces: Sequence[Floats]) -> list[float]:
    """The scenario's tolerances, if they are what ended the windows.

    A scenario can hold settings that its method never reads, so the residuals have to show it.
    """
    names = ("primal_tolerance", "dual_tolerance")
    bounds = [run.settings[name] for name in names if isinstance(run.settings.get(name), float)]
    if len(bounds) < len(names):
        return []
    met = [(trace[1] <= bounds[0]) & (trace[2] <= bounds[1]) for trace in traces]
    stopped = any(each[-1] for each in met) and not any(each[:-1].any() for each in met)
    return bounds if stopped else []
