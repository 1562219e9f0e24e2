"""Circles, spheres and prisms. The accuracy refers to the true shape."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j0, j1, jn_zeros

from exact import steady_around_holes
from faults import difference
from heatbem import InputError, Problem, open_run, solve
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.geometry.surface import is_reentrant
from heatbem_kernels.numerics import simplices
from support import LSHAPE, SQUARE, command

DISC, BALL = {"circle": {"centre": [3, -1], "radius": 2}}, {"sphere": {"centre": [0, 0, 1], "radius": 2}}
PIERCED = SQUARE | {"holes": [{"centre": [0.5, 0.4], "radius": 0.3}]}


@pytest.mark.parametrize("prism", [{}, {"extrude": [0, 1]}])
def test_only_a_sharp_turn_into_the_body_is_reentrant(prism):
    for flat, expected in ((SQUARE, False), (PIERCED, False), (LSHAPE, True), (SQUARE | {"exterior": True}, True)):
        assert is_reentrant(Problem(1, flat | prism)._physics.surface) == expected


@given(st.integers(2, 8), st.sampled_from(["disc", "ball", "tube", "outside"]))
def test_facets_keep_the_volume_and_points_keep_their_side(sixes, kind):
    geometry, volume, area = {
        "disc": (DISC, 4 * np.pi, 4 * np.pi),
        "ball": (BALL, 32 * np.pi / 3, 16 * np.pi),
        "tube": (
            DISC | {"holes": [{"centre": [3, -1], "radius": 1.999}], "extrude": [0, 5]},
            5 * np.pi * 3.999e-3,
            20 * np.pi,
        ),
        "outside": (DISC | {"exterior": True}, -4 * np.pi, 4 * np.pi),
    }[kind]
    problem = Problem(1, geometry)
    model = SpaceTimeModel(problem._physics, problem._method).faceted(6 * sixes)
    assert simplices.cone_volumes(model.physics.surface.corners).sum() == pytest.approx(volume)
    assert model.physics.geometry.members[0].parts[2][0] == pytest.approx(area)

    shape, d = model.physics.geometry.rounds[0], model.physics.dim
    directions = np.random.default_rng(sixes).normal(size=(50, len(shape.centre)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for depth, inside in ((0, 50), (1e-4, 50), (-1e-4, 0)):
        points = np.pad(
            shape.centre + (2 - shape.side * depth) * directions,
            ((0, 0), (0, d - len(shape.centre))),
            constant_values=1,
        )
        assert len(model.located(np.ones(50), points)[0]) == inside


def test_a_prism_numbers_its_sides_then_bottom_and_top():
    centres, normals, areas = Problem(1, PIERCED | {"extrude": [4, 1], "scale": 2})._physics.geometry.members[0].parts
    assert normals.tolist() == [[0, -1, 0], [1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, 0, 0], [0, 0, -1], [0, 0, 1]]
    assert centres[:, 2].tolist() == [5] * 5 + [2, 8]
    assert areas == pytest.approx([12] * 4 + [2 * np.pi * 0.6 * 6] + [4 - np.pi * 0.36] * 2)


def test_a_quenched_cylinder_and_a_finer_accuracy_later(tmp_path):
    roots, radii, turn = jn_zeros(0, 60)[:, None], np.array([0, 1, 1.9, 1.99, 2]), np.exp(0.4j)
    exact = 1 - (2 * j0(roots * radii / 2) / (roots * j1(roots)) * np.exp(-(roots**2) * 0.2 / 4)).sum(axis=0)
    points = np.column_stack([3 + radii * turn.real, -1 + radii * turn.imag])
    problem = Problem(1, DISC, boundary={"temperature": 1})
    run = solve(problem, tmp_path, accuracy=2e-2, points=np.insert(points, 0, 0.2, axis=1))
    assert run.probe(0.2, points) == pytest.approx(exact, abs=2e-2)
    facets = len(np.unique(run.arrays()["facet"]))
    finer = open_run(tmp_path).resume(accuracy=5e-4)
    assert finer.stopped == "tolerance" and len(np.unique(finer.arrays()["facet"])) > 2 * facets
    assert finer.probe(0.2, points) == pytest.approx(exact, abs=5e-4)
    assert solve(problem, tmp_path, accuracy=2e-2).probe(0.2, points, step=0) == pytest.approx(
        run.probe(0.2, points, step=0)
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_a_disc_with_round_holes(seed):
    keys, samples, temperature = steady_around_holes(np.random.default_rng(seed), None)
    run = solve(Problem(**keys))
    errors = abs(run.probe(None, samples[:, 1:]) - temperature(samples))
    assert run.stopped == "tolerance"
    assert errors.max() <= 1e-3 * np.ptp(temperature(samples))


@pytest.mark.parametrize(("inner", "accuracy"), [(0.8, 5e-4), (0.95, 2e-3), (0.995, 1e-2)])
def test_heat_through_a_tube_that_is_thinner_than_its_first_facets(inner, accuracy):
    """The angle zero is at a vertex, where the kink is. Few points are summed without clusters, and many with them."""
    geometry = {"circle": {"centre": [0, 0], "radius": 1}, "holes": [{"centre": [0, 0], "radius": inner}]}
    boundary = [{"on": 1, "temperature": 1}, {"on": 0, "convection": 1 / (1 - inner), "ambient": 0}]
    run = solve(Problem("steady", geometry, boundary=boundary), accuracy=accuracy)
    for count in (1, 300):
        places = np.outer(radii := np.linspace(inner, 1, 5), np.exp(1j * np.arange(count)))
        exact = 1 - np.log(radii / inner) / (1 - inner - np.log(inner))
        assert abs(run.probe(None, np.stack([places.real, places.imag], axis=2)).T - exact).max() <= accuracy
    assert run.stopped == "tolerance"


@pytest.mark.parametrize("solver", ["space-time", "frequency"])
@pytest.mark.parametrize(("coat", "share"), [(0.003, 3e-3), (0.04, 1e-3), (0.5, 1e-3)])
def test_the_centre_of_an_insulated_wire(coat, share, solver):
    """No point near a circle asks for more facets here. Twelve would conduct up to 2% too well."""
    core, whole = ({"centre": [0, 0], "radius": radius} for radius in (1 - coat, 1))
    bodies = [
        {"name": "core", "circle": core, "conductivity": 100, "heat_source": 1},
        {"name": "coat", "circle": whole, "holes": [core], "conductivity": 0.01},
    ]
    problem = Problem("steady", body=bodies, boundary={"body": "coat", "temperature": 0})
    exact = (1 - coat) ** 2 * (1 / 400 - 50 * np.log(1 - coat))
    run = solve(problem, accuracy=share * exact, points=[[0, 0, 0]], solver=solver)
    assert abs(run.probe(0, [0, 0]) - exact) <= run.error(0, [0, 0]) <= share * exact


def test_a_heated_layer_that_is_thinner_than_the_first_facets():
    end, roots, radii = 1e-3, jn_zeros(1, 200), 1 - np.array([0, 0.003, 0.01, 0.03])
    modes = np.exp(-(roots**2) * end) / roots**2 / j0(roots) @ j0(np.outer(roots, radii))
    run = solve(Problem(end, {"circle": {"centre": [0, 0], "radius": 1}}, boundary={"heat_flux": 30}), accuracy=0.01)
    found = run.probe(end, np.outer(radii, [1, 0]))
    assert run.stopped == "tolerance"
    assert found == pytest.approx(30 * (2 * end + radii**2 / 2 - 1 / 4 - 2 * modes), abs=0.01)


def trefoil(gap, ground):
    """Three heated rods of radius 0.03, with this gap between them, in a disc of the radius `ground`."""
    centres = (0.06 + gap) / np.sqrt(3) * np.exp(2j * np.pi * (np.arange(3) / 3 + 1 / 4))
    rods = [{"centre": [centre.real, centre.imag], "radius": 0.03} for centre in centres]
    bodies = [{"circle": rod, "heat_source": 1e3} for rod in rods]
    bodies.append({"name": "ground", "circle": {"centre": [0, 0], "radius": ground}, "holes": rods})
    return Problem("steady", body=bodies, boundary={"body": "ground", "on": 0, "temperature": 0})


@pytest.mark.parametrize(("gap", "ground"), [(1e-4, 20), (3e-5, 1), (3e-5, 500)])
def test_a_narrow_neck_in_a_large_assembly_is_not_closed(gap, ground):
    """Each rod touches the ground all around, although the gap may be under a millionth of the whole."""
    assembly = trefoil(gap, ground)._physics.geometry
    for own in (assembly, assembly.faceted(120)):
        assert (own.facing[own.body < 3] == 3).all() and len(own.body) == 7 * own.sides


def test_circles_that_touch_are_solved_with_the_gap_that_their_refusal_names():
    with pytest.raises(InputError, match=r"holes\[.\] and holes\[.\] touch .* leave a gap of 3e-05 or more"):
        trefoil(0, 20)
    run = solve(trefoil(3e-5, 20), accuracy=0.02, points=[[0, 0]])
    exact = 3 * 1e3 * 0.03**2 / 2 * np.log(20 / (0.06003 / np.sqrt(3)))  # outside a rod, it acts as a line source
    assert run.stopped == "tolerance" and run.probe(None, [0, 0]) == pytest.approx(exact, abs=0.02)


def test_a_sphere_in_space(tmp_path):
    problem = Problem("steady", BALL | {"exterior": True}, initial=10, boundary={"convection": 1, "ambient": 13})
    points = np.array([[0, 0, 3], [1.2, 1.6, 1], [4, 0, 1]])
    run = solve(problem, accuracy=0.02, points=points)
    assert run.probe(None, points) == pytest.approx([12, 12, 11], abs=0.02)
    assert run.flux(None, points[2]) == pytest.approx([0.25, 0, 0], abs=5e-3)
    assert len(run.plot(tmp_path)) == 3


def test_data_are_taken_on_the_true_shape():
    """The formulas are NaN outside it. A uniform flux brings the true circumference's heat."""
    inside = "0 * sqrt(4.000001 - (x - 3)^2 - (y + 1)^2)"
    problem = Problem(20, DISC, initial=inside, boundary={"heat_flux": f"{inside} + ((x - 3) * nx + (y + 1) * ny) / 2"})
    assert solve(problem, accuracy=5e-3, points=[[20, 3, -1]]).probe(20, [3, -1]) == pytest.approx(20 - 0.5, abs=5e-3)


def test_an_insulated_disc_keeps_the_heat_of_a_start_that_falls_towards_its_rim():
    """The mean of r² is R² / 2. Facets of equal area miss it only by the fourth power of their angle."""
    problem, point = Problem(20, DISC, initial="100 - 25 * ((x - 3)^2 + (y + 1)^2)"), [3.5, -1]
    run = solve(problem, accuracy=0.2, points=[[20, *point]])
    assert abs(run.probe(20, point) - 50) <= run.error(20, point) <= 0.2


@pytest.mark.slow
def test_a_step_with_more_facets_is_mended_and_runs_on_a_cluster(tmp_path):
    (tmp_path / "p.toml").write_text(
        "end_time = 1\n[geometry]\ncircle = { centre = [0, 0], radius = 1 }\n"
        "[[boundary]]\nconvection = 2\nambient = 1\n"
    )
    whole = solve(tmp_path / "p.toml", accuracy=2e-3)
    command("run", "p.toml", "--accuracy", 2e-3, "--workers", 2, cwd=tmp_path)
    for file in (tmp_path / "p.zarr").glob("steps/*/mesh/zarr.json"):
        file.unlink()
    assert whole.explain(len(whole.steps) - 1)["mesh"]["parts"] == 2
    assert difference(open_run(tmp_path / "p.zarr").resume(), whole) <= 1e-10


def test_show_lists_and_draws_a_mesh_without_solving(tmp_path):
    shown = command("show", "bracket", cwd=tmp_path).stdout
    assert "3D, inside 28 face(s) in 8 smooth patch(es)" in shown and "insulated: 0 patch(es)" in shown
    assert [path.name for path in tmp_path.iterdir()] == ["bracket.png"]


@pytest.mark.parametrize(
    ("geometry", "words"),
    [
        ({"circle": {"centre": [0, 0], "radius": -1}}, "circle: radius must be a positive"),
        ({"circle": {"centre": [0, 0, 0], "radius": 1}}, "centre must be a list of 2 numbers"),
        ({"sphere": {"diameter": 1}}, "unknown key 'diameter'"),
        (SQUARE | {"holes": [{"centre": [0.5, 0.2], "radius": 0.3}]}, r"polygon and holes\[0\] touch or cross near"),
        (DISC | {"holes": [{"centre": [4.1, -1], "radius": 1}]}, r"circle and holes\[0\] touch .* gap of 0.002"),
        ({"polygon": [[0, 0], [9, 9], [9, 0], [0, 9]], "holes": [DISC["circle"]]}, "edges [02] and [02] cross"),
        (SQUARE | {"holes": [{"centre": [5, 5], "radius": 0.3}]}, "outside the polygon"),
        (LSHAPE | {"extrude": [1, 1]}, "two different heights"),
        (BALL | {"extrude": [0, 1]}, "needs a flat shape"),
        (DISC | SQUARE, "exactly one of"),
    ],
)
def test_bad_shapes_are_refused_with_their_cause(geometry, words):
    with pytest.raises(InputError, match=words):
        Problem(1, geometry)
