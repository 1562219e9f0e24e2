"""A datum of the problem, whether it came as a number, a formula, a table or a Python callable."""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from heatbem_kernels.geometry.surface import where
from heatbem_kernels.numerics.arrays import Array

from ..errors import HeatbemError, InputError
from ..readers import bounds
from ..readers.expressions import ONLY_SOME, TEMPERATURE, Expression
from ..readers.headings import names_a_temperature
from ..readers.values import about, is_number, shown

_VARIABLES = ("t", "x", "y", "z", "nx", "ny", "nz")
_OF_TEMPERATURE = ("conductivity", "convection", "emissivity", "heat_flux", "normal_derivative", "conductance", "power")


@dataclass(frozen=True)
class Table:
    """Values over time or the temperature, joined by straight lines and constant beyond the ends.

    A time given twice is a jump, and has the value from before it.
    """

    series: Array  # (row, 2)
    temperature_heading: str = ""  # the heading of the times in its file, if that reads as a temperature
    variable: str = "t"

    @property
    def variables(self) -> frozenset[str]:
        return frozenset([self.variable])

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return np.interp(np.nextafter(values[self.variable], -np.inf), self.series[:, 0], self.series[:, 1])


@dataclass(frozen=True)
class AssumedMean:
    """A temperature in time that passes smoothly through some values. A single value lasts."""

    times: Array
    values: Array

    @cached_property
    def _curve(self) -> Callable[[Any], Array]:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.times, self.values)  # type: ignore[no-any-return]

    def __call__(self, times: Array | float) -> Array:
        return self._curve(times) if len(self.times) > 1 else np.full(np.shape(times), self.values[0])


class Function:
    """A user's callable, which gets flat arrays. Variables bind by name; other parameters take the rest in order."""

    def __init__(self, function: Callable[..., Any], allowed: tuple[str, ...]):
        self.function = function
        self.positional, self.keywords, variables = _binding(function, allowed)
        # A parameter that reads as the temperature, and the variable that it gets instead.
        others = {name: variable for name, variable in variables.items() if variable != TEMPERATURE}
        self.misnamed = next(((name, others[name]) for name in others if names_a_temperature(name)), None)
        self.order = [*self.positional, *self.keywords.values()]
        self.variables = frozenset(self.order) & frozenset(allowed)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        arrays = np.broadcast_arrays(*[values[name] for name in self.order], 0.0)
        flat = {name: array.flatten() for name, array in zip(self.order, arrays, strict=False)}
        result = self.function(
            *(flat[name] for name in self.positional), **{key: flat[name] for key, name in self.keywords.items()}
        )
        return np.broadcast_to(np.asarray(result, float), arrays[0].size).reshape(arrays[0].shape)


def _binding(
    function: Callable[..., Any], allowed: tuple[str, ...]
) -> tuple[list[str], dict[str, str], dict[str, str]]:
    """Return the variables to pass in order, those to pass by keyword, and the variable of each bound parameter."""
    if allowed == (TEMPERATURE,):
        return [TEMPERATURE], {}, {}
    plain = [name for name in allowed if len(name) == 1]
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return plain, {}, {}
    named: dict[str, str] = {}
    for parameter in parameters:
        name, required = parameter.name, parameter.default is parameter.empty
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if (
            required
            and name.lower() in _VARIABLES
            and (name.islower() or all(p.name != name.lower() for p in parameters))
        ):
            if name.lower() in ("nx", "ny", "nz") and "nx" not in allowed:
                raise InputError(f"the callable has the parameter {name!r}, but only boundary data have a normal")
            named[name] = name.lower()
        elif name.lower() == TEMPERATURE:
            named |= {name: TEMPERATURE} if required and TEMPERATURE in allowed else {}
        elif name in allowed and name not in getattr(function, "keywords", {}):
            named[name] = name
    rest = [name for name in plain if name not in named.values()]
    positional, keywords = list[str](), dict[str, str]()
    in_order = True  # until a parameter is left at its default
    has_others = any(p.name not in named and p.default is p.empty and p.kind != p.VAR_KEYWORD for p in parameters)
    has_others |= not named
    for parameter in parameters:
        by_position = in_order and parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        if parameter.kind == parameter.VAR_POSITIONAL:
            positional, rest = positional + rest * in_order, []
        elif parameter.name in named and not by_position:
            keywords[parameter.name] = named[parameter.name]
        elif parameter.name in named:
            positional.append(named[parameter.name])
        elif by_position and rest and has_others:
            positional.append(rest.pop(0))
        else:
            in_order = False
    if meaningless := [name for name, variable in named.items() if variable not in allowed]:
        warnings.warn(
            f"a callable has the parameter {meaningless[0]!r}, which has no meaning there and is 0", stacklevel=2
        )
    by_order = (p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    variables = dict(zip(by_order, positional, strict=False)) | keywords
    too_few = len(rest) > len(meaningless) and len(positional) > len(named) - len(keywords)
    for name in (p.name for p in parameters if p.default is p.empty and names_a_temperature(p.name)):
        if name not in variables or too_few and name not in named:
            remedy = "it gets the temperature only by the name `temperature`" if TEMPERATURE in allowed else ONLY_SOME
            raise InputError(f"the callable has the parameter {name!r}, but {remedy}")
    if too_few:
        raise InputError(
            f"the callable's parameters must be named from {', '.join(allowed)}, or be {len(plain)} that stand for "
            f"{', '.join(plain)} in this order"
        )
    return positional, keywords, variables


@dataclass(frozen=True)
class Absent:
    """Stands for a callable of a stored problem: a store holds no code."""

    variables: frozenset[str] = frozenset("txyz")

    def __call__(self, values: Mapping[str, Any]) -> Any:
        raise InputError(
            "it is a Python callable, and a store holds no code; in Python, pass the problem again: "
            "heatbem.solve(problem, store) or heatbem.open_run(store, problem)"
        )


@dataclass(frozen=True)
class Datum:
    name: str  # the key, for messages
    source: Expression | Table | Function | Absent
    measure: float | None = None  # if the source gives a power: the volume or the area over which that is spread
    _: KW_ONLY
    temperature: Array | float | AssumedMean | None = None  # at which it is taken, if its source depends on that

    @property
    def variables(self) -> frozenset[str]:
        if self.temperature is None:
            return self.source.variables
        return self.source.variables - {TEMPERATURE} | ({"t"} if len(self.knots) else frozenset())

    @property
    def knots(self) -> Array:
        """The times between which its temperature is a polynomial, if that changes in time."""
        return self.temperature.times[1:] if isinstance(self.temperature, AssumedMean) else np.empty(0)

    @property
    def is_table_of_time(self) -> bool:
        return isinstance(self.source, Table) and self.source.variable == "t"

    @property
    def follows_mean(self) -> bool:
        """Whether it is a power that depends on the mean temperature of its body or entry."""
        return bool(self.measure) and TEMPERATURE in self.source.variables

    @property
    def is_law(self) -> bool:
        """Whether it depends on a temperature that is not given yet."""
        return TEMPERATURE in self.variables

    def key(self, kind: str) -> str:
        """Return the key by which the user gave a datum of this kind."""
        return "power" if self.measure else kind

    def temperature_at(self, times: Array | float) -> Any:
        return self.temperature(times) if isinstance(self.temperature, AssumedMean) else self.temperature

    def at(self, temperature: Array | float | AssumedMean) -> "Datum":
        """Return the datum at a temperature, which broadcasts against its other arguments."""
        return replace(self, temperature=temperature)

    @property
    def is_zero(self) -> bool:
        return isinstance(self.source, Expression) and not self.source.variables and self.source.constant == 0

    @property
    def text(self) -> str:
        """The datum as a user would know it."""
        return "a table" if isinstance(self.source, Table) else str(getattr(self.source, "text", "a callable"))

    @property
    def mistaken_temperature(self) -> tuple[str, str] | None:
        """A name in it that reads as the temperature, and the variable that this name stands for instead."""
        if isinstance(self.source, Expression) and re.search(r"(?<![\w.])T\b", self.source.text):
            return "T", "t"
        if isinstance(self.source, Table) and self.source.temperature_heading:
            return f"the column {self.source.temperature_heading}", "t"
        return self.source.misnamed if isinstance(self.source, Function) else None

    def hidden(
        self, shape: tuple[int, ...], times: Array | float, points: Array,
        normals: Array | None = None, bends: tuple[Array, Array] | None = None,
    ) -> Array:  # fmt: skip
        """Return (box, axis): how far an expression may jump or peak in boxes, whose corners broadcast to `shape`.

        `bends` are how far places and normals may go beyond those of the corners.
        """
        assert isinstance(self.source, Expression)
        slack = {name: bends[len(name) - 1] for name in _VARIABLES[1:]} if bends else {}
        return bounds.enclosure(self.source, self._by_name(times, points, normals), shape, slack).hidden / self._divisor

    def unchecked(self, times: Array | float, points: Array, normals: Array | None = None) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.source(self._by_name(times, points, normals)), float) / self._divisor

    def _by_name(self, times: Array | float, points: Array, normals: Array | None) -> dict[str, Any]:
        values: dict[str, Any] = {"t": times, "z": 0.0, "nz": 0.0, TEMPERATURE: self.temperature_at(times)}
        values.update(zip("xyz", np.moveaxis(points, -1, 0), strict=False))
        if normals is not None:
            values.update(zip(("nx", "ny", "nz"), np.moveaxis(normals, -1, 0), strict=False))
        return values

    @property
    def _divisor(self) -> float:
        return self.measure or 1.0

    def unrefused(self, times: Array | float, points: Array, normals: Array | None = None) -> Array:
        """Return the datum's values, finite or not. A callable that fails is an error that names the datum."""
        try:
            return self.unchecked(times, points, normals)
        except HeatbemError as error:
            raise InputError(f"{self.name}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:
            names = ", ".join(getattr(self.source, "order", ()))
            raise InputError(f"{self.name}: the callable failed on NumPy arrays ({names}): {error!r}") from error

    def __call__(self, times: Array | float, points: Array, normals: Array | None = None) -> Array:
        """Return the datum's finite values, in a shape that broadcasts against the arguments."""
        result = self.unrefused(times, points, normals)
        if not (abs(result) < 1e100).all():
            temperature = self.temperature_at(times) if TEMPERATURE in self.source.variables else np.nan
            result, t, u, *place = np.broadcast_arrays(result, times, temperature, *np.moveaxis(points, -1, 0))
            bad = np.unravel_index(np.argmin(abs(result) < 1e100), result.shape)
            fault = "NaN" if np.isnan(result[bad]) else f"{result[bad]:g}"
            fault += f" for the temperature {u[bad]:.6g}" * bool(np.isfinite(u[bad]))
            raise InputError(
                f"{self.name} gives {fault} at t = {t[bad]:.6g}, {where(np.array([x[bad] for x in place]))}; it must "
                "be finite and below 1e100 everywhere: guard it, for instance with where(condition, value, 0)"
            )
        return result


def read_datum(name: str, value: Any, dim: int) -> Datum:
    """Return the datum of the key `name`. A power is spread evenly, so it does not vary in space."""
    space = tuple("xyz"[:dim]) * (not name.endswith("power"))
    allowed = space if name == "where" or name.endswith("initial") else ("t", *space)
    allowed += tuple(f"n{axis}" for axis in space) if name.startswith(("boundary", "where")) else ()
    allowed = allowed * (not name.endswith("conductivity")) + (TEMPERATURE,) * name.endswith(_OF_TEMPERATURE)
    with about(name):
        if isinstance(value, Table) and value.variable not in allowed:
            raise InputError(ONLY_SOME if value.variable == TEMPERATURE else 'its table needs of = "temperature"')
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


def spread_over(power: Datum, measure: float) -> Datum:
    """Return a power for each unit of this volume or area."""
    return replace(power, measure=measure)
