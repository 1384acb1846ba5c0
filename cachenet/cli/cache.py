"""`cachenet cache`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cachenet.cli.help import Command, Option
from cachenet.cli.security import INSECURE, SECONDS_TO_WAIT, KeyChoice
from cachenet.errors import InputError, RunError
from cachenet.sim.runtime.addresses import COORDINATOR_PORT, LOOPBACK, Address
from cachenet.sim.runtime.system import refuse_windows

if TYPE_CHECKING:
    from cachenet.sim.runtime.joining import CacheOptions

NUMBER = click.IntRange(0, 0xFFFF)
SECONDS = click.FloatRange(0, min_open=True)
_COORDINATOR = f"{LOOPBACK}:{COORDINATOR_PORT}"


@Command(
    "cache",
    Option("--id N", "This cache's number, from 0.", NUMBER, name="cache", required=True),
    Option("--coordinator HOST:PORT", "Where the coordinator listens.", default=_COORDINATOR),
    Option("--bind HOST:PORT", "Where to listen for neighbours. Default: a free port."),
    Option("--advertise HOST:PORT", "Where neighbours reach this cache, if not at --bind."),
    Option(
        "--key FILE",
        "A copy of the coordinator's key file, or - for standard input. "
        "Default: ~/.config/cachenet/network.key; on loopback, only if the coordinator has a key.",
        str,
    ),
    INSECURE,
    Option(
        "--wait SECONDS",
        "Longest wait for the coordinator and key.",
        SECONDS,
        default=SECONDS_TO_WAIT,
    ),
    Option("--plugin FILE", "A copy of the file that the coordinator has as --method."),
).runs
def command(cache: int, key: str | None, insecure: bool, wait: float, **joining: Any) -> None:
    """It needs no scenario: `cachenet coordinator` sends its settings and its samples. Start the
    two in any order. A cache that is started again rejoins the run.
    """
    refuse_windows("`cachenet cache`")
    from cachenet.sim.runtime.joining import work

    choice = KeyChoice(key, insecure)
    with as_cache(cache, wait, **joining) as options:
        choice.run_cache(work, options, wait)


@contextlib.contextmanager
def as_cache(
    cache: int, wait: float, plugin: Path | None, **addresses: str | None
) -> Iterator["CacheOptions"]:
    """Parse --coordinator, --bind and --advertise, and name the cache in the block's errors."""
    from cachenet.sim.runtime.joining import CacheOptions

    try:
        target = Address.parse(addresses["coordinator"] or "", host=LOOPBACK, port=COORDINATOR_PORT)
        bind, advertise = (Address.parse(addresses[name] or "") for name in ("bind", "advertise"))
        yield CacheOptions(cache, target, bind, advertise, None, wait, plugin)
    except (InputError, RunError) as error:
        raise type(error)(f"cache {cache}: {error}") from None
