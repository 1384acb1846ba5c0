"""Where a study's runs are kept: in memory, or in the folder of a sweep or of a comparison.

A sweep keeps only each run's summary, and solves its runs side by side. A comparison keeps each
run's whole folder, and solves one after another, so that their times compare. docs/files.md
describes the files.
"""

import contextlib
import json
import logging
import pickle
import re
import shutil
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cachenet.base.stored_names import StoredNames
from cachenet.errors import InputError, RunError
from cachenet.files.disk import (
    CHECKPOINT,
    FORMAT,
    FolderLock,
    append_file,
    claim_folder,
    read_json,
    write_csv,
    write_json,
)
from cachenet.methods import pickled
from cachenet.sim.scenario.experiment import Experiment
from cachenet.sim.scenario.settings import ignored_settings
from cachenet.study import legacy
from cachenet.study.inputs import check_unchanged
from cachenet.study.parallel import run_all
from cachenet.study.plan import Point, Run, Study
from cachenet.study.results import Record, Results
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder, read_summary
from cachenet.study.summary import Summary, measures_of
from cachenet.study.windows import ScoredWindow
from cachenet.version import __version__

log = logging.getLogger(__name__)
SWEEP, COMPARISON = "sweep.json", "compare.json"
_FINGERPRINTS = "plan.json"
_RUNS, _TRIALS = "runs.jsonl", "tuning.jsonl"
_STORED = StoredNames(
    {
        Study: "varied seeds points source skipped target",
        Point: "label values settings candidates holdout optional tune_for",
    }
)
Tasks = Iterable[tuple[Run, Experiment]]


class Fingerprints(NamedTuple):
    """Of what a study reads: one digest of all files, and those of each point."""

    digest: str = ""
    points: Iterable[Mapping[str, Any]] = ()


@dataclass
class MemoryStore:
    """Keeps the summaries in memory. `jobs` and `scheduler` are as for `parallel.run_all`."""

    jobs: int | None = field(default=None, kw_only=True)
    scheduler: str | None = field(default=None, kw_only=True)
    _kept: dict[Run, Summary] = field(default_factory=dict, init=False)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out."""
        yield

    def read(self) -> dict[Run, Summary]:
        """Give the summary of each finished run and trial."""
        return dict(self._kept)

    def solve(self, tasks: Tasks) -> Generator[Run, None, None]:
        """Solve some experiments, and give each run once it is stored.

        Workers get whole experiments, with the readings and any model, and so open no file.
        """
        packed = ((run, pickled(each, type(each.job.method))) for run, each in tasks)
        with contextlib.closing(run_all(_summary, packed, self.jobs, self.scheduler)) as finished:
            for (run, _), summary in finished:
                self._enter(run, summary)
                yield run

    def write(self, results: Results) -> None:
        """Write the plan and the tables."""

    def _enter(self, run: Run, summary: Summary) -> None:
        self._kept[run] = summary


def _summary(task: tuple[Run, bytes]) -> Summary:
    return execute(pickle.loads(task[1]))


@dataclass
class _Folder(MemoryStore):
    """A run counts as done once its whole line is in a journal."""

    path: Path
    study: Study
    inputs: Fingerprints = field(default_factory=Fingerprints)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.closing(FolderLock(self.path, "sweep or comparison")):
            yield

    def read(self) -> dict[Run, Summary]:
        summaries = {}
        for path in (self.path / _TRIALS, self.path / _RUNS):
            try:
                *lines, _torn = path.read_bytes().split(b"\n") if path.exists() else [b""]
                for line in map(json.loads, lines):
                    run = Run(line["point"], line["seed"], line.get("candidate"))
                    settings = self.study.points[run.point].settings
                    summaries[run] = legacy.upgraded_summary(line["summary"], settings)
                    measures_of(summaries[run])
            except (OSError, ValueError, LookupError, TypeError):
                raise InputError(f"{path} is damaged: remove it to do its runs again") from None
        return summaries

    def _enter(self, run: Run, summary: Summary) -> None:
        path = self.path / (_RUNS if run.candidate is None else _TRIALS)
        line = {"point": run.point, "seed": run.seed}
        if run.candidate is not None:
            line["candidate"] = run.candidate
        try:
            if path.exists() and _is_torn(path):
                with path.open("r+b") as file:
                    file.truncate(file.read().rfind(b"\n") + 1)
            append_file(path, json.dumps(line | {"summary": summary}).encode() + b"\n")
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}") from None

    def _write_tables(self, results: Results, tables: Mapping[str, list[Record]]) -> None:
        """The tables that every such folder has are written even without a row."""
        others = {"traces.csv": results.trace_records(), "tuning.csv": results.tuning_records()}
        for name, rows in {**tables, **{k: v for k, v in others.items() if v}}.items():
            write_csv(self.path / name, list(rows[0]) if rows else ["label"], rows)


def _is_torn(journal: Path) -> bool:
    with journal.open("rb") as file:
        file.seek(max(journal.stat().st_size - 1, 0))
        return file.read() not in (b"\n", b"")


class SweepFolder(_Folder):
    """The folder of `cachenet sweep`."""

    @classmethod
    def open(cls, path: Path) -> "SweepFolder":
        """Read the plan of a sweep, finished or not."""
        index = read_json(path / SWEEP)
        with _damage_in(path / SWEEP):
            return cls(path, _study_from(legacy.upgraded_sweep(index)))

    @classmethod
    def claim(cls, path: Path | None, study: Study, inputs: Fingerprints) -> "SweepFolder":
        """Give a new folder, or the one at `path` if it holds this very sweep.

        Runs that are averaged together must come from the same settings and files.
        """
        try:
            begun = path is not None and (path / SWEEP).is_file()
        except OSError:
            begun = False
        if path is None or not begun:
            return cls(claim_folder(path, "sweep"), study, inputs)
        folder, index = cls.open(path), read_json(path / SWEEP)
        if folder.study != study and _essence(folder.study) != _essence(study):
            raise InputError(f"{path} holds a sweep with other settings: give a new --out")
        if index.get("data") != inputs.digest:
            raise InputError(
                f"the data, a model or a method's file has changed since {path} was begun: "
                "restore it, or start a new sweep"
            )
        if index.get("cachenet") != __version__:
            log.warning(
                "%s was begun by cachenet %s, and this is %s: its means will mix their runs",
                *(path, index.get("cachenet"), __version__),
            )
        return folder

    def write(self, results: Results) -> None:
        if not (self.path / SWEEP).exists():
            head = {"format": FORMAT, "cachenet": __version__, "data": self.inputs.digest}
            write_json(self.path / SWEEP, head | _study_as_json(self.study))
        tables = {"runs.csv": results.run_records(), "sweep.csv": results.point_records()}
        self._write_tables(results, tables)


@dataclass
class ComparisonFolder(_Folder):
    """The folder of `cachenet compare`. Only its trials are in a journal."""

    on_window: Callable[[Run, ScoredWindow], None] = lambda run, window: None

    @classmethod
    def open(cls, path: Path) -> "ComparisonFolder":
        """Read the plan of a comparison, finished or not."""
        index = read_json(path / COMPARISON)
        with _damage_in(path / COMPARISON):
            return cls(path, _study_from(legacy.upgraded_comparison(index, path)))

    def resume(self, study: Study, inputs: Fingerprints) -> None:
        """Raise `InputError` if what the comparison reads has changed since it was begun."""
        self.study, self.inputs = study, inputs
        if (self.path / _FINGERPRINTS).exists():
            before = read_json(self.path / _FINGERPRINTS)["runs"]
            for then, now in zip(before, inputs.points, strict=False):
                check_unchanged(then, now, self.path)

    @property
    def run_folders(self) -> list[Path]:
        """The folder of each point: its method's name, or else its label and varied settings."""
        study, names = self.study, dict[str, str]()
        for point in study.points:
            stem = name = point.label
            if study.has_entries or study.axes or Path(stem).name != stem or stem == "..":
                stem = name = re.sub(r"[^\w=]+", "-", study.name(point)).strip("-")[:60] or "entry"
            while name.lower() in names:
                name = f"{stem}-{len(names)}" if name == stem else f"{name}-"
            names[name.lower()] = name
        return [self.path / name for name in names.values()]

    def windows_done(self) -> int:
        """Count the windows that the runs have finished."""
        begun = (path for path in self.run_folders if (path / "summary.json").exists())
        return sum(read_summary(path)["windows"] for path in begun)

    def read(self) -> dict[Run, Summary]:
        return super().read() | {
            run: read_summary(path)
            for run, path in zip(self.study.runs, self.run_folders, strict=True)
            if (path / "summary.json").exists() and not (path / CHECKPOINT).exists()
        }

    def solve(self, tasks: Tasks) -> Generator[Run, None, None]:
        for run, experiment in tasks:
            if run.candidate is not None:
                self._enter(run, execute(experiment))
            else:
                self._solve_in_folder(run, experiment)
                self.write(Results(self.study, self.read()))
            yield run

    def index(self, results: Results) -> dict[str, Any]:
        """Give the content of compare.json."""
        finished = len(results.points) == len(self.study.points)
        return {
            "format": FORMAT,
            "cachenet": __version__,
            "status": "finished" if finished else "interrupted",
            "error": results.error,
            "methods": [path.name for path in self.run_folders],
            "skipped": self.study.skipped,
            "runs": [run.summary for run in results.runs],
            "study": _study_as_json(self.study),
        }

    def write(self, results: Results) -> None:
        index, fingerprints = self.index(results), self.path / _FINGERPRINTS
        if index["status"] != "finished" and not fingerprints.exists():
            write_json(fingerprints, {"format": FORMAT, "runs": self.inputs.points})
        self._write_tables(results, {"compare.csv": results.comparison_records()})
        write_json(self.path / COMPARISON, index)
        if index["status"] == "finished":
            fingerprints.unlink(missing_ok=True)

    def _solve_in_folder(self, run: Run, experiment: Experiment) -> None:
        path = self.run_folders[run.point]
        if (path / CHECKPOINT).exists():
            experiment = legacy.upgrade_run(experiment, path)
            folder = RunFolder.resume(path, experiment)
        else:
            # Before its first checkpoint, a run has written nothing that is worth keeping.
            shutil.rmtree(path, ignore_errors=True)
            folder = RunFolder.create(claim_folder(path, path.name), experiment, save_arrays=False)
        execute(experiment, folder, partial(self.on_window, run))


def _study_as_json(study: Study) -> dict[str, Any]:
    stored: dict[str, Any] = _STORED.plain(study)
    points = stored["points"]
    # What later releases added is left out where it is not used.
    for part, defaults in (
        (stored, {"target": None}),
        *((p, {"tune_for": "error"}) for p in points),
    ):
        for key in [key for key in defaults if part[key] == defaults[key]]:
            del part[key]
    return stored | {"points": [point.pop("settings") for point in points], "about": points}


def _study_from(stored: Mapping[str, Any]) -> Study:
    pairs = zip(stored["points"], stored["about"], strict=True)
    points = [
        _STORED.build(Point, about | {"settings": dict(settings)}) for settings, about in pairs
    ]
    varied, seeds = list(stored["varied"]), list(stored["seeds"])
    return Study(varied, seeds, points, stored["source"], stored["skipped"], stored.get("target"))


def _essence(study: Study) -> tuple[Any, ...]:
    """What decides a study's results, whichever release planned it."""
    points = set()
    for number, point in enumerate(study.points):
        scenario = study.scenario(Run(number, 0))
        settings = scenario.model_dump(mode="json", exclude=ignored_settings(scenario))
        # A setting that the point itself ignores may matter to one of its candidates.
        tuned = [point.settings, point.candidates] if point.candidates else None
        points.add(json.dumps([point.label, settings, tuned], sort_keys=True))
    return study.varied, study.seeds, study.target, points


@contextlib.contextmanager
def _damage_in(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError):
        raise InputError(f"{path} is damaged: start again in a new folder") from None
