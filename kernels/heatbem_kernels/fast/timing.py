"""The time factors of the fast operator, for cells of length one. They are the same at every level."""

from functools import lru_cache

import numpy as np

from ..arrays import Array
from ..basis import Basis
from ..integrals.lags import LagGrid, galerkin_weights, point_weights
from ..quadrature import gauss, lagrange


@lru_cache(256)
def near_weights(grid: LagGrid, test: Basis | tuple[float, ...], trial: Basis, shift: int) -> Array:
    """T (q, offset, trial, test) between a slot and itself or the one before. `test` may be times."""
    if isinstance(test, tuple):
        by_offset = [np.stack([point_weights(grid, trial, time + offset) for time in test], -1) for offset in (0, 1)]
        return np.stack(by_offset, axis=1)
    cells = 1 << shift
    by_lag = np.array([galerkin_weights(grid, test, trial, lag, (1, 1)) for lag in range(1 - cells, 2 * cells)])
    offset, source, target = np.ogrid[:2, :cells, :cells]
    blocks = by_lag[offset * cells + target - source + cells - 1].transpose(3, 0, 1, 5, 2, 4)
    return blocks.reshape(len(grid.sigmas), 2, cells * trial.size, cells * test.size)


def moment_nodes(order: int) -> Array:
    return gauss(order).nodes[:, 0]


@lru_cache(64)
def far_weights(lag_order: int, time_order: int) -> tuple[Array, Array]:
    """σ (q,) and T (q, offset, source node, target node) for slots two and three apart: one panel."""
    grid, nodes = LagGrid(2.0, 2, lag_order), moment_nodes(time_order)
    lags = np.array([2, 3])[:, None, None] - nodes[:, None] + nodes
    weights = grid.interpolation(np.sqrt(lags).ravel())[:, :lag_order]
    return grid.sigmas[:lag_order], weights.T.reshape(lag_order, *lags.shape)


@lru_cache(64)
def merges(time_order: int) -> Array:
    """(half, node, half's node): from the moments of two slots to those of their union."""
    nodes = moment_nodes(time_order)
    return np.ascontiguousarray(lagrange(nodes, (nodes + np.array([[0], [1]])) / 2).transpose(0, 2, 1))


@lru_cache(64)
def slot_moments(time: Basis, shift: int, time_order: int) -> Array:
    """(cell · shape function, node): their integrals against the nodes' Lagrange polynomials."""
    rule, cells = gauss((time.degree + time_order) // 2 + 1), 1 << shift
    polynomials = lagrange(moment_nodes(time_order), (np.arange(cells)[:, None] + rule.nodes[:, 0]) / cells)
    return np.einsum("g,ga,cgm->cam", rule.weights, time(rule.nodes), polynomials).reshape(-1, time_order)


def slot_derivative(time: Basis, shift: int) -> Array:
    """∂_t on a slot's nodal values."""
    return np.kron(np.eye(1 << shift), time.derivatives[1])
