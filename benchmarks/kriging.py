"""A window of `centralized --prior gaussian` against a bare SciPy solution of the same system.

The network has 1,600 sensors and 64 caches. SciPy builds the samples' covariance, factors it and
predicts every entry. The window does that too, and also passes its messages and gives error bars.
Target: at most twice SciPy's CPU time, for the same field.
"""

import sys
import time

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from cachenet.base.arrays import Floats, Indices
from cachenet.recovery.interface import Problem
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare

NETWORK = {"sensors": 1600, "caches": 64, "graph": "grid"}
MAX_RATIO, MAX_DIFFERENCE = 2, 1e-8


def bare(problem: Problem, entries: Indices, values: Floats) -> Floats:
    kernel, (steps, sensors) = problem.kernel, np.divmod(entries, problem.sensors)
    r = np.sqrt(3) / kernel.length * cdist(problem.positions, problem.positions[sensors])
    space = (1 + r) * np.exp(-r)
    space[sensors, np.arange(len(sensors))] += kernel.nugget
    in_time = kernel.memory ** np.abs(np.arange(problem.window)[:, None] - steps)
    weights = cho_solve(cho_factor(space[sensors] * in_time[steps]), values)
    return (in_time * weights @ space.T).ravel()


def main() -> bool:
    experiment = prepare(build_scenario(NETWORK | {"method": "centralized", "prior": "gaussian"}))
    driver, seconds, difference = InlineDriver(experiment.job), [], 0.0
    for start in experiment.starts:
        truth = experiment.truth(start)
        samples = experiment.samples(start, truth)
        entries = np.concatenate([own.entries for own in samples.values()])
        began = time.process_time()
        expected = bare(experiment.job.problem, entries, truth.take(entries))
        between = time.process_time()
        field = driver.solve(start, samples).estimates[0].field
        seconds.append((between - began, time.process_time() - between))
        difference = max(difference, np.linalg.norm(field - expected) / np.linalg.norm(expected))
    scipy, ours = np.median(seconds, axis=0)
    print(f"SciPy {1e3 * scipy:.0f} ms a window; centralized {1e3 * ours:.0f} ms")
    print(f"{ours / scipy:.2f} times the time; target {MAX_RATIO}")
    print(f"the fields differ by {difference:.0e}; target {MAX_DIFFERENCE:.0e}")
    return bool(ours <= MAX_RATIO * scipy and difference <= MAX_DIFFERENCE)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main())
