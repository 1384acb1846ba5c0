"""`cachenet coordinator`."""

from pathlib import Path
from typing import Any

import click

from cachenet.cli.help import Option
from cachenet.cli.options import SettingsCommand, scenario_options
from cachenet.cli.run_request import FOLDER_OPTIONS, RunRequest, run_and_report, with_encryption
from cachenet.cli.security import INSECURE, MACHINES, KeyChoice
from cachenet.errors import InputError
from cachenet.sim.deploy import container
from cachenet.sim.runtime.addresses import COORDINATOR_PORT, EVERYWHERE, Address
from cachenet.sim.runtime.system import refuse_windows
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import Experiment


@SettingsCommand(
    "coordinator",
    MACHINES,
    Option(
        "--bind HOST:PORT",
        "Where to listen for caches. Port 0 takes a free one.",
        default=f"{EVERYWHERE}:{COORDINATOR_PORT}",
    ),
    Option(
        "--key FILE",
        "The network's key file, made if it is absent. "
        "Default: ~/.config/cachenet/network.key, and no key on loopback.",
    ),
    INSECURE,
    *scenario_options(without=["backend"]),
    *FOLDER_OPTIONS,
    click.Option(["--containers"], type=int, envvar="CACHENET_CONTAINERS", hidden=True),
    common="bind key insecure method caches graph windows readings positions set out resume",
).runs
def command(
    bind: str, key: Path | None, insecure: bool, containers: int | None, **arguments: Any
) -> None:
    """It is `cachenet run` for Compose or a service manager. Start each `cachenet cache` too."""
    refuse_windows("`cachenet coordinator`")
    from cachenet.sim.runtime.launch import Launcher, read_method_file

    choice, request = KeyChoice(key, insecure), RunRequest(**arguments)
    address = Address.parse(bind, host=EVERYWHERE, port=COORDINATOR_PORT)

    def chosen_scenario() -> Scenario:
        scenario = request.scenario()
        if containers not in (None, scenario.caches):
            raise InputError(
                f"caches = {scenario.caches}, but this Compose file starts {containers}: "
                "write one that fits with `cachenet compose`"
            )
        return with_encryption(request, scenario, choice.encrypts(address, scenario.encryption))

    def launcher_for(experiment: Experiment) -> Launcher:
        job = experiment.job
        if containers is not None and job.code:
            # The caches find a user's method on the volume that holds the key.
            container.SHARED_PLUGIN.write_bytes(read_method_file(job.code))
        return Launcher(address, choice.coordinator_key(job.problem.encrypted), job.code)

    if containers is None:
        run_and_report(request, chosen_scenario(), launcher_for)
        return
    container.check_kept(request.out)
    with container.explaining_missing_files():
        run_and_report(request, chosen_scenario(), launcher_for, container.as_on_the_host)
