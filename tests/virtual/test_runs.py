"""A script for each row of the table in docs/faults.md that is a decision, and not the system's."""

import pytest

from cachenet.errors import InputError, MethodError
from cachenet.sim.protocol.codec import encode_payload
from tests.sim.runtime import methods
from tests.sim.runtime.test_drivers import BUGS
from tests.virtual.runs import VirtualRun

CHATTER = {"method": f"{methods.__file__}:Chatter", "length": 30}
ADMM = {"method": "cosr-aa", "max_rounds": 5, "graph": "complete"}
ALL = [0, 1, 2]


def in_third_window(**settings):
    run = VirtualRun(**settings)
    run.play(2)
    run.network.run(0.002)
    return run


def statuses(run):
    return [solution.status for solution, _ in run.windows]


def test_the_same_seed_gives_the_same_events_and_another_does_not():
    def events(seed):
        run = in_third_window(seed=seed, **CHATTER)
        run.caches[1].kill()
        run.finish()
        return run.network.events

    assert events(1) == events(1) != events(2)


def test_the_ledger_is_what_the_network_carried():
    run = VirtualRun(**ADMM, loss=0.2)
    run.finish()
    totals = [solution.ledger.totals() for solution, _ in run.windows]
    closing = 3 * len(b"\x00\x03\x92\xfa\x80")
    assert (
        sum(each["overhead"] + each["harness"] for each in totals) == run.network.carried - closing
    )


@pytest.mark.parametrize("allowed", [False, True])
def test_a_link_never_connects(allowed):
    run = VirtualRun(**ADMM, allow_missing_links=allowed)
    run.network.cut(["cache-2"], ["cache-0", "cache-1"])
    run.until(lambda: run.finished or run.coordinator.error)
    if allowed:
        assert run.logged("the network is split: [0, 1], [2]") and not run.audit()
    else:
        assert type(run.coordinator.error) is InputError and not run.windows


@pytest.mark.parametrize("other", ["cache-1", "coordinator"])
@pytest.mark.parametrize("fault", ["cut", "reset"])
def test_a_connection_is_back_within_the_timeout(other, fault):
    run = in_third_window(**ADMM)
    if fault == "cut":
        run.network.cut(["cache-0"], [other])
        run.network.after(0.6, run.network.heal)
    else:
        run.network.reset("cache-0", other)
    run.finish()
    assert "degraded" not in statuses(run)


@pytest.mark.parametrize(
    "method", [{}, {"method": "kalman"}, {"method": "diffusion", "diffusion_rounds": 2}]
)
def test_a_link_stays_dead_until_one_of_its_caches_restarts(method):
    run = in_third_window(**ADMM | method, windows=30)
    run.network.cut(["cache-0"], ["cache-2"])
    run.play(4)
    run.network.heal()
    run.play(6)
    assert run.windows[5][1][0].edges == ((0, 1), (1, 2))
    assert run.logged("going on without that link")
    run.caches[2].kill()
    run.caches[2].start()
    run.finish()
    assert statuses(run)[-1] != "degraded"


@pytest.mark.parametrize("fault", ["kill", "pause", "power cut", "cut off"])
def test_the_others_go_on_within_the_timeout_and_blame_only_the_lost_cache(fault):
    run = in_third_window(**ADMM)
    victim = run.caches[1]
    {
        "kill": victim.kill,
        "pause": victim.pause,
        "power cut": lambda: victim.kill(silently=True),
        "cut off": lambda: run.network.cut([victim.name], [each.name for each in run.parties]),
    }[fault]()
    run.until(lambda: run.logged("cache 1 at cache-1 has been silent"), seconds=1.05)
    run.finish()
    assert run.caches_by_window() == [ALL] * 2 + [[0, 2]] * 4
    assert len(run.coordinator.logged) == 1


@pytest.mark.parametrize(
    "method", ["cosr-aa", "cosr-fast", "flood", "centralized", "kalman", "cosr-tree"]
)
def test_each_part_of_a_split_graph_goes_on(method):
    run = in_third_window(method=method, max_rounds=5, caches=4, graph="line", windows=4)
    run.caches[1].kill()
    run.finish()
    assert [part.caches for part in run.windows[-1][1]] == [(0,), (2, 3)]


def test_the_trained_method_goes_on_without_a_cache():
    run = in_third_window(method="deep", caches=4, sensors=100, windows=3)
    run.caches[1].kill()
    run.finish()
    assert run.caches_by_window()[-1] == [0, 2, 3]


@pytest.mark.parametrize("comeback", ["restarted", "woken"])
def test_a_cache_rejoins_and_gets_its_state_back_at_a_cost(comeback):
    run = in_third_window(method=f"{methods.__file__}:Diary", ballast=1000, caches=2, windows=40)
    victim = run.caches[1]
    victim.kill() if comeback == "restarted" else victim.pause()
    run.play(4)
    victim.start() if comeback == "restarted" else victim.wake()
    run.finish()
    back = run.caches_by_window().index([0, 1], 4)
    control = [solution.ledger.totals()["control"] for solution, _ in run.windows]
    assert 8000 < control[back] < 8200 and sum(control) == control[back]
    # It is told that its state is from before the gap, and that the others' may differ.
    assert run.windows[back][0].estimates[1].field[:3].tolist() == [5, 1, 3]


def test_every_cache_is_lost_and_the_run_is_resumed():
    run = in_third_window(**CHATTER)
    for each in run.caches:
        each.kill()
    run.until(lambda: run.coordinator.error)
    assert "every cache was lost" in str(run.coordinator.error)
    for each in run.parties:
        each.start()
    run.finish()
    assert run.caches_by_window() == [ALL] * 6


def test_a_paused_coordinator_is_waited_for():
    run = in_third_window(**ADMM)
    run.coordinator.pause()
    run.network.after(20, run.coordinator.wake)
    run.finish()
    assert not run.coordinator.logged and "degraded" not in statuses(run)


def test_caches_end_after_their_coordinator_and_a_resume_loses_only_what_was_not_synced():
    run = VirtualRun(**CHATTER, batch=2)
    run.until(lambda: run.windows and run.unsynced)
    run.coordinator.kill()
    assert not run.network.run(1.4, lambda: any(each.error for each in run.caches))
    run.until(lambda: all("has been silent" in str(each.error) for each in run.caches), 0.3)
    assert len(run.windows) == 2
    for each in run.parties:
        each.start()
    run.finish()


def test_a_dropped_window_is_not_charged_to_a_resumed_run():
    calm, run = VirtualRun(**ADMM), in_third_window(**ADMM)
    run.network.run(0.005)
    run.coordinator.kill()
    run.coordinator.start()
    for each in (calm, run):
        each.finish()
    spent = [
        [window.ledger.totals()["overhead"] for window, _ in each.windows] for each in (calm, run)
    ]
    assert spent[0] == spent[1]


@pytest.mark.parametrize(("number", "words"), [(1, "cache 1 is running already"), (7, "--id 7")])
def test_a_taken_or_wrong_number_is_refused(number, words):
    run = VirtualRun(**ADMM, windows=100, steps=200)
    run.play(1)
    stranger = run.add_cache(number, "stranger")
    stranger.start()
    run.until(lambda: stranger.error)
    assert words in str(stranger.error) and run.logged(words)
    assert "degraded" not in statuses(run)


@pytest.mark.parametrize("rejoining", [False, True])
def test_a_cache_lacks_the_method(rejoining):
    def load(setup):
        raise InputError("it lacks mine.py")

    run = VirtualRun(**ADMM, windows=40)
    if rejoining:
        run.play(1)
    run.caches[2].kill()
    run.add_cache(2, "unfit", load).start()
    run.until(lambda: run.finished or run.coordinator.error)
    assert run.logged("cache 2 at unfit cannot run the method: it lacks mine.py")
    assert run.finished == rejoining


@pytest.mark.parametrize("bug", BUGS)
def test_a_methods_bug_ends_the_run_with_its_place(bug):
    run = VirtualRun(method=f"{methods.__file__}:Faulty", bug=bug, graph="line", sensors=144)
    run.until(lambda: run.coordinator.error)
    with pytest.raises(MethodError, match=f"the method Faulty .*{BUGS[bug][0]}"):
        raise run.coordinator.error


@pytest.mark.parametrize("damage", [b"\xc1", None], ids=["malformed", "not finite"])
def test_a_bad_message_is_refused_and_asked_for_again(damage):
    run = in_third_window(**ADMM)
    node = run.caches[1].node
    receive = node.receive

    def spoil(identity, frame):
        node.receive = receive
        return receive(identity, damage or encode_payload(frame[1], b"\xff" * (len(frame) - 5)))

    node.receive = spoil
    run.finish()
    assert run.logged("refused a message from cache", run.caches[1])
    assert "degraded" not in statuses(run)
