"""From what the user gave to single files: paths, folders and archives; or to data in memory."""

import contextlib
import gzip
import os
import re
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cachenet.base.arrays import Floats
from cachenet.base.text import check_file
from cachenet.errors import InputError
from cachenet.files.limits import MAX_FILES, MAX_TEXT_BYTES, MAX_UNPACKED_BYTES, check_count
from cachenet.files.names import some

if TYPE_CHECKING:
    import pandas as pd

Location = str | os.PathLike[str]
Positions: TypeAlias = "Location | NDArray[Any] | pd.DataFrame"
Source: TypeAlias = "Positions | Sequence[Location]"
Format = Literal["text", "workbook", "parquet", "netcdf", "gzip", "zip", "tar"]

_TABLE_SUFFIXES = ("", ".csv", ".tsv", ".tab", ".txt", ".dat", ".log", ".xlsx", ".xlsm")
_OTHER_SUFFIXES = (".parquet", ".pq", ".nc", ".nc4", ".cdf", ".zip", ".tar", ".tgz")
_PROSE = re.compile(r"read.?me|licen[cs]e|lisez.?moi|liesmich", re.IGNORECASE)
_METADATA = re.compile(
    r"(.*[\W_])?(meta|info|about|legend|citation|manifest|schema)(\w*dat\w*)?([\W_].*)?",
    re.IGNORECASE,
)
_LIST_OF_SITES = re.compile(
    r"(.*[\W_])?(sensors|stations|sites|positions|locations)", re.IGNORECASE
)
_FORMATS: dict[tuple[bytes, ...], Format] = {
    (b"\x1f\x8b",): "gzip",
    (b"PK\x03\x04", b"PK\x05\x06"): "zip",
    (b"PAR1",): "parquet",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"): "netcdf",
}
_UNREAD_FORMATS = {
    (b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): (
        "is compressed, but not by gzip or zip; unpack it, and give the file or folder inside"
    ),
    (b"\xd0\xcf\x11\xe0",): "is an old or password-protected workbook; save it as xlsx or CSV",
    (b"\x93NUMPY", b"MATLAB 5", b"%PDF"): (
        "is not a text table; save it as CSV, or pass an array or a DataFrame to cachenet.run"
    ),
}
_DAMAGED = (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile, tarfile.TarError)
_DEEPEST_NESTING = 3


@dataclass(frozen=True)
class File:
    """A file that may hold a table. It may have come out of an archive."""

    name: str
    """What messages call it."""
    path: Path
    """Where its bytes are."""
    parts: tuple[str, ...]
    """The folders and archives that it is in, and its own name."""
    is_named: bool
    """Whether the user named it, as opposed to its folder."""

    @property
    def stem(self) -> str:
        """Its name without the extension, which may hold a sensor's id."""
        return PurePath(_without_gz(self.parts[-1])).stem

    @property
    def is_metadata(self) -> bool:
        """Whether it was found among others, and is named like a description of them."""
        return not self.is_named and bool(_METADATA.fullmatch(self.stem))

    @property
    def lists_sites(self) -> bool:
        """Whether it is named like a list of positions."""
        return bool(_LIST_OF_SITES.fullmatch(self.stem))

    def format(self) -> Format:
        """Tell its format from its first bytes, whatever its extension."""
        with self.path.open("rb") as stream:
            start = stream.read(265)
        for marks, complaint in _UNREAD_FORMATS.items():
            if start.startswith(marks):
                raise InputError(f"{self.name}: {complaint}")
        found = next((name for marks, name in _FORMATS.items() if start.startswith(marks)), None)
        if found == "zip":
            with contextlib.suppress(*_DAMAGED), zipfile.ZipFile(self.path) as archive:
                is_office = {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
                return "workbook" if is_office else "zip"
            return "zip" if self.name.lower().endswith(".zip") else "workbook"
        return found or ("tar" if start[257:263] in (b"ustar\0", b"ustar ") else "text")


def paths_in(source: Any) -> list[Path]:
    """Give the paths that `source` names: none if it is data in memory."""
    items = source if isinstance(source, list | tuple) else [source]
    return [*map(Path, items)] if all(isinstance(i, str | os.PathLike) for i in items) else []


def extras_for(paths: Sequence[Location]) -> set[str]:
    """Give the extras of cachenet without which some files, folders or archives cannot be read."""
    with FileFinder([]) as finder:
        found = [Path(path) for path in filter(os.path.exists, paths)]
        files = finder.files(found) if found else []
        return {str(file.format()) for file in files} & {"parquet", "netcdf"}


def is_frame(source: Any) -> bool:
    """Whether `source` is a DataFrame or a Series."""
    # Whoever has a DataFrame has imported pandas; everyone else is spared the wait.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)


def as_array(source: Any, name: str, shape: str) -> Floats:
    """Give a copy of a table of numbers, with NaN where it is masked."""
    try:
        array = np.ma.asarray(source)
        if array.ndim == 2 and array.size and array.dtype.kind not in "cMm":
            return np.ma.filled(array.astype(np.float64, order="C"), np.nan)
        found = f"has shape {array.shape} and type {array.dtype}"
    except (TypeError, ValueError):
        found = "is not a table of numbers"
    raise InputError(f"{name}: {found}; give a path, a DataFrame or a real array of shape {shape}")


class FileFinder(contextlib.ExitStack):
    """Lists the files that some paths lead to. What it unpacks is deleted when it is closed."""

    def __init__(self, warnings: list[str]) -> None:
        super().__init__()
        self._warnings = warnings
        self._scratch: Path | None = None
        self._unpacked_files = self._unpacked_bytes = 0
        self.effort = 0
        """The bytes of text that take about as long to read as the files that were found."""

    def files(self, paths: Sequence[Path], besides: Sequence[Path] = ()) -> list[File]:
        """Give each file once, in the order of their paths. Folders lose the files `besides`."""
        found: dict[Path, File] = {}
        excluded = {path.resolve() for path in besides}
        for path in paths:
            if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on names that are too long)
                inside = {each.resolve(): _on_disk(each, False) for each in _walk(path)}
                kept = [file for real, file in inside.items() if real not in excluded]
                tables = set(self._tables_among(str(path), kept))
                found = {real: file for real, file in inside.items() if file in tables} | found
            else:
                check_file(path, MAX_TEXT_BYTES)
                found[path.resolve()] = _on_disk(path, True)
        size = sum(real.stat().st_size for real in found)
        check_count(str(paths[0]), size, MAX_TEXT_BYTES, "bytes in all", "use fewer files")
        ordered = sorted(found.values(), key=lambda file: file.path)
        return [each for file in ordered for each in self._opened(file, 0)]

    def _tables_among(self, name: str, files: list[File]) -> list[File]:
        """Archives and binary files beside text are most often copies of it, and are left out."""
        suffixes = {file: PurePath(_without_gz(file.parts[-1])).suffix.lower() for file in files}
        tables = [file for file in files if suffixes[file] in _TABLE_SUFFIXES]
        if all(file.is_metadata or file.lists_sites for file in tables):
            tables += [file for file in files if suffixes[file] in _OTHER_SUFFIXES]
        if not tables:
            raise InputError(
                f"{name}: holds no csv, tsv, txt, dat, xlsx, Parquet or NetCDF file; "
                "give the files themselves"
            )
        if others := sorted(file.parts[-1] for file in set(files) - set(tables)):
            self._warnings.append(f"{name}: left out for their file type: {some(others)}")
        return tables

    def _opened(self, file: File, depth: int) -> list[File]:
        """The file itself, or what it holds if it is packed."""
        check_file(file.path, MAX_TEXT_BYTES)
        if (kind := file.format()) not in ("gzip", "zip", "tar"):
            self.effort += 30_000 + file.path.stat().st_size * (1 if kind == "text" else 20)
            return [file]
        check_count(file.name, depth + 1, _DEEPEST_NESTING, "archives in each other", "unpack it")
        try:
            if kind == "gzip":
                with gzip.open(file.path) as stream:
                    members = [replace(file, path=self._unpack(file, stream))]
            else:
                members = sorted(self._members(file, kind), key=lambda member: member.parts)
        except InputError:
            raise
        except (*_DAMAGED, RuntimeError) as error:
            raise InputError(
                f"{file.name}: cannot be unpacked ({error}); fetch it again, or unpack it yourself"
            ) from None
        if len(members) == 1:
            members = [replace(members[0], is_named=file.is_named)]
        else:
            members = self._tables_among(file.name, members)
        return [each for member in members for each in self._opened(member, depth + 1)]

    def _members(self, archive: File, kind: Format) -> Iterator[File]:
        for name, stream in _zip_streams(archive) if kind == "zip" else _tar_streams(archive):
            parts = tuple(part for part in re.split(r"[/\\]", name) if part not in ("", ".", ".."))
            if parts and not any(map(_is_hidden, parts[:-1])) and _is_data(parts[-1]):
                path = self._unpack(archive, stream)
                yield File(f"{archive.name}/{'/'.join(parts)}", path, archive.parts + parts, False)

    def _unpack(self, archive: File, stream: IO[bytes] | gzip.GzipFile) -> Path:
        """The copy gets a number for a name, so that an archive cannot choose where it goes."""
        self._scratch = self._scratch or Path(self.enter_context(tempfile.TemporaryDirectory()))
        self._unpacked_files += 1
        check_count(archive.name, self._unpacked_files, MAX_FILES, "files")
        path = self._scratch / str(self._unpacked_files)
        with path.open("wb") as copy:
            while piece := stream.read(1 << 20):
                self._unpacked_bytes += copy.write(piece)
                _check_unpacked(archive, self._unpacked_bytes)
        return path


def _check_unpacked(archive: File, size: int) -> None:
    check_count(archive.name, size, MAX_UNPACKED_BYTES, "bytes when unpacked", "use less data")


def _zip_streams(file: File) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(file.path) as archive:
        _check_unpacked(file, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            if not member.is_dir():
                with archive.open(member) as stream:
                    yield member.filename, stream


def _tar_streams(file: File) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(file.path, "r:") as archive:
        for member in archive:
            if member.isfile() and (stream := archive.extractfile(member)):
                yield member.name, stream


def _on_disk(path: Path, is_named: bool) -> File:
    return File(str(path), path, PurePath(os.path.normpath(path.absolute())).parts[1:], is_named)


def _without_gz(name: str) -> str:
    return name[:-3] if name.lower().endswith(".gz") else name


def _is_hidden(folder: str) -> bool:
    return folder.startswith((".", "__"))


def _is_data(name: str) -> bool:
    is_marker = name.startswith("_") and "." not in name  # Such as _SUCCESS beside Parquet files.
    return not name.startswith((".", "~$")) and not is_marker and not _PROSE.match(name)


def _walk(folder: Path) -> Iterator[Path]:
    """The files in and below `folder`, but for hidden ones, prose, and the results of runs."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror})")

    count = 0
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [
            name
            for name in folders
            if not _is_hidden(name) and not Path(parent, name, "summary.json").exists()
        ]
        count += len(names)
        check_count(str(folder), count, MAX_FILES, "files", "give the folder of the readings alone")
        paths = (Path(parent, name) for name in names if _is_data(name))
        yield from filter(Path.is_file, paths)
