"""Error bars where a held temperature ends in a sharp corner."""

import numpy as np
import pytest
from scipy.special import erfcx

from heatbem import Problem, solve
from support import assert_within_bars, box, rectangle


def wedge(degrees):
    """A square less a notch from its centre, held at zero along the x axis. Its temperature is r^α sin(α θ)."""
    angle, turn = np.radians(degrees), "((atan2(y, x) + 1e-9) % (2 * pi))"
    power = np.pi / (2 * angle)
    polygon = [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [1, -1], [1, np.tan(angle)]]
    slope = f"{power} * hypot(x, y)^({power - 1})"
    flux = f"{slope} * (nx * sin({power - 1} * {turn}) + ny * cos({power - 1} * {turn}))"

    def temperature(x, y):
        return np.hypot(x, y) ** power * np.sin(power * (np.arctan2(y, x) % (2 * np.pi)))

    return polygon, {"on": [1, 2, 3, 4, 5], "heat_flux": flux}, temperature


@pytest.mark.parametrize("solver", ["space-time", "frequency"])
def test_a_fixed_temperature_ends_at_a_notch(solver):
    (polygon, inflow, temperature), point = wedge(350), [0.017, -0.098]
    problem = Problem("steady", {"polygon": polygon}, boundary=[{"on": [0], "temperature": 0}, inflow])
    run = solve(problem, accuracy=0.012, points=[[0, *point]], solver=solver)
    assert_within_bars(run, 0, point, temperature(*point), 0.012)


@pytest.mark.parametrize("solver", ["space-time", "frequency"])
@pytest.mark.parametrize(
    ("point", "accuracy"), [([-0.87, 0.23], 0.012), ([-0.87, 0.23], 0.002), ([-0.01, -0.1], 0.007), ([0, 0], 0.1)]
)
def test_a_good_conductor_ends_at_a_notch(solver, point, accuracy):
    polygon, inflow, temperature = wedge(330)
    metal = {"name": "metal", "polygon": [[0, 0], [1, -0.3], [1, 0]], "conductivity": 1e5}
    boundary = [inflow | {"body": "wedge"}, {"body": "metal", "on": [1], "temperature": 0}]
    problem = Problem("steady", body=[{"name": "wedge", "polygon": polygon}, metal], boundary=boundary)
    run = solve(problem, accuracy=accuracy, points=[[0, *point]], solver=solver)
    assert_within_bars(run, 0, point, temperature(*point), accuracy)


def test_the_mesh_shrinks_on_both_sides_of_a_narrow_patch_s_tip():
    top = [[0, 0, 1], [2, 0, 1], [2, 2, 1], [0, 2, 1]]
    vertices = [[x, y, 0] for x, y, _ in top] + top + [[1, 1, 1], [0, 0.8, 1], [0, 1.2, 1]]
    sides = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 9, 10, 7]]
    shape = {"vertices": vertices, "faces": [[9, 8, 10], [0, 1, 2, 3], [4, 5, 6, 7, 10, 8, 9], *sides]}
    problem = Problem("steady", shape, boundary=[{"on": [0], "temperature": 0}, {"on": [1], "heat_flux": 0.15}])
    corners = solve(problem, accuracy=0.01, points=[[0, 1.002, 1, 1]], max_steps=4).arrays()["corners"]
    at_tip = corners[np.isclose(corners, [1, 1, 1]).all(axis=2).any(axis=1)]
    assert np.linalg.norm(at_tip - [1, 1, 1], axis=2).max() < 0.22  # the patch is one long, and a cut leaves so much


@pytest.mark.filterwarnings("ignore")
def test_the_error_at_a_sharp_ridge_counts_beyond_its_strips():
    """The mesh is far too coarse for the accuracy, and the change of the top degree vanishes near the first probe."""
    polygon, inflow, temperature = wedge(350)
    problem = Problem(
        "steady", {"polygon": polygon, "extrude": [0, 1]}, boundary=[{"on": [0], "temperature": 0}, inflow]
    )
    run = solve(problem, accuracy=0.02, points=[[0, 0.0098, -0.0018, 0], [0, 0.0295, -0.0053, 0.5]], max_dofs=3000)
    points = np.array([[-0.01, 0.0009, 0.5], [-0.001, 0.0001, 0.5], [-0.03, 0.0026, 0.5]])
    assert (abs(run.probe(0, points) - temperature(*points.T[:2])) <= run.error(0, points)).all()


@pytest.mark.filterwarnings("ignore")
def test_a_prism_s_end_face_follows_the_end_of_a_fixed_temperature():
    polygon, held = [[0, 0], [1, 0], [1, 0.3], [0.4, 0.3], [0, 0.3]], {"on": [3], "temperature": "t > 0.01"}
    rows = np.array(
        [[t, 0.4 + x, 0.3 - y] for t in (0.01006, 0.0115) for x in (0.002, 0.006, 0.015) for y in (0, 0.002)]
    )
    plane = solve(Problem(0.05, {"polygon": polygon}, boundary=held), accuracy=0.001, points=rows, solver="frequency")
    run = solve(Problem(0.05, {"polygon": polygon, "extrude": [0, 0.5]}, boundary=held), accuracy=0.05, max_dofs=1500)
    at = rows[:, 0], np.column_stack([rows[:, 1:], np.zeros(len(rows))])
    assert (abs(run.probe(*at) - plane.probe(rows[:, 0], rows[:, 1:])) <= run.error(*at) + 0.001).all()


def test_the_bar_at_a_corner_holds_long_before_the_time_that_was_asked():
    """So soon after the jump, the corner has the product of three half spaces."""
    problem = Problem(1, box(high=(1, 0.6, 0.4)), boundary={"convection": 50, "ambient": "100 * (t > 0.3)"})
    run, ages = solve(problem, accuracy=1, points=[[0.3001, 0, 0, 0]]), np.geomspace(1e-9, 1e-4, 21)
    errors = abs(run.probe(0.3 + ages, [0, 0, 0]) - 100 * (1 - erfcx(50 * np.sqrt(ages)) ** 3))
    assert (errors <= run.error(0.3 + ages, [0, 0, 0]) + 1 / 20).all()


def test_the_error_at_a_contact_s_corners_shows_although_the_top_degree_vanishes_by_symmetry():
    def chip(**more):
        base = rectangle(0, 0, 1, 0.3) | {"name": "base", "conductivity": 1} | more
        die = rectangle(0.4, 0.3, 0.45, 0.32) | {"name": "die", "conductivity": 100, "heat_source": 5e4} | more
        cooled = {"body": "base", "on": [0], "convection": 20, "ambient": 0}
        contact = {"between": ["base", "die"], "conductance": 500}
        return Problem("steady", body=[base, die], boundary=cooled, contact=[contact])

    places = np.array([[x, 0.2999] for x in (0.399, 0.4, 0.403, 0.425, 0.45)])
    expected = solve(chip(), accuracy=0.005).probe(0, places)
    run, points = solve(chip(extrude=[0, 0.2]), accuracy=1, watch=["die"]), np.pad(places, ((0, 0), (0, 1)))
    assert (abs(run.probe(0, points) - expected) <= run.error(0, points) + 1 / 20).all()
