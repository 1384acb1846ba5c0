"""`--link` in whole runs: both drivers, a user's method, a resume, and the commands."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import cachenet
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder
from tests import helpers
from tests.helpers import rows_of, summary_of, weather

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXAMPLES = Path(__file__).parents[3] / "examples"
SMALL = {"sensors": 36, "caches": 4, "graph": "line", "windows": 2, "max_rounds": 12}
RADIO = {"link": "ieee802154", "step_seconds": 60}
EVERYTHING = RADIO | {"broadcast": True, "coordinator_at": 1, "packet_loss": 0.2}
FIGURES = ("party", "packets", "bytes", "airtime", "delay", "energy", "battery_days")


def parties_of(folder):
    return [[row[name] for name in FIGURES] for row in rows_of(folder / "caches.csv")]


def test_the_papers_method_costs_what_its_messages_add_up_to():
    # A round has 12 messages of 800 bytes, 4 reports of 16 and 4 replies of 8. At SF7 a payload
    # of 800 is three frames of 242 bytes and one of 82, and the others are frames of 18 and 10.
    # The last replies are empty, which saves 8 bytes and 10 symbols each.
    summary = cachenet.run(backend="inline", windows=1, max_rounds=5, link="lora-sf7").summary
    symbols = 12 * (3 * 358 + 128) + 4 * 38 + 4 * 28
    airtime = (5 * (symbols + 56 * 12.25) - 4 * 10) * 0.001024
    link = summary["link"]
    assert (link["packets"], link["bytes"]) == (5 * 56, 5 * (12 * 808 + 4 * 18 + 4 * 10) - 32)
    assert [link["airtime"], link["delay"]] == approx([airtime, airtime])
    assert link["energy"] == approx(3.3e-3 * (44 + 4 * 10.8) * airtime)
    assert link["shortest_step"] == approx(500 * (3 * (3 * 358 + 128) + 38 + 13 * 12.25) * 0.001024)


@pytest.mark.parametrize(
    ("method", "radio"),
    [
        ("cosr-aa", RADIO),
        ("cosr-fast", EVERYTHING),
        (str(EXAMPLES / "nearby_samples.py"), EVERYTHING),
    ],
    ids=["cosr-aa", "cosr-fast", "a user's method"],
)
def test_both_drivers_agree_and_nothing_else_changes(method, radio, tmp_path):
    settings = SMALL | {"method": method, "loss": 0.2}
    plain = cachenet.run(backend="inline", **settings)
    inline, processes = (
        cachenet.run(backend=backend, out=tmp_path / backend, **settings, **radio)
        for backend in ("inline", "processes")
    )
    assert inline.summary["link"]["packets"] > 0
    assert inline.summary["link"] == processes.summary["link"]
    assert parties_of(inline.folder) == parties_of(processes.folder)
    assert "link" not in plain.summary
    for linked in (inline, processes):
        np.testing.assert_array_equal(linked.estimates, plain.estimates)
        assert linked.summary["bytes"] | {"harness": 0} == plain.summary["bytes"]


@pytest.mark.parametrize("method", ["centralized", "flood", "average", "full-consensus"])
def test_every_message_of_the_ledger_is_priced(method, tmp_path):
    whole = {"link": "ethernet", "link_packet_bytes": 2**24, "loss": 0.2}
    result = cachenet.run(backend="inline", method=method, out=tmp_path / "run", **SMALL, **whole)
    messages = sum(int(row["messages"]) for row in rows_of(result.folder / "links.csv"))
    assert result.summary["link"]["packets"] == messages > 0


def test_a_resumed_run_gives_the_same_figures(tmp_path):
    method = str(EXAMPLES / "running_offsets.py")
    settings = SMALL | EVERYTHING | {"backend": "inline", "method": method, "windows": 5}
    whole = cachenet.run(out=tmp_path / "whole", **settings)

    def interrupt(window):
        if folder.totals.windows == 2:
            raise KeyboardInterrupt

    experiment = prepare(build_scenario(settings))
    (tmp_path / "cut").mkdir()
    folder = RunFolder.create(tmp_path / "cut", experiment, False)
    with pytest.raises(KeyboardInterrupt):
        execute(experiment, folder, interrupt)
    assert 0 < summary_of(folder.path)["link"]["packets"] < whole.summary["link"]["packets"]
    helpers.in_process("run", "--resume", folder.path)
    assert summary_of(folder.path)["link"] == whole.summary["link"]
    assert parties_of(folder.path) == parties_of(whole.folder)


def test_the_step_is_the_datas_own_unless_it_is_set(tmp_path):
    readings, positions = weather(12, steps=6)
    lines = [",".join(["time", *(f"s{number}" for number in range(12))])]
    lines += [f"2024-05-01 0{hour}:00," + ",".join(map(str, r)) for hour, r in enumerate(readings)]
    places = ["sensor,x,y", *(f"s{number},{x},{y}" for number, (x, y) in enumerate(positions))]
    files = {"readings": tmp_path / "readings.csv", "positions": tmp_path / "positions.csv"}
    for path, content in zip(files.values(), (lines, places), strict=True):
        path.write_text("\n".join(content) + "\n")
    settings = files | {"backend": "inline", "method": "flood", "link": "lora-sf12"}
    own, given = (cachenet.run(**settings, step_seconds=step).summary for step in (None, 1))
    assert (own["link"]["step_seconds"], own["link"]["keeps_up"]) == (3600, True)
    assert (given["link"]["step_seconds"], given["link"]["keeps_up"]) == (1, False)


def test_a_comparison_names_the_methods_that_cannot_keep_up(tmp_path):
    arguments = ["--methods=cosr-aa,flood", "--link=lora-sf7", "--set=step_seconds=600"]
    small = ["--windows=1", "--max-rounds=20", "--backend=inline"]
    done = helpers.in_process("compare", *arguments, *small, "--out", tmp_path / "out")
    runs = json.loads((tmp_path / "out" / "compare.json").read_text())["runs"]
    verdicts = {run["method"]: run["link"]["keeps_up"] for run in runs}
    assert verdicts == {"cosr-aa": False, "flood": True}
    assert "cosr-aa: lora-sf7 cannot keep up with a step of 600 s" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--link=wifi"], "lora-sf7"),
        (["--link=ble", "--set=link_coding_rate=2"], "link_coding_rate is not a figure of ble"),
    ],
)
def test_a_wrong_link_is_refused_before_anything_runs(arguments, message, tmp_path):
    done = helpers.in_process("run", *arguments, cwd=tmp_path, status=2)
    assert message in done.stderr
    assert not list(tmp_path.iterdir())
