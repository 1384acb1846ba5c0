"""The published rivals, against dense transcriptions and an independent solver."""

import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from sklearn.linear_model import Lasso

from cachenet import run
from cachenet.methods import RIVALS, find, nids
from cachenet.plugin import Graph, MalformedError, Status, sparse_of
from cachenet.sim.runtime.inline import InlineDriver
from tests.helpers import in_process, rows_of, weather
from tests.oracles import dense_basis, experiment, first_samples

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SMALL = {"sensors": 16, "window": 2, "caches": 3, "measurements": 3, "graph": "line"}
MIXING = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3


def solved(method, **settings):
    """The caches' coefficients, and each one's rows of Ψ and samples, all at a mean square of 1."""
    made = experiment(method=method, **SMALL | settings)
    samples, basis = first_samples(made), dense_basis(made.job.problem.prior)
    solution = InlineDriver(made.job).solve(0, samples)
    assert solution.status is Status.FINISHED
    assert solution.ledger.totals()["control"] == 0
    scale = np.sqrt(np.mean(np.concatenate([own.values for own in samples.values()]) ** 2))
    return (
        np.array([each.field @ basis / scale for each in solution.estimates.values()]),
        [basis[own.entries] for own in samples.values()],
        [own.values / scale for own in samples.values()],
    )


def test_nids_reaches_the_lasso():
    found, rows, y = solved("nids", nids_rounds=3000, nids_penalty=0.1)
    rows, y = np.concatenate(rows), np.concatenate(y)
    lasso = Lasso(0.1 / len(y), fit_intercept=False, tol=1e-14, max_iter=10**6).fit(rows, y)
    assert found == approx(np.tile(lasso.coef_, (3, 1)), abs=1e-6)


@pytest.mark.parametrize("network", [{}, {"caches": 5}, {"caches": 1}, {"graph": "complete"}])
def test_diht_follows_centralised_hard_thresholding(network):
    found, rows, y = solved("diht", diht_iterations=7, diht_sparsity=4, diht_step=1.2, **network)
    rows, y, z = np.concatenate(rows), np.concatenate(y), np.zeros(32)
    for _ in range(7):
        z += 1.2 * rows.T @ (y - rows @ z)
        z[np.abs(z) < np.sort(np.abs(z))[-4]] = 0
    assert found == approx(np.tile(z, (len(found), 1)), abs=1e-12)


def test_choco_without_compression_is_plain_decentralised_descent():
    found, rows, y = solved(
        "choco", choco_share=1, choco_gossip=1, choco_rounds=20, choco_penalty=0.3
    )
    z = np.zeros((3, 32))
    for _ in range(20):
        z += [a.T @ (b - a @ own) for a, b, own in zip(rows, y, z, strict=True)]
        z = MIXING @ (np.sign(z) * np.maximum(np.abs(z) - 0.1, 0))
    assert found == approx(z, abs=1e-12)


def test_compression_does_not_move_chocos_limit():
    plain, compressed = (
        solved("choco", choco_share=each, choco_rounds=1500)[0] for each in (1, 0.2)
    )
    assert compressed == approx(plain, abs=1e-3)


def test_choco_that_explodes_says_so():
    settings = {"choco_share": 0.02, "choco_gossip": 1, "windows": 1, "backend": "inline"}
    assert run(method="choco", **settings).summary["status"] == "diverged"


def test_diffusion_that_always_speaks_is_adapt_then_combine():
    found, rows, y = solved(
        "diffusion", diffusion_threshold=0, diffusion_rounds=20, diffusion_penalty=0.2
    )
    z, amounts = np.zeros((3, 32)), [[0.1 * np.sqrt(np.mean(own**2))] for own in y]
    for _ in range(20):
        z += [1.5 * a.T @ (b - a @ own) for a, b, own in zip(rows, y, z, strict=True)]
        z = MIXING @ (np.sign(z) * np.maximum(np.abs(z) - amounts, 0))
    assert found == approx(z, abs=1e-12)


def test_diffusion_falls_silent_on_a_field_that_rests():
    readings, positions = weather(steps=1)
    data = {"readings": readings.repeat(8, axis=0), "positions": positions, "measurements": "all"}
    messages = []
    run(method="diffusion", backend="inline", window=1, on_message=messages.append, **data)
    windows = np.bincount([message.window for message in messages], minlength=8)
    assert windows[0] > 100
    assert not windows[3:].any()


@pytest.mark.parametrize("method", RIVALS)
def test_the_defaults_come_near_the_centralised_error(method):
    own, best = (
        run(method=each, windows=3, backend="inline").summary for each in (method, "centralized")
    )
    assert own["status"] == "finished"
    assert own["nmse"] < 5 * best["nmse"]


def test_a_users_file_keeps_a_name_that_a_rival_took_later(tmp_path):
    file = tmp_path / "diffusion.py"
    file.write_text("from tests.methods.talkers import Echo\nclass Own(Echo): ...")
    assert find(str(file)).name == "diffusion"


def test_mixing_weights():
    line = Graph.of(range(3), [(0, 1), (1, 2)])
    assert [line.mixing_weights(cache) for cache in (0, 1)] == [{1: 1 / 3}, {0: 1 / 3, 2: 1 / 3}]


@pytest.mark.parametrize("payload", [bytes(11), bytes(8) + b"\3\0\0\0", b"\xff" * 8 + bytes(4)])
def test_a_damaged_sparse_vector_is_refused(payload):
    with pytest.raises(MalformedError):
        sparse_of(3)(payload)


def test_the_manual_shows_nids_as_it_is():
    manual = Path(__file__).parents[2] / "docs" / "own-method.md"
    assert inspect.getsource(nids) in manual.read_text(encoding="utf-8")


@pytest.mark.parametrize("method", RIVALS)
def test_a_copy_of_its_file_works_as_a_plug_in(method, tmp_path):
    copy = shutil.copy(inspect.getfile(find(method).method), tmp_path / "mine.py")
    own, built_in = (
        run(method=each, windows=1, backend="inline", **SMALL) for each in (copy, method)
    )
    assert np.array_equal(own.estimates, built_in.estimates)


def test_a_table_does_not_call_a_rival_converged(tmp_path):
    arguments = ("--vary", "method=diht,flood", "--seeds", 1, "--windows", 1, "--jobs", 1)
    shown = in_process("sweep", *arguments, "--out", tmp_path / "s").stdout
    assert re.search(r"diht +finished .*\nflood +1/1", shown)
    assert [row["converged"] for row in rows_of(tmp_path / "s" / "sweep.csv")] == ["0", "1"]
