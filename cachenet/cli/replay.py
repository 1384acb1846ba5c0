"""`cachenet replay`."""

import math
import os
import re
from pathlib import Path
from typing import Any

import click

from cachenet.cli.display import progress
from cachenet.cli.help import Option
from cachenet.cli.options import WITH_FLAG, SettingsCommand, scenario_options, setting_option
from cachenet.errors import InputError, RunError
from cachenet.files.options import ReadOptions
from cachenet.live import require_extra
from cachenet.live.access import WRITE_VARIABLE, Tokens
from cachenet.sim.scenario import read_scenario

_OF_READINGS = {"readings", *ReadOptions.model_fields} - {"coordinates", "skip_unplaced"}


@SettingsCommand(
    "replay",
    Option("--to URL", "The live network, such as http://127.0.0.1:8700.", required=True),
    Option(
        "--speed TIMES",
        "How many times faster than the file's own pace; 0 for no pause. Default: no pause on a "
        "manual clock, and a row a step on a wall clock.",
        click.FloatRange(0),
    ),
    Option("--loop", "Play forwards and backwards until interrupted."),
    Option("--mqtt URL", "Publish on mqtt[s]://host:port/topic, and post nothing."),
    Option("--tokens FILE", f"The network's tokens. Default: the one in {WRITE_VARIABLE}."),
    *scenario_options(set(WITH_FLAG) - _OF_READINGS, "A setting that has a flag here."),
    setting_option("measurements", "Send only M samples per cache and step. Default: all."),
    common="readings to speed loop measurements mqtt tokens column timezone",
).runs
def command(
    scenario_file: Path | None,
    overrides: dict[str, Any],
    to: str,
    speed: float | None,
    loop: bool,
    mqtt: str | None,
    tokens: Path | None,
) -> None:
    """Start the caches with `cachenet serve` first. On a manual clock, each row is posted with its
    own time, and its step is then closed. On a wall clock, the rows are posted as present readings.
    """
    from cachenet.live.broker import Broker
    from cachenet.live.replay import Client, Replay

    if mqtt:
        require_extra("`cachenet replay --mqtt`")
    url = (to if "://" in to else f"http://{to}").rstrip("/")
    if not re.fullmatch(r"https?://[\w.-]+(:\d{1,5})?(/[\w./~-]*)?", url, re.ASCII):
        raise InputError(f"--to {to} should be a party's URL, like http://127.0.0.1:8700")
    if speed is not None and math.isnan(speed):
        raise InputError("--speed should be a number, such as 3600")
    scenario = read_scenario(scenario_file, overrides)
    if not scenario.readings:
        raise InputError("there is nothing to play: add --readings FILE")
    most = scenario.measurements if isinstance(scenario.measurements, int) else None
    broker, found = Broker.parse(mqtt) if mqtt else None, tokens and Tokens.find(tokens, make=False)
    client = Client(found.write if found else os.environ.get(WRITE_VARIABLE))
    replay = Replay(client, url, scenario.readings, scenario, most)
    steps = replay.play(speed, broker, loop=loop)
    if loop:
        for _ in steps:
            pass
    with progress("step", replay.rows, 0) as advance:
        for tally in steps:
            advance(f"{tally.accepted:,} readings")
    tally = replay.tally
    click.echo(f"Played {tally.steps:,} steps with {tally.accepted:,} readings.")
    if tally.rejected:
        raise RunError(f"{tally.rejected:,} more readings were rejected: the first reason is above")
