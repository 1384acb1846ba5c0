"""Scenarios from and to TOML, and one-line errors for what is wrong with them."""

import difflib
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

import tomli_w
from pydantic import ValidationError

from cachenet.errors import InputError
from cachenet.scenario.settings import Scenario
from cachenet.text import read_text

FORMAT = 1
PATH_SETTINGS = ("readings", "positions", "history", "model")


def read_scenario(path: Path | None, overrides: Mapping[str, Any]) -> Scenario:
    """The scenario in `path`, if any, with `overrides` on top."""
    stored = _read_toml(path) if path else {}
    given = _normalised(overrides, Path.cwd())
    if "graph" in given and "edges" not in given:
        stored.pop("edges", None)
    return build_scenario(stored | given)


def build_scenario(settings: Mapping[str, Any]) -> Scenario:
    values = _normalised(settings, Path.cwd())
    if "caches" not in values and (implied := _implied_caches(values)):
        values["caches"] = implied
    try:
        return Scenario(**values)
    except ValidationError as error:
        raise InputError(_explain(error, values)) from None


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value is TOML where it can be, and else plain text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key:
        raise InputError(f"{text!r} is not a setting: write KEY=VALUE, such as seed=3")
    key = key.replace("-", "_")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
    # Numbers stay text: the setting's own type decides whether "007" is one.
    return key, parsed if isinstance(parsed, list | str) else value


def to_toml(scenario: Scenario) -> str:
    return tomli_w.dumps({"format": FORMAT} | scenario.model_dump(exclude_none=True))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        settings = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path} is not valid TOML: {error}; write key = "value"') from None
    if (version := settings.pop("format", FORMAT)) != FORMAT:
        raise InputError(
            f"{path} has format {version!r}, and this cachenet reads {FORMAT}: upgrade cachenet"
        )
    try:
        return _normalised(settings, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _normalised(settings: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """Known keys only, one value where a list may stand, and paths made absolute from `base`."""
    values = {}
    for name, value in settings.items():
        key = name.replace("-", "_")
        if isinstance(value, dict):
            raise InputError(f"[{name}]: a scenario has no tables; put its keys at the top level")
        if key not in Scenario.model_fields:
            raise InputError(_unknown_key(name))
        if value is None:
            continue
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, str | os.PathLike) and _is_list_of_text(key):
            value = [value]
        if key == "history" and isinstance(value, str) and value.lstrip("-").isdecimal():
            value = int(value)
        values[key] = _absolute(value, base) if key in PATH_SETTINGS else value
    return values


def _is_list_of_text(key: str) -> bool:
    annotation = Scenario.model_fields[key].annotation
    return any(
        get_origin(option) is tuple and get_args(option)[0] is str
        for option in (annotation, *get_args(annotation))
    )


def _absolute(value: Any, base: Path) -> Any:
    if isinstance(value, list | tuple):
        return [_absolute(item, base) for item in value]
    if isinstance(value, str | os.PathLike):
        return os.path.normpath((base / Path(value).expanduser()).absolute())
    return value


def _implied_caches(values: Mapping[str, Any]) -> int | None:
    """The number of caches that explicit coverage or edges leave no doubt about."""
    try:
        if "coverage" in values:
            return len(values["coverage"])
        return int(max(max(edge) for edge in values["edges"])) + 1
    except (KeyError, TypeError, ValueError):
        return None


def _unknown_key(key: str) -> str:
    symbols = {"c": "caches", "m": "measurements", "q": "anchors", "w": "window", "n": "sensors"}
    nearest = difflib.get_close_matches(key.lower(), Scenario.model_fields, n=1, cutoff=0.5)
    if guess := symbols.get(key.lower()) or next(iter(nearest), None):
        return f"unknown setting {key!r}: did you mean {guess!r}?"
    return f"unknown setting {key!r}: `cachenet settings` lists them all"


def _explain(error: ValidationError, values: Mapping[str, Any]) -> str:
    key = str(error.errors()[0]["loc"][0])
    wanted = dict.fromkeys(
        problem["msg"].removeprefix("Value error, ").removeprefix("Input ").split(", unable")[0]
        for problem in error.errors()
        if problem["loc"][0] == key
    )
    rule = " or ".join(wanted).replace("or should be", "or").replace("valid tuple", "list")
    shown = repr(values[key])
    shown = shown if len(shown) < 60 else shown[:57] + "..."
    return f"{key} = {shown}: {rule[0].lower()}{rule[1:]}. {Scenario.model_fields[key].description}"
