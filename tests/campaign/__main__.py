"""Kill, pause, cut and restart the parties of many small runs, and check what comes of it."""

import argparse
import gc
import importlib
import multiprocessing
import os
import sys
import time
from collections import Counter
from pathlib import Path

from cachenet.sim.runtime.system import ONE_THREAD

_PRELOADED = (
    *("cachenet.cli.run", "cachenet.cli.coordinator", "cachenet.cli.cache"),
    *("cachenet.sim.runtime.coordinator", "cachenet.sim.runtime.joining", "zmq.auth.thread"),
)


def main():
    parser = argparse.ArgumentParser("python -m tests.campaign", description=__doc__)
    parser.add_argument("--schedules", type=int, default=30, help="how many (default: 30)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first schedule")
    parser.add_argument("--at-once", type=int, default=4, help="how many run together (default: 4)")
    options = parser.parse_args()

    os.environ.update(ONE_THREAD)
    from tests.campaign.schedule import draw_schedule
    from tests.campaign.trial import trial

    for module in _PRELOADED:
        importlib.import_module(module)
    draw_schedule(options.seed, 0)
    gc.freeze()

    began, totals, failed = time.monotonic(), Counter(), 0
    numbers = range(options.first, options.first + options.schedules)
    with multiprocessing.get_context("fork").Pool(options.at_once, maxtasksperchild=1) as pool:
        trials = pool.imap_unordered(trial, [(options.seed, number) for number in numbers])
        for schedule, findings, counts, story in trials:
            totals += counts
            failed += bool(findings)
            verdict = "; ".join(findings) or "ok"
            print(f"{schedule.number:4} {Path(schedule.settings['method']).name}: {verdict}")
            if findings:
                again = f"--seed {options.seed} --first {schedule.number} --schedules 1"
                print(f"again: {again}", schedule.settings, *story, sep="\n    ")
            sys.stdout.flush()
    print(", ".join(f"{count:,} {name}" for name, count in sorted(totals.items())))
    print(f"{failed} of {len(numbers)} schedules failed, in {time.monotonic() - began:.0f} s")
    return not failed


if __name__ == "__main__":
    sys.exit(not main())
