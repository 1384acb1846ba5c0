"""The options that several commands share. Those of the settings are made from their fields."""

import functools
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

from cachenet.base.settings import Group, marked
from cachenet.cli.help import Command, Option
from cachenet.files.options import ReadOptions
from cachenet.methods import built_in_names
from cachenet.sim.scenario import Scenario, parse_assignment
from cachenet.sim.scenario.settings import built_in_settings, methods_with

_FIELDS = Scenario.model_fields | built_in_settings()
WITH_FLAG = [name for name, field in _FIELDS.items() if marked(field, "flag") is not None]
GROUPS = [group for group in reversed(Scenario.__bases__) if issubclass(group, Group)]
OUT = Option("--out DIR", "A new folder for results. Default: one under runs/.", group="Results")
JSON = Option("--json", "Print only the summary, as JSON.", group="Results", name="as_json")
RESUME = Option("--resume DIR", "Finish the interrupted work in this folder.", group="Results")
RESULTS = (OUT, JSON, RESUME)


class _Setting(Option):
    """An option whose value reaches the command in `overrides`."""


class SettingsCommand(Command):
    """A command whose function gets the settings that the user gave as `overrides`."""

    def invoke(self, ctx: click.Context) -> Any:
        names = [str(each.name) for each in self.options if isinstance(each, _Setting)]
        given = {name: value for name in names if (value := ctx.params.pop(name)) not in (None, ())}
        assigned = dict(map(parse_assignment, given.pop("set", ())))
        ctx.params["overrides"] = given | assigned
        return super().invoke(ctx)


def scenario_options(without: Collection[str] = (), set_help: str = "") -> list[click.Parameter]:
    """Give [SCENARIO.toml], which a command gets as `scenario_file`, the flags and --set."""
    file = click.Argument(["scenario_file"], metavar="[SCENARIO.toml]", required=False, type=Path)
    flags = [setting_option(name) for name in WITH_FLAG if name not in without]
    but = f", but not `{'` or `'.join(without)}`" if without else ""
    return [file, *flags, set_option(set_help or f"Any setting in `cachenet settings`{but}.")]


@functools.cache
def set_option(text: str) -> Option:
    """Give --set, with a text that says which settings the command uses."""
    return _Setting("--set KEY=VALUE", text, group="Other settings", multiple=True)


@functools.cache
def setting_option(name: str, text: str = "", value: str = "") -> Option:
    """Give a setting's flag. `text` and `value` are for a command that takes it differently."""
    field = _FIELDS[name]
    kinds = (field.annotation, *get_args(field.annotation))
    choices = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
    repeats = any(get_origin(kind) is tuple for kind in kinds)
    if not text:
        text = field.description or ""
        if name in built_in_settings():
            text = f"For {' and '.join(methods_with(name))}. {text}"
        if name == "method":
            text += f" The names are {', '.join(built_in_names())}."
        if field.default or type(field.default) is int:
            text += f" Default: {field.default}."
    value = value or marked(field, "flag") or "|".join(choices)
    usage, kind = f"--{name.replace('_', '-')} {value}", str if value else None
    return _Setting(usage, text, kind, group=group_title(name), multiple=repeats, default=None)


def group_title(name: str) -> str:
    """Give the title of a setting's group. Files of data go with the settings that read them."""
    for group in GROUPS:
        if field := group.model_fields.get(name):
            owner = ReadOptions if marked(field, "file") else group
            return owner.model_config.get("title") or owner.__name__
    return "Settings of one method"
