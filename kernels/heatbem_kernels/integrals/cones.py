"""Two triangles that share a corner, an edge or all: their product is a few cones over cells that are apart.

With a in the shared face and (x̂, ŷ) in a cone's base, x = (1 - ρ) a + ρ x̂ and likewise y, so |x - y| = ρ |x̂ - ŷ|. The
integrals over a and ρ are known functions of the base's distances: after Sauter and Schwab, but with ρ integrated
exactly. The shared corners come first, at (0, 0), (1, 0) and (0, 1).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb, factorial

from ..numerics.arrays import Array, starts
from ..numerics.quadrature import gauss
from .distances import RATIOS, WIDE, DistanceGrid

# For each number of shared corners: the faces of both triangles that make up the bases. A face repeats its last corner.
_BASES = (
    ["012 012"],
    ["122 012", "012 122"],
    ["222 012", "012 222", "022 122", "122 022"],
    ["000 122", "111 022", "222 011", "122 000", "022 111", "011 222"],
)


class Cones(NamedTuple):
    """Each of the `_start` arrays has an entry for each number of shared corners, from none on."""

    bases: Array  # (base, triangle, corner)
    base_start: Array
    profiles: Array  # (profile, last, node, octave · lag): the integrals over ρ, for a panel of lags or a last one
    profile_of: Array  # (shared, power of ρ, power of 1 - ρ)
    terms: Array  # (term, 3): a product of two monomials; the same at the base; the power of 1 - ρ
    factors: Array  # (term,)
    term_start: Array


def _terms(exponents: Array, shared: int) -> tuple[Array, Array]:
    """Expand x^m y^m' in powers of x̂, ŷ and (1 - ρ) a, and integrate over a."""
    size, left = len(exponents), exponents[:, None] - exponents
    whole, part = np.nonzero((left >= 0).all(axis=2) & (left[..., max(shared - 1, 0) :] == 0).all(axis=2))
    left, counts = left[whole, part], comb(exponents[whole], exponents[part]).prod(axis=1)
    both = (left[:, None] + left).reshape(-1, 2)
    moments = factorial(both).prod(axis=1) / factorial(both.sum(axis=1) + max(shared - 1, 0))
    products = [(own[:, None] * size + own).ravel() for own in (whole, part)]
    return np.column_stack([*products, both.sum(axis=1)]), np.outer(counts, counts).ravel() * moments


@cache
def _radii(points: int) -> tuple[Array, Array]:
    """Return a rule on (0, 1) that is graded to zero."""
    lengths, (nodes, weights) = 0.5 ** np.arange(1, RATIOS + 4)[:, None], gauss(points)
    return (lengths * (1 + nodes[:, 0])).ravel(), (lengths * weights).ravel()


def cones_for(grid: DistanceGrid, lag_nodes: Array) -> Cones:
    highest, (radii, weights) = 2 * grid.exponents[-1, 1], _radii(int(grid.digits + 10))
    sigmas = np.array([1 - lag_nodes / 2, 1 - lag_nodes])[:, None, None]
    ratios = grid.nodes[:, None, None] * 2.0 ** (np.arange(RATIOS)[:, None] - WIDE) / sigmas
    exponents = ratios.reshape(2, len(grid.nodes), -1) ** 2 / 4
    gaussians = np.exp(-np.minimum(exponents[..., None] * radii**2, 200))
    profile_of, densities = np.zeros((4, highest + 1, highest + 1), np.int64), []
    for shared, power, other in np.ndindex(profile_of.shape):
        if shared and power + other <= highest and (shared > 1 or other == 0):
            densities.append(radii ** (4 - shared + power) * (1 - radii) ** (shared - 1 + other) * weights)
            profile_of[shared, power, other] = len(densities)
    profiles = [np.exp(-np.minimum(exponents, 200))[None], np.moveaxis(gaussians @ np.transpose(densities), -1, 0)]
    terms, factors = zip(*(_terms(grid.exponents, shared) for shared in range(4)), strict=True)
    return Cones(
        np.array([[list(map(int, face)) for face in base.split()] for bases in _BASES for base in bases]),
        starts(np.array(list(map(len, _BASES)))),
        np.ascontiguousarray(np.concatenate(profiles)),
        profile_of,
        np.concatenate(terms),
        np.concatenate(factors),
        starts(np.array(list(map(len, factors)))),
    )
