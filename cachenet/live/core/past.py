"""A live cache's past on its disk: its spans, its checkpoints, and its leader's set-up."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from cachenet.errors import InputError, MalformedError, StoreError
from cachenet.live.core import history
from cachenet.live.core.design import CLEAR, Design
from cachenet.live.core.messages import (
    NEVER,
    Agree,
    Change,
    Contact,
    Continuity,
    Inventory,
    Position,
    Span,
)
from cachenet.live.core.party import Party, Records, StoredField
from cachenet.sim.node import hooks
from cachenet.sim.node.states import digest_of
from cachenet.sim.protocol.codec import typed
from cachenet.world.graph import Graph


class SavedState(NamedTuple):
    """A method's stored state.

    Attributes:
        digest: Its SHA-256, in hexadecimal.
        step: The last step that it has seen.
        changes: How many of `Past.changes` were known then.
        faults: The id, the kind and the first step of each sensor that the method distrusts.
    """

    digest: str
    step: int
    changes: int = 0
    faults: tuple[tuple[str, str, int], ...] = ()


class Checkpoint(NamedTuple):
    """A position that this cache can go on from. `stamp` is as in `Inventory`."""

    position: Position
    stamp: int
    learned: SavedState | None = None
    warning: str = ""


class Past(NamedTuple):
    """All that a cache stores beside its readings, fields and facts.

    Attributes:
        born: When the store was made.
        setup: The SHA-256 of the leader's set-up, in hexadecimal.
        model: The `Design.model` that the states are for.
        changes: The changes of sensors that leaders have told it, in the order of telling.
        checkpoints: In rising order of step.
    """

    born: int
    setup: str = ""
    model: str = ""
    changes: tuple[Change, ...] = ()
    spans: tuple[Span, ...] = ()
    checkpoints: tuple[Checkpoint, ...] = ()


class CacheParty(Party):
    """What one cache holds. Each change is one transaction, so a kill leaves it whole or undone.

    Attributes:
        past: Replaced whole, so other threads may read it.
        setup: The content of the set-up, or empty.
        unfit: Why the set-up on its disk could not be used, if it could not.
        url: Where users reach this cache, as the shell has set it.
        damage: What was found to be wrong with the store since the process began.
        damaged_at: The step that was closed when it last was.
        failure: Why the store could not be used, until it can again.
        fed: How many samples of the synthetic field it has taken.
        on_agreement: Is called when a leader has told it the facts, before it answers.
    """

    def __init__(
        self, number: int, store: Records, read_setup: Callable[[bytes], Design], now: int
    ) -> None:
        """`read_setup` raises `InputError` if this host lacks the method."""
        self.number, self._read_setup, self._started = number, read_setup, now
        self.past, self.setup, self.url, self.unfit = Past(now), b"", "", ""
        self.damage: list[str] = []
        self.damaged_at, self.failure, self.fed = NEVER, "", 0
        self.on_agreement: Callable[[], None] = lambda: None
        super().__init__(store, None)
        self.now = now

    @property
    def top(self) -> int:
        """The last step that this cache knows to be dealt with."""
        return history.top(self.past.spans)

    @property
    def learned(self) -> SavedState | None:
        """The method's latest state."""
        return next((each.learned for each in reversed(self.past.checkpoints)), None)

    def load(self) -> None:
        """Take what the store holds, but for the checkpoints whose states are damaged."""
        super().load()
        stored = self.store.fact("past")
        # A store that is made anew in this process must differ from the one before.
        past = typed(Past, stored) if stored else Past(max(self.now, self._started) + 1)
        damaged = [each for each in past.checkpoints if not self._is_sound(each)]
        if damaged:
            self.damage.append("a stored state of the method was damaged, and is made again")
            self.damaged_at = self.closed
        self.past = past._replace(
            checkpoints=tuple(c for c in past.checkpoints if c not in damaged)
        )
        setup = self.store.blob(bytes.fromhex(past.setup)) or b""
        if setup != self.setup and setup:
            try:
                self.design = self._read_setup(setup)
            except (InputError, MalformedError) as error:
                # The user may have changed the method, and the coordinator will then say so.
                setup, self.unfit = b"", str(error)
        self.setup = setup
        self._show()

    def recover(self, error: StoreError) -> bool:
        """Mend the store if it is damaged, and go on from what it holds."""
        found = len(self.damage)
        try:
            mended = self.store.mend()
            self.load()
        except StoreError:
            mended = False
        mended = mended or len(self.damage) > found
        self.failure = "" if mended else str(error)
        return mended

    def set_up(self, setup: bytes) -> None:
        """Take a leader's set-up. Under another model, the fields stay and the states go."""
        if setup in (b"", self.setup):
            if not self.setup:
                raise MalformedError("it is empty, and this cache holds no set-up")
            return
        design, digest = self._read_setup(setup), digest_of(setup)
        self.load()
        past = self.past._replace(setup=digest.hex(), model=design.model)
        with self.store.transaction():
            if self.past.model not in ("", design.model):
                latest = [each.position._replace(together=()) for each in past.checkpoints[-1:]]
                past = past._replace(checkpoints=tuple(Checkpoint(each, 0) for each in latest))
                self._keep(self.facts._replace(frozen=max(self.facts.frozen, self.top)))
            self.store.put_blob(digest, setup)
            self._store(past)
            self.design, self.setup = design, setup

    def review(self, address: str) -> Inventory:
        """Mark as stale what late readings have made so, and tell all that a leader plans by."""
        with self.store.transaction():
            spans, late = self.past.spans, self.store.late
            if late is not None:
                spans = tuple(history.staled(spans, late, self.top))
                self.store.forget_late()
            self._store(self.past._replace(spans=spans))
        contacts = list(self.facts.contacts)
        contacts += [Contact()] * (self.number + 1 - len(contacts))
        contacts[self.number] = Contact(self.past.born, self._started, address, self.url)
        held = [(each.position, each.stamp) for each in self.past.checkpoints]
        facts = self.facts._replace(contacts=tuple(contacts))
        return Inventory(facts, self.agreed, list(spans), held)

    def take(self, order: Agree) -> None:
        """Store what a leader has found in its review."""
        past, known = self.past, set(self.past.changes)
        changes = (*past.changes, *(each for each in order.facts.changes if each not in known))
        spans = history.staled(past.spans, min(order.first, self.top + 1), order.last)
        with self.store.transaction():
            self.agree(order.facts)
            self._store(past._replace(changes=changes, spans=tuple(spans)))
        self.view = self.view._replace(
            head=order.head, present=tuple(order.present), cut=tuple(order.cut)
        )

    def checkpoint(self, base: Position) -> Checkpoint | None:
        """Give this cache's latest checkpoint that a step after `base` can start from."""
        for each in reversed(self.past.checkpoints):
            own = each.position
            if own.step <= base.step and (own.origin, own.dense) == (base.origin, base.dense):
                return each
        return None

    def state(
        self, base: Position, step: int
    ) -> tuple[bytes | None, SavedState | None, Continuity]:
        """Give the state with which to solve a step, fitted to any changes of sensors."""
        assert self.design
        checkpoint, design = self.checkpoint(base), self.design
        if checkpoint is None or (learned := checkpoint.learned) is None:
            return None, None, Continuity.UNBROKEN
        if (state := self.store.blob(bytes.fromhex(learned.digest))) is None:
            raise StoreError("a stored state of the method is damaged")
        before = {
            each for each in self.past.changes[: learned.changes] if each.step <= learned.step
        }
        due = {each for each in self.past.changes if each.step <= step}
        if due == before:
            return state, learned, Continuity.UNBROKEN
        old, new = design.sensors(before), design.sensors(due)
        job = design.job_for(new, base.dense, design.job.graph.caches)
        if (origins := new.origins(old)) != list(range(len(old.active))):
            problem = design.job_for(old, base.dense, job.graph.caches).problem
            if (state := hooks.carry_over(job, state, problem, origins)) is None:
                return None, None, Continuity.UNFIT
        for each in sorted(due - before):
            if each.kind == CLEAR and each.sensor in new.index:
                sensor = int(new.active.searchsorted(new.index[each.sensor]))
                state = hooks.clear_fault(job, state, sensor) or state
        return state, learned, Continuity.CHANGED

    def commit(
        self,
        after: int,
        checkpoint: Checkpoint,
        part: Graph | None,
        fields: Iterable[StoredField] = (),
        state: bytes | None = None,
    ) -> None:
        """Store what a part made of the steps that follow `after`, or that they are a gap.

        Any later steps are now stale.
        """
        assert self.design
        design, position, fields = self.design, checkpoint.position, list(fields)
        step, caches = position.step, part.caches if part else ()
        cut = part is not None and history.lacks_links(part, design.job.graph)
        spans = history.painted(self.past.spans, after + 1, Span(step, caches, False, cut))
        spans = history.staled(spans, step + 1, self.top)
        before = [each for each in self.past.checkpoints if each.position.step <= after]
        later = [each for each in self.past.checkpoints if each.position.step > step]
        held = [*before, checkpoint, *later]
        kept = history.worth_keeping(
            [each.position for each in held], position, spans, self.facts.frozen, design
        )
        held = [each for each in held if each.position.step in kept]
        # A leader whose clock is wildly ahead must not make the caches drop all that they have.
        newest = min(step, design.due(self.now) + 1) if design.grace is not None else step
        spans = history.without_old(spans, newest - design.readings_kept)
        with self.store.transaction():
            if caches:
                self.store.put_fields(fields[0].step if fields else step, step, fields)
            if state is not None:
                self.store.put_blob(digest_of(state), state)
            self.store.forget(newest - design.retention + 1, newest - design.readings_kept + 1)
            self._keep(self.facts._replace(closed=max(self.facts.closed, step)))
            self._store(self.past._replace(spans=tuple(spans), checkpoints=tuple(held)))
        if step >= self.view.head.step:
            self._show()

    def copy(self, first: int, span: Span, fields: Iterable[StoredField]) -> None:
        """Store a neighbour's fields. Unless frozen they are stale, as they come with no state."""
        spans = history.painted(self.past.spans, first, span)
        with self.store.transaction():
            self.store.put_fields(first, span.last, fields)
            self._store(self.past._replace(spans=tuple(spans)))

    def _store(self, past: Past) -> None:
        states = {each.learned.digest for each in past.checkpoints if each.learned}
        self.store.keep_blobs({bytes.fromhex(each) for each in (*states, past.setup)})
        self.store.set_fact("past", past)
        self.past = past

    def _show(self) -> None:
        latest = (
            self.past.checkpoints[-1] if self.past.checkpoints else Checkpoint(Position(), NEVER)
        )
        warnings = (latest.warning,) if latest.warning else ()
        self.view = self.view._replace(head=latest.position, warnings=warnings)

    def _is_sound(self, checkpoint: Checkpoint) -> bool:
        learned = checkpoint.learned
        return learned is None or self.store.blob(bytes.fromhex(learned.digest)) is not None
