"""The temperature in all bodies of a mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .equation import Equation, Temperature
from .geometry.locate import contains
from .mesh import Forest, Mesh
from .space import Shapes


def body_at(forest: Forest, points: Array) -> Array:
    """Of points strictly inside one."""
    found, media, roots = np.zeros(len(points), np.int64), forest.media, forest.parent < 0
    for body in range(1, len(media.sizes)):
        corners = forest.vertices[forest.simplices[roots & (media.body[forest.facet] == body)]]
        boxed = ((points >= corners.min(axis=(0, 1))) & (points <= corners.max(axis=(0, 1)))).all(axis=1)
        if len(near := np.flatnonzero(boxed | media.exterior[body])):
            found[near[contains(corners, media.exterior[body], points[near])]] = body
    return found


@dataclass(frozen=True)
class Temperatures:
    equations: tuple[Equation, ...]
    mesh: Mesh
    u: Array
    flux: Array  # ∂U/∂n, in each element's own body
    far: float = 0.0

    @cached_property
    def bodies(self) -> list[Temperature]:
        """Each in its own time."""
        return [
            Temperature(equation, self.mesh[mine].in_own_time(), self.u[mine], self.flux[mine], self.far)
            for equation, mine in zip(self.equations, self.mesh.by_body, strict=True)
        ]

    def each(
        self,
        function: Callable[[Temperature, Array, Array], Array],
        times: Array,
        points: Array,
        shape: tuple[int, ...] = (),
    ) -> Array:
        """A function of a body's temperature, own times and points, for points in any body."""
        values, body = np.zeros((len(times), *shape)), body_at(self.mesh.forest, points)
        for index in np.unique(body):
            mine, pace = body == index, self.mesh.media.diffusivities[index]
            values[mine] = function(self.bodies[index], times[mine] * pace, points[mine])
        return values

    def __call__(self, times: Array, points: Array) -> Array:
        return self.each(Temperature.__call__, times, points)

    def trace(self, part: slice | Array) -> tuple[Shapes, Array]:
        """U on the elements `part`, as a broken function. Only a single body can be solved indirectly."""
        return (self.equations[0].shapes, self.u[part]) if self.equations[0].direct else self.bodies[0].trace(part)
