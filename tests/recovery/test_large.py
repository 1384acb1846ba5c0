"""The Gaussian prior of large networks. Small tiles make a small network exercise all of it."""

import tracemalloc

import numpy as np
import pytest

import cachenet
from cachenet.plugin import Method, recover
from cachenet.recovery import large
from cachenet.recovery.covariance import covariance_of
from cachenet.recovery.kernels import build_prior, kernel_of
from cachenet.recovery.settings import PriorSettings
from cachenet.world.plans import Samples
from tests.helpers import weather
from tests.oracles import dense_covariance, finished

READINGS, POSITIONS = weather(sensors=301)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(large, "TILE_SENSORS", 80)
    monkeypatch.setattr(large, "MAX_KNOTS", 60)


def prior_of(positions=POSITIONS, window=2, **given):
    settings = PriorSettings(**{"kernel_form": "large"} | given)
    return build_prior(settings, kernel_of(settings, positions), window, positions, scalable=True)


def dense(prior):
    covariance = finished(covariance_of(prior))
    return np.array([covariance.times(np.array([n]), np.ones(1)) for n in range(prior.size)])


def run(**settings):
    data = {"readings": READINGS, "positions": POSITIONS, "windows": 1, "backend": "inline"}
    return cachenet.run(**data | {"kernel_form": "large"} | settings)


def test_it_is_a_covariance_near_the_kernel_and_exact_within_a_tile(small_tiles):
    k, exact = dense(prior_of()), dense_covariance(prior_of(kernel_form="exact"))
    np.testing.assert_allclose(k, k.T, atol=1e-12)
    np.testing.assert_allclose(k, exact, atol=0.01)
    assert np.linalg.eigvalsh(k).min() > 0.99 * 0.1 * 0.02 / 1.02
    assert (np.abs(k - exact) < 1e-10).sum(axis=1).min() >= 2 * 75


@pytest.mark.parametrize(
    ("positions", "settings", "share"),
    [
        (POSITIONS, {}, 0.2),
        (POSITIONS, {"kernel_length": 5}, 0.9),
        (POSITIONS[:90], {"window": 9, "kernel_nugget": 1e-6}, 0.5),
        (POSITIONS[:20].repeat(9, axis=0), {}, 0.5),
        (np.zeros((3, 2)), {}, 0.5),
    ],
    ids=["default", "short", "long window", "shared places", "one place"],
)
def test_kriging_equals_the_dense_formula(small_tiles, positions, settings, share):
    prior, random = prior_of(positions, **settings), np.random.default_rng(0)
    k, seen = dense(prior), np.flatnonzero(random.random(prior.size) < share)
    values = k[seen] @ random.normal(size=prior.size)
    expected = k[:, seen] @ np.linalg.solve(k[np.ix_(seen, seen)], values)
    estimate = finished(recover(prior, Samples(seen, values), False))
    np.testing.assert_allclose(estimate.field, expected, atol=1e-5)


@pytest.mark.parametrize("method", ["cosr-fast", "flood", "partition"])
def test_the_error_is_that_of_the_exact_prior(small_tiles, method):
    rough, exact = run(method=method).summary, run(method=method, kernel_form="exact").summary
    assert rough["status"] == "converged"
    assert rough["rmse"] == pytest.approx(exact["rmse"], rel=0.02)


def test_both_drivers_agree():
    settings = {"method": "cosr-fast", "caches": 2, "max_rounds": 8, "tolerance": 0.1}
    inline, processes = run(**settings), run(**settings, backend="processes")
    np.testing.assert_array_equal(processes.estimates, inline.estimates)


def test_six_thousand_sensors_need_no_square_matrix():
    readings, positions = weather(sensors=6000, steps=1)
    seen = np.arange(0, 6000, 5)
    tracemalloc.start()
    prior = prior_of(positions, window=1, kernel_form=None)
    field = finished(recover(prior, Samples(seen, readings[0, seen]), True)).field
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 6000 * 6000 * 8 / 4
    assert np.std(field - readings[0]) < 0.11


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"method": "cosr-aa"}, "use --method cosr-fast"),
        ({"method": "flood", "history": 20}, "leave out --history"),
        ({"method": "flood", "kernel_form": "exact"}, "unset kernel_form"),
        ({"method": "flood", "history": 20, "prior": "sparse"}, "use --prior gaussian and leave"),
    ],
)
def test_what_needs_the_eigenvectors_is_refused(settings, remedy):
    with pytest.raises(cachenet.InputError, match=f"at most 5,000 sensors, not 5,041: {remedy}"):
        cachenet.run(**{"sensors": 5041, "prior": "gaussian"} | settings)


def test_a_plug_in_keeps_the_basis_unless_it_says_that_it_is_scalable(monkeypatch):
    class Reading(Method):
        def solve(self, problem, task):
            assert self.scalable != (len(problem.prior.weights) == problem.size)
            return (yield from recover(problem.prior, task.samples, True))

    class Scalable(Reading):
        scalable = True

    monkeypatch.setattr("cachenet.recovery.kernels.LARGE_ABOVE", 100)
    exact, rough = (run(method=each, kernel_form=None) for each in (Reading, Scalable))
    np.testing.assert_allclose(rough.estimates, exact.estimates, atol=1e-4)
    with pytest.raises(cachenet.InputError, match="kernel_form = 'large' does not suit"):
        run(method=Reading)
