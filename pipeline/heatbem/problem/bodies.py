"""The bodies of a problem: from [geometry] and [material], from the regions of a mesh, or from [[body]] entries."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..readers.values import about, section, shown
from . import geometry as geometries
from .assembly import Assembly
from .data import Datum, Table, read_datum, spread_over
from .geometry import Geometry
from .materials import MATERIAL_KEYS, PROPERTIES, is_one, read_material, with_named_material
from .physics import PASTS, Body
from .regions import read_regions
from .selection import boxes_of

_NO_REGIONS = (*PROPERTIES, "heat_source", "initial")  # [material.power] is a region, as it was in any release
_OWN_KEYS = (*_NO_REGIONS, "power", "material")
KEYS = ("name", *geometries.KEYS, *_OWN_KEYS)
MAX_BODIES = 500


class _Stated(NamedTuple):
    name: str
    prefix: str  # of its keys, for messages
    entries: dict[str, Any]
    geometry: Geometry


def read_bodies(
    top: dict[str, Any],
    folder: Path,
    homes: Mapping[str, str],
    table: Callable[[Any, str], Table],
    boundary: list[dict[str, Any]],
) -> tuple[list[Body], Assembly, str | None]:
    """Return the bodies, their shapes, and the one of `PASTS` that they start from, if any.

    The shapes are cut where the `boundary` entries ask for it.
    """
    stated = _listed(top, folder, homes) if "body" in top else _of_geometry(top, folder, homes)
    names, members = [body.name for body in stated], [body.geometry for body in stated]
    if len({member.dim for member in members}) > 1:
        flat, solid = (names[[member.dim for member in members].index(dim)] for dim in (2, 3))
        raise InputError(
            f"{flat!r} is flat and {solid!r} is a solid; `extrude` the one, or draw the other in the plane"
        )
    if len({member.is_ring for member in members}) > 1:
        raise InputError("revolve turns all bodies about the same axis, so it cannot be false for one of them")
    if len(outer := [body.name for body in stated if body.geometry.exterior]) > 1:
        raise InputError(f"{outer[0]!r} and {outer[1]!r} are both exterior, and overlap far away; only one body may be")
    assembly = Assembly.of(members, boxes_of(boundary, members[0].dim))
    assembly.check(names)
    if "power" in top and len(stated) > 1:
        raise InputError("a power at the top does not say how the regions share it; put it under a [material.NAME]")
    solids = [_body(body, top, table, partial(assembly.volume_of, index)) for index, body in enumerate(stated)]
    _warn_of_defaults(stated, steady=isinstance(top["end_time"], str))
    return solids, assembly, _past(stated, top)


def _named_past(initial: Any) -> str | None:
    return word if isinstance(initial, str) and (word := initial.strip().lower()) in PASTS else None


def _past(stated: list[_Stated], top: dict[str, Any]) -> str | None:
    pasts = {body.name: _named_past(body.entries.get("initial", top.get("initial"))) for body in stated}
    past = next(filter(None, pasts.values()), None)
    if others := [name for name, own in pasts.items() if own != past]:
        raise InputError(
            f'initial = "{past}" holds for all bodies together, but {others[0]!r} has another start; give it at the '
            "top, and leave `initial` out of the bodies"
        )
    return past


def _warn_of_defaults(stated: list[_Stated], steady: bool) -> None:
    """Warn of properties that are taken as 1 beside others that are given.

    A problem without dimensions gives no properties, or only ones, or only a diffusivity.
    """
    given = {key for body in stated for key in PROPERTIES if not is_one(body.entries.get(key, 1))}
    if not given or given == {"diffusivity"} and all("diffusivity" in body.entries for body in stated):
        return
    for body in stated:
        capacity = () if steady or "diffusivity" in body.entries else ("density", "specific_heat")
        if missing := [key for key in ("conductivity", *capacity) if key not in body.entries]:
            subject = repr(body.name) if len(stated) > 1 else "the material"
            listed = " and ".join(filter(None, [", ".join(missing[:-1]), missing[-1]]))
            verb = ("it is", "both are", "all are")[len(missing) - 1]
            warnings.warn(f"{subject} has no {listed}, so {verb} taken as 1", stacklevel=2)


def _body(
    stated: _Stated, top: dict[str, Any], table: Callable[[Any, str], Table], volume: Callable[[], float]
) -> Body:
    def datum(key: str, default: Any) -> Datum | None:
        subject, value = (
            (stated.prefix + key, stated.entries[key]) if key in stated.entries else (key, top.get(key, default))
        )
        with about(subject):
            if key == "initial":
                value = 0.0 if _named_past(value) else value
            elif isinstance(value, Mapping):
                value = table(value, key)
        return None if value is None else read_datum(subject, value, stated.geometry.dim)

    material = read_material(stated.entries, stated.prefix, table, stated.geometry, isinstance(top["end_time"], str))
    initial, source = datum("initial", 0.0), datum("heat_source", None)
    if power := datum("power", None):
        if source and ("heat_source" in stated.entries or "power" not in stated.entries):
            raise InputError(f"{power.name} and {source.name} both heat the same body; give one of them")
        if stated.geometry.exterior:
            raise InputError(f"{power.name} cannot be spread through an unbounded body; give it to a boundary entry")
        source = spread_over(power, volume())
    assert initial
    return Body(stated.name, material.conductivity, material.diffusivity, initial, source, *material[2:])


def _listed(top: dict[str, Any], folder: Path, homes: Mapping[str, str]) -> list[_Stated]:
    if misplaced := [key for key in ("geometry", "material", "heat_source", "power") if key in top]:
        raise InputError(f"{misplaced[0]} does not go with [[body]]; each body takes those keys itself")
    listed, stated = top["body"] if isinstance(top["body"], list | tuple) else [top["body"]], list[_Stated]()
    if not 1 <= len(listed) <= MAX_BODIES:
        raise InputError(f"there must be from 1 to {MAX_BODIES} bodies, not {len(listed):,}")
    sections = []
    for index, entry in enumerate(listed):
        with about(f"body[{index}]"):
            sections.append(with_named_material(section(entry, KEYS, homes)))
    turned = {"revolve": True} if any(entries.get("revolve") is True for entries in sections) else {}
    for index, entries in enumerate(turned | entries for entries in sections):
        with about(f"body[{index}]"):
            name = entries.get("name", f"body-{index}" if len(listed) > 1 else "body")
            if not isinstance(name, str) or not name.strip() or name in (earlier.name for earlier in stated):
                raise InputError(f"name must be a text that no other body has, not {shown(name)}")
            drawn = {key: entries[key] for key in geometries.KEYS if key in entries}
            first, *others = read_regions(drawn, folder, [])
            if others:
                raise InputError(
                    f"its file has several bodies, such as {first.name!r} and {others[0].name!r}; choose one with "
                    "`only`, or give the file under [geometry] and each body a [material.NAME]"
                )
            stated.append(_Stated(name, f"body[{index}].", entries, first.geometry))
    return stated


def _of_geometry(top: dict[str, Any], folder: Path, homes: Mapping[str, str]) -> list[_Stated]:
    if "geometry" not in top:
        raise InputError("geometry is missing; add [geometry] with polygon, circle, sphere, vertices or mesh")
    with about("geometry"):
        drawn = section(top["geometry"], geometries.KEYS, homes)
    material = {"material": given} if isinstance(given := top.get("material", {}), str) else given
    tables = material if isinstance(material, Mapping) else {}
    regions = [
        name for name, value in tables.items() if isinstance(value, Mapping) and str(name).lower() not in _NO_REGIONS
    ]
    if regions and (loose := [name for name in tables if name not in regions]):
        raise InputError(f"material: {loose[0]!r} belongs to no region; put it under each [material.NAME]")
    if len(regions) > MAX_BODIES:
        raise InputError(f"there may be at most {MAX_BODIES} materials, not {len(regions):,}")
    sections: dict[str | None, tuple[str, dict[str, Any]]] = {}
    for name, value in {str(name): tables[name] for name in regions}.items() if regions else [(None, material)]:
        with about(subject := f"material.{name}" if regions else "material"):
            entries = section(value, _OWN_KEYS if regions else MATERIAL_KEYS, homes)
            sections[name] = f"{subject}.", with_named_material(entries)
    with about("geometry"):
        found = read_regions(drawn, folder, [str(name) for name in regions])
    for name, count in Counter(region.material for region in found).items():
        if count > 1 and "power" in sections[name][1]:
            warnings.warn(
                f"[material.{name}] is that of {count} bodies, and each of them releases its power", stacklevel=2
            )
    return [_Stated(region.name, *sections[region.material], region.geometry) for region in found]
