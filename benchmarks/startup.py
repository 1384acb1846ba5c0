"""From typing `cachenet run` to the end of the first round, for 4 caches and for 256.

Four caches stand beside a bare start of 5 processes: a Python that imports NumPy and pyzmq, and
then 4 more at once. Target: 1.5 s.

256 caches stand beside another installation of cachenet, whose Python CACHENET_BASELINE names.
Target: five times sooner than release 0.1, which started a new Python for each cache. Without that
variable they stand beside 256 such starts, which is a little less than that release had to do.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time

REPEATS, MAX_SECONDS = 7, 1.5
MANY, MIN_GAIN = 256, 5
CITY = f"--caches {MANY} --sensors 1024 --graph grid --measurements 2 --set startup_timeout=900"


def bare(processes: int, modules: str) -> float:
    command, began = [sys.executable, "-c", f"import {modules}"], time.perf_counter()
    subprocess.run(command, check=True)
    for child in [subprocess.Popen(command) for _ in range(processes)]:
        child.wait()
    return time.perf_counter() - began


def first_round(options: str = "", python: str = sys.executable) -> float:
    command = [python, "-P", "-m", "cachenet", "run", "--windows", "1", "--max-rounds", "1"]
    with tempfile.TemporaryDirectory() as out:
        began, seconds = time.perf_counter(), None
        with subprocess.Popen(
            [*command, *options.split(), "--out", out],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        ) as run:
            for line in run.stderr:
                # A run that lost a cache or a link on the way would say "degraded".
                if "round_limit" in line and seconds is None:
                    seconds = time.perf_counter() - began
    if seconds is None:
        raise RuntimeError(line)
    return seconds


def main() -> bool:
    pairs = [(bare(4, "numpy, zmq"), first_round()) for _ in range(REPEATS)]
    baseline, few = map(statistics.median, zip(*pairs, strict=True))
    print(f"bare start    {baseline:.2f} s")
    print(f"first round   {few:.2f} s, {few / baseline:.2f} times that; target {MAX_SECONDS} s")

    if python := os.environ.get("CACHENET_BASELINE"):
        what, slow = "the baseline's first round", first_round(CITY, python)
    else:
        what, slow = (
            "a new Python each",
            bare(MANY, "cachenet.cli.cache, cachenet.sim.runtime.joining"),
        )
    many = first_round(CITY)
    print(f"{MANY} caches: {what} {slow:.1f} s")
    print(f"first round   {many:.1f} s, {slow / many:.1f} times sooner; target {MIN_GAIN}")
    return few <= MAX_SECONDS and slow >= MIN_GAIN * many


if __name__ == "__main__":
    sys.exit(not main())
