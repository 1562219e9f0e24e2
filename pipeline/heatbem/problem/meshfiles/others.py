"""The formats that meshio reads."""

import contextlib
import io
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from ...errors import InputError
from ..text import decode, marked_encoding
from .cells import CORNERS, DIMENSIONS, Cells, Unreadable

_one_at_a_time = threading.Lock()
_READS_AT_THE_END = 1000


def read_other(content: bytes, path: Path) -> Cells:
    suffix = path.suffix.lower()
    formats = {".msh": ["gmsh", "ansys"]}.get(suffix) or meshio.extension_to_filetypes.get(suffix)
    if not formats:
        raise InputError(f"{path}: the ending {suffix!r} names no mesh format; use .stl, .obj, .ply, .msh or .vtu")
    with tempfile.TemporaryDirectory() as folder:
        readable, faults = path, []
        if suffix == ".msh" and (marked_encoding(content) or b"\0" not in content):
            lines, readable = (line.strip() for line in decode(content, path).split("\n")), Path(folder) / "mesh.msh"
            readable.write_text("".join(line + "\n" for line in lines if line), encoding="utf-8")
        for name in formats:
            try:
                with _guarded():
                    mesh = meshio.read(readable, name)
            except ImportError as error:
                raise InputError(f"{path}: reading {name} files needs a package: pip install {error.name}") from None
            except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot read
                faults.append(error)
            else:
                return _as_cells(mesh)
    raise next((fault for fault in faults if not isinstance(fault, SystemExit)), ValueError())


class _Ending(io.FileIO):
    """Several of meshio's readers wait at the end of a cut file for ever."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.empty_reads += not count
        if self.empty_reads > _READS_AT_THE_END:
            raise Unreadable("it ends within a section, so it is cut short")
        return count


def _open(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    if set(mode) - set("rbt"):
        return open(file, mode, *arguments, **options)
    reader = io.BufferedReader(_Ending(file))
    return reader if "b" in mode else io.TextIOWrapper(reader, "utf-8-sig", "replace")


@contextlib.contextmanager
def _guarded() -> Iterator[None]:
    """meshio opens its files through `_open`, and says nothing. Most of its readers take no open file."""
    modules = [vars(module) for name, module in list(sys.modules.items()) if name.startswith("meshio.")]
    with (
        _one_at_a_time,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            for names in modules:
                names["open"] = _open
            yield
        finally:
            for names in modules:
                names.pop("open", None)


def _as_cells(mesh: Any) -> Cells:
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
    return cells


def _add_groups(cells: Cells, mesh: Any, first: dict[int, int]) -> None:
    """`first` has the number of each block's first cell."""
    labels = [
        name
        for name, data in mesh.cell_data.items()
        if name != "gmsh:geometrical"
        and all(np.asarray(part).dtype.kind in "iu" and np.size(part) == len(part) for part in data)
    ]
    label = "gmsh:physical" if "gmsh:physical" in labels else next(iter(labels), None)
    for block in first if label else []:
        for cell, tag in enumerate(np.ravel(mesh.cell_data[label][block]).tolist(), first[block]):
            if tag > 0 or tag == 0 and label != "gmsh:physical":
                cells.numbered[tag].append(cell)
    for name, sets in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            cells.named[name] += [first[b] + int(row) for b in first if sets[b] is not None for row in sets[b]]
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,):  # Gmsh's name for a number, in one dimension
            members = cells.named[name] + cells.numbered.get(int(value[0]), [])
            cells.named[name] = [cell for cell in members if DIMENSIONS[cells.kinds[cell]] == value[1]]
            cells.numbered[int(value[0])] += cells.named[name]
    cells.point_sets.update({name: np.ravel(points).tolist() for name, points in mesh.point_sets.items()})
