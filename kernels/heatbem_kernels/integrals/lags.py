"""Time integrals as weights on a grid of lags.

With the lag τ = t - s, an entry of any operator is ∫ w(τ) S(τ) dτ: w comes from the two time functions
and S from the two simplices. σ S is smooth in σ = √τ on each dyadic panel. Interpolating it there turns
the entry into Σ_q T_q S(σ_q²), and this module gives the T_q. Nothing cancels in them.

The time functions are Legendre polynomials on their own intervals.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..jit import jit
from ..numerics.arrays import Array
from ..numerics.quadrature import gauss, lagrange
from .blas import gemm

_MOST_POINTS = 40


class LagGrid(NamedTuple):
    """Panels that halve from σ = 2**top downwards; the last reaches to zero. Lags are numbered as σ falls."""

    top: int
    panels: int
    order: int  # nodes on a panel
    rules: Array  # (points, point, 2): Gauss nodes and weights

    @staticmethod
    def of(top: int, bottom: int, order: int) -> "LagGrid":
        """Return the grid whose last panel reaches from σ = 2**bottom to zero."""
        return LagGrid(int(top), int(top - bottom + 1), order, _gauss_rules())

    @property
    def sigmas(self) -> Array:
        edges = np.append(2.0 ** (self.top - np.arange(self.panels)), 0.0)
        return (edges[:-1, None] + np.diff(edges)[:, None] * gauss(self.order).nodes[:, 0]).ravel()

    def continuations(self) -> Array:
        """Return (panel, q, node): S at the lags q of a panel and all later ones, from one panel that spans them."""
        nodes, uppers = 1 - gauss(self.order).nodes[:, 0], 2.0 ** (self.top - np.arange(self.panels))
        shares = np.minimum(self.sigmas / uppers[:, None], 1)
        return lagrange(nodes, shares) * nodes / shares[..., None]


@cache
def _gauss_rules() -> Array:
    rules = np.zeros((_MOST_POINTS + 1, _MOST_POINTS, 2))
    for points in range(1, len(rules)):
        rules[points, :points] = np.column_stack(gauss(points))
    return rules


@jit
def panel_range(grid: LagGrid, shortest: float, longest: float) -> tuple[int, int]:
    """Return the panels that hold these lags: the first, and the one after the last."""
    first = min(max(grid.top - math.ceil(0.5 * math.log2(longest) - 1e-12), 0), grid.panels - 1)
    if shortest <= 0:
        return first, grid.panels
    return first, min(max(grid.top - math.floor(0.5 * math.log2(shortest) + 1e-12), first + 1), grid.panels)


@jit
def lag_weights(
    grid: LagGrid, gap: float, length: float, trial_length: float, first: int, impulses: bool, out: Array
) -> None:
    """Add T to out[q, trial, test], which holds whole panels from the `first` on.

    The test interval begins `gap` after the end of the trial interval. One of no `length` is an instant.
    With `impulses`, the last two trials are impulses of the trial interval's length, at its start and its end.
    """
    order, trials, tests = grid.order, out.shape[1], out.shape[2]
    points = min(trials + tests - 1 + order // 2 + (length > 0), _MOST_POINTS)
    shares, products = np.empty(points * order), np.empty(points * trials * tests)
    scratch, scales = np.empty((2, _MOST_POINTS)), np.empty(order)
    nodes = grid.rules[order, :order, 0]
    for k in range(order):
        scales[k] = 1.0
        for other in range(order):
            scales[k] /= nodes[k] - nodes[other] if other != k else 1.0
    kinks = (0.0, min(length, trial_length), max(length, trial_length), length + trial_length)
    for index in range(len(out) // order):
        upper = 2.0 ** (grid.top - first - index)
        lower = upper / 2 if first + index + 1 < grid.panels else 0.0
        for piece in range(3):
            low = max(math.sqrt(max(gap + kinks[piece], 0.0)), lower)
            high = min(math.sqrt(max(gap + kinks[piece + 1], 0.0)), upper)
            if high <= low:
                continue
            for j in range(points):
                sigma = low + (high - low) * grid.rules[points, j, 0]
                _correlate(sigma * sigma - gap, length, trial_length, trials, tests, grid.rules, scratch, products, j)
                for end in range(2 if impulses else 0):
                    since = sigma * sigma - (gap + (1 - end) * trial_length)
                    _legendre(since / length, tests, scratch, 1)
                    for a in range(tests):
                        products[(j * trials + trials - 2 + end) * tests + a] = (
                            (0 < since < length) * trial_length * scratch[1, a]
                        )
                place, factor = (upper - sigma) / (upper - lower), 2 * (high - low) * grid.rules[points, j, 1]
                for k in range(order):
                    shares[j * order + k] = factor * scales[k] * (upper - (upper - lower) * nodes[k])
                    factor *= place - nodes[k]
                factor = 1.0
                for k in range(order - 1, -1, -1):
                    shares[j * order + k] *= factor
                    factor *= place - nodes[k]
            size = trials * tests
            gemm(1, order, size, points, shares, 0, order, products, 0, size, out.ravel(), index * order * size, size)


@jit
def _correlate(
    lead: float, length: float, trial_length: float, trials: int, tests: int,
    rules: Array, scratch: Array, out: Array, row: int,
) -> None:  # fmt: skip
    """Compute out[row, trial, test] = w at the lag that is `lead` above the gap."""
    begin = row * trials * tests
    if length == 0:
        _legendre(1 - lead / trial_length, trials, scratch, 0)
        for b in range(trials):
            out[begin + b] = scratch[0, b]
        return
    overlap, points = min(length, trial_length, lead, length + trial_length - lead), (trials + tests) // 2
    for entry in range(trials * tests):
        out[begin + entry] = 0.0
    for j in range(points):
        along = overlap * rules[points, j, 0]
        _legendre((max(trial_length - lead, 0.0) + along) / trial_length, trials, scratch, 0)
        _legendre((max(lead - trial_length, 0.0) + along) / length, tests, scratch, 1)
        for b in range(trials):
            factor = overlap * rules[points, j, 1] * scratch[0, b]
            for a in range(tests):
                out[np.uint64(begin + b * tests + a)] += factor * scratch[1, a]


@jit
def _legendre(share: float, count: int, out: Array, row: int) -> None:
    x = 2 * share - 1
    out[row, 0], out[row, 1] = 1.0, x
    for k in range(2, count):
        out[row, k] = ((2 * k - 1) * x * out[row, k - 1] - (k - 1) * out[row, k - 2]) / k
