"""Kriging against scikit-learn and PyKrige, and inverse distance against scikit-learn."""

import numpy as np
import pytest
from pykrige.ok import OrdinaryKriging
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.neighbors import KNeighborsRegressor

from cachenet.plugin import Kriging, distances, inverse_distance, krige, squared_distances

RANDOM = np.random.default_rng(0)
# With so many samples, the factor is inverted by halves.
SAMPLES, TARGETS = RANDOM.random((75, 2)), RANDOM.random((6, 2))
VALUES = RANDOM.normal(size=(75, 3))
AMONG = np.exp(-distances(SAMPLES, SAMPLES)) + 0.1 * np.eye(75)
ACROSS = np.exp(-distances(SAMPLES, TARGETS))


@pytest.mark.parametrize("values", [VALUES, VALUES[:, 0]], ids=["columns", "a vector"])
def test_simple_kriging_is_a_gaussian_process(values):
    process = GaussianProcessRegressor(Matern(1, nu=0.5), alpha=0.1, optimizer=None)
    means, std = process.fit(SAMPLES, values).predict(TARGETS, return_std=True)
    kriging = Kriging.of(AMONG)
    factored = kriging.weights(ACROSS).T @ values, kriging.explained(ACROSS)
    for estimates, explained in (krige(AMONG, ACROSS, values), factored):
        np.testing.assert_allclose(estimates, means)
        np.testing.assert_allclose(1 - explained, std.reshape(6, -1)[:, 0] ** 2)


def test_ordinary_kriging_is_that_of_pykrige():
    variogram = {"psill": 1, "range": 3, "nugget": 0.1}
    model = OrdinaryKriging(*SAMPLES.T, VALUES[:, 0], "exponential", variogram)
    means, variances = model.execute("points", *TARGETS.T)
    kriging = Kriging.of(AMONG, ordinary=True)
    np.testing.assert_allclose(VALUES[:, 0] @ kriging.weights(ACROSS), means)
    np.testing.assert_allclose(1.1 - kriging.explained(ACROSS), variances)


def test_leaving_out_by_the_inverse_equals_leaving_out():
    weights, variances = Kriging.of(AMONG, ordinary=True).left_out()
    system = np.block([[AMONG[1:, 1:], np.ones((74, 1))], [np.ones((1, 74)), 0]])
    right = np.append(AMONG[1:, 0], 1)
    solved = np.linalg.solve(system, right)
    np.testing.assert_allclose(weights[:, 0], [0, *solved[:-1]], atol=1e-9)
    assert variances[0] == pytest.approx(AMONG[0, 0] - solved @ right)


@pytest.mark.parametrize("ordinary", [False, True])
def test_leading_axes_hold_separate_problems(ordinary):
    def answers(among, across, values):
        kriging = Kriging.of(among, ordinary=ordinary)
        at_targets = kriging.weights(across), kriging.explained(across)
        return *at_targets, *kriging.left_out(), *krige(among, across, values)

    other = RBF(0.3)(SAMPLES) + np.eye(75), RBF(0.3)(SAMPLES, TARGETS), VALUES[::-1]
    together = answers(*map(np.stack, zip((AMONG, ACROSS, VALUES), other, strict=True)))
    for both, alone in zip(together, answers(*other), strict=True):
        np.testing.assert_allclose(both[1], alone, atol=1e-12)


def test_more_targets_than_samples_get_the_same_weights():
    across = np.tile(ACROSS, 13)
    np.testing.assert_allclose(Kriging.of(AMONG).weights(across), np.linalg.solve(AMONG, across))


def test_a_singular_covariance_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        Kriging.of(np.ones((2, 2)))


def test_inverse_distance_weighs_by_the_square_and_honours_a_sample():
    model = KNeighborsRegressor(75, weights=lambda apart: apart**-2).fit(SAMPLES, VALUES[:, 0])
    squares = squared_distances(np.vstack([TARGETS, SAMPLES[4]]), SAMPLES)
    estimates = inverse_distance(squares, VALUES[:, 0])
    np.testing.assert_allclose(estimates[:-1], model.predict(TARGETS))
    assert estimates[-1] == VALUES[4, 0]
