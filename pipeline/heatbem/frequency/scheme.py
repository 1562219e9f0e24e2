"""A model as the frequency solver discretises it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels import factors
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import Jumps, Shapes
from heatbem_kernels.formulations.equation import Equation
from heatbem_kernels.geometry.media import closed_surfaces
from heatbem_kernels.geometry.rays import deepest_bore
from heatbem_kernels.geometry.strips import Plane
from heatbem_kernels.laplace.hierarchy import Hierarchical, hierarchical
from heatbem_kernels.laplace.unknowns import Roles
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.initial_potential import volume_digits

from ..model.model import Model
from ..problem.options import Method
from .histories import Separated
from .planes import jump_planes


@dataclass(frozen=True)
class FrequencyModel(Model):
    """A model with the user's options for the frequency solver, and all that follows from both."""

    method: Method

    @property
    def is_tessellated(self) -> bool:
        return self.method.simplify

    @property
    def digits(self) -> float:
        return self.method.digits

    @property
    def solver(self) -> str:
        return self.method.solver

    @property
    def degree(self) -> int:
        return self.method.p_x

    @property
    def space(self) -> Hierarchical:
        return hierarchical(self.physics.dim - 1, self.degree)

    @property
    def noise_share(self) -> float:
        """The error of the integrals and of the way back to time, as a share of the temperature."""
        surfaces = [own.solid.own_surface.corners for own, _ in self.distributions]
        return factors.noise_share(min((volume_digits(own, self.digits) for own in surfaces), default=self.digits))

    @cached_property
    def separated(self) -> Separated:
        return Separated(self)

    @cached_property
    def jump_planes(self) -> list[Plane]:
        return jump_planes(self) if self.physics.dim == 3 else []

    @cached_property
    def _guarded(self) -> Array:
        """(body,): whether W all but misses a mode there, as around an exterior, a cavity or a deep bore."""
        return np.array(
            [
                self.physics.dim == 2
                or solid.exterior
                or closed_surfaces(solid.surface.simplices).any()
                or deepest_bore(solid.own_surface) > factors.BLIND_BORE
                for solid in self.solids
            ]
        )

    def roles(self, mesh: Mesh) -> Roles:
        fixed, nonlinear = self.flagged("temperature")[mesh.facets], self.nonlinear[mesh.facets]
        return Roles(fixed, nonlinear, self._guarded[mesh.bodies], self.is_open_ended)

    def shapes(self, p_t: int) -> Shapes:
        """Return the nodal polynomials with this degree in time, unless the state is steady."""
        return Shapes.of(self.physics.dim, 0 if self.physics.steady else p_t, self.degree)

    def equations(self, shapes: Shapes) -> tuple[Equation, ...]:
        """Return what the representation formula in time needs to know of each body."""
        sources = {body: heating.source for body, heating in self.heatings.items()}
        return tuple(
            Equation(shapes, True, None, self.digits, Jumps.ALL, start.level, sources.get(body))
            for body, start in enumerate(self.starts)
        )
