"""Exported parts, thin walls and rods: python benchmarks/exported.py [NAME ...]"""

import base64
import sys
from pathlib import Path

import meshio
import numpy as np

import heatbem
from engineering import FOLDER, cases
from heatbem_kernels.numerics import simplices
from measure import heatbem_command, run_chosen

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from parts import ball, cut_in_four, drilled_plate, saved  # noqa: E402

BALL = 'end_time = 0.3\ninitial = 100\n[geometry]\nmesh = "part.stl"\n[[boundary]]\nconvection = 2\nambient = 0\n'
STEEL = """end_time = 300
initial = 20
geometry = { mesh = "part.stl", scale = 0.001 }
material = { conductivity = 45, density = 7850, specific_heat = 470 }
boundary = [{ heat_flux = "5e4 * (nz < -0.999) * (z < 0.0001)", convection = 60, ambient = 20 }]
"""
FIXED_END = '20, on = "rest" }, { where = "x < 0.0001", temperature = 20 }]'
ON_A_PLATE = """end_time = 300
initial = 20
boundary = [{ where = "z < -0.0049", heat_flux = 5e4 }, { on = "rest", convection = 60, ambient = 20 }]
[[body]]
mesh = "part.stl"
scale = 0.001
conductivity = 45
diffusivity = 1.2e-5
[[body]]
polygon = [[0, 0], [125, 0], [125, 64], [0, 64]]
extrude = [-5, 0]
scale = 0.001
conductivity = 200
diffusivity = 8e-5
"""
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
    if "angle-block" not in cases():
        print("its mesh is not there; see cases/README.md")
        return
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


def machined(folder):
    """A block with pockets and bores, as Open CASCADE tessellates it; to 1% of the range of ten points."""
    from cad_files import machined_block

    block = machined_block()
    drawn = block._webgui_data()["Bezier_trig_points"][:3]
    drawn = [np.frombuffer(base64.b64decode(own), np.float32) if isinstance(own, str) else own for own in drawn]
    saved(folder / "part.stl", corners := np.reshape(drawn, (3, -1, 4))[..., :3].swapaxes(0, 1).astype(float))
    areas = simplices.measures(corners)
    chosen = corners[np.random.default_rng(0).choice(len(corners), 5, False, areas / areas.sum())]
    places = (chosen.mean(axis=1) - simplices.normals(chosen)) / 1000
    points = np.array([[t, *place] for t in (20, 300) for place in places])
    solved(folder, str(len(corners)), STEEL, points, "--accuracy", 1.17)
    solved(folder, "with a fixed end", STEEL.replace("20 }]", FIXED_END), points, "--accuracy", 1.17)
    solved(folder, "on a plate", ON_A_PLATE, points, "--accuracy", 1.17)


def step(folder):
    """A machined block of 102 faces from a STEP file, to 1% at ten points; and then its report and its pictures."""
    from cad_files import hundred_faces, saved_step

    saved_step(folder / "part.step", block=hundred_faces())
    places = np.array([[15, 20, 1], [55, 18, 13], [98, 46, 21], [124, 50, 15], [75, 32, 29]]) / 1000
    points = np.array([[t, *place] for t in (20, 300) for place in places])
    solved(folder, "step", STEEL.replace('"part.stl", scale = 0.001', '"part.step"'), points, "--accuracy", 1.17)
    print(f"report: {heatbem_command('report', folder / 'step', '--html', folder / 'report.html')}")
    print(f"plot: {heatbem_command('plot', folder / 'step', '--out', folder)}")
    print(f"show: {heatbem_command('show', folder / 'p.toml', '--out', folder / 'p.html')}")


def borehole(folder):
    """To 1% of the rise: on its wall, beside it and beyond it, after a month, a year and ten years; then everywhere."""
    corners = 0.07 * np.exp(1j * np.pi / 3 * np.arange(6))
    places = [[0.07, 0, 60], [0.5, 0, 60], [0.07, 0, 5], [0, 0, 121]]
    points = np.array([[t, *place] for t in (3.15e8, 3.15e7, 2.6e6) for place in places])
    solved(folder, "borehole", BOREHOLE.format(polygon=np.column_stack([corners.real, corners.imag]).tolist()), points)
    rise = heatbem.open_run(folder / "borehole").probe(points[0, 0], points[0, 1:]).item()
    flags = "--accuracy", rise / 100, "--store", folder / "everywhere"
    print(f"everywhere: {heatbem_command('run', folder / 'p.toml', *flags)}")
    for step in heatbem.open_run(folder / "everywhere").steps:
        print(f"  {step['dofs']:,} unknowns, {step['seconds']:.1f} s: {step['error'] / rise:.1%}")


def volume(folder):
    """The seconds of a first step's tasks on a drilled plate, if its start or its source varies in space."""
    saved(folder / "part.stl", drilled_plate(np.random.default_rng(0)))
    for key in ("initial", "heat_source"):
        text = BALL.replace("initial = 100", f'{key} = "exp(x) + sin(5 * y)"')
        tasks = solved(folder, key, text, np.array([[0.1, 0, 0, 0]]), "--accuracy", 0.01, "--max-steps", 1)
        print({name: round(seconds, 1) for name, seconds in tasks.items()})


if __name__ == "__main__":
    run_chosen({function.__name__: function for function in (cut, spheres, machined, step, borehole, volume)})
