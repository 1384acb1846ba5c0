"""`cachenet compose`, read back as Compose would read it."""

import re
import tomllib

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from cachenet.errors import InputError, RunError
from cachenet.sim.deploy.compose import compose_file
from cachenet.sim.deploy.container import as_on_the_host
from cachenet.sim.scenario import build_scenario, read_scenario, to_toml
from tests.helpers import cachenet, in_process
from tests.sim.deploy.support import ROOT, call


def expanded(text):
    """What Compose makes of a value, which must name no variable."""
    assert "$" not in text.replace("$$", "")
    return text.replace("$$", "$")


def services_of(scenario):
    return yaml.load(compose_file(scenario, ROOT), yaml.CSafeLoader)["services"]


def test_the_committed_file_is_the_default_output(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    call("compose")
    assert capsys.readouterr().out == (ROOT / "docker-compose.yml").read_text()


@pytest.mark.parametrize(
    ("start", "extras"),
    [(b"PAR1", "parquet,"), (b"CDF\x01", "netcdf,"), (b"time,a\n", ""), (b"PK\x03\x04", "")],
    ids=["parquet", "netcdf", "text", "workbook"],
)
def test_the_image_gets_the_extra_that_the_data_needs(tmp_path, start, extras):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "readings").write_bytes(start)
    text = compose_file(build_scenario({"readings": str(tmp_path / "data")}), tmp_path)
    arguments = yaml.safe_load(text)["services"]["coordinator"]["build"]["args"]
    assert arguments["EXTRAS"] == extras + "${CACHENET_EXTRAS:-}"


def test_each_cache_has_a_container_and_one_image_is_built():
    services = services_of(build_scenario({"edges": [[0, 1], [1, 2], [2, 3], [3, 4]]}))
    ids = [each["command"][2] for name, each in services.items() if name != "coordinator"]
    assert ids == list("01234")
    assert [name for name, each in services.items() if "build" in each] == ["coordinator"]
    assert len({each["image"] for each in services.values()}) == 1
    assert not any("ports" in each for each in services.values())


@given(st.text(st.sampled_from("$'\"\\ #:{}\n") | st.characters(codec="utf-8"), min_size=1))
def test_text_stays_text(text):
    settings = {"readings": [f"/a/{text}.csv"], "positions": "/b", "column": text, "history": 3}
    scenario = build_scenario(settings | {"overlap": 1e-7, "skip_unplaced": True})
    coordinator = services_of(scenario)["coordinator"]
    stored = tomllib.loads(expanded(coordinator["environment"]["CACHENET_SCENARIO"]))
    assert build_scenario(stored) == scenario
    mounts = [each for each in coordinator["volumes"] if isinstance(each, dict)]
    assert {expanded(each["source"]) for each in mounts} == {*scenario.readings, "/b"}
    assert all(each["target"] == each["source"] and each["read_only"] for each in mounts)


def test_an_installed_method_is_mounted_as_its_file(entry_point, tmp_path):
    written = yaml.safe_load(cachenet("compose", "--method", entry_point).stdout)
    coordinator, file = written["services"]["coordinator"], tmp_path / "site" / "nearby.py"
    stored = tomllib.loads(coordinator["environment"]["CACHENET_SCENARIO"])
    assert stored["method"] == f"{file}:NearbyMean"
    assert coordinator["volumes"][-1]["source"] == str(file)


def test_a_stored_scenario_moves_with_the_project(tmp_path, own_method):
    inside = {"readings": [tmp_path / "a.csv", "/mounted/b.csv"], "positions": tmp_path / "c.csv"}
    scenario = build_scenario(inside | {"method": f"{own_method}:NearbyMean", "history": 3})
    stored = as_on_the_host(scenario, tmp_path / "runs" / "one", tmp_path)
    assert (stored.readings, stored.history) == (("../../a.csv", "/mounted/b.csv"), 3)
    assert str(tmp_path) not in to_toml(stored)
    (tmp_path / "runs" / "one").mkdir(parents=True)
    (path := tmp_path / "runs" / "one" / "scenario.toml").write_text(to_toml(stored))
    assert read_scenario(path, {}) == scenario


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        (["/absent/scenario.toml"], "The container sees only"),
        (["--method", "/absent/mine.py"], "The container sees only"),
        (["--out", "elsewhere"], "give --out runs/NAME"),
    ],
)
def test_a_container_explains_what_it_cannot_see(tmp_path, monkeypatch, options, hint):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=hint):
        call("coordinator", "--containers", 4, *options)


def test_the_coordinator_puts_a_users_method_on_the_volume(tmp_path, monkeypatch, own_method):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("cachenet.sim.deploy.container.SHARED_PLUGIN", tmp_path / "shared.py")
    alone = ["--bind", "127.0.0.1:0", "--set", "startup_timeout=0.1"]
    with pytest.raises(RunError, match="did not reach"):
        call("coordinator", "--containers", 4, "--method", own_method, *alone)
    assert (tmp_path / "shared.py").read_bytes() == own_method.read_bytes()


def test_a_scenario_too_long_for_the_environment_is_refused():
    scenario = build_scenario({"coverage": [list(range(30_000))]})
    with pytest.raises(InputError, match="CACHENET_ARGS"):
        compose_file(scenario, ROOT)


def test_a_file_saved_elsewhere_finds_the_dockerfile_and_is_never_overwritten(tmp_path):
    path = tmp_path / "new" / "compose.yml"
    call("compose", "--out", path)
    written = path.read_text()
    build = yaml.safe_load(written)["services"]["coordinator"]["build"]
    assert (path.parent / build["context"] / build["dockerfile"]).is_file()
    with pytest.raises(InputError, match="exists"):
        call("compose", "--caches", 2, "--out", path)
    assert path.read_text() == written


def test_a_scenario_that_cannot_run_is_refused():
    done = in_process("compose", "--anchors", 1000, status=2)
    assert re.fullmatch(r"error: .*anchors.*\n", done.stderr)
    assert not done.stdout
