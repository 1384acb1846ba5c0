"""Real processes that are killed or paused. `tests/virtual` tries each decision on the way."""

import contextlib
import itertools
import os
import random
import signal
import threading
import time
from datetime import datetime

import httpx
import numpy as np
import pytest

from tests.helpers import in_process
from tests.live.parties import COORDINATOR, Parties
from tests.live.support import LEARNER, Files, Network, stamp, until
from tests.sim.deploy.support import is_alive

pytestmark = pytest.mark.system


def is_whole(field):
    return not field["stale"] and all(each["measured"] for each in field["sensors"])


@pytest.mark.parametrize("method", ["kalman", "cosr-tree"])
def test_the_coordinator_is_killed_then_the_cache_that_took_over_and_then_all(tmp_path, method):
    files = Files(tmp_path, 12, 6)
    flags = [*files.flags, f"--method={method}", "--set=timeout=3"]
    with Parties(tmp_path, *flags, key=True) as parties:

        def play(step, caches):
            parties.play(files, [step], to=caches[-1], at=caches[-2])
            for cache in caches:
                until(lambda c=cache: parties.get(c, "/field")["time"] == stamp(step))
                until(lambda c=cache: is_whole(parties.get(c, "/field")))

        parties.start()
        parties.play(files, range(2))
        parties.end(COORDINATOR)
        play(2, [0, 1, 2, 3])
        until(lambda: parties.get(3, "/network")["leader"] == 0)
        parties.end(0)
        play(3, [1, 2, 3])
        assert parties.get(3, "/field")["partial"]

        parties.end(1, 2, 3)
        parties.start(*parties.caches)
        until(lambda: all(parties.get(each, "/network")["leader"] == 0 for each in parties.caches))
        play(4, [0, 1, 2, 3])
        assert parties.troubles(2) == ["the coordinator is out of reach"]

        parties.start(COORDINATOR)
        parties.await_whole()
        play(5, [0, 1, 2, 3])
        batch = files.batch(method=method, caches=4, measurements="all")
        np.testing.assert_array_equal(parties.table(), batch)


def test_a_wall_clock_goes_on_under_a_method_that_steers_while_its_leaders_hang(tmp_path):
    files, rows = Files(tmp_path, 9), itertools.cycle(range(10))
    flags = ["--positions", files.positions, "--step=1s", "--method=centralized", "--window=2"]
    with Parties(tmp_path, *flags, "--set=timeout=3", caches=3) as parties:

        def await_field(caches):
            def has_come():
                parties.post(2, [each | {"time": None} for each in files.offers(next(rows))])
                fields = [parties.get(cache, "/field") for cache in caches]
                return all(
                    is_whole(each) and datetime.fromisoformat(each["time"]).timestamp() > began
                    for each in fields
                )

            began = time.time()
            until(has_come)

        parties.start()
        await_field([0, 1, 2])
        parties.send(signal.SIGSTOP, COORDINATOR)
        await_field([0, 1, 2])
        parties.send(signal.SIGSTOP, 0)
        await_field([1, 2])
        parties.send(signal.SIGCONT, COORDINATOR, 0)
        parties.await_whole()
        await_field([0, 1, 2])
        assert parties.call(1, "POST", "/advance", json={"time": 0}).status_code == 409


def test_a_cache_answers_while_it_solves_and_a_kill_then_loses_nothing(tmp_path):
    files, gate = Files(tmp_path, steps=8), tmp_path / "gate"
    with Parties(tmp_path, *files.flags, f"--set=gate={gate}", caches=2, plugin=LEARNER) as parties:
        parties.start()
        parties.play(files, range(5))
        parties.post(0, files.offers(5))
        gate.touch()
        with pytest.raises(httpx.ReadTimeout):
            parties.call(0, "POST", "/advance", json={"time": stamp(5)}, timeout=0.2)
        until(lambda: parties.get(0, "/field")["time"] == stamp(5))
        assert parties.get(1, "/field")["time"] == stamp(4)
        parties.post(1, files.offers(6))
        parties.end(*parties.everyone)
        gate.unlink()
        parties.start()
        parties.play(files, [7])
        batch = files.batch(method=LEARNER, caches=2, measurements="all")
        np.testing.assert_array_equal(parties.table(), batch)


def test_kills_at_random_moments_lose_nothing_that_was_acknowledged(tmp_path):
    files, chance, posted = Files(tmp_path, 8, 60, missing=0.2), random.Random(0), 0
    with Parties(tmp_path, *files.flags, caches=2, plugin=LEARNER) as parties:
        for _ in range(3):
            parties.start()
            order = (signal.SIGKILL, *chance.sample(parties.everyone, 3))
            killer = threading.Timer(chance.uniform(0.1, 0.4), parties.send, order)
            killer.start()
            with contextlib.suppress(httpx.TransportError):
                while posted < 55:
                    parties.post(posted % 2, files.offers(posted))
                    posted += 1
                    parties.advance(COORDINATOR, posted - 1)
            killer.join()
            parties.end(*parties.everyone)
        parties.start()
        parties.post(0, [offer for step in range(posted, 60) for offer in files.offers(step)])
        parties.advance(COORDINATOR, 59)
        batch = files.batch(method=LEARNER, caches=2, measurements="all")
        np.testing.assert_array_equal(parties.table(), batch)


def test_one_command_restarts_a_killed_cache_and_leaves_no_process(tmp_path):
    files = Files(tmp_path, 16, 12, missing=0.1)
    with Network(tmp_path, *files.flags, "--caches", 2) as network:
        network.cache(1).kill()
        until(lambda: "cache 1 has rejoined" in network.log())
        until(lambda: network.get("/health")["status"] == "ok")
        flags = ["--readings", files.table, "--to", network.url, "--measurements", 2]
        assert "Played 12 steps" in in_process("replay", *flags).stdout
        batch = files.batch(method="kalman", caches=2, measurements=2)
        np.testing.assert_allclose(network.table(12), batch, rtol=1e-9)

        family = network.family()
        os.kill(network.process.pid, signal.SIGKILL)
        until(lambda: not any(map(is_alive, family)))


def test_a_clean_stop_leaves_whole_files_for_a_restart_with_other_settings(tmp_path):
    files, state = Files(tmp_path, steps=30), tmp_path / "state"
    flags = [*files.flags, "--state", state, "--retention", "100min"]
    with Network(tmp_path, *flags, "--method", LEARNER, "--caches", 2) as network:
        network.play(files, range(14))
        series = network.get("/sensors/s00", 0)["series"]
        assert [each["time"] for each in series] == [stamp(step) for step in range(4, 14)]
        second = in_process("serve", "--port", 0, *flags, "--caches", 2, status=2)
        assert "in use by another cachenet" in second.stderr
        network.process.send_signal(signal.SIGINT)
        assert network.process.wait() == 130
    assert {each.suffix for each in state.iterdir()} == {".sqlite", ".lock"}
    assert "other caches" in in_process("serve", "--port", 0, *flags, status=2).stderr
    with Network(tmp_path, *flags, "--caches", 2) as network:
        assert "starts to learn anew" in network.log()
        assert network.get("/sensors/s00", 0)["series"] == series
        network.post([offer | {"time": stamp(4000)} for offer in files.offers(1)])
        network.advance(4000)
        assert network.get("/network")["steps"] < 40
        values = [each["value"] for each in network.get("/field", 0)["sensors"]]
        np.testing.assert_allclose(values, files.readings[1], atol=1)
