"""`cachenet run`."""

import json
from pathlib import Path
from typing import Any

import click

from cachenet.cli.display import print_summary
from cachenet.cli.options import json_option, out_option, scenario_options
from cachenet.scenario import read_scenario
from cachenet.study.experiment import prepare
from cachenet.study.folder import RunFolder, claim_folder
from cachenet.study.run import execute


@click.command("run")
@scenario_options()
@out_option
@json_option
@click.option("--save-arrays", is_flag=True)
def command(
    scenario_file: Path | None, overrides: dict[str, Any], out, as_json, save_arrays
) -> None:
    """Recover a field on a network of caches."""
    experiment = prepare(read_scenario(scenario_file, overrides))
    folder = RunFolder.create(
        claim_folder(out, experiment.scenario.method), experiment, save_arrays
    )
    summary = execute(experiment, folder)
    click.echo(json.dumps(summary)) if as_json else print_summary(summary, folder.path)
