"""Polyhedra: python benchmarks/three_dimensions.py [cube rates adaptivity growth surface]"""

import meshio
import numpy as np
from scipy.spatial import ConvexHull

import heatbem
from heatbem.examples import example_text
from measure import heatbem_command, run_chosen
from scaling import growth

CUBE = {
    "vertices": [[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)],
    "faces": [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]],
}


def exact_norm():
    """‖U‖ in L2(Σ) for the cube problem."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    t, a, b = np.meshgrid((nodes + 1) / 2, nodes, nodes, indexing="ij")
    faces = [(a, b, 1), (a, b, -1), *[(1, a, b)] * 4]
    squares = sum(np.exp(-(x**2 + y**2 + (z - 1.5) ** 2) / t) / (2 * np.pi * t) ** 3 for x, y, z in faces)
    return np.sqrt(squares @ weights @ weights @ weights / 2)


def cube(folder):
    """With the default degrees and mesh. Each line is a whole command, from nothing."""
    for steps in (1, 2, 4, 6):
        done = heatbem_command("run", "kernel-cube", "--max-steps", steps, "--store", folder / str(steps))
        last = heatbem.open_run(folder / str(steps)).steps[-1]
        error = last["l2_error"] / exact_norm()
        print(f"{last['dofs']:7,} unknowns, relative L2 error {error:.4f}: {done}", flush=True)
        if error <= 0.01:
            break


def rates(_):
    """A polynomial solution that is in no discrete space."""
    flux = "(4*x^3 + 24*x*t)*nx + (3*y^2 + z^2 + 8*t)*ny + 2*y*z*nz"
    problem = heatbem.Problem(0.25, CUBE, initial="x^4 + y^3 + y*z^2", boundary={"normal_derivative": flux})
    for p_x in (1, 2):
        uniform = problem.with_options(p_t=1, p_x=p_x, h_x=1, h_t=0.125, theta=1)
        for name, steps in (("eta", 3), ("h_h2", 2)):
            done = heatbem.solve(uniform, h_h2=name == "h_h2", max_steps=steps).steps
            slope = np.log(done[-2][name] / done[-1][name]) / np.log(done[-1]["dofs"] / done[-2]["dofs"])
            print(f"p_x = {p_x}: {name} falls with slope {slope:.3f} up to {done[-1]['dofs']} unknowns", flush=True)
        print("eta / h_h2:", [round(step["eta"] / step["h_h2"], 2) for step in done])


def adaptivity(_):
    for name, problem in (("unit cube", heatbem.Problem(0.5, CUBE, boundary={"heat_flux": 1})), ("Fichera", "fichera")):
        for theta in (1, 0.5):
            steps = heatbem.solve(
                problem, p_t=1, p_x=2, h_x=2, h_t=0.5, theta=theta, refinement="parabolic", max_dofs=7000
            ).steps
            print(
                f"{name}, theta {theta}:", ", ".join(f"{step['dofs']}: {step['eta']:.3f}" for step in steps), flush=True
            )


def sizes(folder):
    """Uniform meshes of the cube problem, at degrees (1, 1)."""
    for cells in (5, 9, 16):
        (folder / "p.toml").write_text(
            example_text("kernel-cube") + f"[method]\nh_x = {2 / cells}\nh_t = {2 / cells**2}\n"
        )
        growth(folder / str(cells), (folder / "p.toml", "--p-x", 1, "--refinement", "parabolic"), [0])


def surface(folder):
    """A bumpy ball of 5,000 triangles, no two alike."""
    index = np.arange(2502) + 0.5
    z, angle = 1 - 2 * index / len(index), np.pi * (1 + np.sqrt(5)) * index
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    bumpy = points * (1 + 0.1 * np.sin(3 * points[:, :1]) * np.cos(2 * points[:, 1:2]))
    meshio.write(folder / "ball.stl", meshio.Mesh(bumpy, {"triangle": ConvexHull(points).simplices}))
    (folder / "p.toml").write_text('end_time = 1\n[geometry]\nmesh = "ball.stl"\n[[boundary]]\nheat_flux = 1\n')
    growth(folder / "store", (folder / "p.toml",), [0])
    print(heatbem.open_run(folder / "store").explain(0)["task_seconds"])


if __name__ == "__main__":
    run_chosen({"cube": cube, "rates": rates, "adaptivity": adaptivity, "growth": sizes, "surface": surface})
