"""What both drivers owe any method, against answers worked out without a driver."""

import contextlib
import dataclasses
import os
import re
import zlib
from collections import defaultdict, deque

import numpy as np
import psutil
import pytest

from cachenet.errors import InputError, MethodError
from cachenet.sim.protocol.transcript import rows
from cachenet.sim.runtime.coordinator import ProcessDriver
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.runtime.launch import ProcessLauncher
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from tests.sim.runtime import methods

BACKENDS = ["inline", "processes"]


def solutions(backend, method, starts, states=None, **settings):
    settings = {"method": f"{methods.__file__}:{method}", "caches": 3, "graph": "line"} | settings
    experiment = prepare(build_scenario(settings))
    job = dataclasses.replace(experiment.job, transcribed=True, most_rounds=1000)
    if backend == "inline":
        driver = InlineDriver(job)
    else:
        driver = ProcessDriver(job, ProcessLauncher.for_job(job), 120)
    with contextlib.closing(driver):
        driver.restore(states or {})
        samples = experiment.samples(0, experiment.truth(0))
        solved = [driver.solve(start, samples) for start in starts]
        driver.finish()
    assert all(own.values.all() for own in samples.values())
    return job, solved


def play(script, checksums):
    """Follows a script in its own order. Gives the rounds and the bytes of payload."""
    queues, rounds, payload = defaultdict(deque), defaultdict(int), 0
    for step in script:
        if step is None:
            reply = b"".join(each.to_bytes(4) for each in checksums)
            checksums[:] = [zlib.crc32(reply + b".", each) for each in checksums]
            continue
        cache, sends, reads = step
        rounds[cache] += 1
        for receiver, sent in sends.items():
            queues[cache, receiver].append(sent)
            payload += len(sent)
        for sender in reads:
            checksums[cache] = zlib.crc32(queues[sender, cache].popleft() + b".", checksums[cache])
    return max(rounds.values()), payload


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "settings",
    [
        {"seed": 1, "graph": "complete", "length": 60},
        {"seed": 2, "graph": "line", "length": 700, "loss": 0.3},
        {"seed": 3, "graph": "ring", "length": 200, "loss": 0.1, "encryption": "curve"},
    ],
    ids=["short", "far-ahead", "encrypted"],
)
def test_random_protocols_go_as_their_script_says(backend, settings):
    starts, checksums = range(12), [0, 0, 0]
    job, solved = solutions(backend, "Chatter", starts, trace=True, **settings)
    _, inline = solutions("inline", "Chatter", starts, trace=True, **settings)
    for start, solution, twin in zip(starts, solved, inline, strict=True):
        script = methods.script(settings["seed"], start, job.graph, settings["length"])
        spent, messages = solution.ledger.totals(), rows(solution.transcript)
        assert (solution.rounds, spent["payload"]) == play(script, checksums)
        assert [solution.estimates[cache].field[0] for cache in range(3)] == checksums
        assert messages["wire"].sum() == spent["overhead"]
        assert solution.ledger.round_rows() == twin.ledger.round_rows()
        assert solution.states == twin.states
        np.testing.assert_array_equal(messages, rows(twin.transcript))
        np.testing.assert_equal(solution.interims, twin.interims)
        kept = [*range(1, 33), *range(34, 65, 2), *range(68, 129, 4), *range(136, 257, 8)]
        assert sorted(r for r in solution.interims if r <= 256) == [
            r for r in kept if r <= solution.rounds
        ]


def told(solution):
    """What `Diary` saw, which must be the same in every cache."""
    (seen,) = {tuple(each.field[:3]) for each in solution.estimates.values()}
    return seen


@pytest.mark.parametrize("backend", BACKENDS)
def test_state_survives_a_diverged_window_and_a_resume(backend):
    _, solved = solutions(backend, "Diary", [2, 3, 4, 5, 6], diverge_at=4)
    assert [told(solved[n]) for n in (0, 1, 3, 4)] == [(2, 1, 1), (6, 0, 2), (7, 1, 3), (9, 0, 4)]
    assert (solved[2].status, solved[2].estimates) == ("diverged", {})
    assert len(set(map(id, solved[4].states.values()))) == 1

    estimate = solved[1].estimates[2]
    assert (estimate.std[0], estimate.flagged.tolist(), estimate.warning) == (7, [2, 5], "from 2")
    assert not solved[1].interims
    assert all(solved[1].efforts[cache].computing > 0 for cache in range(3))

    _, resumed = solutions(backend, "Diary", [5, 6], solved[2].states)
    for again, first in zip(resumed, solved[3:], strict=True):
        assert (told(again), again.states) == (told(first), first.states)
        assert again.ledger.round_rows() == first.ledger.round_rows()


def test_a_damaged_state_is_refused():
    with pytest.raises(InputError, match="stored state is damaged"):
        solutions("inline", "Diary", [0], {0: b"\x93\x01"})


@pytest.mark.parametrize("backend", BACKENDS)
def test_no_party_sees_what_another_changes(backend):
    _, solved = solutions(backend, "Selfish", [0, 1])
    for visits, solution in enumerate(solved, 1):
        assert [(e.field[0], e.std[0]) for e in solution.estimates.values()] == [(visits, 0.5)] * 3


BUGS = {
    "raises": ("in cache 1: KeyError: 'the bug'", 'raise KeyError("the bug")'),
    "exits": ("in cache 1: SystemExit: 0", "sys.exit(0)"),
    "decoder": ("in cache 1: ZeroDivisionError", "1 / 0"),
    "steer": ("in the coordinator: ValueError: the bug", 'raise ValueError("the bug")'),
    "stranger": ("in cache 1: it sends to 1, which is not one of its neighbours", "yield {"),
    "array": ("in cache 1: a payload .* is an array of float64, not bytes", "yield {"),
    "lists": ("in cache 1: an Exchange takes two dicts", "yield {"),
    "class": ("in cache 1: `solve` yielded the class Busy", "yield {"),
    "refuses": ("in cache 1: its decoder refuses what cache 0 sent, since it has 8 bytes", ""),
    "reply": ("in cache 1: its decoder refuses what the coordinator sent", ""),
    "report": ("in the coordinator: its decoder refuses what cache . sent", ""),
    "unanswered": ("in the coordinator: `steer` returned after a Gather", ""),
    "again": ("in the coordinator: cache . consults, but `steer` has returned", ""),
    "mute": ("deadlock: cache 0 expects a payload from cache 1; cache 1 waits in a Consult", ""),
    "absent": ("deadlock: cache 0 waits in a Consult, .*; cache 2 waits", ""),
    "circle": ("deadlock: cache 0 expects .* cache 1; cache 1 expects .* cache 0", ""),
    "endless": ("in cache 1: it has not ended after 1,000 rounds.*--max-rounds", "yield Exch"),
    "nagging": ("in cache .: it has not ended after 1,000 rounds", "yield Consult"),
    "returns": ("in cache 1: `solve` returned an array of float64", ""),
    "shape": (r"in cache 1: .* has shape \(4, 144\), not \(576,\)", ""),
    "negative": ("in cache 1: the std of its Estimate is -1.0", ""),
    "nan": ("in cache 1: the std of its Estimate is nan", ""),
    "mask": ("in cache 1: `flagged` must list entries", ""),
    "state": ("in cache 1: its state cannot be kept, since it holds a value of type set", ""),
}


# tests/virtual has all of them between parties. This one shows that a traceback leaves a process.
@pytest.mark.parametrize(
    ("backend", "bug"), [*(("inline", x) for x in BUGS), ("processes", "raises")]
)
def test_a_bug_is_named_with_its_place(backend, bug):
    words, line = BUGS[bug]
    with pytest.raises(MethodError) as caught:
        solutions(backend, "Faulty", [0], bug=bug, sensors=144, timeout=3)
    assert re.match(f"the method Faulty .*{words}", str(caught.value))
    if line:
        (note,) = caught.value.__notes__
        assert methods.__file__ in note and line in note


def test_a_field_that_cannot_travel_is_named():
    job, _ = solutions("inline", "Selfish", [])
    with pytest.raises(MethodError, match=r"field 'visits' of Selfish cannot be sent.* type range"):
        InlineDriver(dataclasses.replace(job, method=type(job.method)(range(3))))


def test_a_method_that_never_yields_is_told_so():
    with pytest.raises(MethodError, match=r"in cache 1: it has computed .*yield Busy") as caught:
        solutions("processes", "Faulty", [0], bug="spins", timeout=1)
    assert methods.__file__ in caught.value.__notes__[0]


def test_a_steer_that_is_slow_to_yield_is_told_so_and_goes_on(caplog):
    _, (solution,) = solutions("processes", "Faulty", [0], bug="steer-sleeps", timeout=1)
    assert solution.status == "converged"
    assert "`steer` of the method Faulty has computed for" in caplog.text


@pytest.mark.parametrize(
    ("options", "reason"),
    [([], "start the cache with --plugin methods.py"), (["--plugin", "other.py"], "differs from")],
)
def test_a_cache_without_the_methods_file_ends_the_run(start, tmp_path, options, reason):
    (tmp_path / "other.py").write_text("raise SystemExit(7)")
    method = f"{methods.__file__}:Diary"
    coordinator = start("coordinator", "--method", method, "--bind", "127.0.0.1:0")
    address = coordinator.wait_for(r"--coordinator (\S+)")[1]
    cache = start("cache", "--id", 2, "--coordinator", address, *options)
    cache.ends_with(2)
    coordinator.ends_with(1)
    assert reason in cache.log
    assert re.search(f"error: cache 2 at .* cannot run the method: .*{reason}", coordinator.log)


@pytest.mark.parametrize("hints", [True, False])
def test_scheduler_hints_reach_the_caches_and_spare_the_caller(hints):
    job = prepare(build_scenario({"caches": 2, "scheduler_hints": hints})).job
    launcher, before = ProcessLauncher.for_job(job), os.sched_getscheduler(0)
    with contextlib.closing(ProcessDriver(job, launcher, 120)) as driver:
        assert os.sched_getscheduler(0) == before
        threads = psutil.Process(launcher.pids()[0]).threads()
        policies = {os.sched_getscheduler(thread.id) for thread in threads}
        driver.finish()
    assert policies == {os.SCHED_BATCH if hints else before}
