"""The frequency solver's kernels, against closed forms and plain linear algebra."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.special import erfc, kv

from heatbem.readers.expressions import Expression
from heatbem.readers.factorising import factorised
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.refinement import closed
from heatbem_kernels.geometry.frames import Frames
from heatbem_kernels.geometry.strips import NARROW, RATIO, Plane, cut_along, folds, rims_of, with_strips
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.laplace import elimination
from heatbem_kernels.laplace.blocks import Assembler
from heatbem_kernels.laplace.hierarchy import continuous_functions, hierarchical
from heatbem_kernels.laplace.inversion import Course, Inversion, frequencies_for
from heatbem_kernels.laplace.system import Block, matrix_of
from heatbem_kernels.laplace.transform import Transform
from heatbem_kernels.laplace.unknowns import Patterns, Roles, Unknowns
from heatbem_kernels.numerics import simplices
from heatbem_kernels.volume.history import POWERS, History

seeds = st.integers(0, 10**6)


def convex(dim, seed, corners=8):
    """A random polygon or polyhedron in the unit box, with its normals outward."""
    points = np.random.default_rng(seed).normal(size=(corners, dim))
    points = 0.5 + 0.5 * points / np.linalg.norm(points, axis=1, keepdims=True)
    hull = ConvexHull(points)
    ends = hull.simplices.astype(np.int64)
    inward = (simplices.normals(points[ends]) * hull.equations[:, :-1]).sum(axis=1) < 0
    ends[inward] = ends[inward, ::-1]
    return Surface(points, ends, np.arange(len(ends)))


def meshed(surface, bisections=0):
    mesh = closed(Mesh.tensor(*surface, np.array([0, 1.0])), False)
    for _ in range(bisections):
        mesh = closed(mesh.bisected(np.zeros(len(mesh), int), np.ones(len(mesh), bool))[0], False)
    return mesh


# From frequencies back to time


@pytest.mark.parametrize("digits", [3.5, 5, 6.5])
@pytest.mark.parametrize("depth", [0.03, 0.3, 1])
def test_a_half_space_under_a_pulse_is_found_from_its_transform(digits, depth):
    """Its surface is at one from 0.2 to 0.5. The transform of the response at a depth is exp(-depth √s)."""
    frequencies = frequencies_for(1e-3, 1.0, digits)
    pulse = History(np.array([0, 0.2, 0.5, 1]), np.outer([0, 1, 0], np.eye(POWERS)[0])[:, None])
    times = np.concatenate([[0.1], 0.2 + np.geomspace(2e-3, 0.3, 20), 0.5 + np.geomspace(2e-3, 0.5, 20)])
    weights = Inversion(frequencies, 1.0, digits).weights(Course(pulse), times)[0]
    found = (weights @ np.exp(-depth * np.sqrt(1j * np.array(frequencies)))).real
    on, off = (erfc(depth / (2 * np.sqrt(np.maximum(times - begin, 1e-300)))) for begin in (0.2, 0.5))
    assert abs(found - (on - off)).max() < 2 * 10 ** (0.5 - digits)  # for each of two jumps


# The blocks


def point_source(dim, s, centre):
    """The transformed temperature about a point, and its gradient."""

    def field(points):
        arms, root = points - centre, np.sqrt(s)
        r = np.linalg.norm(arms, axis=-1, keepdims=True)
        if dim == 2:
            return kv(0, root * r)[..., 0], -root * kv(1, root * r) * arms / r
        return (np.exp(-root * r) / r)[..., 0], -(1 + root * r) * np.exp(-root * r) * arms / r**3

    return field


def system_for(mesh, degree, frequency, precision, fixed, field):
    """The unknowns, the matrix and the assembler of a body whose two loads are the parts of a complex `field`."""
    space = hierarchical(mesh.dim - 1, degree)
    values, gradients = field(simplices.place(mesh.corners, space.nodes))
    data = np.einsum("end,ed->en", gradients, simplices.normals(mesh.corners)) * ~fixed[:, None], values
    inflows, temperatures = (np.array([own.real, own.imag]) @ space.from_nodal.T for own in data)
    patterns = Patterns(np.zeros((len(mesh), space.size, space.size)), inflows, temperatures, np.zeros(1))
    unknowns = Unknowns.of(mesh, space, Roles(fixed, 0 * fixed > 0, 0 * fixed > 0, False), patterns)
    assembler = Assembler(unknowns.of_body(0), space, Transform((frequency,), mesh.dim, 4.5))
    halves = slice(0, len(mesh) // 2), slice(len(mesh) // 2, len(mesh))
    blocks = [
        Block(1.0, rows, columns, own[0]) for rows, columns, own in (assembler.block(h, precision) for h in halves)
    ]
    return unknowns, matrix_of(unknowns, blocks, precision, False), assembler


@pytest.mark.parametrize(("dim", "precision"), [(2, np.float64), (3, np.float64), (3, np.float32)])
@pytest.mark.parametrize("frequency", [0.1, 6.0])
def test_a_point_source_outside_is_found_inside(dim, precision, frequency):
    mesh, field = meshed(convex(dim, 1), 2), point_source(dim, 1j * frequency, np.full(dim, 1.6))
    unknowns, matrix, assembler = system_for(mesh, 3, frequency, precision, mesh.facets % 3 == 0, field)
    count, inside = unknowns.count, mesh.corners.mean(axis=(0, 1))[None]
    found = np.append(np.linalg.solve(matrix[:count, :count], -matrix[:count, count:] @ [1, 1j]), [1, 1j])
    assert assembler.potentials(inside)[0] @ found == pytest.approx(field(inside)[0], rel=1e-4)


@pytest.mark.parametrize(("precision", "share"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_the_two_levels_give_what_one_factorisation_does(monkeypatch, precision, share):
    monkeypatch.setattr(elimination, "_MOST_IN_A_PATCH", 40)
    mesh, field = meshed(convex(3, 2), 2), point_source(3, 30j, np.full(3, 1.05))
    unknowns, matrix, _ = system_for(mesh, 3, 30.0, precision, mesh.facets < 3, field)
    count, top, system = unknowns.count, unknowns.top, elimination.Eliminated(matrix, unknowns, 8)
    square, loads = matrix[:count, :count].astype(complex), np.pad(-matrix[:count, count:], ((0, 0), (0, 1)))
    exact, found = np.linalg.solve(square, loads), system.solve(loads)
    assert system.iterations > 3 and not found[:, -1].any()
    assert np.linalg.norm((found - exact) / system.scale[:, None]) < share * np.linalg.norm(
        exact / system.scale[:, None]
    )
    functionals = np.random.default_rng(0).normal(size=(2, count)) / system.scale
    change = functionals @ (exact - system.of_lower_degree(loads))
    assert system.effects(functionals) @ exact[top] == pytest.approx(change, abs=10 * share * abs(change).max())


# Spaces and meshes


@given(st.sampled_from([2, 3]), st.integers(1, 4), seeds)
def test_the_hierarchical_functions_are_continuous_and_complete(dim, degree, seed):
    mesh, space = meshed(convex(dim, seed), seed % 3), hierarchical(dim - 1, degree)
    functions = continuous_functions(mesh, space)
    values = (functions @ np.random.default_rng(seed).normal(size=functions.shape[1])).reshape(len(mesh), -1)
    nodes = simplices.place(mesh.corners, space.nodes).reshape(-1, dim)
    first = (np.linalg.norm(nodes[:, None] - nodes, axis=2) < 1e-9).argmax(axis=1)
    values = (values @ space.to_nodal.T).ravel()
    assert values == pytest.approx(values[first], abs=1e-9)
    assert functions.shape[1] == len(set(first))


def assert_covers(cut, surface):
    """It is closed, and has the same area on each facet, with the same normals."""
    assert set(np.unique(rims_of(cut.simplices), axis=0, return_counts=True)[1]) == {2}
    assert np.bincount(cut.facet, simplices.measures(cut.corners)) == pytest.approx(simplices.measures(surface.corners))
    assert simplices.normals(cut.corners) == pytest.approx(simplices.normals(surface.corners)[cut.facet], abs=1e-6)


@pytest.mark.parametrize("narrow", [0, NARROW])
@given(st.sampled_from([2, 3]), st.integers(1, 3), seeds)
def test_strips_cover_the_surface_and_are_thin_at_their_ridges(narrow, dim, layers, seed):
    surface = convex(dim, seed)
    ridges = np.unique(rims_of(surface.simplices)[np.random.default_rng(seed).integers(12, size=3)], axis=0)
    with mock.patch("heatbem_kernels.geometry.strips.NARROW", narrow):
        cut, origin = with_strips(surface, ridges, layers * np.isin(np.arange(len(surface.vertices)), ridges))
    assert_covers(cut, surface)
    assert np.array_equal(origin, cut.facet)
    on_ridge = np.isin(cut.simplices, ridges).any(axis=1)
    whole = np.isin(surface.simplices, ridges).sum(axis=1)[origin] == 3  # it may have only ridges for edges
    # A strip is a share of its own face. If narrow faces are spared, it is one of the largest that an edge allows.
    largest = simplices.diameters(surface.corners).max() ** (dim - 1) / (dim - 1)
    shares = simplices.measures(cut.corners) / (largest if narrow else simplices.measures(surface.corners)[origin])
    assert shares[on_ridge & ~whole].max() <= RATIO**layers * (1 + 1e-9)


@given(seeds)
def test_strips_of_uneven_depth_cover_the_surface(seed):
    surface, random = convex(3, seed), np.random.default_rng(seed)
    surface = surface._replace(vertices=surface.vertices * 10 ** random.uniform(-2, 0, 3))  # so that some cuts wait
    ridges = np.unique(rims_of(surface.simplices)[random.integers(12, size=random.integers(8))], axis=0)
    assert_covers(with_strips(surface, ridges, random.integers(5, size=len(surface.vertices)))[0], surface)


@given(seeds)
def test_each_further_layer_adds_the_same_number_of_triangles(seed):
    surface = convex(3, seed)
    ridges = rims_of(surface.simplices)[:1]
    on_ridge = np.isin(np.arange(len(surface.vertices)), ridges)
    with mock.patch("heatbem_kernels.geometry.strips.NARROW", 0):
        cuts = [with_strips(surface, ridges, layers * on_ridge)[0] for layers in range(5)]
    leaving = np.isin(surface.simplices, ridges).sum() - 2  # a vertex has as many edges as triangles
    assert set(np.diff([len(cut.facet) for cut in cuts])) == {2 * leaving}


@given(seeds)
def test_cuts_leave_no_triangle_across_their_planes(seed):
    surface, random = convex(3, seed), np.random.default_rng(seed)
    planes = [Plane(surface.facet, np.eye(3)[axis], random.uniform(0.3, 0.7)) for axis in random.integers(3, size=3)]
    assert_covers(cut := cut_along(surface, planes), surface)
    for heights in (cut.corners @ plane.normal - plane.level for plane in planes):
        assert np.minimum(heights.max(axis=1), -heights.min(axis=1)).max() < 0.003  # slivers are left out


@given(st.sampled_from([2, 3]), seeds)
def test_a_convex_body_has_no_re_entrant_fold_and_its_exterior_no_other(dim, seed):
    surface = convex(dim, seed)
    assert folds(surface, 0 * surface.facet, Frames())[1].max() < 0
    assert folds(surface._replace(simplices=surface.simplices[:, ::-1]), 0 * surface.facet, Frames())[1].min() > 0


# Formulas as sums of products

leaves = st.sampled_from(["t", "x", "2.5", "sin(3 * t)", "(x + y)", "(t < 0.4)", "(y > 0.3)", "exp(t - x)"])
forms = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "(-{} / (2 + t) + {})",
    "where(t > 0.6, {}, {})",
    "where(x < y, {}, {})",
]
formulas = st.recursive(leaves, lambda own: st.builds(str.format, st.sampled_from(forms), own, own), max_leaves=4)


@given(formulas)
def test_a_formula_is_the_sum_of_its_products(text):
    expression = Expression(text, ("t", "x", "y"))
    at = dict(zip("txy", np.random.default_rng(0).random((3, 50)), strict=True))
    terms = factorised(expression)
    assert all(time.variables <= {"t"} and "t" not in space.variables for time, space in terms)
    assert sum(time(at) * space(at) for time, space in terms) == pytest.approx(expression(at))


@pytest.mark.parametrize("text", ["exp(-(x - t)^2)", "sin(x * t)", "x < t", "1 / (1 + x * t)", "max(x, t)", "x^t"])
def test_a_load_that_moves_has_no_products(text):
    assert factorised(Expression(text, ("t", "x", "y"))) is None
