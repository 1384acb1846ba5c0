"""Small methods that show what the channel does."""

from dataclasses import dataclass

import numpy as np

from cachenet.plugin import (
    Consult,
    Estimate,
    Exchange,
    Gather,
    Method,
    Reply,
    Status,
    numbers_of,
    pack_numbers,
)


@dataclass(frozen=True)
class Beacon(Method):
    """Two caches send the round's number. Entry r of an estimate is what came in round r + 1."""

    uses_prior = False
    speaks: bool = True
    resend: bool = False
    may_skip: bool = False

    def solve(self, problem, task):
        (other,), field = task.neighbours, np.zeros(problem.size)
        for round_ in range(1, problem.size + 1):
            send = {other: pack_numbers(round_)} if self.speaks else {}
            heard = yield Exchange(send, {other: numbers_of(1)}, self.resend, self.may_skip)
            field[round_ - 1] = heard.get(other, [0])[0]
        return Estimate(field, Status.FINISHED)


@dataclass(frozen=True)
class Script(Method):
    """Each cache follows its own letters, and notes the sum of all that each step brings.

    u: an unreliable round with all neighbours.  r: a reliable one.  s: it only sends reliably.
    e: it only expects.  c: it consults.  .: it sits a round out.
    m: a round that may be skipped, in which it speaks and listens.  l: it only listens in one.
    """

    uses_prior = False
    letters: str = ""

    def solve(self, problem, task):
        field = np.zeros(problem.size)
        for place, letter in enumerate(self.letters.split()[task.cache]):
            send = dict.fromkeys(task.neighbours, pack_numbers(100 * task.cache + place + 1))
            expect = dict.fromkeys(task.neighbours, numbers_of(1))
            if letter == "c":
                yield Consult(b"", bytes)
                continue
            heard = yield Exchange(
                send if letter in "ursm" else {},
                expect if letter in "ureml" else {},
                reliable=letter != "u",
                may_skip=letter in "ml",
            )
            field[place] = sum(value for (value,) in heard.values())
        return Estimate(field, Status.FINISHED)

    def steer(self, problem, graph):
        for _ in range(self.letters.split()[0].count("c")):
            yield Gather(bytes)
            yield Reply(b"", 0)
        return Status.FINISHED


@dataclass(frozen=True)
class Echo(Method):
    """A cache's estimate is its samples, and 0 elsewhere."""

    uses_prior = False

    def solve(self, problem, task):
        yield from ()
        return Estimate(np.bincount(task.samples.entries, task.samples.values, problem.size))
