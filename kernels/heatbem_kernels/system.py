"""One mesh's Galerkin system, solved at the degrees of its operator or at lower ones."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import solver
from .arrays import Array
from .equation import Equation
from .mesh import Mesh
from .solver import Product
from .space import Shapes, Space, continuous_space

_REFERENCE_GAIN = 0.01  # of the solution's residual: the reference serves only to tell their difference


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

    def solved(self, space: Space, guess: Array | None, tolerance: float, gain: float = 0.0) -> Solved:
        """To a residual of `tolerance` times the right-hand side, or of `gain` times the broken `guess`'s."""
        shapes, richer, lifting = space.shapes, self.equation.shapes, self.equation.lifting(space)

        def restricted(product: Product) -> Product:
            return lambda x: shapes.lowered(product(shapes.raised(x, richer)), richer)

        w, v = restricted(self.w), restricted(self.v)
        of_lifting = w(lifting) if lifting.any() else lifting
        rhs = space.gather(shapes.lowered(self.tested, richer) - of_lifting)
        start = 0 * rhs if guess is None else (guess - lifting).ravel()[space.position]
        unknowns, iterations, residual = solver.solve(space, w, v, rhs, start, tolerance, gain)
        squares = float(unknowns @ rhs), float(np.vdot(of_lifting, lifting))
        return Solved(lifting + space.broken(unknowns), iterations, residual, *squares)

    def reference(self, mesh: Mesh, shapes: Shapes, u: Array) -> Array:
        """The solution at the equation's degrees, from the one at lower `shapes`."""
        richer, tolerance = self.equation.shapes, 10 ** -min(self.equation.digits + 0.5, 10)
        return self.solved(continuous_space(mesh, richer, self.equation.jumps), shapes.raised(u, richer), tolerance, _REFERENCE_GAIN).u
