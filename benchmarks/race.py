"""Seconds to an accuracy, against finite elements (NGSolve): python benchmarks/race.py [CASE ... flux-square]

Both sides run warm, in this process, and the quickest of a few repeats counts. NGSolve gets hindsight: it is told where
the data switch, its resolution is searched for against the expected values, and only its final solve is timed, with
its meshing, on one core. heatbem gets its defaults and both cores, and its time is for all steps and its store.
"""

import sys
import tempfile
import time
from dataclasses import replace
from functools import partial

import ngsolve
import numpy as np
from scipy.special import erfc

import heatbem
from engineering import cases
from fem import FiniteElements, Hints, Resolution
from heatbem_kernels.fast import clusters, tables
from measure import matrix_product_gflops

GROUPS = ("patch", "channels", "flash", "sheet", "borehole"), ("module", "cold-foot", "fins", "iso10211-4")
RACES = {  # the hints, and a resolution to start from
    "patch": (Hints((10,), ((0.0375, 0.02), (0.0625, 0.02))), Resolution(0.2, 4, 2, True, first=1e-3)),
    "channels": (Hints((2.5, 10, 15)), Resolution(0.2, 4, 2, first=1e-2)),
    "flash": (Hints((1e-3,)), Resolution(0.25, 4, 3, True, first=2.5e-6)),
    "sheet": (Hints(), Resolution(0.05, 4, 1, first=1e-3)),
    "borehole": (Hints(), Resolution(0.3, 4, 1, first=1e-5)),
    "moving-spot": (
        Hints(track=((0.0195, 0.0), (0.0405, 0.0))),
        Resolution(0.2, 4, first=1.25e-3, longest=1 / 320, fine=3e-3),
    ),
    "laser-3d": (
        Hints(track=((0.013, 0.0, 0.0), (0.015, 0.0, 0.0))),
        Resolution(1, 2, steps=1, first=0.05, longest=0.1, fine=0.0055),
    ),
    "aster-ttlv300": (Hints(), Resolution(0.3, 4, first=2e-3)),
    "bracket": (Hints(), Resolution(0.3, 4, first=1e-2)),
    "foil": (Hints(), Resolution(0.3, 3, first=1e-2)),
    "angle-block": (Hints(), Resolution(0.3, 2, steps=1, first=1e-2)),
    "drilled-plate": (Hints(), Resolution(0.05, 2, steps=1, first=3e-2)),  # any wider misses its rounded edges
    "module": (Hints(), Resolution(0.3, 2, steps=1, first=2.5e-5)),
    "cold-foot": (Hints(), Resolution(0.3, 3, steps=1, first=1e-2)),
    "fins": (Hints(), Resolution(0.5, 3)),
    "iso10211-4": (Hints(), Resolution(0.3, 3)),
    "flux-square": (Hints(), Resolution(0.25, 6, 4, True, steps=16, first=1e-7, longest=1 / 64)),
}
SQUARE = {
    "end_time": 1,
    "geometry": {"polygon": [[0, 0], [1, 0], [1, 1], [0, 1]]},
    "boundary": [{"normal_derivative": 1}],
}
L2_TARGET = 1e-6


def timed(action, repeats=3):
    """The result, and the least time; a slow action is not repeated."""
    best = np.inf
    for _ in range(repeats):
        begun = time.perf_counter()
        result = action()
        best = min(best, time.perf_counter() - begun)
        if best > 3:
            break
    return result, best


COARSENINGS = (
    lambda r: replace(r, order=max(r.order - 1, 1)),
    lambda r: replace(r, width=min(1.6 * r.width, 1)),
    lambda r: replace(r, first=min(4 * r.first, r.longest)),
    lambda r: replace(r, layers=max(r.layers - 1, 0)),
    lambda r: replace(r, skin=False),
    lambda r: replace(r, steps=max(r.steps // 2, 1)),
    lambda r: replace(r, longest=min(1.5 * r.longest, 1)),
    lambda r: replace(r, fine=r.fine and 1.3 * r.fine),
    lambda r: replace(r, fine=r.fine and 2 * r.fine, order=r.order + bool(r.fine)),
)


def tuned(trial, resolution):
    """Refine until it is accurate, then coarsen for as long as that pays. `trial` gives (seconds, accurate)."""
    (seconds, accurate), before = trial(resolution), np.inf
    while not accurate:
        r = resolution
        assert r.order < 9, "no resolution is fine enough"
        resolution = replace(r, order=r.order + 1, layers=r.layers + bool(r.layers), first=r.first / 2)
        resolution = (
            replace(resolution, longest=r.longest / 2) if r.longest < 1 else replace(resolution, steps=2 * r.steps)
        )
        seconds, accurate = trial(resolution)
    while seconds < 0.95 * before:
        before = seconds
        for coarsen in COARSENINGS:
            if coarsen(resolution) != resolution and (found := trial(coarsen(resolution)))[1] and found[0] < seconds:
                resolution, seconds = coarsen(resolution), found[0]
    return seconds, resolution


def solved(problem, **options):
    for kept in (tables.kept_tables, clusters._kept):  # nothing of an earlier repeat
        kept.clear()
    with tempfile.TemporaryDirectory() as store:
        return heatbem.solve(problem, store, **options).steps


def race_case(name):
    case, (hints, resolution) = cases()[name], RACES[name]
    keys = case.keys
    if "mesh" in (geometry := keys.get("geometry", {})):
        keys = keys | {"geometry": geometry | {"mesh": case.file.parent / geometry["mesh"]}}

    def trial(resolution):
        found, seconds = timed(lambda: FiniteElements(keys, resolution, hints).temperatures(case.points), 2)
        return seconds, abs(found - case.expected).max() <= case.accuracy

    ours = timed(lambda: solved(case.file, accuracy=case.accuracy, points=case.points))[1]
    return ours, *tuned(trial, resolution)


def slab(t, x):
    """Under unit flux through both faces: by images for short times, and by cosines for long ones."""
    z = abs(x[..., None] - np.arange(-1, 3)) / (2 * np.sqrt(t))[..., None]
    images = 2 * np.sqrt(t) * (np.exp(-(z**2)) / np.sqrt(np.pi) - z * erfc(z)).sum(axis=-1)
    modes = sum(np.exp(-((2 * np.pi * n) ** 2) * t) * np.cos(2 * np.pi * n * x) / (np.pi * n) ** 2 for n in (1, 2, 3))
    return np.where(t < 0.04, images, 2 * t + x * x - x + 1 / 6 - modes)


def race_square():
    """To an L2(Σ) error. Finite elements are judged only at the ends of their steps. No check is timed."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    s = (nodes + 1) / 2
    x, weights = s**3 / (s**3 + (1 - s) ** 3), 1.5 * weights * (s * (1 - s)) ** 2 / (s**3 + (1 - s) ** 3) ** 2

    def trial(resolution):
        seconds = timed(lambda: list(FiniteElements(SQUARE, resolution, Hints()).steps([1.0])), 2)[1]
        elements, square, before = FiniteElements(SQUARE, resolution, Hints()), 0.0, 0.0
        places = elements.mesh(x, 0 * x)
        for t, u in elements.steps([1.0]):
            errors = u(places)[:, 0] - slab(np.asarray(t), x) - slab(np.asarray(t), 0 * x)
            square, before = square + 4 * (t - before) * weights @ errors**2, t
        return seconds, np.sqrt(square) <= L2_TARGET

    best, checked = np.inf, heatbem.Problem(**SQUARE, exact=lambda t, x, y: slab(t, x) + slab(t, y))
    for p_t, p_x, theta in ((3, 5, 0.99), (3, 5, 0.999), (4, 6, 0.999)):
        options = {"p_t": p_t, "p_x": p_x, "theta": theta, "h_x": 1}
        reached = [
            step["step"] for step in solved(checked, max_dofs=25_000, **options) if step["l2_error"] <= L2_TARGET
        ]
        if reached:
            best = min(best, timed(partial(solved, heatbem.Problem(**SQUARE), max_steps=reached[0] + 1, **options))[1])
    return best, *tuned(trial, RACES["flux-square"][1])


if __name__ == "__main__":
    ngsolve.SetNumThreads(1)
    solved(cases()["patch"].file, max_steps=2)
    print(f"a matrix product runs at {matrix_product_gflops():.0f} GFLOP/s on one core")
    ratios = {}
    for name in sys.argv[1:] or [name for name in RACES if name in (*cases(), "flux-square")]:
        ours, theirs, resolution = race_square() if name == "flux-square" else race_case(name)
        ratios[name] = ours / theirs
        print(
            f"{name:12} heatbem {ours:5.2f} s  NGSolve {theirs:6.3f} s  ratio {ratios[name]:5.1f}  {resolution}",
            flush=True,
        )
    for group in (group for group in GROUPS if set(group) <= set(ratios)):
        print(f"geometric mean over {', '.join(group)}: {np.exp(np.mean(np.log([ratios[n] for n in group]))):.1f}")
