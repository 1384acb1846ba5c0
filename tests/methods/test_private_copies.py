"""Caches in one process cannot pass samples to each other through a method's globals."""

import sys

import pytest

import cachenet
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
