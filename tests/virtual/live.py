"""A live network on the virtual network, and a batch run's word on what its fields should be."""

import contextlib
import functools
import tempfile
from pathlib import Path

import numpy as np

from cachenet.errors import StoreError
from cachenet.live.core.leading import LiveLeader
from cachenet.live.core.node import LiveNode
from cachenet.live.core.party import MEASURED, PRESENT, REPAIRED, Party, Reading
from cachenet.live.core.past import CacheParty
from cachenet.live.plan import Timing, make_plan, read_setup
from cachenet.live.store import Store
from cachenet.sim.node.node import Node
from cachenet.sim.protocol import COORDINATOR as NUMBER
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.windows import solve_windows
from cachenet.world.dataset import Dataset
from tests.virtual.network import VirtualNetwork
from tests.virtual.runs import COORDINATOR, name

LEARNER = str(Path(__file__).parents[1] / "live" / "learner.py")
FIRST = 1_800_000_000
"""The step that a script calls 0. A step is a second, and the network starts as that one does."""
SECOND = 10**6


@functools.lru_cache(200)
def _planned(sensors, timing, settings):
    places = np.random.default_rng(sensors).random((sensors, 2)).round(3) * 100
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write(
            "sensor,x,y\n" + "".join(f"s{n:02},{x},{y}\n" for n, (x, y) in enumerate(places))
        )
        file.flush()
        given = dict(settings) | {"positions": file.name, "step": "1s"}
        plan = make_plan(lambda more: build_scenario(given | more), timing)
    return plan, plan.setup()


@functools.lru_cache(200)
def _designed(setup, code):
    return read_setup(setup, code and Path(code.path))[0]


class Disk(Store):
    """A store in memory, whose owner can be killed just before a commit, and that can fill up."""

    def __init__(self, machine):
        self.machine, self.is_full = machine, False
        super().__init__(None)

    @contextlib.contextmanager
    def transaction(self):
        with super().transaction():
            yield
            if self.is_full:
                raise StoreError("the disk is full")
            self.machine.act()


class VirtualLive:
    """Steps are counted from `FIRST`, and the sensors by their numbers.

    Attributes:
        acknowledged: By step, sensor and instant, a reading's value and the disks that took it.
    """

    def __init__(self, seed=0, sensors=12, timing=None, **settings):
        self.settings = {"method": LEARNER, "caches": 4, "measurements": "all"} | settings
        self.settings = {"timeout": 1} | {k: v for k, v in self.settings.items() if v is not None}
        timing = timing or Timing("manual")
        self.plan, self.setup = _planned(sensors, timing, tuple(self.settings.items()))
        self.network, self.acknowledged = VirtualNetwork(seed), {}
        self.parties, self.disks, self.roles = [], {}, {}
        self.coordinator = self._add(COORDINATOR, self._coordinate)
        self.caches = [
            self._add(name(cache), functools.partial(self._be_cache, cache))
            for cache in self.plan.job.graph.caches
        ]
        self.owners = [takers[0] for takers in self.plan.config.takers]
        self.truth = np.random.default_rng(seed).normal(10, 3, (2000, sensors + 4)).round(2)
        for each in self.parties:
            each.start()
        self.until(self.is_whole)

    # What users do

    def post(self, step, sensor, to=None, value=None, offset=0, received=None):
        """Post a reading to a cache, or to its own. Tells whether it was acknowledged."""
        machine = self.caches[self.owners[sensor] if to is None else to]
        value = float(self.truth[step, sensor] if value is None else value)
        key = (FIRST + step, sensor, (FIRST + step) * SECOND + offset)
        taken = []

        def take(node):
            party, disk = self.roles[machine], self.disks[machine]
            last = party.design and max(disk.closed - party.design.lateness, party.facts.frozen)
            if party.design and key[0] > last:
                with contextlib.suppress(StoreError):
                    with disk.transaction():
                        disk.add(
                            [Reading(*key, value, party.now if received is None else received)]
                        )
                    taken.append(disk)

        if not machine.paused:
            machine.happen(take)
        if taken:
            self.acknowledged[key] = value, self.acknowledged.get(key, (0, []))[1] + taken
        return bool(taken)

    def post_all(self, step, to=None):
        assert all(self.post(step, sensor, to) for sensor in range(len(self.owners)))

    def ask(self, step, machine=None, depth=PRESENT):
        """Ask a party for a step, and give what tells whether that is granted."""
        machine, serials = machine or self.coordinator, []
        party = self.roles.get(machine)

        def request(node):
            serials.append(party.ask(FIRST + step, depth))
            node.resume()

        machine.happen(request)
        return lambda: serials and party.granted >= serials[0]

    def advance(self, step, machine=None, depth=PRESENT, seconds=30):
        self.until(self.ask(step, machine, depth), seconds)

    def play(self, steps, machine=None, to=None):
        for step in steps:
            self.post_all(step, to)
            self.advance(step, machine)

    def change(self, machine, *change, wait=True):
        party = self.roles[machine]

        def make(node):
            with contextlib.suppress(StoreError):
                party.change([change])
            node.resume()

        machine.happen(make)
        self.until(lambda: not wait or party.granted == party.request.serial)

    def lose_disk(self, machine):
        machine.kill()
        self.disks[machine].close()
        self.disks[machine] = Disk(machine)

    def settle(self, step):
        """End all faults, and wait until everything up to a step is solved for good."""
        self.network.heal()
        for each in self.parties:
            self.disks[each].is_full = False
            each.spare()
            each.wake()
            each.start()
        self.until(self.is_whole, 60)
        self.advance(step, depth=REPAIRED, seconds=60)

    def until(self, condition, seconds=30):
        assert self.network.run(seconds, condition), f"it stands still\n{self.network.trace(60)}"

    # What they see

    def is_whole(self):
        leader = self.coordinator.node and self.coordinator.node.leader
        if not leader or leader.parts != [self.plan.job.graph] or not leader.has_reported:
            return False
        led = all(each.node and each.node.followed == NUMBER for each in self.caches)
        return led and all(each.node.member.generation for each in self.caches)

    def leaders(self):
        """Give the party that each running cache follows."""
        return {n: each.node.followed for n, each in enumerate(self.caches) if each.node}

    def field(self, cache, step):
        return self.disks[self.caches[cache]].field(FIRST + step)

    def fields(self, cache, steps):
        """Give a cache's (steps, N) fields, with NaN for a step that has none."""
        rows = [self.field(cache, step) for step in steps]
        blank = np.full(len(self.owners), np.nan)
        return np.array([blank if row is None else row.field for row in rows])

    def measured(self, cache, step):
        return np.flatnonzero(self.field(cache, step).marks & MEASURED).tolist()

    def steps_solved(self):
        return self.roles[self.coordinator].totals()[0]

    def readings(self, steps):
        """Give the (steps, N) means of what was acknowledged."""
        cells = {}
        for (step, sensor, _), (value, _) in sorted(self.acknowledged.items()):
            cells.setdefault((step - FIRST, sensor), []).append(value)
        table = np.full((steps, len(self.owners)), np.nan)
        for (step, sensor), values in cells.items():
            table[step, sensor] = sum(values) / len(values)
        return table

    def batch(self, steps):
        """Give the field of an inline run on all that was acknowledged, from its first reading."""
        table, config = self.readings(steps), self.plan.config
        first = int(np.isfinite(table).any(axis=1).argmax())
        dataset = Dataset(
            config.sensors, [*map(str, range(first, steps))], table[first:], config.plane
        )
        settings = {"windows": "all", "readings": "-", "positions": "-"} | self.settings
        experiment = prepare(build_scenario(settings), dataset)
        windows = solve_windows(experiment, InlineDriver(experiment.job))
        return np.vstack([table[:first], *(window.field for window in windows)])

    def assert_as_if_undisturbed(self, steps):
        """Each sensor, taken from its own cache, must be the batch run's, bit for bit."""
        fields = np.array([self.fields(cache, range(steps)) for cache in range(len(self.caches))])
        own = fields[self.owners, :, range(len(self.owners))].T
        np.testing.assert_array_equal(own, self.batch(steps))
        for cache in range(len(self.caches)):
            stored = self.disks[self.caches[cache]].fields(FIRST, FIRST + steps - 1)
            assert not any(each.partial for each in stored)
        self.assert_same_marks(steps)

    def assert_same_marks(self, steps):
        stored = [self.disks[each].fields(FIRST, FIRST + steps - 1) for each in self.caches]
        marks = [[(row.step, row.partial, row.marks.tolist()) for row in own] for own in stored]
        assert all(each == marks[0] for each in marks), marks

    def _add(self, machine_name, make):
        machine = self.network.add(machine_name, make)
        self.disks[machine] = Disk(machine)
        self.parties.append(machine)
        machine.on_wake = lambda: self.roles[machine].keep_time(self._now(machine))
        return machine

    def _now(self, machine):
        return FIRST * SECOND + round((self.network.now + machine.skew) * SECOND)

    def _design(self, setup):
        return _designed(setup, self.plan.job.code)

    def _coordinate(self, host):
        party = self.roles[host] = Party(self.disks[host], self._design(self.setup))
        return Node(host, LiveLeader(host, party, NUMBER, self.setup, first_wait=60))

    def _be_cache(self, cache, host):
        party = self.roles[host] = CacheParty(
            cache, self.disks[host], self._design, self._now(host)
        )
        return LiveNode(host, party, f"{COORDINATOR}:1")
