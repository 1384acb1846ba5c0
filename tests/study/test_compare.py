import json
from pathlib import Path

import click
import pytest
from matplotlib.image import imread

import cachenet
from cachenet.errors import InputError
from cachenet.methods import RIVALS, built_in_names
from cachenet.study.run_folder import RunFolder
from tests.helpers import rows_of, summary_of, without_times

SMALL = {"sensors": 16, "caches": 2, "measurements": 3, "window": 2, "windows": 2, "seed": 3}


def test_every_method_that_fits_gives_what_it_gives_alone(tmp_path, invoke, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO", "cachenet")
    printed = invoke("compare", "--json", **SMALL)
    (folder,) = (tmp_path / "runs").iterdir()
    index = json.loads(printed)
    assert index == json.loads((folder / "compare.json").read_text())
    assert (index["format"], index["status"], index["error"]) == (1, "finished", "nmse")
    assert list(index["skipped"]) == ["deep"]
    assert f"skipped deep: {index['skipped']['deep']}" in caplog.text

    rows = rows_of(folder / "compare.csv")
    assert [row["method"] for row in rows] == [
        name for name in built_in_names() if name not in ("deep", *RIVALS)
    ]
    for row in rows:
        alone = cachenet.run(method=row["method"], backend="inline", **SMALL).summary
        assert float(row["nmse"]) == pytest.approx(alone["nmse"], rel=1e-9)
        assert float(row["field_rmse"]) == pytest.approx(alone["field_rmse"], rel=1e-9)
        assert int(row["overhead"]) == alone["bytes"]["overhead"]
        assert summary_of(folder / row["method"])["backend"] == "inline"
        # 2 caches × 3 samples × 3 steps; a cache holds 2 steps of its own, or of both.
        # `kalman` keeps all 3 steps of both caches.
        assert row["readings_sent"] == "18"
        assert row["readings_stored"] == {"flood": "12", "kalman": "18"}.get(row["method"], "6")
    assert imread(folder / "error-against-bytes.png").std() > 0


def test_processes_count_the_same_bytes_on_own_data(tmp_path, invoke, own_data):
    settings = own_data() | {"caches": 2, "windows": 2}
    out = tmp_path / "out"
    printed = invoke("compare", methods="flood, local", backend="processes", out=out, **settings)
    header, flood, local = (line.split() for line in printed.splitlines()[:3])
    assert header[2:4] == ["cache", "RMSE"]
    assert (flood[0], local[0]) == ("flood", "local")

    inline = cachenet.run(method="flood", backend="inline", **settings).summary
    stored = summary_of(out / "flood")
    assert float(flood[2]) == pytest.approx(inline["rmse"], rel=1e-3)
    assert stored["backend"] == "processes"
    assert stored["bytes"]["overhead"] == inline["bytes"]["overhead"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"methods": "flod"}, "unknown method 'flod'.*flood"),
        ({"methods": "flood,flood"}, r"two methods are called flood.*\[\[entry]]"),
        ({"methods": "local,deep"}, "model"),
        ({"model": "absent.npz"}, "absent.npz"),
        ({"set": "method=flood"}, "--methods"),
        ({"measurements": 99}, "measurements = 99"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, invoke, settings, words):
    with pytest.raises(InputError, match=words):
        invoke("compare", out=tmp_path / "out", **SMALL | settings)
    assert not (tmp_path / "out").exists()


def test_a_used_folder_is_left_alone(tmp_path, invoke):
    (tmp_path / "compare.csv").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        invoke("compare", out=tmp_path, **SMALL)
    assert list(map(Path.read_text, tmp_path.iterdir())) == ["mine"]


def test_an_interrupted_comparison_resumes_to_the_same_results(
    tmp_path, invoke, monkeypatch, caplog
):
    method = tmp_path / "mine.py"
    method.write_bytes((Path(__file__).parents[2] / "examples" / "running_offsets.py").read_bytes())
    arguments = ("--methods", f"flood,{method},local", "--set", "rate=0.3", "--set", "trace=true")
    folder, add = tmp_path / "stopped", RunFolder.add

    def stop(self, window):
        add(self, window)
        if (self.path.name, window.index) == ("mine", 0):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(click.Abort):
        patch.setattr(RunFolder, "add", stop)
        invoke("compare", *arguments, out=folder, **SMALL)
    original = method.read_bytes()
    method.write_bytes(original + b"# edited")
    with pytest.raises(InputError, match="method file has changed"):
        invoke("compare", resume=folder)
    method.write_bytes(original)
    invoke("compare", resume=folder)
    invoke("compare", *arguments, out=tmp_path / "whole", **SMALL)
    for name in ("compare.csv", "traces.csv"):
        assert without_times(folder / name) == without_times(tmp_path / "whole" / name)
    assert not (folder / "plan.json").exists()
    caplog.set_level("INFO", "cachenet")
    invoke("compare", resume=folder)
    assert "finished already" in caplog.text


def test_a_link_ranks_the_methods_by_energy_and_names_the_slow(tmp_path, invoke):
    radio = ("--link", "lora-sf7", "--set", "step_seconds=600", "--windows", 2, "--max-rounds", 50)
    printed = invoke("compare", "--methods", "cosr-aa,flood,local", *radio, "--out", tmp_path)
    ranked = printed[printed.index("keeps up") :].splitlines()[1:4]
    assert [line.split()[:2] for line in ranked] == [
        ["local", "yes"],
        ["flood", "yes"],
        ["cosr-aa", "no"],
    ]
    assert "cannot keep up with a step of 10 min: cosr-aa." in " ".join(printed.split())
    energies = [float(row["link_energy"]) for row in rows_of(tmp_path / "compare.csv")]
    assert energies == sorted(energies, reverse=True)


def test_a_sensors_battery_has_a_column_only_where_its_life_differs(tmp_path, invoke):
    radio = {"link": "lora-sf7", "set": "step_seconds=10", "seeds": 1, "jobs": 1} | SMALL
    same = invoke("sweep", vary="method=local,flood", out=tmp_path / "same", **radio)
    assert "sensor battery" not in same
    assert "A sensor's battery lasts" in " ".join(same.split())
    del radio["measurements"]
    other = invoke("sweep", vary="measurements=1,6", method="local", out=tmp_path / "b", **radio)
    assert "sensor battery" in other
