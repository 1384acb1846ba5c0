"""Hiding readings in gaps like the file's own, to choose the blend and size the error bars.

The models fill a hidden reading without seeing it. Only the blend's two weights and the widths of
the error bars are chosen with the answers in view.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cachenet.base.arrays import Floats, Mask
from cachenet.filling.gaps import find_gaps
from cachenet.world.scores import Z_95

FIRST_BLEND = np.array([0.4, 0.6, 0.0])
_HIDDEN_SHARE, _MOST_COPIES = 0.08, 200
# What is assumed without a trial counts for this many hidden gaps.
_INERTIA = 3.0
_LEAST_WIDTH = 0.2


class Hidden(NamedTuple):
    """The readings that the trials hid, and what was made of each.

    Attributes:
        errors: (models, n), the error of each model's fill.
        std: (n,), the models' own standard deviation.
        line: (n,), the error of a straight line.
        idw: (n,), the error of inverse distance.
        lengths: (n,), the length of the gap in which the reading lay.
        blackout: (n,), whether most sensors were out at its step.
    """

    errors: Floats
    std: Floats
    line: Floats
    idw: Floats
    lengths: Floats
    blackout: Mask

    @classmethod
    def joined(cls, parts: Sequence["Hidden"]) -> "Hidden":
        """Put several trials together."""
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    @property
    def gaps(self) -> float:
        """About how many independent errors there are: one for each gap."""
        return float((1 / self.lengths).sum())


def hide(missing: Mask, random: np.random.Generator) -> Mask:
    """Choose readings to hide, by copying the file's own gaps to other times.

    Gaps that begin together move together, so an outage of the whole network stays one. If the
    gaps are few, further copies go to other sensors. Every sensor keeps a third of its readings.
    """
    steps, count = missing.shape
    sensors, starts, lengths = find_gaps(missing)
    readings = (~missing).sum(axis=0)
    lengths = np.minimum(lengths, max(readings.max() // 2, 1))
    longest = np.zeros(steps, dtype=int)
    np.maximum.at(longest, starts, lengths)
    wanted, hidden = _HIDDEN_SHARE * readings.sum(), np.zeros_like(missing)
    for copy in range(_MOST_COPIES):
        if not len(starts) or (short := wanted - hidden.sum()) <= 0.1 * wanted:
            break
        # A gap that is copied may fall on readings that are gone already.
        chance = short / (lengths.sum() * readings.sum() / missing.size)
        chosen = np.flatnonzero((random.random(steps) < chance)[starts])
        moved = random.integers(steps - longest + 1)[starts[chosen]]
        columns = (random.permutation(count) if copy else np.arange(count))[sensors[chosen]]
        spans = lengths[chosen]
        within = np.arange(spans.sum()) - np.repeat(spans.cumsum() - spans, spans)
        rows, columns = np.repeat(moved, spans) + within, np.repeat(columns, spans)
        fresh = ~missing[rows, columns] & ~hidden[rows, columns]
        rows, columns = rows[fresh], columns[fresh]
        room = 3 * (hidden.sum(axis=0) + np.bincount(columns, minlength=count)) <= 2 * readings
        hidden[rows, columns] = room[columns]
    return hidden


def choose_blend(hidden: Hidden) -> Floats:
    """Give the models' shares, in tenths, with the least mean absolute error.

    After a small trial, a blend far from the usual one must win by more.
    """
    blends = np.array([(a, b, 10 - a - b) for a in range(11) for b in range(11 - a)]) / 10
    errors = np.array([np.abs(blend @ hidden.errors).mean() for blend in blends])
    unusual = np.square(blends - FIRST_BLEND).sum(axis=1)
    costs = errors * (1 + unusual * _INERTIA / hidden.gaps)
    return np.asarray(blends[np.lexsort([unusual, costs])[0]])


def choose_widths(hidden: Hidden, blend: Floats, sensors: int) -> tuple[float, float]:
    """Give the factors on the error bars at usual steps, and in blackouts.

    A fill in a blackout has only the time before and after to go by, and errs in another way.
    """
    errors, widths = blend @ hidden.errors, []
    overall = choose_width(errors, hidden.std, hidden.gaps)
    # In a blackout, the sensors err together.
    for cells, together in ((~hidden.blackout, 1), (hidden.blackout, np.sqrt(sensors))):
        gaps = float((1 / hidden.lengths[cells]).sum() / together)
        own = choose_width(errors[cells], hidden.std[cells], gaps)
        usual = overall if together == 1 else max(overall, 1)
        widths.append(usual * (own / usual) ** (gaps / (gaps + _INERTIA)))
    return widths[0], widths[1]


def choose_width(errors: Floats, std: Floats, independent: float) -> float:
    """Give the factor on `std` under which 95% of the `errors` lie within the interval.

    Few `independent` errors widen it, about as Student's t does, and cannot narrow it by much.
    """
    has_std = std > 0
    if not has_std.any():
        return 1.0
    ratios = np.where(has_std, np.abs(errors) / np.where(has_std, Z_95 * std, 1), 0)
    factor = max(float(np.quantile(ratios, 0.95)), _LEAST_WIDTH)
    if factor < 1:
        factor **= independent / (independent + _INERTIA)
    return factor * (1 + 1.5 / max(independent, 1))
