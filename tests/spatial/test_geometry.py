"""Distances, spread points and median splits, against SciPy and direct searches."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from cachenet.plugin import distances, farthest_points, median_splits, squared_distances

PLACES = np.random.default_rng(0).random((60, 2)) * [3, 1]


def test_distances_are_euclidean_along_leading_axes_too():
    sets = PLACES.reshape(3, 20, 2)
    expected = np.array([cdist(each, PLACES[:7]) for each in sets])
    np.testing.assert_allclose(distances(sets, PLACES[:7]), expected)
    np.testing.assert_allclose(squared_distances(sets, PLACES[:7]), expected**2)


def test_each_spread_point_is_the_farthest_from_those_before_it():
    order = farthest_points(PLACES, 20)
    assert order[0] == cdist([(PLACES.min(0) + PLACES.max(0)) / 2], PLACES).argmin()
    for rank in range(1, 20):
        assert order[rank] == cdist(PLACES, PLACES[order[:rank]]).min(axis=1).argmax()


@pytest.mark.parametrize(("count", "order"), [(0, []), (2, [2, 0]), (9, [2, 0, 3, 1, 4])])
def test_ties_go_to_the_lower_number_and_no_point_comes_twice(count, order):
    line = np.array([[0.0, 0], [0, 0], [1, 0], [2, 0], [1, 0]])
    assert farthest_points(line, count).tolist() == order


def test_median_splits_cut_across_the_longer_side():
    west, east = median_splits(PLACES, lambda part: len(part) <= 30)
    assert len(west) == len(east) and PLACES[west, 0].max() < PLACES[east, 0].min()
    singles = median_splits(PLACES, lambda part: False)
    assert len(singles) == 60 and set(np.concatenate(singles[:30])) == set(west)
