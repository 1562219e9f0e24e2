"""Which columns of a CSV file are which: the time and the value of a table, or the coordinates of probe points."""

import warnings
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from .headings import Heading, names_a_temperature
from .sheets import Spreadsheet, read_sheet
from .units import LENGTH, TEMPERATURE_UNITS, TIME, Quantity, known_unit
from .values import is_number, shown, whole


class _Key(NamedTuple):
    """A key of the problem file that may be a table."""

    unit: str  # empty for a temperature
    symbols: tuple[str, ...]  # other names of its column


_KEYS = {
    "heat_flux": _Key("W/m²", ("flux", "q")),
    "normal_derivative": _Key("K/m", ("derivative", "flux")),
    "convection": _Key("W/m²K", ("h", "htc", "alpha")),
    "conductance": _Key("W/m²K", ("h", "htc")),
    "conductivity": _Key("W/mK", ("k", "lambda")),
    "emissivity": _Key("1", ("epsilon", "eps")),
    "heat_source": _Key("W/m³", ("source", "q", "s")),
    "power": _Key("W", ("p", "loss", "losses", "watts")),
    "ambient": _Key("", ("t_ambient", "t_amb", "t_inf", "temperature", "temp")),
    "temperature": _Key("", ("temp",)),
}
_FLUX_KEYS = ("heat_flux", "normal_derivative")


class _Rank(IntEnum):
    """How strongly a heading says that its column is the time."""

    VALUE = 0  # flux, or T [°C]
    UNNAMED = 1  # load
    AMBIGUOUS = 2  # T or t_amb, which may be temperatures
    MENTION = 3  # simulation time, but also load per day
    SYMBOL = 4  # t or s
    NAME = 5  # time, Uhrzeit, or T [s]


class Series(NamedTuple):
    rows: Array  # (row, 2): the times and the values
    temperature_heading: str  # the heading of the times if it reads as a temperature, and otherwise empty


def read_series(
    path: Path, key: str = "heat_flux", temperature_unit: str | None = None, column: Any = None, is_scaled: bool = False
) -> Series:
    """Read the table for a key of the problem file. `temperature_unit` is the problem's: "C", "K" or None.

    The values are in the `column` of that name or number, or else in the one that fits the key. A table that
    `is_scaled` may have them in any unit.
    """
    sheet = read_sheet(path)
    if len(sheet.rows) < 2:
        raise InputError(f"{path} has fewer than two rows of numbers; it needs two columns, time and value")
    width = max(sum(map(bool, row)) for _, row in sheet.rows)
    if column is not None:
        time, value = _with_named_column(sheet, key, column)
    else:
        time, value = _of_two_columns(sheet, key) if width == 2 else _of_many_columns(sheet, key, width)
    temperature_heading = _check_headings(sheet, time, value, key) if sheet.header else ""
    quantity = quantity_of(key, temperature_unit)
    if key == "power" and sheet.header and known_unit(sheet.headings[value].unit) == "W/m":  # as it is in the plane
        quantity = Quantity(key, "W/m")
    rows = sheet.numbers([time, value], [TIME] if is_scaled else [TIME, quantity])
    if (falls := np.diff(rows[:, 0]) < 0).any():
        raise InputError(
            f"{path}, line {sheet.rows[int(falls.argmax()) + 1][0]}: the time falls; sort the rows by time"
        )
    return Series(rows, temperature_heading)


def quantity_of(key: str, temperature_unit: str | None) -> Quantity:
    return Quantity(key, _KEYS[key].unit or known_unit(temperature_unit or "") or "")


def _time_rank(heading: Heading, key: str) -> _Rank:
    """Say how strongly a heading names the time, in a table for this key."""
    unit, name = known_unit(heading.unit), "_".join(heading.words)
    if heading.has_word_of_time and (heading.name == "t" or unit not in TEMPERATURE_UNITS):
        if heading.stem == "t" or len(heading.words) == 1:
            return _Rank.NAME
        return _Rank.VALUE if heading.is_value else _Rank.MENTION
    if heading.is_value or name in (key, *_KEYS[key].symbols) or unit in TEMPERATURE_UNITS:
        return _Rank.VALUE
    if unit == "s" and not heading.text.lower().endswith("_s"):  # T_s may be the temperature of a surface.
        return _Rank.SYMBOL if name == "s" else _Rank.NAME
    if heading.stem != "t":
        return _Rank.UNNAMED
    return _Rank.SYMBOL if heading.name == "t" and heading.text.lstrip("# ").startswith("t") else _Rank.AMBIGUOUS


def _could_be_time(values: Array) -> bool:
    """Tell whether a column starts by zero and rises, as the times of a table must."""
    return bool(values[-1] > 0 and values[0] <= 1e-12 * values[-1] and (np.diff(values) >= 0).all())


def _of_two_columns(sheet: Spreadsheet, key: str) -> tuple[int, int]:
    """Return the columns of the time and of the value. The time is first, unless the header says otherwise."""
    first, second = [_time_rank(heading, key) for heading in sheet.headings[:2]] or [_Rank.UNNAMED] * 2
    if second <= first and not (first == second == _Rank.AMBIGUOUS and sheet.column("t") == [1]):
        return 0, 1
    is_named = second == _Rank.NAME or second == _Rank.SYMBOL and first != _Rank.MENTION
    if sheet.aligned and (is_named or sheet.headings[0].is_value):
        return 1, 0
    # The header leaves a doubt, which the numbers may settle.
    if not _could_be_time(sheet.glimpse(1)):
        return 0, 1
    if first == _Rank.VALUE:
        return 1, 0
    # Where the key is no temperature, a plain T cannot well be its value.
    is_plain_t = bool(_KEYS[key].unit) and sheet.column("t") == [1] and sheet.headings[1].name == "t"
    in_order = _could_be_time(sheet.glimpse(0))
    time = 0 if in_order and not (is_plain_t and first <= _Rank.AMBIGUOUS) else 1
    if in_order or second == _Rank.AMBIGUOUS:
        _warn_of_doubt(sheet, time)
    return time, 1 - time


def _warn_of_doubt(sheet: Spreadsheet, time: int) -> None:
    warnings.warn(
        f"{sheet.path}: the header does not say which column is the time, and {sheet.header[time]!r} is taken; head "
        "the right one `time`",
        stacklevel=2,
    )


def _time_columns(sheet: Spreadsheet, key: str) -> list[int]:
    """Return the columns, of more than two, that have the best claim to be the time."""
    ranks, plain = [_time_rank(heading, key) for heading in sheet.headings], sheet.column("t")
    if len(plain) == 1 and ranks[plain[0]] >= _Rank.SYMBOL:
        return plain
    named = [column for column, rank in enumerate(ranks) if rank >= _Rank.AMBIGUOUS]
    possible = [column for column in named if _could_be_time(sheet.glimpse(column))] or named
    claims = {column: (ranks[column], column in plain) for column in possible}
    best = [column for column in possible if claims[column] == max(claims.values())]
    # A T that loses to another time needs no remark if it is the temperature that the key wants.
    is_wanted = not _KEYS[key].unit and not any(heading.is_value for heading in sheet.headings)
    if len(plain) == 1 and plain[0] in possible and plain != best and not is_wanted:
        _warn_of_doubt(sheet, best[0])
    return best[:1] if len(plain) == 1 else best


def _of_many_columns(sheet: Spreadsheet, key: str, width: int) -> tuple[int, int]:
    """Return the columns of the time and of the value, which the header must name."""
    times = _time_columns(sheet, key)
    numeric = [c for c in range(len(sheet.header)) if c not in times and not np.isnan(sheet.glimpse(c)).all()]
    values = value_columns({column: sheet.headings[column] for column in numeric}, key)
    if len(times) != 1 or len(values) != 1:
        rivals = [repr(sheet.header[column]) for column in (values if len(times) == 1 else times)]
        doubt = f", of which {' and '.join(rivals)[:120]} could be meant" if rivals else ""
        raise InputError(
            f"{sheet.path} has {width} columns{doubt}; keep only time and value, or name them 't' and {key!r}, or "
            "pick the values with `column`"
        )
    if not sheet.aligned:
        warnings.warn(
            f"{sheet.path}: the words of the header do not match the columns one to one, and the columns "
            f"{times[0] + 1} and {values[0] + 1} are taken for the time and {key}; separate the columns by commas",
            stacklevel=2,
        )
    return times[0], values[0]


def _with_named_column(sheet: Spreadsheet, key: str, column: Any) -> tuple[int, int]:
    """Return the column of the time, and the one that the user names. Unless a heading names the time, it is first."""
    value, width = named_column(sheet, column), max(len(row) for _, row in sheet.rows)
    times = [own for own in _time_columns(sheet, key) if own != value] if sheet.header else []
    if len(times) > 1:
        rivals = " and ".join(repr(sheet.header[own]) for own in times)
        raise InputError(f"{sheet.path}: the columns {rivals[:120]} could both be the time; head only one of them so")
    is_time = bool(sheet.header) and _time_rank(sheet.headings[value], key) == _Rank.NAME
    if not times and (is_time or value == 0 and width > 2):
        raise InputError(f"{sheet.path}: column = {shown(column)} is that of the time; name the one with the values")
    return times[0] if times else int(value == 0), value


def named_column(sheet: Spreadsheet, column: Any) -> int:
    """Return the column with this number, counted from one; or with this heading, whose unit may be left out."""
    if not isinstance(column, str):
        if not is_number(column):
            raise InputError(f"column must be a heading in quotes or a column's number, not {shown(column)}")
        return whole(f"{sheet.path}: column", column, max(len(row) for _, row in sheet.rows)) - 1
    if not (sheet.header and sheet.aligned):
        raise InputError(
            f"{sheet.path} has no header with a name for each column, so {shown(column)} is not found; add one, or "
            "give the column's number"
        )
    asked, headings = Heading.of(column.strip()), sheet.headings
    for is_same in (
        lambda heading: heading.text == asked.text,
        lambda heading: heading.text.lower().lstrip("# ") == asked.text.lower(),
        lambda heading: bool(asked.words) and heading.words == asked.words,
    ):
        if len(found := [index for index, heading in enumerate(headings) if is_same(heading)]) > 1:
            raise InputError(f"{sheet.path} has {len(found)} columns headed {shown(column)}; give the column's number")
        if found:
            return found[0]
    raise InputError(f"{sheet.path} has no column {shown(column)}; it has: {', '.join(map(repr, sheet.header))[:300]}")


def value_columns(headings: dict[int, Heading], key: str) -> list[int]:
    """Return the columns whose headings fit the key best."""
    names = {column: "_".join(heading.words) for column, heading in headings.items()}
    fluxes = [column for column, heading in headings.items() if heading.is_value]
    choices = (
        [column for column, name in names.items() if name == key],
        fluxes if key in _FLUX_KEYS and len(fluxes) == 1 else [],
        [column for column, name in names.items() if name == "value"],
        [column for column, name in names.items() if f"_{key}_" in f"_{name}_"],
        *([column for column, name in names.items() if name == symbol] for symbol in _KEYS[key].symbols),
        [column for column, name in names.items() if name == "t" and not _KEYS[key].unit],
        fluxes,
    )
    return next(filter(None, choices), [])


def _check_headings(sheet: Spreadsheet, time: int, value: int, key: str) -> str:
    """Object to headings that name other quantities. Return that of the time if it reads as a temperature."""
    of_time, of_value = sheet.headings[time], sheet.headings[value]
    if of_value.is_flux and key not in _FLUX_KEYS:
        warnings.warn(
            f"{sheet.path}: the column {of_value.text!r} is read as {key}; if that is meant, head it {key!r}",
            stacklevel=2,
        )
    in_degrees = known_unit(of_time.unit) in TEMPERATURE_UNITS
    if in_degrees and of_time.is_bracketed:
        raise InputError(
            f"{sheet.path}: the column {of_time.text!r} is in the place of the time. For values over the "
            'temperature, give the table of = "temperature"'
        )
    is_doubtful = _time_rank(of_time, key) != _Rank.NAME and (in_degrees or names_a_temperature(of_time.text))
    return of_time.text if is_doubtful else ""


def read_points(path: Path, dim: int, steady: bool = False) -> Array:
    """Read rows (t, x, y[, z]). For a `steady` state t may be left out, and is then NaN."""
    sheet = read_sheet(path)
    found = {name: sheet.column(name) for name in "txyz"}
    widths = {sum(map(bool, row)) for _, row in sheet.rows}
    if steady and not found["t"] and (any(found.values()) or widths == {dim}):
        return np.pad(_coordinates(sheet, list("xyz"[:dim]), found), ((0, 0), (1, 0)), constant_values=np.nan)
    return _coordinates(sheet, list("txyz"[: dim + 1]), found)


def _coordinates(sheet: Spreadsheet, wanted: list[str], found: dict[str, list[int]]) -> Array:
    path, quantities = sheet.path, [TIME if name == "t" else LENGTH for name in wanted]
    if not any(found.values()) and sheet.rows and all(sum(map(bool, row)) == len(wanted) for _, row in sheet.rows):
        if sheet.header and sheet.delimiter != " " and all(heading.name for heading in sheet.headings):
            raise InputError(f"{path}: the header is {','.join(sheet.header)[:80]!r}; it must name {','.join(wanted)}")
        return sheet._replace(header=[]).numbers(list(range(len(wanted))), quantities)
    for name in wanted:
        if len(found[name]) != 1:
            fault = "more than one column" if found[name] else "no column"
            raise InputError(f"{path} has {fault} {name!r}; the header must name {','.join(wanted)}")
    heights = [index for index in found["z"] if sheet.headings[index].name == "z"]
    if "z" not in wanted and heights and sheet.numbers(heights[:1], [LENGTH]).any():
        raise InputError(f"{path} has a column z, but the problem is two-dimensional; remove it")
    return sheet.numbers([found[name][0] for name in wanted], quantities)
