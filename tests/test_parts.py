"""Parts as they are exported: stand-ins for their triangles, thin walls and rods."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfc

from heatbem import Problem, open_run, solve
from heatbem.problem.standin import AS_DRAWN
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.geometry.surface import oriented
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.quadrature import simplex_gauss
from parts import ball, cut_in_four, drilled_plate, saved
from support import box


def stood_in(file, sides=8, **keys):
    problem = Problem(1.0, {"mesh": str(file)}, **keys)
    model = SpaceTimeModel(problem._physics, problem._method)
    return model, model.faceted(sides)


def volume(model):
    return simplices.cone_volumes(model.physics.surface.corners).sum()


def area(model, entry):
    facets, surface = model.physics.boundary[entry].facets, model.physics.surface
    return (simplices.measures(surface.corners) * model.stretches[surface.facet])[np.isin(surface.facet, facets)].sum()


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([8, 12, 30, AS_DRAWN]))
def test_a_stand_in_is_closed_and_keeps_the_volume_the_areas_and_its_distance(tmp_path_factory, seed, sides):
    file = saved(tmp_path_factory.mktemp("part") / "part.stl", drilled_plate(np.random.default_rng(seed), tilted=True))
    boundary = [{"where": "x + y > 0.4", "heat_flux": 1}, {"where": "x + y <= 0.4", "temperature": 0}]
    drawn, model = stood_in(file, sides, boundary=boundary)
    surface = model.physics.surface
    assert np.array_equal(oriented(surface, False).simplices, surface.simplices)
    assert volume(model) == pytest.approx(volume(drawn), rel=1e-5)
    assert [area(model, 0), area(model, 1)] == pytest.approx([area(drawn, 0), area(drawn, 1)], rel=1e-9)
    arc = (np.pi / sides) ** 2 / 2 * 3 * volume(drawn) / (area(drawn, 0) + area(drawn, 1))
    assert model.physics.geometry.stand_in.offsets.max() <= 2 * arc + 1e-5
    # Every drawn vertex is a place to probe, and nothing just outside a drawn face is.
    corners = drawn.physics.surface.corners
    outside = corners.mean(axis=1) + 1e-4 * simplices.normals(corners)
    for points, count in ((drawn.physics.surface.vertices, len(drawn.physics.surface.vertices)), (outside, 0)):
        assert len(model.located(np.ones(len(points)), points)[0]) == count


def test_the_triangles_follow_the_shape_and_not_the_exporter(tmp_path):
    """The cost may double, and it grows faster than the triangles do."""
    plate = drilled_plate(np.random.default_rng(0), tilted=True)
    for coarse, fine in ((plate, cut_in_four(cut_in_four(plate))), (ball(1000), ball(8000))):
        counts = [len(stood_in(saved(tmp_path / "a.stl", own), 12)[1].surface.facet) for own in (coarse, fine)]
        assert counts[1] < 1.4 * counts[0] < len(coarse)


@pytest.mark.parametrize(
    "flux", ["nz > 0.5", "(nz > 0.5) * (t > 0.999)", "max(nz + nx, 0)", "z > 0.5", "x ^ 2 + y ^ 2 + z ^ 2 < 1.000001"]
)
def test_expressions_mean_what_they_do_on_the_drawn_triangles(tmp_path, flux):
    drawn, model = stood_in(saved(tmp_path / "ball.stl", ball(1000)), 16, boundary={"heat_flux": flux})

    def heat(model):
        corners, facet = model.surface.corners, model.surface.facet
        nodes = np.random.default_rng(0).dirichlet([1, 1, 1], (len(facet), 200))[..., :2]
        values = model.loads[0].function.evaluate(
            np.ones((len(facet), 1, 1)), simplices.place(corners, nodes)[:, None], facet
        )
        return (
            model.length * simplices.measures(corners) @ np.broadcast_to(values, (len(facet), 1, 200)).mean(axis=(1, 2))
        )

    # At 16 sides, a mean of normals is 1 - α² / 4 long, with α = π / 16.
    assert heat(model) == pytest.approx(heat(drawn), rel=0.01)


def test_a_start_that_ends_at_the_drawn_surface_is_not_taken_beyond_it(tmp_path):
    _, model = stood_in(saved(tmp_path / "ball.stl", ball(400)), initial="sqrt(1.000001 - x^2 - y^2 - z^2)")
    assert np.linalg.norm(model.physics.surface.vertices, axis=1).max() < 1.000001
    assert model.start_range[1] + model.baseline == pytest.approx(1, abs=0.01)


def test_a_tessellated_ball_is_quenched_to_its_accuracy_and_its_store_stands_alone(tmp_path):
    corners = ball(3000)
    radius = (simplices.cone_volumes(corners).sum() * 3 / 4 / np.pi) ** (1 / 3)
    roots = np.array(
        [
            brentq(lambda r: r * np.cos(r) - (1 - 2 * radius) * np.sin(r), k * np.pi + 1e-6, (k + 1) * np.pi)
            for k in range(30)
        ]
    )
    points = np.concatenate([corners[::300].mean(axis=1), 0.9 * corners[:3, 0], np.zeros((1, 3))])
    modes = np.sinc(np.linalg.norm(points, axis=1)[:, None] / radius * roots / np.pi) * np.exp(
        -0.1 * (roots / radius) ** 2
    )
    expected = modes @ (4 * (np.sin(roots) - roots * np.cos(roots)) / (2 * roots - np.sin(2 * roots)))
    geometry, boundary = {"mesh": str(saved(tmp_path / "ball.stl", corners))}, {"convection": 2, "ambient": 0}
    problem = Problem(0.1, geometry, initial=1, boundary=boundary)
    solve(problem, tmp_path / "run", solver="space-time", accuracy=0.025, points=np.insert(points, 0, 0.1, axis=1))
    (tmp_path / "ball.stl").unlink()
    run = open_run(tmp_path / "run")
    errors = abs(run.probe(0.1, points) - expected)
    assert run.stopped == "tolerance" and errors.max() < 0.025 and (errors < run.error(0.1, points) + 0.025 / 20).all()
    arrays = run.arrays()
    assert len(np.unique(arrays["corners"], axis=0)) < 600
    assert (simplices.normals(arrays["corners"]) * simplices.normals(corners)[arrays["facet"]]).sum(axis=1).min() > 0.9
    assert abs({row["quantity"]: row["value"] for row in run.report()}["imbalance"]) < 0.005


def test_the_heat_that_a_stand_in_misses_is_in_its_error_bar(tmp_path):
    """Under the flux x nx, the temperature tends to t + x² / 2 and a constant."""
    file = saved(tmp_path / "part.stl", drilled_plate(np.random.default_rng(2), holes=1))
    problem, point = Problem(100, {"mesh": str(file)}, boundary={"heat_flux": "x * nx"}), [0.55, 0, 0.1]
    run = solve(problem, accuracy=1, points=[[100, *point]], p_t=1, p_x=1, digits=5)
    corners = problem._physics.surface.corners
    cubes = simplices.place(corners, simplex_gauss(2, 2).nodes)[..., 0] ** 3 @ simplex_gauss(2, 2).weights
    mean = cubes @ simplices.area_vectors(corners)[:, 0] / 6 / simplices.cone_volumes(corners).sum()
    error = abs(run.probe(100, point) - (100 + point[0] ** 2 / 2 - mean))
    assert 0.1 * run.error(100, point) < error < run.error(100, point)


@pytest.mark.slow
def test_touching_meshes_keep_their_contact(tmp_path):
    """One-dimensional conduction through two drilled plates."""
    plate = drilled_plate(np.random.default_rng(1), holes=1)
    files = saved(tmp_path / "a.stl", plate), saved(tmp_path / "b.stl", plate + [0, 0, 0.25])
    bodies = [{"mesh": str(file), "conductivity": k} for file, k in zip(files, (1, 4), strict=True)]
    boundary = [{"where": "z == 0", "temperature": 0}, {"where": "z == 0.5", "heat_flux": 4}]
    points = np.array([[0, 0, 0.25], [0, 0, 0.5]])
    run = solve(Problem("steady", body=bodies, boundary=boundary), accuracy=0.02, points=points)
    assert run.probe(0, points) == pytest.approx([1, 1.25], abs=0.02)


@pytest.mark.parametrize("loss", [0.0, 1e-3])
def test_a_foil_takes_few_elements_and_few_iterations(loss):
    thickness, boundary = 2e-3, [{"on": [5], "heat_flux": "2e-3 * cos(pi * x)"}]
    boundary += [{"on": [4], "convection": loss, "ambient": 0}] * bool(loss)
    points, rate = np.array([[0, 0.1, 0], [0.3, 0.2, thickness]]), np.pi**2 + loss / thickness
    problem = Problem(0.2, box(high=(1, 0.4, thickness)), boundary=boundary)
    run = solve(problem, solver="space-time", accuracy=1e-3, points=np.insert(points, 0, 0.2, axis=1))
    assert run.probe(0.2, points) == pytest.approx(
        np.cos(np.pi * points[:, 0]) * -np.expm1(-0.2 * rate) / rate, abs=1e-3
    )
    assert max(step["iterations"] for step in run.steps) < 30 and run.steps[0]["elements"] < 100


def test_a_borehole_is_a_line_source_and_its_wall_has_that_temperature():
    corners = 0.07 * np.exp(1j * np.pi / 3 * np.arange(6))
    geometry = {"polygon": np.column_stack([corners.real, corners.imag]), "extrude": [0, 120], "exterior": True}
    problem = Problem(315.0, geometry, boundary={"on": list(range(6)), "heat_flux": 1 / 0.42})
    points = np.array([[0.5, 0, 60], [1, 0, 5], [0, 0.5, 121]])

    def line(radius, z):
        def density(s):
            return erfc(np.hypot(radius, z - s) / np.sqrt(4 * 315)) / np.hypot(radius, z - s) / (4 * np.pi)

        return quad(density, 0, 120, points=[min(z, 119)], limit=200)[0]

    run = solve(problem, accuracy=0.01, points=np.insert(points, 0, 315, axis=1))
    assert run.probe(315, points) == pytest.approx([line(np.hypot(x, y), z) for x, y, z in points], abs=0.01)
    arrays = run.arrays()
    middle = (abs(arrays["corners"][..., 2] - 60).max(axis=1) < 31) & (arrays["time"][:, 1] == arrays["time"].max())
    # A hexagon acts as a circle of 0.920 times its side.
    assert arrays["temperature"][middle, -1].mean() == pytest.approx(line(0.92 * 0.07, 60), abs=0.01)
    assert run.steps[-1]["iterations"] < 30


@pytest.mark.slow
def test_a_start_and_a_source_that_vary_within_a_part(tmp_path):
    """U = exp(-t) cos z + x³ / 6, whose source is -x."""
    file = saved(tmp_path / "part.stl", drilled_plate(np.random.default_rng(2), holes=2))
    boundary = {"normal_derivative": "-exp(-t) * sin(z) * nz + x^2 / 2 * nx"}
    problem = Problem(0.3, {"mesh": str(file)}, initial="cos(z) + x^3 / 6", heat_source="-x", boundary=boundary)
    t, x, _, z = (points := np.array([[0.3, 0, 0, 0], [0.3, 0.9, 0.1, 0.2]])).T
    run = solve(problem, accuracy=2e-3, points=points)
    assert len(np.unique(run.arrays(0)["corners"], axis=0)) > 100
    # The integrals take 0.7 of this accuracy, so the first facets are too few.
    assert run.stopped == "tolerance" and run.arrays()["facet"].size > run.arrays(0)["facet"].size
    assert run.probe(t, points[:, 1:]) == pytest.approx(np.exp(-t) * np.cos(z) + x**3 / 6, abs=2e-3)
