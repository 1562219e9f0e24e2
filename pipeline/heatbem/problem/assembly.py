"""The bodies' shapes as one surface. A single body is an assembly of one."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels.geometry import clearance
from heatbem_kernels.geometry.boxes import cut_by_boxes
from heatbem_kernels.geometry.frames import Frames
from heatbem_kernels.geometry.imprint import imprinted, tolerance_of
from heatbem_kernels.geometry.media import twins
from heatbem_kernels.geometry.patches import FLAT, needs_many
from heatbem_kernels.geometry.rounds import Round
from heatbem_kernels.geometry.surface import Surface, where
from heatbem_kernels.numerics.arrays import Array, distinct, flags, label_rows, starts

from ..errors import InputError
from .geometry import MAX_FACETS, Geometry
from .standin import StandIn

_SUSPECT = 1e-2  # of the smaller body's size: a narrower gap may be a slip


@dataclass(frozen=True)
class Assembly:
    members: list[Geometry]  # as each was drawn
    surface: Surface  # cut to match where they touch
    body: Array  # (facet,), rising
    origin: Array  # (facet,) the facet of its member that it lies in
    boxes: Array  # (box, 2, d) at which it is cut
    inside: Array  # (facet, box) whether it lies in each
    # If the surface is a stand-in: that, the assembly as it was drawn, and the sides that it would give a circle.
    stand_in: StandIn | None = None
    drawn: "Assembly | None" = None
    fineness: int = 0

    @staticmethod
    def of(members: list[Geometry], boxes: Array) -> "Assembly":
        """Join the bodies' shapes into one surface, and cut that at the boxes.

        Round shapes become fine triangles if another body needs a stand-in, or if a box cuts a sphere.
        """
        spheres = [shape for member in members for shape in member.rounds if len(shape.centre) == 3]
        is_cut = any((abs(boxes - shape.centre) < shape.radius * (1 - 1e-9)).any() for shape in spheres)
        if is_cut or any(member.true for member in members):
            members = [member.tessellated() for member in members]
        return Assembly._joined([member.cut_by(boxes) for member in members])._cut_by(boxes)

    @staticmethod
    def uncut(members: list[Geometry], surface: Surface, body: Array, origin: Array) -> "Assembly":
        return Assembly(
            members, surface, body, origin, np.empty((0, 2, members[0].dim)), np.empty((len(body), 0), bool)
        )

    @staticmethod
    def _joined(members: list[Geometry]) -> "Assembly":
        """Imprint the bodies on each other. Twins need their circles to have as many sides."""
        sides = max(member.sides for member in members)
        members = [member.faceted(sides) if 0 < member.sides < sides else member for member in members]
        if (most := max(member.sides for member in members)) > sides:
            return Assembly._joined([member.faceted(most) if member.sides else member for member in members])
        counts = [len(member.owner) for member in members]
        body, origin = np.repeat(np.arange(len(members)), counts), np.concatenate([np.arange(n) for n in counts])
        if len(members) == 1:
            return Assembly.uncut(members, members[0].surface, body, origin)
        if len(body) > MAX_FACETS:
            raise InputError(f"the bodies have {len(body):,} edges or faces; the limit is {MAX_FACETS:,}: coarsen them")
        firsts = zip(
            members,
            starts(np.array([len(m.surface.vertices) for m in members])),
            starts(np.array(counts)),
            strict=False,
        )
        moved = [
            (m.surface.vertices, m.surface.simplices + vertex, m.surface.facet + facet) for m, vertex, facet in firsts
        ]
        surface, old = imprinted(Surface(*map(np.concatenate, zip(*moved, strict=True))), body)
        return Assembly.uncut(members, surface, body[old], origin[old])

    def _cut_by(self, boxes: Array) -> "Assembly":
        if not len(boxes):
            return self
        vertices, ends, facet = self.surface
        places, slack = vertices.copy(), np.zeros(len(vertices))
        is_round = np.isin(facet, [own for shape in self.rounds for own in shape.facets])
        places[ends[is_round]] = self.true_places(vertices[ends[is_round]], facet[is_round])
        np.maximum.at(slack, ends, self.deviations[facet, None])
        digits = FLAT if any(member.file for member in self.members) else 1e-8  # a file may have rounded its numbers
        surface, inside = cut_by_boxes(self.surface, boxes, places, slack + digits * self.surface.size)
        first, facet = label_rows(np.column_stack([surface.facet, inside]))
        old, order = surface.facet[first], np.argsort(facet, kind="stable")
        surface = Surface(surface.vertices, surface.simplices[order], facet[order])
        return Assembly(self.members, surface, self.body[old], self.origin[old], boxes, inside[first])

    def faceted(self, sides: int) -> "Assembly":
        members = [member.faceted(sides) if member.sides else member for member in self.members]
        return Assembly._joined(members)._cut_by(self.boxes)

    def replaced_by(self, stand_in: StandIn, sides: int) -> "Assembly":
        body, origin, inside = (values[stand_in.origin] for values in (self.body, self.origin, self.inside))
        return Assembly(self.members, stand_in.surface, body, origin, self.boxes, inside, stand_in, self, sides)

    @property
    def dim(self) -> int:
        return self.members[0].dim

    @property
    def frames(self) -> Frames:
        """Those that measure its areas and volumes."""
        return Frames(is_ring=self.members[0].is_ring)

    @cached_property
    def on_axis(self) -> Array:
        """(facet,): whether it lies on the axis of a ring, and so is no boundary."""
        return flags(self.surface.facet[~self.frames.walls(self.surface.corners)], len(self.body))

    @property
    def sides(self) -> int:
        return self.fineness or max(member.sides for member in self.members)

    @cached_property
    def needs_many_triangles(self) -> bool:
        """Whether any stand-in has many. Bodies are taken apart first, or their contacts would hide their edges."""
        vertices, ends, facet = self.surface
        first, apart = label_rows(np.column_stack([ends.ravel(), self.body[facet].repeat(self.dim)]))
        return needs_many(Surface(vertices[ends.ravel()[first]], apart.reshape(ends.shape), facet))

    @cached_property
    def owner(self) -> Array:
        """(facet,): the edge or face, as the user counts those of its body."""
        return self._gathered([member.owner for member in self.members])

    @cached_property
    def faces(self) -> Array:
        """(facet,): a number for its body and the face that a user sees it in."""
        return self._gathered([member.faces for member in self.members]) * len(self.members) + self.body

    @cached_property
    def deviations(self) -> Array:
        """(facet,): how far it lies from the true surface, where that is not kept."""
        return self._gathered([own.true.deviations if own.true else 0.0 * own.owner for own in self.members])

    @property
    def true_faces(self) -> Array:
        """(facet,): the face of that surface that it lies in, or else zero."""
        return self._gathered([own.true.faces if own.true else 0 * own.owner for own in self.members])

    def _gathered(self, values: list[Array]) -> Array:
        """Return (facet,) from an array over the facets of each member."""
        return np.concatenate([own[self.origin[self.body == index]] for index, own in enumerate(values)])

    @cached_property
    def facing(self) -> Array:
        """(facet,): the body that it touches, or -1."""
        facing, twin, facet = np.full(len(self.body), -1), twins(self.surface.simplices), self.surface.facet
        facing[facet[twin >= 0]] = self.body[facet[twin[twin >= 0]]]
        return facing

    @property
    def traits(self) -> Array:
        """(facet, ·): its owner, its body, what it faces and the boxes that hold it, whatever the sides of circles."""
        return np.column_stack([self.owner, self.body, self.facing, self.inside])

    @property
    def kinds(self) -> Array:
        """(facet,): a number for its traits."""
        return label_rows(self.traits)[1]

    def facets_of(self, body: int, drawn: Array) -> Array:
        """Return the assembly's facets that lie in these `drawn` facets of one body."""
        return np.flatnonzero((self.body == body) & np.isin(self.origin, drawn))

    def volume_of(self, body: int) -> float:
        """Return a bounded body's volume, or its area in the plane. Facets enclose as much as a round shape does."""
        return self.frames.enclosed(self.surface_of(body).corners)

    def area_of(self, facets: Array) -> float:
        """Return the true area that these facets stand for, or the length in the plane."""
        areas: Array = np.bincount(self.surface.facet, self.frames.areas(self.surface.corners))
        for shape in self.rounds:
            areas[shape.facets] *= shape.stretch(self.surface)
        return float(areas[facets].sum())

    def surface_of(self, body: int) -> Surface:
        mine = self.body[self.surface.facet] == body
        used, numbers = np.unique(self.surface.simplices[mine], return_inverse=True)
        return Surface(self.surface.vertices[used], numbers.reshape(-1, self.dim), self.surface.facet[mine])

    @cached_property
    def rounds_by_body(self) -> list[list[Round]]:
        return [
            [
                shape._replace(facets=self.facets_of(body, shape.facets), planes=self._planes(body, shape))
                for shape in member.rounds
            ]
            for body, member in enumerate(self.members)
        ]

    def _planes(self, body: int, shape: Round) -> Array:
        return Round.of(self.surface, shape.centre, shape.radius, self.facets_of(body, shape.facets)).planes

    @cached_property
    def rounds(self) -> list[Round]:
        return [shape for own in self.rounds_by_body for shape in own]

    @cached_property
    def _round_of(self) -> Array:
        """(facet,): the number of its round shape, or -1."""
        numbers = np.full(len(self.body), -1)
        for number, shape in enumerate(self.rounds):
            numbers[shape.facets] = number
        return numbers

    def rounds_of(self, facets: Array) -> list[tuple[Round, Array]]:
        """Return each round shape that some of these facets stand for, and the indices of those."""
        numbers, rounds = self._round_of[facets], self.rounds
        return [(rounds[number], np.flatnonzero(numbers == number)) for number in distinct(numbers[numbers >= 0])]

    def true_places(self, points: Array, facets: Array) -> Array:
        """Return points (n, ..., d) of these facets (n,), moved onto any round shape that they stand for."""
        points = points.copy()
        for shape, mine in self.rounds_of(facets):
            distances, directions = shape.polar(points[mine])
            points[mine] += (shape.radius - distances) * directions
        return points

    def check(self, names: list[str]) -> None:
        """Refuse an overlap, and warn of gaps."""
        if len(self.members) == 1:
            return
        surface, slack = self.surface, self.deviations.copy()
        for shape in self.rounds:  # facets stand out from the true shape, which may touch another in a point
            slack[shape.facets] = shape.radius * shape.angle**2 / 2
        body, exterior = self.body[surface.facet], [member.exterior for member in self.members]
        if place := clearance.overlap(surface, body, exterior, slack[surface.facet], tolerance_of(surface, self.body)):
            raise InputError(
                f"the bodies {names[place.first]!r} and {names[place.second]!r} overlap at {where(place.point, 5)}; "
                "they may only touch: move one, or give it a hole in the shape of the other"
            )
        widest = _SUSPECT * np.array([member.surface.size for member in self.members])
        for place in clearance.gaps(surface, body, widest)[:10]:
            warnings.warn(
                f"there is a gap of {place.width:.3g} between {names[place.first]!r} and {names[place.second]!r} at "
                f"{where(place.point, 5)}, and no heat crosses it; if they should touch, give them equal coordinates",
                stacklevel=2,
            )
