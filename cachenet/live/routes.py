"""The routes that only a cache has: readings in, and the field and the page out."""

import asyncio
import logging
import threading
import time as clock
from collections.abc import AsyncIterator, Sequence
from importlib import resources
from typing import Annotated, Any, Literal

import numpy as np
from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from starlette.types import Send

from cachenet.base.arrays import Floats
from cachenet.errors import InputError, StoreError
from cachenet.live import answers
from cachenet.live.batches import TooManyError, read_batch
from cachenet.live.config import Config
from cachenet.live.core.party import SUSPECT, StoredField
from cachenet.live.places import MOST_CELLS, krige
from cachenet.live.service import CacheService
from cachenet.live.web import FAR, as_json, metrics_reply, reply, step_of
from cachenet.sim.node import hooks
from cachenet.spatial.geometry import Grid

log = logging.getLogger(__name__)
MOST_ROWS = 20_000_000
"""Steps × sensors in one range of fields."""
_MEDIA = {"json": "application/json", "csv": "text/csv", "geojson": "application/geo+json"}
_PAGE_MEDIA = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_READING = {
    "type": "object",
    "required": ["sensor", "value"],
    "properties": {
        "sensor": {"type": "string"},
        "time": {"type": "string", "format": "date-time", "description": "Default: now."},
        "value": {"type": "number"},
    },
}
_BATCH = {
    "application/json": {"schema": {"type": "array", "items": _READING}},
    "text/csv": {"example": "sensor,time,value\na,2026-01-05T10:00:00Z,7.1\n"},
}
_BYTES_AT_ONCE = 50_000
_REST_WHILE_SOLVING = 49
"""While a step is being solved, an export pauses for up to this many times its working time."""

Time = Annotated[str | None, Query(description="Any time in an earlier step. Default: the latest.")]
Place = Annotated[float | None, Query(gt=-FAR, lt=FAR)]
First = Annotated[str | None, Query(alias="from", description="Any time in the first step.")]
Last = Annotated[str | None, Query(alias="to", description="Any time in the last step.")]


def add_routes(app: FastAPI, service: CacheService) -> None:
    """Add a cache's routes to those that all parties have."""
    _add_field(app, service)
    _add_readings(app, service)
    _add_sensors(app, service)
    _add_places(app, service)
    drawing = [resources.files("cachenet.study") / "report" / f"drawing.{x}" for x in ("js", "css")]
    for file in (*(resources.files("cachenet.live") / "page").iterdir(), *drawing):
        _add_file(app, file.name, file.read_bytes())


def _add_readings(app: FastAPI, service: CacheService) -> None:
    def take(body: bytes) -> Response:
        try:
            accepted, rejections = service.intake.take(read_batch(body, service.config.index))
        except InputError as error:
            raise HTTPException(413 if type(error) is TooManyError else 400, str(error)) from None
        except StoreError as error:
            raise HTTPException(507, f"no reading was stored: {error}") from None
        keys = ("index", "sensor", "rule", "reason")
        rejected = [dict(zip(keys, each, strict=True)) for each in rejections]
        return reply({"accepted": accepted, "rejected": rejected})

    @app.post("/readings", openapi_extra={"requestBody": {"required": True, "content": _BATCH}})
    async def readings(request: Request) -> Response:
        """Store readings. Those that count as accepted are on the disk; the rest get a reason."""
        return await run_in_threadpool(take, await request.body())

    @app.get("/unknown")
    def unknown() -> Response:
        """The ids that have reported to this cache since its start, but are no sensor's."""
        known = service.config.index
        return reply([x for x in service.intake.unknown.listed() if x["sensor"] not in known])


def _add_field(app: FastAPI, service: CacheService) -> None:
    rendered: dict[str, tuple[StoredField | None, bool, bytes]] = {}

    def render(row: StoredField | None, stale: bool, form: str) -> bytes:
        if form == "csv":
            return answers.FIELD_HEADER + answers.field_as_csv(service.config, row, stale=stale)
        content = _field_of(service, row, stale=stale)
        if form == "geojson":
            if not service.config.degrees:
                raise HTTPException(400, "GeoJSON needs positions in degrees: ask for json or csv")
            content = answers.field_as_geojson(content, _config_of(service, row))
        return as_json(content)

    @app.get("/field")
    async def field(
        request: Request,
        time: Time = None,
        first: First = None,
        last: Last = None,
        format: Literal["json", "csv", "geojson"] | None = None,
    ) -> Response:
        """Every sensor's value and standard deviation at one step, or over a range of steps."""
        form = format or _accepted(request, "csv", "geojson")
        if first is not None or last is not None:
            if time is not None or form == "geojson":
                raise HTTPException(400, "a range has `from` and `to`, no `time`, and no GeoJSON")
            steps = await run_in_threadpool(_steps_between, service, first, last)
            return _Export(_export(service, steps, form), media_type=_MEDIA[form])
        if time is not None:
            body = await run_in_threadpool(lambda: render(*_row_at(service, time), form))
            return Response(body, media_type=_MEDIA[form])
        # The latest field is asked for far more often than it changes.
        row, stale, kept = service.store.latest, service.is_stale(), rendered.get(form)
        if kept is None or row is None or kept[0] is not row or kept[1] != stale:
            kept = rendered[form] = row, stale, await run_in_threadpool(render, row, stale, form)
        return Response(kept[2], media_type=_MEDIA[form])


def _field_of(service: CacheService, row: StoredField | None, *, stale: bool) -> dict[str, Any]:
    """Give a field, with the raw reading beside each suspect one if this cache holds it."""
    config = service.config
    field = answers.field_of(config, row, stale=stale)
    if row and (row.marks & SUSPECT).any():
        (means,) = service.store.means(range(row.step, row.step + 1), len(row.field)).tolist()
        for each in field["sensors"]:
            if each["suspect"]:
                reading = means[config.numbers[each["sensor"]]]
                each["reading"] = None if np.isnan(reading) else reading
    return field


def _steps_between(service: CacheService, first: str | None, last: str | None) -> list[int]:
    steps = service.store.steps(*_span(service.config, first, last))
    if len(steps) > (most := MOST_ROWS // len(service.config.sensors)):
        raise HTTPException(
            400,
            f"the range has {len(steps):,} steps, and the limit of {MOST_ROWS:,} rows allows "
            f"{most:,}: ask for it in parts",
        )
    return steps


class _Export(StreamingResponse):
    """Breaks off if the store fails, so that no client takes a part for the whole."""

    async def stream_response(self, send: Send) -> None:
        try:
            await super().stream_response(send)
        except StoreError as error:
            log.warning("an export broke off: %s", error)


async def _export(service: CacheService, steps: Sequence[int], form: str) -> AsyncIterator[bytes]:
    """Yield a range of fields in small pieces, with no lock held between them."""
    waiting, is_first = iter(steps), True

    def piece() -> tuple[bytes, float]:
        nonlocal is_first
        text, began = b"", clock.thread_time()
        while len(text) < _BYTES_AT_ONCE and (step := next(waiting, None)) is not None:
            # The retention may have dropped it meanwhile.
            if row := service.store.field(step):
                if form == "csv":
                    text += answers.field_as_csv(service.config, row, stale=False)
                else:
                    field = _field_of(service, row, stale=False)
                    text += as_json(field) if is_first else b"," + as_json(field)
                is_first = False
        return text, clock.thread_time() - began

    yield answers.FIELD_HEADER if form == "csv" else b'{"fields":['
    while True:
        text, seconds = await run_in_threadpool(piece)
        if not text:
            break
        yield text
        end = clock.monotonic() + _REST_WHILE_SOLVING * seconds
        while service.solving and clock.monotonic() < end:
            await asyncio.sleep(0.02)
    if form == "json":
        yield b"]}"


def _add_sensors(app: FastAPI, service: CacheService) -> None:
    reports = answers.LastReports(service.store)

    @app.get("/sensors/{id:id}")
    def series(
        request: Request,
        id: str,
        first: First = None,
        last: Last = None,
        format: Literal["json", "csv"] | None = None,
    ) -> Response:
        """One sensor's series, with both ends. A cache that covers it adds its readings."""
        config, stale = service.config, service.is_stale()
        if id not in config.numbers:
            raise HTTPException(404, "the sensor is unknown: GET /sensors lists the ids")
        low, high = _span(config, first, last)
        # Readings are kept for longer than fields, since a repair may need them.
        low = max(low, service.party.view.head.step - config.retention + 1)
        if latest := service.store.latest:
            low = min(low, max(latest.step, _span(config, first, last)[0]))
        stored = service.store.series(config.numbers[id], low, high)
        rows = answers.series_of(config, *stored)
        if (format or _accepted(request, "csv")) == "json":
            return reply({"sensor": id, "stale": stale, "series": rows})
        return Response(answers.as_csv(answers.SERIES_COLUMNS, rows), media_type=_MEDIA["csv"])

    @app.get("/metrics/sensors", response_class=Response)
    def metrics() -> Response:
        """Each sensor's value, error bar, last report and suspicion, as Prometheus text."""
        latest, faults = service.store.latest, service.network()["faults"]
        return metrics_reply(answers.sensor_metrics(service.config, latest, reports, faults))


def _add_places(app: FastAPI, service: CacheService) -> None:
    @app.get("/point")
    def point(
        lat: Annotated[float | None, Query(ge=-90, le=90)] = None,
        lon: Annotated[float | None, Query(ge=-180, le=360)] = None,
        x: Place = None,
        y: Place = None,
        time: Time = None,
    ) -> Response:
        """A value and its standard deviation where there is no sensor."""
        config = service.config
        if x is not None and y is not None and lat is None and lon is None:
            place = np.array([[x, y]])
        elif lat is not None and lon is not None and x is None and y is None and config.degrees:
            place = config.projection([lat], [lon])
        else:
            either = "`lat` and `lon`, or " if config.degrees else ""
            raise HTTPException(400, f"give {either}`x` and `y`, as GET /sensors has them")
        row, stale = _row_at(service, time)
        estimates = _estimates(service, row, place)
        at = {key: None if each is None else each.item() for key, each in estimates.items()}
        return reply(answers.heading(config, row, stale=stale) | at)

    last: list[tuple[StoredField | None, int, dict[str, Floats | None]]] = []
    one_at_a_time = threading.Lock()

    def on_grid(row: StoredField | None, cells: int, places: Floats) -> dict[str, Floats | None]:
        # Every open page asks for the same grid after each step.
        with one_at_a_time:
            if not last or last[0][0] is not row or last[0][1] != cells:
                last[:] = [(row, cells, _estimates(service, row, places))]
            return last[0][2]

    @app.get("/grid")
    def grid(
        request: Request,
        cells: Annotated[int, Query(ge=1, description="Along the longer side.")] = 64,
        time: Time = None,
        format: Literal["json", "csv"] | None = None,
    ) -> Response:
        """The field and its standard deviations on square cells that cover the sensors."""
        if cells > MOST_CELLS:
            raise HTTPException(400, f"`cells` has a limit of {MOST_CELLS}, along the longer side")
        row, stale = _row_at(service, time)
        config = _config_of(service, row)
        grid = Grid.over(config.plane[_present(row)] if row else config.plane, cells)
        places, head = grid.places(), answers.heading(config, row, stale=stale)
        layers = on_grid(row, cells, places)
        if config.degrees:
            lat, lon = config.projection.degrees(places).T
            layers = {"lat": lat, "lon": lon} | layers
        if (format or _accepted(request, "csv")) == "json":
            shape = len(grid.y), len(grid.x)
            tables = {
                k: None if x is None else x.reshape(shape).tolist() for k, x in layers.items()
            }
            axes = {"side": grid.side, "x": grid.x.tolist(), "y": grid.y.tolist()}
            return reply(head | axes | tables)
        layers = {"x": places[:, 0], "y": places[:, 1]} | layers
        columns = {key: each.tolist() for key, each in layers.items() if each is not None}
        rows = (head | {k: x[at] for k, x in columns.items()} for at in range(len(places)))
        body = answers.as_csv(["time", *layers, "stale", "partial"], rows)
        return Response(body, media_type=_MEDIA["csv"])


def _estimates(
    service: CacheService, row: StoredField | None, places: Floats
) -> dict[str, Floats | None]:
    """Give the `value` and `std` at some places: the method's own, or else by kriging."""
    if row is None:
        return {"value": None, "std": None}
    config, job, present = _config_of(service, row), service.job, _present(row)
    positions, field = config.plane[present], row.field[present]
    std, answer = None if row.std is None else row.std[present], None
    # What the method has learned is about today's sensors, and an earlier field may have others.
    if job and np.array_equal(job.problem.positions, positions):
        answer = hooks.estimate_at(job, service.state, field, std, places)
    values, deviations = answer or krige(config.kernel, positions, field, std, places)
    low, high = job.problem.bounds if job else (-np.inf, np.inf)
    return {"value": np.clip(values, low, high), "std": deviations}


def _config_of(service: CacheService, row: StoredField | None) -> Config:
    """Give the configuration in which a field's sensors stand where they stood at its step."""
    config = service.config_at(row.step) if row else service.config
    # After a split, a change may have moved to a later step than its part had given it.
    return service.config if row and len(row.field) > len(config.sensors) else config


def _present(row: StoredField) -> Any:
    return np.flatnonzero(~np.isnan(row.field))


def _span(config: Config, first: str | None, last: str | None) -> tuple[int, int]:
    """Give the steps that `from` and `to` name. An end that is left out is open."""
    low = step_of(first, "from", config) if first else -(2**62)
    high = step_of(last, "to", config) if last else 2**62
    if low > high:
        raise HTTPException(400, "`from` is after `to`: swap them")
    return low, high


def _add_file(app: FastAPI, name: str, content: bytes) -> None:
    is_page = name == "index.html"

    @app.get("/" if is_page else f"/{name}", include_in_schema=is_page, response_class=Response)
    async def page() -> Response:
        """A map of the field that updates itself."""
        return Response(content, media_type=_PAGE_MEDIA[name.rpartition(".")[2]])


def _row_at(service: CacheService, time: Any) -> tuple[StoredField | None, bool]:
    """Give the field that a request asks for, and whether it is stale."""
    if not time:
        return service.store.latest, service.is_stale()
    step = step_of(time, "time", service.config)
    if (row := service.store.field(step)) is None:
        raise HTTPException(
            404,
            f"this cache has no field for {service.config.label(step)}: that step is not solved "
            "yet, had no readings, or is older than the retention",
        )
    return row, False


def _accepted(request: Request, *forms: str) -> str:
    accept = request.headers.get("accept", "")
    return next((form for form in forms if _MEDIA[form] in accept), "json")
