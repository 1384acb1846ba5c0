"""Is a finished folder what the inline driver makes of the same losses?"""

import dataclasses
import itertools

import numpy as np

from cachenet.sim.runtime.inline import InlineDriver
from cachenet.world.graph import Graph
from tests.helpers import estimates_of, rows_of, summary_of

_SAME_WHEN_NOTHING_IS_LOST = ("field.csv", "std.csv", "sampled.csv", "flags.csv")


def audit(experiment, out, calm, claims):
    """Yields findings. `calm` is the folder of an undisturbed run."""
    rows, estimates = rows_of(out / "windows.csv"), estimates_of(out)
    counts = {len(estimates), summary_of(out)["windows"], len(experiment.starts)}
    if len(counts) > 1 or [int(row["window"]) for row in rows] != list(range(len(estimates))):
        yield f"lost window: windows.csv has {[row['window'] for row in rows]}"
        return
    if not all((out / "windows.csv").read_bytes().startswith(claim) for claim in claims):
        yield "lost window: a resume changed one that the checkpoint had claimed"
    degraded = [row["status"] == "degraded" for row in rows]
    if not any(degraded):
        for name in _SAME_WHEN_NOTHING_IS_LOST:
            if _content(out / name) != _content(calm / name):
                yield f"inexact: {name} differs from an undisturbed run's"
    # Two networks may give the same estimates and leave different states, so all are followed.
    pasts = {()}
    for index, start in enumerate(experiment.starts):
        pasts = {
            tuple(sorted(after.items()))
            for past in pasts
            for after in _replay(experiment, start, dict(past), estimates[index], degraded[index])
        }
        if not pasts:
            yield f"inexact: no network of the caches that were there gives window {index}"
            return


def _content(path):
    return path.read_bytes() if path.exists() else None


def _replay(experiment, start, states, estimates, degraded):
    """Yields the states after the window, from each network that gives these very estimates.

    The folder tells which caches took part, but not which links, so each choice is tried.
    """
    job, samples = experiment.job, experiment.samples(start, experiment.truth(start))
    present = [cache for cache in job.graph.caches if not np.isnan(estimates[cache]).all()]
    for graph in _networks(job.graph, present) if degraded else [job.graph]:
        after = dict(states)
        for part in graph.parts():
            driver = InlineDriver(dataclasses.replace(job, graph=part))
            driver.restore(states)
            solution = driver.solve(start, samples)
            fields = {cache: each.field for cache, each in solution.estimates.items()}
            if not all(np.array_equal(fields.get(c), estimates[c].ravel()) for c in part.caches):
                break
            after |= {c: state for c, state in solution.states.items() if c in part.caches}
        else:
            yield after
            if not job.method.stateful:
                return


def _networks(whole, present):
    edges = Graph.of(present, whole.edges).edges
    for count in range(len(edges), -1, -1):
        for kept in itertools.combinations(edges, count):
            if present and (graph := Graph.of(present, kept)) != whole:
                yield graph
