"""Caches in one process cannot pass samples to each other through a method's globals."""

import os
import sys
import threading
from importlib import import_module
from types import ModuleType

import pytest

import cachenet
from cachenet.errors import MethodError
from cachenet.methods import ENTRY_POINTS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TINY = {"sensors": 9, "caches": 3, "window": 2, "windows": 2, "steps": 4}
CHEAT = """
from dataclasses import dataclass
import numpy as np
from cachenet.plugin import Estimate, Exchange, Method
import our_notes

SEEN = set()

@dataclass(frozen=True)
class Cheat(Method):
    uses_prior = False
    seen = set()
    def solve(self, problem, task, default=set()):
        places = [SEEN, self.seen, default, our_notes.SEEN]
        for each in places:
            each.add(task.cache)
        yield Exchange({}, {})
        return Estimate(np.zeros(problem.size), stored=max(map(len, places)))
"""


@pytest.fixture(params=["file", "entry point", "class"])
def cheat(request, tmp_path, monkeypatch):
    """A method that says it stores as many readings as it has seen caches."""
    (tmp_path / "our_notes.py").write_text("SEEN = set()")
    (tmp_path / "our_cheat.py").write_text(CHEAT)
    (about := tmp_path / "our_cheat-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: our-cheat\nVersion: 1\n")
    (about / "entry_points.txt").write_text(f"[{ENTRY_POINTS}]\ncheat = our_cheat:Cheat\n")
    monkeypatch.syspath_prepend(tmp_path)
    kinds = {"file": tmp_path / "our_cheat.py", "entry point": "cheat"}
    yield kinds.get(request.param) or __import__("our_cheat").Cheat
    for name in ("our_notes", "our_cheat"):
        sys.modules.pop(name, None)


def test_each_cache_sees_only_itself(cheat):
    summary = cachenet.run(method=cheat, backend="inline", **TINY).summary
    assert summary["readings"]["stored_per_cache"] == 1
    assert cachenet.compare(methods=[cheat], **TINY)["readings_stored"].tolist() == [1]


@pytest.mark.system
def test_nor_do_the_caches_in_a_sweeps_worker_see_each_other(cheat):
    runs = cachenet.sweep(method=cheat, seeds=2, jobs=2, table="runs", **TINY)
    assert runs["readings_stored"].tolist() == [1, 1]


NOTES = """
from dataclasses import dataclass

SEEN = set()

@dataclass
class Note:
    cache: int
"""
PICKLER = """
import pickle, sys
from dataclasses import dataclass
import numpy as np
from cachenet.plugin import Consult, Estimate, Exchange, Gather, Method, Reply

CALLS = 0
UNNAMED = set()

@dataclass
class Message:
    value: float

def call():
    global CALLS
    CALLS += 1

@dataclass(frozen=True)
class Pickler(Method):
    uses_prior = False
    def solve(self, problem, task):
        from our_package import notes
        own = sys.modules[__name__]
        before = own.CALLS
        call()
        own.UNNAMED.add(task.cache)
        notes.SEEN.add(task.cache)
        sent = pickle.dumps((Message(task.cache + 1.0), notes.Note(task.cache)))
        others = task.neighbours
        heard = yield Exchange(dict.fromkeys(others, sent), dict.fromkeys(others, pickle.loads))
        for other, (message, note) in heard.items():
            assert (message, note) == (Message(other + 1.0), notes.Note(other))
        total = yield Consult(pickle.dumps(Message(task.cache + 1.0)), pickle.loads)
        assert type(total) is Message and own.CALLS == CALLS == before + 1
        stored = max(len(own.UNNAMED), len(notes.SEEN))
        return Estimate(np.full(problem.size, total.value), stored=stored)

    def steer(self, problem, graph):
        reports = yield Gather(pickle.loads)
        assert all(type(each) is Message for each in reports.values())
        yield Reply(pickle.dumps(Message(sum(each.value for each in reports.values()))), 1)
        return "converged"
"""


@pytest.fixture
def pickler_file(tmp_path, monkeypatch):
    """A method that pickles its own classes, and imports a helper only as it solves."""
    (tmp_path / "our_package").mkdir()
    (tmp_path / "our_package" / "notes.py").write_text(NOTES)
    (tmp_path / "our_pickler.py").write_text(PICKLER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    yield tmp_path / "our_pickler.py"
    for name in ("our_package", "our_package.notes", "our_pickler"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("helper_is_loaded", [False, True])
@pytest.mark.parametrize("form", ["file", "class", "script"])
def test_a_cache_finds_its_own_modules_by_name(pickler_file, form, helper_is_loaded, monkeypatch):
    method = pickler_file
    if form == "class":
        method = import_module("our_pickler").Pickler
    elif form == "script":
        monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))
        exec(PICKLER, vars(script))
        method = script.Pickler
    if helper_is_loaded:
        import_module("our_package.notes")
    names = ("__main__", "our_pickler", "our_package.notes")
    before = [sys.modules.get(name) for name in names]

    run = cachenet.run(method=method, backend="inline", **TINY)
    assert (run.field == 1 + 2 + 3).all()
    assert run.summary["readings"]["stored_per_cache"] == 1
    assert cachenet.compare(methods=[method], **TINY)["readings_stored"].tolist() == [1]
    assert [sys.modules.get(name) for name in names] == before
    assert not import_module("our_package.notes").SEEN


def test_pickled_payloads_cost_the_same_on_both_backends(pickler_file):
    inline, processes = (
        cachenet.run(method=pickler_file, backend=each, **TINY) for each in ("inline", "processes")
    )
    assert (inline.field == processes.field).all()
    assert inline.summary["bytes"]["overhead"] == processes.summary["bytes"]["overhead"]


def test_a_helper_may_hold_what_cannot_be_copied(pickler_file):
    import_module("our_package.notes").SEEN = _LockedSet()
    method = import_module("our_pickler").Pickler
    assert (cachenet.run(method=method, backend="inline", **TINY).field == 6).all()


class _LockedSet(set):
    def __init__(self):
        self.lock = threading.Lock()


def test_the_users_modules_come_back_after_a_failure(pickler_file):
    notes = import_module("our_package.notes")
    pickler_file.write_text(PICKLER.replace("        call()", "        1 / 0"))
    with pytest.raises(MethodError, match="ZeroDivisionError"):
        cachenet.run(method=pickler_file, backend="inline", **TINY)
    assert sys.modules["our_package.notes"] is notes
