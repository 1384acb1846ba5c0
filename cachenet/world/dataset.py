"""A sensor field: who measured what, where and when."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from cachenet.base.arrays import Floats


class Readings(Protocol):
    """A (T, N) table, NaN where a reading is missing: an array, or rows made on demand."""

    def __len__(self) -> int: ...

    def __getitem__(self, steps: slice, /) -> Floats: ...


@dataclass(frozen=True)
class Dataset:
    """The readings of a run, as `Method.check_data` sees them.

    Attributes:
        sensors: The N ids.
        times: The T labels.
        readings: Slice it by steps for rows of N readings, with NaN where one is missing.
        positions: (N, 2), on a plane.
        synthetic: Whether this is the paper's field.
    """

    sensors: Sequence[str]
    """The user's ids, in an order that does not depend on the order in their files."""
    times: Sequence[str]
    """One label per step."""
    readings: Readings
    positions: Floats
    """(N, 2), on a plane."""
    position_unit: str = ""
    """"km" for projected lat/lon, "m" for the synthetic field, empty for the user's own x/y."""
    synthetic: bool = False
    """Whether this is the paper's field, whose defaults differ from those for the user's own."""
    grid_side: int | None = None
    """Set if sensor `row * side + column` lies in that block of a square grid."""
    notes: Sequence[str] = ()
    """One line per source, saying how it was read."""
    warnings: Sequence[str] = ()
    quantity: str = ""
    """What was measured, if the files say."""
    unit: str = ""
    """The unit of the readings, if the files say."""
    step_seconds: float | None = None
    """The length of a step, if the times are dates."""
    layout: Mapping[str, Any] = field(default_factory=dict)
    """Settings that make the reader read the same files in the same way, with no guess."""
    degrees: Floats | None = None
    """(N, 2), the latitudes and longitudes that the positions were projected from, if any."""


def time_index(labels: Sequence[str]) -> Any:
    """Give a pandas index of steps: of dates or numbers, if that is what their labels are."""
    import pandas as pd

    times: Any = pd.Index(labels, name="time")
    try:
        return pd.Index(pd.to_numeric(times), name="time")
    except ValueError:
        # pandas holds times with several offsets only in UTC.
        zoned = any(re.search(r"(Z|[+-]\d\d:\d\d)$", label) for label in labels)
        with contextlib.suppress(ValueError):
            times = pd.to_datetime(times, format="ISO8601", utc=zoned)
    return pd.Index(times, name="time")
