"""What the user sees: progress on standard error, results on standard output."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import click

from cachenet.base.text import counted
from cachenet.methods import find
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.settings import unused_warnings
from cachenet.study.summary import Summary, error_of, sampled_everything
from cachenet.study.tables import (
    format_bytes,
    format_days,
    format_energy,
    format_error,
    format_seconds,
    span_words,
)
from cachenet.world.dataset import Dataset

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 2.0


@contextlib.contextmanager
def progress(unit: str, total: int, done: int = 0) -> Iterator[Callable[[str], None]]:
    """Gives a function to call, with a few words, each time one `unit` of work is done.

    A terminal gets a bar. A log gets plain lines: all for a short job, else one now and then.
    """
    if sys.stderr.isatty():
        from rich import progress as bars
        from rich.console import Console

        with bars.Progress(
            bars.TextColumn(f"{unit}s done", markup=False),
            bars.MofNCompleteColumn(),
            bars.BarColumn(),
            bars.TimeRemainingColumn(),
            bars.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
        ) as bar:
            task = bar.add_task("", total=total, completed=done)
            yield lambda words: bar.update(task, advance=1, description=words)
        return
    last_line = -_SECONDS_BETWEEN_LINES

    def advance(words: str) -> None:
        nonlocal done, last_line
        done += 1
        now = time.monotonic()
        if total <= 50 or done == total or now - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = now
            log.info("%d/%d %ss done: %s", done, total, unit, words)

    yield advance


@contextlib.contextmanager
def progress_in_percent(unit: str) -> Iterator[Callable[[float, str], None]]:
    """Like `progress`, but the function takes the share of the work that is done, too."""
    with progress(unit, 100) as advance:
        done = 0

        def show(share: float, words: str) -> None:
            nonlocal done
            while done < round(100 * share):
                done += 1
                advance(words)

        yield show


def introduce(given: Iterable[str], scenarios: Sequence[Scenario], *datasets: Dataset) -> None:
    """Say whose code runs, how the data was read, and which `given` settings change nothing."""
    for source in filter(None, dict.fromkeys(find(each.method).source for each in scenarios)):
        log.info("running the code in %s (SHA-256 %.12s…)", source.path, source.digest)
    for warning in unused_warnings(given, scenarios):
        log.warning("%s", warning)
    for dataset in datasets:
        for note in dataset.notes:
            log.info("%s", note)
        for warning in dataset.warnings:
            log.warning("%s", warning)


def print_summary(summary: Summary, folder: Path) -> None:
    windows, spent, seconds = max(summary["windows"], 1), summary["bytes"], summary["seconds"]
    links = "CURVE-encrypted" if summary["encryption"] == "curve" else "unencrypted"

    def errors(kind: str) -> str:
        each, field = (format_error(error_of(summary, name)) for name in (kind, f"field_{kind}"))
        return f"{each:<10} per cache, whole field; {field} in field.csv"

    def cost(kind: str, meaning: str) -> str:
        return f"{format_bytes(spent[kind]):<10} {meaning}"

    per_window, arrived = format_bytes(spent["overhead"] / windows), summary.get("arrived")
    rows = {
        "method": f"{summary['method']}, {summary['prior']} prior",
        "network": f"{counted(summary['caches'], 'cache')}, "
        f"{counted(summary['sensors'], 'sensor')}; {summary['backend']}, {links} links",
        "status": summary["status"],
        "scored": span_words([summary]),
        "NMSE": errors("nmse"),
        "RMSE": errors("rmse"),
        **_checks(summary),
        "rounds": f"{summary['rounds']:<10,} in {counted(summary['windows'], 'window')}",
        "overhead": cost("overhead", f"peer + control; {per_window} a window"),
        "  peer": cost("peer", f"between caches; payload {format_bytes(spent['payload'])}"),
        "  control": cost("control", "between caches and coordinator"),
        "  arrived": "" if arrived in (None, 1) else f"{arrived:<10.1%} of the unreliable messages",
        "harness": cost("harness", "needed by the simulation only"),
        **_on_air(summary),
        "time": f"{seconds['total']:.2f} s".ljust(10) + f" {seconds['solve']:.2f} s of it solving",
        "results": str(folder),
    }
    print_labelled({name: value for name, value in rows.items() if value})


def _checks(summary: Summary) -> dict[str, str]:
    """What the errors are to be judged by."""
    rows = {}
    if (plain := summary["yardsticks"]) and plain["mean"]["field_rmse"] is not None:
        mean, idw = (format_error(plain[kind]["field_rmse"]) for kind in ("mean", "idw"))
        rows["yardstick"] = f"{mean:<10} RMSE of each step's mean; {idw} by inverse distance"
    elif sampled_everything(summary):
        rows["gaps"] = "are filled in field.csv; with every reading sampled, none can score them"
    if (cover := summary["cover"]) is not None:
        rows["cover"] = f"{cover:<10.1%} of unsampled readings are within std.csv's 95% interval"
    if flagged := summary["flags"]["readings"]:
        rows["flagged"] = f"{flagged:<10,} readings look faulty; flags.csv lists them"
    return rows


def _on_air(summary: Summary) -> dict[str, str]:
    if not (link := summary.get("link")):
        return {}
    windows = max(summary["windows"], 1)
    rows = {
        "link": f"{link['name']:<10} {link['packets']:,} packets, {format_bytes(link['bytes'])} "
        f"and {format_seconds(link['airtime'])} on the air",
        "  delay": f"{format_seconds(link['delay'] / windows):<10} a window, at the least",
        "  energy": f"{format_energy(link['energy'] / windows):<10} a window, in all radios",
    }
    if link["battery_days"] is not None:
        days = format_days(link["battery_days"])
        rows["  battery"] = f"{days:<10} in cache {link['first_empty']}, the first to be empty"
    if (life := link.get("sensor_battery_days")) is not None:
        rows["  sensors"] = f"{format_days(life):<10} for the battery of an average sensor"
    if link["shortest_step"] is not None:
        verdict = {True: ", so it keeps up", False: ", so it cannot keep up", None: ""}
        shortest = format_seconds(link["shortest_step"])
        rows["  step"] = f"{shortest:<10} or longer is needed{verdict[link['keeps_up']]}"
    return rows


def print_labelled(rows: Mapping[str, str]) -> None:
    for name, value in rows.items():
        click.echo(f"{click.style(f'{name:<10}', bold=True)} {value}")
