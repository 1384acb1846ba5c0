"""`cachenet fill`."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from cachenet.base.progress import doing
from cachenet.base.text import counted
from cachenet.cli.display import print_labelled, progress
from cachenet.cli.options import json_option, out_option, scenario_options
from cachenet.files.disk import claim_folder
from cachenet.files.options import ReadOptions
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.settings import built_in_settings
from cachenet.study.tables import format_error
from cachenet.world.quantities import Quantity

if TYPE_CHECKING:
    from cachenet.filling.job import FillSummary

log = logging.getLogger(__name__)
_FLAGS = {"readings", "positions", *ReadOptions.model_fields}
_PARTS = 100


@click.command("fill")
@scenario_options(without={*Scenario.model_fields, *built_in_settings()} - _FLAGS)
@click.option(
    "--quantity",
    type=click.Choice(get_args(Quantity)),
    help="What the readings are: degrees that wrap at 360, a total that only rises, or values "
    "that are written only when they change. Default: plain, with a warning if in doubt.",
)
@click.option("--at", metavar="FILE", help="Also estimate at these places: ids and positions.")
@click.option(
    "--grid", metavar="N", help="Also estimate on a grid with N cells along its longer side."
)
@click.option("--seed", metavar="SEED", help="Decides which readings are hidden. Default: 0.")
@out_option
@json_option
def command(
    scenario_file: Path | None,
    overrides: dict[str, Any],
    out: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Fill the gaps of your readings from the whole series, with error bars.

    No caches are simulated. It hides some readings in gaps like the file's own, and tells you its
    error on those. Of the settings, it takes `bounds` and those for reading files.

    \b
    cachenet fill --readings readings.csv --positions sensors.csv --out filled
    cachenet fill --readings rh.csv --positions sensors.csv --set 'bounds=[0,100]' --grid 50
    """
    # SciPy and the reader are slow to import, and `cachenet --help` imports every command.
    from cachenet.api.fills import prepare
    from cachenet.filling.folder import write_folder
    from cachenet.filling.job import execute

    job = prepare(scenario_file, {k: v for k, v in flags.items() if v is not None} | overrides)
    for note in job.dataset.notes:
        log.info("%s", note)
    for warning in job.dataset.warnings:
        log.warning("%s", warning)
    folder, done = claim_folder(out, "fill"), 0
    with progress("part", _PARTS) as advance:

        def show(share: float, words: str) -> None:
            nonlocal done
            while done < round(share * _PARTS):
                done += 1
                advance(words)

        finished = execute(job, show)
    with doing("writing the results"):
        write_folder(folder, finished)
    for warning in finished.summary["warnings"][len(job.dataset.warnings) :]:
        log.warning("%s", warning)
    if as_json:
        click.echo(json.dumps(finished.summary, indent=2))
    else:
        print_labelled(_rows(finished.summary) | {"results": str(folder)})


def _rows(summary: "FillSummary") -> dict[str, str]:
    cells, data = summary["cells"], summary["data"]

    def row(error: float, words: str) -> str:
        return f"{format_error(error):<10} {words}"

    rows = {
        "filled": f"{cells['filled']:<10,} cells of {counted(summary['sensors'], 'sensor')} at "
        f"{counted(data['steps'], 'step')}, as {summary['quantity']} readings"
    }
    if score := summary["score"]:
        shares = (f"{share:.0%} {name}" for name, share in summary["blend"].items() if share)
        rows |= {
            "MAE": row(score["mae"], f"expected in the gaps; RMSE {format_error(score['rmse'])}"),
            "trial": row(score["trial"]["mae"], f"MAE on {score['hidden']:,} hidden readings"),
            "  line": row(score["line"]["mae"], "with a straight line"),
            "  idw": row(score["idw"]["mae"], "by inverse distance"),
            "blend": ", ".join(shares),
        }
    if left_out := summary["place_score"]:
        idw = format_error(left_out["idw"]["mae"])
        rows["places"] = row(left_out["mae"], f"MAE at a sensor left out; {idw} by idw")
    if cells["flagged"]:
        rows["flagged"] = f"{cells['flagged']:<10,} readings look faulty; flags.csv lists them"
    return rows | {"time": f"{summary['seconds']:.2f} s"}
