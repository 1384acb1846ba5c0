"""Studies that grow, held against the same studies run afresh."""

import json
import logging
import re
import sys

import pytest

import cachenet
from cachenet.errors import InputError, RunError
from cachenet.sim.scenario.study_file import read_study
from cachenet.study.plan import plan_sweep
from tests.helpers import rows_of, without_times

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TINY = {"sensors": 9, "caches": 2, "window": 2, "windows": 1, "prior": "gaussian", "jobs": 1}
TABLES = ("sweep.csv", "runs.csv", "tuning.csv", "traces.csv")
PLUG_IN = '''
from dataclasses import dataclass
import numpy as np
from cachenet.plugin import Estimate, Method

FACTOR = 1.0

@dataclass(frozen=True)
class Scaled(Method):
    """Guesses the mean."""
    uses_prior = False
    lam: float = 1.0
    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, FACTOR * self.lam * task.samples.values.mean()))
'''


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(PLUG_IN)
    return tmp_path / "mine.py"


@pytest.fixture
def solved(tmp_path):
    """Sweep into one folder, and give how many runs that took."""

    def sweep(**given):
        def lines():
            return sum(p.read_bytes().count(b"\n") for p in (tmp_path / "out").glob("*.jsonl"))

        before = lines()
        cachenet.sweep(out=tmp_path / "out", **TINY | {"seeds": 1} | given)
        return lines() - before

    return sweep


def tables_in(folder):
    return {name: without_times(folder / name) for name in TABLES if (folder / name).exists()}


def test_a_renamed_extended_and_interrupted_study_is_as_one_run_afresh(tmp_path, mine, solved):
    ours = {"label": "ours", "method": mine, "tune": {"lam": [0.5, 1]}}
    first = {"entries": [ours, {"method": "local"}], "vary": {"measurements": [2]}, "trace": True}
    assert solved(**first) == 6 + 2

    renamed = ours | {"label": "new", "tune": {"lam": [2, 1, 0.5]}}
    grown = {"entries": [{"method": "flood"}, renamed], "vary": {"measurements": [3, 2]}}
    grown |= {"seeds": 2, "target": 0.5}
    assert solved(**grown) == (18 + 8) - (6 + 1)
    journal = tmp_path / "out" / "runs.jsonl"
    journal.write_bytes(journal.read_bytes()[:-10])
    assert solved(**grown) == 1
    cachenet.sweep(out=tmp_path / "fresh", **TINY, **grown)
    assert tables_in(tmp_path / "out") == tables_in(tmp_path / "fresh")

    assert solved(**first) == 0
    assert solved(method="local", measurements=2, trace=True) == 0
    assert not (tmp_path / "out" / "tuning.csv").exists()


def test_the_command_says_how_many_it_reused(tmp_path, invoke, caplog):
    caplog.set_level(logging.INFO, "cachenet")
    flags = TINY | {"method": "local", "out": tmp_path}
    invoke("sweep", seeds=2, **flags)
    # The default, once it is spelled out, is still the same run.
    invoke("sweep", vary="measurements=2,4", seeds=3, **flags)
    assert "reused 2 of 6 runs" in caplog.text


def test_only_a_change_in_what_a_method_does_runs_it_again(tmp_path, mine, solved):
    def after(text, file=mine):
        file.write_text(text)
        return solved(entries=[{"method": f"{file}:Scaled"}, {"method": "local"}])

    assert after(PLUG_IN) == 2
    assert after(PLUG_IN.replace("the mean", "more").replace("\nFACTOR", "# Why.\n\nFACTOR")) == 0
    assert after(f"{PLUG_IN}\nclass Other(Scaled): pass\nif __name__ == '__main__': 1") == 0
    assert after(PLUG_IN, tmp_path / "moved.py") == 0
    assert after(PLUG_IN.replace("FACTOR = 1.0", "FACTOR = 2.0")) == 1
    assert after(PLUG_IN) == 0


def test_a_module_that_the_method_imports_is_part_of_its_code(tmp_path, mine, solved, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    mine.write_text(PLUG_IN.replace("FACTOR = 1.0", "from my_factor import FACTOR"))
    for text, runs in (("FACTOR = 1", 1), ("FACTOR = 1  # Why.", 0), ("FACTOR = 0.0", 1)):
        (tmp_path / "my_factor.py").write_text(text)
        assert solved(method=mine) == runs
    assert rows_of(tmp_path / "out" / "sweep.csv")[0]["nmse_mean"] == "1.0"
    del sys.modules["my_factor"]


@pytest.mark.parametrize("module", ["__main__", "types"])
def test_a_class_without_a_file_is_known_by_its_code(solved, module):
    def after(text):
        exec(text, cells := {"__name__": module})
        return solved(method=cells["Scaled"]) + solved(method=cells["Scaled"])

    assert after(PLUG_IN) == 1
    assert after("# Why.\n\nOTHER = 3" + PLUG_IN.replace("the mean", "more")) == 0
    assert after(PLUG_IN.replace("FACTOR = 1.0", "FACTOR = 2.0")) == 1
    assert after(PLUG_IN.replace("float = 1.0", "float = 2.0")) == 1
    assert after(PLUG_IN.replace(".mean()", ".max()")) == 1


def test_a_class_follows_a_global_that_was_changed_after_a_sweep(tmp_path, solved):
    exec(PLUG_IN, cells := {"__name__": "__main__"})
    assert solved(method=cells["Scaled"]) == 1
    cells["FACTOR"] = 0.0
    assert solved(method=cells["Scaled"]) == 1
    assert rows_of(tmp_path / "out" / "sweep.csv")[0]["nmse_mean"] == "1.0"


def test_changed_data_runs_only_its_own_points_again(tmp_path, own_data, solved):
    files = [own_data(stem=stem)["readings"] for stem in ("north", "south", "past")]
    given = {"method": "local", "positions": own_data()["positions"]}
    given["entries"] = [{"label": "a", "readings": files[0]}, {"label": "b", "readings": files[1]}]
    given["entries"] += [{"label": "c", "readings": files[0], "history": files[2]}]
    files[1].write_text(files[1].read_text().replace("\n1,", "\n1,1"))
    assert solved(**given) == 3
    files[0].write_text(files[0].read_text() + "\n")
    assert solved(**given) == 0
    for file in files[1:]:
        file.write_text(file.read_text().replace("\n2,", "\n2,1"))
        assert solved(**given) == 1


def test_a_file_of_conditions_is_known_by_its_rows(tmp_path, solved):
    file = tmp_path / "conditions.csv"
    for rows, runs in (("0,1,0.5\n", 1), ("\n0,1,0.5\r\n\n", 0), ("0,1,0.6\n", 1)):
        file.write_text(f"from,to,loss\n{rows}")
        assert solved(method="flood", conditions=file) == runs


def test_a_method_that_is_edited_during_the_sweep_is_not_mixed_in(mine, solved):
    edit = "open(__file__, 'a').write('FACTOR = 2.0\\n'); yield from ()"
    mine.write_text(PLUG_IN.replace("yield from ()", edit))
    with pytest.raises(RunError, match=r"seed=1: its method's code .* has changed"):
        solved(method=mine, seeds=2)


def test_another_version_counts_only_on_a_resume(tmp_path, solved, invoke, caplog):
    def as_by_an_earlier_version():
        for name in ("sweep.json", "runs.jsonl"):
            file = tmp_path / "out" / name
            file.write_text(file.read_text().replace(f'"{cachenet.__version__}"', '"0.0.1"'))

    assert solved(method="local") == 1
    as_by_an_earlier_version()
    assert solved(method="local") == 1
    as_by_an_earlier_version()
    invoke("sweep", resume=tmp_path / "out")
    assert "was begun by cachenet 0.0.1" in caplog.text
    assert solved(method="local") == 0


def test_a_bad_option_leaves_the_folder_as_it_was(tmp_path, solved):
    solved(method="local")
    before = {file: file.read_bytes() for file in (tmp_path / "out").iterdir()}
    for bad in ({"vary": {"measurements": [2, 99]}}, {"table": "mean"}, {"target": -1}):
        with pytest.raises(InputError):
            solved(method="local", **bad)
    assert {file: file.read_bytes() for file in (tmp_path / "out").iterdir()} == before


@pytest.mark.parametrize(
    ("tune", "advice"),
    [([0.1, 0.5], "lam=0.5 .* larger"), ([3, 2], "lam=2.0 .* smaller"), ([0.5, 1, 2], None)],
)
def test_a_winner_at_the_edge_of_its_grid_is_reported(tmp_path, mine, recwarn, tune, advice):
    entries = [{"method": mine, "tune": {"lam": tune}}]
    cachenet.sweep(entries=entries, seeds=1, out=tmp_path / "out", **TINY)
    stored = json.loads((tmp_path / "out" / "sweep.json").read_text())["warnings"]
    cells = [row["warning"] for row in rows_of(tmp_path / "out" / "tuning.csv") if row["warning"]]
    said = [str(each.message) for each in recwarn if "edge" in str(each.message)]
    assert stored == said == [f"mine: {cell}" for cell in cells]
    assert len(said) == bool(advice)
    assert all(re.search(advice, each) for each in said)


@pytest.mark.parametrize(
    ("field", "values", "ends"),
    [
        ("float = setting(1.0, '', ge=0, le=1)", [0, 0.5, 1], []),
        ("float = setting(1.0, '', ge=0, le=1)", [0.99, 0.01], [0.01, 0.99]),
        ("float = setting(1.0, '', gt=0, lt=2)", [0.01, 1.9], [0.01]),
        ("int | None = setting(None, '', gt=0)", [1, 4, "none"], [4]),
        ("Literal[16, 32, 64] = 64", [16, 32], [32]),
        ("str = 'a'", ["a", "b"], []),
        ("bool = True", [True, False], []),
    ],
)
def test_the_edge_of_the_valid_range_is_no_edge_of_the_grid(mine, field, values, ends):
    imports = "from typing import Literal\nfrom cachenet.plugin import setting\n"
    mine.write_text(imports + PLUG_IN.replace("float = 1.0", field))
    entries = [{"method": mine, "tune": {"lam": values, "max_rounds": [1, 5]}}]
    (point,) = plan_sweep(read_study(None, {}, {}, 1, entries)).points
    assert point.grid_ends == {"lam": ends, "max_rounds": [5]}
