"""cosr-fast against independent optima, against Algorithm 1, and at its limits."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

import cachenet
from cachenet.recovery.interface import Status
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples
from tests.helpers import weather
from tests.reference import NAMES, load_case

PRIORS = ["sparse", "weighted", "gaussian"]
pytestmark = pytest.mark.filterwarnings("ignore:.* windows (hit|spent)")


def run(**settings):
    return cachenet.run(**{"method": "cosr-fast", "backend": "inline", "windows": 1} | settings)


def first_window(**settings):
    experiment = prepare(build_scenario({"method": "cosr-fast"} | settings))
    return experiment.job, experiment.samples(0, experiment.truth(0))


def anchored_problem(job, samples):
    """(Ψ, A, b): the constraints on all caches' coefficients, as A z = b."""
    problem, caches = job.problem, np.eye(len(samples))
    psi = functools.reduce(np.kron, [problem.prior.basis.time, *problem.prior.basis.space])
    rows = [block_diag(*(psi[own.entries] for own in samples.values()))]
    for low, high in job.graph.edges:
        anchors = problem.anchor_plan.entries(low, high, 0, problem.window)
        rows.append(np.kron(caches[low] - caches[high], psi[anchors]))
    a, y = np.vstack(rows), np.concatenate([own.values for own in samples.values()])
    return psi, a, np.pad(y, (0, len(a) - len(y)))


def fields_of(solution):
    return np.array([solution.estimates[cache].field for cache in sorted(solution.estimates)])


@pytest.mark.parametrize(("name", "bits"), list(zip(NAMES, [2, 1, 16], strict=True)))
def test_a_tight_tolerance_reaches_the_optimum_of_algorithm_1(name, bits):
    case = load_case(name, method="cosr-fast", tolerance=1e-4, bits=bits)
    solution = InlineDriver(case.job).solve(0, case.samples)
    psi, a, b = anchored_problem(case.job, case.samples)
    z = (fields_of(solution) @ psi).ravel()
    assert solution.status is Status.CONVERGED
    assert np.abs(z).sum() == pytest.approx(case.expected["anchored_l1_optimum"], rel=2e-4)
    assert np.linalg.norm(a @ z - b) < 1e-3 * np.linalg.norm(b)


SMALL = {"sensors": 36, "window": 2, "measurements": 3, "anchors": 6, "graph": "ring"}


def test_weighted_optimum():
    job, samples = first_window(**SMALL, prior="weighted", tolerance=1e-4)
    psi, a, b = anchored_problem(job, samples)
    weights = np.tile(job.problem.prior.weights, len(samples))
    best = linprog(np.tile(weights, 2), A_eq=np.hstack([a, -a]), b_eq=b).fun
    z = (fields_of(InlineDriver(job).solve(0, samples)) @ psi).ravel()
    assert weights @ np.abs(z) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("trouble", ["none", "no samples", "alone", "shared sensors"])
def test_gaussian_optimum(trouble):
    overlap = 1.0 if trouble == "shared sensors" else 0.0
    job, samples = first_window(**SMALL, prior="gaussian", tolerance=1e-8, overlap=overlap)
    if trouble == "no samples":
        samples[2] = Samples(samples[2].entries[:0], samples[2].values[:0])
    if trouble == "alone":
        job, samples = replace(job, graph=Graph.of([0], [])), {0: samples[0]}
    psi, a, b = anchored_problem(job, samples)
    deviations = np.tile(job.problem.prior.weights**-0.5, len(samples))
    z = deviations * np.linalg.lstsq(a * deviations, b)[0]
    solution = InlineDriver(job).solve(0, samples)
    assert solution.status is Status.CONVERGED
    np.testing.assert_allclose(fields_of(solution), z.reshape(len(samples), -1) @ psi.T, atol=1e-4)


def test_the_papers_error_for_far_fewer_bytes():
    def means(**settings):
        summaries = [run(seed=seed, **settings).summary for seed in range(200, 220)]
        return np.mean([(each["nmse"], each["bytes"]["overhead"]) for each in summaries], axis=0)

    paper = means(method="cosr-aa")
    assert (means() / paper < [1.1, 1 / 300]).all()
    assert (means(prior="gaussian") / paper < [0.1, 1 / 300]).all()
    assert (means(prior="gaussian", byte_budget=1000) / paper < [1, 1 / 1000]).all()


def test_algorithm_1s_error_on_scattered_stations():
    readings, positions = weather(sensors=60)
    data = {"readings": readings, "positions": positions, "windows": 4, "stride": 7}
    fast, paper = run(**data).summary, run(**data, method="cosr-aa").summary
    assert fast["rmse"] < 1.05 * paper["rmse"]
    assert fast["rounds"] <= 4 * 20


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("scale", "offset"), [(1000, 0), (1e-9, 0), (1.8, 101_325)])
def test_units_do_not_matter(prior, scale, offset):
    readings, positions = weather()
    plain, converted = (
        run(readings=table, positions=positions, prior=prior)
        for table in (readings, readings * scale + offset)
    )
    np.testing.assert_allclose((converted.estimates - offset) / scale, plain.estimates, atol=1e-6)
    assert converted.summary["bytes"] == plain.summary["bytes"]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("level", [0.0, 1013.1])
def test_a_constant_field_comes_back(prior, level):
    readings, positions = weather()
    result = run(readings=np.full_like(readings, level), positions=positions, prior=prior)
    assert result.summary["status"] == "converged"
    np.testing.assert_allclose(result.estimates, level, rtol=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"encryption": "curve", "bits": 3, "anchors": 7},
        {"standardise": True, "graph": "star", "anchor_strategy": "global", "bits": 16},
        {"caches": 1},
    ],
)
def test_a_byte_budget_is_kept_and_used(settings):
    settings = settings | {"tolerance": 1e-12}
    with pytest.raises(cachenet.InputError, match=r"byte_budget = 1 .* at least \d+") as refusal:
        run(byte_budget=1, **settings)
    least = int(str(refusal.value).split("at least ")[1].split(",")[0])
    with pytest.raises(cachenet.InputError):
        run(byte_budget=least - 1, **settings)
    for budget in (least, least + 1, 2 * least, 3 * least - 1, 7 * least):
        summary = run(byte_budget=budget, **settings).summary
        assert budget - 2 * least < summary["bytes"]["overhead"] <= budget
        assert summary["status"] == "round_limit"


def test_the_parts_of_a_split_graph_share_the_budget():
    job, samples = first_window(graph="line", byte_budget=3000, tolerance=1e-12)
    parts = Graph.of(range(4), [(0, 1), (2, 3)]).parts()
    solutions = [InlineDriver(replace(job, graph=part)).solve(0, samples) for part in parts]
    assert 1500 < sum(each.ledger.totals()["overhead"] for each in solutions) <= 3000


def test_an_edge_with_few_anchors_does_not_ring_for_ever():
    tiny = {"sensors": 4, "graph": "star", "anchors": 1, "anchor_strategy": "global"}
    summary = run(**tiny, overlap=0.5, history=15, seed=40, max_rounds=200).summary
    assert summary["status"] == "converged"


def test_a_generous_budget_changes_nothing():
    np.testing.assert_array_equal(run(byte_budget=10**9).estimates, run().estimates)


@pytest.mark.parametrize("limit", [1, 3, 13])
def test_round_limit(limit):
    summary = run(max_rounds=limit, tolerance=1e-9).summary
    assert (summary["rounds"], summary["status"]) == (limit, "round_limit")


def test_tolerance_and_bits_set_the_cost():
    rounds = [run(tolerance=tolerance).summary["rounds"] for tolerance in (0.5, 0.05, 0.005)]
    assert rounds[0] < rounds[1] < rounds[2]
    for bits in (1, 4):
        payloads = [
            run(bits=bits, max_rounds=limit).summary["bytes"]["payload"] for limit in (1, 2)
        ]
        assert payloads[1] - payloads[0] == 12 * (1 + -(-100 * bits // 8))


def test_a_rough_field_stops_early_at_no_loss():
    readings, positions = weather(sensors=60)
    readings += np.random.default_rng(2).normal(0, 1, readings.shape)
    data = {"readings": readings, "positions": positions, "windows": 4, "stride": 7}
    early, late = run(**data).summary, run(**data, tolerance=1e-3).summary
    assert early["rounds"] <= 4 * 11
    assert early["rmse"] < 1.01 * late["rmse"]
    assert run(prior="gaussian").summary["rounds"] == 16


def test_a_window_does_not_depend_on_the_one_before():
    np.testing.assert_array_equal(run(windows=2).estimates[1], run(start=1).estimates[0])


@pytest.mark.parametrize("prior", ["sparse", "gaussian"])
def test_both_drivers_agree(prior):
    settings = {"prior": prior, "windows": 2, "history": 30, "standardise": True, "loss": 0.1}
    inline, processes = run(**settings), run(**settings, backend="processes")
    np.testing.assert_array_equal(processes.estimates, inline.estimates)
    assert processes.summary["bytes"] | {"harness": 0} == inline.summary["bytes"]


def test_ten_thousand_sensors():
    summary = run(sensors=10_000, measurements=500, anchors=2500, prior="weighted").summary
    assert summary["status"] == "converged"
    assert summary["nmse"] < 0.01
