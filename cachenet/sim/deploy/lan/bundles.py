"""What a host is sent: this code, a cache's libraries, and a user's method, each named by a hash.

A host needs no pip and no package index. It gets this machine's own libraries if they run there,
and else wheels that pip fetches here.
"""

import asyncio
import hashlib
import importlib.metadata
import importlib.util
import io
import sys
import tarfile
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from cachenet.recovery.options import Code
from cachenet.sim.deploy.lan.ssh import HostError, last_line, run
from cachenet.sim.runtime.launch import read_method_file

_PACKAGE = Path(__file__).resolve().parents[3]
_LIBRARIES = {"numpy": "numpy", "pyzmq": "zmq", "msgpack": "msgpack", "click": "click"}
"""The module of each distribution."""
_SECONDS_TO_FETCH = 600.0


class Package:
    """cachenet itself."""

    modules: Sequence[str] = ("cachenet",)

    def __init__(self, package: Path = _PACKAGE) -> None:
        self._files = _contents(package.parent, package.rglob("*"))
        self.name = _name("code", [(name, _digest(data)) for name, data in self._files.items()])

    async def archive(self) -> bytes:
        return _archive(self._files)


class Plugin:
    """The file of a user's method. Each cache compares it with the coordinator's hash."""

    modules: Sequence[str] = ()

    def __init__(self, code: Code) -> None:
        self._code, self.file = code, Path(code.path).name
        self.name = _name("method", [self.file, code.digest])

    async def archive(self) -> bytes:
        return _archive({self.file: read_method_file(self._code)})


class Libraries:
    """For one version of Python on one platform."""

    modules: Sequence[str] = tuple(_LIBRARIES.values())

    def __init__(self, python: str, platforms: Sequence[str]) -> None:
        self._python, self._platforms = python, platforms
        self._own = list(map(importlib.metadata.distribution, _LIBRARIES))
        # This machine's version, or else the nearest one that exists for the host.
        self._wanted = [f"{each.name}<={each.version}" for each in self._own]
        self.name = _name("libraries", [python, *platforms, *self._wanted])
        self._archive: asyncio.Task[bytes] | None = None

    async def archive(self) -> bytes:
        """Made once, however many hosts wait for it."""
        self._archive = self._archive or asyncio.create_task(self._make_archive())
        return await self._archive

    async def _make_archive(self) -> bytes:
        same_python = self._python == f"{sys.version_info.major}.{sys.version_info.minor}"
        if not same_python or not all(map(self._runs_there, self._own)):
            return await self._fetch()
        files: dict[str, bytes] = {}
        for each in self._own:
            root = Path(str(each.locate_file("")))
            files |= _contents(root, (root / file for file in each.files or ()))
        return _archive(files)

    def _runs_there(self, distribution: importlib.metadata.Distribution) -> bool:
        """Conda's and Debian's builds do not: they rely on libraries outside themselves."""
        wheel = (distribution.read_text("WHEEL") or "").splitlines()
        built_for = {line.rpartition("-")[2] for line in wheel if line.startswith("Tag:")}
        return bool(distribution.files and built_for & {"any", *self._platforms})

    async def _fetch(self) -> bytes:
        # An environment that uv made has no pip of its own.
        pip = [sys.executable, "-m", "pip"] if importlib.util.find_spec("pip") else ["pip3"]
        with tempfile.TemporaryDirectory() as folder:
            command = [
                *(*pip, "install", "--disable-pip-version-check", "--no-compile", "--no-deps"),
                *("--only-binary=:all:", f"--python-version={self._python}", f"--target={folder}"),
                *(f"--platform={each}" for each in self._platforms),
            ]
            done = await run([*command, *self._wanted], seconds=_SECONDS_TO_FETCH)
            if done.returncode:
                raise HostError(
                    f"pip cannot fetch the libraries for Python {self._python} on "
                    f"{self._platforms[0]} ({last_line(done.stderr)}): check that it reaches "
                    "its index from here, or name another Python with python="
                )
            return _archive(_contents(Path(folder), Path(folder).rglob("*")))


def _contents(root: Path, paths: Iterable[Path]) -> dict[str, bytes]:
    """Without byte code, scripts outside `root`, and key files."""
    names = sorted(path.relative_to(root) for path in paths if path.is_file())
    return {
        str(name): (root / name).read_bytes()
        for name in names
        if not {"..", "__pycache__"} & set(name.parts) and name.suffix != ".key"
    }


def _archive(files: Mapping[str, bytes]) -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz", compresslevel=1) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def _name(kind: str, identity: Sequence[object]) -> str:
    return f"{kind}-{_digest(repr(identity).encode())}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
