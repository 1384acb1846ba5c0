"""Error and bytes round by round, added up over windows and then over seeds.

A window that has ended keeps its last error and its last count of bytes. A round is kept only if
every window either reported it or had ended, so no point is interpolated. A method that reports no
interim estimates therefore has one point: its result.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.sim.protocol import transcript
from cachenet.sim.protocol.ledger import by_class
from cachenet.sim.radio.meter import Meter
from cachenet.study.summary import Outcome, TraceRow
from cachenet.study.windows import ScoredWindow
from cachenet.world.scores import Errors, score

Value = TypeVar("Value")
COSTS = ("overhead", "rounds", "airtime", "energy")
"""What reaching a target takes in one window. The last two need a radio link."""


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
    """Each row is a round, its overhead so far, its disagreement, the fields of `Errors`, and
    those other `COSTS` so far that every window has. Release 0.3 stored none of these."""

    def add(self, window: ScoredWindow, meter: Meter | None = None) -> None:
        """Enter a solved window. `meter` is an empty one for the run's radio link, if any."""
        before = {int(row[0]): np.array(row[1:]) for row in self.sums}
        both = aligned([*filter(None, [before]), _by_round(window, meter)])
        self.sums = [
            [round_, *(float(sum(column)) for column in zip(*rows, strict=False))]
            for round_, rows in both.items()
        ]
        self.windows += 1

    def rows(self) -> list[TraceRow]:
        """Give the means for a window. The last row has the errors of the run's summary."""
        rows: list[TraceRow] = []
        for round_, overhead, apart, ratios, estimates, squares, unsampled, *costs in self.sums:
            errors = Errors(ratios, int(estimates), squares, int(unsampled))
            row = {
                "round": int(round_),
                "overhead": overhead / self.windows,
                "nmse": errors.nmse,
                "rmse": errors.rmse,
                "disagreement": Errors(apart, int(estimates)).nmse,
            }
            row |= {name: cost / self.windows for name, cost in zip(COSTS[1:], costs, strict=False)}
            rows.append(cast(TraceRow, row))
        return rows


def cost_to_target(run: Outcome, target: float | None, quantity: str) -> float | None:
    """Give one of the `COSTS` up to the round from which the cache error stays at most `target`.

    An error that dips below the target and rises again has not reached it, since no method could
    know to stop there. Give None if the run ends above the target, or if it broke down.
    """
    if quantity not in COSTS:
        raise ValueError(f"there is no quantity {quantity!r}: choose among {', '.join(COSTS)}")
    name = "nmse" if run.data["synthetic"] else "rmse"

    def is_reached(error: float | None) -> bool:
        return target is not None and error is not None and error <= target

    if not (run.is_sound(name) and is_reached(run.error(name))):
        return None
    airtime = run.per_window(run.link["airtime"]) if run.link else None
    cost = dict(zip(COSTS, (run.overhead, run.rounds, airtime, run.energy), strict=True))[quantity]
    # The last row is the result, whose costs are those of the whole window.
    for row in reversed(cast("list[dict[str, float]]", run.summary.get("trace", []))[:-1]):
        if not is_reached(row[name]):
            break
        cost = row.get(quantity)
    return cost


def _by_round(window: ScoredWindow, meter: Meter | None) -> dict[int, Floats]:
    solution, rows, latest = window.solution, {}, dict[int, Floats]()
    spent = {round_: by_class(row)["overhead"] for round_, row in solution.ledger.rounds.items()}
    for round_, fields in sorted(solution.interims.items()):
        # A cache that is silent in a round, or has finished, stands where it stood.
        latest |= fields
        if round_ < solution.rounds and latest.keys() >= solution.estimates.keys():
            so_far = sum(count for earlier, count in spent.items() if earlier <= round_)
            shaped = [own.reshape(window.truth.shape) for own in latest.values()]
            rows[round_] = _sums(window, so_far, shaped)
    costs = _other_costs(window, list(rows), meter)
    final = [own for own in window.estimates if not np.isnan(own).all()]
    rows[solution.rounds] = _sums(window, solution.ledger.totals()["overhead"], final)
    return {r: np.append(sums, more) for (r, sums), more in zip(rows.items(), costs, strict=True)}


def _other_costs(
    window: ScoredWindow, rounds: Sequence[int], meter: Meter | None
) -> Iterator[list[float]]:
    """Give the rounds, and any airtime and energy, after each of `rounds` and then at the end."""
    solution = window.solution
    messages, delivery, previous = transcript.rows(solution.transcript), solution.delivery, -1.0
    pairs = [np.array(p, np.int64).reshape(-1, 2) for p in (delivery.radios, delivery.listeners)]
    for last in (*rounds, math.inf):
        waited = sum(wait for round_, wait in delivery.waits.items() if round_ <= last)
        costs = [min(last + waited, solution.rounds)]
        if meter:
            new = (previous < messages["round"]) & (messages["round"] <= last)
            on, listening = (p[(previous < p[:, 0]) & (p[:, 0] <= last)].tolist() for p in pairs)
            # These rounds belong to the same window, whose time asleep must count only once.
            meter.restore(meter.to_json() | {"windows": 0})
            part = replace(delivery, radios=on, listeners=listening)
            meter.add(messages[new], part, window.channel)
            link = meter.summary()
            costs += [link["airtime"], link["energy"]]
        previous = last
        yield costs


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
