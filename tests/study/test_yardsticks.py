"""Plain guesses are scored beside every method, and a method that beats none is called out."""

import json
import warnings

import numpy as np
import pytest

from cachenet import run
from cachenet.study.yardsticks import score_yardsticks
from tests.helpers import weather


@pytest.mark.parametrize("sensors", [40, 1200], ids=["all samples", "the nearest"])
def test_yardsticks_match_a_plain_loop(sensors):
    truth, positions = weather(sensors, steps=2)
    sampled = np.random.default_rng(1).random(truth.shape) < 0.5
    truth[1, np.flatnonzero(~sampled[1])[:3]] = np.nan
    errors = {"mean": [], "idw": []}
    for step, sensor in zip(*np.nonzero(~sampled & ~np.isnan(truth)), strict=True):
        values = truth[step, sampled[step]]
        distances = np.linalg.norm(positions[sampled[step]] - positions[sensor], axis=1)
        near = distances.argsort()[: 32 if len(values) > 500 else None]
        errors["mean"].append(values.mean() - truth[step, sensor])
        errors["idw"].append(
            np.average(values[near], weights=distances[near] ** -2) - truth[step, sensor]
        )
    scored = score_yardsticks(truth, sampled, positions)
    for name, each in errors.items():
        assert scored[name].rmse == pytest.approx(np.sqrt(np.mean(np.square(each))))


def test_a_sample_at_the_same_place_is_copied():
    truth, positions = np.array([[5.0, 5.0, 9.0]]), np.array([[0.0, 0], [0, 0], [1, 1]])
    assert score_yardsticks(truth, np.array([[True, False, True]]), positions)["idw"].rmse == 0


def tiny_readings():
    readings, positions = weather()
    return {
        "readings": readings * 1e-6,
        "positions": positions,
        "standardise": False,
        "prior": "sparse",
    }


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    "settings",
    [{"primal_tolerance": 1e9, "dual_tolerance": 1e9}, {"correlation_length": 10}, tiny_readings()],
    ids=["loose tolerances", "no structure", "tiny readings"],
)
def test_a_useless_answer_is_warned_about(settings, seed):
    with pytest.warns(UserWarning, match="the recovered field is (no|hardly) better than"):
        run(backend="inline", windows=2, seed=seed, max_rounds=300, **settings)


def test_a_useful_or_exact_answer_is_not():
    _, positions = weather()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run(backend="inline", windows=2, method="cosr-fast")
        run(backend="inline", method="flood", readings=np.full((6, 40), 7.3), positions=positions)


@pytest.mark.parametrize(
    "command",
    [("run",), ("compare", "--methods", "flood"), ("sweep", "--seeds", 1, "--jobs", 1)],
    ids=lambda command: command[0],
)
def test_every_table_states_its_span(command, tmp_path, invoke):
    method = () if command[0] == "compare" else ("--method", "flood")
    printed = invoke(*command, *method, "--windows", 2, "--start", 3, "--out", tmp_path / "a")
    assert "5 of 125 steps, from 3 to 7; --windows all" in " ".join(printed.split())


def test_the_summary_has_the_span():
    summary = json.loads(
        json.dumps(run(method="flood", backend="inline", windows=3, stride=6).summary)
    )
    assert summary["span"] == {"first": "0", "last": "15", "steps": 12}
