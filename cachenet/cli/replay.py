"""`cachenet replay`."""

import math
import os
import re
from pathlib import Path
from typing import Any

import click

from cachenet.cli.display import progress
from cachenet.cli.options import scenario_options
from cachenet.errors import InputError, RunError
from cachenet.files.options import ReadOptions
from cachenet.live import require_extra
from cachenet.live.access import WRITE_VARIABLE, Tokens
from cachenet.sim.scenario import Scenario, read_scenario
from cachenet.sim.scenario.settings import built_in_settings

_OF_READINGS = {"readings", *ReadOptions.model_fields} - {"coordinates", "skip_unplaced"}
_OTHERS = {*Scenario.model_fields, *built_in_settings()} - _OF_READINGS


@click.command("replay")
@scenario_options(without=_OTHERS)
@click.option("--to", required=True, metavar="URL", help="Such as http://127.0.0.1:8700.")
@click.option(
    "--speed",
    type=click.FloatRange(0),
    metavar="TIMES",
    help="Times the file's own pace; 0 for no pause. Default: no pause on a manual clock, and a "
    "row a step on a wall clock.",
)
@click.option(
    "--measurements",
    metavar="M|all",
    help="Send only the samples that a run takes: M per cache and step. Default: all.",
)
@click.option("--loop", is_flag=True, help="Play forwards and backwards until interrupted.")
@click.option(
    "--mqtt", metavar="URL", help="Publish on mqtt[s]://host:port/topic, and post nothing."
)
@click.option(
    "--tokens",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help=f"The network's tokens. Default: the token in {WRITE_VARIABLE}, if any.",
)
def command(
    scenario_file: Path | None,
    overrides: dict[str, Any],
    to: str,
    speed: float | None,
    measurements: str | None,
    loop: bool,
    mqtt: str | None,
    tokens: Path | None,
) -> None:
    """Play a file of readings into a network that `cachenet serve` runs, step by step.

    On a manual clock it posts each row with its own time, and then closes that step. On a wall
    clock it posts the rows as present readings.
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
    given = {"measurements": measurements} if measurements else {}
    scenario = read_scenario(scenario_file, given | overrides)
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
