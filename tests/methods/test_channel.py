"""Links that lose, delay and sleep, as a method meets them."""

import itertools

import numpy as np
import pytest
from pytest import approx

from cachenet import InputError, RunError, run
from cachenet.sim.protocol.channel import Channel
from tests.helpers import weather
from tests.methods.talkers import Beacon, Echo, Script

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROUNDS = np.arange(1, 4001)


def quick(method, **settings):
    return run(method=method, **{"windows": 1, "backend": "inline"} | settings)


def beacons(**settings):
    """(2, 4000): what each of two caches heard in each round, and the summary."""
    result = quick(Beacon, caches=2, window=40, **settings)
    return result.estimates.reshape(2, -1), result.summary


def scripted(letters, **settings):
    result = quick(Script, letters=letters, caches=len(letters.split()), **settings)
    fields = result.estimates.reshape(len(letters.split()), -1)
    return [list(field[: len(own)]) for field, own in zip(fields, letters.split(), strict=True)]


def test_saying_nothing_costs_nothing():
    summary = quick(Beacon, caches=2, speaks=False, loss=0.3).summary
    assert (summary["bytes"]["overhead"], summary["arrived"], summary["rounds"]) == (0, None, 400)


def test_a_lost_payload_is_gone_but_paid_for():
    heard, summary = beacons(loss=0.3)
    assert ((heard == 0) | (heard == ROUNDS)).all()
    assert summary["arrived"] == (heard > 0).mean() == approx(0.7, abs=0.015)
    assert summary["bytes"]["overhead"] == heard.size * 14


@pytest.mark.parametrize(("burst", "mean"), [(None, 1 / 0.7), (1, 1), (5, 5)])
def test_losses_come_in_runs_of_the_given_length(burst, mean):
    heard, _ = beacons(loss=0.3, loss_burst=burst)
    runs = [len(list(each)) for lost, each in itertools.groupby(heard.ravel() == 0) if lost]
    assert np.mean(runs) == approx(mean, rel=0.1)
    assert (heard == 0).mean() == approx(0.3, abs=0.03)


@pytest.mark.parametrize(("burst", "mean"), [(None, 1 / 0.7), (5, 5)])
def test_resent_copies_are_lost_in_the_same_pattern(burst, mean):
    drops = np.array([Channel(0.3, 0, burst).drops(0, round_, 0, 1) for round_ in range(20_000)])
    assert drops.sum() / (drops + 1).sum() == approx(0.3, abs=0.015)
    assert drops[drops > 0].mean() == approx(mean, rel=0.06)


def test_a_cache_that_sleeps_neither_sends_nor_hears():
    heard, summary = beacons(awake=0.5)
    assert np.array_equal(heard[0], heard[1])
    assert (heard > 0).mean() == approx(0.25, abs=0.02)
    assert summary["bytes"]["overhead"] / 14 / heard.size == approx(0.5, abs=0.02)
    assert summary["arrived"] == approx(0.5, abs=0.03)


def test_of_delayed_payloads_that_arrive_together_the_newest_counts():
    heard, summary = beacons(delay=2)
    ages = np.bincount((ROUNDS - heard)[heard > 0].astype(int)) / heard.size
    assert ages == approx([1 / 3, 2 / 9, 4 / 27], abs=0.015)
    assert summary["arrived"] == 1


@pytest.mark.parametrize(
    ("settings", "rounds"), [({"delay": 1}, 1.75), ({"awake": 0.5}, 1 + 0.75 * (8 - 1 / 0.4375))]
)
def test_reliable_payloads_wait_which_costs_only_rounds(settings, rounds):
    """A round lasts until the later of its two payloads has come."""
    heard, summary = beacons(resend=True, **settings)
    assert (heard == ROUNDS).all()
    assert (summary["bytes"]["overhead"], summary["arrived"]) == (heard.size * 14, 1)
    assert summary["rounds"] / len(ROUNDS) == approx(rounds, rel=0.05)


@pytest.mark.parametrize(
    ("letters", "expected"),
    [
        ("uuu u", [[101, 0, 0], [1]]),  # A cache that has finished is silent.
        ("uu .", [[0, 0], [0]]),
        ("uuu .u.", [[0, 102, 0], [0, 2, 0]]),  # What comes to one that does not listen is gone.
        ("uuur ur", [[101, 0, 0, 102], [1, 4]]),  # One that waits for this cache is silent.
        ("uuuc uc", [[101, 0, 0, 0], [1, 0]]),
        ("uucu cu", [[0, 0, 0, 102], [0, 1]]),  # What it sends afterwards is not lost.
        ("sue ues", [[0, 0, 103], [0, 1, 0]]),  # The two kinds of payload do not mix.
    ],
)
def test_silence_is_no_deadlock(letters, expected):
    assert scripted(letters) == expected


def test_a_true_deadlock_is_still_reported():
    with pytest.raises(RunError, match="deadlock: cache 0 expects a payload from cache 1"):
        scripted("ue ue")


def test_noise_has_its_level_and_is_the_same_for_every_cache_and_window():
    result = quick(Echo, snr=10, windows=30, measurements="all", caches=2, overlap=1)
    errors = result.field - result.truth
    assert np.mean(errors**2) / np.mean(result.truth**2) == approx(0.1, rel=0.06)
    assert np.array_equal(result.estimates[0, 0, 1:], result.estimates[1, 1, :-1])
    plain = result.summary["yardsticks"]["idw"]["field_nmse"]
    assert result.summary["field_nmse"] == plain == approx(0.1, rel=0.06)


def test_noise_on_users_data_goes_by_their_variance():
    readings, positions = weather(steps=80)
    data = {"readings": readings + 1000, "positions": positions, "measurements": "all"}
    result = quick(Echo, snr=20, windows="all", **data)
    assert np.var(result.field - result.truth) == approx(readings.var() / 100, rel=0.08)


@pytest.mark.parametrize(
    "settings",
    [
        *({"awake": value} for value in (0, 1.5, True)),
        *({"delay": value} for value in (-1, 0.5, 10**6)),
        *({"snr": value} for value in (float("nan"), float("inf"), -1000, "loud")),
        {"loss_burst": 0.5, "loss": 0.1},
        {"loss_burst": 2, "loss": 0.8},
    ],
)
def test_a_setting_out_of_range_is_named(settings):
    with pytest.raises(InputError, match=f"^{next(iter(settings))} = "):
        quick("flood", **settings)
