"""The boundary integral equation W u = f of the Neumann problem, term by term.

Lengths are scaled to a geometry of size one, and the diffusivity is one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..discretisation.basis import basis
from ..discretisation.cubature import Projection, mean_squared_errors, project
from ..discretisation.kirchhoff import Kirchhoff
from ..discretisation.mesh import Mesh
from ..discretisation.space import Jumps, Shapes, Space
from ..fast import operators
from ..fast.outline import Discretisation
from ..fast.rows import Samples
from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.quadrature import Rule, gauss, graded, simplex_graded
from ..solvers.preconditioners import PRECONDITIONER_DIGITS, opposite_of_hypersingular
from ..volume.initial_potential import InitialState, initial_flux, tested_initial
from ..volume.source_potential import Source


class Layer(NamedTuple):
    """A layer potential in a right-hand side: an operator that is applied once, to a density that the data give."""

    discretisation: Discretisation
    density: Callable[[Mesh, Array], Array]  # on some elements, from the projected flux there


@dataclass(frozen=True)
class Equation:
    shapes: Shapes
    direct: bool
    initial: InitialState | None  # None for U₀ = 0
    digits: float
    jumps: Jumps = Jumps.NONE
    level: float = 0.0  # of U, from which `initial` and all potentials count
    source: Source | None = None
    transform: Kirchhoff = Kirchhoff()  # to the potential, for which all else here holds

    @property
    def homogeneous(self) -> "Equation":
        """The equation of a difference between two potentials."""
        return replace(self, initial=None, level=0.0, source=None, transform=Kirchhoff())

    @property
    def bodies(self) -> tuple["Equation", ...]:
        return (self,)

    def level_of(self, mesh: Mesh, u: Array) -> float:
        """Return the level from which the potentials count.

        A steady body may count from any. With its mean, the integrals' error is a share of the range.
        """
        if not mesh.is_steady or mesh.is_exterior:
            return self.level
        return float(u.mean(axis=(1, 2)) @ mesh.measures / mesh.measures.sum())

    def operators(self, mesh: Mesh) -> list[Discretisation]:
        """Return W and its preconditioner V."""
        return [
            Discretisation(operators.hypersingular, self.shapes, self.digits, self.jumps),
            Discretisation(opposite_of_hypersingular(mesh), self.shapes, PRECONDITIONER_DIGITS),
        ]

    def local_load(self, mesh: Mesh, flux: Array) -> Array:
        """Return ½ φ - M₁U₀, or φ - M₁U₀ if indirect, against the shape functions.

        The right-hand side is that, and the images of the `load_layers`.
        """
        load = self.shapes.apply_mass(mesh, flux) * (0.5 if self.direct else 1.0)
        return load - tested_initial(self.initial, mesh, self.shapes, self.digits) if self.initial else load

    def load_layers(self, body: int, has_flux: bool) -> list[Layer]:
        """Return the terms of the right-hand side that need all elements: -N φ, and the impulse of U₀ at t = 0."""
        layers = []
        if self.direct and has_flux:
            adjoint = Discretisation(operators.adjoint_double_layer, self.shapes, self.digits)
            layers.append(Layer(adjoint, lambda _, flux: -flux))
        if self.initial and self.jumps:  # W then has the jump from zero at t = 0, which M₁U₀ includes too
            layers.append(
                Layer(Discretisation(operators.time_term, self.shapes, self.digits, Jumps.ALONE), self._start)
            )
        return layers

    def _start(self, mesh: Mesh, flux: Array) -> Array:
        """Return the broken function that is U₀ on the elements that begin at t = 0, and zero on all others."""
        start = np.zeros(flux.shape)
        if (first := mesh.cell == 0).any():
            start[first] = self.projected_start(mesh).values
        return start

    def projected_start(self, mesh: Mesh) -> Projection:
        """Project U₀ onto the elements that begin at t = 0."""
        assert self.initial
        return project(self.initial.trace, mesh[mesh.cell == 0], self.shapes)

    def unknowns(self, space: Space) -> int:
        return space.dofs

    def lifting(self, space: Space) -> Array:
        """Return the trace of U₀, held constant in time and interpolated. The unknown is the change from it."""
        mesh = space.mesh
        values = np.zeros((len(mesh), *space.shapes.sizes))
        if self.initial is None:
            return values
        nodes = simplices.place(mesh.columns.corners, space.shapes.space.nodes)
        values += self.initial.temperature(nodes)[mesh.columns.column, None]
        return space.lifting(values) + space.broken(space.picked(values))

    @property
    def _residual_rules(self) -> tuple[Rule, Rule]:
        """The rules in time and in space. The residual is singular at the elements' edges, so they are graded."""
        (p_t, p_x), dim = (own.degree for own in self.shapes), self.shapes.space.dim + 1
        least = 6 if dim == 2 else 4
        in_space = simplex_graded(dim - 1, max(least, p_x + 3, 2 * p_x if dim == 2 else 0))
        return graded(gauss(max(least, 2 * p_t + 2))), in_space

    @property
    def residual_operator(self) -> Discretisation:
        """W u + N φ at the nodes of the residual's rules. It acts on the `residual_fields`."""
        in_time, in_space = self._residual_rules
        samples = Samples(in_time.nodes[:, 0], in_space.nodes)
        return Discretisation(operators.hypersingular_plus_adjoint, self.shapes, self.digits, samples=samples)

    def residual_fields(self, u: Array, flux: Array) -> Array:
        """Return (element, time, field, space): u and φ, of which the indirect equation has no potential."""
        return np.stack([u, flux * self.direct], axis=2)

    def residual_indicators(self, mesh: Mesh, flux: Array, image: Array) -> Array:
        """Return η(P)² = diam(K) ‖f - W u‖² on each element, from the `image` of the `residual_operator` there."""
        in_time, in_space = self._residual_rules
        residual = self.shapes.at(flux * (0.5 if self.direct else 1.0), in_time.nodes, in_space.nodes) - image
        if self.initial:
            times = mesh.times_at(in_time.nodes[:, 0]).ravel()
            column = np.repeat(mesh.columns.column, len(in_time.weights))
            start = initial_flux(self.initial, mesh.columns.corners, in_space.nodes, column, times, self.digits)
            residual -= start.reshape(residual.shape)
        return residual**2 @ in_space.weights @ in_time.weights * mesh.measures * mesh.diameters

    def starting_misfits(self, mesh: Mesh, u: Array) -> Array:
        """Return the mean of (U₀ - u_h(0))² on each face at t = 0; zero for later elements.

        If u_h may jump there, U₀ enters by its projection, and the misfit is that of the projection.
        """
        squares, first = np.zeros(len(mesh)), np.flatnonzero(mesh.cell == 0)
        if self.initial and self.jumps:
            squares[first] = self.projected_start(mesh).squared_error / mesh.measures[first]
        elif self.initial:
            at_start = self.shapes._replace(time=basis(1, 0))
            squares[first] = mean_squared_errors(self.initial.trace, mesh[first], at_start, u[first, :1])
        return squares
