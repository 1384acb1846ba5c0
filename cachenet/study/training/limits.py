"""What cannot be trained, found before any work starts."""

import math
import os
from typing import TYPE_CHECKING

from cachenet.errors import InputError
from cachenet.methods.deep.weights import MAX_BYTES
from cachenet.study.training.examples import TRAINING_DEPLOYMENTS, link_shape
from cachenet.study.training.recipe import Recipe
from cachenet.world.synthetic import DEFAULT_STEPS

if TYPE_CHECKING:
    from cachenet.sim.scenario.experiment import Experiment


def sizes_of(experiment: "Experiment") -> tuple[int, int]:
    """The lengths of vec(X) and of a message."""
    problem = experiment.job.problem
    return problem.size, problem.window * problem.anchor_plan.per_step


def check_trainable(experiment: "Experiment", recipe: Recipe) -> None:
    architecture, sizes = recipe.architecture, sizes_of(experiment)
    if architecture.layers == "csnet" and architecture.messages != "anchors":
        raise InputError("ADMM-CSNet learns no encoder: use --messages anchors, or other --layers")
    if recipe.until is not None and experiment.dataset.synthetic:
        raise InputError("--until splits your own readings: add --readings FILE, or leave it out")
    shapes = architecture.stage_shapes(*sizes) | architecture.codec_shapes(*sizes)
    if (size := 4 * sum(map(math.prod, shapes.values()))) > MAX_BYTES:
        raise InputError(
            f"this model would have {size / 1e6:,.0f} MB of weights, and the limit is "
            f"{MAX_BYTES / 1e6:.0f} MB: use --layers compact --messages anchors, or fewer --stages"
        )
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if (needed := _working_bytes(experiment, recipe) + 8 * size) > memory:
        raise InputError(
            f"training would need about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{memory / 1e9:.0f} GB: use fewer sensors, links or --stages"
        )


def _working_bytes(experiment: "Experiment", recipe: Recipe) -> int:
    """Roughly: the deployments, and the arrays that each stage keeps for its gradient."""
    problem = experiment.job.problem
    links, caches = link_shape(experiment.job.graph)
    arrays = recipe.architecture.stages * caches * (15 + 6 * links)
    deployments = TRAINING_DEPLOYMENTS if experiment.dataset.synthetic else 0
    readings = deployments * DEFAULT_STEPS * problem.sensors
    return 4 * arrays * recipe.schedule.batch * problem.size + 20 * readings
