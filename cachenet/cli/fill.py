"""`cachenet fill`."""

import json
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from cachenet.base.progress import doing
from cachenet.base.text import counted
from cachenet.cli.display import print_labelled, progress_in_percent
from cachenet.cli.help import Option
from cachenet.cli.options import JSON, OUT, WITH_FLAG, SettingsCommand, scenario_options
from cachenet.files.disk import claim_folder
from cachenet.files.options import ReadOptions
from cachenet.study.tables import format_error
from cachenet.world.quantities import Quantity

if TYPE_CHECKING:
    from cachenet.filling.job import FillSummary

log = logging.getLogger(__name__)
_OF_RUNS = set(WITH_FLAG) - {"readings", "positions", *ReadOptions.model_fields}


@SettingsCommand(
    "fill",
    Option(
        "--quantity",
        "How the readings behave: plain numbers, degrees that wrap at 360, a total that only "
        "rises, or values written only when they change. To choose which readings, use --column. "
        "Default: plain, with a warning if in doubt.",
        click.Choice(get_args(Quantity)),
    ),
    Option("--at FILE", "Also estimate at these places: a file of ids and positions.", str),
    Option("--grid N", "Also estimate on a grid with N cells along its longer side."),
    Option("--seed SEED", "Decides which readings are hidden to measure the error. Default: 0."),
    *scenario_options(_OF_RUNS, "Only bounds=[LOW,HIGH], or a setting that has a flag here."),
    OUT,
    JSON,
    common="readings positions column step missing quantity at grid set out json",
).runs
def command(
    scenario_file: Path | None,
    overrides: dict[str, Any],
    out: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """It uses the whole series, and simulates no caches. To measure its error, it hides some
    readings in gaps like the file's own. From a scenario it takes only `bounds`, `seed`, and the
    files with the settings that read them.

    \b
    cachenet fill --readings readings.csv --positions sensors.csv --out filled
    cachenet fill --readings rh.csv --positions sensors.csv --set 'bounds=[0,100]' --grid 50
    """
    # SciPy and the reader are slow to import, and the help does without them.
    from cachenet.api.fills import prepare
    from cachenet.filling.folder import write_folder
    from cachenet.filling.job import execute

    job = prepare(scenario_file, {k: v for k, v in flags.items() if v is not None} | overrides)
    for note in job.dataset.notes:
        log.info("%s", note)
    for warning in job.dataset.warnings:
        log.warning("%s", warning)
    folder = claim_folder(out, "fill")
    with progress_in_percent("part") as show:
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
