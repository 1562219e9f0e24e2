"""What the problem is, whichever solver takes it: without units, and with a baseline taken off the temperature."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.cubature import BoundaryFunction
from heatbem_kernels.discretisation.exchange import Conditions, Exchange, Laws
from heatbem_kernels.discretisation.kirchhoff import Conduction, Kirchhoff
from heatbem_kernels.discretisation.mesh import Mesh
from heatbem_kernels.discretisation.space import Shapes, weighted
from heatbem_kernels.geometry.locate import touched
from heatbem_kernels.geometry.media import components, twins
from heatbem_kernels.geometry.rounds import within
from heatbem_kernels.geometry.surface import Surface
from heatbem_kernels.geometry.triangulation import cut_at
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.volume.spreading import Spreading

from ..problem.data import Absent, AssumedMean, Datum
from ..problem.physics import ABSOLUTE_ZERO
from ..problem.standin import StandIn
from ..problem.temperatures import likely_temperatures
from . import switches
from .conductivity import Curve, curve_of
from .heating import Heating
from .jumps import Discontinuities, discontinuities
from .loads import Load, boundary_function, gain_of
from .scaling import Scaled, Solid
from .simplification import stand_in_for
from .start import Distribution, Start

_ON_SURFACE = 2e-9  # `located` moves a point of the surface less than this
_SOURCE_DIGITS = 1.5


class Projected(NamedTuple):
    data: Conditions
    squared_errors: Conditions  # (element,) each
    largest_errors: Conditions
    unsure: list[str]  # the names of the data that may hide more than was found


@dataclass(frozen=True)
class Model(Scaled, ABC):
    """A problem's bodies and data, as the kernels integrate them. Each solver derives a class that adds its options."""

    _: KW_ONLY
    recorded_baseline: float | None = None
    drawn: Self | None = None  # the model that the user stated, if this one has other facets
    assumed_for: int = 0  # the step whose mean temperatures its powers have

    @property
    @abstractmethod
    def digits(self) -> float:
        """The digits to which integrals of the data are computed."""

    @property
    @abstractmethod
    def degree(self) -> int:
        """The solution's degree in space."""

    @property
    @abstractmethod
    def solver(self) -> str:
        """The solver's name, as in [method]."""

    @cached_property
    def kernels(self) -> tuple[str, ...]:
        """The keys of `warmup.EXERCISES` that a run needs."""
        has_volumes = self.physics.dim == 3 and bool(self.distributions)
        more = ("stand-ins",) * self.is_tessellated + ("volumes-3d",) * has_volumes
        more += ("rings",) * self.physics.is_ring
        return "fields", f"{self.solver}-{self.physics.dim}d", *more

    def faceted(self, sides: int, stand_in: Callable[[], StandIn] | None = None) -> Self:
        """Return the model with so many sides around each circle and sphere, or with a stand-in as fine.

        Its scaled units are its own.
        """
        if sides == self.physics.geometry.sides:
            return self
        if self.drawn:
            return self.drawn.faceted(sides, stand_in)
        if sides not in self._faceted:
            if self.is_tessellated:
                physics = self.physics.replaced_by(stand_in() if stand_in else stand_in_for(self, sides), sides)
            else:
                physics = self.physics.faceted(sides)
            self._faceted[sides] = replace(self, physics=physics, recorded_baseline=self.baseline, drawn=self)
        return self._faceted[sides]

    def assuming(self, step: int, means: Callable[[], list[AssumedMean]]) -> Self:
        """Return the model of a step whose powers follow these mean temperatures."""
        if step != self.assumed_for and step not in self._assumed:
            physics = self.physics.assuming(means())
            self._assumed[step] = replace(self, physics=physics, recorded_baseline=self.baseline, assumed_for=step)
        return self._assumed.get(step, self)

    @cached_property
    def _assumed(self) -> dict[int, Self]:
        return {}

    @property
    def is_faceted(self) -> bool:
        """Whether its steps may differ in their facets."""
        return self.is_tessellated or bool(self.physics.geometry.rounds)

    @cached_property
    def _faceted(self) -> dict[int, Self]:
        return {}

    @cached_property
    def baseline(self) -> float:
        """One value of the starting temperature, or of one that a steady state is tied to."""
        physics = self.physics
        if self.recorded_baseline is not None:
            return self.recorded_baseline
        for key in ("temperature", "ambient") if not (physics.has_start or self._far_is_initial) else ():
            for entry in (entry for entry in physics.boundary if key in entry.data):
                return float(entry.data[key](*self.arguments(*self.boundary_samples(1, entry.facets))).ravel()[0])
        return _at_a_corner(max(self.solids, key=lambda solid: solid.exterior))

    def regions(self, passing: Array) -> Array:
        """Return the set of pieces that each facet is in, if twins on the `passing` facets join theirs.

        An unbounded set has the number -1.
        """
        piece, twin = self.media.piece[self.surface.facet] + 1, twins(self.surface.simplices)
        joined = np.flatnonzero((twin >= 0) & passing[self.surface.facet])
        label = components(piece.max() + 1, piece[joined], piece[twin[joined]])
        return np.where(label == label[0], -1, label)[self.media.piece + 1]

    def flagged(self, *keys: str) -> Array:
        """Return (facet,): whether it has one of these keys."""
        flags = np.zeros(self.surface.facet.max() + 1, bool)
        for entry in self.physics.boundary:
            flags[entry.facets] = any(key in entry.data for key in keys)
        return flags

    @cached_property
    def nonlinear(self) -> Array:
        """(facet,): whether it radiates, or has a datum that depends on the temperature."""
        flags = np.zeros(self.surface.facet.max() + 1, bool)
        for entry in self.physics.boundary + self.physics.contacts:
            flags[entry.facets] = entry.is_nonlinear
        return flags

    @property
    def _far_is_initial(self) -> bool:
        """Whether the temperature far away is the starting one. In the plane, a tied steady state takes it along."""
        if not (self.physics.exterior and self.physics.steady and self.physics.space_dim == 2):
            return self.physics.exterior
        is_tied = self.flagged("temperature", "ambient") | self.nonlinear & (self.physics.geometry.facing < 0)
        return not is_tied[self.regions(self.physics.geometry.facing >= 0) < 0].any()

    @property
    def is_open_ended(self) -> bool:
        """Whether the temperature far away is unknown."""
        return self.physics.exterior and not self._far_is_initial

    @cached_property
    def starts(self) -> list[Start]:
        """The starting temperature of each body. The baseline of a single one is its level."""
        levels = [0.0] * len(self.solids)
        if len(levels) > 1 and self.physics.has_start:
            levels = [_at_a_corner(solid) - self.baseline for solid in self.solids]
        transforms = [Kirchhoff()] * len(levels)
        for body, curve in self.curves.items():
            transforms[body] = curve.transform(self.physics.bodies[body].conductivity, self.baseline, levels[body])
        return [Start(solid, self.baseline, levels[solid.index], transforms[solid.index]) for solid in self.solids]

    @cached_property
    def curves(self) -> dict[int, Curve]:
        """The conductivity of each body in which it depends on the temperature, by the body's number."""
        laws = (body.conductivity_law for body in self.physics.bodies)
        return {body: curve_of(self.physics, law) for body, law in enumerate(laws) if law}

    @property
    def conduction(self) -> Conduction:
        return Conduction(tuple(start.transform for start in self.starts))

    @cached_property
    def laws(self) -> Laws:
        changes = tuple(load.change for load in self.loads if load.change)
        return Laws(changes, float(np.ptp(likely_temperatures(self.physics))) if changes or self.curves else 1.0)

    def has_begun(self, times: Array) -> Array:
        """Return whether the temperature at these times is other than the starting one that the user gave."""
        return (times > 0) | (not self.physics.has_start)

    @property
    def start_range(self) -> tuple[float, float]:
        return min(start.range[0] for start in self.starts), max(start.range[1] for start in self.starts)

    @cached_property
    def spreadings(self) -> list[Spreading]:
        frames = self.physics.geometry.frames
        return [
            Spreading(
                solid.own_surface.corners, solid.exterior, solid.end_time, self._digits_within(solid), 0.0, frames
            )
            for solid in self.solids
        ]

    def _digits_within(self, solid: Solid) -> float:
        """Return those of the integrals over a body's volume.

        What they lose of a source's heat, a good conductor loses of its whole rise over the ambient, which may be
        thousands of times its range. So a source gets more digits where they are cheap: if it is uniform, in the plane.
        """
        source, start = solid.body.source, solid.body.initial
        is_cheap = self.physics.dim == 2 and source and not (source.variables | start.variables) - {"t"}
        return min(self.digits + _SOURCE_DIGITS, 10) if is_cheap and self.flagged("ambient").any() else self.digits

    @cached_property
    def heatings(self) -> dict[int, Heating]:
        """The heat source of each body that has one, by the body's number."""
        return {
            solid.index: Heating(solid, solid.body.source, self.spreadings[solid.index])
            for solid in self.solids
            if solid.body.source
        }

    @property
    def distributions(self) -> list[tuple[Distribution, bool]]:
        """All that varies within a body, and whether it lasts."""
        starting = [(start.variation, False) for start in self.starts if start.variation]
        return starting + [(own, True) for heating in self.heatings.values() for own in heating.distributions]

    @property
    def volume_data(self) -> list[Datum]:
        """The data that a temperature within a body needs: starting temperatures that vary, and sources."""
        sources = [body.source for body in self.physics.bodies if body.source]
        return [start.datum for start in self.starts if start.variation] + sources

    @cached_property
    def loads(self) -> list[Load]:
        entries = self.physics.boundary + self.physics.contacts
        return [Load.of(self, entry, key, self.baseline) for entry in entries for key in entry.data]

    def cut_at_switches(self, most: int) -> Surface:
        """Return the surface. An outline is also cut where the data switch along it, unless at over `most` places."""
        if self.physics.dim == 3:
            return self.surface
        data = [(start.datum, start.solid.surface.facet) for start in self.starts]
        data += [(load.datum, load.facets) for load in self.loads]
        return cut_at(self.surface, *switches.along_outline(data, self.physics.surface, most))

    @cached_property
    def gains(self) -> list[Load]:
        """The products of data that must be integrated as a whole."""
        by_entry = ([load for load in self.loads if load.facets is entry.facets] for entry in self.physics.boundary)
        return [gain for loads in by_entry if (gain := gain_of(loads, self.zero))]

    @property
    def has_flux(self) -> bool:
        """Whether a flux other than zero is given anywhere."""
        return any(load.key == "flux" and not load.datum.is_zero for load in self.loads)

    @property
    def exchange_keys(self) -> list[str]:
        """The kinds of data that it has besides the flux."""
        return sorted({load.key for load in self.loads} - {"flux"})

    @cached_property
    def discontinuities(self) -> Discontinuities:
        return discontinuities(self, self.starts, [load for load in self.loads if load.key == "temperature"])

    def given(self, times: Array, points: Array) -> Array:
        """Return the fixed temperature that each point lies on, or else NaN. The points are as `located` gives them.

        One that varies in space is not known on a triangle that lies off the user's surface.
        """
        values, corners, geometry = np.full(len(times), np.nan), self.surface.corners, self.physics.geometry
        offsets = geometry.stand_in.offsets if geometry.stand_in else geometry.deviations
        for load in self.loads:
            if load.key == "temperature" and not isinstance(load.datum.source, Absent):
                known = load.facets[offsets[load.facets] == 0] if load.datum.variables - {"t"} else load.facets
                if not len(mine := np.flatnonzero(np.isin(self.surface.facet, known))):
                    continue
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

    def below_zero(self, coldest: Callable[[], float]) -> float | None:
        """Return the temperature to which a solution surely falls, if that is below absolute zero."""
        if not (unit := self.physics.temperature_unit):
            return None
        return found if (found := self.baseline + coldest()) < ABSOLUTE_ZERO[unit] else None

    def projected_apart(self, mesh: Mesh, shapes: Shapes) -> Projected:
        """Project each datum of the boundary on its own."""
        forms = (len(mesh), *shapes.sizes), len(mesh), len(mesh)
        arrays, unsure = [Conditions(*(np.zeros(form) for _ in Conditions._fields)) for form in forms], []
        for load in self.loads:
            if len(mine := load.elements(mesh)):
                projection = cubature.project(load.function, mesh[mine], shapes)
                for whole, part in zip(arrays, projection[:3], strict=True):
                    getattr(whole, load.key)[mine] = part
                unsure += [load.datum.name] * projection.unsure
        data = arrays[0]._replace(flux=weighted(mesh, shapes.space, arrays[0].flux))
        return Projected(data, arrays[1], arrays[2], unsure)

    def projected(self, mesh: Mesh, shapes: Shapes) -> Projected:
        """Project the data for the solver: the flux also gets what the products of the others would lose."""
        found = self.projected_apart(mesh, shapes)
        for gain in self.gains:
            if len(mine := gain.elements(mesh)):
                projection = cubature.project(gain.function, mesh[mine], shapes)
                apart = Exchange(mesh[mine], shapes, Conditions(*(values[mine] for values in found.data)), self.zero)
                found.data.flux[mine] += weighted(mesh[mine], shapes.space, projection.values) - apart.inflow(
                    0 * projection.values
                )
                found.unsure.extend([gain.datum.name] * projection.unsure)
        return found

    @property
    def exact(self) -> BoundaryFunction | None:
        if self.physics.exact is None:
            return None
        # A temperature has no pulses as narrow as a flux may have.
        function = boundary_function(self, self.physics.exact, None, -self.baseline)
        return function._replace(hidden=None, scan=cubature.Scan(0.05, 0.2, 50_000))


def _at_a_corner(solid: Solid) -> float:
    corner = solid.whole.physics.geometry.surface_of(solid.index).vertices[:1]
    return float(
        solid.body.initial(0.0, within(solid.whole.physics.geometry.rounds_by_body[solid.index], corner)).ravel()[0]
    )
