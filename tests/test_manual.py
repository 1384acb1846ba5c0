"""The manual's links lead somewhere, and its Python examples do what it says."""

import re
import runpy
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import cachenet.live.core.messages  # noqa: F401
from cachenet.sim.protocol.messages import KINDS, Notice
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import Scenario
from cachenet.sim.scenario.experiment import prepare
from tests.helpers import in_process

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_example(page):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    names = {"__name__": __name__}
    exec(code, names)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r'(?:\]\(|src=")([^)":]+)[)"]', page.read_text()):
        name, _, anchor = target.partition("#")
        linked = page.parent / name if name else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], target


def test_the_reference_pages_are_those_of_todays_code():
    for name, text in runpy.run_path(ROOT / "docs" / "generate.py")["pages"]().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "run `make docs`"


def test_the_site_builds_with_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_example_of_a_layout(tmp_path):
    page = (ROOT / "docs" / "layouts.md").read_text(encoding="utf-8")
    for kind, name in (("text", "log.csv"), ("toml", "log.toml")):
        (tmp_path / name).write_text(re.search(f"```{kind}\n(.*?)```", page, re.DOTALL)[1], "utf-8")
    shown = in_process("inspect", "log.csv", "--layout", "log.toml", cwd=tmp_path).stdout
    assert re.search(r"2024-01-31\S+ +7\.1\n", shown)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_example_of_a_study():
    assert run_example("studies.md")["means"]["runs"].tolist() == [2] * 4


def test_the_python_example():
    assert run_example("scenarios.md")["result"].estimates.shape == (3, 4, 4, 100)


def test_the_protocol_page_has_every_message_under_its_kind():
    page = (Path(__file__).parents[1] / "docs" / "protocol.md").read_text()
    listed = {(int(kind), name) for kind, name in re.findall(r"^\| (\d+) \| `(\w+)`", page, re.M)}
    kinds = [*enumerate(get_args(Notice), 1), *KINDS.items()]
    assert listed == {(number, kind.__name__) for number, kind in kinds}


def test_a_method_that_imports_the_interface_from_recovery():
    """The first release's manual taught these imports."""
    from cachenet.recovery.interface import Estimate, Exchange, Method
    from cachenet.recovery.payloads import numbers_of, pack_numbers

    @dataclass(frozen=True)
    class NearbyMean(Method):
        def solve(self, problem, task):
            own = task.samples.values.mean()
            heard = yield Exchange(
                send=dict.fromkeys(task.neighbours, pack_numbers(own)),
                expect=dict.fromkeys(task.neighbours, numbers_of(1)),
            )
            return Estimate(np.full(problem.size, np.mean([(own,), *heard.values()])))

    experiment = prepare(Scenario())
    samples = experiment.samples(0, experiment.truth(0))
    job = replace(experiment.job, method=NearbyMean())
    solution = InlineDriver(job).solve(0, samples)
    mean = np.mean([own.values for own in samples.values()])
    np.testing.assert_allclose(solution.estimates[2].field, mean)
    assert solution.ledger.totals()["overhead"] == 12 * (8 + 6)
