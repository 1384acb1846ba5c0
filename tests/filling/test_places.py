"""Estimates where there is no sensor, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import cachenet
from tests.filling.support import cover, fill, holes, rmse, shared_covariance, weather


def test_places_get_near_the_error_of_the_true_model():
    random = np.random.default_rng(0)
    xy, truth = weather(random, 80, 40)
    filled = fill(holes(random, truth[:, :30], 0.05)[0], xy[:30], at=xy[30:])
    covariance = shared_covariance(xy) + 0.01 * np.eye(40)
    best = truth[:, :30] @ np.linalg.solve(covariance[:30, :30], covariance[:30, 30:])
    errors = filled.at - truth[:, 30:]
    assert rmse(errors) < 1.25 * rmse(best - truth[:, 30:])
    assert 0.9 < cover(errors, filled.at_std) < 0.995
    score = filled.summary["place_score"]
    assert score["rmse"] == pytest.approx(rmse(errors), rel=0.35)
    assert score["mae"] < score["idw"]["mae"]


def test_error_bars_allow_for_unlike_heights():
    random, covers = np.random.default_rng(1), []
    for _ in range(12):
        xy, truth = weather(random, 30, 20)
        truth += random.uniform(-8, 8, 20)
        filled = fill(np.where(np.arange(20) < 5, np.nan, truth), xy)
        covers.append(cover((filled.field - truth)[:, :5], filled.field_std[:, :5]))
    assert np.mean(covers) >= 0.9


def test_a_sensors_own_place_gives_its_readings():
    xy, truth = weather(np.random.default_rng(2), 10, 8)
    np.testing.assert_array_equal(fill(truth, xy, at=xy[[3]]).at[:, 0], truth[:, 3])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("west", [4.0, 179.0], ids=["in Europe", "across the date line"])
def test_a_grid_and_places_in_degrees_lie_where_they_say(west):
    random = np.random.default_rng(4)
    lat, east = random.uniform(59.5, 60.5, 30), random.uniform(0, 4, 30)
    ids, wrapped = [f"s{n}" for n in range(30)], (west + east + 180) % 360 - 180
    filled = cachenet.fill(
        readings=pd.DataFrame(np.outer([1, 2, 3], 10 * (lat - 60) + east), columns=ids),
        positions=pd.DataFrame({"sensor": ids, "lat": lat, "lon": wrapped}),
        at=pd.DataFrame({"name": ["town"], "lat": [60.1], "lon": [(west + 182) % 360 - 180]}),
        grid=8,
    )
    assert filled.places == ["town"] and filled.at[0, 0] == pytest.approx(3, abs=0.1)
    assert filled.grid.shape == (3, 4, 8) and list(filled.grid_axes) == ["lat", "lon"]
    up, across = filled.grid_axes["lat"], (filled.grid_axes["lon"] - west) % 360
    assert rmse(filled.grid[0] - (10 * (up[:, None] - 60) + across)) < 0.3
    assert filled.to_xarray().grid.dims == ("time", "lat", "lon")


def test_blank_rows_among_places_are_passed_over(tmp_path):
    (tmp_path / "places.csv").write_text("name,x,y\na,1,2\n  \n,,\nb,3,4\n")
    assert fill([[1, 2]], [[0, 0], [9, 9]], at=tmp_path / "places.csv").places == ["a", "b"]


def test_a_place_far_outside_gets_a_warning():
    xy, truth = weather(np.random.default_rng(5), 5, 6)
    (warning,) = fill(truth, xy, at=np.array([[50, 50], [5000, 50]])).summary["warnings"]
    assert "1 place" in warning and "'1'" in warning


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "no such file"),
        ("", "places.csv"),
        ("name,x,y\n", "places.csv"),
        ("name,height\na,3\n", "places.csv"),
        ("name,x,y\na,1,2\nb,,3\n", "row 3: lacks an id or a coordinate"),
        ("name,x,y\na,#DIV/0!,2\nb,1,3\n", "row 2: lacks"),
        ("name,x,y\na,1,2\n,1,3\n", "row 3: lacks"),
        ("name,x,y\na,1,2\nb,east,3\n", "places.csv"),
        ("name,x,y\na,1,2\na,50,60\n", "places.csv"),
        ("name,x,y\na,1,2\nb,inf,3\n", "places.csv"),
        ("name,lat,lon\na,50,4\n", "the sensors have x and y"),
    ],
)
def test_a_bad_file_of_places_is_refused_before_a_folder_is_made(tmp_path, content, words):
    if content is not None:
        (tmp_path / "places.csv").write_text(content)
    with pytest.raises(cachenet.InputError, match=words):
        fill([[1, 2], [3, 4]], [[0, 0], [9, 9]], at=tmp_path / "places.csv", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        *(({"grid": bad}, "from 1 to 1,000") for bad in (0, -3, 2.5, "many", True, 1001, 10**40)),
        ({"grid": 1000}, "limit is 50,000,000; give --grid 894"),
        ({"grid": 3, "quantity": "counter"}, "belongs to its meter"),
        ({"quantity": "angle", "bounds": [0, 360]}, "no bounds"),
        ({"quantity": "speed"}, "plain, angle, counter, held"),
        ({"bounds": [3, 1]}, "less than"),
        ({"caches": 4}, "no setting 'caches'"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(cachenet.InputError, match=words):
        fill(np.ones((60, 2)), [[0, 0], [9, 9]], **settings)
