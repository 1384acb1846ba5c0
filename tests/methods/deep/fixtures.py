import jax
import numpy as np
import pandas as pd
import pytest

from tests.helpers import weather


@pytest.fixture(autouse=True)
def _quick_start(monkeypatch):
    """Making the deployments and optimising compiled code would outlast the training itself."""
    monkeypatch.setattr("cachenet.study.training.examples.TRAINING_DEPLOYMENTS", 20)
    monkeypatch.setattr("cachenet.study.training.examples.VALIDATION_DEPLOYMENTS", 5)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def stations(tmp_path):
    """Settings for 60 steps of 24 stations in hPa, with gaps, in a folder that needs quoting."""
    readings, positions = weather(sensors=24, steps=60)
    readings[np.random.default_rng(0).random(readings.shape) < 0.05] = np.nan
    names = pd.Index([f"s{number:02}" for number in range(24)], name="sensor")
    folder = tmp_path / "Ann's $data"
    folder.mkdir()
    files = {"readings": folder / "readings.csv", "positions": folder / "sensors.csv"}
    pd.DataFrame(readings + 1000, columns=list(names)).to_csv(files["readings"], index_label="time")
    pd.DataFrame(positions, names, columns=["x", "y"]).to_csv(files["positions"])
    return files
