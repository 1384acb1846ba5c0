"""Giving a sweep a folder, which may hold the runs of earlier sweeps."""

import contextlib
import hashlib
import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from cachenet.errors import InputError
from cachenet.files.disk import claim_folder
from cachenet.methods import BUILT_IN
from cachenet.sim.scenario.files import method_of
from cachenet.study.inputs import contents, side_files
from cachenet.study.plan import Run
from cachenet.study.results import Results
from cachenet.study.runner import Runner
from cachenet.study.stores import SWEEP, SweepFolder, place_of
from cachenet.version import __version__

log = logging.getLogger(__name__)


def claim_sweep(path: Path | None, runner: Runner, *, resume: bool = False) -> SweepFolder:
    """Give the folder for a `runner` that is checked. One that holds a sweep is only read.

    The runs of another version of cachenet count only in the very sweep that they began, and
    only if the user asked to `resume` it, or its release resumed it when the command was repeated.
    """
    begun = False
    with contextlib.suppress(OSError):
        begun = path is not None and (path / SWEEP).is_file()
    if path is None or not begun:
        return SweepFolder(claim_folder(path, "sweep"), runner.study, keys=runner.keys)
    before = SweepFolder.open(path)
    folder = replace(before, study=runner.study, keys=runner.keys, is_reused=True)
    known, asked = set((before.keys or {}).values()), set(runner.keys.values())
    if before.keys is None or (folder.first and folder.has_runs_without_key()):
        first = _adopt(folder, runner)
        if before.keys is None:
            known = set(first.keys.values())
            # Releases before 0.3 ran a method again for a setting without effect, and listed that.
            if "about" not in folder.first and _distinct_runs(first) == _distinct_runs(runner):
                folder.study, folder.keys = runner.study, runner.keys = first.study, first.keys
    unchanged = asked <= known and set(runner.study.seeds) <= set(before.study.seeds)
    if resume or (unchanged and (before.keys is None or __version__ in before.versions)):
        folder.versions = list(dict.fromkeys([*before.versions, __version__]))
    else:
        folder.versions = [__version__]
    runner.identify(Results(folder.study, folder.read()))
    _say_what_versions_do(folder)
    return folder


def _adopt(folder: SweepFolder, runner: Runner) -> Runner:
    """Give keys to the runs of format 1, where it is certain that their files are unchanged.

    That format has one digest of all the files of a sweep, and each run's digest of its method.
    """
    stored = folder.as_first_written()
    done, first = Results(stored.study, stored.read()), runner.for_study(stored.study)
    # No code is run that the user has not named today.
    methods = BUILT_IN | {method_of(point.settings) for point in runner.study.points}
    files, vouched = set[Path](), set[Run]()
    for run in (*stored.study.runs, *stored.study.trials):
        point, chosen = stored.study.points[run.point], done.chosen(run.point)
        if method_of(point.settings) not in methods:
            continue
        with contextlib.suppress(InputError):
            experiment = first.experiment(run, chosen or next(iter(point.candidates), {}))
            files.update(*(read := side_files(experiment)).values())
            if run.candidate is not None or chosen or not point.candidates:
                first.keys[run] = first.key(experiment)
            code = (done.summaries[run]["code"] or {}) if run in done.summaries else {}
            same_code = code.get("sha256") == (experiment.source and experiment.source.digest)
            if same_code and experiment.dataset.synthetic and read.keys() <= {"method"}:
                vouched.add(run)
    unchanged = _digest_of_all(first, files) == folder.first["data"]
    for run in done.summaries.keys() & first.keys.keys():
        if unchanged or run in vouched:
            folder.adopted.setdefault(place_of(run), first.keys[run])
    return first


def _digest_of_all(runner: Runner, files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for dataset in runner.datasets.values():
        digest.update(dataset.positions.tobytes() + dataset.readings[:].tobytes())
    for content in contents(sorted(files)):
        digest.update(content)
    if runner.past is not None:
        digest.update(runner.past.to_csv().encode())
    return digest.hexdigest()


def _distinct_runs(runner: Runner) -> tuple[object, ...]:
    study = runner.study
    runs = ((study.points[run.point].label, runner.keys.get(run)) for run in study.runs)
    return study.varied, study.target, list(dict.fromkeys(runs))


def _say_what_versions_do(folder: SweepFolder) -> None:
    used = {summary["cachenet"] for summary in folder.read().values()}
    if others := sorted(used - {__version__}):
        log.warning(
            "%s was begun by cachenet %s, and this is %s: its means will mix their runs",
            *(folder.path, others[0], __version__),
        )
    elif others := sorted(folder.versions_passed_over()):
        log.info(
            "%s holds runs by cachenet %s, and this is %s: they are done again",
            *(folder.path, " and ".join(others), __version__),
        )
