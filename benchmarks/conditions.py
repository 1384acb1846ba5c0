"""A table of conditions with a million rows, against one with 100,000.

The run has 1,000 windows of 8 caches, and a method that takes next to no time. In the trace, each
link has one row after another. In the other table, every row overlaps a third of its link's others.
Targets: at most ten times the processor time, and a table above the limit is refused in less time
than a million rows take.
"""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks._runs import Targets, run
from cachenet.errors import InputError
from cachenet.sim.scenario.conditions_file import MAX_ROWS

CACHES, WINDOWS = 8, 1000
METHOD = """
import numpy as np
from cachenet.plugin import Estimate, Method

class Idle(Method):
    uses_prior = False

    def solve(self, problem, task):
        yield from ()
        return Estimate(np.zeros(problem.size))
"""


def write_table(path: Path, rows: int, *, overlapping: bool) -> None:
    random = np.random.default_rng(rows)
    step, link = np.divmod(np.arange(rows), CACHES * (CACHES - 1))
    sender, offset = np.divmod(link, CACHES - 1)
    ends = np.sort(random.integers(0, WINDOWS, (2, rows)), axis=0) if overlapping else (step, step)
    loss = np.where(random.random(rows) < 0.1, 1, 0.9 * random.random(rows))
    columns = np.column_stack([sender, (sender + 1 + offset) % CACHES, *ends, loss])
    np.savetxt(path, columns, "%d,%d,%d,%d,%.6f", header="from,to,first,last,loss", comments="")


def seconds(table: Path | None, method: Path) -> float:
    began = time.process_time()
    run(method=method, caches=CACHES, sensors=16, windows=WINDOWS, conditions=table)
    return time.process_time() - began


def main() -> bool:
    targets = Targets()
    with tempfile.TemporaryDirectory() as folder:
        table, method = Path(folder, "links.csv"), Path(folder, "idle.py")
        method.write_text(METHOD)
        print(f"with no table: {min(seconds(None, method) for _ in range(2)):.2f} s")
        for name, overlapping in (("a trace", False), ("overlapping rows", True)):
            times = []
            for rows in (100_000, 1_000_000):
                write_table(table, rows, overlapping=overlapping)
                times.append(seconds(table, method))
            print(f"{name}: {times[0]:.2f} s and {times[1]:.2f} s")
            targets.check("a million rows, in times 100,000", times[1] / times[0], 10)
        table.write_text("from,to,loss\n" + "0,1,0.5\n" * (MAX_ROWS + 1))
        began = time.process_time()
        with contextlib.suppress(InputError):
            seconds(table, method)
        targets.check("a refusal, in times a million", (time.process_time() - began) / times[1], 1)
    return targets.hold


if __name__ == "__main__":
    sys.exit(not main())
