"""DIHT: iterative hard thresholding, with its gradient added up along a spanning tree.

After Patterson, Eldar and Keidar, "Distributed Compressed Sensing for Static and Time-Varying
Networks", in its form for a static network. The root repeats

    z ← H_K(z + μ Ψᵀ Σ_caches Φᵀ(y − ΦΨz))

where Φ picks a cache's samples, and H_K keeps the K largest coefficients. Sums of gradients go up
the tree, and the K coefficients come down it. So the iterates are those of the centralised method.

Ours takes the tree as known, starts from 0, and stops after a fixed number of iterations. μ is
`diht_step` over the most caches that cover one sensor. Of the prior it uses only the basis.
"""

from dataclasses import dataclass

import numpy as np

from cachenet.plugin import (
    Busy,
    DivergedError,
    Estimate,
    Exchange,
    Interim,
    Method,
    Problem,
    Solving,
    Status,
    Task,
    ValueBits,
    agree_scaling,
    array_of,
    pack_array,
    pack_sparse,
    setting,
    spanning_tree,
    sparse_of,
)


@dataclass(frozen=True)
class Diht(Method, ValueBits):
    """The standard of distributed compressed sensing."""

    rank = 120

    diht_iterations: int = setting(50, "Iterations in a window, each up and down the tree.", ge=1)
    diht_sparsity: int | None = setting(
        None, "K, the coefficients that are kept. Default: a tenth of the samples.", ge=1
    )
    diht_step: float = setting(1.9, "The step. Up to 1, the misfit never grows.", gt=0, lt=2)

    def solve(self, problem: Problem, task: Task) -> Solving:
        scaling = yield from agree_scaling(problem, task)
        entries, y = task.samples.entries, scaling.remove(task.samples.values)
        basis, size, bits = problem.prior.basis, problem.size, self.value_bits
        coverage = [problem.coverage[cache] for cache in task.graph.caches]
        step = self.diht_step / np.bincount(np.concatenate(coverage)).max()
        samples = problem.window * sum(min(len(own), problem.measurements) for own in coverage)
        sparsity = self.diht_sparsity or max(round(samples / 10), 1)

        tree = spanning_tree(task.graph)
        depths = min(map(tree.hops, tree.caches), key=lambda hops: max(hops.values()))
        depth, height = depths[task.cache], max(depths.values())
        parent = [each for each in tree.neighbours[task.cache] if depths[each] < depth]
        children = [each for each in tree.neighbours[task.cache] if depths[each] > depth]

        decode = sparse_of(size, bits)
        from_children = dict.fromkeys(children, array_of(size, bits))
        # The root's payload is passed on as it is, so that all caches hold the same rounded z.
        from_parent = dict.fromkeys(parent, lambda payload: (payload, decode(payload)))

        z = x = np.zeros(size)
        for _ in range(self.diht_iterations):
            gradient = basis.analyse(np.bincount(entries, y - x[entries], size).astype(float))
            for level in range(height, 0, -1):
                send = {}
                if depth == level:
                    if not np.isfinite(gradient).all():
                        raise DivergedError
                    send = dict.fromkeys(parent, pack_array(gradient, bits))
                heard = yield Exchange(send, from_children if depth == level - 1 else {})
                gradient = sum(heard.values(), gradient)
            if not parent:
                z = z + step * gradient
                if not np.isfinite(z).all():
                    raise DivergedError
                z[np.argsort(-np.abs(z), kind="stable")[sparsity:]] = 0
                payload = pack_sparse(z, np.flatnonzero(z), bits)
                z = decode(payload)
            for level in range(height):
                heard = yield Exchange(
                    dict.fromkeys(children, payload) if depth == level else {},
                    from_parent if depth == level + 1 else {},
                )
                if heard:
                    payload, z = heard[parent[0]]
            x = basis.synthesise(z)
            yield Interim(scaling.restore(x)) if problem.traced else Busy()
        return Estimate(scaling.restore(x), Status.FINISHED)
