"""DXF drawings: their curves, outlines and layers, and what is refused."""

from pathlib import Path

import ezdxf
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from cad_files import on, saved_dxf
from exact import star
from heatbem import InputError, Problem, solve
from heatbem_kernels.geometry.arcs import Arc, fitted
from support import assert_within_bars

SQUARE = np.array([[0, 0], [4, 0], [4, 4], [0, 4]])


def physics_of(file, geometry=None, **keys):
    return Problem(1, {"mesh": file} | (geometry or {}), **keys)._physics


def areas(physics):
    return {body.name: physics.geometry.volume_of(index) for index, body in enumerate(physics.bodies)}


def polygon(space, corners, layer="0"):
    space.add_lwpolyline(np.asarray(corners).tolist(), close=True, **on(layer))


def slot(space):
    space.add_line((0, 1), (3, 1))
    space.add_arc((0, 0), 1, 90, 270)
    space.add_line((0, -1), (3, -1))
    space.add_arc((-3, 0), 1, 90, 270, dxfattribs={"extrusion": (0, 0, -1)})  # as a mirror command leaves it


def bulges(space):
    space.add_polyline2d([(0, 0, 0), (4, 0, 1), (4, 4, 0), (0, 4, -np.tan(np.pi / 8))], "xyb", close=True)


def half_ellipse(space):
    space.add_ellipse((0, 0), (0, 2), 0.25, 0, np.pi)
    space.add_line((0, 2), (0, -2))


def parabola(space):
    space.add_open_spline([(-1, 0), (0, 2), (1, 0)], 2)
    space.add_line((-1, 0), (1, 0))


def blocks(space):
    """Two circular holes, and one that its block's placement stretches into an ellipse."""
    space.doc.blocks.new("hole").add_circle((0, 0), 0.25)
    space.doc.blocks.new("pair").add_blockref("hole", (0, 0)).grid((1, 2), (0, 1))
    space.add_blockref("pair", (1, 1), {"rotation": 90})
    space.add_blockref("hole", (3, 3), {"xscale": -2, "rotation": 30})
    polygon(space, SQUARE)


def closed_fit(space):
    """The periodic cubic through a square's corners, whose area is 61/20."""
    space.add_spline([(1, 0), (0, 1), (-1, 0), (0, -1)]).closed = True


def annotated(space):
    polygon(space, SQUARE)
    space.add_line((0, 0), (4, 0))  # drawn twice
    space.add_text("a plate")
    space.add_lwpolyline((SQUARE / 2 + 1).tolist(), close=True, dxfattribs={"invisible": 1})
    space.add_linear_dim((0, 5), (0, 4), (4, 4)).render()
    space.add_hatch().paths.add_polyline_path(SQUARE.tolist())
    space.doc.layers.add("construction").freeze()
    space.add_line((-1, -1), (9, 9), **on("construction"))


@pytest.mark.parametrize(
    ("draw", "area", "fitted_length"),
    [
        (slot, 6 + np.pi, 0),
        (bulges, 16 + 2 * np.pi - (2 * np.pi - 4), 0),
        (half_ellipse, np.pi / 2, 5),
        (parabola, 4 / 3, 3),
        (blocks, 16 - 4 * np.pi / 16, 3),
        (closed_fit, 61 / 20, 7),
        (annotated, 16, 0),
    ],
)
def test_each_kind_of_curve_encloses_its_area(tmp_path, draw, area, fitted_length):
    found = areas(physics_of(saved_dxf(tmp_path / "part.dxf", draw)))
    assert found == {"body": pytest.approx(area, abs=1e-12 + 1e-5 * 4 * fitted_length)}  # arcs fit to 1e-5 of the size


@given(st.integers(0, 10**6), st.sampled_from(["R12", "R2018"]))
def test_loose_pieces_in_any_order_and_direction_make_the_same_body(tmp_path_factory, seed, version):
    random = np.random.default_rng(seed)
    corners = star(random, random.integers(3, 9))
    hole = shapely.maximum_inscribed_circle(shapely.Polygon(corners))

    def draw(space):
        for ends in random.permutation(np.stack([corners, np.roll(corners, 1, axis=0)], axis=1)):
            space.add_line(*random.permutation(ends) + random.uniform(-1e-7, 1e-7, (2, 2)))
        stops = np.sort(random.choice(360, 3, replace=False))
        for start, end in zip(stops, np.roll(stops, -1), strict=True):
            space.add_arc(hole.coords[0], hole.length / 2, start, end)

    file = saved_dxf(tmp_path_factory.mktemp("dxf") / "part.dxf", draw, 0, version)
    expected = shapely.Polygon(corners).area - np.pi * hole.length**2 / 4
    assert areas(physics_of(file, {"scale": 2})) == {"body": pytest.approx(4 * expected, abs=1e-5)}


@given(st.floats(0.01, 6.2), st.sampled_from([-1, 1]), st.integers(12, 200))
def test_the_facets_of_an_arc_keep_its_ends_and_its_area(turn, sign, sides):
    arc = Arc.between(0j, 1 + 0j, sign * turn)
    vertices, _ = arc.facets(sides, 1.0)
    assert vertices[[0, -1]].tolist() == [0, 1]
    segment = arc.radius**2 * (turn - np.sin(turn)) / 2
    assert (vertices[:-1].conj() * vertices[1:]).imag.sum() / 2 == pytest.approx(sign * segment, rel=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1e-5]))
def test_fitted_arcs_follow_a_curve_between_its_samples_too(seed, tolerance):
    curve = np.polynomial.Polynomial([0, 1, *np.random.default_rng(seed).normal(0, 0.2, (3, 2)) @ [1, 1j]])
    arcs, between = fitted(curve(np.linspace(0, 1, 1025)), tolerance), curve(np.linspace(0, 1, 3001))
    assert np.min([abs(arc.at(arc.shares(between)) - between) for arc in arcs], axis=0).max() <= 1.1 * tolerance


def test_an_array_within_a_scaled_and_mirrored_block_has_its_pitch_scaled_too(tmp_path):
    def draw(space):
        space.doc.blocks.new("disc").add_circle((0, 0), 0.25)
        space.doc.blocks.new("array").add_blockref("disc", (0, 0)).grid((2, 3), (1, 1))
        space.add_blockref("array", (0, 0), {"xscale": -2, "yscale": 2})

    rounds = physics_of(saved_dxf(tmp_path / "part.dxf", draw, units=9)).geometry.rounds  # in mils
    found = sorted(np.round([*shape.centre / 2.54e-5, shape.radius / 2.54e-5], 9).tolist() for shape in rounds)
    assert found == [[x, y, 0.5] for x in (-4, -2, 0) for y in (0, 2)]


def wall(space):
    """Two blocks side by side, of which the lower ends on the other's edge; and a pipe with no hole drawn for it."""
    polygon(space, SQUARE, "Brick")
    polygon(space, SQUARE / 2 + [4, 0], "wood")
    space.add_circle((2, 2), 1, **on("pipe"))


def test_layers_are_bodies_that_touch(tmp_path):
    file = saved_dxf(tmp_path / "wall.dxf", wall, ezdxf.units.IN)
    physics = physics_of(file, material={"brick": {}, "wood": {}, "pipe": {}})
    inch, geometry = 0.0254, physics.geometry
    assert areas(physics) == pytest.approx(
        {"Brick": (16 - np.pi) * inch**2, "wood": 4 * inch**2, "pipe": np.pi * inch**2}
    )
    assert geometry.area_of(np.flatnonzero(geometry.facing == 0)) == pytest.approx((2 + 2 * np.pi) * inch)
    assert areas(physics_of(file, {"only": ["brick", "pipe"]})) == pytest.approx({"body": (16 - np.pi) * inch**2})
    with pytest.raises(InputError, match=r"the layer 'pipe' has no material; add \[material.pipe\]"):
        physics_of(file, material={"brick": {}, "wood": {}})


def half_disc(space):
    space.add_arc((0, 0), 1, -90, 90, **on("skin"))
    space.add_line((0, -1), (0, 1))


@pytest.mark.parametrize(
    ("form", "divisor", "accuracy"), [({}, 2, 2e-3), ({"revolve": True}, 3, 2e-3), ({"extrude": [0, 0.5]}, 2, 1e-2)]
)
def test_an_arc_is_round_in_the_plane_turned_and_extruded(tmp_path, form, divisor, accuracy):
    """With a source, half of a disc or of a cylinder, or a whole ball."""
    geometry = {"mesh": saved_dxf(tmp_path / "part.dxf", half_disc)} | form
    problem = Problem("steady", geometry, heat_source=4, boundary={"on": "skin", "convection": 2, "ambient": 0})
    radii, angles = np.repeat([1, 0.9, 0.3], 5), np.tile(np.linspace(-1.5, 1.3, 5), 3)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 0.2 + 0 * radii])[
        :, : 2 + ("extrude" in form)
    ]
    run = solve(problem, accuracy=accuracy, points=np.insert(points, 0, 0, axis=1))
    assert_within_bars(run, None, points, 2 * (2 - radii**2) / divisor, accuracy)


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (
            lambda space: space.add_lwpolyline([*SQUARE.tolist(), [0, 0.01]]),
            r"gap of 0.01 between \(0, 0.*\) and \(0, 0",
        ),
        (
            lambda space: (polygon(space, SQUARE), space.add_line((1, 1), (2, 1))),
            r"loose curve from \(1, 1\) to \(2, 1\)",
        ),
        (lambda space: (polygon(space, SQUARE), space.add_line((0, 0), (4, 4))), r"branches at \(0, 0\)"),
        (lambda space: polygon(space, SQUARE[[0, 2, 1, 3]]), r"\(2, 2\)"),
        (lambda space: space.add_polyline3d([(0, 0, 0), (1, 0, 0), (0, 1, 1)], close=True), "not flat"),
        (lambda space: space.add_text("a title"), "no line or curve .* but only TEXT"),
    ],
)
def test_what_is_no_body_is_refused_with_the_place(tmp_path, draw, words):
    with pytest.raises(InputError, match=words):
        physics_of(saved_dxf(tmp_path / "part.dxf", draw))


def test_a_drawing_without_units_needs_a_scale(tmp_path):
    file = saved_dxf(tmp_path / "part.dxf", annotated, 0)
    with pytest.raises(InputError, match="does not say in which unit it is drawn, and is 4 wide; add `scale`"):
        physics_of(file)
    assert areas(physics_of(file, {"scale": 0.5})) == {"body": 4}


@given(st.floats(0, 0.999))
def test_a_file_that_is_cut_short_is_refused(tmp_path_factory, share):
    file = Path(saved_dxf(tmp_path_factory.mktemp("dxf") / "part.dxf", blocks))
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(InputError, match="cut short|empty"):
        physics_of(file)
