"""A scenario as a Compose file: one container for the coordinator, and one for each cache."""

import json
from pathlib import Path
from typing import Any

from cachenet.errors import InputError
from cachenet.files.formats.sources import extras_for
from cachenet.methods import find
from cachenet.sim.scenario import Scenario

PACKAGE = Path(__file__).resolve().parents[2]
# Linux allows an environment variable 128 KiB.
_MAX_SCENARIO_BYTES = 128_000
_DATA = ("readings", "positions", "history")

_TEMPLATE = """\
# Written by `cachenet compose`. Start it with `docker compose up`; the results go to runs/.
# Options go in CACHENET_ARGS, as in: CACHENET_ARGS="--method cosr-fast" docker compose up

x-party: &party
  image: ${{CACHENET_IMAGE:-cachenet}}
  entrypoint: [python3, -P, -m, cachenet.cli.container]
  init: true

x-cache: &cache
  <<: *party
  pull_policy: never
  depends_on: [coordinator]
  environment:
    CACHENET_ARGS: ${{CACHENET_ARGS:-}}
  volumes:
    - keys:/cachenet/keys:ro

services:
  coordinator:
    <<: *party
    pull_policy: build
    build:
{build}
        BASE_IMAGE: ${{CACHENET_BASE_IMAGE:-python:3.12-slim}}
        EXTRAS: {extras}${{CACHENET_EXTRAS:-}}
    hostname: coordinator
    command: [coordinator]
    environment:
      CACHENET_ARGS: ${{CACHENET_ARGS:-}}
      CACHENET_CONTAINERS: "{count}"{scenario}
    working_dir: /cachenet/project
    volumes:
      - keys:/cachenet/keys
      - ./:/cachenet/project:ro
      - ./runs:/cachenet/project/runs{data}
{caches}

networks:
  default:
    internal: true

volumes:
  keys:
"""

_CACHE = """
  cache-{0}:
    <<: *cache
    command: [cache, --id, "{0}", --coordinator, coordinator]"""


def compose_file(scenario: Scenario, folder: Path) -> str:
    """The text of a file that is to be saved in `folder`."""
    # Containers are always processes, and are encrypted unless --insecure is given.
    settings = scenario.model_dump(exclude_defaults=True, exclude={"backend", "encryption"})
    files = set().union(*scenario.files().values())
    if code := find(scenario.method).shipped:
        files.add(code.path)
        if code.entry_point:
            # The image does not have the package that offers it.
            settings["method"] = f"{code.path}:{code.class_name}"
    data = [path for name in _DATA for path in scenario.files().get(name, ())]
    return _TEMPLATE.format(
        extras="".join(f"{extra}," for extra in sorted(extras_for(data))),
        build=_build(portable=not settings and folder.resolve() == PACKAGE.parent),
        count=scenario.caches,
        scenario=_scenario(settings),
        data="".join(map(_mount, sorted(files))),
        caches="".join(map(_CACHE.format, range(scenario.caches))),
    )


def _build(*, portable: bool) -> str:
    """The checkout's own file must work in every clone; any other, wherever it is saved."""
    if (PACKAGE / "image" / "Dockerfile").exists():
        context, dockerfile = _literal(str(PACKAGE)), "image/Dockerfile"
        arguments = ["  PROJECT: image/pyproject.toml", "  PACKAGE: ."]
    else:
        context = "." if portable else _literal(str(PACKAGE.parent))
        dockerfile, arguments = "launch/Dockerfile", []
    lines = [f"context: {context}", f"dockerfile: {dockerfile}", "args:", *arguments]
    return "\n".join(f"      {line}" for line in lines)


def _scenario(settings: dict[str, Any]) -> str:
    lines = "".join(f"\n        {key} = {_literal(value)}" for key, value in settings.items())
    if len(lines.encode()) > _MAX_SCENARIO_BYTES:
        raise InputError(
            "this scenario is too long for a Compose file: write one with `cachenet compose "
            "--caches C`, put the scenario beside it, and name it in CACHENET_ARGS"
        )
    return f"\n      CACHENET_SCENARIO: |{lines}" if lines else ""


def _mount(path: str) -> str:
    # At the same path, the run's scenario.toml also works outside the container.
    place = _literal(path)
    return f"\n      - {{type: bind, source: {place}, target: {place}, read_only: true}}"


def _literal(value: Any) -> str:
    """One line that YAML and TOML read alike, and in which Compose expands no variable."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, float):
        return repr(value)  # JSON has no word for an open side of `bounds`.
    text = json.dumps(value, ensure_ascii=False).replace("$", "$$")
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in text)
