"""A user's method enters by a file, a class or an entry point, and brings its own settings."""

import hashlib
import json
import os
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from cachenet import InputError, run
from cachenet.methods import class_for_cache
from cachenet.plugin import Estimate, Exchange, Method, numbers_of, pack_numbers
from cachenet.recovery.options import Code
from tests.helpers import cachenet, in_process, rows_of, summary_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXAMPLES = Path(__file__).parents[2] / "examples"
LEVEL = """
from __future__ import annotations
from dataclasses import dataclass
import numpy as np
from cachenet.plugin import Estimate, Method, setting

@dataclass(frozen=True)
class Level(Method):
    uses_prior = False
    level: float = setting(1.0, "The one value.", ge=0)
    rho: str = "text"

    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, self.level))
"""
SECOND = "\nclass Other(Level):\n    pass\n"


@pytest.fixture
def level(tmp_path):
    (tmp_path / "level.py").write_text(LEVEL)
    return tmp_path / "level.py"


def quick(method, **settings):
    return run(method=method, **{"windows": 1, "backend": "inline"} | settings)


def test_a_file_runs_on_processes_and_its_folder_repeats(level, tmp_path):
    done = cachenet(
        "run",
        "--method",
        "level.py",
        "--set",
        "level=3",
        "--windows",
        1,
        "--out",
        "a",
        cwd=tmp_path,
    )
    assert f"running the code in {level}" in done.stderr
    assert {row["7"] for row in rows_of(tmp_path / "a" / "field.csv")} == {"3.0"}
    summary = summary_of(tmp_path / "a")
    assert (summary["method"], summary["prior"]) == ("level", "own")
    assert summary["code"]["sha256"] == hashlib.sha256(level.read_bytes()).hexdigest()
    assert (run(tmp_path / "a" / "scenario.toml", backend="inline").field == 3).all()


def test_a_scenario_names_its_method_from_its_own_folder(level, tmp_path):
    (tmp_path / "s.toml").write_text('method = "level.py:Level"\nlevel = 4\nrho = "mine"\n')
    result = run(tmp_path / "s.toml", windows=1, backend="inline")
    assert (result.field == 4).all()
    assert result.summary["method"] == "Level"


def test_a_local_class_reaches_the_cache_processes():
    offset = 0.25

    @dataclass(frozen=True)
    class Numbers(Method):
        factor: int = 1

        def solve(self, problem, task):
            heard = yield Exchange(
                dict.fromkeys(task.neighbours, pack_numbers(task.cache)),
                dict.fromkeys(task.neighbours, numbers_of(1)),
            )
            return Estimate(np.full(problem.size, self.factor * np.sum([*heard.values()]) + offset))

    result = run(method=Numbers, factor=2, windows=1)
    assert result.estimates[0, :, 0, 0].tolist() == [12.25, 10.25, 8.25, 6.25]


def test_an_entry_point_is_found_by_its_name(level, tmp_path):
    metadata = tmp_path / "mine-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[cachenet.methods]\nflat = level:Level\n")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    cachenet(
        "run",
        "--method",
        "flat",
        "--set",
        "level=2",
        "--windows",
        1,
        "--out",
        tmp_path / "a",
        env=environment,
    )
    assert summary_of(tmp_path / "a")["method"] == "flat"
    assert rows_of(tmp_path / "a" / "field.csv")[0]["0"] == "2.0"


def test_a_method_written_for_the_first_release_configures_itself():
    from cachenet.recovery.interface import Estimate, Method

    @dataclass(frozen=True)
    class Released(Method):
        total: float
        window: int

        @classmethod
        def configure(cls, scenario, problem, graph):
            return cls(scenario.rho + scenario.rho_factor, scenario.window)

        def solve(self, problem, task):
            yield from ()
            return Estimate(np.full(problem.size, self.total + self.window))

    assert (quick(Released, rho=100).field == 106).all()


def test_settings_lists_a_files_own(level):
    listed = in_process("settings", "--method", level).stdout
    assert "# The one value.\nlevel = 1.0" in listed
    assert tomllib.loads(listed)["rho"] == "text"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"level": -1}, "level = -1: should be greater than or equal to 0. The one value."),
        ({"level": True}, "should be a number"),
        ({"level": "nan"}, "finite"),
        ({"levle": 1}, "did you mean 'level'"),
    ],
)
def test_its_settings_are_checked(level, settings, message):
    with pytest.raises(InputError, match=message):
        quick(level, **settings)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "holds no method"),
        ("def broken(:", "SyntaxError"),
        ("import absent_library", "only what is installed on every host"),
        ("raise SystemExit", "SystemExit"),
        (LEVEL + SECOND, "holds the methods Level, Other: choose one"),
        (LEVEL.replace("yield from ()", "pass"), "a generator"),
        (LEVEL.replace("@dataclass(frozen=True)", ""), "is no dataclass"),
        (LEVEL.replace("rho: str", "seed: str"), "a field called seed"),
        (LEVEL.replace("level: float = setting(1.0,", "level: float  # "), "no default for level"),
        (LEVEL + "import cachenet\ncachenet.run(method=Level)", "starts a run as it is loaded"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, source, message):
    (tmp_path / "bad.py").write_text(source)
    with pytest.raises(InputError, match=message):
        quick(tmp_path / "bad.py")


def test_a_file_cannot_pass_for_one_of_ours(tmp_path):
    (tmp_path / "flood.py").write_text(LEVEL)
    assert quick(tmp_path / "flood.py").summary["method"] == "own-flood"


def test_a_cache_runs_no_file_but_the_coordinators(level, tmp_path):
    code = Code("/elsewhere/level.py", hashlib.sha256(level.read_bytes()).hexdigest())
    assert class_for_cache("level", code, level).__name__ == "Level"
    marker = tmp_path / "ran"
    level.write_text(f"open({str(marker)!r}, 'w')\n{LEVEL}")
    with pytest.raises(InputError, match="differs from the coordinator's"):
        class_for_cache("level", code, level)
    with pytest.raises(InputError, match=r"--plugin level\.py"):
        class_for_cache("level", Code(str(level), code.digest), None)
    assert not marker.exists()


def test_compare_gives_each_method_its_own_settings(level, tmp_path):
    arguments = (
        "--methods",
        f"cosr-aa,{level}",
        "--set",
        "level=2",
        "--set",
        "rho=5",
        "--windows",
        1,
    )
    done = in_process("compare", *arguments, "--out", tmp_path / "c", "--json")
    assert json.loads(done.stdout)["methods"] == ["cosr-aa", "level"]
    assert "no effect" not in done.stderr
    ours, theirs = (
        tomllib.loads((tmp_path / "c" / name / "scenario.toml").read_text())
        for name in ("cosr-aa", "level")
    )
    assert (ours["rho"], "level" in ours, theirs["rho"], theirs["level"]) == (5.0, False, "5", 2.0)


@pytest.mark.system
def test_a_sweep_takes_a_file_to_its_workers_and_notices_a_change(level, tmp_path):
    arguments = (
        "--vary",
        f"method=flood,{level}",
        "--vary",
        "level=0,1",
        "--seeds",
        1,
        "--windows",
        1,
    )
    cachenet("sweep", *arguments, "--jobs", 2, "--out", tmp_path / "s")
    rows = rows_of(tmp_path / "s" / "runs.csv")
    assert [(row["method"], row["level"]) for row in rows] == [
        ("flood", ""),
        ("level", "0.0"),
        ("level", "1.0"),
    ]
    assert float(rows[1]["nmse"]) == 1 != float(rows[2]["nmse"])
    level.write_text(LEVEL + "# edited")
    assert "reused 3 of 3" in in_process("sweep", "--resume", tmp_path / "s").stderr
    level.write_text(LEVEL.replace("self.level))", "0 * self.level))"))
    assert "reused 1 of 3" in cachenet("sweep", "--resume", tmp_path / "s").stderr
    assert [float(row["nmse"]) for row in rows_of(tmp_path / "s" / "runs.csv")[1:]] == [1, 1]


def test_a_bug_prints_its_own_traceback_and_the_cache(level, tmp_path):
    level.write_text(LEVEL.replace("self.level))", "1 / (task.cache - 2)))"))
    command = [sys.executable, "-m", "cachenet", "run", "--method", level, "--out", tmp_path / "a"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert f'File "{level}", line 15, in solve' in done.stderr
    assert "failed in cache 2: ZeroDivisionError" in done.stderr.splitlines()[-1]


def test_the_example_without_state_is_inverse_distance_weighting():
    result = quick(EXAMPLES / "nearby_samples.py", power=2, graph="line", hops=3, windows=2)
    idw = result.summary["yardsticks"]["idw"]["field_rmse"]
    assert result.summary["field_rmse"] == pytest.approx(idw, rel=1e-5)


def test_the_example_with_state_learns():
    result = quick(EXAMPLES / "running_offsets.py", windows=60)
    assert result.summary["field_rmse"] < 0.9 * result.summary["yardsticks"]["mean"]["field_rmse"]
    assert 0.85 < result.summary["cover"] < 1
