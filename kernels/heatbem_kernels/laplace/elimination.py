"""The solution of one frequency's dense system, on two levels.

The unknowns of the lower degrees are eliminated by an LU factorisation, which takes a tenth of the work of one for all
unknowns, or less. GMRES then finds those of the top degree. They act over short distances, so the matrix's own blocks
on a few patches of the surface are a good preconditioner.
"""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres

from ..numerics.arrays import Array
from ..solvers.gmres import SolveFailed
from .unknowns import Unknowns

_MOST_IN_A_PATCH = 640  # unknowns
_RESTART, _CYCLES = 150, 3
_LEAST_TOLERANCE = 1000  # times the precision of the matrix


class _Factors:
    """The LU factors of a block on the diagonal, which is first scaled so that its own diagonal is one."""

    def __init__(self, block: Array, scale: Array):
        scaled, self.scale = block * scale, scale[:, None]
        scaled *= self.scale
        # LAPACK reads the transpose without a copy.
        self.factors = linalg.lu_factor(scaled.T, overwrite_a=True, check_finite=False)

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        return self.scale * linalg.lu_solve(self.factors, self.scale * loads, int(not transposed), check_finite=False)


def _patches(places: Array, members: Array) -> list[Array]:
    """Halve a set of unknowns across its longest side, until all parts are small.

    So the two sides of a thin wall stay together.
    """
    if len(members) <= _MOST_IN_A_PATCH:
        return [np.sort(members)]
    order = np.argsort(places[members, np.ptp(places[members], axis=0).argmax()], kind="stable")
    return [patch for half in np.array_split(members[order], 2) for patch in _patches(places, half)]


class Eliminated:
    """A matrix whose lower degrees are eliminated. Vectors are (unknown, load), and have any precision."""

    def __init__(self, matrix: Array, unknowns: Unknowns, digits: float):
        self.low, self.top, count = slice(unknowns.lower), unknowns.top, unknowns.count
        self.matrix, sizes = matrix[:count, :count], abs(matrix.diagonal()[:count])
        self.scale = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
        # The top degree adds less than a third to the solution, so this leaves less error than the integrals have.
        self.tolerance = max(10.0 ** (1 - digits), _LEAST_TOLERANCE * float(np.finfo(matrix.dtype).eps))
        self.iterations = 0
        self._lower = _Factors(self.matrix[self.low, self.low], self.scale[self.low])
        self._patches = [
            (patch, _Factors(self.matrix[np.ix_(patch, patch)], self.scale[patch]))
            for patch in _patches(unknowns.places, np.arange(count))
        ]

    def _own(self, vectors: Array) -> Array:
        return vectors.astype(self.matrix.dtype)

    def of_lower_degree(self, loads: Array) -> Array:
        """Return the solution in which the unknowns of the top degree are zero."""
        found = np.zeros(loads.shape, self.matrix.dtype)
        found[self.low] = self._lower.solve(self._own(loads[self.low]))
        return found

    def extended(self, top: Array) -> Array:
        """Return the vectors with these unknowns of the top degree, which satisfy the equations of the lower ones."""
        return np.vstack([-self._lower.solve(self.matrix[self.low, self.top] @ self._own(top)), self._own(top)])

    def effects(self, functionals: Array) -> Array:
        """Return (functional, unknown of the top degree): the value of each functional on such a vector."""
        adjoints = self._lower.solve(self._own(functionals[:, self.low].T), transposed=True)
        return functionals[:, self.top] - adjoints.T @ self.matrix[self.low, self.top]

    def _on_patches(self, residuals: Array) -> Array:
        """Return the unknowns of the top degree with which each patch on its own removes these residuals."""
        found = np.zeros((len(self.matrix), residuals.shape[1]), self.matrix.dtype)
        found[self.top] = residuals
        for patch, factors in self._patches:
            found[patch] = factors.solve(found[patch])
        return found[self.top]

    def solve(self, loads: Array) -> Array:
        """Solve for all loads in one iteration, in which each has the same weight."""
        lower, scale = self.of_lower_degree(loads), self.scale[self.top, None]
        left = scale * (loads[self.top] - self.matrix[self.top, self.low] @ lower[self.low])
        if not np.isfinite(norms := np.linalg.norm(left, axis=0)).all():
            raise SolveFailed("the solution is not finite")

        def preconditioned(flat: Array) -> Array:
            return self.extended(self._on_patches(flat.reshape(left.shape) / scale))

        def product(flat: Array) -> Array:
            self.iterations += 1
            return (scale * (self.matrix[self.top] @ preconditioned(flat))).ravel()

        operator, right = LinearOperator((left.size,) * 2, product, dtype=left.dtype), left / np.where(norms, norms, 1)
        found, has_failed = gmres(operator, right.ravel(), rtol=self.tolerance, restart=_RESTART, maxiter=_CYCLES)
        if has_failed:
            raise SolveFailed(f"GMRES did not converge in {self.iterations} iterations")
        return lower + preconditioned(found) * norms
