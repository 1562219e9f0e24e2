"""A CSV file of values over the temperature, such as a boiling curve."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from .columns import named_column, quantity_of, value_columns
from .headings import Heading, names_a_temperature
from .sheets import Spreadsheet, read_sheet
from .units import TEMPERATURE_UNITS, Quantity, known_unit

_DIFFERENCE = re.compile(
    r"(?i)super.?heat|überhitz|excess|differen|delta|[Δ∆]|\bd_?T(\b|_)|\bT\w*\s*[-−–]\s*T_?(sat|amb|inf)"
)


def read_curve(path: Path, key: str, temperature_unit: str | None, column: Any, is_scaled: bool) -> Array:
    """Return rows of a temperature and a value, in the file's order. The arguments are those of `read_series`."""
    sheet = read_sheet(path)
    if len(sheet.rows) < 2:
        raise InputError(f"{path} has fewer than two rows of numbers; it needs two columns, temperature and value")
    columns = _columns(sheet, key, None if column is None else named_column(sheet, column))
    quantities = [Quantity("the temperature", known_unit(temperature_unit or "") or ""), quantity_of(key, None)]
    return sheet.numbers(columns, quantities[: 1 if is_scaled else 2])


def _is_temperature(heading: Heading) -> bool:
    is_in_degrees = heading.unit != heading.text and known_unit(heading.unit) in TEMPERATURE_UNITS
    return names_a_temperature(heading.text.lstrip("# ")) or is_in_degrees and heading.is_bracketed


def _columns(sheet: Spreadsheet, key: str, value: int | None) -> list[int]:
    """Return the columns of the temperature and of the values. Unless a heading names the temperature, it is first."""
    width, headings = max(len(row) for _, row in sheet.rows), sheet.headings if sheet.aligned else []
    numeric = [own for own in range(width) if own != value and not np.isnan(sheet.glimpse(own)).all()]
    named = [own for own in numeric if own < len(headings) and _is_temperature(headings[own])]
    if len(named) > 1:
        rivals = " and ".join(repr(sheet.header[own]) for own in named)
        raise InputError(f"{sheet.path}: the columns {rivals[:120]} could both be the temperature; keep one of them")
    others = [own for own in numeric if own != (named or numeric)[0]]
    if value is None and len(others) > 1 and headings:
        others = value_columns({own: headings[own] for own in others}, key)
    if not numeric or value is None and len(others) != 1:
        raise InputError(
            f"{sheet.path} does not have just a temperature and a value; keep only those two columns, or name them "
            f"'temperature' and {key!r}, or pick the values with `column`"
        )
    if (first := (named or numeric)[0]) < len(headings) and _DIFFERENCE.search(headings[first].text):
        raise InputError(
            f"{sheet.path}: the column {sheet.header[first]!r} reads as a difference of temperatures, but the table "
            "must be over the temperature itself. Add the temperature that it counts from, such as that of "
            "saturation, and call the column 'temperature'"
        )
    if not named and numeric[0] < len(headings) and headings[numeric[0]].has_word_of_time:
        raise InputError(
            f"{sheet.path}: the column {sheet.header[numeric[0]]!r} is in the place of the temperature; for a table "
            "over time, leave out `of`"
        )
    return [first, others[0] if value is None else value]
