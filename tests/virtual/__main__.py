"""Play random schedules of faults on the virtual network, and check what comes of each."""

import argparse
import multiprocessing
import os
import sys
import time
from collections import Counter

from cachenet.sim.runtime.system import ONE_THREAD


def main():
    parser = argparse.ArgumentParser("python -m tests.virtual", description=__doc__)
    parser.add_argument("--schedules", type=int, default=10_000, help="how many (default: 10000)")
    parser.add_argument("--seed", type=int, default=0, help="that of the first schedule")
    parser.add_argument("--at-once", type=int, default=os.cpu_count(), help="processes to use")
    parser.add_argument("--stories", type=int, default=3, help="failures to show with their trace")
    options = parser.parse_args()

    os.environ.update(ONE_THREAD)
    from tests.virtual.campaign import try_schedule

    began, totals, failed = time.monotonic(), Counter(), 0
    seeds = range(options.seed, options.seed + options.schedules)
    with multiprocessing.get_context("fork").Pool(options.at_once) as pool:
        for counts, story in pool.imap(try_schedule, seeds, 5):
            totals += counts
            if story:
                failed += 1
                lines = story.strip().splitlines()
                print(
                    story if failed <= options.stories else f"{lines[0]}: {lines[-1][:200]}",
                    flush=True,
                )
    print(", ".join(f"{count:,} {name}" for name, count in sorted(totals.items())))
    print(f"{failed} of {len(seeds):,} schedules failed, in {time.monotonic() - began:.0f} s")
    return not failed


if __name__ == "__main__":
    sys.exit(not main())
