import tracemalloc

import numpy as np
import pytest

import cachenet
from cachenet.recovery import covariance, solver
from cachenet.recovery.interface import Status
from cachenet.world.plans import Samples
from tests.oracles import (
    dense_basis,
    experiment,
    finished,
    first_samples,
    highs_optimum,
    kriged,
    pooled,
)


def recover(prior, samples, centre=False):
    return finished(solver.recover(prior, samples, centre))


def window(**settings):
    made = experiment(**settings)
    return made.job.problem.prior, pooled(first_samples(made).values())


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("prior_name", ["sparse", "weighted"])
@pytest.mark.parametrize("shape", [{}, {"caches": 1}, {"sensors": 169, "window": 1}])
def test_pursuit_is_within_a_thousandth_of_highs(seed, prior_name, shape):
    prior, samples = window(seed=seed, prior=prior_name, **shape)
    estimate = recover(prior, samples)
    penalty = prior.weights @ np.abs(dense_basis(prior).T @ estimate.field)
    assert estimate.status is Status.CONVERGED
    assert np.array_equal(estimate.field[samples.entries], samples.values)
    assert 1 - 1e-6 <= penalty / highs_optimum(prior, samples) <= 1.001


@pytest.mark.parametrize(
    "settings", [{}, {"measurements": 24}, {"caches": 1}, {"kernel_nugget": 1e-9}, {"history": 60}]
)
@pytest.mark.parametrize(("centre", "factored"), [(False, 0), (True, 0), (True, 400)])
def test_kriging_equals_the_dense_formula(settings, centre, factored, monkeypatch):
    monkeypatch.setattr(covariance, "MAX_FACTORED", factored)
    prior, samples = window(prior="gaussian", **settings)
    estimate = recover(prior, samples, centre)
    assert estimate.status is Status.CONVERGED
    expected = kriged(prior, samples, samples.values.mean() if centre else 0.0)
    np.testing.assert_allclose(estimate.field, expected, atol=1e-5)


@pytest.mark.parametrize("history", [None, 60])
def test_a_factored_covariance_needs_one_step(history, monkeypatch):
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 1)
    prior, samples = window(prior="gaussian", measurements=12, history=history)
    assert recover(prior, samples).status is Status.CONVERGED


@pytest.mark.parametrize("prior_name", ["sparse", "weighted", "gaussian"])
class TestWithEveryPrior:
    @pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (0.001, 1013)])
    def test_units_do_not_matter(self, prior_name, scale, offset):
        prior, samples = window(prior=prior_name)
        other = recover(prior, Samples(samples.entries, samples.values * scale + offset), True)
        np.testing.assert_allclose(
            (other.field - offset) / scale, recover(prior, samples, True).field, atol=1e-5
        )

    @pytest.mark.parametrize("level", [0.0, -0.1, 1013.25])
    def test_a_constant_field_comes_back_exactly(self, prior_name, level):
        prior, samples = window(prior=prior_name)
        constant = Samples(samples.entries, np.full(len(samples.entries), level))
        assert (recover(prior, constant, True).field == level).all()

    @pytest.mark.parametrize("count", [1, 2, 399, 400])
    def test_any_number_of_samples_will_do(self, prior_name, count):
        made = experiment(prior=prior_name)
        samples = Samples(np.arange(count), made.truth(0).ravel()[:count])
        assert recover(made.job.problem.prior, samples).status is Status.CONVERGED

    def test_running_out_of_iterations_is_reported(self, prior_name, monkeypatch):
        monkeypatch.setattr(solver, "MAX_ITERATIONS", 3)
        monkeypatch.setattr(covariance, "MAX_FACTORED", 0)
        assert recover(*window(prior=prior_name)).status is Status.ROUND_LIMIT
        with pytest.warns(UserWarning, match="1 of 1 windows hit the solver's own limit"):
            cachenet.run(method="flood", prior=prior_name, windows=1, backend="inline")


def test_ten_thousand_sensors_need_only_a_few_vectors():
    made = experiment(sensors=10_000, measurements=500)
    samples, truth = pooled(first_samples(made).values()), made.truth(0).ravel()
    tracemalloc.start()
    field = recover(made.job.problem.prior, samples).field
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 30 * truth.nbytes
    assert np.sum((field - truth) ** 2) < 0.02 * np.sum(truth**2)
