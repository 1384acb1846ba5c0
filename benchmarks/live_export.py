"""An export of 10,000 steps of 1,000 sensors: its memory, and what it costs the steps meanwhile.

The baseline is the same network with no export. The two take turns, step by step, since the export
stands still while its client does not read.
Targets: a tenth more memory at most, and steps that take at most a quarter longer.
"""

import contextlib
import http.client
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks._live import FIRST, STEP, Network, Party, serving
from cachenet.live.core.party import StoredField
from cachenet.live.store import Store

SENSORS, STEPS, WARM_UP, PAIRS = 1000, 10_000, 16, 30
FLAGS = ("--caches=1", f"--retention={2 * STEPS}")
MOST_GROWTH, MOST_DELAY = 1.1, 1.25


def timed_step(network: Network, step: int) -> float:
    Party(network.urls[0]).json("/readings", network.readings(0, step))
    began = time.perf_counter()
    network.advance(step)
    return time.perf_counter() - began


def add_a_past(file: Path) -> None:
    """Store random fields before the first step, since solving so many would take hours."""
    random, first, marks = np.random.default_rng(0), FIRST // STEP, np.ones(SENSORS, np.uint8)
    with contextlib.closing(Store(file)) as store, store.transaction():
        for step in range(first - STEPS, first):
            field = StoredField(step, False, "converged", marks, *random.random((2, SENSORS)))
            store.put_fields(step, step, [field])


def measure(network: Network) -> bool:
    cache, reading, lines = network.processes["cachenet-0"], threading.Event(), 0
    for step in range(1, WARM_UP):
        timed_step(network, step)
    connection = http.client.HTTPConnection(network.urls[0].removeprefix("http://"))
    connection.request("GET", f"/field?to={FIRST - STEP}&format=csv")
    answer = connection.getresponse()

    def read() -> None:
        nonlocal lines
        while reading.wait() and (piece := answer.read(2**20)):
            lines += piece.count(b"\n")

    reader, alone, beside = threading.Thread(target=read, daemon=True), [], []
    reader.start()
    for turn in range(2 * PAIRS):
        # In the order ABBA, since a method may do more at every second step.
        if turn % 4 in (1, 2):
            reading.set()
            beside.append(timed_step(network, WARM_UP + turn))
            continue
        reading.clear()
        # The export goes on until the sockets' buffers are full.
        while cache.cpu_percent(0.3) > 5:
            pass
        alone.append(timed_step(network, WARM_UP + turn))
    # The method's own memory grows in its first steps, so only the rest of the export counts.
    memory, before, spent = [cache.memory_info().rss], lines, sum(cache.cpu_times()[:2])
    reading.set()
    while reader.is_alive():
        memory.append(cache.memory_info().rss)
        reader.join(0.1)
    rate = (lines - before) / (sum(cache.cpu_times()[:2]) - spent)
    delay = statistics.median(beside) / statistics.median(alone)
    print(f"export   {lines - 1:,} rows, {rate:,.0f} for each second of the cache's processor time")
    print(f"memory   {memory[0] / 1e6:.0f} MB, and {max(memory) / 1e6:.0f} MB at most")
    print(f"a step   {statistics.median(alone):.2f} s alone, {delay:.2f} times that in an export")
    flat = max(memory) <= MOST_GROWTH * memory[0]
    return lines - 1 == SENSORS * STEPS and flat and delay <= MOST_DELAY


def main() -> bool:
    with tempfile.TemporaryDirectory() as name:
        with serving(Path(name), SENSORS, *FLAGS) as network:
            timed_step(network, 0)
        add_a_past(Path(name) / "cache-0.sqlite")
        with serving(Path(name), SENSORS, *FLAGS) as network:
            return measure(network)


if __name__ == "__main__":
    sys.exit(not main())
