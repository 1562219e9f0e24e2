"""A problem as a store records it, and how two records differ."""

import contextlib
import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng.zlib_ng import crc32

from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.numerics.arrays import Array

from ..problem.assembly import Assembly
from ..problem.conditions import DATA, FLUXES, condition_of
from ..problem.data import Absent, Datum, Function, Table, read_datum, spread_over
from ..problem.geometry import Geometry, TrueSurface, read_geometry
from ..problem.physics import Body, Impedances, Physics
from ..problem.temperatures import likely_temperatures, with_first_means
from ..readers.expressions import TEMPERATURE, Expression
from ..readers.fingerprint import Constants
from ..store.zarrstore import Variables
from .model import Model
from .scaling import Solid

_SAMPLES = 100_000


def record(model: Model) -> tuple[dict[str, Any], Variables]:
    """Return the root's attributes that state the problem, and the arrays of the group `problem`."""
    physics, surface = model.physics, model.physics.surface
    entry = np.full(surface.facet.max() + 1, -1)
    arrays: Variables = {
        "vertices": (("vertex", "axis"), surface.vertices),
        "simplices": (("simplex", "corner"), surface.simplices),
        "facet": (("simplex",), surface.facet),
    }

    def described(datum: Datum | None, table: str, facets: Array | None = None, solid: Solid | None = None) -> Any:
        if datum and isinstance(datum.source, Table):
            arrays[table] = ((table.replace("table", "row"), "time_and_value"), datum.source.series)
        found = datum and _describe(model, datum, facets, solid)
        return (
            found | {"of": TEMPERATURE}
            if isinstance(found, dict) and datum and TEMPERATURE in datum.source.variables
            else found
        )

    boundary, geometry, bodies = [], physics.geometry, []
    turned = {"revolve": True} if physics.is_ring else {}
    for index, condition in enumerate(physics.boundary + physics.contacts):
        entry[condition.facets] = index
        data = {
            "power" if datum.measure else key: described(datum, _table_name(index, key), condition.facets)
            for key, datum in condition.data.items()
        }
        boundary.append({"on": digest(condition.facets), **data})
    arrays["boundary_entry"] = (("simplex",), entry[surface.facet])
    for solid, member in zip(model.solids, geometry.members, strict=True):
        # The last bits of a circle's vertices depend on the machine.
        shape = {"drawn": member.table} if member.table else {"shape": digest(*member.surface)}
        bodies.append({
            "geometry": {"dimension": physics.dim, "exterior": member.exterior, **turned, **shape},
            "material": {"conductivity": solid.body.conductivity, "diffusivity": solid.body.diffusivity},
            "initial": described(solid.body.initial, "", solid=solid),
        })  # fmt: skip
        if solid.body.tensor is not None:
            bodies[-1]["material"]["tensor"] = solid.body.tensor.tolist()
        if law := solid.body.conductivity_law:
            bodies[-1]["material"]["conductivity_law"] = described(
                law, f"table_conductivity_{solid.index}", solid=solid
            )
        if source := solid.body.source:
            key = "power" if source.measure else "heat_source"
            bodies[-1][key] = described(source, f"table_source_{solid.index}", solid=solid)
        if geometry.sides and not member.table:  # it is cut anew for each number of sides
            vertex, simplex = f"vertex_{solid.index}", f"simplex_{solid.index}"
            axes = (vertex, "axis"), (simplex, "corner"), (simplex,)
            for name, own, values in zip(Surface._fields, axes, member.surface, strict=True):
                arrays[f"{name}_{solid.index}"] = own, values
    problem = {
        "end_time": physics.end_time or "steady",
        **bodies[0],
        "exact": described(physics.exact, ""),
        "boundary": boundary[: len(physics.boundary)],
    }
    if len(bodies) > 1:
        problem = {key: value for key, value in problem.items() if key not in bodies[0]}
        problem |= {
            "geometry": {"dimension": physics.dim, **turned},
            "body": bodies,
            "contact": boundary[len(physics.boundary) :],
        }
        arrays["body"] = (("simplex",), geometry.body[surface.facet])
    if any("emissivity" in condition.data for condition in physics.boundary):
        problem["temperature_unit"] = physics.temperature_unit
    if len(geometry.boxes):
        problem["boxes"] = geometry.boxes.tolist()
    if any(member.true for member in geometry.members):
        arrays |= {
            "face": (("facet_number",), geometry.true_faces),
            "deviation": (("facet_number",), geometry.deviations),
        }
    if physics.past:
        problem["start"] = physics.past
    if physics.impedances:
        problem["impedances"] = physics.impedances._asdict()
    names = {
        "degrees": physics.degrees,
        "boundary_names": [condition.name for condition in physics.boundary],
        "body_names": [body.name for body in physics.bodies],
    }
    return {"problem": problem, **names}, arrays


def _table_name(index: int, key: str) -> str:
    return f"table_{index}" if key in ("power", *FLUXES) else f"table_{index}_{key}"


def restore(attributes: dict[str, Any], arrays: dict[str, Array]) -> Physics:
    """Return the problem that was recorded. Its callables are `Absent`."""
    problem = attributes["problem"]
    stated, dim = problem.get("body", [problem]), problem["geometry"]["dimension"]
    boxes = np.reshape(problem.get("boxes", []), (-1, 2, dim))

    def datum(name: str, value: Any, table: str = "") -> Datum:
        if isinstance(value, dict):
            variable = value.get("of", "t")
            value = (
                Table(arrays[table], variable=variable) if "table" in value else Absent(frozenset([*"txyz", variable]))
            )
        return read_datum(name, value, dim)

    geometry, keys = _assembly([body["geometry"] for body in stated], boxes, arrays), ("power", *DATA)
    entries, names, count = [], dict(enumerate(attributes.get("boundary_names", []))), len(problem["boundary"])
    for index, entry in enumerate(problem["boundary"] + problem.get("contact", [])):
        subjects = {
            key: f"boundary[{index}].{key}" if index < count else f"contact[{index - count}].conductance"
            for key in keys
        }
        data = {key: datum(subjects[key], entry[key], _table_name(index, key)) for key in keys if key in entry}
        facets = np.unique(arrays["facet"][arrays["boundary_entry"] == index])
        entries.append(condition_of(names.get(index, f"boundary-{index}"), facets, data, geometry))
    bodies = []
    for index, (name, body) in enumerate(zip(attributes.get("body_names", ["body"]), stated, strict=True)):
        prefix, material = f"body[{index}]." * (len(stated) > 1), body["material"]
        key = next((key for key in ("power", "heat_source") if key in body), None)
        source = datum(prefix + key, body[key], f"table_source_{index}") if key else None
        if source and key == "power":
            source = spread_over(source, geometry.volume_of(index))
        initial, law = datum(f"{prefix}initial", body["initial"]), material.get("conductivity_law")
        law = law and datum(f"{prefix or 'material.'}conductivity", law, f"table_conductivity_{index}")
        tensor = np.array(material["tensor"]) if "tensor" in material else None
        bodies.append(Body(name, material["conductivity"], material["diffusivity"], initial, source, law, tensor))
    end_time, exact = problem["end_time"], problem["exact"] and datum("exact", problem["exact"])
    physics = Physics(
        None if end_time == "steady" else end_time, geometry, bodies, exact, entries[:count], entries[count:],
        problem.get("temperature_unit"), problem.get("start"), attributes.get("degrees"),
        Impedances(**problem["impedances"]) if "impedances" in problem else None,
    )  # fmt: skip
    return with_first_means(physics)


def _assembly(shapes: list[dict[str, Any]], boxes: Array, arrays: dict[str, Array]) -> Assembly:
    """Return the recorded geometry.

    Without round shapes it is the stored surface, however later releases would cut it.
    """

    def member(shape: dict[str, Any], surface: Surface) -> Geometry:
        true = TrueSurface(arrays["face"], arrays["deviation"]) if "face" in arrays else None
        owner = np.arange(surface.facet.max() + 1)
        return Geometry(surface, shape["exterior"], owner, is_ring="revolve" in shape, true=true)

    if any("drawn" in shape for shape in shapes):
        return Assembly.of([
            read_geometry(shape["drawn"], Path()) if "drawn" in shape
            else member(shape, Surface(*(arrays[f"{name}_{index}"] for name in Surface._fields)))
            for index, shape in enumerate(shapes)
        ], boxes)  # fmt: skip
    surface = Surface(*(arrays[name] for name in Surface._fields))
    body = np.zeros(surface.facet.max() + 1, np.int64)
    body[surface.facet] = arrays.get("body", 0)
    whole = Assembly.uncut([member(shape, surface) for shape in shapes], surface, body, np.arange(len(body)))
    return replace(whole, members=[member(shape, whole.surface_of(index)) for index, shape in enumerate(shapes)])


def digest(*arrays: Array) -> str:
    return "sha256:" + hashlib.sha256(b"".join((array + 0).tobytes() for array in arrays)).hexdigest()[:16]


def _describe(model: Model, datum: Datum, facets: Array | None, solid: Solid | None) -> Any:
    source = datum.source
    if isinstance(source, Expression):
        return source.text
    if isinstance(source, Table):
        return {"table": digest(source.series)}
    assert isinstance(source, Function)
    at: tuple[Array, ...]
    if solid:
        places = solid.inner_places(_SAMPLES)
        at = model.span * (np.sqrt(11) * np.arange(len(places)) % 1) * ("t" in datum.variables), places
    else:
        times, points, sampled = model.boundary_samples(_SAMPLES)
        mine = np.isin(sampled, sampled if facets is None else facets)
        at = model.arguments(times[mine], points[mine], sampled[mine])
    if datum.is_law:  # it need not have a value at every temperature
        temperatures = np.resize(likely_temperatures(model.physics), at[0].shape)
        values = np.nan_to_num(datum.at(temperatures).unrefused(*at), posinf=0, neginf=0).ravel()
    else:
        values = (np.broadcast_to(datum(*at), len(at[0])) if solid else datum(*at)).ravel()
    # Positive weights keep the sums from cancelling, so they compare across machines.
    weights = np.outer(np.sqrt([2, 3, 5, 7]), np.arange(len(values))) % 1
    sums = np.concatenate([weights @ np.maximum(values, 0), weights @ np.minimum(values, 0)])
    return {"callable": {"constants": Constants(source.function), "samples": sums.tolist()}}


def differences(stored: Any, given: Any, key: str = "") -> list[str]:
    """Return the keys at which two records differ, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        if "callable" in stored and "callable" in given:
            a, b = stored["callable"], given["callable"]
            same = np.allclose(a["samples"], b["samples"], rtol=0, atol=1e-11 * np.abs(a["samples"]).max())
            return [] if same and b["constants"].match(a["constants"]) else [f"{key} (the Python callable has changed)"]
        if "table" in stored and "table" in given:
            return [] if stored == given else [f"{key} (the table has changed)"]
        names = {**stored, **given}
        return [
            d for name in names for d in differences(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
        ]
    if isinstance(stored, list) and isinstance(given, list):
        if len(stored) != len(given):
            return [f"{key} ({len(stored)} entries in the store, {len(given)} now)"]
        return [
            d
            for index, pair in enumerate(zip(stored, given, strict=True))
            for d in differences(*pair, f"{key}[{index}]")
        ]
    if _canonical(stored) == _canonical(given):
        return []
    if str(stored).startswith("sha256:"):
        return [f"{key} (the {'polygon, faces or mesh' if key.endswith('shape') else 'parts named'} changed)"]
    return [f"{key} ({_brief(stored)} in the store, {_brief(given)} now)"]


def _canonical(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return float(value)
    except ValueError:
        return "".join(value.split())


def _brief(value: Any) -> str:
    return "not given" if value is None else f"a {next(iter(value))}" if isinstance(value, dict) else repr(value)[:60]


def file_checksums(files: list[Path]) -> dict[str, int]:
    """Return the checksums of the files that a problem was read from, as far as they can still be read."""
    return {str(file.resolve()): checksum for file in files if (checksum := _file_checksum(file)) is not None}


def changed_files(checksums: dict[str, int]) -> list[str]:
    """Return the files that have changed. A run needs none again, so one that is gone or unreadable does not count."""
    return [name for name, checksum in checksums.items() if _file_checksum(Path(name)) not in (None, checksum)]


def _file_checksum(file: Path) -> int | None:
    with contextlib.suppress(OSError):
        return crc32(file.read_bytes()) if file.is_file() else None
    return None
