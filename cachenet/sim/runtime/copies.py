"""A copy of a user's method that shares no global and no class attribute with any other.

A cache process has one by nature. Without it, the caches of one process could pass their samples
to each other for no bytes. `pickle` and `import` find a module by its name, so the modules of a
copy stand in `sys.modules` while its code runs.
"""

import contextlib
import functools
import hashlib
import importlib
import inspect
import io
import pickle
import sys
import threading
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cachenet.errors import InputError
from cachenet.methods import is_in_own_module, pickled, run_module
from cachenet.recovery.interface import Method
from cachenet.recovery.options import Code

# All threads share `sys.modules`, so only one party's code runs at a time.
_RUNNING = threading.RLock()
_MODULE_ATTRIBUTES = ("__doc__", "__file__", "__loader__", "__package__", "__path__", "__spec__")


class Modules(contextlib.ContextDecorator):
    """In this block one party's own modules take the place of the user's.

    A module of the user's that the party imports there runs anew, and becomes one of its own.
    """

    def __init__(self, method: type, own: Mapping[str, ModuleType]) -> None:
        self._method, self._own = method, dict(own)
        self._names, self._count = set(own), 0

    def __enter__(self) -> None:
        _RUNNING.acquire()
        self._hidden = self._swap(self._own)

    def __exit__(self, *error: object) -> None:
        self._own = self._swap(self._hidden)
        _RUNNING.release()

    def _swap(self, modules: Mapping[str, ModuleType]) -> dict[str, ModuleType]:
        # Only an import changes the names.
        if len(sys.modules) != self._count:
            self._names.update(_users_modules(self._method))
        removed = _remove(self._names)
        sys.modules.update(modules)
        self._count = len(sys.modules)
        return removed


def is_users(module: str, file: object, method: type) -> bool:
    """Say whether a module is Python source in the method's package, or is not installed at all."""
    return _is_source_of_user(module, file, _home(method))


def _home(method: type) -> str:
    return method.__module__.partition(".")[0]


def _is_source_of_user(module: str, file: object, home: str) -> bool:
    package = module.partition(".")[0]
    if package == "cachenet" or package in sys.stdlib_module_names:
        return False
    if not (isinstance(file, str) and file.endswith(".py")):
        return False
    return package == home or package.startswith("cachenet_plugin_") or not _is_installed(file)


def copy_for_cache(method: type[Method], code: Code) -> tuple[type[Method], Modules]:
    """Run the method's file again, or else copy its class with all that it refers to."""
    # A class from Python comes pickled, and a worker on another host may not have the file.
    with contextlib.suppress(OSError, InputError, ImportError, AttributeError):
        content = Path(code.path).read_bytes() if code.path.endswith(".py") else b""
        if hashlib.sha256(content).hexdigest() == code.digest:
            with (modules := Modules(method, {})):
                if code.entry_point:
                    # Its package may import it, so it must come by the usual way.
                    module = importlib.import_module(method.__module__)
                else:
                    module = run_module(code.path, content)
            copy: type[Method] = getattr(module, code.class_name or method.__name__)
            if copy is not method:
                return copy, modules
    return _copy_by_pickle(method)


def copy_for_coordinator(method: type[Method]) -> tuple[type[Method], Modules]:
    """Give the method itself, since `steer` sees the user's own globals on every backend.

    In a study the class has been unpickled, so it has no module, and gets one with a copy.
    """
    with _RUNNING:
        steers_globals = getattr(inspect.unwrap(method.steer), "__globals__", {})
        module = sys.modules.get(steers_globals.get("__name__", ""))
        if module is None or vars(module) is not steers_globals:
            with contextlib.suppress(InputError):
                return _copy_by_pickle(method)
        return method, _SharedModules(method, {})


def unpickled(content: bytes) -> Any:
    """Undo `pickled`, with new classes even in the process that holds the originals."""
    return _NewClasses(content, {}).load()


class _SharedModules(Modules):
    """Leaves the user's modules in place, and only keeps other threads from replacing them."""

    def _swap(self, modules: Mapping[str, ModuleType]) -> dict[str, ModuleType]:
        return {}


@functools.cache
def _is_installed(file: str) -> bool:
    libraries = Path(np.__file__).parents[1], Path(inspect.__file__).parent
    return any(each in libraries or each.name.endswith("-packages") for each in Path(file).parents)


def _users_modules(method: type) -> dict[str, ModuleType]:
    """Give those that can be imported again: not the script that runs, nor a compiled package."""
    return {name: sys.modules[name] for name in _users_names(frozenset(sys.modules), _home(method))}


@functools.lru_cache(maxsize=16)
def _users_names(loaded: frozenset[str], home: str) -> list[str]:
    """The search takes milliseconds, and every party of every run needs it."""
    modules = ((name, sys.modules.get(name)) for name in sorted(loaded))
    files = {name: _file_of(each) for name, each in modules if type(each) is ModuleType}
    compiled = (name for name, file in files.items() if str(file).endswith((".so", ".pyd")))
    fixed = {"__main__", "__mp_main__", *(name.partition(".")[0] for name in compiled)}
    return [
        name
        for name, file in files.items()
        if _is_source_of_user(name, file, home) and name.partition(".")[0] not in fixed
    ]


def _file_of(module: ModuleType) -> object:
    """A namespace package has no file, so give the one that its first folder would hold."""
    if (file := vars(module).get("__file__")) is None:
        with contextlib.suppress(KeyError, TypeError, StopIteration):
            return f"{next(iter(vars(module)['__path__']))}/__init__.py"
    return file


def _remove(names: Iterable[str]) -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in names if name in sys.modules}


def _copy_by_pickle(method: type[Method]) -> tuple[type[Method], Modules]:
    with _RUNNING:
        users, name = _users_modules(method), method.__module__
        own = {name: sys.modules.get(name) or ModuleType(name)} if is_in_own_module(method) else {}
        try:
            copy = (copier := _Copier(users | own)).copy(method)
        except Exception:
            # One of the other modules holds what cannot be copied, such as a lock.
            pickled(method, method)  # This names the cause if the method itself does.
            copy = (copier := _Copier(own)).copy(method)
    return copy, Modules(method, users | copier.modules)


class _Copier:
    """Makes new `modules`, which copy each attribute of the originals when it is first read.

    A script or a notebook cannot be run again, and may hold far more than its method needs.
    """

    def __init__(self, originals: Mapping[str, ModuleType]) -> None:
        self.modules = {name: self._new_module(each) for name, each in originals.items()}
        # By the original's id. Holding the original keeps that id from being used again.
        self._copies: dict[int, tuple[object, Any]] = {
            id(each): (each, self.modules[name]) for name, each in originals.items()
        }

    def copy(self, value: object) -> Any:
        """Copy a value and what it refers to, except for the parts that have been copied before."""
        import cloudpickle

        copies, file = self._copies, io.BytesIO()

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, each: object) -> int | None:
                return id(each) if id(each) in copies else None

        class Unpickler(_NewClasses):
            def persistent_load(self, key: int) -> Any:
                return copies[key][1]

        # What cloudpickle cannot find by its module's name, it pickles by value.
        hidden = _remove(self.modules.keys() - {"__main__"})
        try:
            (pickler := Pickler(file)).dump(value)
        finally:
            sys.modules.update(hidden)
        # A function brings its globals along, which must not undo what the party has assigned.
        assigned = [(vars(each), vars(each).copy()) for each in self.modules.values()]
        copy = (unpickler := Unpickler(file.getvalue(), self.modules)).load()
        for names, before in assigned:
            names.update(before)
        made = unpickler.memo.copy()
        for key, (index, original) in pickler.memo.copy().items():
            copies[key] = original, (new := made[index])
            if isinstance(new, type) and new.__module__ in self.modules:
                vars(self.modules[new.__module__]).setdefault(new.__qualname__, new)
        return copy

    def _new_module(self, original: ModuleType) -> ModuleType:
        def read(name: str) -> Any:
            value = getattr(original, name)
            with contextlib.suppress(Exception):  # What cannot be copied stays shared.
                value = self.copy(value)
            return vars(module).setdefault(name, value)

        module, names = ModuleType(original.__name__), vars(original)
        vars(module).update(
            {name: names[name] for name in _MODULE_ATTRIBUTES if name in names},
            __all__=names.get("__all__", [name for name in names if not name.startswith("_")]),
            __getattr__=read,
            __dir__=lambda: {*names, *vars(module)},
        )
        return module


class _NewClasses(pickle.Unpickler):
    """By itself, cloudpickle finds the original of a class by an id, and overwrites it.

    A function of one of the `modules` gets that module's attributes as its globals.
    """

    def __init__(self, content: bytes, modules: Mapping[str, ModuleType]) -> None:
        super().__init__(io.BytesIO(content))
        self._globals = {name: vars(module) for name, module in modules.items()}

    def find_class(self, module: str, name: str) -> Any:
        found, known = super().find_class(module, name), self._globals
        if module.startswith("cloudpickle") and name.startswith("_make_skeleton_"):
            # The last argument but one is that id.
            return lambda *given: found(*given[:-2], None, given[-1])
        if module.startswith("cloudpickle") and name == "_make_function":
            return lambda code, own, *rest: found(code, known.get(own.get("__name__"), own), *rest)
        return found
