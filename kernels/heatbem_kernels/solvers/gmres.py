"""Preconditioned GMRES on products that others compute."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..numerics.arrays import Array

Product = Callable[[Array], Array]
"""From a broken function to its image's integrals against the shape functions."""

Watch = Callable[[int, float], None]
"""Is told each iteration's number and relative residual."""

MAX_ITERATIONS = 1500


class SolveFailed(ArithmeticError):
    """The iteration did not reach its tolerance."""


class Solution(NamedTuple):
    unknowns: Array
    iterations: int
    residual: float  # the true one, relative to the right-hand side
    first_residual: float  # the same of the guess


class Linear(NamedTuple):
    apply: Product
    precondition: Product
    rhs: Array
    weight: Array  # of each row, such that a residual's Euclidean norm is about the estimator's
    stress: tuple[Product, Product] = (np.asarray, np.asarray)  # a map of residuals before that, and its inverse


def solve(linear: Linear, guess: Array, tolerance: float, gain: float, watch: Watch) -> Solution:
    """Solve until the residual has fallen to `tolerance` times the right-hand side, or to `gain` times the guess's."""
    weight, (stressed, relaxed) = linear.weight, linear.stress
    rhs = weight * stressed(linear.rhs)
    if (norm := _norm(rhs)) == 0:
        return Solution(0 * rhs, 0, 0.0, 0.0)
    if not np.isfinite(norm):
        raise SolveFailed("the right-hand side is not finite")

    def precondition(weighted: Array) -> Array:
        return linear.precondition(relaxed(weighted / weight))

    def apply(unknowns: Array) -> Array:
        return weight * stressed(linear.apply(unknowns))

    def round_off(unknowns: Array) -> float:
        """Return the residual that round-off leaves. Over long times the temperature is large beside its variation."""
        return 10 * float(np.finfo(float).eps) * _norm(apply(unknowns * np.cos(np.arange(len(rhs)) ** 2.0)))

    def counted(left: float) -> None:
        history.append(left / norm)
        watch(len(history), history[-1])

    unknowns, residual, history = guess, rhs - (apply(guess) if guess.any() else 0), list[float]()
    if (first := (after := _norm(residual)) / norm) > 1:
        unknowns, residual, after = 0 * guess, rhs, norm
    tolerance = max(tolerance, gain * min(first, 1))
    cycle = _Cycle(apply, precondition, counted, 0.9 * tolerance * norm, int(np.clip(1e8 // len(rhs), 50, 500)))
    while (before := after) > tolerance * norm:
        correction, image = cycle.corrected(residual, before)
        unknowns = unknowns + correction
        # Only a fine tolerance can tell the round-off of these sums.
        residual = residual - image if tolerance > 1e-6 else rhs - apply(unknowns)
        after = _norm(residual)
        if after <= tolerance * norm or not after < 0.1 * before and after < min(round_off(unknowns), 1e-3 * norm):
            break
        if len(history) >= MAX_ITERATIONS or not after < 0.9 * before:
            raise SolveFailed(
                f"GMRES stopped at a relative residual of {after / norm:.1e} after {len(history)} iterations; "
                f"{tolerance:.1e} was needed"
            )
    return Solution(unknowns, len(history), after / norm, first)


class _Cycle(NamedTuple):
    """GMRES until a restart, preconditioned from the right so that it sees the true residual.

    SciPy's is preconditioned from the left, and its residual says little of the error here.
    """

    apply: Product
    precondition: Product
    counted: Callable[[float], None]
    enough: float
    most: int

    def corrected(self, residual: Array, norm: float) -> tuple[Array, Array]:
        """Return a correction, and its image."""
        basis, directions = np.empty((self.most + 1, len(residual))), np.empty((self.most, len(residual)))
        hessenberg, normal = np.zeros((self.most + 1, self.most)), np.ones(self.most + 1)
        basis[0], left, k = residual / norm, norm, 0
        while left > self.enough and k < self.most:
            directions[k] = self.precondition(basis[k])
            hessenberg[: k + 2, k], basis[k + 1] = self._orthogonalised(self.apply(directions[k]), basis[: k + 1])
            if not np.isfinite(hessenberg[:, k]).all():
                raise SolveFailed("a product is not finite")
            # What is left of the residual lies along the normal to the Hessenberg matrix's columns.
            slant, height, k = normal[: k + 1] @ hessenberg[: k + 1, k], hessenberg[k + 1, k], k + 1
            normal[k] = -slant / height if height else np.inf
            self.counted(left := norm / float(np.linalg.norm(normal[: k + 1])))
        turn, triangle = np.linalg.qr(hessenberg[: k + 1, :k])
        shares = solve_triangular(triangle, norm * turn[0]) if triangle.diagonal().all() else np.zeros(k)
        return shares @ directions[:k], hessenberg[: k + 1, :k] @ shares @ basis[: k + 1]

    def _orthogonalised(self, vector: Array, basis: Array) -> tuple[Array, Array]:
        """Return a vector's shares in the basis and in one more vector, and that one. It is Gram–Schmidt, twice."""
        shares = basis @ vector
        vector = vector - shares @ basis
        more, square = basis @ vector, vector @ vector
        height = np.sqrt(max(square - more @ more, 0))
        return np.append(shares + more, height), (vector - more @ basis) / (height or 1)


def _norm(vector: Array) -> float:
    return float(np.sqrt(vector @ vector))
