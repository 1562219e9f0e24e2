"""The numerical kernels on one core: python benchmarks/kernels.py [assembly products]"""

import time

import numpy as np
import threadpoolctl

import heatbem
from heatbem.engine.job import Job
from heatbem_kernels.fast.near import apply_near
from heatbem_kernels.space import continuous_space
from measure import run_chosen


def timed(action):
    best = np.inf
    with threadpoolctl.threadpool_limits(1):
        for _ in range(2):
            begun = time.process_time()
            result = action()
            best = min(best, time.process_time() - begun)
    return result, best


def last_mesh(name, **options):
    run = heatbem.solve(name, **options)
    job = Job(run._store, run._model)
    return job.equation, job.mesh(f"steps/{run.steps[-1]['step']:03d}")


def assembly(_):
    for options in ({"theta": 1, "max_dofs": 1024}, {"max_dofs": 5000}):
        equation, mesh = last_mesh("kernel-square", p_x=1, **options)
        pairs = np.searchsorted(np.sort(mesh.times[:, 0]), mesh.times[:, 1]).sum()
        seconds = timed(lambda equation=equation, mesh=mesh: equation.operators(mesh, slice(None)))[1]
        print(f"{len(mesh)} elements, {options}: {1e6 * seconds / pairs:.3f} µs per causal pair, for W and V")


def near_flops(operator):
    total = 0
    for targets, sources, fields in operator.levels:
        slots = np.split(sources.slot, sources.start[1:-1])
        for target, source in (pair for near in fields for pair in near.pairs):
            mine = targets.slot[targets.start[target] : targets.start[target + 1]]
            total += np.count_nonzero(np.isin(mine, slots[source]) | np.isin(mine - 1, slots[source]))
    return total * 4 * ((operator.times * operator.sites) << operator.shift) ** 2


def far_flops(operator):
    """Of the translations' main products, on a uniform mesh, where every pair of clusters meets in every slot."""
    total = 0
    for chain in operator.chains:
        for sources, targets, pairs, kernel in chain.stages:
            a, b = targets.clusters.groups, sources.clusters.groups
            entries = (a.width[pairs[:, 0]] * b.width[pairs[:, 1]]) @ (np.diff(b.start)[pairs[:, 1]] - 2)
            total += 2 * entries * chain.components * len(kernel.right)
    return total


def products(_):
    equation, mesh = last_mesh("flux-square", p_x=1, theta=1, max_steps=4)
    mesh = mesh.refined(np.arange(len(mesh)))
    (w, v), x = equation.operators(mesh, slice(None)), np.ones((len(mesh), 2, 2))
    rows, results = w.begin(x)
    level = w.levels[0]
    near = timed(lambda: [apply_near(part, level.targets, level.sources, rows[0], results[0]) for part in level.near])[
        1
    ]
    far = timed(lambda: w.finish(rows, results))[1]
    print(f"{len(mesh)} elements: W {timed(lambda: w(x))[1]:.3f} s, V {timed(lambda: v(x))[1]:.3f} s")
    print(f"near field {near:.3f} s at {near_flops(w) / near / 1e9:.1f} GFLOP/s")
    print(f"far field {far:.3f} s at {far_flops(w) / far / 1e9:.1f} GFLOP/s, counting its translations alone")
    first = equation.operators(mesh, slice(0, len(mesh) // 128))[0]
    print(f"a block of 1/128 of the rows of W: {timed(lambda: first(x))[1]:.3f} s")
    print(f"building the space: {timed(lambda: continuous_space(mesh, equation.shapes))[1]:.3f} s")


if __name__ == "__main__":
    run_chosen({"assembly": assembly, "products": products})
