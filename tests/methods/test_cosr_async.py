"""cosr-async against independent optima, and against cosr-aa on bad links."""

import contextlib
import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from cachenet import run
from cachenet.methods.cosr_async import _Edge, _packed, _Patience
from cachenet.plugin import MalformedError, Status
from cachenet.sim.runtime.inline import InlineDriver
from tests.helpers import weather
from tests.oracles import dense_covariance, experiment, first_samples
from tests.reference import load_case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@functools.cache
def summary(method, seed=0, **settings):
    return run(method=method, seed=seed, windows=1, backend="inline", **settings).summary


@pytest.mark.parametrize("loss", [0, 0.3])
def test_it_reaches_the_optimum_of_a_linear_programme(loss):
    case = load_case("three-in-a-line", method="cosr-async", tolerance=1e-4, loss=loss)
    solution, prior = InlineDriver(case.job).solve(0, case.samples), case.job.problem.prior
    assert solution.status is Status.CONVERGED
    fields = [solution.estimates[cache].field for cache in case.samples]
    total = sum(prior.penalty(prior.basis.analyse(field)) for field in fields)
    assert total == approx(case.expected["anchored_l1_optimum"], rel=1e-3)
    for low, high, entries in case.job.problem.anchor_plan.fixed:
        assert fields[low][entries] == approx(fields[high][entries], abs=2e-3)


def test_it_reaches_the_gaussian_optimum_around_the_mean_of_all_samples():
    settings = {"sensors": 16, "window": 2, "caches": 3, "measurements": 2, "anchors": 3}
    made = experiment(
        method="cosr-async", graph="line", prior="gaussian", standardise=True, tolerance=1e-8,
        loss=0.3, **settings,
    )  # fmt: skip
    problem, samples = made.job.problem, first_samples(made)
    mean = np.concatenate([own.values for own in samples.values()]).mean()
    pick = np.eye(3 * problem.size).reshape(3, problem.size, -1)
    rows = [pick[cache, own.entries] for cache, own in samples.items()]
    for low, high in made.job.graph.edges:
        anchors = problem.anchor_plan.entries(low, high, 0, problem.window)
        rows.append(pick[low, anchors] - pick[high, anchors])
    rows, covariance = np.concatenate(rows), np.kron(np.eye(3), dense_covariance(problem.prior))
    wanted = np.concatenate([own.values - mean for own in samples.values()])
    wanted = np.pad(wanted, (0, len(rows) - len(wanted)))
    best = mean + covariance @ rows.T @ np.linalg.pinv(rows @ covariance @ rows.T) @ wanted
    estimates = InlineDriver(made.job).solve(0, samples).estimates.values()
    assert np.concatenate([each.field for each in estimates]) == approx(best, abs=1e-5)


@pytest.mark.parametrize(
    "links",
    [{}, {"loss": 0.3}, {"loss": 0.6}, {"loss": 0.3, "awake": 0.5}, {"delay": 2}],
    ids=str,
)
def test_on_bad_links_it_is_as_good_as_algorithm_1_on_perfect_ones(links):
    own = [summary("cosr-async", seed, **links) for seed in range(3)]
    paper = [summary("cosr-aa", seed) for seed in range(3)]
    assert {each["status"] for each in own} == {"converged"}
    assert sum(each["nmse"] for each in own) <= 1.15 * sum(each["nmse"] for each in paper)
    assert not any(each["bytes"]["control"] for each in own)
    spent = [sum(each["bytes"]["overhead"] for each in runs) for runs in (own, paper)]
    assert spent[0] <= spent[1] / 20


@pytest.mark.parametrize(
    "network",
    [{"graph": "ring"}, {"graph": "grid", "caches": 16}, {"prior": "weighted", "caches": 2}],
    ids=str,
)
def test_other_networks(network):
    own = summary("cosr-async", loss=0.3, **network)
    assert own["status"] == "converged"
    assert own["nmse"] <= 1.15 * summary("cosr-aa", **network)["nmse"]


def test_the_unit_of_the_readings_changes_nothing():
    readings, positions = weather()
    common = {"method": "cosr-async", "positions": positions, "windows": 1, "backend": "inline"}
    plain, other = (
        run(readings=each, loss=0.3, **common) for each in (readings, readings / 8 + 1024)
    )
    assert (other.field - 1024) * 8 == approx(plain.field, abs=1e-6)
    assert other.summary["bytes"] == plain.summary["bytes"]


@pytest.mark.parametrize("links", [{}, {"loss": 0.9, "awake": 0.05}])
def test_it_says_when_the_caches_did_not_agree(links):
    stopped = summary("cosr-async", max_rounds=8, **links)
    assert (stopped["status"], stopped["rounds"]) == ("round_limit", 8)
    assert "before all neighbours agreed" in stopped["warnings"][0]


@given(st.lists(st.floats(-1999, 1999), min_size=1, max_size=9), st.floats(1e-9, 1), st.booleans())
def test_a_message_gives_its_values_back_within_half_a_step(values, step, asks):
    q, side = np.array(values), (3.0, -1.5, 2.0) if asks else None
    message = _Edge(np.arange(len(q)), _Patience()).decode(_packed(asks, side, q, step))
    assert (message.asks, message.side) == (asks, side)
    assert np.abs(message.q - q).max() <= step / 2 + 1e-12


@given(st.binary(max_size=40))
def test_noise_is_refused_or_finite(payload):
    with contextlib.suppress(MalformedError):
        q = _Edge(np.arange(3), _Patience()).decode(payload).q
        assert q is None or np.isfinite(q).all()
