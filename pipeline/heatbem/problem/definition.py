"""The problem as the user states it, checked."""

import copy
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.surface import Surface

from ..errors import InputError
from ..examples import example_path
from . import geometry as geometries
from .data import Absent, Datum, Function, Table
from .expressions import Expression
from .options import Method, Stop
from .tables import read_series
from .text import read_text
from .values import about, file_at, is_number, positive, rows_of_numbers, section, shown

MAX_MEGABYTES = 5
_TOP = ("end_time", "initial", "exact", "geometry", "material", "boundary", "method", "stop")
_KEYS = {
    "geometry": geometries.KEYS,
    "material": ("conductivity", "density", "specific_heat", "diffusivity"),
    "boundary": ("on", "heat_flux", "normal_derivative"),
    "method": tuple(field.name for field in fields(Method)),
    "stop": tuple(field.name for field in fields(Stop)),
}
_HOMES = {key: f"under [{table}]" for table, keys in _KEYS.items() for key in keys}
_HOMES |= dict.fromkeys(_TOP[:3], "at the top, above the first [table]")


class Condition(NamedTuple):
    facets: Array
    kind: str  # "heat_flux" or "normal_derivative"
    datum: Datum


class Physics(NamedTuple):
    """All that decides the temperature, in the user's units."""

    end_time: float
    surface: Surface
    exterior: bool
    conductivity: float
    diffusivity: float
    initial: Datum
    exact: Datum | None
    boundary: list[Condition]

    @property
    def dim(self) -> int:
        return int(self.surface.vertices.shape[1])


class Problem:
    """A heat problem. The arguments are the keys and tables of a problem file; data may also be callables."""

    def __init__(
        self,
        end_time: float,
        geometry: Mapping[str, Any],
        *,
        initial: Any = 0.0,
        exact: Any = None,
        material: Mapping[str, Any] | None = None,
        boundary: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (),
        method: Mapping[str, Any] | None = None,
        stop: Mapping[str, Any] | None = None,
    ):
        values = (end_time, initial, exact, geometry, material, boundary, method, stop)
        self._read(dict(zip(_TOP, values, strict=True)), Path())

    @staticmethod
    def from_file(path: str | Path) -> "Problem":
        """Read a TOML problem file, or a shipped example by its name."""
        file = Path(path)
        if not file.is_file() and not file.suffix and len(file.parts) == 1:
            file = example_path(str(path))
        text, problem = read_text(file, MAX_MEGABYTES), Problem.__new__(Problem)
        with about(str(path)):
            try:
                entries = tomllib.loads(text)
            except (ValueError, RecursionError) as error:
                cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
                raise InputError(
                    f"not valid TOML: {cause}; numbers take a decimal point, and text and formulas take straight quotes"
                ) from None
            problem._read(entries, file.parent)
        problem._name = str(path)
        problem._files.append(file)
        return problem

    def with_options(self, **options: Any) -> "Problem":
        """A copy with other keys of [method] and [stop], such as `p_x=3` or `max_dofs=5000`."""
        options, problem = section(options, _KEYS["method"] + _KEYS["stop"]), copy.copy(self)
        problem._method_entries = self._method_entries | {k: v for k, v in options.items() if k in _KEYS["method"]}
        problem._method = Method.read(problem._method_entries, self._physics.dim, len(self._physics.surface.facet))
        limits = self._stop.given() | {k: v for k, v in options.items() if k in _KEYS["stop"]}
        problem._stop = Stop.read(limits, self._physics.dim)
        return problem

    def __repr__(self) -> str:
        return f"<heatbem.Problem {self._name!r}: {self._physics.dim}D, end_time {self._physics.end_time:g}>"

    def _read(self, given: Mapping[str, Any], folder: Path) -> None:
        top = section(given, _TOP, _HOMES)
        tables: dict[str, dict[str, Any]] = {}
        for name in ("geometry", "material", "method", "stop"):
            with about(name):
                tables[name] = section(top.get(name, {}), _KEYS[name], _HOMES)
        for key, example in (
            ("end_time", "end_time = 60.0"),
            ("geometry", "[geometry] with polygon, vertices or mesh"),
        ):
            if key not in top:
                raise InputError(f"{key} is missing; add {example}")
        self._name = "problem"
        self._files: list[Path] = []
        end_time = positive("end_time", top["end_time"])
        with about("geometry"):
            geometry = geometries.read_geometry(tables["geometry"], folder)
        if "mesh" in tables["geometry"]:
            self._files.append(file_at("mesh", tables["geometry"]["mesh"], folder))
        dim = geometry.surface.vertices.shape[1]
        with about("material"):
            material = _material(tables["material"])
        with about("method"):
            self._method_entries, self._method = (
                tables["method"],
                Method.read(tables["method"], dim, len(geometry.surface.facet)),
            )
        with about("stop"):
            self._stop = Stop.read(tables["stop"], dim, folder)
        initial = read_datum("initial", top.get("initial", 0.0), dim)
        exact = read_datum("exact", top["exact"], dim) if "exact" in top else None
        boundary = self._boundary(top.get("boundary", ()), geometry, folder, end_time)
        self._physics = Physics(end_time, geometry.surface, geometry.exterior, *material, initial, exact, boundary)

    def _boundary(self, entries: Any, geometry: geometries.Geometry, folder: Path, end_time: float) -> list[Condition]:
        entries = entries if isinstance(entries, list | tuple) else [entries]
        conditions, taken = [], np.full(len(geometry.owner), -1)
        dim = geometry.surface.vertices.shape[1]
        for index, given in enumerate(entries):
            with about(f"boundary[{index}]"):
                entry = section(given, _KEYS["boundary"], _HOMES)
                kinds = [key for key in entry if key != "on"]
                if len(kinds) != 1:
                    raise InputError("give either heat_flux or normal_derivative")
                with about("on"):
                    facets = geometry.select(entry.get("on", "all"))
                if len(shared := facets[taken[facets] >= 0]):
                    raise InputError(
                        f"it overlaps boundary[{taken[shared[0]]}] on {'edge' if dim == 2 else 'face'} "
                        f"{geometry.owner[shared[0]]}; name each part in one entry only"
                    )
            taken[facets], name, value = index, f"boundary[{index}].{kinds[0]}", entry[kinds[0]]
            if isinstance(value, Mapping):
                with about(name):
                    value = self._table(section(value, ["table"]).get("table"), folder, end_time)
            conditions.append(Condition(facets, kinds[0], read_datum(name, value, dim)))
        return conditions

    def _table(self, value: Any, folder: Path, end_time: float) -> Table:
        if isinstance(value, list | tuple | np.ndarray):
            name, series = "the table", rows_of_numbers("table", value, 2, 2)
            if (np.diff(series[:, 0]) < 0).any():
                raise InputError("the table's times fall; sort its rows by time")
        else:
            self._files.append(file_at("table", value, folder))
            name, series = str(self._files[-1]), read_series(self._files[-1])
        if series[0, 0] > 1e-12 * end_time or series[-1, 0] < end_time * (1 - 1e-12):
            raise InputError(
                f"{name} covers t from {series[0, 0]:.15g} to {series[-1, 0]:.15g}, not the time span from 0 to "
                f"{end_time:.15g}; add rows, or shorten end_time"
            )
        return Table(series)


def read_datum(name: str, value: Any, dim: int) -> Datum:
    space = tuple("xyz"[:dim])
    allowed = space if name == "initial" else ("t", *space)
    allowed += tuple(f"n{axis}" for axis in space) if name.startswith("boundary") else ()
    with about(name):
        if isinstance(value, Table | Absent):
            return Datum(name, value)
        if is_number(value):
            if not abs(value) < 1e100:
                raise InputError(f"must be finite, not {shown(value)}")
            value = repr(float(value))
        if isinstance(value, str):
            return Datum(name, Expression(value, allowed))
        if callable(value):
            return Datum(name, Function(value, allowed))
        raise InputError(f"must be a number or an expression in quotes, not {shown(value)}")


def _material(entries: dict[str, Any]) -> tuple[float, float]:
    """Conductivity and diffusivity."""
    values = {key: positive(key, value) for key, value in entries.items()}
    if "diffusivity" in values and {"density", "specific_heat"} & set(values):
        raise InputError("give either diffusivity, or density and specific_heat")
    conductivity, capacity = (
        values.get("conductivity", 1.0),
        values.get("density", 1.0) * values.get("specific_heat", 1.0),
    )
    return conductivity, values.get("diffusivity", conductivity / capacity)
