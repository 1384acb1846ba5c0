import json
import signal
import subprocess
import time

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

import cachenet
from cachenet.cli.reproduce import command
from cachenet.errors import InputError
from cachenet.study.reproduce.claims import PaperClaim
from cachenet.study.reproduce.experiments import FIGURES, Reproduction
from tests.helpers import CACHENET, rows_of
from tests.oracles import experiment

ROUNDS = ["--only", "rounds", "--deployments", "3", "--windows", "2", "--seed", "7", "--jobs", "1"]


def reproduce(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.system
def test_a_tiny_run_writes_every_table_plot_and_claim(tmp_path):
    tiny = ["--deployments", 1, "--windows", 1, "--max-rounds", 2, "--jobs", 1]
    printed = " ".join(reproduce(*tiny, "--out", tmp_path).split())
    claims = rows_of(tmp_path / "claims.csv")
    assert {claim["holds"] for claim in claims} == {"yes", "no"}
    for claim in claims:
        verdict = "holds" if claim["holds"] == "yes" else "does not hold"
        assert f"{verdict} {claim['statement']} measured: {claim['measured']}" in printed
    for name in ("compression", "trade-off", "strategies", "share"):
        assert imread(tmp_path / f"{name}.png").std() > 0

    shares = {(row["curve"], row["share"]): row for row in rows_of(tmp_path / "share.csv")}
    settings = {"caches": 10, "measurements": 2, "anchors": 12, "max_rounds": 2, "windows": 1}
    with pytest.warns(UserWarning, match="round limit"):
        alone = cachenet.run(backend="inline", **settings)
    assert float(shares["C = 10", "0.6"]["nmse"]) == pytest.approx(alone.summary["nmse"])


def test_an_interrupted_run_resumes_to_the_means_of_plain_runs(tmp_path):
    journal = tmp_path / "sweep" / "runs.jsonl"
    with subprocess.Popen(
        [*CACHENET, "reproduce", *ROUNDS, "--out", tmp_path], stderr=subprocess.PIPE, text=True
    ) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size):
            time.sleep(0.005)
        process.send_signal(signal.SIGINT)
        assert f"cachenet reproduce --resume {tmp_path}" in process.stderr.read()
    assert process.returncode == 130
    finished = journal.read_text()

    (claim,) = json.loads(reproduce("--resume", tmp_path, "--jobs", 1, "--json"))["claims"]
    assert journal.read_text().startswith(finished)
    assert len(journal.read_text().splitlines()) == 6
    settings = {"caches": 2, "measurements": 10, "anchors": 25, "windows": 2, "stride": 121}
    runs = [cachenet.run(seed=seed, backend="inline", **settings) for seed in (7, 8, 9)]
    rounds = np.mean([run.summary["rounds"] / 2 for run in runs])
    assert f"{rounds:,.0f} rounds at Q = 25" in claim["measured"]
    assert float(rows_of(tmp_path / "rounds.csv")[1]["rounds"]) == pytest.approx(rounds)


def test_deep_gets_its_budget_and_adds_its_claims(tmp_path, monkeypatch):
    def learned(folder, minutes, seed):
        assert len(rows_of(folder / "claims.csv")) == 1, "what is finished is saved before training"
        return [PaperClaim("It learns", f"{minutes} minutes, seed {seed}", True)]

    monkeypatch.setattr("cachenet.study.reproduce.learned.reproduce_learned", learned)
    reproduce(*ROUNDS, "--max-rounds", 1, "--deep", "--budget", 2.5, "--out", tmp_path)
    assert rows_of(tmp_path / "claims.csv")[1]["measured"] == "2.5 minutes, seed 7"


@pytest.mark.parametrize(("windows", "starts"), [(1, [0]), (3, [0, 60, 120]), (122, range(122))])
def test_windows_are_spread_over_the_papers_125_steps(windows, starts):
    made = experiment(**Reproduction(windows=windows).study().points[0].settings)
    assert (list(made.starts), len(made.dataset.readings)) == (list(starts), 125)


def test_a_share_counts_the_sensors_that_a_pair_covers():
    for curve in FIGURES["share"].curves[::2]:
        plan = experiment(**curve.points[0.6]).network.anchor_plan
        assert plan.per_step == pytest.approx(0.6 * len(plan.pool(0, 1)))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--full", "--windows", 3], "--full"),
        (["--budget", 5], "add --deep"),
        (["--deep", "--budget", "nan"], "above 0"),
        (["--resume", ".", "--seed", 0], "leave out"),
        (["--resume", "."], "reproduction.json"),
        (["--out", "."], "not empty"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match=words):
        reproduce(*arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
