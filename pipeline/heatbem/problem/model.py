"""The problem without units, and with a baseline taken off the temperature, as one method sees it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels import cubature, simplices
from heatbem_kernels.arrays import Array
from heatbem_kernels.cubature import BoundaryFunction
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.space import Jumps, Shapes

from ..errors import InputError
from .loads import Load, boundary_function
from .options import Method
from .scaling import Scaled
from .start import Start

FOURIER_RANGE = (1e-9, 1e7)


@dataclass(frozen=True)
class Model(Scaled):
    method: Method

    @property
    def shapes(self) -> Shapes:
        return Shapes.of(self.physics.dim, self.method.p_t, self.method.p_x)

    @property
    def jumps(self) -> Jumps:
        """Jumps in time keep errors from acting backwards, and conserve heat. At degree one they double the size."""
        if self.method.refinement == "parabolic" or self.method.p_t == 1:
            return Jumps.NONE
        return Jumps.ALL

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
    def start(self) -> Start:
        return Start(self)

    @cached_property
    def loads(self) -> list[Load]:
        """φ = ∂U/∂n, where it is not zero."""
        factors = {"heat_flux": self.length / self.physics.conductivity, "normal_derivative": self.length}
        return [Load.of(self, entry.datum, entry.facets, factors[entry.kind]) for entry in self.physics.boundary]

    def projected_flux(self, mesh: Mesh, shapes: Shapes) -> tuple[Array, Array, Array, list[str]]:
        """As in a `Projection`, but with the names of the data that are unsure."""
        arrays, unsure = (np.zeros((len(mesh), *shapes.sizes)), np.zeros(len(mesh)), np.zeros(len(mesh))), []
        for load in self.loads:
            if len(mine := load.elements(mesh)):
                projection = cubature.project(load.function, mesh[mine], shapes)
                for whole, part in zip(arrays, projection[:3], strict=True):
                    whole[mine] = part
                unsure += [load.datum.name] * projection.unsure
        return *arrays, unsure

    @property
    def exact(self) -> BoundaryFunction | None:
        if self.physics.exact is None:
            return None
        # A temperature has no pulses as narrow as a flux may have.
        function = boundary_function(self, self.physics.exact, 1.0, -self.start.baseline)
        return function._replace(hidden=None, scan=cubature.Scan(0.05, 0.2, 50_000))

    def check(self) -> None:
        """Refuse, before any work, data that are not finite."""
        if not FOURIER_RANGE[0] <= self.end_time <= FOURIER_RANGE[1]:
            raise InputError(
                f"the Fourier number, diffusivity · end_time / size², is {self.end_time:.2g}; the limits are "
                f"{FOURIER_RANGE[0]:g} and {FOURIER_RANGE[1]:g}: check the units of end_time, material and scale"
            )
        self.start.check()
        times, points, facets = self.boundary_samples(20_000)
        times[:2, 0, 0] = self.end_time * np.array([1e-9, 1 - 1e-9])
        for load in self.loads:
            if (mine := np.isin(facets, load.facets)).any():
                load.function.evaluate(times[mine], points[mine], facets[mine])
        if self.exact:
            self.exact.evaluate(times, points, facets)
