"""What a file declares, held against what meshio has read of it.

meshio passes over the parts of some formats that it cannot handle, and returns the rest as if it were the whole mesh.
"""

import re
import warnings
from pathlib import Path

import meshio
import numpy as np

from .file_cells import Unreadable

_SKIPPED_VTK_TYPES = {2: ("poly-vertex", 0), 4: ("poly-line", 1), 6: ("triangle strip", 2), 11: ("voxel", 3)}
"""The name and the dimension of the commonest VTK cell types that meshio skips."""
_NASTRAN_SHAPES = re.compile(rb"^C(?:TRIA|TRAX|QUAD|SHEAR|PLST[NS]|TETRA|PYRA|PENTA|HEXA)\w*", re.MULTILINE)
_LAST_LINES = {"medit": rb"\bEnd\b", "netgen": rb"\bendmesh\b", "permas": rb"\$(FIN|END|EXIT)\b"}
"""How the formats end whose readers take a file that stops early."""


def check_against_file(mesh: meshio.Mesh, form: str, content: bytes, complaints: str, path: Path) -> None:
    """Refuse a mesh that lacks cells of its file, and warn of one that may. `complaints` is what meshio printed."""
    if form in ("vtu", "vtk"):
        _check_vtk(mesh, content, complaints, path)
    elif form == "nastran":
        _check_nastran(mesh, content, path)
    elif form == "med" and (split := re.findall(r"G_\dD_-\d+", str(getattr(mesh, "cell_tags", "")))):
        warnings.warn(
            f"{path} has the group {split[0]!r}, in which Gmsh has put the reversed entities of a physical group; name "
            "it in `on` beside that group",
            stacklevel=2,
        )
    elif form == "su2":
        _check_su2(mesh, content, path)
    elif form == "tecplot" and (zones := len(re.findall(rb"(?im)^\s*zone\b", content))) > 1:
        warnings.warn(f"{path} has {zones} zones, and only the first is read", stacklevel=2)
    elif form in _LAST_LINES and b"\0" not in content and not re.search(_LAST_LINES[form], content):
        warnings.warn(f"{path} lacks the last line of its format, so it may be cut short", stacklevel=2)
    elif complaints:
        warnings.warn(f"{path} is read in part; meshio says: {complaints[:300]}", stacklevel=2)


def _check_vtk(mesh: meshio.Mesh, content: bytes, complaints: str, path: Path) -> None:
    counts = re.findall(rb"""(?:<Piece\b[^>]*NumberOfCells\s*=\s*["']|\nCELL_TYPES)\s*(\d+)""", content)
    pieces, read = [int(count) for count in counts if int(count)], sum(map(len, mesh.cells))
    if read >= sum(pieces):
        return
    shortfall = f"only {read:,} of its {sum(pieces):,} cells"
    if len(pieces) > 1:
        raise Unreadable(f"it is in {len(pieces)} pieces, and meshio reads {shortfall}; merge the pieces into one")
    codes = sorted({int(code) for code in re.findall(r"\(type (\d+)\)", complaints)})
    skipped = [_SKIPPED_VTK_TYPES.get(code, (str(code), 3)) for code in codes]
    cause = f"meshio reads {shortfall}, and none of the VTK type {' or '.join(name for name, _ in skipped)}"
    top = max((block.dim for block in mesh.cells), default=0)
    if not skipped or any(dim >= top for _, dim in skipped):
        raise Unreadable(cause if skipped else f"it holds {shortfall}, so it is cut short")
    warnings.warn(f"{path}: {cause}; those are in no group", stacklevel=2)


def _check_su2(mesh: meshio.Mesh, content: bytes, path: Path) -> None:
    declared = sum(map(int, re.findall(rb"(?m)^\s*(?:NELEM|MARKER_ELEMS)=\s*(\d+)", content)))
    if (read := sum(map(len, mesh.cells))) < declared:
        raise Unreadable(f"it announces {declared:,} elements and holds {read:,}, so it is cut short")
    if re.search(rb"MARKER_TAG=\s*[^\d\s]", content):
        warnings.warn(f"{path} has markers with names; their groups are numbered from 1 instead", stacklevel=2)


def _check_nastran(mesh: meshio.Mesh, content: bytes, path: Path) -> None:
    bulk = content.partition(b"BEGIN BULK")[2].partition(b"\nENDDATA")[0]
    cards = [card.decode() for card in _NASTRAN_SHAPES.findall(bulk.upper())]
    if (read := sum(len(block) for block in mesh.cells if block.dim > 1)) < len(cards):
        warnings.warn(
            f"{path} has {len(cards):,} shell and solid elements ({', '.join(dict.fromkeys(cards))}), and only "
            f"{read:,} are read; the others are no part of the body",
            stacklevel=2,
        )
    if re.search(rb"(?im)^include\b", bulk):
        warnings.warn(f"{path} has an INCLUDE, and the file that it names is not read", stacklevel=2)
    if np.any(mesh.point_data.get("nastran:ref", 0)):
        warnings.warn(f"{path} has GRID points in local coordinates, which are taken as global ones", stacklevel=2)
