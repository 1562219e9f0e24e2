"""The input decks of Abaqus and CalculiX: nodes, elements, sets and surfaces."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..text import MESH_MEGABYTES, decode, read_text
from ..values import file_at
from .cells import CORNERS, DIMENSIONS, Cells, Unreadable, numbers, sides

_LINE = re.compile(r"T[23]D\d|B[23]\d|DCC?1D\d|R2D2|PIPE[23]\d")
_FLAT = re.compile(r"(?:[A-Z]*2D|CP[SE]G?|[A-Z]*AX|D?S|STRI|[RM]3D|SFM3D)([34689])")
_SOLID = re.compile(r"(?:[A-Z]*3D|SC)(\d+)")
_NO_SHAPE = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP|DGAP|HEATCAP")
_FLAT_KINDS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLID_KINDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys(
    (8, 20, 27), "hexahedron"
)
_DEEPEST = 8  # of includes


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read_abaqus(content: bytes, path: Path) -> Cells:
    deck = _Deck(path)
    for card in _cards(_lines(decode(content, path), path)):
        deck.read(card)
    return deck.cells


def _lines(text: str, path: Path, depth: int = 0) -> Iterator[str]:
    for line in filter(None, map(str.strip, text.split("\n"))):
        if included := re.match(r"\*include\s*,\s*input\s*=(.*)", line, re.IGNORECASE):
            name = included[1].strip(' "')
            file = file_at("input", name, Path() if Path(name).exists() else path.parent)
            if depth == _DEEPEST:
                raise Unreadable(f"its includes are nested more than {_DEEPEST} deep, or form a circle")
            yield from _lines(read_text(file, MESH_MEGABYTES), file, depth + 1)
        elif not line.startswith("**"):
            yield line


def _cards(lines: Iterator[str]) -> list[Card]:
    cards = [Card("", {}, [])]
    for line in lines:
        words = [word.strip(' \t"') for word in line.split(",")]
        if line.startswith("*"):
            options = {
                key.strip().lower(): value.strip(' "') for key, _, value in (w.partition("=") for w in words[1:])
            }
            cards.append(Card(" ".join(words[0][1:].lower().split()), options, []))
        else:
            cards[-1].rows.append(words[:-1] if not words[-1] else words)
    return cards


def _shape(name: str) -> tuple[str, int] | None:
    """An element type's kind and number of nodes; zero for a line, which has a row each."""
    if _NO_SHAPE.match(name):
        return None
    if _LINE.match(name):
        return "line", 0
    if flat := _FLAT.match(name):
        return _FLAT_KINDS[int(flat[1])], int(flat[1])
    if (solid := _SOLID.match(name)) and int(solid[1]) in _SOLID_KINDS:
        return _SOLID_KINDS[int(solid[1])], int(solid[1])
    raise Unreadable(f"it has elements of the type {name[:20]}, whose shape is not known")


class _Deck:
    """Each part numbers its nodes and elements anew. Names are in any letter case."""

    def __init__(self, path: Path):
        self.path, self.points, self.part = path, list[list[float]](), ""
        self.cells = Cells(self.points)
        self.parts: dict[str, str] = {}  # by instance
        self.numbers: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)  # by part, and "nset" or "elset"
        self.sets: dict[tuple[str, str], list[int]] = defaultdict(list)  # by "nset" or "elset", and name

    def read(self, card: Card) -> None:
        match card.keyword:
            case "part":
                self.part = card.options["name"].lower()
            case "instance":
                self.part = self.parts[card.options["name"].lower()] = card.options["part"].lower()
                if any(any(numbers(row)) for row in card.rows):
                    moved = f"{self.path} moves the instance {card.options['name']!r}; its part is taken as unmoved"
                    warnings.warn(moved, stacklevel=2)
            case "end part" | "end instance":
                self.part = ""
            case "node":
                self._nodes(card)
            case "element":
                self._elements(card)
            case "nset" | "elset":
                words = [word for row in card.rows for word in row if word]
                self._join(card.keyword, card.options[card.keyword], self._members(card.keyword, words, card))
            case "surface":
                self._surface(card)

    def _nodes(self, card: Card) -> None:
        first = len(self.points)
        for number, *place in card.rows:
            self.numbers[self.part, "nset"][int(number)] = len(self.points)
            self.points.append((numbers([word or "0" for word in place]) + [0.0] * 3)[:3])
        self._join("nset", card.options.get("nset"), list(range(first, len(self.points))))

    def _elements(self, card: Card) -> None:
        name = card.options["type"].upper()
        if (shape := _shape(name)) is None:
            return
        if "AX" in name:
            warnings.warn(f"{self.path} has axisymmetric elements, which are taken as plane", stacklevel=2)
        (kind, count), rows, added = shape, card.rows, []
        if count:  # a long element runs over several lines
            words = [word for row in rows for word in row if word]
            if len(words) % (count + 1):
                raise Unreadable(f"an element of the type {name} does not have {count} nodes, as if it were cut short")
            rows = [words[first : first + count + 1] for first in range(0, len(words), count + 1)]
        for number, *nodes in rows:
            ends = nodes[: CORNERS[kind]] if count else [nodes[0], nodes[-1]]
            self.cells.curved |= len(ends) < len(nodes)
            added.append(self.cells.add(kind, tuple(self._members("nset", ends, card))))
            self.numbers[self.part, "elset"][int(number)] = added[-1]
        self._join("elset", card.options.get("elset"), added)

    def _surface(self, card: Card) -> None:
        name, form = card.options["name"], card.options.get("type", "element").lower()
        if form == "node":
            self._join("nset", name, self._members("nset", [row[0] for row in card.rows], card))
        for members, side, *_ in ([*row, ""] for row in card.rows if form == "element"):
            for cell in self._members("elset", [members], card):
                kind, corners = self.cells.kinds[cell], self.cells.corners[cell]
                faces = sides(kind, corners)
                faces = [faces[index] for index in (0, 1, 3, 2)] if kind == "tetra" else faces
                if re.fullmatch(r"[SE]\d", side, re.IGNORECASE):
                    faces = [faces[int(side[1]) - 1]]
                elif DIMENSIONS[kind] < 3:  # a side of a shell, or the free edges of a plane element
                    faces = [corners, *faces]
                for face in faces:
                    self.cells.add("line" if len(face) == 2 else "polygon", face, name)

    def _members(self, kind: str, words: list[str], card: Card) -> list[int]:
        """The nodes or cells that numbers and names of sets stand for."""
        part, found = self.parts.get(card.options.get("instance", "").lower(), self.part), list[int]()
        if "generate" in card.options:
            spans = [range(int(row[0]), int(row[1]) + 1, int((row + ["1"])[2])) for row in card.rows]
            return [index for span in spans for number, index in self.numbers[part, kind].items() if number in span]
        for word in words:
            instance, _, own = word.lower().rpartition(".")
            known = self.numbers[self.parts.get(instance, part), kind]
            if not own.isdigit():
                found += self.sets.get((kind, word.lower())) or self.sets[kind, own]
            elif int(own) in known:
                found.append(known[int(own)])
            elif card.keyword == "element":
                raise Unreadable(f"an element has the node {word}, which no *NODE above it lists")
        return found

    def _join(self, kind: str, name: str | None, members: list[int]) -> None:
        if name:
            self.sets[kind, name.lower()] += members
            (self.cells.named if kind == "elset" else self.cells.point_sets)[name] += members
