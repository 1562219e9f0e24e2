"""Conductivities that differ by direction."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatbem import InputError, Problem, open_run, solve
from heatbem_kernels.geometry.frames import frame_of
from support import SKEW, SQUARE, assert_within_bars, box, rectangle, reported

SOLVERS = ["space-time", "frequency"]
UNIT_CAPACITY = {"density": 1, "specific_heat": 1}


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_linear_temperature_in_space_has_the_flux_of_a_full_tensor(solver, tmp_path):
    tensor, slope = np.array([[3, 1, 0.5], [1, 2, -0.4], [0.5, -0.4, 1]]), np.array([4, -2, 3])
    boundary = [
        {"on": 0, "convection": 5, "ambient": f"-2 * y + 3 * z - {(tensor @ slope)[0] / 5}"},
        {"on": "rest", "heat_flux": "{} * nx + {} * ny + {} * nz".format(*tensor @ slope)},
    ]
    solve(Problem("steady", box(), material={"conductivity": tensor}, boundary=boundary), tmp_path, solver=solver)
    run, points = open_run(tmp_path), np.array([[1, 0, 1], [0.3, 0.5, 0.6], [0, 1, 0]])
    assert_within_bars(run, None, points, points @ slope, 0.09)
    assert run.flux(None, points[1]) == pytest.approx(-tensor @ slope, abs=0.1)
    assert reported(run)["boundary-0", "heat_flow"] == pytest.approx(-(tensor @ slope)[0], rel=0.01)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_rotated_tensor_agrees_with_the_rotated_problem(solver):
    rows, found = np.array([[0.2, 0.5, 0.3], [0.2, 0, 0], [0.1, 1, 0.5]]), []
    for rotation in (np.eye(2), turn(0.6)):
        shapes = [np.array(rectangle(0, low, 1, low + 0.3)["polygon"]) @ rotation.T for low in (0, 0.3)]
        bodies = [
            {"name": "a", "polygon": shapes[0], "conductivity": rotation @ np.diag([6, 0.1]) @ rotation.T},
            {"name": "b", "polygon": shapes[1], "conductivity": rotation @ [[1, 1], [1, 2]] @ rotation.T, "power": 3},
        ]
        boundary, points = {"body": "a", "on": [1], "convection": 9, "ambient": 0}, rows[:, 1:] @ rotation.T
        problem = Problem(0.2, body=[body | UNIT_CAPACITY for body in bodies], boundary=boundary)
        run = solve(problem, accuracy=0.005, points=np.column_stack([rows[:, 0], points]), solver=solver)
        assert run.stopped == "tolerance"
        found.append([run.probe(rows[:, 0], points), run.error(rows[:, 0], points)])
    assert (abs(found[0][0] - found[1][0]) <= found[0][1] + found[1][1]).all()


@pytest.mark.parametrize("ratio", [60, 1000])
def test_a_gaussian_spreads_faster_along_the_fibres(ratio):
    tensor = turn(0.4) @ np.diag([1, 1 / ratio]) @ turn(0.4).T
    u, v, age = "(x - 0.4)", "(y - 0.4)", "(t + 0.5)"
    along, across = (f"({first} * {u} + {second} * {v})" for first, second in turn(0.4).T)
    kernel = f"exp(-({along}^2 + {ratio} * {across}^2) / (4 * {age})) / {age}"
    boundary = {"heat_flux": f"-({u} * nx + {v} * ny) / (2 * {age}) * {kernel}"}
    keys = {"material": {"conductivity": tensor} | UNIT_CAPACITY, "initial": kernel.replace(age, "0.5")}
    arms = np.array([[0, 0], [0.4, 0.01], [-0.2, 0.05]])
    points = 0.4 + arms @ turn(0.4).T
    run = solve(Problem(0.5, SKEW, boundary=boundary, **keys), accuracy=0.004, points=np.insert(points, 0, 0.5, axis=1))
    assert_within_bars(run, 0.5, points, np.exp(-(arms**2 @ [1, ratio]) / 4), 0.004)


@pytest.mark.parametrize(("ratio", "accuracy"), [(20, 2e-3), (100, 5e-3), (1000, 2e-3)])
def test_the_facets_of_a_disc_reach_its_centre_along_the_fibres(ratio, accuracy):
    """The temperature is 1 - x² - y². The frequency solver needs no finer mesh for that, which would add facets."""
    disc, keys = {"circle": {"centre": [0, 0], "radius": 1}}, {"material": {"conductivity": [ratio, 1]}}
    problem = Problem("steady", disc, heat_source=2 * (ratio + 1), boundary={"temperature": 0}, **keys)
    run = solve(problem, accuracy=accuracy, points=[[0, 0, 0]], solver="frequency")
    assert_within_bars(run, 0, np.zeros((1, 2)), np.ones(1), accuracy)


@pytest.mark.parametrize("solver", SOLVERS)
def test_bodies_whose_fibres_cross_have_one_mesh(solver):
    """Each finds the other's elements far too short at the corners of their contact."""
    core = rectangle(0.2, 0.2, 0.8, 0.8)
    bodies = [core | {"conductivity": [1000, 1]}, SQUARE | {"holes": [core["polygon"]], "conductivity": [1, 1000]}]
    problem = Problem("steady", body=bodies, boundary={"temperature": "x"})
    run = solve(problem, solver=solver, accuracy=0.01, points=[[0.5, 0.5]])
    assert_within_bars(run, None, [[0.5, 0.5]], [0.5], 0.01)  # by symmetry


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_own_coordinates_keep_the_volume_and_make_a_tensor_isotropic(seed, dim):
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    tensor = axes * 10 ** random.uniform(-2, 2, dim) @ axes.T
    frame = frame_of(tensor)
    assert np.linalg.det(frame) == pytest.approx(1)
    assert frame @ tensor @ frame / np.linalg.det(tensor) ** (1 / dim) == pytest.approx(np.eye(dim), abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"material": {"conductivity": [[1, 2], [2, 1]]}}, "not positive definite: its principal values are -1, 3"),
        ({"material": {"conductivity": [1, 0]}}, "not positive definite"),
        ({"material": {"conductivity": [[2, 1], [0, 2]]}}, "symmetric"),
        ({"material": {"conductivity": [20, 20, 0.3]}}, "the problem is in 2D"),
        ({"material": {"conductivity": [1, 1e5]}}, "the limit of their ratio is 10,000"),
        ({"material": {"conductivity": [1, 2], "diffusivity": 1}}, "no single diffusivity"),
        ({"material": {"conductivity": [1, "2 + temperature"]}}, "but not both"),
        ({"material": {"conductivity": [1, 2]}, "boundary": {"normal_derivative": 1}}, "heat_flux"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        Problem("steady", SQUARE, **keys)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_bar_covers_the_facets_of_a_circle_where_the_fibres_meet_it_at_a_slant(solver):
    boundary = [{"convection": 0.5, "ambient": "y + 2 * ny"}]  # U = y
    angles = np.linspace(0.5, 1, 21)
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    disc = {"circle": {"centre": [0, 0], "radius": 1}}
    problem = Problem("steady", disc, material={"conductivity": [60, 1]}, boundary=boundary)
    run = solve(problem, accuracy=0.005, points=np.column_stack([0 * angles, points]), solver=solver)
    assert_within_bars(run, None, points, points[:, 1], 0.005)
