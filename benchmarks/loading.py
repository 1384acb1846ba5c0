"""Loading a year of hourly readings from 1,000 sensors, and a tenth of that.

Each load runs in a fresh process, whose time and peak memory include the imports. The baseline
is pandas.read_csv on the same files, which only splits them into columns.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from cachenet.base.arrays import Floats

SENSORS, HOURS = 1000, 8760
MAX_SECONDS, MAX_BYTES = 15, 10**9
MAX_GROWTH = 12
"""Of time and of memory, for ten times the readings."""


def _hours(steps: int) -> Iterator[tuple[np.datetime64, Floats]]:
    """The same readings for every layout, 1% of them missing."""
    random = np.random.default_rng(0)
    for hour in range(steps):
        row = random.normal(12, 5, SENSORS).round(2)
        row[random.random(SENSORS) < 0.01] = np.nan
        yield np.datetime64("2023-01-01T00:00:00") + 3600 * hour, row


def _cells(row: Floats) -> list[str]:
    return ["" if cell == "nan" else cell for cell in map(str, row.tolist())]


def _write_wide(folder: Path, steps: int) -> None:
    with (folder / "readings.csv").open("w") as file:
        print("time", *(f"s{sensor}" for sensor in range(SENSORS)), sep=",", file=file)
        for moment, row in _hours(steps):
            print(moment, ",".join(_cells(row)), sep=",", file=file)


def _write_long(folder: Path, steps: int) -> None:
    with (folder / "readings.csv").open("w") as file:
        file.write("time,sensor,value\n")
        for moment, row in _hours(steps):
            label = str(moment)
            file.writelines(f"{label},s{at},{cell}\n" for at, cell in enumerate(_cells(row)))


def _write_per_sensor(folder: Path, steps: int) -> None:
    """As a European logger would: semicolons, decimal commas and the day first."""
    moments, rows = zip(*_hours(steps), strict=True)
    labels = [f"{moment.item():%d.%m.%Y %H:%M}" for moment in moments]
    for sensor, column in enumerate(np.array(rows).T):
        lines = (
            f"{t};{x.replace('.', ',')}\n" for t, x in zip(labels, _cells(column), strict=True)
        )
        (folder / f"s{sensor}.csv").write_text("time;value\n" + "".join(lines))


LAYOUTS: dict[str, Callable[[Path, int], None]] = {
    "wide": _write_wide,
    "long": _write_long,
    "file per sensor": _write_per_sensor,
}


def _load(reader: str, folder: Path) -> dict[str, float]:
    """Runs in the child process."""
    began, total = time.perf_counter(), 0.0
    if reader == "pandas":
        import pandas as pd

        files = list((folder / "readings").iterdir())
        separator, decimal = (";", ",") if len(files) > 1 else (",", ".")
        pd.concat([pd.read_csv(file, sep=separator, decimal=decimal) for file in files])
    else:
        from cachenet.files.loading import load
        from cachenet.files.options import ReadOptions

        dataset = load(folder / "readings", folder / "sensors.csv", ReadOptions())
        total = float(np.nansum(dataset.readings[:]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": time.perf_counter() - began,
        "bytes": peak * (1 if sys.platform == "darwin" else 1024),
        "total": total,
    }


def _in_child(*arguments: object) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.loading", *map(str, arguments)]
    return dict(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


def _write(layout: str, steps: int, folder: Path) -> dict[str, float]:
    """Runs in a child too, since a process hands its peak memory on to those that it starts."""
    (folder / "readings").mkdir()
    LAYOUTS[layout](folder / "readings", steps)
    places = (f"s{sensor},{sensor % 40},{sensor // 40}\n" for sensor in range(SENSORS))
    (folder / "sensors.csv").write_text("sensor,x,y\n" + "".join(places))
    return {"total": sum(float(np.nansum(row)) for _, row in _hours(steps))}


def _measure(layout: str, steps: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        written = _in_child("write", layout, steps, folder)
        ours, baseline = _in_child("cachenet", folder), _in_child("pandas", folder)
    if abs(ours["total"] / written["total"] - 1) > 1e-9:
        raise AssertionError(f"{layout}: the readings that were loaded are not those written")
    ratio = ours["seconds"] / baseline["seconds"]
    print(
        f"{layout:<16}{steps * SENSORS:>10,}{ours['seconds']:>9.2f}{ratio:>10.2f}"
        f"{ours['bytes'] / 1e6:>7.0f}{ours['bytes'] / baseline['bytes']:>10.2f}"
    )
    return ours


def main() -> bool:
    print(f"{'layout':<16}{'readings':>10}{'seconds':>9}{'/ pandas':>10}{'MB':>7}{'/ pandas':>10}")
    holds = True
    for layout in LAYOUTS:
        tenth, year = _measure(layout, HOURS // 10), _measure(layout, HOURS)
        holds &= year["seconds"] <= MAX_SECONDS and year["bytes"] <= MAX_BYTES
        holds &= all(year[cost] <= MAX_GROWTH * tenth[cost] for cost in ("seconds", "bytes"))
    print(
        f"within {MAX_SECONDS} s and {MAX_BYTES / 1e9:.0f} GB, and at most {MAX_GROWTH} times "
        f"the cost of a tenth: {'yes' if holds else 'NO'}"
    )
    return holds


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["write", layout, steps, folder]:
            print(json.dumps(_write(layout, int(steps), Path(folder))))
        case [reader, folder]:
            print(json.dumps(_load(reader, Path(folder))))
        case _:
            sys.exit(not main())
