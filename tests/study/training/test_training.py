"""Training: its examples, its loss, checkpoints, and the command."""

import shlex
import sys

import click
import jax
import numpy as np
import pytest

from cachenet import InputError, train
from cachenet.cli.train import command
from cachenet.methods.deep.model import read_model, write_model
from cachenet.methods.deep.weights import Architecture
from cachenet.sim.scenario import build_scenario
from cachenet.sim.scenario.experiment import prepare
from cachenet.study.reproduce.learned import mean_results
from cachenet.study.training.examples import FIRST_SEED, recorded_examples, synthetic_examples
from cachenet.study.training.network import Unfolded
from cachenet.study.training.recipe import Recipe
from tests.helpers import cachenet
from tests.methods.deep.models import SMALL, run, trainer_for


@pytest.mark.system
def test_a_short_run_lowers_the_held_out_error_and_resumes_to_the_same_weights(tmp_path):
    def held_out_error(model):
        write_model(tmp_path / "model.npz", model)
        settings = SMALL | {"method": "deep", "model": tmp_path / "model.npz", "windows": 1}
        return mean_results(settings, range(8))["nmse"]

    def keep_checkpoint(share, state):
        if state.updates == 100:
            (tmp_path / "checkpoint").rename(tmp_path / "earlier")

    trainer = trainer_for(SMALL, "linear", updates=110)
    untrained = held_out_error(trainer.model())
    whole = trainer.run(tmp_path / "checkpoint", keep_checkpoint)
    assert held_out_error(whole) < untrained / 4

    updates = []
    trainer.resume(tmp_path / "earlier")
    resumed = trainer.run(report=lambda share, state: updates.append(state.updates))
    assert updates == list(range(101, 111))
    np.testing.assert_equal(resumed.stages | resumed.codec, whole.stages | whole.codec)
    with pytest.raises(InputError, match="other settings"):
        trainer_for(SMALL | {"seed": 1}, "linear").resume(tmp_path / "earlier")


@pytest.mark.system
def test_the_command_in_a_refusal_trains_a_model_that_fits(stations, tmp_path):
    settings = stations | {"method": "deep", "graph": "star", "overlap": 0.2, "start": 30}
    with pytest.raises(InputError) as refusal:
        run(**settings)
    _, *arguments = shlex.split(str(refusal.value).split("`")[1])
    done = cachenet(*arguments, "--layers", "csnet", "--updates", 5, "--minutes", 60, cwd=tmp_path)
    assert "--model model.npz --start 30" in done.stdout
    assert not (tmp_path / "model.npz.checkpoint").exists()
    assert not run(**settings, model=tmp_path / "model.npz").summary["warnings"]

    model, untrained = read_model(tmp_path / "model.npz"), trainer_for(stations, stages=10).model()
    assert model.record.training.updates == 5
    changed = [name for name, old in untrained.stages.items() if (model.stages[name] != old).any()]
    assert changed == ["log_step", "log_rho"]


def test_no_run_can_use_a_training_deployment():
    build_scenario({"seed": FIRST_SEED - 1})
    with pytest.raises(InputError):
        build_scenario({"seed": FIRST_SEED})


def test_examples_are_drawn_as_in_a_run_and_never_from_later_steps(stations):
    experiment = prepare(build_scenario(stations | {"measurements": 2, "anchors": 5}))
    training, validation = recorded_examples(experiment, until=30)
    np.testing.assert_equal(training.fields[0], experiment.dataset.readings[:24])
    np.testing.assert_equal(validation.fields[0], experiment.dataset.readings[24:30])

    (y, sampled, links), _, weights = training.batch(20, (0,), encoded=False)
    assert (weights == 0).any() and not sampled[:, weights == 0].any()
    for own, covered in zip(sampled, experiment.network.sample_plan.coverage, strict=True):
        assert own.sum() == 20 * 4 * 2
        assert (own.reshape(20, 4, 24)[..., covered].sum(axis=2) == 2).all()
    assert (links.reshape(3, 4, 20, 4, 24).sum(axis=4) == 5).all()
    np.testing.assert_equal(links[2, 1], links[1, 3])
    np.testing.assert_allclose(y[:, 0][sampled[:, 0] > 0].std(), 3, rtol=1e-5)


def test_the_paper_preset_has_its_loss_and_its_rates():
    experiment = prepare(build_scenario(SMALL))
    batch = synthetic_examples(experiment)[0].batch(5, (0,), encoded=False)
    model, schedule = trainer_for(SMALL).model(), Recipe(preset="paper").schedule
    network = Unfolded(experiment.job.graph, model.basis)
    weights = {"stages": model.stages, "codec": {}}
    start = {"stages": model.stages | {"trust": model.stages["trust"] + 100}, "codec": {}}
    estimates, loss = jax.jit(
        lambda w: (network.estimates(w, batch.inputs), network.loss(w, start, batch, schedule))
    )(weights)
    squares = ((np.array(estimates) - batch.truth) ** 2).sum() / 5
    assert float(loss) == pytest.approx(squares + 0.001 * 4 * 100**2, rel=1e-5)

    autoencoder = Recipe(Architecture("autoencoder"), "paper").schedule
    for each, rates in ((schedule, [1e-4, 1e-5]), (autoencoder, [5e-4, 5e-4])):
        by_epoch = [each.dense_rate * each.rate_factor(epoch / 500) for epoch in (299, 300)]
        assert by_epoch == pytest.approx(rates)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--out taken.npz", "never overwritten"),
        ("--out unfinished.npz", "add --resume"),
        ("--out unfinished.npz --resume", "damaged"),
        ("--resume", "no model.npz.checkpoint"),
        ("--out absent/model.npz", "no folder"),
        ("--minutes nan", "positive number"),
        ("--updates 0", "not in the range"),
        ("--until 50", "your own readings"),
        ("--layers csnet --messages linear", "no encoder"),
        ("--layers dense --sensors 400", "MB of weights"),
        ("--caches 100 --stages 1000", "GB of memory"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = {tmp_path / "taken.npz": "mine", tmp_path / "unfinished.npz.checkpoint": "mine"}
    for path, text in kept.items():
        path.write_text(text)
    with pytest.raises((InputError, click.BadParameter), match=message):
        command.main(arguments.split(), standalone_mode=False)
    assert {path: path.read_text() for path in tmp_path.iterdir()} == kept


@pytest.mark.parametrize(
    "wrong",
    [{"layers": "deep"}, {"preset": None}, {"stages": 0}, {"updates": 2.5}, {"minutes": "5"}],
)
def test_python_refuses_what_the_command_does(wrong, tmp_path):
    with pytest.raises(InputError, match=f"^{next(iter(wrong))} = "):
        train(out=tmp_path / "model.npz", **wrong)
    assert not list(tmp_path.iterdir())


def test_without_jax_training_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(InputError, match=r"pip install 'cachenet\[train\]'"):
        command.main(["--out", str(tmp_path / "model.npz")], standalone_mode=False)
