"""Kriging's error bars, against the dense formula and against fields drawn from the prior."""

import numpy as np
import pytest

import cachenet
from cachenet.recovery.uncertainty import kriging_std
from cachenet.world.plans import Samples
from tests.helpers import weather
from tests.oracles import dense_covariance, experiment, finished, first_samples, kriged, pooled


def window(**settings):
    made = experiment(prior="gaussian", **settings)
    return made.job.problem, pooled(first_samples(made).values())


def std_of(problem, samples, centre=False):
    return finished(kriging_std(problem.prior, problem.positions, samples, centre))


def conditional_variance(k, seen, targets):
    cross = k[np.ix_(seen, targets)]
    return k[targets, targets] - (cross * np.linalg.solve(k[np.ix_(seen, seen)], cross)).sum(0)


@pytest.mark.parametrize("history", [None, 60])
def test_one_step_is_the_dense_variance_times_the_leave_one_out_scale(history):
    problem, samples = window(window=1, history=history)
    k, seen, squares = dense_covariance(problem.prior), samples.entries, []
    for index, entry in enumerate(seen):
        rest = Samples(np.delete(seen, index), np.delete(samples.values, index))
        error = kriged(problem.prior, rest)[entry] - samples.values[index]
        squares.append(error**2 / conditional_variance(k, rest.entries, [entry]))
    expected = np.sum(squares) / (len(seen) - 2) * conditional_variance(k, seen, range(100))
    np.testing.assert_allclose(std_of(problem, samples) ** 2, expected, atol=1e-10)


@pytest.mark.parametrize("shape", [{}, {"sensors": 256, "measurements": 20}, {"window": 10}])
def test_fields_drawn_from_the_prior_are_covered(shape):
    problem, samples = window(**shape)
    k, seen = dense_covariance(problem.prior), samples.entries
    rest = np.setdiff1d(np.arange(problem.size), seen)
    fields = 7 * np.linalg.cholesky(k) @ np.random.default_rng(0).normal(size=(len(k), 30))
    errors = (k[:, seen] @ np.linalg.solve(k[np.ix_(seen, seen)], fields[seen]) - fields)[rest]
    stds = np.transpose([std_of(problem, Samples(seen, x[seen])) for x in fields.T])
    assert not stds[seen].any()
    assert 0.935 < np.mean(np.abs(errors) < 1.96 * stds[rest]) < 0.965
    ratios = stds[rest].mean(axis=1) / (7 * np.sqrt(conditional_variance(k, seen, rest)))
    assert np.median(ratios) == pytest.approx(1, abs=0.06)
    assert 0.9 < ratios.min() < ratios.max() < 1.5


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1.8, 1013)])
def test_units_do_not_matter(scale, offset):
    problem, samples = window()
    other = std_of(problem, Samples(samples.entries, samples.values * scale + offset), True)
    np.testing.assert_allclose(other / scale, std_of(problem, samples, True), rtol=1e-6)


@pytest.mark.parametrize("values", [[], [1.0, 2.0, 4.0], [5.0] * 30])
def test_samples_that_cannot_tell_a_scale_give_none(values):
    assert std_of(window()[0], Samples(np.arange(len(values)), np.array(values)), True) is None


def test_flood_and_centralized_give_the_same_error_bars_for_no_bytes():
    readings, positions = weather(sensors=60, steps=120)
    data = {"readings": readings, "positions": positions, "windows": 30, "stride": 4}
    flood, centralized, sparse = (
        cachenet.run(method=method, prior=prior, backend="inline", **data)
        for method, prior in (("flood", None), ("centralized", None), ("centralized", "weighted"))
    )
    np.testing.assert_array_equal(flood.std, centralized.std)
    assert 0.9 < flood.summary["cover"] < 0.98
    assert sparse.summary["cover"] is None
    assert sparse.summary["bytes"] == centralized.summary["bytes"]
