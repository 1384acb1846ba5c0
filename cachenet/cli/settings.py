"""`cachenet settings`."""

import textwrap
from collections.abc import Mapping

import click
import tomli_w
from pydantic.fields import FieldInfo

from cachenet.cli.help import Command, Option
from cachenet.methods import built_in_names, find, installed_names
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.settings import method_settings


@Command("settings", Option("--method NAME|FILE", "List this method's, and no other's.")).runs
def command(method: str | None) -> None:
    """Save the list as a scenario and edit it, or give one setting as --set KEY=VALUE."""
    methods = list(map(find, [method] if method else built_in_names()))
    general = dict(Scenario.model_fields)
    if method:
        click.echo(tomli_w.dumps({"method": method}))
        for name in ("method", *method_settings(methods[0].method).model_fields):
            general.pop(name, None)
    _print(general)
    listed = set(general)
    for found in methods:
        own = method_settings(found.method).model_fields
        if fresh := {key: field for key, field in own.items() if key not in listed}:
            click.echo(f"# ---- Settings of {found.name} ----\n")
            _print(fresh)
            listed |= fresh.keys()
    for name in [] if method else installed_names():
        click.echo(f"# `cachenet settings --method {name}` lists those of that installed method.")


def _print(settings: Mapping[str, FieldInfo]) -> None:
    for name, field in settings.items():
        for line in textwrap.wrap(field.description or "", 98):
            click.echo(f"# {line}")
        plain = isinstance(field.default, int | float | str | tuple | list)
        click.echo(tomli_w.dumps({name: field.default}) if plain else f"# {name} =\n")
