"""The error, error bars and bytes of `kalman`, beside kriging and quantised `flood`.

    python -m benchmarks.kalman [--full] [--seed FIRST] [PART ...]

The parts are default, grids, real, faults and gaps. The last three need CACHENET_DATA: a folder of
networks, each a folder with readings.csv and sensors.csv. Without --full, there are fewer seeds,
no grid of 64 caches, and faults and gaps are tried on the first network only.
"""

import argparse
import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks._runs import Outcome, Targets, is_intermittent, loaded, real_networks, run
from cachenet.world.dataset import Dataset

PARTS = ("default", "grids", "real", "faults", "gaps")
WINDOWS = 300
FLOOD_BITS = 6
GAP_TARGETS = {"noaa_tmax": 0.95}


def mean_nmse_and_bytes(name: str, runs: list[Outcome]) -> tuple[float, float]:
    nmse, size = np.mean([(each.summary["nmse"], each.bytes) for each in runs], axis=0)
    print(f"  {name}: NMSE {nmse:.3g}, {size:,.0f} B a window", flush=True)
    return nmse, size


def default(targets: Targets, seeds: range) -> None:
    print(f"The default network, all windows, {len(seeds)} seeds")

    def runs(**settings: object) -> list[Outcome]:
        return [run(windows="all", seed=seed, **settings) for seed in seeds]

    kriging, _ = mean_nmse_and_bytes("centralized", runs(method="centralized", prior="gaussian"))
    mean_nmse_and_bytes("flood", runs(method="flood", prior="gaussian"))
    quantised = runs(method="flood", prior="gaussian", flood_bits=FLOOD_BITS)
    mean_nmse_and_bytes("quantised flood", quantised)
    nmse, size = mean_nmse_and_bytes("kalman", runs(method="kalman"))
    targets.check("bytes a window", size, 100)
    targets.check("NMSE over centralized's", nmse / kriging, 0.8)


def grid(targets: Targets, caches: int, seeds: range) -> None:
    print(f"A grid of {caches} caches, 60 windows, {len(seeds)} seeds")
    network = {"caches": caches, "sensors": 25 * caches, "graph": "grid", "windows": 60}
    flood = [run(method="flood", prior="gaussian", seed=seed, **network) for seed in seeds]
    _, size = mean_nmse_and_bytes("flood", flood)
    network_bits = network | {"prior": "gaussian", "flood_bits": FLOOD_BITS}
    quantised = [run(method="flood", seed=seed, **network_bits) for seed in seeds]
    mean_nmse_and_bytes("quantised flood", quantised)
    kalman = [run(method="kalman", seed=seed, **network) for seed in seeds]
    targets.check("bytes over flood's", mean_nmse_and_bytes("kalman", kalman)[1] / size, 0.15)
    ratios = [(a.cache_nmse / b.cache_nmse).max() for a, b in zip(kalman, flood, strict=True)]
    targets.check("NMSE over flood's, in the worst cache and seed", max(ratios), 1)


def real(targets: Targets, name: str, data: Dataset, seed: int) -> None:
    truth = data.readings[:]
    start = len(truth) - WINDOWS - 3
    print(f"{name}, the last {WINDOWS} windows")
    span = {"start": start, "windows": WINDOWS, "seed": seed}
    runs = {
        "flood": run(data, method="flood", **span),
        "quantised flood": run(data, method="flood", flood_bits=FLOOD_BITS, **span),
        "kalman": run(data, method="kalman", **span),
        "flood with history": run(data, method="flood", history=start, **span),
        "kalman with history": run(data, method="kalman", history=start, **span),
    }
    for method, each in runs.items():
        figures = f"RMSE {each.rmse(truth):.3g}, cover {each.cover(truth):.3f}, {each.bytes:.0f} B"
        print(f"  {method}: {figures} a window")
    flood, _, kalman, taught_flood, taught = runs.values()
    targets.check("RMSE over flood's", kalman.rmse(truth) / flood.rmse(truth), 0.95)
    targets.check("bytes over flood's", kalman.bytes / flood.bytes, 0.3)
    targets.check("cover", kalman.cover(truth), 0.98, 0.92)
    targets.check("cover in the first 10 windows", kalman.cover(truth, rows=13), 1, 0.88)
    targets.check("the same RMSE with history", taught.rmse(truth) / taught_flood.rmse(truth), 1)


def faults(targets: Targets, name: str, data: Dataset, seed: int) -> None:
    print(f"{name} with faults, the first {WINDOWS} windows: RMSE of the sound readings")
    truth, random = data.readings[:], np.random.default_rng(seed)
    spiked, stuck = truth.copy(), truth.copy()
    hit = random.random(truth.shape) < 0.01
    spiked[hit] += 20 * np.nanstd(truth) * random.choice([-1, 1], hit.sum())
    sensor = random.choice(np.flatnonzero(~np.isnan(truth[:WINDOWS]).any(axis=0)))
    stuck[:, sensor] = truth[0, sensor]
    span = {"windows": WINDOWS, "seed": seed}
    clean = {method: run(data, method=method, **span) for method in ("flood", "kalman")}
    others = np.broadcast_to(np.arange(truth.shape[1]) != sensor, truth.shape)
    for fault, readings, sound in (("spikes", spiked, ~hit), ("a stuck sensor", stuck, others)):
        flood, kalman = (
            run(data, readings, method=method, **span).rmse(truth, sound) / each.rmse(truth, sound)
            for method, each in clean.items()
        )
        print(f"  flood, {fault}: {flood:.3g} times the clean RMSE")
        targets.check(f"kalman, {fault}, over the clean RMSE", kalman, 1.15)
    summary = clean["kalman"].summary
    flagged = 100 * summary["flags"]["readings"] / summary["readings"]["sent"]
    targets.check("percent of clean samples flagged", flagged, 1)


def gaps(targets: Targets, name: str, data: Dataset, seed: int) -> None:
    print(f"{name}, with outages of 6 to 48 steps that hide a tenth of the readings")
    truth, random = data.readings[:], np.random.default_rng(seed)
    hidden = np.zeros(truth.shape, dtype=bool)
    while hidden.mean() < 0.1:
        step, sensor = random.integers(truth.shape)
        hidden[step : step + random.integers(6, 49), sensor] = True
    readings, filling = np.where(hidden, np.nan, truth), {"measurements": "all", "windows": "all"}
    runs = {
        "flood": run(data, readings, method="flood", **filling),
        "quantised flood": run(data, readings, method="flood", flood_bits=FLOOD_BITS, **filling),
        "kalman": run(data, readings, method="kalman", **filling),
    }
    for method, each in runs.items():
        print(f"  {method}: RMSE {each.rmse(truth):.3g}, cover {each.cover(truth):.3f}")
    ratio = runs["kalman"].rmse(truth) / runs["flood"].rmse(truth)
    targets.check("RMSE over flood's", ratio, GAP_TARGETS.get(name, 1))


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--seed", type=int, default=100)
    given, targets = parser.parse_args(), Targets()
    if not set(parts := given.parts or PARTS) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    seeds = range(given.seed, given.seed + 5)
    if "default" in parts:
        default(targets, seeds if given.full else seeds[:3])
    for caches in ((16, 64) if given.full else (16,)) if "grids" in parts else ():
        grid(targets, caches, seeds if given.full else seeds[:1])
    # kalman_untidy has the networks of rain.
    folders = [each for each in real_networks() if not is_intermittent(loaded(str(each)))]
    for part in (each for each in (real, faults, gaps) if each.__name__ in parts):
        for folder in folders if given.full or part is real else folders[:1]:
            part(targets, folder.name, loaded(str(folder)), given.seed)
    return targets.hold


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main())
