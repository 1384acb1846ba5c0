"""Small models for the tests, and running them."""

import warnings

import cachenet
from cachenet.methods.deep.weights import Architecture
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.training.loop import Trainer
from cachenet.study.training.recipe import Recipe

# The caches of a line differ in their number of neighbours.
SMALL = {"sensors": 36, "caches": 3, "graph": "line", "measurements": 3, "anchors": 6, "window": 2}


def trainer_for(settings, messages="anchors", layers="compact", stages=4, **budget):
    experiment = prepare(build_scenario(settings))
    return Trainer(experiment, Recipe(Architecture(messages, layers, stages), **budget))


def run(**settings):
    """Warnings stay in the summary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cachenet.run(**{"backend": "inline", "windows": 2} | settings)
