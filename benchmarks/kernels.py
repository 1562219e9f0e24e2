"""The numerical kernels on one core: python benchmarks/kernels.py [assembly products space points]"""

import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import threadpoolctl

import heatbem
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.refinement import refined_parabolically
from heatbem_kernels.discretisation.space import Jumps, Shapes, continuous_space
from heatbem_kernels.fast import bundles, costs, operators, program
from heatbem_kernels.fast.accuracy import Accuracy
from heatbem_kernels.fast.near import near_pairs
from heatbem_kernels.fast.outline import Discretisation
from heatbem_kernels.integrals import distances, point, triangles
from heatbem_kernels.volume.gathering import cube_sums
from measure import run_chosen

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from parts import drilled_plate, saved  # noqa: E402
from staged import assembled, cut, product_with  # noqa: E402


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
    job, base = run._results.solver.job, f"steps/{run.steps[-1]['step']:03d}"
    return job.equation(base), job.mesh(base)


def blocks_of(equation, mesh):
    return [assembled(discretisation, cut(mesh))[0] for discretisation in equation.operators(mesh)]


def assembly(_):
    for options in ({"theta": 1, "max_dofs": 1024}, {"max_dofs": 5000}):
        equation, mesh = last_mesh("kernel-square", p_x=1, **options)
        pairs = np.searchsorted(np.sort(mesh.times[:, 0]), mesh.times[:, 1]).sum()
        seconds = timed(partial(blocks_of, equation, mesh))[1]
        print(f"{len(mesh)} elements, {options}: {1e6 * seconds / pairs:.3f} µs per causal pair, for W and V")


def products(_):
    equation, mesh = last_mesh("flux-square", p_x=1, theta=1, max_steps=4)
    mesh = refined_parabolically(mesh, np.arange(len(mesh)))
    (w, v), x = blocks_of(equation, mesh), np.ones((len(mesh), 2, 2))
    seconds = [timed(partial(product_with([block], cut(mesh), equation.shapes), x))[1] for block in (w, v)]
    print(f"{len(mesh)} elements: W {seconds[0]:.3f} s, V {seconds[1]:.3f} s")
    for name, what in (("near field", program.SINGLE_B), ("crossing between clusters", program.NO_CONSTANT)):
        part = w.program._replace(table=w.program.table[w.program.table[:, 0] == what])
        seconds = timed(partial(part.run, np.ones(w.frame.targets + w.frame.sources)))[1]
        operations = 2 * part.table[:, 1:4].prod(axis=1, dtype=float).sum()
        print(f"{name}: {seconds:.3f} s at {operations / seconds / 1e9:.0f} GFLOP/s")
    print(f"building the space: {timed(lambda: continuous_space(mesh, equation.shapes))[1]:.3f} s")


def space(folder):
    """The hot loops in 3D: on a drilled plate's stand-in, at degrees (3, 3)."""
    problem = heatbem.Problem(0.1, {"mesh": saved(folder / "a.stl", drilled_plate(np.random.default_rng(0)))})
    surface = SpaceTimeModel(problem._physics, problem._method).faceted(24).surface
    mesh, shapes = Mesh.tensor(*surface, np.array([0, 1, 4, 16, 64]) / 640), Shapes.of(3, 3, 3)
    (w,) = assembled(Discretisation(operators.hypersingular, shapes, 4.0, Jumps.ALL), cut(mesh))
    for name, what in (
        ("near field", program.SINGLE_B),
        ("crossing", program.NO_CONSTANT),
        ("Gaussians", program.GAUSSIANS),
    ):
        part = w.program._replace(table=w.program.table[w.program.table[:, 0] == what])
        seconds = timed(partial(part.run, np.ones(w.frame.targets + w.frame.sources)))[1]
        m, n, k = part.table[:, 1:4].T.astype(float)
        # A pair of points takes its distance, two exponentials of 30 operations, and eight powers to mix.
        operations = (m * n * (2 * k if what != program.GAUSSIANS else 8 + 60 + 8 + 16 * k)).sum()
        print(f"{name}: {seconds:.3f} s at {operations / seconds / 1e9:.0f} GFLOP/s")
    corners, tables = mesh.columns.corners, bundles.BundledTables(operators.single_layer, shapes.space, 4.0)
    tops = costs.cluster_tops(corners, Accuracy(4.0), 0)
    pairs = near_pairs(corners, tops, np.arange(len(corners)), tables)
    for name, touching in (("touching", True), ("apart", False)):
        chosen = np.flatnonzero((pairs.extents.touching == touching) & (pairs.extents.lags > 0))[:5000]
        seconds = timed(partial(tables.computed, pairs.frames[chosen], pairs.extents.of(chosen)))[1]
        seconds, sample = seconds / len(chosen), chosen[::50]
        operations = _in_products(partial(tables.computed, pairs.frames[sample], pairs.extents.of(sample)))
        print(
            f"bundles, {name}: {1e6 * seconds:.0f} µs a pair, at {operations / len(sample) / seconds / 1e9:.0f} GFLOP/s"
        )


def _in_products(action):
    """The operations of the bundles' matrix products alone, counted while their callers run as plain Python."""
    operations = []

    def counted(product):
        return lambda turned, m, n, k, *rest: operations.append(2 * m * n * k) or product(turned, m, n, k, *rest)

    plain = {name: getattr(triangles, name).py_func for name in ("_integrate", "_add_cones", "_mix", "distribute")}
    plain["_Lags"] = lambda *numbers, own=triangles._Lags: own(*map(int, numbers))
    with (
        mock.patch.multiple(triangles, **plain, gemm=counted(triangles.gemm), tiled=counted(triangles.tiled)),
        mock.patch.object(distances, "tiled", counted(distances.tiled)),
        mock.patch.object(bundles, "bundles", triangles.bundles.py_func),
    ):
        action()
    return sum(operations)


def points(_):
    """The loops at points in 3D: the right-hand side's sums over a volume, and the residual estimator's integrals."""
    order, lags, count, random = 9, 6, 100_000, np.random.default_rng(0)
    at = random.random((count, 3)), np.eye(1, 4).repeat(count, axis=0), random.random((count, lags))
    pairs = np.column_stack([np.arange(count), np.arange(count) * 100 // count])
    cubes = random.random((100, 3, order**3)), *random.random((2, 100, order**3))
    seconds = timed(partial(cube_sums, *at, pairs, np.zeros(count), *cubes, order))[1]
    print(f"volume: {count * lags * order * (4 * order**2 + 9 * order + 3 * 32) / seconds / 1e9:.0f} GFLOP/s")

    rule, out = point.rules(Shapes.of(3, 3, 3).space), np.empty((40, 2 * lags))
    seconds = timed(partial(_integrated, count, np.linspace(0.1, 2, 2 * lags), rule, out))[1]
    operations = point.gauss_order(1.0, 4.0, 3) ** 2 * (2 * out.size + 31 * 2 * lags + len(out))
    print(f"a triangle from one diameter away: {count * operations / seconds / 1e9:.0f} GFLOP/s")


@numba.njit
def _integrated(count, rates, rule, out):
    work = point.workspace(rule, len(rates))
    for _ in range(count):
        point.point_integrals((0.5, 0.3, 1.0), (1.0, 0.5, 0.8), rates, 4.0, rule, out, work)


if __name__ == "__main__":
    run_chosen({"assembly": assembly, "products": products, "space": space, "points": points})
