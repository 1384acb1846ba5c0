"""`cachenet compose`."""

import logging
import shlex
from pathlib import Path
from typing import Any

import click

from cachenet.cli.help import Option
from cachenet.cli.options import SettingsCommand, scenario_options
from cachenet.errors import InputError
from cachenet.sim.deploy.compose import compose_file
from cachenet.sim.scenario import read_scenario
from cachenet.sim.scenario.experiment import prepare

log = logging.getLogger(__name__)


@SettingsCommand(
    "compose",
    Option("--out FILE", "A new file to write. Default: standard output."),
    *scenario_options(without=["backend", "encryption"]),
    common="out method caches graph sensors measurements windows readings positions set",
).runs
def command(scenario_file: Path | None, overrides: dict[str, Any], out: Path | None) -> None:
    """The file holds the settings, and mounts your data and method. Results go to runs/ beside it.

    \b
    cachenet compose --caches 9 --graph grid --out grid.yml
    docker compose -f grid.yml up
    """
    scenario = read_scenario(scenario_file, overrides)
    # A fault is better found now than after an image has been built.
    prepare(scenario)
    content = compose_file(scenario, out.parent if out else Path.cwd()).encode()
    if out is None:
        click.echo(content, nl=False)
        return
    if out.exists():
        raise InputError(f"{out} exists, and is never overwritten: give a new file as --out")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}; give another --out") from None
    log.info("start it with: docker compose -f %s up", shlex.quote(str(out)))
