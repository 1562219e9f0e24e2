"""The cells of a numeric CSV file, however a person or a spreadsheet has saved it."""

import csv
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from .headings import Heading
from .text import read_text
from .units import Quantity, check_units, is_unit

MAX_MEGABYTES = 100
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' eE+-]*|[-+]?(nan|inf)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?![A-Z][A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0!
_LABEL = re.compile(r"#(\w|\s\d)")
_ONE_HEADING = re.compile(r"(#|in|/) |.* (in|/)$|heat (flux|source)|elapsed time", re.IGNORECASE)  # two of its words
_SUMMARY = re.compile(
    r"(grand |sub)?total|sum|summe|gesamt|somme|mean|average|avg|mittel(wert)?|moyenne|m(in|ax)(imum)?"
)

TextRows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""


class Spreadsheet(NamedTuple):
    path: Path
    header: list[str]  # as written; empty if there is none
    rows: TextRows
    delimiter: str
    above: list[str]  # the two rows before the numbers, whose units may be in no column's header
    aligned: bool  # whether the header has one cell for each column, so that its words are sure to name them

    @property
    def headings(self) -> list[Heading]:
        return [Heading.of(text) for text in self.header]

    def column(self, name: str) -> list[int]:
        """Return the columns that have this name; failing that, those whose name begins with it, as `x_mm` does."""
        named = [index for index, heading in enumerate(self.headings) if heading.name == name]
        return named or [index for index, heading in enumerate(self.headings) if heading.stem == name]

    def glimpse(self, column: int) -> Array:
        """Return a column's values without any checks. A cell that is no number is NaN."""
        cells = ([*row, ""][min(column, len(row))] for _, row in self.rows)
        return np.array([float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan for cell in cells])

    def numbers(self, columns: list[int], quantities: Sequence[Quantity]) -> Array:
        """Return the values (row, column) of columns that are to hold these quantities.

        A decimal comma is accepted, but a mark that may also group thousands is not guessed at.
        """
        headings = [self.headings[column] for column in columns] if self.header else []
        check_units(self.path, list(zip(headings, quantities, strict=False)), self.above)
        for line, row in self.rows[-3:]:
            if label := next((cell for cell in row if _SUMMARY.fullmatch(cell.lower().rstrip(":"))), None):
                warnings.warn(
                    f"{self.path}, line {line}: the row {label!r} is read as data, like any other", stacklevel=2
                )
        cells = [(line, row[c] if c < len(row) else "") for line, row in self.rows for c in columns]
        for line, cell in cells:
            if not _NUMBER.fullmatch(cell):
                fault = f"{cell[:40]!r} is not a number; write numbers like 1234.5, without separators"
                fault = fault if cell else "a value is missing; fill it in, or delete the row"
                raise InputError(f"{self.path}, line {line}: {fault}")
        self._refuse_ambiguous(cells)
        values = np.array([float(cell.replace(",", ".")) for _, cell in cells]).reshape(-1, len(columns))
        if not np.isfinite(values).all():
            line, cell = cells[int(np.isfinite(values).argmin())]
            raise InputError(f"{self.path}, line {line}: {cell[:40]!r} is too large")
        return values

    def _refuse_ambiguous(self, cells: list[tuple[int, str]]) -> None:
        points, commas = ([(line, cell) for line, cell in cells if mark in cell] for mark in ".,")
        if points and commas:
            raise InputError(
                f"{self.path}: line {points[0][0]} has {points[0][1]!r} and line {commas[0][0]} has {commas[0][1]!r}; "
                "use one decimal mark, and no thousands separators"
            )
        # Semicolons suggest a decimal comma, anything else a decimal point.
        doubtful = points if self.delimiter == ";" else commas
        if doubtful and all(_GROUPED.fullmatch(cell) for _, cell in doubtful):
            line, cell = doubtful[0]
            raise InputError(
                f"{self.path}, line {line}: {cell!r} is ambiguous, as its mark may be decimal or group thousands; "
                "save the file with commas between columns, decimal points and no thousands separators"
            )


def read_sheet(path: Path) -> Spreadsheet:
    rows, delimiter = _cells(path)
    first = _first_data_row(rows, delimiter)
    above = [row for _, row in rows[:first] if sum(map(bool, row)) > 1 and not _is_struck_out(row)]
    header = above[-1] if above else []
    if len(above) > 1 and all(map(is_unit, header)) and not all(map(is_unit, above[-2])):
        header = [Heading.joined(name, unit) for name, unit in zip(above[-2], header, strict=False)]
    body = [(number, row) for number, row in rows[first:] if not _is_comment(row, rows[first][1]) and row not in above]
    # A header that is not divided as the rows are cannot be matched with the columns.
    header = _rejoined(header) if delimiter == " " and body and len(header) > len(body[0][1]) else header
    aligned = bool(body) and len(header) == len(body[0][1])
    loose = [] if aligned else [" ".join(row) for _, row in rows[:first][-2:]]
    loose += [cell for _, row in rows[:first][-1:] if row not in above for cell in row if is_unit(cell.strip(",;"))]
    if not body:
        return Spreadsheet(path, header, body, delimiter, loose, aligned)
    used = sorted({column for _, row in body for column, cell in enumerate(row) if cell})
    if header and used[-1] >= len(header) and delimiter == ",":
        line = next(number for number, row in body if any(row[len(header) :]))
        raise InputError(
            f"{path}, line {line} has more cells than the header; with decimal commas, separate by semicolons"
        )
    header = [header[column] if column < len(header) else "" for column in used] if header else []
    body = [(number, [row[column] for column in used if column < len(row)]) for number, row in body]
    return Spreadsheet(path, header, body, delimiter, loose, aligned or delimiter != " ")


def _rejoined(words: list[str]) -> list[str]:
    """Put together the headings that spaces have cut apart, as in `# elapsed time in s h [W/m2 K]`."""
    headings, depth = list[str](), 0
    for previous, word in zip(["", *words], words, strict=False):
        if headings and (depth > 0 or _ONE_HEADING.match(f"{previous} {word}")):
            headings[-1] += " " + word
        elif headings and word.startswith(("[", "(")):
            headings[-1] += " / " + word
        else:
            headings.append(word)
        depth += sum(map(word.count, "[(")) - sum(map(word.count, "])"))
    return headings


def _is_struck_out(row: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell.lstrip("# ")) for cell in row) and row[0].startswith("#")


def _is_comment(row: list[str], first: list[str]) -> bool:
    """Return whether a row is a comment. In a column of labels, `#2` is a label. `first` is the first row of data."""
    has_label = _LABEL.match(row[0]) and not _NUMBER.fullmatch(first[0]) and len(row) == len(first)
    return bool(_COMMENT.match(row[0])) and not (has_label and any(map(_NUMBER.fullmatch, row)))


def _cells(path: Path) -> tuple[TextRows, str]:
    """Return the rows that are not empty, and the delimiter that most rows of numbers have."""
    text = read_text(path, MAX_MEGABYTES).replace("\u2212", "-")
    lines = {number: line.strip(" ") for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')}
    sample = [line for line in lines.values() if re.match(r"[\s\"',;|]*[-+.\d]", line)] or list(lines.values())[-1:]
    sample = sample[-50:]
    delimiter = next((mark for mark in ";\t|," if sum(mark in line for line in sample) > len(sample) / 2), " ")
    try:
        parsed = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines.values()]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}") from None
    return list(zip(lines, ([cell.strip().strip("'") for cell in row] for row in parsed), strict=True)), delimiter


def _heads_labels(header: list[str]) -> bool:
    """Return whether it names a time, but not in its first column."""
    stems = [Heading.of(text).stem for text in header]
    return "t" in stems and stems[0] not in ("t", "x", "y", "z") and len(header) > 2


def _first_data_row(rows: TextRows, delimiter: str) -> int:
    """Return where titles and headers end."""

    def is_data(row: list[str], before: list[str]) -> bool:
        filled, numeric = sum(map(bool, row)), sum(bool(_LOOKS_NUMERIC.fullmatch(cell)) for cell in row)
        needed = filled if delimiter == " " else 2  # at spaces, any title falls apart into words and numbers
        labelled = _LABEL.match(row[0]) and len(before) == len(row) and _heads_labels(before)
        return (
            filled > 1
            and (bool(labelled) or not _COMMENT.match(row[0]))
            and (numeric >= needed or bool(_NUMBER.fullmatch(row[0])))
        )

    pairs = zip((row for _, row in rows), [[], *(row for _, row in rows)], strict=False)
    first = next((index for index, pair in enumerate(pairs) if is_data(*pair)), len(rows))
    has_number = [any(map(_NUMBER.fullmatch, row)) for _, row in rows[:first]]
    if has_number[-2:] == [False, True] and len(rows[first - 2][1]) == len(rows[first - 1][1]) > 1:
        first -= not _COMMENT.match(rows[first - 1][1][0])  # a first row with a bad cell, under its header
    return first
