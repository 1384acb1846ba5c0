"""The filter's mathematics and its code, against dense answers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.stats import multivariate_normal, norm

from cachenet.methods._codes import CONTEXTS, Adaptive, Reader, to_payload
from cachenet.methods.kalman.coding import LinkCoder, LinkMemory, Predictor
from cachenet.methods.kalman.fitting import Fit, Sampled, _Panel
from cachenet.methods.kalman.gaussian import Evidence
from cachenet.methods.kalman.quantiser import Quantiser
from cachenet.methods.kalman.relay import Claim, Claims
from cachenet.methods.kalman.scale import POWERS, Units, Warp
from cachenet.methods.kalman.space import Space, kernels, survey
from cachenet.methods.kalman.tracker import Tracker
from cachenet.plugin import MalformedError

SENSORS, STEPS = 12, 7


def space(sensors=SENSORS):
    return Space.of(**survey(np.random.default_rng(0).random((sensors, 2))))


def covariance(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T / size + 0.1 * np.eye(size)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-6)])
def test_without_learning_or_quantising_it_is_the_dense_gaussian_solution(
    seed, precision, tolerance, monkeypatch
):
    monkeypatch.setattr("cachenet.methods.kalman.smoother._PRECISION", precision)
    monkeypatch.setattr(Tracker, "_learn", lambda *arguments: None)
    monkeypatch.setattr("cachenet.methods.kalman.fitting._CHANCE_PLACES", 0)
    monkeypatch.setattr("cachenet.methods.kalman.tracker._DOUBTFUL_STEPS", 0)
    random, tracker = np.random.default_rng(seed), Tracker.start(space(), STEPS, Units(0, 1))
    fit, lags = tracker.learned.fit, np.abs(np.subtract.outer(range(STEPS), range(STEPS)))
    joint = sum(
        np.kron(memory**lags, layer)
        for memory, layer in zip(fit.memory, tracker.learned.layers, strict=True)
    ) + fit.weights[2, -1] * np.eye(STEPS * SENSORS)
    truth = 0.5 * random.multivariate_normal(np.zeros(len(joint)), joint)
    seen = random.random((STEPS, SENSORS)) < 0.4
    seen[3] = False
    # The filter lets no lasting mean fade, where the dense model fades it by 0.1% a step.
    for step, readings in enumerate(truth.reshape(STEPS, SENSORS)):
        tracker.advance()
        tracker.belief.mean[0] *= fit.memory[0]
        tracker.look_ahead()
        sensors = np.flatnonzero(seen[step])
        tracker._update(Sampled(sensors, readings[sensors], np.zeros(len(sensors))), judge=True)

    at = np.flatnonzero(seen)
    gain = np.linalg.solve(joint[np.ix_(at, at)], joint[at]).T
    means, deviations = np.hstack([tracker.estimate(lag) for lag in tracker.smoother.lags])
    np.testing.assert_allclose(means, gain @ truth[at], atol=tolerance)
    variances = np.diag(joint - gain @ joint[at])
    np.testing.assert_allclose((deviations / tracker.learned.width) ** 2, variances, atol=tolerance)


@pytest.mark.parametrize(("sensors", "samples"), [(12, 5), (170, 5), (170, 150)])
def test_the_evidence_is_that_of_the_dense_inverse(sensors, samples):
    random, network = np.random.default_rng(1), space(sensors)
    sampled = np.sort(random.choice(sensors, samples, replace=False))
    rows, forecast = network.basis[sampled], covariance(random, len(network.knots))
    noise, innovations = random.uniform(0.1, 1, samples), random.normal(size=samples)
    inverse = np.linalg.inv(rows @ forecast @ rows.T + np.diag(noise))
    evidence = Evidence(network, sampled, forecast, noise, innovations)
    np.testing.assert_allclose(evidence.weights, inverse @ innovations, atol=1e-8)
    np.testing.assert_allclose(evidence.precisions, np.diag(inverse), atol=1e-8)
    pull, *root = evidence.project(np.eye(len(forecast)))
    np.testing.assert_allclose(pull, rows.T @ inverse @ innovations, atol=1e-8)
    np.testing.assert_allclose(np.transpose(root) @ root, rows.T @ inverse @ rows, atol=1e-6)


def test_a_fit_follows_the_slope_of_the_dense_likelihood():
    random, network = np.random.default_rng(3), space()
    steps, sensors = np.nonzero(random.random((STEPS, SENSORS)) < 0.5)
    values, fit = random.normal(size=len(steps)), Fit.guess(network)
    among = kernels(network.points[sensors], network.lengths)
    among[-1] = np.equal.outer(sensors, sensors)

    def likelihood(weights, rate):
        fades = np.power.outer([fit.memory[0], np.exp(-np.exp(rate))], abs(steps - steps[:, None]))
        joint = (fades * np.tensordot(weights[:2], among, 1)).sum(axis=0)
        joint += (weights[2, -1] + 0.01) * np.eye(len(steps))
        return multivariate_normal(cov=joint).logpdf(values)

    panel = _Panel(network, steps, sensors, values, np.full(len(steps), 0.01))
    (found, freedom, slope, _), rate = panel.sums(fit), np.log(-np.log(fit.persistence))
    change = 1e-6 * random.normal(size=fit.weights.shape)
    gained = likelihood(fit.weights * np.exp(change), rate + 1e-6) - likelihood(fit.weights, rate)
    expected = ((found - freedom) * change).sum() + 1e-6 * (slope[0] - slope[1])
    assert gained == pytest.approx(expected / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("moved", "faulty"), [([], []), ([4], [4]), ([1, 17], [1, 17]), (range(20), [])]
)
def test_a_few_wild_samples_are_faulty_unless_all_are_wild(moved, faulty):
    random = np.random.default_rng(2)
    forecast = covariance(random, 20)
    innovations = random.multivariate_normal(np.zeros(20), forecast)
    innovations[list(moved)] += 30 * random.choice([-1, 1], len(moved))
    evidence = Evidence(space(20), np.arange(20), forecast, np.full(20, 0.01), innovations)
    assert np.flatnonzero(evidence.outliers(1.0)).tolist() == faulty


def test_the_detail_is_kriged_from_the_nearest_samples():
    large, sampled = space(1500), np.arange(0, 1500, 5)
    expected = KDTree(large.points[sampled]).query(large.points, 10)[1]
    assert (large.nearest(sampled, 10) == expected).all(axis=1).mean() > 0.99
    assert (large.nearest(sampled, 10, sampled) == expected[sampled]).all(axis=1).mean() > 0.99


@pytest.mark.parametrize("power", POWERS)
def test_a_warp_can_be_undone_and_its_moments_are_the_integrals(power):
    warp, readings = Warp(power, low=-1.0, usual=0.5), np.linspace(-5, 40, 200)
    np.testing.assert_allclose(warp.undo(warp.apply(readings)), readings, atol=1e-9)
    drawn = warp.undo(1 + 0.4 * norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    moments = np.ravel(warp.moments(np.ones(1), np.full(1, 0.4)))
    np.testing.assert_allclose(moments, [drawn.mean(), drawn.std()], rtol=1e-3)


@given(st.lists(st.floats(-1e90, 1e90), min_size=1, max_size=4), st.sampled_from([1e-9, 1, 1e9]))
def test_any_reading_lies_in_the_interval_of_its_code(readings, size):
    quantiser, sensors = Quantiser(None, 3.0, size), np.arange(len(readings))
    decoded = quantiser.decode(quantiser.encode(sensors, np.array(readings)))
    assert (abs(decoded.values - readings) <= 0.501 * decoded.grain + 1e-15).all()
    assert (decoded.grain <= np.maximum(size, 1e-8 * np.abs(readings))).all()


@given(st.lists(st.lists(st.integers(-9, 9), max_size=7), min_size=3, max_size=3))
def test_claims_merge_alike_in_any_order(readings):
    first, second, third = (Claim.of(np.array(each, float), 0, None) for each in readings)
    merge = Claims().merge
    merged = merge([merge([first, second]), third])
    assert merged == merge([merge([third, second]), first]) == merge([second, third, first])
    assert merged.varied == (len({each for own in readings for each in own}) > 1)
    assert Claims().decoder([])(Claims().encode(merged, [])) == merged


codes = st.integers(-3, 3) | st.integers(-(2**45), 2**45)


@given(st.lists(st.tuples(codes, st.integers(0, CONTEXTS - 1))))
def test_numbers_survive_their_bits(numbers):
    writer, reader = Adaptive(), Adaptive()
    bits = Reader(to_payload("".join(writer.write(*each) for each in numbers)))
    assert [(reader.read(bits, context), context) for _, context in numbers] == numbers
    bits.finish()


def channel(known):
    tracker = Tracker.start(space(), 1, Units(0, 1))
    tracker.advance()
    predictor = Predictor(tracker.space.order.argsort(), Quantiser(tracker, 0, 0.1).covariance)
    return LinkCoder(predictor, LinkMemory(), range(SENSORS), {0, 3, 6, 9}, known, 2)


some_codes = st.dictionaries(st.integers(0, SENSORS - 1), codes)


@settings(max_examples=60)
@given(known=some_codes, new=some_codes, header=st.integers(0, 3))
def test_a_message_tells_the_receiver_every_code(known, new, header):
    payload, _ = channel(known).encode(header, known | new)
    receiver = channel(known)
    message = receiver.parse(payload)
    assert message.header == header
    assert receiver.predictor.restore(message.residuals, known) == known | new


def test_a_message_with_more_than_its_content_is_refused():
    payload, _ = channel({}).encode(0, {0: 1, 3: -2})
    with pytest.raises(MalformedError, match="longer than its content"):
        channel({}).parse(payload + bytes(40) + b"\x01")
