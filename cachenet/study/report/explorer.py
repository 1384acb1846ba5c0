"""Packing the readings that the page's script draws, within a budget of bytes.

Values are whole multiples of a quantum that is well below the run's error. A sensor's true
values are stored as differences from step to step, and its estimates as differences from those,
so that most numbers are small. Their bytes are sorted by significance, and then deflated.
explorer.js undoes each of these steps.
"""

import base64
import json
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from cachenet.base.arrays import Floats
from cachenet.base.text import from_cell
from cachenet.study.report.stored_run import FieldTables, Recovered, Step
from cachenet.world.scores import Z_95

MOST_CELLS = 1_200_000
"""Of one run. More would not fit the budget at a useful precision."""
MOST_CHARACTERS = 3_900_000
_BITS = {"truth": 1, "estimate": 2, "std": 4, "sampled": 8, "flagged": 16, "clipped": 32}
_STD_LEVELS = 32
"""A standard deviation is stored as its logarithm, with this many levels to a doubling."""
_LEAST_STD = -4
"""A standard deviation of at most 2 to this power, in quanta, is shown as zero."""
_LARGEST = 2**28
"""In quanta, so that a difference of two values fits 32 bits."""
_SHADES = 33


@dataclass(frozen=True)
class Explorer:
    """The interactive part of a page. `data` is what its script reads."""

    data: Mapping[str, Any]
    methods: Sequence[str]
    thinned: str
    """A sentence, if some steps had to be left out."""


def explorer(runs: Sequence[tuple[FieldTables, Recovered]]) -> Explorer:
    """Pack some runs on the same sensors. The first is the one that the page shows at first."""
    first, sites = runs[0][0], _sites(runs[0][0].layout)
    budget = (MOST_CHARACTERS - len(sites)) // len(runs)
    blocks, strides = zip(*(_fitted(*run, budget) for run in runs), strict=True)
    shades = {
        name: [to_hex(shade) for shade in colormaps[source](np.linspace(0, 1, _SHADES))]
        for name, source in (("value", "viridis"), ("signed", "RdBu_r"), ("size", "YlOrRd"))
    }
    data = {
        "sites": sites,
        "runs": blocks,
        "quantity": first.quantity or "Reading",
        "unit": first.unit,
        "bounds": list(first.bounds),
        "shades": shades,
        "bits": _BITS,
        "stdLevels": _STD_LEVELS,
        "leastStd": _LEAST_STD,
        "z95": Z_95,
    }
    only = "only" if len(set(strides)) == 1 else "as few as"
    thinned = (
        f"To keep the page small, this part holds {only} one step in {max(strides):,}. "
        "The RMSE of a sensor, and all else on the page, is over every step."
    )
    return Explorer(data, [run.label for run, _ in runs], thinned if max(strides) > 1 else "")


def _sites(layout: Mapping[str, Any]) -> str:
    """Names, and positions in 10,000ths of the network's extent."""
    positions, caches = np.array(layout["positions"]), np.reshape(layout.get("caches", []), (-1, 2))
    corner, extent = positions.min(axis=0), float(np.ptp(positions, axis=0).max())
    step = extent / 10_000 or 1
    sites = {
        "names": layout["sensors"],
        "places": np.rint((positions - corner) / step).astype(int).T.tolist(),
        "caches": np.rint((caches - corner) / step).astype(int).T.tolist(),
        "placeSize": extent / 10_000,
        "placeUnit": layout["position_unit"],
    }
    return _deflated(sites, b"")


def _fitted(run: FieldTables, recovered: Recovered, budget: int) -> tuple[str, int]:
    """Give a run's block, and its stride. Precision gives way first, and then steps."""
    flagged = set()
    if run.has("flags.csv"):
        places = {name: place for place, name in enumerate(run.layout["sensors"])}
        times = {step.time for step in recovered.kept}
        rows = ((from_cell(row["time"]), row["sensor"]) for row in run.records("flags.csv"))
        flagged = {(time, places[from_cell(name)]) for time, name in rows if time in times}
    quanta, stride = list(_quanta(recovered)), 1
    while True:
        block = _block(recovered, stride, quanta[0], flagged)
        if len(block) <= budget or len(recovered.kept) <= 2 * stride:
            return block, stride * recovered.every
        if len(quanta) > 1:
            # Each coarser quantum saves about a tenth; skip those that cannot be enough.
            skip = max(1, int(math.log(len(block) / budget, 1.15)))
            quanta = quanta[min(skip, len(quanta) - 1) :]
        else:
            stride = max(stride + 1, math.ceil(stride * len(block) / budget))


def _quanta(recovered: Recovered) -> Iterator[float]:
    """Round numbers, from at most a twentieth of the typical error to a hundredth of the range."""
    truth = np.concatenate([step.truth[np.isfinite(step.truth)] for step in recovered.kept])
    truth = truth if truth.size else np.zeros(1)
    spread = float(np.ptp(np.quantile(truth, [0.01, 0.99])) or np.abs(truth).max() or 1)
    rmse = recovered.by_sensor.rmse
    errors = rmse[rmse > 0]
    wanted = min(spread / 1000, float(np.median(errors)) / 20 if errors.size else math.inf)
    finest = max(wanted, spread / 1e5, 20 * float(np.ptp(truth)) / _LARGEST)
    power = math.floor(math.log10(finest))
    yield float(f"1e{power}")
    ladder = (float(f"{digit}e{power + up}") for up in range(4) for digit in (2, 5, 10))
    yield from (quantum for quantum in ladder if quantum <= spread / 100)


def _block(recovered: Recovered, stride: int, quantum: float, flagged: set[tuple[str, int]]) -> str:
    steps = recovered.kept[::stride]
    truth, estimate, std, sampled = (
        _by_sensor(steps, name) for name in ("truth", "estimate", "std", "sampled")
    )
    measured = truth[np.isfinite(truth)]
    centre = quantum * round(float(np.median(measured)) / quantum) if measured.size else 0.0
    with np.errstate(over="ignore"):
        true, own = (np.rint((values - centre) / quantum) for values in (truth, estimate))
        levels = np.rint(_STD_LEVELS * np.log2(np.maximum(std / quantum, 2.0**_LEAST_STD)))
    marks = {
        "truth": np.isfinite(truth),
        "estimate": np.isfinite(estimate),
        "std": np.isfinite(std),
        "sampled": sampled == 1,
        "flagged": np.zeros(truth.shape, dtype=bool),
        "clipped": np.abs(own) > _LARGEST,
    }
    columns = {step.time: column for column, step in enumerate(steps)}
    for time, sensor in flagged:
        if time in columns:
            marks["flagged"][sensor, columns[time]] = True
    true, own, levels = (
        np.nan_to_num(values).clip(-_LARGEST, _LARGEST).astype(np.int32).ravel()
        for values in (true, own, levels)
    )
    errors = np.where(marks["estimate"].ravel(), own - true, 0)
    cells = [
        sum(_BITS[name] * mark for name, mark in marks.items()).astype(np.uint8).tobytes(),  # type: ignore[union-attr]
        *map(_planes, (np.diff(true, prepend=0), errors, np.diff(levels, prepend=0))),
    ]
    worst = recovered.worst_sensors(1)
    head = {
        "times": [step.time for step in steps],
        "numbers": np.diff(recovered.numbers[:: stride * recovered.every], prepend=0).tolist(),
        "quantum": quantum,
        "centre": centre,
        "decimals": max(0, -math.floor(math.log10(quantum))),
        "rmse": [float(f"{x:.3g}") if math.isfinite(x) else None for x in recovered.by_sensor.rmse],
        "worst": int(worst[0]) if worst.size else int((~marks["truth"]).sum(axis=1).argmax()),
        "knowsSamples": recovered.knows_samples,
        "thinned": stride * recovered.every > 1,
    }
    return _deflated(head, b"".join(cells))


def _by_sensor(steps: Sequence[Step], name: str) -> Floats:
    """(N, T): one of the steps' rows, with NaN where the folder lacks it."""
    nothing = np.full(len(steps[0].truth), np.nan)
    rows = (getattr(step, name) for step in steps)
    return np.array([nothing if row is None else row for row in rows], dtype=float).T


def _planes(numbers: Any) -> bytes:
    """0, −1, 1, −2, … become 0, 1, 2, 3, …; then come all lowest bytes, all second ones, …"""
    signed = numbers.astype("<i4")
    folded = ((signed << 1) ^ (signed >> 31)).astype("<i4")
    return bytes(folded.view(np.uint8).reshape(-1, 4).T.tobytes())


def _deflated(head: Mapping[str, Any], cells: bytes) -> str:
    """One line of JSON and then `cells`, as base64, in which no user's text can be markup."""
    line = json.dumps(head, separators=(",", ":")).encode() + b"\n"
    return base64.b64encode(zlib.compress(line + cells)).decode()
