"""Whole commands in 2D: python benchmarks/commands.py [first-run paper examples probe reproduce]"""

import shutil
from pathlib import Path

import numpy as np

import heatbem
from measure import heatbem_command, run_chosen


def first_run(folder):
    cold = heatbem_command(
        "run", "kernel-square", "--max-steps", 1, "--store", folder / "s", NUMBA_CACHE_DIR=str(folder)
    )
    print(f"with an empty cache: {cold}")
    print(f"--help: {heatbem_command('--help')}\ninspect: {heatbem_command('inspect', folder / 's')}")


def paper(folder):
    run = heatbem_command("run", "kernel-square", "--p-x", 1, "--max-dofs", 9000, "--store", folder)
    print(f"kernel-square (1,1) to {heatbem.open_run(folder).steps[-1]['dofs']} unknowns: {run}")


def examples(folder):
    for name in ("power-chip", "steel-plate", "cooling-channels", "buried-pipe", "bracket"):
        run = heatbem_command("run", name, "--store", folder / name)
        print(f"{name}, {heatbem.open_run(folder / name).steps[-1]['dofs']} unknowns: {run}", flush=True)


def probe(folder):
    run = heatbem.solve("kernel-square", folder / "s", max_dofs=14_000)
    points = np.random.default_rng(0).random((100_000, 3))
    np.savetxt(folder / "p.csv", points, delimiter=",", header="t,x,y", comments="")
    done = heatbem_command("probe", folder / "s", "--points", folder / "p.csv")
    t, x, y, found = np.loadtxt(done.output.splitlines()[1:], delimiter=",").T
    error = abs(found - np.exp(-((x - 0.5) ** 2 + (y + 0.25) ** 2) / (4 * t)) / (4 * np.pi * t)).max()
    print(f"100,000 points on {run.steps[-1]['dofs']} unknowns: {done}; largest error {error:.1e}")


def reproduce(folder):
    """Also redraws the figure in docs/benchmarks.md."""
    done = heatbem_command("reproduce", "--out", folder)
    shutil.copy(folder / "kernel-square.png", Path(__file__).parents[1] / "docs")
    print(done.output[done.output.rindex(".png") + 5 :], done)


if __name__ == "__main__":
    run_chosen({"first-run": first_run, "paper": paper, "examples": examples, "probe": probe, "reproduce": reproduce})
