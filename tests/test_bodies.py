"""Assemblies: where bodies touch, and the temperatures in them."""

import meshio
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from engineering import cases
from exact import generating, star
from faults import difference
from heatbem import InputError, Problem, open_run, solve
from heatbem.reports.showing import show_problem
from heatbem.spacetime.first_mesh import first_mesh
from heatbem.spacetime.scheme import SpaceTimeModel
from heatbem_kernels.discretisation.space import Jumps, continuous_space
from heatbem_kernels.geometry.surface import Surface, oriented
from heatbem_kernels.numerics import simplices
from support import SKEW, SQUARE, box, command, rectangle, slab, stretched
from test_accuracy import solved

LEFT, RIGHT = rectangle(0, 0, 1, 1) | {"name": "left"}, rectangle(1, 0, 2, 1) | {"name": "right"}
ENDS = [{"where": "x == 0", "temperature": 0}, {"where": "x == 2", "temperature": 1}]


@pytest.mark.parametrize("name", ["vm115", "stack", "cable", "chip", "iso10211-2"])
def test_the_cases(name):
    case = cases()[name]
    run = solve(case.file, accuracy=case.accuracy, points=case.points)
    assert run.stopped == "tolerance"
    assert run.probe(case.points[:, 0], case.points[:, 1:]) == pytest.approx(case.expected, abs=case.accuracy)


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_contacts_are_found_and_stay_matched(seed, dim):
    """Two blocks side by side on a third, on a grid so coarse that edges often coincide; turned as a whole."""
    random = np.random.default_rng(seed)
    cuts = np.sort(random.choice(7, 3, replace=False)) - 1
    front, back = np.sort(random.choice(6, 2, replace=False)) - 1
    boxes = np.array(
        [[(0, -1, 0), (4, 0, 3)], [(cuts[0], 0, front), (cuts[1], 2, back)], [(cuts[1], 0, 0), (cuts[2], 1, 2)]]
    )
    turn = Rotation.from_rotvec(random.normal(size=3) * [dim == 3, dim == 3, 1]).as_matrix()[:dim, :dim]
    shapes = [box(*ends) if dim == 3 else rectangle(*ends[:, :2].ravel()) for ends in boxes]
    key = "vertices" if dim == 3 else "polygon"
    problem = Problem(1, body=[shape | {key: np.array(shape[key]) @ turn} for shape in shapes])
    surface, geometry = problem._physics.surface, problem._physics.geometry
    body, facing = geometry.body[surface.facet], geometry.facing[surface.facet]
    for a, b in ((0, 1), (0, 2), (1, 2), (2, 1)):
        common = np.sort((np.minimum(boxes[a, 1], boxes[b, 1]) - np.maximum(boxes[a, 0], boxes[b, 0]))[:dim])
        area = simplices.measures(surface.corners[(body == a) & (facing == b)]).sum()
        assert area == pytest.approx(common[1:].prod() * (common[0] == 0), abs=1e-9)
    assert np.bincount(body, simplices.cone_volumes(surface.corners)) == pytest.approx(
        np.diff(boxes, axis=1)[:, 0, :dim].prod(axis=1)
    )

    model = SpaceTimeModel(problem._physics, problem._method)
    mesh = stretched(first_mesh(model), 3, seed)
    assert np.array_equal(mesh.twins >= 0, geometry.facing[mesh.facets] >= 0)
    space, touching = continuous_space(mesh, model.shapes, Jumps.ALL), mesh.twins >= 0
    values = space.broken(random.random(space.dofs))
    assert values[touching] == pytest.approx(values[mesh.twins[touching]][:, :, model.shapes.space.mirror])


@pytest.mark.parametrize("seed", range(40))
def test_stacked_prisms_touch_where_their_outlines_overlap(seed):
    """Their corners are among five, so that a triangle of one face is often the whole of the other."""
    random, corners = np.random.default_rng(seed), np.array([[0, 0], [1, 0], [1.5, 0.5], [1, 1], [0, 1]])
    outlines = [np.roll(corners[np.sort(random.choice(5, random.integers(3, 6), False))], seed, 0) for _ in range(2)]
    physics = Problem(1, body=[{"polygon": own, "extrude": [z, z + 1]} for z, own in enumerate(outlines)])._physics
    touching = physics.surface.corners[physics.geometry.facing[physics.surface.facet] >= 0]
    common = shapely.intersection(*map(shapely.Polygon, outlines))
    assert simplices.measures(touching).sum() == pytest.approx(2 * common.area, abs=1e-9)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_cutting_a_body_changes_nothing(dim):
    """In three, askew, so that all meet within it and one lacks that vertex."""
    outlines = [
        [[0, 0], [0.3, 0], [0.7, 1], [0, 1]],
        [[0.3, 0], [1, 0], [1, 0.4], [0.5, 0.5]],
        [[0.5, 0.5], [1, 0.4], [1, 1], [0.7, 1]],
    ]
    bodies = [{"polygon": own} | ({"extrude": [0, 0.5]} if dim == 3 else {}) for own in outlines]
    points = np.array([[0, 0, 0], [0.5, 0.5, 0.2], [0.7, 1, 0.5], [0.9, 0.2, 0.1]])[:, :dim]
    limits = {"accuracy": 1e-3} if dim == 2 else {"accuracy": 5e-3, "points": np.insert(points, 0, 0.2, axis=1)}
    run = solve(Problem(0.2, body=bodies, boundary={"where": "abs(nx) == 1", "heat_flux": 1}), **limits)
    assert run.probe(0.2, points) == pytest.approx(slab(0.2, points[:, 0]), abs=limits["accuracy"])


@pytest.mark.parametrize(("seed", "fourier"), [(1, None), (5, 3)])
def test_two_materials_with_sources(seed, fourier):
    _, errors, bars, accuracy = solved(generating(np.random.default_rng(seed), fourier, joined=True), 2e-3, 12)
    assert errors.max() <= accuracy and (errors <= bars + accuracy / 20).all()


@pytest.mark.parametrize("ratio", [1e-4, 1e-2, 1e2, 1e4])
def test_an_inclusion_at_any_ratio_of_conductivities(ratio):
    """In a uniform field, a disc has the slope 2 / (1 + ratio)."""
    disc = {"centre": [0, 0], "radius": 0.3}
    bodies = [
        SKEW | {"polygon": (2 * np.array(SKEW["polygon"]) - 0.8).tolist(), "holes": [disc]},
        {"circle": disc, "conductivity": ratio},
    ]
    boundary = {"temperature": f"5 + x * (1 + {0.09 * (1 - ratio) / (1 + ratio)} / (x^2 + y^2))"}
    points = np.array([[0.1, 0.1], [0.3, 0], [-0.2, 0]])
    run = solve(Problem("steady", body=bodies, boundary=boundary), accuracy=3e-3, points=points)
    assert run.probe(None, points) == pytest.approx(5 + 2 * points[:, 0] / (1 + ratio), abs=3e-3)
    assert max(step["iterations"] for step in run.steps) < 100


@pytest.mark.parametrize("conductance", [1e-3, 2, 1e7])
def test_a_contact_resistance_makes_a_step(conductance):
    contact = {"between": ["left", "right"], "conductance": conductance}
    run = solve(Problem("steady", body=[LEFT, RIGHT | {"conductivity": 4}], contact=contact, boundary=ENDS))
    flux, points = 1 / (1.25 + 1 / conductance), [[1, 0.3], [1 + 1e-6, 0.3]]
    assert run.probe(None, points) == pytest.approx([flux, 1 - flux / 4], abs=1e-3)
    assert run.flux(None, [[0.5, 0.5], [1.5, 0.5]])[:, 0] == pytest.approx(-flux, abs=1e-3)
    assert max(step["iterations"] for step in run.steps) < 60


def test_bodies_that_touch_in_a_point_pass_no_heat():
    bodies = [
        LEFT | {"initial": 1},
        rectangle(1, 1, 2, 2),
        {"circle": {"centre": [0.5, -0.5], "radius": 0.5}, "initial": 2},
    ]
    run = solve(Problem(1, body=bodies))
    assert run.probe(1, [[0.99, 0.99], [1.01, 1.01], [0.5, -0.1]]) == pytest.approx([1, 0, 2], abs=2e-3)


@pytest.mark.slow
def test_a_hot_body_touches_a_cold_one():
    """The contact takes at once the mean that their effusivities, 1 and 6, weigh."""
    bodies = [LEFT | {"initial": 70, "diffusivity": 1}, RIGHT | {"conductivity": 4, "density": 9}]
    run = solve(Problem(0.01, body=bodies), accuracy=0.1)
    assert run.stopped == "tolerance"
    assert run.probe([1e-5, 1e-3, 1e-2], [1, 0]) == pytest.approx(10, abs=0.1)
    assert run.probe(0, [[0.5, 0.5], [1.5, 0.5]]).tolist() == [70, 0]


def test_a_steady_cable_under_a_cold_pipe_in_unbounded_ground():
    """By images: all its heat goes to the pipe."""
    cable, pipe = {"centre": [0, 0], "radius": 0.2}, {"centre": [3, 0], "radius": 1}
    bodies = [
        {"circle": cable, "heat_source": 1 / (0.04 * np.pi)},
        {"name": "soil", "circle": cable, "holes": [pipe], "exterior": True},
    ]
    problem = Problem("steady", body=bodies, boundary={"body": "soil", "temperature": 10})
    run = solve(problem, accuracy=2e-3, points=[[0, 0]])
    assert run.probe(None, [0, 0]) == pytest.approx(10 + (0.5 + np.log(8 / 0.2)) / (2 * np.pi), abs=2e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_regions_of_a_volume_mesh_take_their_materials(dim, tmp_path):
    points = np.array([[x, y, z] for x in range(3) for z in range(dim - 1) for y in range(2)], float)
    cells = [[0, 2, 3, 1], [2, 4, 5, 3]] if dim == 2 else [[0, 4, 5, 1, 2, 6, 7, 3], [4, 8, 9, 5, 6, 10, 11, 7]]
    sets = {"Copper": [np.array([0])], "glass": [np.array([1])]}
    meshio.write(
        tmp_path / "m.inp", meshio.Mesh(points, [("quad" if dim == 2 else "hexahedron", cells)], cell_sets=sets)
    )
    keys = {"end_time": "steady", "geometry": {"mesh": tmp_path / "m.inp"}, "boundary": ENDS}
    run = solve(Problem(**keys, material={"copper": {"conductivity": 3}, "glass": {}}), tmp_path / "store")
    assert open_run(run.store).probe(None, [1, 0.5, 0.5][:dim]) == pytest.approx(0.25, abs=1e-3)
    with pytest.raises(InputError, match=r"1 cells .* have no material; add \[material.glass\]"):
        Problem(**keys, material={"copper": {}})
    with pytest.raises(InputError, match="no region 'steel'; it has: Copper, glass"):
        Problem(**keys, material={"steel": {}})


@pytest.mark.slow
def test_a_cluster_mends_the_blocks_of_several_bodies(tmp_path):
    whole = solve(cases()["chip"].file, max_steps=2)
    command("run", cases()["chip"].file, "--store", tmp_path, "--max-steps", 2)
    for path in ("000/blocks/000", "001/blocks/001", "000/solution", "001/solution"):
        (tmp_path / "steps" / path / "zarr.json").unlink()
    command("resume", tmp_path, "--workers", 2)
    assert difference(open_run(tmp_path), whole) <= 1e-10
    assert set(whole.arrays()["body"]) == {0, 1}


@pytest.mark.parametrize("dim", [2, 3])
def test_a_narrow_gap_gets_a_warning_unless_a_layer_fills_it(dim):
    def block(low, high):
        return rectangle(low, 0, high, 1) | ({"extrude": [0, 1]} if dim == 3 else {})

    with pytest.warns(UserWarning, match=r"gap of 0.001 between 'body-0' and 'body-1' at \(1"):
        Problem(1, body=[block(0, 1), block(1.001, 2)])
    with np.testing.assert_no_warnings():
        Problem(1, body=[block(0, 1), block(1.001, 2), block(1, 1.001), block(2.2, 3)])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"body": [LEFT, rectangle(0.9, 0.2, 2, 0.8)]}, r"'left' and 'body-1' overlap at \((0.9|1)"),
        ({"body": [LEFT, rectangle(0.2, 0.2, 0.4, 0.4)]}, "overlap"),
        ({"body": [LEFT, rectangle(0, 0, 1, 1)]}, "overlap"),
        ({"body": [box(), box((0.9, -5, 0.9), (1.2, 9, 1.2))]}, "overlap"),
        ({"body": [box((0, 0, 0), (9, 1, 1)), box((1, -1, 0), (2, 9, 1))]}, "overlap"),
        ({"body": [box(), box()]}, "overlap"),
        ({"body": [LEFT, RIGHT | {"exterior": True}]}, "overlap"),
        ({"body": [LEFT | {"exterior": True}, RIGHT | {"exterior": True}]}, "both exterior"),
        ({"body": [LEFT, box()]}, "is flat and"),
        ({"body": [LEFT, LEFT]}, "no other body has"),
        ({"body": [LEFT] * 501}, "from 1 to 500"),
        ({"body": [LEFT | {"conductivity": -1}]}, r"body\[0\]: conductivity must be"),
        ({"geometry": SKEW}, r"geometry does not go with \[\[body"),
        ({"boundary": {"on": [0], "heat_flux": 1}}, "name it with `body`"),
        ({"boundary": {"body": "lft", "heat_flux": 1}}, "unknown body 'lft'.*left"),
        ({"boundary": {"body": "left", "on": [1], "heat_flux": 1}}, "touches 'right'"),
        ({"contact": {"between": ["left"], "conductance": 1}}, "must name two bodies"),
        ({"contact": {"between": ["left", "right"]}}, "conductance is missing"),
        ({"contact": {"between": ["left", "right"], "conductance": -1}}, "cannot be negative"),
        ({"contact": [{"between": ["left", "right"], "conductance": 1}] * 2}, "between the same bodies"),
        (
            {
                "body": [LEFT, RIGHT | rectangle(3, 0, 4, 1)],
                "contact": {"between": ["left", "right"], "conductance": 1},
            },
            "no edge in common",
        ),
        (
            {"end_time": "steady", "boundary": ENDS[0], "contact": {"between": ["left", "right"], "conductance": 0}},
            "no steady state",
        ),
    ],
)
def test_bad_assemblies_are_refused_with_their_cause(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        solve(Problem(**{"end_time": 1, "body": [LEFT, RIGHT]} | keys), tmp_path / "store")
    assert not (tmp_path / "store").exists()


@given(st.integers(0, 10**6), st.floats(0.1, 0.8))
def test_a_face_with_holes_is_meshed_as_one(seed, size):
    random = np.random.default_rng(seed)
    holes = [star(random, 6) * 10 ** random.uniform(-2, -0.9) + [x, 0.5] for x in (0.25, 0.7)]
    problem = Problem(1, SQUARE | {"holes": holes, "extrude": [0, 0.3]}, method={"h_x": size})
    model = SpaceTimeModel(problem._physics, problem._method)
    mesh = first_mesh(model)
    oriented(Surface(mesh.forest.vertices, mesh.forest.simplices, mesh.forest.facet), False)  # it is closed
    areas = np.bincount(model.physics.geometry.owner[mesh.facets], simplices.measures(mesh.corners))
    assert areas == pytest.approx(model.physics.geometry.members[0].parts[2])
    assert simplices.cone_volumes(mesh.corners).sum() == pytest.approx(0.3 * areas[-1])


def test_show_counts_a_contact_once(tmp_path):
    shown = show_problem(Problem(1, body=[LEFT, RIGHT]), tmp_path / "bodies.png")
    assert "in perfect contact: 1 edge(s) of length 1\ninsulated: 6 edge(s) of length 6\n" in shown
