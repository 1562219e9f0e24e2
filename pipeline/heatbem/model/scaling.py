"""Units are removed here on the way in, and restored here on the way out: size and diffusivity become one.

Of several bodies, those are the size of all together, and the largest diffusivity.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels.discretisation.mesh import FOREVER
from heatbem_kernels.geometry.frames import Frames, frame_of
from heatbem_kernels.geometry.locate import contains, on_surface, settle
from heatbem_kernels.geometry.media import Media
from heatbem_kernels.geometry.nearest import Triangles
from heatbem_kernels.geometry.rays import first_hits
from heatbem_kernels.geometry.rounds import FADED, onto_facets, within
from heatbem_kernels.geometry.surface import Surface, regions
from heatbem_kernels.geometry.transfer import Transfer
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.cells import volume_cells

from ..problem.physics import Body, Physics

_ROUNDED = 1e-6  # of the size: a point on a circle has the digits that its user typed
_OFF_AXIS = 5e-11  # so far a point on the axis is moved, which leaves it on any surface that it touches


@dataclass(frozen=True)
class Scaled:
    """A problem's bodies and time span."""

    physics: Physics

    @cached_property
    def origin(self) -> Array:
        """The least coordinates. But x stays the radius of a ring."""
        least = self.physics.surface.vertices.min(axis=0)
        return least * [0, 1] if self.physics.is_ring else least

    @cached_property
    def length(self) -> float:
        return self.physics.surface.size

    @property
    def time_unit(self) -> float:
        return max(
            self.length**2 / max(body.diffusivity for body in self.physics.bodies), 1e-300
        )  # `check` refuses anything near that

    @property
    def end_time(self) -> float:
        return self.physics.end_time / self.time_unit if self.physics.end_time else FOREVER

    @property
    def span(self) -> float:
        """The time span in the user's units; zero for a steady state."""
        return self.physics.end_time or 0.0

    @property
    def energy_unit(self) -> float:
        """The unit of the estimators and the energy norm. The norms of a steady state are over space alone."""
        return float(
            self.length ** (self.physics.space_dim / 2 - self.physics.steady)
            / np.sqrt(FOREVER if self.physics.steady else 1)
        )

    @property
    def l2_unit(self) -> float:
        return float(
            np.sqrt(
                self.length ** (self.physics.space_dim - 1) * (1 / FOREVER if self.physics.steady else self.time_unit)
            )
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
        """The round-off of a scaled place. Far from the origin, coordinates have few digits to spare."""
        return 1e-14 + 4e-16 * float(abs(self.physics.surface.vertices.min(axis=0)).max()) / self.length

    def slack(self, body: int) -> float:
        """Return how far outside a body a scaled point still counts as on it."""
        is_curved = self.physics.geometry.rounds_by_body[body] or self.is_tessellated
        return (_ROUNDED if is_curved else 1e-10) + self.round_off

    @property
    def is_tessellated(self) -> bool:
        """Whether a stand-in takes the place of the drawn surface."""
        return False

    @cached_property
    def solids(self) -> list["Solid"]:
        return [Solid(self, index) for index in range(len(self.physics.bodies))]

    @cached_property
    def conductivities(self) -> Array:
        """(facet,): in the user's units."""
        return np.array([body.conductivity for body in self.physics.bodies])[self.physics.geometry.body]

    @cached_property
    def frames(self) -> Frames:
        tensors, d, frames = (
            [body.tensor for body in self.physics.bodies],
            self.physics.dim,
            self.physics.geometry.frames,
        )
        if all(tensor is None for tensor in tensors):
            return frames
        return frames._replace(
            matrices=np.array([np.eye(d) if own is None else frame_of(own)[:d, :d] for own in tensors])
        )

    @cached_property
    def foreshortening(self) -> Array:
        """(facet,): its area over that in the own coordinates of its body."""
        found, facet = np.ones(len(self.conductivities)), self.surface.facet
        found[facet] = self.frames.foreshortening(self.physics.geometry.body[facet], self.surface.corners)
        return found

    @cached_property
    def resistances(self) -> Array:
        """(facet,): the scaled ∂U/∂n for a unit heat flux. As much heat then passes it as the true shape."""
        return self.length / self.conductivities * self.stretches * self.foreshortening

    @cached_property
    def media(self) -> Media:
        physics, geometry = self.physics, self.physics.geometry
        piece, bonded = np.full(len(geometry.body), -1), geometry.facing >= 0
        for solid in self.solids:
            own = regions(solid.surface)
            piece[solid.surface.facet] = np.where(own < 0, -1, own + piece.max() + 1)
        for contact in physics.contacts:
            bonded[contact.facets] = False
        values = np.array([(body.conductivity, 1.0 if physics.steady else body.diffusivity) for body in physics.bodies])
        conductivities, diffusivities = (values / values.max(axis=0)).T
        return Media(
            geometry.body,
            piece,
            bonded,
            conductivities,
            diffusivities,
            np.array([solid.own_surface.size for solid in self.solids]),
            self.frames,
            np.where(geometry.facing < 0, geometry.body, geometry.facing),
        )

    def boundary_samples(self, count: int, facets: Array | None = None) -> tuple[Array, Array, Array]:
        """Return evenly scattered times, points and their facets, shaped for a `BoundaryFunction`.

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
        if stand_in := self.physics.geometry.stand_in:
            return stand_in.normals
        normals = np.zeros((self.surface.facet.max() + 1, self.physics.dim))
        normals[self.surface.facet] = simplices.normals(self.surface.corners)
        return normals

    def arguments(self, times: Array, points: Array, facets: Array) -> tuple[Array, Array, Array]:
        """Return what a datum takes, from what a `BoundaryFunction` gets. On a round shape, those are the true ones."""
        points, normals = self.unscaled(points), self._facet_normals[facets][:, None, None]
        if rounds := self.physics.geometry.rounds_of(facets):
            points, normals = (own.copy() for own in np.broadcast_arrays(points, normals))
        for shape, mine in rounds:
            distances, directions = shape.polar(points[mine])
            points[mine] += (shape.radius - distances) * directions
            normals[mine] = shape.side * directions
        return times * self.time_unit, points, normals

    @cached_property
    def stretches(self) -> Array:
        """(facet,): the area that each stands for, over its own."""
        if stand_in := self.physics.geometry.stand_in:
            return stand_in.stretches
        stretches = np.ones(self.surface.facet.max() + 1)
        for shape in self.physics.geometry.rounds:
            stretches[shape.facets] = shape.stretch(self.physics.surface)
        return stretches

    def unevenness(self, points: Array, facets: Array) -> Array:
        """Return the area that scaled points (n, 1, b, d) stand for, over the mean of that on their round shape.

        A facet's middle stands for more of a circle than its ends do, which matters to data that vary within it.
        """
        found, normals = np.ones(points.shape[:-1]), self._facet_normals[facets][:, None, None]
        for shape, mine in self.physics.geometry.rounds_of(facets):
            distances, directions = shape.polar(self.unscaled(points[mine]))
            tilts = abs((directions * normals[mine]).sum(axis=-1)) / self.stretches[facets[mine], None, None]
            found[mine] = tilts * (shape.radius / distances[..., 0]) ** (len(shape.centre) - 1)
        return found

    @cached_property
    def radii(self) -> Array:
        """(facet,): of its curvature, in the user's units."""
        if stand_in := self.physics.geometry.stand_in:
            with np.errstate(divide="ignore"):
                return stand_in.widths / (2 * stand_in.angles)
        radii = np.full(self.surface.facet.max() + 1, np.inf)
        for shape in self.physics.geometry.rounds:
            radii[shape.facets] = shape.radius
        return radii

    @cached_property
    def walls(self) -> Array:
        """(facet,): the body's scaled thickness below each curved one; infinite for the others."""
        walls, (corners, facets) = np.full(len(self.radii), np.inf), (self.surface.corners, self.surface.facet)
        for solid in self.solids:
            mine = np.isfinite(self.radii[facets]) & (self.physics.geometry.body[facets] == solid.index)
            depths = first_hits(solid.surface.corners, corners[mine].mean(axis=1), -simplices.normals(corners[mine]))[1]
            np.minimum.at(walls, facets[mine], depths)
        return walls

    def located(self, times: Array, points: Array, bodies: Array | None = None) -> tuple[Array, Array, Array]:
        """Return which of the user's times and points are in the domain; and those, scaled and moved off the boundary.

        A point on a contact is in the first of its bodies, unless `bodies` says which.
        """
        times = np.full(len(times), FOREVER) if self.physics.steady else times / self.time_unit
        left, places = (times >= 0) & (times <= self.end_time * (1 + 1e-9)), np.full(points.shape, np.nan)
        for solid in self.solids:
            mine = left if bodies is None else left & (bodies == solid.index)
            places[mine] = solid.settled(points[mine])
            left &= np.isnan(places[:, 0])
        inside = np.flatnonzero(~np.isnan(places[:, 0]))
        return inside, np.minimum(times[inside], self.end_time * (1 - 1e-14)), places[inside]


@dataclass(frozen=True)
class Solid:
    """One body, in the scaled places of all. What is integrated over its volume is in its own coordinates."""

    whole: Scaled
    index: int

    @property
    def body(self) -> Body:
        return self.whole.physics.bodies[self.index]

    @property
    def exterior(self) -> bool:
        return self.whole.physics.geometry.members[self.index].exterior

    @cached_property
    def surface(self) -> Surface:
        own = self.whole.physics.geometry.surface_of(self.index)
        return own._replace(vertices=self.whole.scaled(own.vertices))

    @cached_property
    def walls(self) -> Surface:
        """The surface, without any edges on the axis of a ring."""
        is_wall = self.whole.frames.walls(self.surface.corners)
        return self.surface._replace(simplices=self.surface.simplices[is_wall], facet=self.surface.facet[is_wall])

    def contains(self, points: Array) -> Array:
        """Return whether points off the surface are in it. Those of a ring have no negative radius."""
        is_ring = self.whole.physics.is_ring
        return contains(self.surface.corners, self.exterior, points, is_ring) & ((points[:, 0] >= 0) | (not is_ring))

    @cached_property
    def own_surface(self) -> Surface:
        return self.surface._replace(vertices=self.own(self.surface.vertices))

    def own(self, points: Array) -> Array:
        return self.whole.frames.own(self.index, points)

    def common(self, points: Array) -> Array:
        return self.whole.frames.common(self.index, points)

    @property
    def end_time(self) -> float:
        """The end of the span in the body's own time, in which its diffusivity is one."""
        return float(self.whole.end_time * self.whole.media.diffusivities[self.index])

    @property
    def reach(self) -> float:
        """How far from its surface an unbounded body matters."""
        return float(8 * np.sqrt(self.end_time)) * self.exterior

    @cached_property
    def cells(self) -> Array:
        """The cells that fill the body, or the surroundings of an unbounded one's surface, in its own coordinates."""
        box = simplices.bounds(self.own_surface.vertices[None])[0] + min(self.reach, 1.0) * np.array([[-1], [1]])
        return volume_cells(self.own_surface.corners, box if self.exterior else None, self.whole.physics.is_ring)

    def true_places(self, points: Array) -> Array:
        """Return scaled points in the user's units, and within any round shape that the facets stand out from."""
        return within(self.whole.physics.geometry.rounds_by_body[self.index], self.whole.unscaled(points))

    def inner_samples(self, count: int, boundary: bool = True) -> Array:
        """Return evenly scattered points of the body near its surface, and of its `boundary`."""
        surface, (low, high) = self.surface, simplices.bounds(self.surface.vertices[None])[0]
        points = low + _scattered(count, len(low)) * (high - low + 2 * self.exterior) - self.exterior
        points = points[: max(2_000_000 // len(surface.facet), 20)]
        points = points[self.contains(points)]
        _, on_surface, facets = self.whole.boundary_samples(count)
        rim = [surface.vertices, on_surface[np.isin(facets, surface.facet), 0, 0]]
        return np.concatenate([points, *rim]) if boundary else points

    def inner_places(self, count: int) -> Array:
        return self.true_places(self.inner_samples(count))

    @cached_property
    def _transfer(self) -> Transfer:
        whole, geometry = self.whole, self.whole.physics.geometry
        assert geometry.drawn and geometry.stand_in
        drawn = whole.scaled(geometry.drawn.surface_of(self.index).corners)
        offsets = geometry.stand_in.offsets[self.surface.facet] / whole.length
        return Transfer(drawn, self.surface.corners, offsets, self.exterior, whole.slack(self.index))

    def settled(self, points: Array) -> Array:
        """Return the user's points, scaled and moved off its boundary; NaN for those that are not in it."""
        points = self._onto_drawn(np.where(abs(points) < 1e100, points, 1e100))
        if not (rounds := self.whole.physics.geometry.rounds_by_body[self.index]):
            return self._inside(points)
        gaps, near = np.full(len(points), np.inf), np.any([shape.ripple(points) > FADED for shape in rounds], axis=0)
        if near.any() and len(walls := self._flat_walls):
            places = self.whole.scaled(points[near])
            gaps[near] = np.linalg.norm(on_surface(walls, places) - places, axis=1) * self.whole.length
        return self._inside(onto_facets(rounds, points, gaps))

    def _onto_drawn(self, points: Array) -> Array:
        """Return the user's points, with those that may lie on a true curved face moved onto its triangles."""
        triangles, deviations = self._curved
        if triangles is None:
            return points
        found, feet = triangles.nearest(points, deviations.max())
        is_on = (found >= 0) & (np.linalg.norm(feet - points, axis=1) <= deviations[found])
        return np.where(is_on[:, None], feet, points)

    @cached_property
    def _curved(self) -> tuple[Triangles | None, Array]:
        """The drawn triangles that lie off the true surface, and how far."""
        drawn = self.whole.physics.geometry.drawn or self.whole.physics.geometry
        deviations = (drawn.deviations * (drawn.body == self.index))[drawn.surface.facet]
        is_off = deviations > 0
        return Triangles(drawn.surface.corners[is_off]) if is_off.any() else None, deviations[is_off]

    @cached_property
    def _flat_walls(self) -> Array:
        """The corners of the flat simplices that meet no round shape. The ends of a cylinder do meet it."""
        rounds, corners = self.whole.physics.geometry.rounds_by_body[self.index], self.walls.corners
        is_end = abs(simplices.normals(corners)[:, len(rounds[0].centre) :]).sum(axis=1) > 0.5
        return corners[np.isinf(self.whole.radii[self.walls.facet]) & ~is_end]

    def _inside(self, points: Array) -> Array:
        points, found, corners = self.whole.scaled(points), np.full(points.shape, np.nan), self.surface.corners
        if self.whole.physics.geometry.stand_in:
            points = self._transfer(points)
        if self.whole.physics.is_ring:
            points[abs(points[:, 0]) < _OFF_AXIS, 0] = _OFF_AXIS
        low, high = (-1e9, 1e9) if self.exterior else (corners.min(axis=(0, 1)) - 1e-3, corners.max(axis=(0, 1)) + 1e-3)
        if len(near := np.flatnonzero(((points > low) & (points < high)).all(axis=1))):
            points, touching = settle(self.walls.corners, points[near], self.whole.slack(self.index))
            inside = touching | self.contains(points)
            found[near[inside]] = points[inside]
        return found


def _scattered(count: int, dim: int) -> Array:
    """Return a low-discrepancy sequence in the unit cube."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5][:dim])) % 1
