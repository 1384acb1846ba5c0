"""`kalman` between two windows: other places, a cleared fault, and a changed list of sensors."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from cachenet.plugin import Method
from cachenet.sim.node import hooks
from cachenet.sim.node.states import Envelope
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.world.dataset import Dataset
from tests.helpers import weather


class Network:
    """Solves window after window, and lets a test change the caches' states in between."""

    def __init__(self, readings, positions, history=None, **settings):
        ids, times = ([str(k) for k in range(count)] for count in readings.shape[::-1])
        given = {"method": "kalman", "caches": 2, "window": 2, "measurements": "all"}
        scenario = build_scenario(given | {"windows": "all"} | settings)
        self.made = prepare(scenario, Dataset(ids, times, readings, positions))
        self.job, self.start = self.made.job, 0
        if history is not None:
            self.job = replace(self.job, method=self.job.method.learn(history, self.job.problem))
        self.driver = InlineDriver(self.job)

    def solve(self, count):
        """Give the (count, N) estimates of each window's last step."""
        fields = []
        for start in range(self.start, self.start + count):
            self.last = self.driver.solve(start, self.made.samples(start, self.made.truth(start)))
            self.estimate, *others = self.last.estimates.values()
            assert all(np.array_equal(self.estimate.field, each.field) for each in others)
            fields.append(self.estimate.field.reshape(2, -1)[-1])
        self.start += count
        return np.array(fields)

    def go_on_from(self, earlier, change):
        opened = {cache: Envelope.unpack(each) for cache, each in earlier.last.states.items()}
        self.driver, self.start = InlineDriver(self.job), earlier.start
        self.driver.restore(
            {c: each._replace(content=change(each.content)).pack() for c, each in opened.items()}
        )

    def at(self, places, field=None):
        own, std = (each.reshape(2, -1)[-1] for each in (self.estimate.field, self.estimate.std))
        state = Envelope.unpack(self.last.states[0]).content
        return hooks.estimate_at(self.job, state, own if field is None else field, std, places)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("sensors", [40, 400])
def test_other_places_get_what_the_filter_gives_a_sensor_there_with_no_reading(sensors):
    truth, positions = weather(sensors + 30, steps := 1200 // sensors + 3)
    known = Network(truth[:, :sensors], positions[:sensors], caches=1)
    empty = Network(np.where(np.arange(sensors + 30) < sensors, truth, np.nan), positions, caches=1)
    field, reference = known.solve(steps - 1)[-1], empty.solve(steps - 1)[-1, sensors:]
    values, std = known.at(positions[sensors:])
    errors = values - truth[-1, sensors:]
    assert rms(errors) < 1.15 * rms(reference - truth[-1, sensors:])
    assert 0.4 < rms(errors / std) < 1.3
    np.testing.assert_array_equal(known.at(positions[:3])[0], field[:3])
    field[0] = 65535
    assert known.at(positions, field)[0].max() < truth.max() + 1


def test_a_fault_outlives_a_new_filter_until_the_user_clears_it():
    truth, positions = weather(30, 165)
    truth[65:, 7] += 12
    truth[65:, 9] = 0
    readings = truth.copy()
    readings[-10::2, 7] = np.nan
    network = Network(readings, positions)
    assert abs(network.solve(135)[-1, 7] - truth[135, 7]) > 9
    faults = network.estimate.faults
    assert [fault[:2] for fault in faults] == [(7, "biased"), (9, "zero")]
    # Cache 1 comes back with nothing. The steps that the other has kept are all after the fault.
    network.last.states.pop(1)
    network.go_on_from(network, lambda state: state)
    assert abs(network.solve(5)[-1, 7] - truth[140, 7]) > 9
    assert network.estimate.faults == faults
    network.go_on_from(network, lambda state: hooks.clear_fault(network.job, state, 7))
    assert rms(network.solve(24)[-10:, 7] - truth[-10:, 7]) < 1
    assert network.estimate.faults == faults[1:]


@pytest.mark.parametrize(
    ("before", "after", "steps", "taught"),
    [(30, 31, 40, False), (30, 30, 12, True), (159, 163, 10, False), (163, 159, 10, False)],
)
def test_what_is_known_of_the_other_sensors_survives_a_change(before, after, steps, taught):
    """Two sensors retire, others join, and all get new numbers."""
    random = np.random.default_rng(1)
    truth, positions = weather(170, steps + 4 + 70 * taught)
    truth += random.normal(0, 3, 170)
    past, truth = truth[: 70 * taught], truth[70 * taught :]
    readings = np.where(random.random(truth.shape) < 0.3, np.nan, truth)
    kept = min(before, after) - 2
    # The others have no help from the sensors that change, until the last step.
    readings[-4:-1, kept:] = np.nan
    later = random.permutation(np.r_[:kept, 170 - after + kept : 170])
    origins = [int(each) if each < kept else None for each in later]

    def network(sensors):
        history = past[:, sensors] if taught else None
        return Network(readings[:, sensors], positions[sensors], history)

    old, new = network(np.arange(before)), network(later)
    old.solve(steps)
    new.go_on_from(old, lambda state: hooks.carry_over(new.job, state, old.job.problem, origins))
    gaps = np.isnan(readings[-3:-1, :kept])
    unchanged, changed = old.solve(2)[:, :kept], new.solve(2)[:, later.argsort()[:kept]]
    errors = [rms((each - truth[-3:-1, :kept])[gaps]) for each in (changed, unchanged)]
    assert errors[0] < (1.1 if before < 100 else 1.3) * errors[1]
    joined = (later >= kept) & ~np.isnan(readings[-1, later])
    assert rms((new.solve(1)[0] - truth[-1, later])[joined]) < 1
    assert new.estimate.warning is None


def test_an_older_methods_helper_or_setting_is_not_taken_for_a_hook():
    @dataclass(frozen=True)
    class Older(Method):
        carry_over: float = 0.5

        def solve(self, problem, task):
            yield from ()

        def estimate_at(self, sensor):
            raise AssertionError

    job = Network(*weather(6, 3)).job
    for name in ("estimate_at", "clear_fault", "carry_over"):
        assert hooks.has_hook(job, name)
        assert not hooks.has_hook(replace(job, method=Older()), name)
