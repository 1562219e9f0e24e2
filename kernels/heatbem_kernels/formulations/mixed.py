"""Fixed temperatures, exchanges, sources, steady states and several bodies: both boundary integral equations at once.

    Σ k (W u + (½ + N) φ - inflow(u)) = -Σ k (M₁U₀ + ∂P/∂n)    over the bodies; tested where u is free
         V φ - (½ + K) u              = -(M₀U₀ + P)            in each body; tested everywhere

u is continuous in space, also from one body to another that is bonded to it, and φ is broken. The form is coercive on
any mesh (Costabel, 1990). If a conductivity depends on the temperature, W and K act on Kirchhoff's potential of u.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from ..discretisation.exchange import Conditions, Exchange, Laws
from ..discretisation.kirchhoff import Conduction
from ..discretisation.mesh import FOREVER, Mesh
from ..discretisation.space import Jumps, Shapes, Space, continuous_space
from ..factors import residual_share
from ..fast import operators
from ..fast.outline import Discretisation
from ..numerics.arrays import Array
from ..solvers import gmres, preconditioners
from ..solvers.gmres import Product, SolveFailed, Watch
from ..solvers.preconditioners import PRECONDITIONER_DIGITS
from ..solvers.settling import MOST_STEPS, Settling
from ..volume.initial_potential import tested_initial
from .equation import Equation, Layer
from .system import REFERENCE_GAIN, needed_gain

MAX_NEWTON_STEPS = 60
_USUAL = 20  # iterations
_NEWTON_GAIN = 0.02  # of one linear solve, while the problem is far from linear
_LEAST_RATIO = 1e-3  # of a conductivity to its typical value, in a linearised system
# In the plane, the potential of a steady source has a constant that is so many times its variation. That constant says
# nothing of the temperature, and yet it rules the right-hand side's norm.
_LOGARITHM = float(np.log(FOREVER))


class Form(Enum):
    """Which of the two equations are solved. `robin.py` has those that take the flux from the temperature."""

    BOTH = auto()
    FIRST = auto()
    SECOND = auto()


@dataclass(frozen=True)
class MixedEquation:
    bodies: tuple[Equation, ...]  # each in its own time
    fixed: Array  # (facet,) whether its temperature is given
    open_ended: bool  # whether the temperature far away is unknown too, as in a steady plane exterior
    zero: float  # the absolute temperature at u = 0
    form: Form = Form.BOTH
    laws: Laws = Laws()

    @property
    def conduction(self) -> Conduction:
        return Conduction(tuple(body.transform for body in self.bodies))

    @property
    def shapes(self) -> Shapes:
        return self.bodies[0].shapes

    @property
    def digits(self) -> float:
        return self.bodies[0].digits

    def operators(self, mesh: Mesh) -> list[Discretisation]:
        """Return W, V, K and N, or those of them that its form needs, for the mesh of one body.

        If every temperature is fixed, W only preconditions, and N is not needed.
        """
        shapes, digits, is_free = self.shapes, self.digits, not self.fixed.all()
        w = Discretisation(operators.hypersingular, shapes, digits if is_free else PRECONDITIONER_DIGITS, Jumps.ALL)
        v = Discretisation(operators.single_layer, shapes, digits)
        k = Discretisation(operators.double_layer, shapes, digits)
        n = Discretisation(operators.transposed_double_layer, shapes, digits)
        if self.form == Form.SECOND:
            return [v, k]
        if self.form == Form.FIRST:
            return [
                w,
                Discretisation(preconditioners.opposite_of_hypersingular(mesh), shapes, PRECONDITIONER_DIGITS),
                n,
            ]
        return [w, v, k, n] if is_free else [w, v, k]

    @property
    def _has_first_equation(self) -> bool:
        return not self.fixed.all() and self.form != Form.SECOND

    def load_layers(self, body: int, has_flux: bool) -> list[Layer]:
        """Return the layer potentials in one body's right-hand side. That of a flux is on the left-hand side here."""
        return self.bodies[body].load_layers(body, has_flux=False) if self._has_first_equation else []

    def of_volume(self, mesh: Mesh) -> Array:
        """Return (2, element, time, space): M₀U₀ + P and its normal derivative, against the shape functions.

        The derivative still lacks the images of the `load_layers`, which are to be subtracted from it.
        """
        tested = np.zeros((2, len(mesh), *self.shapes.sizes))
        for number, mine, own in mesh.each_body():
            body = self.bodies[number]
            if body.source:
                tested[:, mine] = body.source.tested(own, self.shapes)
            if body.initial and self.form != Form.FIRST:
                tested[0, mine] += tested_initial(body.initial, own, self.shapes, self.digits, of_flux=False)
            if body.initial and self._has_first_equation:
                tested[1, mine] += tested_initial(body.initial, own, self.shapes, self.digits)
        return tested / mesh.diffusivities[:, None, None]

    def levels(self, mesh: Mesh, u: Array) -> Array:
        """Return (element, 1, 1): the level from which the potentials of its body count."""
        if not mesh.is_steady:
            return np.array([body.level for body in self.bodies])[mesh.bodies, None, None]
        weighted = mesh.measures * ~mesh.media.exterior[mesh.bodies] * u.mean(axis=(1, 2))
        sums = [np.bincount(mesh.bodies, own, len(self.bodies)) for own in (weighted, mesh.measures)]
        return (sums[0] / sums[1])[mesh.bodies, None, None]

    def fixed_nodes(self, space: Space) -> Array:
        """Return whether each of the space's nodes has a say on an element of fixed temperature."""
        return space.lumped(np.repeat(self.fixed[space.mesh.facets], np.prod(space.shapes.sizes))) > 0

    def unknowns(self, space: Space) -> int:
        return int((~self.fixed_nodes(space)).sum() + space.prolongation.shape[0] * (self.form == Form.BOTH))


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
    tested: Array  # -(M₁U₀ + ∂P/∂n)
    trace: Array  # M₀U₀ + P, tested
    watch: Watch

    @cached_property
    def exchange(self) -> Exchange:
        return Exchange(self.mesh, self.equation.shapes, self.conditions, self.equation.zero, self.equation.laws)

    def potentials(self, u: Array) -> Array:
        return self.equation.conduction.potentials(self.mesh.bodies, u)

    @property
    def has_laws(self) -> bool:
        return bool(self.equation.laws.each) or not self.equation.conduction.is_linear

    @property
    def is_linear(self) -> bool:
        return not (self.exchange.radiates or self.has_laws)

    @cached_property
    def outside(self) -> Array:
        """(element, 1, 1): whether its body is unbounded."""
        return self.mesh.media.exterior[self.mesh.bodies, None, None]

    def solved(self, space: Space, guess: State | None) -> tuple[State, int, float]:
        """Return the Galerkin solution on a space, the iterations that it took, and its relative residual."""
        gain = needed_gain(space.shapes, self.equation.shapes, self.equation.digits, guess is not None)
        return _Galerkin(self, space).solved(guess, gain)

    def reference(self, shapes: Shapes, state: State, iterations: int) -> tuple[State, Array]:
        """Return the solution at the equation's degrees, from one at lower `shapes` that took so many `iterations`.

        Also the *defect* of that one: by how much the potentials' temperature on the boundary differs from u.
        """
        richer, state = self.equation.shapes, state.raised(shapes, self.equation.shapes)
        v, k = self.products[1:3]
        u = (potentials := self.potentials(state.u)) - self.equation.levels(self.mesh, potentials)
        tested = v(state.flux) - k(u) + richer.apply_mass(self.mesh, state.far * self.outside - u / 2) + self.trace
        galerkin = _Galerkin(self, continuous_space(self.mesh, richer, Jumps.ALL))
        # Where the iteration is slow, a residual tells less of the error.
        gain = REFERENCE_GAIN / max(iterations / _USUAL, 1) ** 2 if self.is_linear else REFERENCE_GAIN
        return galerkin.solved(state, gain)[0], richer.solve_mass(self.mesh, tested)

    def energy(self, shapes: Shapes, state: State) -> float:
        """Return the energy Σ k (⟨W u, u⟩ + ⟨V φ, φ⟩). Where u is fixed everywhere, only the flux has any."""
        (u, flux, _), (w, v) = state.raised(shapes, self.equation.shapes), self.products[:2]
        energies = v(flux) * flux + (0 if self.equation.fixed.all() else w(u) * u)
        return float(energies.sum(axis=(1, 2)) @ self.mesh.conductivities)


@dataclass
class _Galerkin:
    """The system on one space. A vector holds u at the free nodes, then φ, then the far temperature if unknown."""

    system: MixedSystem
    whole: Space  # with the fixed nodes too
    slope: Array = field(init=False)  # of the exchange, at its nodes
    ratios: Array = field(init=False)  # broken: the slope of the potential
    _last: tuple[Array, Array] | None = None  # a flux and (½ + N) of it, which the preconditioner leaves

    def __post_init__(self) -> None:
        system, whole = self.system, self.whole
        self.equation, self.mesh, self.shapes = system.equation, system.mesh, whole.shapes
        self.fars = int(self.equation.open_ended)
        self.w, self.v, self.k, *self.n = (self.shapes.restricted(p, self.equation.shapes) for p in system.products)
        fixed = self.equation.fixed_nodes(whole)
        self.free, self.given = whole.only(~fixed), self._given(whole.only(fixed))
        self.ones = self.shapes.apply_mass(self.mesh, system.outside * np.ones(self.given.shape))
        self.conductivities = self.mesh.conductivities[:, None, None]

    def _given(self, fixed: Space) -> Array:
        """Return the continuous function that is zero at the free nodes, and nearest to g where that is given."""
        mesh, richer = self.mesh, self.equation.shapes
        tested = self.shapes.lowered(richer.apply_mass(mesh, self.system.conditions.temperature), richer)
        if not tested.any():
            return tested
        # A norm does not see the smallest elements, so the iteration runs to round-off.
        mass = fixed.mass_on(self.equation.fixed[mesh.facets])
        start = fixed.picked(self.shapes.solve_mass(mesh, tested))
        scaling = sparse.diags_array(1 / mass.diagonal)
        return fixed.broken(cg(mass.matrix, fixed.gather(tested), start, rtol=1e-15, maxiter=100, M=scaling)[0])

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        u, flux, far = np.split(vector, np.cumsum([self.free.dofs, self.given.size]))
        return u, flux.reshape(self.given.shape), far

    def _exchanged(self, values: Array) -> Array:
        return self.shapes.lowered(self.system.exchange.tested(values), self.equation.shapes)

    def _balanced(self, tested: Array) -> Array:
        """Return the heat that tested normal derivatives bring to the free nodes, from all bodies."""
        return self.free.gather(self.conductivities * tested)

    def _passed_on(self, flux: Array) -> Array:
        """Return (½ + N) φ, at the free nodes."""
        if self._last is None or not np.array_equal(self._last[0], flux):
            self._last = flux, self._balanced(self.n[0](flux) + self.shapes.apply_mass(self.mesh, flux / 2))
        return self._last[1]

    def _of_temperature(self, u: Array, potential: Array, is_whole: bool = False) -> Array:
        """Apply the matrix's columns for u to a broken u and its potential.

        If that `is_whole`, and no change, it counts from the levels.
        """
        first, second, exchange, richer = np.zeros(self.free.dofs), 0 * u, self.system.exchange, self.equation.shapes
        excess = (
            potential - self.equation.levels(self.mesh, potential) if is_whole or self.mesh.is_steady else potential
        )
        if has_excess := excess.any():
            second = -self.k(excess) - self.shapes.apply_mass(self.mesh, excess / 2)
        if (has_excess or u.any()) and self.free.dofs:
            at_nodes = exchange.at_nodes(self.shapes.raised(exchange.across(u, self.shapes), richer))
            first = self._balanced(self.w(excess) + self._exchanged(self.slope * at_nodes))
        return np.concatenate([first, second.ravel(), np.zeros(self.fars)])

    def _afar(self, values: Array) -> float:
        """Return the sum of these values, or zero if the far temperature is known."""
        return float(values.sum()) if self.equation.open_ended else 0.0

    def _apply(self, vector: Array) -> Array:
        u, flux, far = self._split(vector)
        first = self._passed_on(flux) if self.free.dofs else u
        second = self.v(flux) + self._afar(far) * self.ones
        net = np.full(self.fars, self._afar(self.ones * flux))
        u = self.free.broken(u)
        return np.concatenate([first, second.ravel(), net]) + self._of_temperature(u, self.ratios * u)

    def _linearised(self, u: Array, cold: bool) -> gmres.Linear:
        """Return the system linearised about a broken u."""
        system, mesh, richer = self.system, self.mesh, self.equation.shapes
        inflow = system.tested + richer.apply_mass(mesh, system.conditions.flux)
        total = max(float((self.conductivities * inflow).sum()), 0.0) if cold else None
        intercept, self.slope = system.exchange.linearised(self.shapes.raised(u, richer), total)
        inflow = inflow + system.exchange.tested(intercept)
        rows = self._balanced(self.shapes.lowered(inflow, richer)), -self.shapes.lowered(system.trace, richer).ravel()
        self.ratios = np.maximum(self.equation.conduction.ratios(mesh.bodies, u), _LEAST_RATIO)
        potential = self.given + (system.potentials(u) - u) + (self.ratios - 1) * (self.given - u)
        rhs = np.concatenate([*rows, np.zeros(self.fars)]) - self._of_temperature(self.given, potential, True)
        slopes = system.exchange.means(self.slope) / self.ratios.mean(axis=(1, 2))
        has_trace = bool(rhs[self.free.dofs :].any())
        slow, stress = preconditioners.slow_modes(self.free, self.equation.fixed, slopes, has_trace)

        def on_first(function: Product) -> Product:
            return lambda vector: np.append(function(vector[: self.free.dofs]), vector[self.free.dofs :])

        stress = on_first(stress[0]), on_first(stress[1])
        return gmres.Linear(self._apply, self._preconditioner(slopes, slow), rhs, self._weight(slopes), stress)

    def _weight(self, slopes: Array) -> Array:
        """Return the weight of each row of a residual."""
        mesh, free, sizes = self.mesh, self.free, np.minimum(self.mesh.diameters, self.mesh.depths)
        of_temperature = (sizes / (1 + slopes * (mesh.twins < 0) * sizes))[free.elements]
        of_temperature *= free.mass.diagonal / free.mass_on(mesh.conductivities).diagonal ** 2
        local = np.kron(self.shapes.time.mass.diagonal(), self.shapes.space.mass.diagonal())
        of_flux = 1 / np.outer(sizes * mesh.measures, local).ravel()
        of_net = np.full(self.fars, 1 / mesh.breaks[-1])
        return np.sqrt(np.concatenate([of_temperature, of_flux, of_net]))

    def _bonded(self, facets: Array) -> Space:
        """Return the space with the fixed nodes, as it would be if just these facets were bonded to their twins."""
        if np.array_equal(facets, self.mesh.media.bonded):
            return self.whole
        return continuous_space(self.mesh.with_media(bonded=facets), self.shapes, Jumps.ALL)

    @cached_property
    def _inverse_single_layer(self) -> tuple[Product, Array]:
        """The approximate inverse of V, and its value for the constant."""
        inverse = preconditioners.inverse_single_layer(self._bonded(np.zeros_like(self.equation.fixed)), self.w)
        return inverse, inverse(self.ones) if self.equation.open_ended else self.ones

    def _inverses(self, slopes: Array) -> list[Product]:
        """Return the approximate inverses of the Schur complement's fast modes.

        Across a good contact, some of those modes are as in a perfect one.
        """
        mesh, inverses = self.mesh, [preconditioners.inverse_steklov_poincare(self.free, self.v, slopes)]
        free = self.free
        if (good := preconditioners.is_stiff(mesh, self.shapes, slopes) & (mesh.twins >= 0)).any():
            facets = mesh.media.bonded.copy()
            facets[mesh.facets[good]] = facets[mesh.facets[mesh.twins[good]]] = True
            space = self._bonded(facets)
            space = space.only(~self.equation.fixed_nodes(space))
            inverse = preconditioners.inverse_steklov_poincare(space, self.v, slopes * ~facets[mesh.facets])
            inverses.append(lambda residual: free.picked(space.broken(inverse(space.gather(free.placed(residual))))))
        return inverses

    def _preconditioner(self, slopes: Array, slow: Product) -> Product:
        """Return the block triangular preconditioner.

        It takes the flux from its own equation, and then u from the Schur complement.
        """
        of_flux, constant = self._inverse_single_layer
        inverses = [slow, *self._inverses(slopes)] if self.free.dofs else []
        of_constant = self._afar(self.ones * constant) or 1
        weights = self.conductivities * self.mesh.measures[:, None, None] * np.ones(self.ratios.shape)
        ratios = self.free.lumped(weights * self.ratios) / self.free.lumped(weights)  # the inverses give a potential

        def precondition(residual: Array) -> Array:
            first, second, net = self._split(residual)
            flux = of_flux(second)
            far = (self._afar(self.ones * flux) - self._afar(net)) / of_constant
            flux = flux - far * constant
            first = first - self._passed_on(flux) if inverses else first
            u = sum((inverse(first) for inverse in inverses), 0 * first) / ratios
            return np.concatenate([u, flux.ravel(), np.full(self.fars, far)])

        return precondition

    def _temperatures(self, vector: Array) -> Array:
        return self.given + self.free.broken(self._split(vector)[0])

    def _by_potential(self, before: Array, after: Array) -> Array:
        """Return where a step of Newton's method leads if it is taken in the potential, in which a body is linear."""
        if self.equation.conduction.is_linear:
            return after
        u = self._temperatures(before)
        potentials = self.system.potentials(u) + self.ratios * (self._temperatures(after) - u)
        u = self.equation.conduction.temperatures(self.mesh.bodies, potentials)
        return np.concatenate([self.free.picked(u), after[self.free.dofs :]])

    def solved(self, guess: State | None, gain: float) -> tuple[State, int, float]:
        def linearised(vector: Array, cold: bool) -> gmres.Linear:
            return self._linearised(self._temperatures(vector), cold)

        start = guess or State(0 * self.given, 0 * self.given)
        vector = np.concatenate([self.free.picked(start.u), start.flux.ravel(), np.full(self.fars, start.far)])
        vector, iterations, residual = newton(
            self.system, linearised, vector, self.free.dofs, guess is None, gain, self._by_potential
        )
        _, flux, far = self._split(vector)
        return State(self._temperatures(vector), flux, self._afar(far)), iterations, residual


def newton(
    system: MixedSystem, linearised: Callable[[Array, bool], gmres.Linear], vector: Array, temperatures: int,
    cold: bool, gain: float, improved: Callable[[Array, Array], Array] = lambda _, after: after,
) -> tuple[Array, int, float]:  # fmt: skip
    """Return the solution by Newton's method, the iterations and the residual. A linear problem takes one step.

    The `vector` begins with so many `temperatures`. A `cold` start is no guess to linearise about. A step from one
    vector to another may be `improved`.
    """
    tolerance, iterations = residual_share(system.equation.digits), 0
    settling = Settling(lambda own: own[:temperatures], system.equation.laws.reach) if system.has_laws else None
    is_plane = system.mesh.dim == 2 and not system.mesh.is_ring
    if system.mesh.is_steady and is_plane and any(body.source for body in system.equation.bodies):
        tolerance, gain = tolerance / _LOGARITHM, gain / _LOGARITHM if cold else gain
    for step in range(MOST_STEPS if settling else MAX_NEWTON_STEPS):
        found = gmres.solve(
            linearised(vector, cold and not step), vector, tolerance,
            gain if system.is_linear else max(gain, _NEWTON_GAIN),
            lambda count, residual: system.watch(iterations + count, residual),  # noqa: B023
        )  # fmt: skip
        iterations += found.iterations
        if step == 0:
            tolerance = max(tolerance, gain * min(found.first_residual, 1))
        if system.is_linear or step and found.first_residual <= tolerance or not found.iterations:
            return found.unknowns, iterations, found.residual
        vector = settling.following(vector, improved(vector, found.unknowns)) if settling else found.unknowns
    if settling:
        raise settling.failure()
    raise SolveFailed(
        f"the iteration for the radiation did not converge: after {MAX_NEWTON_STEPS} steps its relative residual "
        f"is {found.first_residual:.1e}, and {tolerance:.1e} was needed"
    )
