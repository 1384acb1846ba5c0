"""A conformance check for a method of your own. `cachenet check` runs the same.

In a test:

    from cachenet.testing import check_method

    def test_my_method():
        check_method("my_method.py")
"""

import contextlib
import json
import os
import signal
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.errors import InputError, MethodError, RunError
from cachenet.methods import named
from cachenet.recovery.interface import Exchange, Method, Problem, Solving, Status, Task
from cachenet.recovery.tree import spanning_tree
from cachenet.sim.node.job import Solution
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.runtime.setup import fields_of
from cachenet.sim.scenario import read_scenario
from cachenet.sim.scenario.conditions import Conditions, check_method_follows
from cachenet.sim.scenario.experiment import Experiment, prepare
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder
from cachenet.study.windows import ScoredWindow
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples

__all__ = ["check_method"]

_WINDOWS = 4
_NO_SAMPLES = Samples(np.empty(0, dtype=np.int64), np.empty(0))


class _Fault(Exception):
    """What a method does wrong, in plain words."""


def check_method(
    method: type[Method] | str | os.PathLike[str],
    scenario: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> None:
    """Try a method in the situations that the runtime can put it in.

    It runs a few windows on both drivers, on a split graph and one that changes, with a cache that
    has no samples, on links that lose, delay and sleep, with no news in rounds that may be skipped,
    with a killed cache, and across a resume. That takes some seconds.

    Args:
        method: A class, or anything that `--method` takes.
        scenario: A scenario's file, if the method does not suit the default network.
        **settings: Any settings, the method's own too.

    Raises:
        AssertionError: With a sentence for each thing that the method does wrong.
        InputError: If the method cannot be loaded, or does not take these settings.

    Example:
        >>> check_method("flood")
    """
    found = findings(method, Path(scenario) if scenario else None, settings)
    if faults := [f"{trial}: {fault}" for trial, fault in found if fault]:
        raise AssertionError("\n".join(faults))


def findings(
    method: type[Method] | str | os.PathLike[str],
    scenario: Path | None,
    settings: Mapping[str, Any],
) -> Iterator[tuple[str, str | None]]:
    """Give each trial's name as it ends, with the fault that it found or None."""
    with named(method) if isinstance(method, type) else contextlib.nullcontext(method) as spec:
        given = {**settings, "method": spec, "windows": _WINDOWS, "backend": "processes"}
        trials = _Trials(prepare(read_scenario(scenario, given)))
        for name, trial in trials.all.items():
            try:
                remark = trial()
            except (_Fault, RunError) as error:
                yield name, "\n".join([str(error), *getattr(error, "__notes__", ())])
                if not trials.expected:
                    return  # Inline, nothing could stop a method that hangs.
            else:
                yield f"{name} ({remark})" if remark else name, None


class _Trials:
    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self.expected: list[ScoredWindow] = []
        self.all: dict[str, Callable[[], str | None]] = {
            "one process for each cache": self._processes,
            "all caches in one process": self._inline,
            "a split graph": self._split,
            "a graph that changes": self._changing_graph,
            "a cache with no samples": self._no_samples,
            "links that lose, delay and sleep": self._bad_links,
            "rounds that may be skipped": self._skipping,
            "a killed cache": self._kill,
            "a resumed run": self._resume,
        }

    def _processes(self) -> None:
        self.expected = _on_processes(self._experiment)

    def _inline(self) -> None:
        _check_inline(self._experiment, self.expected)

    def _bad_links(self) -> None:
        experiment = self._experiment
        channel = Channel(0.4, experiment.scenario.seed, burst=3, awake=0.8, delay=1)
        job, starts = replace(experiment.job, channel=channel), experiment.starts[:2]
        experiment = replace(experiment, job=job, starts=starts)
        with _saying("with loss = 0.4, loss_burst = 3, awake = 0.8 and delay = 1"):
            _check_inline(experiment, _on_processes(experiment))

    def _split(self) -> None:
        graph = self._experiment.job.graph
        lone, *others = graph.caches
        parts = [Graph.of([lone], []), *Graph.of(others, graph.edges).parts()]
        states: dict[int, bytes] = {}
        # Whole, then in parts, then healed, and at last with no more links than hold it together.
        for window, graphs in zip(
            self.expected, [[graph], parts, [graph], [spanning_tree(graph)]], strict=True
        ):
            before = dict(states)
            for part in graphs:
                with _saying(f"on caches {list(part.caches)} with the links {list(part.edges)}"):
                    states |= self._solve(window.start, window.samples, part, before).states

    def _changing_graph(self) -> str | None:
        """Windows on a tree, then with the first cache alone, and then on the whole graph again."""
        experiment, graph = self._experiment, self._experiment.job.graph
        _, second, third, _ = (
            start + experiment.scenario.window - 1 for start in experiment.starts
        )
        spare = sorted(set(graph.edges) - set(spanning_tree(graph).edges))
        outages = [*((*edge, second) for edge in spare), (0, np.nan, third)]
        rows = [[0, *link, step, step, 1, np.nan, np.nan] for *link, step in outages]
        experiment = replace(experiment, conditions=Conditions("the trial", np.array(rows)))
        graphs = map(experiment.graph, experiment.starts)
        try:
            check_method_follows(experiment.scenario, experiment.job, graphs)
        except InputError:
            return "such a run is refused, since the method is set up for one graph"
        with _saying("on a tree in window 1, with cache 0 cut off in window 2, and whole again"):
            _check_inline(experiment, _on_processes(experiment))
        return None

    def _skipping(self) -> str | None:
        """Readings that never change leave an event-triggered method with nothing to say."""
        experiment, job = self._experiment, self._experiment.job
        if not any(window.solution.delivery.listeners for window in self.expected):
            return "it has none"
        truth = np.tile(experiment.truth(experiment.starts[0])[0], (job.problem.window, 1))
        rounds: dict[tuple[int, int, int], Exchange] = {}
        driver = InlineDriver(replace(job, method=_recording(job.method, rounds), code=None))
        with _saying("when the readings never change"):
            for start in experiment.starts:
                _check_sound(driver.solve(start, experiment.samples(start, truth)))
        for (start, round_, cache), own in rounds.items():
            for other in own.expect if own.may_skip else ():
                theirs = rounds.get((start, round_, other))
                if theirs and cache in theirs.send and not theirs.may_skip:
                    raise _Fault(
                        f"cache {cache} does not hear what cache {other} sends in round {round_}: "
                        "give may_skip=True at both ends"
                    )
        return None

    def _no_samples(self) -> None:
        job, (first, second, *_) = self._experiment.job, self.expected
        lone = job.graph.caches[0]
        with _saying(f"when cache {lone} has no samples"):
            solution = self._solve(first.start, {**first.samples, lone: _NO_SAMPLES}, job.graph, {})
        if job.method.stateful:
            nothing = dict.fromkeys(first.samples, _NO_SAMPLES)
            with _saying("when no cache has samples"):
                self._solve(second.start, nothing, job.graph, solution.states)
                self._solve(first.start, nothing, job.graph, {})

    def _kill(self) -> None:
        windows: list[ScoredWindow] = []
        with self._folder() as folder:

            def kill(window: ScoredWindow) -> None:
                windows.append(window)
                if window.index == 0 and len(window.samples) > 1:
                    os.kill(
                        json.loads((folder.path / "pids.json").read_text())["1"], signal.SIGKILL
                    )

            execute(self._experiment, folder, kill)
        with _saying("once cache 1 was killed"):
            for window in windows:
                _check_sound(window.solution)

    def _resume(self) -> None:
        windows: list[ScoredWindow] = []

        def interrupt(window: ScoredWindow) -> None:
            windows.append(window)
            if len(windows) == _WINDOWS // 2:
                raise _Interruption

        with self._folder() as folder:
            with contextlib.suppress(_Interruption):
                execute(self._experiment, folder, interrupt)
            resumed = RunFolder.resume(folder.path, self._experiment)
            execute(self._experiment, resumed, windows.append)
        # `memory` may save bytes, and a resume empties it.
        if difference := _difference(windows, self.expected, bytes_too=False):
            raise _Fault(
                f"after a resume the {difference} differ: what an estimate depends on belongs in "
                "task.state, with `stateful = True`, and not in task.memory or a global"
            )

    def _solve(
        self, start: int, samples: Mapping[int, Samples], graph: Graph, states: Mapping[int, bytes]
    ) -> Solution:
        driver = InlineDriver(replace(self._experiment.job, graph=graph))
        driver.restore({cache: states[cache] for cache in graph.caches if cache in states})
        solution = driver.solve(start, {cache: samples[cache] for cache in graph.caches})
        _check_sound(solution)
        return solution

    @contextlib.contextmanager
    def _folder(self) -> Iterator[RunFolder]:
        with tempfile.TemporaryDirectory(prefix="cachenet-") as path:
            yield RunFolder.create(Path(path), self._experiment, save_arrays=False)


class _Interruption(KeyboardInterrupt):
    """Stands for Ctrl-C, which itself must still end the check."""


@contextlib.contextmanager
def _saying(when: str) -> Iterator[None]:
    try:
        yield
    except (_Fault, MethodError) as error:
        error.args = (f"{when}, {error}",)
        raise


def _recording(method: Method, rounds: dict[tuple[int, int, int], Exchange]) -> Method:
    """Give a copy that keeps each reliable exchange in `rounds`, by window, round and cache."""
    kind: Any = type(method)

    def solve(self: Method, problem: Problem, task: Task) -> Solving:
        solving, answer, round_ = kind.solve(self, problem, task), None, 0
        while True:
            try:
                step = solving.send(answer)
            except StopIteration as finished:
                return finished.value  # type: ignore[no-any-return]
            if isinstance(step, Exchange):
                round_ += 1
                if step.reliable:
                    kept = replace(step, send=dict(step.send), expect=dict(step.expect))
                    rounds[task.start, round_, task.cache] = kept
            answer = yield step

    recorder: Method = type(kind.__name__, (kind,), {"solve": solve})(**fields_of(method))
    return recorder


def _on_processes(experiment: Experiment) -> list[ScoredWindow]:
    windows: list[ScoredWindow] = []
    execute(experiment, on_window=windows.append)
    for window in windows:
        _check_sound(window.solution)
        if window.status is Status.DEGRADED:
            raise _Fault(
                "a cache fell silent, and was given up: yield Busy() in a long computation, "
                "and look for a loop that never ends"
            )
    return windows


def _check_inline(experiment: Experiment, expected: list[ScoredWindow]) -> None:
    scenario = experiment.scenario.model_copy(update={"backend": "inline"})
    windows: list[ScoredWindow] = []
    execute(replace(experiment, scenario=scenario), on_window=windows.append)
    if difference := _difference(windows, expected):
        raise _Fault(
            f"the two drivers give different {difference}: derive random numbers from "
            "problem.seed, read no clock, and keep nothing in a global or on the class"
        )


def _check_sound(solution: Solution) -> None:
    finite = all(np.isfinite(estimate.field).all() for estimate in solution.estimates.values())
    if solution.status is Status.DIVERGED or not finite:
        raise _Fault("an estimate is not finite: look for a mean of nothing, or a division by zero")


def _difference(
    windows: list[ScoredWindow], expected: list[ScoredWindow], *, bytes_too: bool = True
) -> str | None:
    for one, other in zip(windows, expected, strict=True):
        for name, own, theirs in (
            ("estimates", one.estimates, other.estimates),
            ("error bars", one.stds, other.stds),
        ):
            if (own is None) != (theirs is None) or (
                own is not None
                and theirs is not None
                and not np.allclose(own, theirs, 1e-9, 1e-9 * np.nanmax(np.abs(theirs)), True)
            ):
                return f"{name} in window {one.index}"
        costs = [window.solution.ledger.totals()["overhead"] for window in (one, other)]
        if bytes_too and costs[0] != costs[1]:
            return f"byte counts in window {one.index}"
    return None
