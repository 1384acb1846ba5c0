"""The whole cache network as one JAX function of the weights, and its loss."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from cachenet.base.arrays import Floats
from cachenet.methods.deep.stage import Array, Inputs, Iterate, Stages, Weights
from cachenet.study.training.examples import Batch, link_shape
from cachenet.study.training.recipe import Schedule
from cachenet.world.graph import Graph

Parameters = dict[str, Weights]
"""The weights of the "stages" and of the "codec"."""

_EARLY_STAGE_WEIGHT = 0.03
_SMALLEST_ERROR = 1e-12


class Unfolded:
    def __init__(self, graph: Graph, basis: Sequence[Floats]) -> None:
        self._basis = [jnp.asarray(factor) for factor in basis]
        links = np.arange(np.prod(link_shape(graph))).reshape(link_shape(graph))
        self._far_end = links.copy()
        for cache, neighbours in graph.neighbours.items():
            for link, neighbour in enumerate(neighbours):
                back = graph.neighbours[neighbour].index(cache)
                self._far_end[link, cache] = links[back, neighbour]

    def estimates(self, parameters: Parameters, inputs: Inputs) -> Array:
        """(stages, C, B, NW)."""
        network = Stages(jnp, self._basis, parameters["codec"])

        def stage(state: Iterate, weights: Weights) -> tuple[Iterate, Array]:
            sent = state.sent.reshape(self._far_end.size, *state.sent.shape[2:])
            state = network.stage(weights, inputs, state, sent[self._far_end])
            return state, state.x

        return jax.lax.scan(stage, network.start(inputs), parameters["stages"])[1]

    def errors(self, parameters: Parameters, batch: Batch) -> Array:
        """Each stage's error, averaged over caches and windows."""
        squares = (self.estimates(parameters, batch.inputs) - batch.truth) ** 2
        return (batch.weights * squares).sum(axis=-1).mean(axis=(1, 2))

    def loss(
        self, parameters: Parameters, start: Parameters, batch: Batch, schedule: Schedule
    ) -> Array:
        """The errors of all stages, plus ε ‖parameters − start‖².

        "squares" is the paper's Σ_caches Σ_stages ‖x̂ − x‖². "log" is Σ_stages w log(error), with
        most weight on the last stage: the early ones would otherwise drown it.
        """
        if schedule.loss == "squares":
            unweighted = batch._replace(weights=batch.weights > 0)
            fit = len(batch.inputs.y) * self.errors(parameters, unweighted).sum()
        else:
            logs = jnp.log(self.errors(parameters, batch) + _SMALLEST_ERROR)
            fit = logs[-1] + _EARLY_STAGE_WEIGHT * logs[:-1].sum()
        distances = jax.tree.map(lambda now, then: ((now - then) ** 2).sum(), parameters, start)
        return fit + schedule.regularisation * sum(jax.tree.leaves(distances))
