"""The paper's last two figures: error against stages, and against the correlation length.

The models have the paper's encoders but compact stages, as dense ones learn too slowly for a
budget of minutes.
"""

import itertools
import logging
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cachenet.files.disk import write_csv
from cachenet.methods.deep.model import read_model, write_model
from cachenet.methods.deep.weights import Architecture
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.sim.scenario.study_file import read_study
from cachenet.study.plan import plan_sweep
from cachenet.study.report.plots import style
from cachenet.study.reproduce.claims import GOOD_NMSE, PaperClaim
from cachenet.study.runner import Runner
from cachenet.study.stores import MemoryStore
from cachenet.study.training import require_jax
from cachenet.study.training.recipe import Recipe

log = logging.getLogger(__name__)
Record = dict[str, Any]

STAGES = 10
ADMM, LI, AE, CSNET = "CoSR-AA", "Deep CoSR-AA-LI", "Deep CoSR-AA-AE", "ADMM-CSNet"
LEARNED = {
    LI: Architecture("linear", "compact", STAGES),
    AE: Architecture("autoencoder", "compact", STAGES),
    CSNET: Architecture("anchors", "csnet", STAGES),
}
NETWORK = {"caches": 2, "measurements": 10}
BY_STAGE = ((25, 800), (10, 800))
BY_LENGTH = ((10, 400), (10, 800), (10, 1200))
"""Both as (Q, correlation length)."""
ROUNDS = (1, 3, 10, 30, 100, 300, 1500)
DEPLOYMENTS = 10
_WINDOWS = {"windows": 3, "stride": 60}
_STYLES = {curve: style.series_style(index) for index, curve in enumerate((ADMM, *LEARNED))}


def reproduce_learned(folder: Path, minutes: float, seed: int) -> list[PaperClaim]:
    """Train for about `minutes` in all, keeping any model that `folder` has already."""
    require_jax()
    _train_models(folder, minutes, seed)
    seeds = range(seed, seed + DEPLOYMENTS)
    by_stage, by_length = list(_by_stage(folder, seeds)), list(_by_length(folder, seeds))
    budget = _budget([*by_stage, *by_length])
    for name, rows, figure in (
        ("deep-stages", by_stage, _stage_figure(by_stage, budget)),
        ("deep-correlation", by_length, _length_figure(by_length, budget)),
    ):
        write_csv(folder / f"{name}.csv", list(rows[0]), rows)
        style.save(figure, folder / f"{name}.png")
    return list(learned_claims(by_stage, by_length, budget))


def mean_results(settings: Mapping[str, Any], seeds: Iterable[int]) -> Record:
    """Errors, and rounds and bytes per window, as means over one inline run for each seed."""
    study = plan_sweep(read_study(None, settings, {"seed": list(seeds)}))
    (point,) = Runner(study).finish(MemoryStore(jobs=1)).points
    return {
        **{name: point.error(name).value for name in ("nmse", "rmse")},
        "rounds": point.mean(lambda run: run.rounds).value,
        "overhead": point.bytes("overhead").value,
    }


def learned_claims(
    by_stage: Sequence[Record], by_length: Sequence[Record], budget: str
) -> Iterator[PaperClaim]:
    early = max(
        row["nmse"] for row in by_stage if row["curve"] in (LI, AE) and row["stage"] == STAGES - 1
    )
    yield PaperClaim(
        "Deep CoSR-AA reaches a low error in under 10 stages",
        f"NMSE at most {early:.3g} after {STAGES - 1} stages",
        early <= GOOD_NMSE,
        f"NMSE at most {GOOD_NMSE} for LI and AE at both Q; {budget}",
    )
    nmse = {(row["curve"], row["correlation_length"]): row["nmse"] for row in by_length}
    for rival, ours in itertools.product((ADMM, CSNET), (LI, AE)):
        worst = max(
            nmse[ours, length] / nmse[rival, length] for name, length in nmse if name == ours
        )
        yield PaperClaim(
            f"{ours} beats {rival} at every correlation length",
            f"at worst {worst:.2f} × its NMSE",
            worst < 1,
            f"below 1 × at each length; {budget}",
        )


def _settings(anchors: int, length: int) -> Record:
    return {**NETWORK, **_WINDOWS, "anchors": anchors, "correlation_length": length}


def _model_path(folder: Path, curve: str, anchors: int, length: int) -> Path:
    return folder / f"{curve.rpartition('-')[2].lower()}-q{anchors}-length{length}.npz"


def _train_models(folder: Path, minutes: float, seed: int) -> None:
    from cachenet.study.training.loop import Trainer

    wanted = list(itertools.product(dict.fromkeys([*BY_STAGE, *BY_LENGTH]), LEARNED))
    for number, (point, curve) in enumerate(wanted, 1):
        if (path := _model_path(folder, curve, *point)).exists():
            continue
        log.info("training model %d/%d: %s", number, len(wanted), path.name)
        experiment = prepare(build_scenario(_settings(*point) | {"seed": seed}))
        recipe = Recipe(LEARNED[curve], minutes=minutes / len(wanted))
        write_model(path, Trainer(experiment, recipe).run())


def _row(folder: Path, curve: str, point: tuple[int, int], seeds: range, **changes: Any) -> Record:
    settings = _settings(*point) | changes
    row: Record = {"curve": curve, "anchors": point[0], "correlation_length": point[1]}
    trained: Record = dict.fromkeys(("updates", "training_seconds"))
    if curve in LEARNED:
        path = _model_path(folder, curve, *point)
        settings |= {"method": "deep", "model": path}
        training = read_model(path).record.training
        trained = {"updates": training.updates, "training_seconds": training.seconds}
    return row | mean_results(settings, seeds) | trained


def _by_stage(folder: Path, seeds: range) -> Iterator[Record]:
    for point in BY_STAGE:
        log.info("measuring the error by stage at Q = %d", point[0])
        for rounds in ROUNDS:
            unstopped = {"max_rounds": rounds, "primal_tolerance": 0, "dual_tolerance": 0}
            yield {"stage": rounds} | _row(folder, ADMM, point, seeds, **unstopped)
        # Stage 1 comes before any message, so a run cannot end there.
        for curve, stage in itertools.product(LEARNED, range(2, STAGES + 1)):
            yield {"stage": stage} | _row(folder, curve, point, seeds, max_rounds=stage - 1)


def _by_length(folder: Path, seeds: range) -> Iterator[Record]:
    log.info("measuring the error by correlation length")
    for curve, point in itertools.product(_STYLES, BY_LENGTH):
        yield _row(folder, curve, point, seeds)


def _budget(rows: Sequence[Record]) -> str:
    learned = [row for row in rows if row["curve"] in LEARNED]
    updates = [row["updates"] for row in learned]
    seconds = statistics.median(row["training_seconds"] for row in learned)
    return (
        f"compact stages, {min(updates):,} to {max(updates):,} updates "
        f"in about {seconds:.0f} s a model"
    )


@style.styled()
def _stage_figure(rows: Sequence[Record], budget: str) -> Figure:
    figure = _titled_figure(8.0, budget)
    panels = figure.subplots(1, len(BY_STAGE), sharey=True, squeeze=False)[0]
    for axes, (anchors, _) in zip(panels, BY_STAGE, strict=True):
        _draw_curves(axes, [row for row in rows if row["anchors"] == anchors], "stage")
        axes.set(title=f"Q = {anchors}", xlabel="rounds or stages", xscale="log")
        style.log_ticks(axes.xaxis)
        axes.label_outer()
    style.legend_below(figure)
    return figure


@style.styled()
def _length_figure(rows: Sequence[Record], budget: str) -> Figure:
    figure = _titled_figure(6.4, budget)
    axes = figure.subplots()
    _draw_curves(axes, rows, "correlation_length")
    axes.set(
        title=f"Q = {BY_LENGTH[0][0]}; {STAGES} stages against converged {ADMM}",
        xlabel="correlation length η₁ (m)",
        xticks=[length for _, length in BY_LENGTH],
    )
    style.legend_below(figure)
    return figure


def _titled_figure(width: float, budget: str) -> Figure:
    figure = style.new_figure(width)
    network = "C = {caches}, M = {measurements}".format(**NETWORK)
    sample = f"mean of {DEPLOYMENTS} deployments × {_WINDOWS['windows']} windows"
    figure.suptitle(f"{network}; {sample}\n{budget}", fontsize=10)
    return figure


def _draw_curves(axes: Axes, rows: Sequence[Record], x: str) -> None:
    for curve, look in _STYLES.items():
        points = [(row[x], row["nmse"]) for row in rows if row["curve"] == curve]
        axes.plot(*zip(*points, strict=True), label=curve, markersize=4, **look)
    axes.set(ylabel="NMSE (a ratio; each cache's whole field)", yscale="log")
    style.log_ticks(axes.yaxis)
