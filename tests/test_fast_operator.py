"""The compressed operators against dense matrices."""

import numpy as np
import pytest

from dense import dense_matrix
from heatbem.problem.options import Method
from heatbem.store import blocks
from heatbem_kernels import operators, simplices, solver
from heatbem_kernels.equation import Equation
from heatbem_kernels.fast import balance
from heatbem_kernels.fast.assembly import apply_once
from heatbem_kernels.fast.rows import Samples, Side
from heatbem_kernels.quadrature import gauss, simplex_graded
from heatbem_kernels.quadrature import graded as graded_rule
from heatbem_kernels.space import Shapes, continuous_space
from support import LSHAPE, SQUARE, STRIP, TETRAHEDRON, WEDGE, first_mesh, graded


def compare(geometry, p_t, p_x, rounds=3):
    """The relative differences of the solutions and of the estimators, at the default accuracy."""
    mesh = graded(first_mesh(geometry, 0.5, h_x=0.5, h_t=0.5 / 16), rounds, seed=1)
    shapes, digits = Shapes.of(2, p_t, p_x), Method.read({"p_t": p_t, "p_x": p_x}, 2).digits
    space, equation = continuous_space(mesh, shapes), Equation(shapes, True, None, digits)
    flux = np.broadcast_to(
        1 + simplices.place(mesh.corners, shapes.space.nodes)[:, None, :, 0], (len(mesh), *shapes.sizes)
    ).copy()

    parts = [slice(0, len(mesh) // 3), slice(len(mesh) // 3, len(mesh))]
    stored = [
        blocks.unpack({name: a for name, (_, a) in blocks.pack(list(equation.operators(mesh, part))).items()})
        for part in parts
    ]
    w, v = (lambda x, which=which: np.concatenate([block[which](x) for block in stored]) for which in (0, 1))
    rhs = space.gather(np.concatenate([equation.right_hand_side(mesh, part, flux) for part in parts]))
    u = space.broken(solver.solve(space, w, v, rhs, 0 * rhs, 10 ** -(digits + 0.5)).unknowns)
    eta = np.sqrt(sum(equation.residual_indicators(mesh, part, u, flux).sum() for part in parts))

    w, n = (
        dense_matrix(o, mesh, shapes).reshape(flux.size, -1)
        for o in (operators.hypersingular, operators.adjoint_double_layer)
    )
    rhs = space.gather(shapes.tested(mesh, flux).ravel() / 2 - n @ flux.ravel())
    dense_u = space.broken(np.linalg.solve(space.spread.T @ w @ space.spread, rhs))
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


@pytest.mark.parametrize(("shift", "bands"), [(0, 0), (2, 0), (0, 2), (1, 1)])
@pytest.mark.parametrize(("geometry", "digits"), [(SQUARE, 7.0), (TETRAHEDRON, 4.5)])
def test_no_split_between_near_and_far_changes_the_result(geometry, digits, shift, bands, monkeypatch, products):
    monkeypatch.setattr(balance, "slot_shift", lambda *_: shift)
    monkeypatch.setattr(balance, "band_count", lambda *_: bands)
    mesh = graded(first_mesh(geometry, 0.5, h_x=2, h_t=0.1), 3 if geometry is SQUARE else 1, seed=2, count=1)
    shapes = Shapes.of(mesh.dim, 1, 2)
    samples = Samples(np.array([0.11, 0.57, 0.93]), simplex_graded(mesh.dim - 1, 2).nodes)
    for operator, at in ((operators.hypersingular, None), (operators.hypersingular_plus_adjoint, samples)):
        x = np.random.default_rng(0).normal(size=(len(mesh), 2, operator.fields, shapes.space.size))
        if (mesh.dim, operator) not in products:
            products[mesh.dim, operator] = np.tensordot(
                dense_matrix(operator, mesh, shapes, at, digits + 1.5, 10), x, 4
            )
        expected = products[mesh.dim, operator]
        found = apply_once(operator, Side(mesh.columns, at or shapes), mesh.columns, shapes, x, digits)
        assert abs(found - expected).max() < 10 ** (1 - digits) * abs(expected).max()
