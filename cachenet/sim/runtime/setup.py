"""A job as it travels to the caches. Its arrays arrive read-only, and it holds no code."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.errors import MalformedError, MethodError
from cachenet.methods import class_for_cache
from cachenet.recovery.interface import Method, Problem
from cachenet.recovery.options import Code
from cachenet.recovery.prior import Kernel, Prior
from cachenet.sim.node.blame import Blame
from cachenet.sim.node.job import Job
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.protocol.packing import PLAIN, pack, unpack
from cachenet.world.graph import Graph
from cachenet.world.plans import AnchorPlan


def pack_job(job: Job) -> bytes:
    """Pack a job. Raises `MethodError` if a field of the method cannot travel."""
    settings = _fields(job.method)
    for name, value in settings.items():
        try:
            pack(value)
        except ValueError as error:
            raise MethodError(
                f"the field {name!r} of {job.method_name} cannot be sent to the caches, since "
                f"{error}: use only {PLAIN}"
            ) from None
    return pack(_nested(dataclasses.replace(job, method=settings)))  # type: ignore[arg-type]


def unpack_job(packed: bytes, plugin: Path | None = None) -> Job:
    """Unpack a job in a cache that was started with the file `plugin`.

    Raises `InputError` if the cache does not have the method's code, and `MalformedError`.
    """
    return _unpacked(packed, lambda name, code: class_for_cache(name, code, plugin))


def as_sent(job: Job) -> Job:
    """Give the job as a cache process would get it."""
    return _unpacked(pack_job(job), lambda name, code: type(job.method))


def private_copy(job: Job) -> Job:
    """Copy a job that is `as_sent`, so that what one party changes in it no other sees.

    What is large cannot be changed, and stays shared.
    """
    problem, settings = job.problem, _fields(job.method)
    shared = [job.graph, problem.prior, *_arrays([_nested(problem), settings])]
    problem, settings = copy.deepcopy((problem, settings), {id(each): each for each in shared})
    return dataclasses.replace(job, problem=problem, method=type(job.method)(**settings))


def _unpacked(packed: bytes, class_of: Callable[[str, Code | None], type[Method]]) -> Job:
    try:
        parts = unpack(packed, writeable=False)
        problem = parts["problem"]
        problem["prior"] = Prior.from_plain(problem["prior"])
        problem["anchor_plan"] = AnchorPlan(**problem["anchor_plan"])
        problem["kernel"] = Kernel(**problem["kernel"])
        settings = dict(parts["method"])
        parts |= {
            "method_name": str(parts["method_name"]),
            "problem": Problem(**problem),
            "graph": Graph.of(**parts["graph"]),
            "channel": Channel(*parts["channel"]),
            "timeout": float(parts["timeout"]),
            "code": None if parts["code"] is None else Code(**parts["code"]),
        }
        job = Job(**parts)
    except (ValueError, TypeError, LookupError) as error:
        raise MalformedError(f"its job cannot be read ({error})") from None
    method = class_of(job.method_name, job.code)
    try:
        return dataclasses.replace(job, method=method(**settings))
    except (Exception, SystemExit) as error:
        raise Blame(job.method_name, None).raised(error) from None


def _fields(value: Any) -> dict[str, Any]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name: getattr(value, field.name) for field in fields if field.init}


def _nested(value: Any) -> Any:
    if not dataclasses.is_dataclass(value):
        return value
    return {name: _nested(each) for name, each in _fields(value).items()}


def _arrays(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _arrays(each)
