"""Finding a method by its name, its file or its class.

Each file or folder here holds one of cachenet's own methods, and gives it its name. It is imported
on first use, so that a cache loads only the method that it runs. A file that begins with `_` holds
what several of them share. Of the rest of cachenet they import only `cachenet.plugin`, as a user's
method does.
"""

import contextlib
import difflib
import functools
import hashlib
import importlib
import inspect
import pkgutil
import sys
import tempfile
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from cachenet.errors import InputError
from cachenet.recovery.interface import Method
from cachenet.recovery.options import Code

ENTRY_POINTS = "cachenet.methods"
BUILT_IN = frozenset(
    each.name.replace("_", "-") for each in pkgutil.iter_modules(__path__) if each.name[0] != "_"
)
RIVALS = ("nids", "diht", "choco", "diffusion")
"""Other people's published methods. A comparison holds them only if they are named."""
_LATER = frozenset({"cosr-async", "cosr-tree", *RIVALS})
"""Names that a user's file or package may have had before cachenet did, and therefore keeps."""
_PICKLE = ".pickle"
_given: dict[str, "Found"] = {}
_loading: list[str] = []


@dataclass(frozen=True)
class Found:
    """A method's class, and where it came from.

    Attributes:
        name: What tables and folders call it.
        method: The class.
        source: The user's file that defines it, if there is one.
        shipped: The file from which caches load it. None for cachenet's own methods.
    """

    name: str
    method: type[Method]
    source: Code | None = None
    shipped: Code | None = None


def built_in_names() -> list[str]:
    """Give the names of cachenet's own methods, in the order of its tables."""
    return sorted(BUILT_IN, key=lambda name: (find(name).method.rank, name))


def installed_names() -> list[str]:
    """Give the names of the methods that other installed packages offer."""
    return sorted(_entry_points().keys() - (BUILT_IN - _LATER))


def file_and_class(spec: str) -> tuple[str, str] | None:
    """Split `file.py` or `file.py:Class`. Give None for what is a method's name."""
    if spec.endswith(".py"):
        return spec, ""
    file, _, class_name = spec.rpartition(":")
    return (file, class_name) if file.endswith(".py") else None


def name_of_file(file: str, class_name: str) -> str:
    """Give what tables call the method in a file, without running it."""
    name = class_name or Path(file).stem
    # A file called flood.py must not pass for our own method.
    return f"own-{name}" if name.lower() in BUILT_IN - _LATER else name


def find(spec: str) -> Found:
    """Find what the setting `method` names. This runs the code of a file or an entry point."""
    if spec in _given:
        return _given[spec]
    if spec in BUILT_IN and not (spec in _LATER and spec in _installed_at_start()):
        return Found(spec, _built_in(spec))
    if parts := file_and_class(spec):
        path, class_name = Path(parts[0]), parts[1]
        content = _read(path)
        code = Code(str(path), _digest(content), class_name)
        method = _method_in(_run_file(str(path), content), class_name, path)
        return Found(name_of_file(*parts), method, code, code)
    if entry := _entry_points().get(spec):
        with _blaming(f"the installed method {spec!r}"):
            loaded = entry.load()
        method = _method_in(loaded, "", spec) if inspect.ismodule(loaded) else loaded
        _check_class(method, spec)
        path = Path(inspect.getfile(method))
        code = Code(str(path), _digest(_read(path)), method.__name__, spec)
        return Found(spec, method, code, code)
    names = [*built_in_names(), *installed_names()]
    files = [path.name for path in Path().glob("*.py")]
    nearest = difflib.get_close_matches(spec, [*names, *files], n=1)
    guess = f"did you mean {nearest[0]!r}? Else " if nearest else ""
    raise InputError(
        f"unknown method {spec!r}: {guess}choose among {', '.join(map(repr, names))}, "
        "or name a file that ends in .py"
    )


@contextlib.contextmanager
def named(method: type) -> Iterator[str]:
    """Give a value for the setting `method` that stands for a class until the block ends.

    Caches get the class pickled by value, since a notebook's or a script's cannot be imported.
    """
    _check_class(method, method.__name__)
    if own := [name for name in BUILT_IN if find(name).method is method]:
        yield own[0]
        return
    source = None
    with contextlib.suppress(TypeError, OSError, InputError):
        path = Path(inspect.getfile(method)).absolute()
        source = Code(str(path), _digest(_read(path)), method.__name__)
    spec = f"{source.path}:{method.__qualname__}" if source else f"<class {method.__name__}>"
    with tempfile.TemporaryDirectory(prefix="cachenet-") as folder:
        file, content = Path(folder, f"method{_PICKLE}"), pickled(method, method)
        file.write_bytes(content)
        shipped = Code(str(file), _digest(content))
        _given[spec] = Found(name_of_file("", method.__name__), method, source, shipped)
        try:
            yield spec
        finally:
            _given.pop(spec, None)


def class_for_cache(name: str, code: Code | None, copy: Path | None) -> type[Method]:
    """Give the class that a job names, from what the cache's own host holds.

    `copy` is the file that the cache was started with. Raises `InputError` if that, or the
    installed method, is not the coordinator's `code`.
    """
    if code is None:
        if name not in BUILT_IN:
            raise InputError(f"this cachenet has no method {name!r}: install the same version")
        return _built_in(name)
    if code.entry_point in _entry_points():
        found = find(code.entry_point)
        if found.source and found.source.digest == code.digest:
            return found.method
    file = Path(code.path).name
    if copy is None:
        raise InputError(
            f"the coordinator runs the method in {file}, which this cache does not have: "
            f"copy that file here, and start the cache with --plugin {file}"
        )
    if _digest(content := _read(copy)) != code.digest:
        raise InputError(f"{copy} differs from the coordinator's {file}: copy that file here again")
    if copy.suffix != _PICKLE:
        return _method_in(_run_file(str(copy), content), code.class_name, copy)
    import pickle

    with _blaming(f"the class {name}"):
        method: type[Method] = pickle.loads(content)
    return method


def pickled(value: object, method: type) -> bytes:
    """Pickle something that holds a user's method, for a process that cannot import its class.

    What the method's module defines is pickled by value.
    """
    import cloudpickle

    with contextlib.ExitStack() as stack:
        if is_in_own_module(method) and (module := sys.modules.get(method.__module__)):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        with _blaming(f"the class {method.__name__}, which travels to other processes,"):
            return bytes(cloudpickle.dumps(value))


def is_in_own_module(method: type) -> bool:
    """A class that was made by a function may claim a module of cachenet's or of Python's."""
    return method.__module__.partition(".")[0] not in ("cachenet", *sys.stdlib_module_names)


def run_module(path: str, content: bytes) -> ModuleType:
    """Run the very bytes that were hashed as a new module, whatever happens to the file."""
    module = ModuleType(f"cachenet_plugin_{_digest(content)[:16]}")
    module.__file__, sys.modules[module.__name__] = path, module
    with _blaming(path):
        exec(compile(content, path, "exec", dont_inherit=True), vars(module))
    return module


def refuse_while_loading() -> None:
    """Stop a method's file from starting a run as it is loaded, which would never end."""
    if _loading:
        raise InputError(
            f"{_loading[-1]} starts a run as it is loaded: "
            'put that call under `if __name__ == "__main__":`'
        )


@functools.cache
def _built_in(name: str) -> type[Method]:
    return _method_in(importlib.import_module(f"{__name__}.{name.replace('-', '_')}"), "", name)


@functools.cache
def _installed_at_start() -> frozenset[str]:
    """Listing the installed packages takes milliseconds, and `find` is called often."""
    return frozenset(_entry_points())


_run_file = functools.lru_cache(maxsize=32)(run_module)


@contextlib.contextmanager
def _blaming(what: str) -> Iterator[None]:
    _loading.append(what)
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        hint = ""
        if isinstance(error, ImportError):
            hint = "; a method's file may import only what is installed on every host"
        refusal = InputError(f"{what} cannot be loaded: {type(error).__name__}: {error}{hint}")
        refusal.add_note("".join(traceback.format_exception(error)).rstrip())
        raise refusal from None
    finally:
        _loading.pop()


def _method_in(module: ModuleType, class_name: str, where: object) -> type[Method]:
    own = {
        each.__name__: each
        for each in vars(module).values()
        if inspect.isclass(each)
        and issubclass(each, Method)
        and f"{each.__module__}.".startswith(f"{module.__name__}.")
    }
    complete = [name for name, each in own.items() if not inspect.isabstract(each)] or list(own)
    if not class_name and len(complete) > 1:
        raise InputError(
            f"{where} holds the methods {', '.join(complete)}: "
            f"choose one, as in {where}:{complete[-1]}"
        )
    if not class_name and not complete:
        raise InputError(f"{where} holds no method: define a subclass of cachenet.plugin.Method")
    if not hasattr(module, class_name := class_name or complete[0]):
        raise InputError(f"{where} has no class {class_name}: it holds {', '.join(own) or 'none'}")
    method: type[Method] = getattr(module, class_name)
    _check_class(method, where)
    return method


def _check_class(method: Any, where: object) -> None:
    if not (inspect.isclass(method) and issubclass(method, Method)):
        raise InputError(f"{where} is not a subclass of cachenet.plugin.Method")
    if not inspect.isgeneratorfunction(method.solve):
        raise InputError(
            f"{method.__name__} needs a `solve` that is a generator: "
            "write `yield from ()` in one that exchanges nothing"
        )
    declared = [
        name
        for name, kind in inspect.get_annotations(method).items()
        if "ClassVar" not in str(kind)
    ]
    if declared and "__dataclass_fields__" not in vars(method):
        raise InputError(
            f"{method.__name__} declares {declared[0]}, but is no dataclass: "
            "put @dataclass(frozen=True) above it"
        )


def _entry_points() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=ENTRY_POINTS)}


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the method's file {path}: {error.strerror}") from None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
