"""A job as it travels to the caches, and as a live cache stores it.

Its arrays arrive read-only, and it holds no code.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.base.stored_names import StoredNames
from cachenet.errors import MalformedError, MethodError
from cachenet.methods import class_for_cache
from cachenet.recovery.basis import Basis
from cachenet.recovery.interface import Method, Problem
from cachenet.recovery.options import Code
from cachenet.recovery.prior import Kernel, Prior
from cachenet.sim.node.blame import Blame
from cachenet.sim.node.job import Job
from cachenet.sim.protocol.channel import Channel
from cachenet.sim.protocol.packing import PLAIN, pack, unpack
from cachenet.world.graph import Graph
from cachenet.world.plans import AnchorPlan

# A method's own fields go by their names, and a `Channel`'s general settings by position.
_GENERAL = Channel._fields.index("losses")
_STORED = StoredNames(
    {
        Job: "method_name method problem graph channel timeout code transcribed most_rounds "
        "scheduler_hints allow_missing_links",
        Problem: "window sensors prior anchor_plan standardise encrypted positions measurements "
        "kernel message_costs traced bounds",
        Prior: "basis weights quadratic mean kernel positions knots",
        Basis: "time space",
        Kernel: "length nugget memory broader shares",
        AnchorPlan: "seed coverage sensors per_step strategy fixed",
        Graph: "caches edges",
        Code: "path digest class_name entry_point",
    }
)


def pack_job(job: Job) -> bytes:
    """Pack a job. Raises `MethodError` if a field of the method cannot travel."""
    settings = fields_of(job.method)
    for name, value in settings.items():
        try:
            pack(value)
        except ValueError as error:
            raise MethodError(
                f"the field {name!r} of {job.method_name} cannot be sent to the caches, since "
                f"{error}: use only {PLAIN}"
            ) from None
    plain: dict[str, Any] = {"method": settings, "channel": job.channel[:_GENERAL]}
    return pack(_STORED.plain(dataclasses.replace(job, **plain)))


def unpack_job(packed: bytes, plugin: Path | None = None) -> Job:
    """Unpack a job in a cache that was started with the file `plugin`.

    Raises `InputError` if the cache does not have the method's code, and `MalformedError`.
    """
    return _unpacked(packed, lambda name, code: class_for_cache(name, code, plugin))


def as_sent(job: Job) -> Job:
    """Give the job as a cache process would get it."""
    return _unpacked(pack_job(job), lambda name, code: type(job.method))


def private_copy(job: Job, method: type[Method] | None = None) -> Job:
    """Copy a job that is `as_sent`, so that what one party changes in it no other sees.

    What is large cannot be changed, and stays shared. `method` is the party's copy of the class.
    """
    method = method or type(job.method)
    problem, settings = job.problem, fields_of(job.method)
    shared = [job.graph, problem.prior, *_arrays([_STORED.plain(problem), settings])]
    problem, settings = copy.deepcopy((problem, settings), {id(each): each for each in shared})
    return dataclasses.replace(job, problem=problem, method=method(**settings))


def _unpacked(packed: bytes, class_of: Callable[[str, Code | None], type[Method]]) -> Job:
    try:
        parts = unpack(packed, writeable=False)
        problem, prior = parts["problem"], parts["problem"]["prior"]
        prior["basis"] = _STORED.build(Basis, prior["basis"])
        prior["kernel"] = prior["kernel"] and _STORED.build(Kernel, prior["kernel"])
        for name, kind in {"prior": Prior, "anchor_plan": AnchorPlan, "kernel": Kernel}.items():
            problem[name] = _STORED.build(kind, problem[name])
        settings = dict(parts["method"])
        parts |= {
            "method_name": str(parts["method_name"]),
            "problem": _STORED.build(Problem, problem),
            "graph": Graph.of(parts["graph"]["caches"], parts["graph"]["edges"]),
            "channel": Channel(*parts["channel"]),
            "timeout": float(parts["timeout"]),
            "code": None if parts["code"] is None else _STORED.build(Code, parts["code"]),
        }
        job = _STORED.build(Job, parts)
    except (ValueError, TypeError, LookupError) as error:
        raise MalformedError(f"its job cannot be read ({error})") from None
    method = class_of(job.method_name, job.code)
    try:
        return dataclasses.replace(job, method=method(**settings))
    except (Exception, SystemExit) as error:
        raise Blame(job.method_name, None).raised(error) from None


def fields_of(value: Any) -> dict[str, Any]:
    """Give the arguments from which a method can be made again."""
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name: getattr(value, field.name) for field in fields if field.init}


def _arrays(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | dict):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _arrays(each)
