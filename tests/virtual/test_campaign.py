"""The start of the random campaign, and proof that it finds bugs that are planted in the core."""

import pytest

from cachenet.live.core import history
from cachenet.live.core.past import CacheParty
from cachenet.sim.node import run
from tests.virtual.campaign import try_schedule


@pytest.mark.parametrize(
    "first",
    [*range(0, 80, 20), *(pytest.param(n, marks=pytest.mark.system) for n in range(80, 200, 20))],
)
def test_random_schedules(first):
    for seed in range(first, first + 20):
        story = try_schedule(seed)[1]
        assert story is None, story


def test_a_repair_that_a_full_disk_broke_off_and_a_lost_store_then_froze():
    counts, story = try_schedule(8119)
    assert story is None, story
    assert counts["lost disk"]


def forget_to_give_a_state_back(patch):
    hand_out = run.RunLeader._hand_out

    def careless(self, start, samples, part):
        for cache in part.caches:
            if self._holders.get(cache) is not self.members[cache]:
                self._digests.pop(cache, None)
        hand_out(self, start, samples, part)

    patch.setattr(run.RunLeader, "_hand_out", careless)


def forget_a_late_reading_at_a_review(patch):
    review = CacheParty.review

    def careless(self, address):
        self.store.late = None
        return review(self, address)

    patch.setattr(CacheParty, "review", careless)


def solve_again_what_a_lost_store_had_a_part_in(patch):
    patch.setattr(history, "last_with", lambda spans, cache: history.NEVER)


@pytest.mark.parametrize(
    ("plant", "seeds"),
    [
        (forget_to_give_a_state_back, range(0, 200, 2)),
        (forget_a_late_reading_at_a_review, range(1, 200, 2)),
        (solve_again_what_a_lost_store_had_a_part_in, range(1, 200, 2)),
    ],
)
def test_a_planted_bug_is_found_with_its_seed_and_a_trace(plant, seeds, monkeypatch):
    plant(monkeypatch)
    seed, story = next((seed, story) for seed in seeds if (story := try_schedule(seed)[1]))
    assert story.startswith(f"seed {seed} fails") and "from coordinator" in story
    monkeypatch.undo()
    assert try_schedule(seed)[1] is None
