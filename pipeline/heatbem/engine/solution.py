"""One step's solution and its errors, in scaled times and places."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heatbem_kernels import estimators
from heatbem_kernels.arrays import Array
from heatbem_kernels.conditions import Conditions
from heatbem_kernels.equation import Temperature
from heatbem_kernels.forecast import Forecast, singular_ends
from heatbem_kernels.initial.potential import rough_tolerance
from heatbem_kernels.mesh import Mesh
from heatbem_kernels.mixed import MixedEquation
from heatbem_kernels.space import Jumps, Shapes

from ..problem.jumps import Discontinuities
from ..problem.model import Model
from . import faceting
from .job import Job


def noise_share(model: Model) -> float:
    """The error of the integrals and of the compression, as a share of the temperature range."""
    return float(10 ** (0.5 - model.method.digits))


def missed_by_data(
    model: Model, mesh: Mesh, shapes: Shapes, data: Conditions, largest: Conditions, span: float
) -> Array:
    """(element, 2): the temperature that projected data miss, in a solution of this range."""
    if not model.physics.is_mixed:
        return estimators.missed_temperatures(mesh, shapes, data.flux, largest.flux)
    missed = estimators.missed_by_conditions(mesh, shapes, data, largest, model.zero)
    return missed[:, 0] + missed[:, 1] * (span + abs(data.ambient).max(axis=(1, 2)))[:, None]


class Aim(NamedTuple):
    """Where the accuracy is asked."""

    points: tuple[Array, Array] | None  # times and places; None for everywhere,
    spared: Discontinuities | None  # but just after and around these
    jumps: Jumps

    @staticmethod
    def of(job: Job, step: int) -> "Aim":
        model, points = job.model, job.goal(step).read_points(job.read)
        if points is None:
            return Aim(None, model.discontinuities, model.jumps)
        _, times, places = model.located(points[:, 0], points[:, 1:])
        unknown = np.isnan(model.given(times, places))
        return Aim((times[unknown], places[unknown]) if unknown.any() else (times, places), None, model.jumps)

    def excess(self, mesh: Mesh, forecast: Forecast, allowances: Array) -> Array:
        """(element, 2): the error that each direction of each element causes there, over what is allowed."""
        if self.points is not None:
            return estimators.influence(mesh, forecast, self.jumps, *self.points, allowances).sent
        errors = (
            np.maximum(forecast.errors, np.outer(forecast.at_start, [estimators.JUMP_SHARE, 0])) + forecast.from_data
        )
        return errors * self.fading(mesh) / allowances[0]

    def fading(self, mesh: Mesh) -> Array:
        """(element, 2): the share of each one's error that reaches a time and place where accuracy is asked."""
        assert self.spared
        return estimators.fading(mesh, self.spared.waits(mesh), self.spared.gaps(mesh))

    def strongest(self, mesh: Mesh, forecast: Forecast) -> Array:
        """(place,): the largest error that one element causes."""
        if self.points is not None:
            return estimators.influence(mesh, forecast, self.jumps, *self.points).strongest
        return self.excess(mesh, forecast, np.ones(1)).max()[None]


class StepSolution:
    def __init__(self, job: Job, base: str):
        self.job, self.base, self.model = job, base, job.model
        self.mesh, self.equation, self.has_reference = job.mesh(base), job.equation(base), job.has_reference(base)

    @cached_property
    def temperature(self) -> Temperature:
        u = self.model.shapes.raised(self.job.density(self.base), self.equation.shapes)
        if not self.model.physics.is_mixed:
            return Temperature(self.equation, self.mesh, u, self.job.joined(self.base, "flux", "values"))
        flux = self.model.shapes.raised(self.job.density(self.base, "flux"), self.equation.shapes)
        return Temperature(self.equation, self.mesh, u, flux, self._far("far"))

    def _far(self, name: str) -> float:
        return float(self.job.store.attributes(f"{self.base}/solution")[name])

    @cached_property
    def range(self) -> float:
        """Of the temperature. Its extremes are on the boundary or at the start."""
        is_closed = self.model.physics.steady and not self.model.physics.exterior
        return float(
            np.ptp([*self._on_boundary, *(() if is_closed else np.add(self.model.start.range, self.temperature.far))])
        )

    @cached_property
    def _on_boundary(self) -> tuple[float, float]:
        values = self.job.density(self.base)
        if not self.equation.direct:
            telling = [values.max(axis=(1, 2)).argmax(), values.min(axis=(1, 2)).argmin()]
            values = self.temperature.trace(np.union1d(telling, np.linspace(0, len(values) - 1, 20).astype(int)))[1]
        return values.min(), values.max()

    def noise(self, points: tuple[Array, Array] | None) -> Array:
        """(place,): the error of the integrals. That of a hot spot fades as the spot does."""
        start, digits = self.model.start.state, self.model.digits
        if points is None or start is None or self.model.start.survey.plain:
            return np.full(
                len(points[0]) if points else 1, noise_share(self.model) * max(self.range, *np.abs(self._on_boundary))
            )
        spread = abs(Temperature(self.equation, self.mesh, 0 * self.temperature.u, 0 * self.temperature.flux)(*points))
        sizes = np.ptp([0, *self._on_boundary]) + start.function.typical
        return noise_share(self.model) * sizes + rough_tolerance(digits) * spread

    def facet_errors(self, points: tuple[Array, Array] | None) -> Array:
        """(place,): the error of circles' and spheres' facets, which no cut lowers."""
        return faceting.facet_errors(self.model, self.temperature, self.range, points)

    @cached_property
    def finite_energy(self) -> Array:
        """(element, 2): a weight for squared energies. Where two fixed temperatures meet, their sum is infinite."""
        return estimators.fading(self.mesh, 0 * self.mesh.durations, self.model.discontinuities.gaps(self.mesh)) ** 2

    @cached_property
    def _is_fixed(self) -> Array:
        mesh, equation = self.mesh, self.equation
        return equation.fixed[mesh.forest.facet[mesh.simplex]] if isinstance(equation, MixedEquation) else mesh.cell < 0

    @cached_property
    def _missed(self) -> Array:
        """(element, 2): the temperature that the projected data miss."""
        data, largest = self.job.conditions(self.base), self.job.conditions(self.base, "_error")
        missed = missed_by_data(self.model, self.mesh, self.equation.shapes, data, largest, self.range)
        if (fixed := self._is_fixed).any():  # and that a continuous function must miss
            missed[fixed, 1] += abs(data.temperature - self.job.density(self.base, "reference"))[fixed].max(axis=(1, 2))
        return missed

    @cached_property
    def _misfits(self) -> Array:
        return self.equation.starting_misfits(self.mesh, self.temperature.u)

    def _indicator(self, name: str) -> Array:
        values = self.job.joined(self.base, "estimates", name)
        if self.model.physics.geometry.rounds and name in ("tails", "means", "difference"):
            ripples = faceting.ripples(self.model, self.temperature, self.range)
            return np.maximum(values - (np.outer(ripples, [0, 1]) if values.ndim == 2 else ripples), 0)
        return values

    @cached_property
    def oscillation(self) -> Array:
        """(element, 2), squared: ¼ h ‖φ - φ_h‖², and h ‖U₀ - u_h(0)‖² on the faces at t = 0."""
        mesh, weights = self.mesh, np.outer(self.mesh.diameters, [0, 1])
        start = weights * (self._misfits * mesh.measures / mesh.durations)[:, None]
        if self.model.physics.is_mixed:
            return self._missed**2 * self.finite_energy * mesh.measures[:, None] / estimators.widths(mesh) + start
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
            eta = np.sqrt(self._indicator("squared_eta") + self.oscillation.sum(axis=1))
            return Forecast.of_errors(np.outer(estimators.from_residuals(mesh, eta), [1, 1]))
        decay = self._indicator("decay")
        smoothness = estimators.smoothness(shapes, decay)
        return Forecast(
            errors=self._saturation * self._indicator("tails"),
            means=self._indicator("means"),
            hidden=self._indicator("means") * np.minimum(decay, 1),
            at_start=self._jumps(),
            from_data=self._missed + np.outer(np.sqrt(self._misfits), [0, 2]),
            smoothness=smoothness,
            singular=singular_ends(mesh, shapes, smoothness, self._indicator("lean")),
        )

    @property
    def _saturation(self) -> Array:
        """(element, 2): the error over the difference to the reference, which is all of it where degrees decay fast."""
        decay = self._indicator("decay")
        # Where conditions change, a corner may be as sharp as r^(1/4), and one more degree gains little there.
        is_sharp = (estimators.smoothness(self.model.shapes, decay) < 0.7) & [False, self.model.physics.is_mixed]
        return (1 + np.minimum(decay, 1)) * np.where(is_sharp & (self.mesh.dim == 2), 1.7, 1)

    def _jumps(self) -> Array:
        u, first = self.job.density(self.base), self.mesh.cell == 0
        if not self.model.jumps or self.mesh.is_steady:
            return np.zeros(len(u))
        inherited = 2 * self._indicator("difference")
        jumps = estimators.jumps_at_start(self.mesh, self.model.shapes, u, inherited)
        start = self.temperature.u[first, 0]
        if self.equation.initial:  # as far as the error is not one in space
            start = abs(start - self.equation.projected_start(self.mesh).values[:, 0])
            start = np.maximum(start - 2 * self._indicator("tails")[first, 1:], 0)
        jumps[first] = abs(start).max(axis=1)
        return jumps * ~self._is_fixed  # a given temperature may well jump

    @cached_property
    def local_errors(self) -> Array:
        """(element, 2): the largest error on each element, as far as each direction is to blame."""
        forecast = self.forecast
        if not self.has_reference:
            return forecast.errors
        blame = (forecast.errors + 1e-300) / (forecast.errors.max(axis=1, keepdims=True) + 1e-300)
        errors = self._indicator("difference")[:, None] * blame * self._saturation
        return np.maximum(errors, np.outer(forecast.at_start, [estimators.JUMP_SHARE, 0])) + forecast.from_data

    @cached_property
    def _difference(self) -> Temperature:
        own, equation = self.temperature, replace(self.equation, initial=None)
        u = self.job.density(self.base, "reference") - own.u
        if not self.model.physics.is_mixed:
            return Temperature(equation, self.mesh, u, 0 * own.flux)
        flux = self.job.density(self.base, "reference_flux") - own.flux
        return Temperature(equation, self.mesh, u, flux, self._far("reference_far") - own.far)

    def temperatures_at(self, times: Array, points: Array) -> Array:
        """Where one is fixed, it is that."""
        values = self.model.given(times, points)
        if (unknown := np.isnan(values)).any():
            values[unknown] = self.temperature(times[unknown], points[unknown])
        return values

    def errors_at(self, times: Array, points: Array) -> Array:
        """The difference to the reference may vanish at a point by chance, so the errors nearby count too."""
        nearby = estimators.influence(self.mesh, self.forecast, self.model.jumps, times, points)
        errors, facets = np.maximum(nearby.hidden, nearby.strongest / 2), self.facet_errors((times, points))
        if self.has_reference:
            difference = abs(self._difference(times, points)) - faceting.RIPPLE_OVER_ERROR * facets
            errors = np.maximum(errors, estimators.POINT_SAFETY[self.model.physics.is_mixed] * difference)
        else:  # nothing tells what arrives from afar
            errors = np.maximum(errors, np.sqrt(np.average(self.local_errors[:, 0] ** 2, weights=self.mesh.measures)))
        return (errors + self.noise((times, points)) + facets) * np.isnan(self.model.given(times, points))

    def errors_for(self, aim: Aim) -> Array:
        """(place,): at each of its points, or the largest anywhere."""
        if aim.points is not None:
            return self.errors_at(*aim.points)
        errors = self.local_errors * aim.fading(self.mesh)
        return errors.max()[None] + self.noise(None) + self.facet_errors(None)
