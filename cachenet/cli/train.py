"""`cachenet train`."""

import math
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from cachenet.cli.display import print_labelled, progress
from cachenet.cli.options import json_option, scenario_options
from cachenet.errors import InputError
from cachenet.methods.deep.model import Model, write_model
from cachenet.methods.deep.weights import Architecture, Layers, Messages
from cachenet.sim.scenario import read_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.tables import format_bytes, format_error
from cachenet.study.training import require_jax
from cachenet.study.training.recipe import Preset, Recipe

if TYPE_CHECKING:
    from cachenet.study.training.checkpoint import Snapshot
    from cachenet.study.training.loop import Trainer

_FOR_RUNS_ONLY = (
    *("method", "model", "backend", "windows", "start"),
    *("max_rounds", "tolerance", "bits", "byte_budget"),
)


@click.command("train", context_settings={"show_default": True})
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="model.npz",
    metavar="FILE",
    help="The new model file.",
)
@click.option(
    "--messages",
    type=click.Choice(get_args(Messages)),
    default="anchors",
    help="What caches send: anchor values, or the output of the paper's LI or AE encoder.",
)
@click.option(
    "--layers",
    type=click.Choice(get_args(Layers)),
    default="compact",
    help="What a stage learns: a few weights per coefficient, the paper's dense layers too, "
    "or only what its baseline ADMM-CSNet does.",
)
@click.option("--stages", type=click.IntRange(1, 1000), default=10, help="Number of stages, K.")
@click.option(
    "--preset",
    type=click.Choice(get_args(Preset)),
    default="quick",
    help="Loss, batch size and learning rates. quick makes 3,000 updates of 32 windows, and "
    "paper 32,000 of 500.",
)
@click.option("--updates", type=click.IntRange(1), metavar="COUNT", help="Budget in Adam steps.")
@click.option("--minutes", type=float, metavar="MINUTES", help="Budget in time.")
@click.option(
    "--until",
    type=click.IntRange(1),
    metavar="STEP",
    help="Train on your readings before this step. Default: their first half.",
)
@click.option("--resume", is_flag=True, help="Go on from the checkpoint beside --out.")
@json_option
@scenario_options(without=_FOR_RUNS_ONLY)
def command(
    scenario_file: Path | None,
    overrides: dict[str, Any],
    out: Path,
    messages: Messages,
    layers: Layers,
    stages: int,
    resume: bool,
    as_json: bool,
    **budget: Any,
) -> None:
    """Train a model for `--method deep`.

    It learns from 400 synthetic deployments that no run uses, or from your own readings.
    """
    recipe = Recipe(Architecture(messages, layers, stages), **budget)
    if recipe.minutes is not None and not 0 < recipe.minutes < math.inf:
        raise InputError(f"--minutes {recipe.minutes:g} is no budget: give a positive number")
    checkpoint = _checkpoint_for(out, resume)
    require_jax()
    from cachenet.study.training.loop import Trainer

    # Training starts from Algorithm 1, whichever method the scenario would run.
    trainer = Trainer(
        prepare(read_scenario(scenario_file, overrides | {"method": "cosr-aa"})), recipe
    )
    if resume:
        trainer.resume(checkpoint)
    try:
        model = _train(trainer, checkpoint)
    except KeyboardInterrupt:
        if checkpoint.exists():
            click.echo("to go on from the last checkpoint, add --resume to the command", err=True)
        raise
    write_model(out, model)
    checkpoint.unlink(missing_ok=True)
    if as_json:
        click.echo(model.record.model_dump_json(exclude={"purpose": {"seen_steps"}}))
    else:
        _print_result(model, out, trainer.recipe.until)


def _checkpoint_for(out: Path, resume: bool) -> Path:
    if os.path.lexists(out):
        raise InputError(f"{out} exists, and is never overwritten: give a new --out")
    checkpoint = Path(f"{out}.checkpoint")
    if resume and not os.path.lexists(checkpoint):
        raise InputError(f"there is no {checkpoint} to resume: leave out --resume")
    if not resume and os.path.lexists(checkpoint):
        raise InputError(f"{checkpoint} holds an unfinished run: add --resume, or give a new --out")
    if not (os.access(out.parent, os.W_OK) and out.parent.is_dir()):
        raise InputError(f"{out.parent} is no folder that you can write to: give another --out")
    return checkpoint


def _train(trainer: "Trainer", checkpoint: Path) -> Model:
    with progress("training", 100) as advance:
        shown = 0

        def report(share: float, state: "Snapshot") -> None:
            nonlocal shown
            words = f"{state.updates:,} updates, validation error {format_error(state.best_error)}"
            while shown < int(100 * share):
                shown += 1
                advance(words)

        return trainer.run(checkpoint, report)


def _print_result(model: Model, out: Path, until: int | None) -> None:
    messages, layers, stages = model.record.architecture
    training = model.record.training
    measure = "MSE / variance" if model.record.purpose.settings["standardise"] else "NMSE"
    later = "" if until is None else f" --start {until}"
    rows = {
        "model": f"{out}, {format_bytes(out.stat().st_size)}",
        "stages": f"{stages}, {layers}; messages: {messages}",
        "trained": f"{training.updates:,} updates in {training.seconds:.0f} s",
        "held out": f"{measure} {format_error(training.validation_error)}; "
        f"untrained {format_error(training.untrained_error)}",
        "to use": f"add to the same scenario: --method deep --model {shlex.quote(str(out))}{later}",
    }
    print_labelled(rows)
