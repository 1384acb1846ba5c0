"""The setting `conditions`: what single links and caches meet at each step.

docs/channel.md has the rules. The table stays with whoever hands out the windows, and `at` turns it
into the `Channel` of one window.
"""

import functools
import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.base.text import check_file
from cachenet.errors import InputError, blaming
from cachenet.sim.node.job import Job
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.protocol.packing import pack
from cachenet.sim.runtime.setup import fields_of
from cachenet.sim.scenario.conditions_file import CACHES, MAX_BYTES, STEPS, read_rows
from cachenet.sim.scenario.job import check_burst
from cachenet.sim.scenario.settings import Scenario
from cachenet.world.graph import Graph


class Conditions:
    """A table, in a form in which the cost of looking up a step does not grow with its rows.

    The subject of a row is a directed link, `from · CACHES + to`. A whole cache stands as its
    link to itself.
    """

    def __init__(self, name: str, rows: Floats, remarks: Sequence[str] = ()) -> None:
        """`rows` and `remarks` are as `read_rows` gives them, and `name` is for messages."""
        self._name, self._remarks = name, remarks
        numbers, sender, receiver, first, last, loss, delay, awake = rows.T
        subjects = (sender * CACHES + np.where(np.isnan(receiver), sender, receiver)).astype(int)
        first = np.nan_to_num(first, nan=0).astype(np.int64)
        stop = np.nan_to_num(last + 1, nan=STEPS - 1).astype(np.int64)
        self._loss, self._delay, self._awake = (
            _Column(values, subjects, first, stop) for values in (loss, delay, awake)
        )
        named, places = np.unique(subjects, return_index=True)
        self._first_rows = sorted(zip(numbers[places].astype(int), named.tolist(), strict=True))
        partial = np.where(loss < 1, loss, 0)
        self._worst_loss = (
            partial.max(initial=0),
            int(numbers[partial.argmax()]) if len(rows) else 0,
        )

    def at(self, step: int, job: Job) -> Channel:
        """Give the job's channel, with what the table says of a step."""
        edges, channel, step = job.graph.edges, job.channel, min(step, STEPS - 2)
        links = [*edges, *((high, low) for low, high in edges)]
        senders, receivers = np.array(links, np.int64).reshape(-1, 2).T
        # A link is under its own rows, and under those of the caches at its ends.
        subjects = np.array([senders, senders, receivers]) * CACHES + [
            receivers,
            senders,
            receivers,
        ]
        caches = np.array([job.graph.caches]) * (CACHES + 1)
        losses, delays = (column.at(step, subjects) for column in (self._loss, self._delay))
        return channel._replace(
            losses={links[at]: loss for at, loss in losses if loss != channel.loss},
            delays={links[at]: int(delay) for at, delay in delays if delay != channel.delay},
            awake_shares={c: x for c, x in self._awake.at(step, caches) if x != channel.awake},
        )

    def check(self, graph: Graph, burst: float | None) -> None:
        """Raise `InputError` for the first row that does not fit the network."""
        for row, subject in self._first_rows:
            sender, receiver = divmod(subject, CACHES)
            if (highest := max(sender, receiver)) not in graph.neighbours:
                raise InputError(
                    f"{self._name}: row {row}: there is no cache {highest}, since the caches are "
                    f"numbered 0 to {len(graph.caches) - 1}"
                )
            if receiver not in (sender, *graph.neighbours[sender]):
                raise InputError(
                    f"{self._name}: row {row}: the graph has no edge between caches {sender} and "
                    f"{receiver}; add it to `edges`, or use --graph complete"
                )
        loss, row = self._worst_loss
        with blaming(f"{self._name}: row {row}"):
            check_burst(burst, loss)

    def warnings(self, steps: Indices) -> list[str]:
        """Give what a user should know, if the windows end at these rising `steps`."""
        if any(each.touches(steps) for each in (self._loss, self._delay, self._awake)):
            return list(self._remarks)
        unused = (
            f"{self._name} changes nothing: no row has a value for a step at which a window ends, "
            f"from {steps[0]} to {steps[-1]}"
        )
        return [*self._remarks, unused]


class _Column:
    """For one column, the last row that gives a value for each subject and step.

    The subjects' steps are laid end to end on one line, `subject · STEPS + step`. The rows' ends
    cut that line into pieces, in each of which one row holds.
    """

    def __init__(self, values: Floats, subjects: Indices, first: Indices, stop: Indices) -> None:
        given = ~np.isnan(values)
        self._values = values[given]
        ends = subjects[given] * STEPS + np.array([first[given], stop[given]])
        # The piece before the first row is held by none.
        self._cuts, pieces = np.unique(np.append(ends, -1), return_inverse=True)
        first_piece, stop_piece = pieces[:-1].reshape(2, -1)
        self._rows = _last_covering(first_piece, stop_piece, len(self._cuts))

    def at(self, step: int, subjects: Indices) -> Iterable[tuple[int, float]]:
        """Give the number and the value of each column of `subjects` that a row is about."""
        pieces = self._cuts.searchsorted(subjects * STEPS + step, "right") - 1
        rows = self._rows[pieces].max(axis=0)
        held = np.flatnonzero(rows >= 0)
        return zip(held.tolist(), self._values[rows[held]].tolist(), strict=True)

    def touches(self, steps: Indices) -> bool:
        """Tell whether some row gives a value for one of these rising steps."""
        held = np.flatnonzero(self._rows >= 0)
        first, stop = (steps.searchsorted(self._cuts[each] % STEPS) for each in (held, held + 1))
        return bool((first < stop).any())


def _last_covering(first: Indices, stop: Indices, size: int) -> Indices:
    """Give, for each place, the last of the ranges [first, stop) that covers it, or −1.

    A range is the union of two blocks whose length is a power of two. Each block hands its number
    down to its two halves, so the work does not grow with how much the ranges overlap.
    """
    last, levels = np.full(size, -1), np.frexp(stop - first)[1] - 1
    for level in range(levels.max(initial=-1), -1, -1):
        width, own = 1 << level, np.flatnonzero(levels == level)
        last[width:] = np.maximum(last[width:], last[:-width])
        np.maximum.at(last, first[own], own)
        np.maximum.at(last, stop[own] - width, own)
    return last


def read_conditions(path: Path) -> Conditions:
    """Read a table. The runs of a study share it, for as long as the file stays the same."""
    check_file(path, MAX_BYTES)
    with path.open("rb") as file:
        return _read_once(path, hashlib.file_digest(file, "sha256").digest())


@functools.lru_cache(maxsize=4)
def _read_once(path: Path, digest: bytes) -> Conditions:
    return Conditions(str(path), *read_rows(path))


def check_method_follows(scenario: Scenario, job: Job, graphs: Iterable[Graph]) -> None:
    """Refuse a method that is set up for the whole graph, if some window has another."""
    any_graph = type(job.method).any_graph
    changed = (graph for graph in graphs if graph != job.graph)
    if any_graph or (first := next(changed, None)) is None:
        return
    advice = "choose another method, or keep every loss at 0.9 or less"
    if any_graph is None:
        sparsest = min(changed, key=lambda graph: len(graph.edges), default=first)
        if _is_configured_alike(scenario, job, (first, sparsest)):
            return
        advice = (
            "have `solve` work out from task.graph what `configure` derives from the graph, or set "
            "`any_graph = True` if that holds on any part of it"
        )
    raise InputError(
        f"{job.method_name} is set up for one graph, and cannot follow conditions that take links "
        f"out of it: {advice}"
    )


def _is_configured_alike(scenario: Scenario, job: Job, graphs: Iterable[Graph]) -> bool:
    """Configuring can be slow, so each graph is tried by its largest and its smallest part."""
    configure = functools.partial(type(job.method).configure, scenario.for_methods(), job.problem)
    parts = {
        pick(graph.parts(), key=lambda part: len(part.caches))
        for graph in graphs
        for pick in (max, min)
    }
    try:
        return len({pack(fields_of(configure(each))) for each in (job.graph, *parts)}) == 1
    except Exception:  # Whatever it raises, it does not suit that part.
        return False
