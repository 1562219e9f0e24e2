"""The [geometry] table: from any of its three forms to one oriented surface."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.meshing import triangulate_face
from heatbem_kernels.geometry.surface import WELD, GeometryError, Surface, oriented, weld, where

from ..errors import InputError
from .meshfiles.boundary import read_boundary
from .meshfiles.slivers import without_slivers
from .values import file_at, flag, is_number, positive, rows_of_numbers, shown

KEYS = ("polygon", "holes", "vertices", "faces", "mesh", "scale", "exterior")
MAX_FACETS = 100_000


@dataclass(frozen=True)
class Geometry:
    surface: Surface
    exterior: bool
    owner: Array  # for each facet, the edge or face as the user counts them
    named: dict[str, list[int]]  # the groups of a mesh file
    numbered: dict[int, list[int]]

    def select(self, on: Any) -> Array:
        """The facets that a boundary entry's `on` names."""
        items = list(on) if isinstance(on, list | tuple | range | np.ndarray) else [on]
        if not items:
            raise InputError('the list is empty; name an edge, a face or a group, or write "all"')
        return np.flatnonzero(np.isin(self.owner, np.concatenate([self._named(item) for item in items])))

    def _named(self, item: Any) -> Any:
        count, what = self.owner.max() + 1, "edge" if self.surface.vertices.shape[1] == 2 else "face"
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


def read_geometry(entries: dict[str, Any], folder: Path) -> Geometry:
    forms = [key for key in ("polygon", "vertices", "mesh") if key in entries]
    if (
        len(forms) != 1
        or ("faces" in entries) != ("vertices" in entries)
        or "holes" in entries
        and forms != ["polygon"]
    ):
        raise InputError("give exactly one of: polygon (and holes); vertices and faces; mesh")
    scale, exterior = (
        positive("scale", entries.get("scale", 1)),
        flag("exterior", entries.get("exterior", False)),
    )
    named: dict[str, list[int]] = {}
    numbered: dict[int, list[int]] = {}
    loops: list[Array] = []
    if "polygon" in entries:
        loops = _loops(entries["polygon"], entries.get("holes", []))
        points, ends = np.concatenate(loops), np.cumsum([len(loop) for loop in loops])
        following = np.arange(len(points)) + 1
        following[ends - 1] -= np.diff(ends, prepend=0)
        pieces: Sequence[Any] = list(enumerate(following.tolist()))
    elif "vertices" in entries:
        points = rows_of_numbers("vertices", entries["vertices"], 3, 4)
        pieces = _faces(entries["faces"], weld(points))
    else:
        points, faces, named, numbered = read_boundary(file_at("mesh", entries["mesh"], folder))
        pieces = without_slivers(points, faces) if points.shape[1] == 3 else faces
    if len(pieces) > MAX_FACETS:
        raise InputError(f"the boundary has {len(pieces):,} edges or faces; the limit is {MAX_FACETS:,}: coarsen it")

    surface, owner = _facets(points, pieces, must_be_planar="mesh" not in entries)
    try:
        surface = oriented(surface, exterior)
    except GeometryError as error:
        raise InputError(f"{entries['mesh']}: {error}" if "mesh" in entries else str(error)) from None
    if not 1e-150 < surface.size * scale < 1e150:
        raise InputError(f"with its scale, the body has the size {surface.size * scale:.1e}; check the units of both")
    if not exterior:
        _refuse_stray_holes(loops)
    return Geometry(surface._replace(vertices=surface.vertices * scale), exterior, owner, named, numbered)


def _loops(polygon: Any, holes: Any) -> list[Array]:
    if not isinstance(holes, list | tuple | np.ndarray):
        raise InputError(f"holes must be a list of polygons, not {shown(holes)}")
    loops = []
    for name, value in [
        ("polygon", polygon),
        *((f"holes[{index}]", hole) for index, hole in enumerate(holes)),
    ]:
        loop = rows_of_numbers(name, value, 2, 3)
        closed = abs(loop[0] - loop[-1]).max() <= WELD * np.ptp(loop, axis=0).max()
        loops.append(loop[:-1] if closed else loop)
        if len(loops[-1]) < 3:
            raise InputError(f"{name} is degenerate: it needs three distinct vertices")
    return loops


def _refuse_stray_holes(loops: list[Array]) -> None:
    shapes = np.array([shapely.Polygon(loop) for loop in loops], object)
    if len(loops) < 2:
        return
    hole, around = shapely.STRtree(shapes).query(shapely.points([loop[0] for loop in loops]), predicate="within")
    for index in range(1, len(loops)):
        within = around[hole == index].tolist()
        if within != [0]:
            fault = f"inside holes[{max(within) - 1}]" if 0 in within else "outside the polygon"
            raise InputError(f"holes[{index - 1}] at {where(loops[index][0])} lies {fault}; move it into the body")


def _faces(faces: Any, same: Array) -> list[tuple[int, ...]]:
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
    return pieces


def _facets(points: Array, pieces: Sequence[Any], must_be_planar: bool) -> tuple[Surface, Array]:
    """Simplices for the edges or faces. A mesh file's warped face becomes several flat facets."""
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
