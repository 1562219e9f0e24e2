"""The error near a wall, by the method of images.

With the true temperature and flux, the representation formula gives zero outside the body. So the formula is evaluated
with the temperature and flux that the conditions ask for, at the mirror image of a point. In a half space, the error at
the point is exactly that value, with the sign of the wall's kind, plus what the defects add at the point itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..fields.gradient import element_at
from ..fields.temperature import Temperature
from ..geometry.locate import on_surface
from ..numerics import simplices
from ..numerics.arrays import Array
from ..volume.initial_potential import InitialState

_CORNER = 1e-7  # within this distance of a corner, a point is on it


def _directions(dim: int) -> Array:
    """Return eight directions in opposite pairs, which no usual face contains."""
    turns = 0.3 + np.pi / 4 * np.arange(4)
    plane = np.column_stack([np.cos(turns), np.sin(turns)])
    space = np.array([[0.61, 0.52, 0.6], [-0.55, 0.62, 0.56], [0.57, -0.59, 0.57], [-0.6, -0.56, 0.57]])
    return np.concatenate([half := plane if dim == 2 else space, -half])


class Feet(NamedTuple):
    """The nearest places on a body's surface to some points."""

    places: Array
    elements: Array  # that hold them at the points' times
    depths: Array

    @staticmethod
    def of(solution: Temperature, times: Array, points: Array) -> "Feet":
        places = on_surface(solution.boundary, points)
        return Feet(places, element_at(solution.mesh, times, places), np.linalg.norm(places - points, axis=1))


class _Extended(InitialState):
    """A function of the volume that has its nearest value of the surface at a point outside the body."""

    def temperature(self, points: Array) -> Array:
        return self.function.evaluate(on_surface(self.boundary, points))


@dataclass(frozen=True)
class Mirror:
    """The method of images for one body, in its own time. The arrays are over its elements."""

    solution: Temperature
    temperature: Array  # broken: what the conditions add to the solution's
    flux: Array  # broken: likewise
    lift: Array  # broken: by how much the true surface is warmer than the facet, onto which a probe is moved
    signs: Array  # of the reflection: 1 where the wall acts as an insulated one, and -1 as one of fixed temperature

    @cached_property
    def _defects(self) -> Temperature:
        equation = replace(self.solution.equation.homogeneous, direct=True)
        return Temperature(equation, self.solution.mesh, self.temperature, self.flux)

    @cached_property
    def _corrected(self) -> Temperature:
        """The formula for points outside. An indirect solution's density is no temperature, so only defects count."""
        own = self.solution
        if not own.equation.direct:
            return self._defects
        initial, source = own.equation.initial, own.equation.source
        if source:
            factors = [factor._replace(state=factor.state and _Extended(*factor.state)) for factor in source.factors]
            source = source._replace(factors=factors)
        equation = replace(own.equation, initial=initial and _Extended(*initial), source=source)
        return Temperature(equation, own.mesh, own.u + self.temperature, own.flux + self.flux, own.far)

    def _levels(self, times: Array) -> Array:
        """Return the defects' potential far from a bounded plane body, which is no error.

        That of a net inflow grows like the logarithm of time everywhere. The network says what such an inflow does.
        """
        mesh, boundary = self.solution.mesh, self.solution.boundary
        if mesh.dim == 3 or mesh.is_exterior or not self.flux.any():
            return np.zeros(len(times))
        low, high = boundary.min(axis=(0, 1)), boundary.max(axis=(0, 1))
        instants, instant = np.unique(times, return_inverse=True)
        return self._defects(instants, np.tile(high + (high - low).max() / 2, (len(instants), 1)))[instant]

    def __call__(self, times: Array, points: Array, nearest: Feet) -> Array:
        """Return the size of the error at times > 0 and points strictly inside the body."""
        mesh, boundary = self.solution.mesh, self.solution.boundary
        (feet, element, depths), levels = nearest, self._levels(times)
        images = mesh.media.frames.reflected(2 * feet - points)
        errors = self._lifts(mesh[element].corners, element, times, feet, depths) - levels
        if self.temperature.any() or self.flux.any():
            errors += self._defects(times, points)
        # Beyond a re-entrant corner or a narrow gap, the image may lie on or in the body again, and tells nothing.
        is_clear = np.linalg.norm(on_surface(boundary, images) - images, axis=1) > depths / 10
        if len(outside := np.flatnonzero(is_clear & ~self.solution.contains(images))):
            left = self._corrected(times[outside], images[outside]) - self._corrected.level - levels[outside]
            errors[outside] += self.signs[element[outside]] * self._image_weights(feet, depths)[outside] * left
        return abs(errors)

    def _image_weights(self, feet: Array, depths: Array) -> Array:
        """Return the weight of each point's image: one, or less on a re-entrant corner and more on a convex one.

        Where the body fills the share c of the full angle, the formula has 1 - c of the surface's error within it, and
        c outside. Eight directions measure c, and so cannot tell a blunt corner from a flat wall.
        """
        weights, close = np.ones(len(feet)), np.flatnonzero(depths < _CORNER / 10)
        if len(close):
            around = (feet[close, None] + _CORNER * _directions(feet.shape[1])).reshape(-1, feet.shape[1])
            inside = self.solution.contains(around)
            filled = inside.reshape(len(close), -1).sum(axis=1)
            weights[close] = 8 / np.where(filled == 3, 4, np.maximum(filled, 1)) - 1
        return weights

    def _lifts(self, corners: Array, element: Array, times: Array, feet: Array, depths: Array) -> Array:
        """Return what is left of the lift at these depths: it is a wave that is as long as a facet is wide."""
        mesh, shapes = self.solution.mesh, self.solution.equation.shapes
        when = np.clip((times - mesh.times[element, 0]) / mesh.durations[element], 0, 1)[:, None]
        place = np.einsum("nkd,nd->nk", simplices.gradients(corners), feet - corners[:, 0])
        first = mesh.forest.vertices[mesh.forest.simplices[mesh.forest.roots[mesh.simplex[element]]]]
        widths = (mesh.dim - 1) * simplices.measures(first) / simplices.diameters(first) ** (mesh.dim - 2)
        values = np.einsum("na,nab,nb->n", shapes.time(when), self.lift[element], shapes.space(place))
        return values * np.exp(-2 * np.pi * depths / widths)
