"""The kernels against scikit-learn's, and their fit against a general optimiser."""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import RBF, Matern

from cachenet.plugin import distances, gaussian_kernels, mackay_step, squared_distances
from cachenet.spatial.fitting import KernelMixture
from cachenet.spatial.kernels import matern

PLACES = np.random.default_rng(0).random((40, 2))


def test_the_kernels_are_those_of_scikit_learn():
    np.testing.assert_allclose(matern(distances(PLACES, PLACES), 0.3), Matern(0.3, nu=1.5)(PLACES))
    constant, short = gaussian_kernels(squared_distances(PLACES, PLACES), np.array([np.inf, 0.3]))
    np.testing.assert_allclose(short, RBF(0.3 / 2**0.5)(PLACES), atol=1e-15)
    assert (constant == 1).all()


def test_mackays_rule_ends_at_the_likeliest_weights():
    kernels, weights = np.array([RBF(0.3)(PLACES), np.eye(40)]), np.ones(2)
    y = np.random.default_rng(1).multivariate_normal(np.zeros(40), 3 * kernels[0] + kernels[1] / 4)
    for _ in range(100):
        inverse = np.linalg.inv(np.tensordot(weights, kernels, 1))
        found, expected = kernels @ (inverse @ y) @ (inverse @ y), np.tensordot(kernels, inverse)
        weights = mackay_step(weights, weights * found, weights * expected, 0.5)
    best = minimize(
        lambda logs: -multivariate_normal.logpdf(y, cov=np.tensordot(np.exp(logs), kernels, 1)),
        np.zeros(2),
    )
    np.testing.assert_allclose(weights, np.exp(best.x), rtol=1e-3)


def test_earlier_weights_count_as_their_samples_do():
    # Alone, these two samples would give a weight of 4.
    pooled = mackay_step(np.ones(1), np.array([8.0]), np.array([2.0]), 0, earlier=(8.0, 6.0))
    assert pooled == (2 * 4 + 6 * 8) / 8


def test_a_mixture_learns_a_covariance_and_finds_the_noisy_sensor():
    truth = 2 * Matern(0.4, nu=1.5)(PLACES) + np.diag([2] + 39 * [0.1])
    mixture = KernelMixture(PLACES, np.ones(1))
    mixture.fit(truth[None], np.array([1000.0]), 100)
    np.testing.assert_allclose(mixture.covariance(0), truth, atol=0.3)
    assert mixture.noise[0] > 10 * mixture.noise[1:].max()
