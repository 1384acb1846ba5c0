"""A run on the virtual network, and the inline backend's word on what it should have given."""

import dataclasses
import functools

import numpy as np

from cachenet.sim.node.node import Node
from cachenet.sim.node.run import RunLeader, RunNode
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.runtime.setup import as_sent, pack_job, private_copy
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from tests.virtual.network import VirtualNetwork

COORDINATOR = "coordinator"


def name(cache):
    return f"cache-{cache}"


@functools.lru_cache(200)
def _prepared(settings):
    experiment = prepare(build_scenario(dict(settings)))
    samples = [experiment.samples(start, experiment.truth(start)) for start in experiment.starts]
    job = dataclasses.replace(experiment.job, most_rounds=1000)
    channels = list(map(experiment.channel, experiment.starts))
    return as_sent(job), pack_job(job), experiment.starts, samples, channels


class VirtualRun:
    """The coordinator syncs its windows in batches, and a kill loses those that it has not."""

    def __init__(self, seed=0, batch=1, started=True, **settings):
        settings = {"windows": 6, "caches": 3, "sensors": 36, "timeout": 1} | settings
        prepared = _prepared(tuple(settings.items()))
        self.job, self._setup, self.starts, self._samples, self.channels = prepared
        self.network, self._batch = VirtualNetwork(seed), batch
        self.windows, self.unsynced, self.finished = [], [], False
        self.coordinator = self.network.add(COORDINATOR, self._resume)
        self.coordinator.after_event = self._go_on
        self.caches = [self.add_cache(cache, name(cache)) for cache in self.job.graph.caches]
        self.parties = [self.coordinator, *self.caches]
        for each in self.parties if started else ():
            each.start()

    def add_cache(self, cache, machine, load=None):
        def make(host):
            loading = load or (lambda setup: private_copy(self.job))
            return RunNode(host, cache, f"{COORDINATOR}:1", loading)

        return self.network.add(machine, make)

    def until(self, condition, seconds=30):
        assert self.network.run(seconds, condition), self.network.trace(60)

    def play(self, windows):
        """Go on until this many windows are on the disk."""
        self.until(lambda: len(self.windows) >= windows)

    def finish(self):
        self.until(lambda: self.finished)
        assert not self.audit(), self.audit()

    def caches_by_window(self):
        return [sorted(solution.estimates) for solution, _ in self.windows]

    def logged(self, words, party=None):
        return any(words in line for line in (party or self.coordinator).logged)

    def audit(self):
        """Solve each window again inline, on the parts that finished it. Gives what differs."""
        if len(self.windows) != len(self.starts):
            return f"there are {len(self.windows)} windows of {len(self.starts)}"
        states = {}
        for index, (solution, parts) in enumerate(self.windows):
            twins, channel = [], self.channels[index]
            for part in parts:
                driver = InlineDriver(dataclasses.replace(self.job, graph=part))
                driver.restore(states)
                twins.append(driver.solve(self.starts[index], self._samples[index], channel))
            if any(not twin.estimates for twin in twins):
                if solution.estimates:
                    return f"window {index} should have diverged"
                states = next(twin for twin in twins if not twin.estimates).states
                continue
            for part, twin in zip(parts, twins, strict=True):
                states = states | {c: twin.states[c] for c in part.caches if c in twin.states}
                for cache, estimate in twin.estimates.items():
                    own = solution.estimates.get(cache)
                    if own is None or not np.array_equal(own.field, estimate.field):
                        return f"cache {cache} has another estimate of window {index}"
            if solution.states != states:
                return f"window {index} left other states"
            if (solution.status == "degraded") != (parts != channel.graph(self.job.graph).parts()):
                return f"window {index} is {solution.status} on {parts}"
        return None

    def _resume(self, host):
        self.unsynced, self._begun = [], False
        leader = RunLeader(host, private_copy(self.job), self._setup)
        leader.restore(self.windows[-1][0].states if self.windows else {})
        return Node(host, leader)

    def _go_on(self):
        leader = self.coordinator.node.leader
        if self._begun and leader.solution:
            self.unsynced.append((leader.solution, leader.parts))
        elif self._begun or not leader.parts:
            return
        done = len(self.windows) + len(self.unsynced)
        if len(self.unsynced) >= self._batch or done == len(self.starts):
            self.coordinator.act()
            self.windows, self.unsynced = self.windows + self.unsynced, []
        if done == len(self.starts):
            self.finished = True
            leader.dismiss()
            self.coordinator.kill()
        else:
            self._begun = True
            leader.begin(self.starts[done], self._samples[done], self.channels[done])
