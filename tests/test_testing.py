"""The conformance check passes sound methods, and names what each unsound one does wrong."""

import re
from pathlib import Path

import numpy as np
import pytest

from cachenet.plugin import Estimate, Exchange, Method, numbers_of, pack_numbers
from cachenet.testing import check_method, findings
from tests.helpers import in_process

SCRIPTS = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
EXAMPLES = [path for path in SCRIPTS if "cachenet.plugin" in path.read_text(encoding="utf-8")]
SMALL = {"sensors": 16, "caches": 2}
"""Each of the check's six networks costs a process for every cache."""


@pytest.mark.system
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_pass(example):
    lines = in_process("check", example, "--caches", 3).stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["ok"] * 9


class Careless(Method):
    """Unseeded, takes a mean of nothing, and expects a neighbour."""

    def solve(self, problem, task):
        first = task.neighbours[0]
        yield Exchange(dict.fromkeys(task.neighbours, pack_numbers(1)), {first: numbers_of(1)})
        noise = np.random.default_rng().random(problem.size)
        return Estimate(noise + task.samples.values.sum() / len(task.samples.values))


class Forgetful(Method):
    def solve(self, problem, task):
        yield from ()
        task.memory["windows"] = task.memory.get("windows", 0) + 1
        return Estimate(np.full(problem.size, task.memory["windows"]))


class Fragile(Method):
    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, task.graph.caches.index(1)))


class Trusting(Method):
    """Takes for granted that an unreliable payload arrives."""

    def solve(self, problem, task):
        send = dict.fromkeys(task.neighbours, pack_numbers(1))
        heard = yield Exchange(send, dict.fromkeys(send, numbers_of(1)), reliable=False)
        return Estimate(np.full(problem.size, sum(heard[each][0] for each in task.neighbours)))


class Silent(Method):
    def solve(self, problem, task):
        yield Exchange({}, dict.fromkeys(task.neighbours, numbers_of(1)))


class Eager(Method):
    """Speaks only of a change, and yet takes for granted that its neighbours speak."""

    def solve(self, problem, task):
        news = len(set(task.samples.values)) > len(set(task.samples.entries % problem.sensors))
        send = dict.fromkeys(task.neighbours, b"") if news else {}
        heard = yield Exchange(send, dict.fromkeys(task.neighbours, len), may_skip=True)
        return Estimate(np.full(problem.size, sum(heard[each] for each in task.neighbours)))


class OneSided(Method):
    """Only its listener says that the round may be skipped."""

    def solve(self, problem, task):
        if task.cache:
            yield Exchange(dict.fromkeys(task.neighbours, b""), {})
        else:
            yield Exchange({}, dict.fromkeys(task.neighbours, len), may_skip=True)
        return Estimate(np.zeros(problem.size))


class Settled(Method):
    """Keeps its first neighbours in its state."""

    stateful = True

    def solve(self, problem, task):
        yield Exchange(dict.fromkeys(task.state.setdefault("near", task.neighbours), b""), {})
        return Estimate(np.zeros(problem.size))


@pytest.mark.parametrize(
    ("method", "trial", "fault"),
    [
        (Eager, "rounds that may be skipped", "when the readings never change.*KeyError"),
        (OneSided, "rounds that may be skipped", "cache 0 does not hear what cache 1 sends"),
        (Settled, "a graph that changes", "cut off in window 2.*not one of its neighbours"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
@pytest.mark.system
def test_faults_with_silence_and_a_changing_graph_are_named(method, trial, fault):
    found = next(said for name, said in findings(method, None, SMALL) if name == trial)
    assert re.search(fault, found)


@pytest.mark.parametrize(
    ("method", "faults"),
    [
        (
            Careless,
            [
                "all caches in one process: the two drivers give different estimates",
                "a split graph: on caches [0] with the links [], the method Careless failed",
                "a cache with no samples: when cache 0 has no samples, an estimate is not finite",
            ],
        ),
        (Forgetful, ["a resumed run: after a resume the estimates in window 2 differ"]),
        (Fragile, ["a killed cache: the method Fragile failed"]),
        (Trusting, ["links that lose, delay and sleep: with loss = 0.4", "KeyError"]),
        (Silent, ["one process for each cache: the method Silent is in a deadlock"]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_each_fault_is_named(method, faults):
    with pytest.raises(AssertionError) as raised:
        check_method(method, timeout=4, **SMALL)
    for fault in faults:
        assert fault in str(raised.value)
