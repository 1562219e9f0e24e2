"""Numeric CSV files, as people and spreadsheets save them."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array

from ..errors import InputError
from .text import read_text

MAX_MEGABYTES = 100
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' eE+-]*|[-+]?(nan|inf)", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?![A-Z][A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0!
_TIME_NAMES = ("t", "time", "zeit", "temps", "seconds")
_SI_UNITS = {"", "s", "sec", "seconds", "m", "w/m2", "w/m^2", "w/m²", "wm-2", "wm^-2", "k/m", "-", "1"}

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""


class Sheet(NamedTuple):
    path: Path
    header: list[str]  # as written; empty if there is none
    rows: Rows
    delimiter: str

    @property
    def names(self) -> list[str]:
        """The header in lower case, without units, and with "t" for any name of time."""
        bare = [re.sub(r"\s*([\[(/].*|_(s|m))$", "", name.lower().lstrip("# ")) for name in self.header]
        return ["t" if name in _TIME_NAMES else name for name in bare]

    def numbers(self, columns: list[int]) -> Array:
        """(row, column). A decimal comma is accepted; a mark that may also group thousands is not guessed at."""
        for column in columns if self.header else []:
            unit = re.search(r"[\[(](.*)[\])]", self.header[column])
            if unit and re.sub(r"[ *·]", "", unit[1].lower()) not in _SI_UNITS:
                raise InputError(
                    f"{self.path}: column {self.header[column]!r} has the unit {unit[1]!r}, and heatbem converts no "
                    "units; give the values in the problem's units, and take the unit out of the header"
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
    above = [row for _, row in rows[:first] if sum(map(bool, row)) > 1]
    header = above[-1] if above else []
    if len(above) > 1 and all(re.fullmatch(r"[\[(].*[\])]", cell) or cell.lower() in _SI_UNITS for cell in header):
        header = [f"{name} [{unit.strip('[]()')}]" for name, unit in zip(above[-2], header, strict=False)]
    body = [(number, row) for number, row in rows[first:] if not _COMMENT.match(row[0]) and row not in above]
    if not body:
        return Sheet(path, header, body, delimiter)
    used = sorted({column for _, row in body for column, cell in enumerate(row) if cell})
    if header and used[-1] >= len(header) and delimiter == ",":
        line = next(number for number, row in body if any(row[len(header) :]))
        raise InputError(
            f"{path}, line {line} has more cells than the header; with decimal commas, separate by semicolons"
        )
    header = [header[column] if column < len(header) else "" for column in used] if header else []
    body = [(number, [row[column] for column in used if column < len(row)]) for number, row in body]
    return Sheet(path, header, body, delimiter)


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


def _first_data_row(rows: Rows, delimiter: str) -> int:
    """Where titles and headers end."""

    def is_data(row: list[str]) -> bool:
        filled, numeric = sum(map(bool, row)), sum(bool(_LOOKS_NUMERIC.fullmatch(cell)) for cell in row)
        needed = filled if delimiter == " " else 2  # at spaces, any title falls apart into words and numbers
        return filled > 1 and not _COMMENT.match(row[0]) and (numeric >= needed or bool(_NUMBER.fullmatch(row[0])))

    first = next((index for index, (_, row) in enumerate(rows) if is_data(row)), len(rows))
    has_number = [any(map(_NUMBER.fullmatch, row)) for _, row in rows[:first]]
    if has_number[-2:] == [False, True] and len(rows[first - 2][1]) == len(rows[first - 1][1]) > 1:
        first -= not _COMMENT.match(rows[first - 1][1][0])  # a first row with a bad cell, under its header
    return first


def read_series(path: Path) -> Array:
    """(row, 2): times and values."""
    sheet = read_sheet(path)
    names, width = sheet.names, max((sum(map(bool, row)) for _, row in sheet.rows), default=0)
    if len(sheet.rows) < 2:
        raise InputError(f"{path} has fewer than two rows of numbers; it needs two columns, time and value")
    if width == 2:
        columns = [1, 0] if names[1:2] == ["t"] else [0, 1]
    else:
        values = [index for index, name in enumerate(names) if re.search(r"flux|derivative|^q$|^value$", name)]
        if names.count("t") != 1 or len(values) != 1:
            raise InputError(f"{path} has {width} columns; keep only time and value, or name them 't' and 'flux'")
        columns = [names.index("t"), values[0]]
    series = sheet.numbers(columns)
    if (falls := np.diff(series[:, 0]) < 0).any():
        raise InputError(
            f"{path}, line {sheet.rows[int(falls.argmax()) + 1][0]}: the time falls; sort the rows by time"
        )
    return series


def read_points(path: Path, dim: int) -> Array:
    """(row, 1 + dim): t, x, y[, z]."""
    sheet, wanted = read_sheet(path), list("txyz"[: dim + 1])
    names = sheet.names
    if not set(names) & set("txyz") and sheet.rows and all(sum(map(bool, row)) == dim + 1 for _, row in sheet.rows):
        if names and sheet.delimiter != " " and all(names):
            raise InputError(f"{path}: the header is {','.join(sheet.header)[:80]!r}; it must name {','.join(wanted)}")
        return sheet._replace(header=[]).numbers(list(range(dim + 1)))
    for name in wanted:
        if names.count(name) != 1:
            fault = "more than one column" if name in names else "no column"
            raise InputError(f"{path} has {fault} {name!r}; the header must name {','.join(wanted)}")
    if dim == 2 and "z" in names and sheet.numbers([names.index("z")]).any():
        raise InputError(f"{path} has a column z, but the problem is two-dimensional; remove it")
    return sheet.numbers([names.index(name) for name in wanted])
