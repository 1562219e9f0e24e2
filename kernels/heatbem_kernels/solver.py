"""Preconditioned GMRES on products that others compute."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .arrays import Array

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
    """The residual must fall to `tolerance` times the right-hand side, or to `gain` times that of the guess."""
    weight, (stressed, relaxed) = linear.weight, linear.stress
    rhs = stressed(linear.rhs)
    norm = float(np.linalg.norm(weight * rhs))
    if norm == 0:
        return Solution(0 * rhs, 0, 0.0, 0.0)
    if not np.isfinite(norm):
        raise SolveFailed("the right-hand side is not finite")

    def precondition(weighted: Array) -> Array:
        return linear.precondition(relaxed(weighted / weight))

    def apply(unknowns: Array) -> Array:
        return weight * stressed(linear.apply(unknowns))

    def round_off(unknowns: Array) -> float:
        """Over long times the temperature is large beside its variation, and its last bits bound the residual."""
        return float(10 * np.finfo(float).eps * np.linalg.norm(apply(unknowns * np.cos(np.arange(len(rhs)) ** 2.0))))

    last: list[Array] = []

    def preconditioned(weighted: Array) -> Array:
        last[:] = weighted.copy(), precondition(weighted)
        last.append(apply(last[1]))
        return last[2].copy()

    # From the right, so that GMRES sees the true residual. SciPy ends each cycle by computing it,
    # which leaves the correction and its image in `last`.
    system = LinearOperator((len(rhs),) * 2, preconditioned, dtype=float)
    unknowns, residual, history = guess, weight * rhs - (apply(guess) if guess.any() else 0), list[float]()
    if (first := float(np.linalg.norm(residual)) / norm) > 1:
        unknowns, residual = 0 * guess, weight * rhs
    tolerance = max(tolerance, gain * min(first, 1))
    restart = int(np.clip(1e8 // len(rhs), 50, 500))

    def count(share: float) -> None:
        history.append(share)
        watch(len(history), float(share * before / norm))

    while np.linalg.norm(residual) > tolerance * norm:
        before = np.linalg.norm(residual)
        result = gmres(system, residual, rtol=0, atol=0.9 * tolerance * norm, restart=restart, maxiter=1,
                       callback=count, callback_type="pr_norm")[0]  # fmt: skip
        if not np.array_equal(last[0], result):
            preconditioned(result)
        unknowns = unknowns + last[1]
        # Only a fine tolerance can tell the round-off of that sum.
        residual = residual - last[2] if tolerance > 1e-6 else weight * rhs - apply(unknowns)
        after = np.linalg.norm(residual)
        if after <= tolerance * norm or not after < 0.1 * before and after < min(round_off(unknowns), 1e-3 * norm):
            break
        if len(history) >= MAX_ITERATIONS or not after < 0.9 * before:
            raise SolveFailed(
                f"GMRES stopped at a relative residual of {after / norm:.1e} after {len(history)} iterations; "
                f"{tolerance:.1e} was needed"
            )
    return Solution(unknowns, len(history), float(np.linalg.norm(residual)) / norm, first)
