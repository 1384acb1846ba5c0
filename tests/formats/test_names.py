"""Each format is written today under the names, and in the order, that the stored examples have.

If one of these fails after a rename, keep the stored name: see cachenet/base/stored_names.py.
"""

import contextlib
import json
import shutil
import sqlite3
from dataclasses import dataclass, make_dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from cachenet.base.stored_names import StoredNames
from cachenet.live.config import Config
from cachenet.live.core.messages import Facts
from cachenet.live.core.past import Past
from cachenet.methods.deep.model import read_archive, read_model
from cachenet.methods.kalman import stored as kalman
from cachenet.methods.kalman.space import Space, survey
from cachenet.sim.node.states import Envelope
from cachenet.sim.protocol.codec import typed
from cachenet.sim.protocol.packing import unpack
from cachenet.sim.runtime.setup import pack_job, unpack_job
from cachenet.study.reproduce.experiments import Reproduction
from cachenet.study.stores import SweepFolder, _study_as_json
from cachenet.study.totals import Totals
from tests.methods.deep.fixtures import _quick_start  # noqa: F401
from tests.methods.deep.models import trainer_for

HERE = Path(__file__).parent
STATES = [HERE / name / "interrupted" for name in ("state-2", "state-2-untidy")]


@dataclass
class Renamed:
    low: int
    top: int = 9


def test_a_renamed_attribute_keeps_its_stored_name():
    names = StoredNames({Renamed: "high=top low"})
    assert json.dumps(names.plain([Renamed(1, 2)])) == '[{"high": 2, "low": 1}]'
    assert names.build(Renamed, {"low": 1, "high": 2}) == Renamed(1, 2)
    assert names.build(Renamed, {"low": 1}) == Renamed(1, 9)


@pytest.mark.parametrize("entries", ["low", "low high", "low top wide"])
def test_names_that_do_not_fit_their_class_are_refused(entries, monkeypatch):
    with pytest.raises(TypeError, match="Renamed and its stored names differ"):
        StoredNames({Renamed: entries})
    monkeypatch.setitem(kalman._NAMES, Renamed, entries)
    with pytest.raises(TypeError, match="Renamed and its stored names differ"):
        kalman._by_name(Renamed(1))


@pytest.fixture(params=STATES, ids=lambda path: path.parent.name)
def checkpoint(request):
    """A packed state of kalman's, and its space."""
    part = min(request.param.glob("state-*.part"))
    state = unpack(Envelope.unpack(part.read_bytes()).content, writeable=True)
    positions = json.loads((request.param / "layout.json").read_text())["positions"]
    return state["journal"]["checkpoint"], Space.of(**survey(np.array(positions)))


def test_kalmans_state(checkpoint):
    content, space = checkpoint
    shared = kalman.unpacked(content, space, 2)
    assert shared.tracker and kalman.packed(shared) == content


def test_kalmans_state_outlives_a_rename(checkpoint, monkeypatch):
    content, space = checkpoint
    contest = make_dataclass("Contest", ["lag", "gain", "contrast", "width", "miss", "earlier"])
    monkeypatch.setattr(kalman, "Contest", contest)
    monkeypatch.setitem(kalman._NAMES, contest, "deficit=lag gain contrast width miss earlier")
    shared = kalman.unpacked(content, space, 2)
    assert shared.contest.lag == json.loads(content.split(b"\n")[0])["contest"]["deficit"]
    assert kalman.packed(shared) == content


@pytest.fixture(params=["live-2", "live-2-kalman"])
def store(request, tmp_path):
    """A live cache's facts as JSON, its set-up, and the file of its method."""
    folder = shutil.copytree(HERE / request.param, tmp_path / "live")
    with contextlib.closing(sqlite3.connect(folder / "state" / "cache-0.sqlite")) as file:
        facts = dict(file.execute("SELECT name, json FROM facts"))
        blobs = dict(file.execute("SELECT digest, state FROM states"))
    setup = unpack(blobs[bytes.fromhex(json.loads(facts["past"])[1])], writeable=False)
    return SimpleNamespace(facts=facts, setup=setup, plugin=next(folder.glob("*.py"), None))


def test_a_live_caches_jobs(store):
    for packed in store.setup["jobs"]:
        job = unpack_job(packed, store.plugin)
        assert pack_job(job) == packed
        if job.method_name == "kalman":
            assert list(survey(job.problem.positions)) == list(job.method.surveyed)
            assert len(Space.of(**job.method.surveyed).points) == job.problem.sensors


def test_a_live_caches_configuration(store):
    charter = json.loads(store.facts["charter"])
    assert list(Config.stored(charter).as_fact().items()) == list(charter.items())
    text = store.setup["config"]
    assert Config.model_validate_json(text).model_dump_json(by_alias=True) == text


@pytest.mark.parametrize(("name", "kind"), [("facts", Facts), ("past", Past)])
def test_a_live_caches_facts_go_by_position(store, name, kind):
    stored = json.loads(store.facts[name])
    assert json.loads(json.dumps(typed(kind, stored))) == stored


@pytest.mark.parametrize("folder", STATES, ids=lambda path: path.parent.name)
def test_a_runs_totals(folder):
    stored = json.loads((folder / "checkpoint.json").read_text())["totals"]
    totals = Totals.from_json(stored, SimpleNamespace(new_meter=lambda: None))
    assert json.dumps(totals.to_json()) == json.dumps(stored)


def test_a_sweeps_plan_and_journals(tmp_path):
    stored = HERE / "studies-1" / "entries-0.3"
    sweep, index = SweepFolder.open(stored), json.loads((stored / "sweep.json").read_text())
    plan = {key: index[key] for key in index if key not in ("format", "cachenet", "data")}
    assert json.dumps(_study_as_json(sweep.study)) == json.dumps(plan)
    again = SweepFolder(tmp_path, sweep.study)
    for run, summary in sweep.read().items():
        again._enter(run, summary)
    for name in ("runs.jsonl", "tuning.jsonl"):
        assert (tmp_path / name).read_bytes() == (stored / name).read_bytes()


def test_the_plan_of_the_papers_experiments():
    names = ["studies", "deployments", "windows", "seed", "max_rounds", "deep_minutes"]
    assert list(Reproduction().model_dump()) == names


def test_a_models_record():
    path = HERE / "version-1" / "model.npz"
    with read_archive(path, "model") as (stored, _):
        record = {key: stored[key] for key in stored if key not in ("format", "kind")}
    assert json.dumps(read_model(path).record.model_dump()) == json.dumps(record)


def test_a_training_checkpoint(tmp_path):
    settings = {"sensors": 9, "caches": 2, "measurements": 2, "anchors": 4, "window": 2}
    trainer, path = trainer_for(settings, stages=2), HERE / "training-1" / "model.npz.checkpoint"
    trainer.resume(path)
    assert trainer.state.updates == 3
    trainer.state.save(tmp_path / "again", trainer._identity())
    with np.load(path) as stored, np.load(tmp_path / "again") as again:
        np.testing.assert_equal(dict(again), dict(stored))
