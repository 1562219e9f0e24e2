"""Numeric CSV files, as people and spreadsheets save them."""

import csv
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array

from ..errors import InputError
from .headings import Heading, is_unit
from .text import read_text

MAX_MEGABYTES = 100
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' eE+-]*|[-+]?(nan|inf)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?![A-Z][A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0!
_LABEL = re.compile(r"#(\w|\s\d)")
_SUMMARY = re.compile(
    r"(grand |sub)?total|sum|summe|gesamt|somme|mean|average|avg|mittel(wert)?|moyenne|m(in|ax)(imum)?"
)

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""


class Sheet(NamedTuple):
    path: Path
    header: list[str]  # as written; empty if there is none
    rows: Rows
    delimiter: str
    above: list[str]  # the two rows before the numbers, whose units may be in no column's header

    @property
    def headings(self) -> list[Heading]:
        return [Heading.of(text) for text in self.header]

    def column(self, name: str) -> list[int]:
        """Those that have this name; failing that, those whose name begins with it, as `x_mm` does."""
        named = [index for index, heading in enumerate(self.headings) if heading.name == name]
        return named or [index for index, heading in enumerate(self.headings) if heading.stem == name]

    def numbers(self, columns: list[int]) -> Array:
        """(row, column). A decimal comma is accepted; a mark that may also group thousands is not guessed at."""
        self._check_units(columns)
        for line, row in self.rows[-3:]:
            if label := next((cell for cell in row if _SUMMARY.fullmatch(cell.lower().rstrip(":"))), None):
                warnings.warn(
                    f"{self.path}, line {line}: the row {label!r} is read as data, like any other", stacklevel=2
                )
        cells = [(line, row[c] if c < len(row) else "") for line, row in self.rows for c in columns]
        for line, cell in cells:
            if not _NUMBER.fullmatch(cell):
                fault = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
                raise InputError(f"{self.path}, line {line}: {fault}; write numbers like 1234.5, without separators")
        self._refuse_ambiguous(cells)
        values = np.array([float(cell.replace(",", ".")) for _, cell in cells]).reshape(-1, len(columns))
        if not np.isfinite(values).all():
            line, cell = cells[int(np.isfinite(values).argmin())]
            raise InputError(f"{self.path}, line {line}: {cell[:40]!r} is too large")
        return values

    def _check_units(self, columns: list[int]) -> None:
        headings = [self.headings[column] for column in columns] if self.header else []
        for heading in headings:
            if heading.bracketed:
                raise InputError(
                    f"{self.path}: column {heading.text!r} has the unit {heading.bracketed!r}, and heatbem converts no "
                    "units; give the values in the problem's units, and take the unit out of the header"
                )
        units = [unit for heading in headings for unit in heading.foreign_units]
        for unit in dict.fromkeys(units or (unit for text in self.above for unit in Heading.of(text).foreign_units)):
            warnings.warn(
                f"{self.path} names the unit {unit!r}, which is not converted: its numbers are taken to be in the "
                "problem's units",
                stacklevel=2,
            )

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


def read_sheet(path: Path) -> Sheet:
    rows, delimiter = _cells(path)
    first = _first_data_row(rows, delimiter)
    above = [row for _, row in rows[:first] if sum(map(bool, row)) > 1 and not _is_struck_out(row)]
    header = above[-1] if above else []
    if len(above) > 1 and all(map(is_unit, header)) and not all(map(is_unit, above[-2])):
        header = [Heading.joined(name, unit) for name, unit in zip(above[-2], header, strict=False)]
    body = [(number, row) for number, row in rows[first:] if not _is_comment(row, rows[first][1]) and row not in above]
    # A header that is not divided as the rows are cannot be matched with the columns.
    loose = [] if body and len(header) == len(body[0][1]) else [" ".join(row) for _, row in rows[:first][-2:]]
    loose += [cell for _, row in rows[:first][-1:] if row not in above for cell in row if is_unit(cell.strip(",;"))]
    if not body:
        return Sheet(path, header, body, delimiter, loose)
    used = sorted({column for _, row in body for column, cell in enumerate(row) if cell})
    if header and used[-1] >= len(header) and delimiter == ",":
        line = next(number for number, row in body if any(row[len(header) :]))
        raise InputError(
            f"{path}, line {line} has more cells than the header; with decimal commas, separate by semicolons"
        )
    header = [header[column] if column < len(header) else "" for column in used] if header else []
    body = [(number, [row[column] for column in used if column < len(row)]) for number, row in body]
    return Sheet(path, header, body, delimiter, loose)


def _is_struck_out(row: list[str]) -> bool:
    return all(_NUMBER.fullmatch(cell.lstrip("# ")) for cell in row) and row[0].startswith("#")


def _is_comment(row: list[str], first: list[str]) -> bool:
    """In a column of labels, `#2` is a label. `first` is the first row of data."""
    has_label = _LABEL.match(row[0]) and not _NUMBER.fullmatch(first[0]) and len(row) == len(first)
    return bool(_COMMENT.match(row[0])) and not (has_label and any(map(_NUMBER.fullmatch, row)))


def _cells(path: Path) -> tuple[Rows, str]:
    """The rows that are not empty, and the delimiter that most rows of numbers have."""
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
    """Whether it names a time, but not in its first column."""
    stems = [Heading.of(text).stem for text in header]
    return "t" in stems and stems[0] not in ("t", "x", "y", "z") and len(header) > 2


def _first_data_row(rows: Rows, delimiter: str) -> int:
    """Where titles and headers end."""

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


def read_series(path: Path) -> Array:
    """(row, 2): times and values."""
    sheet = read_sheet(path)
    width = max((sum(map(bool, row)) for _, row in sheet.rows), default=0)
    if len(sheet.rows) < 2:
        raise InputError(f"{path} has fewer than two rows of numbers; it needs two columns, time and value")
    times, values = sheet.column("t"), [index for index, heading in enumerate(sheet.headings) if heading.is_value]
    if width == 2:
        columns = [1, 0] if times == [1] or not times and values == [0] else [0, 1]
    elif len(times) == len(values) == 1:
        columns = times + values
    else:
        raise InputError(f"{path} has {width} columns; keep only time and value, or name them 't' and 'flux'")
    series = sheet.numbers(columns)
    if (falls := np.diff(series[:, 0]) < 0).any():
        raise InputError(
            f"{path}, line {sheet.rows[int(falls.argmax()) + 1][0]}: the time falls; sort the rows by time"
        )
    return series


def read_points(path: Path, dim: int, steady: bool = False) -> Array:
    """(row, 1 + dim): t, x, y[, z]. For a `steady` state t may be left out, and is then NaN."""
    sheet = read_sheet(path)
    found = {name: sheet.column(name) for name in "txyz"}
    widths = {sum(map(bool, row)) for _, row in sheet.rows}
    if steady and not found["t"] and (any(found.values()) or widths == {dim}):
        return np.pad(_coordinates(sheet, list("xyz"[:dim]), found), ((0, 0), (1, 0)), constant_values=np.nan)
    return _coordinates(sheet, list("txyz"[: dim + 1]), found)


def _coordinates(sheet: Sheet, wanted: list[str], found: dict[str, list[int]]) -> Array:
    path = sheet.path
    if not any(found.values()) and sheet.rows and all(sum(map(bool, row)) == len(wanted) for _, row in sheet.rows):
        if sheet.header and sheet.delimiter != " " and all(heading.name for heading in sheet.headings):
            raise InputError(f"{path}: the header is {','.join(sheet.header)[:80]!r}; it must name {','.join(wanted)}")
        return sheet._replace(header=[]).numbers(list(range(len(wanted))))
    for name in wanted:
        if len(found[name]) != 1:
            fault = "more than one column" if found[name] else "no column"
            raise InputError(f"{path} has {fault} {name!r}; the header must name {','.join(wanted)}")
    heights = [index for index in found["z"] if sheet.headings[index].name == "z"]
    if "z" not in wanted and heights and sheet.numbers(heights[:1]).any():
        raise InputError(f"{path} has a column z, but the problem is two-dimensional; remove it")
    return sheet.numbers([found[name][0] for name in wanted])
