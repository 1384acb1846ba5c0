"""The inline driver on the default setting, against two loops with no messages and no ledger.

The first is Algorithm 1 as printed, with dense matrices. It inverts each cache's matrix once a
window. Target: at least 4 times faster. The second is a bare NumPy loop that holds all caches in
one array, with the method's own transforms and updates. Target: a round takes at most 2.5 times as
long. All three must give the same estimates. They take turns, and the times are processor time.
"""

import functools
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import Experiment, prepare
from cachenet.world.plans import Samples

MIN_SPEEDUP = 4
MAX_SLOWDOWN = 2.5
REPEATS = 5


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


def bare(experiment: Experiment, start: int, samples: dict[int, Samples]) -> tuple[Floats, int]:
    """Give the estimates and the number of rounds. The symbols are those of `methods.cosr_aa`."""
    settings, problem = experiment.scenario, experiment.job.problem
    caches, size, weights = len(samples), problem.size, problem.prior.weights
    down, across = problem.prior.basis.space
    left = np.kron(problem.prior.basis.time, down)
    left_t, across_t, shape = left.T.copy(), across.T.copy(), (caches, len(left), len(across))

    # The constraints on all caches' entries: the samples, then each end of the edges' anchors.
    edges = experiment.job.graph.edges
    anchors = [problem.anchor_plan.entries(*edge, start, problem.window) for edge in edges]
    sampled = [cache * size + each.entries for cache, each in samples.items()]
    ends = [e[end] * size + a for end in (0, 1) for e, a in zip(edges, anchors, strict=True)]
    entries = np.concatenate(sampled + ends)
    y = np.concatenate([each.values for each in samples.values()])
    w, t, selected = np.full(len(entries), 2.0), np.zeros(len(entries)), np.zeros(len(entries))
    w[: len(y)], t[: len(y)] = 1, y
    v, (one_end, other_end) = t[len(y) :].reshape(2, -1), selected[len(y) :].reshape(2, -1)

    def scatter(values: Floats) -> Floats:
        return np.bincount(entries, w * values, caches * size)

    over_d, st = 1 / (scatter(np.ones(len(w))) + 1), scatter(t)
    su, xi, rho, changes, rounds = -st, np.zeros(caches * size), settings.rho, 0, 0
    high = np.tile(weights, caches).reshape(-1, len(across)) / rho
    low = -high
    while True:
        rounds += 1
        x = (st - su) * over_d
        x.take(entries, None, selected, "clip")
        shifted = x + xi
        z = (left_t @ shifted.reshape(shape)).reshape(high.shape).dot(across)
        z -= np.minimum(np.maximum(z, low), high)
        sparse = (left @ z.dot(across_t).reshape(shape)).ravel()
        xi = shifted - sparse
        v[:] = (one_end + other_end) * 0.5
        r, gap, st_before, st = selected - t, x - sparse, st, scatter(t) + sparse
        su = st_before - st
        primal, dual = float(r.dot(w * r) + gap.dot(gap)), rho * rho * float(su.dot(su))
        converged = primal <= settings.primal_tolerance and dual <= settings.dual_tolerance
        if converged or rounds == settings.max_rounds:
            return x.reshape(caches, size), rounds
        lopsided = max(primal, dual) > settings.rho_imbalance**2 * min(primal, dual)
        if lopsided and changes < settings.max_rho_changes:
            kept = 1 / settings.rho_factor if primal > dual else settings.rho_factor
            su, xi = kept * su + (1 - kept) * (scatter(r) + gap), kept * xi + (1 - kept) * gap
            rho, high, low, changes = rho / kept, high * kept, low * kept, changes + 1


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def main() -> bool:
    experiment = prepare(Scenario())
    basis = experiment.job.problem.prior.basis
    psi = functools.reduce(np.kron, [basis.time, *basis.space])
    driver, windows, rounds, difference = InlineDriver(experiment.job), [], [], 0.0
    for start in experiment.starts:
        samples = experiment.samples(start, experiment.truth(start))
        of_dense, dense_time = timed(dense, experiment, start, psi)
        for _ in range(REPEATS):
            (of_bare, bare_rounds), bare_time = timed(bare, experiment, start, samples)
            solution, inline_time = timed(driver.solve, start, samples)
            windows.append((dense_time, inline_time))
            rounds.append((inline_time / solution.rounds, bare_time / bare_rounds))
        fields = np.array([solution.estimates[cache].field for cache in samples])
        difference = max(difference, np.abs(fields - [of_dense, of_bare]).max())
    slow, fast = map(statistics.median, zip(*windows, strict=True))
    inline_round, bare_round = map(statistics.median, zip(*rounds, strict=True))
    speedup = statistics.median(a / b for a, b in windows)
    slowdown = statistics.median(a / b for a, b in rounds)
    print(f"dense matrices  {slow * 1e3:.0f} ms a window")
    print(f"inline driver   {fast * 1e3:.0f} ms a window, {inline_round * 1e6:.0f} µs a round")
    print(f"bare loop       {bare_round * 1e6:.0f} µs a round")
    print(f"estimates       differ by {difference:.0e}")
    print(f"dense / inline  {speedup:.1f}; target at least {MIN_SPEEDUP}")
    print(f"inline / bare   {slowdown:.2f}; target at most {MAX_SLOWDOWN}")
    return speedup >= MIN_SPEEDUP and slowdown <= MAX_SLOWDOWN and difference < 1e-6


if __name__ == "__main__":
    sys.exit(not main())
