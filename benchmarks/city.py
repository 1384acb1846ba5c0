"""Time, memory and error on networks of 500 to 50,000 sensors.

The field has broad and local structure, and a fifth of it is sampled. Targets:

- For `cosr-fast` and `kalman`, ten times the sensors take at most 20 times the CPU time and 12
  times the peak memory, for a whole run of two windows with all caches in one process.
- At 5,000 sensors, the large prior's RMSE is within 2% of the exact prior's.
- There, a cache of `kalman` takes less time a step than scikit-learn takes to krige the same
  samples with a fixed kernel, and after 50 steps it has no more error.
"""

import itertools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks._runs import Targets, dataset_of, run
from cachenet.base.arrays import Floats
from cachenet.world.dataset import Dataset

SIZES, WIDTH, STEPS = (500, 5000, 50_000), 20.0, 60
SETTLED = slice(50, None)


def city(sensors: int, steps: int) -> Dataset:
    """Waves on the scales of the city, a district and a block, which fade and renew, and noise."""
    random = np.random.default_rng(1000)
    positions = WIDTH * random.random((sensors, 2))
    readings = random.normal(10, 0.1, (steps, sensors))
    for length, size in ((WIDTH / 3, 2.0), (WIDTH / 12, 0.7), (WIDTH / 50, 0.4)):
        waves = positions @ random.normal(0, 1 / length, (2, 100)) + random.uniform(0, 7, 100)
        weights = random.normal(size=(steps, 100))
        for step in range(1, steps):
            weights[step] = 0.9 * weights[step - 1] + np.sqrt(1 - 0.9**2) * weights[step]
        readings += size * np.sqrt(2 / 100) * weights @ np.cos(waves).T
    return dataset_of(readings, positions)


def cost(method: str, sensors: int) -> tuple[float, float]:
    """CPU seconds and peak MB. It needs a process of its own."""
    data, began = city(sensors, 5), time.process_time()
    run(data, method=method, windows=2)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def growth(targets: Targets, method: str) -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        costs = list(pool.map(cost, itertools.repeat(method), SIZES))
    for sensors, (seconds, memory) in zip(SIZES, costs, strict=True):
        print(f"{method}, {sensors:,} sensors: {seconds:.1f} s, {memory:,.0f} MB")
    times, memories = (np.divide(costs[1:], costs[:-1])).max(axis=0)
    targets.check("time for ten times the sensors", times, 20)
    targets.check("memory for ten times the sensors", memories, 12)


def large_prior(targets: Targets) -> None:
    data = city(5000, 4)
    exact, large = (
        run(data, method="centralized", windows=1, kernel_form=form).summary["rmse"]
        for form in ("exact", "large")
    )
    print(f"kriging 5,000 sensors: RMSE {exact:.4f} with the exact prior, {large:.4f} the large")
    targets.check("the large prior's RMSE over the exact one's", large / exact, 1.02)


def against_scikit_learn(targets: Targets) -> None:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Matern

    data = city(5000, STEPS)
    ours, truth, places = (
        run(data, method="kalman", windows="all"),
        data.readings[:],
        data.positions,
    )

    def kriged(step: int, length: float) -> Floats:
        seen, kernel = ours.sampled[step], Matern(length, nu=1.5)
        model = GaussianProcessRegressor(kernel, alpha=0.003, optimizer=None, normalize_y=True)
        return model.fit(places[seen], truth[step, seen]).predict(places, return_std=True)[0]

    def rmse(field: Floats, steps: slice | int) -> float:
        return float(np.sqrt(np.mean((field - truth[steps])[~ours.sampled[steps]] ** 2)))

    # The fixed kernel gets the best of several lengths, chosen with the true field.
    length = min(WIDTH / 2 ** np.arange(1, 6), key=lambda each: rmse(kriged(0, each), 0))
    began, steps = time.process_time(), range(STEPS)[SETTLED]
    theirs = rmse(np.array([kriged(step, length) for step in steps]), SETTLED)
    seconds = (time.process_time() - began) / len(steps)
    own_seconds = ours.seconds[1:].mean() / ours.summary["caches"]
    own = rmse(ours.field[SETTLED], SETTLED)
    print(f"5,000 sensors, scikit-learn: {seconds:.2f} s a step, RMSE {theirs:.3f}")
    print(f"a cache of kalman: {own_seconds:.2f} s a step, RMSE {own:.3f}")
    targets.check("time over scikit-learn's", own_seconds / seconds, 1)
    targets.check("RMSE over scikit-learn's", own / theirs, 1)


def main() -> bool:
    targets = Targets()
    for method in ("cosr-fast", "kalman"):
        growth(targets, method)
    large_prior(targets)
    against_scikit_learn(targets)
    return targets.hold


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main())
