"""`cachenet.train`."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cachenet.api.runs import prepare_run
from cachenet.errors import InputError

if TYPE_CHECKING:
    from cachenet.methods.deep.model import Model
    from cachenet.study.training.loop import Report
    from cachenet.study.training.recipe import Recipe


def train(
    scenario: str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str] = "model.npz",
    messages: Literal["anchors", "linear", "autoencoder"] = "anchors",
    layers: Literal["csnet", "compact", "dense"] = "compact",
    stages: int = 10,
    preset: Literal["quick", "paper"] = "quick",
    updates: int | None = None,
    minutes: float | None = None,
    until: int | None = None,
    resume: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Train a model for the method deep, as `cachenet train` does.

    It learns from synthetic deployments that no run uses, or from your own readings. Give the
    network on which the model will run, and then run that with `method="deep", model=out`.

    Args:
        scenario: A TOML file, or the name of one that `cachenet examples` lists.
        out: The new model file. Until training ends, a checkpoint stands beside it.
        messages: What caches send: anchor values, or the output of the paper's LI or AE encoder.
        layers: What a stage learns: a few weights for each coefficient ("compact"), the paper's
            dense layers too ("dense"), or only what its baseline ADMM-CSNet does ("csnet").
        stages: The number of stages.
        preset: The schedule. "quick" makes 3,000 updates of 32 windows, and "paper" 32,000 of 500.
        updates: Train for this many updates.
        minutes: Train for this long. Given both budgets, training stops when the first is spent.
        until: Train on your readings before this step. Default: their first half.
        resume: Whether to go on from the checkpoint beside `out`.
        **settings: Those of the network, the prior and the data, as for `run`. The ones that only
            a run uses, such as `method` and `windows`, have no effect.

    Returns:
        The model's record, as `--json` prints it. Its "training" has the number of "updates", the
        "validation_error" and the "untrained_error".

    Raises:
        InputError: Before training starts, if an argument is wrong, `out` exists, or JAX is
            missing. `pip install 'cachenet[train]'` installs it.
        RunError: If training diverges.

    Example:
        >>> import cachenet, tempfile
        >>> network = {"sensors": 9, "caches": 2, "measurements": 2, "anchors": 4, "window": 2}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model = f"{folder}/model.npz"
        ...     record = train(out=model, stages=3, updates=5, **network)
        ...     result = cachenet.run(method="deep", model=model, backend="inline", **network)
        >>> record["training"]["updates"], result.summary["method"]
        (5, 'deep')
    """
    from cachenet.methods.deep.weights import Architecture
    from cachenet.study.training.recipe import Recipe

    if not isinstance(scenario, str | os.PathLike | None):
        raise InputError("the first argument is a scenario file: give data as readings=...")
    recipe = Recipe(Architecture(messages, layers, stages), preset, updates, minutes, until)
    path = Path(scenario) if scenario else None
    model, _ = train_to_file(path, settings, recipe, Path(out), resume=resume)
    return dict(json.loads(record_as_json(model)))


def train_to_file(
    scenario: Path | None,
    settings: dict[str, Any],
    recipe: Recipe,
    out: Path,
    *,
    resume: bool,
    report: Report = lambda *_: None,
) -> tuple[Model, Recipe]:
    """Train a model and write it. Give it, and the recipe with its `until` filled in."""
    from cachenet.methods import refuse_while_loading
    from cachenet.methods.deep.model import write_model
    from cachenet.study.training import require_jax

    refuse_while_loading()
    _check_files(out, resume)
    require_jax()
    from cachenet.study.training.loop import Trainer

    # Training starts from Algorithm 1, whichever method the scenario would run.
    trainer = Trainer(prepare_run(scenario, settings | {"method": "cosr-aa"}), recipe)
    checkpoint = checkpoint_of(out)
    if resume:
        trainer.resume(checkpoint)
    model = trainer.run(checkpoint, report)
    write_model(out, model)
    checkpoint.unlink(missing_ok=True)
    return model, trainer.recipe


def checkpoint_of(out: Path) -> Path:
    """Give the file that holds the unfinished training of the model `out`."""
    return Path(f"{out}.checkpoint")


def record_as_json(model: Model) -> str:
    """Give a model's record, without the long list of the steps that it was trained on."""
    return model.record.model_dump_json(exclude={"purpose": {"seen_steps"}})


def _check_files(out: Path, resume: bool) -> None:
    if os.path.lexists(out):
        raise InputError(f"{out} exists, and is never overwritten: give a new --out")
    checkpoint = checkpoint_of(out)
    if resume and not os.path.lexists(checkpoint):
        raise InputError(f"there is no {checkpoint} to resume: leave out --resume")
    if not resume and os.path.lexists(checkpoint):
        raise InputError(f"{checkpoint} holds an unfinished run: add --resume, or give a new --out")
    if not (os.access(out.parent, os.W_OK) and out.parent.is_dir()):
        raise InputError(f"{out.parent} is no folder that you can write to: give another --out")
