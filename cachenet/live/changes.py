"""The routes that change a network's sensors, which every party has."""

import asyncio
import json
import time
from typing import Any

import numpy as np
from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool

from cachenet.errors import InputError, MethodError, StoreError
from cachenet.live.config import Config
from cachenet.live.core.design import CLEAR, PLACE, RETIRE
from cachenet.live.service import Service
from cachenet.live.web import FAR, json_body, reply
from cachenet.sim.node.hooks import has_hook

LONGEST_ID = 200
SECONDS_TO_SPREAD = 10.0
_RANGES = {"lat": (-90, 90), "lon": (-180, 360), "x": (-FAR, FAR), "y": (-FAR, FAR)}
_POSITION = {
    "oneOf": [
        {"type": "object", "required": keys, "properties": {k: {"type": "number"} for k in keys}}
        for keys in (["lat", "lon"], ["x", "y"])
    ]
}


def add_changes(app: FastAPI, party: Service) -> None:
    """Add PUT and DELETE /sensors/{id}, and DELETE /faults/{id}."""
    # Two changes that are each allowed may not be so together.
    one_at_a_time = asyncio.Lock()

    async def change(sensor: str, kind: str, place: tuple[float, ...] = ()) -> dict[str, Any]:
        async with one_at_a_time:
            if kind != PLACE and sensor not in party.config.index:
                raise HTTPException(
                    404, "the sensor is unknown or retired: GET /sensors lists them"
                )
            try:
                is_granted = await run_in_threadpool(party.change, sensor, kind, place)
            except (InputError, MethodError) as error:
                raise HTTPException(400, f"nothing was changed: {error}") from None
            except StoreError as error:
                raise HTTPException(507, f"nothing was changed: {error}") from None
        # The change is on this party's disk, and reaches the others whenever they are in reach.
        end = time.monotonic() + SECONDS_TO_SPREAD
        while not is_granted() and time.monotonic() < end:
            await asyncio.sleep(0.01)
        return {"sensor": sensor, "spread": is_granted(), "troubles": party.health()["troubles"]}

    @app.put("/sensors/{id:id}", openapi_extra=json_body(_POSITION))
    async def put(request: Request, id: str) -> Response:
        """Add or move a sensor, from the open step on."""
        # A reading's id loses the spaces around it, and so could never name such a sensor.
        if not 0 < len(id) <= LONGEST_ID or id != id.strip() or "\0" in id:
            words = (
                f"an id has 1 to {LONGEST_ID} characters, with no NUL, and no space at either end"
            )
            raise HTTPException(400, words)
        answer = await change(id, PLACE, _place(await request.body(), party.config))
        config = party.config
        return reply(answer | (config.sensor_row(config.index[id]) if id in config.index else {}))

    @app.delete("/sensors/{id:id}")
    async def retire(id: str) -> Response:
        """Retire a sensor, from the open step on. Its past stays."""
        return reply(await change(id, RETIRE))

    @app.delete("/faults/{id:id}")
    async def clear(id: str) -> Response:
        """Have the method trust a sensor again, from the open step on."""
        design = party.party.design
        if design and not has_hook(design.job, "clear_fault"):
            raise HTTPException(409, f"{party.config.method} keeps no lasting faults to clear")
        return reply(await change(id, CLEAR))


def _place(body: bytes, config: Config) -> tuple[float, ...]:
    """Give a request's x and y, and then its latitude and longitude if the network has degrees."""
    forms = [{"x", "y"}, {"lat", "lon"}] if config.degrees else [{"x", "y"}]
    try:
        given = json.loads(body)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict) or set(given) not in forms:
        either = '{"lat": 48.1, "lon": -3.2}, or ' if config.degrees else ""
        raise HTTPException(400, f'send {either}{{"x": 1.5, "y": 2}}, as GET /sensors has them')
    for name, number in given.items():
        low, high = _RANGES[name]
        if type(number) not in (int, float) or not low <= number <= high:
            raise HTTPException(400, f"`{name}` should be a number from {low:g} to {high:g}")
    if "lat" in given:
        degrees = float(given["lat"]), float(given["lon"])
        return *config.projection(*np.array([degrees]).T)[0].tolist(), *degrees
    plane = np.array([[given["x"], given["y"]]], dtype=float)
    if config.degrees:
        return *plane[0].tolist(), *config.projection.degrees(plane)[0].tolist()
    return tuple(plane[0].tolist())
