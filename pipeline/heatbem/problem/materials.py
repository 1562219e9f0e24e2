"""A body's material: its conductivity, and how quickly heat spreads in it."""

import csv
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..readers.expressions import TEMPERATURE
from ..readers.values import about, index_of_name, is_number, positive, shown
from ..settings import shipped
from .data import Datum, Table, read_datum
from .geometry import Geometry

PROPERTIES = ("conductivity", "density", "specific_heat", "diffusivity")
MATERIAL_KEYS = (*PROPERTIES, "material")
MAX_ANISOTROPY = 10_000
_NEAREST = (
    "In time, that needs a mesh of the volume. The nearest that works is a constant `diffusivity` in the place of "
    "density and specific_heat, with which the heat capacity changes as the conductivity does"
)


class Material(NamedTuple):
    conductivity: float  # one, if it has a `law`
    diffusivity: float
    law: Datum | None  # the conductivity, if that depends on the temperature
    tensor: Array | None  # the conductivity, if that differs by direction. The numbers above are then geometric means


def is_one(value: Any) -> bool:
    return is_number(value) and bool(value == 1)


def named_materials() -> dict[str, dict[str, float]]:
    """Return the properties of each material in the shipped table, in SI units."""
    with (shipped("data") / "materials.csv").open(encoding="utf-8", newline="") as file:
        return {row["name"]: {key: float(row[key]) for key in PROPERTIES[:3]} for row in csv.DictReader(file)}


def with_named_material(entries: dict[str, Any]) -> dict[str, Any]:
    """Return a body's entries with the properties of the `material` that they name, as far as they give none."""
    if "material" not in entries:
        return entries
    known = named_materials()
    name = "-".join(str(entries["material"]).lower().replace("aluminum", "aluminium").replace("_", " ").split())
    properties = list(known.values())[index_of_name("material", name, list(known))]
    return ({"conductivity": properties["conductivity"]} if "diffusivity" in entries else properties) | entries


def read_material(
    entries: Mapping[str, Any], prefix: str, table: Callable[[Any, str], Table], shape: Geometry, is_steady: bool
) -> Material:
    """Read the material's keys among a body's `entries`, whose names have this `prefix` in messages."""
    given = {key: entries[key] for key in PROPERTIES if key in entries}
    law = (
        _law(prefix + "conductivity", given.pop("conductivity"), table) if _varies(given.get("conductivity")) else None
    )
    with about(prefix.rstrip(".")):
        tensor = _tensor(given["conductivity"], shape) if _is_list(given.get("conductivity")) else None
        if tensor is not None and np.array_equal(tensor, tensor[0, 0] * np.eye(len(tensor))):
            given["conductivity"], tensor = tensor[0, 0], None
        if tensor is not None:
            given["conductivity"] = float(f"{np.exp(np.log(np.linalg.eigvalsh(tensor)).mean()):.13g}")
            if "diffusivity" in given:
                raise InputError(
                    "a conductivity that differs by direction has no single diffusivity; give density and specific_heat"
                )
        values = {key: _constant(key, value) for key, value in given.items()}
        if "diffusivity" in values and {"density", "specific_heat"} & set(values):
            raise InputError("give either diffusivity, or density and specific_heat")
        if law and not is_steady and "diffusivity" not in values:
            raise InputError(
                f"a conductivity that depends on the temperature makes the diffusivity do so too. {_NEAREST}"
            )
    conductivity = values.get("conductivity", 1.0)
    capacity = values.get("density", 1.0) * values.get("specific_heat", 1.0)
    return Material(conductivity, values.get("diffusivity", conductivity / capacity), law, tensor)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or isinstance(value, np.ndarray) and value.ndim > 0


def _tensor(value: Any, shape: Geometry) -> Array:
    """Return the matrix of a conductivity that is given along the axes, or as a matrix.

    That of a ring has a third axis, around which it conducts as it does along the radius.
    """
    entries, dim = np.array(value, object), shape.dim
    if any(map(_varies, entries.ravel())):
        raise InputError("a conductivity may differ by direction or depend on the temperature, but not both")
    if entries.shape not in ((dim,), (dim, dim)) or not all(
        is_number(own) and abs(own) < 1e100 for own in entries.flat
    ):
        raise InputError(
            f"conductivity must be a number, {dim} numbers along the axes, or a matrix of {dim} by {dim}, since the "
            f"problem is in {dim}D; not {shown(value)}"
        )
    tensor = np.diag(entries.astype(float)) if entries.ndim == 1 else entries.astype(float)
    if abs(tensor - tensor.T).max() > 1e-6 * abs(tensor).max():
        raise InputError(f"conductivity must be a symmetric matrix, not {shown(value)}")
    principal = np.linalg.eigvalsh(tensor := (tensor + tensor.T) / 2)
    listed = ", ".join(f"{own:.4g}" for own in principal)
    if principal[0] <= 1e-100:
        raise InputError(
            f"conductivity is not positive definite: its principal values are {listed}, and each must be positive"
        )
    if principal[-1] > MAX_ANISOTROPY * principal[0] * (1 + 1e-6):
        raise InputError(
            f"conductivity has the principal values {listed}; the limit of their ratio is {MAX_ANISOTROPY:,}"
        )
    if shape.is_ring and tensor[0, 1]:
        raise InputError("with revolve, a conductivity has a radial and an axial value, and nothing off its diagonal")
    return np.diag(tensor.diagonal()[[0, 1, 0]]) if shape.is_ring else tensor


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
                "without a unit, or a formula of `temperature` and [parameters]; `T` is the time. Different materials "
                "are bodies of their own"
            )
        if isinstance(value, Mapping) and (rows := (value := table(value, "conductivity")).series)[:, 1].min() <= 0:
            temperature, least = rows[rows[:, 1].argmin()]
            raise InputError(f"it is {least:g} at the temperature {temperature:g}, but a conductivity must be positive")
    return read_datum(name, value, 0)
