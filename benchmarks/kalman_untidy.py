"""`kalman` on real networks that are not tidy: rain, broken sensors, new places, new sensors.

    python -m benchmarks.kalman_untidy [--seeds COUNT] [--seed FIRST] [PART ...]

The parts are rain, lasting, places and joining. All need CACHENET_DATA. One cache does the work of
four, since they would all hold the same filter.
"""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks._runs import Targets, dataset_of, is_intermittent, loaded, real_networks, run
from cachenet.base.arrays import Floats
from cachenet.plugin import Estimate
from cachenet.sim.node import hooks
from cachenet.sim.node.states import Envelope
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.dataset import Dataset

PARTS = ("rain", "lasting", "places", "joining")
STEPS, FAULT_STEPS = 600, 180
# A fault is scored from this step of it on, and a sensor is sound again so many steps after it.
SCORED_FROM = {"zero": 24, "stuck": 24, "raised": 24, "drifting": 90}
AFTERMATH = 32
VARIOGRAMS = ("linear", "exponential", "spherical")


class Filter:
    """One cache that is stepped by hand."""

    def __init__(self, readings: Floats, positions: Floats, **settings: Any) -> None:
        given = {"method": "kalman", "caches": 1, "window": 1, "windows": "all"} | settings
        self.experiment = prepare(build_scenario(given), dataset_of(readings, positions))
        self.job, self.driver = self.experiment.job, InlineDriver(self.experiment.job)

    def steps(self, steps: range) -> Iterator[Estimate]:
        for step in steps:
            self.samples = self.experiment.samples(step, self.experiment.truth(step))
            solution = self.driver.solve(step, self.samples)
            self.state = solution.states[0]
            yield solution.estimates[0]


def fifth(data: Dataset) -> int:
    return -(-len(data.sensors) // 5)


def span(data: Dataset, steps: int, random: np.random.Generator) -> Floats:
    """Some steps in which at least half of the readings are there."""
    readings = data.readings[:]
    present = np.convolve((~np.isnan(readings)).mean(axis=1), np.ones(steps) / steps, "valid")
    first = random.choice(np.flatnonzero(present >= min(0.5, present.max())))
    return readings[first : first + steps]


def rain(targets: Targets, data: Dataset, seeds: range) -> None:
    if not is_intermittent(data):
        return
    ratios, covers, flags = [], [], []
    for seed in seeds:
        for steps in (40, 100, 300):
            part = dataset_of(
                span(data, steps, np.random.default_rng([seed, steps])), data.positions
            )
            settings = {"caches": 1, "measurements": fifth(data), "windows": "all", "seed": seed}
            summary = run(part, method="kalman", **settings).summary
            ratios.append(summary["field_rmse"] / summary["yardsticks"]["idw"]["field_rmse"])
            covers.append(summary["cover"])
            flags.append(summary["flags"]["readings"] / summary["readings"]["sent"])
    print(f"  RMSE over inverse distance's {np.mean(ratios):.3f}, cover {np.mean(covers):.3f}")
    targets.check("that ratio in the worst span", max(ratios), 1.05)
    targets.check("percent of samples flagged", 100 * np.mean(flags), 1.5)


def spoiled(truth: Floats, random: np.random.Generator) -> tuple[Floats, list[int], int]:
    """Give the readings with the four faults, their sensors, and their first step."""
    readings, first = truth.copy(), int(random.integers(200, STEPS - FAULT_STEPS - AFTERMATH))
    sensors = random.choice(np.flatnonzero(np.isnan(truth).mean(axis=0) < 0.4), 4, replace=False)
    (zero, stuck, raised, drifting), spread = sensors, np.nanstd(truth[:, sensors], axis=0)
    during, before = readings[first : first + FAULT_STEPS], truth[:first, stuck]
    during[:, zero] *= 0
    during[:, stuck] = 0 * during[:, stuck] + before[~np.isnan(before)][-1]
    during[:, raised] += 2 * spread[2]
    during[:, drifting] += np.linspace(0, 4, FAULT_STEPS) * spread[3]
    return readings, sensors.tolist(), first


def lasting(targets: Targets, data: Dataset, seeds: range) -> None:
    for measurements in ("all", fifth(data)):
        found, false = [], []
        for seed in seeds:
            random = np.random.default_rng(seed)
            readings, sensors, first = span(data, STEPS, random), [], 0
            if not is_intermittent(data):
                readings, sensors, first = spoiled(readings, random)
            cache = Filter(readings, data.positions, measurements=measurements, seed=seed)
            sampled, flagged = np.zeros((2, *readings.shape), dtype=bool)
            for step, estimate in enumerate(cache.steps(range(STEPS))):
                sampled[step, cache.samples[0].entries] = True
                flagged[step, [] if estimate.flagged is None else estimate.flagged] = True
            for sensor, delay in zip(sensors, SCORED_FROM.values(), strict=False):
                during = slice(first + delay, first + FAULT_STEPS)
                found.append([flagged[during, sensor].sum(), sampled[during, sensor].sum()])
            sampled[first : first + FAULT_STEPS + AFTERMATH, sensors] = False
            false.append(flagged[sampled].mean())
        print(f"  measurements = {measurements}")
        if found:
            hits, counts = np.reshape(found, (len(seeds), -1, 2)).sum(axis=0).T
            shares = zip(SCORED_FROM, hits / counts, strict=True)
            print("    flagged: " + ", ".join(f"{kind} {share:.2f}" for kind, share in shares))
            least = 0.8 if measurements == "all" else -np.inf
            targets.check("share of faulty readings flagged", hits.sum() / counts.sum(), 1, least)
        targets.check("percent of sound readings flagged", 100 * np.mean(false), 1.5)


def places(targets: Targets, data: Dataset, seeds: range) -> None:
    """A sixth of the stations are left out, and estimated at every tenth of 150 steps."""
    from pykrige.ok import OrdinaryKriging

    errors, inside = [], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        truth, out = span(data, 150, random), random.permutation(len(data.sensors)) % 6 == 0
        here, there = data.positions[~out], data.positions[out]
        cache = Filter(truth[:, ~out], here, measurements="all")
        for step, estimate in enumerate(cache.steps(range(len(truth)))):
            readings = truth[step, ~out]
            known = ~np.isnan(readings)
            if step % 10 < 9 or len(np.unique(readings[known])) < 3:
                continue
            field, state = np.where(known, readings, estimate.field), Envelope.unpack(cache.state)
            values, std = hooks.estimate_at(cache.job, state.content, field, estimate.std, there)
            rivals = (OrdinaryKriging(*here[known].T, readings[known], m) for m in VARIOGRAMS)
            answers = [values, *(each.execute("points", *there.T)[0] for each in rivals)]
            scored = ~np.isnan(truth[step, out])
            errors.append((np.array(answers) - truth[step, out])[:, scored])
            inside.append(abs(errors[-1][0]) <= 1.96 * std[scored])
    ours, *theirs = np.sqrt(np.mean(np.hstack(errors) ** 2, axis=1))
    print(f"  RMSE {ours:.3g}; PyKrige's with {', '.join(VARIOGRAMS)}: {np.round(theirs, 3)}")
    targets.check("RMSE over PyKrige's best", ours / min(theirs), 1)
    targets.check("cover", np.concatenate(inside).mean(), 1, 0.9)


def joining(targets: Targets, data: Dataset, seeds: range) -> None:
    """After 150 steps, one sensor retires and another joins. A fifth of the readings are given."""
    squares = np.zeros(2)
    for seed in seeds:
        random = np.random.default_rng(seed)
        truth, order = span(data, 200, random), random.permutation(len(data.sensors))
        readings = np.where(random.random(truth.shape) < 0.2, truth, np.nan)
        old, new = (
            Filter(readings[:, sensors], data.positions[sensors], measurements="all")
            for sensors in (order[:-1], order[1:])
        )
        list(old.steps(range(150)))
        state, origins = Envelope.unpack(old.state), [*range(1, len(order) - 1), None]
        content = hooks.carry_over(new.job, state.content, old.job.problem, origins)
        new.driver.restore({0: state._replace(content=content).pack()})
        others = order[1:-1]
        for index, (cache, columns) in enumerate([(new, slice(-1)), (old, slice(1, None))]):
            field = np.array([each.field[columns] for each in cache.steps(range(150, 200))])
            errors = (field - truth[150:, others])[np.isnan(readings[150:, others])]
            squares[index] += np.nansum(errors**2)
    ratio = np.sqrt(squares[0] / squares[1])
    targets.check("the others' RMSE in the next 50 steps, over that with no change", ratio, 1.05)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seed", type=int, default=100)
    given, targets = parser.parse_args(), Targets()
    if not set(parts := given.parts or PARTS) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    for folder in real_networks():
        data = loaded(str(folder))
        for part in (each for each in (rain, lasting, places, joining) if each.__name__ in parts):
            print(f"{folder.name}: {part.__name__}", flush=True)
            part(targets, data, range(given.seed, given.seed + given.seeds))
    return targets.hold


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(not main())
