"""The shipped models, the model file, and whether a model fits a run."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from cachenet import InputError
from cachenet.files.options import ReadOptions
from cachenet.methods.deep.fit import FILE_SETTINGS, SHIPPED
from cachenet.methods.deep.model import read_model, write_model
from cachenet.study.reproduce.learned import mean_results
from tests.methods.deep.models import run, trainer_for

DEFAULT_MODEL = SHIPPED / "c4-m5-q25.npz"


@pytest.mark.parametrize(
    ("network", "share"),
    [
        ({}, 0.5),
        ({"caches": 2, "measurements": 10, "anchors": 25}, 0.25),
        ({"caches": 2, "measurements": 10, "anchors": 10}, 0.25),
    ],
)
def test_shipped_models_beat_converged_admm(network, share):
    settings, seeds = network | {"windows": 1}, range(100, 106)
    deep = mean_results(settings | {"method": "deep"}, seeds)
    assert deep["rounds"] == 9
    assert deep["nmse"] <= share * mean_results(settings, seeds)["nmse"]


def test_shipped_models_are_small_and_were_trained_on_the_same_fields():
    paths = list(SHIPPED.glob("*.npz"))
    assert sum(path.stat().st_size for path in paths) < 2e6
    first, *others = (read_model(path).record.purpose.field for path in paths)
    assert others == [first, first]


@pytest.mark.parametrize(
    ("settings", "cause", "flags"),
    [
        ({"anchors": 20}, "anchors = 25 (not 20)", "--anchors 20"),
        ({"graph": "ring"}, "graph = complete (not ring)", "--graph ring"),
        ({"prior": "weighted"}, "prior = sparse (not weighted)", "--prior weighted"),
        ({"sensors": 144}, "sensors = 100 (not 144)", "--sensors 144"),
        ({"standardise": True}, "standardise = False", "--set standardise=true"),
        ({"edges": [[0, 1], [1, 2], [2, 3]]}, "other edges", "--set 'edges=[[0,1],[1,2],[2,3]]'"),
    ],
)
@pytest.mark.parametrize("model", [None, DEFAULT_MODEL])
def test_a_misfit_is_refused_with_the_command_to_train(settings, cause, flags, model):
    with pytest.raises(InputError) as refusal:
        run(method="deep", model=model, **settings)
    assert cause in str(refusal.value)
    command = str(refusal.value).split("`")[1]
    assert shlex.split(command)[:2] == ["cachenet", "train"]
    assert flags in command


def test_the_same_graph_fits_under_another_name():
    settings = {"method": "deep", "caches": 2, "measurements": 10}
    assert run(**settings, graph="line").summary["nmse"] == run(**settings).summary["nmse"]


def test_another_kind_of_field_runs_with_a_warning():
    (warning,) = run(method="deep", correlation_length=300).summary["warnings"]
    assert "correlation_length = 800.0, not 300.0" in warning


def test_scoring_on_training_steps_is_warned_about_in_any_file(stations, tmp_path):
    write_model(tmp_path / "model.npz", trainer_for(stations).model())
    settings = stations | {"method": "deep", "model": tmp_path / "model.npz"}
    (warning,) = run(**settings, start=29).summary["warnings"]
    assert warning.startswith("1 of 2 windows") and warning.endswith("--start 30")
    assert not run(**settings, start=30).summary["warnings"]

    table = pd.read_csv(stations["readings"], index_col="time")
    for first, warnings in ((20, 1), (30, 0)):
        table[first:].reset_index(drop=True).to_csv(stations["readings"], index_label="time")
        assert len(run(**settings).summary["warnings"]) == warnings


def test_a_model_of_other_stations_is_refused(stations, tmp_path):
    write_model(tmp_path / "model.npz", trainer_for(stations).model())
    for path in stations.values():
        path.write_text(path.read_text().replace("s07", "elsewhere"))
    with pytest.raises(InputError, match="other sensors"):
        run(**stations, method="deep", model=tmp_path / "model.npz")


def with_record(arrays, **changes):
    record = json.loads(arrays["record"].item()) | changes
    return arrays | {"record": np.array(json.dumps(record).encode())}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda arrays: with_record(arrays, format=2), "has format 2"),
        (lambda arrays: with_record(arrays, kind="checkpoint"), "no model file"),
        (lambda arrays: with_record(arrays, purpose={}), "damaged"),
        (lambda arrays: arrays | {"keep": arrays["keep"][1:]}, "damaged"),
        (lambda arrays: arrays | {"trust": arrays["trust"] * np.nan}, "damaged"),
        (lambda arrays: arrays | {"basis_1": arrays["basis_1"][:, 1:]}, "damaged"),
        (lambda arrays: arrays | {"pickled": np.array([print], dtype=object)}, "damaged"),
        (lambda arrays: {"truth": np.zeros(3)}, "no model file"),
    ],
)
def test_a_spoilt_model_is_bad_input(spoil, message, tmp_path):
    with np.load(DEFAULT_MODEL) as arrays:
        np.savez(tmp_path / "model.npz", **spoil(dict(arrays)))
    with pytest.raises(InputError, match=message):
        read_model(tmp_path / "model.npz")


def test_a_model_that_is_cut_off_or_has_a_flipped_bit_is_bad_input_or_unchanged(tmp_path):
    whole, path = DEFAULT_MODEL.read_bytes(), tmp_path / "model.npz"
    for length in (0, 100, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="damaged"):
            read_model(path)
    original = read_model(DEFAULT_MODEL)
    # The archive's headers are at its two ends.
    for place in [*range(0, 200, 7), *range(-80, 0)]:
        content = bytearray(whole)
        content[place] ^= 1
        path.write_bytes(content)
        try:
            model = read_model(path)
        except InputError:
            continue
        np.testing.assert_equal(model.stages, original.stages)


def test_the_training_command_knows_every_setting_of_the_reader():
    assert set(FILE_SETTINGS) == {"readings", "positions", *ReadOptions.model_fields} - {"layout"}
