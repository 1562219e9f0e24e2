"""The defects that come from solving on facets in place of a curved surface.

If the true surface lies η beyond the facets, the conditions hold there and not on the facets. To first order in η, a
fixed temperature is missed by η ∂U/∂n, and the sliver between the two conducts the heat η ∇U along the surface.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import simplices
from ..arrays import Array
from ..bodies import Temperatures
from ..quadrature import simplex_gauss

Offsets = Callable[[Array, Array], Array]
"""Gives η (n, m) at points (n, m, d) of facets (n,). It is positive where the true body reaches beyond them."""


class Displacement(NamedTuple):
    inflow: Array  # broken: what the slivers conduct to each place
    temperature: Array  # broken: η ∂U/∂n, by which the true surface is warmer than the facet
    carried: Array  # (element, d): the mean of η ∇U


def displacement_of(solution: Temperatures, offsets: Offsets) -> Displacement:
    mesh, shapes = solution.mesh, solution.equations[0].shapes
    columns, space = mesh.columns, shapes.space
    nodes, weights = simplex_gauss(mesh.dim - 1, space.degree + 2)
    heights = offsets(simplices.place(columns.corners, nodes), mesh.facets[columns.start[:-1]])
    weighted = (heights * weights)[columns.column]
    u = solution.u * solution.equations[0].direct  # an indirect density is no temperature
    values, gradients = space(nodes), simplices.gradients(columns.corners)[columns.column]
    slopes = values @ space.derivatives[1:]  # (reference axis, node, shape function)
    carried = np.einsum("nab,kqb,nkd,nq->naqd", u, slopes, gradients, weighted, optimize=True)
    inflow = -np.einsum("naqd,nkd,kqb->nab", carried, gradients, slopes, optimize=True)
    temperature = (solution.flux @ values.T * weighted[:, None]) @ values
    inverse = np.linalg.inv(space.mass)
    return Displacement(inflow @ inverse, temperature @ inverse, shapes.time.mass.sum(axis=0) @ carried.sum(axis=2))
