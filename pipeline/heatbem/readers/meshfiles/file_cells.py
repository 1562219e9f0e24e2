"""What every reader gives."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from heatbem_kernels.numerics.arrays import Array

Cell = tuple[int, ...]

DIMENSIONS = {"line": 1, "triangle": 2, "quad": 2, "polygon": 2, "tetra": 3, "pyramid": 3, "wedge": 3, "hexahedron": 3}
CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_FACES = {
    "tetra": ["012", "013", "023", "123"],
    "pyramid": ["0123", "014", "124", "234", "304"],
    "wedge": ["012", "345", "0143", "1254", "2035"],
    "hexahedron": ["0123", "4567", "0154", "1265", "2376", "3047"],
}


class Unreadable(ValueError):
    """What is wrong with a file, in words for its user."""


def warn_of_surplus(path: Path, announced: str) -> None:
    """Warn that a file goes on after what its own counts announce."""
    warnings.warn(f"{path} holds more than {announced} that it announces; the rest is left out", stacklevel=3)


@dataclass
class Cells:
    points: Array | list[list[float]] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)
    corners: list[Cell] = field(default_factory=list)
    # The cells of each group:
    named: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    numbered: dict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    point_sets: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    curved: bool = False  # whether nodes of a higher order were left out

    def add(self, kind: str, corners: Cell, *names: str) -> int:
        """Add a cell, and return its number."""
        for name in filter(None, names):
            self.named[name].append(len(self.kinds))
        self.kinds.append(kind)
        self.corners.append(corners)
        return len(self.kinds) - 1


def sides(kind: str, corners: Cell) -> list[Cell]:
    """Return the faces of a solid, or the edges of a polygon."""
    if kind in _FACES:
        return [tuple(dict.fromkeys(corners[int(corner)] for corner in face)) for face in _FACES[kind]]
    return list(zip(corners, corners[1:] + corners[:1], strict=True))


def numbers(words: list[str]) -> list[float]:
    """Parse numbers. Some exporters write their locale's decimal comma, and Fortran its exponents with a D."""
    return [float(word.replace(",", ".").lower().replace("d", "e")) for word in words]
