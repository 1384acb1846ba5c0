"""The paper's CoSR-AA experiments, as the settings behind each point of each curve."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cachenet.study.plots.style import method_style, series_style
from cachenet.study.reproduce import criteria
from cachenet.study.reproduce.claims import Claim

SENSORS = 100
TOTAL_MEASUREMENTS = 20
Settings = dict[str, Any]


@dataclass(frozen=True)
class Curve:
    label: str
    style: Mapping[str, Any]
    points: Mapping[float, Settings]


@dataclass(frozen=True)
class Study:
    x_name: str
    """The CSV column."""
    x_label: str
    title: str
    curves: Sequence[Curve]
    claims: Callable[[criteria.Curves], Iterable[Claim]]
    measure: str = "nmse"
    """What the claims are about. Only NMSE is plotted."""


def _anchored(m: int, q: int, caches: int = 4, strategy: str = "union") -> Settings:
    return _baseline("cosr-aa", m, caches) | {"anchors": q, "anchor_strategy": strategy}


def _baseline(method: str, m: int, caches: int = 4) -> Settings:
    return {"method": method, "caches": caches, "measurements": m}


def _level(label: str, colour: str, xs: Iterable[float], m: int, caches: int = 4) -> Curve:
    """Centralised recovery, which anchors do not change."""
    settings = _baseline("centralized", m, caches)
    return Curve(label, {"color": colour, "linestyle": "--"}, dict.fromkeys(xs, settings))


def _compression() -> Study:
    curves = [
        Curve(
            method,
            method_style(method),
            {
                m / SENSORS: _anchored(m, 25) if method == "cosr-aa" else _baseline(method, m)
                for m in (2, 3, 4, 5, 7, 10, 15)
            },
        )
        for method in ("local", "average", "partition", "cosr-aa", "centralized")
    ]
    label = "compression ratio M/N (samples per cache ÷ sensors)"
    return Study("compression", label, "C = 4, Q = 25", curves, criteria.compression_claims)


def _trade_off() -> Study:
    counts = (5, 10, 15, 20, 25)
    curves = [
        Curve(f"Q = {q}", series_style(index), {m: _anchored(m, q) for m in counts})
        for index, q in enumerate(counts)
    ]
    label = "M (samples per cache and step)"
    return Study("measurements", label, "cosr-aa, C = 4", curves, criteria.trade_off_claims)


def _strategies() -> Study:
    counts = (5, 10, 20, 30, 40, 50)
    curves = [
        Curve(name, series_style(index), {q: _anchored(5, q, strategy=name) for q in counts})
        for index, name in enumerate(("union", "pairwise", "global"))
    ]
    curves.append(_level("centralized", "black", counts, 5))
    label = "Q (anchors per pair of caches and step)"
    return Study("anchors", label, "cosr-aa, C = 4, M = 5", curves, criteria.strategy_claims)


def _share() -> Study:
    shares, curves = (0.2, 0.4, 0.6, 0.8, 1.0), []
    for index, caches in enumerate((2, 4, 10)):
        m, union, style = TOTAL_MEASUREMENTS // caches, 2 * SENSORS // caches, series_style(index)
        points = {share: _anchored(m, round(share * union), caches) for share in shares}
        curves.append(Curve(f"C = {caches}", style, points))
        curves.append(_level(f"C = {caches}, centralized", style["color"], shares, m, caches))
    label = "share of anchors (Q ÷ sensors that a pair of caches covers)"
    title = f"cosr-aa, {TOTAL_MEASUREMENTS} samples per step in all"
    return Study("share", label, title, curves, criteria.share_claims)


def _rounds() -> Study:
    curve = Curve("cosr-aa", {}, {q: _anchored(10, q, caches=2) for q in (10, 25)})
    return Study("anchors", "Q", "C = 2, M = 10", [curve], criteria.round_claims, "rounds")


STUDIES = {
    "compression": _compression(),
    "trade-off": _trade_off(),
    "strategies": _strategies(),
    "share": _share(),
    "rounds": _rounds(),
}
