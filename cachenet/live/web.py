"""The routes that all parties have, and what every route shares: refusals, times and metrics."""

import asyncio
import json
import re
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable
from types import SimpleNamespace
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import Metric
from starlette.convertors import PathConvertor, register_url_convertor

from cachenet.errors import RunError, StoreError
from cachenet.live import times
from cachenet.live.config import Config
from cachenet.live.guard import OPEN
from cachenet.live.intake import STEPS_AHEAD, horizon
from cachenet.live.metrics import counter
from cachenet.live.service import Service
from cachenet.version import __version__

SECONDS_STUCK, SECONDS_FOR_STEP = 15.0, 1800.0
"""How long POST /advance waits with no step solved: while the party is stuck, and at all."""
FAR = 1e15
"""No place on the plane is further from its origin."""
_SECONDS_BETWEEN_LOOKS = (0.002, 0.1)
_REFUSAL = {
    "description": "A refusal, with its cause and the fix.",
    "content": {
        "application/json": {
            "schema": {"type": "object", "properties": {"detail": {"type": "string"}}}
        }
    },
}
_ADVANCE = {
    "type": "object",
    "required": ["time"],
    "properties": {"time": {"type": "string", "format": "date-time"}},
}


class _Id(PathConvertor):
    """A sensor's id may hold a slash, and even a line break."""

    regex = r"[\s\S]*"


register_url_convertor("id", _Id())


def common_app(party: Service, title: str, refusals: Counter[int], *, secured: bool) -> FastAPI:
    """Give an application with the routes that all parties have."""
    # The interactive documentation would load its scripts from the internet.
    app = FastAPI(title=title, version=__version__, openapi_url=None)
    app.router.route_class = _StrictRoute
    process = ProcessCollector(registry=None)

    @app.exception_handler(RequestValidationError)
    async def explain(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        return reply({"detail": f"`{first['loc'][-1]}`: {first['msg']}"}, 400)

    @app.exception_handler(RunError)
    async def fail(request: Request, error: RunError) -> Response:
        return reply({"detail": str(error)}, 503 if isinstance(error, StoreError) else 500)

    @app.get("/health")
    async def health() -> Response:
        """Whether the party is ready. The status is `starting` (503), `ok` or `degraded`."""
        content = party.health()
        return reply(content, 503 if content["status"] == "starting" else 200)

    @app.get("/sensors")
    def sensors() -> Response:
        """Each sensor, where it is, and the cache that takes its readings."""
        config = party.config
        return reply([config.sensor_row(number) for number in config.index.values()])

    @app.get("/network")
    async def network() -> Response:
        """The method, the clock, the caches, their links, and the bytes that they have sent."""
        return reply(party.network())

    @app.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """Prometheus text, with the ledger."""
        words, codes = "Requests refused, by status.", sorted(refusals.items())
        refused = counter("refused_requests", words, ["code"], codes)
        return metrics_reply([*party.metrics(), refused, *process.collect()])

    @app.get("/openapi.json", include_in_schema=False)
    def described() -> Response:
        return reply(_openapi(app, secured=secured))

    _add_advance(app, party)
    return app


def _add_advance(app: FastAPI, party: Service) -> None:
    @app.post("/advance", openapi_extra=json_body(_ADVANCE))
    async def advance(request: Request) -> Response:
        """Close every step up to and including that of `time`, and return when they are solved."""
        config = party.config
        if config.clock != "manual":
            raise HTTPException(409, "this network follows the wall clock: use --clock manual")
        try:
            given = json.loads(await request.body())["time"]
        except (ValueError, TypeError, KeyError, RecursionError):
            raise HTTPException(400, 'send {"time": "2026-01-05T10:00:00Z"}') from None
        step, closed = step_of(given, "time", config), party.closed
        if closed is not None and step * config.step > horizon(config, closed, times.now()):
            raise HTTPException(
                400,
                f"{config.label(step)} is in the future, and a closed step never opens again: "
                f"advance by at most {STEPS_AHEAD:,} steps at once",
            )
        await _until_granted(party, party.advance(step))
        return reply({"time": config.label(step), "troubles": party.health()["troubles"]})


def json_body(schema: dict[str, Any]) -> dict[str, Any]:
    """Describe a route's JSON body for the OpenAPI file."""
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


def reply(content: Any, status: int = 200) -> Response:
    """Give a JSON response."""
    return Response(as_json(content), status, media_type="application/json")


def metrics_reply(metrics: Iterable[Metric]) -> Response:
    """Give a response in Prometheus' text format."""
    collector: Any = SimpleNamespace(collect=lambda: metrics)
    return Response(generate_latest(collector), media_type="text/plain; version=0.0.4")


def as_json(content: Any) -> bytes:
    """Encode without spaces, and in ASCII, which can carry any text that a client sent."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()


def step_of(given: Any, name: str, config: Config) -> int:
    """Give the step of a time in a request, or refuse the request."""
    if isinstance(given, str):
        # In a query, the + of a zone arrives as a space.
        given = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", given)
    try:
        return times.parse_instant(given, config.zone) // config.step
    except ValueError as error:
        raise HTTPException(400, f"`{name}` {error}") from None


async def _until_granted(party: Service, is_granted: Callable[[], bool]) -> None:
    """Wait for what a party was asked to do, or refuse with 503 once it makes no progress."""
    pause, longest = _SECONDS_BETWEEN_LOOKS
    steps, design = party.steps, party.party.design
    # A change of leader takes up to two timeouts.
    patience = max(SECONDS_STUCK, 3 * design.job.timeout if design else 0)
    solved_at = sound_at = time.monotonic()
    while not is_granted():
        # The pauses grow, since each check takes the interpreter from the thread that solves.
        await asyncio.sleep(pause)
        pause, now = min(1.1 * pause, longest), time.monotonic()
        if party.steps != steps:
            steps, solved_at = party.steps, now
        if not party.is_stuck():
            sound_at = now
        if now > min(sound_at + patience, solved_at + SECONDS_FOR_STEP):
            cause = "; ".join(party.health()["troubles"]) or "the method is slow"
            raise HTTPException(
                503,
                f"no step was solved in {now - solved_at:.0f} s ({cause}): the request stands, so "
                "ask again to go on waiting",
            )


class _StrictRoute(APIRoute):
    """Refuses an unknown query parameter, since the user would take it to have had an effect."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        known = [each.alias for each in self.dependant.query_params]

        async def checked(request: Request) -> Response:
            seen = set()
            given = request.query_params.multi_items() if request.scope["query_string"] else ()
            for name, _ in given:
                if name not in known:
                    takes = ", ".join(f"`{each}`" for each in known) or "none"
                    words = f"`{name[:100]}` is no parameter of this route, which takes {takes}"
                    raise HTTPException(400, words)
                if name in seen:
                    raise HTTPException(400, f"`{name}` is given twice: give it once")
                seen.add(name)
            return await handle(request)

        return checked


def _openapi(app: FastAPI, *, secured: bool) -> dict[str, Any]:
    """Describe the routes, with the refusals and the tokens that they really have."""
    described = get_openapi(title=app.title, version=app.version, routes=app.routes)
    words = "A GET needs the read token, and any other request the write token."
    bearer = {"type": "http", "scheme": "bearer", "description": words}
    described["components"] = {"securitySchemes": {"token": bearer}}
    # An empty requirement says that this network needs no token.
    described["security"] = [{"token": []}] if secured else [{}, {"token": []}]
    for path, operations in described["paths"].items():
        for operation in operations.values():
            operation["responses"].pop("422", None)
            operation["responses"] |= {"400": _REFUSAL, "default": _REFUSAL}
            if path in OPEN:
                operation["security"] = []
    return described
