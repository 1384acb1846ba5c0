"""What each format of `cachenet serve --state` held. Add a folder for a new format; edit none.

Unless its test says otherwise, each was killed with six steps solved, and the readings of two
more acknowledged.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import cachenet
from tests.live.support import Network, stamp

HERE = Path(__file__).parent
SETTINGS = {"method": "flood", "flood_bits": 8, "caches": 2, "measurements": "all", "step": "10min"}


def test_format_1_opens_whole_and_goes_on(tmp_path):
    stored = HERE / "live-1"
    state, positions = shutil.copytree(stored / "state", tmp_path / "state"), stored / "sensors.csv"
    flags = [f"--set={name}={value}" for name, value in SETTINGS.items()]
    flags += ["--positions", positions, "--clock", "manual", "--state", state]
    with Network(tmp_path, *flags) as network:
        assert "learn anew" not in network.log()
        field = np.loadtxt(stored / "field.csv", delimiter=",")
        np.testing.assert_array_equal(network.table(8)[:6], field)
        network.advance(7)
        files = {"readings": stored / "readings.csv", "positions": positions}
        batch = cachenet.run(**files, **SETTINGS, windows="all", backend="inline")
        np.testing.assert_allclose(network.table(8), batch.field, rtol=1e-6)


def test_format_2_opens_with_its_changed_sensors_and_its_methods_state(tmp_path):
    """The k-th sensor read 10ᵏ · (step + 1). At step 3, `d` retired and `e` joined."""
    stored = shutil.copytree(HERE / "live-2", tmp_path / "live")
    flags = ["--positions=sensors.csv", "--step=10min", "--clock=manual", "--caches=2"]
    flags += ["--method=sums.py", "--window=1", "--state=state"]
    with Network(tmp_path, *flags, cwd=stored) as network:
        assert "learn anew" not in network.log()
        assert network.get("/network")["steps"] >= 6
        readings = np.outer(range(1, 7), [1.0, 10, 100, 10_000])
        readings[:3, 3] = np.nan
        np.testing.assert_array_equal(network.table(8)[:6], readings)
        retired = network.get("/sensors/d", 1, to=stamp(2))["series"]
        assert [each["value"] for each in retired] == [1000, 2000, 3000]
        # With no reading, the field is the method's own.
        assert network.advance(8)["troubles"] == []
        assert network.table(9)[8].tolist() == [36, 360, 3600, 300_000]


def test_format_1_keeps_what_kalman_has_learned_with_its_defaults_for_filling_gaps(tmp_path):
    """Here 16 steps were solved, the last two of them without cache 1."""
    stored = shutil.copytree(HERE / "live-1-kalman", tmp_path / "live")
    flags = ["--positions=sensors.csv", "--step=10min", "--clock=manual", "--caches=2"]
    readings = np.loadtxt(stored / "readings.csv", delimiter=",", skiprows=1, usecols=range(1, 7))
    with Network(tmp_path, *flags, "--state=state", cwd=stored) as network:
        assert "learn anew" not in network.log()
        assert network.advance(16)["troubles"] == []
        table = network.table(17)
        np.testing.assert_array_equal(table[:16], readings)
        assert not network.get("/field", 0, time=stamp(15))["partial"]
        # A step with no reading is a forecast, which knows each sensor's own level.
        assert np.abs(table[16] - readings[15]).max() < np.ptp(readings[15]) / 2


def test_format_2_keeps_kalmans_filter_and_the_faults_that_it_has_found(tmp_path):
    """Here 44 steps were solved, and one more acknowledged. `s02` reads zero and `s06` is stuck."""
    stored = shutil.copytree(HERE / "live-2-kalman", tmp_path / "live")
    flags = ["--positions=sensors.csv", "--step=10min", "--clock=manual", "--caches=2"]
    readings = pd.read_csv(stored / "readings.csv", index_col=0)
    with Network(tmp_path, *flags, "--state=state", cwd=stored) as network:
        assert "learn anew" not in network.log()
        network.advance(44)
        for step in range(45, 48):
            heard = readings.iloc[step].dropna().items()
            network.post([{"sensor": id_, "time": stamp(step), "value": x} for id_, x in heard])
            network.advance(step)
        network.advance(48)
        gave = np.loadtxt(stored / "field.csv", delimiter=",")
        np.testing.assert_allclose(network.table(49), gave, atol=1e-6)
