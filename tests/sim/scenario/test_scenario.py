"""Scenario files, and what bad input is told."""

from pathlib import Path

import pytest

from cachenet import InputError
from cachenet.sim.scenario import Scenario, read_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.sim.scenario.settings import built_in_settings
from tests.helpers import cachenet, in_process

TOPOLOGIES = Path(__file__).parents[3] / "topologies"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("anchros = 3", "did you mean 'anchors'"),
        ("edges = [[0, 1], [2, 3]]", "disconnected"),
        ("edges = [[0, 0]]", "two different caches"),
        ("graph = 'geometric'\nradius = 1", "leaves the graph disconnected"),
        ("sensors = 4\ncoverage = [[0, 1], [1, 2]]", "no cache covers sensor '3'"),
        ("measurements = 26", "use at most 25"),
        ("anchors = 51", "use at most 50"),
        ("window = 200", "longer than the data"),
        ("steps = 20\nstart = 19", "leaves no room"),
        ("steps = 20\nwindows = 18", "room for 17"),
        ("sensors = 99", "use 81 or 100"),
        ("sensors = 250000\nwindow = 17", "use at most 16"),
        ("caches = 101", "more than the 100 sensors"),
        ("caches = 0", "caches = 0: should be greater than or equal to 1"),
        ("caches = true", "should be a number"),
        ("rho = nan", "finite"),
        ("method = 'admm'", "'cosr-aa'"),
        ("readings = 'a.csv'", "add --positions"),
        ("[network]\ncaches = 2", "no tables"),
        ("caches: 4", "not valid TOML"),
        ("format = 2", "upgrade cachenet"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    (tmp_path / "a.csv").write_text("time,a,b\n0,1,2\n1,3,4\n")
    with pytest.raises(InputError, match=message):
        prepare(read_scenario(tmp_path / "s.toml", {}))


@pytest.mark.parametrize(
    "arguments",
    [["--set", "cashes=2"], ["--anchors", 99], ["--wndow", 3], ["absent.toml"], ["--resume", "x"]],
)
def test_bad_input_is_one_line_and_leaves_nothing(tmp_path, arguments):
    command = cachenet if arguments[0] == "--set" else in_process
    done = command("run", *arguments, cwd=tmp_path, status=2)
    assert done.stderr.startswith("error: ") and done.stderr.count("\n") == 1
    assert not done.stdout and not list(tmp_path.iterdir())


def test_flags_override_the_file(tmp_path):
    (tmp_path / "s.toml").write_text("seed = 3\nedges = [[0, 1]]\nwindow = 2")
    scenario = read_scenario(tmp_path / "s.toml", {"seed": "4", "graph": "ring"})
    assert (scenario.seed, scenario.edges, scenario.window) == (4, None, 2)


def test_defaults_shrink_to_fit():
    scenario = prepare(read_scenario(None, {"caches": 25})).scenario
    assert (scenario.measurements, scenario.anchors) == (4, 8)


@pytest.mark.parametrize(
    ("name", "caches", "edges"),
    [
        ("paper-2", 2, 1),
        ("paper-4", 4, 6),
        ("paper-10", 10, 45),
        ("ring", 4, 4),
        ("grid-16", 16, 24),
    ],
)
def test_the_example_topologies(name, caches, edges):
    graph = prepare(read_scenario(TOPOLOGIES / f"{name}.toml", {})).job.graph
    assert (len(graph.caches), len(graph.edges)) == (caches, edges)


def test_the_own_data_topology_runs_as_its_comment_says(tmp_path):
    (tmp_path / "topologies").mkdir()
    scenario = tmp_path / "topologies" / "own-data.toml"
    scenario.write_bytes((TOPOLOGIES / scenario.name).read_bytes())
    in_process("generate", "--out", "example", cwd=tmp_path)
    done = in_process("run", scenario, "--windows", 2, "--backend", "inline", cwd=tmp_path)
    assert "converged" in done.stdout


def test_the_list_of_settings_is_a_scenario_of_the_defaults(tmp_path):
    listed = in_process("settings").stdout
    (tmp_path / "all.toml").write_text(listed, encoding="utf-8")
    read, defaults = read_scenario(tmp_path / "all.toml", {}), Scenario().for_methods()
    assert read.model_dump() == {name: getattr(defaults, name) for name in read.model_dump()}
    assert all(f"{name} =" in listed for name in built_in_settings())
    assert all(f"{name} =" in listed for name in Scenario.model_fields)
