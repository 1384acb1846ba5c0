"""`cosr-tree` against `flood --prior gaussian` with 6 bits, and its speed against `cosr-fast`.

    python -m benchmarks.tree [synthetic] [real] [speed]

Both methods run inline on the same samples, from seed 1000 on. The error is a cache's RMSE over the
whole field, and the worst cache has the highest root of its NMSE over flood's. The paper's field
gets ten windows. A real network gets 100 for each seed, from starts spread over its series.
"""

import sys
from typing import Any

import numpy as np

from benchmarks._runs import Targets, loaded, real_networks, run

FLOOD = {"method": "flood", "prior": "gaussian", "flood_bits": 6}
TREE = {"method": "cosr-tree"}
# Caches, graph, seeds, and the most bytes over flood's.
NETWORKS = [
    (4, "complete", 20, 1.0),
    (16, "grid", 10, 0.65),
    (16, "ring", 10, 0.65),
    (16, "line", 10, 0.65),
    (64, "grid", 3, 0.4),
    (256, "grid", 1, 0.4),
]
WITH_TARGETS = ("molene", "noaa_tmax", "beijing_pm25")


def ratios(name: str, cases: list[dict[str, Any]]) -> tuple[float, float, float, float]:
    """Print a row. Give the RMSE, the worst cache's and the bytes over flood's, and the cover."""
    both = [[run(**case, **method) for case in cases] for method in (TREE, FLOOD)]
    squares = [np.mean([each.summary["rmse"] ** 2 for each in own]) for own in both]
    by_cache = [np.mean([each.cache_nmse for each in own], axis=0) for own in both]
    costs = [np.mean([each.bytes for each in own]) for own in both]
    error, worst = np.sqrt([squares[0] / squares[1], (by_cache[0] / by_cache[1]).max()])
    cover = float(np.mean([each.summary["cover"] for each in both[0]]))
    warned = sum("anchors" in str(each.summary["warnings"]) for each in both[0])
    print(
        f"{name}: RMSE {error:.2f} of flood's, worst cache {worst:.2f}; {costs[0]:,.0f} B against "
        f"{costs[1]:,.0f} B, {costs[0] / costs[1]:.2f}; cover {cover:.1%}; {warned} lack anchors"
    )
    return error, worst, costs[0] / costs[1], cover


def synthetic(targets: Targets) -> None:
    for caches, graph, seeds, most in NETWORKS:
        network = {"caches": caches, "sensors": 25 * caches, "graph": graph}
        cases = [network | {"seed": 1000 + seed} for seed in range(seeds)]
        error, worst, cost, _ = ratios(f"{caches} caches, {graph}", cases)
        targets.check("RMSE over flood's", max(error, worst), 1.1)
        targets.check("bytes over flood's", cost, most)


def real(targets: Targets) -> None:
    for folder in real_networks():
        if folder.name == "beijing_multi":
            continue
        data = loaded(str(folder))
        starts = np.linspace(200, len(data.readings) - 104, 5).astype(int).tolist()
        cases = [
            {"dataset": data, "seed": 1000 + number, "start": start, "windows": 100}
            for number, start in enumerate(starts)
        ]
        error, _, cost, cover = ratios(folder.name, cases)
        if folder.name in WITH_TARGETS:
            targets.check("RMSE over flood's", error, 1.08)
            targets.check("bytes over flood's", cost, 1.5)
            targets.check("cover", cover, 0.98, 0.9)
            ratios("  with 200 steps of history", [case | {"history": 200} for case in cases])


def speed(targets: Targets) -> None:
    network = {"caches": 64, "sensors": 1600, "graph": "grid", "seed": 1000, "windows": 5}
    tree, fast = (run(**network, method=name).seconds.mean() for name in ("cosr-tree", "cosr-fast"))
    print(f"a window at 64 caches: cosr-tree {tree:.2f} s, cosr-fast {fast:.2f} s")
    targets.check("time over cosr-fast's", tree / fast, 1.0)


def main(names: list[str]) -> bool:
    targets = Targets()
    for part in (synthetic, real, speed):
        if part.__name__ in names or not names:
            part(targets)
    return targets.hold


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
