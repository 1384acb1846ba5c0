"""Deep CoSR-AA: a few learned stages in place of Algorithm 1's hundreds of rounds."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cachenet.methods.cosr_aa import DEVIATION
from cachenet.methods.deep.stage import Inputs, Stages
from cachenet.methods.deep.weights import Arrays
from cachenet.plugin import (
    Dataset,
    DivergedError,
    Estimate,
    Exchange,
    Floats,
    Graph,
    Indices,
    Interim,
    Method,
    Problem,
    Scaling,
    Settings,
    Solving,
    Status,
    Steering,
    Task,
    answer_scaling,
    array_of,
    ask_scaling,
    derived,
    pack_array,
    round_limit_advice,
    setting,
)


@dataclass(frozen=True)
class Deep(Method):
    """The paper's unfolded network, with a model that was trained for the scenario."""

    rank = 30
    any_graph = False
    reads = ("anchors", "anchor_strategy", "max_rounds")

    model: str | None = setting(
        None, "A model file. Default: a shipped model that fits.", flag="FILE", file=True
    )
    stages: Arrays = derived()
    codec: Arrays = derived()
    basis: list[Floats] = derived()
    cut_short: bool = derived(False)
    """`max_rounds` left out the model's last stages."""

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        # Model files are checked with pydantic, which a cache does without.
        from cachenet.methods.deep.fit import fitting_model

        model = fitting_model(scenario, problem, graph)
        allowed = scenario.max_rounds + 1
        stages = {name: array[:allowed] for name, array in model.stages.items()}
        cut_short = allowed < model.record.architecture.stages
        return cls(None, stages, model.codec, model.basis, cut_short)

    @classmethod
    def check_data(cls, scenario: Settings, dataset: Dataset, starts: range) -> Sequence[str]:
        from cachenet.methods.deep.fit import check_data

        return check_data(scenario, dataset, starts)

    def advice(self, status: Status) -> str:
        if status is Status.DIVERGED:
            return "diverged: try --set standardise=true, or train a model for these readings"
        return round_limit_advice(len(self.stages["keep"]) - 1)

    def solve(self, problem: Problem, task: Task) -> Solving:
        scaling = Scaling()
        if problem.standardise:
            scaling = yield from ask_scaling(task.samples.values)
        inputs, carried = self._inputs(problem, task, scaling)
        network = Stages(np, self.basis, self.codec)
        state = network.start(inputs)
        received = state.sent
        # Messages go between stages: nobody would read those of the last.
        for stage in range(len(self.stages["keep"])):
            if stage:
                received = yield from _exchange(state.sent, carried)
            weights = {name: array[stage] for name, array in self.stages.items()}
            state = network.stage(weights, inputs, state, received)
            if not (np.isfinite(state.x).all() and np.isfinite(state.sent).all()):
                raise DivergedError
            if stage and problem.traced:
                yield Interim(scaling.restore(state.x))
        return Estimate(scaling.restore(state.x))

    def steer(self, problem: Problem, graph: Graph) -> Steering:
        if problem.standardise:
            yield from answer_scaling(DEVIATION)
        return Status.ROUND_LIMIT if self.cut_short else Status.CONVERGED

    def _inputs(
        self, problem: Problem, task: Task, scaling: Scaling
    ) -> tuple[Inputs, dict[int, Indices]]:
        """Also gives, for each neighbour, the entries of a message that travel."""
        y, sampled = np.zeros((2, problem.size))
        y[task.samples.entries] = scaling.remove(task.samples.values)
        sampled[task.samples.entries] = 1
        if self.codec:
            carried = dict.fromkeys(task.neighbours, np.arange(len(self.codec["decoder"])))
            return Inputs(y, sampled, np.ones((len(carried), 1))), carried
        carried = {
            neighbour: problem.anchor_plan.entries(
                task.cache, neighbour, task.start, problem.window
            )
            for neighbour in task.neighbours
        }
        links = np.zeros((len(carried), problem.size))
        for link, anchors in zip(links, carried.values(), strict=True):
            link[anchors] = 1
        return Inputs(y, sampled, links), carried


def _exchange(sent: Floats, carried: dict[int, Indices]) -> Generator[Exchange, Any, Floats]:
    links = list(enumerate(carried.items()))
    theirs = yield Exchange(
        {neighbour: pack_array(sent[link, entries]) for link, (neighbour, entries) in links},
        {neighbour: array_of(len(entries)) for neighbour, entries in carried.items()},
    )
    received = np.zeros_like(sent)
    for link, (neighbour, entries) in links:
        received[link, entries] = theirs[neighbour]
    return received
