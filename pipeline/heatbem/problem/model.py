"""The problem without units: they are removed here on the way in, and restored here on the way out.

The geometry gets size one, the diffusivity becomes one, and a baseline is taken off the temperature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels import simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.cubature import BoundaryFunction, Scan
from heatbem_kernels.geometry import meshing
from heatbem_kernels.geometry.locate import contains
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.space import Shapes

from ..errors import InputError
from .data import Datum, Table
from .definition import Physics
from .expressions import Expression
from .options import Method

MAX_INITIAL_ELEMENTS = 1_000_000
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
    def initial_variation(self) -> float:
        return float(np.ptp(self.initial(self.inner_samples(20_000)))) if self.physics.initial.variables else 0.0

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

    def initial_sizes(self) -> tuple[float, int]:
        """The first mesh's h_x and its number of time slabs."""
        method, dim = self.method, self.physics.dim
        if not FOURIER_RANGE[0] <= self.end_time <= FOURIER_RANGE[1]:
            raise InputError(
                f"the Fourier number, diffusivity · end_time / size², is {self.end_time:.2g}; the limits are "
                f"{FOURIER_RANGE[0]:g} and {FOURIER_RANGE[1]:g}: check the units of end_time, material and scale"
            )
        given, per_element = (
            method.h_x and method.h_x / self.length,
            method.p_t * method.p_x ** (dim - 1) / (dim - 1),
        )
        h_x, h_t = meshing.default_sizes(self.surface, self.end_time, self.physics.exterior, given, per_element)
        slabs = int(meshing.parts(self.end_time, method.h_t / self.time_unit if method.h_t else h_t))
        if (elements := slabs * meshing.estimated_simplices(self.surface, h_x)) > MAX_INITIAL_ELEMENTS:
            raise InputError(
                f"method: the initial mesh would have about {elements:.3g} elements; the limit is "
                f"{MAX_INITIAL_ELEMENTS:,}: choose a larger h_x or h_t, and let refinement do the rest"
            )
        return h_x, slabs

    def initial_mesh(self) -> Mesh:
        h_x, slabs = self.initial_sizes()
        return Mesh.tensor(*meshing.subdivided(self.surface, h_x), self.end_time, slabs)

    def check(self) -> None:
        """Refuse, before any work, a first mesh past the limit and data that are not finite."""
        self.initial_sizes()
        self.initial(self.inner_samples(20_000 if self.physics.initial.variables else 1))
        times, points, facets = self.boundary_samples(20_000)
        times[:2, 0, 0] = self.end_time * np.array([1e-9, 1 - 1e-9])
        for function in (self.flux, self.exact):
            if function:
                function.evaluate(times, points, facets)


def _scattered(count: int, dim: int) -> Array:
    """A low-discrepancy sequence in the unit cube."""
    return np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 5][:dim])) % 1
