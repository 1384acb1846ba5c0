"""Playing a file of readings into a running network, step by step."""

import http.client
import itertools
import json
import logging
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cachenet.base.arrays import Floats
from cachenet.errors import InputError, RunError
from cachenet.files.loading import load_history
from cachenet.files.options import ReadOptions
from cachenet.live import times
from cachenet.live.broker import Broker
from cachenet.live.times import DAY, NUMBER, SECOND
from cachenet.world.plans import SamplePlan

log = logging.getLogger(__name__)
_SECONDS_TO_RETRY = 20.0
_SECONDS_IF_BUSY = 150.0
_SECONDS_TO_ANSWER = 3600.0
_MOST_SECONDS_TO_ALIGN = 5.0
_FIRST_TIME = 10_957 * DAY
"""The year 2000 begins. A file whose times are plain numbers is played from here."""

Batch = list[dict[str, Any]]


class Client:
    """Talks to the parties of one network, and retries one that is starting or restarting."""

    def __init__(self, token: str | None) -> None:
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        # The network is reached as its parties reach each other, and not through a web proxy.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self._failed: dict[str, float] = {}

    def call(self, parties: Sequence[str], path: str, content: Any = None) -> Any:
        """GET, or POST `content`, at the first of the parties that answers, and give the answer.

        Raises `InputError` and `RunError`.
        """
        body, since = None if content is None else json.dumps(content).encode(), None
        while True:
            party = min(parties, key=lambda each: self._failed.get(each, 0))
            url, patience = party + path, _SECONDS_TO_RETRY
            try:
                request = urllib.request.Request(url, body, self._headers)
                with self._opener.open(request, timeout=_SECONDS_TO_ANSWER) as answer:
                    return json.load(answer)
            except urllib.error.HTTPError as error:
                cause, patience = f"{error.code}, {_detail(error)}", _SECONDS_IF_BUSY
                if error.code in (401, 403):
                    raise InputError(f"{url} answered {cause}; give --tokens FILE") from None
                if error.code not in (429, 503, 507):
                    raise RunError(f"{url} answered {cause}") from None
            except ValueError:
                raise InputError(f"{url} is not a live network: check --to") from None
            except (OSError, http.client.HTTPException) as error:
                cause = str(reason := getattr(error, "reason", error))
                if isinstance(reason, ssl.SSLError) and not isinstance(reason, ssl.SSLEOFError):
                    raise InputError(
                        f"cannot talk TLS to {url} ({cause}): check the address, and name the "
                        "certificate's file in SSL_CERT_FILE"
                    ) from None
            self._failed[party] = time.monotonic()
            if since is None:
                since = time.monotonic()
                log.info("%s %s (%s)", "passing over" if parties[1:] else "waiting for", url, cause)
            if time.monotonic() > since + patience:
                raise RunError(f"{url} does not answer ({cause}): start `cachenet serve`")
            time.sleep(0.25)


@dataclass
class Tally:
    """What a replay has done so far."""

    steps: int = 0
    accepted: int = 0
    rejected: int = 0


class Replay:
    """One file, ready to be played.

    On a manual clock, each row is posted with its own time, and then its step is closed. On a wall
    clock, the rows are posted as present readings.

    Attributes:
        rows: The number of rows.
        tally: What has been played.
    """

    def __init__(
        self,
        client: Client,
        url: str,
        readings: Sequence[str],
        options: ReadOptions,
        measurements: int | None,
    ) -> None:
        """Ask the network at `url` for its sensors, and read the file."""
        self._client, self._url, self.tally = client, url, Tally()
        client.call([url], "/health")
        self._network, sensors = client.call([url], "/network"), client.call([url], "/sensors")
        self._caches = [each["url"] for each in self._network["caches"] if each["url"]]
        self._ids = [each["sensor"] for each in sensors]
        self._manual = self._network["clock"] == "manual"
        self._step = round(self._network["step_seconds"] * SECOND)
        coverage = [
            np.flatnonzero([each["cache"] in sensor["caches"] for sensor in sensors])
            for each in self._network["caches"]
        ]
        self._plan = SamplePlan(self._network["seed"], coverage, measurements or len(sensors))
        self._table, self._instants = self._read(readings, options)
        self.rows = len(self._table)

    def play(self, speed: float | None, broker: Broker | None, *, loop: bool) -> Iterator[Tally]:
        """Play the rows at `speed` times their own pace, and yield after each."""
        if self._manual and (broker or loop):
            raise InputError("--mqtt and --loop need a network with --clock wall")
        send = _publisher(broker) if broker else self._post
        pause = self._pause(speed)
        if not self._manual:
            # A quarter into a step, a little jitter moves no row to another step.
            lead = (self._step // 4 - times.now()) % self._step / SECOND
            time.sleep(lead if lead < _MOST_SECONDS_TO_ALIGN else 0)
        # A loop plays forwards and then backwards, so that the field makes no jump.
        rows, back = range(self.rows), range(self.rows - 2, 0, -1)
        began = time.monotonic()
        for count, row in enumerate(itertools.cycle([*rows, *back]) if loop else rows):
            time.sleep(max(began + count * pause - time.monotonic(), 0))
            stamp = times.label(self._instants[row]) if self._manual else None
            for cache in range(len(self._plan.coverage)):
                samples = self._plan.samples(cache, count, self._table[row : row + 1])
                pairs = zip(samples.entries.tolist(), samples.values.tolist(), strict=True)
                batch = [{"sensor": self._ids[at], "time": stamp, "value": v} for at, v in pairs]
                accepted = send(cache, batch) if batch else 0
                self.tally.accepted += accepted
                self.tally.rejected += len(batch) - accepted
            if self._manual:
                self._client.call([self._url, *self._caches], "/advance", {"time": stamp})
            self.tally.steps += 1
            yield self.tally

    def _pause(self, speed: float | None) -> float:
        if speed is None:
            return 0.0 if self._manual else self._step / SECOND
        own = self._instants[1] - self._instants[0] if self.rows > 1 else self._step
        return own / SECOND / speed if speed else 0.0

    def _post(self, cache: int, batch: Batch) -> int:
        if not self._caches:
            raise RunError("no cache has ever joined the network: start one")
        own = self._network["caches"][cache]["url"] or self._caches[0]
        answer = self._client.call([own, *self._caches], "/readings", batch)
        if answer["rejected"] and not self.tally.rejected:
            first = answer["rejected"][0]
            log.warning("a reading of %s was rejected: %s", first["sensor"], first["reason"])
        return int(answer["accepted"])

    def _read(self, readings: Sequence[str], options: ReadOptions) -> tuple[Floats, list[int]]:
        """Give the file's rows, and an instant for each."""
        # Only the reader of histories takes a list of sensors, so the file is read as a history.
        own = (each for each in options.layout or () if each.holds == "readings")
        layout = tuple(each.model_copy(update={"holds": "history"}) for each in own) or None
        zone = options.timezone or self._network["timezone"]
        options = options.model_copy(update={"timezone": zone, "layout": layout})
        in_steps = options.model_copy(update={"step": f"{self._step / SECOND:f}s"})
        # Dated rows are averaged into the network's steps, as `run --step` averages them.
        tries = [in_steps, options] if self._manual and not options.step else [options]
        for each in tries:
            try:
                table, labels, remarks = load_history(readings, self._ids, each)
                break
            except InputError:
                if each is tries[-1]:
                    raise
        for note in remarks.notes:
            log.info("%s", note)
        for warning in remarks.warnings:
            log.warning("%s", warning)
        instants = _dates(labels) or [_FIRST_TIME + row * self._step for row in range(len(labels))]
        if self._manual and len({instant // self._step for instant in instants}) < len(instants):
            raise InputError("several rows fall in one step of the network: leave --step out")
        return table, instants


def _dates(labels: Sequence[str]) -> list[int] | None:
    """Give the instants of the rows, unless their labels are plain numbers or times of day."""
    if all(map(NUMBER.fullmatch, labels)):
        return None
    try:
        return [times.parse_instant(f"{each}-01" if len(each) == 7 else each) for each in labels]
    except ValueError:
        return None


def _publisher(broker: Broker) -> Callable[[int, Batch], int]:
    if {*broker.topic} & {*"+#"}:
        raise InputError("--mqtt names the topic to publish on, which has no + or #")
    client, acknowledged = broker.client(), threading.Semaphore(0)
    client.on_publish = lambda *_: acknowledged.release()
    client.loop_start()

    def publish(cache: int, batch: Batch) -> int:
        deadline = time.monotonic() + _SECONDS_TO_RETRY
        # A message that meets no connection is queued, and sent when there is one.
        for each in batch:
            client.publish(broker.topic, json.dumps(each), qos=1)
        for _ in batch:
            if not acknowledged.acquire(timeout=max(deadline - time.monotonic(), 0)):
                raise RunError(f"the broker at {broker} does not answer: check --mqtt")
        return len(batch)

    return publish


def _detail(error: urllib.error.HTTPError) -> str:
    with error:
        try:
            content = json.load(error)
            return str(content.get("detail") or content["status"])
        except (ValueError, KeyError, AttributeError):
            return str(error.reason)
