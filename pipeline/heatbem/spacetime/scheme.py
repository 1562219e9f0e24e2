"""A model as the space-time solver discretises it: which equation, which polynomials, and how many digits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels import factors
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import Jumps, Shapes, continuous_space
from heatbem_kernels.formulations.equation import Equation
from heatbem_kernels.formulations.mixed import Form, MixedEquation
from heatbem_kernels.geometry.media import closed_surfaces
from heatbem_kernels.geometry.rays import deepest_bore
from heatbem_kernels.numerics import simplices
from heatbem_kernels.volume.initial_potential import volume_digits

from ..model.model import Model
from ..problem.options import Method

_DEEPEST_BORE = 30  # times its width


@dataclass(frozen=True)
class SpaceTimeModel(Model):
    """A model with the user's options for the space-time solver, and all that follows from both."""

    method: Method

    @property
    def is_tessellated(self) -> bool:
        return self.method.simplify

    @property
    def solver(self) -> str:
        return self.method.solver

    @property
    def degree(self) -> int:
        return self.method.p_x

    @property
    def is_mixed(self) -> bool:
        """Whether its equation is another than the paper's."""
        return self.physics.is_mixed or self.method.second_kind

    @cached_property
    def form(self) -> Form:
        """The form in which a mixed problem is solved. In the plane, the coercive form is cheap enough.

        W is blind to the mean temperature of a cavity or an exterior, and nearly so to that of a deep bore.
        """
        if self.method.second_kind:
            return Form.SECOND
        if self.physics.dim == 2 or self.physics.exterior or not self.physics.only_exchanges:
            return Form.BOTH
        closed = closed_surfaces(self.surface.simplices, 0 * self.surface.facet)
        has_cavity = np.bincount(closed, simplices.cone_volumes(self.surface.corners)).min() < 0
        is_only_drawn = self.method.simplify and not self.drawn  # no step solves on that
        return Form.BOTH if has_cavity or is_only_drawn or self._bore > _DEEPEST_BORE else Form.FIRST

    @cached_property
    def _bore(self) -> float:
        return deepest_bore(self.surface)

    @property
    def noise_share(self) -> float:
        """The error of the integrals and of the compression, as a share of the temperature range."""
        blindness = (self._bore / factors.BLIND_BORE) ** 2 if self.is_mixed and self.form == Form.FIRST else 0
        surfaces = [own.solid.own_surface.corners for own, _ in self.distributions]
        digits = min((volume_digits(own, self.method.digits) for own in surfaces), default=self.method.digits)
        return max(factors.noise_share(digits), factors.noise_share(self.method.digits) * blindness)

    @property
    def has_unknown_flux(self) -> bool:
        return self.is_mixed and self.form == Form.BOTH

    @property
    def shapes(self) -> Shapes:
        return Shapes.of(self.physics.dim, 0 if self.physics.steady else self.method.p_t, self.method.p_x)

    @property
    def jumps(self) -> Jumps:
        """Jumps in time keep errors from acting backwards, and conserve heat. At degree one they double the size."""
        is_continuous = self.method.refinement == "parabolic" or self.method.p_t == 1
        return Jumps.NONE if is_continuous and not self.is_mixed else Jumps.ALL

    @cached_property
    def digits(self) -> float:
        """The digits of the integrals.

        In a slender body, the heat stored is a small difference between the two sides.
        """
        surfaces = [solid.own_surface for solid in self.solids if not solid.exterior]
        walls = [surface.corners - surface.vertices.min(axis=0) for surface in surfaces]
        if self.method.refinement == "parabolic" or not walls or self.physics.dim == 3:
            return self.method.digits
        slenderness = max(
            own.max() * simplices.measures(own).sum() / simplices.cone_volumes(own).sum() for own in walls
        )
        return min(self.method.digits + max(round(np.log10(slenderness / 30) * 2) / 2, 0), 10)

    def equation(self, shapes: Shapes) -> Equation | MixedEquation:
        direct, sources = self.method.formulation == "direct", {body: own.source for body, own in self.heatings.items()}
        bodies = tuple(
            Equation(
                shapes, direct, start.state, self.digits, self.jumps, start.level, sources.get(body), start.transform
            )
            for body, start in enumerate(self.starts)
        )
        if not self.is_mixed:
            return bodies[0]
        return MixedEquation(bodies, self.flagged("temperature"), self.is_open_ended, self.zero, self.form, self.laws)

    def unknowns(self, mesh: Mesh) -> int:
        return self.equation(self.shapes).unknowns(continuous_space(mesh, self.shapes, self.jumps))

    def has_at_most(self, unknowns: float, mesh: Mesh) -> bool:
        """Return whether a mesh has at most so many unknowns. Its space is built only if that is in doubt."""
        values = len(mesh) * int(np.prod(self.shapes.sizes)) * (1 + self.has_unknown_flux)
        return values <= unknowns or self.unknowns(mesh) <= unknowns
