"""A short campaign, and a check that its audit can fail."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder
from tests.campaign.audit import audit
from tests.campaign.schedule import PLUG_INS, all_methods
from tests.helpers import estimates_of


@pytest.mark.system
def test_every_method_survives_a_schedule_of_faults():
    count = len(all_methods())
    command = [sys.executable, "-m", "tests.campaign", "--schedules", str(count)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"0 of {count} schedules failed" in done.stdout


def test_the_audit_finds_a_changed_bit_and_a_lost_window(tmp_path):
    settings = {"method": PLUG_INS[0], "windows": 3, "caches": 2, "backend": "inline"}
    experiment = prepare(build_scenario(settings))
    execute(experiment, RunFolder.create(tmp_path, experiment, save_arrays=True))

    def findings(*claims):
        return " ".join(audit(experiment, tmp_path, tmp_path, claims))

    assert not findings()
    assert "a resume changed" in findings(b"other rows")
    estimates = estimates_of(tmp_path)
    estimates[2, 1, 0, 0] = np.nextafter(estimates[2, 1, 0, 0], 0)
    np.savez(tmp_path / "arrays.npz", estimates=estimates)
    assert "gives window 2" in findings()
    np.savez(tmp_path / "arrays.npz", estimates=estimates[:2])
    assert "lost window" in findings()
