"""A default window under the processes driver: `cosr-fast` against `cosr-aa` and `flood`.

Start-up is left out. Target: `cosr-fast` at least 8 times faster than `cosr-aa`.
"""

import statistics
import sys

import cachenet

SEEDS, WINDOWS = range(1000, 1020), 5
METHODS = ("cosr-aa", "cosr-fast", "flood")
MIN_SPEEDUP = 8


def window_seconds(method: str, seed: int) -> float:
    summary = cachenet.run(method=method, seed=seed, windows=WINDOWS).summary
    return summary["seconds"]["solve"] / WINDOWS


def main() -> bool:
    # The methods take turns, so that a busy spell of the machine slows them all.
    turns = [[window_seconds(method, seed) for method in METHODS] for seed in SEEDS]
    seconds = dict(zip(METHODS, map(statistics.fmean, zip(*turns, strict=True)), strict=True))
    speedups = {method: seconds["cosr-aa"] / own for method, own in seconds.items()}
    print(f"{'method':<11}{'ms a window':>12}{'times faster':>14}")
    for method in METHODS:
        print(f"{method:<11}{1e3 * seconds[method]:>12.1f}{speedups[method]:>14.1f}")
    print(f"target for cosr-fast: {MIN_SPEEDUP}")
    return speedups["cosr-fast"] >= MIN_SPEEDUP


if __name__ == "__main__":
    sys.exit(not main())
