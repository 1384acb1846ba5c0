"""The content of a run folder's tables, and of its arrays.npz. docs/files.md describes each."""

import contextlib
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from cachenet.base.arrays import Floats, Indices
from cachenet.files.disk import FORMAT, append_file, put_in_place
from cachenet.files.writing import csv_bytes, step_header, step_rows
from cachenet.sim.protocol import COORDINATOR
from cachenet.sim.protocol.ledger import COLUMNS, by_class
from cachenet.sim.scenario.experiment import Experiment
from cachenet.study.totals import Totals
from cachenet.study.windows import SampledWindow, ScoredWindow

_COSTS = ("payload", "peer", "control", "overhead")
_HEADERS = {
    "windows.csv": (
        *("window", "start", "status", "caches", "rounds"),
        *("nmse", "rmse", "field_nmse", "field_rmse", *_COSTS, "seconds"),
    ),
    "rounds.csv": ("window", "round", "primal_squared", "dual_squared", "rho", *_COSTS),
    "flags.csv": ("time", "sensor", "value"),
    "trace.csv": ("window", "round", "nmse", "rmse"),
    "graph.csv": ("window", "from", "to", "up"),
}
ALWAYS = ("field.csv", "truth.csv", "sampled.csv", "windows.csv", "rounds.csv")
"""The growing tables of every run. The others appear with their first row."""


def header(name: str, experiment: Experiment) -> bytes:
    """Give the first line of a growing table."""
    if name in _HEADERS:
        return csv_bytes([_HEADERS[name]])
    return step_header(experiment.dataset.sensors)


def window_rows(experiment: Experiment, window: ScoredWindow, totals: Totals) -> dict[str, bytes]:
    """Give what a window adds to each growing table. `totals` includes that window."""
    dataset = experiment.dataset
    flags = (
        [
            *(dataset.times[step], dataset.sensors[sensor]),
            float(window.measured[step - window.start, sensor]),
        ]
        for step, sensor in totals.flags.fresh
    )
    rows = {
        "field.csv": _by_step(experiment, window, window.field),
        "truth.csv": _by_step(experiment, window, window.truth[window.field_rows]),
        "sampled.csv": sampled_rows(experiment, window),
        "rounds.csv": csv_bytes(_round_rows(window)),
        "windows.csv": csv_bytes([_window_row(window)]),
        "flags.csv": csv_bytes(flags),
        "trace.csv": csv_bytes([window.index, n, own.nmse, own.rmse] for n, own in window.trace()),
        "graph.csv": csv_bytes(_graph_changes(experiment, window)),
    }
    return {name: content for name, content in rows.items() if content}


def std_rows(experiment: Experiment, window: SampledWindow, std: Floats | None) -> bytes:
    """Give a window's rows of std.csv, which are empty if it has no error bars."""
    empty = np.full_like(window.truth[window.field_rows], np.nan)
    return _by_step(experiment, window, empty if std is None else std)


def sampled_rows(experiment: Experiment, window: SampledWindow) -> bytes:
    """Give a window's rows of sampled.csv."""
    return _by_step(experiment, window, window.sampled[window.field_rows].astype(int))


def links_table(totals: Totals) -> bytes:
    """Give links.csv."""
    links = ([*map(_party, row[:2]), *row[2:]] for row in totals.ledger.link_rows())
    return csv_bytes([("sender", "receiver", *COLUMNS), *links])


def caches_table(experiment: Experiment, totals: Totals) -> bytes:
    """Give caches.csv."""
    on_air = totals.meter.parties() if totals.meter else {}
    rows: list[Sequence[Any]] = [
        ("party", "computing_seconds", "waiting_seconds", "peak_memory", *on_air.get(0, ()))
    ]
    for cache in experiment.job.graph.caches:
        computing, waiting, memory = totals.efforts.get(str(cache), (0.0, 0.0, 0))
        effort = round(computing, 6), round(waiting, 6), memory or None
        rows.append([cache, *effort, *on_air.get(cache, {}).values()])
    if on_air:
        rows.append([_party(COORDINATOR), None, None, None, *on_air[COORDINATOR].values()])
    return csv_bytes(rows)


def layout(experiment: Experiment) -> dict[str, Any]:
    """Give the content of layout.json."""
    dataset, network = experiment.dataset, experiment.network
    return {
        "format": FORMAT,
        "sensors": list(dataset.sensors),
        "positions": dataset.positions.tolist(),
        "position_unit": dataset.position_unit,
        "caches": network.centres.tolist(),
        "coverage": [covered.tolist() for covered in network.coverage],
        "edges": network.graph.edges,
    }


def _party(party: int) -> int | str:
    return "coordinator" if party == COORDINATOR else party


def _window_row(window: ScoredWindow) -> list[Any]:
    solution, costs = window.solution, window.solution.ledger.totals()
    return [
        *(window.index, window.start, window.status, len(solution.estimates), solution.rounds),
        *(window.errors.nmse, window.errors.rmse),
        *(window.field_errors.nmse, window.field_errors.rmse),
        *(costs[name] for name in _COSTS),
        round(window.seconds, 6),
    ]


def _graph_changes(experiment: Experiment, window: ScoredWindow) -> list[list[int]]:
    """Give a row for each edge that the conditions take out in this window, or bring back."""
    if not experiment.conditions:
        return []
    whole, index = experiment.job.graph, window.index
    before = experiment.graph(experiment.starts[index - 1]) if index else whole
    now = set(window.channel.graph(whole).edges)
    return [[index, *edge, int(edge in now)] for edge in sorted(now ^ set(before.edges))]


def _round_rows(window: ScoredWindow) -> Iterator[list[Any]]:
    """What is sent before the first exchange, such as the scaling, counts towards round 1."""
    solution = window.solution
    spent, nothing = solution.ledger.rounds, [0] * len(COLUMNS)
    exchanges = solution.rounds - solution.delivery.waited
    for round_ in range(1, max(exchanges, *spent, 0) + 1):
        row = spent.get(round_, nothing)
        if round_ == 1:
            row = [own + early for own, early in zip(row, spent.get(0, nothing), strict=True)]
        costs = by_class(row)
        residuals = solution.residuals.get(round_, (None, None, None))
        yield [window.index, round_, *residuals, *(costs[name] for name in _COSTS)]


def _by_step(experiment: Experiment, window: SampledWindow, values: Floats) -> bytes:
    times = experiment.dataset.times[window.field_steps.start : window.field_steps.stop]
    return step_rows(times, values)


def write_arrays(
    path: Path, experiment: Experiment, parts: Mapping[str, Path], windows: int
) -> None:
    """`parts` are files of raw (K, C, W, N) doubles, by name.

    The large arrays are streamed, to keep memory flat.
    """
    dataset, network = experiment.dataset, experiment.network
    caches, edges = network.graph.caches, network.graph.edges
    steps, sensors = len(dataset.readings), len(dataset.sensors)
    small = {
        "positions": dataset.positions,
        "edges": np.array(edges, dtype=np.int64).reshape(-1, 2),
        "window_start": np.array(experiment.starts[:windows], dtype=np.int64),
        "sensors": np.array(dataset.sensors),
        "times": np.array(dataset.times),
    }
    truth = (dataset.readings[step : step + 1].astype("<f8").tobytes() for step in range(steps))
    sampled = (
        network.sample_plan.samples(cache, step, dataset.readings[step : step + 1]).entries
        for cache in caches
        for step in range(steps)
    )
    anchors = (
        network.anchor_plan.entries(*edge, step, 1) for edge in edges for step in range(steps)
    )
    streamed = {
        "truth": ("<f8", (steps, sensors), truth),
        "sampled": ("|b1", (len(caches), steps, sensors), _masks(sampled, sensors)),
        "anchors": ("|b1", (len(edges), steps, sensors), _masks(anchors, sensors)),
    }
    draft = path.with_name(f".{path.name}.new")
    try:
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, array in small.items():
                with _member(archive, name, array.dtype.str, array.shape) as member:
                    member.write(array.tobytes())
            for name, (dtype, shape, chunks) in streamed.items():
                with _member(archive, name, dtype, shape) as member:
                    member.writelines(chunks)
            all_windows = (windows, len(caches), experiment.scenario.window, sensors)
            for name, part in parts.items():
                with (
                    _member(archive, name, "<f8", all_windows) as member,
                    part.open("rb") as source,
                ):
                    shutil.copyfileobj(source, member)
        append_file(draft, b"")
        put_in_place(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _member(
    archive: zipfile.ZipFile, name: str, dtype: str, shape: tuple[int, ...]
) -> Iterator[IO[bytes]]:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": dtype, "fortran_order": False, "shape": shape}
        )
        yield member


def _masks(selections: Iterable[Indices], sensors: int) -> Iterator[bytes]:
    for selected in selections:
        mask = np.zeros(sensors, dtype=bool)
        mask[selected] = True
        yield mask.tobytes()
