"""Values in 32 and 16 bits: the payloads, and the methods that send them."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from cachenet import InputError, run
from cachenet.methods._pools import pack_with_bitmap, unpack_with_bitmap
from cachenet.plugin import (
    DivergedError,
    MalformedError,
    array_of,
    pack_array,
    pack_sparse,
    sparse_of,
)
from cachenet.sim.scenario.settings import methods_with
from tests.helpers import in_process, weather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = {"sensors": 16, "window": 2, "caches": 3, "measurements": 3, "graph": "line"}
ONCE = {"windows": 1, "backend": "inline"}
METHODS = {
    "centralized": {},
    "flood": {},
    "full-consensus": {},
    "average": {},
    "partition": {},
    "nids": {"nids_rounds": 40},
    "diht": {"diht_iterations": 10},
    "choco": {"choco_rounds": 40, "choco_share": 1},
    "diffusion": {"diffusion_rounds": 20, "diffusion_threshold": 0},
}


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e308, 1e308), min_size=1, max_size=6), st.sampled_from([16, 32]))
def test_the_error_is_a_share_of_the_range(values, bits):
    payload = pack_array(np.array(values), bits)
    assert len(payload) == 6 + len(values) * bits // 8
    half_range, peak = max(values) / 2 - min(values) / 2, max(map(abs, values))
    bound = max(half_range / 2**bits * 3, peak / 2**44, 3e-308)
    assert np.abs(array_of(len(values), bits)(payload) - values).max() <= bound


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_what_is_not_finite_is_not_sent(bad):
    with pytest.raises(DivergedError):
        pack_array(np.array([1.0, bad]), 16)


@pytest.mark.parametrize(("size", "width"), [(1, 1), (256, 1), (257, 2), (65_536, 2), (65_537, 3)])
def test_an_index_takes_as_few_bytes_as_hold_it(size, width):
    values, kept = np.zeros(size), np.unique([0, size - 1])
    values[kept] = 3
    payload = pack_sparse(values, kept, 16)
    assert len(payload) == 6 + len(kept) * (2 + width)
    assert np.array_equal(sparse_of(size, 16)(payload), values)
    assert not sparse_of(size, 16)(pack_sparse(values, kept[:0], 16)).any()


@pytest.mark.parametrize("decode", [array_of(3, 16), array_of(2, 32), sparse_of(200, 16)])
def test_a_damaged_payload_is_refused_or_finite(decode):
    random = np.random.default_rng(0)
    for length in range(30):
        for exponent in (0, 1000, 1023, 1024, -1023):
            payload = exponent.to_bytes(2, "little", signed=True) + random.bytes(length)
            with contextlib.suppress(MalformedError), np.errstate(over="ignore"):
                assert np.isfinite(decode(payload)).all()
    with pytest.raises(MalformedError):
        decode(bytes(7))


@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize("size", [1, 9, 16, 40])
@pytest.mark.parametrize("count", [0, 1])
def test_marks_are_told_from_short_values(bits, size, count):
    marks, values = np.arange(size) < count, np.full(count, 2.0)
    for expected in (marks, ~marks):
        payload = pack_with_bitmap(marks, values, expected, bits)
        received = unpack_with_bitmap(payload, expected, np.count_nonzero, bits)
        np.testing.assert_equal(received, (marks, values))


def test_which_methods_have_it():
    assert set(methods_with("value_bits")) == METHODS.keys()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("offset", "unit"), [(101_325, 0.1), (0, 1e9), (0, 1e-12)])
def test_sixteen_bits_give_the_same_field_in_any_unit(method, offset, unit):
    readings, positions = weather(steps=4)
    data = {"readings": offset + unit * readings, "positions": positions}
    exact, short = (
        run(method=method, value_bits=bits, **METHODS[method], **data, **ONCE) for bits in (64, 16)
    )
    assert short.summary["status"] == exact.summary["status"]
    assert np.abs(short.estimates - exact.estimates).max() < 0.01 * unit * np.nanstd(readings)
    assert short.summary["bytes"]["overhead"] < 0.75 * exact.summary["bytes"]["overhead"]


@pytest.mark.parametrize(
    "method",
    [
        {"method": "nids", "nids_rounds": 1500},
        {"method": "choco", "choco_rounds": 1500},
        {"method": "full-consensus", "max_rounds": 1500, "primal_tolerance": 0},
    ],
    ids=lambda each: each["method"],
)
def test_rounding_errors_do_not_add_up(method):
    exact, short = (
        run(value_bits=bits, prior="gaussian", **method, **SMALL, **ONCE).estimates
        for bits in (64, 16)
    )
    assert short == approx(exact, abs=1e-4 * np.abs(exact).max())


def test_all_caches_of_diht_hold_the_same_estimate():
    estimates = run(method="diht", value_bits=16, **SMALL | {"caches": 5}, **ONCE).estimates
    assert (estimates == estimates[:, :1]).all()


def test_other_sizes_are_refused():
    with pytest.raises(InputError, match="value_bits = 8: should be 64, 32 or 16"):
        run(method="nids", value_bits=8)


def test_the_command_takes_it_and_stores_it(tmp_path):
    flags = ("--method", "flood", "--set", "value_bits=16", "--backend", "inline", "--windows", 1)
    in_process("run", *flags, "--out", tmp_path / "run")
    assert "value_bits = 16\n" in (tmp_path / "run" / "scenario.toml").read_text()


def test_what_flood_remembers_changes_no_estimate():
    settings = {"method": "flood", "value_bits": 16, "backend": "inline", **SMALL | {"window": 4}}
    sliding, afresh = run(windows=3, **settings), run(start=2, windows=1, **settings)
    assert np.array_equal(sliding.estimates[-1], afresh.estimates[0])
