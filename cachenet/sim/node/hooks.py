"""The optional parts of a method, which work on a packed state between two windows.

Each gives None if the method does not have that part, and raises `MethodError` for a bug in it.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.recovery.interface import Method, Problem
from cachenet.sim.node.blame import Blame
from cachenet.sim.node.job import Job
from cachenet.sim.node.solving import Bug, described, deviations, vector
from cachenet.sim.protocol.packing import PLAIN, pack, unpack


def has_hook(job: Job, name: str) -> bool:
    """Tell whether the method has its own `estimate_at`, `clear_fault` or `carry_over`."""
    own, default = getattr(type(job.method), name), getattr(Method, name)
    # A method that is older than a hook may have a setting or a helper of that name.
    if not callable(own) or own is default or name in vars(job.method):
        return False
    try:
        inspect.signature(own).bind(*inspect.signature(default).parameters)
    except TypeError:
        return False
    return True


def estimate_at(
    job: Job, state: bytes | None, field: Floats, std: Floats | None, places: Floats
) -> tuple[Floats, Floats | None] | None:
    """Give one step's values at the (P, 2) `places`, within the bounds, and their error bars."""
    if not has_hook(job, "estimate_at"):
        return None
    known = {} if state is None else unpack(state, writeable=False)
    answer = _called(job, job.method.estimate_at, job.problem, known, field, std, places)
    if answer is None:
        return None
    try:
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise Bug(f"`estimate_at` returned {described(answer)}, not values and their std")
        values = vector(answer[0], len(places), "the values of `estimate_at`")
        if not np.isfinite(values).all():
            raise Bug("the values of `estimate_at` are not all finite")
        bars = None if answer[1] is None else deviations(answer[1], len(places), "`estimate_at`")
    except Bug as bug:
        raise Blame(job.method_name, None).error(str(bug)) from None
    return np.clip(values, *job.problem.bounds), bars


def clear_fault(job: Job, state: bytes, sensor: int) -> bytes | None:
    """Give the state in which a sensor is trusted again."""
    if not has_hook(job, "clear_fault"):
        return None
    known = unpack(state, writeable=True)
    return _packed(job, _called(job, job.method.clear_fault, job.problem, known, sensor))


def carry_over(job: Job, state: bytes, old: Problem, origins: Sequence[int | None]) -> bytes | None:
    """Give the state for the sensors of `job`, from one for those of `old`.

    The caller must also empty `Task.memory`, which is about the old sensors.
    """
    if not has_hook(job, "carry_over"):
        return None
    known = unpack(state, writeable=True)
    return _packed(job, _called(job, job.method.carry_over, known, old, job.problem, origins))


def _called(job: Job, hook: Callable[..., Any], *arguments: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return hook(*arguments)
    except (Exception, SystemExit) as error:
        raise Blame(job.method_name, None).raised(error) from None


def _packed(job: Job, state: Any) -> bytes | None:
    if state is None:
        return None
    try:
        if not isinstance(state, dict):
            raise ValueError(f"it is {described(state)}, not a dict")
        return pack(state)
    except ValueError as error:
        blame = Blame(job.method_name, None)
        raise blame.error(f"its state cannot be kept, since {error}: use only {PLAIN}") from None
