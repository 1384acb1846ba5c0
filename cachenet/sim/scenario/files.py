"""Scenarios from and to TOML, the shipped examples, and one-line errors for what is wrong."""

import difflib
import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import tomli_w
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from cachenet.base.settings import Group, marked
from cachenet.base.text import read_text
from cachenet.errors import InputError, blaming
from cachenet.methods import BUILT_IN, file_and_class, find
from cachenet.sim.scenario.settings import (
    FIRST_SETTINGS,
    Scenario,
    built_in_settings,
    method_settings,
    methods_with,
    with_own,
)

FORMAT = 1
Kind = TypeVar("Kind", bound=Group)
_PACKAGE = Path(__file__).parents[2]
# A wheel holds them inside the package, and a checkout beside it.
_ROOT = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent


def read_scenario(path: Path | None, overrides: Mapping[str, Any]) -> Scenario:
    """Read the scenario in `path`, if any, with `overrides` on top."""
    stored, base = read_file(path)
    given = keyed(overrides, Path.cwd())
    method = method_of(stored | given)
    if study_tables(stored, [method]):
        raise InputError(
            f"{path} holds a study, with [vary] or [[entry]], and not one run: "
            "give it to `cachenet sweep`"
        )
    with blaming(path):
        stored = normalised(stored, known_settings(method, ()), base)
    return build_scenario(layered(stored, given))


def read_file(path: Path | None) -> tuple[dict[str, Any], Path]:
    """Give a scenario file's unchecked content, and the folder that its paths begin from.

    Where there is no such file, `path` may name one of the shipped examples.
    """
    if path is None:
        return {}, Path.cwd()
    base = path.parent
    example = shipped_file(path.as_posix()) if not os.path.isfile(path) else None  # noqa: PTH113
    if example and example.suffix == ".toml":
        base = Path(example.parent.name)
        settings = keyed(_read_toml(example), base)
        if "conditions" in settings:
            settings["conditions"] = str(example.parent / settings["conditions"])
        return settings, base
    return keyed(_read_toml(path), base), base


def study_tables(stored: Mapping[str, Any], methods: Sequence[str]) -> list[str]:
    """Give the keys that make a file a study. One of the `methods` may have such a name first."""
    if not (keys := [key for key in ("vary", "entry") if key in stored]):
        return []
    known = known_settings(methods[-1] if methods else method_of(stored), methods)
    keys = [key for key in keys if key not in known]
    return [*keys, "seeds"] if keys and "seeds" in stored and "seeds" not in known else keys


def layered(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Lay settings over each other. A later `graph` also replaces earlier `edges`."""
    values: dict[str, Any] = {}
    for layer in layers:
        if "graph" in layer:
            values.pop("edges", None)
        values |= layer
    return values


def build_scenario(settings: Mapping[str, Any], beside: Sequence[str] = ()) -> Scenario:
    """Check some settings, and give the scenario. This loads the method, to learn its settings.

    `beside` names the methods that this one is compared with. Their settings are passed over, and
    all get the same windows: ours then keep the general `window`, and a user's method all defaults.
    """
    values = keyed(settings, Path.cwd())
    spec = method_of(values)
    values = normalised(values, known_settings(spec, beside), Path.cwd())
    values = {key: value for key, value in values.items() if value is not None}
    if "caches" not in values and (implied := _implied_caches(values)):
        values["caches"] = implied
    method, alone = find(spec).method, len(beside) < 2
    own = _take(method_settings(method), values)
    for other in beside:
        if other not in BUILT_IN:
            for name in method_settings(find(other).method).model_fields:
                values.pop(name, None)
    for name in [name for name in built_in_settings() if name in values]:
        owner = method_settings(find(methods_with(name)[0]).method)
        own |= _take(owner, {name: values.pop(name)})
    scenario = with_own(_checked(Scenario, values), own)
    defaults = dict(method.defaults(scenario.for_methods())) if alone or spec in BUILT_IN else {}
    if not alone:
        defaults.pop("window", None)
    if defaults:
        given = scenario.model_fields_set
        own = {k: v for k, v in defaults.items() if k in method_settings(method).model_fields} | own
        general = {k: v for k, v in defaults.items() if k not in own} | values
        scenario = with_own(_checked(Scenario, general), own)
        scenario.model_fields_set.intersection_update(given)  # The user did not choose the others.
    return scenario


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
    """Write a scenario, without those later settings that are at their default.

    Another method that is run on the file might take one of those for its own.
    """
    stated = FIRST_SETTINGS | scenario.model_dump(exclude_defaults=True).keys()
    values = {k: v for k, v in scenario.model_dump(exclude_none=True).items() if k in stated}
    unset = {name for name, value in (scenario.model_extra or {}).items() if value is None}
    return tomli_w.dumps({"format": FORMAT} | {k: v for k, v in values.items() if k not in unset})


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        settings = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{path} is not valid TOML: {error}; write key = "value"') from None
    if (version := settings.pop("format", FORMAT)) != FORMAT:
        raise InputError(
            f"{path} has format {version!r}, and this cachenet reads {FORMAT}: upgrade cachenet"
        )
    return settings


def keyed(settings: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """Spell the keys with underscores, and make the path of a method's file absolute."""
    values = {name.replace("-", "_"): value for name, value in settings.items()}
    if isinstance(method := values.get("method"), str | os.PathLike):
        values["method"] = method = os.fspath(method)
        if parts := file_and_class(method):
            values["method"] = _absolute(parts[0], base) + method.removeprefix(parts[0])
    return values


def method_of(values: Mapping[str, Any]) -> str:
    """Give the checked value of the setting `method`, or its default."""
    return _checked(
        Scenario, {k: v for k, v in values.items() if k == "method" and v is not None}
    ).method


def known_settings(method: str, beside: Sequence[str]) -> dict[str, FieldInfo]:
    """Give every setting that a scenario of `method` may hold, next to the methods `beside`."""
    known = built_in_settings() | Scenario.model_fields
    for spec in (*beside, method):
        known |= method_settings(find(spec).method).model_fields
    return known


def _take(group: type[Group], values: dict[str, Any]) -> dict[str, Any]:
    """Remove a group's settings from `values`, and give them checked."""
    given = {name: values.pop(name) for name in group.model_fields if name in values}
    return _checked(group, given).model_dump(exclude_unset=True)


def _checked(group: type[Kind], values: Mapping[str, Any]) -> Kind:
    try:
        return group(**values)
    except ValidationError as error:
        raise InputError(_explain(error, group, values)) from None


def normalised(
    settings: Mapping[str, Any], known: Mapping[str, FieldInfo], base: Path
) -> dict[str, Any]:
    """Known keys only, one value where a list may stand, and paths made absolute from `base`."""
    values = {}
    for key, value in settings.items():
        first = value[0] if isinstance(value, list) and value else value
        if key not in known and isinstance(first, dict):
            raise InputError(
                f"[{key}]: a scenario has no tables, and a study only [vary] and [[entry]]; "
                "put its keys at the top level"
            )
        if key not in known:
            raise InputError(_unknown_key(key, known))
        if hasattr(value, "tolist"):
            value = value.tolist()
        if value == "none" and _may_be_unset(known[key]):
            value = None
        if isinstance(value, str | os.PathLike) and _is_list_of_text(known[key].annotation):
            value = [value]
        if key == "history" and isinstance(value, str) and value.lstrip("-").isdecimal():
            value = int(value)
        values[key] = _absolute(value, base) if marked(known[key], "file") else value
    return values


def _may_be_unset(field: FieldInfo) -> bool:
    """TOML has no None, so "none" stands for it wherever that word cannot be a value."""
    kinds = (field.annotation, *get_args(field.annotation))
    is_text = str in kinds or Any in kinds or _is_list_of_text(field.annotation)
    is_choice = any("none" in get_args(kind) for kind in kinds)
    return field.default is None and not is_choice and (marked(field, "file") or not is_text)


def _is_list_of_text(annotation: Any) -> bool:
    return any(
        get_origin(option) is tuple and get_args(option)[:1] == (str,)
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


def _unknown_key(key: str, known: Iterable[str]) -> str:
    symbols = {"c": "caches", "m": "measurements", "q": "anchors", "w": "window", "n": "sensors"}
    nearest = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.5)
    if guess := symbols.get(key.lower()) or next(iter(nearest), None):
        return f"unknown setting {key!r}: did you mean {guess!r}?"
    return f"unknown setting {key!r}: `cachenet settings` lists them all"


def _explain(error: ValidationError, group: type[Group], values: Mapping[str, Any]) -> str:
    key = str(error.errors()[0]["loc"][0])
    if key not in values:
        return f"{group.__name__} has no default for {key}: give one with --set {key}=VALUE"
    wanted = dict.fromkeys(
        problem["msg"].removeprefix("Value error, ").removeprefix("Input ").split(", unable")[0]
        for problem in error.errors()
        if problem["loc"][0] == key
    )
    rule = " or ".join(wanted).replace("or should be", "or").replace("valid tuple", "list")
    shown = repr(values[key])
    shown = shown if len(shown) < 60 else shown[:57] + "..."
    return f"{key} = {shown}: {rule[0].lower()}{rule[1:]}. {group.model_fields[key].description}"


def shipped_files() -> dict[str, Path]:
    """Give each example's file, by the path that it has in a checkout."""
    kinds = ("topologies/*.toml", "examples/*.toml", "examples/*.py", "examples/*.csv")
    files = [file for kind in kinds for file in sorted(_ROOT.glob(kind))]
    return {file.relative_to(_ROOT).as_posix(): file for file in files}


def shipped_file(name: str) -> Path | None:
    """Find an example by its path in a checkout, its file's name, or that without the suffix."""
    files = shipped_files().items()
    return next((file for path, file in files if name in (path, file.name, file.stem)), None)
