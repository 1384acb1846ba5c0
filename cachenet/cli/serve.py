"""`cachenet serve`."""

import contextlib
import logging
import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import click

from cachenet.cli import printable
from cachenet.cli.cache import NUMBER, SECONDS, as_cache
from cachenet.cli.help import Option
from cachenet.cli.options import SettingsCommand, scenario_options, setting_option
from cachenet.cli.security import INSECURE, MACHINES, KeyChoice
from cachenet.errors import InputError
from cachenet.live import require_extra
from cachenet.live.access import RATE, Access, Tokens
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
    from cachenet.live.config import Clock, Config
    from cachenet.live.feeds import Feed

log = logging.getLogger(__name__)
PORT = 8700
DEFAULT_METHOD = "kalman"
_CLOCKS = click.Choice(["wall", "manual"])
_OF_A_RUN = ("backend", "readings", "windows", "start", "allow_missing_links", "link")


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


@SettingsCommand(
    "serve",
    "Time and storage",
    Option("--state DIR", "Keep the readings and state here, for a restart."),
    Option("--clock", "What closes a step: the time, or POST /advance. Default: wall.", _CLOCKS),
    Option("--grace TIME", "Wait after a step's end. Default: a tenth of a step, 30s at most."),
    Option("--retention STEPS|TIME", "How much a cache keeps. Default: 10000 steps."),
    Option(
        "--lateness STEPS|TIME",
        "How late a reading may be, and still count. Default: 24 steps, or a day if more.",
    ),
    "HTTP",
    Option(
        "--port PORT",
        "The coordinator's port. Cache c takes PORT+1+c, and 0 takes free ports.",
        NUMBER,
        default=PORT,
    ),
    Option("--host HOST", "Where to listen.", default=LOOPBACK),
    Option("--tokens FILE", "The tokens needed to read and write, made if absent."),
    Option("--tls-cert FILE", "Serve HTTPS with this PEM certificate."),
    Option("--tls-key FILE", "The PEM private key of --tls-cert."),
    Option("--rate N", "Most requests a second from one address.", click.IntRange(1), default=RATE),
    "MQTT",
    Option("--mqtt URL", "Take readings from mqtt[s]://host:port/topic/filter."),
    Option("--mqtt-id PLACE", "The id's JSON path, or topic:N or topic:N-M.", multiple=True),
    Option("--mqtt-value PATH", "A value's JSON path, such as *.Temperature.", multiple=True),
    Option("--mqtt-time PATH", "The time's JSON path, or `arrival`.", multiple=True),
    Option("--mqtt-merge", "Let several topics feed one sensor."),
    Option("--mqtt-cert FILE", "Log in with this PEM client certificate."),
    Option("--mqtt-key FILE", "The PEM private key of --mqtt-cert."),
    Option("--preview SECONDS", "Only listen this long, and show how messages are read.", SECONDS),
    MACHINES,
    Option(
        "--bind HOST:PORT",
        "Start no cache, and listen here for those on other hosts. With --cache: where to "
        "listen for neighbours.",
    ),
    Option("--cache N", "Start only this cache.", NUMBER),
    Option("--coordinator HOST:PORT", "With --cache: the coordinator's --bind."),
    Option("--advertise HOST:PORT", "With --cache: where neighbours reach it."),
    Option("--plugin FILE", "With --cache: a copy of the --method file."),
    Option("--url URL", "With --bind or --cache: where users reach this process."),
    Option("--key FILE", "With --bind or --cache: the network's key file.", str),
    INSECURE,
    *scenario_options(_OF_A_RUN, "A setting of the method, network, prior or data. Not `snr`."),
    setting_option("method", f"A method's name, or your own file.py. Default: {DEFAULT_METHOD}."),
    setting_option("stride", "Only 1: live caches solve every step.", "1"),
    setting_option("history", "With --positions: learn the prior from past readings.", "FILE"),
    setting_option("step", "Length of one step, such as 10min. Needed with --positions, else 1s."),
    setting_option("measurements", "Samples per cache and step. Default: all, or 5 if synthetic."),
    common="positions step state method caches port host tokens clock mqtt mqtt-value set",
).runs
def command(
    cache: int | None, key: str | None, insecure: bool, preview: float | None, **arguments: Any
) -> None:
    """Any cache answers for the whole field. Give your sensors' --positions and a --step, and send
    readings by HTTP or MQTT. With no --positions, the caches feed themselves the synthetic field.
    Open the address that it prints to see the map.
    """
    refuse_windows("`cachenet serve`")
    require_extra("`cachenet serve`")
    choice = KeyChoice(key, insecure)
    party = _Party(**{name: arguments.pop(name) for name in _Party.__annotations__})
    bind = arguments.pop("bind")
    joining = {name: arguments.pop(name) for name in ("coordinator", "advertise", "plugin")}
    feed = party.feed()
    if preview is not None:
        _preview(feed, preview, arguments["scenario_file"], arguments["overrides"])
        return
    if cache is not None:
        if any(arguments.values()):
            raise InputError("--cache takes its scenario and clock from the coordinator: give none")
        from cachenet.live.cache import run_cache

        with as_cache(cache, math.inf, bind=bind, **joining) as options, party.folder() as folder:
            choice.run_cache(
                lambda keyed: run_cache(keyed, party.access(cache), folder, feed),
                options,
                reminder=folder / f"cache-{cache}.encrypted",
            )
    if any(joining.values()):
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
    log.info("listening to %s at %s for %g s", feed.broker.topic, feed.broker, seconds)
    with contextlib.suppress(KeyboardInterrupt):
        for line in preview.lines(seconds):
            click.echo(printable(line))
    for line in preview.summary():
        click.echo(printable(line))


def _coordinate(
    party: _Party,
    bind: str | None,
    choice: KeyChoice,
    scenario_file: Path | None,
    overrides: dict[str, Any],
    clock: "Clock | None",
    **durations: str | None,
) -> None:
    from cachenet.live.coordinator import run_coordinator, stored_config
    from cachenet.live.launch import RestartingLauncher, WaitingLauncher
    from cachenet.live.plan import Timing, make_plan
    from cachenet.sim.runtime.launch import Launcher

    access = party.access(None)
    given = dict(overrides)
    stated = read_scenario(scenario_file, given)
    if "method" not in stated.model_fields_set:
        given["method"] = DEFAULT_METHOD
    address = Address.parse(bind or "", host=EVERYWHERE, port=COORDINATOR_PORT)
    if bind is not None:
        given["encryption"] = "curve" if choice.encrypts(address, stated.encryption) else "none"
    plan = make_plan(
        lambda more: read_scenario(scenario_file, given | more),
        Timing(clock or "wall", **durations),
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
