"""The compressed operators against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest

from dense import dense_matrix
from heatbem import Problem
from heatbem.store import programs
from heatbem_kernels.discretisation.mesh import FOREVER
from heatbem_kernels.discretisation.refinement import closed
from heatbem_kernels.discretisation.space import Jumps, Shapes, continuous_space
from heatbem_kernels.fast import costs, operators
from heatbem_kernels.fast.evaluation import layer_field
from heatbem_kernels.fast.outline import Discretisation
from heatbem_kernels.fast.program import GAUSSIANS
from heatbem_kernels.fast.rows import Samples
from heatbem_kernels.formulations.equation import Equation
from heatbem_kernels.formulations.system import System
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.quadrature import gauss, simplex_graded
from heatbem_kernels.numerics.quadrature import graded as graded_rule
from staged import applied_once, assembled, cut, product_with
from support import LSHAPE, SKEW, SQUARE, STRIP, TETRAHEDRON, WEDGE, first_mesh, graded, stretched


def compare(geometry, p_t, p_x, rounds=3):
    """The relative differences of the solutions and of the estimators, at the default accuracy."""
    mesh = graded(first_mesh(geometry, 0.5, h_x=0.5, h_t=0.5 / 16), rounds, seed=1)
    shapes = Shapes.of(2, p_t, p_x)
    digits = Problem(1, geometry, method={"p_t": p_t, "p_x": p_x, "theta": 1})._method.digits
    space, equation = continuous_space(mesh, shapes), Equation(shapes, True, None, digits)
    flux = np.broadcast_to(
        1 + simplices.place(mesh.corners, shapes.space.nodes)[:, None, :, 0], (len(mesh), *shapes.sizes)
    ).copy()

    quarters = cut(mesh, patches=2, ranges=2)
    by_part = zip(*(assembled(own, quarters) for own in equation.operators(mesh)), strict=True)
    packed = [programs.pack({0: list(own)}) for own in by_part]
    stored = [programs.unpack({name: own[1] for name, own in arrays.items()}, more)[0] for arrays, more in packed]
    w, v = (product_with(own, quarters, shapes) for own in zip(*stored, strict=True))
    (layer,) = equation.load_layers(0, has_flux=True)
    load = equation.local_load(mesh, flux) + applied_once(layer.discretisation, quarters, layer.density(mesh, flux))
    u = System(equation, w, v, load, lambda *_: None).solved(space, None).u
    image = applied_once(equation.residual_operator, cut(mesh, patches=3), equation.residual_fields(u, flux))
    eta = np.sqrt(equation.residual_indicators(mesh, flux, image).sum())

    w, n = (
        dense_matrix(o, mesh, shapes).reshape(flux.size, -1)
        for o in (operators.hypersingular, operators.adjoint_double_layer)
    )
    rhs = space.gather(shapes.apply_mass(mesh, flux).ravel() / 2 - n @ flux.ravel())
    dense_u = space.broken(np.linalg.solve(space.prolongation.T @ w @ space.prolongation, rhs))
    in_time, in_space = graded_rule(gauss(max(6, 2 * p_t + 2))), simplex_graded(1, max(6, 2 * p_x))
    pointwise = dense_matrix(
        operators.hypersingular_plus_adjoint, mesh, shapes, Samples(in_time.nodes[:, 0], in_space.nodes)
    )
    residual = shapes.at(flux, in_time.nodes, in_space.nodes) / 2 - np.tensordot(
        pointwise, np.stack([dense_u, flux], axis=2), 4
    )
    dense_eta = np.sqrt(residual**2 @ in_space.weights @ in_time.weights @ (mesh.measures * mesh.diameters))
    return abs(u - dense_u).max() / abs(dense_u).max(), abs(eta / dense_eta - 1)


@pytest.mark.parametrize(("geometry", "p_t", "p_x"), [(LSHAPE, 1, 1), (WEDGE, 1, 1), (STRIP, 1, 1), (WEDGE, 2, 5)])
def test_solution_and_estimator(geometry, p_t, p_x):
    solution, estimator = compare(geometry, p_t, p_x)
    assert solution < 1e-6
    assert estimator < 1e-3


@pytest.fixture(scope="module")
def products():
    """The dense products, which all splits share."""
    return {}


@pytest.fixture(params=["blocks", "folds", "moments and blocks", "clusters and blocks", "moments, clusters and folds"])
def split(request, monkeypatch):
    """Forces each way through the operator."""
    monkeypatch.setattr(costs, "folds_pay", lambda *_: "folds" in request.param)
    monkeypatch.setattr(costs, "fewest_summed", lambda *_: 2 if "moments" in request.param else np.inf)
    monkeypatch.setattr(costs, "_LINEAR_CROWD", 0)
    monkeypatch.setattr(costs, "CROWD", dict.fromkeys((2, 3), 1 if "clusters" in request.param else 10**6))


def assert_as_dense(operator, mesh, shapes, samples, digits, jumps, products):
    x = np.random.default_rng(0).normal(size=(len(mesh), shapes.time.size, operator.fields, shapes.space.size))
    if (key := (len(mesh), operator, jumps)) not in products:
        products[key] = np.tensordot(dense_matrix(operator, mesh, shapes, samples, digits + 1.5, jumps), x, 4)

    for partition in (cut(mesh), cut(mesh, patches=2, ranges=3)):
        found = applied_once(Discretisation(operator, shapes, digits, jumps, samples), partition, x)
        assert abs(found - products[key]).max() < 10 ** (1 - digits) * abs(products[key]).max()


@pytest.mark.parametrize(("geometry", "digits"), [(SQUARE, 7.0), (TETRAHEDRON, 4.5)])
def test_no_split_between_near_and_far_changes_the_result(geometry, digits, split, products):
    mesh = graded(first_mesh(geometry, 0.5, h_x=2, h_t=0.1), 3 if geometry is SQUARE else 1, seed=2, count=1)
    samples = Samples(np.array([0.11, 0.57, 0.93]), simplex_graded(mesh.dim - 1, 2).nodes)
    for operator, at in ((operators.hypersingular, None), (operators.hypersingular_plus_adjoint, samples)):
        assert_as_dense(operator, mesh, Shapes.of(mesh.dim, 1, 2), at, digits, Jumps.NONE, products)


@pytest.mark.parametrize("jumps", [Jumps.NONE, Jumps.ALL])
def test_any_aspect_ratio_on_unequal_slabs(jumps, split, products):
    mesh = first_mesh(SKEW, 0.5, h_x=2, h_t=0.125)
    mesh = stretched(replace(mesh, breaks=np.array([0, 0.013, 0.2, 0.21, 0.5])), 9, seed=3)
    stretch = mesh.durations / mesh.diameters**2
    assert stretch.min() < 1e-4 and stretch.max() > 1e3
    for operator in (operators.hypersingular, operators.adjoint_double_layer)[: 1 if jumps else 2]:
        assert_as_dense(operator, mesh, Shapes.of(2, 2, 2), None, 7.0, jumps, products)


def test_the_operators_size_is_near_linear_on_a_graded_mesh():
    """Twice the levels towards an instant and towards a corner make four times the elements; dense would be 16."""

    def cost(levels):
        mesh = first_mesh(LSHAPE, 1, h_x=2, h_t=1)
        for _ in range(levels):
            at_corner = (abs(mesh.corners - 0.5).sum(axis=2) == 0).any(axis=1)
            mesh = closed(mesh.bisected(mesh.cell == 0, at_corner)[0], False)
        (block,) = assembled(Discretisation(operators.hypersingular, Shapes.of(2, 2, 3), 5.0, Jumps.ALL), cut(mesh))
        return block.program.table[:, 1:4].prod(axis=1, dtype=float).sum() / len(mesh)

    assert cost(24) < 2 * cost(12)


def test_the_clusters_error_does_not_grow_over_the_lags_of_a_steady_state():
    """Seventeen of its tiers are wider than the body. Each carries the net flux, and must lose none."""
    mesh, shapes, digits = first_mesh(SKEW, 1, h_x=0.02, h_t=1), Shapes.of(2, 0, 2), 5.0
    random, points = np.random.default_rng(0), mesh.corners[::9].mean(axis=1) * 0.9 + 0.1 * mesh.corners.mean((0, 1))
    flux = 1 + random.random((len(mesh), *shapes.sizes))
    for end in (1.0, 2.0**10, FOREVER):
        own, times = replace(mesh, breaks=np.array([0, end])), np.full(len(points), end)
        fast, direct = (layer_field(own, shapes, 0 * flux, flux, *how) for how in ((digits, True), (9.0, False)))
        heat = shapes.apply_mass(mesh, flux).sum()
        assert abs(fast(times, points) - direct(times, points)).max() < 10**-digits * heat / (2 * np.pi)


@pytest.mark.parametrize("geometry", [SKEW, TETRAHEDRON])
def test_n_from_the_tables_and_the_clusters_of_k(geometry):
    mesh = stretched(first_mesh(geometry, 0.5, h_x=0.07 if geometry is SKEW else 0.5, h_t=0.25), 3, seed=1)
    shapes, whole = Shapes.of(mesh.dim, 1, 1), cut(mesh)
    x = np.random.default_rng(0).random((len(mesh), *shapes.sizes))
    own, turned = (
        assembled(Discretisation(operator, shapes, 5.0), whole)
        for operator in (operators.adjoint_double_layer, operators.transposed_double_layer)
    )
    assert GAUSSIANS in turned[0].program.table[:, 0]
    own, turned = (product_with(blocks, whole, shapes)(x) for blocks in (own, turned))
    assert abs(own - turned).max() < 1e-4 * abs(own).max()
