"""Boundary conditions on the elements of a mesh: the inflow φ = q + h (a - u) + e ((a + z)⁴ - (u + z)⁴), or u = g.

φ is ∂U/∂n: the data are divided by the conductivity of their body. At a contact, a is the twin's temperature.

The data are projected one by one, and the product of two projections lacks their covariance. So q also holds what
the projection of the *gain*, which is the exchange's inflow at u = 0, has beyond the gain of the projections.

q, h and e may depend on the temperature. They are then projected at one temperature, and a *law* adds the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..geometry import rings
from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.quadrature import Rule, gauss, simplex_gauss
from .mesh import Mesh
from .space import Shapes

_NUDGE = 1e-6  # of the reach, over which a law's slope is taken
_LEAST_SLOPE = 1e-6  # of a law in a steady state, which nothing else may tie to a temperature


def exchanged(h: Array | float, e: Array | float, a: Array, u: Array | float, zero: float) -> Array:
    """Return the inflow by convection and radiation.

    The law is continued as an odd power below absolute zero. So it falls with u everywhere, and there is one solution.
    """
    absolute = np.add(u, zero)
    return h * (a - u) + e * (np.maximum(a + zero, 0) ** 4 - np.abs(absolute) ** 3 * absolute)


class Conditions(NamedTuple):
    """Broken functions, each zero where it is not given."""

    flux: Array  # q
    convection: Array  # h
    emissivity: Array  # e, with all its constant factors
    ambient: Array  # a
    temperature: Array  # g


class Law(NamedTuple):
    """How one datum changes with the temperature. At a contact, that is the mean of both sides."""

    key: str  # a field of `Conditions`
    facets: Array
    change: Callable[[Array, Array, Array, Array], Array]  # of times (n, a, 1), points (n, 1, b, d), facets (n,) and u


class Laws(NamedTuple):
    each: tuple[Law, ...] = ()
    reach: float = 1.0  # about the range of the temperatures

    def elements(self, mesh: Mesh) -> Array:
        """Return (element,): whether it has a law."""
        return np.isin(mesh.facets, np.concatenate([[], *(law.facets for law in self.each)]))


@dataclass(frozen=True)
class Exchange:
    """The part of the inflow that depends on u, by quadrature on the elements that have any."""

    mesh: Mesh
    shapes: Shapes
    conditions: Conditions
    zero: float  # z: the absolute temperature at u = 0
    laws: Laws = Laws()

    @cached_property
    def elements(self) -> Array:
        exchanges = self.conditions.convection.any(axis=(1, 2)) | self.conditions.emissivity.any(axis=(1, 2))
        return np.flatnonzero(exchanges | self.laws.elements(self.mesh))

    @cached_property
    def radiates(self) -> bool:
        return bool(self.conditions.emissivity.any())

    @property
    def _rules(self) -> tuple[Rule, Rule]:
        return gauss(self.shapes.time.degree + 2), simplex_gauss(self.mesh.dim - 1, self.shapes.space.degree + 2)

    @cached_property
    def _rule(self) -> Rule:
        """The quadrature rule, as the shape functions' values (node, shape function) and the weights (node,)."""
        in_time, in_space = self._rules
        values = np.kron(self.shapes.time(in_time.nodes), self.shapes.space(in_space.nodes))
        return Rule(values, np.kron(in_time.weights, in_space.weights))

    @cached_property
    def _weights(self) -> Array:
        """(element, node) or (node,): the rule's weights for an inflow, which on a ring counts with the radius."""
        if not self.mesh.is_ring:
            return self._rule.weights
        in_time, in_space = self._rules
        return self._rule.weights * np.tile(
            rings.weights(self.mesh[self.elements].corners, in_space.nodes), len(in_time.weights)
        )

    def at_nodes(self, broken: Array) -> Array:
        return broken.reshape(len(broken), -1)[self.elements] @ self._rule.nodes.T

    def across(self, broken: Array, shapes: Shapes) -> Array:
        """Return a broken function less its values on the twins, which are the surroundings of a contact."""
        if not self.mesh.media.several:
            return broken
        return broken - (self.mesh.twins >= 0)[:, None, None] * broken[self.mesh.twins][:, :, shapes.space.mirror]

    def tested(self, values: Array) -> Array:
        """Return the integrals of values at the nodes against the shape functions of all elements."""
        tested = np.zeros((len(self.mesh), *self.shapes.sizes))
        integrals = (values * self._weights * self.mesh.measures[self.elements, None]) @ self._rule.nodes
        tested[self.elements] = integrals.reshape(-1, *self.shapes.sizes)
        return tested

    def matrices(self, values: Array) -> Array:
        """Return (element, node, node): the projection of a broken function's product with values at the nodes."""
        shapes, weights = self._rule
        found = np.zeros((len(self.mesh), shapes.shape[1], shapes.shape[1]))
        found[self.elements] = (
            np.linalg.solve(shapes.T * weights @ shapes, shapes.T) * (values * self._weights)[:, None] @ shapes
        )
        return found

    def means(self, values: Array) -> Array:
        """Return each element's mean of values at the nodes."""
        return np.bincount(self.elements, values @ self._rule.weights, len(self.mesh))

    def inflow(self, u: Array) -> Array:
        """Return the exchange's inflow for a broken u, as a broken function. The data are taken just as they are.

        It lacks what the laws add.
        """
        h, e, a = map(self.at_nodes, self.conditions[1:4])
        values = exchanged(h, e, a, self.at_nodes(self.across(u, self.shapes)), self.zero)
        return self.shapes.solve_mass(self.mesh, self.tested(values))

    def of_laws(self, u: Array) -> Array:
        """Return the inflow that the laws add for a broken u, as a broken function."""
        return self.shapes.solve_mass(self.mesh, self.tested(self._of_laws(u, 0.0)))

    @cached_property
    def _places(self) -> list[tuple[Array, tuple[Array, Array, Array]]]:
        """For each law: which of the `elements` have it, and the times, the points and the facets of their nodes."""
        (in_time, in_space), found = self._rules, []
        for law in self.laws.each:
            rows = np.flatnonzero(np.isin(self.mesh.facets[self.elements], law.facets))
            own = self.mesh[self.elements[rows]]
            points = simplices.place(own.corners, in_space.nodes)[:, None]
            found.append((rows, (own.times_at(in_time.nodes[:, 0])[..., None], points, own.facets)))
        return found

    def _of_laws(self, u: Array, nudge: float) -> Array:
        """Return the laws' inflow at the nodes, if each element is so much warmer than u against its surroundings."""
        is_contact = (self.mesh.twins >= 0)[self.elements, None]
        excess = self.at_nodes(self.across(u, self.shapes))
        level = np.where(is_contact, self.at_nodes(u) - excess / 2, excess + nudge)
        changes = {key: np.zeros(level.shape) for key in Conditions._fields[:3]}
        for law, (rows, (times, points, facets)) in zip(self.laws.each, self._places, strict=True):
            own = level[rows].reshape(len(rows), times.shape[1], points.shape[2])
            changes[law.key][rows] = (law.change(times, points, facets, own) + 0 * own).reshape(level[rows].shape)
        (q, h, e), ambient = changes.values(), self.at_nodes(self.conditions.ambient)
        return q + exchanged(h, e, ambient, excess + nudge, self.zero)

    def _positive(self, broken: Array) -> Array:
        """Return a coefficient at the nodes. Where its projection dips below zero, it is cut off but keeps its mean."""
        values = self.at_nodes(broken)
        cut = np.maximum(values, 0)
        return cut * (np.maximum(values @ self._rule.weights, 0) / (cut @ self._rule.weights + 1e-300))[:, None]

    def linearised(self, u: Array, inflow: float | None, is_damped: bool = True) -> tuple[Array, Array]:
        """Return b and s at the nodes, such that the inflow is b - s u near this u. At a contact, u is the jump.

        The total `inflow` by all other ways is given for a cold start. If a law's inflow grows with the temperature,
        s is negative unless it `is_damped`.
        """
        intercept, slope = self._without_laws(u, inflow)
        if not self.laws.each:
            return intercept, slope
        nudge, excess = _NUDGE * self.laws.reach, self.at_nodes(self.across(u, self.shapes))
        whole = slope + (self._of_laws(u, -nudge) - self._of_laws(u, nudge)) / (2 * nudge)
        if is_damped:
            whole = np.where(whole > 0, whole, _LEAST_SLOPE * self.mesh.is_steady)
        return intercept + self._of_laws(u, 0.0) + (whole - slope) * excess, whole

    def bends(self, u: Array) -> Array:
        """Return (element,): the standard deviation of the inflow's slope on each one that has a law."""
        if not self.laws.each:
            return np.zeros(len(self.mesh))
        slopes = self.linearised(u, None, is_damped=False)[1]
        return np.sqrt(self.means((slopes - (slopes @ self._rule.weights)[:, None]) ** 2)) * self.laws.elements(
            self.mesh
        )

    def _without_laws(self, u: Array, inflow: float | None) -> tuple[Array, Array]:
        """Return b and s for the projected data.

        From a cold start, the tangent would overshoot by far. So if the total `inflow` by all other ways is given, the
        slope is the secant's to where u is heading.
        """
        (h, e), a = map(self._positive, self.conditions[1:3]), self.at_nodes(self.conditions.ambient)
        if not self.radiates:
            return h * a, h
        u = self.at_nodes(u)
        own, other = u + self.zero, np.maximum(a + self.zero, 0)
        level = abs(own)
        if inflow is not None:
            emitting = self.means(e) @ (self.mesh.measures * self.mesh.conductivities)
            level = np.maximum(level, (other**4 + inflow / emitting) ** 0.25)
            level = np.maximum(level, 0.3 * level.max(initial=0))
        slope = e * (level + abs(own)) * (level**2 + own**2)
        return exchanged(h, e, a, u, self.zero) + (h + slope) * u, h + slope
