"""The frequency solver's solution as an `Answer`, which is how reports and probes see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatbem_kernels.discretisation.space import unweighted
from heatbem_kernels.fields.gradient import central_differences, element_at
from heatbem_kernels.fields.temperature import Temperatures, body_at
from heatbem_kernels.geometry.locate import on_surface
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array

from ..model.answer import OnSurface, Quantities
from ..model.model import Model
from ..model.scaling import Solid
from . import quantities
from .slabs import slab_breaks, switches_of
from .solution import StepSolution

_RATIO = 3.0  # from one of the `instants` after a jump to the next
_SKIN = 2e-3  # of an element's width: within it, differences would lose more digits than the boundary's values do


@dataclass(frozen=True)
class FrequencyAnswer:
    """`Answer` says what each member gives."""

    solution: StepSolution

    @property
    def model(self) -> Model:
        return self.solution.model

    @property
    def range(self) -> float:
        return self.solution.range

    @property
    def breaks(self) -> Array:
        return np.union1d(*switches_of(self.solution.responses.histories))[1:]

    @cached_property
    def instants(self) -> Array:
        return slab_breaks(self.solution.responses.histories, self.solution.band.shortest, _RATIO)[1:]

    @property
    def on_elements(self) -> Temperatures:
        return self.solution.stored

    def temperatures(self, times: Array, points: Array) -> Array:
        values = self.model.given(times, points)
        if (unknown := np.isnan(values)).any():
            values[unknown] = self.solution.at_points(times[unknown], points[unknown]).values
        return values

    def errors(self, times: Array, points: Array) -> Array:
        errors = np.zeros(len(times))
        if (unknown := np.isnan(self.model.given(times, points))).any():
            errors[unknown] = self.solution.bars_and_values_at(times[unknown], points[unknown])[0]
        return errors

    def fluxes(self, times: Array, points: Array) -> Array:
        found, bodies = np.empty(points.shape), body_at(self.solution.mesh.forest, points)
        for solid in (self.model.solids[body] for body in np.unique(bodies)):
            mine = bodies == solid.index
            slopes = self._gradient(solid, times[mine], solid.own(points[mine]))
            found[mine] = -solid.body.conductivity / self.model.length * solid.common(slopes)
        return found

    def _gradient(self, solid: Solid, times: Array, points: Array) -> Array:
        """Return the gradient at points of one body. Both are in its own coordinates."""
        solution, elements = self.solution, self.solution.mesh.by_body[solid.index]
        mesh = solution.mesh[elements].in_own_units()
        feet = on_surface(mesh.corners, points)
        nearest, depths = element_at(mesh, 0 * times, feet), np.linalg.norm(points - feet, axis=1)
        spread = np.sqrt(np.where(times > 0, times, np.inf) * solution.mesh.media.diffusivities[solid.index])
        widths = np.minimum(mesh.diameters[nearest], spread)
        found, deep = np.empty(points.shape), depths > _SKIN * widths
        if not deep.all():
            found[~deep] = self._on_boundary(elements.start + nearest[~deep], times[~deep], feet[~deep])
        if deep.any():
            steps = np.minimum(depths / 4, 0.01 * np.minimum(np.maximum(depths, widths), spread))[deep]
            steps = 2 ** np.ceil(np.log2(steps))  # so that many times share their points
            found[deep] = central_differences(
                lambda when, own: solution.at_points(when, solid.common(own)).values, times[deep], points[deep], steps
            )
        return found

    def _on_boundary(self, elements: Array, times: Array, feet: Array) -> Array:
        """Return the gradient on the boundary, from the flux along the normal and the slopes of u across it."""
        solution, space, corners = self.solution, self.solution.model.space, self.solution.mesh.own_corners[elements]
        rows, responses = (elements[:, None] * space.size + np.arange(space.size)).ravel(), solution.responses
        weights = responses.weights(times).repeat(space.size, axis=1)
        u, flux = (
            responses.at_each(responses.of(own[rows]), weights).values.reshape(len(times), -1)
            for own in (solution.unknowns.trace, solution.unknowns.flux)
        )
        flux, slopes = unweighted(solution.mesh[elements], space, flux), simplices.gradients(corners)
        values = space(np.einsum("nkd,nd->nk", slopes, feet - corners[:, 0]))
        along = np.einsum("nc,kcb,nb,nkd->nd", values, space.derivatives[1:], u, slopes, optimize=True)
        return (
            along + (values * flux).sum(axis=1, keepdims=True) * simplices.normals(corners)
        ) * solution.model.has_begun(times)[:, None]

    def heat_flows(self, times: Array) -> Array:
        return quantities.heat_flows(self.solution, times)

    def on_surface(self, groups: list[Array], times: Array, with_bars: bool) -> OnSurface:
        return quantities.on_surface(self.solution, groups, times, with_bars)

    def of_body(self, solid: Solid, times: Array, with_bars: bool) -> Quantities:
        return quantities.of_body(self.solution, solid, times, with_bars)

    def bounds_on_mean(self, solid: Solid, times: Array) -> Array:
        return quantities.bounds_on_mean(self.solution, solid, times)
