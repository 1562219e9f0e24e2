"""Fixed temperatures, convection and radiation: python benchmarks/conditions.py [published rates biot growth jump]"""

import sys
from pathlib import Path

import dask
import numpy as np

import heatbem
from engineering import cases
from measure import run_chosen
from scaling import growth

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exact import SMOOTH_KINDS, smooth_rates  # noqa: E402
from support import SKEW, SQUARE  # noqa: E402

PUBLISHED = {  # rows of each case's points
    "nafems-t2": [0],
    "nafems-t3": [6],
    "nafems-t4": [0],
    "iso10211-1": [0, 1, 3],
    "sfpe-6": [3, 4, 5],
    "sfpe-7": [0, 1, 2],
    "aster-ttlv301": [3],
    "vm115": [-1],
    "nafems-ring": [0],
    "aster-tplv07": [0, 1, 2],
    "iso10211-2": list(range(9)),
}
COOLED = """end_time = 0.25
[geometry]
polygon = {polygon}
[[boundary]]
on = [0]
heat_flux = "x"
[[boundary]]
on = [1, 2, 3]
convection = {biot}
ambient = "y * sin(3 * x)"
[method]
h_x = {h}
h_t = {step}
p_t = 1
p_x = 1
"""
SIZES = (1 / 11, 1 / 24, 1 / 51, 1 / 66)  # of about 1,000, 10,000, 100,000 and 200,000 unknowns


def published(_):
    for name, rows in PUBLISHED.items():
        case = cases()[name]
        points, expected = case.points[rows], case.expected[rows]
        run = heatbem.solve(case.file, accuracy=case.accuracy / 3, points=points)
        at = points[:, 0], points[:, 1:]
        for row in zip(points.tolist(), expected, run.probe(*at), run.error(*at), strict=True):
            print("{:14} {} expected {:.4f}, heatbem {:.4f} ± {:.2g}".format(name, *row), flush=True)


def rates(_):
    """The orders in h of the L2 errors of temperature and flux. Theory gives p + 1, and at least p."""
    for dim, steady, p_x, steps in ((2, True, 2, 5), (2, False, 1, 4), (3, True, 1, 4), (3, False, 1, 4)):
        for kind in SMOOTH_KINDS:
            found = smooth_rates(dim, steady, kind, p_x, steps)
            print(f"{dim}D {'steady' if steady else 'transient':9} {kind:9} p = {p_x}: {found.round(2)}", flush=True)


def _cooled(folder, biot, h):
    (folder / "p.toml").write_text(COOLED.format(polygon=SKEW["polygon"], biot=biot, h=h, step=6.6 * h**2))
    return folder / "p.toml"


def biot(folder):
    """Iterations of a first step, which has no guess."""
    for h in (*SIZES[:2], SIZES[3]):
        with dask.config.set({"heatbem.keep-blocks": False}):
            numbers = 10.0 ** np.array([-4, -2, 0, 1, 2, 3, 4] if h > 0.02 else [-4, 1, 2, 4])
            steps = {number: heatbem.solve(_cooled(folder, number, h), max_steps=1).steps[0] for number in numbers}
        counts = ", ".join(f"Bi {number:g}: {step['iterations']}" for number, step in steps.items())
        print(f"{steps[1e4]['dofs']:7,} unknowns: {counts}", flush=True)


def sizes(folder):
    for h in SIZES[:3]:
        growth(folder / str(h), (_cooled(folder, 10, h),), [0])


def jump(_):
    """The unit square at 0, whose boundary jumps to 1. h - h/2 is then the error of the flux in the energy norm."""
    problem = heatbem.Problem(1, SQUARE, boundary={"temperature": 1})
    for refinement in ("anisotropic", "parabolic"):
        steps = heatbem.solve(problem, refinement=refinement, p_t=1, p_x=1, h_h2=True, max_dofs=6000).steps
        dofs, errors = np.array([(step["dofs"], step["h_h2"]) for step in steps]).T
        last = dofs > dofs[-1] / 10
        slope = np.polyfit(np.log(dofs[last]), np.log(errors[last]), 1)[0]
        print(
            f"{refinement}: slope {slope:.2f};",
            ", ".join(f"{n:.0f}: {e:.1e}" for n, e in zip(dofs, errors, strict=True)),
        )


if __name__ == "__main__":
    run_chosen({"published": published, "rates": rates, "biot": biot, "growth": sizes, "jump": jump})
