"""Polyhedra, against exact solutions."""

import numpy as np
import pytest

from heatbem import Problem, solve
from support import BOX_FACES, UNIT_FLUX, box, point_source, rate, slab

# A polynomial solution: smooth, not zero at t = 0, and in no discrete space.
QUARTIC = {
    "exact": "x^4 + 12*x^2*t + 12*t^2 + y^3 + 6*y*t + y*z^2 + 2*y*t",
    "initial": "x^4 + y^3 + y*z^2",
    "boundary": {"normal_derivative": "(4*x^3 + 24*x*t)*nx + (3*y^2 + z^2 + 8*t)*ny + 2*y*z*nz"},
}


@pytest.mark.parametrize(("p_x", "expected"), [(1, 3 / 8), (2, 5 / 8)])
def test_rates_on_a_smooth_solution(p_x, expected):
    """benchmarks/three_dimensions.py goes one level further."""
    run = solve(Problem(0.25, box(), **QUARTIC), p_t=1, p_x=p_x, h_x=1, h_t=0.125, theta=1, max_steps=2, h_h2=True)
    assert rate(run.steps, "h_h2") == pytest.approx(expected, abs=0.08)
    assert rate(run.steps, "eta") == pytest.approx(expected, abs=0.05)
    before, after = (step["eta"] / step["h_h2"] for step in run.steps)
    assert after == pytest.approx(before, rel=0.25)


@pytest.mark.parametrize("formulation", ["direct", "indirect"])
def test_unit_cube_under_unit_flux(formulation):
    points = np.array([[0.5, 0.5, 0.5], [0.3, 0.6, 1e-12], [0.5, 0.5, 0], [1, 1, 0.3], [0, 0, 0], [1e-7, 2e-7, 1e-7]])
    times, points = np.repeat([0.2, 0.5], len(points)), np.tile(points, (2, 1))
    exact, problem = slab(times[:, None], points).sum(axis=1), Problem(0.5, box(), initial=20, boundary=UNIT_FLUX)
    accuracy = (1e-3 if formulation == "direct" else 1e-2) * exact.min()
    run = solve(problem, accuracy=accuracy, points=np.column_stack([times, points]), formulation=formulation, digits=5)
    assert run.stopped == "tolerance"
    assert run.probe(times, points) - 20 == pytest.approx(exact, abs=accuracy)


def test_cavity_and_exterior():
    keys, exact = point_source((0.5, 0.55, 0.45))
    inner, outer = box(), box((-0.5,) * 3, (1.5,) * 3)
    hollow = {
        "vertices": outer["vertices"] + inner["vertices"],
        "faces": BOX_FACES + (np.array(BOX_FACES) + 8).tolist(),
    }
    points = np.array([[1.3, 0.5, 0.5], [0.5, 0, 0.4], [-0.2, -0.2, 0.1]])
    for geometry in (hollow, inner | {"exterior": True}):
        run = solve(Problem(0.3, geometry, **keys), max_dofs=2500, p_t=2, h_t=0.075, h_x=1)
        assert run.probe(0.3, points) == pytest.approx(exact(0.3, points), rel=2e-2)
        with pytest.warns(UserWarning, match="outside"):
            assert np.isnan(run.probe(0.1, [0.5, 0.5, 0.5]))


def test_thin_wall_at_the_highest_degrees():
    problem = Problem(0.1, box(high=(1, 1, 0.02)), boundary={"on": [4], "normal_derivative": 1})
    run = solve(problem, p_t=2, p_x=3, h_x=1, h_t=0.05, max_steps=1)
    assert run.probe(0.1, [0.4, 0.3, 0.01]) == pytest.approx(0.1 / 0.02 - 0.02 / 24, rel=2e-3)


def test_starting_temperature_in_a_body_with_a_notch():
    problem = Problem.from_file("fichera")
    surface = problem._physics.surface
    keys, exact = point_source((-0.2, -0.1, 0.1), delay=0.3)
    geometry = {"vertices": surface.vertices, "faces": surface.simplices}
    points = np.array([[-0.5, -0.5, 0], [0, 0, 0], [0.5, 0.5, -0.2]])
    run = solve(Problem(0.25, geometry, **keys), h_x=1.01, h_t=0.125, max_steps=1)
    for t in (0.001, 0.25):
        assert run.probe(t, points) == pytest.approx(exact(t, points), rel=2e-2)
