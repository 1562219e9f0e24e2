"""The [geometry] table: from any of its forms to one oriented surface."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.geometry.patches import smooth_faces
from heatbem_kernels.geometry.rounds import Round
from heatbem_kernels.geometry.surface import GeometryError, Surface, oriented
from heatbem_kernels.geometry.triangulation import triangulate_face
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..readers.meshfiles.boundary import Boundary, read_boundary
from ..readers.meshfiles.slivers import without_slivers
from ..readers.values import file_at, flag, is_number, positive, shown
from . import outlines
from .outlines import Drawn

_FORMS = ("polygon", "circle", "sphere", "vertices", "mesh")
KEYS = (*_FORMS, "holes", "extrude", "revolve", "faces", "scale", "exterior", "only")
MAX_FACETS = 100_000
FEWEST_SIDES, MOST_SIDES = 12, {2: 4096, 3: 96}  # around a circle or a sphere, by the problem's dimension
_SIDES_FOR_CLEARANCE = 500  # a circle that has more, and still meets its neighbour, is taken to touch it


class TrueSurface(NamedTuple):
    """What is kept of a curved surface for which fine triangles stand."""

    faces: Array  # (facet,) the face that each lies in
    deviations: Array  # (facet,) how far it lies from that


@dataclass(frozen=True)
class Geometry:
    surface: Surface
    exterior: bool
    owner: Array  # for each facet, the edge or face as the user counts them
    named: dict[str, list[int]] = field(default_factory=dict)  # the groups of a mesh file
    numbered: dict[int, list[int]] = field(default_factory=dict)
    # If it has circles or spheres: those, how many sides each has here, and the table that draws it with others.
    rounds: list[Round] = field(default_factory=list)
    sides: int = 0
    table: dict[str, Any] | None = None
    file: Path | None = None
    is_ring: bool = False  # whether it is turned about the y axis
    true: TrueSurface | None = None
    is_mesh: bool = False  # whether its file has triangles or segments, and says nothing of faces

    @property
    def dim(self) -> int:
        return int(self.surface.vertices.shape[1])

    @property
    def part(self) -> str:
        return "edge" if self.dim == 2 else "face"

    def faceted(self, sides: int) -> "Geometry":
        assert self.table
        return replace(read_geometry(self.table, Path(), sides), named=self.named, file=self.file)

    def cut_by(self, boxes: Array) -> "Geometry":
        """Return the geometry whose circles and arcs have vertices where they enter or leave these boxes."""
        if not self.table or not len(boxes):
            return self
        flat = boxes[..., :2] / self.table.get("scale", 1)
        return replace(self, table=self.table | {"boxes": flat.tolist()}).faceted(self.sides)

    def tessellated(self) -> "Geometry":
        """Return the geometry with fine triangles in the place of its round shapes."""
        if not self.table:
            return self
        fine = self.faceted(max(MOST_SIDES[3], self.sides))
        deviations = np.zeros(len(fine.owner))
        for shape in fine.rounds:
            deviations[shape.facets] = shape.radius * shape.angle**2 / 2
        return replace(fine, rounds=[], sides=0, table=None, true=TrueSurface(fine.owner, deviations))

    @cached_property
    def faces(self) -> Array:
        """(facet,): the edge or face that a user sees it in. That of a mesh is a smooth patch."""
        faces = self.owner.copy()
        if self.is_mesh:
            faces[self.surface.facet] = smooth_faces(self.surface)
        return faces

    @cached_property
    def parts(self) -> tuple[Array, Array, Array]:
        """The centre, the mean normal, and the length or area of each edge or face, as the user counts them."""
        return self.measured(self.owner)

    def measured(self, groups: Array) -> tuple[Array, Array, Array]:
        """Return the centre, the mean normal, and the length or area of each of the `groups` (facet,)."""
        corners, owner = self.surface.corners, groups[self.surface.facet]
        measures = simplices.measures(corners)
        for shape in self.rounds:
            measures[np.isin(self.surface.facet, shape.facets)] *= shape.stretch(self.surface)
        sums = np.zeros((owner.max() + 1, 2 * self.dim + 1))
        np.add.at(
            sums,
            owner,
            np.column_stack([corners.mean(axis=1), simplices.normals(corners), np.ones(len(owner))])
            * measures[:, None],
        )
        means, sizes = sums[:, :-1] / np.maximum(sums[:, -1:], 1e-300), sums[:, -1]
        # So that `x == 0.02` holds on the face that the user drew there.
        digits = 7 if self.true else 12
        units = np.repeat([10.0 ** np.floor(np.log10(self.surface.size) - digits), 10.0**-digits], self.dim)
        tidy = np.array(
            [[float(f"{value:.13g}") for value in row] for row in (np.round(means / units) * units + 0.0).tolist()]
        )
        return tidy[:, : self.dim], tidy[:, self.dim :], sizes

    def select(self, on: Any) -> Array:
        """Return the facets that a boundary entry's `on` names."""
        items = list(on) if isinstance(on, list | tuple | range | np.ndarray) else [on]
        if not items:
            raise InputError('the list is empty; name an edge, a face or a group, or write "all"')
        return np.flatnonzero(np.isin(self.owner, np.concatenate([self._named(item) for item in items])))

    def _named(self, item: Any) -> Any:
        count, what = self.owner.max() + 1, self.part
        if not isinstance(item, str) and not (is_number(item) and abs(item) < 1e15 and item == int(item)):
            raise InputError(f'must be "all", {what} numbers or group names, not {shown(item)}')
        name = item.strip() if isinstance(item, str) else str(int(item))
        if name.lower() == "all":
            return np.arange(count)
        groups = self.named | {str(number): members for number, members in self.numbered.items()}
        if not isinstance(item, str) and not self.numbered and not groups.get(name):
            groups = {}  # names alone leave the numbers to the edges or faces
        matches = [name] if name in groups else [group for group in groups if group.lower() == name.lower()]
        if len(matches) == 1:
            if not groups[matches[0]]:
                raise InputError(f"the group {name!r} has no {what} on the boundary")
            return groups[matches[0]]
        if groups:
            raise InputError(f"unknown group {name!r}; the mesh has: {', '.join(sorted(groups))[:300]}")
        if isinstance(item, str):
            raise InputError(f'unknown group {name!r}; this geometry has no groups: use "all" or {what} numbers')
        if not 0 <= item < count:
            raise InputError(f"there is no {what} {name}; they are numbered from 0 to {count - 1}")
        return [int(item)]


def refuse_other_forms(entries: dict[str, Any]) -> None:
    forms, is_flat = [key for key in _FORMS if key in entries], "polygon" in entries or "circle" in entries
    if len(forms) != 1 or ("faces" in entries) != ("vertices" in entries) or "holes" in entries and not is_flat:
        raise InputError("give exactly one of: polygon or circle (and holes); sphere; vertices and faces; mesh")


def read_geometry(
    entries: dict[str, Any], folder: Path, sides: int = FEWEST_SIDES, boundary: Boundary | None = None
) -> Geometry:
    """Read a [geometry] table of one body, whose mesh may have been read already as the `boundary`.

    Besides the user's keys it may have the `arcs` of a drawing with its `size`, and `boxes` at which arcs are cut.
    Circles get as many more `sides` as they need to stay clear of their neighbours.
    """
    scale, exterior = positive("scale", entries.get("scale", 1)), flag("exterior", entries.get("exterior", False))
    if "mesh" in entries:
        boundary = boundary or read_boundary(file_at("mesh", entries["mesh"], folder))
        pieces = without_slivers(*boundary[:2]) if boundary.points.shape[1] == 3 else boundary.pieces
        drawn = Drawn(boundary.points, pieces, boundary.faces or list(range(len(pieces))), [])
    elif "sphere" in entries:
        drawn = outlines.sphere(entries["sphere"], sides)
    elif "vertices" in entries:
        drawn = outlines.polyhedron(entries["vertices"], entries["faces"])
    else:
        drawn, sides = _outline(entries, exterior, sides)
    if is_ring := flag("revolve", entries.get("revolve", False)):
        drawn = outlines.revolved(drawn, "extrude" in entries)
    if "extrude" in entries:
        if drawn.points.shape[1] == 3:
            raise InputError("extrude needs a flat shape: a polygon, a circle or a mesh in a plane")
        _checked(drawn, exterior, None)
        drawn = outlines.extruded(drawn, entries["extrude"])
    surface, piece = _checked(drawn, exterior, entries.get("mesh"))
    if not 1e-150 < surface.size * scale < 1e150:
        raise InputError(f"with its scale, the body has the size {surface.size * scale:.1e}; check the units of both")
    surface = surface._replace(vertices=surface.vertices * scale)
    plain = Geometry(surface, exterior, np.array(drawn.numbers)[piece], is_ring=is_ring)
    if drawn.balls:
        rounds = [_round(ball, surface, piece, scale) for ball in drawn.balls]
        return replace(plain, rounds=rounds, sides=sides, table=_plain(entries))
    if not boundary:
        return plain
    return replace(
        plain,
        named=boundary.named,
        numbered=boundary.numbered,
        file=file_at("mesh", entries["mesh"], folder),
        true=None if boundary.deviations is None else TrueSurface(plain.owner, scale * boundary.deviations[piece]),
        is_mesh=not boundary.faces,
    )


def _round(ball: outlines.Ball, surface: Surface, piece: Array, scale: float) -> Round:
    facets = np.flatnonzero((ball.pieces.start <= piece) & (piece < ball.pieces.stop))
    shape = Round.of(surface, ball.centre * scale, ball.radius * scale, facets)
    if not (arc := ball.arc):
        return shape
    middle = float(np.angle(arc.at(0.5) - arc.centre))
    return shape._replace(angle=ball.angle, middle=middle, turn=abs(arc.turn), deviation=arc.deviation * scale)


def _outline(entries: dict[str, Any], exterior: bool, sides: int) -> tuple[Drawn, int]:
    while True:
        drawn, loops = (outlines.drawing(entries, sides), []) if "arcs" in entries else outlines.outline(entries, sides)
        try:
            if len(loops) != 1:
                _checked(drawn, exterior, None)
        except InputError:
            if not drawn.balls or sides > _SIDES_FOR_CLEARANCE:
                outlines.refuse_meeting_circles(loops)
                raise
            sides *= 2
            continue
        if not exterior:
            outlines.refuse_stray_holes(loops)
        return drawn, sides


def _checked(drawn: Drawn, exterior: bool, file: Any) -> tuple[Surface, Array]:
    """Return the oriented surface, and the piece of each facet."""
    if len(drawn.pieces) > MAX_FACETS:
        raise InputError(
            f"the boundary has {len(drawn.pieces):,} edges or faces; the limit is {MAX_FACETS:,}: coarsen it"
        )
    surface, piece = _facets(drawn.points, drawn.pieces, must_be_planar=file is None)
    owner = np.array(drawn.numbers)[piece]
    try:  # its messages name the user's numbers
        return oriented(surface._replace(facet=owner[surface.facet]), exterior)._replace(facet=surface.facet), piece
    except GeometryError as error:
        raise InputError(f"{file}: {error}" if file else str(error)) from None


def _plain(value: Any) -> Any:
    """Return a value in a form that JSON can hold."""
    if hasattr(value, "items"):
        return {str(key).lower(): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    return bool(value) if isinstance(value, bool | np.bool_) else float(value)


def _facets(points: Array, pieces: Sequence[Any], must_be_planar: bool) -> tuple[Surface, Array]:
    """Return simplices for the edges or faces. A mesh file's warped face becomes several flat facets."""
    simplices, facets, owner = [], [], list[int]()
    for index, piece in enumerate(pieces):
        parts = [[piece]] if piece else []
        if len(piece) > 3:
            try:
                parts = [np.array(piece)[triangulate_face(points[list(piece)], f"face {index}")].tolist()]
            except GeometryError:
                if must_be_planar:
                    raise
                parts = [[(piece[0], piece[k], piece[k + 1])] for k in range(1, len(piece) - 1)]
        for part in parts:
            simplices += part
            facets += [len(owner)] * len(part)
            owner.append(index)
    return Surface(points, np.array(simplices), np.array(facets)), np.array(owner)
