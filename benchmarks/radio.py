"""What `--link` adds to a run, and the manual's table of each method on two radios.

    python -m benchmarks.radio [DATA_FOLDER]

Targets: a link adds at most 10% to the processor time of an inline run, where it weighs most, and
the memory that a run with a link holds on to does not grow with its windows. The table needs a
folder with molene/readings.csv and molene/sensors.csv, given here or as CACHENET_DATA.
"""

import gc
import os
import statistics
import sys
import time
import tracemalloc
from pathlib import Path
from typing import Any

from cachenet.methods import RIVALS, built_in_names
from cachenet.sim.protocol.transcript import rows
from cachenet.sim.radio.meter import meter_for
from cachenet.sim.radio.settings import RadioSettings
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import Experiment, prepare
from cachenet.study.run import execute
from cachenet.study.tables import format_seconds
from cachenet.study.windows import ScoredWindow

MAX_ADDED = 0.10
MAX_GROWTH = 16
"""Bytes a window. Keeping even one message of each window would take more."""
PAIRS = 11
PLAIN = {"link": "ieee802154"}
EVERYTHING = PLAIN | {"broadcast": True, "coordinator_at": 0, "packet_loss": 0.1}
TABLE_LINKS = ("lora-sf7", "ieee802154")
TABLE_WINDOWS = 168


def experiment_with(**settings: Any) -> Experiment:
    return prepare(build_scenario({"backend": "inline"} | settings))


def processor_seconds(experiment: Experiment) -> float:
    began = time.process_time()
    execute(experiment)
    return time.process_time() - began


def added_time(method: str, windows: int, radio: dict[str, Any]) -> float:
    """Give the median share that a link adds, over pairs of runs made one after the other."""
    without, linked = (experiment_with(method=method, windows=windows, **r) for r in ({}, radio))
    ratios = [processor_seconds(linked) / processor_seconds(without) for _ in range(PAIRS)]
    return statistics.median(ratios) - 1


def memory_growth(early: int = 100, late: int = 500) -> float:
    """Give the bytes a window by which a run's memory grows between two of its windows."""
    held, count = [], iter(range(1, late + 1))

    def measure(_: ScoredWindow) -> None:
        if next(count) in (early, late):
            gc.collect()
            sys._clear_type_cache()  # It is bounded, but takes thousands of windows to fill.
            held.append(tracemalloc.get_traced_memory()[0])

    experiment = experiment_with(
        method="flood", prior="gaussian", windows=late, steps=2 * late, **EVERYTHING
    )
    tracemalloc.start()
    execute(experiment, on_window=measure)
    tracemalloc.stop()
    return (held[1] - held[0]) / (late - early)


def lifetime(days: float) -> str:
    count, unit = (days, "days") if days < 730 else (days / 365.25, "years")
    return f"{float(f'{count:.2g}'):,g} {unit}"


def table_row(folder: Path, method: str, **settings: Any) -> str:
    """Run one method once, and price its messages on each of the table's links."""
    experiment = experiment_with(
        readings=[str(folder / "readings.csv")],
        positions=str(folder / "sensors.csv"),
        method=method,
        windows=TABLE_WINDOWS,
        link=TABLE_LINKS[0],
        **settings,
    )
    meters = [
        meter_for(RadioSettings(link=link), experiment.job.graph, 3600, 1) for link in TABLE_LINKS
    ]

    def price(window: ScoredWindow) -> None:
        for meter in meters:
            meter.add(rows(window.solution.transcript), window.solution.delivery)

    summary = execute(experiment, on_window=price)
    label = ", ".join(f"`{text}`" for text in [method, *(f"{k}={v}" for k, v in settings.items())])
    cells = [label, f"{summary['field_rmse']:.3f}"]
    for meter in meters:
        link = meter.summary()
        delay = format_seconds(link["delay"] / summary["windows"])
        cells += [delay + ("" if link["keeps_up"] else " †"), lifetime(link["battery_days"])]
    return f"| {' | '.join(cells)} |"


def print_table(folder: Path) -> None:
    print(f"\nmolene, {TABLE_WINDOWS} hourly windows; † cannot keep up\n")
    columns = [f"{link}: {name}" for link in TABLE_LINKS for name in ("delay", "cache battery")]
    print("| method | RMSE |", " | ".join(columns), "|")
    print("| --- " * (2 + len(columns)) + "|")
    for method in built_in_names():
        if method not in ("deep", *RIVALS):  # deep needs a model that was trained on this network.
            print(table_row(folder, method), flush=True)
        if method == "flood":
            print(table_row(folder, method, flood_bits=8), flush=True)


def main() -> bool:
    holds = True
    print(f"processor time that a link adds to an inline run; target {MAX_ADDED:.0%}")
    for method, windows in (("cosr-aa", 2), ("cosr-fast", 2), ("flood", 10)):
        plain, everything = (added_time(method, windows, radio) for radio in (PLAIN, EVERYTHING))
        print(
            f"  {method:10} {plain:6.1%}; with broadcast, relays and loss {everything:6.1%}",
            flush=True,
        )
        holds &= max(plain, everything) <= MAX_ADDED
    growth = memory_growth()
    print(f"memory grows by {growth:.1f} bytes a window; target {MAX_GROWTH}")
    data = sys.argv[1] if sys.argv[1:] else os.environ.get("CACHENET_DATA")
    if data and Path(data, "molene").is_dir():
        print_table(Path(data, "molene"))
    else:
        print("skipped the table: set CACHENET_DATA to a folder that holds molene")
    return holds and growth <= MAX_GROWTH


if __name__ == "__main__":
    sys.exit(not main())
