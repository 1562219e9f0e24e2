"""The paper's closed-form time integrals, made stable. They are the independent check of the kernels' `lags.py`.

The paper expands in global monomials, which cancel for short intervals. Here a polynomial is expanded
about its own interval, in the lag τ = t - s, and each power is integrated by incomplete gamma functions.
On a range of lags that is short beside its distance from zero even these cancel; there the kernel is
analytic far around, and its Taylor series is integrated term by term instead.

The kernel is τ^(m - 1) G(τ, z): m = 1 for V and W, m = 0 for N and M₁.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

from heatbem_kernels.numerics.arrays import Array

_TERMS = 60


def exponential_integral(order: float, x: float) -> float:
    """Return E_order(x) = x^(order - 1) Γ(1 - order, x), for whole and half-whole orders."""
    if order < 1:
        return float(x ** (order - 1) * special.gamma(1 - order) * special.gammaincc(1 - order, x))
    if order == int(order):
        return float(special.expn(int(order), x))
    if x < 1:  # the recurrence upwards is stable here, and the continued fraction slow
        return (math.exp(-x) - x * exponential_integral(order - 1, x)) / (order - 1)
    tail = 0.0
    for k in range(200, 0, -1):
        tail = k * (order + k - 1) / (x + order + 2 * k - tail)
    return math.exp(-x) / (x + order - tail)


def lag_moments(start: float, width: float, degree: int, distance: float, d: int, m: int) -> Array:
    """Return ∫ ((τ - start) / width)^j τ^(m - 1) G(τ, z) dτ over start < τ < start + width, for j ≤ degree."""
    zeta, power, j = distance**2 / 4, m - 1 - d / 2, np.arange(degree + 1)
    end = start + width
    if zeta > 700 * end:
        return np.zeros(degree + 1)
    if start == 0:
        primitives = [exponential_integral(k + power + 2, zeta / width) for k in j]
        return np.array(primitives) * width ** (power + 1) / (4 * np.pi) ** (d / 2)
    if width <= start / 2 and zeta * width <= 2 * start * end:
        centre, ratio, x = start + width / 2, width / (2 * start + width), zeta / (start + width / 2)
        series = np.zeros(_TERMS + 1)  # of the kernel in y = (τ - centre) / (width / 2), from its differential equation
        series[0] = centre**power * math.exp(-x) / (4 * np.pi) ** (d / 2)
        for k in range(_TERMS):
            series[k + 1] = (
                ratio * ((power + x - 2 * k) * series[k] + ratio * (power - k + 1) * series[k - 1]) / (k + 1)
            )
        primitives = [(Polynomial(series) * Polynomial([0.5, 0.5]) ** int(k)).integ(lbnd=-1)(1) for k in j]
        return np.array(primitives) * width / 2
    if start <= width / 4:
        whole, head = (lag_moments(0, top, degree, distance, d, m) for top in (end, start))
        powers = whole * (end / width) ** j - head * (start / width) ** j
        return _shifted(powers, -start / width, 1.0)
    halves = [lag_moments(start + half * width / 2, width / 2, degree, distance, d, m) for half in (0, 1)]
    return _shifted(halves[0], 0.0, 0.5) + _shifted(halves[1], 0.5, 0.5)


def _shifted(moments: Array, offset: float, scale: float) -> Array:
    """Return the moments of offset + scale · y, from those of y."""
    return np.array([(Polynomial([offset, scale]) ** k).coef @ moments[: k + 1] for k in range(len(moments))])


def single_time_integral(t: float, interval: tuple[float, float], j: int, distance: float, d: int, m: int) -> float:
    """Return ∫_a^b (t - s)^(m - 1) G(t - s, z) ((s - a) / (b - a))^j ds."""
    a, b = interval
    if t <= a:
        return 0.0
    start, width = max(t - b, 0.0), min(t, b) - a
    weight = (Polynomial([1, -1]) * (width / (b - a))) ** j
    return float(weight.coef @ lag_moments(start, width, j, distance, d, m))


def double_time_integral(
    test: tuple[float, float], trial: tuple[float, float], i: int, j: int, distance: float, d: int, m: int
) -> float:
    """Return ∫∫ (t - s)^(m - 1) G(t - s, z) ds dt times the local monomials of degree i in t and j in s."""
    shift, h1, h2 = test[0] - trial[0], test[1] - test[0], trial[1] - trial[0]
    nodes, weights = np.polynomial.legendre.leggauss((i + j) // 2 + 1)  # exact for the overlap's polynomial
    leads, total = np.maximum(np.sort([-h2, 0.0, h1 - h2, h1]), -shift), 0.0
    for first, last in zip(leads[:-1], leads[1:], strict=True):
        if last <= first:
            continue
        lead, middle = Polynomial([first, last - first]), (first + last) / 2
        low = lead if middle > 0 else Polynomial([0.0])
        high = lead + h2 if middle + h2 < h1 else Polynomial([h1])
        correlation = Polynomial([0.0])
        for node, weight in zip(nodes, weights, strict=True):
            t = low + (high - low) * (node + 1) / 2
            correlation += weight / 2 * (high - low) * (t / h1) ** i * ((t - lead) / h2) ** j
        total += np.asarray(correlation.coef, float) @ lag_moments(
            shift + first, last - first, correlation.degree(), distance, d, m
        )
    return float(total)
