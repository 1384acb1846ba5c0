"""`cachenet cache`."""

from pathlib import Path

import click

from cachenet.cli.security import SECONDS_TO_WAIT, KeyChoice, insecure_option
from cachenet.errors import InputError, RunError
from cachenet.sim.runtime.addresses import COORDINATOR_PORT, LOOPBACK, Address
from cachenet.sim.runtime.system import refuse_windows


@click.command("cache")
@click.option(
    "--id", "cache", required=True, type=click.IntRange(0, 0xFFFF), metavar="N", help="0 to C − 1."
)
@click.option(
    "--coordinator",
    default=f"{LOOPBACK}:{COORDINATOR_PORT}",
    show_default=True,
    metavar="HOST:PORT",
    help="Where the coordinator listens.",
)
@click.option(
    "--bind",
    default="",
    metavar="HOST:PORT",
    help="Where to listen for neighbours. Default: a free port, on the way to the coordinator.",
)
@click.option(
    "--advertise",
    default="",
    metavar="HOST:PORT",
    help="Where neighbours reach this cache, if that differs from --bind.",
)
@click.option(
    "--key",
    metavar="FILE",
    help="A copy of the coordinator's key file, or - for standard input. "
    "Default: ~/.config/cachenet/network.key; on loopback, only if the coordinator has a key.",
)
@insecure_option
@click.option(
    "--wait",
    default=SECONDS_TO_WAIT,
    show_default=True,
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="How long to wait for the coordinator and the key file.",
)
@click.option(
    "--plugin",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A copy of the file that the coordinator was given as --method.",
)
def command(
    cache: int,
    coordinator: str,
    bind: str,
    advertise: str,
    key: str | None,
    insecure: bool,
    wait: float,
    plugin: Path | None,
) -> None:
    """Be one cache of a network that `cachenet coordinator` runs.

    It needs no scenario: the coordinator sends its settings and its samples. Start the two in any
    order. A cache that is started again rejoins the run.
    """
    refuse_windows("`cachenet cache`")
    from cachenet.sim.runtime.joining import CacheOptions, work

    choice = KeyChoice(key, insecure)
    target = Address.parse(coordinator, host=LOOPBACK, port=COORDINATOR_PORT)
    listening, advertised = Address.parse(bind), Address.parse(advertise)
    options = CacheOptions(cache, target, listening, advertised, None, wait, plugin)
    try:
        choice.run_cache(work, options, wait)
    except (InputError, RunError) as error:
        raise type(error)(f"cache {cache}: {error}") from None
