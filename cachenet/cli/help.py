"""How commands and options are declared, and the help that is made from them.

`--help` lists the options that a command names as `common`, and `--help-all` lists all of them
under the titles of their groups. Click itself hides none, so it suggests and completes them all.
"""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import click

# The summaries are here, so that listing the commands imports none of them.
COMMAND_GROUPS = {
    "Running the simulator": {
        "run": "Recover a field on a network of caches, and count every byte.",
        "examples": "List, print or copy the example scenarios, studies and methods.",
        "settings": "List every setting with its default, as a scenario file.",
        "check": "Test a method of your own against lost messages and caches.",
        "train": "Train a model for the method deep.",
    },
    "Measuring": {
        "compare": "Compare the errors and bytes of methods on the same samples.",
        "sweep": "Run a grid of settings over several seeds, and average them.",
        "reproduce": "Repeat the paper's experiments, and say which claims hold.",
        "report": "Write an HTML page for a run, comparison, sweep or fill.",
    },
    "Data": {
        "inspect": "Show how your files of readings are understood.",
        "generate": "Write a synthetic field as readings.csv and sensors.csv.",
    },
    "Deploying": {
        "compose": "Write a Docker Compose file with one container per cache.",
        "coordinator": "Run a scenario on caches that you start yourself.",
        "cache": "Start one cache, and join it to a coordinator.",
    },
    "Filling gaps": {"fill": "Fill the gaps in your readings, with error bars."},
    "Live caches": {
        "serve": "Run caches as a service that takes readings as they arrive.",
        "replay": "Send a file of readings to live caches, step by step.",
    },
}
SUMMARIES = {name: text for group in COMMAND_GROUPS.values() for name, text in group.items()}


class Option(click.Option):
    """An option, declared as it is typed: "--out DIR", or "--json" for a switch.

    A FILE or DIR is a `Path`, unless `kind` gives another type.
    """

    def __init__(
        self,
        usage: str,
        text: str,
        kind: Any = None,
        *,
        group: str = "",
        name: str = "",
        **more: Any,
    ) -> None:
        flags, value = re.findall(r"--\S+", usage), re.sub(r"--\S+", "", usage).strip()
        if kind is None and value in ("FILE", "DIR"):
            kind = click.Path(path_type=Path)
        if more.get("default"):
            text += f" Default: {more['default']}."
        if more.get("multiple"):
            text += " Repeat for several."
        more |= {"type": kind, "metavar": value or None} if value or kind else {"is_flag": True}
        super().__init__([*flags, name] if name else flags, help=text, **more)
        self.group = group

    def get_help_extra(self, ctx: click.Context) -> click.types.OptionHelpExtra:
        """Leave out ranges such as [0<=x<=65535], which an error gives when they matter."""
        return {"required": "required"} if self.required else {}


def _show_all(ctx: click.Context, param: click.Parameter, given: bool) -> None:
    if given and not ctx.resilient_parsing:
        ctx.meta["help_all"] = True
        click.echo(ctx.get_help())
        ctx.exit()


HELP_ALL = Option(
    "--help-all",
    "Show all options and exit.",
    callback=_show_all,
    is_eager=True,
    expose_value=False,
)


class Command(click.Command):
    """A command whose help is its summary, its function's docstring, and its options.

    A text among `parts` is the title for the options that follow, unless they have a group. An
    option replaces an earlier one of its name. `common` names the flags in `--help`: 13 at most.
    """

    def __init__(self, name: str, *parts: click.Parameter | str, common: str = "") -> None:
        params, title = {}, "Options"
        for part in (*parts, HELP_ALL):
            if isinstance(part, str):
                title = part
                continue
            if isinstance(part, Option):
                part.group = part.group or title
            params[part.name] = part
        super().__init__(name, params=list(params.values()))
        self.options = [each for each in self.params[:-1] if isinstance(each, Option)]
        by_flag = {option.opts[0]: option for option in self.options}
        self.common = [by_flag[f"--{flag}"] for flag in common.split()] or self.options

    def runs(self, function: Callable[..., None]) -> Self:
        """Decorate the function that does the command's work."""
        self.callback = function
        self.help = f"{SUMMARIES[str(self.name)]}\n\n{inspect.getdoc(function)}"
        return self

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        helps = self.get_params(ctx)[len(self.params) - 1 :]
        groups: Mapping[str, Iterable[click.Parameter]] = {"Options": [*self.common, *helps]}
        if show_all := ctx.meta.get("help_all"):
            groups = {**by_group(self.options), "Help": helps}
        for title, options in groups.items():
            write_rows(formatter, title, filter(None, (o.get_help_record(ctx) for o in options)))
        if not show_all and (hidden := len(self.options) - len(self.common)):
            formatter.write(f"\nThere are {hidden} more options: --help-all shows them.\n")


def by_group(options: Iterable[Option]) -> dict[str, list[Option]]:
    """Sort options under their titles, in the order in which the titles first appear."""
    groups: dict[str, list[Option]] = {}
    for option in options:
        groups.setdefault(option.group, []).append(option)
    return groups


def write_rows(formatter: click.HelpFormatter, title: str, rows: Iterable[tuple[str, str]]) -> None:
    """Write a section in two columns. No line ends inside a flag or a name such as cosr-aa."""
    with formatter.section(title):
        formatter.write_dl([(term, text.replace("-", "\0")) for term, text in rows])
    formatter.buffer = [text.replace("\0", "-") for text in formatter.buffer]
