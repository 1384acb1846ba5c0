"""Fingerprints of all that decides a run's estimates, so that a resume goes on with the same."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.errors import InputError
from cachenet.sim.scenario.experiment import Experiment

FREE_ON_RESUME = {"backend", "timeout", "startup_timeout", "scheduler_hints", "allow_missing_links"}
"""These say how a run is carried out, and change no estimate and no byte of overhead."""


def fingerprints(experiment: Experiment) -> dict[str, Any]:
    """Give the entries of a checkpoint that `check_unchanged` compares."""
    scenario, dataset = experiment.scenario, experiment.dataset
    labels = json.dumps([list(dataset.sensors), list(dataset.times)]).encode()
    inputs = {"the sensors' ids or the times": hashlib.sha256(labels).hexdigest()}
    inputs |= {f"the {key} file": digest_of(paths) for key, paths in side_files(experiment).items()}
    # Files are known by their content, so that a folder can move together with its data.
    settings = scenario.model_dump(mode="json", exclude=FREE_ON_RESUME | scenario.files().keys())
    settings["method"] = experiment.job.method_name
    inputs |= {f"the setting {key}": json.dumps(value) for key, value in settings.items()}
    return {"data": _data(experiment), "inputs": inputs}


def check_unchanged(checkpoint: Mapping[str, Any], now: Mapping[str, Any], folder: Path) -> None:
    """Raise `InputError`, naming what differs."""
    before = checkpoint["inputs"]
    changed = [name for name, value in before.items() if now["inputs"].get(name) != value]
    if checkpoint["data"] != now["data"]:
        changed.insert(0, "the data or the scenario")
    if changed:
        raise InputError(
            f"{changed[0]} has changed since {folder} was begun: restore it, or start a new run"
        )


def side_files(experiment: Experiment) -> dict[str, list[Path]]:
    """Give the files besides the data that decide the estimates, by the setting that names them."""
    named = experiment.scenario.files()
    files = {key: list(map(Path, named[key])) for key in named.keys() - {"readings", "positions"}}
    return files | ({"method": [Path(experiment.source.path)]} if experiment.source else {})


def contents(paths: Iterable[Path]) -> Iterable[bytes]:
    """Give the content of some files, and of the files in some folders."""
    for path in paths:
        for file in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
            yield file.read_bytes()


def digest_of(paths: Iterable[Path]) -> str:
    """Give the SHA-256 of the `contents`."""
    digest = hashlib.sha256()
    for content in contents(paths):
        digest.update(content)
    return digest.hexdigest()


def _data(experiment: Experiment) -> str:
    digest = hashlib.sha256(experiment.dataset.positions.tobytes())
    readings = experiment.dataset.readings
    whole = readings if isinstance(readings, np.ndarray) else readings[:1].round(6)
    digest.update(np.ascontiguousarray(whole).data)
    digest.update(repr((experiment.starts, experiment.job.graph.edges)).encode())
    return digest.hexdigest()
