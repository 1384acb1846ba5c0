"""Real files and disks that fail: each fault is named, mended, and spoils no field."""

import contextlib
import shutil
import signal
import sqlite3

import numpy as np
import pytest

from cachenet.errors import StoreError
from cachenet.live.core.party import PRESENT, Reading
from cachenet.live.store import Store
from tests.live.outside import LoneCache
from tests.live.parties import COORDINATOR, Parties
from tests.live.support import LEARNER, Files, stamp, until
from tests.sim.deploy.support import shell

system = pytest.mark.system


def empty(file):
    file.write_bytes(b"")


def delete(file):
    shutil.rmtree(file.parent)


def garble(file):
    file.write_bytes(np.random.default_rng(0).bytes(20_000))


def spoil_page(file):
    """Spoil the first page of the facts."""
    with contextlib.closing(sqlite3.connect(file)) as opened:
        opened.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    with file.open("r+b") as opened:
        opened.seek(4096)
        opened.write(b"\xff" * 4096)


def spoil_state(file):
    with contextlib.closing(sqlite3.connect(file)) as opened, opened:
        opened.execute("UPDATE states SET state = state || x'00' WHERE length(state) < 1000")


READINGS = [Reading(step, 0, step, step / 7) for step in range(2000)]


def filled(path):
    store = Store(path)
    with store.transaction():
        store.add(READINGS)
        store.set_fact("name", "kept")
    return store


def held(path):
    with contextlib.closing(Store(path)) as store:
        return [each for step in range(2000) for each in store.readings(step)], store.damage


@pytest.mark.parametrize("harm", [empty, delete, garble, spoil_page], ids=lambda f: f.__name__)
def test_an_open_store_takes_no_reading_for_a_harmed_file_and_saves_those_it_has(tmp_path, harm):
    path = tmp_path / "state" / "cache-0.sqlite"
    with contextlib.closing(filled(path)) as store:
        harm(path)
        with pytest.raises(StoreError, match="is damaged"), store.transaction():
            store.add([Reading(0, 1, 0, 5.0)])
        assert store.mend()
        assert len(store.damage) == 1
    assert held(path) == (READINGS, [])


def test_a_backup_is_no_harm(tmp_path):
    with contextlib.closing(filled(tmp_path / "cache-0.sqlite")) as store:
        with contextlib.closing(sqlite3.connect(store.path)) as other:
            other.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            other.execute("VACUUM INTO ?", [str(tmp_path / "copy.sqlite")])
        store.check()
    assert held(tmp_path / "copy.sqlite") == (READINGS, [])


def test_whichever_page_is_spoiled_the_store_opens_and_says_so(tmp_path):
    filled(path := tmp_path / "cache-0.sqlite").close()
    whole = path.read_bytes()
    counts = []
    for start in range(0, len(whole), 4096):
        path.write_bytes(whole[:start] + b"\xff" * 4096 + whole[start + 4096 :])
        readings, (damage,) = held(path)
        assert "cache-0.sqlite was damaged" in damage
        assert set(readings) <= set(READINGS)
        counts.append(len(readings))
    # Only the file's first page and the root of the readings cost more than they hold.
    assert sorted(counts)[2] > 1800


@pytest.mark.parametrize("word", [b"kept", b"status TEXT"])
def test_a_letter_that_has_changed_in_a_fact_or_a_columns_name_is_damage(tmp_path, word):
    filled(path := tmp_path / "cache-0.sqlite").close()
    path.write_bytes(path.read_bytes().replace(word, b"x" + word[1:]))
    readings, (damage,) = held(path)
    assert readings == READINGS
    assert "with the 2,000 readings that could be saved" in damage


def test_damage_is_news_for_24_steps_even_if_they_close_within_one_tick(tmp_path):
    garble(tmp_path / "cache-0.sqlite")
    with LoneCache(tmp_path) as cache:
        for closed, is_news in ((3, True), (26, True), (27, False)):
            cache.service.party.ask(closed, PRESENT)
            assert any("was damaged" in each for each in cache.service.own_troubles()) == is_news


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path, 8, 30)


@pytest.fixture
def parties(tmp_path, files):
    flags = [*files.flags, "--lateness=4", "--set=timeout=4"]
    with Parties(tmp_path, *flags, caches=2, plugin=LEARNER) as made:
        yield made


def names(parties, party, words):
    return until(lambda: any(words in each for each in parties.troubles(party)))


def heal(parties, files, first):
    """Go on until the damage is no longer news."""
    parties.await_whole()
    parties.post(0, [offer for step in range(first, 30) for offer in files.offers(step)])
    parties.advance(COORDINATOR, 29)
    until(lambda: not any(map(parties.troubles, parties.everyone)))
    assert not any(parties.metric(each, "troubles") for each in parties.everyone)


def batch_of(files):
    return files.batch(method=LEARNER, caches=2, measurements="all")


@system
def test_files_that_are_harmed_in_use_lose_nothing(parties, files):
    parties.start()
    parties.play(files, range(4))
    delete(parties.store(0))
    spoil_page(parties.store(COORDINATOR))
    spoil_state(parties.store(1))
    parties.play(files, [4], to=1)
    for party, words in zip(parties.everyone, ("was damaged", "was deleted", "state"), strict=True):
        names(parties, party, words)
        assert parties.metric(party, "stores_lost") == 1
    names(parties, COORDINATOR, "cache 0: cache-0.sqlite was deleted")
    names(parties, COORDINATOR, "cache 1: a stored state of the method was damaged")
    heal(parties, files, 5)
    # What was mended is on the disk.
    parties.end(*parties.everyone)
    parties.start()
    assert not parties.troubles(COORDINATOR)
    np.testing.assert_array_equal(parties.table(), batch_of(files))


@system
def test_lost_files_are_named_and_the_past_comes_from_a_neighbour(parties, files):
    parties.start()
    parties.play(files, range(4))
    before = parties.history(0)
    parties.end(COORDINATOR, 1, by=signal.SIGTERM)
    garble(parties.store(COORDINATOR))
    empty(parties.store(1))
    parties.start(COORDINATOR, 1)
    parties.await_whole()
    for party in parties.everyone:
        names(parties, party, "the coordinator lost its store")
        names(parties, party, "cache 1 lost its store")
        assert parties.metric(party, "stores_lost") == 2
    assert parties.history(0) == parties.history(1) == before
    heal(parties, files, 4)
    assert parties.history(0)[:4] == before


@contextlib.contextmanager
def small_disk(folder):
    folder.mkdir()
    shell("mount", "-t", "tmpfs", "-o", "size=4m", "none", folder)
    try:
        yield folder / "ballast"
    finally:
        shell("umount", "--lazy", folder)


@system
def test_the_others_go_on_while_disks_are_full(parties, files):
    with contextlib.ExitStack() as stack:
        full = (COORDINATOR, 1)
        ballasts = [stack.enter_context(small_disk(parties.store(each).parent)) for each in full]
        parties.start()
        parties.play(files, range(2))
        for ballast in ballasts:
            with pytest.raises(OSError, match="No space"):
                ballast.write_bytes(bytes(5 * 2**20))
        assert parties.call(1, "POST", "/readings", json=files.offers(2)).status_code == 507
        parties.play(files, range(2, 4))
        assert parties.get(0, "/field")["time"] == stamp(3)
        names(parties, 1, "free some disk")
        for name in ("coordinator", "cache-1"):
            names(parties, COORDINATOR, f"{name}.sqlite: database or disk is full")
        for ballast in ballasts:
            ballast.unlink()
        heal(parties, files, 4)
        np.testing.assert_array_equal(parties.table(), batch_of(files))


_SHAKY = """
from dataclasses import dataclass

import numpy as np

from cachenet.plugin import Estimate, Method


@dataclass(frozen=True)
class Shaky(Method):
    uses_prior = False

    def solve(self, problem, task):
        yield from ()
        return Estimate(np.full(problem.size, np.nan if 999 in task.samples.values else 1.0))
"""


@system
def test_health_names_a_failing_method_silence_and_dropped_readings(tmp_path, files):
    (method := tmp_path / "shaky.py").write_text(_SHAKY)
    flags = [*files.flags, "--lateness=4", "--window=1"]
    with Parties(tmp_path, *flags, caches=2, plugin=method) as parties:

        def is_named_until(steps, words):
            for each in (1, COORDINATOR):
                names(parties, each, words)
                assert parties.metric(each, "troubles")
            parties.play(files, steps, to=1)
            until(lambda: not any(map(parties.troubles, parties.everyone)))

        parties.start()
        parties.play(files, range(2))
        good = parties.get(1, "/field")
        parties.post(0, [each | {"value": 999} for each in files.offers(2)])
        parties.advance(0, 2)
        assert parties.get(1, "/field") == good | {"stale": True}
        is_named_until([3], "has no field")

        parties.advance(1, 7)
        assert parties.metric(COORDINATOR, "steps_unread") == 4
        is_named_until([8], "no reading has come for 4 steps")

        # Step 5 is the earliest that --lateness leaves open. Asking for it again awaits the repair.
        parties.post(1, files.offers(5))
        parties.advance(0, 5)
        np.testing.assert_array_equal(parties.table()[3], files.readings[5])
        answer = parties.call(1, "POST", "/readings", json=files.offers(4)).json()
        assert {each["rule"] for each in answer["rejected"]} == {"late"}
        is_named_until(range(9, 12), "raise --lateness")
