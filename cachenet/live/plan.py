"""From a scenario to a live network's set-up, and from that to its design in any party.

Bad input is found here, at the start. The set-up holds the jobs for the first sensors, and all that
a party needs to build those for other sensors, so that caches can do so with no coordinator.
"""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.base.progress import doing
from cachenet.errors import InputError, MalformedError
from cachenet.files.limits import MAX_SENSORS, check_count
from cachenet.files.options import ReadOptions, parse_step
from cachenet.live.config import Clock, Config
from cachenet.live.core.design import Design, Sensors
from cachenet.live.times import DAY, SECOND
from cachenet.methods import find
from cachenet.sim.node.job import Job
from cachenet.sim.protocol.packing import pack, unpack
from cachenet.sim.protocol.settings import ChannelSettings
from cachenet.sim.radio.settings import RadioSettings
from cachenet.sim.runtime.settings import RuntimeSettings
from cachenet.sim.runtime.setup import pack_job, unpack_job
from cachenet.sim.scenario import Scenario, build_scenario
from cachenet.sim.scenario.job import build_job, with_defaults
from cachenet.sim.scenario.settings import method_settings
from cachenet.world.field_settings import FieldSettings
from cachenet.world.graph import Graph
from cachenet.world.layout import Network, lay_out
from cachenet.world.plans import AnchorPlan, SamplePlan
from cachenet.world.synthetic import synthetic_field

log = logging.getLogger(__name__)
RETENTION, LATE_STEPS = 10_000, 24
_SHORTEST_STEP = SECOND // 100
_GRACES = (SECOND // 10, 30 * SECOND)
_NOT_OF_THE_METHOD = {
    *("readings", "positions", "history", "windows", "start", "method", "graph", "edges", "bounds"),
    *ChannelSettings.model_fields,
    *RuntimeSettings.model_fields,
    *RadioSettings.model_fields,
    *ReadOptions.model_fields,
}
Places = dict[str, tuple[float, ...]]
"""By id, a sensor's x and y, and then its latitude and longitude if it has them."""


@dataclass(frozen=True)
class Timing:
    """The user's words for a network's clock. None stands for the default."""

    clock: Clock = "wall"
    grace: str | None = None
    retention: str | None = None
    lateness: str | None = None


@dataclass(frozen=True)
class Plan:
    """A live network that is ready to start.

    Attributes:
        job: That of the first sensors. It is a batch run's, for the same scenario and sensors.
        config: With the first sensors.
        listed: The sensors of the user's positions file, which may have changed since.
        parts: The set-up, before it is packed.
        dense_model: What format 1 stored as the model, once most sensors had reported.
    """

    job: Job
    config: Config
    listed: Places
    startup_timeout: float
    parts: dict[str, Any]
    dense_model: str

    def setup(self, inherited: dict[str, Any] | None = None) -> bytes:
        """Give what the caches are sent. `inherited` is for `upgrade.inherit`."""
        return pack(self.parts | {"inherited": inherited})


def make_plan(
    read: Callable[[dict[str, Any]], Scenario], timing: Timing, stored: Config | None = None
) -> Plan:
    """Lay the network out as a run would.

    Args:
        read: Gives the user's scenario, with some further settings.
        timing: What closes a step, and what is kept.
        stored: The configuration in the state folder, whose sensors stay the first ones.
    """
    scenario = read({})
    synthetic, given = not scenario.positions, scenario.measurements
    _check(scenario)
    step = _length("--step", scenario.step or "1s")
    if step < _SHORTEST_STEP:
        raise InputError(f"--step {scenario.step} is too short: use at least 10ms")
    field = FieldSettings(**{name: getattr(scenario, name) for name in FieldSettings.model_fields})
    listed, first, unit, grid_side = _sensors(scenario, field, stored)
    ids, places = list(first), np.array(list(first.values()))
    history = None if synthetic else _history(scenario, ids)
    if stored and scenario.coverage and list(listed) != ids:
        # The user's lists speak of today's sensors.
        coverage = [[ids[number] for number in own] for own in stored.coverage]
        scenario = scenario.model_copy(update={"coverage": coverage, "overlap": 0})
    with doing("building the network, the prior and the method"):
        network = lay_out(_live(scenario), ids, places[:, :2].copy(), synthetic=synthetic)
        jobs = [_job(scenario, network, history, grid_side)]
    retention = _steps("--retention", timing.retention or str(RETENTION), step)
    if retention < scenario.window:
        raise InputError(
            f"--retention {timing.retention} keeps {retention} steps: keep at least a window, "
            f"{scenario.window}"
        )
    scenarios, filling = [scenario], None if given is None and not synthetic else given == "all"
    if filling is None:
        # If most sensors report at the first step, the method gets its defaults for filling gaps.
        dense = read({"measurements": "all"})
        alike = dense.model_dump() == read({}).model_dump() | {"measurements": "all"}
        if not alike and dense.window <= retention:
            scenarios.append(dense)
            jobs.append(_job(dense, network, history, grid_side))
    config = Config(
        sensors=ids,
        positions=places[:, :2].tolist(),
        degrees=places[:, 2:].tolist() if places.shape[1] > 2 else None,
        unit=unit,
        coverage=[covered.tolist() for covered in network.coverage],
        centres=network.centres.tolist(),
        edges=list(network.graph.edges),
        urls=[None] * scenario.caches,
        method=jobs[0].method_name,
        window=scenario.window,
        seed=scenario.seed,
        kernel=jobs[0].problem.kernel,
        step=step,
        clock=timing.clock,
        grace=_grace(timing.grace, step),
        retention=retention,
        lateness=_lateness(timing.lateness, step, retention),
        timezone=scenario.timezone,
        missing=_numbers(scenario.missing),
        synthetic=field.model_dump() if synthetic else None,
    )
    if stored:
        config.check_same(stored, "the state folder")
    parts: dict[str, Any] = {
        "config": config.model_dump_json(by_alias=True),
        "jobs": [pack_job(job) for job in jobs],
        "scenarios": [each.model_dump(exclude_unset=True) for each in scenarios],
        "history": history,
        "filling": filling,
        "model": _model(read({}), jobs[0], history),
    }
    dense_model = _model(scenarios[-1], jobs[-1], history) if jobs[1:] else parts["model"]
    return Plan(jobs[0], config, listed, scenario.startup_timeout, parts, dense_model)


def read_setup(setup: bytes, plugin: Path | None) -> tuple[Design, Config, dict[str, Any] | None]:
    """Give the design, the configuration and what is inherited, in a party that has `plugin`.

    Raises `InputError` if the party does not have the method's code, and `MalformedError`.
    """
    try:
        parts = unpack(setup, writeable=False)
        config, packed_jobs = Config.model_validate_json(parts["config"]), list(parts["jobs"])
    except (ValueError, TypeError, LookupError) as error:
        raise MalformedError(f"its set-up cannot be read ({error})") from None
    jobs = [unpack_job(each, plugin) for each in packed_jobs]
    first, job = config.first_sensors(), jobs[0]

    def build(sensors: Sensors, dense: bool) -> Job:
        chosen = -1 if dense else 0
        if sensors is first:
            return jobs[chosen]
        code, method = job.code, job.method_name
        if code:
            file = f"{plugin}:{code.class_name}" if code.class_name else str(plugin)
            method = code.entry_point if code.entry_point and not plugin else file
        scenario = build_scenario(parts["scenarios"][chosen] | {"method": method})
        history = parts["history"]
        if history is not None:
            columns = [-1 if old is None else old for old in sensors.origins(first)]
            history = np.column_stack([history, np.full(len(history), np.nan)])[:, columns]
        network = _network(scenario, sensors, jobs[chosen], job.graph, np.array(config.centres))
        return replace(_job(scenario, network, history, None), method_name=job.method_name)

    design = Design(
        job,
        first,
        np.array(config.centres),
        config.step,
        config.grace if config.clock == "wall" else None,
        config.retention,
        config.lateness,
        max(each.problem.window for each in jobs),
        parts["filling"],
        parts["model"],
        build,
        has_dense=len(jobs) > 1,
        synthetic=functools.partial(_synthetic_step, FieldSettings(**config.synthetic))
        if config.synthetic
        else None,
    )
    return design, config, parts["inherited"]


def _check(scenario: Scenario) -> None:
    synthetic = not scenario.positions
    if synthetic and scenario.readings:
        raise InputError("your own sensors need their positions: add --positions FILE")
    if not synthetic and not scenario.step:
        raise InputError("a live network needs the length of a step: add --step, such as 10min")
    if scenario.stride != 1:
        raise InputError("a live network solves every step: leave stride out")
    if scenario.snr is not None:
        raise InputError("a live network takes its readings as they are: leave snr out")
    if scenario.conditions is not None:
        raise InputError("a live network takes its links as they are: leave conditions out")
    if isinstance(scenario.history, int) or (synthetic and scenario.history):
        raise InputError("a live network learns from a file: give --history FILE with --positions")


def _sensors(
    scenario: Scenario, field: FieldSettings, stored: Config | None
) -> tuple[Places, Places, str, int | None]:
    """Give the sensors that the user lists, the first ones, their unit, and their grid's side."""
    if not scenario.positions:
        dataset = synthetic_field(field)
        places = dict(zip(dataset.sensors, map(tuple, dataset.positions.tolist()), strict=True))
        return places, places, dataset.position_unit, dataset.grid_side
    # pandas is slow to import, and the synthetic field does without it.
    from cachenet.files.loading import load_sites

    sites = load_sites(scenario.positions, scenario)
    check_count(scenario.positions, len(sites.ids), MAX_SENSORS, "sensors")
    columns = [sites.positions]
    if sites.latitudes is not None and sites.longitudes is not None:
        plane = (
            stored.projection(sites.latitudes, sites.longitudes)
            if stored and stored.degrees
            else sites.positions
        )
        columns = [plane, sites.latitudes, sites.longitudes]
    listed = dict(zip(sites.ids, map(tuple, np.column_stack(columns).tolist()), strict=True))
    if stored is None:
        return listed, listed, sites.unit, None
    if stored.synthetic or bool(stored.degrees) != (sites.latitudes is not None):
        raise InputError(
            "the state folder holds a network with other sensors, whose positions are of another "
            "kind: start it as before, or give another --state"
        )
    first = stored.first_sensors()
    return listed, dict(zip(first.ids, first.places, strict=True)), sites.unit, None


def _live(scenario: Scenario) -> Scenario:
    # Unless the user has a limit, every reading that comes is a sample.
    measurements = scenario.measurements or ("all" if scenario.positions else None)
    changes = {"measurements": measurements, "link": None, "trace": False}
    return scenario.model_copy(
        update=changes | {"scheduler_hints": False, "allow_missing_links": True}
    )


def _job(scenario: Scenario, network: Network, history: Floats | None, side: int | None) -> Job:
    whole = with_defaults(_live(scenario), network, synthetic=not scenario.positions)
    return build_job(whole, network, history, side)


def _network(
    scenario: Scenario, sensors: Sensors, first: Job, graph: Graph, centres: Floats
) -> Network:
    """Give the network of other sensors than the first, under the same caches."""
    count, old = len(sensors.active), first.problem
    if count < len(graph.caches) or not all(sensors.coverage):
        raise InputError("every cache needs a sensor: add another near it before retiring its last")
    check_count("the network", count, MAX_SENSORS, "sensors", "retire some first")
    coverage = [sensors.active.searchsorted(own) for own in sensors.coverage]
    measurements = count if old.measurements >= old.sensors else old.measurements
    plan = old.anchor_plan
    anchors = AnchorPlan(plan.seed, coverage, count, plan.per_step, plan.strategy)
    ids = [sensors.ids[number] for number in sensors.active]
    samples = SamplePlan(scenario.seed, coverage, measurements)
    return Network(ids, sensors.positions, graph, centres, samples, anchors)


def _synthetic_step(settings: FieldSettings, number: int) -> Floats:
    """The synthetic field plays forwards and backwards in turn."""
    readings = _synthetic_readings(settings.model_dump_json())
    last = len(readings) - 1
    row = last - abs(number % max(2 * last, 1) - last)
    truth: Floats = readings[row : row + 1]
    return truth


@functools.lru_cache(1)
def _synthetic_readings(settings: str) -> Any:
    return synthetic_field(FieldSettings.model_validate_json(settings)).readings


def _history(scenario: Scenario, ids: list[str]) -> Floats | None:
    if not isinstance(scenario.history, str):
        return None
    from cachenet.files.loading import load_history

    with doing("reading the history"):
        history, _, remarks = load_history([scenario.history], ids, scenario)
    for warning in remarks.warnings:
        log.warning("%s", warning)
    if np.isnan(history).all():
        raise InputError(f"{scenario.history} holds no reading of these sensors: give another file")
    return history


def _model(stated: Scenario, job: Job, history: Floats | None) -> str:
    # A setting that a later cachenet adds must not count as a change.
    others = _NOT_OF_THE_METHOD - method_settings(find(stated.method).method).model_fields.keys()
    settings = stated.model_dump(exclude=others, exclude_defaults=True)
    code = job.code and job.code.digest
    words = repr((job.method_name, code, job.problem.window, sorted(settings.items())))
    arrays = (job.problem.positions, np.empty(0) if history is None else history)
    # Nor must the last bits of a projection, which differ between numerical libraries.
    numbers = b"".join(each.astype("<f4").tobytes() for each in arrays)
    return hashlib.sha256(words.encode() + numbers).hexdigest()


def _length(flag: str, words: str) -> int:
    with contextlib.suppress(ValueError):
        size, seconds = parse_step(words)
        if seconds:
            return round(size * seconds * SECOND)
    raise InputError(f"{flag} {words} should be a number with ms, s, min, h, d or w, such as 10min")


def _grace(words: str | None, step: int) -> int:
    if words is None:
        return min(max(step // 10, _GRACES[0]), _GRACES[1])
    return 0 if words in ("0", "0s") else _length("--grace", words)


def _steps(flag: str, words: str, step: int) -> int:
    """Give a number of steps that the user wrote as that, or as a length of time."""
    if words == "0s" or (words.isdecimal() and len(words) < 12):
        return int(words.removesuffix("s"))
    return -(-_length(flag, words) // step)


def _lateness(words: str | None, step: int, retention: int) -> int:
    if words is None:
        return min(max(LATE_STEPS, -(-DAY // step)), retention)
    if (steps := _steps("--lateness", words, step)) > retention:
        raise InputError(
            f"--lateness {words} is {steps:,} steps, and a cache keeps {retention:,}: "
            "lower it, or raise --retention"
        )
    return steps


def _numbers(markers: tuple[str, ...]) -> list[float]:
    numbers = []
    for marker in markers:
        with contextlib.suppress(ValueError):
            numbers.append(float(marker))
    return [number for number in numbers if np.isfinite(number)]
