"""`cachenet fill` against `kalman` in gaps and PyKrige at places, and how its cost grows.

    python -m benchmarks.fill [--seed SEED] [PART ...]

The parts are gaps, places and growth. The first two use the networks under CACHENET_DATA, or else
an invented one.

gaps    Outages of 6 to 48 steps hide a tenth of the readings. `kalman` has one cache, which is its
        quickest form, and takes every reading.
places  Each of two fifths of the stations is left out altogether. PyKrige fits an exponential
        variogram at each of 100 evenly spread steps, and those are scored.
growth  The whole command, in a process of its own, on an invented network.
"""

import argparse
import multiprocessing
import re
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import cachenet
from benchmarks._runs import Targets, dataset_of, loaded, real_networks, run
from cachenet.base.arrays import Floats, Mask
from cachenet.files.writing import write_pair
from cachenet.filling.gaps import inverse_distance, straight_lines
from cachenet.world.dataset import Dataset

PARTS = ("gaps", "places", "growth")
FOLDS, SCORED_STEPS = 2, 100
GROWTHS = [((300, 50), (3000, 50)), ((300, 50), (300, 500)), ((100, 500), (100, 5000))]
"""Pairs of (steps, sensors)."""


def invented(steps: int, sensors: int, seed: int) -> Dataset:
    """Waves that wax and wane at random, over stations with offsets and noise of their own."""
    random = np.random.default_rng(seed)
    positions = random.random((sensors, 2)) * np.sqrt(sensors)
    waves = np.cos(positions @ random.normal(0, 0.4, (2, 200)) + random.uniform(0, 7, 200))
    sizes = random.normal(size=(steps, 200))
    for step in range(1, steps):
        sizes[step] = 0.9 * sizes[step - 1] + 0.436 * sizes[step]
    own = random.normal(0, 0.3, sensors) + random.normal(0, 0.15, (steps, sensors))
    return dataset_of((15 + sizes @ waves.T / 10 + own).round(2), positions)


def outages(shape: tuple[int, ...], seed: int) -> Mask:
    random, hidden, count = np.random.default_rng(seed), np.zeros(shape, dtype=bool), 0
    while count < 0.1 * hidden.size:
        step, sensor = random.integers(shape)
        outage = hidden[step : step + random.integers(6, 49), sensor]
        count += np.count_nonzero(~outage)
        outage[:] = True
    return hidden


def mae(estimate: Floats, truth: Floats) -> float:
    return float(np.nanmean(np.abs(estimate - truth)))


def cover(estimate: Floats, std: Floats, truth: Floats) -> float:
    return float((np.abs(estimate - truth) <= 1.96 * std)[~np.isnan(truth)].mean())


def gaps(targets: Targets, networks: dict[str, Dataset], seed: int) -> None:
    for name, data in networks.items():
        hidden = outages(data.readings[:].shape, seed)
        truth, given = (np.where(each, data.readings[:], np.nan) for each in (hidden, ~hidden))
        began = time.process_time()
        filled = cachenet.fill(readings=given, positions=data.positions)
        seconds = time.process_time() - began
        kalman = run(data, given, method="kalman", measurements="all", windows="all", caches=1)
        line, idw = straight_lines(given), inverse_distance(given, data.positions)
        own, rival = mae(filled.field, truth), mae(kalman.field, truth)
        said, scored = filled.summary["score"]["mae"], ~np.isnan(truth)
        print(
            f"{name}: MAE {own:.4g} in {seconds:.1f} s, reported as {said:.4g}; kalman {rival:.4g} "
            f"in {kalman.seconds.sum():.1f} s; a line {mae(line, truth):.4g}; inverse distance "
            f"{mae(np.where(np.isnan(idw), line, idw), truth):.4g}; the fills add up to "
            f"{filled.field[scored].sum() / truth[scored].sum():.3f} of the truth"
        )
        targets.check("MAE over kalman's", own / rival, 1)
        targets.check("cover", cover(filled.field, filled.field_std, truth), 0.97, 0.93)
        targets.check("the reported MAE over the true one", said / own, 1.15, 0.85)


def kriged(row: Floats, positions: Floats, wanted: Floats) -> Floats:
    from pykrige.ok import OrdinaryKriging

    read = ~np.isnan(row)
    if np.ptp(row[read]) == 0:
        return np.full(len(wanted), row[read][0])
    model = OrdinaryKriging(*positions[read].T, row[read], variogram_model="exponential")
    return np.asarray(model.execute("points", *wanted.T)[0])


def places(targets: Targets, networks: dict[str, Dataset], seed: int) -> None:
    ratios = []
    for name, data in networks.items():
        readings, positions, found = data.readings[:], data.positions, []
        steps = np.flatnonzero((~np.isnan(readings)).mean(axis=1) > 0.5)
        steps = steps[np.linspace(0, len(steps) - 1, SCORED_STEPS).astype(int)]
        folds = np.random.default_rng(seed).permutation(len(positions)) % 5
        for out in (folds == fold for fold in range(FOLDS)):
            given, known, wanted = readings[:, ~out], positions[~out], positions[out]
            filled = cachenet.fill(readings=given, positions=known, at=wanted)
            rival = [kriged(row, known, wanted) for row in given[steps]]
            found.append([readings[steps][:, out], filled.at[steps], filled.at_std[steps], rival])
        truth, own, std, rival = (np.hstack(each) for each in zip(*found, strict=True))
        errors = [(mae(x, truth), np.sqrt(np.nanmean((x - truth) ** 2))) for x in (own, rival)]
        print("{}: MAE {:.3g}, RMSE {:.3g}; PyKrige {:.3g}, {:.3g}".format(name, *np.ravel(errors)))
        targets.check("cover", cover(own, std, truth), 1, 0.9)
        ratios.append(np.divide(*errors))
    print("The mean of the networks")
    for error, ratio in zip(("MAE", "RMSE"), np.mean(ratios, axis=0), strict=True):
        targets.check(f"{error} over PyKrige's", ratio, 1)


def cost(folder: Path) -> tuple[float, float]:
    """Give the processor time and the peak megabytes of a process that fills some files."""
    warnings.simplefilter("ignore", UserWarning)
    files = {"readings": folder / "readings.csv", "positions": folder / "sensors.csv"}
    cachenet.fill(**files, out=folder / "filled")
    # `ru_maxrss` would count the memory of the process that started this one.
    (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return time.process_time(), int(peak) * 1024 / 1e6


def growth(targets: Targets, seed: int) -> None:
    costs = {}
    for size in dict.fromkeys(size for pair in GROWTHS for size in pair):
        data, spawn = invented(*size, seed), multiprocessing.get_context("spawn")
        given = np.where(outages(size, seed), np.nan, data.readings[:])
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as pool:
            write_pair(replace(data, readings=given), Path(folder))
            costs[size] = pool.submit(cost, Path(folder)).result()
        print("{:,} steps of {:,} sensors: {:.1f} s, {:,.0f} MB".format(*size, *costs[size]))
    for small, large in GROWTHS:
        for kind, ratio in zip(
            ("time", "memory"), np.divide(costs[large], costs[small]), strict=True
        ):
            targets.check(f"{kind} of {large} over {small}", ratio, 15)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seed", type=int, default=200)
    given, targets = parser.parse_args(), Targets()
    if not set(parts := given.parts or PARTS) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    networks = {folder.name: loaded(str(folder)) for folder in real_networks()}
    for part in (each for each in (gaps, places) if each.__name__ in parts):
        part(
            targets, networks or {"an invented network": invented(700, 50, given.seed)}, given.seed
        )
    if "growth" in parts:
        growth(targets, given.seed)
    return targets.hold


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with threadpool_limits(1):
        sys.exit(not main())
