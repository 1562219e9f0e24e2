"""The facets that a [[boundary]] entry names: by `body`, then by `on`, `where` or `near`, and then `within` a box."""

import warnings
from typing import Any

import numpy as np

from heatbem_kernels.geometry.locate import nearest
from heatbem_kernels.geometry.patches import FLAT, SHARP
from heatbem_kernels.geometry.surface import where
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError
from ..readers.values import about, index_of_name, is_number, rows_of_numbers, shown
from .assembly import Assembly
from .data import read_datum
from .geometry import Geometry

KEYS = ("body", "on", "where", "near", "within")
MAX_BOXES, MAX_NEAR = 200, 1000


def boxes_of(entries: list[dict[str, Any]], dim: int) -> Array:
    """Return (box, 2, dim): the least and the greatest corner of each `within`."""
    boxes = []
    for index, entry in enumerate(entries):
        with about(f"boundary[{index}]"):
            boxes += [_box(entry["within"], dim)] if "within" in entry else []
    if len(boxes) > MAX_BOXES:
        raise InputError(f"at most {MAX_BOXES} entries may have `within`, not {len(boxes):,}")
    return np.unique(np.reshape(boxes, (-1, 2, dim)), axis=0)


def _box(value: Any, dim: int) -> Array:
    if len(corners := rows_of_numbers("within", value, dim, 2)) > 2:
        raise InputError(f"within must be two opposite corners of one box, not {shown(value)}")
    return np.sort(corners, axis=0)


def selected(entry: dict[str, Any], geometry: Assembly, names: list[str]) -> Array:
    """Return the facets that an entry names and no other body touches. Without `body`, it is looked for in all."""
    if len(keys := [key for key in ("on", "where", "near") if key in entry]) > 1:
        raise InputError(f"give either `{keys[0]}` or `{keys[1]}`")
    listed = entry.get("body", names)
    bodies = [index_of_name("body", name, names) for name in (listed if isinstance(listed, list | tuple) else [listed])]
    if not bodies:
        raise InputError("body: the list is empty")
    chosen = _near(entry["near"], geometry, bodies, names) if "near" in entry else _named(entry, geometry, bodies)
    if "within" in entry:
        chosen = _within(_box(entry["within"], geometry.dim), chosen, geometry)
    if len(chosen := chosen[~geometry.on_axis[chosen]]) == 0:
        raise InputError("all that it selects lies on the axis, which is no boundary of a body of revolution")
    if (geometry.facing[chosen] >= 0).all():
        raise InputError(
            f"all that it selects touches {names[geometry.facing[chosen[0]]]!r}, and a condition acts only where "
            "no other body does; for a resistance between them, use [[contact]]"
        )
    return chosen[geometry.facing[chosen] < 0]


def _named(entry: dict[str, Any], geometry: Assembly, bodies: list[int]) -> Array:
    items = list(on) if isinstance(on := entry.get("on"), list | tuple | range | np.ndarray) and len(on) else [on]
    if len(bodies) > 1 and "body" not in entry and any(map(is_number, items)) and not geometry.members[0].numbered:
        raise InputError(f"numbers in `on` count the {geometry.members[0].part}s of one body; name it with `body`")
    facets = []
    for asked in [entry | {"on": item} for item in items] if len(bodies) > 1 and "on" in entry else [entry]:
        refusals = []
        for body in bodies:
            try:
                facets.append(geometry.facets_of(body, _of_member(asked, geometry.members[body])))
            except InputError as refusal:
                refusals.append(refusal)
        if len(refusals) == len(bodies):
            raise refusals[0]
    return np.unique(np.concatenate(facets))


def _of_member(entry: dict[str, Any], geometry: Geometry) -> Array:
    if "where" not in entry:
        with about("on"):
            return geometry.select(entry.get("on", "all"))
    if not (isinstance(entry["where"], str) or callable(entry["where"])):
        raise InputError(f'where must be a condition in quotes, such as "nz < -0.9", not {shown(entry["where"])}')
    centres, normals, _ = geometry.parts
    holds = np.broadcast_to(read_datum("where", entry["where"], geometry.dim)(0.0, centres, normals), len(centres))
    if len(facets := np.flatnonzero(holds[geometry.owner])) == 0:
        raise InputError(
            f"where: it holds at the centre of no {geometry.part}. With `scale`, those have "
            f"{_spans(centres[geometry.owner])}; `heatbem show` lists them"
        )
    return facets


def _spans(points: Array) -> str:
    return ", ".join(f"{axis} from {x.min():.6g} to {x.max():.6g}" for axis, x in zip("xyz", points.T, strict=False))


def _within(box: Array, chosen: Array, geometry: Assembly) -> Array:
    is_inside = geometry.inside[chosen, (geometry.boxes == box).all(axis=(1, 2)).argmax()]
    if not is_inside.any():
        corners = geometry.surface.corners[np.isin(geometry.surface.facet, chosen)]
        raise InputError(
            f"within: no part of the {geometry.members[0].part}s lies in this box. With `scale`, they have "
            f"{_spans(corners.reshape(-1, geometry.dim))}"
        )
    return chosen[is_inside]


def _near(value: Any, geometry: Assembly, bodies: list[int], names: list[str]) -> Array:
    """Return the facets of the faces that are nearest to one point, or to each of a list of them."""
    is_single = isinstance(value, list | tuple | np.ndarray) and len(value) == geometry.dim and is_number(value[0])
    if len(points := rows_of_numbers("near", [value] if is_single else value, geometry.dim, 1)) > MAX_NEAR:
        raise InputError(f"near may have at most {MAX_NEAR:,} points; pick among so many faces with `where`")
    facet = geometry.surface.facet
    candidates = np.flatnonzero(np.isin(geometry.body[facet], bodies) & ~geometry.on_axis[facet])
    with about("near"):
        found = np.concatenate([_nearest_simplices(point, geometry, candidates, names) for point in points])
    return np.flatnonzero(np.isin(geometry.faces, geometry.faces[facet[found]]))


def _nearest_simplices(point: Array, geometry: Assembly, candidates: Array, names: list[str]) -> Array:
    """Return a simplex of the nearest free face. If faces that run into each other are as near, one of each."""
    surface, part = geometry.surface, geometry.members[0].part
    facets, gaps = surface.facet[candidates], _distances(point, geometry, candidates)
    if gaps.min() > surface.size:
        raise InputError(
            f"{where(point)} is far from every {part}. With `scale`, those have {_spans(surface.vertices)}"
        )
    deviations = geometry.deviations[facets]
    tied = np.flatnonzero(gaps - deviations <= (gaps + deviations).min() + FLAT * surface.size)
    if (touched := geometry.facing[facets[tied]]).min() >= 0:
        first, second = names[geometry.body[facets[tied[0]]]], names[touched[0]]
        raise InputError(
            f"{where(point)} is nearest to where {first!r} touches {second!r}, and a condition acts only where no "
            "other body does; for a resistance between them, use [[contact]]"
        )
    tied = tied[touched < 0][np.argsort(gaps[tied[touched < 0]], kind="stable")]
    found = candidates[tied[np.unique(geometry.faces[facets[tied]], return_index=True)[1]]]
    normals = simplices.normals(surface.vertices[surface.simplices[found]])
    if (normals @ normals.T).min() < np.cos(SHARP):
        raise InputError(f"{where(point)} is equally near to {len(found)} {part}s; move it towards the middle of one")
    if len(found) > 1:
        warnings.warn(f"near: {where(point)} is where {len(found)} {part}s meet, so it takes them all", stacklevel=2)
    return found


def _distances(point: Array, geometry: Assembly, candidates: Array) -> Array:
    """Return a point's distance from the part of the true shape that each of these simplices stands for."""
    corners, facets = geometry.surface.corners[candidates], geometry.surface.facet[candidates]
    targets, normals = np.tile(point, (len(corners), 1)), simplices.normals(corners)
    for shape in geometry.rounds:  # along the radius, onto each facet's plane
        direction = shape.polar(point)[1]
        mine = np.isin(facets, shape.facets) & (shape.side * normals @ direction > 0.5)
        heights = ((corners[mine, 0] - point) * normals[mine]).sum(axis=1)
        targets[mine] += np.outer(heights / (normals[mine] @ direction), direction)
    return np.linalg.norm(geometry.true_places(nearest(corners, targets), facets) - point, axis=1)
