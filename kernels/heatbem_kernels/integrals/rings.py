"""The heat kernel around an axis, and its integrals over the bands of a body of revolution.

For two circles of radii r and r′ whose points in the plane are a distance d apart, the kernel's mean over the angle
between them is H₀, and the mean of the kernel times that angle's cosine is H₁:

    H_k = (a / π)^(3/2) exp(-a d²) I_k(2 a r r′) exp(-2 a r r′),    with the *rate* a = 1 / 4τ.

Both are mixtures of Gaussians of that rate. So each lag has a Gauss rule of its own, on the stretch within its reach.

On a band, a flux is kept as φ r / r̄, where r̄ is the band's mean radius. It then meets a temperature as it does in the
plane, with the band's area as the measure.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import i0e, i1e

from ..jit import jit, jit_leaf
from ..numerics.arrays import Array
from ..numerics.quadrature import gauss
from .pairs import Extents

KERNELS = 5
SINGLE, CURLS, DOUBLE, ADJOINT, NORMALS = range(KERNELS)
"""The kernels of a pair's table: those of V, of W's curls, of K, of N, and of W's term in time."""

_CELLS, _MOST_ORDER = 1024, 48
_GRADING = 4.0  # of the radii at the two ends of a stretch, since H₀ falls like one over the radius


class RingRule(NamedTuple):
    size: int  # of the polynomials, in monomials of 2ξ - 1
    reach: float  # over σ = √τ: beyond it, the kernel counts for nothing
    widths: Array  # (order,) over σ: the longest stretch that each Gauss rule serves
    lines: Array  # (order, node, 2): their nodes and weights
    bessel: Array  # (cell, 2, power)


@cache
def _bessel() -> Array:
    """Return cubics in each cell of y = 1 / (1 + x), for I₀ exp(-x) / y^(1/2) and (I₀ - I₁) exp(-x) / y^(3/2)."""
    shares = gauss(4).nodes[:, 0]
    y = (np.arange(_CELLS)[:, None] + shares) / _CELLS
    plain, turned = i0e(1 / y - 1), i1e(1 / y - 1)
    values = np.stack([plain / np.sqrt(y), (plain - turned) / y**1.5], axis=1)
    return np.ascontiguousarray(values @ np.linalg.inv(np.vander(shares, increasing=True)).T)


@cache
def ring_rule(degree: int, digits: float) -> RingRule:
    lines, widths = np.zeros((_MOST_ORDER + 1, _MOST_ORDER, 2)), np.zeros(_MOST_ORDER + 1)
    for order in range(1, _MOST_ORDER + 1):
        lines[order, :order] = np.column_stack(gauss(order))
        # So many terms of a Gaussian are exact, besides the polynomial, the radius and a normal's lever.
        if (terms := 2 * order - degree - 2) > 0:
            widths[order] = 5.66 * (10**-digits * math.sqrt(math.factorial(terms)) / 2) ** (1 / terms)
    return RingRule(degree + 1, 2 * math.sqrt(math.log(10) * digits + 2), widths, lines, _bessel())


@jit_leaf
def around(product: float, square: float, rate: float, bessel: Array) -> tuple[float, float]:
    """Return H₀ and H₀ - H₁, both without the factor `peak`, for r r′ and d²."""
    y = 1 / (1 + 2 * rate * product)
    cell = min(int(y * _CELLS), _CELLS - 1)
    s, own, gaussian = y * _CELLS - cell, bessel[cell], math.exp(-rate * square) * math.sqrt(y)
    whole = own[0, 0] + s * (own[0, 1] + s * (own[0, 2] + s * own[0, 3]))
    lacking = own[1, 0] + s * (own[1, 1] + s * (own[1, 2] + s * own[1, 3]))
    return gaussian * whole, gaussian * y * lacking


@jit_leaf
def peak(rate: float) -> float:
    return rate / math.pi * math.sqrt(rate / math.pi)


@jit_leaf
def _order(width: float, rule: RingRule) -> int:
    order = 1
    while rule.widths[order] < min(width, 2.5 * rule.reach) and order < _MOST_ORDER:
        order += 1
    return order


class Band(NamedTuple):
    """A segment. Its normal is (along_z, -along_r)."""

    r: float
    z: float
    along_r: float
    along_z: float
    length: float


@jit_leaf
def band_of(corners: Array) -> Band:
    dr, dz = corners[1, 0] - corners[0, 0], corners[1, 1] - corners[0, 1]
    length = math.sqrt(dr * dr + dz * dz)
    return Band(corners[0, 0], corners[0, 1], dr / length, dz / length, length)


@jit_leaf
def _local(band: Band, r: float, z: float) -> tuple[float, float]:
    """Return how far a point is along a band, and how high over it."""
    dr, dz = r - band.r, z - band.z
    return dr * band.along_r + dz * band.along_z, dr * band.along_z - dz * band.along_r


@jit_leaf
def _moments(band: Band, r: float, foot: float, height: float, rate: float, rule: RingRule, out: Array) -> bool:
    """Fill out[k, monomial] with the integrals along a band of H₀, r′ H₀, r′ (H₀ - H₁) and (s - foot) H₀.

    The point has the radius r, and lies at a `height` over the place `foot`. Returns whether it is within reach.
    """
    sigma = 0.5 / math.sqrt(rate)
    low, high = max(-foot, -rule.reach * sigma), min(band.length - foot, rule.reach * sigma)
    if high <= low or abs(height) > rule.reach * sigma:
        return False
    for k in range(4):
        for m in range(rule.size):
            out[k, m] = 0.0
    order = _order((high - low) / sigma, rule)
    for node in range(order):
        offset = low + (high - low) * rule.lines[order, node, 0]
        radius = max(band.r + (foot + offset) * band.along_r, 0.0)
        whole, lacking = around(r * radius, offset * offset + height * height, rate, rule.bessel)
        weight, place = (high - low) * rule.lines[order, node, 1] * peak(rate), 2 * (foot + offset) / band.length - 1
        for m in range(rule.size):
            out[0, m] += weight * whole
            out[1, m] += weight * radius * whole
            out[2, m] += weight * radius * lacking
            out[3, m] += weight * offset * whole
            weight *= place
    return True


@jit_leaf
def layers_at(point: Array, corners: Array, rates: Array, rule: RingRule, out: Array, work: Array) -> int:
    """Fill out[q, k, monomial] with a band's potentials at a point, and return how many of the rising `rates` count.

    They are the single layer, the double layer, and the two components of the single layer of the normal.
    """
    band, r = band_of(corners), point[0]
    foot, height = _local(band, r, point[1])
    girth = math.pi * (corners[0, 0] + corners[1, 0])
    for q in range(len(rates)):
        if not _moments(band, r, foot, height, rates[q], rule, work):
            return q
        for m in range(rule.size):
            out[q, 0, m] = girth * work[0, m]
            out[q, 1, m] = 4 * math.pi * rates[q] * (height * work[1, m] - band.along_z * r * work[2, m])
            out[q, 2, m] = 2 * math.pi * band.along_z * (work[1, m] - work[2, m])
            out[q, 3, m] = -2 * math.pi * band.along_r * work[1, m]
    return len(rates)


@jit
def _stretches(test: Band, source: Band, reach: float) -> Array:
    """Return the rising places along the test between which the source's potential is as smooth as one Gaussian."""
    foot, height = _local(source, test.r, test.z)
    of_foot, of_height = _local(Band(0.0, 0.0, source.along_r, source.along_z, 0.0), test.along_r, test.along_z)
    low, high = 0.0, test.length
    for value, slope, least, most in (
        (foot, of_foot, -reach, source.length + reach),
        (height, of_height, -reach, reach),
    ):
        ends = (least - value) / (slope + 1e-200), (most - value) / (slope + 1e-200)
        low, high = max(low, min(ends)), min(high, max(ends))
    places = [low, high]
    if high - low > 2 * reach:
        places += [(reach - foot) / (of_foot + 1e-200), (source.length - reach - foot) / (of_foot + 1e-200)]
        while (reach := reach * _GRADING) < _GRADING * (test.r + test.length):
            places.append((reach / _GRADING - test.r) / (test.along_r + 1e-200))
    return np.array(sorted([place for place in places if low <= place <= high]))


@jit
def pair_tables(frames: Array, extents: Extents, lag_nodes: Array, rule: RingRule, out: Array) -> None:
    """Add each pair's (q, kernel, trial monomial, test monomial) to `out`, end to end.

    `frames` (pair, 4, 2) are the corners of the test and of the source. The curls still lack their derivatives.
    """
    size, order, begin = rule.size, len(lag_nodes), 0
    work, inner = np.empty((4, size)), np.empty((KERNELS, size))
    for pair in range(len(frames)):
        test, source, count = band_of(frames[pair, :2]), band_of(frames[pair, 2:]), extents.lags[pair]
        tables = out[begin : begin + count * inner.size * size].reshape(count, inner.size, size)
        begin += tables.size
        for q in range(count):
            is_last = extents.touching[pair] and q >= count - order
            sigma = 2.0 ** (extents.top[pair] - q // order) * (1 - lag_nodes[q % order] / (1 if is_last else 2))
            if test.length > rule.reach * sigma:
                places = _stretches(test, source, rule.reach * sigma)
                for piece in range(len(places) - 1):
                    _add_stretch(test, source, places[piece], places[piece + 1], sigma, rule, work, inner, tables[q])
            else:
                _add_stretch(test, source, 0.0, test.length, sigma, rule, work, inner, tables[q])


@jit_leaf
def _add_stretch(
    test: Band, source: Band, low: float, high: float, sigma: float, rule: RingRule, work: Array, inner: Array,
    out: Array,
) -> None:  # fmt: skip
    """Add the integrals over one stretch of the test to out[kernel · trial monomial, test monomial]."""
    rate, order, turn = 0.25 / sigma**2, _order((high - low) / sigma, rule), 2 * math.pi
    mine, theirs = (
        turn * (test.r + test.along_r * test.length / 2),
        turn * (source.r + source.along_r * source.length / 2),
    )
    first_foot, first_height = _local(source, test.r, test.z)
    cosine, sine = _local(Band(0.0, 0.0, source.along_r, source.along_z, 0.0), test.along_r, test.along_z)
    for node in range(order):
        place = low + (high - low) * rule.lines[order, node, 0]
        r, height = max(test.r + place * test.along_r, 0.0), first_height + place * sine
        if not _moments(source, r, first_foot + place * cosine, height, rate, rule, work):
            continue
        for m in range(rule.size):
            turned = work[1, m] - work[2, m]
            lever = -sine * work[3, m] - cosine * height * work[0, m]
            inner[SINGLE, m] = mine * theirs * work[0, m]
            inner[CURLS, m] = turn**2 * r * turned
            inner[DOUBLE, m] = 2 * rate * mine * turn * (height * work[1, m] - source.along_z * r * work[2, m])
            inner[ADJOINT, m] = 2 * rate * theirs * turn * r * (lever - test.along_z * work[2, m])
            inner[NORMALS, m] = (
                turn**2 * r * (test.along_z * source.along_z * turned + test.along_r * source.along_r * work[1, m])
            )
        for row in range(inner.size):
            value = (high - low) * rule.lines[order, node, 1] * inner[row // rule.size, row % rule.size]
            for m in range(rule.size):
                out[row, m] += value
                value *= 2 * place / test.length - 1
