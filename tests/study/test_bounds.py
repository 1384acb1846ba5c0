"""The setting `bounds`, the warning that names it, and lasting faults in a run's results."""

import re
from dataclasses import dataclass

import numpy as np
import pytest

import cachenet
from cachenet.plugin import Estimate, Method, SensorFault
from cachenet.study.report.of_run import run_page
from tests.helpers import weather
from tests.virtual.live import VirtualLive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRUTH, POSITIONS = weather(sensors=16, steps=12)
RAIN = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.3, np.nan, (TRUTH - 13).clip(0))


def run(readings=RAIN, **settings):
    defaults = {"backend": "inline", "windows": "all", "caches": 2, "measurements": "all"}
    return cachenet.run(readings=readings, positions=POSITIONS, **defaults | settings)


def advice(result):
    return [each for each in result.summary["warnings"] if "bounds" in each]


def test_negative_estimates_of_a_positive_quantity_get_a_warning_that_names_the_remedy():
    free, bounded = run(method="centralized"), run(method="centralized", bounds=[0, np.inf])
    assert free.field.min() < 0
    assert "--set 'bounds=[0,inf]'" in advice(free)[0]
    np.testing.assert_array_equal(bounded.estimates, free.estimates.clip(0))
    assert not advice(bounded)
    assert not advice(run(RAIN - 1, method="centralized"))


@pytest.mark.parametrize("backend", ["inline", "processes"])
def test_a_reading_outside_the_bounds_gives_way_to_an_estimate(backend, tmp_path):
    readings = RAIN.copy()
    readings[1, 3] = 65535
    settings = {"method": "flood", "windows": 2, "backend": backend, "out": tmp_path / "run"}
    result = run(readings, bounds=[None, 50], **settings)
    assert max(result.field.max(), result.estimates.max()) == 50
    assert advice(result)[0].startswith("1 reading lay outside")
    assert re.search(r"bounds = \[\s*-inf,\s*50", (result.folder / "scenario.toml").read_text())


@pytest.mark.parametrize("bounds", [[1, 0], [0, 0], [0], "0,1", [0, np.nan], [False, 1], 5])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(cachenet.InputError, match="bounds = "):
        run(bounds=bounds)


@dataclass(frozen=True)
class Accusing(Method):
    uses_prior = False
    sensor: int = 2

    def solve(self, problem, task):
        yield from ()
        faults = [SensorFault(self.sensor, "<b>wet", 1)] * (2 <= task.start < 5)
        faults += [SensorFault(5, "stuck", 6)] * (task.start > 6)
        return Estimate(np.zeros(problem.size), faults=faults)


def test_lasting_faults_reach_the_summary_and_the_report(tmp_path):
    result = run(method=Accusing, out=tmp_path / "run")
    assert result.summary["faults"] == [
        {"sensor": "2", "kind": "<b>wet", "since": "1", "until": "8"},
        {"sensor": "5", "kind": "stuck", "since": "6", "until": None},
    ]
    blocks = [block for section in run_page(result.folder).sections for block in section.blocks]
    (table,) = (each for each in blocks if "stayed wrong" in str(getattr(each, "title", "")))
    assert [row[:2] for row in table.table.rows] == [["2", "<b>wet"], ["5", "stuck"]]


def test_a_fault_of_no_sensor_is_a_bug_of_the_method():
    with pytest.raises(cachenet.RunError, match="names sensor 16"):
        run(method=Accusing, sensor=16)


@dataclass(frozen=True)
class Below(Method):
    uses_prior = False

    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, -1.0))


@pytest.mark.parametrize(("bounds", "reading"), [(None, 2), ((0, 9), 2), (None, -2)])
def test_a_live_cache_keeps_to_the_bounds_or_names_them(bounds, reading):
    live = VirtualLive(method=f"{__file__}:Below", caches=1, window=1, bounds=bounds)
    live.post(0, 0, value=reading)
    live.advance(0)
    assert live.field(0, 0).field[1] == (0 if bounds else -1)
    warned = any("bounds=[0,inf]" in line for line in live.caches[0].logged)
    assert warned == (not bounds and reading > 0)
