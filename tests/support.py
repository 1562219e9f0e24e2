"""Shapes, exact solutions and helpers that several test files use."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.special import erfc

from heatbem import Problem, settings
from heatbem.spacetime import first_mesh as first_meshes
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.discretisation.refinement import closed, refined_parabolically

SQUARE = {"polygon": [[0, 0], [1, 0], [1, 1], [0, 1]]}
LSHAPE = {"polygon": [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]}
SKEW = {"polygon": [[0, 0], [1, 0.1], [0.8, 0.9], [0.15, 0.7]]}
WEDGE = {"polygon": [[0, 0], [1, 0], [np.cos(np.pi / 18), np.sin(np.pi / 18)]]}
STRIP = {"polygon": [[0, 0], [1, 0], [1, 0.01], [0, 0.01]]}
TETRAHEDRON = {
    "vertices": [[0, 0, 0], [1, 0.1, 0], [0.2, 0.9, 0], [0.3, 0.3, 0.8]],
    "faces": [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]],
}
BOX_FACES = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
UNIT_FLUX = {"normal_derivative": 1}
COMMAND = [sys.executable, "-m", "heatbem"]


def rectangle(left, bottom, right, top):
    return {"polygon": [[left, bottom], [right, bottom], [right, top], [left, top]]}


def box(low=(0, 0, 0), high=(1, 1, 1)):
    """Faces 0 to 5 are x low, x high, y low, and so on; their orientation is mixed."""
    x, y, z = zip(low, high, strict=True)
    return {"vertices": [[a, b, c] for a in x for b in y for c in z], "faces": BOX_FACES}


def first_mesh(geometry, end_time=1.0, **method):
    problem = Problem(end_time, geometry, method={"refinement": "parabolic"} | method)
    return first_meshes.first_mesh(SpaceTimeModel(problem._physics, problem._method))


def graded(mesh, rounds, seed, count=2):
    """Refine a few of the finest elements, again and again."""
    random = np.random.default_rng(seed)
    for _ in range(rounds):
        mesh = refined_parabolically(mesh, np.argsort(-mesh.level + 1.5 * random.random(len(mesh)))[:count])
    return mesh


def stretched(mesh, rounds, seed, continuous=False):
    """Grade a few elements in time alone, and a few in space alone: aspect ratios of all kinds."""
    random = np.random.default_rng(seed)
    for _ in range(rounds):
        shortest, narrowest = (
            np.argsort(sizes * random.uniform(1, 3, len(mesh))) for sizes in (mesh.durations, mesh.diameters)
        )
        in_time, in_space = (np.isin(np.arange(len(mesh)), order[:2]) for order in (shortest, narrowest))
        mesh = closed(mesh.bisected(2 * in_time, in_space)[0], continuous)
    return mesh


def slab(t, x):
    """The temperature in 0 < x < 1 under unit flux through both faces, by the method of images."""
    z = abs(np.asarray(x)[..., None] - np.arange(-12, 14)) / (2 * np.sqrt(np.asarray(t)[..., None]))
    return 2 * np.sqrt(t) * (np.exp(-(z**2)) / np.sqrt(np.pi) - z * erfc(z)).sum(axis=-1)


def point_source(centre, delay=0.0):
    """The keys of a problem whose solution is the heat kernel about `centre`, and that solution."""
    axes, age = "xyz"[: len(centre)], f"(t + {delay})"
    square = " + ".join(f"({axis} - {value})^2" for axis, value in zip(axes, centre, strict=True))
    slope = " + ".join(f"({axis} - {value}) * n{axis}" for axis, value in zip(axes, centre, strict=True))
    kernel = f"exp(-({square}) / (4 * {age})) / (4 * pi * {age})^{len(centre) / 2}"
    keys = {"exact": kernel, "boundary": {"normal_derivative": f"-({slope}) / (2 * {age}) * {kernel}"}}
    if delay:
        keys["initial"] = kernel.replace(age, str(delay))

    def exact(t, points):
        return np.exp(-((np.asarray(points) - centre) ** 2).sum(axis=-1) / (4 * (t + delay))) / (
            4 * np.pi * (t + delay)
        ) ** (len(centre) / 2)

    return keys, exact


def reported(run, times=None, **options):
    return {(row["name"], row["quantity"]): row["value"] for row in run.report(times, **options)}


def assert_within_bars(run, times, points, expected, accuracy):
    """No point is off by more than its own bar and 1/20 of the accuracy, and no bar exceeds that accuracy."""
    errors, bars = abs(run.probe(times, points) - expected), run.error(times, points)
    assert run.stopped == "tolerance"
    assert (errors <= bars + accuracy / 20).all() and (bars <= accuracy).all(), (errors, bars)


def rate(steps, name):
    """The slope in log-log between the last two steps."""
    before, after = steps[-2:]
    return -np.log(after[name] / before[name]) / np.log(after["dofs"] / before["dofs"])


def command(*arguments, status=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def other_version(folder):
    """A path from which an edited heatbem is imported."""
    package = Path(shutil.copytree(Path(settings.__file__).parent, folder / "other/heatbem"))
    shutil.copy(settings.shipped("dask_config.yaml"), package)
    (package / "edited.py").write_text("# another version")
    return package.parent


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
