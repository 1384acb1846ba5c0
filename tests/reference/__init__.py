"""Three windows solved by an independent, dense transcription of Algorithm 1 and by HiGHS."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cachenet.sim.node.job import Job
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.plans import Samples

NAMES = ["four-caches", "restless-rho", "three-in-a-line"]


@dataclass
class Case:
    job: Job
    samples: dict[int, Samples]
    truth: np.ndarray
    expected: dict


def load_case(name, **settings):
    stored = json.loads((Path(__file__).parent / f"{name}.json").read_text())
    truth = np.array(stored["truth"])
    shape = {
        "sensors": stored["side"] ** 2,
        "window": stored["window"],
        "edges": [anchors["edge"] for anchors in stored["anchors"]],
    }
    job = prepare(build_scenario(shape | settings)).job
    fixed = [(*anchors["edge"], np.array(anchors["entries"])) for anchors in stored["anchors"]]
    problem = replace(job.problem, anchor_plan=replace(job.problem.anchor_plan, fixed=fixed))
    samples = {
        cache: Samples(np.array(entries), truth[entries])
        for cache, entries in enumerate(stored["samples"])
    }
    return Case(replace(job, problem=problem), samples, truth, stored["expected"])
