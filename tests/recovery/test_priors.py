"""The three priors, and what a history adds to them."""

import numpy as np
import pytest
from scipy.fft import dctn
from scipy.spatial.distance import cdist

import cachenet
from cachenet.recovery.history import fill_gaps, power, sensor_means, shrinkage
from cachenet.recovery.kernels import build_prior, kernel_of, space_kernel
from cachenet.recovery.prior import Kernel
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.dataset import Dataset
from tests.helpers import weather
from tests.oracles import dense_covariance

SENSORS = 12
POSITIONS = np.random.default_rng(0).random((SENSORS, 2))


def prior_of(past=None, positions=POSITIONS, **settings):
    scenario = build_scenario({"prior": "gaussian"} | settings)
    kernel = kernel_of(scenario, positions)
    return build_prior(scenario, kernel, scenario.window, positions, None, past)


def stations(steps=240):
    """Weather, plus what no kernel knows: each station's own climate and exposure."""
    readings, positions = weather(steps=steps)
    random = np.random.default_rng(1)
    daily = np.sin(np.arange(steps)[:, None] / 3) * random.normal(0, 1.5, len(positions))
    return readings + daily + random.normal(0, 2, len(positions)), positions


def run(readings, positions, **settings):
    defaults = {"method": "centralized", "backend": "inline", "start": 200, "stride": 4}
    return cachenet.run(readings=readings, positions=positions, **defaults | settings)


def test_the_papers_prior_is_the_l1_norm_of_the_dct():
    prior = prepare(build_scenario({})).job.problem.prior
    x = np.random.default_rng(0).standard_normal((4, 10, 10))
    penalty = prior.penalty(prior.basis.analyse(x.ravel()))
    assert penalty == pytest.approx(np.abs(dctn(x, norm="ortho")).sum())


def test_the_kernel_is_matern_in_space_and_geometric_in_time():
    r = np.sqrt(3) * cdist(POSITIONS, POSITIONS) / 0.4
    space = ((1 + r) * np.exp(-r) + 0.1 * np.eye(SENSORS)) / 1.1
    kernel = {"window": 2, "kernel_length": 0.4, "kernel_nugget": 0.1, "kernel_memory": 0.5}
    gaussian = prior_of(**kernel)
    np.testing.assert_allclose(dense_covariance(gaussian), np.kron([[1, 0.5], [0.5, 1]], space))
    np.testing.assert_allclose(prior_of(**kernel, prior="weighted").weights ** 2, gaussian.weights)


def test_a_long_history_gives_back_the_process_that_made_it():
    """Six patterns last and six do not, which no product of a space and a time kernel can say."""
    random = np.random.default_rng(0)
    patterns = np.linalg.qr(random.standard_normal((SENSORS, SENSORS)))[0]
    deviations, memory = np.geomspace(3, 0.3, SENSORS), np.tile([0.9, 0.0], SENSORS // 2)
    series = random.standard_normal((20_000, SENSORS))
    for step in range(1, len(series)):
        series[step] = memory * series[step - 1] + np.sqrt(1 - memory**2) * series[step]
    means = random.normal(20, 2, SENSORS)
    prior = prior_of(means + series * deviations @ patterns.T, window=2)

    now, later = (patterns * deviations**2 * memory**lag @ patterns.T for lag in (0, 1))
    true, learned = np.block([[now, later], [later, now]]), dense_covariance(prior)
    learned *= np.trace(true) / np.trace(learned)
    assert np.linalg.norm(learned - true) < 0.1 * np.linalg.norm(true)
    np.testing.assert_allclose(prior.mean, means, atol=0.2)


def test_a_sensor_that_worked_only_in_winter_is_not_taken_for_cold():
    history = np.linspace(-10, 30, 50)[:, None] + [0.0, 1.0, 2.0, np.nan]
    history[5:, 2] = np.nan
    np.testing.assert_allclose(sensor_means(history), [10, 11, 12, np.nan], atol=1e-6)


def test_gaps_are_kriged():
    kernel = space_kernel(Kernel(0.5), POSITIONS)
    history = np.random.default_rng(0).standard_normal((2, SENSORS))
    history[0, :3] = np.nan
    filled, doubt = fill_gaps(history, np.linalg.inv(kernel))
    weights = np.linalg.solve(kernel[3:, 3:], kernel[3:, :3])
    np.testing.assert_allclose(filled[0, :3], history[0, 3:] @ weights)
    np.testing.assert_allclose(2 * doubt[:3, :3], kernel[:3, :3] - kernel[:3, 3:] @ weights)
    np.testing.assert_array_equal(filled[1], history[1])


def test_power_is_that_of_the_convolution():
    series, atom = np.split(np.random.default_rng(0).standard_normal((13, 1)), [9])
    expected = (np.convolve(series[:, 0], atom[:, 0]) ** 2).sum() / 9
    assert power(series, atom).item() == pytest.approx(expected)


def test_shrinkage_follows_the_evidence():
    noise = np.random.default_rng(0).standard_normal((2000, 30))
    unlike_the_kernel = noise * np.geomspace(2.5, 0.25, 30)
    assert shrinkage(noise[:40]) > 0.7
    assert shrinkage(unlike_the_kernel[:20]) > 5 * shrinkage(unlike_the_kernel)


@pytest.mark.parametrize("prior", ["sparse", "weighted", "gaussian"])
@pytest.mark.parametrize("method", ["centralized", "cosr-aa", "cosr-fast"])
def test_a_history_lowers_the_error(method, prior):
    settings = {"method": method, "prior": prior, "windows": 2}
    plain, learned = (run(*stations(), history=steps, **settings) for steps in (None, 200))
    assert learned.summary["rmse"] < 0.7 * plain.summary["rmse"]


@pytest.mark.parametrize("steps", [1, 2, 5, 20])
def test_a_short_history_does_no_harm(steps):
    plain, learned = (run(*stations(), history=history) for history in (None, steps))
    assert learned.summary["rmse"] < 1.02 * plain.summary["rmse"]


def test_a_history_full_of_gaps_still_helps():
    readings, positions = stations()
    plain = run(readings, positions)
    readings[:200][np.random.default_rng(0).random((200, 40)) < 0.3] = np.nan
    readings[:200, :3] = readings[50:70] = np.nan
    assert run(readings, positions, history=200).summary["rmse"] < 0.8 * plain.summary["rmse"]


def test_only_the_history_is_learned_from_and_its_units_do_not_matter():
    readings, positions = stations()
    plain = run(readings, positions, history=100, windows=1)
    readings[100:200] = readings[204:] = 0
    converted = run(readings * 1000 + 5e5, positions, history=100, windows=1)
    np.testing.assert_allclose((converted.estimates - 5e5) / 1000, plain.estimates, atol=1e-6)


@pytest.mark.parametrize("level", [0.0, 1013.1])
def test_a_constant_history_leaves_the_kernel(level):
    prior = prior_of(np.full((30, SENSORS), level))
    np.testing.assert_array_equal(prior.weights, prior_of().weights)
    np.testing.assert_allclose(prior.mean, level)


@pytest.mark.parametrize("window", [1, 4])
@pytest.mark.parametrize("positions", [POSITIONS[:1], np.zeros((3, 2))], ids=["one", "same-place"])
def test_degenerate_networks(positions, window):
    history = np.random.default_rng(0).standard_normal((9, len(positions)))
    weights = prior_of(history, positions, window=window).weights
    assert ((weights > 1e-3) & (weights < 1e6)).all()


def test_an_empty_history_is_refused():
    readings = np.concatenate([np.full((5, SENSORS), np.nan), np.ones((4, SENSORS))])
    names = [str(sensor) for sensor in range(SENSORS)]
    dataset = Dataset(names, list("012345678"), readings, POSITIONS)
    with pytest.raises(cachenet.InputError, match="history = 5 holds no reading"):
        prepare(build_scenario({"history": 5}), dataset)
