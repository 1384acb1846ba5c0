"""The run folder, written as windows finish. docs/files.md describes each file.

A window counts as written once checkpoint.json, which is replaced in one step, names the new
length of every growing file. All that it names is on the disk by then. After a crash, cutting the
files to those lengths undoes the rest.
"""

import contextlib
import hashlib
import itertools
import json
import os
import time
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cachenet.errors import InputError, RunError
from cachenet.files.disk import CHECKPOINT, FORMAT, FolderLock, append_file, read_json, replace_file
from cachenet.recovery.interface import Status
from cachenet.sim.scenario import Scenario, to_toml
from cachenet.sim.scenario.experiment import Experiment
from cachenet.study import run_tables
from cachenet.study.inputs import check_unchanged, digest_of, fingerprints
from cachenet.study.legacy import upgraded_summary
from cachenet.study.summary import Summary
from cachenet.study.totals import Totals
from cachenet.study.windows import SampledWindow, ScoredWindow, sample_windows

_PIDS = "pids.json"
_READ_AS = "read-as.toml"
_CONDITIONS = "conditions.csv"
_PARTS = {"estimates": "estimates.part", "std": "std.part"}
"""The raw doubles of the arrays in arrays.npz that grow."""
_LATE = ("std.csv", "flags.csv", "trace.csv", "graph.csv", _PARTS["std"])
"""Growing files that may be newer than a checkpoint."""
# Flushing to disk may take two seconds and a fifth of the run. Beyond that, it is done in batches.
_FREE_FLUSHING, _WORK_PER_FLUSH = 2.0, 4


class _Unwritten(NamedTuple):
    chunks: Mapping[str, bytes]
    totals: Mapping[str, Any]
    states: Mapping[int, bytes]


class RunFolder:
    """Use `create` or `resume`, then `add` for each window, and `finish`.

    Attributes:
        totals: The totals of the windows so far.
        states: What a stateful method's caches held at the checkpoint that was resumed.
    """

    def __init__(self, path: Path, experiment: Experiment, save_arrays: bool) -> None:
        self.path, self._experiment, self._save_arrays = path, experiment, save_arrays
        self.totals = Totals(meter=experiment.new_meter())
        self.states: Mapping[int, bytes] = {}
        self._fingerprints = fingerprints(experiment)
        self._sizes: dict[str, int] = {}
        self._begun: set[str] = set()
        self._unwritten: list[_Unwritten] = []
        self._next_flush = time.monotonic() - (1 + _WORK_PER_FLUSH) * _FREE_FLUSHING
        self._lock = FolderLock(path)
        self._new = not any(path.iterdir())

    @classmethod
    def create(
        cls, path: Path, experiment: Experiment, save_arrays: bool, stored: Scenario | None = None
    ) -> "RunFolder":
        """Begin a run in a folder that holds none.

        `stored` is the scenario as scenario.toml should have it, if its paths are to differ.
        """
        folder = cls(path, experiment, save_arrays)
        with folder._writing():
            try:
                folder._begin(stored or experiment.scenario)
            except BaseException:
                folder.abandon()
                raise
        return folder

    @classmethod
    def resume(cls, path: Path, experiment: Experiment) -> "RunFolder":
        """Go on from a folder's checkpoint, unless what decides an estimate has changed."""
        folder = cls(path, experiment, save_arrays=False)
        try:
            checkpoint = read_json(path / CHECKPOINT)
            check_unchanged(checkpoint, folder._fingerprints, path)
            for name, size in checkpoint["sizes"].items():
                if not (path / name).is_file() or (path / name).stat().st_size < size:
                    raise InputError(f"{path / name} is missing or cut short: start a new run")
            folder._save_arrays = _PARTS["estimates"] in checkpoint["sizes"]
            folder.states = _read_states(path, checkpoint["states"])
            with folder._writing():
                folder._roll_back()
                folder._write_totals(Status.RUNNING)
        except BaseException:
            folder._lock.close()
            raise
        return folder

    def note_processes(self, pids: Mapping[int, int]) -> None:
        """Write pids.json, which lasts until the run ends."""
        with self._writing():
            replace_file(self.path / _PIDS, json.dumps(pids).encode())

    def add(self, window: ScoredWindow) -> None:
        """Write a window that `totals` already includes."""
        chunks = run_tables.window_rows(self._experiment, window, self.totals)
        if self._save_arrays:
            chunks[_PARTS["estimates"]] = window.estimates.astype("<f8").tobytes()
        if window.stds is not None or "std.csv" in self._begun:
            chunks |= self._error_bars(window)
        self._queue(chunks, window.solution.states)
        if time.monotonic() >= self._next_flush:
            with self._writing():
                self._commit()

    def finish(self, ending: Status) -> None:
        """A run that ends early keeps its checkpoint, and so can be resumed."""
        try:
            with self._writing():
                (self.path / _PIDS).unlink(missing_ok=True)
                self._commit()
                if ending is not Status.CONVERGED:
                    self._roll_back()
                    self._write_totals(ending)
                if self._save_arrays:
                    parts = {
                        k: self.path / name for k, name in _PARTS.items() if name in self._sizes
                    }
                    run_tables.write_arrays(
                        self.path / "arrays.npz", self._experiment, parts, self.totals.windows
                    )
                if ending is Status.CONVERGED:
                    self._write_totals(ending)
                    (self.path / CHECKPOINT).unlink()
        finally:
            with contextlib.suppress(OSError):
                if not (self.path / CHECKPOINT).exists():
                    for part in self.path.glob("*.part"):
                        part.unlink()
            self._lock.close()

    def abandon(self) -> None:
        """The run could not start. Take back a new folder's files, so that it can be used again."""
        with contextlib.suppress(OSError):
            (self.path / _PIDS).unlink(missing_ok=True)
            if self._new:
                whole = ("summary.json", "links.csv", "caches.csv", "scenario.toml", "layout.json")
                for name in (CHECKPOINT, _READ_AS, _CONDITIONS, *whole, *self._begun):
                    (self.path / name).unlink(missing_ok=True)
                self.path.rmdir()
            elif self._sizes:
                self._write_totals(Status.INTERRUPTED)
        self._lock.close()

    def _begin(self, stored: Scenario) -> None:
        experiment = self._experiment
        if table := experiment.scenario.conditions:
            replace_file(self.path / _CONDITIONS, Path(table).read_bytes())
            stored = stored.model_copy(update={"conditions": _CONDITIONS})
        replace_file(self.path / "scenario.toml", to_toml(stored).encode())
        replace_file(self.path / "layout.json", json.dumps(run_tables.layout(experiment)).encode())
        if experiment.dataset.layout:
            from cachenet.files.layout import settings_as_toml

            replace_file(self.path / _READ_AS, settings_as_toml(experiment.dataset.layout).encode())
        arrays = [_PARTS["estimates"]] if self._save_arrays else []
        self._queue(dict.fromkeys([*run_tables.ALWAYS, *arrays], b""), {})
        self._commit()

    def _error_bars(self, window: ScoredWindow) -> dict[str, bytes]:
        """If this window is the first with error bars, the earlier ones get empty ones."""
        missed = 0 if "std.csv" in self._begun else window.index
        rows = [
            run_tables.std_rows(self._experiment, w, None) for w in self._windows_before(missed)
        ]
        rows.append(run_tables.std_rows(self._experiment, window, window.field_std))
        chunks = {"std.csv": b"".join(rows)}
        if self._save_arrays:
            none = np.full(window.estimates.shape, np.nan, "<f8").tobytes()
            own = none if window.stds is None else window.stds.astype("<f8").tobytes()
            chunks[_PARTS["std"]] = none * missed + own
        return chunks

    def _windows_before(self, index: int) -> Iterator[SampledWindow]:
        return itertools.islice(sample_windows(self._experiment), index)

    def _queue(self, chunks: dict[str, bytes], states: Mapping[int, bytes]) -> None:
        for name in chunks.keys() - self._begun:
            if name.endswith(".csv"):
                chunks[name] = run_tables.header(name, self._experiment) + chunks[name]
        self._begun |= chunks.keys()
        # One step, so that Ctrl-C leaves a window either queued whole or not at all.
        self._unwritten.append(_Unwritten(chunks, self.totals.to_json(), dict(states)))

    def _commit(self) -> None:
        if not self._unwritten:
            return
        began, windows = time.monotonic(), self._unwritten[-1].totals["windows"]
        try:
            kept = self._store(len(self._unwritten))
        except OSError:
            kept = self._store_what_fits()
        for stale in set(self.path.glob("state-*.part")) - kept:
            stale.unlink()
        if windows == self.totals.windows:
            self._write_totals(Status.RUNNING)
        self._next_flush += (1 + _WORK_PER_FLUSH) * (time.monotonic() - began)

    def _store(self, count: int) -> set[Path]:
        """Write some unwritten windows, then their checkpoint. Give the files of state it names.

        After Ctrl-C they are still queued, and a second try writes the same bytes again.
        """
        batch, sizes = self._unwritten[:count], dict(self._sizes)
        for name in dict.fromkeys(name for each in batch for name in each.chunks):
            content = b"".join(each.chunks.get(name, b"") for each in batch)
            append_file(self.path / name, content, after=sizes.get(name, 0))
            sizes[name] = sizes.get(name, 0) + len(content)
        states = _write_states(self.path, batch[-1].states)
        checkpoint = {"format": FORMAT, **self._fingerprints, "sizes": sizes}
        checkpoint |= {"states": states, "totals": batch[-1].totals}
        replace_file(self.path / CHECKPOINT, json.dumps(checkpoint).encode())
        self._sizes, self._unwritten = sizes, self._unwritten[count:]
        return {_state_file(self.path, digest) for digest in states.values()}

    def _store_what_fits(self) -> set[Path]:
        """A disk that cannot take a whole batch may have room for its first windows."""
        try:
            for name in self._begun:
                with contextlib.suppress(FileNotFoundError):
                    os.truncate(self.path / name, self._sizes.get(name, 0))
            while self._unwritten:
                kept = self._store(1)
        except OSError:
            self._unwritten = []
            raise
        return kept

    def _roll_back(self) -> None:
        checkpoint = read_json(self.path / CHECKPOINT)
        self._sizes = checkpoint["sizes"]
        self.totals = Totals.from_json(checkpoint["totals"], self._experiment)
        self._begun = set(self._sizes)
        for name, size in self._sizes.items():
            os.truncate(self.path / name, size)
        for name in {*_LATE, _PIDS} - self._begun:
            (self.path / name).unlink(missing_ok=True)

    def _write_totals(self, ending: Status) -> None:
        summary = self.totals.summary(self._experiment, ending)
        files = {
            "links.csv": run_tables.links_table(self.totals),
            "caches.csv": run_tables.caches_table(self._experiment, self.totals),
            "summary.json": (json.dumps(summary, indent=2) + "\n").encode(),
        }
        for name, content in files.items():
            replace_file(self.path / name, content)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "mend that and start again"
            if (self.path / CHECKPOINT).exists():
                remedy = f"finished windows are safe; mend that and use --resume {self.path}"
            raise RunError(f"cannot write to {self.path}: {error.strerror}; {remedy}") from None


def read_settings(folder: Path) -> dict[str, Any]:
    """Give a run's scenario.toml as plain values, which imports no method's code."""
    settings = tomllib.loads((folder / "scenario.toml").read_text(encoding="utf-8"))
    return {key: value for key, value in settings.items() if key != "format"}


def read_summary(folder: Path) -> Summary:
    """Give a run's summary. One that says `running` is `interrupted` if its writer is gone."""
    summary = upgraded_summary(read_json(folder / "summary.json"), read_settings(folder))
    if summary["status"] == "running":
        with contextlib.suppress(InputError):
            FolderLock(folder).close()
            summary["status"] = "interrupted"
    return summary


def _state_file(folder: Path, digest: str) -> Path:
    return folder / f"state-{digest[:32]}.part"


def _write_states(folder: Path, states: Mapping[int, bytes]) -> dict[int, str]:
    """A file is named for its content, so caches with equal states share one."""
    digests = {state: hashlib.sha256(state).hexdigest() for state in set(states.values())}
    for state, digest in digests.items():
        replace_file(_state_file(folder, digest), state)
    return {cache: digests[state] for cache, state in states.items()}


def _read_states(folder: Path, digests: Mapping[str, str]) -> dict[int, bytes]:
    states = {}
    for digest in set(digests.values()):
        if digest_of([file := _state_file(folder, digest)]) != digest:
            raise InputError(f"{file} is missing or damaged: start a new run")
        states[digest] = file.read_bytes()
    return {int(cache): states[digest] for cache, digest in digests.items()}
