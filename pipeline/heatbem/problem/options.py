"""The [method] and [stop] tables."""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from heatbem_kernels.geometry.triangulation import finest_cut
from heatbem_kernels.numerics.arrays import Array

from ..errors import InputError, unknown
from ..readers.columns import read_points
from ..readers.values import about, file_at, flag, index_of_name, positive, rows_of_numbers, shown, whole
from .physics import Physics

DEFAULT_SHARE = {2: 1e-3, 3: 1e-2}
"""The accuracy when no limit is given, as a share of the solution's temperature range."""
_USUAL_MAX_DOFS = {"space-time": {2: 100_000, 3: 100_000}, "frequency": {2: 6_000, 3: 12_000}}  # by the dimension
_FORMAT_1_TOLERANCE = {2: 1e-3, 3: 5e-2}
_MOST_DRAWN_FACES = 200  # a body with more comes from a program
_MOST_DIGITS_BY_FREQUENCY = {2: 6.5, 3: 4.5}  # each of its steps takes only as many as the accuracy needs
_HIGHEST_DEGREES = {2: (5, 9), 3: (3, 4)}


def _choice(name: str, value: Any, first: str, second: str) -> str:
    if not isinstance(value, str):
        raise InputError(f'{name} must be "{first}" or "{second}", not {shown(value)}')
    if value.lower() not in (first, second):
        raise InputError(unknown(name, value, (first, second)))
    return value.lower()


def _is_tessellated(physics: Physics) -> bool:
    members = physics.geometry.members
    return any(own.file or own.true or own.owner.max() >= _MOST_DRAWN_FACES for own in members)


def is_around_a_rod(physics: Physics) -> bool:
    """Return whether the problem is the exterior of a rod with exchanges alone.

    W all but misses what is alike around a rod, and the integrals' error would swamp that.
    """
    return physics.exterior and physics.only_exchanges and finest_cut(physics.surface) < np.inf


def _default_degrees(refinement: str, physics: Physics, simplify: bool) -> tuple[int, int]:
    dim, simplices, geometry = physics.dim, len(physics.surface.facet), physics.geometry
    if refinement == "parabolic":
        return (2, 4) if dim == 2 else (1, 2)
    is_round = sum(len(shape.facets) for shape in geometry.rounds) == len(geometry.body)
    if geometry.rounds and (dim == 3 or is_round):
        return 2, 1 if is_round else 2  # facets are no better than degree one
    if dim == 2:
        return 2, 3
    # A finely tessellated surface has elements to spare, and each pair of them costs about p_x⁴.
    if simplify:  # by the shape, however finely that is tessellated
        simplices = 10_000 if geometry.needs_many_triangles else 200 if len(geometry.body) > 50 else simplices
    if finest_cut(physics.surface) < np.inf:
        simplices = max(simplices, 200)
    return 2, 3 if simplices <= (24 if physics.is_mixed else 150) else 2 if simplices <= 1000 else 1


def _by_frequency(physics: Physics, simplify: bool) -> tuple[int, int]:
    """Return the degrees of the frequency solver. That in time is only for the arrays that it stores."""
    geometry = physics.geometry
    if physics.dim == 2:
        return 3, 3 if geometry.rounds else 4
    # Degree three mostly ends a step sooner. It is too much where the shape alone asks for many triangles.
    has_sphere = any(len(shape.centre) == 3 for shape in geometry.rounds)
    return 3, 2 if has_sphere or simplify and geometry.needs_many_triangles else 3


def _refuse_space_time_options(entries: dict[str, Any]) -> None:
    unfit = {"refinement": "parabolic", "formulation": "indirect", "h_h2": True, "p_x": 1}
    for key in (
        key for key in entries if key in ("h_t", "theta") or str(entries[key]).lower() == str(unfit.get(key)).lower()
    ):
        raise InputError(f'{key} = {shown(entries[key])} needs solver = "space-time"; leave out one of the two')


def _default_digits(refinement: str, dim: int, order: int, simplify: bool) -> float:
    """Return enough digits to stay well below any error that this order can reach on one machine."""
    if refinement == "parabolic":
        return min(6 + order / 2, 10) if dim == 2 else (3.5, 4, 5, 5.5)[order - 1]
    if simplify:
        return (3.5, 4, 4.5, 5)[order - 1]
    return 4.5 + order / 2 if dim == 2 else (4, 4.5, 4.5, 5)[order - 1]


@dataclass(frozen=True)
class Method:
    formulation: str
    p_t: int
    p_x: int
    theta: float
    h_x: float | None
    h_t: float | None
    h_h2: bool
    digits: float
    refinement: str = "parabolic"  # for a store of format 1, which names none
    simplify: bool = False  # whether a stand-in takes the place of the drawn surface
    second_kind: bool = False  # whether the temperature is found without W
    solver: str = "space-time"

    def usual_max_dofs(self, physics: Physics) -> int:
        """Return the limit of a run that is given none. Dense matrices allow fewer unknowns."""
        is_one_real_matrix = self.solver == "frequency" and physics.steady  # in place of a dozen complex ones
        return _USUAL_MAX_DOFS[self.solver][physics.dim] * (2 if is_one_real_matrix and physics.dim == 3 else 1)

    @staticmethod
    def read(entries: dict[str, Any], physics: Physics) -> "Method":
        dim, solver = physics.dim, _choice("solver", entries.get("solver", "space-time"), "space-time", "frequency")
        if solver == "frequency":
            _refuse_space_time_options(entries)
        formulation = _choice("formulation", entries.get("formulation", "direct"), "direct", "indirect")
        refinement = entries.get("refinement", "parabolic" if entries.get("theta") == 1 else "anisotropic")
        refinement = _choice("refinement", refinement, "anisotropic", "parabolic")
        if physics.steady:  # there is no time to tie to space
            refinement = "anisotropic"
        if physics.is_mixed and formulation != "direct":
            raise InputError('all but given fluxes on one body in a time span need formulation = "direct"')
        simplify = refinement == "anisotropic" and dim == 3 and not physics.geometry.rounds
        simplify &= flag("simplify", entries.get("simplify", _is_tessellated(physics)))
        second_kind = refinement == "anisotropic" and formulation == "direct" and is_around_a_rod(physics)
        second_kind &= flag("second_kind", entries.get("second_kind", True)) and solver == "space-time"
        defaults = (
            _default_degrees(refinement, physics, simplify)
            if solver == "space-time"
            else _by_frequency(physics, simplify)
        )
        limits = zip(("p_t", "p_x"), defaults, _HIGHEST_DEGREES[dim], strict=True)
        p_t, p_x = (whole(name, entries.get(name, default), most) for name, default, most in limits)
        usual = _default_digits(refinement, dim, min(p_x, 2 * p_t + 1), simplify)
        if solver == "frequency":  # the potential of a thin body's source may be a hundred times its range
            has_source = any(body.source for body in physics.bodies)
            usual = _MOST_DIGITS_BY_FREQUENCY[dim] + (dim == 3 and has_source)
        digits = positive("digits", entries.get("digits", usual), 10)
        if digits < 3:
            raise InputError(f"digits must be from 3 to 10, not {digits:g}")
        h_x, h_t = (positive(name, entries[name]) if name in entries else None for name in ("h_x", "h_t"))
        theta = positive("theta", entries.get("theta", 0.5 if refinement == "parabolic" else 0.7), 1)
        h_h2 = flag("h_h2", entries.get("h_h2", False))
        return Method(formulation, p_t, p_x, theta, h_x, h_t, h_h2, digits, refinement, simplify, second_kind, solver)


def _points(name: str, value: Any, physics: Physics, folder: Path) -> Array:
    if isinstance(value, str | Path):
        return np.nan_to_num(read_points(file_at(name, value, folder), physics.dim, physics.steady))
    with contextlib.suppress(InputError):
        if physics.steady:
            return np.pad(rows_of_numbers(name, value, physics.dim, 1), ((0, 0), (1, 0)))
    return rows_of_numbers(name, value, physics.dim + 1, 1)


def _watched(name: str, value: Any, physics: Physics) -> list[str]:
    """Return the names of the bodies and entries that `watch` lists, as the problem spells them."""
    known = list(dict.fromkeys([own.name for own in physics.bodies] + [own.name for own in physics.boundary]))
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(item, str) for item in listed):
        raise InputError(f"{name} must be a list of names of bodies and boundary entries, not {shown(value)}")
    items = (part for item in listed for part in ([item] if item in known else item.split(",")))
    with about(name):
        return list(dict.fromkeys(known[index_of_name("body or entry", item, known)] for item in items))


STOP_KEYS = ("tolerance", "max_dofs", "max_steps", "accuracy", "points", "watch")


@dataclass(frozen=True, eq=False)
class Stop:
    """The limits that the user gave, and where the accuracy is asked."""

    tolerance: float | None = None
    max_dofs: int | None = None
    max_steps: int | None = None
    accuracy: float | None = None
    points: Array | None = None  # (t, x, y[, z])
    watch: list[str] | None = None
    # A run for impedances has its accuracy as a `share` of those, and asks for it from the `earliest` time on.
    share: float | None = None
    earliest: float | None = None

    @staticmethod
    def read(entries: dict[str, Any], physics: Physics, folder: Path = Path()) -> "Stop":
        checks: dict[str, Any] = {"tolerance": positive, "max_dofs": whole, "max_steps": whole, "accuracy": positive}
        checks["points"] = lambda name, value: _points(name, value, physics, folder)
        checks["watch"] = lambda name, value: _watched(name, value, physics)
        return Stop(**{name: checks[name](name, value) for name, value in entries.items() if value is not None})

    def given(self) -> dict[str, Any]:
        return {name: value for name in STOP_KEYS if (value := getattr(self, name)) is not None}

    def limits(self) -> dict[str, Any]:
        return {name: value for name, value in self.given().items() if name not in ("points", "watch")}

    @property
    def is_for_accuracy(self) -> bool:
        """Whether the run aims at an accuracy of temperatures, as it does with no limit at all."""
        return bool(self.accuracy or self.share or not self.limits())

    def effective(self, physics: Physics, method: Method, format_version: int) -> "Stop":
        """Return the limits that hold.

        If none is given, they are the default size and accuracy, or format 1's tolerance.
        """
        if self.limits():
            return self
        as_begun = format_version == 1 and self.points is None and self.watch is None
        tolerance = _FORMAT_1_TOLERANCE[physics.dim] if as_begun else None
        return replace(self, max_dofs=method.usual_max_dofs(physics), tolerance=tolerance)
