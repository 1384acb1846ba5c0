"""Filling a whole table of readings, and estimating it at further places."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from cachenet.base.arrays import Floats, Mask
from cachenet.errors import InputError
from cachenet.filling import trial
from cachenet.filling.faults import find_faults, find_glitches
from cachenet.filling.gaps import blackouts, inverse_distance, readings_around, straight_lines
from cachenet.filling.kriging import Kriged, krige
from cachenet.filling.models import MODELS, Estimates, Models
from cachenet.filling.quantities import Counter, Plain, hold, quantity_for
from cachenet.filling.trial import Hidden
from cachenet.world.scores import ErrorSums

Progress = Callable[[float, str], None]
"""Is told the share of the work that is done, and what is being done."""

LEAST_FOR_PLACES = 2
"""With fewer sensors that have readings, nothing is known of how places differ."""
# A small table gets more trials, since each hides few readings.
_TRIAL_CELLS, _MOST_TRIALS = 300_000, 4
_LENGTHS = (1, 2, 6, 49)


class Score(TypedDict):
    """The mean absolute error and the root mean square error, in the readings' unit."""

    mae: float
    rmse: float


class ByLength(Score):
    """The trials' error in gaps of `shortest` to `longest` steps. None leaves that open."""

    shortest: int
    longest: int | None
    hidden: int
    line_mae: float


class GapScore(Score):
    """The error that the fills are expected to have, and what that rests on."""

    hidden: int
    trial: Score
    line: Score
    idw: Score
    by_length: list[ByLength]


class PlaceScore(Score):
    """The error at a sensor that is left out altogether, beside that of inverse distance."""

    idw: Score


class Values(NamedTuple):
    """Estimates with a row for each step, and the standard deviations of their errors."""

    values: Floats
    std: Floats


@dataclass(frozen=True)
class Filling:
    """All that was made of a table of readings.

    Attributes:
        field: The readings with their gaps filled.
        places: The estimates at the further places.
        flagged: The readings that look faulty, or lie outside the bounds.
        scale: On what scale the readings were modelled.
        blend: Each model's share.
        has_gaps: Whether the models had anything to fill.
        gap_score: None if no reading could be hidden, or there is no gap.
        place_score: None if nothing was kriged.
    """

    field: Values
    places: Values
    flagged: Mask
    scale: str
    blend: dict[str, float]
    has_gaps: bool
    gap_score: GapScore | None
    place_score: PlaceScore | None


def fill_series(
    readings: Floats,
    positions: Floats,
    places: Floats,
    *,
    kind: str = "plain",
    bounds: tuple[float, float] = (-np.inf, np.inf),
    seed: int = 0,
    progress: Progress = lambda share, words: None,
) -> Filling:
    """Fill the NaN of (T, N) `readings` of some `kind`, and estimate them at (P, 2) `places`."""
    readings = hold(readings) if kind == "held" else readings
    if kind == "angle":
        # Such as 990, by which weather stations mark a wind that has no direction.
        faulty = np.abs(readings) > 360
    else:
        faulty = find_glitches(readings) if kind == "counter" else find_faults(readings, positions)
    sound = np.where(faulty, np.nan, readings.clip(*bounds))
    heard = ~np.isnan(sound).all(axis=0)
    if not heard.any():
        raise InputError(f"no reading fits --quantity {kind}: give another, or another --column")
    quantity = quantity_for(kind, sound[:, heard], bounds)
    filler = _Filler(sound[:, heard], positions[heard], quantity, seed, progress)

    field = Values(*np.full((2, *readings.shape), np.nan))
    field.values[:, heard], field.std[:, heard] = filler.table
    # A sensor without any reading is one more place.
    wanted, place_score = np.vstack([places, positions[~heard]]), None
    if len(wanted) and heard.sum() >= LEAST_FOR_PLACES and not isinstance(quantity, Counter):
        progress(1, "kriging")
        there, place_score = filler.at(wanted)
    else:
        there = Values(*np.full((2, len(readings), len(wanted)), np.nan))
    field.values[:, ~heard], field.std[:, ~heard] = (each[:, len(places) :] for each in there)

    outside = (readings < bounds[0]) | (readings > bounds[1])
    kept = faulty & ~outside
    field.values[kept], field.std[kept] = readings[kept], 0
    return Filling(
        field=field,
        places=Values(*(each[:, : len(places)] for each in there)),
        flagged=faulty | outside,
        scale=quantity.scale,
        blend=dict(zip(MODELS, filler.blend.tolist(), strict=True)),
        has_gaps=bool(np.isnan(sound[:, heard]).any()),
        gap_score=filler.score,
        place_score=place_score,
    )


class _Filler:
    """The trials and the final fill of sensors that each have some sound reading."""

    def __init__(
        self, readings: Floats, positions: Floats, quantity: Plain, seed: int, progress: Progress
    ) -> None:
        self._readings, self._positions, self._quantity = readings, positions, quantity
        self._progress, self._done = progress, 0.0
        missing, random = np.isnan(readings), np.random.default_rng(seed)
        self._layers = quantity.layers(readings)
        self._variances = [np.zeros(readings.shape) for _ in self._layers]
        self.blend, self.score = trial.FIRST_BLEND, None
        self.table = Values(readings, self._variances[0])
        if not missing.any():
            return

        self._models = [Models(positions, random) for _ in self._layers]
        count = int(np.clip(_TRIAL_CELLS // readings.size, 1, _MOST_TRIALS))
        masks = [mask for _ in range(count) if (mask := trial.hide(missing, random)).any()]
        self._passes = len(masks) + 1
        hidden, widths = Hidden.joined(list(map(self._try, masks))) if masks else None, (1.0, 1.0)
        if hidden:
            self.blend = trial.choose_blend(hidden)
            widths = trial.choose_widths(hidden, self.blend, readings.shape[1])
        width = np.where(blackouts(missing), widths[1], widths[0])

        estimates = self._estimate(readings, "filling the gaps")
        self._layers = [np.tensordot(self.blend, each.values, 1) for each in estimates]
        self._variances = [each.variances for each in estimates]
        values, std = quantity.restore(self._layers, self._variances, readings, width)
        self.table = Values(np.where(missing, values, readings), np.where(missing, std, 0))
        if hidden:
            self.score = _gap_score(hidden, self.blend, (std / width)[missing])

    def at(self, places: Floats) -> tuple[Values, PlaceScore]:
        """Krige the filled layers, and score that on the sensors."""
        quantity, readings, read = self._quantity, self._readings, ~np.isnan(self._readings)
        there, left_out = [], []
        for layer, variances in zip(self._layers, self._variances, strict=True):
            kriged = krige(layer, variances, self._positions, places)
            there.append(kriged[0])
            left_out.append(kriged[1])

        def restored(layers: list[Kriged], width: float = 1) -> Values:
            values, variances = zip(*layers, strict=True)
            return Values(*quantity.restore(values, variances, None, width))

        values, std = restored(left_out)
        errors = quantity.difference(values, readings)[read]
        width = trial.choose_width(errors, std[read], readings.shape[1])
        plain = self._by_distance(readings, values)
        idw = _score(quantity.difference(plain, readings)[read])
        return restored(there, width), {**_score(errors), "idw": idw}

    def _try(self, hidden: Mask) -> Hidden:
        quantity, truth = self._quantity, self._readings[hidden]
        shown = np.where(hidden, np.nan, self._readings)
        estimates = self._estimate(shown, "trying on hidden readings")
        variances = [each.variances for each in estimates]
        errors = []
        for shares in (*np.eye(len(MODELS)), trial.FIRST_BLEND):
            layers = [np.tensordot(shares, each.values, 1) for each in estimates]
            values, std = quantity.restore(layers, variances, shown)
            errors.append(quantity.difference(values[hidden], truth))
        line = quantity.plainly(straight_lines, shown)
        idw = self._by_distance(shown, line)
        before, after = readings_around(shown)
        return Hidden(
            errors=np.array(errors[:-1]),
            std=std[hidden],
            line=quantity.difference(line[hidden], truth),
            idw=quantity.difference(idw[hidden], truth),
            lengths=after[hidden] - before[hidden] - 1.0,
            blackout=np.broadcast_to(blackouts(np.isnan(shown)), shown.shape)[hidden],
        )

    def _by_distance(self, readings: Floats, otherwise: Floats) -> Floats:
        """Inverse distance, and `otherwise` at a step without other readings."""
        guess = self._quantity.plainly(lambda x: inverse_distance(x, self._positions), readings)
        return np.where(np.isnan(guess), otherwise, guess)

    def _estimate(self, readings: Floats, words: str) -> list[Estimates]:
        def done(share: float) -> None:
            self._done += share / self._passes / len(self._models)
            self._progress(self._done, words)

        pairs = zip(self._models, self._quantity.layers(readings), strict=True)
        return [models.estimate(layer, done) for models, layer in pairs]


def _score(errors: Floats) -> Score:
    sums = ErrorSums.of(errors)
    return {"mae": float(sums.mae), "rmse": float(sums.rmse)}


def _gap_score(hidden: Hidden, blend: Floats, real_std: Floats) -> GapScore:
    """The real gaps may be harder or easier than the hidden ones, as their error bars tell."""
    errors = blend @ hidden.errors
    tried, real, usual = _score(errors), _score(real_std), _score(hidden.std)
    by_length: list[ByLength] = []
    for shortest, beyond in zip(_LENGTHS, (*_LENGTHS[1:], None), strict=True):
        if (own := (hidden.lengths >= shortest) & (hidden.lengths < (beyond or np.inf))).any():
            by_length.append(
                {
                    "shortest": shortest,
                    "longest": beyond and beyond - 1,
                    "hidden": int(own.sum()),
                    **_score(errors[own]),
                    "line_mae": _score(hidden.line[own])["mae"],
                }
            )
    return {
        "mae": tried["mae"] * (real["mae"] / usual["mae"] if usual["mae"] else 1),
        "rmse": tried["rmse"] * (real["rmse"] / usual["rmse"] if usual["rmse"] else 1),
        "hidden": len(errors),
        "trial": tried,
        "line": _score(hidden.line),
        "idw": _score(hidden.idw),
        "by_length": by_length,
    }
