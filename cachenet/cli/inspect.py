"""`cachenet inspect`."""

import logging
from collections.abc import Mapping
from typing import Any

import click

from cachenet.cli.options import Command, flag_for
from cachenet.errors import InputError
from cachenet.files.inspection import report
from cachenet.files.layout import settings_as_toml
from cachenet.files.loading import Loading
from cachenet.files.options import ReadOptions
from cachenet.sim.scenario import build_scenario

log = logging.getLogger(__name__)
_MOST_SENSORS = 50


def _reading_flags(command: Command) -> Command:
    for name in reversed(("positions", *ReadOptions.model_fields)):
        command = flag_for(name)(command)
    return command


@click.command("inspect")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@_reading_flags
@click.option("--all-sensors", is_flag=True, help=f"List more than {_MOST_SENSORS} sensors.")
@click.option("--toml", is_flag=True, help="Print only the settings, as a scenario file.")
def command(files: tuple[str, ...], all_sensors: bool, toml: bool, **flags: Any) -> None:
    """Show how files of readings are understood, without running anything.

    It prints what became of every row, the first steps, and each sensor's span, range and gaps.
    Last comes the layout, which a scenario can hold and you can edit. Give --positions as you would
    for a run, since their ids help to tell the columns apart.
    """
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    scenario = build_scenario(given | {"readings": files})
    sources: dict[str, Any] = {"readings": scenario.readings}
    sources |= {"positions": scenario.positions} if scenario.positions else {}
    loading = Loading(scenario, is_inspection=True)
    try:
        dataset = loading.run(lambda each: each.dataset(files, flags["positions"]))
    except InputError:
        if loading.unfinished:
            settings = sources | loading.settings([loading.unfinished])
            _print_settings("The layout, as far as it was understood", settings)
        raise
    if not toml:
        lines = report(dataset, loading.tables, None if all_sensors else _MOST_SENSORS)
        # Names from files must not steer the terminal.
        for line in [*lines, ""]:
            click.echo("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line))
    _print_settings("The settings that read the files in this way", {**sources, **dataset.layout})
    for warning in dataset.warnings:
        log.warning("%s", warning)


def _print_settings(title: str, settings: Mapping[str, Any]) -> None:
    click.echo(f"# {title}. Edit, and give as a scenario or to --layout.")
    click.echo(settings_as_toml(settings), nl=False)
