"""A datum of the problem, whether it came as a number, a formula, a table or a Python callable."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.geometry.surface import where

from ..errors import HeatbemError, InputError
from .expressions import Expression


@dataclass(frozen=True)
class Table:
    """Values over time, joined by straight lines. A time given twice is a jump."""

    series: Array  # (row, 2)
    variables = frozenset("t")

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return np.interp(values["t"], self.series[:, 0], self.series[:, 1])


class Function:
    """A user's callable. It gets flat arrays: by name if its parameters are variables, else t, x, y, z in order."""

    def __init__(self, function: Callable[..., Any], allowed: tuple[str, ...]):
        self.function = function
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        required = [p.name for p in parameters if p.default is p.empty]
        named = bool(required) and set(required) <= set(allowed)
        self.by_name = named and all(p.kind != p.POSITIONAL_ONLY for p in parameters)
        self.order = required if named else [name for name in allowed if len(name) == 1]
        self.variables = frozenset(self.order)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        arrays = np.broadcast_arrays(*[values[name] for name in self.order])
        flat = {name: array.flatten() for name, array in zip(self.order, arrays, strict=True)}
        result = self.function(**flat) if self.by_name else self.function(*flat.values())
        return np.broadcast_to(np.asarray(result, float), arrays[0].size).reshape(arrays[0].shape)

    def constants(self) -> list[float]:
        """The numbers that the callable's code mentions: a change there may be too narrow for samples to see."""
        function = getattr(self.function, "func", self.function)  # of functools.partial
        found = [*getattr(self.function, "args", ()), *getattr(self.function, "keywords", {}).values()]
        if code := getattr(function, "__code__", None):
            found += [*code.co_consts, *(function.__defaults__ or ())]
            outer = inspect.getclosurevars(function)
            # Whole numbers outside may be counters, which change without changing the problem.
            found += [
                value for value in (*outer.nonlocals.values(), *outer.globals.values()) if isinstance(value, float)
            ]
        return sorted({float(value) for value in found if isinstance(value, int | float) and abs(value) < 1e308})


@dataclass(frozen=True)
class Absent:
    """Stands for a callable of a stored problem: a store holds no code."""

    variables = frozenset("txyz")

    def __call__(self, values: Mapping[str, Any]) -> Any:
        raise InputError(
            "it is a Python callable, and a store holds no code; in Python, pass the problem again: "
            "heatbem.solve(problem, store) or heatbem.open_run(store, problem)"
        )


@dataclass(frozen=True)
class Datum:
    name: str  # the key, for messages
    source: Expression | Table | Function | Absent

    @property
    def variables(self) -> frozenset[str]:
        return self.source.variables

    def __call__(self, times: Array | float, points: Array, normals: Array | None = None) -> Array:
        """Finite values, in a shape that broadcasts against the arguments."""
        values: dict[str, Any] = {"t": times, "z": 0.0, "nz": 0.0}
        values.update(zip("xyz", np.moveaxis(points, -1, 0), strict=False))
        if normals is not None:
            values.update(zip(("nx", "ny", "nz"), np.moveaxis(normals, -1, 0), strict=False))
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.source(values), float)
        except HeatbemError as error:
            raise InputError(f"{self.name}: {error}") from None
        except MemoryError:
            raise
        except Exception as error:
            names = ", ".join(getattr(self.source, "order", ()))
            raise InputError(f"{self.name}: the callable failed on NumPy arrays ({names}): {error!r}") from error
        if not (abs(result) < 1e100).all():
            result, t, *place = np.broadcast_arrays(result, times, *np.moveaxis(points, -1, 0))
            bad = np.unravel_index(np.argmin(abs(result) < 1e100), result.shape)
            fault = "NaN" if np.isnan(result[bad]) else f"{result[bad]:g}"
            raise InputError(
                f"{self.name} gives {fault} at t = {t[bad]:.6g}, {where(np.array([x[bad] for x in place]))}; it must "
                "be finite and below 1e100 everywhere: guard it, for instance with where(condition, value, 0)"
            )
        return result
