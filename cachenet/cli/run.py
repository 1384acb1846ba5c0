"""`cachenet run`."""

from pathlib import Path
from typing import Any

from cachenet.cli.help import Option
from cachenet.cli.options import SettingsCommand, scenario_options
from cachenet.cli.run_request import FOLDER_OPTIONS, RunRequest, run_and_report, with_encryption
from cachenet.cli.security import INSECURE, MACHINES, KeyChoice
from cachenet.errors import InputError
from cachenet.sim.deploy.lan.hosts import place, read_hosts
from cachenet.sim.runtime.addresses import Address
from cachenet.sim.runtime.system import refuse_windows
from cachenet.sim.scenario.experiment import Experiment


@SettingsCommand(
    "run",
    *scenario_options(),
    *FOLDER_OPTIONS,
    MACHINES,
    Option("--hosts FILE", "Run the caches over ssh: one [user@]host[:port] a line."),
    Option(
        "--bind HOST:PORT",
        "With --hosts: where the coordinator listens. Default: a free port.",
        default="",
    ),
    Option(
        "--advertise HOST:PORT", "With --hosts: where they reach it, if not --bind.", default=""
    ),
    Option(
        "--key FILE",
        "With --hosts: the key file, made if absent. Default: ~/.config/cachenet/network.key.",
    ),
    INSECURE,
    common="method caches graph sensors measurements windows readings positions hosts set out json",
).runs
def command(
    hosts: Path | None, bind: str, advertise: str, key: Path | None, insecure: bool, **others: Any
) -> None:
    """With no arguments it runs the paper's 4-cache network for 10 windows, one process per cache.
    A scenario is a file of settings, or a name from `cachenet examples`. Options override it.

    \b
    cachenet run --method cosr-fast --caches 16 --sensors 400 --graph grid
    cachenet run --readings readings.csv --positions sensors.csv --windows all
    cachenet run --hosts hosts.txt
    """
    choice, request = KeyChoice(key, insecure), RunRequest(**others)
    if hosts:
        _run_on(hosts, request, Address.parse(bind), Address.parse(advertise), choice)
        return
    if bind or advertise or key:
        raise InputError(
            "--bind, --advertise and --key go with --hosts: add it, or for encryption on this "
            "machine give --set encryption=curve"
        )
    scenario = request.scenario()
    if insecure and scenario.encryption == "curve":
        scenario = with_encryption(request, scenario, encrypted=False)
    run_and_report(request, scenario, lambda experiment: None)


def _run_on(
    hosts: Path, request: RunRequest, bind: Address, advertise: Address, choice: KeyChoice
) -> None:
    refuse_windows("`cachenet run --hosts`")
    # A local run does without ssh and asyncio, and an inline one without ZeroMQ.
    from cachenet.sim.deploy.lan.launch import SshLauncher

    # The hosts need no copy of the key, so there is no reason to go without one on loopback.
    scenario = with_encryption(request, request.scenario(), choice.encrypts(bind, "curve"))
    placed = place(read_hosts(hosts), scenario.caches)

    def launcher_for(experiment: Experiment) -> SshLauncher:
        job = experiment.job
        key = choice.coordinator_key(job.problem.encrypted)
        return SshLauncher(job, placed, bind, advertise, key, scenario.startup_timeout)

    run_and_report(request, scenario, launcher_for)
