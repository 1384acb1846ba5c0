"""The estimates that the iterative methods show after each round of a traced run."""

import numpy as np
import pytest

from cachenet.sim.runtime.inline import InlineDriver
from tests.oracles import experiment, first_samples


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "cosr-aa", "standardise": True, "max_rounds": 9},
        {"method": "cosr-fast", "standardise": True, "max_rounds": 9},
        {"method": "deep"},
    ],
)
def test_the_last_interim_is_the_estimate_and_tracing_changes_nothing(settings):
    traced, plain = (
        InlineDriver(made.job).solve(0, first_samples(made))
        for made in (experiment(trace=trace, **settings) for trace in (True, False))
    )
    assert (list(traced.interims), plain.interims) == (list(range(1, plain.rounds + 1)), {})
    assert traced.ledger.totals()["overhead"] == plain.ledger.totals()["overhead"]
    for cache, estimate in plain.estimates.items():
        np.testing.assert_array_equal(traced.interims[plain.rounds][cache], estimate.field)
