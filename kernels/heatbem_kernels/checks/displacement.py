"""The defects that come from solving on facets in place of a curved surface.

If the true surface lies η beyond the facets, the conditions hold there and not on the facets. To first order in η, a
fixed temperature is missed by η ∂U/∂n, and the sliver between the two conducts the heat η ∇U along the surface.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..fields.temperature import Temperatures
from ..numerics import simplices
from ..numerics.arrays import Array
from ..numerics.quadrature import simplex_gauss

Offsets = Callable[[Array, Array], Array]
"""Gives η (n, m) at points (n, m, d) of facets (n,). It is positive where the true body reaches beyond them."""


class Displacement(NamedTuple):
    inflow: Array  # broken: what the slivers conduct to each place
    temperature: Array  # broken: η ∂U/∂n, by which the true surface is warmer than the facet
    dissipation: Array  # (element,) the mean of η |∇U|², which the true shape has more than the facets


def displacement_of(solution: Temperatures, offsets: Offsets) -> Displacement:
    mesh, shapes = solution.mesh, solution.equations[0].shapes
    columns, space = mesh.columns, shapes.space
    nodes, weights = simplex_gauss(mesh.dim - 1, space.degree + 2)
    heights = offsets(simplices.place(columns.corners, nodes), mesh.facets[columns.start[:-1]])
    heights *= mesh.media.frames.foreshortening(mesh.bodies[columns.start[:-1]], columns.corners)[:, None]
    weighted = (heights * weights)[columns.column]
    u = solution.potentials * solution.equations[0].direct  # an indirect density is no temperature
    values, gradients = space(nodes), simplices.gradients(mesh.own_columns)[columns.column]
    slopes = values @ space.derivatives[1:]  # (reference axis, node, shape function)
    carried = np.einsum("nab,kqb,nkd,nq->naqd", u, slopes, gradients, weighted, optimize=True)
    inflow = -np.einsum("naqd,nkd,kqb->nab", carried, gradients, slopes, optimize=True)
    temperature = (solution.flux @ values.T * weighted[:, None]) @ values
    inverse = np.linalg.inv(space.mass)
    dissipation = -np.einsum("nab,nab->na", inflow, u) @ shapes.time.mass.sum(axis=0)
    return Displacement(inflow @ inverse, temperature @ inverse, dissipation)


def hindrance(solution: Temperatures, dissipation: Array, times: Array) -> Array:
    """Return (time, body): the error of a temperature, if each element's area adds so much to ∫ |∇U|².

    A body's resistance changes by the same share as that integral, and so does the range of its temperature. The
    integral is ∮ U ∂U/∂n in a steady state, and at least that of an even fall of temperature along the body.
    """
    mesh, media, areas = solution.mesh, solution.mesh.media, solution.mesh.measures / solution.mesh.durations
    errors, u, flux = (
        np.zeros((len(times), len(media.sizes))),
        solution.potentials.mean(axis=1),
        solution.flux.mean(axis=(1, 2)),
    )
    for body in np.flatnonzero(~media.exterior):
        volume, size = media.frames.volumes(solution.bodies[body].boundary).sum(), media.sizes[body]
        for index, time in enumerate(times):
            now = mesh.shares_at(time)[1] & (mesh.bodies == body)
            span, excess = np.ptp(u[now]), u[now].mean(axis=1) - np.average(u[now].mean(axis=1), weights=areas[now])
            whole = max(volume * (span / size) ** 2, abs(excess * flux[now] @ areas[now]), 1e-300)
            errors[index, body] = span * min(abs(dissipation[now] @ areas[now]) / whole, 1)
    return errors * -np.expm1(-np.outer(times, np.pi**2 * media.diffusivities / media.sizes**2))
