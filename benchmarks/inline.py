"""The inline driver on the default setting, against dense matrices with a cached inverse.

The baseline is Algorithm 1 as printed, with no messages and no ledger. It inverts each cache's
matrix once a window. Target: at least 4 times faster, to the same estimates.
"""

import functools
import statistics
import sys
import time

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import Experiment, prepare

MIN_SPEEDUP = 4


class DenseCache:
    def __init__(self, experiment: Experiment, start: int, cache: int, psi: Floats) -> None:
        samples = experiment.samples(start, experiment.truth(start))[cache]
        plan, window = experiment.network.anchor_plan, experiment.scenario.window
        self.a, self.y = psi[samples.entries], samples.values
        self.b = {
            other: psi[plan.entries(cache, other, start, window)]
            for other in experiment.job.graph.neighbours[cache]
        }
        gram = self.a.T @ self.a + 2 * sum(b.T @ b for b in self.b.values()) + np.eye(len(psi))
        self.inverse = np.linalg.inv(gram)
        self.z, self.sparse, self.xi = np.zeros((3, len(psi)))
        self.lam, self.fit = np.zeros(len(self.y)), -self.y
        self.v, self.mu, self.own = (
            {n: np.zeros(len(b)) for n, b in self.b.items()} for _ in "vmo"
        )

    def update(self, rho: float) -> None:
        self.lam += rho * self.fit
        self.xi += rho * (self.z - self.sparse)
        right = self.a.T @ (rho * self.y - self.lam) + rho * self.sparse - self.xi
        for other, b in self.b.items():
            self.mu[other] += rho * (self.own[other] - self.v[other])
            right += 2 * (b.T @ (rho * self.v[other] - self.mu[other]))
        self.z = self.inverse @ right / rho
        shifted, self.before = self.z + self.xi / rho, self.sparse
        self.sparse = np.sign(shifted) * np.maximum(np.abs(shifted) - 1 / rho, 0)
        self.own = {other: b @ self.z for other, b in self.b.items()}
        self.fit = self.a @ self.z - self.y

    def align(self, theirs: dict[int, Floats], rho: float) -> tuple[float, float]:
        primal = self.fit @ self.fit + np.sum((self.z - self.sparse) ** 2)
        change = self.before - self.sparse
        for other, b in self.b.items():
            v = (self.own[other] + theirs[other]) / 2
            change += 2 * (b.T @ (self.v[other] - v))
            primal += 2 * np.sum((self.own[other] - v) ** 2)
            self.v[other] = v
        return primal, rho**2 * (change @ change)


def dense(experiment: Experiment, start: int, psi: Floats) -> Floats:
    settings = experiment.scenario
    caches = [DenseCache(experiment, start, n, psi) for n in experiment.job.graph.caches]
    rho, changes = settings.rho, 0
    for _ in range(settings.max_rounds):
        for cache in caches:
            cache.update(rho)
        terms = [
            cache.align({other: caches[other].own[n] for other in cache.b}, rho)
            for n, cache in enumerate(caches)
        ]
        primal, dual = np.sum(terms, axis=0)
        if primal <= settings.primal_tolerance and dual <= settings.dual_tolerance:
            break
        lopsided = max(primal, dual) > settings.rho_imbalance**2 * min(primal, dual)
        if lopsided and changes < settings.max_rho_changes:
            rho *= settings.rho_factor ** np.sign(primal - dual)
            changes += 1
    return np.array([psi @ cache.z for cache in caches])


def main() -> bool:
    experiment = prepare(Scenario())
    basis = experiment.job.problem.prior.basis
    psi = functools.reduce(np.kron, [basis.time, *basis.space])
    driver, times, difference = InlineDriver(experiment.job), [], 0.0
    for start in experiment.starts:
        began = time.perf_counter()
        expected = dense(experiment, start, psi)
        between = time.perf_counter()
        solution = driver.solve(start, experiment.samples(start, experiment.truth(start)))
        times.append((between - began, time.perf_counter() - between))
        fields = np.array([solution.estimates[cache].field for cache in range(len(expected))])
        difference = max(difference, np.abs(fields - expected).max())
    slow, fast = map(statistics.median, zip(*times, strict=True))
    speedup = statistics.median(a / b for a, b in times)
    print(f"dense matrices  {slow * 1e3:.0f} ms a window")
    print(f"inline driver   {fast * 1e3:.0f} ms a window; estimates differ by {difference:.0e}")
    print(f"speed-up        {speedup:.1f}; target {MIN_SPEEDUP}")
    return speedup >= MIN_SPEEDUP and difference < 1e-6


if __name__ == "__main__":
    sys.exit(not main())
