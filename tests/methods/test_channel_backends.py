"""The channel gives the same results inline, on the virtual network and on processes."""

import random

import numpy as np
import pytest

from cachenet import RunError, run
from cachenet.methods import named
from cachenet.sim.runtime.inline import InlineDriver
from tests.methods.talkers import Beacon, Script
from tests.virtual.runs import VirtualRun

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BAD = {"loss": 0.3, "loss_burst": 3, "awake": 0.7, "delay": 2}


def facts(solution):
    delivery = solution.delivery
    return (
        solution.rounds,
        solution.ledger.round_rows(),
        (delivery.sent, delivery.arrived, delivery.waits, sorted(delivery.radios)),
        sorted(delivery.listeners),
        [estimate.field.tolist() for estimate in solution.estimates.values()],
    )


def try_random_scripts(seed, alphabets=("uuu.s", "uuuu.ssre", "uuur")):
    """Any mix of steps gives the same answers under any timing, or the same deadlock."""
    draw = random.Random(seed)
    caches, consults = draw.choice([2, 3, 4]), draw.choice([0, 0, 1, 2])
    alphabet, scripts = draw.choice(alphabets), []
    for _ in range(caches):
        letters = draw.choices(alphabet, k=draw.randint(1, 7)) + ["c"] * consults
        scripts.append("".join(draw.sample(letters, len(letters))))
    settings = {"letters": " ".join(scripts), "caches": caches, "windows": 3}
    settings |= {"graph": draw.choice(["line", "ring", "complete"]), **draw.choice([{}, BAD])}
    with named(Script) as method:
        virtual = VirtualRun(seed, method=method, **settings)
    virtual.network.delay = draw.choice([0.001, 0.03, 0.1])
    driver = InlineDriver(virtual.job)
    try:
        twins = [driver.solve(*each) for each in zip(virtual.starts, virtual._samples, strict=True)]
    except RunError:
        virtual.until(lambda: virtual.logged("is in a deadlock"))
        return False
    virtual.finish()
    assert [facts(solution) for solution, _ in virtual.windows] == list(map(facts, twins))
    return True


def test_random_scripts():
    assert 15 < sum(map(try_random_scripts, range(60))) < 60


def test_random_scripts_with_rounds_that_may_be_skipped():
    alphabets = ("mml.", "mmlu.s", "mmmlusre")
    assert sum(try_random_scripts(seed, alphabets) for seed in range(30)) > 10


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "cosr-async", "snr": 20, "link": "ieee802154", "encryption": "curve"},
        {"method": "cosr-fast", "link": "ieee802154"},
        {"method": Beacon, "caches": 2, "sensors": 16, "speaks": False},
        {"method": Script, "letters": "mlm mmm lm.", "link": "ieee802154"},
    ],
    ids=["unreliable", "reliable", "silent", "skipping"],
)
def test_processes(settings):
    inline, processes = (
        run(backend=backend, **{"windows": 2, "caches": 3} | BAD | settings)
        for backend in ("inline", "processes")
    )
    assert np.array_equal(inline.estimates, processes.estimates)
    assert inline.summary["bytes"] == processes.summary["bytes"] | {"harness": 0}
    for key in ("status", "rounds", "arrived", "link"):
        assert inline.summary.get(key) == processes.summary.get(key)
