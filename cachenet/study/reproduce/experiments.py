"""The paper's CoSR-AA experiments, as the settings behind each point of each curve.

All the points of a `Reproduction` form one sweep, so none is run twice.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from cachenet.base.settings import Count, Positive, Whole
from cachenet.base.text import counted
from cachenet.errors import InputError
from cachenet.files.disk import FORMAT, read_json, write_json
from cachenet.sim.scenario import Scenario
from cachenet.study.plan import Point, Study
from cachenet.study.report.plots.style import method_style, series_style
from cachenet.study.reproduce import claims
from cachenet.study.reproduce.claims import PaperClaim
from cachenet.world.synthetic import DEFAULT_STEPS

SENSORS = 100
TOTAL_MEASUREMENTS = 20
Settings = dict[str, Any]
_PAPER = Scenario()
ALL_WINDOWS = DEFAULT_STEPS - _PAPER.window + 1
_INDEX = "reproduction.json"


@dataclass(frozen=True)
class PaperCurve:
    label: str
    style: Mapping[str, Any]
    points: Mapping[float, Settings]


@dataclass(frozen=True)
class PaperFigure:
    x_name: str
    """The CSV column."""
    x_label: str
    title: str
    curves: Sequence[PaperCurve]
    judge: Callable[[claims.Curves], Iterable[PaperClaim]]
    measure: str = "nmse"
    """What the claims are about. Only NMSE is plotted."""


def _anchored(m: int, q: int, caches: int = 4, strategy: str = "union") -> Settings:
    return _baseline("cosr-aa", m, caches) | {"anchors": q, "anchor_strategy": strategy}


def _baseline(method: str, m: int, caches: int = 4) -> Settings:
    return {"method": method, "caches": caches, "measurements": m}


def _level(label: str, colour: str, xs: Iterable[float], m: int, caches: int = 4) -> PaperCurve:
    """Centralised recovery, which anchors do not change."""
    settings = _baseline("centralized", m, caches)
    return PaperCurve(label, {"color": colour, "linestyle": "--"}, dict.fromkeys(xs, settings))


def _compression() -> PaperFigure:
    curves = [
        PaperCurve(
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
    return PaperFigure("compression", label, "C = 4, Q = 25", curves, claims.compression_claims)


def _trade_off() -> PaperFigure:
    counts = (5, 10, 15, 20, 25)
    curves = [
        PaperCurve(f"Q = {q}", series_style(index), {m: _anchored(m, q) for m in counts})
        for index, q in enumerate(counts)
    ]
    label = "M (samples per cache and step)"
    return PaperFigure("measurements", label, "cosr-aa, C = 4", curves, claims.trade_off_claims)


def _strategies() -> PaperFigure:
    counts = (5, 10, 20, 30, 40, 50)
    curves = [
        PaperCurve(name, series_style(index), {q: _anchored(5, q, strategy=name) for q in counts})
        for index, name in enumerate(("union", "pairwise", "global"))
    ]
    curves.append(_level("centralized", "black", counts, 5))
    label = "Q (anchors per pair of caches and step)"
    return PaperFigure("anchors", label, "cosr-aa, C = 4, M = 5", curves, claims.strategy_claims)


def _share() -> PaperFigure:
    shares, curves = (0.2, 0.4, 0.6, 0.8, 1.0), []
    for index, caches in enumerate((2, 4, 10)):
        m, union, style = TOTAL_MEASUREMENTS // caches, 2 * SENSORS // caches, series_style(index)
        points = {share: _anchored(m, round(share * union), caches) for share in shares}
        curves.append(PaperCurve(f"C = {caches}", style, points))
        curves.append(_level(f"C = {caches}, centralized", style["color"], shares, m, caches))
    label = "share of anchors (Q ÷ sensors that a pair of caches covers)"
    title = f"cosr-aa, {TOTAL_MEASUREMENTS} samples per step in all"
    return PaperFigure("share", label, title, curves, claims.share_claims)


def _rounds() -> PaperFigure:
    curve = PaperCurve("cosr-aa", {}, {q: _anchored(10, q, caches=2) for q in (10, 25)})
    return PaperFigure("anchors", "Q", "C = 2, M = 10", [curve], claims.round_claims, "rounds")


FIGURES = {
    "compression": _compression(),
    "trade-off": _trade_off(),
    "strategies": _strategies(),
    "share": _share(),
    "rounds": _rounds(),
}


class Reproduction(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    studies: tuple[str, ...] = tuple(FIGURES)
    deployments: Count = 10
    windows: Annotated[Count, Field(le=ALL_WINDOWS)] = 3
    """In each deployment, spread evenly over its steps."""
    seed: Whole = 0
    """Of the first deployment."""
    max_rounds: Count = _PAPER.max_rounds
    deep_minutes: Positive | None = None
    """The budget of the Deep CoSR-AA experiments, if they are wanted."""

    @field_validator("studies")
    @classmethod
    def _in_the_papers_order(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(sorted(set(names), key=list(FIGURES).index))

    @property
    def extent(self) -> str:
        extent = f"{counted(self.deployments, 'deployment')} × {counted(self.windows, 'window')}"
        as_printed = self.max_rounds == _PAPER.max_rounds
        return extent if as_printed else f"{extent}, ≤ {self.max_rounds} rounds"

    def point(self, settings: Settings) -> Settings:
        """All the settings of a curve's point."""
        return (
            {"anchors": None, "anchor_strategy": "union"}
            | settings
            | {
                "windows": self.windows,
                "stride": (ALL_WINDOWS - 1) // max(self.windows - 1, 1),
                "max_rounds": self.max_rounds,
                "backend": "inline",
            }
        )

    def study(self) -> Study:
        points = []
        for name in self.studies:
            for curve in FIGURES[name].curves:
                for point in map(self.point, curve.points.values()):
                    if point not in points:
                        points.append(point)
        varied = ["method", "caches", "measurements", "anchors", "anchor_strategy"]
        planned = [Point(each["method"], {k: each[k] for k in varied}, each) for each in points]
        return Study(varied, list(range(self.seed, self.seed + self.deployments)), planned)

    def write(self, folder: Path) -> None:
        write_json(folder / _INDEX, {"format": FORMAT} | self.model_dump())

    @classmethod
    def read(cls, folder: Path) -> Self:
        try:
            return cls(**read_json(folder / _INDEX))
        except ValidationError:
            raise InputError(f"{folder / _INDEX} is damaged: start again") from None
