"""The sentences that say what a run came to. Each says only what its numbers show.

A function gives "" where the folder has nothing to say.
"""

import math
from collections.abc import Mapping, Sequence

from cachenet.base.text import counted
from cachenet.study.summary import Outcome
from cachenet.study.tables import format_bytes, format_days, format_energy, format_seconds

_ENDINGS = {
    "running": "The run is still going. This is what it has finished so far.",
    "interrupted": "The run was interrupted. This is what it had finished, and --resume does the "
    "rest.",
    "failed": "The run failed. This is what it had finished.",
}
_FAIR_COVER = (0.9, 0.99)
_MOST_LISTED = 6


def period(outcome: Outcome, times: Sequence[str] = ()) -> list[str]:
    """Give the facts under the title. `times` stand in for a span that the summary lacks."""
    span, data, summary = outcome.summary["span"], outcome.summary["data"], outcome.summary
    first, last = (times[0], times[-1]) if times else (span["first"], span["last"])
    quantity, parts = data["quantity"], []
    if quantity or outcome.unit:
        parts.append(" in ".join(filter(None, (quantity or "Readings", outcome.unit))))
    if first is not None and last is not None:
        ends = " to ".join(dict.fromkeys(map(moment, (first, last))))
        if first.replace(".", "").isdigit():
            noun = "Step" if outcome.data["synthetic"] else "Time"
            ends = f"{noun} {ends}" if first == last else f"{noun}s {ends}"
        parts.append(ends)
    return [*parts, counted(summary["sensors"], "sensor"), counted(summary["caches"], "cache")]


def span(outcome: Outcome, steps: int | None = None) -> str:
    """Say how much of the data was scored, and how to score all of it."""
    steps = outcome.summary["span"]["steps"] or steps
    total, settings = outcome.data["steps"], outcome.settings
    windows = counted(outcome.windows, "window")
    if steps is None:
        scored = f"The figures rest on {windows}."
    elif total is None:
        scored = f"The figures rest on {counted(steps, 'step')}, in {windows}."
    elif steps >= total:
        return f"The figures rest on all of the data: {counted(total, 'step')}, in {windows}."
    else:
        scored = (
            f"The figures rest on {steps:,} of the data's {counted(total, 'step')} "
            f"({percent(steps / total)}), in {windows}; other steps may give other errors."
        )
    changes = ["--windows all"] * (settings.get("windows") != "all")
    if total is not None:
        changes += ["--start 0"] * bool(settings.get("start"))
        # Longer strides skip steps, or leave some over at the end.
        changes += ["--stride 1"] * (settings.get("stride", 1) > 1)
    return scored + (f" To score it all, run with {listed(changes)}." if changes else "")


def sampling(outcome: Outcome) -> str:
    """Say what was sampled, which explains M, W and Q."""
    settings, caches = outcome.settings, outcome.summary["caches"]
    who = "the cache samples" if caches == 1 else f"each of the {caches:,} caches samples"
    which = "all" if outcome.fills_gaps else f"M = {settings['measurements']}"
    text = (
        f"At each step, {who} {which} of the sensors that it covers. A window is the "
        f"W = {counted(settings['window'], 'step')} recovered at one time."
    )
    if caches > 1 and "anchors" in settings:
        text += (
            " In a method with anchors, two neighbours compare their estimates of "
            f"Q = {counted(settings['anchors'], 'sensor')} a step."
        )
    return text


def error_words(outcome: Outcome, error: str, value: float) -> str:
    """Give an error with the readings' unit, which an NMSE does not have."""
    return amount(value, outcome.unit if error.endswith("rmse") else "")


def accuracy(outcome: Outcome, error: str) -> str:
    """Say how wrong field.csv is, beside the yardsticks, and how wrong a single cache is."""
    of_field, of_caches = outcome.error(f"field_{error}"), outcome.error(error)
    if of_field is None:
        return f"{outcome.label} has no estimate that can be scored."
    size = error_words(outcome, error, of_field)
    if error == "rmse":
        unit = "" if outcome.unit else " in the readings' own unit"
        text = f"Where no cache took a sample, {outcome.label} has an RMSE of {size}{unit}."
    else:
        text = f"{outcome.label} recovers the field with an NMSE of {size}."
    text += beside_yardsticks(of_field, outcome.yardsticks(error), "That is")
    if of_caches is not None and abs(of_caches - of_field) > 0.05 * of_field:
        text += (
            " This takes each sensor from its own cache; a single cache's estimate of the whole "
            f"field has {error_words(outcome, error, of_caches)}."
        )
    return text


def beside_yardsticks(value: float, yardsticks: Mapping[str, float], subject: str) -> str:
    """Set a field's error beside what the same samples give with no method. It begins with " "."""
    if not yardsticks:
        return ""
    parts = [
        f"{against(value, level)} that of {name} ({rounded(level)})"
        for name, level in sorted(yardsticks.items(), key=lambda item: item[1])
    ]
    return f" {subject} {listed(parts)}, from the same samples."


def gaps(outcome: Outcome, filled: int, empty: int) -> str:
    """Say what a run that samples everything did, which has no error to give."""
    left = f", and left {counted(empty, 'cell')} empty" if empty else ""
    return (
        f"{outcome.label} filled {counted(filled, 'missing reading')}{left}. Every reading was "
        "sampled, so none is left to score these estimates on: to measure an error, run with "
        "fewer --measurements."
    )


def cost(outcome: Outcome) -> str:
    """Say what a window takes in bytes and rounds."""
    if not outcome.summary["bytes"]["overhead"]:
        return "The caches sent nothing."
    rounds = f" and {counted(outcome.rounds, 'round')}" if outcome.rounds else ""
    return f"A window costs {format_bytes(outcome.overhead)} of overhead{rounds}, on average."


def radio(outcome: Outcome) -> str:
    """Say what a window takes on the run's link, and how long the batteries last."""
    if not (link := outcome.link):
        return ""
    energy = f" and {format_energy(outcome.energy)} in all" if outcome.energy else ""
    delay = format_seconds(outcome.per_window(link["delay"]))
    text = f"On {link['name']}, a window takes at least {delay}{energy}."
    if (days := link.get("battery_days")) is not None:
        party = link.get("first_empty")
        whose = f", cache {party}'s," if isinstance(party, int) else ""
        text += f" The first cache battery{whose} is empty in {format_days(days)}"
        # A folder without the sensors' figure is from before the board's own current counted.
        text += "." if "sensor_battery_days" in link else ", by the radio alone."
    if (days := link.get("sensor_battery_days")) is not None:
        text += f" An average sensor's battery lasts {format_days(days)}."
    return text if outcome.keeps_up else f"{text} It cannot keep up with the data's steps."


def cover(outcome: Outcome) -> str:
    """Say how many unsampled readings the 95% intervals held."""
    if (share := outcome.summary["cover"]) is None:
        return ""
    low, high = _FAIR_COVER
    verdict = "too narrow" if share < low else "wider than needed" if share > high else ""
    text = f"The 95% intervals of {outcome.label} hold {percent(share)} of the unsampled readings"
    return f"{text}, so on these steps they are {verdict}." if verdict else f"{text}."


def flags(outcome: Outcome) -> str:
    """Say that faulty readings count as true, which can make a good method look bad."""
    if not (count := outcome.summary["flags"]["readings"]):
        return ""
    return (
        f"{outcome.label} flagged {counted(count, 'reading')} as faulty. Errors are scored "
        "against the readings as given, so any faults among the unsampled ones add to them."
    )


def learning(outcomes: Sequence[Outcome]) -> str:
    """Say which methods carry state, and what follows for their figures."""
    names = list(dict.fromkeys(each.label for each in outcomes if each.summary["stateful"]))
    if not names:
        return ""
    subject = f"{listed(names)} carries" if len(names) == 1 else f"Each of {listed(names)} carries"
    return (
        f"{subject} state from step to step. It needs consecutive steps, and improves with time "
        "if it learns from them, so a short span can understate it."
    )


def warnings(outcome: Outcome) -> list[str]:
    """Give the run's own warnings, after one that says if it is unfinished."""
    ending = [_ENDINGS[outcome.status]] if outcome.status in _ENDINGS else []
    return [*ending, *map(sentence, outcome.summary["warnings"])]


def rounded(value: float) -> str:
    """Give three significant digits, written out from 0.0001 up to a thousand million."""
    near = float(f"{value:.3g}")
    return (f"{near:,.0f}" if 1000 <= abs(near) < 1e9 else f"{near:g}").replace("-", "−")


def amount(value: float, unit: str) -> str:
    """Give a rounded value with its unit, if it has one."""
    return f"{rounded(value)} {unit}".rstrip()


def percent(share: float) -> str:
    """Give a whole percentage, which is 0 or 100 only if the share is."""
    if 0 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 else f"{share:.0%}"


def listed(names: Sequence[str]) -> str:
    """Give "a, b and c". A long list ends with the number left out."""
    names = [f"“{name}”" if ", " in name and "“" not in name else name for name in names]
    if len(names) > _MOST_LISTED + 1:
        names = [*names[:_MOST_LISTED], f"{len(names) - _MOST_LISTED:,} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def against(value: float, other: float) -> str:
    """Give words such as "20% below" or "3.1 times", which the other thing's name may follow."""
    ratio = value / other if other else math.inf if value else 1.0
    if abs(ratio - 1) < 0.005:
        return "about the same as"
    if ratio < 1:
        return f"{percent(1 - ratio)} below"
    if math.isinf(ratio):
        return "above"
    return f"{percent(ratio - 1)} above" if ratio < 1.99 else f"{rounded(ratio)} times"


def moment(label: str) -> str:
    """Give a step's label, with a space in place of an ISO date's T."""
    is_iso = len(label) > 11 and label[10] == "T" and label[4] == label[7] == "-"
    return f"{label[:10]} {label[11:]}" if is_iso else label


def sentence(text: str) -> str:
    """Give a warning, which a terminal prints as a fragment, a full stop."""
    return text if text.endswith((".", "!", "?")) else f"{text}."
