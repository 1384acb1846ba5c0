"""The baselines' solver against HiGHS and SPGL1, on the default window of ten deployments.

Target: within 0.1% of HiGHS's optimum, in at most a fifth of its time. The rivals get their dense
matrix for free, and SPGL1 its default tolerances.
"""

import functools
import logging
import sys
import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog
from spgl1 import spg_bp
from threadpoolctl import threadpool_limits

from cachenet.base.arrays import Floats
from cachenet.recovery.solver import recover
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.plans import Samples

DEPLOYMENTS, REPEATS = 10, 5
MAX_EXCESS, MIN_SPEEDUP = 1e-3, 5


class Window:
    """Minimise ‖z‖₁ subject to Az = y, for the samples of all caches."""

    def __init__(self, seed: int) -> None:
        experiment = prepare(Scenario(seed=seed))
        truth = experiment.truth(0)
        entries = np.unique([own.entries for own in experiment.samples(0, truth).values()])
        self.prior = experiment.job.problem.prior
        self.samples = Samples(entries, truth.take(entries))
        basis = self.prior.basis
        self.a = functools.reduce(np.kron, [basis.time, *basis.space])[entries]
        self.split = np.hstack([self.a, -self.a])

    def highs(self) -> Floats:
        parts = linprog(np.ones(self.split.shape[1]), A_eq=self.split, b_eq=self.samples.values).x
        return np.subtract(*parts.reshape(2, -1))

    def spgl1(self) -> Floats:
        return spg_bp(self.a, self.samples.values)[0]

    def cachenet(self) -> Floats:
        recovering = recover(self.prior, self.samples, centre=False)
        try:
            while True:
                next(recovering)
        except StopIteration as finished:
            return self.prior.basis.analyse(finished.value.field)


def measure(window: Window, solver: Callable[[Window], Floats]) -> tuple[float, float, float]:
    """The best time, ‖z‖₁, and the relative misfit."""
    seconds = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        z = solver(window)
        seconds.append(time.perf_counter() - began)
    y = window.samples.values
    return min(seconds), np.abs(z).sum(), np.linalg.norm(window.a @ z - y) / np.linalg.norm(y)


def main() -> bool:
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    solvers = (Window.highs, Window.spgl1, Window.cachenet)
    with threadpool_limits(1):
        windows = map(Window, range(DEPLOYMENTS))
        results = [[measure(window, solver) for solver in solvers] for window in windows]
    seconds, norms, misfits = np.transpose(results)
    speedups = seconds[0].sum() / seconds.sum(axis=1)
    excesses = np.abs(norms / norms[0] - 1).max(axis=1)
    print(f"{'solver':<10}{'ms':>8}{'× HiGHS':>10}{'worst off optimum':>20}{'worst misfit':>15}")
    for row, solver in enumerate(solvers):
        print(
            f"{solver.__name__:<10}{1e3 * seconds[row].mean():>8.1f}{speedups[row]:>10.1f}"
            f"{excesses[row]:>20.3%}{misfits[row].max():>15.0e}"
        )
    return bool(speedups[-1] >= MIN_SPEEDUP and excesses[-1] <= MAX_EXCESS)


if __name__ == "__main__":
    sys.exit(not main())
