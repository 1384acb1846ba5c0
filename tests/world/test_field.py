"""The synthetic field, coverage, graphs and plans."""

import networkx as nx
import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

from cachenet.recovery.basis import dct_basis
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.coverage import balanced_split
from cachenet.world.graph import Graph, named_graph
from cachenet.world.synthetic import lowpass, synthetic_field


def deployed(**settings):
    return prepare(build_scenario(settings)).network


def test_the_seed_decides_the_field():
    first, again, other = (synthetic_field(build_scenario({"seed": s})) for s in (1, 1, 2))
    np.testing.assert_array_equal(first.readings[:], again.readings[:])
    assert not np.allclose(first.readings[:], other.readings[:])
    rows, columns = np.divmod(np.arange(100), 10)
    np.testing.assert_array_equal(first.positions // 100, np.column_stack([columns, rows]))


def test_the_amplitudes_have_the_papers_statistics():
    def amplitudes(**settings):
        scenario = build_scenario({"steps": 20_000, "sensors": 1} | settings)
        return synthetic_field(scenario).readings.amplitudes

    drift = amplitudes(lowpass=1, markov_stay=1)
    drift -= drift.mean(axis=0)
    assert drift.var() == pytest.approx(1, abs=0.05)
    assert (drift[1:] * drift[:-1]).mean() / drift.var() == pytest.approx(0.9, abs=0.01)
    jumps = amplitudes(source_correlation=1)
    assert np.isclose(jumps[1:], jumps[:-1]).mean() == pytest.approx(0.8, abs=0.01)
    assert len(np.unique(jumps[:, 0].round(8))) == 10


def test_lowpass_keeps_the_lowest_dct_coefficients():
    series = np.random.default_rng(0).standard_normal((50, 3))
    coefficients = scipy.fft.dct(series, axis=0)
    coefficients[5:] = 0
    np.testing.assert_allclose(lowpass(series, 0.1), scipy.fft.idct(coefficients, axis=0))


@pytest.mark.parametrize("side", [3, 10, 13])
def test_the_basis_is_the_three_dimensional_dct(side):
    z, basis = np.random.default_rng(0).standard_normal((4, side, side)), dct_basis(4, side)
    x = scipy.fft.idctn(z, norm="ortho").ravel()
    np.testing.assert_allclose(basis.synthesise(z.ravel()), x, atol=1e-12)
    np.testing.assert_allclose(basis.analyse(x), z.ravel(), atol=1e-12)


@pytest.mark.parametrize(("caches", "rows", "columns"), [(2, 10, 5), (4, 5, 5), (10, 5, 2)])
def test_the_papers_caches_cover_rectangles(caches, rows, columns):
    for covered in deployed(caches=caches).sample_plan.coverage:
        assert (len(set(covered // 10)), len(set(covered % 10))) == (rows, columns)
        assert len(covered) == rows * columns


@given(st.integers(1, 30), st.integers(0, 60), st.integers(0, 99))
def test_any_split_is_balanced_and_whole(caches, more, seed):
    positions = np.random.default_rng(seed).integers(0, 9, (caches + more, 2)).astype(float)
    coverage = balanced_split(positions, caches)
    assert sorted(np.concatenate(coverage)) == list(range(len(positions)))
    assert np.ptp([len(covered) for covered in coverage]) <= 1


def test_overlap_adds_to_each_coverage():
    plain, wider = (deployed(overlap=share).sample_plan.coverage for share in (0, 0.2))
    assert all(set(a) < set(b) and len(b) == 30 for a, b in zip(plain, wider, strict=True))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("complete", nx.complete_graph(12)),
        ("ring", nx.cycle_graph(12)),
        ("line", nx.path_graph(12)),
        ("star", nx.star_graph(11)),
        ("grid", nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4))),
    ],
)
def test_named_graphs(name, expected):
    assert nx.utils.edges_equal(named_graph(name, np.zeros((12, 2)), None).edges, expected.edges)


@given(st.integers(1, 20), st.integers(0, 99))
def test_the_geometric_graph_is_connected(caches, seed):
    graph = named_graph("geometric", np.random.default_rng(seed).random((caches, 2)), None)
    assert nx.is_connected(nx.Graph(graph.neighbours))


@given(st.integers(0, 99))
def test_parts_are_the_connected_components(seed):
    random = nx.gnp_random_graph(9, 0.2, seed)
    parts = Graph.of(random.nodes, random.edges).parts()
    assert [set(part.caches) for part in parts] == list(nx.connected_components(random))


def test_overlapping_windows_share_samples_and_anchors():
    experiment = prepare(build_scenario({}))
    first, second = (experiment.samples(s, experiment.truth(s))[2] for s in (0, 1))
    np.testing.assert_array_equal(first.entries[5:] - 100, second.entries[:-5])
    np.testing.assert_array_equal(first.values[5:], second.values[:-5])
    assert set(first.entries % 100) <= set(experiment.network.sample_plan.coverage[2])
    plan = experiment.network.anchor_plan
    np.testing.assert_array_equal(plan.entries(0, 1, 0, 4)[25:] - 100, plan.entries(1, 0, 1, 3))


@pytest.mark.parametrize(
    ("strategy", "within_union", "shared"),
    [("union", True, False), ("pairwise", False, False), ("global", False, True)],
)
def test_anchor_strategies(strategy, within_union, shared):
    plan = deployed(anchor_strategy=strategy).anchor_plan
    anchors = plan.entries(0, 1, 0, 4)
    assert len(set(anchors)) == 4 * 25
    assert (set(anchors % 100) <= {*plan.coverage[0], *plan.coverage[1]}) == within_union
    assert np.array_equal(anchors, plan.entries(2, 3, 0, 4)) == shared
