"""Holding a temperature and a flux against the problem as the user stated it, whichever solver found them."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from heatbem_kernels.checks.defects import Defects, Given, defects_of
from heatbem_kernels.checks.displacement import Displacement, displacement_of
from heatbem_kernels.checks.findings import Findings, findings_of, grown
from heatbem_kernels.discretisation import cubature
from heatbem_kernels.discretisation.exchange import Conditions, Exchange
from heatbem_kernels.discretisation.space import Shapes, weighted
from heatbem_kernels.fields.temperature import Temperatures, body_at
from heatbem_kernels.geometry.surface import where
from heatbem_kernels.numerics.arrays import Array

from ..store.layout import BROKEN
from ..store.zarrstore import Variables
from .facet_errors import nearness
from .model import Model
from .offsets import offsets
from .storage import Storage

# The pairs of a point and a wall that a body's stored heat may take: for each value of the broken temperature, by the
# dimension, and besides. They cost about a tenth of a run.
_PAIRS_PER_VALUE, _PAIRS_ANYWAY = {2: 15, 3: 30}, 20_000

_DIMENSIONS: dict[str, tuple[str, ...]] = {"signs": ("element",), "times": ("balance",)}
_DIMENSIONS |= dict.fromkeys(("temperature", "flux", "lift"), BROKEN)
_DIMENSIONS |= dict.fromkeys(("imbalance", "drift", "doubt"), ("balance", "body"))

Places = tuple[Array, Array]
"""Scaled times (n,), and points (n, d) within the bodies."""


class Examination:
    """Measures what one solution misses of its problem.

    The solution was found with the `shapes`. Its range is `span`, and its temperature `jumps` by so much at the
    start of each element. The heat balances are struck at the scaled `times`. The check may cost what a solve for
    so many `values` can spare.
    """

    def __init__(
        self, model: Model, solution: Temperatures, shapes: Shapes, span: float, jumps: Array, times: Array, values: int
    ):
        self.model, self.solution, self.shapes = model, solution, shapes
        self.span, self.jumps, self.times, self.values = span, jumps, times, values

    @cached_property
    def given(self) -> Given:
        """The data at the solution's own degrees. The solver took them at one more, and so at other points."""
        model, mesh, shapes = self.model, self.solution.mesh, self.shapes
        data, squares, _, _ = model.projected_apart(mesh, shapes)
        gain = Exchange(mesh, shapes, data, model.zero).inflow(0 * data.flux)
        for load in model.gains:
            own = mesh[mine := load.elements(mesh)]
            gain[mine] = weighted(own, shapes.space, cubature.project(load.function, own, shapes).values)
        unresolved = Conditions(*(np.sqrt(square / mesh.measures) for square in squares))
        return Given(shapes, data, gain, unresolved, model.flagged("temperature")[mesh.facets], model.zero, model.laws)

    @cached_property
    def defects(self) -> Defects:
        return defects_of(self.solution, self.given, self.jumps, self.span)

    @cached_property
    def _lacking(self) -> Array:
        """(time, body): the heat of each body's source, less what the body has stored.

        It is NaN for an unbounded body, and where the stored heat would take more than its share of the run's time.
        """
        model, media = self.model, self.model.media
        lacking = np.full((len(self.times), len(model.solids)), np.nan)
        affordable = _PAIRS_PER_VALUE[model.physics.dim] * self.values + _PAIRS_ANYWAY
        for body in np.flatnonzero(~media.exterior).tolist():
            storage = Storage(model, body, self.times)
            if model.physics.steady:
                lacking[:, body] = storage.generated
            elif storage.pairs(self.solution) <= affordable:
                lacking[:, body] = storage.generated + storage.at_start - storage.contents(self.solution)[0]
        return lacking * media.conductivities / media.diffusivities

    @cached_property
    def on_facets(self) -> Findings:
        """What the check finds if the facets are taken for the true surface."""
        return self._found(None)

    @cached_property
    def findings(self) -> Findings:
        if not self.model.is_faceted:
            return self.on_facets
        return self._found(displacement_of(self.solution, partial(offsets, self.model)))

    def _found(self, displacement: Displacement | None) -> Findings:
        """Return the findings.

        A drift within the error of the stored heat's own integrals says nothing, and is left out.
        """
        found = findings_of(self.solution, self.defects, displacement, self.times, self._lacking)
        noise = Storage.noise(self.model, self.span) * (not self.model.physics.steady)
        return found._replace(drift=np.maximum(found.drift - noise, 0))

    @property
    def variables(self) -> Variables:
        """The findings, as a store's arrays."""
        return {name: (_DIMENSIONS[name], values) for name, values in self.findings._asdict().items()}

    def judged(self, places: Places, found: Array, estimates: Array) -> tuple[Places, dict[str, Any]]:
        """Return the worst of the places at which it has `found` errors, and the check's figures for the store.

        The worst is where the check raises the `estimates` most, if it does so anywhere.
        """
        grows = grown(estimates, found) > estimates
        worst = np.argmax(found * grows if grows.any() else found)
        time, point = places[0][[worst]], places[1][[worst]]
        of_facets = self._of_facets(time, point) if self.model.is_faceted and grows.any() else 0.0
        cause = self._cause(float(found[worst]), of_facets, time, point)
        return (time, point), {"check": float(found.max()), "cause": cause, "facet_error": float(grown(0.0, of_facets))}

    def _of_facets(self, time: Array, point: Array) -> float:
        """Return the part of one place's error that more facets would lower: on a curved face, all but the drift."""
        whole, rest = (own.at(self.solution, time, point)[0] for own in (self.findings, self.on_facets))
        drift = self.on_facets.of_bodies(self.on_facets.drift, self.solution, time, point)[0]
        return float(max(whole - rest, (whole - drift) * nearness(self.model, point)[0], 0))

    def _cause(self, found: float, of_facets: float, time: Array, point: Array) -> str:
        """Return in words what makes most of the error that was `found` at one place."""
        model, solution, findings = self.model, self.solution, self.findings
        drift, doubt = (findings.of_bodies(own, solution, time, point)[0] for own in (findings.drift, findings.doubt))
        when = "" if model.physics.steady else f" at t = {time[0] * model.time_unit:.4g}"
        place = where(model.unscaled(point[0].round(7)), 6) + when
        if of_facets > found / 2:
            return f"the facets lie off the true surface, which shows most at {place}"
        if doubt > found / 4:
            facet = solution.mesh.facets[np.argmax(self.defects.doubt * solution.mesh.measures)]
            name = next(own.name for own in model.physics.boundary + model.physics.contacts if facet in own.facets)
            return (
                f"the exchange of heat at {name!r} changes faster than the mesh follows, in step with the temperature"
            )
        if drift > found / 2:
            body = model.physics.bodies[body_at(solution.mesh.forest, point)[0]].name
            return f"the heat that enters {body!r} does not quite balance what it stores and loses{when}"
        return f"the conditions on the surface are missed near {place}"


def unbalanced_heats(model: Model, findings: Findings, times: Array) -> tuple[Array, Array]:
    """Return (time, entry) each: the heat flow and the heat that the check misses in an entry's bodies and beside them.

    Where the flux is too singular for the mesh, that is its error. A good conductor that touches a fixed temperature
    in a point loses heat there which no flow shows.
    """
    known, heats = np.append(0, findings.times), np.pad(findings.imbalance, ((1, 0), (0, 0)))
    weights = np.zeros((heats.shape[1], len(model.physics.boundary)))
    bodies, facing = model.media.body, model.physics.geometry.facing
    for number, entry in enumerate(model.physics.boundary):
        weights[bodies[np.isin(bodies, own := bodies[entry.facets]) | np.isin(facing, own)], number] = entry.is_computed
    weights *= (
        ~model.media.exterior[:, None] * model.conductivities.max() * model.length ** (model.physics.space_dim - 2)
    )
    later = np.searchsorted(known, times * (1 - 1e-9)).clip(1, len(known) - 1)
    rates = abs(heats[later] - heats[later - 1]) / np.diff(known)[later - 1, None]
    return rates @ weights, abs(heats[later]) @ weights * np.minimum(times / known[later], 1)[:, None] * model.time_unit
