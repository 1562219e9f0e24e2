"""Gmsh's .msh files of the versions 2.2, 4.0 and 4.1, as text or binary.

The format is described at https://gmsh.info/doc/texinfo/gmsh.html#MSH-file-format. In version 2 each element carries
its physical tag. In version 4 elements come in blocks, one for each entity (a point, curve, surface or volume of the
model), and the entity carries any number of physical tags.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..text import decode, marked_encoding
from .file_cells import CORNERS, DIMENSIONS, Cells, Unreadable, warn_of_surplus

_NODE_COUNTS = {
    "point": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81, 50: 100,
             51: 121},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286,
              137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000, 99: 32},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550, 111: 24},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21},
}  # fmt: skip
_ELEMENT_TYPES = {code: (kind, count) for kind, counts in _NODE_COUNTS.items() for code, count in counts.items()}
"""For Gmsh's number of an element type: the kind of cell and its number of nodes, of which the corners come first."""
_SECTION = re.compile(rb"^\$(\w+)[ \t]*\r?\n", re.MULTILINE)
_ENTITY_NAMES = ("points", "curves", "surfaces", "volumes")
_INT, _DOUBLE = "<i4", "<f8"

Entity = tuple[int, int]
"""An entity's dimension and tag."""


def is_gmsh(content: bytes, path: Path) -> bool:
    """Tell Gmsh's files from those of Ansys Fluent, which have the same ending and begin with a bracket."""
    start = decode(content, path).encode() if marked_encoding(content) else content
    return not start.lstrip().startswith(b"(")


def read_gmsh(content: bytes, path: Path) -> Cells:
    """Read the cells in the order of the file. Physical tags number their groups, and physical names name them."""
    if marked_encoding(content) or not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content):
        content = "".join(line.strip() + "\n" for line in decode(content, path).split("\n")).encode()
    if not (header := re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])\s", content)):
        raise Unreadable("it has no $MeshFormat, so it is not in version 2 or 4 of Gmsh's format")
    version, binary = header[1].decode(), header[2] == b"1"
    if version[0] not in "24":
        raise Unreadable(f"it is in version {version[:10]} of Gmsh's format, and only the versions 2 and 4 are read")
    if binary and not content[header.end() :].lstrip(b"\n").startswith(b"\1\0\0\0"):
        raise Unreadable("it is binary, but not in little-endian byte order")
    if version == "4":  # Gmsh writes this for 4.0, and some other programs for 4.1.
        version = "4.1" if re.search(rb"\$Nodes\n(\d+ +){3}\d", content) else "4.0"
    reader = _Reader(path, version, binary, f"<u{int(header[3])}")
    for name, body in _sections(content, path):
        reader.read(name, body)
    return reader.finished()


def _sections(content: bytes, path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each section, which runs from $Name to $EndName."""
    position = 0
    while start := _SECTION.search(content, position):
        name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
        yield name, content[start.end() : end if end >= 0 else None]
        if end < 0:
            warnings.warn(f"{path} has no $End{name}, so it may be cut short", stacklevel=2)
            return
        position = end + 1


class _Numbers:
    """The numbers of one section, which are taken from the front, whether they are text or binary."""

    def __init__(self, section: str, body: bytes, binary: bool):
        self.section, self.binary, self.position = section, binary, 0
        self.body = body if binary else np.array(body.split(), float).tobytes()

    def rows(self, count: int, *columns: tuple[str, int]) -> list[Array]:
        """Take `count` rows. Each column is a binary type and a width, and is returned as (count, width)."""
        record = np.dtype([("", code if self.binary else float, (width,)) for code, width in columns])
        table = self._next(record, count)
        return [table[f"f{k}"].astype(float if code == _DOUBLE else np.int64) for k, (code, _) in enumerate(columns)]

    def take(self, code: str, count: int = 1) -> list[int]:
        """Take so many whole numbers of one binary type."""
        return self._next(np.dtype(code if self.binary else float), count).astype(np.int64).tolist()

    def skip_doubles(self, count: int) -> None:
        self._next(np.dtype(_DOUBLE), count)

    def _next(self, record: np.dtype, count: int) -> Array:
        start, self.position = self.position, self.position + count * record.itemsize
        if not start <= self.position <= len(self.body):
            raise Unreadable(f"its ${self.section} holds less than it announces, so it is cut short")
        return np.frombuffer(self.body, record, count, start)

    @property
    def exhausted(self) -> bool:
        rest = self.body[self.position :]
        return not (rest.strip() if self.binary else rest)


class _Reader:
    """What the sections of a file have said so far."""

    def __init__(self, path: Path, version: str, binary: bool, size_code: str):
        self.path, self.version, self.binary, self.size_code = path, version, binary, size_code
        self.points: list[list[float]] = []
        self.cells = Cells(self.points)
        self.point_of_node: dict[int, int] = {}
        self.names: list[tuple[int, int, str]] = []  # the dimension, physical tag and name of each group
        self.physical_tags: dict[Entity, list[int]] = {}
        self.meshed: set[Entity] = set()
        self.partition_count = 0
        self.partitions: dict[Entity, list[int]] = {}

    def read(self, section: str, body: bytes) -> None:
        if section == "PhysicalNames":
            rows = re.findall(r'^(\d) +-?(\d+) +"?(.*?)"? *$', decode(body, self.path).replace("\t", " "), re.MULTILINE)
            self.names += [(int(dim), int(tag), name) for dim, tag, name in rows]
        elif self.version[0] == "2" and section in ("Nodes", "ParametricNodes", "Elements"):
            count, _, body = body.lstrip().partition(b"\n")  # The count is text, even in a binary file.
            numbers = _Numbers(section, body, self.binary)
            (self._elements_2 if section == "Elements" else self._nodes_2)(numbers, int(count))
            self._warn_of_surplus(numbers)
        elif section in ("Entities", "PartitionedEntities"):
            self._entities(_Numbers(section, body, self.binary), partitioned=section != "Entities")
        elif section in ("Nodes", "Elements"):
            numbers = _Numbers(section, body, self.binary)
            for _ in range(numbers.take(self.size_code, 2 if self.version == "4.0" else 4)[0]):
                (self._element_block if section == "Elements" else self._node_block)(numbers)
            self._warn_of_surplus(numbers)

    def finished(self) -> Cells:
        """Return the cells with their named groups. A physical tag means one group in each dimension."""
        top = max((dim for dim, _ in self.meshed), default=0)
        held = {part for dim, tag in self.meshed if dim == top for part in self.partitions.get((dim, tag), [])}
        if self.partition_count > len(held) == 1:
            raise Unreadable(f"it holds only one of the {self.partition_count} partitions of a mesh")
        cells = self.cells
        for dim, tag, name in self.names:
            cells.named[name] += [cell for cell in cells.numbered.get(tag, []) if DIMENSIONS[cells.kinds[cell]] == dim]
        unmeshed = [str(tag) for dim, tag in self.physical_tags if dim == top and (dim, tag) not in self.meshed]
        if unmeshed and top > 1 and not self.partition_count:
            warnings.warn(
                f"{self.path} has no elements in the {_ENTITY_NAMES[top]} {', '.join(unmeshed)[:100]} of its model, so "
                "they are no part of the body. Gmsh saves only what is in a physical group, unless Mesh.SaveAll is set",
                stacklevel=2,
            )
        return cells

    def _warn_of_surplus(self, numbers: _Numbers) -> None:
        if not numbers.exhausted:
            warn_of_surplus(self.path, f"the ${numbers.section}")

    def _nodes_2(self, numbers: _Numbers, count: int) -> None:
        if numbers.section == "Nodes":
            self._add_nodes(*numbers.rows(count, (_INT, 1), (_DOUBLE, 3)))
            return
        for _ in range(count):
            tags, places, entity = numbers.rows(1, (_INT, 1), (_DOUBLE, 3), (_INT, 2))
            numbers.skip_doubles(int(entity[0, 0]) % 3)  # A node on a curve or surface has its parameters there.
            self._add_nodes(tags, places)

    def _elements_2(self, numbers: _Numbers, count: int) -> None:
        while count > 0:
            # In text, each element has a heading of its own. In binary, a run of like elements shares one.
            heading = numbers.take(_INT, 3)
            code, run, tag_count = heading if self.binary else (heading[1], 1, heading[2])
            kind, node_count = _element_type(code)
            for _ in range(run):
                row = numbers.take(_INT, self.binary + tag_count + node_count)[self.binary :]  # without its number
                self._add_cell(kind, row[tag_count:], row[:tag_count][:1])
            count -= run

    def _entities(self, numbers: _Numbers, partitioned: bool) -> None:
        def counted() -> list[int]:
            return numbers.take(_INT, numbers.take(self.size_code)[0])

        if partitioned:
            self.partition_count, ghosts = numbers.take(self.size_code, 2)
            numbers.take(_INT, 2 * ghosts)
        for dim, count in enumerate(numbers.take(self.size_code, 4)):
            for _ in range(count):
                tag, parent_dim = numbers.take(_INT)[0], dim
                if partitioned:
                    parent_dim, self.partitions[dim, tag] = numbers.take(_INT, 2)[0], counted()
                numbers.skip_doubles(3 if dim == 0 and self.version != "4.0" else 6)  # its bounding box
                physical_tags = counted()
                # A cut between partitions repeats the tags of the entity that it cuts, which are not its own.
                self.physical_tags[dim, tag] = physical_tags if parent_dim == dim else []
                if dim > 0:
                    counted()  # the entities that bound it

    def _block_heading(self, numbers: _Numbers) -> tuple[Entity, int, int]:
        """Return a block's entity, its element type or whether its nodes are parametric, and its length."""
        first, second, code = numbers.take(_INT, 3)
        return (second, first) if self.version == "4.0" else (first, second), code, numbers.take(self.size_code)[0]

    def _node_block(self, numbers: _Numbers) -> None:
        (dim, _), parametric, count = self._block_heading(numbers)
        coordinates = (_DOUBLE, 3 + dim * parametric)
        if self.version == "4.0":
            self._add_nodes(*numbers.rows(count, (_INT, 1), coordinates))
        else:
            self._add_nodes(*numbers.rows(count, (self.size_code, 1)), *numbers.rows(count, coordinates))

    def _element_block(self, numbers: _Numbers) -> None:
        entity, code, count = self._block_heading(numbers)
        kind, node_count = _element_type(code)
        for row in numbers.rows(count, (_INT if self.version == "4.0" else self.size_code, 1 + node_count))[0].tolist():
            self._add_cell(kind, row[1:], self.physical_tags.get(entity, []))
            self.meshed.add(entity)

    def _add_nodes(self, tags: Array, places: Array) -> None:
        self.point_of_node.update((tag, point) for point, tag in enumerate(tags.ravel().tolist(), len(self.points)))
        self.points += places[:, :3].tolist()

    def _add_cell(self, kind: str, nodes: list[int], physical_tags: list[int]) -> None:
        if kind == "point":
            return
        try:
            cell = self.cells.add(kind, tuple(self.point_of_node[node] for node in nodes[: CORNERS[kind]]))
        except KeyError as error:
            raise Unreadable(f"an element has the node {error}, which $Nodes does not list") from None
        self.cells.curved |= len(nodes) > CORNERS[kind]
        # A negative tag says that the group holds the entity in reverse, and zero stands for no group.
        for tag in dict.fromkeys(abs(tag) for tag in physical_tags if tag):
            self.cells.numbered[tag].append(cell)


def _element_type(code: int) -> tuple[str, int]:
    if code not in _ELEMENT_TYPES:
        raise Unreadable(f"it has elements of Gmsh's type {code}, and not standard cells of a low order")
    return _ELEMENT_TYPES[code]
