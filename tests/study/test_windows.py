"""Which window supplies each step of field.csv."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.windows import solve_windows
from cachenet.world.dataset import Dataset
from tests.helpers import weather


@settings(max_examples=40)
@given(
    window=st.integers(1, 5),
    stride=st.integers(1, 6),
    measurements=st.sampled_from([1, "all"]),
    outage=st.sets(st.integers(1, 13)),
    resumed_at=st.integers(0, 13),
)
def test_each_step_is_written_once_and_a_resume_agrees(
    window, stride, measurements, outage, resumed_at
):
    readings, positions = weather(sensors=4, steps=14)
    readings[sorted(outage)] = np.nan
    shape = {"window": window, "stride": stride, "measurements": measurements, "windows": "all"}
    experiment = prepare(
        build_scenario(shape | {"caches": 1, "method": "local"}),
        Dataset(list("abcd"), [str(step) for step in range(14)], readings, positions),
    )
    whole = list(solve_windows(experiment, InlineDriver(experiment.job)))
    spans = [range(start, start + window) for start in experiment.starts]
    written = [step for each in whole for step in each.field_steps]
    assert written == sorted(set().union(*spans))

    recoverable = set().union(*(span for span in spans if not outage.issuperset(span)))
    filled = np.isfinite(np.concatenate([each.field for each in whole])).all(axis=1)
    assert filled.tolist() == [step in recoverable for step in written]

    resumed_at %= len(whole) + 1
    resumed = solve_windows(experiment, InlineDriver(experiment.job), first=resumed_at)
    assert [w.field_steps for w in resumed] == [w.field_steps for w in whole[resumed_at:]]
