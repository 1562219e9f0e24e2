"""The boundary of a body, and its groups, from a file of its surface or of its volume."""

import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heatbem_kernels.geometry.surface import weld
from heatbem_kernels.numerics.arrays import Array

from ...errors import InputError
from ..text import MESH_MEGABYTES, read_bytes
from ..unsupported import CAD_FORMATS
from .abaqus import read_abaqus
from .file_cells import DIMENSIONS, Cell, Cells, Unreadable, sides
from .gmsh import is_gmsh, read_gmsh
from .ply import read_ply
from .polygons import read_obj, read_off, read_stl, read_wkt

_READERS = {
    ".stl": read_stl,
    ".obj": read_obj,
    ".off": read_off,
    ".ply": read_ply,
    ".inp": read_abaqus,
    ".wkt": read_wkt,
}
_MOST_REGIONS = 100  # more numbers than these label cells, not materials


class Boundary(NamedTuple):
    points: Array
    pieces: list[Cell]  # its edges or faces
    named: dict[str, list[int]]  # the pieces of each group
    numbered: dict[int, list[int]]
    # Of a solid whose true faces are known: the face of each piece, which the groups then list, and how far that lies.
    faces: list[int] | None = None
    deviations: Array | None = None


def read_boundary(path: Path) -> Boundary:
    return read_boundaries(path, [])[0]


def read_boundaries(path: Path, regions: list[str]) -> list[Boundary]:
    """Read the boundary of each of these regions, or else of the whole mesh."""
    cells = _read(path)
    top = max(DIMENSIONS[kind] for kind in set(cells.kinds))
    points, corners, number = _welded(cells, path)
    dim = 2 if points.shape[1] == 2 or np.ptp(points[:, 2]) <= 1e-9 * np.ptp(points, axis=0).max() else 3
    if top < dim - 1:
        raise InputError(f"{path} holds only curves, and they leave the plane z = constant")
    if cells.curved:
        warnings.warn(f"{path} has second-order cells; their edges are taken as straight", stacklevel=2)
    if top == dim:
        _warn_of_detached_cells(cells, corners, dim, path)
    if top == dim and not regions:
        _warn_of_regions(cells, dim, path)
    boundaries = []
    for members in _of_regions(cells, corners, dim, path, regions) if regions else [range(len(corners))]:
        if not (pieces := _outer_pieces([(cells.kinds[cell], corners[cell]) for cell in members], top, dim)):
            raise InputError(f"{path} has no boundary: its cells are degenerate")
        boundaries.append(Boundary(points[:, :dim], pieces, *_groups(cells, corners, number, pieces, dim)))
    return boundaries


def _of_regions(cells: Cells, corners: list[Cell], dim: int, path: Path, names: list[str]) -> list[list[int]]:
    """Return the cells of each region. Every cell of the volume must be in just one."""
    solid = {cell for cell, kind in enumerate(cells.kinds) if DIMENSIONS[kind] == dim}
    groups = {
        str(name): sorted(solid.intersection(members)) for name, members in (cells.named | cells.numbered).items()
    }
    groups, found, home = {name: members for name, members in groups.items() if members}, [], dict[Cell, str]()
    for name in names:
        matches = [name] if name in groups else [group for group in groups if group.lower() == name.strip().lower()]
        if len(matches) != 1:
            known = f"it has: {', '.join(groups)[:300]}" if groups else "it is no volume mesh with named regions"
            raise InputError(f"{path} has no region {name!r}; {known}")
        found.append(groups[matches[0]])
        for cell in found[-1]:
            if (first := home.setdefault(_key(corners[cell]), name)) != name:
                raise InputError(
                    f"the regions {first!r} and {name!r} of {path} share cells; give one of them a material"
                )
    if bare := {cell for cell in solid if _key(corners[cell]) not in home}:
        lacking = [name for name, members in groups.items() if bare.issuperset(members)]
        mend = f"add [material.{lacking[0]}]" if lacking else "put them into a region"
        raise InputError(f"{len(bare):,} cells of {path} have no material; {mend}")
    return found


def _groups(
    cells: Cells, corners: list[Cell], number: dict[int, int], pieces: list[Cell], dim: int
) -> tuple[dict[str, list[int]], dict[int, list[int]]]:
    position = {_key(piece): index for index, piece in enumerate(pieces)}

    def of_boundary_dimension(members: list[int]) -> list[int]:
        return [cell for cell in members if DIMENSIONS[cells.kinds[cell]] == dim - 1]

    def on_boundary(members: list[int]) -> list[int]:
        keys = (_key(corners[cell]) for cell in of_boundary_dimension(members))
        return sorted({position[key] for key in keys if key in position})

    named = {name: on_boundary(members) for name, members in cells.named.items()}
    taken = {name.lower() for name, members in named.items() if members}
    for name, members in cells.point_sets.items():
        if name.lower() not in taken:
            within = {number.get(point) for point in members}
            named[name] = [index for index, piece in enumerate(pieces) if within.issuperset(piece)]
    numbered = {tag: on_boundary(members) for tag, members in cells.numbered.items() if of_boundary_dimension(members)}
    return named, numbered


def _read_other(content: bytes, path: Path) -> Cells:
    from .meshio_reader import read_other  # meshio is slow to import

    return read_other(content, path)


def _read(path: Path) -> Cells:
    if form := CAD_FORMATS.get(path.suffix.lower()):
        raise InputError(f"{path}: {form} files are not supported; export a solid as STEP, or a flat outline as DXF")
    content, reader = read_bytes(path, MESH_MEGABYTES), _READERS.get(path.suffix.lower(), _read_other)
    if path.suffix.lower() == ".msh" and is_gmsh(content, path):
        reader = read_gmsh
    try:
        cells = reader(content, path)
        cells.points = np.asarray(cells.points, float)
    except InputError:
        raise
    except Unreadable as error:
        raise InputError(f"{path} cannot be read: {error}; export it again") from None
    except Exception as error:  # a reader may stumble anywhere
        detail = f" ({type(error).__name__}: {str(error)[:120]})" if str(error) else ""
        raise InputError(
            f"{path} cannot be read{detail}: it is damaged, or in a form of {path.suffix} that is not known here; "
            "export it again, or as .stl, .obj, .msh or .vtu"
        ) from None
    if not any(cells.corners) or cells.points.ndim != 2 or cells.points.shape[1] < 2:
        raise InputError(f"{path} holds no edges, faces or cells")
    members = (cell for groups in (cells.named, cells.numbered) for group in groups.values() for cell in group)
    if not all(0 <= cell < len(cells.kinds) for cell in members):
        raise InputError(f"{path} has a group with a cell that the file does not hold")
    return cells


def _welded(cells: Cells, path: Path) -> tuple[Array, list[Cell], dict[int, int]]:
    """Return the points that cells use, the cells' corners among them, and each such point's new number."""
    points, used = np.asarray(cells.points), sorted({point for cell in cells.corners for point in cell})
    if used[0] < 0 or used[-1] >= len(points):
        raise InputError(f"{path} has a cell with a point that the file does not hold")
    if not (abs(points[used, :3]) < 1e100).all():
        raise InputError(f"{path} has a point that is not finite")
    number = dict(zip(used, weld(points[used, :3]).tolist(), strict=True))
    return points[used, :3], [tuple(map(number.__getitem__, cell)) for cell in cells.corners], number


def _key(cell: Cell) -> Cell:
    return tuple(sorted(set(cell)))


def _outer_pieces(cells: list[tuple[str, Cell]], top: int, dim: int) -> list[Cell]:
    """Return the sides of the `top` dimension's cells that no other has, or those cells if they are a surface."""
    pieces: dict[Cell, Cell] = {}
    uses: Counter[Cell] = Counter()
    seen: set[Cell] = set()
    for kind, cell in cells:
        # Welding may collapse a cell, and a file may hold it once for each group.
        if DIMENSIONS[kind] != top or len(key := _key(cell)) <= top or key in seen:
            continue
        seen.add(key)
        cell = cell if top == 3 else tuple(dict.fromkeys(cell))
        for piece in sides(kind, cell) if top == dim else [cell]:
            pieces[key := _key(piece)] = piece
            uses[key] += 1
    return [piece for key, piece in pieces.items() if uses[key] == 1 and len(piece) >= dim]


def _warn_of_detached_cells(cells: Cells, corners: list[Cell], dim: int, path: Path) -> None:
    """Warn of faces beside a volume mesh, or edges beside a plane one. They may be a body that was not filled."""
    by_dimension = [(DIMENSIONS[kind], cell) for kind, cell in zip(cells.kinds, corners, strict=True)]
    filled = {point for dimension, cell in by_dimension if dimension == dim for point in cell}
    if detached := sum(dimension == dim - 1 and not filled.issuperset(cell) for dimension, cell in by_dimension):
        pieces, body = ("edges", "area") if dim == 2 else ("faces", "volume")
        warnings.warn(
            f"{path} has {detached:,} {pieces} that belong to no cell of its {body}; they are no part of the body",
            stacklevel=2,
        )


def _warn_of_regions(cells: Cells, dim: int, path: Path) -> None:
    solid = {cell for cell, kind in enumerate(cells.kinds) if DIMENSIONS[kind] == dim}
    visible = {name: members for name, members in cells.named.items() if not name.rpartition(".")[2].startswith("_")}
    for groups in (visible, cells.numbered):
        # A region may go by several names, as a set of an Abaqus instance does.
        first_names: dict[frozenset[int], str] = {}
        for name, members in groups.items():
            first_names.setdefault(frozenset(solid.intersection(members)), str(name))
        regions = [name for members, name in first_names.items() if 0 < len(members) < len(solid)]
        if 1 < len(regions) <= min(_MOST_REGIONS, max(len(solid) - 1, 2)):
            names = ", ".join(regions)[:200]
            warnings.warn(
                f"{path} has several regions ({names}); all of them get the one [material], unless each has "
                "a [material.NAME]",
                stacklevel=2,
            )
            return
