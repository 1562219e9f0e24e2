"""The time factors of the fast operator, for cells of length one. They are the same at every level."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array, starts
from ..basis import Basis
from ..integrals.lags import LagGrid, galerkin_weights, point_weights
from ..quadrature import gauss, lagrange


@lru_cache(256)
def near_weights(grid: LagGrid, test: Basis | tuple[float, ...], trial: Basis, shift: int) -> Array:
    """T (q, lag, trial, test) for cells 0, 1, … apart, within a slot or from the one before. `test` may be times."""
    lags = range(2 << shift)
    if isinstance(test, tuple):
        return np.stack([np.stack([point_weights(grid, trial, time + lag) for time in test], -1) for lag in lags], 1)
    return np.stack([galerkin_weights(grid, test, trial, lag, (1, 1)).swapaxes(1, 2) for lag in lags], 1)


def by_slot(weights: Array) -> Array:
    """From T (q, lag, trial, test) to T (q, slot offset, cell · trial, cell · test)."""
    count, lags, trials, tests = weights.shape
    offset, source, target = np.ogrid[:2, : lags // 2, : lags // 2]
    lag = offset * (lags // 2) + target - source
    blocks = weights[:, lag] * (lag >= 0)[..., None, None]
    return blocks.swapaxes(3, 4).reshape(count, 2, lags // 2 * trials, lags // 2 * tests)


def moment_nodes(order: int) -> Array:
    return gauss(order).nodes[:, 0]


class Kernel(NamedTuple):
    """Σ_q T_q ⊗ G(σ_q²) on one panel of lags, as Σ_term (left · right)_term ⊗ Σ_q mix[term, q] exp(-rates[q] r²)."""

    rates: Array
    mix: Array
    start: Array  # (term + 1,) where each term's columns of `left` and rows of `right` begin
    left: Array  # (kind, offset · target time, rank)
    right: Array  # (rank, source time)

    def scaled(self, sigma: float, d: int) -> "Kernel":
        return self._replace(rates=self.rates / sigma**2, left=self.left / sigma**d)


def factorised(sigmas: Array, weights: Array, d: int, digits: float) -> Kernel:
    """From T (kind, q, offset, source time, target time). Its terms decay, and each needs only a low rank."""
    rates, distances = 0.25 / sigmas**2, np.linspace(0, 12 * sigmas.max(), 200)
    gaussians = np.exp(-np.outer(rates, distances**2))
    modes, sizes, _ = np.linalg.svd(
        np.hstack([gaussians, 2 * np.outer(rates, distances) * sigmas.min() * gaussians]), False
    )
    terms = np.einsum("kqoba,q,qt->tkoab", weights, (rates / np.pi) ** (d / 2), modes).reshape(
        len(sizes), -1, weights.shape[3]
    )
    left, strengths, right = np.linalg.svd(terms, full_matrices=False)
    kept = sizes[:, None] * strengths > 0.5 * 10**-digits * sizes[0] * strengths[0, 0]
    left = (left * strengths[:, None]).swapaxes(0, 1)[:, kept].reshape(len(weights), -1, kept.sum())
    used = kept.any(axis=1)
    return Kernel(rates, modes.T[used].copy(), starts(kept.sum(axis=1)[used]), np.ascontiguousarray(left), right[kept])


@lru_cache(64)
def far_kernel(lag_order: int, time_order: int, d: int, digits: float) -> Kernel:
    """For slots two and three apart, whose lags make one panel."""
    grid, nodes = LagGrid(2.0, 2, lag_order), moment_nodes(time_order)
    lags = np.array([2, 3])[:, None, None] - nodes[:, None] + nodes
    weights = grid.interpolation(np.sqrt(lags).ravel())[:, :lag_order]
    return factorised(grid.sigmas[:lag_order], weights.T.reshape(1, lag_order, *lags.shape), d, digits)


@lru_cache(64)
def merges(time_order: int) -> Array:
    """(half, node, half's node): from the moments of two slots to those of their union."""
    nodes = moment_nodes(time_order)
    return np.ascontiguousarray(lagrange(nodes, (nodes + np.array([[0], [1]])) / 2).transpose(0, 2, 1))


@lru_cache(64)
def slot_moments(time: Basis, shift: int, time_order: int) -> Array:
    """(cell · shape function, node): their integrals against the nodes' Lagrange polynomials."""
    rule = gauss((time.degree + time_order) // 2 + 1)
    polynomials = slot_values(rule.nodes[:, 0], shift, time_order).reshape(1 << shift, -1, time_order)
    return np.einsum("g,ga,cgm->cam", rule.weights, time(rule.nodes), polynomials).reshape(-1, time_order)


def slot_values(times: Array, shift: int, time_order: int) -> Array:
    """(cell · time, node): the nodes' Lagrange polynomials at these times of each cell."""
    return lagrange(moment_nodes(time_order), (np.arange(1 << shift)[:, None] + times).ravel() / (1 << shift))
