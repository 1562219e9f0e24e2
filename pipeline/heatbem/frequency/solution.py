"""One step's solution and its errors, in scaled times and places."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from heatbem_kernels import factors
from heatbem_kernels.checks.findings import grown
from heatbem_kernels.discretisation.basis import basis
from heatbem_kernels.discretisation.mesh import FOREVER
from heatbem_kernels.fields.temperature import Temperatures, body_at
from heatbem_kernels.geometry.locate import nearest
from heatbem_kernels.geometry.strips import NARROW
from heatbem_kernels.laplace.system import Field
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array, evenly_by_rank, label_rows
from heatbem_kernels.numerics.search import close_pairs

from ..model.examination import Places
from ..model.facet_errors import facet_errors
from .potentials import Potentials
from .responses import Responses, Values
from .step_data import FrequencyJob
from .witnesses import Testimony, Witness, of_lasting_loads

_ENTRIES = 4_000_000  # of the potentials that are held at a time
_PAIRS = 2000  # of a point and an element near it, likewise
_FIRST_GAP = 3.67  # times 1 / (p (p + 1)), of an element: a quarter of the square of the first zero of J₁
_REACH = 2.0  # half waves of an element's polynomials, beyond which nothing is left of its local error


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
        return float(self._extremes[0] + error + self.local_errors(self.stored.mesh.breaks[1:]).max())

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
    def widths(self) -> Array:
        """(element,): the least height of each."""
        mesh = self.mesh
        return (mesh.dim - 1) * simplices.measures(mesh.own_corners) / mesh.diameters ** (mesh.dim - 2)

    def _layers(self, times: Array, elements: Array | slice) -> Array:
        """Return how far heat has spread from these elements."""
        return 2 * np.sqrt((times + FOREVER * bool(self.model.physics.past)) * self.mesh.diffusivities[elements, None])

    def warming(self, times: Array, elements: Array | slice) -> Array:
        """Return the temperature that a unit flux makes on these elements, if it is orthogonal to their polynomials."""
        return np.minimum(self.widths[elements, None], 2 * self._layers(times, elements)) / (2 * self.model.degree + 2)

    def _unseen(self, times: Array, elements: Array | slice) -> Array:
        """Return the error in a layer along an element's rim, over what its polynomials show of that.

        They feel only the heat in a layer that is thinner than the gap to their first inner Lobatto node.
        """
        gaps = _FIRST_GAP * self.widths[elements, None] / (self.model.degree * (self.model.degree + 1))
        return np.maximum(gaps / self._layers(np.maximum(times, self.band.shortest / 10), elements), 1)

    @cached_property
    def _on_elements(self) -> Array:
        """(element, u or flux, solution or change, coefficient, load · frequency). A flux counts if it is unknown."""
        unknowns, fields = self.unknowns, self.responses.of_columns[:, [Field.SOLUTION, Field.CHANGE]]
        parts = [own @ fields.reshape(len(fields), -1) for own in (unknowns.trace, unknowns.flux - unknowns.inflow)]
        found = np.reshape(parts, (2, len(self.mesh), self.model.space.size, 2, -1)).transpose(1, 0, 3, 2, 4)
        if self.mesh.dim == 3:
            found[self._is_singular, 1] *= factors.SINGULAR_FLUX
        return found

    @cached_property
    def _is_singular(self) -> Array:
        return self.job.read(f"{self.base}/mesh", "singular")["singular"] > 0

    @cached_property
    def _is_thin(self) -> Array:
        """(element,): whether it is as thin as a strip, but touches no ridge."""
        return (self.widths < NARROW * self.mesh.diameters) & ~self._is_singular

    @cached_property
    def _sharpness(self) -> Array:
        """(element,): the factor on what each sends to the points nearby."""
        return np.where(self._is_singular, self.job.sharpness(self.base, self.mesh), 1)

    def _local(self, coefficients: Array, envelopes: Array, is_thin: Array) -> Array:
        """Return the local errors (..., u or flux), from coefficients (..., u or flux, solution or change, ·).

        They are the change's `envelopes` (..., point, coefficient) at the worst point, times a factor of gain.
        On a segment that degree is one number, which may vanish by chance. So the two below it forecast the error too.
        """
        sizes, p = self.model.space.sizes_by_degree(coefficients[..., 0, :]), self.model.degree
        top, second, third = (sizes[..., [0, 1], np.maximum([p - k, p - k - 1], 0)] for k in range(3))
        if self.mesh.dim == 3 and p > 2:  # across a thin triangle the second may vanish too, which is no slow decay
            second = np.maximum(second, np.sqrt(top * third) * is_thin[..., None])
        decays = np.minimum(top / (second + 1e-300), 0.9)
        gains = np.clip(factors.ENVELOPE_SHARE * decays / (1 - decays), *factors.ENVELOPE_GAINS)
        errors = gains * (abs(coefficients[..., 1, :]) @ envelopes.mT).max(axis=-1)
        if self.mesh.dim == 3:  # a flux's narrow peaks warm little
            errors[..., 1] = top[..., 1]
            return errors
        forecast = second * np.minimum(second / (third + 1e-300), factors.SLOWEST_DECAY) ** 2
        return np.maximum(errors, forecast * [p > 2, p > 3])

    @cached_property
    def missed(self) -> Array:
        """(3, element): the most that the projections miss of the inflow and of a fixed temperature.

        The last row is what is lost of that temperature because the solution is continuous.
        """
        names = "missed", "missed_exchange", "temperatures", "exchange"
        missed, of_exchange, wanted, exchange = self.job.read(f"{self.base}/loads", *names).values()
        unknowns = self.unknowns
        instants = self.stored.mesh.times_at(np.array([1e-6, 0.5, 1]))[: len(self.stored.mesh.breaks) - 1]
        factors_in_time = np.hstack([history(instants.ravel()) for history in self.responses.histories])
        factors_in_time = np.vstack([factors_in_time, [course.lasting for course in self.responses.courses]])
        found = abs(factors_in_time).max(axis=0) @ missed
        found[0] += of_exchange * max(self.range, abs(self.stored.u).max())
        found[0] /= 1 + np.maximum(exchange[:, 0, 0], 0) * self.widths / (2 * self.model.degree + 2)
        # A continuous function misses a temperature that jumps between two elements.
        given = unknowns.trace[:, unknowns.count : unknowns.count + unknowns.loads].toarray().T.reshape(wanted.shape)
        left = np.einsum("lec,nc,tl->ent", wanted - given, self.model.space.to_nodal, factors_in_time, optimize=True)
        return np.vstack([found, abs(left).max(axis=(1, 2)) * self.model.roles(self.mesh).fixed])

    def _in_degrees(self, sizes: Array, times: Array, elements: Array | slice) -> Array:
        """Return (element, time) from the local errors (element, time, u or flux), and from what the data miss."""
        inflow, *temperatures = self.missed[:, elements, None]
        of_flux = (sizes[..., 1] + inflow) * self.warming(times, elements)
        return sizes[..., 0] * self._unseen(times, elements) + sum(temperatures) + of_flux

    def local_errors(self, times: Array) -> Array:
        """Return (element, time): the size of the error that varies within each element, from the mesh and the data."""
        weights, space = self.responses.weights(times)[0].reshape(len(times), -1), self.model.space
        envelopes = space.envelopes(basis(space.dim, 2 * space.dim).nodes)
        sizes = self._local(np.moveaxis((self._on_elements @ weights.T).real, -1, 1), envelopes, self._is_thin[:, None])
        return self._in_degrees(sizes, times, slice(None))

    def nearby(self, times: Array, points: Array, weights: Array) -> tuple[Array, Array]:
        """Return the most that is left of an element's local error at each place, and which element that is.

        The `weights` (place, load, frequency) are those of the way back to these times.
        """
        mesh, errors, strongest = self.mesh, np.zeros(len(times)), np.zeros(len(times), np.int64)
        boxes, frames = simplices.bounds(mesh.corners), self.model.frames
        reach = _REACH * mesh.diameters / self.model.degree / frames.least_stretches(mesh.bodies)
        point, element = close_pairs(np.stack([points, points], axis=1), boxes, np.inf, reach).T
        is_own = mesh.bodies[element] == body_at(mesh.forest, points)[point]
        weights = weights.reshape(len(times), -1)
        for pairs in np.array_split(np.flatnonzero(is_own), len(point) // _PAIRS + 1):
            at, own = point[pairs], element[pairs]
            corners, places = mesh[own].own_corners, frames.own(mesh.bodies[own], points[at])
            feet = nearest(corners, places)
            envelopes = self.model.space.envelopes(
                np.einsum("nkd,nd->nk", simplices.gradients(corners), feet - corners[:, 0])
            )
            coefficients = np.einsum("qkicf,qf->qkic", self._on_elements[own], weights[at]).real
            left = self._in_degrees(
                self._local(coefficients, envelopes[:, None], self._is_thin[own])[:, None], times[at, None], own
            )[:, 0]
            phases = np.pi * self.model.degree * np.linalg.norm(feet - places, axis=1)
            # The mesh's error varies across a strip, but what is missed of a fixed temperature may vary along it.
            of_data = self.missed[1, own] * np.exp(-phases / mesh.diameters[own])
            left = np.maximum(self._sharpness[own] * left * np.exp(-phases / self.widths[own]), of_data)
            np.maximum.at(errors, at, left)
            strongest[at[left == errors[at]]] = own[left == errors[at]]
        return errors * self.model.has_begun(times), strongest

    def estimated_at(self, times: Array, points: Array) -> AtPoints:
        found = self.at_points(times, points)
        local, element = self.nearby(times, points, self.responses.weights(times)[0])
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
