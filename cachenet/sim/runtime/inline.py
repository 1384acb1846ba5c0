"""The inline driver: every cache's generator stepped in this process, with the same byte count."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from time import perf_counter
from typing import Any

import numpy as np

from cachenet.errors import MalformedError
from cachenet.recovery.interface import (
    Busy,
    Consult,
    DivergedError,
    Estimate,
    Exchange,
    Interim,
    Status,
    Task,
    worst,
)
from cachenet.sim.node.blame import deadlock
from cachenet.sim.node.job import Effort, Job, Solution
from cachenet.sim.node.solving import Solver
from cachenet.sim.node.states import States
from cachenet.sim.node.steering import Controller
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.channel import Channel, Transceiver
from cachenet.sim.protocol.ledger import Ledger
from cachenet.sim.protocol.meter import BatchMeter
from cachenet.sim.runtime.copies import Modules, copy_for_cache, copy_for_coordinator
from cachenet.sim.runtime.setup import as_sent, private_copy
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples

_PAUSES = (Busy, Interim)


class InlineDriver:
    """A `Driver` with no sockets and no faults. No cache waits, so `Effort.waiting` is 0."""

    def __init__(self, job: Job) -> None:
        self._job = as_sent(job)
        self._parties = {each: _Party(self._job, each) for each in (COORDINATOR, *job.graph.caches)}
        self._memories: dict[int, dict[str, Any]] = {cache: {} for cache in job.graph.caches}
        self._states = States()
        self._graph, self._parts = self._job.graph, [self._job.graph]

    def restore(self, states: Mapping[int, bytes]) -> None:
        """Go on from the `Solution.states` of an earlier run."""
        self._states.restore(states)

    def solve(
        self, start: int, samples: Mapping[int, Samples], channel: Channel | None = None
    ) -> Solution:
        """Recover the window that begins at step `start`, from each cache's samples."""
        job, states, channel = self._job, self._states, channel or self._job.channel
        if (graph := channel.graph(job.graph)) != self._graph:
            self._regroup(graph)
        solvers = {}
        for part in self._parts:
            regrouped = job.method.stateful and states.regrouped(part)
            for cache in part.caches:
                memory, first_new = self._memories[cache], states.first_new(cache, start)
                task = Task(cache, start, samples[cache], part, memory, {}, first_new, regrouped)
                state = states.content(cache)
                solvers[cache] = self._parties[cache].solver(task, state)
        window = _Window(job, start, solvers, channel, graph)
        solution, coordinator = window.solution, self._parties[COORDINATOR]
        try:
            with np.errstate(all="ignore"):
                window.run([coordinator.controller(part, solution) for part in self._parts])
        except DivergedError:
            solution.status = Status.DIVERGED
            solution.estimates.clear()
            solution.interims.clear()
            self._regroup(graph)
        solution.ledger, solution.transcript = window.meter.hand_over()
        for transceiver in window.transceivers.values():
            solution.delivery.add(transceiver.delivery)
        solution.rounds += solution.delivery.waited
        solution.efforts = {c: Effort(each.computing, 0.0, 0) for c, each in solvers.items()}
        if solution.status is Status.DIVERGED:
            states.keep_old()
        elif job.method.stateful:
            contents = {cache: each.packed_state() for cache, each in solvers.items()}
            for part in self._parts:
                states.keep(part, start + job.problem.window, contents)
        solution.states = states.packed()
        return solution

    def finish(self) -> Ledger:
        """Give an empty ledger, since every byte belongs to a window."""
        return Ledger()

    def close(self) -> None:
        """Do nothing, since nothing is open."""

    def _regroup(self, graph: Graph) -> None:
        """Form a new network, which empties every cache's memory as it does in a process."""
        self._graph, self._parts = graph, graph.parts()
        for memory in self._memories.values():
            memory.clear()


class _Party:
    """The job as one cache or the coordinator holds it. A user's code runs with its own modules."""

    def __init__(self, job: Job, party: int) -> None:
        method = type(job.method)
        self._modules: Modules | None = None
        if job.code and party == COORDINATOR:
            method, self._modules = copy_for_coordinator(method)
        elif job.code:
            method, self._modules = copy_for_cache(method, job.code)
        with self._modules or nullcontext():
            self._job = private_copy(job, method)

    def solver(self, task: Task, state: bytes | None) -> Solver:
        solver = Solver(self._job, task, state, perf_counter)
        self._enclose(solver, "step", "decode")
        return solver

    def controller(self, part: Graph, solution: Solution) -> Controller:
        with self._modules or nullcontext():
            controller = Controller(self._job, part, solution)
        self._enclose(controller, "take")
        return controller

    def _enclose(self, runner: Solver | Controller, *names: str) -> None:
        """Have the calls that run a user's code enter its modules. Built-in methods pay nothing."""
        if self._modules:
            for name in names:
                setattr(runner, name, self._modules(getattr(runner, name)))


class _Window:
    """In each pass, all caches that can go on compute, then they send, and then they read.

    Reliable payloads go through plain queues. The caches get their transceivers only once the
    channel has something to decide, so that other windows do not pay for them.
    """

    def __init__(
        self, job: Job, start: int, solvers: Mapping[int, Solver], channel: Channel, graph: Graph
    ) -> None:
        self._job, self._start, self._solvers = job, start, solvers
        self._channel, self._graph = channel, graph
        self._lossy = bool(channel.loss or channel.losses)
        self._inboxes: dict[int, dict[int, deque[bytes]]] = {
            cache: {sender: deque() for sender in (COORDINATOR, *neighbours)}
            for cache, neighbours in graph.neighbours.items()
        }
        self.meter = BatchMeter(encrypted=job.problem.encrypted, transcribed=job.transcribed)
        self.solution = Solution()
        self.transceivers: dict[int, Transceiver] = {}
        self._needs_transceivers = channel.slow

    def run(self, controllers: Sequence[Controller]) -> None:
        steered_by = {cache: each for each in controllers for cache in each.caches}
        answers: dict[int, Any] = dict.fromkeys(self._solvers)
        waiting: dict[int, Exchange | Consult] = {}
        while answers:
            steps = self._compute(answers)
            if self._needs_transceivers:
                self._transmit(answers, steps, waiting)
            for cache, step in steps.items():
                waiting[cache] = step
                if isinstance(step, Consult):
                    self._report(cache, step.report, steered_by[cache])
                elif step.reliable and not step.may_skip:
                    self._send(cache, step.send)
            answers = self._read(waiting)
        if waiting:
            awaited = {cache: self._awaited(cache, step) for cache, step in waiting.items()}
            raise deadlock(self._job.method_name, awaited, self._solvers)
        self.solution.estimates = dict(sorted(self.solution.estimates.items()))
        for controller in controllers:
            controller.finish()

    def _compute(self, answers: Mapping[int, Any]) -> dict[int, Exchange | Consult]:
        """Give each cache its answer, and collect the next step of those that have one."""
        solution = self.solution
        steps: dict[int, Exchange | Consult] = {}
        for cache, answer in answers.items():
            solver = self._solvers[cache]
            step = solver.step(answer)
            # `Solver` gives exactly these types, and `isinstance` is slow to say no.
            while type(step) in _PAUSES:
                if type(step) is Interim:
                    solution.interims.setdefault(solver.rounds, {})[cache] = step.field
                step = solver.step(None)
            if type(step) is Exchange:
                steps[cache] = step
                if step.may_skip or not step.reliable:
                    self._needs_transceivers = True
            elif type(step) is Consult:
                steps[cache] = step
            elif type(step) is Estimate:
                solution.estimates[cache] = step
                solution.status = worst(solution.status, step.status)
        return steps

    def _transmit(
        self,
        moved: Iterable[int],
        steps: Mapping[int, Exchange | Consult],
        waiting: Mapping[int, Exchange | Consult],
    ) -> None:
        """Put the new steps of the caches that have `moved` through the channel."""
        if not self.transceivers:
            self._make_transceivers(waiting)
            moved = self._solvers
        for cache in moved:
            transceiver, round_ = self.transceivers[cache], self._solvers[cache].rounds
            step = steps.get(cache)
            if cache in self.solution.estimates:
                transceiver.finish()
            elif isinstance(step, Consult):
                transceiver.consult()
            elif step and step.reliable and not step.may_skip:
                transceiver.reliable(round_, step.send, step.expect)
            elif step:
                self.solution.rounds = max(self.solution.rounds, round_)
                begin = transceiver.skippable if step.reliable else transceiver.unreliable
                for key, payload in begin(round_, step.send, step.expect).items():
                    self.meter.payload(cache, int(key), round_, payload)
                    if step.reliable:
                        self._enter_losses(cache, int(key), round_, payload)
            for neighbour in self._graph.neighbours[cache]:
                self.transceivers[neighbour].take(cache, transceiver.mark(neighbour))

    def _make_transceivers(self, waiting: Mapping[int, Exchange | Consult]) -> None:
        """All begin at once, so their counts can leave out what has been read or answered."""
        for cache, neighbours in self._graph.neighbours.items():
            transceiver = Transceiver(self._channel, self._start, cache, neighbours)
            step = waiting.get(cache)
            transceiver.catch_up(
                self._solvers[cache].rounds,
                consults=isinstance(step, Consult),
                sent={each: len(self._inboxes[each][cache]) for each in neighbours},
                needs=dict.fromkeys(step.expect, 1) if isinstance(step, Exchange) else {},
            )
            self.transceivers[cache] = transceiver

    def _send(self, sender: int, payloads: Mapping[int, bytes]) -> None:
        round_, meter = self._solvers[sender].rounds, self.meter
        if round_ > self.solution.rounds:
            self.solution.rounds = round_
        for key, payload in payloads.items():
            receiver = int(key)
            self._inboxes[receiver][sender].append(payload)
            meter.payload(sender, receiver, round_, payload)
            if self._lossy:
                self._enter_losses(sender, receiver, round_, payload)

    def _enter_losses(self, sender: int, receiver: int, round_: int, payload: bytes) -> None:
        for _ in range(self._channel.drops(self._start, round_, sender, receiver)):
            self.meter.loss(sender, receiver, round_, payload)

    def _report(self, cache: int, report: bytes, controller: Controller) -> None:
        self.meter.payload(cache, COORDINATOR, self._solvers[cache].rounds, report)
        try:
            reply = controller.take(cache, report)
        except MalformedError as error:
            raise controller.blame.refused(cache, error) from None
        if reply:
            for each in controller.caches:
                self._inboxes[each][COORDINATOR].append(reply.payload)
                self.meter.payload(COORDINATOR, each, reply.round, reply.payload)

    def _read(self, waiting: dict[int, Exchange | Consult]) -> dict[int, Any]:
        """Give the answer of each cache whose payloads have all come. It no longer waits."""
        answers: dict[int, Any] = {}
        for cache, step in waiting.items():
            inbox, solver = self._inboxes[cache], self._solvers[cache]
            try:
                if isinstance(step, Consult):
                    if inbox[sender := COORDINATOR]:
                        answers[cache] = solver.decode(step.expect, inbox[sender].popleft())
                elif step.reliable and not step.may_skip:
                    for sender in step.expect:
                        if not inbox[sender]:
                            break
                    else:
                        values = answers[cache] = {}
                        for sender, decoder in step.expect.items():
                            values[sender] = solver.decode(decoder, inbox[sender].popleft())
                elif self.transceivers[cache].awaited() is None:
                    values = answers[cache] = {}
                    for sender, payload in self.transceivers[cache].hear().items():
                        values[sender] = solver.decode(step.expect[sender], payload)
            except MalformedError as error:
                raise solver.blame.refused(sender, error) from None
        for cache in answers:
            del waiting[cache]
        return answers

    def _awaited(self, cache: int, step: Exchange | Consult) -> int:
        """Give the first party whose payload a step still lacks."""
        if self.transceivers and (neighbour := self.transceivers[cache].awaited()) is not None:
            return neighbour
        senders = step.expect if isinstance(step, Exchange) else (COORDINATOR,)
        return next(sender for sender in senders if not self._inboxes[cache][sender])
