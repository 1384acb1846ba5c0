"""The places at which a fill also estimates: those of a user's list, and the cells of a grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.base.text import counted
from cachenet.errors import InputError
from cachenet.files.limits import MAX_READINGS
from cachenet.files.loading import Projection, load_sites
from cachenet.files.options import ReadOptions
from cachenet.filling.space import nearest
from cachenet.spatial.geometry import Grid, diameter
from cachenet.world.dataset import Dataset

MAX_GRID = 1000
MAX_ESTIMATES = MAX_READINGS
"""Steps × places, for the list and for the grid each."""


@dataclass(frozen=True)
class Places:
    """Named places.

    Attributes:
        ids: Their names.
        positions: (P, 2), on the sensors' plane.
        coordinates: Their x and y, or their longitudes and latitudes, under those short names.
        shape: For a grid, its rows and columns. Rows go north or up, and the places row by row.
    """

    ids: list[str]
    positions: Floats
    coordinates: dict[str, Floats]
    shape: tuple[int, int] | None = None

    @property
    def axes(self) -> dict[str, Floats]:
        """The coordinates of a grid's rows, and of its columns."""
        assert self.shape
        (across, columns), (up, rows) = self.coordinates.items()
        return {up: rows[:: self.shape[1]], across: columns[: self.shape[1]]}


def listed_places(source: Any, dataset: Dataset, options: ReadOptions) -> Places:
    """Read a file, DataFrame or array of places. It is read as the positions are."""
    name = str(source) if isinstance(source, str) else "at"
    own = ReadOptions(decimal=options.decimal, encoding=options.encoding)
    # Options that name the columns of the positions need not fit this file.
    tries = [own]
    if options.coordinates:
        tries.insert(0, own.model_copy(update={"coordinates": options.coordinates}))
    for each in tries:
        try:
            sites = load_sites(source, each, whole=True)
            break
        except InputError as error:
            if each is own:
                raise InputError(f"--at: {error}") from None
    if (sites.degrees is None) != (dataset.degrees is None):
        given, needed = "x and y", "latitudes and longitudes"
        if sites.degrees is not None:
            given, needed = needed, given
        raise InputError(f"{name}: has {given}, but the sensors have {needed}; give the same")
    _check_size(name, len(sites.ids), dataset, "give fewer places")
    across, up = sites.positions.T if sites.degrees is None else sites.degrees.T[::-1]
    return _places(sites.ids, across, up, dataset)


def grid_places(cells: int, dataset: Dataset) -> Places:
    """Cover the sensors' bounding box with square cells, `cells` along its longer side."""
    points, stretch = dataset.positions, np.ones(2)
    if dataset.degrees is not None:
        latitudes, longitudes = dataset.degrees.T
        # Longitudes go on past 180 in a network that spans the date line.
        middle = np.degrees(Projection.about(latitudes, longitudes).longitude)
        unbroken = middle + (longitudes - middle + 180) % 360 - 180
        longitudes = unbroken if np.ptp(unbroken) < np.ptp(longitudes) - 1e-6 else longitudes
        points = np.column_stack([longitudes, latitudes])
        stretch[0] = max(np.cos(np.radians((latitudes.min() + latitudes.max()) / 2)), 0.01)
    if not np.ptp(points, axis=0).any():
        raise InputError("all sensors stand at one place, so there is no area: leave out --grid")
    grid = Grid.over(points * stretch, cells)
    shape = len(grid.y), len(grid.x)
    most = int(0.98 * cells * np.sqrt(MAX_ESTIMATES / len(dataset.times) / math.prod(shape)))
    _check_size(f"--grid {cells}", math.prod(shape), dataset, f"give --grid {max(most, 1)}")
    across, up = (grid.places() / stretch).T
    return _places(
        [f"r{row}c{column}" for row, column in np.ndindex(shape)], across, up, dataset, shape
    )


def far_warnings(places: Places, dataset: Dataset) -> list[str]:
    """Warn of places that lie further from every sensor than the network is wide."""
    far = nearest(dataset.positions, places.positions, 1)[0][:, 0] > diameter(dataset.positions)
    if not far.any():
        return []
    return [
        f"{counted(int(far.sum()), 'place')} of --at, such as {places.ids[far.argmax()]!r}, may be "
        "misplaced: that far outside the network, an estimate is little more than the network's "
        "mean, and its error bar may be too narrow"
    ]


def _places(
    ids: list[str],
    across: Floats,
    up: Floats,
    dataset: Dataset,
    shape: tuple[int, int] | None = None,
) -> Places:
    if dataset.degrees is None:
        return Places(ids, np.column_stack([across, up]), {"x": across, "y": up}, shape)
    project = Projection.about(*dataset.degrees.T)
    return Places(ids, project(up, across), {"lon": across, "lat": up}, shape)


def _check_size(name: str, places: int, dataset: Dataset, remedy: str) -> None:
    if (count := places * len(dataset.times)) > MAX_ESTIMATES:
        raise InputError(
            f"{name}: {places:,} places at {len(dataset.times):,} steps are {count:,} estimates, "
            f"and the limit is {MAX_ESTIMATES:,}; {remedy}, or a longer --step"
        )
