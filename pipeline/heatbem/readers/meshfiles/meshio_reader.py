"""The formats that meshio reads."""

import contextlib
import io
import re
import tempfile
import threading
import warnings
from pathlib import Path
from typing import IO, Any

import meshio
import numpy as np

from ...errors import InputError
from ..text import MESH_MEGABYTES, decode, marked_encoding, read_text
from .declared import check_against_file
from .file_cells import CORNERS, DIMENSIONS, Cells, Unreadable

_redirection = threading.Lock()  # The standard streams belong to the whole process.
_READS_AT_THE_END = 1000
_OPEN_FILES = {"ansys": "rb", "mdpa": "rb", "nastran": "r", "tecplot": "r"}
"""The formats whose readers wait for ever at the end of a cut file, and the mode in which each takes an open file."""


def read_other(content: bytes, path: Path) -> Cells:
    suffix = path.suffix.lower()
    if not (forms := ["ansys"] if suffix == ".msh" else meshio.extension_to_filetypes.get(suffix)):
        raise InputError(f"{path}: the ending {suffix!r} names no mesh format; use .stl, .obj, .ply, .msh or .vtu")
    form, readable = forms[0], path
    if form == "tetgen":
        _refuse_empty_tetgen(path)
    with tempfile.TemporaryDirectory() as folder:
        if form == "ansys" and (marked_encoding(content) or b"\0" not in content):
            lines, readable = (line.strip() for line in decode(content, path).split("\n")), Path(folder) / "mesh.msh"
            readable.write_text("".join(line + "\n" for line in lines if line), encoding="utf-8")
        try:
            mesh, complaints = _read_quietly(readable, form)
        except ImportError as error:
            raise InputError(f"{path}: reading {form} files needs a package: pip install {error.name}") from None
        except KeyError as error:
            if re.fullmatch(r"(wedge|pyramid|hexahedron|quad|triangle)\d+|\w+_prism|pixel", kind := str(error.args[0])):
                raise Unreadable(f"it has cells of the type {kind}, and not first-order standard cells") from None
            raise
    check_against_file(mesh, form, content, complaints, path)
    if form == "flac3d":  # Its reader counts the members of a set through all blocks, and not within each.
        starts = np.cumsum([0, *map(len, mesh.cells)])
        mesh.cell_sets = {name: list(map(np.subtract, rows, starts)) for name, rows in mesh.cell_sets.items()}
    return as_cells(mesh)


def _read_quietly(path: Path, form: str) -> tuple[meshio.Mesh, str]:
    """Return the mesh, and the warnings that meshio printed while it read it."""
    reasons, complaints = io.StringIO(), io.StringIO()
    with (
        _redirection,
        contextlib.redirect_stdout(reasons),
        contextlib.redirect_stderr(complaints),
        warnings.catch_warnings(action="ignore"),
        _opened(path, _OPEN_FILES[form]) if form in _OPEN_FILES else contextlib.nullcontext(path) as source,
    ):
        try:
            mesh = meshio.read(source, form)
        except SystemExit:  # meshio prints why it cannot read a file, and exits.
            raise meshio.ReadError(reasons.getvalue().strip()) from None
    plain = re.sub(r"\x1b\[[\d;]*m", "", complaints.getvalue())  # It may be in colour.
    return mesh, " ".join(dict.fromkeys(" ".join(text.split()) for text in plain.split("Warning:"))).strip()


class _Ending(io.FileIO):
    """A file that raises an error when a reader keeps asking for more at its end."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads += not count
        if self.empty_reads > _READS_AT_THE_END:
            raise Unreadable("it ends within a section, so it is cut short")
        return count


def _opened(path: Path, mode: str) -> IO[Any]:
    reader = io.BufferedReader(_Ending(path))
    return reader if mode == "rb" else io.TextIOWrapper(reader, "utf-8-sig", "replace")


def _refuse_empty_tetgen(path: Path) -> None:
    """Refuse a TetGen pair of which one file is empty. meshio would search that for its first line for ever."""
    for file in (path.with_suffix(".node"), path.with_suffix(".ele")):
        if not re.search(r"^[ \t]*[^#\s]", read_text(file, MESH_MEGABYTES), re.MULTILINE):
            raise Unreadable(f"{file.name} holds no numbers, so it is cut short")


def as_cells(mesh: meshio.Mesh) -> Cells:
    """Convert meshio's blocks of cells, with the groups that its readers keep in various places."""
    cells, first = Cells(mesh.points), {}
    for index, block in enumerate(mesh.cells):
        if block.dim == 0 or len(block.data) == 0:
            continue
        if (kind := re.sub(r"\d+$", "", block.type)) not in DIMENSIONS:
            raise Unreadable(f"it has cells of the type {kind}, and not first-order standard cells")
        corners, first[index] = np.asarray(block.data, int)[:, : CORNERS.get(kind)], len(cells.kinds)
        cells.curved |= corners.shape != np.shape(block.data)
        cells.kinds += [kind] * len(corners)
        cells.corners += map(tuple, corners.tolist())
    _add_groups(cells, mesh, first)
    _add_families(cells, mesh, first)
    return cells


def _add_groups(cells: Cells, mesh: meshio.Mesh, first: dict[int, int]) -> None:
    """Add the numbered groups, and the named sets. `first` has the number of each block's first cell."""
    labels = [
        name
        for name, data in mesh.cell_data.items()
        if name != "gmsh:geometrical"
        and all(np.asarray(part).dtype.kind in "iu" and np.size(part) == len(part) for part in data)
    ]
    label = "gmsh:physical" if "gmsh:physical" in labels else next(iter(labels), None)
    for block in first if label else []:
        for cell, tag in enumerate(np.ravel(mesh.cell_data[label][block]).tolist(), first[block]):
            # Gmsh negates the tag of a reversed entity. In its VTK files, -1 stands for no group.
            tag = abs(tag) if label == "gmsh:physical" or label == "CellEntityIds" and tag != -1 else tag
            if tag > 0 or tag == 0 and label != "gmsh:physical":
                cells.numbered[tag].append(cell)
    for name, sets in mesh.cell_sets.items():
        cells.named[name] += [first[b] + int(row) for b in first if sets[b] is not None for row in sets[b]]
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,) and name != "med:nom":  # It names a number in one dimension, as Netgen does.
            members = cells.numbered.get(int(value[0]), [])
            cells.named[name] += [cell for cell in members if DIMENSIONS[cells.kinds[cell]] == value[1]]
    cells.point_sets.update({name: np.ravel(points).tolist() for name, points in mesh.point_sets.items()})


def _add_families(cells: Cells, mesh: meshio.Mesh, first: dict[int, int]) -> None:
    """Add the groups of a MED file. Each cell and each point is in one family, and a family is in several groups."""
    for block in first if "cell_tags" in mesh.cell_data else []:
        for family, names in getattr(mesh, "cell_tags", {}).items():
            rows = np.flatnonzero(mesh.cell_data["cell_tags"][block] == family)
            for name in names:
                cells.named[name] += (first[block] + rows).tolist()
    for family, names in getattr(mesh, "point_tags", {}).items():
        for name in names:
            cells.point_sets[name] += np.flatnonzero(mesh.point_data.get("point_tags") == family).tolist()
