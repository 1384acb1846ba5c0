"""The spellings of what one cell can hold: a number, a unit, a time or an angle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cachenet.base.arrays import Indices


@dataclass(frozen=True)
class Cells:
    """Cell i holds `texts[codes[i]]`, so that a text which repeats needs to be read only once."""

    texts: list[str]
    codes: Indices

    @classmethod
    def of(cls, texts: list[str]) -> "Cells":
        """Take each of the `texts` as a cell of its own."""
        return cls(texts, np.arange(len(texts)))

    @classmethod
    def joined(cls, columns: Sequence["Cells"], join: Callable[[tuple[str, ...]], str]) -> "Cells":
        """Make one column out of several, calling `join` once for each distinct row."""
        if len(columns) == 1:
            return cls([join((text.strip(),)) for text in columns[0].texts], columns[0].codes)
        codes = columns[0].codes
        for column in columns[1:]:
            combined = codes * len(column.texts) + column.codes
            _, examples, codes = np.unique(combined, return_index=True, return_inverse=True)
        rows = list(zip(*(cls(c.texts, c.codes[examples]).tolist() for c in columns), strict=True))
        texts = {row: join(tuple(map(str.strip, row))) for row in set(rows)}
        return cls(list(map(texts.__getitem__, rows)), codes)

    def tolist(self) -> list[str]:
        """Give the text of every cell."""
        return list(map(self.texts.__getitem__, self.codes.tolist()))
