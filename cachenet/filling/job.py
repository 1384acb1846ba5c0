"""A fill from its inputs to its summary. Whatever is wrong with the input is found first."""

import os
import time
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from cachenet.base.progress import doing
from cachenet.base.text import counted
from cachenet.errors import InputError
from cachenet.files.disk import FORMAT
from cachenet.files.loading import load
from cachenet.files.names import some
from cachenet.files.options import ReadOptions
from cachenet.filling.places import Places, far_warnings, grid_places, listed_places
from cachenet.filling.series import (
    LEAST_FOR_PLACES,
    Filling,
    GapScore,
    PlaceScore,
    Progress,
    Values,
    fill_series,
)
from cachenet.recovery.settings import plain_bounds
from cachenet.version import __version__
from cachenet.world.dataset import Dataset
from cachenet.world.quantities import Quantity

KIND = "fill"
_LARGEST = 1e100
# A score that rests on fewer hidden readings gets a warning.
_FEW_HIDDEN = 100
_HARDER = 1.5


class FillSummary(TypedDict):
    """The content of a fill's summary.json. docs/fill.md describes each key."""

    format: int
    cachenet: str
    kind: str
    data: dict[str, Any]
    sensors: int
    quantity: str
    bounds: list[float | None] | None
    seed: int
    cells: dict[str, int]
    scale: str
    blend: dict[str, float]
    score: GapScore | None
    places: dict[str, int]
    place_score: PlaceScore | None
    seconds: float
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class FillRequest:
    """What the user asked for, once each setting has been checked.

    Attributes:
        name: What the summary calls the readings.
        readings: Files or data, as `load` takes them. So are the `positions`.
        options: How to read them.
        quantity: None if the user did not say.
        at: A file, a DataFrame or an array of further places, or None.
        grid: The number of cells along the grid's longer side, or None.
    """

    name: str
    readings: Any
    positions: Any
    options: ReadOptions
    quantity: Quantity | None
    bounds: tuple[float, float] | None
    seed: int
    at: Any
    grid: int | None


@dataclass(frozen=True)
class FillJob:
    """Checked input. `places` may hold "at" and "grid", and the dataset has all warnings so far."""

    request: FillRequest
    dataset: Dataset
    quantity: Quantity
    places: dict[str, Places]
    began: float


@dataclass(frozen=True)
class Finished:
    """A job's results. `estimates` has the same keys as its places."""

    job: FillJob
    filling: Filling
    estimates: dict[str, Values]
    summary: FillSummary


def read_job(request: FillRequest) -> FillJob:
    """Read the files, and check that they can be filled as asked."""
    began, at, cells = time.perf_counter(), request.at, request.grid
    quantity: Quantity = request.quantity or "plain"
    if quantity == "angle" and request.bounds:
        raise InputError("angles wrap around, so they have no bounds: leave out `bounds`")
    if quantity == "counter" and (at is not None or cells):
        raise InputError(
            "a counter's total belongs to its meter, and has no value at other places: "
            "leave out --at and --grid, or give the rises as plain readings"
        )

    with doing("reading the data"):
        dataset = load(request.readings, request.positions, request.options, request.quantity)
    readings, places, warnings = dataset.readings[:], {}, list(dataset.warnings)
    if np.nanmax(np.abs(readings)) > _LARGEST:
        raise InputError(f"some readings are beyond {_LARGEST:g}: name such markers with --missing")
    if at is not None:
        source = os.fspath(at) if isinstance(at, os.PathLike) else at
        places["at"] = listed_places(source, dataset, request.options)
        warnings += far_warnings(places["at"], dataset)
    if cells:
        places["grid"] = grid_places(cells, dataset)
    if places and (~np.isnan(readings)).any(axis=0).sum() < LEAST_FOR_PLACES:
        raise InputError("one sensor says nothing of other places: leave out --at and --grid")
    return FillJob(request, replace(dataset, warnings=warnings), quantity, places, began)


def execute(job: FillJob, progress: Progress = lambda share, words: None) -> Finished:
    """Fill the gaps, and estimate at the job's places."""
    dataset, request, readings = job.dataset, job.request, job.dataset.readings[:]
    filling = fill_series(
        readings,
        dataset.positions,
        np.vstack([np.empty((0, 2)), *(each.positions for each in job.places.values())]),
        kind=job.quantity,
        bounds=request.bounds or (-np.inf, np.inf),
        seed=request.seed,
        progress=progress,
    )
    counts = {name: len(each.ids) for name, each in job.places.items()}
    parts = (np.hsplit(each, np.cumsum([*counts.values()], dtype=int)) for each in filling.places)
    estimates = dict(zip(counts, map(Values, *parts), strict=False))
    missing, empty = int(np.isnan(readings).sum()), int(np.isnan(filling.field.values).sum())
    summary: FillSummary = {
        "format": FORMAT,
        "cachenet": __version__,
        "kind": KIND,
        "data": {
            "name": request.name,
            "quantity": dataset.quantity,
            "unit": dataset.unit,
            "steps": len(readings),
            "step_seconds": dataset.step_seconds,
            "first": dataset.times[0],
            "last": dataset.times[-1],
        },
        "sensors": len(dataset.sensors),
        "quantity": job.quantity,
        "bounds": plain_bounds(request.bounds) if request.bounds else None,
        "seed": request.seed,
        "cells": {
            "read": readings.size - missing,
            "filled": missing - empty,
            "empty": empty,
            "flagged": int(filling.flagged.sum()),
        },
        "scale": filling.scale,
        "blend": filling.blend,
        "score": filling.gap_score,
        "places": counts,
        "place_score": filling.place_score,
        "seconds": round(time.perf_counter() - job.began, 3),
        "warnings": [*dataset.warnings, *_warnings(job, filling)],
    }
    return Finished(job, filling, estimates, summary)


def _warnings(job: FillJob, filling: Filling) -> list[str]:
    """What the user should know before they trust the result."""
    found, sensors, readings = [], np.array(job.dataset.sensors), job.dataset.readings[:]
    if (empty := np.isnan(filling.field.values).any(axis=0)).any():
        found.append(
            f"no other sensor can stand in for {some(sensors[empty].tolist())}: left empty"
        )
    low, high = job.request.bounds or (-np.inf, np.inf)
    if outside := int(((readings < low) | (readings > high)).sum()):
        found.append(
            f"field.csv replaces {counted(outside, 'reading')} outside the bounds; "
            "flags.csv lists them"
        )
    if faulty := int((filling.flagged & (readings >= low) & (readings <= high)).sum()):
        found.append(
            f"nothing was learned from {counted(faulty, 'reading')} far from all others; "
            "field.csv keeps them, and flags.csv lists them"
        )
    score = filling.gap_score
    if filling.has_gaps and (not score or score["hidden"] < _FEW_HIDDEN):
        found.append(
            f"only {counted(score['hidden'] if score else 0, 'reading')} could be hidden for a "
            "trial, so the score and the error bars are rough"
        )
    elif score:
        if score["mae"] > _HARDER * score["trial"]["mae"]:
            found.append(
                "the real gaps are much harder than any that could be hidden, "
                "so the expected error and the error bars are rough"
            )
        for key, name in (("line", "a straight line"), ("idw", "inverse distance")):
            if score["trial"]["mae"] > 1.05 * (bar := score[key]["mae"]):  # type: ignore[literal-required]
                found.append(
                    f"on hidden readings, {name} did better "
                    f"(MAE {bar:.3g} against {score['trial']['mae']:.3g})"
                )
    return found
