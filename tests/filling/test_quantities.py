"""Angles, counters and held values: their fills, and the warnings where they are taken as plain."""

import numpy as np
import pandas as pd
import pytest

import cachenet
from cachenet.files.loading import load_history
from cachenet.files.options import ReadOptions
from cachenet.world.quantities import suspected_quantity
from tests.filling.support import cover, fill, holes, rmse, tables, weather


def wind(random):
    xy, truth = weather(random, 48, 10)
    return xy, (20 * truth % 360).round()


def meters(random):
    xy, rate = weather(random, 48, 10)
    rises = np.exp(0.4 * rate) * random.uniform(0.5, 4, 10)
    return xy, (random.uniform(1e3, 9e4, 10) + rises.cumsum(axis=0)).round(2)


def changes_only(random):
    xy, truth = weather(random, 48, 10)
    truth = (2 * truth).round() / 2
    return xy, truth, np.where(np.diff(truth, axis=0, prepend=np.inf) == 0, np.nan, truth)


@pytest.mark.parametrize("seed", range(2))
def test_a_wind_that_swings_around_north(seed):
    random = np.random.default_rng(seed)
    xy, truth = wind(random)
    given, gaps = holes(random, truth)
    filled = fill(given, xy, quantity="angle", grid=3)
    errors = ((filled.field - truth + 180) % 360 - 180)[gaps]
    assert np.abs(errors).max() <= 60 and cover(errors, filled.field_std[gaps]) > 0.85
    assert filled.field.min() >= 0 and filled.field.max() <= 360
    assert np.cos(np.radians(filled.grid)).min() > 0
    assert filled.summary["score"]["line"]["mae"] < 15


def test_a_code_is_no_angle():
    filled = fill([[10, 990], [np.nan, np.nan], [12, 11]], [[0, 0], [1, 0]], quantity="angle")
    assert filled.flagged[0, 1] and np.abs(filled.field[1] - 11).max() < 2
    with pytest.raises(cachenet.InputError, match="no reading fits"):
        fill([[1013, 1009]], [[0, 0], [1, 0]], quantity="angle")


def test_signed_angles_stay_signed():
    filled = fill([[-170, -171], [np.nan, -175], [-178, -179]], [[0, 0], [1, 0]], quantity="angle")
    assert -180 <= filled.field[1, 0] < -165


@pytest.mark.parametrize("seed", range(2))
def test_meters_only_count_up(seed):
    random = np.random.default_rng(seed)
    xy, truth = meters(random)
    given, gaps = holes(random, truth)
    filled = fill(given, xy, quantity="counter")
    errors, line = (filled.field - truth)[gaps], pd.DataFrame(given).interpolate().to_numpy()
    assert rmse(errors) < rmse((line - truth)[gaps])
    assert np.diff(filled.field, axis=0).min() >= 0
    assert cover(errors, filled.field_std[gaps]) > 0.85


def test_a_counter_with_a_reset_a_standstill_and_open_ends():
    truth = np.arange(40.0)[:, None] * [2, 2, 3, 1] + [500, 100, 30, 0]
    truth[22:, 0] -= truth[22, 0] - 1
    truth[10:, 1] -= 2 * np.minimum(np.arange(30), 8)
    given = truth.copy()
    given[18:26, 0] = given[11:18, 1] = given[:5, 2] = given[35:, 2] = given[1:-1:2, 3] = np.nan
    filled = fill(given, [[0, 0], [1, 0], [0, 1], [1, 1]], quantity="counter")
    np.testing.assert_allclose(filled.field, truth, atol=2)
    assert (filled.field[10:19, 1] == 120).all()
    assert filled.field_std[20, 0] > 100


def test_a_zero_during_a_restart_is_no_reset():
    xy, truth = meters(np.random.default_rng(2))
    given = truth.copy()
    given[20, 0], given[21:26, 0] = 0, np.nan
    filled = fill(given, xy, quantity="counter")
    assert np.argwhere(filled.flagged).tolist() == [[20, 0]]
    np.testing.assert_allclose(filled.field[21:26, 0], truth[21:26, 0], atol=5)


def test_a_counter_without_readings_stays_empty():
    given = np.column_stack([np.arange(9.0), 2 * np.arange(9.0), np.full(9, np.nan)])
    filled = fill(given, [[0, 0], [1, 0], [0, 1]], quantity="counter")
    assert np.isnan(filled.field[:, 2]).all() and filled.summary["cells"]["empty"] == 9
    assert any("left empty" in each for each in filled.summary["warnings"])


def test_held_values_hold_and_only_the_steps_before_the_first_are_estimated():
    xy, truth, given = changes_only(np.random.default_rng(0))
    np.testing.assert_array_equal(fill(given, xy, quantity="held").field, truth)
    given[:6, 0], given[6, 0] = np.nan, truth[6, 0]
    filled = fill(given, xy, quantity="held")
    np.testing.assert_array_equal(filled.field[6:], truth[6:])
    assert filled.field_std[:6, 0].all() and np.count_nonzero(filled.field_std) == 6


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("quantity", "values", "expected"),
    [
        ("held", (25, 20), 20),
        ("counter", (3, 4), 4),
        ("angle", (350, 20), 5),
        ("plain", (1, 2), 1.5),
    ],
)
def test_readings_within_one_step_are_joined_by_their_meaning(quantity, values, expected):
    times = ["2024-01-01 00:40", "2024-01-01 00:25", "2024-01-01 01:30", "2024-01-01 02:30"]
    readings = pd.DataFrame({"time": times, "sensor": "a", "value": [*values[::-1], 30, 40]})
    positions = pd.DataFrame({"sensor": ["a"], "x": [0.0], "y": [0.0]})
    filled = cachenet.fill(readings=readings, positions=positions, step="1h", quantity=quantity)
    assert filled.field[:, 0].tolist() == pytest.approx([expected, 30, 40])


@pytest.mark.parametrize("seed", range(5))
def test_the_values_alone_give_a_kind_away(seed):
    random = np.random.default_rng(seed)
    assert suspected_quantity(holes(random, wind(random)[1])[0]) == "angle"
    assert suspected_quantity(holes(random, meters(random)[1])[0]) == "counter"
    assert suspected_quantity(changes_only(random)[2]) == "held"


@pytest.mark.parametrize("seed", range(5))
def test_plain_readings_raise_no_suspicion(seed):
    random = np.random.default_rng(seed)
    field = weather(random, 200, 10)[1]
    rain = np.maximum(3 * field - 2, 0).round(1)
    for readings, name, unit in [
        (field, "", ""),
        ((2 * field).round() / 2, "temperature", "deg"),
        (rain, "total_precipitation", "mm"),
        (np.exp(3.5 + 0.8 * field).round(), "air quality index", ""),
        (np.exp(field), "energy", "kWh"),
        (np.maximum(0, 90 * field), "direct radiation", "W/m²"),
        (15 + np.arange(12)[:, None] + 0.1 * field[:12], "temperature", "°C"),
        (field[:1], "", ""),
        (np.full((3, 2), np.nan), "", ""),
    ]:
        assert suspected_quantity(holes(random, readings)[0], name, unit) == "plain", name


def test_the_reader_that_replay_uses_warns_too():
    xy, _, given = changes_only(np.random.default_rng(0))
    readings = tables(given, xy)["readings"].dropna()
    remarks = load_history(readings, readings.sensor.unique().tolist(), ReadOptions())[2]
    assert any("--quantity held" in each for each in remarks.warnings)


def test_a_name_or_a_unit_needs_less_proof():
    steady, rising = np.array([[200.0, 230], [210, 225]]), np.array([[5.0, 9], [6, 11]])
    assert suspected_quantity(steady) == suspected_quantity(rising) == "plain"
    assert suspected_quantity(steady, "windDirection") == "angle"
    assert suspected_quantity(rising, "energy", "kWh") == "counter"


@pytest.mark.parametrize(
    ("make", "column", "kind"),
    [(wind, "wind_direction (deg)", "angle"), (meters, "energy_total (kWh)", "counter")],
)
def test_run_and_fill_warn_and_name_the_remedy(make, column, kind):
    xy, truth = make(np.random.default_rng(0))
    data = tables(truth, xy, column) | {"column": column}
    with pytest.warns(UserWarning) as said:
        cachenet.run(**data, method="flood", windows=1, caches=1, backend="inline")
    assert any(f"--quantity {kind}" in str(each.message) for each in said)
    with pytest.warns(UserWarning, match=f"--quantity {kind}"):
        cachenet.fill(**data)
    assert not cachenet.fill(**data, quantity="plain").summary["warnings"]
