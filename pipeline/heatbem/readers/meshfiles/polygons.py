"""STL, OBJ, OFF and WKT."""

import re
import warnings
from pathlib import Path

import numpy as np

from ..text import decode, marked_encoding
from .file_cells import Cells, Unreadable, numbers, sides, warn_of_surplus


def read_stl(content: bytes, path: Path) -> Cells:
    """Read an STL file. Each `solid` of a text file is a group."""
    count = int.from_bytes(content[80:84], "little")
    if len(content) == 84 + 50 * count or b"\0" in content.rstrip(b"\0") and not marked_encoding(content):
        return _binary_stl(content, count, path)
    cells, points, name = Cells(), list[list[float]](), ""
    for line in decode(content.rstrip(b"\0") if not marked_encoding(content) else content, path).split("\n"):
        if solid := re.match(r"\s*solid\b(.*)", line, re.IGNORECASE):
            name = _unlike_a_number(solid[1].strip().strip("\"'"))
        if re.match(r"\s*end ?loop", line, re.IGNORECASE) and len(points) % 3:
            raise Unreadable("it has a facet that is no triangle")
        for words in re.findall(r"\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", line, re.IGNORECASE):
            points.append(numbers(words))
            if len(points) % 3 == 0:
                cells.add("triangle", tuple(range(len(points) - 3, len(points))), name)
    if len(points) % 3:
        raise Unreadable("its last facet lacks a vertex, so it is cut short")
    cells.points = points
    return cells


def _unlike_a_number(name: str) -> str:
    """Return a group's name in a form that is no number.

    Numbers in `on` count faces or groups, whatever their names.
    """
    return "" if name.isdigit() else name


def _binary_stl(content: bytes, count: int, path: Path) -> Cells:
    room = (len(content) - 84) // 50
    if count > room:
        raise Unreadable(f"it announces {count:,} triangles and holds {max(room, 0):,}, so it is cut short")
    if 0 < count < room and content[84 + 50 * count :].strip(b"\0 "):
        warn_of_surplus(path, f"the {count:,} triangles")
    record = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
    corners = np.frombuffer(content, record, count or room, 84)["corners"]  # a streaming writer leaves the count zero
    triples = [(first, first + 1, first + 2) for first in range(0, 3 * len(corners), 3)]
    return Cells(corners.reshape(-1, 3), ["triangle"] * len(corners), list(triples))


def read_obj(content: bytes, path: Path) -> Cells:
    """Read an OBJ file. Groups are named by `g`, `o` and `usemtl`, and numbered by `g` from 0."""
    cells, points, group = Cells(), list[list[float]](), -1
    names: dict[str, list[str]] = {}
    for line in decode(content, path).replace("\\\n", " ").split("\n"):
        key, *words = re.sub(r"(^|\s)#.*", "", line).split() or [""]
        if key == "v":
            points.append((numbers(words[:3]) + [0.0])[:3] if len(words) > 1 else [np.nan] * 3)
        elif key in ("g", "o", "usemtl"):
            names[key] = [_unlike_a_number(name) for name in (" ".join(words), *(words if key == "g" else []))]
            group += key == "g"
        elif key in ("f", "l"):
            given = [int(word.split("/")[0]) for word in words]
            corners = tuple(number + len(points) if number < 0 else number - 1 for number in given)
            labels = dict.fromkeys(name for listed in names.values() for name in listed)
            for piece in [corners] if key == "f" else zip(corners, corners[1:], strict=False):
                cell = cells.add("polygon" if key == "f" else "line", piece, *labels)
                if group >= 0:
                    cells.numbered[group].append(cell)
        elif key in ("surf", "curv", "call"):
            warnings.warn(f"{path} has the statement {key!r}, which is left out: only f and l are read", stacklevel=2)
    cells.points = points
    return cells


def read_off(content: bytes, path: Path) -> Cells:
    """Read an OFF file. Colours, normals and texture coordinates follow on the same lines, and are left out."""
    text = re.sub(r"#.*", "", decode(content, path))
    head = re.match(r"\s*(?:(?:ST)?C?N?OFF)?\s*(\d+)\s+(\d+)(?:[ \t]+\d+)?", text, re.IGNORECASE)
    if not head:
        raise Unreadable("it does not begin with OFF and the numbers of vertices and faces, as text")
    count, faces = int(head[1]), int(head[2])
    rows = [words for line in text[head.end() :].split("\n") if (words := line.split())]
    if len(words := [word for row in rows for word in row]) == 3 * count + 4 * faces:  # whatever its line breaks
        starts = [*range(0, 3 * count, 3), *range(3 * count, len(words) + 1, 4)]
        rows = [words[first:last] for first, last in zip(starts, starts[1:], strict=False)]
    if len(rows) < count + faces:
        raise Unreadable(f"it announces {count + faces:,} vertices and faces and holds {len(rows):,}: it is cut short")
    if len(rows) > count + faces:
        warn_of_surplus(path, f"the {faces:,} faces")
    cells = Cells([numbers(row[:3]) for row in rows[:count]])
    for size, *row in rows[count : count + faces]:
        cells.add("polygon", tuple(int(row[corner]) for corner in range(int(size))))
    return cells


def read_wkt(content: bytes, path: Path) -> Cells:
    """Read the rings of a POLYGON or MULTIPOLYGON as edges, and those of a TIN or POLYHEDRALSURFACE as faces.

    Shapely reads no TIN, and on a cut one meshio's pattern takes exponential time.
    """
    cells, points = Cells(), list[list[float]]()
    text = re.sub(r"^\s*SRID=\d+;", "", decode(content, path).upper())
    kinds = {re.sub("Z?M?$", "", word) for word in re.findall(r"\b[A-Z]{3,}", text)} - {"EMPTY", "GEOMETRYCOLLECTION"}
    is_outline = kinds <= {"POLYGON", "MULTIPOLYGON"}
    if not kinds or not (is_outline or kinds <= {"TIN", "TRIANGLE", "POLYHEDRALSURFACE"}):
        raise Unreadable(
            f"it holds {' and '.join(sorted(kinds))[:80] or 'no geometry'}, and not either polygons or a surface "
            "(POLYGON, MULTIPOLYGON; TIN, POLYHEDRALSURFACE)"
        )
    if text.count("(") != text.count(")"):
        raise Unreadable("its brackets do not match, so it is cut short")
    if not is_outline and re.search(r"[\d.]\s*\)\s*,\s*\(\s*[-+.\d]", text):
        raise Unreadable("a face of its surface has a hole; divide that face into triangles")
    axes = 2 if re.search(r"(?<!Z)M\s*\(", text) else 3  # M marks a measure, which is no coordinate.
    for ring in re.findall(r"\(([^()]+)\)", text):
        corners = [(numbers(corner.split()[:axes]) + [0.0])[:3] for corner in ring.split(",")]
        corners = corners[:-1] if corners[-1] == corners[0] else corners
        face = tuple(range(len(points), len(points) + len(corners)))
        points += corners
        for piece in sides("polygon", face) if is_outline else [face]:
            cells.add("line" if is_outline else "polygon", piece)
    cells.points = points
    return cells
