"""The scenario argument and flags that several commands share, made from the settings."""

import functools
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

from cachenet.base.settings import marked
from cachenet.files.options import ReadOptions
from cachenet.methods import built_in_names
from cachenet.sim.scenario import Scenario, parse_assignment
from cachenet.sim.scenario.settings import built_in_settings, methods_with

Command = Callable[..., Any]

_FLAGS = {
    name: field
    for name, field in (Scenario.model_fields | built_in_settings()).items()
    if marked(field, "flag") is not None or name in ReadOptions.model_fields
}

out_option = click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="A new folder for the results. Default: one under runs/.",
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as JSON, and nothing else."
)


def scenario_options(*, without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Add [SCENARIO], the settings' flags and --set to a command.

    The command gets `scenario_file` and `overrides`, which `read_scenario` takes.
    """
    flags = [name for name in _FLAGS if name not in without]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def collect(assignments: tuple[str, ...], **arguments: Any) -> Any:
            given = {name: arguments.pop(name) for name in flags}
            overrides = {name: value for name, value in given.items() if value not in (None, ())}
            return command(
                overrides=overrides | dict(map(parse_assignment, assignments)), **arguments
            )

        decorated: Command = click.option(
            "--set",
            "assignments",
            multiple=True,
            metavar="KEY=VALUE",
            help="Any setting that `cachenet settings` lists. Repeat for several.",
        )(collect)
        for name in reversed(flags):
            decorated = flag_for(name)(decorated)
        return click.argument(
            "scenario_file", metavar="[SCENARIO.toml]", required=False, type=Path
        )(decorated)

    return decorate


def flag_for(name: str) -> Callable[[Command], Command]:
    """Give the decorator that adds one setting's flag to a command."""
    setting = _FLAGS[name]
    kinds = (setting.annotation, *get_args(setting.annotation))
    choices = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
    repeats = any(get_origin(kind) is tuple for kind in kinds)
    text = setting.description or ""
    if name in built_in_settings():
        text = f"For {' and '.join(methods_with(name))}. {text}"
    if name == "method":
        text += f" The names are {', '.join(built_in_names())}."
    if repeats:
        text += " Repeat for several."
    elif setting.default not in (None, False) or type(setting.default) is int:
        text += f" Default: {setting.default}."
    option = f"--{name.replace('_', '-')}"
    if setting.annotation is bool:
        return click.option(option, is_flag=True, default=None, help=text)
    metavar = marked(setting, "flag") or "|".join(choices) or "TEXT"
    return click.option(option, multiple=repeats, metavar=metavar, help=text)
