"""Run every benchmark, or those named, each in a process of its own with one BLAS thread."""

import os
import subprocess
import sys

from cachenet.runtime.threads import ONE_THREAD

NAMES = (
    *("rounds", "inline", "startup", "scale"),
    *("solver", "fast_speed", "loading", "overhead", "deep_errors"),
)


def main(names: list[str]) -> bool:
    missed = []
    for name in names or NAMES:
        print(f"\n== {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        if subprocess.run(command, env=os.environ | ONE_THREAD).returncode:
            missed.append(name)
    print(f"\nMissed a target: {', '.join(missed)}" if missed else "\nEvery target holds.")
    return not missed


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
