"""`cachenet inspect`."""

import logging
from collections.abc import Mapping
from typing import Any

import click

from cachenet.cli import printable
from cachenet.cli.help import Option
from cachenet.cli.options import SettingsCommand, setting_option
from cachenet.errors import InputError
from cachenet.files.inspection import report
from cachenet.files.layout import settings_as_toml
from cachenet.files.loading import Loading
from cachenet.files.options import ReadOptions
from cachenet.sim.scenario import build_scenario

log = logging.getLogger(__name__)
_MOST_SENSORS = 50


@SettingsCommand(
    "inspect",
    click.Argument(["files"], metavar="FILE...", nargs=-1, required=True),
    Option("--all-sensors", f"List all sensors, and not only {_MOST_SENSORS}."),
    Option("--toml", "Print only the settings that read the files, as a scenario."),
    *map(setting_option, ("positions", *ReadOptions.model_fields)),
    common="positions column id-column time-column step missing timezone layout all-sensors toml",
).runs
def command(
    files: tuple[str, ...], all_sensors: bool, toml: bool, overrides: dict[str, Any]
) -> None:
    """It prints what became of every row, the first steps, and each sensor's span, range and gaps.
    Last comes the layout, which you can edit and give to --layout. Give --positions as for a run,
    since their ids help to tell the columns apart.
    """
    scenario = build_scenario(overrides | {"readings": files})
    sources: dict[str, Any] = {"readings": scenario.readings}
    sources |= {"positions": scenario.positions} if scenario.positions else {}
    loading = Loading(scenario, is_inspection=True)
    try:
        dataset = loading.run(lambda each: each.dataset(files, overrides.get("positions")))
    except InputError:
        if loading.unfinished:
            settings = sources | loading.settings([loading.unfinished])
            _print_settings("The layout, as far as it was understood", settings)
        raise
    if not toml:
        lines = report(dataset, loading.tables, None if all_sensors else _MOST_SENSORS)
        for line in [*lines, ""]:
            click.echo(printable(line))
    _print_settings("The settings that read the files in this way", {**sources, **dataset.layout})
    for warning in dataset.warnings:
        log.warning("%s", warning)


def _print_settings(title: str, settings: Mapping[str, Any]) -> None:
    click.echo(f"# {title}. Edit, and give as a scenario or to --layout.")
    click.echo(settings_as_toml(settings), nl=False)
