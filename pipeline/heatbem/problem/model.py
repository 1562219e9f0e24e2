"""The problem without units: they are removed here on the way in, and restored here on the way out.

The geometry gets size one, the diffusivity becomes one, and a baseline is taken off the temperature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.cubature import BoundaryFunction, Scan
from heatbem_kernels.geometry.locate import contains, settle
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.space import Jumps, Shapes

from ..errors import InputError
from .data import Datum, Table
from .definition import Physics
from .expressions import Expression
from .options import Method

FOURIER_RANGE = (1e-9, 1e7)


@dataclass(frozen=True)
class Model:
    physics: Physics
    method: Method

    @cached_property
    def origin(self) -> Array:
        return self.physics.surface.vertices.min(axis=0)

    @cached_property
    def length(self) -> float:
        return self.physics.surface.size

    @property
    def time_unit(self) -> float:
        return self.length**2 / self.physics.diffusivity

    @property
    def end_time(self) -> float:
        return self.physics.end_time / self.time_unit

    @property
    def energy_unit(self) -> float:
        """Of the estimators and the energy norm."""
        return float(self.length ** (self.physics.dim / 2))

    @property
    def l2_unit(self) -> float:
        return float(np.sqrt(self.length ** (self.physics.dim - 1) * self.time_unit))

    def scaled(self, points: Array) -> Array:
        return (points - self.origin) / self.length

    def unscaled(self, points: Array) -> Array:
        return self.origin + self.length * points

    @cached_property
    def surface(self) -> Surface:
        return self.physics.surface._replace(vertices=self.scaled(self.physics.surface.vertices))

    @property
    def shapes(self) -> Shapes:
        return Shapes.of(self.physics.dim, self.method.p_t, self.method.p_x)

    @property
    def jumps(self) -> Jumps:
        """Jumps in time keep errors from acting backwards, and conserve heat. At degree one they double the size."""
        if self.method.refinement == "parabolic" or self.method.p_t == 1:
            return Jumps.NONE
        return Jumps.LATER if self.physics.initial.variables else Jumps.ALL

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
        """One value of the starting temperature. If that is constant, nothing else is left of it."""
        return float(self.physics.initial(0.0, self.physics.surface.vertices[:1]).ravel()[0])

    def initial(self, points: Array) -> Array:
        values = self.physics.initial(0.0, self.unscaled(points)) - self.baseline
        return np.broadcast_to(values, points.shape[:-1])

    def inner_samples(self, count: int) -> Array:
        """Evenly scattered points of the solved region near the body, and of its boundary."""
        box = self.surface.vertices.max(axis=0)
        points = _scattered(count, self.physics.dim) * (box + 2 * self.physics.exterior) - self.physics.exterior
        points = points[: max(2_000_000 // len(self.surface.facet), 20)]
        inside = contains(self.surface.corners, self.physics.exterior, points)
        return np.concatenate([points[inside], self.surface.vertices, self.boundary_samples(count)[1][:, 0, 0]])

    def boundary_samples(self, count: int) -> tuple[Array, Array, Array]:
        """Evenly scattered times, points and their facets, shaped for a `BoundaryFunction`."""
        scattered, simplex = _scattered(count, self.physics.dim), np.arange(count) % len(self.surface.facet)
        nodes = scattered[:, 1:]
        nodes = np.where(nodes.sum(axis=1, keepdims=True) > 1, 1 - nodes, nodes)
        points = simplices.place(self.surface.corners[simplex], nodes[:, None])[:, None]
        return self.end_time * scattered[:, :1, None], points, self.surface.facet[simplex]

    @cached_property
    def initial_range(self) -> tuple[float, float]:
        values = self.initial(self.inner_samples(20_000)) if self.physics.initial.variables else np.zeros(1)
        return float(values.min()), float(values.max())

    @cached_property
    def initial_jumps(self) -> bool:
        """Whether the starting temperature jumps on the boundary, as halving many steps along it shows."""
        if not self.physics.initial.variables:
            return False
        points, count = (
            self.boundary_samples(max(4000, 2 * len(self.surface.facet)))[1][:, 0, 0],
            len(self.surface.facet),
        )
        a, b = points[:-count], points[count:]  # on the same simplex
        for _ in range(30):
            ends, middle = self.initial(np.array([a, b])), self.initial((a + b) / 2)
            in_first = (abs(middle - ends[0]) > abs(middle - ends[1]))[:, None]
            a, b = np.where(in_first, a, (a + b) / 2), np.where(in_first, (a + b) / 2, b)
        return bool(abs(self.initial(a) - self.initial(b)).max() > 1e-5 * np.ptp(self.initial_range))

    @cached_property
    def _facet_normals(self) -> Array:
        normals = np.zeros((self.surface.facet.max() + 1, self.physics.dim))
        normals[self.surface.facet] = simplices.normals(self.surface.corners)
        return normals

    def on_boundary(self, datum: Datum, times: Array, points: Array, facets: Array) -> Array:
        """A datum in the user's units, at scaled times and points."""
        return datum(times * self.time_unit, self.unscaled(points), self._facet_normals[facets][:, None, None])

    def _flux(self, times: Array, points: Array, facets: Array) -> Array:
        values = np.zeros((len(facets), times.shape[1], points.shape[2]))
        for condition in self.physics.boundary:
            mine, factor = np.isin(facets, condition.facets), self.length
            factor /= self.physics.conductivity if condition.kind == "heat_flux" else 1
            if mine.all():
                return factor * self.on_boundary(condition.datum, times, points, facets)
            if mine.any():
                values[mine] = factor * self.on_boundary(condition.datum, times[mine], points[mine], facets[mine])
        return values

    @property
    def flux(self) -> BoundaryFunction:
        """φ = ∂U/∂n."""
        data = [condition.datum for condition in self.physics.boundary]
        variables = {name for datum in data for name in datum.variables}
        gaps = [np.diff(np.unique(datum.source.series[:, 0])) for datum in data if isinstance(datum.source, Table)]
        shortest = min([1e-3, *(gap.min() / self.physics.end_time for gap in gaps)])
        scan = Scan(max(shortest, 1e-6), 1e-2, 5_000_000)
        if all(isinstance(datum.source, Expression) and datum.source.is_gentle for datum in data):
            scan = Scan(6e-3, 6e-2, 300_000)
        return BoundaryFunction(self._flux, scan, "t" in variables, bool(variables & set("xyz")))

    @property
    def exact(self) -> BoundaryFunction | None:
        datum = self.physics.exact
        if datum is None:
            return None
        # A temperature has no pulses as narrow as a flux may have.
        return BoundaryFunction(lambda *at: self.on_boundary(datum, *at) - self.baseline, Scan(0.05, 0.2, 50_000))

    def located(self, times: Array, points: Array) -> tuple[Array, Array, Array]:
        """Which of the user's times and points are in the domain; and those, scaled and moved off the boundary."""
        times, points, corners = times / self.time_unit, self.scaled(points), self.surface.corners
        valid = np.flatnonzero((times >= 0) & (times <= self.end_time * (1 + 1e-9)) & (abs(points) < 1e9).all(axis=1))
        if len(valid) == 0:
            return valid, times[valid], points[valid]
        # Far from the origin, coordinates cannot name a boundary point more exactly than this.
        tolerance = 1e-10 + 4e-16 * abs(self.origin).max() / self.length
        points, touching = settle(corners, points[valid], tolerance)
        inside = touching | contains(corners, self.physics.exterior, points)
        return valid[inside], np.minimum(times[valid[inside]], self.end_time * (1 - 1e-14)), points[inside]

    def check(self) -> None:
        """Refuse, before any work, data that are not finite."""
        if not FOURIER_RANGE[0] <= self.end_time <= FOURIER_RANGE[1]:
            raise InputError(
                f"the Fourier number, diffusivity · end_time / size², is {self.end_time:.2g}; the limits are "
                f"{FOURIER_RANGE[0]:g} and {FOURIER_RANGE[1]:g}: check the units of end_time, material and scale"
            )
        self.initial(self.inner_samples(20_000 if self.physics.initial.variables else 1))
        times, points, facets = self.boundary_samples(20_000)
        times[:2, 0, 0] = self.end_time * np.array([1e-9, 1 - 1e-9])
        for function in (self.flux, self.exact):
            if function:
                function.evaluate(times, points, facets)


def _scattered(count: int, dim: int) -> Array:
    """A low-discrepancy sequence in the unit cube."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5][:dim])) % 1
