"""Quadrature rules on [0, 1] and on the unit triangle."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import beta, betainc, roots_jacobi

from .arrays import Array


class Rule(NamedTuple):
    """Nodes (n, k) and weights (n,) that sum to one: a rule gives means, not integrals."""

    nodes: Array
    weights: Array


@cache
def gauss(n: int) -> Rule:
    nodes, weights = legendre.leggauss(n)
    return Rule((nodes[:, None] + 1) / 2, weights / 2)


@cache
def lobatto(n: int) -> Rule:
    last = legendre.Legendre.basis(n - 1)
    inner = roots_jacobi(n - 2, 1, 1)[0] if n > 2 else []
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    return Rule((nodes[:, None] + 1) / 2, 1 / (n * (n - 1) * last(nodes) ** 2))


def graded(rule: Rule, power: int = 2) -> Rule:
    """Crowd a rule like s**power towards both ends, for integrands singular there. 2 gives 3s² - 2s³."""
    s = rule.nodes[:, 0]
    return Rule(betainc(power, power, s)[:, None], (s * (1 - s)) ** (power - 1) / beta(power, power) * rule.weights)


def product(*rules: Rule) -> Rule:
    """Return the tensor rule on a cube; the last factor runs fastest."""
    nodes = np.meshgrid(*[rule.nodes[:, 0] for rule in rules], indexing="ij")
    weights = np.meshgrid(*[rule.weights for rule in rules], indexing="ij")
    return Rule(np.stack(nodes, axis=-1).reshape(-1, len(rules)), np.prod(weights, axis=0).ravel())


def collapse(nodes: Array) -> tuple[Array, Array]:
    """Return Duffy's map of nodes in the unit cube (..., k) onto the unit simplex, and each one's share of the mean."""
    if nodes.shape[-1] == 1:
        return nodes, np.ones(nodes.shape[:-1])
    u, v = nodes[..., 0], nodes[..., 1]
    return np.stack([u * (1 - v), u * v], axis=-1), 2 * u


@cache
def simplex_gauss(dim: int, n: int) -> Rule:
    """Return a rule on the simplex with n points in each direction, which is exact to degree 2n - 1."""
    if dim == 1:
        return gauss(n)
    radial, weights = roots_jacobi(n, 0, 1)
    square = product(Rule((radial[:, None] + 1) / 2, weights / 2), gauss(n))
    return Rule(collapse(square.nodes)[0], square.weights)


@cache
def simplex_graded(dim: int, n: int, power: int = 2) -> Rule:
    """Return a rule on the simplex with n points in each direction, crowded towards the whole boundary."""
    cube = product(*[graded(gauss(n), power)] * dim)
    nodes, density = collapse(cube.nodes)
    return Rule(nodes, cube.weights * density)


def lagrange(nodes: Array, at: Array) -> Array:
    """Return the Lagrange polynomials of `nodes` in [0, 1], at any array of points: (..., len(nodes))."""
    degree = len(nodes) - 1
    inverse = np.linalg.inv(legendre.legvander(2 * nodes - 1, degree))
    values = legendre.legvander(2 * np.ravel(at) - 1, degree) @ inverse
    return values.reshape(*np.shape(at), len(nodes))
