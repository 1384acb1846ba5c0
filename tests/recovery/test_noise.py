"""Fitting the noise: against kriging that knows the truth's covariance, and on odd windows."""

import numpy as np
import pytest
from pytest import approx

from cachenet import run
from cachenet.plugin import Samples, recover_window
from tests.oracles import experiment, finished, first_samples, pooled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def mean_of(measure, seeds=3, **settings):
    given = {"method": "centralized", "prior": "gaussian", "windows": 2, "stride": 4} | settings
    runs = [run(seed=2000 + seed, backend="inline", **given) for seed in range(seeds)]
    return np.mean([each.summary[measure] for each in runs])


def solved(samples, fit_noise=True, **settings):
    problem = experiment(method="centralized", **{"prior": "gaussian"} | settings).job.problem
    return finished(recover_window(problem, samples, fit_noise=fit_noise))


@pytest.mark.parametrize(("sensors", "count"), [(100, 120), (225, 450)])
def test_it_comes_near_kriging_that_knows_the_covariance(sensors, count):
    problem = experiment(method="centralized", prior="gaussian", sensors=sensors).job.problem
    squares = ((problem.positions[:, None] - problem.positions) ** 2).sum(axis=2)
    lags = np.abs(np.arange(4)[:, None] - np.arange(4))
    covariance = np.kron(0.9**lags, np.exp(-squares / 600**2))
    root = np.linalg.cholesky(covariance + 1e-8 * np.eye(problem.size))
    random, own, best, variances = np.random.default_rng(0), [], [], []
    for _ in range(1200 // count):
        truth = root @ random.normal(size=problem.size)
        seen = np.sort(random.choice(problem.size, count, replace=False))
        y = truth[seen] + 0.4 * random.normal(size=count)
        estimate = finished(recover_window(problem, Samples(seen, y), fit_noise=True))
        pull = np.linalg.solve(covariance[np.ix_(seen, seen)] + 0.16 * np.eye(count), y)
        own.append((estimate.field - truth) ** 2)
        best.append((covariance[:, seen] @ pull - truth) ** 2)
        variances.append(estimate.std**2)
    assert np.mean(own) < 1.3 * np.mean(best)
    assert 0.6 < np.mean(own) / np.mean(variances) < 1.3


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"history": 60},
        {"kernel_form": "large"},
        {"method": "flood", "flood_bits": 6},
    ],
)
def test_it_has_a_quarter_of_the_error_at_five_decibels(settings):
    plain, fitted = (mean_of("nmse", snr=5, fit_noise=each, **settings) for each in (False, True))
    assert fitted < plain / 4


@pytest.mark.parametrize("prior", ["sparse", "weighted"])
def test_it_helps_the_other_priors(prior):
    plain, fitted = (mean_of("nmse", snr=5, fit_noise=each, prior=prior) for each in (False, True))
    assert fitted < plain / 2


def test_it_does_no_harm_without_noise():
    assert mean_of("nmse", fit_noise=True) < mean_of("nmse")


def test_flood_gets_what_centralized_gets():
    settings = {"fit_noise": True, "snr": 10, "windows": 2, "backend": "inline"}
    first, second = (run(method=each, **settings) for each in ("centralized", "flood"))
    assert np.array_equal(first.estimates, second.estimates)


@pytest.mark.parametrize("values", [[], [3.0], [1.0, 2.0, 4.0, 3.0, 7.0], [5.0] * 30, [0.0] * 30])
def test_samples_that_cannot_tell_the_noise_are_passed_through(values):
    samples = Samples(7 * np.arange(len(values)), np.array(values))
    assert np.array_equal(solved(samples).field, solved(samples, fit_noise=False).field)


@pytest.mark.parametrize(("offset", "unit"), [(1e5, 1.0), (0, 1e-200), (0, 1e200)])
def test_the_unit_does_not_matter(offset, unit):
    samples = pooled(first_samples(experiment(snr=10)).values())
    plain = solved(samples, standardise=True)
    other = solved(Samples(samples.entries, offset + unit * samples.values), standardise=True)
    assert (other.field - offset) / unit == approx(plain.field, abs=1e-6)
    assert other.std / unit == approx(plain.std, abs=1e-6)


def test_a_window_that_is_dry_but_for_one_corner():
    entries = np.arange(0, 3600, 5)
    estimate = solved(Samples(entries, np.where(entries % 900 < 6, 2.0, 0.0)), sensors=900)
    assert estimate.field[0] > 1
    assert np.abs(estimate.field.reshape(4, 30, 30)[:, 20:]).max() < 0.05
