"""DataFrames and Parquet files as tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import InputError
from cachenet.files.advice import WrongTableError
from cachenet.files.cells import Cells
from cachenet.files.formats.sources import File
from cachenet.files.formats.table import SAMPLE_ROWS, Block, Row, Table
from cachenet.files.layout import Layout
from cachenet.files.limits import MAX_READINGS, MAX_UNPACKED_BYTES, check_count

_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class FrameBlock:
    """A block of a DataFrame's rows, whose numbers never become text."""

    rows: Indices
    frame: pd.DataFrame
    ragged: Mapping[int, Row] = field(default_factory=dict)
    unended: int = 0

    def cells(self, columns: Sequence[int]) -> Cells:
        part = self.frame.iloc[:, list(columns)]
        flat = part.iloc[:, 0] if len(columns) == 1 else part.to_numpy(object).ravel()
        codes, distinct = pd.factorize(flat, use_na_sentinel=False)
        return Cells([*map(_shown, distinct)], np.asarray(codes, np.int64))

    def row(self, index: int) -> Row:
        return [_shown(value) for value in self.frame.iloc[index]]

    def values(self, columns: Sequence[int]) -> Floats | Cells:
        part = self.frame.iloc[:, list(columns)]
        if all(dtype.kind in "fiub" for dtype in part.dtypes):
            return part.to_numpy(np.float64, na_value=np.nan).flatten()
        return self.cells(columns)

    def only(self, indices: Indices) -> Block:
        return FrameBlock(self.rows[indices], self.frame.iloc[indices])


def open_parquet(file: File, layout: Layout) -> Table:
    """Open a Parquet file as the DataFrame that it holds."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{file.name}: is a Parquet file, which needs an extra: pip install 'cachenet[parquet]'"
        ) from None
    try:
        with parquet.ParquetFile(file.path) as opened:
            facts = opened.metadata
            size = sum(facts.row_group(at).total_byte_size for at in range(facts.num_row_groups))
            check_count(file.name, size, MAX_UNPACKED_BYTES, "bytes when unpacked")
            check_count(file.name, facts.num_rows * facts.num_columns, 5 * MAX_READINGS, "cells")
            frame = opened.read(use_pandas_metadata=True).to_pandas()
    except (InputError, MemoryError):
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{file.name}: is not a readable Parquet file; export it again") from None
    return open_frame(frame, file.name, layout, "Parquet")


def open_frame(
    source: "pd.DataFrame | pd.Series[Any]", name: str, layout: Layout, form: str = "DataFrame"
) -> Table:
    """Open a DataFrame. The index counts as a column, unless it merely numbers the rows."""
    frame = source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source
    if frame.empty:
        raise WrongTableError(f"{name}: the {form} is empty", by_hand="give one with rows")
    levels = [frame.columns.get_level_values(at) for at in range(frame.columns.nlevels)]
    telling = [level for level in levels if level.nunique() > 1] or levels[-1:]
    header = ["_".join(map(_shown, parts)).strip() for parts in zip(*telling, strict=True)]
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        header = [*map(_shown, frame.index.names), *header]
        index = [
            pd.DataFrame({0: frame.index.get_level_values(at)}) for at in range(frame.index.nlevels)
        ]
        frame = pd.concat([*index, frame.reset_index(drop=True)], axis=1, ignore_index=True)
    top = frame.iloc[: SAMPLE_ROWS if len(header) < 100 else 20].to_numpy(object)
    sample = [[_shown(value) for value in row] for row in top]
    blocks = partial(_blocks, frame)
    return Table(
        name=name,
        form=form,
        layout=layout,
        header=header,
        sample=sample,
        blocks=blocks,
        is_typed=True,
    )


def _blocks(frame: pd.DataFrame) -> Iterator[Block]:
    length = max(_CELLS_AT_ONCE // frame.shape[1], 1)
    for first in range(0, len(frame), length):
        part = frame.iloc[first : first + length]
        yield FrameBlock(np.arange(first, first + len(part)), part)


def _shown(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Timedelta):
        value = value.total_seconds()
    if isinstance(value, float | np.floating):
        # One missing id turns a column of whole numbers into floats.
        return str(value).removesuffix(".0")
    return str(value.isoformat() if hasattr(value, "isoformat") else value)
