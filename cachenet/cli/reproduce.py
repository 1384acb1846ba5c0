"""`cachenet reproduce`."""

import json
import logging
import math
import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from cachenet.cli.help import Command, Option
from cachenet.cli.measuring import JOBS, finish_sweep, resumable
from cachenet.cli.options import RESULTS
from cachenet.errors import InputError
from cachenet.files.disk import FORMAT, claim_folder
from cachenet.study.reproduce.claims import PaperClaim
from cachenet.study.reproduce.experiments import ALL_WINDOWS, FIGURES, Reproduction
from cachenet.study.reproduce.results import write_claims, write_figures
from cachenet.study.results import Results
from cachenet.study.reuse import claim_sweep
from cachenet.study.runner import Runner
from cachenet.study.training import require_jax

log = logging.getLogger(__name__)
DEEP_MINUTES = 10.0
_DEFAULT = Reproduction()


def _whole_option(usage: str, low: int, high: int, text: str) -> Option:
    default = getattr(_DEFAULT, usage.split()[0][2:].replace("-", "_"))
    return Option(usage, f"{text} Default: {default}.", click.IntRange(low, high))


@Command(
    "reproduce",
    Option("--only", "Run only this experiment.", click.Choice(list(FIGURES)), multiple=True),
    _whole_option("--deployments COUNT", 1, 500, "Random deployments at each point."),
    _whole_option("--windows K", 1, ALL_WINDOWS, "Windows per deployment, spread over its steps."),
    Option("--full", f"All {ALL_WINDOWS} windows, as in the paper. It takes hours.", default=None),
    _whole_option("--seed SEED", 0, 2**62, "Seed of the first deployment."),
    _whole_option("--max-rounds ROUNDS", 1, 2**62, "Most rounds of messages in a window."),
    Option("--deep", "Also train and test Deep CoSR-AA, which needs JAX.", default=None),
    Option("--budget MINUTES", f"Training time for --deep. Default: {DEEP_MINUTES:g}.", float),
    JOBS,
    *RESULTS,
).runs
def command(
    jobs: int | None, resume: Path | None, out: Path | None, as_json: bool, **choices: Any
) -> None:
    """It writes the figures and the verdicts into a folder. For a quick look:

    \b
    cachenet reproduce --only compression --deployments 2 --windows 1
    """
    given = {name: value for name, value in choices.items() if value not in (None, ())}
    if resume and (given or out):
        raise InputError("--resume takes the settings from the folder: leave out the others")
    plan = Reproduction.read(resume) if resume else _plan(**given)
    if plan.deep_minutes:
        require_jax()
    folder = resume or claim_folder(out, "reproduce")
    plan.write(folder)

    claims = write_figures(folder, plan, _run(folder, plan, jobs))
    write_claims(folder, claims)
    if plan.deep_minutes:
        from cachenet.study.reproduce.learned import reproduce_learned

        claims += reproduce_learned(folder, plan.deep_minutes, plan.seed)
        write_claims(folder, claims)
    if as_json:
        printed = {"format": FORMAT, **plan.model_dump(), "claims": list(map(asdict, claims))}
        click.echo(json.dumps(printed, indent=2))
    else:
        _print_claims(claims, plan, folder)


def _plan(
    only: tuple[str, ...] = _DEFAULT.studies,
    full: bool = False,
    deep: bool = False,
    budget: float | None = None,
    **sizes: Any,
) -> Reproduction:
    if full and sizes.setdefault("windows", ALL_WINDOWS) != ALL_WINDOWS:
        raise InputError("--full takes all the windows: leave out either it or --windows")
    if budget is not None and not deep:
        raise InputError("--budget is the training time of Deep CoSR-AA: add --deep")
    if budget is not None and not 0 < budget < math.inf:
        raise InputError(f"--budget {budget:g} is no training time: give a number above 0")
    return Reproduction(
        studies=only, deep_minutes=(budget or DEEP_MINUTES) if deep else None, **sizes
    )


def _run(folder: Path, plan: Reproduction, jobs: int | None) -> Results:
    runner = Runner(plan.study())
    with resumable("reproduce", folder):
        runner.check()
        sweep = claim_sweep(folder / "sweep", runner, resume=True)
        sweep.jobs = jobs
        results = finish_sweep(runner, sweep)
    if stopped := sum(len(point.runs) - point.converged for point in results.points):
        log.warning(
            "%d of %d runs had a window that did not converge: see %s",
            *(stopped, len(results.runs), sweep.path / "runs.csv"),
        )
    return results


def _print_claims(claims: Sequence[PaperClaim], plan: Reproduction, folder: Path) -> None:
    indent, width = " " * 15, min(max(shutil.get_terminal_size().columns, 60), 100)
    for claim in claims:
        verdict, colour = ("holds", "green") if claim.holds else ("does not hold", "red")
        lines = [claim.statement, f"measured: {claim.measured}"]
        if claim.criterion:
            lines.append(f"test: {claim.criterion}")
        text = "\n".join(
            textwrap.fill(line, width, initial_indent=indent, subsequent_indent=indent)
            for line in lines
        )
        click.echo(click.style(verdict.ljust(len(indent)), colour, bold=True) + text.lstrip())
    held = sum(claim.holds for claim in claims)
    click.echo(f"\n{held} of {len(claims)} claims hold, over {plan.extent}.\nresults: {folder}")
