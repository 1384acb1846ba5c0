"""`cachenet.fill`, and the reading of a fill's settings, which `cachenet fill` shares."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from cachenet.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from cachenet.base.arrays import Floats, Mask
    from cachenet.filling.job import FillJob


@dataclass(frozen=True, kw_only=True, eq=False)
class Filled:
    """The readings of N sensors at T steps, with their gaps filled, in the readings' own unit.

    Attributes:
        summary: The content of summary.json. Its `score` has the error of the fills.
        folder: The folder of results, if one was written.
        sensors: The ids of the N columns.
        times: The labels of the T rows.
        field: (T, N), the readings and the fills.
        field_std: (T, N), the standard deviation of each fill's error, and 0 for a reading.
        truth: (T, N), the given readings, with NaN where one is missing.
        flagged: (T, N), whether a reading looks faulty.
        places: The ids of the P places of `at`, in natural order, or None.
        at: (T, P), the estimates at those places, or None.
        at_std: (T, P), the standard deviations of their errors, or None.
        grid_axes: The coordinates of the grid's R rows and of its C columns, or None. Their names
            are "y" and "x", or "lat" and "lon".
        grid: (T, R, C), the estimates on the grid, or None.
        grid_std: (T, R, C), the standard deviations of their errors, or None.
    """

    summary: dict[str, Any]
    folder: Path | None
    sensors: list[str] = field(repr=False)
    times: list[str] = field(repr=False)
    field_std: Floats = field(repr=False)
    truth: Floats = field(repr=False)
    flagged: Mask = field(repr=False)
    places: list[str] | None = field(repr=False, default=None)
    at: Floats | None = field(repr=False, default=None)
    at_std: Floats | None = field(repr=False, default=None)
    grid_axes: dict[str, Floats] | None = field(repr=False, default=None)
    grid: Floats | None = field(repr=False, default=None)
    grid_std: Floats | None = field(repr=False, default=None)
    field: Floats = field(repr=False)

    def to_pandas(
        self, table: Literal["field", "std", "truth", "at", "at_std"] = "field"
    ) -> pd.DataFrame:
        """Give a table with a row for each time and a column for each id, as `Result` does.

        Raises:
            InputError: If there is no such table.
        """
        import pandas as pd

        from cachenet.world.dataset import time_index

        tables: dict[str, Any] = {"field": self.field, "std": self.field_std, "truth": self.truth}
        tables |= {"at": self.at, "at_std": self.at_std} if self.places else {}
        if table not in tables:
            raise InputError(f"there is no table {table!r}: choose among {', '.join(tables)}")
        ids, name = (self.places, "place") if table.startswith("at") else (self.sensors, "sensor")
        return pd.DataFrame(
            tables[table], time_index(self.times), pd.Index(ids or [], name=name), copy=True
        )

    def to_xarray(self) -> Any:
        """Give an `xarray.Dataset` of `field`, `std` and `truth`, and of all places' estimates.

        Raises:
            InputError: If xarray is not installed.
        """
        try:
            import xarray as xr
        except ImportError:
            raise InputError("to_xarray needs xarray: pip install 'cachenet[netcdf]'") from None
        names: Any = ("field", "std", "truth", *(("at", "at_std") if self.places else ()))
        arrays = {name: xr.DataArray(self.to_pandas(name)) for name in names}
        if self.grid_axes:
            axes = [arrays["field"].time, *self.grid_axes.items()]
            arrays |= {
                name: xr.DataArray(getattr(self, name), axes) for name in ("grid", "grid_std")
            }
        unit = self.summary["data"]["unit"]
        labels = {"units": unit} if unit else {}
        return xr.Dataset({name: each.assign_attrs(labels) for name, each in arrays.items()})


def fill(
    scenario: str | os.PathLike[str] | None = None,
    *,
    quantity: Literal["plain", "angle", "counter", "held"] | None = None,
    at: Any = None,
    grid: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Filled:
    """Fill the gaps of some readings from the whole series, as `cachenet fill` does.

    Doubts about the data or the result are Python warnings, and stand in the summary too.

    Args:
        scenario: A TOML file that names the files and how to read them.
        quantity: What the readings are. Without it they are plain, with a warning if they do not
            look so.
        at: Further places to estimate at: a file, a DataFrame or a (P, 2) array.
        grid: Also estimate on a grid with this many cells along its longer side.
        out: A new or empty folder for the results. Without it, no file is written.
        **settings: `readings` and `positions` as `run` takes them, the settings for reading them
            such as `column`, and `bounds` and `seed`.

    Returns:
        The filled readings, their error bars and their score.

    Raises:
        InputError: Before any work is done, if a setting or a file is wrong.
        RunError: If the results cannot be written.

    Example:
        >>> import numpy as np
        >>> readings = np.sin(np.arange(200)[:, None] / 9 + [0, 0.1, 0.2])
        >>> readings[50:70, 1] = np.nan
        >>> filled = fill(readings=readings, positions=np.array([[0, 0], [1, 0], [2, 0]]))
        >>> bool(abs(filled.field[60, 1] - np.sin(60 / 9 + 0.1)) < 0.01)
        True
    """
    from threadpoolctl import threadpool_limits

    from cachenet.files.disk import claim_folder
    from cachenet.filling.folder import write_folder
    from cachenet.filling.job import execute

    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError("the first argument is a scenario file: give data as readings=...")
    settings |= {"quantity": quantity, "at": at, "grid": grid}
    job = prepare(Path(scenario) if scenario else None, settings)
    folder = None if out is None else claim_folder(Path(out), "fill")
    with threadpool_limits(1):
        finished = execute(job)
    if folder:
        write_folder(folder, finished)
    for warning in finished.summary["warnings"]:
        warnings.warn(warning, stacklevel=2)

    further: dict[str, Any] = {}
    for name, places in job.places.items():
        shape = (-1, *(places.shape or [len(places.ids)]))
        values, std = (each.reshape(shape) for each in finished.estimates[name])
        further |= {name: values, f"{name}_std": std}
        further |= {"grid_axes": places.axes} if places.shape else {"places": places.ids}
    return Filled(
        summary=dict(finished.summary),
        folder=folder,
        sensors=list(job.dataset.sensors),
        times=list(job.dataset.times),
        field=finished.filling.field.values,
        field_std=finished.filling.field.std,
        truth=job.dataset.readings[:],
        flagged=finished.filling.flagged,
        **further,
    )


def prepare(scenario_file: Path | None, settings: Mapping[str, Any]) -> FillJob:
    """Check the settings, and read the files. `readings`, `positions` and `at` may be data."""
    from cachenet.files.formats.sources import paths_in
    from cachenet.files.options import ReadOptions
    from cachenet.filling.job import FillRequest, read_job
    from cachenet.filling.places import MAX_GRID
    from cachenet.sim.scenario import read_scenario
    from cachenet.world.quantities import Quantity

    own, sources = ("quantity", "at", "grid"), ("readings", "positions")
    known = (*own, *sources, "bounds", "seed", *ReadOptions.model_fields)
    given = {name.replace("-", "_"): each for name, each in settings.items() if each is not None}
    if strange := given.keys() - set(known):
        raise InputError(f"fill has no setting {min(strange)!r}: it takes {', '.join(known)}")
    quantity, at, grid = (given.pop(name, None) for name in own)
    if quantity is not None and quantity not in get_args(Quantity):
        raise InputError(f"quantity = {quantity!r}: choose among {', '.join(get_args(Quantity))}")
    if grid is not None and not (str(grid).isdecimal() and 1 <= int(str(grid)[:20]) <= MAX_GRID):
        raise InputError(f"--grid {grid!s:.30}: should be a whole number from 1 to {MAX_GRID:,}")
    data = {key: given.pop(key) for key in sources if key in given and not paths_in(given[key])}
    scenario = read_scenario(scenario_file, given)
    if (readings := data.get("readings", scenario.readings)) is None:
        raise InputError("there is nothing to fill: give --readings FILE and --positions FILE")
    request = FillRequest(
        name=Path(scenario.readings[0]).name if scenario.readings else "data from Python",
        readings=readings,
        positions=data.get("positions", scenario.positions),
        options=scenario,
        quantity=quantity,
        bounds=scenario.bounds,
        seed=scenario.seed,
        at=at,
        grid=None if grid is None else int(grid),
    )
    return read_job(request)
