"""Write the manual's reference pages from the code. `make docs` runs this."""

import dataclasses
import inspect
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
import tomli_w
from pydantic.fields import FieldInfo

import cachenet
from cachenet import api, cli, plugin, testing
from cachenet.cli.help import COMMAND_GROUPS, Command, Option, by_group
from cachenet.cli.options import GROUPS, group_title
from cachenet.methods import built_in_names, find
from cachenet.sim.scenario.settings import Scenario, method_settings

_NOTICE = "<!-- docs/generate.py writes this page from the code. Run `make docs` to renew it. -->"
_ALIASES = {
    "Decoder": "A function that checks a payload and turns it into values. It has no side effect, "
    "and raises `MalformedError` to refuse the payload.",
    "Floats": "The type of a NumPy array of doubles.",
    "Indices": "The type of a NumPy array of whole numbers.",
    "Mask": "The type of a NumPy array of booleans.",
    "Moments": "A tuple of the count, the mean, and the sum of squares about that mean.",
    "Solving": "The type of what `Method.solve` gives.",
    "Steering": "The type of what `Method.steer` gives.",
}


def pages() -> dict[str, str]:
    """Give the text of each generated page, by its file's name."""
    parts = {"commands.md": _commands(), "settings.md": _settings(), "python.md": _python()}
    return {name: "\n\n".join([_NOTICE, *blocks]) + "\n" for name, blocks in parts.items()}


def _commands() -> Iterator[str]:
    yield "# Commands"
    yield (
        "A command exits with status 0 when it is done, 1 if a run failed, 2 for bad input, and "
        "130 if it was interrupted. Progress and warnings go to standard error, and results to "
        "standard output. A command's `--help` lists its common options, and `--help-all` all of "
        "them. The [options that several commands share](#shared-options) are at the end."
    )
    root = click.Context(cli.cachenet, info_name="cachenet")
    commands = {name: cli.cachenet.get_command(root, name) for name in cli.COMMANDS}
    uses = Counter(option for command in commands.values() for option in command.options)
    shared = [option for option, count in uses.items() if count > 1]
    for title, names in COMMAND_GROUPS.items():
        yield f"## {title}"
        for name in names:
            command = commands[name]
            yield f"### cachenet {name}"
            usage = " ".join(["cachenet", name, *command.collect_usage_pieces(root)])
            text, _, examples = command.help.partition("\n\n\b")
            yield f"```text\n{usage}\n```"
            yield _with_code(" ".join(text.split()))
            if examples:
                yield f"```sh{examples}\n```"
            if own := [option for option in command.options if option not in shared]:
                yield _options(own, root)
            if links := ", ".join(_links(command, shared)):
                yield f"Shared options: {links}."
    yield "## Shared options"
    for title, options in by_group(shared).items():
        yield f"### {title}"
        yield _options(options, root)


def _links(command: Command, shared: list[Option]) -> Iterator[str]:
    """Link to each group of shared options, and say which of them the command has."""
    for title, options in by_group(shared).items():
        link = f"[{title}](#{title.lower().replace(' ', '-')})"
        has = [f"`{each.opts[0]}`" for each in options if each in command.options]
        lacks = [f"`{each.opts[0]}`" for each in options if each not in command.options]
        if not lacks:
            yield link
        elif len(has) > len(lacks):
            yield f"{link} (not {', '.join(lacks)})"
        elif has:
            yield f"{link} (only {', '.join(has)})"


def _options(options: Iterable[Option], ctx: click.Context) -> str:
    # A list, since in a table GitHub and MkDocs disagree on how to write the | of choices.
    records = (option.get_help_record(ctx) for option in options)
    return "\n".join(
        f"- `{usage}`: {_with_code(' '.join(text.split()))}" for usage, text in records
    )


def _with_code(text: str) -> str:
    """Mark the flags in a text as code, and whatever else Markdown would take for its own."""
    code = r"`[^`]*`|(--[a-z-]+|[^\s`]*[*\[<][^\s`]*[^\s`.,;])"
    return re.sub(code, lambda found: f"`{found[1]}`" if found[1] else found[0], text)


def _settings() -> Iterator[str]:
    yield "# Settings"
    yield (
        "Give a setting in a [scenario](scenarios.md), as `--set NAME=VALUE`, or as an argument of "
        "`cachenet.run`. The common ones also have [flags](commands.md). `cachenet settings` "
        "prints this list as a scenario file."
    )
    listed: set[str] = set()
    for group in GROUPS:
        title = group.model_config["title"]
        yield f"## {title}"
        yield inspect.getdoc(group) or ""
        fields = Scenario.model_fields.items()
        yield _table({name: field for name, field in fields if group_title(name) == title}, listed)
    for name in built_in_names():
        if (own := method_settings(find(name).method).model_fields).keys() - listed:
            yield f"## The method {name}"
            yield _table(own, listed)


def _table(fields: Mapping[str, FieldInfo], listed: set[str]) -> str:
    rows = ["| setting | default | meaning |", "| --- | --- | --- |"]
    for name, field in fields.items():
        if name in listed:
            continue
        listed.add(name)
        default = "" if field.default is None else tomli_w.dumps({"v": field.default})[4:].strip()
        kinds = (field.annotation, *get_args(field.annotation))
        words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
        choices = f" One of {', '.join(f'`{word}`' for word in words)}." if words[1:] else ""
        meaning = f"{field.description}{choices}".replace("|", "\\|")
        rows.append(f"| `{name}` | {default and f'`{default}`'} | {meaning} |")
    return "\n".join(rows)


def _python() -> Iterator[str]:
    yield "# Python reference"
    yield "The names on this page are the whole public API. They keep working in later releases."
    running = [cachenet.run, cachenet.Result, api.Message, cachenet.sweep, cachenet.compare]
    running += [cachenet.report, cachenet.train, cachenet.fill, cachenet.Filled]
    running += [cachenet.InputError, cachenet.RunError]
    yield "## cachenet"
    for member in running:
        yield from _describe(member.__name__, member, "###")
    for module in (plugin, testing):
        yield f"## {module.__name__}"
        for name in module.__all__:
            if name not in cachenet.__all__:
                yield from _describe(name, getattr(module, name), "###")


def _describe(name: str, member: Any, level: str) -> Iterator[str]:
    yield f"{level} {name}"
    if name in _ALIASES:
        yield _ALIASES[name]
        return
    is_record = dataclasses.is_dataclass(member) or hasattr(member, "_fields")
    if inspect.isroutine(member) or (is_record and "Attributes:" not in member.__doc__):
        yield f"```python\n{name}({', '.join(_parameters(member))})\n```"
    yield from _markdown(inspect.getdoc(member) or "")
    for key, value in vars(member).items() if inspect.isclass(member) else ():
        is_callable = inspect.isfunction(value) or isinstance(value, classmethod)
        if not key.startswith("_") and (is_callable or isinstance(value, property)):
            yield from _describe(f"{name}.{key}", getattr(member, key), level + "#")


def _parameters(function: Any) -> Iterator[str]:
    keyword_only = False
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not keyword_only:
            keyword_only = True
            yield "*"
        if parameter.name != "self":
            yield str(parameter.replace(annotation=parameter.empty))


def _markdown(docstring: str) -> Iterator[str]:
    """Turn the sections of a docstring into lists, and its examples into blocks of code."""
    for block in docstring.split("\n\n"):
        title, _, body = block.partition(":\n")
        body = textwrap.dedent(body)
        if block.startswith(">>>") or title == "Example":
            yield f"```pycon\n{body if title == 'Example' else block}\n```"
        elif title in ("Args", "Attributes", "Raises"):
            entries = (" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", body))
            yield f"**{title.replace('Args', 'Arguments')}**"
            yield "\n".join("- `{}`:{}".format(*entry.split(":", 1)) for entry in entries)
        else:
            yield f"**Returns** {body[0].lower()}{body[1:]}" if title == "Returns" else block


if __name__ == "__main__":
    for file, text in pages().items():
        Path(__file__).with_name(file).write_text(text, encoding="utf-8")
