"""A copy of a user's method that shares no global and no class attribute with any other.

A cache process has one by nature. Without it, the caches of one process could pass their samples
to each other for no bytes.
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
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cachenet.errors import InputError
from cachenet.methods import pickled, run_module
from cachenet.recovery.interface import Method
from cachenet.recovery.options import Code

_IMPORTING = threading.RLock()


def is_users(module: str, file: object, method: type) -> bool:
    """Say whether a module is Python source in the method's package, or is not installed at all."""
    package = module.partition(".")[0]
    if package == "cachenet" or package in sys.stdlib_module_names:
        return False
    if not (isinstance(file, str) and file.endswith(".py")):
        return False
    is_own = package == method.__module__.partition(".")[0]
    return is_own or package.startswith("cachenet_plugin_") or not _is_installed(file)


def copy_of(method: type[Method], code: Code) -> type[Method]:
    """Run the method's file again, or else copy its class with all that it refers to."""
    # A class from Python comes pickled, and a worker on another host may not have the file.
    with contextlib.suppress(OSError, InputError, ImportError, AttributeError):
        content = Path(code.path).read_bytes() if code.path.endswith(".py") else b""
        if hashlib.sha256(content).hexdigest() == code.digest:
            with _imported_anew(method):
                if code.entry_point:
                    # Its package may import it, so it must come by the usual way.
                    module = importlib.import_module(method.__module__)
                else:
                    module = run_module(code.path, content)
            copy: type[Method] = getattr(module, code.class_name or method.__name__)
            if copy is not method:
                return copy
    return _copy_by_pickle(method)


def unpickled(content: bytes) -> Any:
    """Undo `pickled`, with new classes even in the process that holds the originals."""
    return _NewClasses(io.BytesIO(content)).load()


@functools.cache
def _is_installed(file: str) -> bool:
    libraries = Path(np.__file__).parents[1], Path(inspect.__file__).parent
    return any(each in libraries or each.name.endswith("-packages") for each in Path(file).parents)


def _users_modules(method: type) -> dict[str, ModuleType]:
    """Give those that can be imported again: not the script that runs, nor a compiled package."""
    loaded = {name: each for name, each in list(sys.modules.items()) if type(each) is ModuleType}
    files = {name: vars(module).get("__file__") for name, module in loaded.items()}
    compiled = (name for name, file in files.items() if str(file).endswith((".so", ".pyd")))
    fixed = {"__main__", "__mp_main__", *(name.partition(".")[0] for name in compiled)}
    return {
        name: module
        for name, module in loaded.items()
        if is_users(name, files[name], method) and name.partition(".")[0] not in fixed
    }


@contextlib.contextmanager
def _imported_anew(method: type) -> Iterator[None]:
    """In this block an import of one of the user's modules runs it again, and leaves no trace."""
    with _IMPORTING:
        before = _users_modules(method)
        for name in before:
            del sys.modules[name]
        try:
            yield
        finally:
            for name in _users_modules(method):
                del sys.modules[name]
            sys.modules.update(before)


def _copy_by_pickle(method: type[Method]) -> type[Method]:
    try:
        content = pickled(method, method, _users_modules(method).values())
    except InputError:
        # One of the other modules holds what cannot be copied, such as a lock.
        content = pickled(method, method)
    copy: type[Method] = unpickled(content)
    return copy


class _NewClasses(pickle.Unpickler):
    """By itself, cloudpickle finds the original of a class by an id, and overwrites it."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name.startswith("_make_skeleton_")):
            return found
        # The last argument but one is that id.
        return lambda *given: found(*given[:-2], None, given[-1])
