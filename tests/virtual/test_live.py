"""A script for each row of the table in docs/live.md. A timeout is 1 s, and so is a step."""

import numpy as np
import pytest

from cachenet.live.core.design import CLEAR, PLACE, RETIRE
from cachenet.live.core.party import REPAIRED, SUSPECT
from cachenet.live.plan import Timing
from tests.virtual import methods
from tests.virtual.live import FIRST, VirtualLive

EVERY_SENSOR = list(range(12))
WALL = Timing("wall", grace="0s")


def names(machines):
    return [each.name for each in machines]


def history(live, cache, steps):
    return [each.pack() for each in live.disks[live.caches[cache]].fields(FIRST, FIRST + steps)]


# No party must be up


@pytest.mark.parametrize("fault", ["kill", "pause", "power cut"])
@pytest.mark.parametrize("method", ["kalman", "cosr-aa", "centralized", "cosr-tree"])
def test_the_coordinator_is_lost_and_then_the_cache_that_took_over(fault, method):
    live = VirtualLive(method=method, window=2, max_rounds=3)
    live.play(range(3))
    for step, victim, leader in ((3, live.coordinator, 0), (4, live.caches[0], 1)):
        victim.pause() if fault == "pause" else victim.kill(silently=fault == "power cut")
        live.post_all(step, to=2)
        live.advance(step, live.caches[3], seconds=2)
        assert [live.leaders()[cache] for cache in (1, 2, 3)] == [leader] * 3
        assert [live.measured(cache, step) for cache in (1, 2, 3)] == [EVERY_SENSOR] * 3
        assert live.field(1, step).partial == (step == 4)
    live.settle(4)
    live.assert_as_if_undisturbed(5)


def test_a_wall_clock_needs_nobody_to_ask():
    live = VirtualLive(timing=WALL)
    for step in range(12):
        live.post_all(step, to=3)
    for moment, victim in ((2.9, live.coordinator), (6.9, live.caches[0])):
        live.network.run(moment - live.network.now)
        victim.kill(silently=True)
        live.until(lambda moment=moment: live.field(2, int(moment)), seconds=2)
    live.network.run(12.5 - live.network.now)
    live.settle(11)
    live.assert_as_if_undisturbed(12)


def test_caches_restart_from_their_own_state_with_no_coordinator():
    live = VirtualLive()
    live.play(range(5))
    for each in live.parties:
        each.kill()
    for each in live.caches:
        each.start()
    live.play(range(5, 8), live.caches[2])
    live.assert_as_if_undisturbed(8)


def test_both_sides_of_a_split_go_on_and_end_with_one_history():
    live = VirtualLive(measurements=2)
    live.play(range(5))
    live.network.cut(names(live.parties[:3]), names(live.parties[3:]))
    for step in range(5, 9):
        live.post_all(step)
        live.advance(step)
        live.advance(step, live.caches[3])
    assert live.leaders() == {0: -1, 1: -1, 2: 2, 3: 2}
    assert all(live.field(cache, 8).partial for cache in range(4))
    live.settle(8)
    live.assert_as_if_undisturbed(9)
    assert all(history(live, cache, 9) == history(live, 0, 9) for cache in range(4))


def test_parts_that_meet_agree_while_another_cache_is_still_away():
    live = VirtualLive(measurements=2)
    live.play(range(5))
    before = history(live, 1, 4)
    live.caches[0].kill()
    live.network.cut(names(live.parties[:3]), names(live.parties[3:]))
    for step in range(5, 9):
        live.post_all(step, to=1)
        live.advance(step)
        live.advance(step, live.caches[3])
    live.network.heal()
    live.until(lambda: set(live.leaders().values()) == {-1})
    live.advance(8, depth=REPAIRED)
    assert history(live, 1, 9) == history(live, 2, 9) == history(live, 3, 9)
    assert history(live, 1, 4) == before


def test_a_copy_leaves_the_final_fields_before_it_alone():
    live = VirtualLive(method="cosr-aa", window=2, max_rounds=2, measurements=2)
    live.play(range(3))
    before = history(live, 3, 2)
    live.caches[3].kill()
    live.play([3], to=0)
    live.caches[2].kill()
    live.caches[3].start()
    live.until(lambda: live.field(3, 3))
    assert history(live, 3, 2) == before


def test_a_late_reading_finds_a_coordinator_that_lost_power_unseen():
    live = VirtualLive()
    live.play(range(4))
    live.post(1, 0, offset=5)
    live.advance(3, depth=REPAIRED)
    live.post(2, 0, offset=5)
    live.network.run(0.5)
    live.coordinator.kill(silently=True)
    live.settle(3)
    live.assert_as_if_undisturbed(4)


def test_a_cut_link_is_tried_again():
    live = VirtualLive(caches=2)
    live.play(range(5))
    live.network.cut(["cache-0"], ["cache-1"])
    live.play(range(5, 7))
    assert live.roles[live.coordinator].view.cut == ((0, 1),) and len(live.measured(0, 6)) == 6
    live.settle(6)
    live.assert_as_if_undisturbed(7)


def test_steps_are_solved_again_once_a_link_that_split_nothing_is_back():
    live = VirtualLive(method="cosr-aa", max_rounds=2, window=2, caches=3, graph="complete")
    live.network.cut(["cache-0"], ["cache-1"])
    live.play(range(3))
    assert live.roles[live.coordinator].view.cut == ((0, 1),)
    live.settle(2)
    live.assert_as_if_undisturbed(3)


@pytest.mark.parametrize("bounds", [None, (0, 100)])
def test_a_reading_outside_the_bounds_does_not_stand_and_a_negative_estimate_names_them(bounds):
    live = VirtualLive(method=f"{methods.__file__}:Low", window=1, caches=2, bounds=bounds)
    live.post(0, 0, value=999)
    live.advance(0)
    assert live.field(live.owners[0], 0).field[:2].tolist() == ([0, 0] if bounds else [999, -50])
    assert any("bounds=[0,inf]" in x for x in live.caches[live.owners[0]].logged) == (not bounds)


@pytest.mark.parametrize("actions", range(1, 14))
def test_a_kill_at_any_point_of_a_step(actions):
    live = VirtualLive(caches=2, window=2)
    live.play(range(3))
    live.post_all(3)
    live.caches[1].kill_within(actions)
    live.advance(3)
    live.settle(3)
    live.assert_as_if_undisturbed(4)


def test_after_an_absence_beyond_reach_all_caches_give_the_same_history():
    live = VirtualLive(timing=Timing("manual", retention="16", lateness="2"), method="flood")
    live.play(range(5))
    live.caches[0].kill()
    live.play(range(5, 40), to=1)
    live.settle(39)
    assert all(history(live, cache, 40) == history(live, 0, 40) for cache in range(4))
    partial = [live.field(0, step).partial for step in range(24, 40)]
    assert partial == sorted(partial, reverse=True) and 0 < sum(partial) < 14


def test_a_methods_bug_stops_the_coordinator_but_no_cache():
    live = VirtualLive(method=f"{methods.__file__}:Touchy", window=1)
    live.play(range(2))
    live.post(2, 0, value=-1)
    live.ask(2)
    live.until(lambda: live.coordinator.error)
    live.until(lambda: live.caches[0].node.leader and live.caches[0].node.leader.failure)
    live.post(2, 0, value=1)
    live.advance(2, live.caches[1])
    assert live.field(3, 2).field[0] == 1


def test_a_restart_with_another_method_does_not_need_the_file_of_the_last():
    live, other = VirtualLive(), VirtualLive(method="flood")
    live.play(range(2))
    for each in live.parties:
        each.kill()
    live.plan, live.setup = other.plan, other.setup
    live.settle(1)
    live.play([2])
    assert live.measured(3, 2) == EVERY_SENSOR


def test_a_step_that_diverges_has_no_field_and_is_said_to():
    live = VirtualLive(method=f"{methods.__file__}:Touchy", window=1)
    for step, value in enumerate([1, 0, 2]):
        live.post(step, 0, value=value)
        live.advance(step)
        live.network.run(0.1)
        assert all((live.field(cache, step) is None) == (not value) for cache in range(4))
        assert all(bool(live.roles[each].view.warnings) == (not value) for each in live.parties)


# Any cache takes any reading


def test_readings_are_passed_along_the_graph_and_counted():
    near, far = VirtualLive(graph="line"), VirtualLive(graph="line")
    near.play(range(6))
    far.play(range(6), to=0)
    far.assert_as_if_undisturbed(6)
    peer = [each.roles[each.coordinator].totals()[1] for each in (near, far)]
    # Three readings go over one link, three over two and three over three.
    assert peer[1] - peer[0] > 6 * 18 * 8
    carrying = [line for line in far.network.trace().splitlines() if "Forwarded(" in line]
    assert carrying and not any("coordinator" in line for line in carrying)


def test_caches_that_hear_the_same_broker_pass_nothing():
    own, shared = VirtualLive(), VirtualLive()
    own.play(range(6))
    for step in range(6):
        for cache in range(4):
            for sensor in EVERY_SENSOR:
                # With no time of its own, a message has another instant in each cache.
                shared.post(step, sensor, cache, offset=cache, received=0)
        shared.advance(step)
    assert history(shared, 0, 6) == history(own, 0, 6)
    assert shared.roles[shared.coordinator].totals()[1] == own.roles[own.coordinator].totals()[1]


def test_a_correction_wins_whichever_cache_takes_it():
    live = VirtualLive()
    live.play(range(4))
    for to, value in ((3, 50), (None, 60), (2, 70), (3, 80)):
        live.post(1, 0, to, value)
        live.advance(3, depth=REPAIRED)
        live.assert_as_if_undisturbed(4)


def test_a_suspect_reading_gives_one_answer():
    live = VirtualLive(measurements="all", caches=2)
    live.play(range(4))
    live.post(4, 0, value=5000)
    live.advance(4)
    assert live.field(0, 4).marks[0] & SUSPECT
    assert live.field(0, 4).field[0] == live.field(1, 4).field[0] != 5000


# Late readings


@pytest.mark.parametrize("method", ["kalman", "flood", "cosr-fast", "cosr-tree"])
@pytest.mark.parametrize("measurements", [2, "all"])
def test_a_backlog_ends_as_if_it_had_been_on_time(method, measurements):
    live = VirtualLive(method=method, measurements=measurements, caches=2, window=3)
    # The backlog begins before the first step that had a reading.
    for step in range(2, 10):
        for sensor in range(6):
            live.post(step, sensor)
        live.advance(step)
    for step in range(10):
        live.post_all(step)
    live.network.run(1)
    live.assert_as_if_undisturbed(10)


def test_the_present_is_not_held_back_by_a_repair():
    live = VirtualLive(caches=2)
    live.play(range(60))
    live.post(1, 0, offset=5)
    live.until(lambda: live.roles[live.coordinator].view.backlog)
    before = live.steps_solved()
    live.play([60])
    assert live.steps_solved() - before <= 3 and live.roles[live.coordinator].view.backlog > 50
    live.network.run(2)
    live.assert_as_if_undisturbed(61)


@pytest.mark.parametrize("clock", ["manual", "wall"])
def test_a_trickle_costs_a_bounded_share(clock):
    live = VirtualLive(caches=2, timing=Timing(clock, grace="0s"), timeout=4)
    for step in range(130):
        live.post_all(step)
        if step >= 20:
            live.post(step - 20, 0, offset=5)
        live.advance(step) if clock == "manual" else live.network.run(step + 1.1 - live.network.now)
    assert live.steps_solved() < 3.5 * 130
    live.settle(129)
    live.assert_as_if_undisturbed(130)


def test_a_late_reading_counts_while_a_cache_is_away_and_inside_a_long_gap():
    live = VirtualLive()
    live.play(range(5))
    live.caches[0].kill()
    for step in range(5, 9):
        live.post(step, 1, to=1)
        live.advance(step)
    live.post(5, 0, to=2)
    live.network.run(3)
    assert live.measured(3, 5) == [0, 1]
    live.settle(8)
    live.post(1900, 0)
    live.advance(1900)
    live.post(1890, 0)
    live.advance(1900, depth=REPAIRED)
    assert live.measured(3, 1890) == [0] and live.steps_solved() < 60


def test_a_cache_keeps_few_states():
    live = VirtualLive(caches=2, timing=Timing("manual", retention="40", lateness="10"))
    live.play(range(150))
    disk = live.disks[live.caches[0]]
    assert disk._read("SELECT count(*) FROM states")[0][0] <= 14
    assert disk.steps(0, 2 * FIRST) == list(range(FIRST + 110, FIRST + 150))
    assert live.post(140, 0, offset=5) and not live.post(139, 0, offset=5)
    live.advance(149, depth=REPAIRED)
    np.testing.assert_array_equal(
        live.fields(0, [149])[0, live.plan.config.coverage[0]],
        live.batch(150)[-1, live.plan.config.coverage[0]],
    )


# Damage


@pytest.mark.parametrize("how", ["emptied", "an old copy"])
def test_a_lost_store_is_named_and_gets_the_past_from_a_neighbour(how):
    live = VirtualLive(graph="line", measurements=2)
    live.play(range(3))
    copy = live.disks[live.caches[1]]._writer.serialize()
    live.play(range(3, 8))
    before = history(live, 0, 7)
    live.lose_disk(live.caches[1])
    if how == "an old copy":
        live.disks[live.caches[1]]._writer.deserialize(copy)
    live.settle(7)
    live.play([8])
    assert all(history(live, cache, 7) == before for cache in range(4))
    assert all(live.roles[each].facts.losses == ((1, FIRST + 7),) for each in live.parties)
    assert not live.post(7, 0, offset=5)


def test_a_reading_outlives_its_caches_store_in_another_that_holds_it():
    live = VirtualLive()
    live.play(range(4))
    live.post_all(4, to=3)
    live.lose_disk(live.caches[0])
    live.settle(4)
    assert live.measured(0, 4) == EVERY_SENSOR


def test_a_coordinator_with_an_empty_store_takes_the_network_from_the_caches():
    live = VirtualLive()
    live.play(range(5))
    spent = live.roles[live.coordinator].totals()
    live.lose_disk(live.coordinator)
    live.settle(4)
    live.play([5])
    live.assert_as_if_undisturbed(6)
    party = live.roles[live.coordinator]
    assert party.facts.losses == ((-1, FIRST + 4),) and party.totals()[0] == spent[0] + 1


@pytest.mark.parametrize("restarted", [False, True])
def test_a_damaged_state_is_found_and_made_again(restarted):
    live = VirtualLive()
    live.play(range(9))
    live.disks[live.caches[2]]._writer.execute(
        "UPDATE states SET state = 'x' WHERE length(state) < 500"
    )
    if restarted:
        live.caches[2].kill()
        live.caches[2].start()
    live.play([9])
    live.settle(9)
    assert live.roles[live.caches[2]].damage
    live.assert_as_if_undisturbed(10)


def test_the_others_go_on_while_a_disk_is_full():
    live = VirtualLive()
    live.play(range(4))
    live.disks[live.caches[1]].is_full = True
    assert not live.post(4, 0, to=1)
    live.play(range(4, 7), to=0)
    assert live.field(0, 6).partial and live.roles[live.caches[1]].failure
    live.settle(6)
    live.assert_as_if_undisturbed(7)
    assert not live.roles[live.caches[1]].failure


# A quiet network


def test_an_idle_network_is_nearly_silent_and_every_byte_is_in_its_ledger():
    live = VirtualLive(timeout=10)
    live.play(range(5))
    live.network.run(1)
    before = live.network.carried
    live.network.run(3600)
    assert 0 < live.network.carried - before < 1000
    live.play([5])
    counted = sum(live.roles[live.coordinator].totals()[1:4])
    # Only the reports that tell of it are not in it yet.
    assert 0 < live.network.carried - counted < 150


# Sensors that change


def field_by_id(live, cache, step):
    sensors, row = live.roles[live.caches[cache]].sensors, live.field(cache, step)
    return {name: x for name, x in zip(sensors.ids, row.field.tolist(), strict=False) if x == x}


@pytest.mark.parametrize("method", ["kalman", "flood", "cosr-aa", f"{methods.__file__}:Summing"])
def test_sensors_join_move_and_retire_and_the_past_stays(method):
    live = VirtualLive(method=method, window=2, max_rounds=3, caches=2)
    live.play(range(6))
    before = history(live, 0, 5)
    live.change(live.coordinator, "new", PLACE, (50.0, 50.0))
    live.change(live.caches[1], "s01", PLACE, (5.0, 5.0))
    live.change(live.caches[0], "s02", RETIRE, (), wait=False)
    live.caches[0].kill()
    live.settle(5)
    for step in range(6, 9):
        live.post_all(step)
        live.post(step, 12, to=0)
        live.advance(step)
    assert history(live, 0, 5) == before
    assert live.measured(1, 8) == [0, 1, *range(3, 13)]
    assert "s02" not in field_by_id(live, 1, 6) and "new" in field_by_id(live, 1, 6)


def test_a_method_that_cannot_carry_its_state_over_is_run_again_over_the_readings():
    live = VirtualLive(method=f"{methods.__file__}:Summing", window=1, measurements=6, caches=2)
    live.play(range(6))
    live.change(live.caches[1], "s01", PLACE, (5.0, 5.0))
    live.play([6])
    live.post(2, 0, value=100)
    live.advance(6, depth=REPAIRED)
    sums = live.readings(7).sum(axis=0)
    # What a moved sensor read before is of another place.
    sums[1] = live.truth[6, 1]
    np.testing.assert_allclose(live.field(0, 6).field, sums)


def test_changes_on_both_sides_of_a_split_reach_all_caches_under_the_same_numbers():
    live = VirtualLive(method=f"{methods.__file__}:Summing", window=1, measurements=3)
    live.play(range(3))
    live.network.cut(names(live.parties[:3]), names(live.parties[3:]))
    for cache, name, value in ((0, "west", 1), (3, "east", 2)):
        live.change(live.caches[cache], name, PLACE, (30.0 * cache, 50.0), wait=False)
        live.post(3, 12, to=cache, value=value)
        live.advance(3, live.caches[cache])
        assert field_by_id(live, cache, 3)[name] == value
    live.settle(3)
    assert all(history(live, cache, 3) == history(live, 0, 3) for cache in range(4))
    assert [field_by_id(live, 2, 3)[name] for name in ("west", "east")] == [1, 2]


def test_a_change_at_a_party_that_was_away_leaves_the_steps_that_it_missed():
    live = VirtualLive()
    live.play(range(4))
    live.network.cut(["coordinator"], names(live.caches))
    live.play(range(4, 7), live.caches[0])
    live.change(live.coordinator, "s02", RETIRE, (), wait=False)
    live.settle(6)
    live.assert_as_if_undisturbed(7)
    live.play([7])
    assert "s02" not in field_by_id(live, 0, 7)


def test_a_fault_is_cleared_once_in_every_cache():
    live = VirtualLive(method=f"{methods.__file__}:Forgiving", window=1, measurements=3)
    live.play(range(3))
    live.change(live.caches[2], "s04", CLEAR, ())
    live.play(range(3, 5))
    assert [live.field(cache, 4).field[4] for cache in range(4)] == [
        pytest.approx(live.truth[3:5, 4].sum())
    ] * 4
