"""Where a study's runs are kept: in memory, or in the folder of a sweep or of a comparison.

A sweep keeps only each run's summary, and solves its runs side by side. A comparison keeps each
run's whole folder, and solves one after another, so that their times compare. docs/files.md
describes the files.
"""

import contextlib
import functools
import json
import re
import shutil
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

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
from cachenet.sim.runtime.copies import unpickled
from cachenet.sim.scenario.experiment import Experiment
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

SWEEP, COMPARISON = "sweep.json", "compare.json"
_SWEEP_FORMAT = 2
_FINGERPRINTS = "plan.json"
_RUNS, _TRIALS = "runs.jsonl", "tuning.jsonl"
_STORED = StoredNames(
    {
        Study: "varied seeds points source skipped target",
        Point: "label values settings candidates holdout optional tune_for grid_ends",
    }
)
_UNUSED: list[tuple[str, Any]] = [("target", None), ("tune_for", "error"), ("grid_ends", {})]
"""Names that release 0.3 did not have. They are stored only with another value than this."""
Tasks = Iterable[tuple[Run, Experiment]]
Fingerprints = Sequence[Mapping[str, Any]]
"""For each point, what `inputs.check_unchanged` compares."""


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

        Workers get whole experiments, with the readings and any model, and so need no file.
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
    return execute(unpickled(task[1]))


@dataclass
class _Folder(MemoryStore):
    """A run counts as done once its whole line is in a journal."""

    path: Path
    study: Study

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.closing(FolderLock(self.path, "sweep or comparison")):
            yield

    def _journal(self) -> Iterator[tuple[dict[str, Any], Summary]]:
        """Give each whole line with its summary, the oldest first."""
        for path in (self.path / _TRIALS, self.path / _RUNS):
            try:
                *lines, _torn = path.read_bytes().split(b"\n") if path.exists() else [b""]
                for line in map(json.loads, lines):
                    summary = line["summary"]
                    if "key" not in line:
                        point = self._plan_of_places.points[_run_at(line).point]
                        summary = legacy.upgraded_summary(summary, point.settings)
                    measures_of(summary)
                    yield line, summary
            except (OSError, ValueError, LookupError, TypeError):
                raise InputError(f"{path} is damaged: remove it to do its runs again") from None

    @property
    def _plan_of_places(self) -> Study:
        """The plan that lines without a key refer to."""
        return self.study

    def _heading(self, run: Run) -> dict[str, Any]:
        return {key: value for key, value in run._asdict().items() if value is not None}

    def _enter(self, run: Run, summary: Summary) -> None:
        path = self.path / (_RUNS if run.candidate is None else _TRIALS)
        line = self._heading(run) | {"summary": summary}
        try:
            if path.exists() and _is_torn(path):
                with path.open("r+b") as file:
                    file.truncate(file.read().rfind(b"\n") + 1)
            append_file(path, json.dumps(line).encode() + b"\n")
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}") from None

    def _write_tables(self, results: Results, tables: Mapping[str, list[Record]]) -> None:
        """The tables that every such folder has are written even without a row."""
        others = {"traces.csv": results.trace_records(), "tuning.csv": results.tuning_records()}
        for name, rows in {**tables, **others}.items():
            if rows or name in tables:
                write_csv(self.path / name, list(rows[0]) if rows else ["label"], rows)
            elif (self.path / name).exists():
                (self.path / name).unlink()


def _is_torn(journal: Path) -> bool:
    with journal.open("rb") as file:
        file.seek(max(journal.stat().st_size - 1, 0))
        return file.read() not in (b"\n", b"")


def _run_at(line: Mapping[str, Any]) -> Run:
    return Run(line["point"], line["seed"], line.get("candidate"))


def place_of(run: Run) -> str:
    """Give a run's place in its plan as text: "POINT/SEED", or "POINT/SEED/CANDIDATE"."""
    return "/".join(str(part) for part in run if part is not None)


@dataclass
class SweepFolder(_Folder):
    """The folder of `cachenet sweep`. Its journals only grow, and hold each run under its key.

    Attributes:
        keys: The key of each run that the study asks for, as far as tuning has decided. None in
            format 1, whose journals hold each run under its place in the plan.
        versions: Those of cachenet whose runs count.
        first: The sweep.json of format 1 with which the folder was begun, if it was.
        adopted: The keys that were found for the runs of that plan, by their place in it.
        is_reused: Whether the folder held a sweep before this command.
    """

    keys: dict[Run, str] | None = None
    versions: list[str] = field(default_factory=lambda: [__version__])
    first: dict[str, Any] = field(default_factory=dict)
    adopted: dict[str, str] = field(default_factory=dict)
    is_reused: bool = False

    @classmethod
    def open(cls, path: Path) -> "SweepFolder":
        """Read the plan of a sweep, finished or not."""
        index = read_json(path / SWEEP, _SWEEP_FORMAT)
        with _damage_in(path / SWEEP):
            study = _study_from(legacy.upgraded_sweep(index))
            if index["format"] == 1:
                folder = cls(path, study, first=index)
                made_by = (summary["cachenet"] for _, summary in folder._journal())
                folder.versions = list(dict.fromkeys([index["cachenet"], *made_by]))
                return folder
            keys = {Run(*map(int, place.split("/"))): key for place, key in index["keys"].items()}
            first, adopted = (dict(index.get(name, {})) for name in ("first", "adopted"))
            return cls(path, study, keys, list(index["versions"]), first, adopted)

    def as_first_written(self) -> "SweepFolder":
        """Give the folder as the sweep of format 1 with which it was begun."""
        return SweepFolder(self.path, self._plan_of_places)

    def read(self) -> dict[Run, Summary]:
        if self.keys is None:
            return {_run_at(line): each for line, each in self._journal() if "key" not in line}
        kept = {key: each for key, each in self._by_key() if each["cachenet"] in self.versions}
        return {run: kept[key] for run, key in self.keys.items() if key in kept}

    def has_runs_without_key(self) -> bool:
        """Say whether some runs of format 1 are still to be adopted."""
        return any(key is None for key, _ in self._by_key())

    def versions_passed_over(self) -> set[str]:
        """Give the other versions of cachenet that have done runs which the study lacks."""
        done = self.read()
        missing = {key for run, key in (self.keys or {}).items() if run not in done}
        return {summary["cachenet"] for key, summary in self._by_key() if key in missing}

    def write(self, results: Results) -> None:
        index = {"format": _SWEEP_FORMAT, "cachenet": __version__, "versions": self.versions}
        index |= _study_as_json(self.study) | {"warnings": results.tuning_warnings()}
        index["keys"] = {place_of(run): key for run, key in (self.keys or {}).items()}
        if self.first:
            index |= {"first": self.first, "adopted": self.adopted}
        write_json(self.path / SWEEP, index)
        tables = {"runs.csv": results.run_records(), "sweep.csv": results.point_records()}
        self._write_tables(results, tables)

    def _by_key(self) -> Iterator[tuple[str | None, Summary]]:
        for line, summary in self._journal():
            yield line.get("key") or self.adopted.get(place_of(_run_at(line))), summary

    @functools.cached_property
    def _plan_of_places(self) -> Study:
        with _damage_in(self.path / SWEEP):
            return _study_from(legacy.upgraded_sweep(self.first)) if self.first else self.study

    def _heading(self, run: Run) -> dict[str, Any]:
        return super()._heading(run) | ({"key": self.keys[run]} if self.keys else {})


@dataclass
class ComparisonFolder(_Folder):
    """The folder of `cachenet compare`. Only its trials are in a journal."""

    inputs: Fingerprints = ()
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
            for then, now in zip(before, inputs, strict=False):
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
        trials = {_run_at(line): summary for line, summary in self._journal()}
        return trials | {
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
            write_json(fingerprints, {"format": FORMAT, "runs": self.inputs})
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
    stored, *points = (
        {key: value for key, value in part.items() if (key, value) not in _UNUSED}
        for part in map(_STORED.plain, (study, *study.points))
    )
    return stored | {"points": [point.pop("settings") for point in points], "about": points}


def _study_from(stored: Mapping[str, Any]) -> Study:
    pairs = zip(stored["points"], stored["about"], strict=True)
    points = [
        _STORED.build(Point, about | {"settings": dict(settings)}) for settings, about in pairs
    ]
    varied, seeds = list(stored["varied"]), list(stored["seeds"])
    return Study(varied, seeds, points, stored["source"], stored["skipped"], stored.get("target"))


@contextlib.contextmanager
def _damage_in(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} is damaged: start again in a new folder") from None
