"""The numerical kernels on one core: python benchmarks/kernels.py [assembly products]"""

import time
from functools import partial

import numpy as np
import threadpoolctl

import heatbem
from heatbem.engine.job import Job
from heatbem_kernels.fast import program
from heatbem_kernels.refinement import refined_parabolically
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
    job, base = Job(run._results.store, run._results.model), f"steps/{run.steps[-1]['step']:03d}"
    return job.equation(base), job.mesh(base)


def assembly(_):
    for options in ({"theta": 1, "max_dofs": 1024}, {"max_dofs": 5000}):
        equation, mesh = last_mesh("kernel-square", p_x=1, **options)
        pairs = np.searchsorted(np.sort(mesh.times[:, 0]), mesh.times[:, 1]).sum()
        seconds = timed(lambda equation=equation, mesh=mesh: equation.operators(mesh, slice(None)))[1]
        print(f"{len(mesh)} elements, {options}: {1e6 * seconds / pairs:.3f} µs per causal pair, for W and V")


def products(_):
    equation, mesh = last_mesh("flux-square", p_x=1, theta=1, max_steps=4)
    mesh = refined_parabolically(mesh, np.arange(len(mesh)))
    (w, v), x = equation.operators(mesh, slice(None)), np.ones((len(mesh), 2, 2))
    print(f"{len(mesh)} elements: W {timed(lambda: w(x))[1]:.3f} s, V {timed(lambda: v(x))[1]:.3f} s")
    for name, what in (("near field", program.SINGLE_B), ("crossing between clusters", program.NO_CONSTANT)):
        part = w.program._replace(table=w.program.table[w.program.table[:, 0] == what])
        seconds = timed(partial(part.run, np.ones(w.memory)))[1]
        operations = 2 * part.table[:, 1:4].prod(axis=1, dtype=float).sum()
        print(f"{name}: {seconds:.3f} s at {operations / seconds / 1e9:.0f} GFLOP/s")
    first = equation.operators(mesh, slice(0, len(mesh) // 128))[0]
    print(f"a block of 1/128 of the rows of W: {timed(lambda: first(x))[1]:.3f} s")
    print(f"building the space: {timed(lambda: continuous_space(mesh, equation.shapes))[1]:.3f} s")


if __name__ == "__main__":
    run_chosen({"assembly": assembly, "products": products})
