"""The sums of errors, against figures worked out by hand."""

import numpy as np
import pytest

from cachenet.world.scores import ErrorSums, score

ERRORS = np.array([[3, np.nan, np.nan], [-4, 1, np.nan]])
STD = np.array([[2, 1, 1], [2, np.nan, 1]])


def test_missing_errors_and_deviations_are_left_out():
    sums = ErrorSums.of(ERRORS, STD)
    assert (sums.bias, sums.mae, sums.cover) == (0, 8 / 3, 0.5)
    assert sums.rmse == pytest.approx((26 / 3) ** 0.5)
    assert ErrorSums.of(ERRORS[0], STD[0]).plus(ErrorSums.of(ERRORS[1], STD[1])) == sums


def test_a_sensor_without_errors_has_no_score():
    sums = ErrorSums.of(ERRORS, STD, axis=0)
    np.testing.assert_allclose(sums.rmse, [12.5**0.5, 1, np.nan])
    np.testing.assert_array_equal(sums.cover, [0.5, np.nan, np.nan])


def test_nmse_is_over_all_readings_and_rmse_over_the_unsampled():
    truth, sampled = np.array([1, 2, np.nan, 2]), np.array([True, False, False, False])
    errors = score(np.array([2, 5, 7, np.nan]), truth, sampled)
    assert (errors.nmse, errors.rmse) == (2, 3)
