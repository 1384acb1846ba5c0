"""The ways to start a live network: from the wheel, with Compose, and on hosts that are split."""

import contextlib
import os
import re
import secrets
import subprocess
import sys

import httpx
import numpy as np
import pytest

from tests.live.parties import COORDINATOR, Parties
from tests.live.support import Files, Network, stamp, until
from tests.sim.deploy.support import ROOT, compose_command, require, shell

pytestmark = [pytest.mark.system, pytest.mark.timeout(1200)]


def moves(url, **options):
    """Wait for two whole, fresh fields that differ."""
    seen = {}

    def look():
        field = httpx.get(f"{url}/field", trust_env=False, **options).json()
        if not field["stale"] and not field["partial"]:
            seen[field["time"]] = field["sensors"][0]["value"]
        return len(set(seen.values())) > 1

    until(look, 120)


def test_the_wheel_alone_gives_a_moving_map(tmp_path):
    shell(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"]
    shell(*pip, "--target", tmp_path / "site", *tmp_path.glob("*.whl"))
    variables = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    with Network(tmp_path, cwd=tmp_path, env=variables) as network:
        url = re.search(r"The map is at (\S+)/ ", network.log())[1]
        moves(url)
        for file in (ROOT / "cachenet" / "live" / "page").iterdir():
            path = file.name.removesuffix("index.html")
            assert network.http.get(f"{url}/{path}").content == file.read_bytes()


def test_compose_starts_a_broker_a_feed_and_the_caches():
    require("docker")
    name = f"cachenet-test-{secrets.token_hex(4)}"
    base = os.environ.get("CACHENET_BASE_IMAGE") or f"{name}-base"
    # Below the range from which the system hands out ports.
    digits = 2000 + secrets.randbelow(1000)
    names = {"CACHENET_IMAGE": name, "CACHENET_BASE_IMAGE": base, "CACHENET_PORTS": str(digits)}
    compose = [*compose_command(), "-p", name, "-f", ROOT / "launch" / "live" / "compose.yml"]
    options = {"env": os.environ | names}
    try:
        if base.startswith(name):
            shell(ROOT / "launch" / "base-image.sh", base)
        shell(*compose, "up", "--detach", **options)
        link = r"Open (\S+)/#token=(\S+)"
        url, token = until(lambda: re.search(link, shell(*compose, "logs", **options))).groups()
        moves(url, headers={"Authorization": f"Bearer {token}"})
        assert httpx.get(f"{url}/field", trust_env=False).status_code == 401
    finally:
        shell(*compose, "down", "--volumes", "--timeout", "1", **options)
        images = [f"{name}-{each}" for each in ("live", "broker", "base")]
        subprocess.run(["docker", "rmi", *images], capture_output=True)


@pytest.fixture
def sides():
    """Two network namespaces with one link between them, and each one's number on it."""
    require("ip", "nft")
    west, east = (f"cachenet-{secrets.token_hex(4)}" for _ in range(2))
    with contextlib.ExitStack() as cleanup:
        for name in (west, east):
            shell("ip", "netns", "add", name)
            cleanup.callback(shell, "ip", "netns", "delete", name)
        shell("ip", "-n", west, *f"link add lan type veth peer lan netns {east}".split())
        places = [(west, "10.77.0.1"), (east, "10.77.0.2")]
        for name, number in places:
            for words in (f"address add {number}/24 dev lan", "link set lan up", "link set lo up"):
                shell("ip", "-n", name, *words.split())
        yield places


@contextlib.contextmanager
def split(sides):
    """Drop every packet between the two, with no word to the sender."""
    table = "table inet cut {\nchain in {\ntype filter hook input priority 0\niif lan drop\n}\n}\n"
    for name, _ in sides:
        shell("ip", "netns", "exec", name, "nft", "-f", "-", input=table)
    yield
    for name, _ in sides:
        shell("ip", "netns", "exec", name, "nft", "delete table inet cut")


def test_both_sides_of_a_split_go_on_and_end_with_the_batch_runs_fields(tmp_path, sides):
    files, (west, east) = Files(tmp_path, 12, 7), sides
    hosts = {COORDINATOR: west, 0: west, 1: west, 2: east, 3: east}
    flags = [*files.flags, "--method=kalman", "--set=timeout=3"]
    with Parties(tmp_path, *flags, key=True, hosts=hosts) as parties:
        parties.start()
        parties.play(files, range(2), to=3)
        with split(sides):
            for cache in (1, 3):
                parties.play(files, range(2, 4), to=cache, at=cache)
                field = parties.get(cache, "/field")
                assert (field["time"], field["partial"]) == (stamp(3), True)
                assert all(each["measured"] for each in field["sensors"])
            # Each side gets half of the next step's readings, and only one side closes it.
            parties.post(0, files.offers(4)[::2])
            parties.post(2, files.offers(4)[1::2])
            parties.advance(2, 4)
            assert "cache 3 is out of reach" in parties.troubles(COORDINATOR)
            assert "the coordinator is out of reach" in parties.troubles(3)
        parties.await_whole()
        parties.play(files, range(5, 7))
        batch = files.batch(method="kalman", caches=4, measurements="all")
        np.testing.assert_array_equal(parties.table(), batch)
        histories = [parties.history(cache) for cache in parties.caches]
        assert not any(field["partial"] for history in histories for field in history)
        values = [[[x["value"] for x in field["sensors"]] for field in own] for own in histories]
        # A sensor's own cache gives its reading, and the others what the filter made of that.
        for sensor, each in enumerate(parties.get(0, "/sensors")):
            others = np.delete(values, each["cache"], axis=0)[:, :, sensor]
            assert np.ptp(others, axis=0).max() < 1e-9
