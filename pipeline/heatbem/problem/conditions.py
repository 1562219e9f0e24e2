"""The [[boundary]] entries."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array

from ..errors import InputError
from .data import Datum, Table, read_datum
from .geometry import Geometry
from .values import about, shown

FLUXES = ("heat_flux", "normal_derivative")
DATA = (*FLUXES, "convection", "emissivity", "ambient", "temperature")
KEYS = ("name", "on", "where", *DATA)


class Condition(NamedTuple):
    name: str
    facets: Array
    data: dict[str, Datum]  # by key


def read_conditions(
    entries: list[dict[str, Any]], geometry: Geometry, table: Callable[[Any], Table]
) -> list[Condition]:
    conditions, taken = list[Condition](), np.full(len(geometry.owner), -1)
    for index, entry in enumerate(entries):
        with about(f"boundary[{index}]"):
            _check_keys(entry)
            facets, name = _selected(entry, geometry), entry.get("name", f"boundary-{index}")
            if not isinstance(name, str) or not name.strip() or name in (earlier.name for earlier in conditions):
                raise InputError(f"name must be a text that no other entry has, not {shown(name)}")
            if len(shared := facets[taken[facets] >= 0]):
                raise InputError(
                    f"it overlaps boundary[{taken[shared[0]]}] on {geometry.part} {geometry.owner[shared[0]]}; name "
                    "each part in one entry only"
                )
        taken[facets], data = index, {}
        for key in (key for key in DATA if key in entry):
            with about(subject := f"boundary[{index}].{key}"):
                value = table(entry[key]) if isinstance(entry[key], Mapping) else entry[key]
            data[key] = read_datum(subject, value, geometry.dim)
        conditions.append(Condition(name, facets, data))
    return conditions


def _check_keys(entry: dict[str, Any]) -> None:
    given, exchanges = (
        [key for key in DATA if key in entry],
        [key for key in ("convection", "emissivity") if key in entry],
    )
    if "temperature" in given and len(given) > 1:
        raise InputError(f"a fixed temperature excludes {given[0]}; for a surface that exchanges heat, leave it out")
    if exchanges and "ambient" not in given:
        raise InputError(f"{exchanges[0]} needs `ambient`, the temperature of the surroundings")
    if "ambient" in given and not exchanges:
        raise InputError("`ambient` acts only through convection or emissivity; add one, or fix a `temperature`")
    if not given or set(FLUXES) <= set(given):
        raise InputError("give either heat_flux or normal_derivative, or else temperature, convection or emissivity")


def _selected(entry: dict[str, Any], geometry: Geometry) -> Array:
    if "where" not in entry:
        with about("on"):
            return geometry.select(entry.get("on", "all"))
    if "on" in entry:
        raise InputError("give either `on` or `where`")
    if not (isinstance(entry["where"], str) or callable(entry["where"])):
        raise InputError(f'where must be a condition in quotes, such as "nz < -0.9", not {shown(entry["where"])}')
    centres, normals, _ = geometry.parts
    holds = np.broadcast_to(read_datum("where", entry["where"], geometry.dim)(0.0, centres, normals), len(centres))
    if len(facets := np.flatnonzero(holds[geometry.owner])) == 0:
        spans = ", ".join(
            f"{axis} from {x.min():.6g} to {x.max():.6g}"
            for axis, x in zip("xyz", centres[geometry.owner].T, strict=False)
        )
        raise InputError(
            f"where: it holds at the centre of no {geometry.part}. With `scale`, those have {spans}; `heatbem show` "
            "lists them"
        )
    return facets
