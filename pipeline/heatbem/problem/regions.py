"""The bodies that one file holds: the regions of a mesh, the solids of a STEP file or the layers of a drawing."""

import contextlib
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from heatbem_kernels.geometry import chains
from heatbem_kernels.geometry.arcs import Arc
from heatbem_kernels.geometry.surface import GeometryError

from ..errors import InputError
from ..readers.cad import DXF_SUFFIX, STEP_SUFFIXES
from ..readers.cad.step import boundaries_of, read_step
from ..readers.meshfiles.boundary import read_boundaries
from ..readers.text import as_key
from ..readers.values import about, file_at, index_of_name
from .geometry import Geometry, read_geometry, refuse_other_forms
from .outlines import arcs_as_rows

_FIT = {2: 1e-5, 3: 2e-4}  # how closely arcs follow an ellipse or a spline, over its size; by the problem's dimension


class Region(NamedTuple):
    name: str
    material: str | None  # the NAME of its [material.NAME]
    geometry: Geometry


def read_regions(entries: dict[str, Any], folder: Path, materials: list[str]) -> list[Region]:
    """Read the bodies of a [geometry] table. If `materials` are named, each body must have one of them."""
    refuse_other_forms(entries)
    file = file_at("mesh", entries["mesh"], folder) if "mesh" in entries else Path()
    if file.suffix.lower() in (*STEP_SUFFIXES, DXF_SUFFIX):
        regions = (_of_drawing if file.suffix.lower() == DXF_SUFFIX else _of_step)(entries, file, materials)
        if len(regions) > 1 and entries.get("exterior"):
            raise InputError(f"{file} has several bodies, and `exterior` takes one; join them, or choose with `only`")
        if entries.get("scale") == 0.001 and (size := max(own.geometry.surface.size for own in regions)) < 0.002:
            warnings.warn(
                f"with `scale`, {file} is {size:.3g} m wide; its own units are converted without it", stacklevel=2
            )
        return [region._replace(geometry=replace(region.geometry, file=file)) for region in regions]
    if "only" in entries:
        raise InputError("`only` chooses among the solids of a STEP file or the layers of a DXF file; leave it out")
    if not materials:
        return [Region("body", None, read_geometry(entries, folder))]
    if "mesh" not in entries or entries.get("exterior"):
        raise InputError(
            f"[material.{materials[0]}] needs a volume `mesh` with a region of that name, and no `exterior`; shapes "
            "of different materials are [[body]] entries"
        )
    regions = []
    for name, boundary in zip(materials, read_boundaries(file, materials), strict=True):
        with about(f"the region {name!r}"):
            regions.append(Region(name, name, read_geometry(entries, folder, boundary=boundary)))
    return regions


def _only(entries: dict[str, Any]) -> list[str]:
    """Return the names that the key `only` lists, if there is one."""
    listed = only if isinstance(only := entries.get("only", []), list | tuple) else [only]
    if "only" in entries and not listed:
        raise InputError("only: the list is empty")
    return [str(name) for name in listed]


def _chosen(entries: dict[str, Any], kind: str, known: list[str]) -> list[str]:
    """Return those of the `known` names that the key `only` lists, or else all."""
    listed = _only(entries)
    with about("only"):
        return [known[index_of_name(kind, name, known)] for name in listed] or known


def _of_step(entries: dict[str, Any], file: Path, materials: list[str]) -> list[Region]:
    reading, regions = read_step(file, _only(entries)), []
    _chosen(entries, "solid", reading.names)  # refuses a name in `only` that the file does not have
    given = _by_name(materials, "solid", reading.names, file)
    uses = Counter(name for part in reading.parts for name in set(part.names))
    for part, boundary in zip(reading.parts, boundaries_of(reading), strict=True):
        name, rarest_first = part.names[0], sorted(part.names, key=uses.__getitem__)
        material = next((given[own] for own in rarest_first if own in given), None)
        if materials and material is None:
            raise InputError(
                f"the solid {name!r} of {file} has no material; add [material.{as_key(name)}], "
                "or leave it out with `only`"
            )
        with about(f"the solid {name!r}"):
            regions.append(Region(name, material, read_geometry(entries | {"mesh": file}, Path(), boundary=boundary)))
    return _with_all_used(regions, materials)


def _by_name(materials: list[str], kind: str, known: list[str], file: Path) -> dict[str, str]:
    """Return the materials by the names that they have in the file."""
    with about(str(file)):
        given = {known[index_of_name(kind, material, known)]: material for material in materials}
    if len(given) < len(materials):
        raise InputError(f"two materials name the same {kind} of {file}")
    return given


def _with_all_used(regions: list[Region], materials: list[str]) -> list[Region]:
    for material in set(materials) - {region.material for region in regions}:
        warnings.warn(f"[material.{material}] is that of no body", stacklevel=2)
    return regions


def _of_drawing(entries: dict[str, Any], file: Path, materials: list[str]) -> list[Region]:
    from ..readers.cad.dxf import read_drawing

    drawing = read_drawing(file, _FIT[2 + ("extrude" in entries)])
    known = list(dict.fromkeys(drawing.layers))
    given, layers = (
        _by_name(materials, "layer", known, file),
        {name: list[Arc]() for name in _chosen(entries, "layer", known)},
    )
    arcs = [arc for arc in drawing.arcs if drawing.layers[arc.number] in layers]
    for arc in chains.joined(arcs, size := chains.size_of(arcs)):
        layers[drawing.layers[arc.number]].append(arc)
    with about(str(file)):
        if not (layers := {name: own for name, own in layers.items() if own}):
            raise InputError("its curves have no length")
        bodies = _by_layer(layers, list(given), size) if materials else _of_one_material(layers, size)
        regions = [
            Region(name, given.get(name), _of_arcs(entries, own, size, drawing.layers)) for name, own in bodies.items()
        ]
    if not drawing.has_units and "scale" not in entries:
        raise InputError(
            f"{file} does not say in which unit it is drawn, and is {size:.6g} wide; add `scale`, such as "
            "scale = 0.001 for millimetres or 0.0254 for inches. `heatbem new` takes it as --scale"
        )
    return _with_all_used(regions, materials)


def _of_one_material(layers: dict[str, list[Arc]], size: float) -> dict[str, list[Arc]]:
    """Return the layers as bodies if each is closed. But a layer within another is its holes, unless the two touch."""
    every, alone = [arc for arcs in layers.values() for arc in arcs], {}
    with contextlib.suppress(GeometryError):
        alone = {name: chains.closed(arcs, size) for name, arcs in layers.items()}
    hollowed = dict(zip(alone, chains.with_room_for_each_other(list(alone.values()), size), strict=True))
    if alone and hollowed == alone and list(alone) != ["0"]:
        return alone
    try:
        return {"body": chains.closed(every, size)}
    except GeometryError as error:
        if alone:
            warnings.warn(
                f"each layer is a body ({', '.join(alone)[:300]}); a hole belongs on its body's layer", stacklevel=2
            )
            return hollowed
        advice = f". `only` chooses among its layers: {', '.join(layers)[:300]}" * (len(layers) > 1)
        raise GeometryError(f"{error}{advice}") from None


def _by_layer(layers: dict[str, list[Arc]], names: list[str], size: float) -> dict[str, list[Arc]]:
    """Return the named layers as bodies. Any other is left out, unless it is closed and so may be a body too."""
    bodies = {}
    for name, arcs in layers.items():
        try:
            bodies[name] = chains.closed(arcs, size)
        except GeometryError as error:
            if name in names:
                raise InputError(f"the layer {name!r}: {error}") from None
            warnings.warn(f"the layer {name!r} has no material and is not closed, so it is left out", stacklevel=2)
        if name in bodies and name not in names:
            raise InputError(
                f"the layer {name!r} has no material; add [material.{as_key(name)}], or leave it out with `only`. "
                "A hole belongs on the layer of its body"
            )
    if not bodies:
        raise InputError("no layer that has a material is among those in `only`")
    return dict(zip(bodies, chains.with_room_for_each_other(list(bodies.values()), size), strict=True))


def _of_arcs(entries: dict[str, Any], arcs: list[Arc], size: float, layers: list[str]) -> Geometry:
    """Return the geometry within closed outlines. Its edges are the drawing's curves, and its groups their layers."""
    numbers = {curve: index for index, curve in enumerate(sorted({arc.number for arc in arcs}))}
    named: dict[str, list[int]] = {}
    for curve, number in numbers.items():
        named.setdefault(layers[curve], []).append(number)
    rows = arcs_as_rows([arc._replace(number=numbers[arc.number]) for arc in arcs])
    table = {key: value for key, value in entries.items() if key not in ("mesh", "only")}
    return replace(read_geometry(table | {"arcs": rows, "size": size}, Path()), named=named)
