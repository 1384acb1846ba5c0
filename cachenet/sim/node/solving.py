"""A method's `solve` in one cache, with all that it yields and returns checked.

Both drivers run a method through this, so they take the same things for bugs.
"""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.errors import MalformedError
from cachenet.recovery.interface import (
    Busy,
    Consult,
    Decoder,
    DivergedError,
    Estimate,
    Exchange,
    Interim,
    SensorFault,
    Status,
    Task,
)
from cachenet.sim.node.blame import Blame
from cachenet.sim.node.job import Job
from cachenet.sim.protocol.codec import MAX_PAYLOAD
from cachenet.sim.protocol.packing import PLAIN, pack, unpack
from cachenet.world.plans import Samples

METHOD_STATUSES = (Status.CONVERGED, Status.FINISHED, Status.ROUND_LIMIT, Status.DIVERGED)
_MOST_CHARACTERS = 20_000
_LONGEST_KIND = 40
_BUSY = Busy()
_WHOLE = (int, np.integer)


class Bug(Exception):
    """A check has failed. Its caller knows whom to blame."""


class Solver:
    """One cache's work on one window. Its methods raise `MethodError` and `DivergedError`.

    Attributes:
        rounds: The exchanges so far.
        computing: The seconds spent in `solve` so far.
    """

    def __init__(
        self, job: Job, task: Task, state: bytes | None, clock: Callable[[], float]
    ) -> None:
        """Begin the window, from what `packed_state` last gave. `clock` only times the work."""
        self._clock = clock
        self.blame = Blame(job.method_name, task.cache)
        self.rounds, self.computing = 0, 0.0
        self._consults, self._most_rounds = 0, job.most_rounds
        self._problem, self._neighbours = job.problem, frozenset(task.neighbours)
        self._state = {} if state is None else unpack(state, writeable=True)
        entries, values = task.samples.entries.astype(np.int64), task.samples.values.astype(float)
        self._means = None
        if job.problem.prior.mean is not None:
            self._means = np.tile(job.problem.prior.mean, job.problem.window)
            values -= self._means[entries]
        task = dataclasses.replace(task, samples=Samples(entries, values), state=self._state)
        try:
            self._solving = job.method.solve(job.problem, task)
        except (Exception, SystemExit) as error:
            raise self.blame.raised(error) from None

    def step(self, answer: Any) -> Exchange | Consult | Busy | Interim | Estimate:
        """Answer the last step, and give the next. An `Estimate` is the last."""
        began = self._clock()
        try:
            step = self._solving.send(answer)
        except StopIteration as finished:
            return self._finish(finished.value)
        except DivergedError:
            raise
        except (Exception, SystemExit) as error:
            raise self.blame.raised(error) from None
        finally:
            self.computing += self._clock() - began
        try:
            if type(step) is Exchange:
                self._check_exchange(step)
                self.rounds += 1
            elif type(step) is Consult:
                check_payload(step.report, "the report of a Consult")
                self._consults += 1
            elif type(step) is Interim:
                return self._interim(step)
            elif type(step) is not Busy:
                raise Bug(
                    f"`solve` yielded {described(step)}: yield an Exchange, a Consult, Busy() or "
                    "an Interim, `yield from` a helper, and return the Estimate"
                )
            if self.rounds > self._most_rounds or self._consults > self._most_rounds:
                raise Bug(
                    f"it has not ended after {self._most_rounds:,} rounds: have it return, or "
                    "raise --max-rounds, of which a method may take ten times as many"
                )
        except Bug as bug:
            raise self.blame.at_yield(self._solving, str(bug)) from None
        return step

    def decode(self, decoder: Decoder, payload: bytes) -> Any:
        """Run one of the method's decoders, which may raise `MalformedError`."""
        try:
            return decoder(payload)
        except (MalformedError, DivergedError):
            raise
        except (Exception, SystemExit) as error:
            raise self.blame.raised(error) from None

    def packed_state(self) -> bytes:
        """Pack what the method has left in `Task.state`."""
        try:
            return pack(self._state)
        except ValueError as error:
            raise self.blame.error(
                f"its state cannot be kept, since {error}: use only {PLAIN}"
            ) from None

    def _check_exchange(self, step: Exchange) -> None:
        neighbours, send, expect = self._neighbours, step.send, step.expect
        plain = type(send) is dict and type(expect) is dict
        if not (plain and neighbours.issuperset(send) and neighbours.issuperset(expect)):
            self._check_side(send, "sends to")
            self._check_side(expect, "expects from")
        for payload in send.values():
            if type(payload) is not bytes or len(payload) > MAX_PAYLOAD:
                check_payload(payload, "a payload of an Exchange")

    def _check_side(self, side: Any, verb: str) -> None:
        if not isinstance(side, Mapping):
            raise Bug(f"an Exchange takes two dicts by neighbour, not {described(side)}")
        for other in side:
            if other not in self._neighbours:
                raise Bug(
                    f"it {verb} {other!r}, which is not one of its neighbours "
                    f"{sorted(self._neighbours)}: use task.neighbours"
                )

    def _interim(self, step: Interim) -> Interim | Busy:
        field = vector(step.field, self._problem.size, "the field of an Interim")
        if not (self._problem.traced and is_traced(self.rounds)):
            return _BUSY
        return Interim(np.clip(self._with_means(field), *self._problem.bounds))

    def _finish(self, estimate: Any) -> Estimate:
        size = self._problem.size
        try:
            if not isinstance(estimate, Estimate):
                raise Bug(f"`solve` returned {described(estimate)}: return an Estimate")
            field = self._with_means(vector(estimate.field, size, "the field of its Estimate"))
            if not np.isfinite(field).all():
                raise DivergedError
            if not isinstance(estimate.warning, str | None):
                raise Bug(f"the warning of its Estimate is {described(estimate.warning)}, not text")
            return Estimate(
                np.clip(field, *self._problem.bounds),
                status_of(estimate.status, "the status of its Estimate"),
                None if estimate.stored is None else count(estimate.stored, "`stored`"),
                None if estimate.std is None else deviations(estimate.std, size, "its Estimate"),
                None if estimate.flagged is None else _entries(estimate.flagged, size),
                estimate.warning and printable(estimate.warning),
                _faults(estimate.faults, self._problem.sensors),
            )
        except Bug as bug:
            raise self.blame.error(str(bug)) from None

    def _with_means(self, field: Floats) -> Floats:
        return field if self._means is None else field + self._means


def is_traced(round_: int) -> bool:
    """Tell whether a round's `Interim` is kept: the first 32 are, then 16 in each doubling."""
    return round_ % (1 << max(round_.bit_length() - 5, 0)) == 0


def check_payload(payload: Any, what: str) -> None:
    """Raise `Bug` unless `payload` can be sent."""
    if type(payload) is not bytes:
        raise Bug(f"{what} is {described(payload)}, not bytes: use pack_array or pack_numbers")
    if len(payload) > MAX_PAYLOAD:
        raise Bug(f"{what} has {len(payload):,} bytes: split it into parts of {MAX_PAYLOAD:,}")


def vector(values: Any, size: int, what: str) -> Floats:
    """Give a copy of vec(X) in doubles, or raise `Bug`."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise Bug(f"{what} is {described(values)}, not an array of real numbers")
    if values.shape != (size,):
        raise Bug(f"{what} has shape {values.shape}, not ({size},), which is problem.size")
    return np.array(values, np.float64)


def deviations(std: Any, size: int, owner: str) -> Floats:
    """Give a copy of some standard deviations, or raise `Bug`."""
    checked = vector(std, size, f"the std of {owner}")
    if len(wrong := np.flatnonzero(~(np.isfinite(checked) & (checked >= 0)))):
        raise Bug(
            f"the std of {owner} is {checked[wrong[0]]} at entry {wrong[0]}: "
            "each must be finite and not negative"
        )
    return checked


def status_of(status: Any, what: str) -> Status:
    """Give a status that a method may give, or raise `Bug`."""
    if not isinstance(status, str) or status not in METHOD_STATUSES:
        raise Bug(
            f"{what} is {described(status)}: "
            "give Status.CONVERGED, Status.FINISHED or Status.ROUND_LIMIT"
        )
    return Status(status)


def count(value: Any, what: str) -> int:
    """Give a whole number that fits a message, or raise `Bug`."""
    if not isinstance(value, _WHOLE) or not 0 <= value < 2**32:
        raise Bug(f"{what} is {described(value)}, not a whole number from 0 up")
    return operator.index(value)


def described(value: Any) -> str:
    """Say briefly what a method gave."""
    if value is None or isinstance(value, int | float):
        return str(value)
    if isinstance(value, str):
        return f"the text {str(value)[:40]!r}"
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype}"
    return f"a value of type {type(value).__name__}"


def printable(text: str) -> str:
    """Give the start of a method's text in a form that a message can carry."""
    return text[:_MOST_CHARACTERS].encode(errors="backslashreplace").decode()


def _faults(faults: Any, sensors: int) -> tuple[SensorFault, ...]:
    if not isinstance(faults, list | tuple) or not all(type(f) is SensorFault for f in faults):
        raise Bug(f"`faults` is {described(faults)}, not a list of SensorFault")
    checked = {}
    for sensor, kind, since in faults:
        if (number := count(sensor, "the sensor of a SensorFault")) >= sensors or number in checked:
            raise Bug(f"`faults` names sensor {number}: name each of 0 to {sensors - 1} only once")
        if not (isinstance(kind, str) and 0 < len(kind) <= _LONGEST_KIND and kind.isprintable()):
            raise Bug(f"the kind of a SensorFault is {described(kind)}, not a word or two")
        checked[number] = SensorFault(number, str(kind), count(since, "`since` of a SensorFault"))
    return tuple(sorted(checked.values()))


def _entries(flagged: Any, size: int) -> Indices:
    try:
        entries = np.asarray(flagged)
    except ValueError:
        entries = np.empty((0, 0))
    whole = entries.ndim == 1 and (entries.dtype.kind in "iu" or not len(entries))
    if not whole or ((entries < 0) | (entries >= size)).any():
        raise Bug(
            f"`flagged` must list entries of vec(X), from 0 to {size - 1}: "
            "for a mask, give np.flatnonzero(mask)"
        )
    return np.unique(entries).astype(np.int64)
