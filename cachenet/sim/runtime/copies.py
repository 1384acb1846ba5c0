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
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cachenet.errors import InputError
from cachenet.methods import pickled, run_module
from cachenet.recovery.interface import Method
from cachenet.recovery.options import Code


def is_users(module: str, file: object, method: type) -> bool:
    """Say whether a module is Python source in the method's package, or is not installed at all."""
    package = module.partition(".")[0]
    if package == "cachenet" or package in sys.stdlib_module_names:
        return False
    if not (isinstance(file, str) and file.endswith(".py")):
        return False
    return package == method.__module__.partition(".")[0] or not _is_installed(file)


def copy_of(method: type[Method], code: Code) -> type[Method]:
    """Run the method's file again, or else copy its class with all that it refers to."""
    module, content = sys.modules.get(method.__module__), b""
    # A class that came pickled, from Python or to a sweep's worker, has no file to run here.
    if module and code.path.endswith(".py") and getattr(module, "__file__", None) == code.path:
        with contextlib.suppress(OSError):
            content = Path(code.path).read_bytes()
    names = [name for name, each in vars(module or object).items() if each is method]
    if not (module and names and hashlib.sha256(content).hexdigest() == code.digest):
        return _copy_by_pickle(method)
    with _imported_anew(method):
        if code.entry_point:
            # Its package may import it, so it must come by the usual way.
            fresh = importlib.import_module(module.__name__)
        else:
            fresh = run_module(module.__name__, code.path, content)
    copy: type[Method] = getattr(fresh, names[0])
    return copy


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
    before = _users_modules(method) | {method.__module__: sys.modules[method.__module__]}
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
    copy: type[Method] = _NewClasses(io.BytesIO(content)).load()
    return copy


class _NewClasses(pickle.Unpickler):
    """cloudpickle gives back the very class that it pickled, unless it is not told which it was."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if not (module.startswith("cloudpickle") and name.startswith("_make_skeleton_")):
            return found
        # The last argument but one is the id under which the class is remembered.
        return lambda *given: found(*given[:-2], None, given[-1])
