"""The thermal network by which the independent check turns a heat balance into degrees."""

import numpy as np
import pytest

from heatbem import Problem, solve
from heatbem.frequency.scheme import FrequencyModel
from heatbem_kernels.checks.network import Network
from heatbem_kernels.discretisation.mesh import FOREVER, Mesh
from support import rectangle


@pytest.mark.parametrize("width", [0.01, 0.1])
def test_the_resistance_beneath_a_small_patch_is_that_of_spreading(width):
    """An isothermal square on a half space has 0.43 / (k √A). At a corner of a cube it has twice that."""
    block = rectangle(0, 0, 1, 1) | {"name": "block", "extrude": [-1, 0], "conductivity": 1}
    chip = rectangle(0, 0, width, width) | {"name": "chip", "extrude": [0, width / 100], "conductivity": 1}
    problem = Problem("steady", body=[block, chip], boundary={"body": "block", "on": [4], "temperature": 0})
    model = FrequencyModel(problem._physics, problem._method)
    mesh = Mesh.tensor(*model.surface, np.array([0, FOREVER]), model.media)
    rises = Network(mesh, np.zeros(len(mesh))).temperatures(np.array([FOREVER]), FOREVER * np.array([[-1.0, 1.0]]))
    assert 0.86 < np.ptp(rises) / model.length * width < 2 * 0.86


@pytest.mark.parametrize("solver", ["frequency", "space-time"])
def test_the_error_of_a_buried_body_does_not_grow_with_the_distance(solver):
    shape = rectangle(0, 0, 1, 1) | {"revolve": True}
    bodies = [
        shape | {"name": "core", "conductivity": 10, "power": 500},
        shape | {"name": "ground", "exterior": True, "conductivity": 1},
    ]
    run = solve(Problem("steady", body=bodies), accuracy=0.5, solver=solver)
    far = np.array([[0, 100.5], [1000, 0.5]])
    bars = run.error(0, far)
    assert (bars <= 0.5).all() and (
        abs(run.probe(0, far) - 500 / (4 * np.pi * np.array([100, 1000]))) <= bars + 1e-4
    ).all()
