"""STL, OBJ, OFF and WKT."""

import re
from pathlib import Path

import numpy as np

from ..text import decode, marked_encoding
from .cells import Cells, Unreadable, numbers


def read_stl(content: bytes, path: Path) -> Cells:
    """Each `solid` of a text file is a group."""
    count = int.from_bytes(content[80:84], "little")
    if len(content) == 84 + 50 * count or b"\0" in content.rstrip(b"\0") and not marked_encoding(content):
        return _binary_stl(content, count)
    cells, points, name = Cells(), [], ""
    for line in decode(content.rstrip(b"\0") if not marked_encoding(content) else content, path).split("\n"):
        if solid := re.match(r"\s*solid\b(.*)", line, re.IGNORECASE):
            name = _unlike_a_number(solid[1].strip().strip("\"'"))
        for words in re.findall(r"\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", line, re.IGNORECASE):
            points.append(numbers(words))
            if len(points) % 3 == 0:
                cells.add("triangle", tuple(range(len(points) - 3, len(points))), name)
    if len(points) % 3:
        raise Unreadable("its last facet lacks a vertex, so it is cut short")
    cells.points = points
    return cells


def _unlike_a_number(name: str) -> str:
    """Numbers in `on` count faces or groups, whatever those are called."""
    return "" if name.isdigit() else name


def _binary_stl(content: bytes, count: int) -> Cells:
    room = (len(content) - 84) // 50
    if count > room:
        raise Unreadable(f"it announces {count:,} triangles and holds {max(room, 0):,}, so it is cut short")
    record = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
    corners = np.frombuffer(content, record, count or room, 84)["corners"]  # a streaming writer leaves the count zero
    triples = [(first, first + 1, first + 2) for first in range(0, 3 * len(corners), 3)]
    return Cells(corners.reshape(-1, 3), ["triangle"] * len(corners), list(triples))


def read_obj(content: bytes, path: Path) -> Cells:
    """Groups are named by `g`, `o` and `usemtl`, and numbered by `g` from 0."""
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
    cells.points = points
    return cells


def read_off(content: bytes, path: Path) -> Cells:
    """Colours, normals and texture coordinates follow on the same lines, and are left out."""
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
    cells = Cells([numbers(row[:3]) for row in rows[:count]])
    for size, *row in rows[count : count + faces]:
        cells.add("polygon", tuple(int(row[corner]) for corner in range(int(size))))
    return cells


def read_wkt(content: bytes, path: Path) -> Cells:
    """A TIN. On a cut one, meshio's pattern takes exponential time."""
    cells, points, text = Cells(), list[list[float]](), decode(content, path)
    if not text.lstrip().upper().startswith("TIN") or text.count("(") != text.count(")"):
        raise Unreadable("it is no TIN, or is cut short")
    for ring in re.findall(r"\(([^()]+)\)", text):
        points += [numbers(corner.split()[:3]) for corner in ring.split(",")[:3]]
        cells.add("triangle", tuple(range(len(points) - 3, len(points))))
    cells.points = points
    return cells
