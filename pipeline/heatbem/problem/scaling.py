"""Units are removed here on the way in, and restored here on the way out: size and diffusivity become one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.locate import contains, settle
from heatbem_kernels.geometry.rounds import onto_facets
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.mesh import FOREVER

from .physics import Physics

_ROUNDED = 1e-6  # of the size: a point on a circle has the digits that its user typed


@dataclass(frozen=True)
class Scaled:
    """A problem's body and time span."""

    physics: Physics

    @cached_property
    def origin(self) -> Array:
        return self.physics.surface.vertices.min(axis=0)

    @cached_property
    def length(self) -> float:
        return self.physics.surface.size

    @property
    def time_unit(self) -> float:
        return max(self.length**2 / self.physics.diffusivity, 1e-300)  # `check` refuses anything near that

    @property
    def end_time(self) -> float:
        return self.physics.end_time / self.time_unit if self.physics.end_time else FOREVER

    @property
    def span(self) -> float:
        """In the user's units; zero for a steady state."""
        return self.physics.end_time or 0.0

    @property
    def energy_unit(self) -> float:
        """Of the estimators and the energy norm. The norms of a steady state are over space alone."""
        return float(
            self.length ** (self.physics.dim / 2 - self.physics.steady) / np.sqrt(FOREVER if self.physics.steady else 1)
        )

    @property
    def l2_unit(self) -> float:
        return float(
            np.sqrt(self.length ** (self.physics.dim - 1) * (1 / FOREVER if self.physics.steady else self.time_unit))
        )

    def scaled(self, points: Array) -> Array:
        return (points - self.origin) / self.length

    def unscaled(self, points: Array) -> Array:
        return self.origin + self.length * points

    @cached_property
    def surface(self) -> Surface:
        return self.physics.surface._replace(vertices=self.scaled(self.physics.surface.vertices))

    @property
    def round_off(self) -> float:
        """Of a scaled place. Far from the origin, coordinates have few digits to spare."""
        return 1e-14 + 4e-16 * float(abs(self.origin).max()) / self.length

    def inner_samples(self, count: int) -> Array:
        """Evenly scattered points of the solved region near the body, and of its boundary."""
        box = self.surface.vertices.max(axis=0)
        points = _scattered(count, self.physics.dim) * (box + 2 * self.physics.exterior) - self.physics.exterior
        points = points[: max(2_000_000 // len(self.surface.facet), 20)]
        inside = contains(self.surface.corners, self.physics.exterior, points)
        return np.concatenate([points[inside], self.surface.vertices, self.boundary_samples(count)[1][:, 0, 0]])

    def boundary_samples(self, count: int, facets: Array | None = None) -> tuple[Array, Array, Array]:
        """Evenly scattered times, points and their facets, shaped for a `BoundaryFunction`.

        If `facets` are given, each of those gets a few.
        """
        chosen = np.arange(len(self.surface.facet))
        if facets is not None:
            chosen = chosen[np.isin(self.surface.facet, facets)]
            count = max(count, 3 * len(chosen))
        scattered, simplex = _scattered(count, self.physics.dim), chosen[np.arange(count) % len(chosen)]
        nodes = scattered[:, 1:]
        nodes = np.where(nodes.sum(axis=1, keepdims=True) > 1, 1 - nodes, nodes)
        points = simplices.place(self.surface.corners[simplex], nodes[:, None])[:, None]
        return self.end_time * scattered[:, :1, None], points, self.surface.facet[simplex]

    @cached_property
    def _facet_normals(self) -> Array:
        normals = np.zeros((self.surface.facet.max() + 1, self.physics.dim))
        normals[self.surface.facet] = simplices.normals(self.surface.corners)
        return normals

    def arguments(self, times: Array, points: Array, facets: Array) -> tuple[Array, Array, Array]:
        """What a datum takes, from what a `BoundaryFunction` gets. On a round shape, those are its true ones."""
        points, normals = self.unscaled(points), self._facet_normals[facets][:, None, None]
        for shape in self.physics.geometry.rounds:
            if (mine := np.isin(facets, shape.facets)[:, None, None, None]).any():
                distances, directions = shape.polar(points)
                points = points + mine * (shape.radius - distances) * directions
                normals = np.where(mine, shape.side * directions, normals)
        return times * self.time_unit, points, normals

    @cached_property
    def stretches(self) -> Array:
        """(facet,): the area that each stands for, over its own."""
        stretches = np.ones(self.surface.facet.max() + 1)
        for shape in self.physics.geometry.rounds:
            stretches[shape.facets] = shape.stretch(self.physics.surface)
        return stretches

    @cached_property
    def radii(self) -> Array:
        """(facet,): of its curvature, in the user's units."""
        radii = np.full(self.surface.facet.max() + 1, np.inf)
        for shape in self.physics.geometry.rounds:
            radii[shape.facets] = shape.radius
        return radii

    def located(self, times: Array, points: Array) -> tuple[Array, Array, Array]:
        """Which of the user's times and points are in the domain; and those, scaled and moved off the boundary."""
        if rounds := self.physics.geometry.rounds:
            points = onto_facets(rounds, np.where(abs(points) < 1e100, points, 1e100))
        times = np.full(len(times), FOREVER) if self.physics.steady else times / self.time_unit
        points, corners = self.scaled(points), self.surface.corners
        valid = np.flatnonzero((times >= 0) & (times <= self.end_time * (1 + 1e-9)) & (abs(points) < 1e9).all(axis=1))
        if len(valid) == 0:
            return valid, times[valid], points[valid]
        points, touching = settle(corners, points[valid], (_ROUNDED if rounds else 1e-10) + self.round_off)
        inside = touching | contains(corners, self.physics.exterior, points)
        return valid[inside], np.minimum(times[valid[inside]], self.end_time * (1 - 1e-14)), points[inside]


def _scattered(count: int, dim: int) -> Array:
    """A low-discrepancy sequence in the unit cube."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5][:dim])) % 1
