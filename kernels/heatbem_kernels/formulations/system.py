"""One mesh's Galerkin system for a given flux, solved at the degrees of its operator or at lower ones."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes, Space, continuous_space
from ..factors import residual_share
from ..numerics.arrays import Array
from ..solvers import gmres, preconditioners
from ..solvers.gmres import Product, Watch
from .equation import Equation

# With a reference, each solve need only gain on its guess: what the first leaves over shows in their difference.
REFERENCE_GAIN = 0.02


def needed_gain(shapes: Shapes, richer: Shapes, digits: float, has_guess: bool) -> float:
    """Return the factor by which a solve at these `shapes` must lower its residual, with operators at `richer` ones."""
    return 0.0 if shapes == richer else max(2 * 10**-digits, 1e-5, has_guess * max(1e-3, 10 ** (1.5 - digits)))


class Solved(NamedTuple):
    u: Array  # broken
    iterations: int
    residual: float
    squared_change: float  # in the energy norm, of u less its start
    squared_start: float


@dataclass(frozen=True)
class System:
    equation: Equation
    w: Product
    v: Product
    tested: Array  # the right-hand side against the equation's shape functions
    watch: Watch

    def solved(self, space: Space, guess: Array | None) -> Solved:
        """Return the Galerkin solution on a space, starting from a broken `guess`."""
        gain = needed_gain(space.shapes, self.equation.shapes, self.equation.digits, guess is not None)
        return self._solved(space, guess, gain)

    def reference(self, mesh: Mesh, shapes: Shapes, u: Array) -> Array:
        """Return the solution at the equation's degrees, from the one at lower `shapes`."""
        space = continuous_space(mesh, self.equation.shapes, self.equation.jumps)
        return self._solved(space, shapes.raised(u, space.shapes), REFERENCE_GAIN).u

    def _solved(self, space: Space, guess: Array | None, gain: float) -> Solved:
        equation, shapes = self.equation, space.shapes
        w, v = (shapes.restricted(product, equation.shapes) for product in (self.w, self.v))
        lifting = equation.lifting(space)
        of_lifting = w(lifting) if lifting.any() else lifting
        rhs = space.gather(shapes.lowered(self.tested, equation.shapes) - of_lifting)
        start = 0 * rhs if guess is None else space.picked(guess - lifting)
        tolerance = residual_share(equation.digits)
        # The residual's norm is ‖h^½ r‖, the estimator's: small elements then count as they do in the error.
        sizes = np.minimum(space.mesh.diameters, np.sqrt(space.mesh.durations))[space.elements]
        linear = gmres.Linear(
            lambda unknowns: space.gather(w(space.broken(unknowns))),
            preconditioners.inverse_hypersingular(space, v),
            rhs,
            np.sqrt(sizes / space.mass.diagonal),
        )
        unknowns, iterations, residual, _ = gmres.solve(linear, start, tolerance, gain, self.watch)
        squares = float(unknowns @ rhs), float(np.vdot(of_lifting, lifting))
        return Solved(lifting + space.broken(unknowns), iterations, residual, *squares)
