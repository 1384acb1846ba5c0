"""Windows to learn from and to validate on, each with newly drawn samples and anchors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cachenet.base.arrays import Floats, Indices, Mask
from cachenet.errors import InputError
from cachenet.methods.cosr_aa import DEVIATION
from cachenet.methods.deep.stage import Array, Inputs
from cachenet.recovery.scaling import moments, pooled_scaling
from cachenet.world.graph import Graph
from cachenet.world.synthetic import DEFAULT_STEPS, synthetic_field

if TYPE_CHECKING:
    from cachenet.sim.scenario.experiment import Experiment

TRAINING_DEPLOYMENTS = 400
VALIDATION_DEPLOYMENTS = 100
FIRST_SEED = 2**63
"""Of the deployments. The setting `seed` ends just below, so no run can meet one of them."""
_VALIDATION_SHARE = 0.2


class Batch(NamedTuple):
    """B windows. `inputs` are (C, B, NW), and its links (most neighbours, C, B, NW or 1)."""

    inputs: Inputs
    truth: Array
    weights: Array
    """(B, NW): Σ weights (x − truth)² is a window's error. Zero where a reading is missing."""


@dataclass(frozen=True)
class Examples:
    experiment: "Experiment"
    fields: Floats
    """(deployments, steps, N), less the prior's mean."""
    windows: Indices
    """Rows of (deployment, first step): those that hold a reading."""
    deviation: float
    """Of all the readings."""

    def batch(self, size: int, key: Sequence[int], encoded: bool) -> Batch:
        """The same `key` gives the same batch. `encoded` messages need no anchors."""
        random = np.random.default_rng(key)
        deployment, start = random.choice(self.windows, size).T[:, :, None]
        truth = self.fields[deployment, start + np.arange(self.experiment.scenario.window)]
        known = ~np.isnan(truth)
        plan = self.experiment.network.sample_plan
        sampled = np.stack([_draw(random, known, pool, plan.per_step) for pool in plan.coverage])
        truth, known = np.nan_to_num(truth).reshape(size, -1), known.reshape(size, -1)
        if self.experiment.job.problem.standardise:
            scales = _standardise(truth, sampled)
            weights = (scales / self.deviation) ** 2 / known.sum(axis=1)
        else:
            energy = (truth**2).sum(axis=1)
            weights = np.divide(1, energy, out=np.zeros(size), where=energy > 0)
        inputs = (sampled * truth, sampled, self._links(random, size, encoded))
        return Batch(
            Inputs(*(array.astype(np.float32) for array in inputs)),
            (known * truth).astype(np.float32),
            (known * weights[:, None]).astype(np.float32),
        )

    def _links(self, random: np.random.Generator, size: int, encoded: bool) -> Mask:
        problem, graph = self.experiment.job.problem, self.experiment.job.graph
        plan = problem.anchor_plan
        links = np.zeros((*link_shape(graph), size, 1 if encoded else problem.size), dtype=bool)
        everywhere = np.ones((size, problem.window, problem.sensors), dtype=bool)
        anchors = np.ones((size, 1), dtype=bool)
        for number, (low, high) in enumerate(graph.edges):
            if not encoded and (number == 0 or plan.strategy != "global"):
                anchors = _draw(random, everywhere, plan.pool(low, high), plan.per_step)
            links[graph.neighbours[low].index(high), low] = anchors
            links[graph.neighbours[high].index(low), high] = anchors
        return links


def link_shape(graph: Graph) -> tuple[int, int]:
    """Link i of cache c, at [i, c], leads to its i-th neighbour. The spare ones stay zero."""
    return max(map(len, graph.neighbours.values())), len(graph.caches)


def synthetic_examples(experiment: "Experiment") -> tuple[Examples, Examples]:
    """For training and for validation, from separate deployments."""
    scenario = experiment.scenario
    steps = max(DEFAULT_STEPS, scenario.window)
    seeds = range(FIRST_SEED, FIRST_SEED + TRAINING_DEPLOYMENTS + VALIDATION_DEPLOYMENTS)
    scenarios = (scenario.model_copy(update={"seed": seed, "steps": steps}) for seed in seeds)
    fields = np.stack([synthetic_field(each).readings[:] for each in scenarios])
    return _pair(experiment, fields[:TRAINING_DEPLOYMENTS], fields[TRAINING_DEPLOYMENTS:])


def recorded_examples(experiment: "Experiment", until: int) -> tuple[Examples, Examples]:
    """For training and for validation: the steps before `until`, and the last fifth of those."""
    readings, window = experiment.dataset.readings, experiment.scenario.window
    if len(readings) < 2 * window:
        raise InputError(
            f"training needs two windows of {window} steps, and the readings have "
            f"{len(readings)}: give more readings, or a shorter --window"
        )
    if not 2 * window <= until <= len(readings):
        raise InputError(
            f"cannot train on the first {until} of {len(readings)} steps: "
            f"give --until from {2 * window} to {len(readings)}"
        )
    split = until - max(window, round(_VALIDATION_SHARE * until))
    return _pair(experiment, readings[:split][None], readings[split:until][None])


def _pair(
    experiment: "Experiment", training: Floats, validation: Floats
) -> tuple[Examples, Examples]:
    mean, pair = experiment.job.problem.prior.mean, []
    for name, fields in (("training", training), ("validation", validation)):
        filled = ~np.isnan(fields).all(axis=2)
        spans = np.lib.stride_tricks.sliding_window_view(filled, experiment.scenario.window, axis=1)
        if not filled.any():
            raise InputError(f"the steps for {name} hold no reading: give another --until")
        anomalies = fields if mean is None else fields - mean
        deviation = float(np.nanstd(training)) or 1.0
        pair.append(Examples(experiment, anomalies, np.argwhere(spans.any(axis=2)), deviation))
    return pair[0], pair[1]


def _draw(random: np.random.Generator, allowed: Mask, pool: Indices, count: int) -> Mask:
    """(B, NW): in each step of the (B, W, N) `allowed`, up to `count` of the pool's sensors."""
    candidates = allowed[..., pool]
    lots = np.where(candidates, random.random(candidates.shape), np.inf)
    last = min(count, len(pool)) - 1
    chosen = np.zeros_like(allowed)
    chosen[..., pool] = candidates & (lots <= np.partition(lots, last)[..., last, None])
    return chosen.reshape(len(allowed), -1)


def _standardise(truth: Floats, sampled: Mask) -> Floats:
    """Scale each window in place, by its samples as the caches would. Gives the scales."""
    scales = np.empty(len(truth))
    for index, window in enumerate(truth):
        scaling = pooled_scaling((moments(window[own]) for own in sampled[:, index]), DEVIATION)
        truth[index], scales[index] = scaling.remove(window), scaling.scale
    return scales
