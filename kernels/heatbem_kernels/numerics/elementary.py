"""Compiled building blocks: a vectorised exponential, Gaussian moments and distances."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy.special import hyp1f1

from ..jit import jit, jit_leaf
from .arrays import Array

Point = tuple[float, float, float]

MAX_MOMENT = 13
_STEPS, _TABLE_END, _TERMS = 16, 50, 7
_POWERS = np.arange(MAX_MOMENT + 2 * _TERMS) + 1.0
_MOMENTS = hyp1f1(_POWERS / 2, _POWERS / 2 + 1, -np.arange(_STEPS * _TABLE_END + 1)[:, None] / _STEPS) / _POWERS
_HALF_GAMMA = np.array([math.gamma(power / 2) / 2 for power in _POWERS])


@intrinsic
def _power_of_two(context: Any, shifted: Any) -> Any:
    """Return 2**k for the float 2**52 + 1023 + k, whose low bits are the exponent field."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], context.get_value_type(types.int64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), context.get_value_type(types.float64))

    return types.float64(types.float64), generate


@jit_leaf
def clear(values: Array, count: int) -> None:
    for i in range(count):
        values[i] = 0.0


@jit
def decay(values: Array, count: int) -> None:
    """Replace the first `count` values x ≥ 0 by exp(-x), to round-off. numba's own exp does not vectorise."""
    for i in range(count):
        x = values[i]
        x = (200.0 if x > 200.0 else x) * -1.4426950408889634
        k = np.rint(x)
        r = (x - k) * 0.6931471805599453
        high = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
        high = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * high))
        series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * high)))))
        values[i] = series * _power_of_two(k + 4503599627371519.0)  # type: ignore[call-arg]


@jit
def radial_moments(square: float, rates: Array, count: int, first: int, out: Array) -> None:
    """Compute out[k, q] = ∫_0^1 s^(first + k) exp(-square · rates[q] · s²) ds for q < count, with rising rates."""
    tabulated = 0
    while tabulated < count and square * rates[tabulated] < _TABLE_END:  # Taylor's series about a tabulated value
        a = square * rates[tabulated]
        row = np.uint64(a * _STEPS + 0.5)
        d1 = row / _STEPS - a
        d2 = d1 * d1 / 2
        d3, d4, d5, d6 = d2 * d1 / 3, d2 * d2 / 6, d2 * d2 * d1 / 30, d2 * d2 * d2 / 90
        for k in range(out.shape[0]):
            m = _MOMENTS[row, first + k :]
            out[k, tabulated] = m[0] + d1 * m[2] + d2 * m[4] + d3 * m[6] + d4 * m[8] + d5 * m[10] + d6 * m[12]
        tabulated += 1
    # Beyond the table the integral reaches to infinity, and is a power.
    roots, rest = out[-1, tabulated:count], rates[tabulated:count]
    for q in range(len(roots)):
        roots[q] = 1 / math.sqrt(square * rest[q])
    for k in range(out.shape[0]):
        line, before = out[k, tabulated:count], out[max(k - 1, 0), tabulated:count]
        if k:
            ratio = _HALF_GAMMA[first + k] / _HALF_GAMMA[first + k - 1]
            for q in range(len(roots)):
                line[q] = ratio * before[q] * roots[q]
        else:
            for q in range(len(roots)):
                line[q] = _HALF_GAMMA[first] * roots[q] * (roots[q] if first else 1.0)


@jit
def minus(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@jit
def dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@jit
def along(a: Point, step: Point, s: float) -> Point:
    return a[0] + s * step[0], a[1] + s * step[1], a[2] + s * step[2]


@jit
def length(a: Point) -> float:
    return math.sqrt(dot(a, a))


@jit
def to_segment(x: Point, a: Point, b: Point) -> float:
    """Return the distance from x to the segment ab."""
    edge = minus(b, a)
    s = min(max(dot(minus(x, a), edge) / dot(edge, edge), 0.0), 1.0)
    return length(minus(x, along(a, edge, s)))


@jit
def to_triangle(x: Point, a: Point, b: Point, c: Point) -> float:
    normal = cross(minus(b, a), minus(c, a))
    above = True
    for start, end in ((a, b), (b, c), (c, a)):
        above &= dot(cross(minus(end, start), minus(x, start)), normal) >= 0
    if above:
        return abs(dot(minus(x, a), normal)) / length(normal)
    return min(to_segment(x, a, b), to_segment(x, b, c), to_segment(x, c, a))


@jit
def between_segments(a: Point, b: Point, c: Point, d: Point) -> float:
    """Return the distance of two segments if it is taken between inner points of both, else infinity."""
    u, v = minus(b, a), minus(d, c)
    normal, gap = cross(u, v), minus(c, a)
    area = dot(normal, normal)
    s, t = dot(cross(gap, v), normal), dot(cross(gap, u), normal)
    if 0 < s < area and 0 < t < area and area > 1e-20 * dot(u, u) * dot(v, v):
        return abs(dot(gap, normal)) / math.sqrt(area)
    return np.inf
