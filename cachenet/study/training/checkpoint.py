"""A training run's whole state, in a file beside the model that it will become."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cachenet.errors import InputError
from cachenet.methods.deep.model import read_archive, write_archive
from cachenet.study.training.network import Parameters


@dataclass
class Snapshot:
    parameters: Parameters
    adam: Any
    best: Parameters
    """The parameters that had the lowest validation error."""
    updates: int = 0
    seconds: float = 0.0
    setup_seconds: float = 0.0
    """Until the first update was done, which is mostly JAX compiling."""
    untrained_error: float = 0.0
    best_error: float = 0.0

    def save(self, path: Path, identity: str) -> None:
        """`identity` stands for all that must be the same when the run is resumed."""
        leaves = jax.tree.leaves((self.parameters, self.adam, self.best))
        record = {
            "identity": identity,
            "updates": self.updates,
            "seconds": self.seconds,
            "setup_seconds": self.setup_seconds,
            "untrained_error": self.untrained_error,
            "best_error": self.best_error,
        }
        arrays = {f"leaf_{number}": np.asarray(leaf) for number, leaf in enumerate(leaves)}
        write_archive(path, "checkpoint", record, arrays)

    def restore(self, path: Path, identity: str) -> None:
        leaves, structure = jax.tree.flatten((self.parameters, self.adam, self.best))
        with read_archive(path, "checkpoint") as (record, arrays):
            if record["identity"] != identity:
                raise InputError(
                    f"{path} was made with other settings or readings: repeat the first "
                    "command with --resume, or give a new --out"
                )
            stored = [arrays[f"leaf_{n}"].reshape(leaf.shape) for n, leaf in enumerate(leaves)]
            self.parameters, self.adam, self.best = jax.tree.unflatten(structure, stored)
            self.updates, self.seconds = int(record["updates"]), float(record["seconds"])
            self.setup_seconds = float(record["setup_seconds"])
            self.untrained_error = float(record["untrained_error"])
            self.best_error = float(record["best_error"])
