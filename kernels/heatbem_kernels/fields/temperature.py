"""The representation formula: the temperature anywhere in a body, from its values and its flux on the boundary."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..discretisation.kirchhoff import Conduction
from ..discretisation.mesh import Forest, Mesh
from ..discretisation.space import Shapes, regular_on_axis
from ..fast.evaluation import Field, layer_field
from ..formulations.equation import Equation
from ..geometry.locate import contains, settle
from ..numerics import simplices
from ..numerics.arrays import Array, distinct, morton_order
from ..numerics.quadrature import gauss, simplex_gauss
from ..volume.initial_potential import initial_potential

_DIRECT_PAIRS = 30_000  # of a point and a simplex; for so few, making clusters would cost more than it saves


def body_at(forest: Forest, points: Array) -> Array:
    """Return the body of each point, which must be strictly inside one."""
    found, media, roots = np.zeros(len(points), np.int64), forest.media, forest.parent < 0
    points = media.frames.reflected(points)
    for body in range(1, len(media.sizes)):
        corners = forest.vertices[forest.simplices[roots & (media.body[forest.facet] == body)]]
        boxed = ((points >= corners.min(axis=(0, 1))) & (points <= corners.max(axis=(0, 1)))).all(axis=1)
        if len(near := np.flatnonzero(boxed | media.exterior[body])):
            found[near[contains(corners, media.exterior[body], points[near], media.frames.is_ring)]] = body
    return found


@dataclass(frozen=True)
class Temperature:
    """The temperature in one body: U = M̃₀U₀ + P + Ṽφ - K̃u, without Ṽφ if the equation is indirect.

    Where the conductivity depends on the temperature, all of these are Kirchhoff's potential.
    """

    equation: Equation
    mesh: Mesh
    u: Array
    flux: Array
    far: float = 0.0  # the temperature far away, if that is not zero
    _fields: dict[bool, Field] = field(default_factory=dict)

    @cached_property
    def level(self) -> float:
        return self.equation.level_of(self.mesh, self.u)

    @cached_property
    def boundary(self) -> Array:
        """The corners of the body's first simplices."""
        forest = self.mesh.forest
        return forest.vertices[forest.simplices[distinct(forest.roots[self.mesh.simplex])]]

    def contains(self, points: Array) -> Array:
        return contains(self.boundary, self.mesh.is_exterior, points, self.mesh.is_ring)

    def layers(self, times: Array, points: Array) -> Array:
        equation, clustered = self.equation, len(times) * len(self.mesh.columns.corners) > _DIRECT_PAIRS
        if clustered not in self._fields:
            u, flux = (
                self.u - self.level,
                regular_on_axis(self.mesh, equation.shapes.space, self.flux) * equation.direct,
            )
            self._fields[clustered] = layer_field(self.mesh, equation.shapes, u, flux, equation.digits, clustered)
        return self._fields[clustered](times, points)

    def __call__(self, times: Array, points: Array) -> Array:
        """Return the temperatures at times ≥ 0 and points strictly inside the region."""
        values, initial = np.zeros(len(times)), self.equation.initial
        points = self.mesh.media.frames.reflected(points)
        started = times > 1e-18 * self.mesh.breaks[1]
        if initial and not started.all():
            values[~started] = initial.temperature(points[~started])
        later = np.flatnonzero(started)
        if len(later):
            later = later[morton_order(points[later])]
            values[later] = self.far * self.mesh.is_exterior + self.layers(times[later], points[later])
            if initial:
                values[later] += initial_potential(initial, times[later], points[later], self.equation.digits)
            if self.equation.source:
                values[later] += self.equation.source(times[later], points[later])
        return values + self.level

    def trace(self, part: slice | Array) -> tuple[Shapes, Array]:
        """Return U on the elements `part`, as a broken function. If indirect, it is interpolated at a higher degree."""
        shapes, mine = self.equation.shapes, self.mesh[part]
        if self.equation.direct:
            return shapes, self.u[part]
        richer = shapes.richer
        in_time, in_space = gauss(richer.time.size), simplex_gauss(mine.dim - 1, richer.space.degree + 1)
        corners = mine.columns.corners
        points = settle(corners, simplices.place(corners, in_space.nodes).reshape(-1, mine.dim), 1e-12)[0]
        points = points.reshape(len(corners), 1, -1, mine.dim)[mine.columns.column]
        times = mine.times_at(in_time.nodes[:, 0])[:, :, None, None]
        times, points = np.broadcast_arrays(times, points)
        values = self(times[..., 0].ravel(), points.reshape(-1, mine.dim)).reshape(times.shape[:3])
        fit = np.linalg.solve(richer.space.mass, richer.space(in_space.nodes).T * in_space.weights)
        return richer, np.linalg.inv(richer.time(in_time.nodes)) @ values @ fit.T


@dataclass(frozen=True)
class Temperatures:
    equations: tuple[Equation, ...]
    mesh: Mesh
    u: Array
    flux: Array  # ∂U/∂n, in each element's own body
    far: float = 0.0

    @property
    def conduction(self) -> Conduction:
        return Conduction(tuple(equation.transform for equation in self.equations))

    @cached_property
    def potentials(self) -> Array:
        """The broken function that the integral operators act on."""
        return self.conduction.potentials(self.mesh.bodies, self.u)

    @cached_property
    def ratios(self) -> Array:
        """(element, 1, 1): the degrees of the potential for each of the temperature."""
        return self.conduction.on_elements(self.mesh.bodies, self.u)

    def ratios_at(self, times: Array, points: Array) -> Array:
        """Return (n,): the degrees of the potential for each of the temperature, at these times and points."""
        if self.conduction.is_linear:
            return np.ones(len(times))
        return self.conduction.ratios(body_at(self.mesh.forest, points), self(times, points))

    def less(self, other: "Temperatures") -> "Temperatures":
        """Return the difference of the potentials of two solutions of one problem."""
        equations = tuple(equation.homogeneous for equation in self.equations)
        changes = self.potentials - other.potentials, self.flux - other.flux, self.far - other.far
        return Temperatures(equations, self.mesh, *changes)

    @cached_property
    def bodies(self) -> list[Temperature]:
        """Each in its own time and coordinates."""
        return [
            Temperature(equation, self.mesh[mine].in_own_units(), self.potentials[mine], self.flux[mine], self.far)
            for equation, mine in zip(self.equations, self.mesh.by_body, strict=True)
        ]

    def each(
        self,
        function: Callable[[Temperature, Array, Array], Array],
        times: Array,
        points: Array,
        shape: tuple[int, ...] = (),
    ) -> Array:
        """Return the values of a function of a body's temperature, own times and own points, for points in any body."""
        values, body = np.zeros((len(times), *shape)), body_at(self.mesh.forest, points)
        frames = self.mesh.media.frames
        for index in np.unique(body):
            mine, pace = body == index, self.mesh.media.diffusivities[index]
            values[mine] = function(self.bodies[index], times[mine] * pace, frames.own(index, points[mine]))
        return values

    def __call__(self, times: Array, points: Array) -> Array:
        return self.each(lambda own, *at: own.equation.transform.temperature(own(*at)), times, points)

    def trace(self, part: slice | Array) -> tuple[Shapes, Array]:
        """Return U on the elements `part`, as a broken function. Only a single body can be solved indirectly."""
        return (self.equations[0].shapes, self.u[part]) if self.equations[0].direct else self.bodies[0].trace(part)
