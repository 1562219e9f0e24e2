"""A value that is given as `{ table = ... }`: from its rows or its file to a `Table` of the time or temperature."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..readers.columns import read_series
from ..readers.curves import read_curve
from ..readers.expressions import TEMPERATURE
from ..readers.values import file_at, flag, is_number, rows_of_numbers, section, shown
from .data import Table

MAX_REPEATED_ROWS = 1_000_000


@dataclass(frozen=True)
class TableReader:
    """Reads the tables of one problem, and notes their `files`."""

    folder: Path
    end_time: float | None
    temperature_unit: str | None
    files: list[Path]

    def __call__(self, value: Any, key: str) -> Table:
        """Return the table for a key of the problem file."""
        entries, end_time = section(value, ("table", "column", "scale", "repeat", "of")), self.end_time
        if (variable := str(entries.get("of", "time")).strip().lower()) == TEMPERATURE:
            return self._over_temperature(entries, key)
        if variable not in ("time", "t") or entries.get("of") == "T":
            raise InputError(f'of must be "temperature" or "time", not {shown(entries["of"])}')
        if key == "conductivity":
            raise InputError(
                'a conductivity cannot change in time; for a table of temperatures, add of = "temperature"'
            )
        if end_time is None:
            raise InputError(
                'a table runs over time, but end_time is "steady"; give a value that lasts, or of = "temperature"'
            )
        name, series, heading = self._rows(entries, key)
        series = series * [1, _scale(entries.get("scale", 1), series[:, 1])]
        if flag("repeat", entries.get("repeat", False)):
            series = _repeated(series, end_time, name)
        if series[0, 0] > 1e-12 * end_time or series[-1, 0] < end_time * (1 - 1e-12):
            doubt = f'. Its column {heading} is read as the time, unless the table has of = "temperature"' * bool(
                heading
            )
            raise InputError(
                f"{name} covers t from {series[0, 0]:.15g} to {series[-1, 0]:.15g}, not the time span from 0 to "
                f"{end_time:.15g}; add rows or repeat = true, or shorten end_time{doubt}"
            )
        return Table(series, heading)

    def _over_temperature(self, entries: dict[str, Any], key: str) -> Table:
        given, column = entries.get("table"), entries.get("column")
        if "repeat" in entries:
            raise InputError("`repeat` is for a table over time; one over the temperature is constant beyond its ends")
        if isinstance(given, list | tuple | np.ndarray):
            name, series = "the table", _written_out(given, column)
        else:
            self.files.append(file := file_at("table", given, self.folder))
            name, series = str(file), read_curve(file, key, self.temperature_unit, column, entries.get("scale", 1) != 1)
        series = series[::-1] if series[0, 0] > series[-1, 0] else series  # a quench is measured as it cools
        if (falls := np.diff(series[:, 0]) < 0).any() or series[0, 0] == series[-1, 0]:
            raise InputError(
                f"the temperatures of {name} neither rise nor fall throughout, as after {series[falls.argmax(), 0]:g}; "
                "sort its rows, with the temperature first"
            )
        return Table(series * [1, _scale(entries.get("scale", 1), series[:, 1])], variable=TEMPERATURE)

    def _rows(self, entries: dict[str, Any], key: str) -> tuple[str, Array, str]:
        """Return what to call the table, its rows, and the heading of its times if that reads as a temperature."""
        given, column = entries.get("table"), entries.get("column")
        if not isinstance(given, list | tuple | np.ndarray):
            self.files.append(file := file_at("table", given, self.folder))
            return str(file), *read_series(file, key, self.temperature_unit, column, entries.get("scale", 1) != 1)
        series = _written_out(given, column)
        if (np.diff(series[:, 0]) < 0).any():
            raise InputError("the table's times fall; sort its rows by time")
        return "the table", series, ""


def _written_out(rows: Any, column: Any) -> Array:
    if column is not None:
        raise InputError("`column` picks a column of a file; rows that are written out have only two numbers")
    return rows_of_numbers("table", rows, 2, 2)


def _scale(value: Any, values: Array) -> float:
    if not is_number(value) or not abs(value) * max(abs(values).max(), 1) < 1e100:
        raise InputError(f"scale must be a finite number, which multiplies the table's values, not {shown(value)}")
    return float(value)


def _repeated(series: Array, end_time: float, name: str) -> Array:
    """Return the rows of as many repetitions as cover the time span. Where the two ends differ, each seam is a jump."""
    first, period = series[0, 0], series[-1, 0] - series[0, 0]
    if period <= 0:
        raise InputError(f"{name} has all its rows at one time, so there is nothing to repeat")
    if (end_time / period + 2) * len(series) > MAX_REPEATED_ROWS + 2 * len(series):
        raise InputError(
            f"repeated up to end_time, {name} would have {end_time / period * len(series):.3g} rows; the limit is "
            f'{MAX_REPEATED_ROWS:,}. For the state that it leads to, solve one period with initial = "periodic"'
        )
    seams = first + period * np.arange(math.floor(-first / period), math.ceil((end_time - first) / period) + 1)
    offsets = series[:, 0] - first
    times = np.where(offsets < period, np.minimum(seams[:-1, None] + offsets, seams[1:, None]), seams[1:, None])
    rows = np.column_stack([times.ravel(), np.tile(series[:, 1], len(times))])
    return rows[np.append(True, np.diff(rows, axis=0).any(axis=1))]
