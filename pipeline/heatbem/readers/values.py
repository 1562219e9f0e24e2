"""Checks of single keys and values, with messages that name the key and the mend."""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from heatbem_kernels.geometry.surface import GeometryError
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError, unknown
from . import unsupported


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put the file or key in front of any complaint about input."""
    try:
        yield
    except (InputError, GeometryError) as error:
        raise InputError(f"{subject}: {error}") from error.__cause__


def shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def section(value: Any, known: Iterable[str], elsewhere: Mapping[str, str] | None = None) -> dict[str, Any]:
    """Return a table's entries under lower-case keys. `elsewhere` says where misplaced keys belong."""
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table of keys, not {shown(value)}")
    entries: dict[str, Any] = {}
    for key, entry in value.items():
        name = str(key).strip().lower()
        if name not in known:
            if home := (elsewhere or {}).get(name):
                raise InputError(f"the key {name!r} belongs {home}")
            if name in unsupported.KEYS:
                raise InputError(f"the key {name!r} is not supported: {unsupported.KEYS[name]}")
            raise InputError(unknown("key", name, known))
        if name in entries:
            raise InputError(f"the key {name!r} is given twice")
        entries[name] = entry
    return {name: entry for name, entry in entries.items() if entry is not None}


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def positive(name: str, value: Any, most: float = 1e100) -> float:
    if not is_number(value) or not 1e-100 < value <= most:
        limit = f" of at most {most:g}" if most < 1e100 else ""
        raise InputError(f"{name} must be a positive number{limit}, not {shown(value)}")
    return float(value)


def whole(name: str, value: Any, most: int = 10**15) -> int:
    if not is_number(value) or not 1 <= value <= most or value != int(value):
        limit = f"from 1 to {most}" if most < 10**15 else "of at least 1"
        raise InputError(f"{name} must be a whole number {limit}, not {shown(value)}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {shown(value)}")
    return bool(value)


def rows_of_numbers(name: str, value: Any, width: int, least: int) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != width or array.dtype.kind not in "iuf" or len(array) < least:
        raise InputError(
            f"{name} must be a list of at least {least} entries of {width} numbers each, not {shown(value)}"
        )
    if not (abs(array.astype(float)) < 1e100).all():
        raise InputError(f"{name} must hold finite numbers only")
    return array.astype(float)


def index_of_name(kind: str, name: Any, known: list[str]) -> int:
    """Return which of the `known` names this is, in any letter case unless that is ambiguous."""
    alike = [index for index, own in enumerate(known) if own.strip().lower() == str(name).strip().lower()]
    if name not in known and len(alike) != 1:
        message = unknown(kind, str(name), known)
        raise InputError(message + f" There are: {', '.join(known)[:300]}" * message.endswith("?"))
    return known.index(name) if name in known else alike[0]


def file_at(name: str, value: Any, folder: Path) -> Path:
    if not isinstance(value, str | Path):
        raise InputError(f"{name} must be a file name, not {shown(value)}")
    as_written = folder / value
    return as_written if "\\" not in str(value) or as_written.exists() else folder / str(value).replace("\\", "/")
