"""A problem as a store records it, and how two records differ."""

import contextlib
import hashlib
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.surface import Surface

from ..store.zarrstore import Variables
from .conditions import DATA, FLUXES, Condition
from .data import Absent, Datum, Function, Table, read_datum
from .expressions import Expression
from .geometry import Geometry, read_geometry
from .model import Model
from .options import Method
from .physics import Physics

_SAMPLES = 100_000


def record(model: Model) -> tuple[dict[str, Any], Variables]:
    """The root's attributes that state the problem, and the arrays of the group `problem`."""
    physics, surface = model.physics, model.physics.surface
    entry = np.full(surface.facet.max() + 1, -1)
    arrays: Variables = {
        "vertices": (("vertex", "axis"), surface.vertices),
        "simplices": (("simplex", "corner"), surface.simplices),
        "facet": (("simplex",), surface.facet),
    }
    boundary = []
    for index, condition in enumerate(physics.boundary):
        entry[condition.facets] = index
        described = {key: _describe(model, datum) for key, datum in condition.data.items()}
        boundary.append({"on": digest(condition.facets), **described})
        for key, datum in condition.data.items():
            if isinstance(datum.source, Table):
                name = _table_name(index, key)
                arrays[name] = ((name.replace("table", "row"), "time_and_value"), datum.source.series)
    arrays["boundary_entry"] = (("simplex",), entry[surface.facet])
    geometry = physics.geometry
    # The last bits of a circle's vertices depend on the machine.
    shape = {"drawn": geometry.table} if geometry.table else {"shape": digest(*surface)}
    problem = {
        "end_time": physics.end_time or "steady",
        "geometry": {"dimension": physics.dim, "exterior": physics.exterior, **shape},
        "material": {"conductivity": physics.conductivity, "diffusivity": physics.diffusivity},
        "initial": _describe(model, physics.initial),
        "exact": physics.exact and _describe(model, physics.exact),
        "boundary": boundary,
    }
    if any("emissivity" in condition.data for condition in physics.boundary):
        problem["temperature_unit"] = physics.temperature_unit
    names = [condition.name for condition in physics.boundary]
    return {"problem": problem, "method": asdict(model.method), "boundary_names": names}, arrays


def _table_name(index: int, key: str) -> str:
    return f"table_{index}" if key in FLUXES else f"table_{index}_{key}"


def restore(attributes: dict[str, Any], arrays: dict[str, Array]) -> Model:
    problem, surface = attributes["problem"], Surface(arrays["vertices"], arrays["simplices"], arrays["facet"])
    if "drawn" in problem["geometry"]:
        geometry = read_geometry(problem["geometry"]["drawn"], Path())
    else:
        geometry = Geometry(surface, problem["geometry"]["exterior"], np.arange(surface.facet.max() + 1))

    def datum(name: str, value: Any, table: str = "") -> Datum:
        if isinstance(value, dict):
            value = Table(arrays[table]) if "table" in value else Absent()
        return read_datum(name, value, geometry.dim)

    boundary, names = [], dict(enumerate(attributes.get("boundary_names", [])))
    for index, entry in enumerate(problem["boundary"]):
        data = {
            key: datum(f"boundary[{index}].{key}", entry[key], _table_name(index, key)) for key in DATA if key in entry
        }
        facets = np.unique(surface.facet[arrays["boundary_entry"] == index])
        boundary.append(Condition(names.get(index, f"boundary-{index}"), facets, data))
    material, exact = problem["material"], problem["exact"] and datum("exact", problem["exact"])
    physics = Physics(
        None if problem["end_time"] == "steady" else problem["end_time"], geometry, material["conductivity"],
        material["diffusivity"], datum("initial", problem["initial"]), exact, boundary, problem.get("temperature_unit"),
    )  # fmt: skip
    return Model(physics, Method(**attributes["method"]), attributes["baseline"])


def digest(*arrays: Array) -> str:
    return "sha256:" + hashlib.sha256(b"".join((array + 0).tobytes() for array in arrays)).hexdigest()[:16]


def _describe(model: Model, datum: Datum) -> Any:
    source = datum.source
    if isinstance(source, Expression):
        return source.text
    if isinstance(source, Table):
        return {"table": digest(source.series)}
    assert isinstance(source, Function)
    if datum is model.physics.initial:
        values = model.start(model.inner_samples(_SAMPLES)) + model.baseline
    else:
        times, points, facets = model.boundary_samples(_SAMPLES)
        named = [
            condition.facets
            for condition in model.physics.boundary
            if any(own is datum for own in condition.data.values())
        ]
        mine = np.isin(facets, named[0] if named else facets)
        values = datum(*model.arguments(times[mine], points[mine], facets[mine])).ravel()
    # Positive weights keep the sums from cancelling, so they compare across machines.
    weights = np.outer(np.sqrt([2, 3, 5, 7]), np.arange(len(values))) % 1
    sums = np.concatenate([weights @ np.maximum(values, 0), weights @ np.minimum(values, 0)])
    return {"callable": {"constants": source.constants(), "samples": sums.tolist()}}


def differences(stored: Any, given: Any, key: str = "") -> list[str]:
    """The keys at which two records differ, in words."""
    if isinstance(stored, dict) and isinstance(given, dict):
        if "callable" in stored and "callable" in given:
            a, b = stored["callable"], given["callable"]
            same = np.allclose(a["samples"], b["samples"], rtol=0, atol=1e-11 * np.abs(a["samples"]).max())
            return [] if same and a["constants"] == b["constants"] else [f"{key} (the Python callable has changed)"]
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
    """Of the files that a problem was read from, as far as they can still be read."""
    return {str(file.resolve()): checksum for file in files if (checksum := _file_checksum(file)) is not None}


def changed_files(checksums: dict[str, int]) -> list[str]:
    """A run needs none of its files again, so one that is gone or unreadable does not count."""
    return [name for name, checksum in checksums.items() if _file_checksum(Path(name)) not in (None, checksum)]


def _file_checksum(file: Path) -> int | None:
    with contextlib.suppress(OSError):
        return zlib.crc32(file.read_bytes()) if file.is_file() else None
    return None
