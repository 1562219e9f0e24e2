"""One step's solution and its errors, in scaled times and places."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from heatbem_kernels import factors
from heatbem_kernels.checks.findings import grown
from heatbem_kernels.fields.temperature import Temperatures, body_at
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank, label_rows

from ..model.examination import Places
from ..model.facet_errors import facet_errors
from .local_errors import LocalErrors
from .potentials import Potentials
from .responses import Responses, Values
from .step_data import FrequencyJob
from .witnesses import Testimony, Witness, of_lasting_loads

_ENTRIES = 4_000_000  # of the potentials that are held at a time


class AtPoints(NamedTuple):
    """The temperature at some places, and the parts of its error."""

    found: Values  # whose error of the mesh includes the `local` one, and none of what the facets excuse
    local: Array  # from the strongest element nearby
    nearest: Array  # that element
    facets: Array


class StepSolution:
    def __init__(self, job: FrequencyJob, base: str, unknowns: Unknowns | None = None):
        self.job, self.base, self.model, self.band = job, base, job.model, job.band(base)
        self.unknowns = unknowns or job.unknowns(base)
        self.mesh, self.responses = self.unknowns.mesh, Responses(job, base, self.unknowns)
        self._means = dict[int, Array]()

    @staticmethod
    def estimated(job: FrequencyJob, base: str, unknowns: Unknowns | None = None) -> "StepSolution":
        """Return the solution of a step that has its indicators."""
        solution = StepSolution(job, base, unknowns)
        solution.range = job.store.attributes(f"{base}/indicators")["range"]
        return solution

    def on_elements(self, coefficients: sparse.sparray, nodes: Array) -> sparse.csr_array:
        """Return (element · node, column): the values of functions at these reference nodes."""
        return sparse.kron(sparse.eye_array(len(self.mesh)), self.model.space(nodes), "csr") @ coefficients

    def _on_stored_slabs(self, degree: int) -> Temperatures:
        breaks = self.job.mesh(self.base).breaks
        return self.responses.as_polynomials(breaks, self.model.shapes(degree), self.responses.courses)

    @cached_property
    def stored(self) -> Temperatures:
        """The solution on the slabs that the store has."""
        return self._on_stored_slabs(self.model.method.p_t)

    @cached_property
    def reference(self) -> Temperatures:
        """The same with one degree more in time. In space the solution has the highest degree already."""
        return self._on_stored_slabs(self.model.method.p_t + 1)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        """The least and the greatest temperature. Those are on the surface, at the start, or where a source is."""
        model, breaks = self.model, self.stored.mesh.breaks
        instants = breaks[int(not model.physics.past) :] * (1 - 1e-14)
        values = [self.responses.at_all(self.responses.of(self.at_nodes), self.responses.weights(instants)).values]
        if model.physics.exterior or model.physics.has_start:
            values.append(np.add(model.start_range, self.stored.far))
        for heating in model.heatings.values():
            times, points = evenly_by_rank(instants, 12), heating.telling_points
            values.append(self.at_points(np.repeat(times, len(points)), np.tile(points, (len(times), 1))).values)
        return min(own.min(initial=np.inf) for own in values), max(own.max(initial=-np.inf) for own in values)

    @cached_property
    def at_nodes(self) -> sparse.csr_array:
        return self.on_elements(self.unknowns.trace, self.model.space.nodes)

    @cached_property
    def range(self) -> float:
        return float(self._extremes[1] - self._extremes[0])

    def coldest(self, error: float) -> float:
        """Return a temperature to which the solution surely falls, if the run has this `error` as a whole."""
        return float(self._extremes[0] + error + self.local.on_elements(self.stored.mesh.breaks[1:]).max())

    def noise_at(self, digits: float) -> float:
        """Return the error of integrals to so many digits. Steady potentials count from each body's own mean."""
        model = self.model
        level = 0.0 if model.physics.steady and not model.physics.exterior else abs(self.stored.u).max()
        of_sources = max((heating.source.noise for heating in model.heatings.values()), default=0.0)
        return float(max(model.noise_share, factors.noise_share(digits)) * max(self.range, level) + of_sources)

    @cached_property
    def cancelled(self) -> float:
        """About the largest potential of a source, which the layers' potentials must take away again."""
        mesh, media = self.stored.mesh, self.model.media
        heats = np.bincount(mesh.bodies, abs(self.stored.flux).max(axis=(1, 2)) * mesh.measures) / mesh.breaks[-1]
        return (
            max(
                (heats[body] / media.sizes[body] ** (self.model.physics.space_dim - 2) for body in self.model.heatings),
                default=0,
            )
            / np.pi
        )

    @cached_property
    def noise(self) -> float:
        """The error of this step's integrals, which no cut lowers."""
        return self.noise_at(self.band.digits)

    @cached_property
    def least_noise(self) -> float:
        """The same with all the digits that the method allows."""
        return self.noise_at(self.model.digits)

    @cached_property
    def potentials(self) -> list[Potentials]:
        return [Potentials(self.job, self.base, self.unknowns, body) for body in range(len(self.model.solids))]

    def mean_of(self, body: int) -> Array:
        """Return the response of a body's mean temperature."""
        if body not in self._means:
            self._means[body] = self.responses.of_potentials(self.potentials[body].of_mean(), body)
        return self._means[body]

    def at_points(self, times: Array, points: Array) -> Values:
        """Return the representation formula at points strictly inside the bodies."""
        points = self.model.frames.reflected(points)
        found, (first, place) = np.zeros((len(Values._fields), len(times))), label_rows(points)
        bodies, at_once = body_at(self.mesh.forest, points[first]), _ENTRIES // len(self.band.frequencies)
        waiting = ~self.model.has_begun(times)
        for body in np.unique(bodies[place[~waiting]]).tolist():
            own = np.flatnonzero(bodies == body)
            for places in _chunks(own, at_once // self.unknowns.size):
                responses = self.responses.of_potentials(self.potentials[body].at_points(points[first[places]]), body)
                for rows in _chunks(np.flatnonzero(np.isin(place, places)), _ENTRIES // responses[0].size):
                    mine = responses[np.searchsorted(places, place[rows])]
                    found[:, rows] = self.responses.at_each(mine, self.responses.weights(times[rows]))
        found[:, waiting] = 0
        found[0, waiting] = np.array([start.level for start in self.model.starts])[bodies[place[waiting]]]
        return Values(*found)

    @cached_property
    def local(self) -> LocalErrors:
        return LocalErrors(self.responses, self.stored, self.range)

    def estimated_at(self, times: Array, points: Array) -> AtPoints:
        found = self.at_points(times, points)
        local, element = self.local.nearby(points, self.local.episodes(times))
        local *= self.model.has_begun(times)
        of_mesh, facets = np.hypot(found.of_mesh, local), self.facet_errors((times, points))
        excused = np.minimum(of_mesh, factors.kink_share(self.model.degree) * factors.RIPPLE_OVER_ERROR * facets)
        return AtPoints(found._replace(of_mesh=of_mesh - excused), local, element, np.hypot(facets, excused))

    def facet_errors(self, places: Places | None) -> Array:
        """Return (place,): the error that only more facets lower, or the largest anywhere."""
        if not self.model.is_faceted:
            return np.zeros(len(places[0]) if places else 1)
        errors = facet_errors(self.model, self.stored, self.range, places)
        if not self.model.physics.past:
            return errors
        at_rest = self._at_rest
        return np.maximum(
            errors, facet_errors(at_rest.model, at_rest.solution, self.range, places and at_rest.places(*places))
        )

    @cached_property
    def _at_rest(self) -> Witness:
        return of_lasting_loads(self.responses)

    def estimates(self, own: AtPoints) -> Array:
        return own.found.errors(self.band.is_single, own.facets) + self.noise

    @cached_property
    def testimony(self) -> Testimony | None:
        """What the independent check has found, if the step has had it."""
        return Testimony.stored(self.responses) if self.job.store.exists(f"{self.base}/check") else None

    def bars_and_values_at(self, times: Array, points: Array) -> Array:
        """Return (2, place): the representation formula, after its estimated errors grown by what the check finds."""
        own = self.estimated_at(times, points)
        found = self.testimony.at(times, points) if self.testimony else 0.0
        return np.array([grown(self.estimates(own), found), own.found.values])


def _chunks(values: Array, most: int) -> list[Array]:
    return np.array_split(values, -(-len(values) // max(most, 1)))
