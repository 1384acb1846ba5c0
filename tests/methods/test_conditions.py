"""Links that differ and change, and rounds that may be skipped."""

import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from cachenet import InputError, run
from cachenet.methods import built_in_names, named
from cachenet.plugin import Estimate, Method, derived
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.runtime.setup import pack_job
from cachenet.sim.scenario import build_scenario, read_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.run import execute
from cachenet.study.run_folder import RunFolder
from tests.helpers import in_process, rows_of, summary_of
from tests.methods.talkers import Beacon, Script
from tests.virtual.runs import VirtualRun

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# With windows of 4 steps, a ring of four loses a link in window 1, is split in windows 2 and 3, is
# whole in window 4, and lacks cache 3 in window 5.
CHANGES = ("0,1,4,6,1,,", "3,2,5,6,1,,", "3,,8,8,1,,", "1,2,,,0.4,,", "2,,,,,2,0.7")
RING = {"caches": 4, "graph": "ring", "sensors": 36, "window": 4, "windows": 7}
PAIR = {"method": Beacon, "caches": 2, "windows": 5, "backend": "inline"}


@pytest.fixture
def table(tmp_path):
    def write(*rows):
        path = tmp_path / "links.csv"
        path.write_text("\n".join(["from,to,first,last,loss,delay,awake", *rows]))
        return str(path)

    return write


@pytest.mark.parametrize("method", ["cosr-fast", "diffusion"])
@pytest.mark.parametrize("burst", [None, 3])
def test_the_same_conditions_everywhere_equal_the_general_settings(table, method, burst):
    common = {"method": method, "loss_burst": burst, "link": "ieee802154", "backend": "inline"}
    common |= {"windows": 1, "sensors": 36, "diffusion_rounds": 20}
    general = run(loss=0.3, delay=2, awake=0.7, **common)
    tabled = run(conditions=table(*(f"{cache},,,,0.3,2,0.7" for cache in range(4))), **common)
    assert np.array_equal(general.estimates, tabled.estimates)
    for key in ("status", "rounds", "bytes", "arrived", "link"):
        assert general.summary[key] == tabled.summary[key]


def test_the_table_is_not_in_the_caches_set_up(table):
    plain, tabled = (
        pack_job(prepare(build_scenario(RING | {"method": "flood", "conditions": each})).job)
        for each in (None, table(*CHANGES))
    )
    assert plain == tabled


def test_a_weak_link_loses_in_one_direction(table):
    heard = run(conditions=table("0,1,,,0.5,,"), **PAIR).estimates > 0
    assert heard[:, 0].all()
    assert heard[:, 1].mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    "method",
    [
        "flood",
        "diffusion",
        "cosr-fast",
        "centralized",
        pytest.param("kalman", marks=pytest.mark.system),
    ],
)
def test_a_changing_graph_is_no_fault_and_costs_the_same_on_both_backends(table, method):
    virtual = VirtualRun(method=method, conditions=table(*CHANGES), diffusion_rounds=4, **RING)
    virtual.finish()
    assert [len(parts) for _, parts in virtual.windows] == [1, 1, 2, 2, 1, 2, 1]
    assert not virtual.logged("split")
    driver = InlineDriver(virtual.job)
    windows = zip(virtual.starts, virtual._samples, virtual.channels, strict=True)
    for (solution, _), window in zip(virtual.windows, windows, strict=True):
        twin = driver.solve(*window)
        assert (solution.status, solution.rounds) == (twin.status, twin.rounds)
        assert solution.ledger.round_rows() == twin.ledger.round_rows()


def test_losing_a_cache_that_the_table_has_cut_off_is_still_a_fault(table):
    virtual = VirtualRun(method="flood", conditions=table("3,,,,1,,"), **RING)
    virtual.play(2)
    virtual.caches[3].kill()
    virtual.finish()
    statuses = [solution.status for solution, _ in virtual.windows]
    assert (statuses[0], statuses[-1]) == ("converged", "degraded")


@pytest.mark.system
@pytest.mark.parametrize("method", sorted(set(built_in_names()) - {"deep"}))
def test_every_method_goes_on_across_a_split(table, method):
    settings = RING | {"method": method, "max_rounds": 30, "backend": "inline"}
    result = run(conditions=table(*CHANGES), **settings)
    assert result.summary["status"] in ("converged", "finished", "round_limit")
    assert result.summary["split_windows"] == 3
    assert np.isfinite(result.estimates).all()


@pytest.mark.parametrize("method", ["flood", "kalman"])
def test_a_reunion_gives_the_undisturbed_estimates(table, method):
    settings = RING | {"method": method, "windows": 5, "backend": "inline"}
    calm, split = run(**settings), run(conditions=table("0,,4,5,1,,"), **settings)
    assert not np.allclose(split.estimates[2], calm.estimates[2])
    np.testing.assert_allclose(split.estimates[3:], calm.estimates[3:], atol=1e-9)


@dataclass(frozen=True)
class Tuned(Method):
    uses_prior = False
    caches_counted: int = derived(0)

    @classmethod
    def configure(cls, scenario, problem, graph):
        return cls(len(graph.caches))

    def solve(self, problem, task):
        yield from ()
        return Estimate(np.zeros(problem.size))


@pytest.mark.parametrize("method", ["deep", Tuned])
def test_a_method_that_is_set_up_for_one_graph_is_refused(table, method):
    settings = {"method": method, "backend": "inline", "windows": 3}
    with pytest.raises(InputError, match="is set up for one graph"):
        run(conditions=table("0,1,3,3,1,,", "2,,5,5,1,,"), **settings)
    assert run(conditions=table("0,1,,,0.5,,", "2,,6,,1,,"), **settings).summary["windows"] == 3


def test_a_resume_goes_on_from_the_folders_copy_and_notices_a_change(table, tmp_path):
    settings = RING | {"method": "diffusion", "diffusion_rounds": 4, "backend": "inline"}
    settings["conditions"] = table(*CHANGES)
    whole, cut = run(out=tmp_path / "whole", **settings).folder, tmp_path / "cut"
    experiment = prepare(build_scenario(settings))

    def interrupt(window):
        if window.index == 2:
            raise KeyboardInterrupt

    cut.mkdir()
    with pytest.raises(KeyboardInterrupt):
        execute(experiment, RunFolder.create(cut, experiment, False), interrupt)
    Path(settings["conditions"]).unlink()
    kept = (cut / "conditions.csv").read_text()
    (cut / "conditions.csv").write_text(kept.replace("0.4", "0.5"))
    assert "the conditions file has changed" in in_process("run", "--resume", cut, status=2).stderr
    (cut / "conditions.csv").write_text(kept)
    assert "3 of 7 windows had a graph that" in in_process("run", "--resume", cut).stderr
    for name in ("field.csv", "links.csv", "graph.csv"):
        assert (cut / name).read_text() == (whole / name).read_text()
    changes = ["".join(row.values()) for row in rows_of(cut / "graph.csv")]
    assert changes == ["1010", "2230", "4011", "4231", "5030", "5230", "6031", "6231"]


def test_a_live_network_refuses_the_setting(table, tmp_path):
    done = in_process("serve", "--set", f"conditions={table()}", cwd=tmp_path, status=2)
    assert "leave conditions out" in done.stderr


def test_the_radio_relays_around_a_link_that_is_down(table):
    common = {"method": "centralized", "link": "ieee802154", "coordinator_at": 0, "windows": 1}
    common |= {"backend": "inline", "sensors": 36}
    broken = run(graph="ring", conditions=table("0,3,,,1,,"), **common).summary["link"]
    assert broken == run(graph="line", **common).summary["link"]
    assert broken["packets"] > run(graph="ring", **common).summary["link"]["packets"]


def test_silence_is_free_and_what_is_said_arrives():
    common = PAIR | {"resend": True, "loss": 0.6, "awake": 0.8, "delay": 1, "link": "ieee802154"}
    silent = run(may_skip=True, speaks=False, **common).summary
    assert (silent["bytes"]["overhead"], silent["link"]["packets"]) == (0, 0)
    assert silent["link"]["energy"] > 0
    skipping, plain = run(may_skip=True, **common), run(**common)
    assert (skipping.estimates.reshape(-1, 400) == np.arange(1, 401)).all()
    for key in ("rounds", "bytes", "arrived", "link"):
        assert skipping.summary[key] == plain.summary[key]


def test_what_is_said_before_a_neighbour_listens_is_kept_for_it():
    with named(Script) as method:
        result = run(**PAIR | {"method": method}, letters="mm... ..lll", loss=0.6)
    assert result.estimates[0, 1].ravel()[:5].tolist() == [0, 0, 1, 2, 0]


def test_the_examples_run_and_the_report_shows_the_links(tmp_path, capsys):
    runpy.run_path(Path(__file__).parents[2] / "examples" / "moving_caches.py")["main"]()
    (tmp_path / "moving.csv").write_text(capsys.readouterr().out)
    moving = {"caches": 6, "windows": 60, "conditions": tmp_path / "moving.csv", "method": "flood"}
    experiment = prepare(read_scenario(None, moving))
    assert {len(experiment.graph(start).parts()) for start in experiment.starts} >= {1, 2}

    quick = ("--method", "flood", "--backend", "inline")
    in_process("run", "straggler", *quick, "--out", "run", cwd=tmp_path)
    assert summary_of(tmp_path / "run")["split_windows"] == 0
    in_process("report", tmp_path / "run")
    page, links = (tmp_path / "run" / "report.html").read_text(), tmp_path / "run" / "links.csv"
    spent = sum(
        int(x["peer"]) for x in rows_of(links) if {x["sender"], x["receiver"]} == {"0", "2"}
    )
    row = page[page.rindex("0–2") :].partition("</tr>")[0]
    assert "6 of 10" in row
    assert f">{spent:,}<" in row
