"""Random schedules of faults, over runs and live networks. A seed decides everything in one."""

import random
import traceback
from collections import Counter

import numpy as np

from cachenet.live.core.design import PLACE, RETIRE
from cachenet.live.plan import Timing
from tests.sim.runtime import methods
from tests.virtual.live import FIRST, LEARNER, VirtualLive
from tests.virtual.runs import VirtualRun

_RUNS = [
    *[{"method": f"{methods.__file__}:Chatter", "length": 12}] * 4,
    {"method": f"{methods.__file__}:Chatter", "length": 12, "loss": 0.2},
    {"method": f"{methods.__file__}:Diary", "diverge_at": 2},
    {"method": "cosr-aa", "max_rounds": 3},
    {"method": "flood", "prior": "gaussian"},
    {"method": "cosr-tree", "loss": 0.2},
    {"method": "diffusion", "diffusion_rounds": 5, "loss": 0.3, "awake": 0.7, "delay": 1},
]
_LIVE = [
    *[{"method": LEARNER, "window": 2}] * 5,
    *[{"method": LEARNER, "window": 3, "measurements": 2}] * 2,
    *[{"method": "flood", "window": 3}] * 2,
    {"method": "centralized", "window": 2},
    {"method": "cosr-tree", "window": 2},
    {"method": "cosr-async", "window": 2, "max_rounds": 5, "measurements": 2, "loss": 0.2},
    {"method": "cosr-aa", "window": 2, "max_rounds": 2, "measurements": 2},
    {"method": LEARNER, "window": 2, "overlap": 0.5, "measurements": 2},
]
_CHANGES = [
    *((name, PLACE, (x, 50.0)) for name in ("s01", "new", "newer") for x in (10.0, 90.0)),
    ("s03", RETIRE, ()),
    ("new", RETIRE, ()),
]
_GRAPHS = [(2, "line"), (3, "line"), (3, "complete"), (4, "ring")]
_FAULTS = [
    "kill",
    "kill",
    "kill within",
    "kill within",
    "power cut",
    "pause",
    "cut",
    "split",
    "reset",
]
_LIVE_FAULTS = [*_FAULTS, "split", "kill the leader", "kill the leader", "skew", "full disk"]


def try_schedule(seed):
    """Play one schedule. Gives what happened in it, and for a failure its story."""
    draw, counts, networks = random.Random(seed), Counter(), []
    try:
        (_live if seed % 2 else _run)(seed, draw, counts, networks)
    except Exception:
        trace = networks[0].trace(300) if networks else ""
        return counts, f"seed {seed} fails\n{trace}\n{traceback.format_exc()}"
    counts["events"] = len(networks[0].events)
    return counts, None


def _strike(fault, draw, system, counts):
    """Begin a fault, and have it end some time later: within the timeout, or after it."""
    network, parties = system.network, system.parties
    victim, other = draw.sample(parties, 2)
    lasts = draw.choice([0.02, 0.3, 1.2, 3, 5]) * (0.5 + draw.random())
    counts[fault] += 1
    if fault == "kill the leader":
        leading = [each for each in parties if each.node and each.node.leader]
        victim, fault = draw.choice(leading or parties), "kill"
    if fault in ("kill", "power cut"):
        victim.kill(silently=fault == "power cut")
        network.after(lasts, victim.start)
    elif fault == "kill within":
        victim.kill_within(draw.randint(1, 25), silently=draw.random() < 0.2)
        network.after(lasts, victim.start)
    elif fault == "pause":
        victim.pause()
        network.after(lasts, victim.wake)
    elif fault in ("cut", "split"):
        side = (
            draw.sample(parties, draw.randint(1, len(parties) - 1))
            if fault == "split"
            else [victim]
        )
        rest = [each for each in parties if each not in side] if fault == "split" else [other]
        network.cut([each.name for each in side], [each.name for each in rest])
        network.after(lasts, network.heal)
    elif fault == "reset":
        network.reset(victim.name, other.name)
    elif fault == "skew":
        victim.skew, victim.rate = draw.uniform(-2.5, 2.5), draw.uniform(0.8, 1.25)
    elif fault == "full disk":
        system.disks[victim].is_full = True
        network.after(lasts, setattr, system.disks[victim], "is_full", False)
    elif fault == "change of sensors":
        change = draw.choice(_CHANGES)
        if victim.node and not victim.paused and system.roles[victim].design:
            system.change(victim, *change, wait=False)
    else:
        system.lose_disk(victim)
        network.after(lasts, victim.start)


def _run(seed, draw, counts, networks):
    caches, graph = draw.choice(_GRAPHS)
    settings = draw.choice(_RUNS) | {"caches": caches, "graph": graph, "allow_missing_links": True}
    run = VirtualRun(seed, batch=draw.choice([1, 1, 3]), **settings)
    networks.append(network := run.network)
    network.delay = draw.choice([0.001, 0.01, 0.03])
    counts["runs"] += 1
    for _ in range(draw.randint(1, 4)):
        moment = len(network.events) + draw.randint(0, 40 * caches)
        network.run(2, lambda moment=moment: len(network.events) >= moment)
        if not run.finished:
            _strike(draw.choice(_FAULTS), draw, run, counts)
    # Once the faults have stopped, a service manager starts whatever ends.
    for _ in range(40):
        if network.run(1, lambda: run.finished):
            break
        for each in run.parties:
            _check_ending(each)
            each.spare()
            each.start()
    run.finish()
    counts["degraded windows"] += sum(each.status == "degraded" for each, _ in run.windows)


def _check_ending(machine):
    explained = ("every cache was lost", "has been silent", "the disk is full")
    assert machine.error is None or any(each in str(machine.error) for each in explained), (
        machine.error
    )


def _live(seed, draw, counts, networks):
    caches, graph = draw.choice(_GRAPHS)
    wall, steps = draw.random() < 0.35, draw.randint(5, 9)
    timing = Timing("wall" if wall else "manual", grace="0s")
    live = VirtualLive(seed, 8, timing, caches=caches, graph=graph, **draw.choice(_LIVE))
    networks.append(network := live.network)
    network.delay = draw.choice([0.001, 0.005, 0.02])
    counts["live networks"] += 1
    faults = [draw.choice(_LIVE_FAULTS) for _ in range(draw.randint(1, 4))]
    faults += ["lost disk"] * (draw.random() < 0.2)
    faults += ["change of sensors"] * draw.choice([0] * 6 + [1, 3])
    due = [(draw.randrange(steps), each) for each in faults]
    late, good, leaders = [], {}, set()
    for step in range(steps):
        for sensor in range(8):
            if draw.random() < 0.08:
                late.append((draw.randint(step + 1, steps), step, sensor))
            elif draw.random() < 0.85 or not sensor:
                _send(live, draw, step, sensor)
        for _, *reading in [each for each in late if each[0] == step]:
            counts["late readings"] += _send(live, draw, *reading)
        if not wall:
            live.ask(step, draw.choice(live.parties))
        else:
            network.run(step + 1 - network.now)
        for fault in [each for when, each in due if when == step]:
            moment = len(network.events) + draw.randint(0, 12 * caches)
            network.run(0.3, lambda moment=moment: len(network.events) >= moment)
            if fault == "lost disk":
                good = _whole_fields(live)
            _strike(fault, draw, live, counts)
        if not wall:
            network.run(draw.choice([0.01, 0.15, 0.15, 1.5, 2]))
        leaders |= set(live.leaders().values()) - {None, -1}
    counts["caches that led"] += len(leaders)
    for _, *reading in [each for each in late if each[0] == steps]:
        counts["late readings"] += _send(live, draw, *reading)
    network.run(draw.choice([0, 1]))
    for each in live.parties:
        _check_ending(each)
    # A fault's own ending must not start a party or heal a link in the middle of the audit.
    live.settle(steps - 1)
    _audit(live, steps, good, has_lost="lost disk" in faults)


def _send(live, draw, step, sensor):
    """Send a reading to its own cache, to any other, or as a broker does to all."""
    everyone, way = range(len(live.caches)), draw.random()
    if way < 0.2:
        return any([live.post(step, sensor, to) for to in everyone])  # noqa: C419
    if way < 0.3:
        live.post(step, sensor, draw.choice(everyone), value=draw.randint(0, 20), offset=7)
    own = [None] if way < 0.7 else []
    return any(live.post(step, sensor, to) for to in [*own, *draw.sample(everyone, 2)])


def _whole_fields(live):
    """Give how many sensors were measured in each field that all caches hold as whole."""
    stored = [{x.step: x for x in live.disks[each].fields(0, 2 * FIRST)} for each in live.caches]
    steps = [
        step for step in stored[0] if all(step in own and not own[step].partial for own in stored)
    ]
    return {step: min(np.count_nonzero(own[step].marks) for own in stored) for step in steps}


def _audit(live, steps, good, *, has_lost):
    live.until(lambda: not any(live.roles[each].view.backlog for each in live.parties))
    heads = {live.roles[each].view.head.step for each in live.caches}
    if len(heads) > 1:
        live.until(lambda: len({live.roles[each].view.head.step for each in live.caches}) == 1)
    steps = max(heads) - FIRST + 1
    lost = {party for party, _ in live.roles[live.coordinator].facts.losses}
    assert has_lost or not lost, "a loss is reported that never happened"
    surviving = list(live.disks.values())
    destroyed = False
    for (step, sensor, instant), (value, disks) in live.acknowledged.items():
        holders = [each for each in disks if each in surviving]
        destroyed |= not holders
        for disk in holders:
            assert (step, sensor, instant, value) in [x[:4] for x in disk.readings(step)]
    assert lost or not destroyed, "readings were destroyed, and nothing says so"
    changes = {live.roles[each].facts.changes for each in live.parties}
    assert len(changes) == 1, "the parties differ on the sensors"
    if changes != {()}:
        live.assert_same_marks(steps)
        return
    if not lost - {-1}:
        if np.isfinite(live.readings(steps)).any(axis=1)[: -live.plan.config.window + 1].any():
            live.assert_as_if_undisturbed(steps)
        return
    live.assert_same_marks(steps)
    for step, measured in good.items():
        after = live.field(0, step - FIRST)
        assert not after.partial and np.count_nonzero(after.marks) >= measured, "a field got worse"
    frozen = live.roles[live.coordinator].facts.frozen
    for (step, sensor, _), (_, disks) in live.acknowledged.items():
        if step > frozen and live.settings["measurements"] == "all" and set(disks) & set(surviving):
            assert sensor in live.measured(0, step - FIRST), f"{step, sensor} was not used"
