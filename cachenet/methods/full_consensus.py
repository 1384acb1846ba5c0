"""The baseline that anchors improve on: consensus on the whole field."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cachenet.methods.cosr_aa import CosrAA
from cachenet.plugin import (
    Estimate,
    Exchange,
    Indices,
    Problem,
    Solving,
    Task,
    ValueBits,
    array_of,
    pack_array,
)


@dataclass(frozen=True)
class FullConsensus(CosrAA, ValueBits):
    """Algorithm 1 with every entry an anchor."""

    rank = 60
    reads = ("max_rounds",)

    def anchors(self, problem: Problem, task: Task, neighbour: int) -> Indices:
        return np.arange(problem.size)

    def solve(self, problem: Problem, task: Task) -> Solving:
        solving, answer = super().solve(problem, task), None
        if self.value_bits == 64:
            return (yield from solving)
        while True:
            try:
                step = solving.send(answer)
            except StopIteration as end:
                estimate: Estimate = end.value
                return estimate
            if isinstance(step, Exchange) and step.send:
                answer = yield from _exchange_rounded(step, problem.size, self.value_bits)
            else:
                answer = yield step


def _exchange_rounded(
    step: Exchange, size: int, bits: int
) -> Generator[Exchange, Any, dict[int, bytes]]:
    """Make an exchange of doubles in fewer bits, and give each neighbour's x′ as doubles.

    For the rounding R, that is x + R(x′) − R(x). The two ends of an edge then change their
    multipliers by opposite amounts, as ADMM requires, and the rounding errors do not add up.
    """
    own, decode = array_of(size)(next(iter(step.send.values()))), array_of(size, bits)
    payload = pack_array(own, bits)
    heard = yield Exchange(dict.fromkeys(step.send, payload), dict.fromkeys(step.expect, decode))
    error = own - decode(payload)
    return {each: pack_array(theirs + error) for each, theirs in heard.items()}
