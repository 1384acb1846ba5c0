"""`cachenet check`."""

import logging
import textwrap
from pathlib import Path
from typing import Any

import click

from cachenet.cli.options import SettingsCommand, scenario_options, setting_option
from cachenet.errors import InputError, RunError
from cachenet.testing import findings


@SettingsCommand(
    "check",
    *scenario_options(without=["backend", "windows"]),
    setting_option("method", "The method to test. Its file may also stand in place of a scenario."),
    common="method caches graph sensors measurements readings positions set",
).runs
def command(scenario_file: Path | None, overrides: dict[str, Any]) -> None:
    """It also tries both backends, bad links, a graph that changes, silent neighbours and a resume.

    \b
    cachenet check my_method.py
    cachenet check ring --method my_method.py --set sweeps=5
    """
    method = overrides.pop("method", None)
    if method is None and scenario_file and scenario_file.suffix != ".toml":
        method, scenario_file = str(scenario_file), None
    if method is None:
        raise InputError("name the method to check: cachenet check my_method.py")
    # The trials lose caches on purpose, and that is no news.
    logging.getLogger("cachenet").setLevel(logging.ERROR)
    faults = 0
    for trial, fault in findings(method, scenario_file, overrides):
        click.echo(f"{'FAULT' if fault else 'ok':<6} {trial}")
        if fault:
            faults += 1
            click.echo(textwrap.indent(fault, " " * 7))
    if faults:
        raise RunError(f"{method} failed {faults} of the trials above")
