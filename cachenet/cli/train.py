"""`cachenet train`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from cachenet.api.training import checkpoint_of, record_as_json, train_to_file
from cachenet.cli.display import print_labelled, progress_in_percent
from cachenet.cli.help import Option
from cachenet.cli.options import JSON, SettingsCommand, scenario_options, setting_option
from cachenet.methods.deep.model import Model
from cachenet.methods.deep.weights import Architecture, Layers, Messages
from cachenet.study.tables import format_bytes, format_error
from cachenet.study.training.recipe import MOST_STAGES, Preset, Recipe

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
    Option("--stages K", "Number of stages.", click.IntRange(1, MOST_STAGES), default=10),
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
    try:
        with progress_in_percent("part") as show:
            model, recipe = train_to_file(
                scenario_file,
                overrides,
                recipe,
                out,
                resume=resume,
                report=lambda share, state: show(share, _words(state)),
            )
    except KeyboardInterrupt:
        if checkpoint_of(out).exists():
            click.echo("to go on from the last checkpoint, add --resume to the command", err=True)
        raise
    if as_json:
        click.echo(record_as_json(model))
    else:
        _print_result(model, out, recipe.until)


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
