"""What a live network of 4 caches sends, by the kernel's count of TCP payload bytes.

    python -m benchmarks live_bytes

It runs `kalman` on molene if CACHENET_DATA has that, and else on 43 invented sensors. The kernel's
count comes from `ss`, so it needs Linux. It takes six minutes, most of them to hear a network idle.
"""

import contextlib
import json
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks._live import FIRST, STEP, Network, Party, serving
from benchmarks._runs import Targets, loaded, real_networks
from cachenet.base.arrays import Floats

CACHES, FIRST_STEPS, STEPS = 4, 12, {"manual": 48, "wall": 12}
NETWORKS = (("manual", "none"), ("manual", "curve"), ("wall", "none"))
MOST_FOR_STEP, MOST_FOR_HOUR = 800, 5000
SECONDS_IDLE = 310
"""An idle cache asks after its leader every 300 s, so twelve such spans bound an hour."""
POSTINGS = ("to their own caches", "to every cache", "to one cache")
_CONNECTION = re.compile(r":(\d+) +\S+:(\d+) +users:.*?pid=(\d+).*\n.*?bytes_received:(\d+)")


def kernel_count(network: Network) -> int:
    """Give the bytes that have arrived on all open connections between the parties."""
    listing = subprocess.run(["ss", "-tinpH"], capture_output=True, text=True, check=True).stdout
    pids = {str(each.pid) for each in network.processes.values()}
    web = {url.rpartition(":")[2] for url in (network.url, *network.urls)}
    found = _CONNECTION.findall(listing)
    return sum(int(count) for own, _, pid, count in found if pid in pids and own not in web)


def data() -> tuple[Floats, Floats]:
    """Give the readings and the positions."""
    for folder in real_networks():
        if folder.name == "molene":
            dataset = loaded(str(folder))
            return dataset.readings, dataset.positions
    chance = np.random.default_rng(0)
    positions, steps = chance.random((43, 2)), np.arange(744)[:, None]
    waves = np.sin(3 * positions[:, 0] + steps / 9) + np.cos(4 * positions[:, 1] - steps / 14)
    return (8 + 2 * waves + chance.normal(0, 0.3, waves.shape)).round(1), positions


class Player:
    """Plays the rows of a table, one a step."""

    def __init__(self, network: Network, readings: Floats, clock: str) -> None:
        self._network, self._rows, self._clock = network, enumerate(readings.tolist()), clock
        self._owners = {x["sensor"]: x["cache"] for x in Party(network.url).json("/sensors")}

    def counts(self) -> tuple[int, int, int]:
        """Give the steps solved, the bytes in GET /network, and the kernel's."""
        while True:
            sent, said = kernel_count(self._network), Party(self._network.url).json("/network")
            # A wall clock may have begun the next step.
            if said["closed"] == said["solved"] and sent == kernel_count(self._network):
                return said["steps"], said["bytes"]["all"], sent

    def play(self, steps: int, posting: str) -> None:
        """Return just after the last step is solved."""
        for _ in range(steps):
            step, row = next(self._rows)
            when = FIRST + step * STEP if self._clock == "manual" else int(time.time()) // 2 * 2
            for cache, url in enumerate(self._network.urls):
                offers = [
                    {"sensor": sensor, "time": when, "value": row[int(sensor)]}
                    for sensor, own in self._owners.items()
                    if cache == (own, cache, 0)[POSTINGS.index(posting)]
                    and not np.isnan(row[int(sensor)])
                ]
                Party(url).call("/readings", json.dumps(offers).encode())
            if self._clock == "manual":
                self._network.advance(step)
                continue
            label = f"{np.datetime64(when, 's')}Z"
            while (Party(self._network.url).json("/network")["solved"] or "") < label:
                time.sleep(0.05)


@contextlib.contextmanager
def playing(table: tuple[Floats, Floats], clock: str, *flags: str) -> Iterator[Player]:
    readings, positions = table
    flags += (f"--caches={CACHES}", *(("--clock=wall", "--step=2s") if clock == "wall" else ()))
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "places.csv")
        rows = (f"{number},{x},{y}\n" for number, (x, y) in enumerate(positions.tolist()))
        file.write_text("sensor,x,y\n" + "".join(rows))
        with serving(Path(folder), len(positions), f"--positions={file}", *flags) as network:
            yield Player(network, readings, clock)


def measure(player: Player, clock: str, links: str, readings: str, targets: Targets) -> None:
    """Until the first window is full, each step is solved from the start, and so costs more."""
    cases = [("in the first steps", POSTINGS[0], FIRST_STEPS)]
    for words, posting, count in cases + [(each, each, STEPS[clock]) for each in POSTINGS]:
        before = player.counts()
        player.play(count, posting)
        steps, said, sent = np.subtract(player.counts(), before)
        print(f"{clock} clock, encryption {links}, {readings}, {words}: {sent / steps:,.0f} B")
        if words == posting:
            targets.check("/network over the kernel's count", said / sent, 1.01, 0.99)
        if links == "none" and words in POSTINGS[:2]:
            targets.check("bytes a step", sent / steps, MOST_FOR_STEP)


def main() -> bool:
    table, targets = data(), Targets()
    fifth = f"--measurements={round(len(table[1]) / 5 / CACHES)}"
    with contextlib.ExitStack() as stack:
        idle = {}
        for clock, links in NETWORKS:
            for readings, flags in (("a fifth sampled", [fifth]), ("every reading", [])):
                own = stack.enter_context(contextlib.ExitStack())
                flags += [f"--set=encryption={links}"]
                player = own.enter_context(playing(table, clock, *flags))
                measure(player, clock, links, readings, targets)
                if clock == "manual" and links not in idle:
                    idle[links] = player, player.counts()[2], time.monotonic()
                else:
                    own.close()
        for links, (player, before, since) in idle.items():
            time.sleep(max(since + SECONDS_IDLE - time.monotonic(), 0))
            hour = 12 * (player.counts()[2] - before)
            targets.check(f"bytes in an idle hour, encryption {links}", hour, MOST_FOR_HOUR)
    return targets.hold


if __name__ == "__main__":
    raise SystemExit(not main())
