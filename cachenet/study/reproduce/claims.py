"""The paper's claims about CoSR-AA, each with the test that its words stand for.

The paper prints no tolerances. These are our reading of its words, the same for every claim.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

SAME = 1.1
SIMILAR = 1.25
MUCH_LOWER = 0.5
GOOD_NMSE = 0.1
ROUGHLY = 2

Means = Mapping[float, float]
"""A curve: the mean over deployments at each x, in rising order of x. NaN if there is none."""
Curves = Mapping[str, Means]


@dataclass(frozen=True)
class PaperClaim:
    statement: str
    """What the paper says."""
    measured: str
    """The figure that decides it, with its unit."""
    holds: bool
    criterion: str = ""
    """How the paper's words were turned into a test."""


def compression_claims(nmse: Curves) -> Iterator[PaperClaim]:
    ours = nmse["cosr-aa"]
    yield _falls("Every method's error falls as M/N grows", nmse.values())
    yield _below(
        "Every way of collaborating beats no collaboration",
        _ratios([ours, nmse["average"], nmse["partition"]], [nmse["local"]]),
        "local's",
    )
    yield _below(
        "CoSR-AA beats all three baselines",
        _ratios([ours], [nmse["local"], nmse["average"], nmse["partition"]]),
        "the best baseline's",
    )
    low = max(ratio for ratio in ours if ratio < 0.0375)
    yield PaperClaim(
        "CoSR-AA recovers well even at M/N < 0.0375",
        f"NMSE {ours[low]:.3g} at M/N = {low:g}",
        ours[low] <= GOOD_NMSE,
        f"NMSE at most {GOOD_NMSE} at the largest such M/N",
    )
    yield _near_centralized(
        "CoSR-AA is close to centralised recovery", _ratios([ours], [nmse["centralized"]]), SIMILAR
    )


def trade_off_claims(nmse: Curves) -> Iterator[PaperClaim]:
    by_anchors: list[Means] = [
        dict(enumerate(curve[m] for curve in nmse.values())) for m in nmse["Q = 5"]
    ]
    yield _falls("The error falls with M and with Q", [*nmse.values(), *by_anchors])
    for pair in (((5, 25), (25, 5)), ((10, 10), (20, 5))):
        first, second = (nmse[f"Q = {q}"][m] for m, q in pair)
        yield PaperClaim(
            "(M, Q) = {} and {} give a similar error".format(*pair),
            f"NMSE {first:.3g} and {second:.3g}",
            first <= SIMILAR * second and second <= SIMILAR * first,
            f"within a factor of {SIMILAR}",
        )


def strategy_claims(nmse: Curves) -> Iterator[PaperClaim]:
    union, pairwise, common = nmse["union"], nmse["pairwise"], nmse["global"]
    yield _falls("The error falls with Q under every strategy", [union, pairwise, common])
    gains = [_geometric_mean(_ratios([each], [common])) for each in (pairwise, union)]
    yield PaperClaim(
        "Pairwise and union anchors give a much lower error than global ones",
        "{:.2f} and {:.2f} × global's NMSE".format(*gains),
        all(gain <= MUCH_LOWER for gain in gains),
        f"at most {MUCH_LOWER} ×, as a geometric mean over Q",
    )
    ratios = _ratios([union], [pairwise])
    gain, worst = _geometric_mean(ratios), float(np.max(ratios))
    yield PaperClaim(
        "Union anchors beat pairwise ones",
        f"{gain:.2f} × pairwise's NMSE; at worst {worst:.2f} ×",
        gain < 1 and worst <= SAME,
        f"below 1 × as a geometric mean over Q, and nowhere above {SAME} ×",
    )
    for name, enough in (("union", 30), ("pairwise", 40)):
        yield _near_centralized(
            f"{name.capitalize()} anchors match centralised recovery at Q ≥ {enough}",
            _ratios([_from(enough, nmse[name])], [nmse["centralized"]]),
            SAME,
        )


def share_claims(nmse: Curves) -> Iterator[PaperClaim]:
    ours = {name: curve for name, curve in nmse.items() if "centralized" not in name}
    yield _falls("The error falls as the share of anchors grows", ours.values())
    ratios = [_ratios([_from(0.6, ours[name])], [nmse[f"{name}, centralized"]]) for name in ours]
    yield _near_centralized(
        "A share of 0.6 or more matches centralised recovery for every C",
        list(itertools.chain(*ratios)),
        SAME,
    )
    two, four, ten = (ours[f"C = {caches}"][0.2] for caches in (2, 4, 10))
    yield PaperClaim(
        "At a share of 0.2, C = 2 is best",
        f"NMSE {two:.3g}, {four:.3g} and {ten:.3g} for C = 2, 4 and 10",
        two < four and two < ten,
        "the lowest NMSE of the three",
    )


def round_claims(rounds: Curves) -> Iterator[PaperClaim]:
    means = rounds["cosr-aa"]
    yield PaperClaim(
        "CoSR-AA may need about 1,500 rounds to converge (C = 2, M = 10)",
        " and ".join(f"{count:,.0f} rounds at Q = {q}" for q, count in means.items()),
        any(1500 / ROUGHLY <= count <= 1500 * ROUGHLY for count in means.values()),
        f"its stopping rule ends it within a factor of {ROUGHLY} of that, at either Q",
    )


def _falls(statement: str, curves: Iterable[Means]) -> PaperClaim:
    """A curve may level off: a step that stays the `SAME` is no rise."""
    errors = [np.array(list(curve.values())) for curve in curves]
    overall = float(np.max([curve[-1] / curve[0] for curve in errors]))
    step = float(np.max([np.max(curve[1:] / curve[:-1]) for curve in errors]))
    return PaperClaim(
        statement,
        f"end ÷ start at most {overall:.2f}; worst step {step:.2f} ×",
        overall < 1 and step <= SAME,
        f"each curve ends below its start, and no step is above {SAME} ×",
    )


def _below(statement: str, ratios: list[float], rival: str) -> PaperClaim:
    worst = float(np.max(ratios))
    return PaperClaim(statement, f"at worst {worst:.2f} × {rival} NMSE", worst < 1, "at every M/N")


def _near_centralized(statement: str, ratios: list[float], factor: float) -> PaperClaim:
    best, worst = float(np.min(ratios)), float(np.max(ratios))
    return PaperClaim(
        statement,
        f"{best:.2f} to {worst:.2f} × centralised NMSE",
        worst <= factor,
        f"at most {factor} × at every such point",
    )


def _ratios(curves: Iterable[Means], references: list[Means]) -> list[float]:
    return [curve[x] / reference[x] for curve in curves for reference in references for x in curve]


def _from(first: float, curve: Means) -> Means:
    return {x: mean for x, mean in curve.items() if x >= first}


def _geometric_mean(ratios: list[float]) -> float:
    return math.exp(np.log(ratios).mean())
