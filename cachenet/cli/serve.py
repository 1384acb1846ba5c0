"""`cachenet serve`."""

import contextlib
import logging
import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import click

from cachenet.cli.options import Command, scenario_options
from cachenet.cli.security import KeyChoice, insecure_option
from cachenet.errors import InputError, RunError
from cachenet.live import require_extra
from cachenet.live.access import RATE, Access, Tokens
from cachenet.sim.radio.settings import RadioSettings
from cachenet.sim.runtime.addresses import (
    COORDINATOR_PORT,
    EVERYWHERE,
    LOOPBACK,
    Address,
    is_loopback,
)
from cachenet.sim.runtime.system import refuse_windows
from cachenet.sim.scenario import read_scenario

if TYPE_CHECKING:
    from cachenet.live.cache import CacheAccess
    from cachenet.live.config import Clock, Config
    from cachenet.live.feeds import Feed

log = logging.getLogger(__name__)
PORT = 8700
DEFAULT_METHOD = "kalman"
_OF_A_RUN = (
    "backend",
    "readings",
    "windows",
    "start",
    "method",
    "allow_missing_links",
    *RadioSettings.model_fields,
)


@dataclass(frozen=True)
class _Party:
    """The options that the coordinator and a cache both have."""

    host: str
    port: int
    url: str | None
    state: Path | None
    tokens: Path | None
    tls_cert: Path | None
    tls_key: Path | None
    rate: int
    mqtt: str | None
    mqtt_id: tuple[str, ...]
    mqtt_value: tuple[str, ...]
    mqtt_time: tuple[str, ...]
    mqtt_merge: bool
    mqtt_cert: Path | None
    mqtt_key: Path | None

    def access(self, cache: int | None) -> Access:
        tokens = Tokens.find(self.tokens, make=cache is None)
        port = self.port_of(cache)
        return Access(self.host, port, self.url, tokens, self.tls_cert, self.tls_key, self.rate)

    def port_of(self, cache: int | None) -> int:
        port = self.port + 1 + cache if self.port and cache is not None else self.port
        if port > 0xFFFF:
            raise InputError(f"--port {self.port} leaves cache {cache} no port: give a lower one")
        return port

    def feed(self) -> "Feed | None":
        from cachenet.live.broker import Broker
        from cachenet.live.feeds import Feed, Mapping

        if not self.mqtt:
            if given := [name for name, value in vars(self).items() if "mqtt" in name and value]:
                raise InputError(f"--{given[0].replace('_', '-')} needs a broker: add --mqtt URL")
            return None
        broker = Broker.parse(self.mqtt, self.mqtt_cert, self.mqtt_key)
        return Feed(broker, Mapping(self.mqtt_id, self.mqtt_value, self.mqtt_time), self.mqtt_merge)

    def front(self, cache: int, folder: Path) -> "CacheAccess":
        from cachenet.live.cache import CacheAccess

        return CacheAccess(self.access(cache), folder, self.feed())

    def flags(self, folder: Path) -> list[str]:
        """Give these options again, for a cache that the coordinator starts."""
        return [
            f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
            for name, given in (vars(self) | {"state": folder}).items()
            for value in (given if isinstance(given, tuple) else [given])
            if value is not None and value is not False
        ]

    @contextlib.contextmanager
    def folder(self) -> Iterator[Path]:
        if self.state:
            yield self.state
            return
        with tempfile.TemporaryDirectory(prefix="cachenet-live-") as folder:
            yield Path(folder)


def _options(command: Command) -> Command:
    def option(name: str, words: str, metavar: str, **more: Any) -> Any:
        return click.option(name, help=words, metavar=metavar, **more)

    path, places = click.Path(path_type=Path), {"multiple": True}
    for each in reversed(
        [
            option("--method", f"Any method. Default: {DEFAULT_METHOD}.", "NAME|FILE"),
            option(
                "--port",
                f"The coordinator's; cache c answers on port + 1 + c. Default: {PORT}. "
                "0 takes free ones.",
                "PORT",
                default=PORT,
                type=click.IntRange(0, 0xFFFF),
            ),
            option("--host", f"Where to listen. Default: {LOOPBACK}.", "HOST", default=LOOPBACK),
            option("--state", "Keep readings and state here, for a restart.", "DIR", type=path),
            option(
                "--clock",
                "What closes a step: its end and the grace, or POST /advance. Default: wall.",
                "wall|manual",
                type=click.Choice(["wall", "manual"]),
            ),
            option(
                "--grace",
                "How long a step stays open. Default: a tenth of a step, 30s at most.",
                "TIME",
            ),
            option("--retention", "How much a cache keeps. Default: 10000 steps.", "STEPS|TIME"),
            option(
                "--lateness",
                "How late a reading may be, and still count. Default: 24 steps, or a day if more.",
                "STEPS|TIME",
            ),
            option("--mqtt", "Subscribe to mqtt[s]://host:port/topic/filter.", "URL"),
            option("--mqtt-id", "The id's JSON path, or topic:N or topic:N-M.", "PLACE", **places),
            option("--mqtt-value", "A value's JSON path, such as *.Temperature.", "PATH", **places),
            option("--mqtt-time", "The time's JSON path, or `arrival`.", "PATH", **places),
            option("--mqtt-merge", "Let several topics feed one sensor.", "", is_flag=True),
            option("--mqtt-cert", "Log in with this PEM client certificate.", "FILE", type=path),
            option("--mqtt-key", "Its PEM private key.", "FILE", type=path),
            option(
                "--preview",
                "Only listen to --mqtt for so long, and show what each message would become.",
                "SECONDS",
                type=click.FloatRange(0, min_open=True),
            ),
            option("--tokens", "The tokens to read and write; made if absent.", "FILE", type=path),
            option("--tls-cert", "Serve HTTPS with this PEM certificate.", "FILE", type=path),
            option("--tls-key", "Its PEM private key.", "FILE", type=path),
            option(
                "--rate",
                f"Requests a second from one address. Default: {RATE}.",
                "N",
                default=RATE,
                type=click.IntRange(1),
            ),
            option(
                "--bind",
                "Start no cache, and listen here for those on other hosts. With --cache: where to "
                "listen for neighbours.",
                "HOST:PORT",
            ),
            option("--cache", "Be only this cache.", "N", type=click.IntRange(0, 0xFFFF)),
            option("--coordinator", "With --cache: the coordinator's --bind.", "HOST:PORT"),
            option("--advertise", "With --cache: where neighbours reach it.", "HOST:PORT"),
            option("--plugin", "With --cache: a copy of the --method file.", "FILE", type=path),
            option("--url", "With --bind or --cache: where users reach this party.", "URL"),
            option("--key", "With --bind or --cache: the network's key file.", "FILE"),
            insecure_option,
        ]
    ):
        command = each(command)
    return command


@click.command("serve")
@_options
@scenario_options(without=_OF_A_RUN)
def command(
    cache: int | None,
    coordinator: str | None,
    advertise: str | None,
    plugin: Path | None,
    bind: str | None,
    key: str | None,
    insecure: bool,
    preview: float | None,
    **arguments: Any,
) -> None:
    """Run live caches: readings stream in, and any cache answers for the whole field.

    Give your sensors' --positions and a --step such as 10min, and send readings by HTTP or MQTT.
    With no --positions, the caches feed themselves the synthetic field. Open the address that it
    prints.
    """
    refuse_windows("`cachenet serve`")
    require_extra("`cachenet serve`")
    choice = KeyChoice(key, insecure)
    party = _Party(**{name: arguments.pop(name) for name in _Party.__annotations__})
    feed = party.feed()
    if preview is not None:
        _preview(feed, preview, arguments["scenario_file"], arguments["overrides"])
        return
    if cache is not None:
        if any(arguments.values()):
            raise InputError("--cache takes its scenario and clock from the coordinator: give none")
        _be_cache(party, cache, (coordinator, bind, advertise), choice, plugin)
    if coordinator or advertise or plugin:
        raise InputError("--coordinator, --advertise and --plugin are one cache's: add --cache N")
    if bind is None and (key or insecure or party.url):
        raise InputError("--key, --insecure and --url are for several hosts: add --bind HOST:PORT")
    if bind is not None and party.mqtt:
        raise InputError("no reading passes through the coordinator: give --mqtt to each cache")
    _coordinate(party, bind, choice, **arguments)


def _preview(
    feed: "Feed | None", seconds: float, scenario_file: Path | None, overrides: dict[str, Any]
) -> None:
    from cachenet.files.loading import load_sites
    from cachenet.live.preview import Preview

    if feed is None:
        raise InputError("--preview shows a broker's messages: add --mqtt URL")
    scenario = read_scenario(scenario_file, overrides)
    ids = (
        dict.fromkeys(load_sites(scenario.positions, scenario).ids) if scenario.positions else None
    )
    zone = ZoneInfo(scenario.timezone) if scenario.timezone else UTC
    preview = Preview(feed, ids, zone, scenario.missing)

    def show(lines: Iterable[str]) -> None:
        for line in lines:
            # Text from the network must not steer the terminal.
            click.echo("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line))

    log.info("listening to %s at %s for %g s", feed.broker.topic, feed.broker, seconds)
    with contextlib.suppress(KeyboardInterrupt):
        show(preview.lines(seconds))
    show(preview.summary())


def _be_cache(
    party: _Party,
    cache: int,
    places: tuple[str | None, ...],
    choice: KeyChoice,
    plugin: Path | None,
) -> None:
    from cachenet.live.cache import run_cache
    from cachenet.sim.runtime.joining import CacheOptions

    try:
        target = Address.parse(places[0] or "", host=LOOPBACK, port=COORDINATOR_PORT)
        bind, advertise = (Address.parse(each or "") for each in places[1:])
        options = CacheOptions(cache, target, bind, advertise, None, math.inf, plugin)
        with party.folder() as folder:
            choice.run_cache(
                lambda keyed: run_cache(keyed, party.front(cache, folder)),
                options,
                reminder=folder / f"cache-{cache}.encrypted",
            )
    except (InputError, RunError) as error:
        raise type(error)(f"cache {cache}: {error}") from None


def _coordinate(
    party: _Party,
    bind: str | None,
    choice: KeyChoice,
    scenario_file: Path | None,
    overrides: dict[str, Any],
    method: str | None,
    clock: "Clock | None",
    grace: str | None,
    retention: str | None,
    lateness: str | None,
) -> None:
    from cachenet.live.coordinator import run_coordinator, stored_config
    from cachenet.live.launch import RestartingLauncher, WaitingLauncher
    from cachenet.live.plan import Timing, make_plan
    from cachenet.sim.runtime.launch import Launcher

    access = party.access(None)
    given = ({"method": method} if method else {}) | overrides
    stated = read_scenario(scenario_file, given)
    if "method" not in stated.model_fields_set:
        given["method"] = DEFAULT_METHOD
    address = Address.parse(bind or "", host=EVERYWHERE, port=COORDINATOR_PORT)
    if bind is not None:
        given["encryption"] = "curve" if choice.encrypts(address, stated.encryption) else "none"
    plan = make_plan(
        lambda more: read_scenario(scenario_file, given | more),
        Timing(clock or "wall", grace, retention, lateness),
        stored_config(party.state) if party.state else None,
    )
    if feed := party.feed():
        feed.broker.check_readers(len(plan.config.urls))
    with party.folder() as folder:
        if bind is None:
            party.port_of(len(plan.config.urls) - 1)
            launcher: Launcher = RestartingLauncher(plan.job, party.flags(folder))
        else:
            key = choice.coordinator_key(plan.job.problem.encrypted)
            launcher = WaitingLauncher(address, key, plan.job.code)
        run_coordinator(
            plan, access, folder, launcher, lambda *ready: _announce(party, access, *ready)
        )


def _announce(party: _Party, access: Access, url: str, config: "Config") -> None:
    urls, seconds = [each for each in config.urls if each], config.step / 1e6
    source = "the synthetic field" if config.synthetic else "your readings"
    log.info(
        "%d caches run %s on %s: %d sensors, steps of %g s, %s clock",
        *(len(config.urls), config.method, source, len(config.sensors), seconds, config.clock),
    )
    if not config.synthetic:
        log.info("any cache takes readings at /readings, and %s/sensors lists the ids", url)
        if not party.state:
            log.warning("nothing outlasts this command: add --state DIR to keep the readings")
    if access.tokens:
        log.info(
            "the page asks for the read token, which is in %s", party.tokens or "your environment"
        )
        if not access.certificate and not is_loopback(access.host):
            log.warning("tokens and readings travel in the clear: add --tls-cert and --tls-key")
    click.echo(f"The map is at {urls[0]}/ and the coordinator at {url}. Ctrl-C stops them.")
