"""Writing a fill's folder. docs/fill.md describes each file."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import netcdf_file

from cachenet.base.arrays import Floats
from cachenet.errors import RunError
from cachenet.files.disk import FORMAT, append_file, write_file, write_json
from cachenet.files.layout import settings_as_toml
from cachenet.files.writing import csv_bytes, write_by_step
from cachenet.filling.job import Finished
from cachenet.filling.places import Places
from cachenet.filling.series import Values
from cachenet.version import __version__
from cachenet.world.dataset import Dataset, time_index

_AXIS_LABELS = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


def write_folder(folder: Path, finished: Finished) -> None:
    """Write into an empty folder. summary.json comes last, so a folder that has it is whole."""
    dataset, filling = finished.job.dataset, finished.filling
    readings = dataset.readings[:]
    tables = {"field": filling.field.values, "std": filling.field.std, "truth": readings}
    for name, values in tables.items():
        _write_table(folder / f"{name}.csv", dataset.times, dataset.sensors, values)
    flags = (
        (dataset.times[step], dataset.sensors[sensor], float(readings[step, sensor]))
        for step, sensor in np.argwhere(filling.flagged & ~np.isnan(readings))
    )
    write_file(folder / "flags.csv", csv_bytes([("time", "sensor", "value"), *flags]))
    for name, places in finished.job.places.items():
        estimates = finished.estimates[name]
        _write_table(folder / f"{name}.csv", dataset.times, places.ids, estimates.values)
        _write_table(folder / f"{name}-std.csv", dataset.times, places.ids, estimates.std)
        rows = zip(
            places.ids, *(each.tolist() for each in places.coordinates.values()), strict=True
        )
        write_file(folder / f"{name}-places.csv", csv_bytes([("id", *places.coordinates), *rows]))
        _write_netcdf(folder / f"{name}.nc", dataset, places, estimates)
    if dataset.layout:
        write_file(folder / "read-as.toml", settings_as_toml(dataset.layout).encode())
    layout = {
        "format": FORMAT,
        "sensors": list(dataset.sensors),
        "positions": dataset.positions.tolist(),
        "position_unit": dataset.position_unit,
        "degrees": None if dataset.degrees is None else dataset.degrees.tolist(),
    }
    write_json(folder / "layout.json", layout)
    write_json(folder / "summary.json", finished.summary)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}; mend that and repeat") from None


def _write_table(path: Path, times: Sequence[str], ids: Sequence[str], values: Floats) -> None:
    with _writing(path):
        write_by_step(path, times, ids, values)
        append_file(path, b"")  # Waits until it is on the disk.


def _write_netcdf(path: Path, dataset: Dataset, places: Places, estimates: Values) -> None:
    """Write the classic format with the CF conventions, which needs no library but SciPy."""
    with _writing(path), netcdf_file(path, "w", version=2) as file:

        def add(name: str, dimensions: Sequence[str], values: Any, **labels: str) -> None:
            if values.dtype.kind == "U":
                letters = np.char.encode(values, "utf-8", "backslashreplace")
                values = letters.view("S1").reshape(len(letters), -1)
                dimensions, labels = (*dimensions, f"{name}_length"), {"_Encoding": "utf-8"}
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, size)
            variable = file.createVariable(name, values.dtype, tuple(dimensions))
            variable[:] = values
            for key, text in labels.items():
                if text:
                    setattr(variable, key, text.encode(errors="backslashreplace"))

        for key, text in {"Conventions": "CF-1.8", "source": f"cachenet {__version__}"}.items():
            setattr(file, key, text)
        times, labels = _netcdf_times(dataset.times)
        add("time", ["time"], times, **labels)
        axes = places.axes if places.shape else places.coordinates
        if not places.shape:
            add("place", ["place"], np.array(places.ids))
        for name, values in axes.items():
            add(name, [name if places.shape else "place"], values, **_AXIS_LABELS.get(name, {}))
        title = dataset.quantity or "estimate"
        titles = {"field": title, "std": f"standard deviation of the error of {title}"}
        for (name, title), values in zip(titles.items(), estimates, strict=True):
            add(
                name,
                ["time", *(axes if places.shape else ["place"])],
                values.reshape(len(values), *(places.shape or [-1])),
                long_name=title,
                units=dataset.unit,
                coordinates="" if places.shape else " ".join(axes),
            )


def _netcdf_times(labels: Sequence[str]) -> tuple[Any, dict[str, str]]:
    """Give the steps as numbers with their unit, or else as text. A zone becomes UTC."""
    times = time_index(labels)
    if not isinstance(times, pd.DatetimeIndex):
        return times.to_numpy(float if pd.api.types.is_numeric_dtype(times) else str), {}
    instants = (times.tz_convert(None) if times.tz else times).to_numpy("M8[us]")
    first = instants[0].astype("M8[s]")
    elapsed = (instants - first).astype(np.int64)
    unit, size = ("microseconds", 1) if (elapsed % 10**6).any() else ("seconds", 10**6)
    since = f"{unit} since {str(first).replace('T', ' ')}"
    return elapsed / size, {"units": since, "calendar": "proleptic_gregorian"}
