"""`flood` with quantised samples."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cachenet
from cachenet.errors import MalformedError
from cachenet.methods.flood import LevelPools
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.world.graph import Graph
from tests.helpers import weather
from tests.oracles import experiment

pytestmark = pytest.mark.filterwarnings("ignore:.*no better")
READINGS, POSITIONS = weather()
EXPECTED = np.array([[True, False, True, True], [False, True, False, True]])


def run(readings=READINGS, **given):
    defaults = {"method": "flood", "flood_bits": 5, "windows": 20, "backend": "inline"}
    return cachenet.run(readings=readings, positions=POSITIONS, **defaults | given)


def wire(bits):
    return LevelPools(None, 2, bits=bits)


def test_the_layout_of_a_message():
    payload = wire(3).pack(EXPECTED, np.array([0.0, -1, 1, -2, 2]), EXPECTED)
    assert payload == int("1 100 101 110 111 01000 000000".replace(" ", ""), 2).to_bytes(3)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(2, 32), st.lists(st.none() | st.integers(-(2**52), 2**52), min_size=8, max_size=8)
)
def test_any_levels_and_marks_come_back(bits, cells):
    pool = np.array(cells, dtype=float).reshape(2, 4)
    marks = ~np.isnan(pool)
    payload = wire(bits).pack(marks, pool[marks], EXPECTED)
    read_marks, levels = wire(bits).unpack(payload, EXPECTED)
    assert (read_marks.tolist(), levels.tolist()) == (marks.tolist(), pool[marks].tolist())
    for damaged in (payload[:-1], payload + b"\0", b"", b"\x5f\xff\xff\xff"):
        with pytest.raises(MalformedError):
            wire(bits).unpack(damaged, EXPECTED)


def test_a_few_bits_give_the_error_of_doubles_for_a_fraction_of_the_payload():
    doubles, coarse, fine = (run(flood_bits=bits).summary for bits in (None, 6, 30))
    assert coarse["rmse"] < 1.02 * doubles["rmse"]
    assert coarse["bytes"]["payload"] < doubles["bytes"]["payload"] / 6
    assert fine["rmse"] == pytest.approx(doubles["rmse"], rel=1e-6)
    assert (doubles["stateful"], coarse["stateful"], coarse["bytes"]["control"]) == (False, True, 0)


@pytest.mark.parametrize(("scale", "offset"), [(1000, 0), (1e-9, 0), (1.8, 101_325)])
def test_units_do_not_matter_even_for_round_readings(scale, offset):
    plain, converted = run(READINGS.round()), run(READINGS.round() * scale + offset)
    np.testing.assert_allclose((converted.estimates - offset) / scale, plain.estimates, atol=1e-6)
    assert converted.summary["bytes"] == plain.summary["bytes"]


def test_a_flat_spell_and_a_jump_are_not_clipped():
    readings = READINGS.copy()
    readings[:6], readings[14:] = 0, readings[14:] + 500
    quantised, doubles = run(readings, flood_bits=10), run(readings, flood_bits=None)
    assert not quantised.estimates[:3].any()
    np.testing.assert_allclose(quantised.estimates, doubles.estimates, atol=2)


def test_a_window_without_readings_repeats_the_last_estimate_and_says_so():
    readings = READINGS.copy()
    readings[4:8] = np.nan
    with pytest.warns(UserWarning, match="hold no reading"):
        estimates = run(readings, windows=3, stride=4).estimates
    np.testing.assert_array_equal(estimates[1], estimates[0][:, -1:].repeat(4, axis=1))


def test_both_drivers_agree_on_patchy_readings():
    readings = np.where(np.random.default_rng(1).random(READINGS.shape) < 0.2, np.nan, READINGS)
    given = {"caches": 3, "overlap": 0.3, "graph": "line", "windows": 4, "loss": 0.2}
    inline, processes = run(readings, **given), run(readings, **given, backend="processes")
    np.testing.assert_array_equal(processes.estimates, inline.estimates)
    assert processes.summary["bytes"] | {"harness": 0} == inline.summary["bytes"]


def test_the_parts_of_a_split_network_agree_again():
    made = experiment(method="flood", prior="gaussian", flood_bits=6)
    samples = [made.samples(start, made.truth(start)) for start in range(2)]
    states = {}
    for part in Graph.of(range(4), [(0, 1), (2, 3)]).parts():
        states |= InlineDriver(replace(made.job, graph=part)).solve(0, samples[0]).states
    healed = InlineDriver(made.job)
    healed.restore(states)
    fields = [
        [estimate.field for estimate in driver.solve(1, samples[1]).estimates.values()]
        for driver in (healed, InlineDriver(made.job))
    ]
    np.testing.assert_array_equal(*fields)
