"""Error and bytes round by round, added up over windows and then over seeds.

A window that has ended keeps its last error and its last count of bytes. A round is kept only if
every window either reported it or had ended, so no point is interpolated. A method that reports no
interim estimates therefore has one point: its result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import TypeVar

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.sim.protocol.ledger import by_class
from cachenet.study.summary import TraceRow
from cachenet.study.windows import ScoredWindow
from cachenet.world.scores import Errors, score

Value = TypeVar("Value")


def aligned(traces: Sequence[Mapping[int, Value]]) -> dict[int, list[Value]]:
    """Give, for each round that is known of all `traces`, their values at it."""
    ends = list(map(max, traces))
    return {
        round_: [trace[min(round_, end)] for trace, end in zip(traces, ends, strict=True)]
        for round_ in sorted(set().union(*traces))
        if all(round_ in trace or round_ > end for trace, end in zip(traces, ends, strict=True))
    }


@dataclass
class Trace:
    """A run's sums by round. JSON can hold them, and their size does not grow with the run."""

    windows: int = 0
    sums: list[list[float]] = field(default_factory=list)
    """Each row is a round, its overhead so far, its disagreement, and the fields of `Errors`."""

    def add(self, window: ScoredWindow) -> None:
        """Enter a solved window."""
        before = {int(row[0]): np.array(row[1:]) for row in self.sums}
        both = aligned([*filter(None, [before]), _by_round(window)])
        self.sums = [[round_, *np.sum(rows, axis=0).tolist()] for round_, rows in both.items()]
        self.windows += 1

    def rows(self) -> list[TraceRow]:
        """Give the means for a window. The last row has the errors of the run's summary."""
        rows: list[TraceRow] = []
        for round_, overhead, apart, ratios, estimates, squares, unsampled in self.sums:
            errors = Errors(ratios, int(estimates), squares, int(unsampled))
            rows.append(
                {
                    "round": int(round_),
                    "overhead": overhead / self.windows,
                    "nmse": errors.nmse,
                    "rmse": errors.rmse,
                    "disagreement": Errors(apart, int(estimates)).nmse,
                }
            )
        return rows


def _by_round(window: ScoredWindow) -> dict[int, Floats]:
    solution, rows, latest = window.solution, {}, dict[int, Floats]()
    spent = {round_: by_class(row)["overhead"] for round_, row in solution.ledger.rounds.items()}
    for round_, fields in sorted(solution.interims.items()):
        # A cache that is silent in a round, or has finished, stands where it stood.
        latest |= fields
        if round_ < solution.rounds and latest.keys() >= solution.estimates.keys():
            so_far = sum(count for earlier, count in spent.items() if earlier <= round_)
            shaped = [own.reshape(window.truth.shape) for own in latest.values()]
            rows[round_] = _sums(window, so_far, shaped)
    final = [own for own in window.estimates if not np.isnan(own).all()]
    return rows | {solution.rounds: _sums(window, solution.ledger.totals()["overhead"], final)}


def _sums(window: ScoredWindow, overhead: int, estimates: Sequence[Floats]) -> Floats:
    """Disagreement is Σ_c ‖X̂_c − X̄‖² / ‖X‖², with X̄ the mean of the caches' estimates."""
    truth, errors, apart = window.truth, Errors(), 0.0
    with np.errstate(all="ignore"):
        # Taken from the first estimate, so that equal estimates give exactly 0.
        offsets = [own - estimates[0] for own in estimates]
        centre = sum(offsets) / max(len(offsets), 1)
        for own, offset in zip(estimates, offsets, strict=True):
            errors += score(own, truth, window.sampled).errors
            apart += score(truth + (offset - centre), truth, window.sampled).errors.ratios
    return np.array([overhead, apart, *astuple(errors)], dtype=float)
