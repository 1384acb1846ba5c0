"""`cachenet train`."""

import math
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from cachenet.cli.display import print_labelled, progress_in_percent
from cachenet.cli.help import Option
from cachenet.cli.options import JSON, SettingsCommand, scenario_options, setting_option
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

_FOR_RUNS_ONLY = (
    *("method", "model", "backend", "windows", "start"),
    *("max_rounds", "tolerance", "bits", "byte_budget"),
)


@SettingsCommand(
    "train",
    Option("--out FILE", "The new model file.", default="model.npz"),
    Option(
        "--messages",
        "What caches send: anchor values, or the output of the paper's LI or AE encoder.",
        click.Choice(get_args(Messages)),
        default="anchors",
    ),
    Option(
        "--layers",
        "What a stage learns: a few weights per coefficient, the paper's dense layers too, "
        "or only what its baseline ADMM-CSNet does.",
        click.Choice(get_args(Layers)),
        default="compact",
    ),
    Option("--stages K", "Number of stages.", click.IntRange(1, 1000), default=10),
    Option(
        "--preset",
        "The training schedule: quick makes 3,000 updates of 32 windows, and paper 32,000 of 500.",
        click.Choice(get_args(Preset)),
        default="quick",
    ),
    Option("--updates COUNT", "Train for this many updates.", click.IntRange(1)),
    Option("--minutes MINUTES", "Train for this long.", float),
    Option(
        "--until STEP",
        "Train on your readings before this step. Default: their first half.",
        click.IntRange(1),
    ),
    Option("--resume", "Go on from the checkpoint beside --out."),
    JSON,
    *scenario_options(_FOR_RUNS_ONLY, "A setting of the network, the prior or the data."),
    *(
        setting_option(name, "No effect here.")
        for name in ("stride", "link", "allow_missing_links")
    ),
    common="out stages preset minutes resume caches measurements readings positions until set",
).runs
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
    """It learns from 400 synthetic deployments that no run uses, or from your own readings. Give
    the network on which the model will run, and then run that with --method deep --model FILE.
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
        with progress_in_percent("training") as show:
            model = trainer.run(checkpoint, lambda share, state: show(share, _words(state)))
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


def _words(state: "Snapshot") -> str:
    return f"{state.updates:,} updates, validation error {format_error(state.best_error)}"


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
