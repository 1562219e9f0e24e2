"""The frequency solver cuts what causes an error, and nothing for errors that no cut lowers."""

import numpy as np

from heatbem import Problem, solve
from heatbem_kernels.factors import noise_share
from support import rectangle


def test_a_strip_is_bisected_if_the_temperature_varies_along_it():
    """A notch's edge is weakly singular. The load varies along it, which no further layer could follow."""
    polygon = [[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4]]
    heated = {"on": [0], "heat_flux": "0.5 + z / 2"}
    run = solve(Problem(3.6, {"polygon": polygon, "extrude": [0, 2]}, boundary=heated))
    corners = run.arrays()["corners"]
    heights = np.unique(corners[np.isclose(corners[..., :2], 1).all(axis=2)][:, 2].round(9))
    assert run.stopped == "tolerance" and len(run.steps) <= 4 and len(heights) > 2


def test_the_integrals_error_between_the_faces_of_a_wall_does_not_pass_for_that_of_the_mesh():
    """The temperature is linear, so all that is estimated comes from the integrals."""
    faces = [{"on": [4], "convection": 100, "ambient": 0}, {"on": [5], "convection": 100, "ambient": 1}]
    wall = Problem("steady", rectangle(0, 0, 1, 1) | {"extrude": [0, 0.2]}, boundary=faces, method={"h_x": 0.25})
    step = solve(wall, accuracy=0.01, solver="frequency").steps[0]
    assert step["error"] < 3 * noise_share(3.5)
