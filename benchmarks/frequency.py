"""The frequency solver: python benchmarks/frequency.py [loops triangles workers first-run]"""

import sys
import time
from pathlib import Path

import numpy as np
import threadpoolctl

import heatbem
from engineering import cases
from heatbem.frequency.potentials import Potentials
from heatbem_kernels.laplace import far
from heatbem_kernels.laplace.elimination import Eliminated
from heatbem_kernels.laplace.system import Block, matrix_of
from measure import heatbem_command, matrix_product_gflops, run_chosen

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from parts import ball, saved  # noqa: E402

BUMPY = """end_time = 1
geometry = { mesh = "ball.stl" }
boundary = [{ heat_flux = 1 }]
method = { solver = "frequency", simplify = false, p_x = 2 }
stop = { accuracy = 0.03, points = [[0.1, 0, 0, 0.8], [1, 0, 0, 0]], max_steps = 1 }
"""


def _timed(action):
    with threadpoolctl.threadpool_limits(1):
        action()
        begun = time.thread_time()
        return action(), time.thread_time() - begun


def _flags(case):
    return case.file, "--accuracy", case.accuracy, "--points", case.file.with_suffix(".csv")


def loops(_):
    """On one core, with the near pairs kept from before. Of a block, only its two small matrix products are counted."""
    print(f"a NumPy matrix product: {matrix_product_gflops():.0f} GFLOP/s in double precision")
    for name in ("ball", "drilled-plate" if "drilled-plate" in cases() else "cold-foot"):
        run = heatbem.solve(cases()[name].file, accuracy=cases()[name].accuracy, points=cases()[name].points)
        job = run._results.solver.job.at(base := f"steps/{len(run.steps) - 1:03d}")
        assembler = Potentials(job, base, unknowns := job.unknowns(base), 0).assembler
        _blocks_and_solve(name, assembler, unknowns)


def _blocks_and_solve(name, assembler, unknowns):
    corners, size, lanes = assembler.functions.corners, assembler.space.size, assembler.transform.lanes
    ranges = [slice(first, min(first + 64, len(corners))) for first in range(0, len(corners), 64)]

    def blocks():
        found = (assembler.block(own, np.float32) for own in ranges)
        return [Block(1.0, rows, columns, values[0].copy()) for rows, columns, values in found]

    found, seconds = _timed(blocks)
    chosen = far.rules_between(corners, corners, assembler.space, assembler.transform.digits)
    chosen = chosen[np.triu_indices(len(corners))]
    n, k = np.diff(far.plain_rules(assembler.space).start)[chosen[chosen[:, 0] >= 0]].T
    rate = (6.0 * size * n * (k + size) * lanes).sum() / seconds / 1e9
    print(f"{name}, degree {assembler.space.degree}: {1e6 * seconds / len(chosen):.1f} µs a pair, {rate:.0f} GFLOP/s")
    matrix = matrix_of(unknowns, found, np.float32, False)
    system, seconds = _timed(lambda: Eliminated(matrix, unknowns, 3.5))
    solving = _timed(lambda: system.solve(matrix[: unknowns.count, unknowns.count :]))[1]
    whole = _timed(lambda: np.linalg.solve(system.matrix, system.matrix[0]))[1]
    print(f"  {unknowns.count} unknowns: two levels take {seconds + solving:.2f} s, and NumPy's solve {whole:.2f} s")


def triangles(folder):
    """One step on a bumpy ball, whose triangles are all different."""
    (folder / "p.toml").write_text(BUMPY)
    for count in (500, 5000):
        corners = ball(count)
        saved(folder / "ball.stl", corners * (1 + 0.1 * np.sin(3 * corners[..., :1]) * np.cos(2 * corners[..., 1:2])))
        done = heatbem_command("run", folder / "p.toml", "--store", folder / str(count))
        print(f"{count}: the step takes {heatbem.open_run(folder / str(count)).steps[0]['seconds']:.1f} s; {done}")


def workers(folder):
    for count in (1, 2):
        heatbem_command("run", *_flags(cases()["module"]), "--workers", count, "--store", store := folder / str(count))
        seconds = sum(step["seconds"] for step in heatbem.open_run(store).steps)
        size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
        print(f"module on {count} worker(s): the steps take {seconds:.1f} s, and the store has {size / 1e6:.0f} MB")


def first_run(folder):
    flags = *_flags(cases()["cold-foot"]), "--store", folder / "store"
    print(f"cold-foot with an empty cache: {heatbem_command('run', *flags, NUMBA_CACHE_DIR=str(folder))}")


if __name__ == "__main__":
    run_chosen({"loops": loops, "triangles": triangles, "workers": workers, "first-run": first_run})
