"""Time to a given L2(Σ) error, against scikit-fem: python benchmarks/race.py [kernel-square flux-square]

Both sides run warm, in this process, and show their best setting for each error. Finite elements get
hand-graded meshes and steps, and only their final solve is timed. heatbem's time is for all adaptive steps,
its store and its error integrals included.
"""

import itertools
import time
from functools import partial

import numpy as np
import skfem
from scipy.sparse import coo_matrix
from scipy.sparse.linalg import splu
from scipy.special import erfc
from skfem.models import laplace, mass

import heatbem
from measure import run_chosen

TARGETS = (1e-4, 1e-5, 1e-6)
PATIENCE = 20.0  # seconds after which a setting takes no further step
DEGREES = ((1, 3), (2, 4), (2, 5), (3, 5), (4, 7))


def kernel(t, x, y):
    return np.exp(-((x - 0.5) ** 2 + (y + 0.25) ** 2) / (4 * t)) / (4 * np.pi * t)


def kernel_flux(t, x, y, nx, ny):
    return -((x - 0.5) * nx + (y + 0.25) * ny) / (2 * t) * kernel(t, x, y)


def slab(t, x):
    """By images for short times, and by cosines for long ones."""
    z = abs(x[..., None] - np.arange(-1, 3)) / (2 * np.sqrt(t))[..., None]
    images = 2 * np.sqrt(t) * (np.exp(-(z**2)) / np.sqrt(np.pi) - z * erfc(z)).sum(axis=-1)
    modes = sum(np.exp(-((2 * np.pi * n) ** 2) * t) * np.cos(2 * np.pi * n * x) / (np.pi * n) ** 2 for n in (1, 2, 3))
    return np.where(t < 0.04, images, 2 * t + x * x - x + 1 / 6 - modes)


def heated(t, x, y):
    return slab(np.asarray(t), x) + slab(np.asarray(t), y)


def finite_elements(name, degree, cells, steps):
    """Crank–Nicolson, with `steps` steps in each time range [2^-k-1, 2^-k] and one factorisation for each."""
    begun, s = time.perf_counter(), np.linspace(0, 1, cells + 1)
    if name == "kernel-square":
        exact, flux, ranges = kernel, kernel_flux, 9
        mesh = skfem.MeshTri.init_tensor(
            0.5 + np.sinh(2 * (2 * s - 1)) / np.sinh(2) / 2, np.expm1(2.5 * s) / np.expm1(2.5)
        )
    else:
        exact, flux, ranges = heated, lambda t, x, *_: 1 + 0 * x, int(7 + 2 * np.log2(cells))
        mesh = skfem.MeshTri.init_tensor(*[s**2 / (s**2 + (1 - s) ** 2)] * 2)
    element = {3: skfem.ElementTriP3, 4: skfem.ElementTriP4}[degree]()
    inside, rim = skfem.Basis(mesh, element), skfem.FacetBasis(mesh, element, intorder=2 * degree + 2)
    stiffness, storage = laplace.assemble(inside), mass.assemble(inside)
    (x, y), normals, weights = rim.global_coordinates().value.reshape(2, -1), rim.normals.reshape(2, -1), rim.dx.ravel()
    points = np.tile(np.arange(len(x)), rim.Nbfun)
    values = np.concatenate([function[0].value.ravel() for function in rim.basis])
    trace = coo_matrix(
        (values, (points, np.repeat(rim.element_dofs.ravel(), rim.dx.shape[1]))), (len(x), inside.N)
    ).tocsr()
    tested = (trace.T.multiply(weights)).tocsr()

    u, times, traces = np.zeros(inside.N), [0.0], [np.zeros(len(x))]
    for start, end in itertools.pairwise([0, *0.5 ** np.arange(ranges, -1, -1)]):
        count = steps if name == "kernel-square" else max(int(steps * min(8 * end, 1 / (8 * end)) ** 0.4), 2)
        step = (end - start) / count
        forward = storage - step / 2 * stiffness
        backward = splu((storage + step / 2 * stiffness).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        for t in start + step * np.arange(count):
            u = backward.solve(forward @ u + step * (tested @ flux(t + step / 2, x, y, *normals)))
            times.append(t + step)
            traces.append(trace @ u)
    seconds, times, traces, square = time.perf_counter() - begun, np.array(times)[:, None], np.array(traces), 0.0
    for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
        at, found = (a[:-1] + (node + 1) / 2 * np.diff(a, axis=0) for a in (times, traces))
        square += weight / 2 * np.diff(times[:, 0]) @ (found - exact(at, x, y)) ** 2 @ weights
    return seconds, np.sqrt(square)


def finite_element_results(name):
    for degree, cells in itertools.product((3, 4), (4, 6, 8, 12, 16)):
        before = np.inf
        for steps in (8, 16, 32, 64, 128, 256, 512, 1024, 2048):
            seconds, error = finite_elements(name, degree, cells, steps)
            yield seconds, error, f"P{degree}, {cells}² cells, {steps} steps a range"
            if steps >= 128 and error > 0.8 * before or error < TARGETS[-1] or seconds > PATIENCE / 8:
                break
            before = error


def heatbem_results(name, folder):
    square = {"polygon": [[0, 0], [1, 0], [1, 1], [0, 1]]}
    if name == "kernel-square":
        problem = heatbem.Problem.from_file(name)
    else:
        problem = heatbem.Problem(1, square, exact=heated, boundary={"normal_derivative": 1})
    for p_t, p_x in DEGREES:
        options, times = {"p_t": p_t, "p_x": p_x, "theta": 0.9, "h_x": 1, "h_t": 0.125}, {}
        for steps in range(1, 40):
            done = heatbem.solve(problem, folder / f"{p_t}-{p_x}", max_steps=steps, **options).steps
            seconds, error = sum(step["seconds"] for step in done), done[-1]["l2_error"]
            yield seconds, error, f"p_t = {p_t}, p_x = {p_x}, {done[-1]['dofs']} unknowns"
            times |= {target: round(seconds, 1) for target in TARGETS if error <= target and target not in times}
            if error <= TARGETS[-1] or seconds > PATIENCE:
                break
        print(f"  degrees ({p_t}, {p_x}): seconds to {times}", flush=True)


def race(name, folder):
    heatbem.solve("flux-square", max_steps=1)
    for side, results in (
        ("heatbem", list(heatbem_results(name, folder))),
        ("scikit-fem", list(finite_element_results(name))),
    ):
        for target in TARGETS:
            best = min((result for result in results if result[1] <= target), default=None)
            print(
                f"{side} to {target:g}: "
                + (f"{best[0]:.2f} s ({best[2]}; error {best[1]:.1e})" if best else "not reached")
            )


if __name__ == "__main__":
    run_chosen({name: partial(race, name) for name in ("kernel-square", "flux-square")})
