"""Properties of meshes, spaces and marking, on random refinements."""

from functools import partial
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from heatbem_kernels.adaptivity.marking import doerfler
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.refinement import closed, refined_parabolically
from heatbem_kernels.discretisation.space import Jumps, Shapes, continuous_space
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.quadrature import lobatto, simplex_gauss, simplex_graded
from support import LSHAPE, SQUARE, first_mesh, graded, stretched

seeds = st.integers(0, 10**6)


def random_mesh(dim, seed, refine=graded):
    """In 3D the triangulation is arbitrary, so neighbours' refinement edges do not match."""
    if dim == 2:
        return refine(first_mesh(LSHAPE, h_x=1.5, h_t=0.4), 1 + seed % 4, seed)
    points = np.random.default_rng(seed).normal(size=(5 + seed % 3, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    triangles = ConvexHull(points).simplices.astype(np.int64)
    mesh = Mesh.tensor(points, triangles, np.arange(len(triangles)), np.array([0, 0.5, 1]))
    return graded(mesh, 1 + seed % 3, seed, count=1) if refine is graded else refine(mesh, 2 + seed % 4, seed)


def barycentric(corners, points):
    """(simplex, point, d) coordinates, and whether each point lies in each closed simplex."""
    local = np.einsum("nkd,npd->npk", simplices.gradients(corners), points - corners[:, :1])
    on_plane = np.linalg.norm(simplices.place(corners, local) - points, axis=2) < 1e-10
    return local, on_plane & (local > -1e-10).all(axis=2) & (local.sum(axis=2) < 1 + 1e-10)


def touching(mesh):
    """For all pairs: how many corners of the second simplex lie in the first, and the overlap in time."""
    corners, column, times = mesh.columns.corners, mesh.columns.column, mesh.instants
    inside = barycentric(corners, corners.reshape(1, -1, mesh.dim))[1].reshape(len(corners), -1, mesh.dim).sum(axis=2)
    return inside[column][:, column], np.minimum.outer(times[:, 1], times[:, 1]) - np.maximum.outer(
        times[:, 0], times[:, 0]
    )


@given(st.sampled_from([2, 3]), seeds)
def test_the_papers_mesh_conditions(dim, seed):
    mesh = random_mesh(dim, seed)
    roots = mesh.forest.vertices[mesh.forest.simplices[mesh.forest.parent < 0]]
    assert mesh.measures.sum() == pytest.approx(simplices.measures(roots).sum() * mesh.times.max())
    inside, overlap = touching(mesh)
    ends, rise = mesh.forest.simplices[mesh.simplex], abs(np.subtract.outer(mesh.level, mesh.level))

    # (i) and (iii): at almost every time the simplices form a closed surface without hanging vertices.
    for instant in range(mesh.instants.max()):
        now = ends[(mesh.instants[:, 0] <= instant) & (instant < mesh.instants[:, 1])]
        faces = np.concatenate([np.sort(now[:, list(face)]) for face in combinations(range(dim), dim - 1)])
        assert set(np.unique(faces, axis=0, return_counts=True)[1]) == {2}
    # (i) and (ii): across a time face the simplices are nested, one bisection apart at most.
    across_time = (inside == dim) & (overlap == 0)
    assert rise[across_time].max() <= (2 if dim == 2 else 1)
    if dim == 2:
        assert rise[(inside > 0) & (overlap > 0)].max() <= 2
    # (iv) and parabolic scaling: bisection makes finitely many shapes, each at its level's size.
    root_diameter = simplices.diameters(roots)[
        np.searchsorted(mesh.forest.facet[: len(roots)], mesh.forest.facet[mesh.simplex])
    ]
    if dim == 3:
        assert mesh.measures / mesh.durations**2 == pytest.approx(
            simplices.measures(roots)[mesh.forest.facet[mesh.simplex]] / mesh.breaks[1]
        )
        assert (mesh.diameters**2 * 2.0**mesh.level <= 3 * root_diameter**2).all()
    else:
        assert mesh.diameters**2 / mesh.durations == pytest.approx(root_diameter**2 / mesh.breaks[1])
    # (v): elements that touch at all have comparable sizes.
    assert rise[(inside > 0) & (overlap >= 0)].max() <= (4 if dim == 2 else 7)


@given(st.sampled_from([2, 3]), seeds)
def test_marked_elements_are_quartered_in_time(dim, seed):
    mesh = random_mesh(dim, seed % 2 * 12)
    marked = np.random.default_rng(seed).choice(len(mesh), 3)
    finer = refined_parabolically(mesh, marked)
    origin = mesh.containing(finer)
    assert (finer.level >= mesh.level[origin] + 2 * np.isin(origin, marked)).all()
    assert np.bincount(origin, finer.measures) == pytest.approx(mesh.measures)
    assert np.bincount(mesh.containing(mesh.halved())).tolist() == [2**dim] * len(mesh)


def test_the_closure_is_minimal():
    mesh = refined_parabolically(first_mesh(SQUARE, h_x=0.5, h_t=0.5), [0])
    assert len(mesh) == 16 + 7
    first = np.flatnonzero((mesh.level == 2) & (mesh.cell == 0))[:1]  # it touches one coarse element, along an edge
    assert len(refined_parabolically(mesh, first)) == len(mesh) + 2 * 7


@given(st.sampled_from([2, 3]), seeds, st.booleans())
def test_meshes_refined_apart_are_admissible(dim, seed, continuous):
    mesh = random_mesh(dim, seed, partial(stretched, continuous=continuous))
    roots = mesh.forest.vertices[mesh.forest.simplices[mesh.forest.parent < 0]]
    assert mesh.measures.sum() == pytest.approx(simplices.measures(roots).sum() * mesh.breaks[-1])
    (inside, overlap), ends = touching(mesh), mesh.forest.simplices[mesh.simplex]
    for instant in range(mesh.instants.max()):
        now = ends[(mesh.instants[:, 0] <= instant) & (instant < mesh.instants[:, 1])]
        faces = np.concatenate([np.sort(now[:, list(face)]) for face in combinations(range(dim), dim - 1)])
        assert set(np.unique(faces, axis=0, return_counts=True)[1]) == {2}
    beside = (inside > 0) & (overlap > 0)
    assert abs(np.subtract.outer(mesh.level, mesh.level))[beside].max() <= 2
    assert dim == 3 or np.divide.outer(mesh.diameters, mesh.diameters)[beside].max() < 4.02
    follows = ((inside == dim) | (dim == inside.T)) & (mesh.instants[:, 1, None] == mesh.instants[:, 0])
    assert sorted(zip(*mesh.successions(), strict=True)) == sorted(zip(*np.nonzero(follows), strict=True))
    assert len(closed(mesh, continuous)) == len(mesh)


@given(st.sampled_from([2, 3]), seeds)
def test_a_space_that_jumps_holds_the_continuous_one_and_every_step_in_time(dim, seed):
    mesh, shapes = random_mesh(dim, seed, stretched), Shapes.of(dim, 2, 2)
    continuous, space = continuous_space(mesh, shapes), continuous_space(mesh, shapes, Jumps.ALL)
    u = continuous.broken(np.random.default_rng(seed).normal(size=continuous.dofs))
    u += np.searchsorted(mesh.breaks, mesh.times.mean(axis=1))[:, None, None]
    assert space.broken(u.ravel()[space.position]) == pytest.approx(u)


@pytest.mark.parametrize("refine", [graded, stretched])
@given(st.sampled_from([(2, 1, 1), (2, 2, 3), (2, 3, 7), (3, 1, 1), (3, 2, 2), (3, 2, 3)]), seeds, st.booleans())
def test_spaces_are_continuous_and_hold_all_polynomials(refine, degrees, seed, halved):
    dim, p_t, p_x = degrees
    mesh, shapes = random_mesh(dim, seed // 12 * 12 + seed % 2, refine), Shapes.of(*degrees)
    mesh = mesh.halved() if halved else mesh
    space, random = continuous_space(mesh, shapes), np.random.default_rng(seed)
    assert space.prolongation.sum(axis=1) + space.initial.prolongation.sum(axis=1) == pytest.approx(1)

    u = space.broken(random.normal(size=space.dofs))
    assert not u[mesh.cell == 0, 0].any()
    times = mesh.times[:, :1] + mesh.durations[:, None] * shapes.time.nodes[:, 0]
    points = simplices.place(mesh.corners, shapes.space.nodes)
    for element in random.choice(len(mesh), 10):
        local, inside = barycentric(mesh.corners, points[element][None])
        for a, t in enumerate(times[element]):
            phase = (t - mesh.times[:, 0]) / mesh.durations
            other, b = np.nonzero(inside & (abs(phase - 0.5) < 0.5 + 1e-10)[:, None])
            seen = np.einsum("na,nab,nb->n", shapes.time(phase[other, None]), u[other], shapes.space(local[other, b]))
            assert seen == pytest.approx(u[element, a, b], abs=1e-8)

    polynomial = times[:, :, None] ** p_t * (points @ random.normal(size=dim))[:, None] ** p_x
    assert space.broken(polynomial.ravel()[space.position]) == pytest.approx(
        polynomial, abs=1e-8 * abs(polynomial).max()
    )


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=40), st.floats(0.01, 0.99))
def test_marking_is_minimal(squares, theta):
    squares = np.array(squares)
    marked = doerfler(squares, theta)
    assert squares[marked].sum() >= theta * squares.sum() * (1 - 3e-4)
    assert np.sort(squares)[len(squares) - len(marked) + 1 :].sum() < theta * squares.sum()


@given(seeds)
def test_round_off_does_not_break_ties(seed):
    squares = np.array([1, 2, 1, 1, 1, 2]) * (1 + 1e-8 * np.random.default_rng(seed).normal(size=6))
    assert doerfler(squares, 0.75).tolist() == [0, 1, 2, 5]


def test_rules_are_exact():
    for rule, powers, mean in (
        (lobatto(5), [7], 1 / 8),
        (simplex_gauss(2, 3), [2, 3], 1 / 210),
        (simplex_graded(2, 8), [1, 1], 1 / 12),
    ):
        assert (rule.nodes**powers).prod(axis=1) @ rule.weights == pytest.approx(mean, rel=1e-13)
