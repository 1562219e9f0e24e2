"""The errors of one step's solution, on its elements and at points, in scaled times and places."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from heatbem_kernels import factors
from heatbem_kernels.adaptivity import estimators
from heatbem_kernels.adaptivity.corners import at_corners, least_exponent, shared_at_corners
from heatbem_kernels.adaptivity.forecast import Forecast, singular_ends
from heatbem_kernels.adaptivity.influence import fading, influence
from heatbem_kernels.checks.findings import Findings, grown
from heatbem_kernels.discretisation.exchange import Conditions
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import Shapes
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.geometry.surface import is_reentrant
from heatbem_kernels.numerics.arrays import Array, flags
from heatbem_kernels.volume.initial_potential import rough_tolerance

from ..model.facet_errors import facet_errors, ripples
from .aim import Aim, functions_of
from .scheme import SpaceTimeModel
from .solution import StepSolution
from .step_data import SpaceTimeJob


def missed_by_data(
    model: SpaceTimeModel, mesh: Mesh, shapes: Shapes, data: Conditions, largest: Conditions, span: float
) -> Array:
    """Return (element, 2): the temperature that projected data miss, in a solution of this range."""
    if not model.is_mixed:
        return estimators.missed_temperatures(mesh, shapes, data.flux, largest.flux)
    missed = estimators.missed_by_conditions(mesh, shapes, data, largest, model.zero)
    missed = missed[:, 0] + missed[:, 1] * (span + abs(data.ambient).max(axis=(1, 2)))[:, None]
    for body, heating in model.heatings.items():
        if heating.in_time and (mine := mesh.bodies == body).any():
            missed[mine, 0] += heating.source.missed(mesh[mine].in_own_units(), shapes)
    return missed


def finite_energy(model: SpaceTimeModel, mesh: Mesh) -> Array:
    """Return (element, 2): a weight for squared energies. Where two fixed temperatures meet, their sum is infinite."""
    return fading(mesh, 0 * mesh.durations, model.discontinuities.gaps(mesh)) ** 2


class EstimatedSolution(StepSolution):
    """A solution with its errors. They follow from what the step's tasks `estimates` have stored."""

    @staticmethod
    def estimated(job: SpaceTimeJob, base: str) -> "EstimatedSolution":
        """Return the solution of a step that has its indicators."""
        solution, known = EstimatedSolution(job, base), job.store.attributes(f"{base}/indicators")
        if "range" in known:
            solution.range = known["range"]
        return solution

    def coldest(self, error: float) -> float:
        """Return a temperature to which the solution surely falls, if the run has this `error` as a whole."""
        if self.model.method.formulation != "direct":
            return self._on_boundary[0] + float(self.local_errors.max()) + error
        on_boundary = self.temperature.u.min(axis=(1, 2)) + factors.SATURATION * self.local_errors.max(axis=1)
        return float(min([on_boundary.min(), *self._at_sources]) + error)

    def noise(self, points: tuple[Array, Array] | None) -> Array:
        """Return (place,): the error of the integrals. That of a hot spot fades as the spot does."""
        model = self.model
        of_sources = max((heating.source.noise for heating in model.heatings.values()), default=0.0)
        if points is None or all(start.survey.plain for start in model.starts):
            return np.full(len(points[0]) if points else 1, self._round_off + of_sources)
        own = self.temperature
        starting = tuple(replace(body.homogeneous, initial=body.initial) for body in own.equations)
        spread = abs(Temperatures(starting, self.mesh, 0 * own.u, 0 * own.flux)(*points))
        sizes = np.ptp([0, *self._on_boundary]) + max(start.survey.typical for start in model.starts)
        return model.noise_share * sizes + rough_tolerance(model.digits) * spread + of_sources

    @property
    def _round_off(self) -> float:
        """The error of the integrals and of the iteration.

        Steady potentials count from each body's own mean, so only the iteration's error grows with the level.
        """
        is_own, level = self.mesh.is_steady and not self.model.physics.exterior, max(np.abs(self._on_boundary))
        of_integrals = self.model.noise_share * max(self.range, level * (not is_own))
        if not self.model.conduction.is_linear:
            of_integrals *= self.temperature.ratios.max() / self.temperature.ratios.min()
        return max(of_integrals, factors.residual_share(self.model.digits) * level)

    def facet_errors(self, points: tuple[Array, Array] | None) -> Array:
        """Return (place,): the error that only more facets lower."""
        if not self.model.is_faceted:
            return np.zeros(len(points[0]) if points else 1)
        if points:
            return self._at_points(*points)[2]
        errors = facet_errors(self.model, self.temperature, self.range, None)
        if not self.has_reference:
            return errors
        excused = np.minimum(self.job.joined(self.base, "estimates", "difference"), self._ripples)
        return errors + factors.FLAT_SHARE * (excused * self.model.discontinuities.fading(self.mesh)[:, 0]).max()

    def _combined(self, of_mesh: Array, facets: Array, noise: Array) -> Array:
        """Return the bar that the errors of the mesh, of the facets and of the integrals make together."""
        power = factors.summing_power(self.model.is_tessellated)
        return (of_mesh**power + facets**power + noise**power) ** (1 / power)

    def left_for_mesh(self, whole: Array | float, facets: Array | float, noise: Array | float) -> Array:
        """Return the mesh's error that makes this `whole` bar with the errors of the facets and of the integrals."""
        power = factors.summing_power(self.model.is_tessellated)
        return np.maximum(whole**power - facets**power - noise**power, 0) ** (1 / power)

    @cached_property
    def _ripples(self) -> Array:
        return ripples(self.model, self.temperature, self.range)

    def _at_points(self, times: Array, points: Array) -> tuple[Array, Array, Array]:
        """Return the difference to the reference, the part of it that the facets' kinks may cause, and their error."""
        ratios = self.temperature.ratios_at(times, points)
        difference = abs(self._difference(times, points)) / ratios if self.has_reference else np.zeros(len(times))
        if not self.model.is_faceted:
            return difference, 0 * difference, 0 * difference
        facets = facet_errors(self.model, self.temperature, self.range, (times, points))
        excused = np.minimum(difference, factors.RIPPLE_OVER_ERROR * facets)
        if excused.any():
            excused = np.clip(difference - abs(self._difference_without_ripples(times, points)) / ratios, 0, excused)
        return difference, excused, self._combined(factors.KINK_SAFETY * excused, facets, 0 * facets)

    @cached_property
    def missed(self) -> Array:
        """(element, 2): the temperature that the projected data miss."""
        data, largest = self.data, self.job.conditions(partial(self.job.joined, self.base), "_error")
        missed = missed_by_data(self.model, self.mesh, self.equation.shapes, data, largest, self.range)
        if not self.model.conduction.is_linear:
            missed /= np.minimum(self.temperature.ratios[:, 0], 1)
        if (fixed := self._is_fixed).any():  # and that a continuous function must miss
            missed[fixed, 1] += abs(data.temperature - self.job.density(self.base, "reference"))[fixed].max(axis=(1, 2))
        return missed

    @cached_property
    def _misfits(self) -> Array:
        if not any(body.initial for body in self.equation.bodies):
            return np.zeros(len(self.mesh))
        bodies = self.temperature.bodies
        return np.concatenate([own.equation.starting_misfits(own.mesh, own.u - own.equation.level) for own in bodies])

    def _indicator(self, name: str) -> Array:
        """Return one of the estimates, less what no cut lowers.

        That is the ripple of facets, and the integrals' error in a defect.
        """
        values = self.job.joined(self.base, "estimates", name)
        if name not in ("tails", "means", "difference"):
            return values
        floor = np.full((len(values), 2), self._round_off * self.model.is_mixed)
        if self.model.is_faceted:
            floor[:, 1] += self._ripples
        return np.maximum(values - (floor if values.ndim == 2 else floor[:, 1]), 0)

    @cached_property
    def oscillation(self) -> Array:
        """The squared oscillation (element, 2): ¼ h ‖φ - φ_h‖², and h ‖U₀ - u_h(0)‖² on the faces at t = 0."""
        mesh, weights = self.mesh, np.outer(self.mesh.diameters, [0, 1])
        start = weights * (self._misfits * mesh.measures / mesh.durations)[:, None]
        if self.model.is_mixed:
            return (
                self.missed**2 * finite_energy(self.model, mesh) * mesh.measures[:, None] / estimators.widths(mesh)
                + start
            )
        if self.model.method.refinement == "anisotropic":
            blame = estimators.rough_directions(self.equation.shapes, self.temperature.flux) ** 2
            weights = estimators.widths(mesh) * blame / blame.sum(axis=1, keepdims=True)
        return weights * self.job.joined(self.base, "flux", "squared_error")[:, None] / 4 + start

    @property
    def energies(self) -> Array:
        """(element, 2): the directional indicators in the energy norm, with the oscillation."""
        return np.sqrt(self._indicator("directed_eta") + self.oscillation)

    @cached_property
    def forecast(self) -> Forecast:
        mesh, shapes = self.mesh, self.model.shapes
        if not self.has_reference:
            return Forecast.of_errors(self.local_errors)
        decay = self._indicator("decay")
        smoothness, jumps = estimators.smoothness(shapes, decay), self._jumps()
        singular = singular_ends(mesh, shapes, smoothness, self._indicator("lean"))
        tails, means = self._indicator("tails"), self._indicator("means")
        # Towards a singular end no degree gains much, and a wave's peaks are √2 times its root mean square.
        is_singular = np.outer(singular[:, 1:].any(axis=1), [False, True])
        unresolved = means * np.where(is_singular, np.sqrt(2), np.minimum(decay, 1))
        # Only a corner can be so sharp. Elsewhere, the iteration's error on a tiny element would pass for that.
        is_corner = np.outer((singular[:, 1:] & at_corners(mesh)).any(axis=1), [False, True])
        is_corner &= smoothness < factors.SHARP_SMOOTHNESS
        return Forecast(
            errors=self._saturation * tails,
            means=means,
            hidden=np.where(is_corner, (self._saturation - 1) * tails, unresolved),
            at_ends=shared_at_corners(mesh, means[:, 1], smoothness[:, 1]),
            at_start=jumps,
            lasting=estimators.slope_changes(self.data, self.temperature.u, jumps, self.model.zero),
            from_data=self.missed + np.outer(np.sqrt(self._misfits), [0, 2]),
            smoothness=smoothness,
            singular=singular,
            farthest=self._farthest,
            fading=factors.singular_fading(np.where(smoothness[:, 1] < factors.SHARP_SMOOTHNESS, self._exponent, 0.5)),
            bends=self.exchange.bends(self.temperature.u) / self.temperature.ratios.ravel(),
        )

    @property
    def _farthest(self) -> Array:
        """(element,): the distance beyond which a singular place's error fades no more.

        It is finite on the surfaces that exchange heat. All heat leaves there, so their errors move every point.
        """
        mesh, data = self.mesh, self.data
        is_outlet = (self._is_fixed | (data.convection + data.emissivity > 0).any(axis=(1, 2))) & (mesh.twins < 0)
        width = (mesh.measures @ is_outlet / mesh.breaks[-1]) ** (1 / (mesh.dim - 1))
        return np.where(is_outlet, factors.OUTLET_DISTANCE * width, np.inf)

    @property
    def _saturation(self) -> Array:
        """(element, 2): the error over the difference to the reference, which is all of it where degrees decay fast."""
        decay = self._indicator("decay")
        # Where conditions change, a corner may be as sharp as r^(1/4), and one more degree gains little there.
        is_sharp = estimators.smoothness(self.model.shapes, decay) < factors.SHARP_SMOOTHNESS
        is_sharp &= [False, self.model.is_mixed]
        return (1 + np.minimum(decay, 1)) * np.where(is_sharp & (self.mesh.dim == 2), factors.SHARP_SAFETY, 1)

    def _jumps(self) -> Array:
        u, first = self.job.density(self.base), self.mesh.cell == 0
        if not self.model.jumps or self.mesh.is_steady:
            return np.zeros(len(u))
        inherited = factors.SATURATION * self.job.joined(self.base, "estimates", "difference")
        jumps, starts = estimators.jumps_at_start(self.mesh, self.model.shapes, u, inherited), []
        for own, mine in zip(self.temperature.bodies, self.mesh.by_body, strict=True):
            start = abs(own.u[first[mine], 0] - own.equation.level)
            if own.equation.initial:  # as far as the error is not one in space
                start = abs(
                    own.u[first[mine], 0] - own.equation.level - own.equation.projected_start(own.mesh).values[:, 0]
                )
                start = np.maximum(start - 2 * self._indicator("tails")[mine][first[mine], 1:], 0)
            starts.append(start.max(axis=1))
        jumps[first] = np.concatenate(starts) * ~self.model.discontinuities.abrupt[self.mesh.facets[first]]
        return jumps * ~self._is_fixed  # a given temperature may well jump

    @cached_property
    def local_errors(self) -> Array:
        """(element, 2): the largest error on each element, as far as each direction is to blame."""
        if not self.has_reference:
            eta = np.sqrt(self._indicator("squared_eta") + np.add(*self.oscillation.T))
            return np.outer(estimators.from_residuals(self.mesh, eta), [1, 1])
        forecast = self.forecast
        blame = (forecast.errors + 1e-300) / (forecast.errors.max(axis=1, keepdims=True) + 1e-300)
        errors = self._indicator("difference")[:, None] * blame * self._saturation
        return np.maximum(errors, np.outer(forecast.at_start, [factors.JUMP_SHARE, 0])) + forecast.from_data

    @cached_property
    def _difference(self) -> Temperatures:
        return self.best.less(self.temperature)

    @cached_property
    def _difference_without_ripples(self) -> Temperatures:
        """The difference with its mean along each curved element, since the ripple of a facet has no mean."""
        whole, weights = self._difference, self.equation.shapes.space.mass.sum(axis=0)[:, None]
        is_curved = (self._ripples > 0)[:, None, None]
        u, flux = (np.where(is_curved, values @ weights, values) for values in (whole.u, whole.flux))
        return replace(whole, u=u, flux=flux)

    @cached_property
    def findings(self) -> Findings | None:
        """The findings of the independent check, if the step has had it."""
        if not self.job.store.exists(path := f"{self.base}/check"):
            return None
        return Findings(**self.job.read(path, *Findings._fields))

    def errors_at(self, times: Array, points: Array) -> Array:
        """Return the error bars of `temperatures_at`. A fixed temperature has no error."""
        errors = np.zeros(len(times))
        if (unknown := np.isnan(self.model.given(times, points))).any():
            errors[unknown] = self.bars_at(times[unknown], points[unknown])
        return errors

    def bars_at(self, times: Array, points: Array) -> Array:
        """Return the error bars of the representation formula: the estimates, grown by what the check finds."""
        errors = self._estimates_at(times, points)
        return grown(errors, self.findings.at(self.temperature, times, points)) if self.findings else errors

    @cached_property
    def _is_held(self) -> Array:
        """(facet,): whether its temperature is fixed, or as good as fixed by a strong exchange."""
        hottest, mesh = self.model.zero + self._on_boundary[1], self.mesh
        slopes = (self.data.convection + 4 * self.data.emissivity * hottest**3).max(axis=(1, 2))
        is_free = ~self._is_fixed & (slopes * mesh.diameters < factors.HOLDING_BIOT)
        return ~flags(mesh.facets[is_free], len(mesh.media.body))

    @cached_property
    def _exponent(self) -> float:
        """The α of the sharpest place at which the temperature is like r^α, but at most ½."""
        return least_exponent(self.model.surface, self.mesh, self._is_held) if self.model.is_mixed else 0.5

    @property
    def _sharpness(self) -> float:
        """The factor by which the sharpest corner enlarges the errors at points."""
        return factors.corner_safety(self._exponent)

    @cached_property
    def point_safety(self) -> float:
        """The error of a temperature over its difference to the reference, as far as singular places cause both."""
        if not self.model.is_mixed:
            return factors.POINT_SAFETY[False]
        is_held = self._is_held[(surface := self.model.surface).facet]
        ends = np.intersect1d(surface.simplices[is_held], surface.simplices[~is_held])
        return self._sharpness * factors.POINT_SAFETY[len(ends) > 0 or self.mesh.media.several or is_reentrant(surface)]

    def _estimates_at(self, times: Array, points: Array) -> Array:
        """Return the estimated errors at points.

        The difference to the reference may vanish at a point by chance, so the errors nearby count too.
        """
        nearby = influence(self.mesh, self.forecast, functions_of(self.model), times, points)
        strongest = np.maximum(nearby.strongest, nearby.together)
        strongest *= 1 if self.mesh.media.several else factors.NEARBY_SHARE
        errors = self._sharpness * np.maximum(factors.HIDDEN_SAFETY * nearby.hidden, strongest)
        whole, excused, facets = self._at_points(times, points)
        difference = whole - excused
        if self.has_reference:
            errors = np.maximum(errors + factors.SATURATION * difference, self.point_safety * difference)
        else:  # nothing tells what arrives from afar
            errors = np.maximum(errors, np.sqrt(np.average(self.local_errors[:, 0] ** 2, weights=self.mesh.measures)))
        return np.maximum(self._combined(errors, facets, self.noise((times, points))), factors.SATURATION * whole)

    def missed_at(self, times: Array, points: Array) -> Array:
        """Return the part of those errors that is made by what the projected data miss."""
        of_data = self.forecast.scaled(np.zeros((1, 2)))
        return influence(self.mesh, of_data, functions_of(self.model), times, points).hidden

    def errors_for(self, aim: Aim) -> Array:
        """Return (place,): the estimates at each of its points, or the largest anywhere."""
        if aim.points is not None:
            return self._estimates_at(*aim.points) * np.isnan(self.model.given(*aim.points))
        errors = self.local_errors * aim.spared.fading(self.mesh)
        return self._combined(errors.max()[None], self.facet_errors(None), self.noise(None))
