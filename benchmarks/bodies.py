"""Assemblies: python benchmarks/bodies.py [flows balance cuts ratios many iso]"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import heatbem
from engineering import cases
from measure import heatbem_command, run_chosen

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import box, rectangle  # noqa: E402

FLOWS = {  # an entry, and its heat flow at some times
    "nafems-t4": ("boundary-1", {None: -10287.95}),
    "iso10211-2": ("inside", {None: 9.49145}),
    "hot-pipe": ("boundary-0", {86_400: 410.76, 2.6e6: 212.75, 3.15e7: 153.71}),
}


def values(run, time=None):
    with warnings.catch_warnings(action="ignore"):
        return {(row["name"], row["quantity"]): row["value"] for row in run.report(time)}


def flows(_):
    """At default settings."""
    for name, (entry, expected) in FLOWS.items():
        run = heatbem.solve(cases()[name].file)
        for when, flow in expected.items():
            found, error = (values(run, when)[entry, key] for key in ("heat_flow", "heat_flow_error"))
            print(f"{name:11} t = {when}: {found:.6g} ± {error:.2g}, off by {found / flow - 1:.3%}", flush=True)


def balance(_):
    """Each case to its own accuracy at its points."""
    for name, case in cases().items():
        run = heatbem.solve(case.file, accuracy=case.accuracy, points=case.points)
        imbalance = values(run)["total", "imbalance"]
        print(f"{name:16}", "infinite flow" if imbalance is None else f"{imbalance:.4%}", flush=True)
        run.prune()


def cuts(_):
    """The largest difference between a body and its two parts, over the accuracy; in 3D it is asked at points."""
    boundary = [{"where": "x == 0", "heat_flux": "1 + y"}, {"where": "ny == 1", "convection": 3, "ambient": 0}]
    for dim, accuracy in ((2, 1e-3), (3, 1e-2)):

        def shape(low, high, dim=dim):
            return rectangle(low, 0, high, 1) if dim == 2 else box((low, 0, 0), (high, 1, 1))

        points = np.random.default_rng(0).integers(11, size=(500 if dim == 2 else 8, dim)) / 10
        asked = {"points": np.insert(points, 0, 0.3, axis=1)} if dim == 3 else {}
        problems = (
            heatbem.Problem(0.3, body=own, boundary=boundary) for own in ([shape(0, 1)], [shape(0, 0.3), shape(0.3, 1)])
        )
        whole, parts = (heatbem.solve(problem, accuracy=accuracy, **asked).probe(0.3, points) for problem in problems)
        print(f"{dim}D: {abs(whole - parts).max() / accuracy:.2f}", flush=True)


def ratios(_):
    """The most iterations of any step: a heated block in the corner of a cooled one."""
    outer = {"polygon": [[0, 0], [1, 0], [1, 0.6], [0.6, 0.6], [0.6, 1], [0, 1]]}
    for dim, end in ((2, "steady"), (2, 1.0), (3, "steady")):
        counts, solid = [], {"extrude": [0, 0.5]} if dim == 3 else {}
        for ratio in 10.0 ** np.arange(-4, 5, 2):
            bodies = [outer | solid, rectangle(0.6, 0.6, 1, 1) | solid | {"conductivity": ratio, "heat_source": 1}]
            problem = heatbem.Problem(end, body=bodies, boundary={"where": "y == 0", "convection": 5, "ambient": 0})
            steps = heatbem.solve(problem, max_steps=3 if dim == 2 else 2).steps
            counts.append(f"{ratio:g}: {max(step['iterations'] for step in steps)}")
        print(f"{dim}D, end_time {end}:", ", ".join(counts), flush=True)


def many(_):
    """A wall of bricks of two materials, heated in its lowest row, to 0.003 at each brick's centre."""
    for end in ("steady", 1.0):
        for rows, columns in ((1, 5), (5, 10)):
            corners = np.indices((columns, rows)).reshape(2, -1).T
            bodies = [
                rectangle(x, y, x + 1, y + 1)
                | {"conductivity": 1 + 4 * ((x + 2 * y) % 3 == 0), "heat_source": 1.0 * (y == 0)}
                for x, y in corners.tolist()
            ]
            problem = heatbem.Problem(end, body=bodies, boundary={"convection": 1, "ambient": 0})
            begun = time.perf_counter()
            steps = heatbem.solve(problem, accuracy=3e-3, points=np.insert(corners + 0.5, 0, 1, axis=1)).steps
            seconds, last = time.perf_counter() - begun, steps[-1]
            print(
                f"{len(bodies):2} bodies, end_time {end}: {seconds:.1f} s, {len(steps)} steps, "
                f"{last['dofs']:,} unknowns, {last['iterations']} iterations",
                flush=True,
            )


def iso(folder):
    """ISO 10211 case 4."""
    done = heatbem_command("run", "iso10211-4", "--store", folder / "store")
    found = values(heatbem.open_run(folder / "store"))
    flow = found["inside", "heat_flow"]
    error = found["inside", "heat_flow_error"]
    warmest = found["outside", "max_temperature"]
    print(f"{flow:.4f} ± {error:.2g} W, at most {warmest:.4f} outside: {done}")


if __name__ == "__main__":
    run_chosen({function.__name__: function for function in (flows, balance, cuts, ratios, many, iso)})
