"""From typing `cachenet run` to the end of the first round, beside a bare start of 5 processes.

The baseline starts a Python that imports NumPy and pyzmq, and then 4 more at once.
Target: 1.5 s.
"""

import statistics
import subprocess
import sys
import tempfile
import time

REPEATS, MAX_SECONDS = 7, 1.5


def bare() -> float:
    command, began = [sys.executable, "-c", "import numpy, zmq"], time.perf_counter()
    subprocess.run(command, check=True)
    for child in [subprocess.Popen(command) for _ in range(4)]:
        child.wait()
    return time.perf_counter() - began


def first_round() -> float:
    command = [sys.executable, "-m", "cachenet", "run", "--windows", "1", "--max-rounds", "1"]
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        with subprocess.Popen(
            [*command, "--out", out], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as run:
            line, seconds = run.stderr.readline(), time.perf_counter() - began
            run.communicate()
    if not line.startswith("window 1/1"):
        raise RuntimeError(line)
    return seconds


def main() -> bool:
    pairs = [(bare(), first_round()) for _ in range(REPEATS)]
    baseline, real = map(statistics.median, zip(*pairs, strict=True))
    print(f"bare start    {baseline:.2f} s")
    print(f"first round   {real:.2f} s, {real / baseline:.2f} times that; target {MAX_SECONDS} s")
    return real <= MAX_SECONDS


if __name__ == "__main__":
    sys.exit(not main())
