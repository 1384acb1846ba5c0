"""Results as tables for people, with their numbers rounded."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from cachenet.base.text import counted
from cachenet.study.plan import assignments
from cachenet.study.results import Mean, PointResult, Results
from cachenet.study.summary import Outcome, Summary, error_of

_NO_EFFECT = "–"
_ARRIVED = "Arrived: the share of the messages between caches that got there, resent or not."
_BATTERIES = ("cache battery", "sensor battery")
_TO_TARGET = ("reached", "overhead to target", "rounds to target")
_CONTROL = "Control: the part of the overhead that goes to or from the coordinator."


@dataclass(frozen=True)
class TextTable:
    """Text for a terminal or a page. The first `labels` columns are words, the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    labels: int = 1


def span_words(summaries: Iterable[Summary]) -> str:
    """Say which steps some runs scored, and how to score them all."""
    spans = dict.fromkeys(
        (span["first"], span["last"], span["steps"], summary["data"]["steps"])
        for summary in summaries
        if (span := summary["span"])["steps"]
    )
    if not spans:
        return ""
    first, last, scored, steps = next(iter(spans))
    words = f"{scored:,} of {steps:,} steps, from {first} to {last}"
    if len(spans) > 1:
        counts = [span[2] or 0 for span in spans]
        words = f"between {min(counts):,} and {max(counts):,} steps, depending on the run"
    if all(span[2] == span[3] for span in spans):
        return words
    return f"{words}; --windows all scores them to the end"


def scope_note(summaries: Sequence[Summary]) -> str:
    """Give the sentences that end a table's note: the span scored, and who gains from more."""
    span = span_words(summaries)
    note = f" Scored: {span}." if span else ""
    if stateful := dict.fromkeys(each["method"] for each in summaries if each["stateful"]):
        subject = f"{'Each of ' if len(stateful) > 1 else ''}{', '.join(stateful)}"
        note += (
            f" {subject} carries state, so it needs consecutive steps. A method that learns as it "
            "goes improves with time, and a short run shows its error and cost at their worst."
        )
    return note


def format_bytes(count: float) -> str:
    for unit, size in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size * 0.9995:
            return f"{count / size:.3g} {unit}"
    return f"{count:.0f} B"


def format_error(error: float | None) -> str:
    return "n/a" if error is None else f"{error:.4g}"


def format_rounds(rounds: float) -> str:
    return f"{rounds:,.1f}".removesuffix(".0")


def format_seconds(seconds: float | None) -> str:
    if seconds is None:
        return "n/a"
    for unit, size in (("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= size * (1 if unit == "s" else 2):
            return f"{_three_digits(seconds / size)} {unit}"
    return f"{_three_digits(seconds * 1000)} ms"


def format_energy(joules: float) -> str:
    return f"{_three_digits(joules)} J" if joules >= 1 else f"{_three_digits(joules * 1000)} mJ"


def format_days(days: float | None) -> str:
    if days is None:
        return "n/a"
    return f"{_three_digits(days)} days" if days < 730 else f"{_three_digits(days / 365.25)} years"


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 999 else f"{value:.3g}"


def point_names(results: Results) -> tuple[list[str], list[list[str]]]:
    """Give the header of the columns that tell a study's points apart, and each point's cells."""
    study = results.study
    labelled = study.has_entries or not study.varied
    rows = [
        [each.label] * labelled
        + [_NO_EFFECT if v is None else str(v) for v in each.point.values.values()]
        for each in results.points
    ]
    return ["entry" if study.has_entries else "method"] * labelled + study.varied, rows


def comparison_table(outcomes: Sequence[Outcome], error: str, *, scope: bool = True) -> TextTable:
    """Give each run's errors and costs. With `scope`, the note also says what was scored."""
    summaries, name = [run.summary for run in outcomes], error.upper()
    lossy = _some_lost(outcomes)
    rows = [
        [
            *(run.label, run.status),
            *(format_error(run.error(error)), format_error(run.error(f"field_{error}"))),
            format_rounds(run.rounds),
            *map(format_bytes, (run.per_window(run.summary["bytes"]["payload"]), run.overhead)),
            *_control(run.per_window(run.summary["bytes"]["control"]), run.overhead),
            *[_arrived([run])] * lossy,
            *(f"{run.summary['readings'][kind]:,}" for kind in ("stored_per_cache", "sent")),
            f"{run.summary['seconds']['solve']:.2f} s",
        ]
        for run in outcomes
    ]
    note = (
        f"Cache {name}: each cache's estimate of the whole field, in every window. Field {name}: "
        "each sensor from the cache that covers it, and each step from one window. Rounds and "
        f"bytes are per window. {_CONTROL} Stored: the most raw readings in one cache. Sent: the "
        "readings that sensors sent. Time: solving all windows."
    )
    if error == "rmse":
        note += " RMSE is over the readings that no cache sampled, in their units."
    plain = next((each["yardsticks"] for each in summaries if each["yardsticks"]), None)
    if scope and plain and plain["mean"]["field_rmse"] is not None:
        mean, idw = (format_error(plain[kind][f"field_{error}"]) for kind in ("mean", "idw"))
        note += (
            f" From the same samples, each step's mean has a field {name} of {mean}, and "
            f"inverse-distance weighting {idw}."
        )
    header = ["method", "status", f"cache {name}", f"field {name}", "rounds", "payload", "overhead"]
    header += ["coordinator", "control", *["arrived"] * lossy, "stored", "sent", "time"]
    if lossy:
        note += f" {_ARRIVED}"
    if scope:
        note += scope_note(summaries)
    return TextTable(header, rows, note, labels=2)


def sweep_table(results: Results, *, scope: bool = True) -> TextTable:
    """Give each point's means. With `scope`, the note also says what was scored."""
    (header, names), error = point_names(results), results.error
    linked, rows = any(run.link for run in results.runs), []
    lossy = _some_lost(results.runs)
    for name, point in zip(names, results.points, strict=True):
        overhead = point.bytes("overhead").value
        rows.append(
            [
                *(*name, point.convergence),
                *(_with_margin(point.error(kind)) for kind in (error, f"field_{error}")),
                format_rounds(point.mean(lambda run: run.rounds).value),
                *(format_bytes(overhead), *_control(point.bytes("control").value, overhead)),
                *[_arrived(point.runs)] * lossy,
                *(_on_air(point) if linked else ()),
                *_to_target(point),
            ]
        )
    measures = ["converged", f"cache {error.upper()}", f"field {error.upper()}", "rounds"]
    measures += ["overhead", "coordinator", "control"] + ["arrived"] * lossy
    measures += ["on air", "delay", "energy", *_BATTERIES] * linked
    measures += _TO_TARGET if results.costs else ()
    has_means, has_marks = len(results.study.seeds) > 1, any(_NO_EFFECT in each for each in names)
    notes = [
        "Means over the seeds; ± is the 95% confidence interval." if has_means else "",
        f"{'Rounds, bytes, delay and energy' if linked else 'Rounds and bytes'} are per window.",
        _CONTROL,
        _ARRIVED if lossy else "",
        _target_note(results),
        f"{_NO_EFFECT} marks a setting without effect." if has_marks else "",
    ]
    note = " ".join(filter(None, notes))
    if scope:
        note += scope_note([run.summary for run in results.runs])
    return TextTable(header + measures, rows, note, labels=len(header))


def target_table(results: Results) -> TextTable | None:
    """Give what each point took to reach the study's target, if it has one."""
    if not results.costs:
        return None
    header, names = point_names(results)
    rows = [[*name, *_to_target(point)] for name, point in zip(names, results.points, strict=True)]
    return TextTable([*header, *_TO_TARGET], rows, _target_note(results), labels=len(header))


def _to_target(point: PointResult) -> list[str]:
    if point.target is None:
        return []
    overhead, rounds = point.to_target("overhead"), point.to_target("rounds")
    return [
        f"{point.reached_target}/{len(point.runs)}",
        format_bytes(overhead.value) if overhead else "n/a",
        format_rounds(rounds.value) if rounds else "n/a",
    ]


def _target_note(results: Results) -> str:
    if results.study.target is None:
        return ""
    return (
        f"To target: what a window takes until the cache {results.error.upper()} stays at or "
        f"below {results.study.target:g}, given only where every run reached that."
    )


def tuning_words(results: Results) -> list[str]:
    """Say on what the entries were tuned, and then what was chosen for each point."""
    study, by_place = results.study, dict[str, list[str]]()
    for each in (each for each in results.points if each.chosen):
        point, place = each.point, f"the seeds {', '.join(map(str, study.tuning_seeds))}"
        if point.holdout:
            windows = counted(point.holdout["windows"], "window")
            place = f"{windows} from step {point.holdout['start']} on"
        by_place.setdefault(place, []).append(
            f"{study.name(point)} uses {assignments(each.chosen)}, the best of "
            f"{len(point.candidates)}."
        )
    return [
        words
        for place, choices in by_place.items()
        for words in (f"Tuned on {place}, which are not scored:", *choices)
    ]


def _with_margin(mean: Mean) -> str:
    if math.isnan(mean.value):
        return format_error(None)
    return format_error(mean.value) + ("" if math.isnan(mean.margin) else f" ± {mean.margin:.2g}")


def _control(control: float, overhead: float) -> tuple[str, str]:
    """Whether a coordinator is needed, and its bytes with their share of the overhead."""
    if not control:
        return "no", "0 B"
    share = float(f"{100 * control / overhead:.2g}")
    return "yes", f"{format_bytes(control)} ({share:g}%)"


def _on_air(point: PointResult) -> list[str]:
    links = [(run, run.link) for run in point.runs if run.link]
    size, delay, energy = (
        Mean.of(run.per_window(link[kind]) for run, link in links).value
        for kind in ("bytes", "delay", "energy")
    )
    lives = (
        Mean.of(link["battery_days"] for _, link in links).value,
        Mean.of(link.get("sensor_battery_days") for _, link in links).value,
    )
    batteries = [format_days(None if math.isnan(days) else days) for days in lives]
    costs = [format_bytes(size), format_seconds(delay), format_energy(energy)]
    return [*(costs if links else ["n/a"] * 3), *batteries]


def _some_lost(runs: Iterable[Outcome]) -> bool:
    return any(run.summary.get("arrived") not in (None, 1) for run in runs)


def _arrived(runs: Iterable[Outcome]) -> str:
    share = Mean.of(run.summary.get("arrived") for run in runs).value
    return "n/a" if math.isnan(share) else f"{share:.0%}"


def radio_table(outcomes: Sequence[Outcome], error: str) -> TextTable | None:
    """Rank the methods by the energy that they take on the link, if the runs have one."""
    linked = [(run.label, run.summary) for run in outcomes if run.link]
    if not linked:
        return None
    rows = []
    linked.sort(key=lambda run: (run[1]["link"]["energy"], run[1]["link"]["airtime"]))
    for label, summary in linked:
        link, windows = summary["link"], max(summary["windows"], 1)
        rows.append(
            [
                label,
                {True: "yes", False: "no", None: "n/a"}[link["keeps_up"]],
                format_error(error_of(summary, f"field_{error}")),
                format_energy(link["energy"] / windows),
                format_bytes(link["bytes"] / windows),
                format_rounds(link["packets"] / windows),
                *(format_seconds(link[kind] / windows) for kind in ("airtime", "delay")),
                format_seconds(link["shortest_step"]),
                format_days(link["battery_days"]),
                format_days(link.get("sensor_battery_days")),
            ]
        )
    link = linked[0][1]["link"]
    note = (
        f"On {link['name']}, least energy first. Energy, bytes, packets and times are per "
        "window, over all radios. Shortest step: what the delay and the duty cycle allow on "
        "average, so leave a margin. Batteries: the time until the first cache's, or an average "
        "sensor's, is empty."
    )
    if slow := [row[0] for row in rows if row[1] == "no"]:
        step = format_seconds(link["step_seconds"])
        note += f" These cannot keep up with a step of {step}: {', '.join(slow)}."
    header = ["method", "keeps up", f"field {error.upper()}", "energy", "on air", "packets"]
    return TextTable(
        [*header, "airtime", "delay", "shortest step", *_BATTERIES], rows, note, labels=2
    )
