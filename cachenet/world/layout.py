"""Caches laid over a field: their coverage, their graph and their plans."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import InputError
from cachenet.world.coverage import balanced_split, centres, listed_coverage, widened
from cachenet.world.graph import Graph, listed_graph, named_graph
from cachenet.world.network_settings import NetworkSettings
from cachenet.world.plans import AnchorPlan, SamplePlan

PAPER_MEASUREMENTS = 5
PAPER_ANCHORS = 25


@dataclass(frozen=True)
class Network:
    """Sensors and the caches that sample them. It holds no reading.

    Attributes:
        sensors: The N ids.
        positions: (N, 2), the sensors on a plane.
        graph: Which caches are neighbours.
        centres: (C, 2), where the caches stand.
        sample_plan: Which sensors each cache samples at each step.
        anchor_plan: Which sensors are the anchors of two neighbours at each step.
    """

    sensors: Sequence[str]
    positions: Floats
    graph: Graph
    centres: Floats
    sample_plan: SamplePlan
    anchor_plan: AnchorPlan

    @property
    def coverage(self) -> Sequence[Indices]:
        """For each cache, the sensors that it can sample."""
        return self.sample_plan.coverage


def lay_out(
    settings: NetworkSettings, ids: Sequence[str], positions: Floats, *, synthetic: bool = False
) -> Network:
    """Lay caches over some sensors. On the `synthetic` field, M and Q default to the paper's."""
    if settings.coverage is None:
        coverage = balanced_split(positions, settings.caches)
    else:
        coverage = listed_coverage(settings.coverage, ids, settings.caches)
    sites = centres(coverage, positions)
    if settings.overlap:
        coverage = widened(coverage, positions, settings.overlap)
    if settings.edges is None:
        graph = named_graph(settings.graph, sites, settings.radius)
    else:
        graph = listed_graph(settings.edges, settings.caches)

    sensors = len(ids)
    if settings.measurements == "all":
        measurements = sensors
    else:
        measurements = _fit(
            "measurements",
            settings.measurements,
            default=PAPER_MEASUREMENTS if synthetic else round(sensors / 5 / settings.caches),
            pool=min(len(covered) for covered in coverage),
            pool_name="the smallest coverage",
        )
    pools = AnchorPlan(settings.seed, coverage, sensors, 0, settings.anchor_strategy)
    anchors = _fit(
        "anchors",
        settings.anchors,
        default=PAPER_ANCHORS if synthetic else int(np.ceil(sensors / 4)),
        pool=min((len(pools.pool(*edge)) for edge in graph.edges), default=sensors),
        pool_name=f"the smallest pool of the {settings.anchor_strategy} strategy",
    )
    return Network(
        ids,
        positions,
        graph,
        sites,
        SamplePlan(settings.seed, coverage, measurements),
        AnchorPlan(settings.seed, coverage, sensors, anchors, settings.anchor_strategy),
    )


def _fit(name: str, given: int | None, *, default: int, pool: int, pool_name: str) -> int:
    """A default shrinks to fit its pool; a value that the user gave has to fit."""
    if given is None:
        return max(1, min(default, pool))
    if given > pool:
        raise InputError(
            f"{name} = {given} is more than the {pool} sensors in {pool_name}: use at most {pool}"
        )
    return given
