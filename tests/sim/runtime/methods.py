"""Methods that try the drivers. A cache loads this file as a plug-in, so it stands alone."""

import logging
import random
import sys
import threading
import zlib
from dataclasses import dataclass

import numpy as np

from cachenet.plugin import (
    Busy,
    Consult,
    DivergedError,
    Estimate,
    Exchange,
    Gather,
    Interim,
    Method,
    Reply,
    Status,
    derived,
    numbers_of,
    pack_numbers,
)


def wait_for_a_warning():
    warned, handler = threading.Event(), logging.Handler(logging.WARNING)
    handler.emit = lambda record: warned.set()
    logging.getLogger("cachenet").addHandler(handler)
    warned.wait(120)
    logging.getLogger("cachenet").removeHandler(handler)


def script(seed, start, graph, length):
    """A random order of (cache, payloads, senders to read), with None for a Consult by all.

    A cache reads only what has been sent before, so there is no deadlock. Some caches are far
    busier than others, and some payloads are never read.
    """
    draw, steps = random.Random(f"{seed} {start}"), []
    unread = {(a, b): 0 for a in graph.caches for b in graph.neighbours[a]}
    zeal = [draw.choice([1, 1, 8]) for _ in graph.caches]
    consulting = draw.choice([0, 0.03])
    for _ in range(length):
        if draw.random() < consulting:
            steps.append(None)
            continue
        (cache,) = draw.choices(graph.caches, zeal)
        others = draw.sample(graph.neighbours[cache], len(graph.neighbours[cache]))
        sizes = {to: draw.choice([0, 1, 8, 220, 252, 300]) for to in others if draw.random() < 0.7}
        reads = [other for other in others if unread[other, cache] and draw.random() < 0.7]
        for other in others:
            unread[cache, other] += other in sizes
            unread[other, cache] -= other in reads
        steps.append((cache, {to: draw.randbytes(size) for to, size in sizes.items()}, reads))
    return steps


@dataclass(frozen=True)
class Chatter(Method):
    """Follows a script. Its estimate is a checksum of all that it has ever read, in order."""

    stateful = True
    uses_prior = False
    length: int = 60

    def solve(self, problem, task):
        checksum = task.state.get("checksum", 0)
        for step in script(problem.seed, task.start, task.graph, self.length):
            if step is None:
                heard = [(yield Consult(checksum.to_bytes(4), bytes))]
            elif step[0] == task.cache:
                heard = (yield Exchange(step[1], dict.fromkeys(step[2], bytes))).values()
                yield Interim(np.full(problem.size, checksum))
            else:
                continue
            for payload in heard:
                checksum = zlib.crc32(payload + b".", checksum)
        task.state["checksum"] = checksum
        return Estimate(np.full(problem.size, checksum))

    def steer(self, problem, graph):
        while True:
            reports = yield Gather(bytes)
            yield Reply(b"".join(reports.values()), round=0)


@dataclass(frozen=True)
class Diary(Method):
    """Gives, as its first entries, what its task said and how many windows its state has seen."""

    stateful = True
    uses_prior = False
    diverge_at: int = -1
    ballast: int = 0

    def solve(self, problem, task):
        seen = task.state.setdefault("seen", {0: np.zeros(1), 1: np.ones(self.ballast)})[0]
        seen += 1
        yield Exchange(dict.fromkeys(task.neighbours, b""), dict.fromkeys(task.neighbours, bytes))
        if task.start == self.diverge_at and task.cache == 1:
            raise DivergedError
        field = np.zeros(problem.size)
        field[:3] = task.first_new, task.regrouped, seen[0]
        return Estimate(field, std=field + 1, flagged=[5, 2], warning=f"from {task.cache}")


@dataclass(frozen=True)
class Selfish(Method):
    """Changes all that it can reach, and gives what it finds there."""

    uses_prior = False
    visits: tuple = derived(())

    def solve(self, problem, task):
        self.visits.append(task.cache)
        task.samples.values[:] = 0
        yield Consult(b"", bytes)
        return Estimate(np.full(problem.size, len(self.visits)))

    def steer(self, problem, graph):
        self.visits.extend(range(10))
        yield Gather(bytes)
        yield Reply(b"", 0, std=np.full(problem.size, 0.5))
        return Status.CONVERGED


@dataclass(frozen=True)
class Faulty(Method):
    """Has the named bug, in cache 1 of a line of three or in the coordinator."""

    stateful = True
    uses_prior = False
    bug: str = ""

    def solve(self, problem, task):
        field, bug = np.zeros(problem.size), self.bug if task.cache == 1 else ""
        good = Exchange(
            dict.fromkeys(task.neighbours, pack_numbers(1)),
            dict.fromkeys(task.neighbours, numbers_of(1)),
        )
        if bug == "raises":
            raise KeyError("the bug")
        if bug == "exits":
            sys.exit(0)
        while bug == "spins":
            pass
        while bug == "endless":
            yield Exchange(good.send, {})
        while self.bug == "nagging":
            yield Consult(pack_numbers(1), bytes)
        yield {
            "mute": Exchange({}, good.expect),
            "stranger": Exchange({1: b""}, {}),
            "array": Exchange({0: field}, {}),
            "lists": Exchange([0], [0]),
            "class": Busy,
            "refuses": Exchange(good.send, {0: numbers_of(2)}),
            "decoder": Exchange(good.send, {0: lambda payload: 1 / 0}),
        }.get(bug, good)
        if self.bug == "circle":
            yield Exchange({}, good.expect)
        if bug != "absent":
            yield Consult(pack_numbers(1), numbers_of(3 if bug == "reply" else 1))
        if self.bug == "again":
            yield Consult(b"", bytes)
        if bug == "state":
            task.state["kept"] = {1, 2}
        return {
            "returns": field,
            "shape": Estimate(field.reshape(problem.window, -1)),
            "negative": Estimate(field, std=field - 1),
            "nan": Estimate(field, std=field + np.nan),
            "mask": Estimate(field, flagged=field > 0),
        }.get(bug, Estimate(field))

    def steer(self, problem, graph):
        while self.bug == "nagging":
            yield Gather(bytes)
            yield Reply(b"", 0)
        yield Gather(numbers_of(2 if self.bug == "report" else 1))
        if self.bug == "steer":
            raise ValueError("the bug")
        if self.bug == "steer-sleeps":
            wait_for_a_warning()
        if self.bug != "unanswered":
            yield Reply(pack_numbers(1), 1)
        return Status.CONVERGED
