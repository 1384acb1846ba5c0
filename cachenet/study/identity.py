"""What makes two runs the same: their settings and seed, their data, and their method's code.

A run's key is a digest of these, and holds no label and no path. The version of cachenet is not in
it, because each run's summary has that. Keys are stored, so a setting at its default is left out:
a release that adds a setting then changes no key.
"""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import importlib.machinery
import importlib.util
import json
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from pydantic_core import to_jsonable_python

from cachenet.methods import Found, find
from cachenet.recovery.interface import Method
from cachenet.sim.runtime.copies import is_users
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import Experiment
from cachenet.sim.scenario.settings import ignored_settings, method_settings
from cachenet.study.inputs import contents
from cachenet.world.dataset import Dataset

_DEFINITIONS = (ast.Module, ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef)


def run_key(experiment: Experiment, data: str | None) -> str:
    """Give a run's key. `data` is the `data_digest` of the user's readings, if it has any."""
    scenario, found = experiment.scenario, find(experiment.scenario.method)
    own = method_settings(found.method).model_fields
    fields, files = Scenario.model_fields | own, scenario.files()
    given = scenario.model_dump(mode="json", exclude=ignored_settings(scenario))
    parts = {
        name: value
        for name, value in given.items()
        if name not in fields or value != to_jsonable_python(fields[name].default, fallback=repr)
    }
    parts |= {"readings": data, "positions": None}
    parts["method"] = _code_digest(found) if found.shipped else found.name
    if experiment.history and not isinstance(scenario.history, int):
        parts["history"] = _digest(experiment.history.readings.tobytes())
    for name in files.keys() - {"readings", "positions", "history"}:
        read = contents(map(Path, files[name]))
        # Our own settings name tables, in which neither a blank line nor a line's end matters.
        tables = (b"\n".join(row for row in each.splitlines() if row.strip()) for each in read)
        parts[name] = list(map(_digest, read if name in own else tables))
    return _digest(json.dumps(parts, sort_keys=True).encode())


def data_digest(dataset: Dataset) -> str:
    """Give a digest of the readings as they were read, whatever the layout of their files."""
    labels = [list(dataset.sensors), list(dataset.times), dataset.step_seconds]
    arrays = [_digest(each.tobytes()) for each in (dataset.positions, dataset.readings[:])]
    return _digest(json.dumps([labels, dataset.quantity, dataset.unit, arrays]).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def _code_digest(found: Found) -> str:
    """A file is known by its source. A class from Python may have none, or have outlived it."""
    if found.shipped != found.source or not found.source:
        return _class_digest(found)
    method, source = found.method, found.source
    module, names = sys.modules.get(method.__module__), {method.__name__, source.class_name}
    held = vars(module).items() if module else ()
    others = {k for k, v in held if isinstance(v, type) and issubclass(v, Method)} - names
    package = getattr(module, "__package__", "") or ""
    sources = _sources(source.path, package, method, set(), frozenset(others))
    return _digest(json.dumps([sorted(names - {""}), source.entry_point, *sources]).encode())


def _sources(
    file: str, package: str, method: type, seen: set[str], spare: frozenset[str] = frozenset()
) -> Iterator[str]:
    """Give the code of a file, and then that of each of the user's modules that it imports."""
    seen.add(file)
    code, imports = _parsed(Path(file).read_bytes(), spare)
    yield code
    for name in imports:
        with contextlib.suppress(ImportError, ValueError, OSError, SyntaxError):
            for spec in _specs(importlib.util.resolve_name(name, package)):
                if spec.origin and spec.origin not in seen:
                    if not is_users(spec.name, spec.origin, method):
                        break
                    yield from _sources(spec.origin, spec.parent or "", method, seen)


def _specs(name: str) -> Iterator[importlib.machinery.ModuleSpec]:
    """Find each package on the way to a module, and then that module, without importing any."""
    top, *below = name.split(".")
    spec = importlib.util.find_spec(top)
    while spec:
        yield spec
        if not (below and (folders := spec.submodule_search_locations)):
            return
        spec = importlib.machinery.PathFinder.find_spec(f"{spec.name}.{below.pop(0)}", folders)


@functools.lru_cache(maxsize=256)
def _parsed(content: bytes, spare: frozenset[str]) -> tuple[str, list[str]]:
    """Give a file's code and the names that it imports.

    Comments, docstrings and layout are dropped, as are the block for `__main__` and those of the
    `spare` classes that the rest does not mention.
    """
    tree = ast.parse(content)
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS):
            node.body = [each for each in node.body if not _is_idle(each)]
    while unused := [
        node
        for node in tree.body
        if isinstance(node, ast.ClassDef)
        and node.name in spare
        and not any(node.name in _words(other) for other in tree.body if other is not node)
    ]:
        tree.body.remove(unused[0])
    imports = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [each.name for each in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = "." * node.level + (f"{node.module}." if node.module else "")
            imports += [source + each.name for each in node.names]
    return ast.unparse(tree), imports


def _is_idle(node: ast.stmt) -> bool:
    if isinstance(node, ast.If):
        return ast.unparse(node.test) == "__name__ == '__main__'" and not node.orelse
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _words(node: ast.AST) -> set[object]:
    """The names and the constants in some code, since text can name a class too."""
    leaves = (each for each in ast.walk(node) if isinstance(each, ast.Name | ast.Constant))
    return {each.id if isinstance(each, ast.Name) else each.value for each in leaves}


@functools.lru_cache(maxsize=64)
def _class_digest(found: Found) -> str:
    """It is taken once for each call of a study, since a method may change its own globals."""
    return _digest(repr(_Description(found.method).of(found.method)).encode())


class _Description:
    """Describes a class by its bytecode and by all that this refers to, without line numbers."""

    def __init__(self, method: type) -> None:
        self._method = method
        self._seen: dict[int, tuple[int, object]] = {}
        self._open: set[int] = set()

    def of(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bytes | int | float | complex):
            return repr(value)
        if isinstance(value, type | FunctionType | ModuleType):
            if id(value) in self._seen:
                return self._seen[id(value)][0]
            self._seen[id(value)] = len(self._seen), value
            return self._definition(value)
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        described = [type(value).__name__, self._content(value)]
        self._open.remove(id(value))
        return described

    def _definition(self, value: Any) -> Any:
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        module = sys.modules.get(name)
        file = getattr(module, "__file__", None)
        is_library = module and name != "__main__" and not is_users(name, file, self._method)
        if is_library and _is_defined_in(value, module):
            # A library's decorator may hold a function of the user's.
            held = value.__closure__ if isinstance(value, FunctionType) else None
            return [name, getattr(value, "__qualname__", ""), self.of(held)]
        if isinstance(value, ModuleType):
            return file and list(_sources(file, value.__package__ or "", self._method, set()))
        if isinstance(value, type):
            # Python and its libraries keep their records under such names, some only on first use.
            own = {
                key: each
                for key, each in sorted(vars(value).items())
                if callable(each) or not key.startswith(("__", "_abc_"))
            }
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            return self.of([value.__bases__, own, [(f.default, f.default_factory) for f in fields]])
        names = sorted(set(_names_in(value.__code__)) & value.__globals__.keys())
        used = {key: value.__globals__[key] for key in names if not key.startswith("__")}
        code = value.__code__
        constants = tuple(None if each is value.__doc__ else each for each in code.co_consts)
        defaults = [value.__defaults__, value.__kwdefaults__]
        return self.of([code.replace(co_consts=constants), defaults, value.__closure__, used])

    def _content(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(self.of, value))
        if isinstance(value, set | frozenset):
            return list(map(self.of, sorted(value, key=repr)))
        if isinstance(value, Mapping):
            return list(map(self.of, value.items()))
        if isinstance(value, CodeType):
            return self.of([value.co_code, value.co_consts, value.co_names, value.co_varnames])
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [value.shape, str(value.dtype), _digest(value.tobytes())]
        # These hold one other thing: a cell of a closure, a property, a decorated function.
        for inner in ("cell_contents", "fget", "__wrapped__"):
            with contextlib.suppress(Exception):
                return self.of(getattr(value, inner))
        with contextlib.suppress(Exception):
            return self.of(value.__reduce_ex__(4))
        return self.of(getattr(value, "__dict__", None))


def _is_defined_in(value: Any, module: object) -> bool:
    """A method that was made by a function, or under `exec`, may claim any module."""
    if isinstance(value, FunctionType):
        return value.__globals__ is vars(module)
    is_method = isinstance(value, type) and issubclass(value, Method)
    return not is_method or getattr(module, value.__name__, None) is value


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names_in(each)
