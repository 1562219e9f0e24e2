"""The boundary of a body, and its named groups, from any mesh file that meshio reads."""

import contextlib
import io
import re
import tempfile
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.surface import weld

from ..errors import InputError
from .text import decode, marked_encoding, read_bytes

MAX_MEGABYTES = 100
Cell = tuple[int, ...]

_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_FACES = {
    "tetra": ["012", "013", "023", "123"],
    "pyramid": ["0123", "014", "124", "234", "304"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}


def read_boundary(path: Path) -> tuple[Array, list[Cell], dict[str, list[int]]]:
    """Points, the boundary's edges or faces, and each group's among them, by name and by number."""
    mesh = _read(path)
    points = np.asarray(mesh.points, float)
    blocks = {index: block for index, block in enumerate(mesh.cells) if block.dim > 0 and len(block.data)}
    if not blocks or points.ndim != 2 or points.shape[1] < 2:
        raise InputError(f"{path} holds no edges, faces or cells")
    if not np.isfinite(points).all():
        raise InputError(f"{path} has a point that is not finite")
    kinds = {index: re.sub(r"\d+$", "", block.type) for index, block in blocks.items()}
    if strange := set(kinds.values()) - {*_CORNERS, "polygon"}:
        raise InputError(f"{path} has cells of type {strange.pop()}; save it with first-order standard cells")
    corners = {index: np.asarray(block.data, int)[:, : _CORNERS.get(kinds[index])] for index, block in blocks.items()}
    if any(cells.min() < 0 or cells.max() >= len(points) for cells in corners.values()):
        raise InputError(f"{path} has a cell with a point that the file does not hold")
    if any(corners[index].shape != np.shape(block.data) for index, block in blocks.items()):
        warnings.warn(f"{path} has second-order cells; their edges are taken as straight", stacklevel=2)

    used = np.unique(np.concatenate([cells.ravel() for cells in corners.values()]))
    number = np.zeros(len(points), int)
    points = points[used, :3]
    number[used] = weld(points)
    cells = {index: [tuple(dict.fromkeys(cell)) for cell in number[data].tolist()] for index, data in corners.items()}
    top = max(block.dim for block in blocks.values())
    planar = points.shape[1] == 2 or np.ptp(points[:, 2]) <= 1e-9 * np.ptp(points, axis=0).max()
    dim = 2 if planar else 3
    if top < dim - 1:
        raise InputError(f"{path} holds only curves, and they leave the plane z = constant")

    pieces: dict[Cell, Cell] = {}
    uses: Counter[Cell] = Counter()
    seen: set[Cell] = set()
    for index in (index for index, block in blocks.items() if block.dim == top):
        for raw, cell in zip(number[corners[index]].tolist(), cells[index], strict=True):
            if len(cell) <= top or _key(cell) in seen:  # collapsed by welding, or saved once for each group
                continue
            seen.add(_key(cell))
            for piece in _sides(kinds[index], raw, cell) if top == dim else [cell]:
                pieces[_key(piece)] = piece
                uses[_key(piece)] += 1
    boundary = [piece for key, piece in pieces.items() if uses[key] == 1 and len(piece) >= dim]
    if not boundary:
        raise InputError(f"{path} has no boundary: its cells are degenerate")
    position = {_key(piece): index for index, piece in enumerate(boundary)}
    groups = {
        name: sorted({position[key] for block, row in members if (key := _key(cells[block][row])) in position})
        for name, members in _groups(mesh, [i for i, block in blocks.items() if block.dim == dim - 1], dim).items()
    }
    return points[:, :dim], boundary, groups


def _key(cell: Cell) -> Cell:
    return tuple(sorted(cell))


def _sides(kind: str, raw: list[int], cell: Cell) -> list[Cell]:
    if kind in _FACES:
        return [tuple(dict.fromkeys(raw[int(corner)] for corner in face)) for face in _FACES[kind]]
    return list(zip(cell, cell[1:] + cell[:1], strict=True))


def _groups(mesh: Any, blocks: list[int], dim: int) -> dict[str, list[tuple[int, int]]]:
    """The (block, row) of each group's cells of the boundary's dimension."""
    groups: dict[str, list[tuple[int, int]]] = defaultdict(list)
    labels = [
        name
        for name, data in mesh.cell_data.items()
        if name != "gmsh:geometrical"
        and all(np.asarray(part).dtype.kind in "iu" and np.size(part) == len(part) for part in data)
    ]
    label = "gmsh:physical" if "gmsh:physical" in labels else next(iter(labels), None)
    for block in blocks if label else []:
        for row, tag in enumerate(np.ravel(mesh.cell_data[label][block]).tolist()):
            if tag > 0 or tag == 0 and label != "gmsh:physical":
                groups[str(tag)].append((block, row))
    for name, sets in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            groups[name] += [(block, int(row)) for block in blocks if sets[block] is not None for row in sets[block]]
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,):
            both = groups[name] + groups[str(int(value[0]))] if value[1] == dim - 1 else []
            groups[name] = both
            if value[1] == dim - 1:
                groups[str(int(value[0]))] = both
    return groups


def _read(path: Path) -> Any:
    content, suffix = read_bytes(path, MAX_MEGABYTES), path.suffix.lower()
    formats = {".msh": ["gmsh", "ansys"]}.get(suffix) or meshio.extension_to_filetypes.get(suffix)
    if not formats:
        raise InputError(f"{path}: the ending {suffix!r} names no mesh format; use .stl, .obj, .ply, .msh or .vtu")
    binary_stl = suffix == ".stl" and len(content) == 84 + 50 * int.from_bytes(content[80:84], "little")
    as_text = not binary_stl and suffix in (".stl", ".obj", ".ply", ".msh", ".off")
    with tempfile.TemporaryDirectory() as folder:
        readable = path
        if as_text and (marked_encoding(content) or b"\0" not in content) and b"format binary" not in content[:200]:
            lines = (line.strip() for line in decode(content, path).split("\n"))
            text = "".join(line + "\n" for line in lines if line)
            if suffix == ".obj":  # meshio insists on as many normals as points, which few exporters write
                text = re.sub(r"^v[nt]\s.*\n", "", text, flags=re.MULTILINE)
            if suffix == ".ply" and "end_header" not in text:  # meshio would wait for it for ever
                raise InputError(f"{path} is cut short: its header has no end")
            readable = Path(folder) / f"mesh{suffix}"
            readable.write_text(text.lower() if suffix == ".stl" else text, encoding="utf-8")
        fault = ""
        for name in formats:
            chatter = io.StringIO()
            try:
                with (
                    contextlib.redirect_stdout(chatter),
                    contextlib.redirect_stderr(chatter),
                    warnings.catch_warnings(action="ignore"),
                ):
                    return meshio.read(readable, name)
            except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot read
                fault = fault or ("" if isinstance(error, SystemExit) else f" ({str(error)[:120]})")
    raise InputError(f"{path} is not a readable {formats[0]} file{fault}; it may be cut short: export it again")
