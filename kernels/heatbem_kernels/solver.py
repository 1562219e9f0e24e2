"""The Galerkin system: preconditioned GMRES on products that others compute."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from . import simplices
from .arrays import Array, distinct
from .geometry.surface import components
from .space import Jumps, Space

Product = Callable[[Array], Array]
"""From a broken function to its image's integrals against the shape functions."""

Watch = Callable[[int, float], None]
"""Is told each iteration's number and relative residual."""

PRECONDITIONER_DIGITS = 2.0
MAX_ITERATIONS = 1500


class SolveFailed(ArithmeticError):
    """The iteration did not reach its tolerance."""


class Solution(NamedTuple):
    unknowns: Array
    iterations: int
    residual: float  # the true one, relative to the right-hand side


def solve(
    space: Space, w: Product, v: Product, rhs: Array, guess: Array, tolerance: float, gain: float, watch: Watch
) -> Solution:
    """Solve W u = rhs, with the single-layer operator `v` as an inverse of opposite order.

    The residual must fall to `tolerance` times the right-hand side, or to `gain` times that of the guess.
    Residuals are weighted so that their Euclidean norm is ‖h^½ r‖, the estimator's norm: small elements
    then count as they do in the error.
    """
    mesh = space.mesh
    sizes = np.minimum(mesh.diameters, np.sqrt(mesh.durations))[space.position // np.prod(space.shapes.sizes)]
    weight = np.sqrt(sizes / space.mass.diagonal())
    norm = float(np.linalg.norm(weight * rhs))
    if norm == 0:
        return Solution(0 * rhs, 0, 0.0)
    if not np.isfinite(norm):
        raise SolveFailed("the right-hand side is not finite")
    inverse_mass, storage = _inverse_mass(space.mass), _heat_storage(space)

    def precondition(weighted: Array) -> Array:
        residual = weighted / weight
        return 4 * inverse_mass(space.gather(v(space.broken(inverse_mass(residual))))) + storage(residual)

    def apply(unknowns: Array) -> Array:
        return weight * space.gather(w(space.broken(unknowns)))

    def round_off(unknowns: Array) -> float:
        """Over long times the temperature is large beside its variation, and its last bits bound the residual."""
        return float(10 * np.finfo(float).eps * np.linalg.norm(apply(unknowns * np.cos(np.arange(len(rhs)) ** 2.0))))

    last: list[Array] = []

    def preconditioned(weighted: Array) -> Array:
        last[:] = weighted.copy(), precondition(weighted)
        return apply(last[1])

    # From the right, so that GMRES sees the true residual. SciPy ends each cycle by computing it,
    # which leaves the correction in `last`.
    system = LinearOperator((space.dofs,) * 2, preconditioned, dtype=float)
    unknowns, residual, history = guess, weight * rhs - (apply(guess) if guess.any() else 0), list[float]()
    if np.linalg.norm(residual) > norm:
        unknowns, residual = 0 * guess, weight * rhs
    tolerance = max(tolerance, gain * float(np.linalg.norm(residual)) / norm)
    restart = int(np.clip(1e8 // space.dofs, 50, 500))

    def count(share: float) -> None:
        history.append(share)
        watch(len(history), float(share * before / norm))

    while np.linalg.norm(residual) > tolerance * norm:
        before = np.linalg.norm(residual)
        result = gmres(system, residual, rtol=0, atol=0.9 * tolerance * norm, restart=restart, maxiter=1,
                       callback=count, callback_type="pr_norm")[0]  # fmt: skip
        unknowns = unknowns + (last[1] if np.array_equal(last[0], result) else precondition(result))
        residual = weight * rhs - apply(unknowns)
        after = np.linalg.norm(residual)
        if after <= tolerance * norm or not after < 0.1 * before and after < min(round_off(unknowns), 1e-3 * norm):
            break
        if len(history) >= MAX_ITERATIONS or not after < 0.9 * before:
            raise SolveFailed(
                f"GMRES stopped at a relative residual of {after / norm:.1e} after {len(history)} iterations; "
                f"{tolerance:.1e} was needed"
            )
    return Solution(unknowns, len(history), float(np.linalg.norm(residual)) / norm)


def _inverse_mass(mass: sparse.csr_array) -> Callable[[Array], Array]:
    """A fixed polynomial in the mass matrix, close to its inverse: Chebyshev's iteration."""
    scale = 1 / mass.diagonal()
    vector = np.cos(np.arange(len(scale)) * 0.1) + 1.5
    for _ in range(12):
        vector = scale * (mass @ vector)
        vector /= np.linalg.norm(vector)
    high = 1.25 * (vector @ (mass @ vector)) / (vector @ (vector / scale))
    centre, radius = 0.53 * high, 0.47 * high

    def inverse(residual: Array) -> Array:
        step = scale * residual / centre
        total, ratio = step, radius / centre
        for _ in range(5):
            residual = residual - mass @ step
            following = 1 / (2 * centre / radius - ratio)
            step = following * ratio * step + 2 * following / radius * scale * residual
            total, ratio = total + step, following
        return total

    return inverse


def _heat_storage(space: Space) -> Callable[[Array], Array]:
    """The inverse of W on functions of time alone, over long times: there W is ∂_t times the enclosed volume.

    V misses this mode, once for each closed surface, and long runs would need many iterations for it.
    """
    mesh, time = space.mesh, space.shapes.time
    forest, roots = mesh.forest, mesh.forest.parent < 0
    body = components(len(forest.vertices), forest.simplices, np.roll(forest.simplices, 1, axis=1))[
        forest.simplices[:, 0]
    ]
    volumes = abs(np.bincount(body[roots], simplices.cone_volumes(forest.vertices[forest.simplices[roots]])))

    element, node = np.divmod(space.position // space.shapes.space.size, time.size)
    times = mesh.times[element, 0] + mesh.durations[element] * time.nodes[node, 0]
    order = np.argsort(body[mesh.simplex[element]], kind="stable")
    spreads, matrices = [], []
    for number in distinct(body):
        mine = np.flatnonzero(body[mesh.simplex] == number)
        mine = mine[np.lexsort((mesh.level[mine], mesh.instants[mine, 0]))]
        reach = np.maximum.accumulate(mesh.instants[mine, 1])
        spans = mesh.times[mine[np.concatenate([[True], reach[1:] > reach[:-1]])]]  # the longest at each time
        inside = body[mesh.simplex[element]] == number
        span = np.searchsorted(spans[:, 0], mesh.times[element[inside], 0], side="right") - 1
        values = time(((times[inside] - spans[span, 0]) / np.diff(spans)[span, 0])[:, None])
        numbers = np.arange(len(spans))[:, None] * (time.degree + bool(space.jumps)) + np.arange(time.size)
        spread = sparse.csr_array((values.ravel(), numbers[span].ravel(), np.arange(len(span) + 1) * time.size),
                                  shape=(len(span), numbers.max() + 1))  # fmt: skip
        rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None, :])
        entries = np.tile((time.mass @ time.derivatives[1]).ravel(), len(spans))
        derivative = sparse.csc_array((entries, (rows.ravel(), columns.ravel())))
        if space.jumps:  # each is tested with the value after it
            after = 1.0 * (np.arange(numbers.size) % time.size == 0)
            derivative += sparse.diags_array([after, -after[1:]], offsets=[0, -1])
        free = slice(int(space.jumps != Jumps.ALL), None)
        spreads.append(spread[:, free])
        matrices.append(volumes[number] * derivative[free, free])
    spread = sparse.csr_array(sparse.block_diag(spreads))[np.argsort(order)]
    factors = splu(sparse.block_diag(matrices, format="csc"))
    return lambda residual: spread @ factors.solve(spread.T @ residual)
