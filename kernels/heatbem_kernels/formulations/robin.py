"""One body whose every flux follows from its temperature: φ = inflow(u), projected. One equation is then enough:

    W u - (½ - N) φ = -(M₁U₀ + ∂P/∂n)    of the first kind
    (½ + K) u - V φ = M₀U₀ + P           of the second, which is well conditioned around a rod

An iteration takes a third of the products, and far fewer are needed. Neither form is known to be coercive; it is the
reference solution that vouches for the result.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..discretisation.space import Jumps, Shapes, Space, continuous_space
from ..numerics.arrays import Array
from ..solvers import gmres, preconditioners
from ..solvers.gmres import Product
from ..solvers.walls import inverse_wall
from .mixed import MixedSystem, State, newton
from .system import REFERENCE_GAIN, needed_gain


class _Exchanging(MixedSystem, ABC):
    @property
    @abstractmethod
    def single_layer(self) -> Product: ...

    @abstractmethod
    def _linear(self, space: Space, gained: Array, lost: Product, slopes: Array) -> gmres.Linear:
        """Return the linear system for the flux `gained` - `lost`(u), whose mean slope on each element is given."""

    def solved(self, space: Space, guess: State | None) -> tuple[State, int, float]:
        gain = needed_gain(space.shapes, self.equation.shapes, self.equation.digits, guess is not None)
        return self._solved(space, guess, gain)

    def reference(self, shapes: Shapes, state: State, iterations: int) -> tuple[State, Array]:
        """Return the solution at one degree more, and the defect: the temperature that the error of the flux makes."""
        richer, state = self.equation.shapes, state.raised(shapes, self.equation.shapes)
        better = self._solved(continuous_space(self.mesh, richer, Jumps.ALL), state, REFERENCE_GAIN)[0]
        return better, richer.solve_mass(self.mesh, self.single_layer(state.flux - better.flux))

    def _restricted(self, space: Space) -> list[Product]:
        return [_unless_zero(space.shapes.restricted(p, self.equation.shapes)) for p in self.products]

    def _inflow(self, shapes: Shapes, u: Array, cold: bool) -> tuple[Array, Product, Array]:
        """Return the inflow linearised about a broken u, in the form that `_linear` takes."""
        mesh, richer, exchange = self.mesh, self.equation.shapes, self.exchange
        given = richer.apply_mass(mesh, self.conditions.flux)
        total = max(float((self.tested + given).sum()), 0.0) if cold else None
        intercept, slope = exchange.linearised(shapes.raised(u, richer), total)

        def projected(tested: Array) -> Array:
            return shapes.solve_mass(mesh, shapes.lowered(tested, richer))

        def lost(values: Array) -> Array:
            return projected(exchange.tested(slope * exchange.at_nodes(shapes.raised(values, richer))))

        return projected(given + exchange.tested(intercept)), lost, exchange.means(slope)

    def _solved(self, space: Space, guess: State | None, gain: float) -> tuple[State, int, float]:
        def linearised(unknowns: Array, cold: bool) -> gmres.Linear:
            return self._linear(space, *self._inflow(space.shapes, space.broken(unknowns), cold))

        start = space.picked(guess.u) if guess else np.zeros(space.dofs)
        unknowns, iterations, residual = newton(self, linearised, start, space.dofs, guess is None, gain)
        gained, lost, _ = self._inflow(space.shapes, u := space.broken(unknowns), False)
        return State(u, gained - lost(u)), iterations, residual


class FirstKindSystem(_Exchanging):
    """Its products are W, a coarse V, and N."""

    @property
    def single_layer(self) -> Product:
        return self.products[1]

    def _linear(self, space: Space, gained: Array, lost: Product, slopes: Array) -> gmres.Linear:
        mesh, shapes, (w, v, n) = self.mesh, space.shapes, self._restricted(space)
        slow, stress = preconditioners.slow_modes(space, self.equation.fixed, slopes)
        slow, fast = inverse_wall(space, slopes) or slow, preconditioners.inverse_steklov_poincare(space, v, slopes)

        def passed_in(flux: Array) -> Array:
            return shapes.apply_mass(mesh, flux / 2) - n(flux)

        def apply(unknowns: Array) -> Array:
            u = space.broken(unknowns)
            return space.gather(w(u - self.equation.levels(mesh, u)) + passed_in(lost(u)))

        rhs = space.gather(shapes.lowered(self.tested, self.equation.shapes) + passed_in(gained))
        sizes = np.minimum(mesh.diameters, mesh.depths)
        weight = np.sqrt((sizes / (1 + slopes * sizes))[space.elements] / space.mass.diagonal)
        return gmres.Linear(apply, lambda residual: slow(residual) + 2 * fast(residual), rhs, weight, stress)


class SecondKindSystem(_Exchanging):
    """Its products are V and K."""

    @property
    def single_layer(self) -> Product:
        return self.products[0]

    def energy(self, shapes: Shapes, state: State) -> float:
        flux = shapes.raised(state.flux, self.equation.shapes)
        return float(np.vdot(self.single_layer(flux), flux))

    def _linear(self, space: Space, gained: Array, lost: Product, slopes: Array) -> gmres.Linear:
        mesh, shapes, (v, k) = self.mesh, space.shapes, self._restricted(space)

        def apply(unknowns: Array) -> Array:
            u = space.broken(unknowns)
            return space.gather(shapes.apply_mass(mesh, u / 2) + k(u) + v(lost(u)))

        rhs = space.gather(v(gained) + shapes.lowered(self.trace, self.equation.shapes))
        # A row over its mass is a temperature, and those of short elements count as much as any.
        return gmres.Linear(apply, preconditioners.inverse_mass(space.mass), rhs, 1 / space.mass.diagonal)


def _unless_zero(product: Product) -> Product:
    return lambda values: product(values) if values.any() else values
