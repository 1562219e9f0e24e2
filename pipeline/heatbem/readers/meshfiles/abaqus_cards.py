"""The syntax of an Abaqus or CalculiX deck: its lines, includes and cards."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..text import MESH_MEGABYTES, decode, read_text
from ..values import file_at
from .file_cells import Unreadable

_DEEPEST_INCLUDE = 8
_MORE_OPTIONS = re.compile(r"(?!\*).*=|(generate|internal|unsorted)\s*(,|$)", re.IGNORECASE)
_DATA_IN_FILES = ("node", "element")  # These keywords may take their rows from the file that INPUT names.


class Card(NamedTuple):
    """A keyword line, such as `*ELEMENT, TYPE=DC2D4`, and the rows of data below it."""

    keyword: str  # in lower case, without the star
    options: dict[str, str]  # by their names in lower case
    rows: list[list[str]]

    def option(self, name: str) -> str:
        """Return an option that the keyword cannot do without."""
        if not self.options.get(name):
            raise Unreadable(f"a *{self.keyword.upper()} lacks its {name.upper()}")
        return self.options[name]


def read_cards(content: bytes, path: Path) -> list[Card]:
    """Return the cards of a deck and of the files that it includes, in their order."""
    cards, options_go_on = [Card("", {}, [])], False
    for line in _lines(decode(content, path), path):
        if line.startswith("*"):
            keyword, _, options = line[1:].partition(",")
            cards.append(Card(" ".join(keyword.lower().split()), _options(options), []))
        elif options_go_on and _MORE_OPTIONS.match(line):
            cards[-1].options.update(_options(line))
        else:
            cards[-1].rows.append(_row(line))
        options_go_on = line.endswith(",") and not cards[-1].rows
    for card in cards:
        if card.keyword in _DATA_IN_FILES and "input" in card.options:
            card.rows.extend(map(_row, _included(card.option("input"), path, 0)))
    return cards


def _lines(text: str, path: Path, depth: int = 0) -> Iterator[str]:
    """Yield the lines that are neither empty nor comments, with included files in their places."""
    text = re.sub(r"(?im)^([ \t]*\*include[ \t]*,)[ \t]*\n", r"\1", text)
    for line in filter(None, map(str.strip, text.split("\n"))):
        if included := re.match(r"\*include\s*,\s*input\s*=(.*)", line, re.IGNORECASE):
            yield from _included(included[1].strip(' "'), path, depth)
        elif not line.startswith("**"):
            yield line


def _included(name: str, path: Path, depth: int) -> Iterator[str]:
    if depth == _DEEPEST_INCLUDE:
        raise Unreadable(f"its includes are nested more than {_DEEPEST_INCLUDE} deep, or form a circle")
    file = file_at("input", name, Path() if Path(name).exists() else path.parent)
    return _lines(read_text(file, MESH_MEGABYTES), file, depth + 1)


def _options(text: str) -> dict[str, str]:
    pairs = (option.partition("=") for option in text.split(","))
    return {name.strip().lower(): value.strip(' \t"') for name, _, value in pairs}


def _row(line: str) -> list[str]:
    words = [word.strip(' \t"') for word in line.split(",")]
    return words if words[-1] else words[:-1]
