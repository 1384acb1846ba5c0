"""Test errors and bytes of Deep CoSR-AA, beside those of the methods that need no training.

    python -m benchmarks.deep_errors [MODEL.npz ...] [--data FOLDER]

Each MODEL joins the table of the network that it was trained for. FOLDER holds readings.csv and
sensors.csv: its second half is scored, with the models that were trained on its first.
"""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from cachenet.methods.deep.model import Record, read_model
from cachenet.recovery.settings import PriorName
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import load_dataset, prepare
from cachenet.study.reproduce.learned import mean_results
from cachenet.study.tables import format_bytes

Settings = dict[str, Any]
# (C, M, Q): the most that the shipped model's NMSE may be, as a share of cosr-aa's.
TARGETS = {(4, 5, 25): 0.5, (2, 10, 25): 0.25, (2, 10, 10): 0.25}
DEPLOYMENTS = 30
WINDOWS = {"windows": 4, "stride": 40}
SHIPPED = "deep, shipped"


def main(models: Sequence[Path] = (), data: Path | None = None) -> bool:
    records = {path: read_model(path).record for path in models}
    held = [_synthetic(network, target, records) for network, target in TARGETS.items()]
    if data:
        held.append(_recorded(data, records))
    return all(held)


def _synthetic(network: tuple[int, ...], target: float, records: Mapping[Path, Record]) -> bool:
    settings = dict(zip(("caches", "measurements", "anchors"), network, strict=True))
    methods: dict[str, Settings] = {"cosr-aa": {}, SHIPPED: {"method": "deep"}}
    for path, record in records.items():
        if record.purpose.field and settings.items() <= record.purpose.settings.items():
            methods[_label(path, record)] = _using(path, record)
    for prior in get_args(PriorName):
        methods[f"cosr-fast, {prior}"] = {"method": "cosr-fast", "prior": prior}
    print("\nC = {}, M = {}, Q = {}".format(*network))
    nmse = _table(methods, settings | WINDOWS, range(DEPLOYMENTS), "nmse")
    ratio = nmse[SHIPPED] / nmse["cosr-aa"]
    print(f"shipped model ÷ cosr-aa: {ratio:.3f} (target: at most {target})")
    return ratio <= target


def _recorded(data: Path, records: Mapping[Path, Record]) -> bool:
    settings: Settings = {"readings": data / "readings.csv", "positions": data / "sensors.csv"}
    dataset = load_dataset(build_scenario(settings))
    half = len(dataset.readings) // 2
    settings |= {"start": half, "windows": "all", "stride": 4}
    learned = {
        _label(path, record): _using(path, record)
        | {"history": half if record.purpose.settings["history"] else None}
        for path, record in records.items()
        if record.purpose.sensor_ids == list(dataset.sensors)
    }
    rivals: dict[str, Settings] = {
        "kriging, centralised": {"method": "centralized"},
        "kriging, centralised, with history": {"method": "centralized", "history": half},
        "cosr-fast, gaussian": {"method": "cosr-fast"},
    }
    print(f"\n{data.name}, from step {half}")
    rmse = _table(learned | rivals, settings, [0], "rmse")
    baseline = _inverse_distance_rmse(settings)
    print(f"{'inverse distance, centralised':<60}{baseline:>9.4f}")
    return all(rmse[label] < baseline for label in learned)


def _inverse_distance_rmse(settings: Settings) -> float:
    """Each step from all caches' samples of that step, with weights 1 / distance²."""
    experiment = prepare(build_scenario(settings))
    positions, errors = experiment.dataset.positions, []
    closeness = 1 / np.maximum(((positions[:, None] - positions) ** 2).sum(axis=2), 1e-12)
    for start in experiment.starts:
        truth = experiment.truth(start)
        sampled = np.zeros(truth.shape, dtype=bool)
        for samples in experiment.samples(start, truth).values():
            sampled.ravel()[samples.entries] = True
        estimate = np.where(sampled, truth, 0) @ closeness / (sampled @ closeness)
        errors.append((estimate - truth)[~sampled])
    return float(np.sqrt(np.nanmean(np.concatenate(errors) ** 2)))


def _table(
    methods: Mapping[str, Settings], common: Settings, seeds: Sequence[int], error: str
) -> dict[str, float]:
    print(f"{'per window':<60}{error.upper():>9}{'rounds':>8}{'overhead':>10}")
    errors = {}
    for label, settings in methods.items():
        row = mean_results(common | settings, seeds)
        errors[label] = row[error]
        print(f"{label:<60}{row[error]:>9.4f}{row['rounds']:>8.1f}", end="")
        print(f"{format_bytes(row['overhead']):>10}", flush=True)
    return errors


def _using(path: Path, record: Record) -> Settings:
    return {"method": "deep", "model": path, "prior": record.purpose.settings["prior"]}


def _label(path: Path, record: Record) -> str:
    messages, layers, _ = record.architecture
    return f"{path.stem}: {messages}, {layers}, {record.training.updates:,} updates"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("models", nargs="*", type=Path)
    parser.add_argument("--data", type=Path)
    sys.exit(not main(**vars(parser.parse_args())))
