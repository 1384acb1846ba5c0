"""`cachenet generate`."""

import shlex
from pathlib import Path
from typing import Any

import click

from cachenet.errors import InputError
from cachenet.files.limits import check_size
from cachenet.files.writing import write_pair
from cachenet.sim.scenario import build_scenario, parse_assignment
from cachenet.sim.scenario.settings import Scenario
from cachenet.world.field_settings import FieldSettings
from cachenet.world.synthetic import synthetic_field

# Any other setting would be accepted and change nothing.
_FIELD_SETTINGS = tuple(FieldSettings.model_fields)


@click.command("generate")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    default="example",
    metavar="DIR",
    help="The folder for the two files, which are never overwritten. Default: example.",
)
@click.option("--sensors", metavar="N", help="Number of sensors: a square number. Default: 100.")
@click.option("--steps", metavar="T", help="Number of steps. Default: 125.")
@click.option("--seed", metavar="SEED", help="Decides the field. Default: 0.")
@click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help=f"A setting of the field: {', '.join(_FIELD_SETTINGS)}. Repeat for several.",
)
def command(out: Path, assignments: tuple[str, ...], **flags: str | None) -> None:
    """Write a synthetic readings.csv and sensors.csv.

    They serve as a first example, and as a template for your own files. Standard output gets
    the command that runs them.
    """
    settings: dict[str, Any] = flags | dict(map(parse_assignment, assignments))
    scenario = build_scenario(settings)
    if unused := settings.keys() - _FIELD_SETTINGS:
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
