"""The input decks of Abaqus and CalculiX: nodes, elements, sets and surfaces."""

import itertools
import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from .abaqus_cards import Card, read_cards
from .abaqus_placement import Instance, Motion, cartesian, instantiated, local_system
from .file_cells import CORNERS, DIMENSIONS, Cell, Cells, Unreadable, sides

_LINE = re.compile(r"T[23]D\d|B[23]\d|DCC?1D\d|R2D2|PIPE[23]\d")
_FLAT = re.compile(r"(?:[A-Z]*2D|CP[SE]G?|[A-Z]*AX|D?S|STRI|[RM]3D|SFM3D)([34689])")
_SOLID = re.compile(r"(?:[A-Z]*3D|SC)(\d+)")
_NO_SHAPE = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP|DGAP|HEATCAP")
_FLAT_KINDS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
_SOLID_KINDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys(
    (8, 20, 27), "hexahedron"
)
_MOST_GENERATED = 1_000_000  # elements from one row of *ELGEN
_REFUSED = {
    "elcopy": "copies elements",
    "nmap": "moves nodes",
    "import": "takes elements from another analysis",
    "symmetric model generation": "revolves or mirrors another model",
}
"""The keywords that are not carried out, and without which the shape is certainly another."""
_NODE_MAKERS = ("ngen", "nfill", "ncopy")
_IGNORED = {
    **dict.fromkeys(_NODE_MAKERS, "makes nodes"),
    "imperfection": "moves nodes",
    "model change": "removes or adds elements during the analysis",
}
"""The keywords that are not carried out, and which may or may not change the shape."""


def read_abaqus(content: bytes, path: Path) -> Cells:
    """Read the nodes and elements of all instances first, and then their sets and surfaces."""
    cards = instantiated(read_cards(content, path), path)
    keywords = list(dict.fromkeys(card.keyword for _, card in cards))
    for keyword in keywords:
        if keyword in _REFUSED:
            raise Unreadable(f"it has *{keyword.upper()}, which {_REFUSED[keyword]} and is not carried out here")
    deck = _Deck(path, [f"*{keyword.upper()}" for keyword in keywords if keyword in _NODE_MAKERS])
    for read in (deck.read_mesh, deck.read_set, deck.read_surface):
        for instance, card in cards:
            read(deck.scope(instance), card)
    for keyword in keywords:
        if keyword in _IGNORED:
            warnings.warn(f"{path} has *{keyword.upper()}, which {_IGNORED[keyword]}; it is ignored", stacklevel=2)
    return deck.finished()


def _shape(name: str) -> tuple[str, int]:
    """Return an element type's kind, and its number of nodes if an element may run over several rows, or else zero."""
    if _NO_SHAPE.match(name):
        return "", 0
    if _LINE.match(name):
        return "line", 0
    if flat := _FLAT.match(name):
        return _FLAT_KINDS[int(flat[1])], int(flat[1])
    if (solid := _SOLID.match(name)) and int(solid[1]) in _SOLID_KINDS:
        return _SOLID_KINDS[int(solid[1])], int(solid[1])
    raise Unreadable(f"it has elements of the type {name[:20]}, whose shape is not known")


@dataclass
class _Scope:
    """The numbers and names of one instance, or of the assembly. A kind is "nset", "elset" or "surface"."""

    instance: Instance
    system: Motion = Motion()  # of the last *SYSTEM
    # By kind and number: the point of a node, or the cell of an element. A mass or a spring has no cell.
    numbers: dict[str, dict[int, int | None]] = field(default_factory=lambda: defaultdict(dict))
    # By kind and name in lower case: the points or cells of a set.
    sets: dict[tuple[str, str], list[int]] = field(default_factory=dict)
    # By an element's number: its kind and the numbers of its corners.
    elements: dict[int, tuple[str, list[int]]] = field(default_factory=dict)


class _Deck:
    """What the cards of a deck have built so far. Names are in any letter case."""

    def __init__(self, path: Path, node_makers: list[str]):
        self.path, self.node_makers, self.points = path, node_makers, list[list[float]]()
        self.cells = Cells(self.points)
        self.scopes: dict[str, _Scope] = {}  # by the instance's name in lower case
        self.spellings: dict[str, str] = {}  # how each name is first written
        self.undefined: list[str] = []  # the members of sets that the deck does not define

    def scope(self, instance: Instance) -> _Scope:
        return self.scopes.setdefault(instance.name.lower(), _Scope(instance))

    def read_mesh(self, scope: _Scope, card: Card) -> None:
        match card.keyword:
            case "system":
                scope.system = local_system(card)
            case "node":
                added = range(len(self.points), len(self.points) + len(card.rows))
                self.points += scope.instance.motion(scope.system(cartesian(card))).tolist()
                scope.numbers["nset"].update(zip((int(row[0]) for row in card.rows), added, strict=True))
                self._join(scope, "nset", card.options.get("nset"), list(added))
            case "element":
                self._join(scope, "elset", card.options.get("elset"), self._elements(scope, card))
            case "elgen":
                cells = [cell for row in card.rows for cell in self._generated(scope, row)]
                self._join(scope, "elset", card.options.get("elset"), cells)

    def read_set(self, scope: _Scope, card: Card) -> None:
        if (kind := card.keyword) not in ("nset", "elset"):
            return
        home = self.scopes.get(card.options["instance"].lower(), scope) if "instance" in card.options else scope
        if kind == "nset" and "elset" in card.options:
            cells = self._members(home, "elset", [card.option("elset")])
            members = [point for cell in cells for point in self.cells.corners[cell]]
        elif "generate" in card.options:
            spans = [range(int(row[0]), int(row[1]) + 1, int([*row, ""][2] or 1)) for row in card.rows]
            known = home.numbers[kind].items()
            members = [index for span in spans for number, index in known if number in span and index is not None]
        else:
            members = self._members(home, kind, [word for row in card.rows for word in row if word])
        self._join(scope, kind, card.option(kind), members)

    def read_surface(self, scope: _Scope, card: Card) -> None:
        if card.keyword != "surface":
            return
        name, form = card.option("name"), card.options.get("type", "element").lower()
        if "crop" in card.options or card.options.get("combine", "union").lower() != "union":
            warnings.warn(f"{self.path} cuts the surface {name!r} out of others; it is left out", stacklevel=2)
        elif "combine" in card.options:
            words = [word for row in card.rows for word in row if word]
            self._join(scope, "surface", name, self._members(scope, "surface", words))
        elif form == "node":
            self._join(scope, "nset", name, self._members(scope, "nset", [row[0] for row in card.rows]))
        elif form == "element":
            named = ((cell, [*row, ""][1]) for row in card.rows for cell in self._members(scope, "elset", row[:1]))
            faces = [face for cell, side in named for face in self._faces(cell, side)]
            cells = [self.cells.add("line" if len(face) == 2 else "polygon", face) for face in faces]
            self._join(scope, "surface", name, cells)

    def finished(self) -> Cells:
        """Return the cells with their groups.

        A set of an instance is called INSTANCE.NAME. It is also called NAME, unless the assembly or another part has
        a set of that name.
        """
        if self.undefined:
            warnings.warn(
                f"{self.path} has sets or surfaces that name what it does not define "
                f"({', '.join(dict.fromkeys(self.undefined))[:100]}); they are taken without it",
                stacklevel=2,
            )
        parts = defaultdict(set)  # by a set's kind and name: the parts that have it, and "" for the assembly
        for scope in self.scopes.values():
            for key in scope.sets:
                parts[key].add(scope.instance.part)
        for scope in self.scopes.values():
            for (kind, name), members in scope.sets.items():
                groups, spelling = self.cells.point_sets if kind == "nset" else self.cells.named, self.spellings[name]
                if not scope.instance.name or len(parts[kind, name]) == 1:
                    groups[spelling] += members
                if scope.instance.name:
                    groups[f"{scope.instance.name}.{spelling}"] += members
        return self.cells

    def _elements(self, scope: _Scope, card: Card) -> list[int]:
        """Add the elements of *ELEMENT, and return their cells."""
        name, rows = card.option("type").upper(), card.rows
        kind, count = _shape(name)
        if "AX" in name and kind:
            warnings.warn(f"{self.path} has axisymmetric elements, which are taken as plane", stacklevel=2)
        if count:  # A long element runs over several lines.
            words = [word for row in rows for word in row if word]
            if len(words) % (count + 1):
                raise Unreadable(f"an element of the type {name} does not have {count} nodes, as if it were cut short")
            rows = [words[first : first + count + 1] for first in range(0, len(words), count + 1)]
        cells = []
        for number, *nodes in rows:
            corners = [] if not kind else nodes[: CORNERS[kind]] if count else [nodes[0], nodes[-1]]
            self.cells.curved |= 0 < len(corners) < len(nodes)
            cells += self._add_element(scope, int(number), kind, corners)
        return cells

    def _generated(self, scope: _Scope, row: list[str]) -> list[int]:
        """Carry out a row of *ELGEN, and return the cells of the master element and of its copies.

        After the master, the row has three numbers for each of up to three directions: how many elements there are,
        and by how much the numbers of their nodes and their own numbers grow from one to the next.
        """
        master, *steps = (int(word or 1) for word in (row + [""] * 10)[:10])
        counts, node_steps, element_steps = steps[0::3], steps[1::3], steps[2::3]
        if master not in scope.elements:
            raise Unreadable(f"*ELGEN copies the element {master}, which no *ELEMENT above it lists")
        if counts[0] * counts[1] * counts[2] > _MOST_GENERATED:
            raise Unreadable(f"a row of *ELGEN makes more than the limit of {_MOST_GENERATED:,} elements")
        (kind, corners), cells = scope.elements[master], self._members(scope, "elset", [str(master)])
        for position in itertools.islice(itertools.product(*map(range, counts)), 1, None):
            node_shift, shift = (sum(map(int.__mul__, position, step)) for step in (node_steps, element_steps))
            cells += self._add_element(scope, master + shift, kind, [str(node + node_shift) for node in corners])
        return cells

    def _add_element(self, scope: _Scope, number: int, kind: str, corners: list[str]) -> list[int]:
        """Return the element's cell in a list, which is empty if the element has no shape."""
        points = self._members(scope, "nset", corners)
        if len(points) != len(corners):
            cause = f", and {' and '.join(self.node_makers)} is not carried out here" * bool(self.node_makers)
            node = self.undefined[-1] if self.undefined else corners[0]
            raise Unreadable(f"an element has the node {node}, which no *NODE above it lists{cause}")
        scope.elements[number] = kind, [int(node.rpartition(".")[2]) for node in corners]
        cell = scope.numbers["elset"][number] = self.cells.add(kind, tuple(points)) if kind else None
        return [] if cell is None else [cell]

    def _faces(self, cell: int, side: str) -> list[Cell]:
        """Return the faces or edges of a cell that a surface means by `side`, such as S2. A blank means all."""
        kind, corners = self.cells.kinds[cell], self.cells.corners[cell]
        faces = sides(kind, corners)
        faces = [faces[index] for index in (0, 1, 3, 2)] if kind == "tetra" else faces
        if not re.fullmatch(r"[SE]\d", side, re.IGNORECASE):
            return faces if DIMENSIONS[kind] == 3 else [corners, *faces]  # a shell, or a plane element's free edges
        if not 1 <= int(side[1]) <= len(faces):
            raise Unreadable(f"a surface has the side {side} of an element with {len(faces)} sides")
        return [faces[int(side[1]) - 1]]

    def _members(self, scope: _Scope, kind: str, words: list[str]) -> list[int]:
        """Return the points or cells that numbers and names of sets stand for. Either may begin with INSTANCE."""
        members = list[int]()
        for word in words:
            home, name = scope, word.lower()
            if "." in name and (kind, name) not in scope.sets:
                instance, _, name = name.rpartition(".")
                home = self.scopes.get(instance) or self.scopes.get(instance.partition(".")[2] or instance, scope)
            if name.isdigit() and int(name) in home.numbers[kind]:
                members += [index for index in [home.numbers[kind][int(name)]] if index is not None]
            elif (kind, name) in home.sets:
                members += home.sets[kind, name]
            elif len(owners := [other for other in self.scopes.values() if (kind, name) in other.sets]) == 1:
                members += owners[0].sets[kind, name]
            else:
                self.undefined.append(word)
        return members

    def _join(self, scope: _Scope, kind: str, name: str | None, members: list[int]) -> None:
        if name:
            self.spellings.setdefault(name.lower(), name)
            scope.sets.setdefault((kind, name.lower()), []).extend(members)
