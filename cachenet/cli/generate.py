"""`cachenet generate`."""

import shlex
from pathlib import Path
from typing import Any

import click

from cachenet.cli.help import Option
from cachenet.cli.options import SettingsCommand, set_option, setting_option
from cachenet.errors import InputError
from cachenet.files.limits import check_size
from cachenet.files.writing import write_pair
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.settings import Scenario
from cachenet.world.field_settings import FieldSettings
from cachenet.world.synthetic import synthetic_field

# Any other setting would be accepted and change nothing.
_FIELD_SETTINGS = tuple(FieldSettings.model_fields)


@SettingsCommand(
    "generate",
    Option("--out DIR", "The folder for the files. None is overwritten.", default="example"),
    setting_option("sensors", "Number of sensors: a square number. Default: 100."),
    setting_option("steps", "Number of steps, each a row of readings. Default: 125.", "T"),
    setting_option("seed", "Decides the field. Default: 0."),
    set_option(f"A setting of the field: {', '.join(_FIELD_SETTINGS)}."),
).runs
def command(out: Path, overrides: dict[str, Any]) -> None:
    """The files are a template for your own. It prints the command that runs them."""
    scenario = build_scenario(overrides)
    if unused := overrides.keys() - _FIELD_SETTINGS:
        raise InputError(
            f"{min(unused)} is no setting of the field: give it to `cachenet run` instead"
        )
    dataset = synthetic_field(scenario)
    check_size("the field", len(dataset.times), len(dataset.sensors))
    readings, positions = (_argument(path) for path in write_pair(dataset, out))
    click.echo(
        f"Wrote {len(dataset.times):,} steps of {len(dataset.sensors):,} sensors. To run them:",
        err=True,
    )
    click.echo(f"cachenet run --readings {readings} --positions {positions}{_fit(scenario)}")


def _argument(path: Path) -> str:
    # A scenario would take a leading ~ for the home folder.
    return shlex.quote(f"./{path}" if str(path).startswith("~") else str(path))


def _fit(scenario: Scenario) -> str:
    """The flags that a field needs if it is too small for the defaults."""
    flags = f" --caches {scenario.sensors}" if scenario.sensors < scenario.caches else ""
    if scenario.steps and scenario.steps < scenario.window:
        flags += f" --window {scenario.steps}"
    return flags
