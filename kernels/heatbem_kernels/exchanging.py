"""One body whose every flux follows from its temperature. The first boundary integral equation is then enough:

    W u - (½ - N) φ = -(M₁U₀ + ∂P/∂n),    φ = inflow(u), projected

An iteration takes two products in place of six, and far fewer are needed. The form is W and a term of lower order. It
is not known to be coercive, so as with a given flux, it is the reference solution that vouches for it.
"""

from dataclasses import dataclass

import numpy as np

from . import preconditioners, solver
from .arrays import Array
from .mixed import MixedSystem, State, newton
from .space import Jumps, Shapes, Space, continuous_space
from .system import REFERENCE_GAIN, needed_gain


@dataclass(frozen=True)
class ExchangingSystem(MixedSystem):
    """Its products are W, a coarse V, and N."""

    def solved(self, space: Space, guess: State | None) -> tuple[State, int, float]:
        gain = needed_gain(space.shapes, self.equation.shapes, self.equation.digits, guess is not None)
        return self._solved(space, guess, gain)

    def reference(self, shapes: Shapes, state: State, iterations: int) -> tuple[State, Array]:
        """The defect is the temperature that the error of the flux makes."""
        richer, state = self.equation.shapes, state.raised(shapes, self.equation.shapes)
        better = self._solved(continuous_space(self.mesh, richer, Jumps.ALL), state, REFERENCE_GAIN)[0]
        return better, richer.untested(self.mesh, self.products[1](state.flux - better.flux))

    def _solved(self, space: Space, guess: State | None, gain: float) -> tuple[State, int, float]:
        mesh, shapes, richer, exchange = self.mesh, space.shapes, self.equation.shapes, self.exchange
        w, v, n = (shapes.restricted(product, richer) for product in self.products)
        given, sizes = richer.tested(mesh, self.conditions.flux), np.minimum(mesh.diameters, mesh.depths)

        def projected(tested: Array) -> Array:
            return shapes.untested(mesh, shapes.lowered(tested, richer))

        def passed_in(flux: Array) -> Array:
            return shapes.tested(mesh, flux / 2) - n(flux)

        def lost(u: Array, slope: Array) -> Array:
            return projected(exchange.tested(slope * exchange.at_nodes(shapes.raised(u, richer))))

        def linearised(unknowns: Array, cold: bool) -> solver.Linear:
            total = max(float((self.tested + given).sum()), 0.0) if cold else None
            intercept, slope = exchange.linearised(shapes.raised(space.broken(unknowns), richer), total)
            rhs = shapes.lowered(self.tested, richer) + passed_in(projected(given + exchange.tested(intercept)))
            slopes = exchange.means(slope)
            slow, stress = preconditioners.slow_modes(space, self.equation.fixed, slopes)
            fast = preconditioners.inverse_steklov_poincare(space, v, slopes)

            def apply(unknowns: Array) -> Array:
                u = space.broken(unknowns)
                flux = lost(u, slope)
                return space.gather(w(u - self.equation.levels(mesh, u)) + (passed_in(flux) if flux.any() else 0))

            weight = np.sqrt((sizes / (1 + slopes * sizes))[space.elements] / space.mass.diagonal())
            return solver.Linear(apply, lambda rest: slow(rest) + 2 * fast(rest), space.gather(rhs), weight, stress)

        start = guess.u.ravel()[space.position] if guess else np.zeros(space.dofs)
        unknowns, iterations, residual = newton(self, linearised, start, guess is None, gain)
        u = space.broken(unknowns)
        intercept, slope = exchange.linearised(shapes.raised(u, richer), None)
        return State(u, projected(given + exchange.tested(intercept)) - lost(u, slope)), iterations, residual
