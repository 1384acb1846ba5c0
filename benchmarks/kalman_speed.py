"""The time that a step of `kalman` takes, and whether time and memory stay flat.

Targets: a cache's step takes at most 40 times a bare Kalman update of the same size, on noaa_tmax
if CACHENET_DATA has it, and else on a synthetic field of about that size. At 1,600 sensors, a cache
takes at most 0.1 s of CPU time a step. Over 10,000 steps, the last thousand take at most 1.2 times
as long as the second thousand, and 2% more memory. Each thousand is timed beside a fixed matrix
product, since a machine's speed drifts over minutes.
"""

import sys
import time

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks._runs import Targets, loaded, real_networks, run
from cachenet.base.arrays import Floats, Indices
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.run import execute
from cachenet.study.windows import ScoredWindow

STEPS, BATCH = 10_000, 1000


def bare_update(mean: Floats, covariance: Floats, noise: Floats, sampled: Indices) -> None:
    """The textbook's forecast and update, with one state for each sensor and a known model."""
    mean, covariance = 0.9 * mean, 0.81 * covariance + noise
    cross = covariance[sampled]
    gain = np.linalg.solve(cross[:, sampled] + 0.1 * np.eye(len(sampled)), cross).T
    mean += gain @ (1 - mean[sampled])
    covariance -= gain @ cross


def against_bare(targets: Targets) -> None:
    """The two take turns, window by window, so that both meet the same machine."""
    tmax = [loaded(str(each)) for each in real_networks() if each.name == "noaa_tmax"]
    settings = {"method": "kalman", "backend": "inline", "windows": 100}
    scenario = build_scenario(settings | ({} if tmax else {"sensors": 144, "measurements": 7}))
    experiment, bare = prepare(scenario, *tmax), []
    sensors, caches = experiment.job.problem.sensors, experiment.scenario.caches
    covariance = 0.5 + np.eye(sensors)

    def time_bare(window: ScoredWindow) -> None:
        sampled, began = np.flatnonzero(window.sampled[-1]), time.process_time()
        for _ in range(caches):
            bare_update(np.zeros(sensors), covariance, covariance, sampled)
        bare.append(time.process_time() - began)

    began = time.process_time()
    summary = execute(experiment, on_window=time_bare)
    step = (time.process_time() - began - sum(bare)) / caches / summary["span"]["steps"]
    update = np.mean(bare) / caches
    print(
        f"{sensors} sensors: a cache's step {1e3 * step:.2f} ms, a bare one {1e3 * update:.3f} ms"
    )
    targets.check("a step over a bare update", step / update, 40)


def large(targets: Targets) -> None:
    # Four caches take as many samples as 64 would, and every cache filters them all.
    outcome = run(method="kalman", sensors=1600, measurements=80, windows=60)
    print("1,600 sensors, 320 samples a step")
    targets.check("seconds a step and cache", outcome.seconds.sum() / 63 / 4, 0.1)


def long(targets: Targets) -> None:
    matrix, process = np.random.default_rng(0).random((100, 100)), psutil.Process()
    seconds, memory = np.zeros((STEPS // BATCH, 2)), np.zeros(STEPS // BATCH)

    def note(window: ScoredWindow) -> None:
        began, batch = time.perf_counter(), window.index // BATCH
        matrix @ matrix
        seconds[batch] += window.seconds, time.perf_counter() - began
        memory[batch] = process.memory_info().rss

    network = {"sensors": 36, "caches": 2, "windows": STEPS, "backend": "inline"}
    summary = execute(prepare(build_scenario(network | {"method": "kalman"})), on_window=note)
    pace = seconds[:, 0] / seconds[:, 1]
    print(f"{STEPS:,} steps of 36 sensors: NMSE {summary['nmse']:.3g}, {memory[-1] / 1e6:.0f} MB")
    targets.check("time of the last steps over that of early ones", pace[-1] / pace[1], 1.2)
    targets.check("the same for memory", memory[-1] / memory[1], 1.02)


def main() -> bool:
    targets = Targets()
    against_bare(targets)
    large(targets)
    long(targets)
    return targets.hold


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main())
