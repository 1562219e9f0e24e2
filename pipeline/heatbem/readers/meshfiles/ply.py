"""PLY, as text or binary."""

import re
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..text import decode, marked_encoding
from .file_cells import Cells, Unreadable, numbers, warn_of_surplus

_CODES = {
    "char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I", "float": "f", "double": "d",
    "int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "uint64": "Q",
    "float32": "f", "float64": "d",
}  # fmt: skip

Properties = dict[str, list[str]]
"""By name: the code of a number, or those of a list's length and of its entries."""


def read_ply(content: bytes, path: Path) -> Cells:
    """Read a PLY file. The first whole-number property of the faces numbers their groups."""
    if marked_encoding(content) or not re.search(rb"format\s+binary", content[:4000]):
        content = decode(content, path).encode()
    if not content.lstrip().lower().startswith(b"ply"):
        raise Unreadable("it does not begin with 'ply'")
    if not (end := re.search(rb"^[ \t]*end_header[ \t]*(\r\n|\n|\r)", content, re.MULTILINE)):
        raise Unreadable("its header has no end, so it is cut short")
    form, elements = _header(content[: end.start()].decode("latin-1"))
    body, tables = _Body(form, content[end.end() :]), {}
    try:
        for name, (count, properties) in elements.items():
            tables[name] = [
                {
                    key: body.take(codes[1], body.take(codes[0])[0]) if codes[1:] else body.take(codes[0])[0]
                    for key, codes in properties.items()
                }
                for _ in range(count if properties else 0)
            ]
    except (struct.error, IndexError):
        raise Unreadable(f"it holds fewer of its element {name!r} than it announces, so it is cut short") from None
    if not body.exhausted:
        warn_of_surplus(path, "the elements")
    if tables.get("tristrips"):
        warnings.warn(f"{path} has triangle strips, which are left out: only its faces are read", stacklevel=2)
    axes = {axis: codes[0] for axis in "xyz" if (codes := elements["vertex"][1].get(axis))}
    cells = Cells(np.column_stack([np.array([row[axis] for row in tables["vertex"]], axes[axis]) for axis in axes]))
    properties = elements.get("face", (0, {}))[1]
    label = next((key for key, codes in properties.items() if codes[0] not in "fd" and not codes[1:]), None)
    for row in tables.get("face", []):
        corners = tuple(row["vertex_indices" if "vertex_indices" in row else "vertex_index"])
        cell = cells.add("line" if len(corners) == 2 else "polygon", corners)
        if label and row[label] >= 0:
            cells.numbered[row[label]].append(cell)
    return cells


def _header(text: str) -> tuple[str, dict[str, tuple[int, Properties]]]:
    form, elements, properties = "ascii", dict[str, tuple[int, Properties]](), Properties()
    for line in text.splitlines():
        match line.split():
            case ["format", form, *_]:
                pass
            case ["element", name, count]:
                elements[name] = (int(count), properties := {})
            case ["property", *types, name]:
                properties[name] = [_CODES[kind] for kind in types if kind != "list"]
    return form, elements


class _Body:
    """The numbers after the header, which are taken from the front."""

    def __init__(self, form: str, content: bytes):
        self.form, self.content, self.position = form, content, 0
        self.words = content.decode().split() if form == "ascii" else []

    def take(self, code: str, count: int = 1) -> Any:
        """Take so many numbers of one type."""
        start = self.position
        if self.form == "ascii":
            taken, self.position = [self.words[start + index] for index in range(count)], start + count
            return numbers(taken) if code in "fd" else [int(word) for word in taken]
        layout = f"{'>' if self.form == 'binary_big_endian' else '<'}{count}{code}"
        self.position += struct.calcsize(layout)
        return struct.unpack_from(layout, self.content, start)

    @property
    def exhausted(self) -> bool:
        return not (self.words[self.position :] if self.form == "ascii" else self.content[self.position :].strip())
