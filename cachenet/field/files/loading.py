"""From users' sources to a dataset."""

import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cachenet.arrays import Floats
from cachenet.field.dataset import Dataset
from cachenet.scenario.reading import ReadOptions

Location = str | os.PathLike[str]
Positions = Location | NDArray[Any] | pd.DataFrame
Source = Positions | Sequence[Location]


def _wide(source: Any) -> pd.DataFrame:
    if isinstance(source, np.ndarray):
        return pd.DataFrame(source).rename(columns=str, index=str)
    if isinstance(source, pd.DataFrame):
        return source.rename(columns=str, index=str)
    path = source if isinstance(source, str | os.PathLike) else source[0]
    return pd.read_csv(path, index_col=0, dtype={0: str}, float_precision="round_trip")


def load(readings: Source, positions: Positions, options: ReadOptions) -> Dataset:
    table, places = _wide(readings), _wide(positions)
    sensors = sorted(table.columns, key=lambda s: re.sub(r"\d+", lambda m: m[0].zfill(20), s))
    points = places.loc[sensors].to_numpy(float)
    geographic = "lat" in places
    if geographic:
        points = (points - points.mean(0))[:, ::-1] * [np.cos(np.radians(points[0, 0])), 1] * 111.2
    values = table[sensors].to_numpy(float)
    return Dataset(sensors, list(table.index), values, points, "km" if geographic else "")


def load_history(
    source: Source, sensors: Sequence[str], options: ReadOptions
) -> tuple[Floats, Sequence[str], Sequence[str]]:
    table = _wide(source)
    return table.reindex(columns=list(sensors)).to_numpy(float), list(table.index), ()
