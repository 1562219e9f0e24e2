"""The problem as the user states it, checked."""

import copy
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..examples import example_path
from ..readers.text import read_text
from ..readers.values import about, positive, section, shown
from . import bodies, conditions
from . import geometry as geometries
from .data import read_datum
from .materials import MATERIAL_KEYS
from .options import STOP_KEYS, Method, Stop
from .parameters import filled_in, read_parameters
from .physics import ABSOLUTE_ZERO, Physics
from .tables import TableReader
from .temperatures import with_first_means, with_typical_conductivities

MAX_MEGABYTES = 5
_VALUES = ("end_time", "initial", "exact", "temperature_unit", "heat_source", "power", "units")
_TOP = (*_VALUES, "geometry", "material", "body", "contact", "boundary", "method", "stop", "parameters")
_KEYS = {
    "geometry": geometries.KEYS,
    "material": MATERIAL_KEYS,
    "contact": conditions.CONTACT_KEYS,
    "boundary": conditions.KEYS,
    "method": tuple(field.name for field in fields(Method)),
    "stop": STOP_KEYS,
}
_HOMES = {key: f"under [{table}]" for table, keys in _KEYS.items() for key in keys}
_HOMES |= dict.fromkeys(_VALUES, "at the top, above the first [table]")


class Problem:
    """A heat problem. The arguments are the keys and tables of a problem file; data may also be callables."""

    def __init__(
        self,
        end_time: float | str,
        geometry: Mapping[str, Any] | None = None,
        *,
        initial: Any = 0.0,
        exact: Any = None,
        temperature_unit: str | None = None,
        heat_source: Any = None,
        power: Any = None,
        units: str | None = None,
        material: Mapping[str, Any] | str | None = None,
        body: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
        contact: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (),
        boundary: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (),
        method: Mapping[str, Any] | None = None,
        stop: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ):
        values = end_time, initial, exact, temperature_unit, heat_source, power, units
        tables = geometry, material, body, contact, boundary, method, stop, parameters
        self._read(dict(zip(_TOP, values + tables, strict=True)), Path())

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
        """Return a copy with other keys of [method] and [stop], such as `p_x=3` or `max_dofs=5000`."""
        options, problem = section(options, _KEYS["method"] + _KEYS["stop"]), copy.copy(self)
        problem._options = self._options | options
        problem._method_entries = self._method_entries | {k: v for k, v in options.items() if k in _KEYS["method"]}
        problem._method = Method.read(problem._method_entries, self._physics)
        limits = self._stop.given() | {k: v for k, v in options.items() if k in _KEYS["stop"]}
        problem._stop = Stop.read(limits, self._physics)
        return problem

    def with_parameters(self, /, **values: Any) -> "Problem":
        """Return a copy with other values of its [parameters]. The files that it names are read again."""
        if not values:
            return self
        problem = copy.copy(self)
        with about(self._name) if self._name != "problem" else nullcontext():
            problem._read(self._given, self._folder, self._changes | {name.lower(): values[name] for name in values})
        problem._name, problem._files = self._name, self._files
        return problem.with_options(**self._options)

    def _parameters_with(self, changes: Mapping[str, Any]) -> dict[str, float]:
        with about("parameters"):
            return read_parameters(self._given.get("parameters", {}), self._changes | dict(changes))

    def __repr__(self) -> str:
        return f"<heatbem.Problem {self._name!r}: {self._physics.kind}, end_time {self._physics.end_time or 'steady'}>"

    def _read(self, given: Mapping[str, Any], folder: Path, changes: dict[str, Any] | None = None) -> None:
        top = section(given, _TOP, _HOMES)
        self._given, self._folder, self._changes, self._options = top, folder, changes or {}, dict[str, Any]()
        if parameters := self._parameters_with({}):
            top = filled_in({key: top[key] for key in top if key != "parameters"}, parameters)
        self._parameters = parameters
        tables: dict[str, dict[str, Any]] = {}
        for name in ("method", "stop"):
            with about(name):
                tables[name] = section(top.get(name, {}), _KEYS[name], _HOMES)
        if "end_time" not in top:
            raise InputError("end_time is missing; add end_time = 60.0")
        self._name = "problem"
        self._files: list[Path] = []
        if isinstance(end_time := top["end_time"], str) and end_time.strip().lower() != "steady":
            raise InputError(f'end_time must be a positive number or "steady", not {shown(end_time)}')
        end_time = None if isinstance(end_time, str) else positive("end_time", end_time)
        unit = _unit(top.get("temperature_unit"))
        table = TableReader(folder, end_time, unit, self._files)
        entries = _entries(top, "boundary")
        solids, geometry, past = bodies.read_bodies(top, folder, _HOMES, table, entries)
        self._files += dict.fromkeys(member.file for member in geometry.members if member.file)
        exact = read_datum("exact", top["exact"], geometry.dim) if "exact" in top else None
        names = [body.name for body in solids]
        boundary = conditions.read_conditions(entries, geometry, names, table)
        contacts = conditions.read_contacts(_entries(top, "contact"), geometry, names, table)
        past, degrees = past if end_time else None, _degrees(top.get("units"), unit)
        physics = Physics(end_time, geometry, solids, exact, boundary, contacts, unit, past, degrees)
        _refuse_conflicts(physics)
        self._physics = with_first_means(with_typical_conductivities(physics))
        with about("method"):
            self._method_entries, self._method = tables["method"], Method.read(tables["method"], self._physics)
        with about("stop"):
            self._stop = Stop.read(tables["stop"], self._physics, folder)


def _entries(top: dict[str, Any], name: str) -> list[dict[str, Any]]:
    listed, entries = top.get(name, ()), []
    for index, entry in enumerate(listed if isinstance(listed, list | tuple) else [listed]):
        with about(f"{name}[{index}]"):
            entries.append(section(entry, _KEYS[name], _HOMES))
    return entries


def _unit(value: Any) -> str | None:
    if value is None:
        return None
    unit = {"celsius": "C", "kelvin": "K"}.get(text := str(value).strip().lstrip("°").lower(), text.upper())
    if unit not in ABSOLUTE_ZERO:
        raise InputError(f'temperature_unit must be "C" or "K", not {shown(value)}')
    return unit


def _degrees(units: Any, temperature_unit: str | None) -> str | None:
    """Return the label of temperatures, if outputs are to have labels."""
    if units is None:
        return None
    if str(units).strip().upper() != "SI":
        raise InputError(
            f'units must be "SI", not {shown(units)}. It only labels the outputs; for others, leave it out'
        )
    return "K" if temperature_unit == "K" else "°C"


def _refuse_conflicts(physics: Physics) -> None:
    data = [datum for entry in physics.boundary + physics.contacts for datum in entry.data.values()]
    if physics.temperature_unit is None and any("emissivity" in entry.data for entry in physics.boundary):
        raise InputError('radiation needs to know absolute zero: add temperature_unit = "C" or "K" at the top')
    for datum in (
        filter(None, [*data, physics.exact, *(body.source for body in physics.bodies)]) if physics.steady else ()
    ):
        if "t" in datum.variables:
            message = f'{datum.name} depends on the time, but end_time is "steady"; give a value that lasts'
            if datum.mistaken_temperature:
                message += f". {datum.mistaken_temperature[0]} is read as the time; the temperature is `temperature`"
            raise InputError(message)
    if physics.past and physics.subjects:
        raise InputError(
            f'initial = "{physics.past}" needs a linear problem, but {physics.subjects[0].power.name} depends on the '
            "temperature; start from a number, and run until the start is forgotten"
        )
    for entry in (entry for entry in physics.boundary if "normal_derivative" in entry.data):
        if not all(physics.bodies[body].is_plain for body in set(physics.geometry.body[entry.facets])):
            raise InputError(
                f"{entry.data['normal_derivative'].name} is on a body whose conductivity is not one number, so it does "
                "not say how much heat enters; give heat_flux"
            )
    for body, member in zip(physics.bodies, physics.geometry.members, strict=True):
        if physics.steady and member.exterior and body.initial.variables:
            raise InputError("initial is the temperature far away in a steady exterior, and must be a number")
        if physics.steady and member.exterior and body.source:
            raise InputError(
                f"{body.source.name} is in an unbounded body, which may then have no steady state; make the "
                "heated region a body of its own"
            )
