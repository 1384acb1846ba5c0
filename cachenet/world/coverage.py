"""Which sensors each cache can reach."""

import math
from collections.abc import Sequence

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import InputError


def grid_shape(caches: int) -> tuple[int, int]:
    """The most nearly square rows × columns = C, with no more rows than columns."""
    rows = max(rows for rows in range(1, math.isqrt(caches) + 1) if caches % rows == 0)
    return rows, caches // rows


def balanced_split(positions: Floats, caches: int) -> list[Indices]:
    """Cut the sensors into strips and each strip into cells, all within one sensor in size.

    Cache `row * columns + column` gets one cell. On the synthetic field these are the paper's
    subregions.
    """
    if caches > len(positions):
        raise InputError(
            f"caches = {caches} is more than the {len(positions)} sensors: use fewer caches"
        )
    rows, columns = grid_shape(caches)
    across, up = positions.T
    # Most cuts go across the longer side. The margin keeps a square field from flipping by chance.
    if np.ptp(up) > 1.5 * np.ptp(across):
        across, up = up, across
    cells = np.array_split(np.lexsort((across, up)), caches)
    coverage = []
    for row in range(rows):
        strip = np.concatenate(cells[row * columns : (row + 1) * columns])
        ordered = strip[np.lexsort((up[strip], across[strip]))]
        coverage += [np.sort(cell) for cell in np.array_split(ordered, columns)]
    return coverage


def listed_coverage(
    listed: Sequence[Sequence[str | int]], sensors: Sequence[str], caches: int
) -> list[Indices]:
    if len(listed) != caches:
        raise InputError(
            f"coverage has {len(listed)} lists but caches = {caches}: give one list per cache"
        )
    index = {name: number for number, name in enumerate(sensors)}
    coverage = []
    for cache, names in enumerate(listed):
        if not names:
            raise InputError(f"coverage: cache {cache} has no sensors; give it at least one")
        if unknown := [name for name in names if str(name) not in index]:
            raise InputError(
                f"coverage: cache {cache} lists {unknown[0]!r}, which is no sensor; "
                f"use ids such as {sensors[0]!r}"
            )
        coverage.append(np.unique([index[str(name)] for name in names]))
    uncovered = np.setdiff1d(np.arange(len(sensors)), np.concatenate(coverage))
    if len(uncovered):
        others = f" or {len(uncovered) - 1} others" if len(uncovered) > 1 else ""
        raise InputError(
            f"coverage: no cache covers sensor {sensors[uncovered[0]]!r}{others}; "
            "add every sensor to at least one list"
        )
    return coverage


def centres(coverage: Sequence[Indices], positions: Floats) -> Floats:
    """Where each cache stands: in the middle of its sensors."""
    return np.array([positions[covered].mean(axis=0) for covered in coverage])


def widened(coverage: Sequence[Indices], positions: Floats, overlap: float) -> list[Indices]:
    """Add to each coverage the nearest other sensors, `overlap` times as many as it has."""
    wider = []
    for covered, centre in zip(coverage, centres(coverage, positions), strict=True):
        distances = np.linalg.norm(positions - centre, axis=1)
        distances[covered] = -1
        size = len(covered) + math.ceil(min(overlap * len(covered), len(positions)))
        wider.append(np.sort(distances.argsort(kind="stable")[:size]))
    return wider
