"""`kalman`: every cache runs the same Kalman filter, and sends only what surprises it.

docs/kalman.md explains the method. From the mathematics up, the files are:

    space, gaussian, detail    the kernels, the filter at the knots, and the detail between them
    scale, fitting             the readings' scale, and the model's numbers
    tracker, smoother          the filter that learns, and its look back over the window
    screen, fallback, faults   its guards: against wild samples, its own errors, and broken sensors
    places, history            what it knows where no sensor is, and its head start
    quantiser, coding, relay   a step's samples as codes, as bits on a link, and over the graph
    shared, stored             all that the caches hold alike, and its form between windows
"""

import dataclasses
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cachenet.methods.kalman import places as elsewhere
from cachenet.methods.kalman.coding import LinkMemory, Predictor
from cachenet.methods.kalman.faults import FINDING_SIZE
from cachenet.methods.kalman.history import trained
from cachenet.methods.kalman.relay import Claim, Claims, Findings, Relay
from cachenet.methods.kalman.shared import SharedState
from cachenet.methods.kalman.space import Space, extent_of, in_frame, survey
from cachenet.methods.kalman.stored import Journal, carried_over, migrate, packed, unpacked
from cachenet.plugin import (
    Busy,
    Estimate,
    Exchange,
    Floats,
    Graph,
    Method,
    Problem,
    Settings,
    Solving,
    Task,
    derived,
    setting,
    share,
)

# Each cache keeps its own samples of this many steps before the window, to start a new filter from.
_BACKLOG = 64
_CHECK_EVERY = 8
_WINDOW_FOR_GAPS = 12
_HISTORY_STEPS, _HISTORY_READINGS = 1000, 300_000
_DRIFTED = (
    "the caches' filters drifted apart, as unlike numerical libraries can make them, so they "
    "started again from their recent samples: up to 8 steps before that may be less accurate"
)


@dataclass(frozen=True)
class Kalman(Method):
    """One learning Kalman filter in every cache, fed a few bits a sample. It gives error bars."""

    stateful = True
    uses_prior = False
    rank = 25

    coarseness: float = setting(
        1.0,
        "A factor on kalman's quantiser step. Half of it costs about a bit more for each sample.",
        ge=0.01,
        le=4,
    )
    cooperate: bool = setting(
        True, "Whether kalman's caches share their samples. If not, each filters only its own."
    )
    surveyed: dict[str, Any] = derived()
    learned: bytes | None = derived()

    @classmethod
    def defaults(cls, scenario: Settings) -> Mapping[str, Any]:
        """To fill gaps, look further ahead."""
        return {"window": _WINDOW_FOR_GAPS} if scenario.measurements == "all" else {}

    @classmethod
    def configure(cls, scenario: Settings, problem: Problem, graph: Graph) -> Self:
        """Choose the knots and the kernels."""
        return cls(scenario.coarseness, scenario.cooperate, survey(problem.positions))

    def learn(self, history: Floats, problem: Problem) -> Self:
        """Filter the end of the history, so that the caches start with what that teaches."""
        history = history[~np.isnan(history).all(axis=1)]
        history = history[-min(_HISTORY_STEPS, max(_HISTORY_READINGS // problem.sensors, 8)) :]
        shared = trained(Space.of(**self.surveyed), history)
        return dataclasses.replace(self, learned=packed(shared)) if shared else self

    def solve(self, problem: Problem, task: Task) -> Solving:
        """Filter the window's new steps, with one exchange over the tree for each."""
        if not self.cooperate:
            task = dataclasses.replace(task, graph=Graph.of([task.cache], []))
        state, memory, end = task.state, task.memory, task.start + problem.window
        if "space" not in memory:
            memory["space"] = Space.of(**self.surveyed)
            memory["rank"] = memory["space"].order.argsort().tolist()
            yield Busy()
        migrate(state, memory["space"])
        _keep_samples(problem, task)
        if task.regrouped or "relay" not in memory:
            memory["relay"] = Relay(problem, task.graph, task.cache)
        # A window that does not finish leaves the journal half changed, so it is taken out.
        journal: Journal | None = memory.pop("journal", None)
        if not state.get("journal") or state["journal"]["step"] < task.start - _BACKLOG:
            journal = None
        elif journal is None or task.regrouped:
            journal = yield from Journal.restored(state["journal"], memory["space"], problem.window)
        links = {name: LinkMemory(*each) for name, each in state.get("links", {}).items()}

        warning, unsure, drifted = None, task.regrouped, False
        while unsure or drifted or journal is None or journal.shared.step < end:
            if unsure or drifted or journal is None:
                journal, level = yield from self._meet(problem, task, journal, anew=drifted)
                links, unsure, drifted = {}, False, False
                if journal is None:
                    # All readings are the same, or there is none.
                    state.update(journal=None, links={}, places=None)
                    return Estimate(np.full(problem.size, level), std=np.zeros(problem.size))
            elif drifted := (yield from self._step(journal, task, links, check=warning is None)):
                warning = _DRIFTED

        memory["journal"], shared = journal, journal.shared
        plain = {name: list(each) for name, each in links.items()}
        state.update(journal=journal.stored(), links=plain, places=shared.digest())
        estimate = yield from shared.estimate()
        recent = shared.tracker.recent if shared.tracker else ()
        # The recent steps hold the cache's own samples too, and a reading counts only once.
        steps = enumerate(recent, shared.step - len(recent))
        entries = [state["entries"], *(k * problem.sensors + step.sensors for k, step in steps)]
        held = len(np.unique(np.concatenate(entries)))
        return estimate._replace(warning=warning or estimate.warning, stored=held)

    def estimate_at(
        self,
        problem: Problem,
        state: Mapping[str, Any],
        field: Floats,
        std: Floats | None,
        places: Floats,
    ) -> tuple[Floats, Floats | None] | None:
        """Krige what is lasting and the weather, each with the kernels that were fitted to it."""
        if not (known := state.get("places")) or std is None:
            return None
        points, lengths = self.surveyed["points"], self.surveyed["lengths"]
        there = in_frame(places, problem.positions)
        return elsewhere.estimate_at(known, points, lengths, field, std, there)

    def clear_fault(self, problem: Problem, state: dict[str, Any], sensor: int) -> dict[str, Any]:
        """Have the next step take the sensor for a new one, whose first readings are believed."""
        return state | {"cleared": sorted({*state.get("cleared", ()), sensor})} if state else state

    def carry_over(
        self, state: dict[str, Any], old: Problem, new: Problem, origins: Sequence[int | None]
    ) -> dict[str, Any] | None:
        """Keep all that is known of the sensors that stay, and krige it to the new ones."""
        sources = np.array([-1 if each is None else each for each in origins], dtype=np.int64)
        if not state or (sources < 0).all():
            return None
        before, numbers = (
            Space.of(**survey(old.positions)),
            elsewhere.renumbering(sources, old.sensors),
        )
        migrate(state, before)
        steps, sensors = np.divmod(state["entries"], old.sensors)
        entries, kept = steps * new.sensors + numbers[sensors], numbers[sensors] >= 0
        order = entries[kept].argsort()
        state.update(entries=entries[kept][order], values=state["values"][kept][order], places=None)
        state["cleared"] = [int(numbers[k]) for k in state.get("cleared", ()) if numbers[k] >= 0]
        state["links"] = {name: [sizes, []] for name, (sizes, _) in state["links"].items()}
        if state["journal"]:
            lengths = before.lengths * extent_of(old.positions) / extent_of(new.positions)
            frame, after = (
                (in_frame(old.positions, new.positions), lengths),
                Space.of(**self.surveyed),
            )
            state["journal"] = carried_over(state["journal"], before, after, frame, sources)
        return state

    def _meet(
        self, problem: Problem, task: Task, journal: Journal | None, *, anew: bool
    ) -> Generator[Exchange | Busy, Any, tuple[Journal | None, float]]:
        """Go on if all caches hold the same state. Else start one at the oldest step kept.

        Give its journal, or None if there is nothing to filter, and one of the readings.
        """
        space, state = task.memory["space"], task.state
        checksum = None if journal is None or anew else journal.shared.checksum
        found = journal.shared.finder.findings() if journal else np.empty((0, FINDING_SIZE))
        # The first quantiser is for the oldest steps, so those decide it if they can.
        oldest = state["entries"] < (state["first"] + problem.window) * problem.sensors
        own = Claim.of(state["values"][oldest], task.start - state["first"], checksum)
        if not own.sure:
            own = Claim.of(state["values"], own.backlog, checksum)
        claim = yield from share(task, own._replace(faults=len(found) > 0), Claims())
        if claim.checksum is not None:
            return journal, claim.centre
        first = task.start - claim.backlog
        if self.learned:
            shared = unpacked(self.learned, space, problem.window)
            shared.step = shared.checksum = first
        elif claim.varied and claim.step_size:
            shared = SharedState.start(space, problem.window, first, claim.centre, claim.step_size)
        else:
            return None, claim.centre
        if claim.faults:
            found = yield from share(task, found, Findings(problem.sensors))
            shared.finder.adopt(found, claim.centre)
        return Journal.of(shared), claim.centre

    def _step(
        self, journal: Journal, task: Task, links: dict[str, LinkMemory], *, check: bool
    ) -> Generator[Exchange | Busy, Any, bool]:
        """Forecast, share and absorb one step. Give True instead if the filters have drifted."""
        shared, entries = journal.shared, task.state["entries"]
        shared.advance()
        step, sensors = shared.step, len(shared.space.points)
        quantiser = shared.quantiser(self.coarseness)
        now = slice(*entries.searchsorted([step * sensors, (step + 1) * sensors]))
        own = quantiser.encode(entries[now] % sensors, task.state["values"][now])
        probe = shared.probe() if check and (step + 1) % _CHECK_EVERY == 0 else None
        predictor = Predictor(task.memory["rank"], quantiser.covariance)
        codes, drifted = yield from task.memory["relay"].share(step, own, predictor, links, probe)
        if not drifted:
            samples, cleared = quantiser.decode(codes), task.state.pop("cleared", ())
            shared.note(codes, cleared)
            yield from journal.absorb(samples, cleared)
        return bool(drifted)


def _keep_samples(problem: Problem, task: Task) -> None:
    """Keep the cache's own samples from step "first" on. Entry `step * N + sensor` is a reading."""
    state, begin = task.state, task.start * problem.sensors
    first = min(max(state.get("first", task.start), task.start - _BACKLOG), task.start)
    entries, values = state.get("entries", np.empty(0, dtype=np.int64)), state.get("values", [])
    kept = slice(*entries.searchsorted([first * problem.sensors, begin]))
    state.update(
        first=first,
        entries=np.concatenate([entries[kept], begin + task.samples.entries.astype(np.int64)]),
        values=np.concatenate([values[kept], task.samples.values]),
    )
