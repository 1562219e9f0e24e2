"""Units are removed here on the way in, and restored here on the way out: size and diffusivity become one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.locate import contains, settle
from heatbem_kernels.geometry.surface import Surface

from .definition import Physics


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
        return self.physics.end_time / self.time_unit

    @property
    def energy_unit(self) -> float:
        """Of the estimators and the energy norm."""
        return float(self.length ** (self.physics.dim / 2))

    @property
    def l2_unit(self) -> float:
        return float(np.sqrt(self.length ** (self.physics.dim - 1) * self.time_unit))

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

    def boundary_samples(self, count: int) -> tuple[Array, Array, Array]:
        """Evenly scattered times, points and their facets, shaped for a `BoundaryFunction`."""
        scattered, simplex = _scattered(count, self.physics.dim), np.arange(count) % len(self.surface.facet)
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
        """What a datum takes, from what a `BoundaryFunction` gets."""
        return times * self.time_unit, self.unscaled(points), self._facet_normals[facets][:, None, None]

    def located(self, times: Array, points: Array) -> tuple[Array, Array, Array]:
        """Which of the user's times and points are in the domain; and those, scaled and moved off the boundary."""
        times, points, corners = times / self.time_unit, self.scaled(points), self.surface.corners
        valid = np.flatnonzero((times >= 0) & (times <= self.end_time * (1 + 1e-9)) & (abs(points) < 1e9).all(axis=1))
        if len(valid) == 0:
            return valid, times[valid], points[valid]
        points, touching = settle(corners, points[valid], 1e-10 + self.round_off)
        inside = touching | contains(corners, self.physics.exterior, points)
        return valid[inside], np.minimum(times[valid[inside]], self.end_time * (1 - 1e-14)), points[inside]


def _scattered(count: int, dim: int) -> Array:
    """A low-discrepancy sequence in the unit cube."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5][:dim])) % 1
