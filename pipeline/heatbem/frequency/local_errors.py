"""The errors that vary within an element, and what is left of them at the points nearby.

The change from one degree to the next may vanish at any point by chance. These errors are envelopes, which do not.
"""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from heatbem_kernels import factors
from heatbem_kernels.discretisation.basis import basis
from heatbem_kernels.discretisation.mesh import FOREVER
from heatbem_kernels.fields.temperature import Temperatures, body_at
from heatbem_kernels.geometry.locate import nearest
from heatbem_kernels.geometry.strips import NARROW
from heatbem_kernels.laplace.system import Field
from heatbem_kernels.numerics import simplices
from heatbem_kernels.numerics.arrays import Array
from heatbem_kernels.numerics.search import close_pairs

from .responses import Responses
from .slabs import switches_of

_PAIRS = 2000  # of a point and an element near it, that are held at a time
_FIRST_GAP = 3.67  # times 1 / (p (p + 1)), of an element: a quarter of the square of the first zero of J₁
_REACH = 2.0  # half waves of an element's polynomials, beyond which a hundredth is left of its error
_MOSTLY = 2.0  # times as much along a strip as across it


class Episode(NamedTuple):
    """What the loads have changed since some instant. The heated layers of that change are as thin as it is young."""

    ages: Array  # (time,)
    weights: Array  # (time, load, frequency), of the way back to time


class LocalErrors:
    """The errors within the elements of one step, whose solution is `stored` on slabs and has the range `span`."""

    def __init__(self, responses: Responses, stored: Temperatures, span: float):
        self.responses, self.stored, self.range = responses, stored, span
        self.job, self.base, self.unknowns = responses.job, responses.base, responses.unknowns
        self.model, self.mesh, self.shortest = self.job.model, self.unknowns.mesh, self.job.band(self.base).shortest

    def ages(self, times: Array) -> Array:
        """Return how long the loads have acted at these times. After a steady or a periodic start, that is for ever."""
        return times + FOREVER * bool(self.model.physics.past)

    def episodes(self, times: Array) -> list[Episode]:
        """Return all that has happened up to these times, and what has since the latest jump of a load."""
        physics, weights = self.model.physics, self.responses.weights(times)[0]
        whole = Episode(self.ages(times), weights)
        if physics.steady:
            return [whole]
        jumps = switches_of(self.responses.histories)[0]
        latest = jumps[np.maximum(np.searchsorted(jumps, times * (1 - 1e-12)) - 1, 0)]
        if not (physics.past or latest.any()):
            return [whole]
        return [whole, Episode(times - latest, weights - self.responses.weights(latest)[0])]

    @cached_property
    def widths(self) -> Array:
        """(element,): the least height of each."""
        mesh = self.mesh
        return (mesh.dim - 1) * simplices.measures(mesh.own_corners) / mesh.diameters ** (mesh.dim - 2)

    def _layers(self, ages: Array, elements: Array | slice) -> Array:
        """Return how far heat has spread from these elements."""
        return 2 * np.sqrt(ages * self.mesh.diffusivities[elements, None])

    def _warming(self, ages: Array, elements: Array | slice) -> Array:
        """Return the temperature that a unit flux makes on these elements, if it is orthogonal to their polynomials."""
        return np.minimum(self.widths[elements, None], 2 * self._layers(ages, elements)) / (2 * self.model.degree + 2)

    def _unseen(self, ages: Array, elements: Array | slice, degree: int) -> Array:
        """Return the error in a layer along an element's rim, over what polynomials of this degree show of that.

        They feel only the heat in a layer that is thinner than the gap to their first inner Lobatto node.
        """
        gaps = _FIRST_GAP * self.widths[elements, None] / max(degree * (degree + 1), 6)
        return np.maximum(gaps / self._layers(ages, elements), 1)

    @cached_property
    def _responses(self) -> Array:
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
        """(element,): whether it is a triangle that is as thin as a strip."""
        return self.widths < NARROW * self.mesh.diameters

    @cached_property
    def _exponent(self) -> float:
        return self.job.exponent(self.base, self.mesh)

    def _local(self, coefficients: Array, envelopes: Array, elements: Array) -> Array:
        """Return the local errors (..., u or flux), from coefficients (..., u or flux, solution or change, ·).

        They are the change's `envelopes` (..., point, coefficient) at the worst point, times a factor of gain.
        On a segment or along a thin triangle that degree is one number, which may vanish by chance or by symmetry. So
        the two below it forecast the error too.
        """
        sizes, p = self.model.space.sizes_by_degree(coefficients[..., 0, :]), self.model.degree
        top, second, third = (sizes[..., [0, 1], np.maximum([p - k, p - k - 1], 0)] for k in range(3))
        forecast = second * np.minimum(second / (third + 1e-300), factors.SLOWEST_DECAY) ** 2 * [p > 2, p > 3]
        is_thin, is_singular = self._is_thin[elements, None], self._is_singular[elements, None]
        if p > 2:  # across a thin triangle the second may vanish too, which is no slow decay
            second = np.maximum(second, np.sqrt(top * third) * (is_thin & ~is_singular))
        decays = np.minimum(top / (second + 1e-300), 0.9)
        gains = np.clip(factors.ENVELOPE_SHARE * decays / (1 - decays), *factors.ENVELOPE_GAINS)
        errors = gains * (abs(coefficients[..., 1, :]) @ envelopes.mT).max(axis=-1)
        if self.mesh.dim == 3:
            errors[..., 1] = top[..., 1]  # a flux's narrow peaks warm little
            forecast *= factors.STRIP_ENDS * (is_thin & is_singular)
        return np.maximum(errors, forecast)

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

    def _of_data(self, ages: Array, elements: Array | slice) -> Array:
        inflow, *temperatures = self.missed[:, elements, None]
        return sum(temperatures) + inflow * self._warming(ages, elements)

    def of_data(self, times: Array) -> Array:
        """Return (element, time): the part of the errors that comes from what the projected data miss."""
        return self._of_data(self.ages(times), slice(None))

    def _in_degrees(self, sizes: Array, ages: Array, elements: Array | slice, youngest: float) -> Array:
        """Return (element, time) from the local errors (element, time, u or flux), and from what the data miss."""
        counted = np.maximum(ages, youngest * self.shortest)
        of_u, of_flux = (sizes[..., k] * self._unseen(counted, elements, self.model.degree - k) for k in range(2))
        return of_u + of_flux * self._warming(ages, elements) + self._of_data(ages, elements)

    def on_elements(self, times: Array) -> Array:
        """Return (element, time): the size of the error that varies within each element, from the mesh and the data."""
        space, found = self.model.space, []
        envelopes = space.envelopes(basis(space.dim, 2 * space.dim).nodes)
        for ages, weights in self.episodes(times):
            coefficients = np.moveaxis((self._responses @ weights.reshape(len(times), -1).T).real, -1, 1)
            sizes = self._local(coefficients, envelopes, np.arange(len(self.mesh))[:, None])
            found.append(self._in_degrees(sizes, ages, slice(None), factors.YOUNGEST_LAYER))
        return np.max(found, axis=0)

    def is_lengthwise(self, times: Array, is_uneven: Array) -> Array:
        """Return (element,): whether it is a thin triangle whose error varies mostly along it.

        What varies along it shows on both long edges, and what varies across it on the short edge. Where the strips
        are flagged `is_uneven`, their widths make the top degree vary along them, so only the forecast counts there.
        """
        if not (found := self._is_thin.copy()).any():
            return found
        mesh, space, weights = self.mesh, self.model.space, self.responses.weights(times)[0].reshape(len(times), -1)
        edges = np.diff(mesh.own_corners[found][:, list(combinations(range(3), 2))], axis=2)[:, :, 0]
        by_length, own = np.linalg.norm(edges, axis=2).argsort(), (self._responses[found, 0, 0] @ weights.T).real
        top, second = (
            np.take_along_axis(abs(space.on_edges(space.degree - k) @ own).max(axis=2), by_length, 1) for k in range(2)
        )
        forecast = factors.SLOWEST_DECAY**2 * second
        is_symmetric = forecast[:, 1:].min(axis=1) > np.maximum(top.max(axis=1), forecast[:, 0])
        found[found] = is_symmetric | (top[:, 1:].min(axis=1) > _MOSTLY * top[:, 0]) & ~is_uneven[found]
        return found

    def _left_at(self, distances: Array, elements: Array, errors: Array) -> Array:
        """Return what is left of the `errors` of some elements at these distances from them.

        An error fades with its wave number, which is that of the orthogonal polynomials of degree p at the centroid.
        It varies across a triangle. But what is missed of a fixed temperature may vary along it. So does the error on
        a strip at a ridge, which peaks within 1 / (p + 1)² of the width and fades only as a power, until its waves
        along the ridge cancel.
        """
        p, d, relative = self.model.degree, self.mesh.dim - 1, distances / self.widths[elements]
        wave_number = (d + 1) * np.sqrt(p * (p + d) / d)
        across, along = np.exp(-wave_number * np.array([relative, distances / self.mesh.diameters[elements]]))
        slowly = along / np.hypot(1, (p + 1) ** 2 * relative) ** factors.singular_fading(np.array(self._exponent))
        at_ridge = factors.corner_safety(self._exponent) * np.maximum(across, slowly * self._is_thin[elements])
        fading = np.where(self._is_singular[elements], at_ridge, across)
        return np.maximum(errors * fading, self.missed[1, elements] * along)

    def nearby(self, points: Array, episodes: list[Episode]) -> tuple[Array, Array]:
        """Return the most that is left of an element's error at each point, and which element that is.

        Each point has its own time in the `episodes`.
        """
        mesh, errors, strongest = self.mesh, np.zeros(len(points)), np.zeros(len(points), np.int64)
        boxes, frames = simplices.bounds(mesh.corners), self.model.frames
        reach = _REACH * mesh.diameters / self.model.degree / frames.least_stretches(mesh.bodies)
        point, element = close_pairs(np.stack([points, points], axis=1), boxes, np.inf, reach).T
        is_own = mesh.bodies[element] == body_at(mesh.forest, points)[point]
        for pairs in np.array_split(np.flatnonzero(is_own), len(point) // _PAIRS + 1):
            at, own = point[pairs], element[pairs]
            corners, places = mesh[own].own_corners, frames.own(mesh.bodies[own], points[at])
            feet, at_feet = nearest(corners, places), np.zeros(len(pairs))
            envelopes = self.model.space.envelopes(
                np.einsum("nkd,nd->nk", simplices.gradients(corners), feet - corners[:, 0])
            )
            for ages, weights in episodes:
                flat = weights.reshape(len(points), -1)[at]
                coefficients = np.einsum("qkicf,qf->qkic", self._responses[own], flat).real
                sizes = self._local(coefficients, envelopes[:, None], own)
                in_degrees = self._in_degrees(sizes[:, None], ages[at, None], own, factors.YOUNGEST_LAYER_AT_A_POINT)
                at_feet = np.maximum(at_feet, in_degrees[:, 0])
            left = self._left_at(np.linalg.norm(feet - places, axis=1), own, at_feet)
            np.maximum.at(errors, at, left)
            strongest[at[left == errors[at]]] = own[left == errors[at]]
        return errors, strongest
