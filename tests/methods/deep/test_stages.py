"""The stage against Algorithm 1, and the caches against the training code."""

import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

from cachenet.methods.deep.model import write_model
from cachenet.methods.deep.stage import Inputs
from cachenet.sim.runtime.inline import InlineDriver
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.training.network import Unfolded
from cachenet.world.graph import Graph
from cachenet.world.plans import Samples
from tests.methods.deep.models import SMALL, run, trainer_for


def assert_equals_admm(settings, layers, path):
    write_model(path, trainer_for(settings, layers=layers, stages=6).model())
    fixed_rho = {"max_rho_changes": 0, "primal_tolerance": 0, "dual_tolerance": 0}
    for stages in range(2, 7):
        admm = run(**settings, **fixed_rho, max_rounds=stages)
        deep = run(**settings, method="deep", model=path, max_rounds=stages - 1)
        np.testing.assert_allclose(deep.estimates, admm.estimates, rtol=0, atol=1e-5)
        assert deep.summary["status"] == ("converged" if stages == 6 else "round_limit")


@pytest.mark.parametrize(
    ("changes", "layers"),
    [
        ({}, "compact"),
        ({"prior": "weighted", "rho": 3}, "dense"),
        ({"rho": 1, "anchor_strategy": "global"}, "csnet"),
        ({"prior": "gaussian", "caches": 1}, "compact"),
        ({"sensors": 169}, "compact"),
    ],
)
def test_untrained_stages_are_admm_rounds(changes, layers, tmp_path):
    assert_equals_admm(SMALL | changes, layers, tmp_path / "model.npz")


def test_untrained_stages_are_admm_rounds_in_the_users_units(stations, tmp_path):
    assert_equals_admm(stations, "compact", tmp_path / "model.npz")


def first_window(experiment, encoded):
    """The first window of a run, as a batch of one."""
    problem, graph = experiment.job.problem, experiment.job.graph
    y, sampled = np.zeros((2, 3, 1, problem.size), np.float32)
    links = np.zeros((2, 3, 1, 1 if encoded else problem.size), np.float32)
    for cache, samples in experiment.samples(0, experiment.truth(0)).items():
        y[cache, 0, samples.entries], sampled[cache, 0, samples.entries] = samples.values, 1
        for link, neighbour in enumerate(graph.neighbours[cache]):
            anchors = problem.anchor_plan.entries(cache, neighbour, 0, problem.window)
            links[link, cache, 0, 0 if encoded else anchors] = 1
    return Inputs(y, sampled, links)


@pytest.mark.parametrize(
    ("messages", "layers"),
    [("anchors", "csnet"), ("linear", "compact"), ("autoencoder", "dense")],
)
def test_cache_processes_compute_what_training_does(messages, layers, tmp_path):
    model, random = trainer_for(SMALL, messages, layers).model(), np.random.default_rng(1)
    for array in (model.stages | model.codec).values():
        array += random.normal(0, 0.01 if array.size > 500 else 0.1, array.shape)
    write_model(tmp_path / "model.npz", model)
    experiment = prepare(build_scenario(SMALL))
    trained = jax.jit(Unfolded(experiment.job.graph, model.basis).estimates)(
        {"stages": model.stages, "codec": model.codec},
        first_window(experiment, messages != "anchors"),
    )

    settings = SMALL | {"method": "deep", "model": tmp_path / "model.npz", "windows": 1}
    processes, inline = run(**settings, backend="processes"), run(**settings)
    np.testing.assert_allclose(processes.estimates.ravel(), trained[-1].ravel(), atol=1e-4)
    np.testing.assert_allclose(processes.estimates, inline.estimates, atol=1e-9)
    # 3 exchanges between 4 stages, over 4 directed links, of QW doubles.
    assert processes.summary["bytes"]["payload"] == 3 * 4 * 12 * 8
    assert processes.summary["bytes"]["overhead"] == inline.summary["bytes"]["overhead"]


@pytest.mark.parametrize("caches", [(0, 1, 2), (0, 3), (1,)])
def test_what_is_left_after_a_fault_still_recovers_its_own_sensors(caches):
    experiment = prepare(build_scenario({"method": "deep", "seed": 3}))
    job = replace(experiment.job, graph=Graph.of(caches, experiment.job.graph.edges))
    truth = experiment.truth(0)
    solution = InlineDriver(job).solve(0, experiment.samples(0, truth))
    for cache in caches:
        own = experiment.network.sample_plan.coverage[cache]
        error = (solution.estimates[cache].field.reshape(truth.shape) - truth)[:, own]
        assert (error**2).sum() < 0.2 * (truth[:, own] ** 2).sum()


def test_a_cache_without_samples_learns_the_field_from_its_neighbours():
    experiment = prepare(build_scenario({"method": "deep", "seed": 3}))
    truth = experiment.truth(0)
    samples = experiment.samples(0, truth) | {0: Samples(np.empty(0, int), np.empty(0))}
    estimate = InlineDriver(experiment.job).solve(0, samples).estimates[0].field
    assert ((estimate - truth.ravel()) ** 2).sum() < 0.2 * (truth**2).sum()


def test_a_cache_imports_no_heavy_package():
    code = "import sys, cachenet.methods.deep; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"jax", "optax", "scipy", "pandas", "pydantic"} & set(loaded)
