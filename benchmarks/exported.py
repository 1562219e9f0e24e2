"""Exported parts, thin walls and rods: python benchmarks/exported.py [cut spheres borehole volume]"""

import sys
from pathlib import Path

import meshio
import numpy as np

import heatbem
from engineering import FOLDER, cases
from measure import heatbem_command, run_chosen

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from parts import ball, cut_in_four, drilled_plate, saved  # noqa: E402

BALL = 'end_time = 0.3\ninitial = 100\n[geometry]\nmesh = "part.stl"\n[[boundary]]\nconvection = 2\nambient = 0\n'
BOREHOLE = """end_time = 3.15e8
[geometry]
polygon = {polygon}
extrude = [0, 120]
exterior = true
[material]
conductivity = 2.0
diffusivity = 1e-6
[[boundary]]
on = [0, 1, 2, 3, 4, 5]
heat_flux = 100.0
"""


def solved(folder, label, text, points, *flags):
    (folder / "p.toml").write_text(text)
    np.savetxt(folder / "p.csv", points, delimiter=",", header="t,x,y,z", comments="")
    done = heatbem_command("run", folder / "p.toml", "--points", folder / "p.csv", "--store", folder / label, *flags)
    run = heatbem.open_run(folder / label)
    last, values = run.steps[-1], run.probe(points[:, 0], points[:, 1:])
    print(
        f"{label}: {run.stopped}, {last['dofs']:,} unknowns, ±{last['error']:.2g}, {values[:3].round(2)}: {done}",
        flush=True,
    )
    tasks = run.explain(0)["task_seconds"]
    run.prune()
    return tasks


def cut(folder):
    """The angle block, and the same with each triangle cut into 16."""
    case, mesh = cases()["angle-block"], meshio.read(FOLDER / "angle_block.stl")
    corners = mesh.points[mesh.cells[0].data].astype(float)
    for own in (corners, cut_in_four(cut_in_four(corners))):
        saved(folder / "angle_block.stl", own)
        solved(folder, str(len(own)), case.file.read_text(), case.points, "--accuracy", case.accuracy)


def spheres(folder):
    """Quenched, to 1% of the fall in temperature."""
    points = np.array([[t, 0, 0, z] for t in (0.03, 0.3) for z in (0.99, 0.8, 0)])
    for count in (2000, 50_000):
        saved(folder / "part.stl", ball(count))
        solved(folder, str(count), BALL, points, "--accuracy", 1)


def borehole(folder):
    """To 1% of the rise: on its wall, beside it and beyond its end, after a month, a year and ten years."""
    corners = 0.07 * np.exp(1j * np.pi / 3 * np.arange(6))
    places = [[0.07, 0, 60], [0.5, 0, 60], [0.07, 0, 5], [0, 0, 121]]
    points = np.array([[t, *place] for t in (3.15e8, 3.15e7, 2.6e6) for place in places])
    solved(folder, "borehole", BOREHOLE.format(polygon=np.column_stack([corners.real, corners.imag]).tolist()), points)


def volume(folder):
    """The seconds of a first step's tasks on a drilled plate, if its start or its source varies in space."""
    saved(folder / "part.stl", drilled_plate(np.random.default_rng(0)))
    for key in ("initial", "heat_source"):
        text = BALL.replace("initial = 100", f'{key} = "exp(x) + sin(5 * y)"')
        tasks = solved(folder, key, text, np.array([[0.1, 0, 0, 0]]), "--accuracy", 0.01, "--max-steps", 1)
        print({name: round(seconds, 1) for name, seconds in tasks.items()})


if __name__ == "__main__":
    run_chosen({function.__name__: function for function in (cut, spheres, borehole, volume)})
