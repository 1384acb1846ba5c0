from dataclasses import replace

import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cachenet
from cachenet.recovery.interface import Status
from cachenet.recovery.tree import spanning_tree
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples
from tests.helpers import weather
from tests.oracles import BASELINES, experiment, first_samples, kriged, pooled

NO_SAMPLES = Samples(np.arange(0), np.zeros(0))
SMALL = {"sensors": 36, "window": 2, "measurements": 2, "prior": "gaussian"}


def expected_estimates(method, problem, samples):
    """Each method's definition, with dense kriging."""
    if method in ("centralized", "flood"):
        return dict.fromkeys(samples, kriged(problem.prior, pooled(samples.values())))
    local = {cache: kriged(problem.prior, own) for cache, own in samples.items()}
    informed = [cache for cache, own in samples.items() if len(own.entries)]
    if method == "local":
        return local
    if method == "average":
        return dict.fromkeys(samples, np.mean([local[cache] for cache in informed], axis=0))
    fields = {cache: field.reshape(problem.window, -1).copy() for cache, field in local.items()}
    patched = {}
    for sensor in range(problem.sensors):
        if covering := [c for c in informed if sensor in problem.anchor_plan.coverage[c]]:
            patched[sensor] = np.mean([fields[cache][:, sensor] for cache in covering], axis=0)
    for cache, field in fields.items():
        if cache not in informed:
            field[:] = np.mean(list(patched.values()), axis=0)[:, None]
        field[:, list(patched)] = np.transpose(list(patched.values()))
    return {cache: field.ravel() for cache, field in fields.items()}


@st.composite
def connected_parts(draw):
    """Some of 9 caches, as a fault may leave them: a random tree and a few more edges."""
    caches = draw(st.lists(st.integers(0, 8), min_size=1, unique=True))
    edges = [(cache, draw(st.sampled_from(caches[:n]))) for n, cache in enumerate(caches) if n]
    pairs = draw(st.lists(st.tuples(st.sampled_from(caches), st.sampled_from(caches))))
    return Graph.of(caches, edges + [(a, b) for a, b in pairs if a != b])


@pytest.mark.parametrize("method", BASELINES)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(connected_parts(), st.sampled_from([0, 1.5]), st.sets(st.integers(0, 8), max_size=3))
def test_each_method_meets_its_definition_on_any_graph(method, graph, overlap, idle):
    made = experiment(method=method, caches=9, overlap=overlap, **SMALL)
    samples = {cache: first_samples(made)[cache] for cache in graph.caches}
    samples |= dict.fromkeys(idle.intersection(graph.caches[1:]), NO_SAMPLES)
    solution = InlineDriver(replace(made.job, graph=graph)).solve(0, samples)
    for cache, expected in expected_estimates(method, made.job.problem, samples).items():
        np.testing.assert_allclose(solution.estimates[cache].field, expected, atol=1e-6)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(connected_parts())
def test_sharing_takes_one_message_each_way_on_a_shallow_tree(graph):
    made = experiment(method="flood", caches=9, **SMALL)
    solution = InlineDriver(replace(made.job, graph=graph)).solve(0, first_samples(made))
    tree, whole = (
        networkx.from_dict_of_lists(each.neighbours) for each in (spanning_tree(graph), graph)
    )
    assert networkx.is_tree(tree)
    assert all(whole.has_edge(*edge) for edge in tree.edges)
    assert solution.rounds == networkx.diameter(tree) <= 2 * networkx.radius(whole)
    messages = {(sender, to): count for sender, to, count, *_ in solution.ledger.link_rows()}
    assert messages == dict.fromkeys(tree.to_directed().edges, 1)


@pytest.mark.parametrize("graph", ["complete", "line", "ring"])
@pytest.mark.parametrize(
    ("method", "doubles", "stored"),
    [
        ("flood", 4 * 3 * 5 * (4 + 1 + 1), 80),
        ("average", 3 * 2 * 3 * 400, 20),
        ("partition", 3 * 3 * 400, 20),
        ("local", 0, 20),
    ],
)
def test_the_payload_of_three_windows(graph, method, doubles, stored):
    summary = cachenet.run(
        method=method, graph=graph, windows=3, prior="gaussian", backend="inline"
    ).summary
    assert (summary["bytes"]["payload"], summary["bytes"]["control"]) == (8 * doubles, 0)
    assert summary["readings"] == {"sent": 4 * 5 * 6, "stored_per_cache": stored}


def test_centralized_is_one_round_of_control_bytes():
    summary = cachenet.run(method="centralized", windows=1, backend="inline").summary
    number, bitmap, short_frame, long_frame = 1, 13, 6, 14
    up, down = number + bitmap + 8 * 20 + short_frame, 8 * 400 + long_frame
    assert summary["rounds"] == 1
    assert (summary["bytes"]["peer"], summary["bytes"]["control"]) == (0, 4 * (up + down))


def patchy_weather():
    """One reading in five is missing, and the west is silent for the first five steps."""
    readings, positions = weather(sensors=30, steps=16)
    readings[np.random.default_rng(1).random(readings.shape) < 0.2] = np.nan
    readings[:5, positions[:, 0] < 110] = np.nan
    return {"readings": readings, "positions": positions, "caches": 3, "overlap": 0.3}


@pytest.mark.parametrize(
    ("prior", "stride"), [("sparse", 1), ("weighted", 3), ("gaussian", 4), ("gaussian", 5)]
)
def test_flood_equals_centralized_whatever_it_remembers(prior, stride):
    flood, centralized = (
        cachenet.run(
            method=method,
            prior=prior,
            stride=stride,
            windows=3,
            backend="inline",
            **patchy_weather(),
        )
        for method in ("flood", "centralized")
    )
    assert np.array_equal(flood.estimates, centralized.estimates)


@pytest.mark.parametrize("method", BASELINES)
def test_both_drivers_give_the_same_estimates_and_bytes(method):
    inline, processes = (
        cachenet.run(
            method=method, backend=backend, graph="line", windows=3, loss=0.2, **patchy_weather()
        )
        for backend in ("inline", "processes")
    )
    assert processes.summary["status"] == "converged"
    np.testing.assert_allclose(processes.estimates, inline.estimates, rtol=1e-9)
    for key in ("rounds", "readings"):
        assert processes.summary[key] == inline.summary[key]
    assert processes.summary["bytes"] | {"harness": 0} == inline.summary["bytes"]


@pytest.mark.parametrize("method", BASELINES)
def test_overflow_is_reported_and_never_sent(method):
    made = experiment(method=method, prior="gaussian")
    samples = {
        cache: Samples(own.entries, np.where(own.entries % 2, 1.79e308, -1.79e308))
        for cache, own in first_samples(made).items()
    }
    assert InlineDriver(made.job).solve(0, samples).status is Status.DIVERGED


def test_full_consensus_sends_whole_fields_and_agrees_with_kriging():
    tight = {"primal_tolerance": 1e-10, "dual_tolerance": 1e-10}
    made = experiment(method="full-consensus", graph="line", **SMALL, **tight)
    samples = first_samples(made)
    solution = InlineDriver(made.job).solve(0, samples)
    assert solution.status is Status.CONVERGED
    assert solution.ledger.totals()["payload"] == solution.rounds * 6 * 8 * 72
    expected = kriged(made.job.problem.prior, pooled(samples.values()))
    for estimate in solution.estimates.values():
        np.testing.assert_allclose(estimate.field, expected, atol=1e-3)
