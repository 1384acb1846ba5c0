"""Run every benchmark, or those named, each in a process of its own with one BLAS thread.

    python -m benchmarks [NAME ...]

One that misses a target or breaks does not stop the others, and the last lines say how each ended.
Those that want real networks look under CACHENET_DATA, and skip that part without it.
"""

import os
import pkgutil
import subprocess
import sys
import time
from pathlib import Path

from cachenet.sim.runtime.system import ONE_THREAD

FOLDER = Path(__file__).parent
NAMES = [each.name for each in pkgutil.iter_modules([str(FOLDER)]) if each.name[0] != "_"]
# An exception would exit with 1, as a missed target does.
_START = """
import runpy, sys, traceback
try:
    runpy.run_module(sys.argv.pop(), run_name="__main__", alter_sys=True)
except Exception:
    traceback.print_exc()
    sys.exit(3)
"""
_ENDINGS = {0: "no target missed", 1: "MISSED a target"}


def run(module: str, environment: dict[str, str]) -> str:
    """Run one benchmark, and say how it ended."""
    command = [sys.executable, "-c", _START, module]
    done = subprocess.run(command, env=environment, cwd=FOLDER.parent, stdin=subprocess.DEVNULL)
    return _ENDINGS.get(done.returncode, f"BROKE, with status {done.returncode}")


def main(names: list[str]) -> bool:
    if strange := [name for name in names if name not in NAMES]:
        sys.exit(f"there is no benchmark {strange[0]!r}: choose among {', '.join(NAMES)}")
    environment = dict(os.environ) | ONE_THREAD | {"PYTHONUNBUFFERED": "1"}
    if data := environment.get("CACHENET_DATA"):
        if not any(Path(data).glob("*/readings.csv")):
            sys.exit(f"CACHENET_DATA: {data} has no folder with a readings.csv")
        environment["CACHENET_DATA"] = str(Path(data).absolute())
    endings = []
    for name in names or NAMES:
        print(f"\n== {name}", flush=True)
        began = time.monotonic()
        endings.append((name, run(f"benchmarks.{name}", environment), time.monotonic() - began))
    print(f"\n== in all, {'with' if data else 'without'} real networks")
    for name, ending, seconds in endings:
        print(f"{name:<16}{seconds:>6,.0f} s  {ending}")
    return all(ending == _ENDINGS[0] for _, ending, _ in endings)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
