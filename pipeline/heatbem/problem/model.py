"""The problem without units, and with a baseline taken off the temperature, as one method sees it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heatbem_kernels import cubature, simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.conditions import Conditions
from heatbem_kernels.cubature import BoundaryFunction
from heatbem_kernels.equation import Equation
from heatbem_kernels.geometry.locate import touched
from heatbem_kernels.geometry.rounds import within
from heatbem_kernels.geometry.surface import regions
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.mixed import MixedEquation
from heatbem_kernels.space import Jumps, Shapes, continuous_space

from .data import Absent
from .jumps import Discontinuities, discontinuities
from .loads import Load, boundary_function
from .options import Method
from .physics import ABSOLUTE_ZERO
from .scaling import Scaled
from .start import Start

_ON_SURFACE = 2e-9  # `located` moves a point of the surface less than this


class Projected(NamedTuple):
    data: Conditions
    squared_errors: Conditions  # (element,) each
    largest_errors: Conditions
    unsure: list[str]  # the names of the data that may hide more than was found


@dataclass(frozen=True)
class Model(Scaled):
    method: Method
    recorded_baseline: float | None = None

    def faceted(self, sides: int) -> "Model":
        """With so many sides around each circle and sphere. Its scaled units are its own."""
        if sides == self.physics.geometry.sides:
            return self
        if sides not in self._faceted:
            self._faceted[sides] = Model(self.physics.faceted(sides), self.method, self.baseline)
        return self._faceted[sides]

    @cached_property
    def _faceted(self) -> dict[int, "Model"]:
        return {}

    @property
    def shapes(self) -> Shapes:
        return Shapes.of(self.physics.dim, 0 if self.physics.steady else self.method.p_t, self.method.p_x)

    @property
    def jumps(self) -> Jumps:
        """Jumps in time keep errors from acting backwards, and conserve heat. At degree one they double the size."""
        is_continuous = self.method.refinement == "parabolic" or self.method.p_t == 1
        return Jumps.NONE if is_continuous and not self.physics.is_mixed else Jumps.ALL

    @cached_property
    def digits(self) -> float:
        """Of the integrals. In a slender body, the heat stored is a small difference between the two sides."""
        if self.method.refinement == "parabolic" or self.physics.exterior or self.physics.dim == 3:
            return self.method.digits
        slenderness = (
            simplices.measures(self.surface.corners).sum() / simplices.cone_volumes(self.surface.corners).sum()
        )
        return min(self.method.digits + max(round(np.log10(slenderness / 30) * 2) / 2, 0), 10)

    @cached_property
    def baseline(self) -> float:
        """One value of the starting temperature, or of one that a steady state is tied to."""
        physics, corner = self.physics, within(self.physics.geometry.rounds, self.physics.surface.vertices[:1])
        if self.recorded_baseline is not None:
            return self.recorded_baseline
        for key in ("temperature", "ambient") if physics.steady and not self._far_is_initial else ():
            for entry in (entry for entry in physics.boundary if key in entry.data):
                return float(entry.data[key](*self.arguments(*self.boundary_samples(1, entry.facets))).ravel()[0])
        return float(physics.initial(0.0, corner).ravel()[0])

    @cached_property
    def regions(self) -> Array:
        return regions(self.surface)

    def flagged(self, *keys: str) -> Array:
        """(facet,): whether it has one of these keys."""
        flags = np.zeros(self.surface.facet.max() + 1, bool)
        for entry in self.physics.boundary:
            flags[entry.facets] = any(key in entry.data for key in keys)
        return flags

    @property
    def _far_is_initial(self) -> bool:
        """In the plane, a steady state that is tied to any temperature takes the far one with it."""
        is_tied = self.flagged("temperature", "ambient")[self.regions < 0].any()
        return self.physics.exterior and not (self.physics.steady and self.physics.dim == 2 and is_tied)

    @cached_property
    def start(self) -> Start:
        return Start(self, self.baseline)

    @cached_property
    def loads(self) -> list[Load]:
        entries = self.physics.boundary
        return [Load.of(self, *datum, entry.facets, self.baseline) for entry in entries for datum in entry.data.items()]

    @property
    def exchange_keys(self) -> list[str]:
        """The kinds of data that it has besides the flux."""
        return sorted({load.key for load in self.loads} - {"flux"})

    @cached_property
    def discontinuities(self) -> Discontinuities:
        return discontinuities(self, self.start, [load for load in self.loads if load.key == "temperature"])

    def given(self, times: Array, points: Array) -> Array:
        """At points that `located` gave: the fixed temperature that each lies on, or else NaN."""
        values, corners = np.full(len(times), np.nan), self.surface.corners
        for load in self.loads:
            if load.key == "temperature" and not isinstance(load.datum.source, Absent):
                mine = np.flatnonzero(np.isin(self.surface.facet, load.facets))
                point, simplex, feet = touched(corners[mine], points, _ON_SURFACE)
                # Just before the instant, as everywhere: elements hold their end, and not their start.
                at = (times[point] * (1 - 1e-14))[:, None, None], feet[:, None, None], self.surface.facet[mine[simplex]]
                later = times[point] > 0
                if later.any():
                    values[point[later]] = load.function.evaluate(*(array[later] for array in at)).ravel()
        return values

    @property
    def zero(self) -> float:
        """The absolute temperature of the baseline, if that matters."""
        return self.baseline - ABSOLUTE_ZERO[self.physics.temperature_unit or "K"]

    def equation(self, shapes: Shapes) -> Equation:
        common = shapes, self.method.formulation == "direct", self.start.state, self.digits, self.jumps
        if not self.physics.is_mixed:
            return Equation(*common)
        fixed, open_ended = self.flagged("temperature"), self.physics.exterior and not self._far_is_initial
        floating = np.where(np.isin(self.regions, self.regions[fixed]), -1, self.regions)
        return MixedEquation(*common, fixed=fixed, floating=floating, open_ended=open_ended, zero=self.zero)

    def unknowns(self, mesh: Mesh) -> int:
        return self.equation(self.shapes).unknowns(continuous_space(mesh, self.shapes, self.jumps))

    def has_at_most(self, unknowns: float, mesh: Mesh) -> bool:
        """The space is built only if that is in doubt."""
        values = len(mesh) * int(np.prod(self.shapes.sizes)) * (1 + self.physics.is_mixed)
        return values <= unknowns or self.unknowns(mesh) <= unknowns

    def projected(self, mesh: Mesh, shapes: Shapes) -> Projected:
        forms = (len(mesh), *shapes.sizes), len(mesh), len(mesh)
        arrays, unsure = [Conditions(*(np.zeros(form) for _ in Conditions._fields)) for form in forms], []
        for load in self.loads:
            if len(mine := load.elements(mesh)):
                projection = cubature.project(load.function, mesh[mine], shapes)
                for whole, part in zip(arrays, projection[:3], strict=True):
                    getattr(whole, load.key)[mine] = part
                unsure += [load.datum.name] * projection.unsure
        return Projected(arrays[0], arrays[1], arrays[2], unsure)

    @property
    def exact(self) -> BoundaryFunction | None:
        if self.physics.exact is None:
            return None
        # A temperature has no pulses as narrow as a flux may have.
        function = boundary_function(self, self.physics.exact, None, -self.baseline)
        return function._replace(hidden=None, scan=cubature.Scan(0.05, 0.2, 50_000))
