"""Fixed temperatures, convection, radiation and steady states: both boundary integral equations at once.

    W u + (½ + N) φ - inflow(u) = -M₁U₀    tested where u is free
    V φ - (½ + K) u             = -M₀U₀    tested everywhere

u is continuous in space, and φ is broken. The form is coercive on any mesh (Costabel, 1990).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from . import operators, preconditioners, solver
from .arrays import Array
from .conditions import Conditions, Exchange
from .equation import Equation
from .fast.assembly import FastOperator, assemble
from .fast.rows import Side
from .initial.potential import tested_initial
from .mesh import Mesh
from .preconditioners import PRECONDITIONER_DIGITS
from .solver import Product, SolveFailed, Watch
from .space import Shapes, Space, continuous_space
from .system import GAIN, REFERENCE_GAIN

MAX_NEWTON_STEPS = 60
_NEWTON_GAIN = 0.02  # of one linear solve, while radiation is far from linear


@dataclass(frozen=True, kw_only=True)
class MixedEquation(Equation):
    fixed: Array  # (facet,) whether its temperature is given
    floating: Array  # (facet,) the number of the bounded region that it encloses, if nothing is fixed there; else -1
    open_ended: bool  # whether the temperature far away is unknown too, as in a steady plane exterior
    zero: float  # the absolute temperature at u = 0

    def operators(self, mesh: Mesh, part: slice) -> tuple[FastOperator, ...]:
        """W, V, K and N. If every temperature is fixed, W only preconditions, and N is not needed."""
        free, plain = not self.fixed.all(), Side(mesh, self.shapes)
        wanted = [
            (operators.hypersingular, plain._replace(jumps=self.jumps), self.digits if free else PRECONDITIONER_DIGITS),
            (operators.single_layer, plain, self.digits),
            (operators.double_layer, plain, self.digits),
            (operators.transposed_double_layer, plain, self.digits),
        ]
        return tuple(assemble(operator, mesh[part], side, digits) for operator, side, digits in wanted[: 3 + free])

    def right_hand_side(self, mesh: Mesh, part: slice, flux: Array) -> Array:
        """-M₁U₀. The data need no operator."""
        if self.fixed.all():
            return 0 * flux[part]
        return super().right_hand_side(mesh, part, 0 * flux)

    def initial_trace(self, mesh: Mesh) -> Array:
        """M₀U₀ against the shape functions."""
        if self.initial is None:
            return np.zeros((len(mesh), *self.shapes.sizes))
        return tested_initial(self.initial, mesh, self.shapes, self.digits, of_flux=False)

    def fixed_nodes(self, space: Space) -> Array:
        """Whether each of the space's nodes has a say on an element of fixed temperature."""
        mesh = space.mesh
        on_fixed = np.repeat(self.fixed[mesh.forest.facet[mesh.simplex]], np.prod(space.shapes.sizes))
        return abs(space.spread).T @ on_fixed > 0

    def unknowns(self, space: Space) -> int:
        return int((~self.fixed_nodes(space)).sum()) + space.spread.shape[0]


class State(NamedTuple):
    u: Array  # broken
    flux: Array
    far: float = 0.0  # the temperature far away

    def raised(self, shapes: Shapes, richer: Shapes) -> "State":
        return State(shapes.raised(self.u, richer), shapes.raised(self.flux, richer), self.far)


@dataclass(frozen=True)
class MixedSystem:
    """One mesh's Galerkin system, solved at the degrees of its operators or at lower ones."""

    equation: MixedEquation
    mesh: Mesh
    products: list[Product]  # W, V, K and maybe N
    conditions: Conditions
    tested: Array  # -M₁U₀
    trace: Array  # M₀U₀, tested
    watch: Watch

    @cached_property
    def exchange(self) -> Exchange:
        return Exchange(self.mesh, self.equation.shapes, self.conditions, self.equation.zero)

    def solved(self, space: Space, guess: State | None) -> tuple[State, int, float]:
        """Also the iterations, and the relative residual."""
        gain = 0.0 if space.shapes == self.equation.shapes else GAIN / 10 if guess is None else GAIN
        return _Galerkin(self, space).solved(guess, gain)

    def reference(self, shapes: Shapes, state: State) -> tuple[State, Array]:
        """The solution at the equation's degrees, from the one at lower `shapes`; and the *defect* of that one.

        The defect is by how much the temperature that the potentials give on the boundary differs from u.
        """
        richer, state = self.equation.shapes, state.raised(shapes, self.equation.shapes)
        v, k = self.products[1:3]
        tested = v(state.flux) - k(state.u) + richer.tested(self.mesh, state.far - state.u / 2) + self.trace
        galerkin = _Galerkin(self, continuous_space(self.mesh, richer, self.equation.jumps))
        return galerkin.solved(state, REFERENCE_GAIN)[0], richer.untested(self.mesh, tested)

    def energy(self, shapes: Shapes, state: State) -> float:
        """⟨W u, u⟩ + ⟨V φ, φ⟩. Where u is fixed everywhere, only the flux has any."""
        (u, flux, _), (w, v) = state.raised(shapes, self.equation.shapes), self.products[:2]
        return float(np.vdot(v(flux), flux) + (0 if self.equation.fixed.all() else np.vdot(w(u), u)))


@dataclass
class _Galerkin:
    """The system on one space. A vector holds u at the free nodes, then φ, then the far temperature if unknown."""

    system: MixedSystem
    whole: Space  # with the fixed nodes too
    slope: Array = field(init=False)  # of the exchange, at its nodes
    _last: tuple[Array, Array] | None = None  # a flux and (½ + N) of it, which the preconditioner leaves

    def __post_init__(self) -> None:
        system, whole = self.system, self.whole
        self.equation, self.mesh, self.shapes = system.equation, system.mesh, whole.shapes
        self.w, self.v, self.k, *self.n = (self.shapes.restricted(p, self.equation.shapes) for p in system.products)
        fixed = self.equation.fixed_nodes(whole)
        self.free, self.given = whole.only(~fixed), self._given(whole.only(fixed))
        self.ones = self.shapes.tested(self.mesh, np.ones(self.given.shape))

    def _given(self, fixed: Space) -> Array:
        """The continuous function that is nearest to g where the temperature is fixed, and zero at the free nodes."""
        mesh, richer = self.mesh, self.equation.shapes
        mass = fixed.mass_on(self.equation.fixed[mesh.forest.facet[mesh.simplex]])
        tested = self.shapes.lowered(richer.tested(mesh, self.system.conditions.temperature), richer)
        if not tested.any():
            return tested
        # A norm does not see the smallest elements, so the iteration runs to round-off.
        start, scale = (
            self.shapes.untested(mesh, tested).ravel()[fixed.position],
            sparse.diags_array(1 / mass.diagonal()),
        )
        return fixed.broken(cg(mass, fixed.gather(tested), start, rtol=1e-15, maxiter=100, M=scale)[0])

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        u, flux, far = np.split(vector, np.cumsum([self.free.dofs, self.given.size]))
        return u, flux.reshape(self.given.shape), far

    def _exchanged(self, values: Array) -> Array:
        return self.shapes.lowered(self.system.exchange.tested(values), self.equation.shapes)

    def _passed_on(self, flux: Array) -> Array:
        """(½ + N) φ, at the free nodes."""
        if self._last is None or not np.array_equal(self._last[0], flux):
            self._last = flux, self.free.gather(self.n[0](flux) + self.shapes.tested(self.mesh, flux / 2))
        return self._last[1]

    def _of_temperature(self, u: Array) -> Array:
        """The matrix's columns for a broken u."""
        first, second = np.zeros(self.free.dofs), 0 * u
        if u.any():
            second = -self.k(u) - self.shapes.tested(self.mesh, u / 2)
        if u.any() and self.free.dofs:
            at_nodes = self.system.exchange.at_nodes(self.shapes.raised(u, self.equation.shapes))
            first = self.free.gather(self.w(u) + self._exchanged(self.slope * at_nodes))
        return np.concatenate([first, second.ravel(), np.zeros(int(self.equation.open_ended))])

    def _apply(self, vector: Array) -> Array:
        u, flux, far = self._split(vector)
        first = self._passed_on(flux) if self.free.dofs else u
        second = self.v(flux) + far.sum() * self.ones
        net = np.full(len(far), np.vdot(self.ones, flux))
        return np.concatenate([first, second.ravel(), net]) + self._of_temperature(self.free.broken(u))

    def _linearised(self, u: Array, cold: bool) -> solver.Linear:
        """About a broken u."""
        system, mesh, richer = self.system, self.mesh, self.equation.shapes
        inflow = system.tested + richer.tested(mesh, system.conditions.flux)
        total = max(float(inflow.sum()), 0.0) if cold else None
        intercept, self.slope = system.exchange.linearised(self.shapes.raised(u, richer), total)
        inflow = inflow + system.exchange.tested(intercept)
        rows = self.free.gather(self.shapes.lowered(inflow, richer)), -self.shapes.lowered(system.trace, richer).ravel()
        rhs = np.concatenate([*rows, np.zeros(int(self.equation.open_ended))]) - self._of_temperature(self.given)

        slopes, sizes = system.exchange.means(self.slope), np.minimum(mesh.diameters, np.sqrt(mesh.durations))
        of_temperature = (sizes / (1 + slopes * sizes))[self.free.elements] / self.free.mass.diagonal()
        local = np.kron(self.shapes.time.mass.diagonal(), self.shapes.space.mass.diagonal())
        of_flux = 1 / np.outer(sizes * mesh.measures, local).ravel()
        of_net = np.full(int(self.equation.open_ended), 1 / mesh.breaks[-1])
        weight = np.sqrt(np.concatenate([of_temperature, of_flux, of_net]))
        return solver.Linear(self._apply, self._preconditioner(slopes), rhs, weight)

    @cached_property
    def _inverse_single_layer(self) -> tuple[Product, Array]:
        """And its value for the constant."""
        inverse = preconditioners.inverse_single_layer(self.whole, self.w)
        return inverse, inverse(self.ones) if self.equation.open_ended else self.ones

    def _preconditioner(self, slopes: Array) -> Product:
        """Upper triangular: the flux from its own equation, and then u from the Schur complement."""
        of_flux, constant = self._inverse_single_layer
        if self.free.dofs:
            regions = self.equation.floating[self.mesh.forest.facet]
            of_temperature = preconditioners.inverse_steklov_poincare(self.free, self.v, slopes, regions)

        def precondition(residual: Array) -> Array:
            first, second, net = self._split(residual)
            flux = of_flux(second)
            far = (np.vdot(self.ones, flux) - net) / np.vdot(self.ones, constant)
            flux = flux - far.sum() * constant
            u = of_temperature(first - self._passed_on(flux)) if self.free.dofs else first
            return np.concatenate([u, flux.ravel(), far])

        return precondition

    def solved(self, guess: State | None, gain: float) -> tuple[State, int, float]:
        """By Newton's method, which needs one step unless the body radiates."""
        radiates, far = self.system.exchange.radiates, np.zeros(int(self.equation.open_ended))
        start = guess or State(0 * self.given, 0 * self.given)
        vector = np.concatenate([start.u.ravel()[self.free.position], start.flux.ravel(), far + start.far])
        tolerance, iterations = 10 ** -min(self.equation.digits + 0.5, 10), 0
        for step in range(MAX_NEWTON_STEPS):
            linear = self._linearised(self.given + self.free.broken(self._split(vector)[0]), not step and not guess)
            found = solver.solve(
                linear, vector, tolerance, max(gain, _NEWTON_GAIN) if radiates else gain,
                lambda count, residual: self.system.watch(iterations + count, residual),  # noqa: B023
            )  # fmt: skip
            vector, iterations = found.unknowns, iterations + found.iterations
            if step == 0:
                tolerance = max(tolerance, gain * min(found.first_residual, 1))
            if not radiates or step and found.first_residual <= tolerance or not found.iterations:
                u, flux, far = self._split(vector)
                return State(self.given + self.free.broken(u), flux, float(far.sum())), iterations, found.residual
        raise SolveFailed(
            f"the iteration for the radiation did not converge: after {MAX_NEWTON_STEPS} steps its relative residual "
            f"is {found.first_residual:.1e}, and {tolerance:.1e} was needed"
        )
