"""A body's material: its conductivity, and how quickly heat spreads in it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..errors import InputError
from ..readers.expressions import TEMPERATURE
from ..readers.values import about, is_number, positive
from .data import Datum, Table, read_datum

MATERIAL_KEYS = ("conductivity", "density", "specific_heat", "diffusivity")
_NEAREST = (
    "In time, that needs a mesh of the volume. The nearest that works is a constant `diffusivity` in the place of "
    "density and specific_heat, with which the heat capacity changes as the conductivity does"
)


class Material(NamedTuple):
    conductivity: float  # one, if it has a `law`
    diffusivity: float
    law: Datum | None  # the conductivity, if that depends on the temperature


def is_one(value: Any) -> bool:
    return is_number(value) and bool(value == 1)


def read_material(
    entries: Mapping[str, Any], prefix: str, table: Callable[[Any, str], Table], is_steady: bool
) -> Material:
    """Read the material's keys among a body's `entries`, whose names have this `prefix` in messages."""
    given = {key: entries[key] for key in MATERIAL_KEYS if key in entries}
    law = (
        _law(prefix + "conductivity", given.pop("conductivity"), table) if _varies(given.get("conductivity")) else None
    )
    with about(prefix.rstrip(".")):
        values = {key: _constant(key, value) for key, value in given.items()}
        if "diffusivity" in values and {"density", "specific_heat"} & set(values):
            raise InputError("give either diffusivity, or density and specific_heat")
        if law and not is_steady and "diffusivity" not in values:
            raise InputError(
                f"a conductivity that depends on the temperature makes the diffusivity do so too. {_NEAREST}"
            )
    conductivity = values.get("conductivity", 1.0)
    capacity = values.get("density", 1.0) * values.get("specific_heat", 1.0)
    return Material(conductivity, values.get("diffusivity", conductivity / capacity), law)


def _varies(value: Any) -> bool:
    is_formula = isinstance(value, str) and any(letter.isalpha() and letter not in "eE" for letter in value)
    return is_formula or isinstance(value, Mapping) or callable(value)


def _constant(key: str, value: Any) -> float:
    if _varies(value):
        raise InputError(
            f"a {key} that depends on the temperature, the place or the time is not modelled; it must be a positive "
            f"number, without a unit, or a formula of [parameters]. {_NEAREST}"
        )
    return positive(key, value)


def _law(name: str, value: Any, table: Callable[[Any, str], Table]) -> Datum:
    with about(name):
        if isinstance(value, str) and TEMPERATURE not in value.lower():
            raise InputError(
                "a conductivity that depends on the place or the time is not modelled; it must be a positive number, "
                "without a unit, or a formula of `temperature` and [parameters]. Different materials are bodies of "
                "their own"
            )
        if isinstance(value, Mapping) and (rows := (value := table(value, "conductivity")).series)[:, 1].min() <= 0:
            temperature, least = rows[rows[:, 1].argmin()]
            raise InputError(f"it is {least:g} at the temperature {temperature:g}, but a conductivity must be positive")
    return read_datum(name, value, 0)
