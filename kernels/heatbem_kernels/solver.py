"""Preconditioned GMRES on products that others compute. Each member of a team has its own entries of the vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .arrays import Array
from .team import Team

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
    team: Team
    apply: Product
    precondition: Product
    rhs: Array
    weight: Array  # of each row, such that a residual's Euclidean norm is about the estimator's
    stress: tuple[Product, Product] = (np.asarray, np.asarray)  # a map of residuals before that, and its inverse


def solve(linear: Linear, guess: Array, tolerance: float, gain: float, watch: Watch) -> Solution:
    """The residual must fall to `tolerance` times the right-hand side, or to `gain` times that of the guess."""
    team, weight, (stressed, relaxed) = linear.team, linear.weight, linear.stress
    rhs = weight * stressed(linear.rhs)
    norm, count, has_guess = team.sum(np.array([rhs @ rhs, len(rhs), guess.any()]))
    if (norm := float(np.sqrt(norm))) == 0:
        return Solution(0 * rhs, 0, 0.0, 0.0)
    if not np.isfinite(norm):
        raise SolveFailed("the right-hand side is not finite")

    def precondition(weighted: Array) -> Array:
        return linear.precondition(relaxed(weighted / weight))

    def apply(unknowns: Array) -> Array:
        return weight * stressed(linear.apply(unknowns))

    def round_off(unknowns: Array) -> float:
        """Over long times the temperature is large beside its variation, and its last bits bound the residual."""
        return 10 * float(np.finfo(float).eps) * team.norm(apply(unknowns * np.cos(np.arange(len(rhs)) ** 2.0)))

    def counted(left: float) -> None:
        history.append(left / norm)
        watch(len(history), history[-1])

    unknowns, residual, history = guess, rhs - (apply(guess) if has_guess else 0), list[float]()
    if (first := (after := team.norm(residual)) / norm) > 1:
        unknowns, residual, after = 0 * guess, rhs, norm
    tolerance = max(tolerance, gain * min(first, 1))
    cycle = _Cycle(team, apply, precondition, counted, 0.9 * tolerance * norm, int(np.clip(1e8 // count, 50, 500)))
    while (before := after) > tolerance * norm:
        correction, image = cycle.corrected(residual, before)
        unknowns = unknowns + correction
        # Only a fine tolerance can tell the round-off of these sums.
        residual = residual - image if tolerance > 1e-6 else rhs - apply(unknowns)
        after = team.norm(residual)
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

    SciPy's cannot sum its inner products over a team.
    """

    team: Team
    apply: Product
    precondition: Product
    counted: Callable[[float], None]
    enough: float
    most: int

    def corrected(self, residual: Array, norm: float) -> tuple[Array, Array]:
        """A correction, and its image."""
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
        """Its shares in the basis and in one more vector, and that. Gram and Schmidt's way twice takes two sums."""
        shares = self.team.sum(basis @ vector)
        vector = vector - shares @ basis
        more, (square,) = np.split(self.team.sum(np.append(basis @ vector, vector @ vector)), [-1])
        height = np.sqrt(max(square - more @ more, 0))
        return np.append(shares + more, height), (vector - more @ basis) / (height or 1)


def conjugate_gradients(team: Team, apply: Product, diagonal: Array, rhs: Array, guess: Array) -> Array:
    """For a mass matrix, to round-off."""
    unknowns, residual, enough = guess, rhs - apply(guess), 1e-15 * team.norm(rhs)
    direction, last = 0 * rhs, np.inf
    for _ in range(100):
        square, scaled = team.sum(np.array([residual @ residual, residual @ (residual / diagonal)]))
        if square <= enough**2:
            break
        direction, last = residual / diagonal + scaled / last * direction, scaled
        step = scaled / team.dot(direction, image := apply(direction))
        unknowns, residual = unknowns + step * direction, residual - step * image
    return unknowns
