"""[parameters]: named numbers, which are put into a problem's formulas before anything else reads those."""

import functools
import inspect
import keyword
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..errors import InputError, unknown
from ..readers.expressions import FUNCTIONS, TEMPERATURE, Expression
from ..readers.values import about, is_number, shown
from .conditions import DATA

_TAKEN = {*FUNCTIONS, "arcsin", "arccos", "arctan", "pi", "steady", "t", "x", "y", "z", "nx", "ny", "nz"}
_FORMULAS = {*DATA, "initial", "exact", "heat_source", "power", "conductance", "where"}  # any other key needs a number
_TEXTS = {"name", "body", "between", "on", "mesh", "table", "points", "temperature_unit", "formulation", "refinement"}
_TEXTS |= {"solver", "column", "units", "watch", "of", "material", "only"}
_NAME = re.compile(r"(?<![\w.])[a-z_]\w*", re.IGNORECASE)


def read_parameters(given: Any, changes: Mapping[str, Any]) -> dict[str, float]:
    """Read [parameters], each of which is a number or a formula of those before it. `changes` replace some."""
    if not isinstance(given, Mapping):
        raise InputError(f"must be a table of names and numbers, not {shown(given)}")
    stated, values = {str(name).strip().lower(): value for name, value in given.items()}, dict[str, float]()
    if len(stated) < len(given):
        raise InputError("two names differ only in their case, which formulas ignore")
    for name, value in changes.items():
        if (name := str(name).strip().lower()) not in stated:
            raise InputError(unknown("parameter", name, stated))
        stated[name] = value
    for name, value in stated.items():
        if not (name.isascii() and name.isidentifier()) or name in _TAKEN or keyword.iskeyword(name):
            raise InputError(f"{name[:80]!r} cannot be a name: it must be a word that means nothing else in a formula")
        with about(name):
            values[name] = _number(_written_out(value, values) if isinstance(value, str) else value)
    return values


def _number(value: Any) -> float:
    found = Expression(value, ()).constant if isinstance(value, str) else value
    if not is_number(found) or not abs(found) < 1e100:
        raise InputError(f"must be a finite number, not {shown(value)}")
    return float(found)


def _written_out(text: str, values: Mapping[str, float]) -> str:
    return _NAME.sub(lambda name: f"({values[name[0].lower()]!r})" if name[0].lower() in values else name[0], text)


def filled_in(entry: Any, values: Mapping[str, float], key: str = "") -> Any:
    """Return a problem's keys, or the `entry` under one, with the parameters' values in place of their names."""
    if isinstance(entry, Mapping):
        return {name: filled_in(inner, values, str(name).strip().lower()) for name, inner in entry.items()}
    if isinstance(entry, list | tuple):
        key = "" if key in ("table", "points") else key
        return [filled_in(inner, values, key) for inner in entry]
    if isinstance(entry, str) and key not in _TEXTS and (text := _written_out(entry, values)) != entry:
        with about(key or shown(entry)):
            is_law = key == "conductivity" and TEMPERATURE in text.lower()
            return text if key in _FORMULAS or is_law else _number(text)
    if callable(entry):
        with suppress(TypeError, ValueError):
            if named := {name: values[name] for name in inspect.signature(entry).parameters if name in values}:
                return functools.partial(entry, **named)
    return entry
