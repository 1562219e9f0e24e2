"""A step's solution at its frequencies, and the way from there to values in time with their errors."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from heatbem_kernels import factors
from heatbem_kernels.discretisation.space import Shapes
from heatbem_kernels.fields.temperature import Temperatures
from heatbem_kernels.laplace.inversion import Course, Inversion
from heatbem_kernels.laplace.system import Field, body_means
from heatbem_kernels.laplace.unknowns import Unknowns
from heatbem_kernels.numerics.arrays import Array

from ..store.layout import part_paths
from .step_data import FrequencyJob, in_slabs

_DOUBLE_OVER_SINGLE = float(np.finfo(np.float64).eps / np.finfo(np.float32).eps)


class Values(NamedTuple):
    """Some quantities in time, and the sizes of their errors by cause."""

    values: Array
    of_mesh: Array
    of_band: Array  # for the lack of higher frequencies
    of_rounding: Array  # if the step has single precision, or if it had
    of_fit: Array  # for the gaps between the frequencies

    def errors(self, is_single: bool, facets: Array | float = 0.0) -> Array:
        """Return the whole error, with that of the `facets`. The fit's is independent, and has its margin."""
        rounding = self.of_rounding * (1.0 if is_single else _DOUBLE_OVER_SINGLE)
        return np.hypot(self.of_mesh + self.of_band + facets, self.of_fit) + rounding


class Responses:
    """A *response* is an array (quantity, field, load, frequency), for the fields of `Field`."""

    def __init__(self, job: FrequencyJob, base: str, unknowns: Unknowns):
        self.job, self.base, self.unknowns = job, base, unknowns
        self.histories, self.courses, self.inversion = job.histories(base), job.courses(base), job.inversion(base)
        self._inversions = self.inversion, replace(self.inversion, growth=0.5)

    @cached_property
    def of_columns(self) -> Array:
        """The response of each column's factor. A load's own is one."""
        unknowns, paths = self.unknowns, part_paths(self.base, "frequencies", len(self.inversion.frequencies))
        fields = np.stack([self.job.read(path, "fields")["fields"] for path in paths], axis=3)
        fields = fields.view(complex)[..., 0] if fields.shape[-1] == 2 else fields[..., 0]
        found = np.zeros((unknowns.size, len(fields), *fields.shape[2:]), fields.dtype)
        found[: unknowns.count] = fields.swapaxes(0, 1)
        found[unknowns.count : unknowns.count + unknowns.loads, Field.SOLUTION] = np.eye(unknowns.loads)[..., None]
        return found

    def of(self, functionals: sparse.sparray | Array) -> Array:
        """Return the response of linear functionals (quantity, column) that are the same at all frequencies."""
        columns = self.of_columns
        return (functionals @ columns.reshape(len(columns), -1)).reshape(-1, *columns.shape[1:])

    def of_potentials(self, potentials: Array, body: int | None) -> Array:
        """Return the response of temperatures in a body, from (frequency, quantity, column) of their layer potentials.

        Those give -1 for a constant, up to the integrals' error. In a steady state they count from the body's mean.
        Without a `body`, the functionals are taken as they are.
        """
        unknowns, potentials = self.unknowns, potentials if body is None else potentials + self.unknowns.offsets[body]
        if body is not None and unknowns.mesh.is_steady and not (exterior := unknowns.mesh.media.exterior)[body]:
            level = body - exterior[:body].sum()
            potentials += (1 - potentials[..., [unknowns.count + unknowns.loads + level]]) * body_means(unknowns)[level]
        columns = np.moveaxis(self.of_columns, 3, 0)
        found = potentials @ columns.reshape(*columns.shape[:2], -1)
        return np.moveaxis(found, 0, 2).reshape(-1, *self.of_columns.shape[1:])

    def weights(self, times: Array, integrated: bool = False, of_flux: bool = False) -> Array:
        """Return (fit, time, load, frequency), for the values at these times or their integrals up to them."""
        inversion = self._inversions[of_flux]
        function = inversion.integrated if integrated else inversion.weights
        return np.stack([function(course, times) for course in self.courses], axis=2)

    def at_all(self, responses: Array, weights: Array) -> Values:
        """Return each quantity at each time of the `weights`, as arrays (quantity, time)."""
        flat, own = (own.reshape(*own.shape[:2], math.prod(own.shape[2:])) for own in (responses, weights))
        return _values(_real_product(flat.swapaxes(0, 1), own[0]), _real_product(flat[:, Field.SOLUTION], own[1:]))

    def at_each(self, responses: Array, weights: Array) -> Values:
        """Return each quantity at a time of its own, as arrays (quantity,)."""
        fields = np.einsum("qilf,qlf->iq", responses, weights[0]).real
        return _values(fields, np.einsum("qlf,iqlf->iq", responses[:, Field.SOLUTION], weights[1:]).real)

    def as_polynomials(self, breaks: Array, shapes: Shapes, courses: list[Course]) -> Temperatures:
        """Return the answer to loads with these courses on some slabs, in the form of the space-time solver."""
        unknowns, model = self.unknowns, self.job.model
        condensed = [course._replace(changes=course.changes.condensed(breaks)) for course in courses]
        of_u, of_flux = (self._projected(condensed, shapes, inversion) for inversion in self._inversions)
        u, flux = (
            (model.space.to_nodal @ own.reshape(len(unknowns.mesh), shapes.space.size, -1)).mT.reshape(
                -1, *shapes.sizes
            )
            for own in (unknowns.trace @ of_u, unknowns.inflow @ of_u + (unknowns.flux - unknowns.inflow) @ of_flux)
        )
        far = float((unknowns.offsets @ of_u).sum()) if model.is_open_ended else 0.0
        return Temperatures(model.equations(shapes), in_slabs(unknowns.mesh, breaks), u, flux, far)

    def _projected(self, courses: list[Course], shapes: Shapes, inversion: Inversion) -> Array:
        """Return (column, slab · time node): the L2 projection of each column's factor onto the courses' own pieces."""
        history, weights = courses[0].changes, []
        rule = history.rule(np.column_stack([history.breaks[:-1], history.breaks[1:]]), shapes.time)
        for course in courses:
            means = rule.means(inversion.weights(course, rule.times)[0])
            weights.append((np.linalg.inv(shapes.time.mass) @ means).reshape(-1, means.shape[2]))
        solution = self.of_columns[:, Field.SOLUTION]
        return _real_product(solution.reshape(len(solution), -1), np.hstack(weights))


def _real_product(left: Array, right: Array) -> Array:
    """Return the real part of left @ rightᵀ, without computing the imaginary part."""
    return np.ascontiguousarray(left).view(float) @ np.ascontiguousarray(right.conj()).view(float).mT


def _values(fields: Array, by_other_fits: Array) -> Values:
    scrambled = np.sqrt((fields[Field.SCRAMBLED :] ** 2).mean(axis=0))
    changes = abs(by_other_fits - fields[Field.SOLUTION])
    of_band = np.maximum(factors.BAND_SAFETY * changes[0], changes[1] * factors.BAND_SAFETY / 4)
    return Values(
        fields[Field.SOLUTION],
        np.hypot(fields[Field.ERROR], factors.SCRAMBLED_SHARE * scrambled),
        of_band,
        abs(fields[Field.ROUND_OFF]),
        factors.FIT_SHARE * np.hypot(*changes[2:]),
    )
