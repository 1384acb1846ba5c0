"""`cosr-tree` against dense solutions of its model, against flooding, and on awkward input."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import cachenet
from cachenet.errors import MalformedError
from cachenet.methods._codes import Reader, read_sparse, to_payload, write_sparse
from cachenet.methods.cosr_tree import CosrTree
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.testing import check_method
from cachenet.world.dataset import Dataset
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples
from tests.helpers import weather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FLOOD = {"method": "flood", "prior": "gaussian", "flood_bits": 6}
GRID = {"caches": 16, "sensors": 400, "graph": "grid"}


def run(**settings):
    return cachenet.run(**{"method": "cosr-tree", "backend": "inline"} | settings)


def experiment_on(readings, positions, **settings):
    labels = [[str(each) for each in range(count)] for count in readings.shape[::-1]]
    scenario = build_scenario({"method": "cosr-tree", "windows": "all"} | settings)
    return prepare(scenario, Dataset(*labels, readings, positions))


def solved(experiment):
    """Give the last window's solution, and each cache's (step, sensor, value) of all windows."""
    driver, seen = InlineDriver(experiment.job), {c: set() for c in experiment.job.graph.caches}
    for start in experiment.starts:
        samples = experiment.samples(start, experiment.truth(start))
        solution = driver.solve(start, samples)
        for cache, own in samples.items():
            steps, sensors = np.divmod(own.entries, experiment.job.problem.sensors)
            seen[cache] |= set(zip(start + steps, sensors, own.values, strict=True))
    return solution, {cache: sorted(own) for cache, own in seen.items()}


def matern(positions, length):
    r = np.sqrt(3) * cdist(positions, positions) / length
    return (1 + r) * np.exp(-r) / 1.02


def spread(positions, count):
    middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
    chosen = [cdist([middle], positions).argmin()]
    while len(chosen) < count:
        chosen.append(cdist(positions[chosen], positions).min(axis=0).argmax())
    return chosen


NUGGET = 0.02 / 1.02
EXACT = {"tree_step": 1e-6, "kernel_length": 90, "standardise": False, "measurements": 3}


@pytest.mark.parametrize(
    "settings",
    [
        {"caches": 5, "graph": "line"},
        {"caches": 4, "graph": "star", "stride": 2, "overlap": 0.4},
        {"caches": 3, "stride": 5},
        {"caches": 1},
    ],
    ids=str,
)
def test_with_fine_codes_it_is_the_dense_solution_of_its_model(settings):
    readings, positions = weather(30, 14)
    readings[np.random.default_rng(0).random(readings.shape) < 0.3] = readings[10] = np.nan
    experiment = experiment_on(readings - 12, positions, anchors=9, **EXACT, **settings)
    solution, seen = solved(experiment)

    whole, anchors = matern(positions, 90), spread(positions, 9)
    shared = whole[:, anchors] @ np.linalg.solve(whole[np.ix_(anchors, anchors)], whole[anchors])
    rest, window = whole - shared, experiment.starts[-1] + np.arange(4)
    tables = {c: [np.array(x) for x in zip(*own, strict=True)] for c, own in seen.items()}
    steps, sensors, values = (np.concatenate(x) for x in zip(*tables.values(), strict=True))
    noise = block_diag(*(rest[np.ix_(n, n)] * (t[:, None] == t) for t, n, _ in tables.values()))
    among = shared[np.ix_(sensors, sensors)] * 0.9 ** abs(steps[:, None] - steps) + noise
    weights = np.linalg.solve(among + 0.17 * NUGGET * np.eye(len(steps)), values)
    smooth = 0.9 ** abs(window[:, None] - steps) * weights @ shared[sensors]
    for cache, table in tables.items():
        t, n, y = (each[table[0] >= window[0]] for each in table)
        own, local = experiment.network.coverage[cache], rest + NUGGET * np.eye(30)
        weights = np.linalg.solve(
            local[np.ix_(n, n)] * 0.9 ** abs(t[:, None] - t), y - smooth[t - window[0], n]
        )
        expected = smooth.copy()
        expected[:, own] += 0.9 ** abs(window[:, None] - t) * weights @ local[np.ix_(n, own)]
        np.testing.assert_allclose(solution.estimates[cache].field, expected.ravel(), atol=1e-4)


def test_with_every_sensor_an_anchor_it_is_a_centralised_kalman_smoother():
    readings, positions = weather(24, 9)
    experiment = experiment_on(readings - 12, positions, anchors=24, graph="ring", **EXACT)
    solution, seen = solved(experiment)

    prior, samples = matern(positions, 90), [each for own in seen.values() for each in own]
    mean, covariance, history = np.zeros(24), prior, []
    for step in range(9):
        mean, covariance = 0.9 * mean, 0.81 * covariance + 0.19 * prior
        forecast = mean, covariance
        for _, sensor, value in (each for each in samples if each[0] == step):
            gain = covariance[sensor] / (covariance[sensor, sensor] + 0.17 * NUGGET)
            mean = mean + gain * (value - mean[sensor])
            covariance = covariance - np.outer(gain, covariance[sensor])
        history.append((*forecast, mean, covariance))
    smoothed = [mean]
    for now, after in zip(history[-2:-5:-1], history[:-4:-1], strict=True):
        smoothed.insert(
            0, now[2] + 0.9 * now[3] @ np.linalg.solve(after[1], smoothed[0] - after[0])
        )
    for cache, own in enumerate(experiment.network.coverage):
        others = np.setdiff1d(np.arange(24), own)
        field = solution.estimates[cache].field.reshape(4, 24)
        np.testing.assert_allclose(field[:, others], np.array(smoothed)[:, others], atol=1e-4)


@pytest.mark.parametrize(
    ("network", "seeds", "most_bytes"),
    [({}, 5, 1.0), (GRID, 1, 0.65), (GRID | {"graph": "line"}, 1, 0.65)],
    ids=["4", "grid of 16", "line of 16"],
)
def test_every_cache_has_the_error_of_flooding_for_fewer_bytes(network, seeds, most_bytes):
    errors, costs = np.zeros((2, network.get("caches", 4))), np.zeros(2)
    for seed in range(2000, 2000 + seeds):
        for row, method in enumerate([{}, FLOOD]):
            result = run(seed=seed, **network, **method)
            truth = np.lib.stride_tricks.sliding_window_view(result.truth, 4, axis=0).mT
            errors[row] += ((result.estimates - truth[:, None]) ** 2).sum(axis=(0, 2, 3))
            costs[row] += result.summary["bytes"]["overhead"]
            assert not result.summary["warnings"] and not result.summary["bytes"]["control"]
    assert (np.sqrt(errors[0] / errors[1]) <= 1.1).all()
    assert costs[0] <= most_bytes * costs[1]


def test_its_intervals_hold_on_a_field_with_noise_and_gaps_and_a_history_helps():
    readings, positions = weather(60, 160)
    readings += np.random.default_rng(1).normal(0, 0.7, 60)
    readings[np.random.default_rng(0).random(readings.shape) < 0.2] = np.nan
    data = {"readings": readings, "positions": positions, "windows": "all", "start": 100}
    plain, taught = run(**data).summary, run(**data, history=100).summary
    assert 0.9 <= plain["cover"] <= 0.98 and 0.9 <= taught["cover"] <= 0.99
    assert taught["rmse"] < 0.7 * plain["rmse"]


@pytest.mark.parametrize(("factor", "shift"), [(1.8, 32), (1e-9, 0), (1e6, 1e12)])
def test_the_unit_makes_no_difference(factor, shift):
    readings, positions = weather(30, 12)
    one, other = (
        run(readings=each, positions=positions, windows="all")
        for each in (readings, readings * factor + shift)
    )
    np.testing.assert_allclose((other.estimates - shift) / factor, one.estimates, atol=1e-5)
    assert other.summary["bytes"]["overhead"] == one.summary["bytes"]["overhead"]


@dataclass(frozen=True)
class UnlikeHosts(CosrTree):
    """Each cache has its own last bits of F, and with `fewer`, cache 1 lacks the last anchor."""

    fewer: bool = False

    def solve(self, problem, task):
        noise = np.random.default_rng(task.cache).normal(0, 1e-8, self.patterns.shape)
        kept = slice(-1 if self.fewer and task.cache == 1 else None)
        own = replace(self, patterns=(self.patterns * (1 + noise))[:, kept])
        return CosrTree.solve(own, problem, task)


@pytest.mark.parametrize("fewer", [False, True])
def test_hosts_that_round_differently_still_understand_each_other(fewer):
    settings = {"method": "cosr-tree", "graph": "line", "windows": 40, "standardise": True}
    experiment = prepare(build_scenario(settings))
    unlike = UnlikeHosts(**vars(experiment.job.method), fewer=fewer)
    solution, _ = solved(replace(experiment, job=replace(experiment.job, method=unlike)))
    alike, truth = solved(experiment)[0], experiment.truth(39).ravel()
    for cache, estimate in solution.estimates.items():
        errors = [np.std(each.field - truth) for each in (estimate, alike.estimates[cache])]
        assert errors[0] < (1.5 if fewer else 1.05) * errors[1]


@pytest.mark.parametrize(
    "settings",
    [{"anchors": 4, "measurements": 1}, GRID | {"anchors": 24, "windows": 6}],
    ids=["by the prior", "by the samples"],
)
def test_it_warns_of_too_few_anchors(settings):
    (warning, *_) = run(**settings).summary["warnings"]
    assert f"{settings['anchors']} anchors are too few" in warning


def test_it_takes_more_anchors_for_more_samples_or_a_shorter_kernel():
    def count(**settings):
        return prepare(
            build_scenario({"method": "cosr-tree"} | settings)
        ).job.method.patterns.shape[1]

    assert count(measurements=2) < count() < count(kernel_length=300) < count(anchors=80) == 80


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"prior": "sparse"}, "use --prior gaussian"),
        ({"prior": "weighted"}, "use --prior gaussian"),
        ({"window": 1000, "steps": 1010, "anchors": 100}, "at most 63 anchors"),
        ({"tree_step": 0}, "tree_step"),
    ],
)
def test_what_it_cannot_take_is_refused(settings, words):
    with pytest.raises(cachenet.InputError, match=words):
        run(**settings)


def test_a_comparison_gives_it_its_own_prior_and_anchors():
    table = cachenet.compare(methods=["local", "cosr-tree"], windows=2)
    assert table["nmse"].tolist()[1] == run(windows=2).summary["nmse"]


@pytest.mark.parametrize("level", [0.0, 7.5])
def test_a_field_that_was_constant_for_long_is_followed_when_it_moves(level):
    readings, positions = weather(30, 220)
    readings[:200] = level
    result = run(readings=readings, positions=positions, windows="all", caches=2, measurements=5)
    np.testing.assert_allclose(result.field[:200], level, atol=1e-9)
    assert result.summary["status"] == "converged"
    assert np.std((result.field - readings)[210:]) < 0.4 * readings[210:].std(axis=1).mean()


@pytest.mark.parametrize(("step", "wild", "over"), [(20, -9999, 25), (0, 1e30, 40), (20, 1e30, 55)])
def test_it_gets_over_a_wild_reading(step, wild, over):
    readings, positions = weather(30, 80)
    spoilt = readings.copy()
    spoilt[step, :15] = wild
    sound, other = (
        run(readings=each, positions=positions, windows="all", caches=2, measurements=5).field
        for each in (readings, spoilt)
    )
    assert np.std((other - readings)[over:]) < 1.2 * np.std((sound - readings)[over:])


def test_a_part_that_has_no_reading_goes_on_from_what_it_knew():
    readings, positions = weather(30, 12)
    experiment = experiment_on(readings, positions, windows=5)
    before, _ = solved(experiment)
    driver = InlineDriver(replace(experiment.job, graph=Graph.of([0, 1], [(0, 1)])))
    driver.restore({cache: before.states[cache] for cache in (0, 1)})
    nothing = Samples(np.empty(0, np.int64), np.empty(0))
    estimate = driver.solve(8, {0: nothing, 1: nothing}).estimates[0]
    field, std = estimate.field.reshape(4, 30), estimate.std.reshape(4, 30)
    assert np.abs(field[0] - readings[8]).mean() < readings[8].std()
    assert (np.diff(std.mean(axis=1)) > 0).all()


def test_a_cache_with_many_samples_keeps_them_and_knows_the_others():
    readings, positions = weather(600, 16)
    readings[np.random.default_rng(0).random(readings.shape) < 0.3] = np.nan
    result = run(readings=readings, positions=positions, caches=2, measurements="all", window=14)
    errors = result.estimates[-1] - readings[2:]
    assert np.nanmax(np.abs(errors).min(axis=0)) < 1e-6 and np.nanstd(errors) < 0.15


@given(st.lists(st.integers(-(2**46), 2**46) | st.integers(-1, 1), max_size=40))
def test_sparse_codes_are_read_as_they_were_written(numbers):
    assert read_sparse(Reader(to_payload(write_sparse(numbers))), len(numbers)) == numbers


@given(st.binary(max_size=30))
def test_any_bytes_give_so_many_codes_or_are_refused(payload):
    with contextlib.suppress(MalformedError):
        assert len(read_sparse(Reader(payload), 12)) == 12


@pytest.mark.system
def test_it_passes_the_conformance_check():
    check_method("cosr-tree", graph="line")


def test_both_backends_agree_to_the_bit():
    settings = {"graph": "line", "windows": 3, "loss": 0.3}
    one, other = run(**settings), run(**settings, backend="processes")
    np.testing.assert_array_equal(one.estimates, other.estimates)
    np.testing.assert_array_equal(one.std, other.std)
    for key in ("rounds", "rmse"):
        assert one.summary[key] == other.summary[key]
    assert one.summary["bytes"]["overhead"] == other.summary["bytes"]["overhead"]


def test_ten_windows_after_a_reunion_it_is_as_good_as_undisturbed(tmp_path):
    table = tmp_path / "split.csv"
    rows = (f"{one},{other},10,19,1\n" for one in (0, 1) for other in (2, 3))
    table.write_text("from,to,first,last,loss\n" + "".join(rows))
    calm, split = run(windows=40), run(windows=40, conditions=table)
    during, after = (
        np.std((split.field - calm.truth)[steps]) / np.std((calm.field - calm.truth)[steps])
        for steps in (slice(10, 20), slice(30, None))
    )
    assert during > 1.2 and after < 1.1
