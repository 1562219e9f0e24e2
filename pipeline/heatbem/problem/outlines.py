"""The shapes that a problem file draws itself: outlines with holes, their prisms, spheres and polyhedra."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from heatbem_kernels.geometry import rounds
from heatbem_kernels.geometry.arcs import Arc
from heatbem_kernels.geometry.chains import as_rows
from heatbem_kernels.geometry.surface import WELD, weld, where
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..readers.values import about, is_number, positive, rows_of_numbers, section, shown

_GAP = 1e-3  # of the radius: the facets of a circle with 96 sides stay clear of a neighbour that is so far away

MAX_RADIUS = 1000  # of a ring, over the size of its section
_ON_AXIS = 1e-9  # of that size
_CLEAR_OF_AXIS = 0.025  # of a circle's radius: the vertices of its fewest facets stand out almost so far


class Ball(NamedTuple):
    """A circle, an arc or a sphere, before `scale`."""

    centre: Array
    radius: float
    pieces: range  # those that stand for it
    arc: Arc | None = None  # if it is one
    angle: float = 0.0  # half of what an arc's facets span


class Loop(NamedTuple):
    """One closed outline of a flat shape."""

    name: str  # the user's key
    points: Array
    radius: float = 0.0  # of the circle that it stands for


class Drawn(NamedTuple):
    points: Array
    pieces: Sequence[tuple[int, ...]]  # flat edges or faces
    numbers: list[int]  # for each piece, the edge or face as the user counts them
    balls: list[Ball]


def _centre_and_radius(name: str, value: Any, dim: int) -> tuple[Array, float]:
    with about(name):
        entries = section(value, ("centre", "center", "radius"))
        centre = entries.get("centre", entries.get("center", [0] * dim))
        if np.ndim(np.array(centre, object)) != 1 or len(centre) != dim:
            raise InputError(f"centre must be a list of {dim} numbers, not {shown(centre)}")
        return rows_of_numbers("centre", [centre], dim, 1)[0], positive("radius", entries.get("radius"))


def _faceted(arcs: list[Arc], entries: dict[str, Any], sides: int, first: int) -> Drawn:
    """Return the facets of arcs, which are cut at any `boxes`. Their `Ball`s count pieces from the `first`."""
    boxes, chains, numbers, balls = np.reshape(entries.get("boxes", []), (-1, 2, 2)), [], list[int](), []
    for arc in (part for whole in arcs for part in whole.cut_by(boxes)):
        points, angle = arc.facets(sides, entries.get("size", np.inf))
        if arc.turn:
            pieces = range(first + len(numbers), first + len(numbers) + len(points) - 1)
            balls.append(Ball(as_rows(arc.centre), arc.radius, pieces, None if arc.turn == rounds.FULL else arc, angle))
        chains.append(np.column_stack([points[:-1], points[1:]]))
        numbers += [arc.number] * (len(points) - 1)
    vertex = {point: index for index, point in enumerate(dict.fromkeys(np.concatenate(chains).ravel().tolist()))}
    ends = [(vertex[start], vertex[end]) for start, end in np.concatenate(chains).tolist()]
    return Drawn(as_rows(np.array(list(vertex))), ends, numbers, balls)


def arcs_as_rows(arcs: list[Arc]) -> list[list[float]]:
    """Return the key `arcs`, under which a drawing's outlines are kept."""
    return [[*as_rows(np.array([arc.start, arc.end, arc.centre])).flat, arc.turn, *arc[4:]] for arc in arcs]


def drawing(entries: dict[str, Any], sides: int) -> Drawn:
    arcs = [
        Arc(complex(*row[:2]), complex(*row[2:4]), row[6], complex(*row[4:6]), row[7], int(row[8]))
        for row in entries["arcs"]
    ]
    return _faceted(arcs, entries, sides, 0)


def outline(entries: dict[str, Any], sides: int) -> tuple[Drawn, list[Loop]]:
    """Return a polygon or a circle, with its holes; and their loops."""
    holes, first = entries.get("holes", []), "polygon" if "polygon" in entries else "circle"
    if not isinstance(holes, list | tuple | np.ndarray):
        raise InputError(f"holes must be a list of polygons and circles, not {shown(holes)}")
    loops, numbers, balls = list[Loop](), list[int](), list[Ball]()
    for name, value in [(first, entries[first]), *((f"holes[{index}]", hole) for index, hole in enumerate(holes))]:
        following = numbers[-1] + 1 if numbers else 0
        if name == "circle" or name != "polygon" and hasattr(value, "items"):
            centre, radius = _centre_and_radius(name, value, 2)
            own = _faceted([Arc.circle(complex(*centre), radius, following)], entries, sides, len(numbers))
            loops.append(Loop(name, own.points, radius))
            numbers += own.numbers
            balls += [ball if ball.arc else ball._replace(radius=radius) for ball in own.balls]
            continue
        points = rows_of_numbers(name, value, 2, 3)
        if abs(points[0] - points[-1]).max() <= WELD * np.ptp(points, axis=0).max():
            points = points[:-1]
        if len(points) < 3:
            raise InputError(f"{name} is degenerate: it needs three distinct vertices")
        loops.append(Loop(name, points))
        numbers += range(following, following + len(points))
    ends, after = np.cumsum([len(loop.points) for loop in loops]), np.arange(len(numbers)) + 1
    after[ends - 1] -= np.diff(ends, prepend=0)
    points = np.concatenate([loop.points for loop in loops])
    return Drawn(points, list(enumerate(after.tolist())), numbers, balls), loops


def refuse_meeting_circles(loops: list[Loop]) -> None:
    """Refuse a circle whose facets meet another loop, and say what gap would keep the two apart."""
    rings = np.array([shapely.LinearRing(loop.points) for loop in loops], object)
    for pair in shapely.STRtree(rings).query(rings, predicate="intersects").T:
        first, second = (loops[index] for index in pair)
        if pair[0] < pair[1] and (radius := max(first.radius, second.radius)):
            place = shapely.get_coordinates(shapely.intersection(*rings[pair]))[0]
            raise InputError(
                f"{first.name} and {second.name} touch or cross near {where(place, 3)}, so the body has no thickness "
                f"there; leave a gap of {_GAP * radius:.2g} or more between them, by a smaller hole or another "
                "centre, and change any body that fills the hole to match"
            )


def refuse_stray_holes(loops: list[Loop]) -> None:
    if len(loops) < 2:
        return
    shapes, firsts = [shapely.Polygon(loop.points) for loop in loops], [loop.points[0] for loop in loops]
    hole, around = shapely.STRtree(shapes).query(shapely.points(firsts), predicate="within")
    for index in range(1, len(loops)):
        within = around[hole == index].tolist()
        if within != [0]:
            fault = f"inside holes[{max(within) - 1}]" if 0 in within else "outside the polygon"
            raise InputError(f"holes[{index - 1}] at {where(firsts[index])} lies {fault}; move it into the body")


def revolved(drawn: Drawn, is_extruded: bool) -> Drawn:
    """Return a flat shape that is to be turned about the y axis. What is within round-off of that is put on it."""
    if is_extruded or drawn.points.shape[1] == 3:
        raise InputError("revolve needs a flat shape, without `extrude`: a polygon, a circle or a mesh in a plane")
    points, size = drawn.points.astype(float), np.ptp(drawn.points, axis=0).max()
    points[abs(points[:, 0]) <= _ON_AXIS * size, 0] = 0.0
    if crossing := [
        ball for ball in drawn.balls if not ball.arc and ball.centre[0] < ball.radius * (1 + _CLEAR_OF_AXIS)
    ]:
        raise InputError(
            f"revolve: x is the radius and cannot be negative, but the circle about x = {crossing[0].centre[0]:g} with "
            f"the radius {crossing[0].radius:g} reaches or all but touches the axis. For a ball, give a `sphere` "
            "without revolve, or a polygon with an edge on the axis"
        )
    if points[:, 0].min() < 0:
        x, y = points[points[:, 0].argmin()]
        raise InputError(
            f"revolve: x is the radius and cannot be negative, but the shape reaches ({x:g}, {y:g}); draw only the "
            "half of the section that lies to the right of the y axis"
        )
    if points[:, 0].max() > MAX_RADIUS * size:
        raise InputError(
            f"revolve: the shape is {points[:, 0].max() / size:.3g} times its size from the axis; the limit is "
            f"{MAX_RADIUS:,}. It is then all but straight, so leave revolve out"
        )
    return drawn._replace(points=points)


def extruded(flat: Drawn, span: Any) -> Drawn:
    """Return the prism over a checked outline: its edges become faces, and then come the bottom and the top."""
    if np.ndim(np.array(span, object)) != 1 or len(span) != 2 or not all(map(is_number, span)) or span[0] == span[1]:
        raise InputError(f"extrude must be two different heights, such as [0, 40], not {shown(span)}")
    count, heights = len(flat.points), np.sort(rows_of_numbers("extrude", [span], 2, 1)[0])
    number, lids = {tuple(point): index for index, point in enumerate(flat.points.tolist())}, []
    for area in shapely.get_parts(shapely.build_area(shapely.multilinestrings(flat.points[flat.pieces]))):
        # A face has one loop, so one with holes is cut into triangles.
        parts = shapely.get_parts(shapely.constrained_delaunay_triangles(area)) if area.interiors else [area]
        lids += [tuple(number[point] for point in part.exterior.coords[:-1]) for part in parts]
    walls, bottom = [(a, b, b + count, a + count) for a, b in flat.pieces], max(flat.numbers) + 1
    return Drawn(
        np.concatenate([np.column_stack([flat.points, np.full(count, height)]) for height in heights]),
        [*walls, *lids, *(tuple(corner + count for corner in lid) for lid in lids)],
        [*flat.numbers, *[bottom] * len(lids), *[bottom + 1] * len(lids)],
        flat.balls,
    )


def sphere(value: Any, sides: int) -> Drawn:
    (centre, radius), (points, triangles) = _centre_and_radius("sphere", value, 3), rounds.sphere(sides)
    ball = Ball(centre, radius, range(len(triangles)))
    return Drawn(centre + radius * points, list(map(tuple, triangles.tolist())), [0] * len(triangles), [ball])


def polyhedron(vertices: Any, faces: Any) -> Drawn:
    same = weld(points := rows_of_numbers("vertices", vertices, 3, 4))
    if not isinstance(faces, list | tuple | np.ndarray) or len(faces) == 0:
        raise InputError(f"faces must be a list of lists of vertex numbers, not {shown(faces)}")
    pieces = []
    for index, face in enumerate(faces):
        listed = isinstance(face, list | tuple | np.ndarray)
        if not listed or not all(is_number(v) and 0 <= v < len(same) and v == int(v) for v in face):
            raise InputError(f"faces[{index}] must list vertex numbers from 0 to {len(same) - 1}, not {shown(face)}")
        piece = same[np.array(face, int)].tolist()
        piece = piece[:-1] if piece[:1] == piece[-1:] else piece
        if len(set(piece)) < max(len(piece), 3):
            raise InputError(f"faces[{index}] is degenerate: it needs three or more vertices, all distinct")
        pieces.append(tuple(piece))
    return Drawn(points, pieces, list(range(len(pieces))), [])
