"""`cachenet run`."""

from typing import Any

import click

from cachenet.cli.options import scenario_options
from cachenet.cli.running import RunRequest, folder_options, run_and_report


@click.command("run")
@scenario_options()
@folder_options
def command(**arguments: Any) -> None:
    """Recover a field on a network of caches, and count every byte.

    With no arguments it runs the paper's 4-cache network for 10 windows, one process per cache.
    Flags override the scenario file.

    \b
    cachenet run --method cosr-fast --caches 16 --sensors 400 --graph grid
    cachenet run --readings readings.csv --positions sensors.csv --windows all
    """
    request = RunRequest(**arguments)
    run_and_report(request, request.scenario(), lambda experiment: None)
