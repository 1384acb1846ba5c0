"""Entering payloads at the end of a window gives the ledger that entering each at once does."""

import numpy as np
import pytest

from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.meter import BatchMeter, ByteMeter


@pytest.mark.parametrize("transcribed", [False, True])
@pytest.mark.parametrize("encrypted", [False, True])
def test_a_batch_counts_as_single_messages_do(encrypted, transcribed):
    random = np.random.default_rng(0)
    meters = [
        kind(encrypted=encrypted, transcribed=transcribed) for kind in (ByteMeter, BatchMeter)
    ]
    for _window in range(2):
        for _ in range(300):
            ends = random.choice([COORDINATOR, 0, 1, 2], 2, replace=False).tolist()
            message = (*ends, int(random.integers(5)), bytes(int(random.choice([0, 8, 252, 800]))))
            is_lost = random.random() < 0.2
            for meter in meters:
                meter.payload(*message)
                if is_lost:
                    meter.loss(*message)
        (single, single_transcript), (batch, batch_transcript) = (m.hand_over() for m in meters)
        assert batch.link_rows() == single.link_rows()
        assert batch.round_rows() == single.round_rows()
        assert batch_transcript == single_transcript
