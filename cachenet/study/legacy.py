"""Folders that earlier releases wrote, brought up to date. No other file knows how they differ.

Release 0.1 kept neither the samples nor the yardsticks, and did not say which data a run had. It
took half the diameter as the kernel's length, even for sensors in clusters. Release 0.2 had no
entries, so its sweeps and comparisons stored only each point's settings.
"""

import contextlib
import itertools
import json
import math
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any, cast

from cachenet.files.disk import CHECKPOINT, FolderLock, read_json, write_file
from cachenet.methods import file_and_class, name_of_file
from cachenet.recovery.kernels import half_diameter
from cachenet.sim.scenario.experiment import Experiment, prepare
from cachenet.study import run_tables
from cachenet.study.inputs import check_unchanged, fingerprints
from cachenet.study.plan import Study, plain
from cachenet.study.summary import Summary
from cachenet.study.totals import Totals
from cachenet.study.windows import sample_windows


def upgraded_summary(stored: Mapping[str, Any], settings: Mapping[str, Any]) -> Summary:
    """Give a stored summary every key of today's. What was not noted is None or empty."""
    readings = settings.get("readings") or ["the synthetic field"]
    lacking = {
        "code": None,
        "stateful": False,
        "data": {
            # This kind of path splits at both kinds of slash, wherever the folder was written.
            "name": PureWindowsPath(readings if isinstance(readings, str) else readings[0]).name,
            "quantity": "",
            "unit": "",
            "synthetic": not settings.get("readings"),
            "steps": None,
            "step_seconds": None,
        },
        "span": {"first": None, "last": None, "steps": None},
        "yardsticks": {},
        "cover": None,
        "flags": {"readings": 0, "often": []},
    }
    return cast(Summary, {**stored, **{k: v for k, v in lacking.items() if k not in stored}})


def with_first_kernel(experiment: Experiment) -> Experiment:
    """Give an experiment the kernel that release 0.1 would have chosen."""
    problem = experiment.job.problem
    if not problem.kernel.broader:
        return experiment
    pinned = {"kernel_length": half_diameter(problem.positions)}
    return prepare(experiment.scenario.model_copy(update=pinned))


def upgrade_run(experiment: Experiment, folder: Path) -> Experiment:
    """Bring an unfinished run's folder up to date, and give the experiment that it began as.

    The checkpoint is replaced last, so an upgrade that is cut short is simply done again.
    """
    checkpoint = read_json(folder / CHECKPOINT)
    if "inputs" in checkpoint:
        return experiment
    experiment = with_first_kernel(experiment)
    now = fingerprints(experiment)
    with contextlib.closing(FolderLock(folder)):
        check_unchanged(checkpoint | {"inputs": {}}, now, folder)
        stored, length = (folder / "scenario.toml").read_bytes(), experiment.scenario.kernel_length
        if length is not None and b"kernel_length" not in stored:
            write_file(folder / "scenario.toml", f"kernel_length = {length!r}\n".encode() + stored)
        # The seed gives the samples again, and they give the yardsticks.
        totals = Totals.from_json(checkpoint["totals"], experiment)
        sampled = run_tables.header("sampled.csv", experiment)
        for window in itertools.islice(sample_windows(experiment), totals.windows):
            totals.add_samples(experiment, window)
            sampled += run_tables.sampled_rows(experiment, window)
        write_file(folder / "sampled.csv", sampled)
        sizes = checkpoint["sizes"] | {"sampled.csv": len(sampled)}
        checkpoint |= now | {"sizes": sizes, "states": {}, "totals": totals.to_json()}
        write_file(folder / CHECKPOINT, json.dumps(checkpoint).encode())
    return experiment


def upgraded_sweep(index: Mapping[str, Any]) -> Mapping[str, Any]:
    """Give the plan in a sweep.json all that today's has."""
    if "about" in index:
        return index
    points, varied, about = index["points"], index["varied"], []
    for settings in points:
        spec = settings.get("method", "cosr-aa")
        label = name_of_file(*parts) if (parts := file_and_class(spec)) else spec
        values = {key: label if key == "method" else settings[key] for key in varied}
        shown = {key: None if value is None else plain(value) for key, value in values.items()}
        about.append({"label": label, "values": shown})
    vary = {key: list({repr(each[key]): each[key] for each in points}.values()) for key in varied}
    fixed = {key: value for each in points for key, value in each.items() if key not in varied}
    # The sweep inside a reproduction is no grid, so no file repeats it.
    is_grid = math.prod(map(len, vary.values())) == len(points)
    source = fixed | {"vary": vary | {"seed": index["seeds"]}} if is_grid else {}
    return {**index, "about": about, "source": source, "skipped": {}}


def upgraded_comparison(index: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Give the plan of a comparison, which older folders hold only in their runs' scenarios."""
    if "study" in index:
        return dict(index["study"])
    names = index["methods"]
    if (folder / "plan.json").exists():
        points = [run["scenario"] for run in read_json(folder / "plan.json")["runs"]]
    else:
        paths = (folder / name / "scenario.toml" for name in names)
        begun = {p.parent.name: tomllib.loads(p.read_text("utf-8")) for p in paths if p.exists()}
        # Only release 0.1 kept no plan of the runs still to do, and it knew only our own methods.
        points = [begun.get(name) or begun[names[0]] | {"method": name} for name in names]
    seed = points[0].get("seed", 0)
    points = [
        {k: v for k, v in each.items() if v is not None and k not in ("format", "seed")}
        for each in points
    ]
    fixed = {key: value for each in points for key, value in each.items() if key != "method"}
    return {
        "varied": ["method"],
        "seeds": [seed],
        "points": points,
        "about": [{"label": name, "values": {"method": name}} for name in names],
        "source": fixed | {"seed": seed, "vary": {"method": [each["method"] for each in points]}},
        "skipped": index["skipped"],
    }


def kernel_as_begun(study: Study, folder: Path) -> Study:
    """Give an unfinished comparison of release 0.1 the kernel that its first runs had."""
    if (folder / "plan.json").exists():
        return study
    first = with_first_kernel(prepare(study.scenario(study.runs[0]))).scenario
    pinned = first.model_dump(include={"kernel_length"}, exclude_none=True)
    return replace(study, points=[replace(p, settings=p.settings | pinned) for p in study.points])
