"""The [[boundary]] and [[contact]] entries."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..readers.values import about, index_of_name, shown
from . import selection
from .assembly import Assembly
from .data import Datum, Table, read_datum, spread_over

FLUXES = ("heat_flux", "normal_derivative")
DATA = (*FLUXES, "convection", "emissivity", "ambient", "temperature")
KEYS = ("name", *selection.KEYS, "power", *DATA)
CONTACT_KEYS = ("between", "conductance")


class Condition(NamedTuple):
    name: str
    facets: Array
    data: dict[str, Datum]  # by key

    @property
    def is_computed(self) -> bool:
        """Whether its heat flow depends on the solution."""
        return bool({"temperature", "ambient"} & set(self.data)) or self.is_nonlinear

    @property
    def is_nonlinear(self) -> bool:
        return "emissivity" in self.data or any(datum.is_law for datum in self.data.values())


def read_conditions(
    entries: list[dict[str, Any]], geometry: Assembly, names: list[str], table: Callable[[Any, str], Table]
) -> list[Condition]:
    conditions = list[Condition]()
    for index, (entry, facets) in enumerate(zip(entries, _divided(entries, geometry, names), strict=True)):
        name, data = entry.get("name", f"boundary-{index}"), {}
        if not isinstance(name, str) or not name.strip() or name in (earlier.name for earlier in conditions):
            raise InputError(f"boundary[{index}]: name must be a text that no other entry has, not {shown(name)}")
        for key in (key for key in ("power", *DATA) if key in entry):
            with about(subject := f"boundary[{index}].{key}"):
                value = table(entry[key], key) if isinstance(entry[key], Mapping) else entry[key]
            data[key] = read_datum(subject, value, geometry.dim)
        conditions.append(condition_of(name, facets, data, geometry))
    return conditions


def condition_of(name: str, facets: Array, data: dict[str, Datum], geometry: Assembly) -> Condition:
    """Return the condition with these data by key, in which a `power` has become a heat flux."""
    fluxes = {"heat_flux": spread_over(data["power"], geometry.area_of(facets))} if "power" in data else {}
    return Condition(name, facets, fluxes | {key: datum for key, datum in data.items() if key != "power"})


def _divided(entries: list[dict[str, Any]], geometry: Assembly, names: list[str]) -> list[Array]:
    """Return the facets of each entry. What is named comes first, then the rest of some bodies, then that of all."""
    groups = {name.lower() for member in geometry.members for name in member.named}
    is_rest = [_names_the_rest(entry) and "rest" not in groups for entry in entries]
    taken = np.full(len(geometry.owner), -1)
    for index in sorted(range(len(entries)), key=lambda index: is_rest[index] * (1 + ("body" not in entries[index]))):
        with about(f"boundary[{index}]"):
            _check_keys(entry := entries[index])
            facets = selection.selected(entry | {"on": "all"} if is_rest[index] else entry, geometry, names)
            if is_rest[index] and len(facets := facets[taken[facets] < 0]) == 0:
                raise InputError('on = "rest" selects nothing, since other entries name all of it; leave this one out')
            if len(shared := facets[taken[facets] >= 0]):
                part = f"{geometry.members[0].part} {geometry.owner[shared[0]]}"
                part += f" of {names[geometry.body[shared[0]]]!r}" * (len(names) > 1)
                raise InputError(
                    f"it overlaps boundary[{taken[shared[0]]}] on {part}; name each part in one entry only, or give "
                    'one of them on = "rest"'
                )
        taken[facets] = index
    return [np.flatnonzero(taken == index) for index in range(len(entries))]


def _names_the_rest(entry: dict[str, Any]) -> bool:
    items = on if isinstance(on := entry.get("on"), list | tuple) else [on]
    return any(isinstance(item, str) and item.strip().lower() == "rest" for item in items) and len(items) == 1


def read_contacts(
    entries: list[dict[str, Any]], geometry: Assembly, names: list[str], table: Callable[[Any, str], Table]
) -> list[Condition]:
    contacts, pairs = list[Condition](), list[set[int]]()
    for index, entry in enumerate(entries):
        with about(f"contact[{index}]"):
            between = entry.get("between")
            if (
                not isinstance(between, list | tuple)
                or len(pair := {index_of_name("body", name, names) for name in between}) != 2
                or len(between) != 2
            ):
                raise InputError(f'between must name two bodies, such as ["die", "spreader"], not {shown(between)}')
            if pair in pairs:
                raise InputError(f"contact[{pairs.index(pair)}] is between the same bodies")
            facets = np.flatnonzero(np.isin(geometry.body, list(pair)) & np.isin(geometry.facing, list(pair)))
            if len(facets) == 0:
                raise InputError(f"{between[0]!r} and {between[1]!r} have no {geometry.members[0].part} in common")
            if "conductance" not in entry:
                raise InputError("conductance is missing; for a perfect contact, leave the entry out")
        with about(subject := f"contact[{index}].conductance"):
            value = table(given, "conductance") if isinstance(given := entry["conductance"], Mapping) else given
        contacts.append(Condition(f"contact-{index}", facets, {"convection": read_datum(subject, value, geometry.dim)}))
        pairs.append(pair)
    return contacts


def _check_keys(entry: dict[str, Any]) -> None:
    given = [key for key in ("power", *DATA) if key in entry]
    exchanges = [key for key in ("convection", "emissivity") if key in entry]
    if "temperature" in given and len(given) > 1:
        raise InputError(f"a fixed temperature excludes {given[0]}; for a surface that exchanges heat, leave it out")
    if exchanges and "ambient" not in given:
        raise InputError(f"{exchanges[0]} needs `ambient`, the temperature of the surroundings")
    if "ambient" in given and not exchanges:
        raise InputError("`ambient` acts only through convection or emissivity; add one, or fix a `temperature`")
    if not given or len({"power", *FLUXES} & set(given)) > 1:
        raise InputError(
            "give either heat_flux or normal_derivative or power, or else temperature, convection or emissivity"
        )
