"""The data on the boundary, as the kernels integrate them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from heatbem_kernels.arrays import Array
from heatbem_kernels.cubature import BoundaryFunction, Scan
from heatbem_kernels.mesh import Mesh

from . import switches
from .data import Datum, Function, Table
from .expressions import Expression
from .scaling import Scaled

_MOST_BREAKS = 5_000  # of a formula or a callable


class Load(NamedTuple):
    datum: Datum
    facets: Array
    function: BoundaryFunction
    switches: list[Array]  # sets of times at which a first mesh may be cut, the best first

    @staticmethod
    def of(body: Scaled, datum: Datum, facets: Array, factor: float) -> "Load":
        source, end_time = datum.source, body.physics.end_time
        if isinstance(source, Table):
            breaks, chosen = np.unique(source.series[:, 0]), switches.of_table(source.series, end_time)
        elif "t" in datum.variables and isinstance(source, Expression):
            chosen = [breaks := switches.of_expression(source, end_time, _MOST_BREAKS)]
        elif "t" in datum.variables and isinstance(source, Function):
            chosen = [breaks := switches.of_samples(_at_few_places(body, datum, facets), end_time, _MOST_BREAKS)]
        else:
            breaks, chosen = np.empty(0), []
        function = boundary_function(body, datum, factor, 0.0)._replace(breaks=np.unique(breaks / body.time_unit))
        return Load(datum, facets, function, chosen)

    def elements(self, mesh: Mesh) -> Array:
        return np.flatnonzero(np.isin(mesh.forest.facet[mesh.simplex], self.facets))


def boundary_function(body: Scaled, datum: Datum, factor: float, offset: float) -> BoundaryFunction:
    """An expression is bounded, a table is straight between its rows, and a callable can only be sampled."""
    names, in_space = datum.variables, bool(datum.variables & set("xyz"))
    return BoundaryFunction(
        partial(_values, body, datum, factor, offset),
        in_time="t" in names,
        in_space=in_space,
        by_facet=bool(names - {"t"}),
        hidden=partial(_hidden, body, datum, factor) if isinstance(datum.source, Expression) else None,
        scan=Scan(1e-3 if names - {"t"} else 1e-5, 1e-2, 5_000_000) if isinstance(datum.source, Function) else None,
        round_off=body.round_off,
    )


def _values(body: Scaled, datum: Datum, factor: float, offset: float, *at: Array) -> Array:
    return factor * datum(*body.arguments(*at)) + offset


def _hidden(body: Scaled, datum: Datum, factor: float, *at: Array) -> Array:
    times, points, normals = body.arguments(*at)
    count, d = len(times), body.physics.dim
    ones = [1] * (d - 1)
    places = (
        times.reshape(count, 2, *ones),
        points.reshape(count, 1, *[2] * (d - 1), d),
        normals.reshape(count, 1, *ones, d),
    )
    return factor * datum.hidden((count, *[2] * d), *places)


def _at_few_places(body: Scaled, datum: Datum, facets: Array) -> switches.Sampled:
    _, points, facet = body.boundary_samples(max(len(body.surface.facet), 64))
    mine = np.flatnonzero(np.isin(facet, facets))
    chosen = mine[np.linspace(0, len(mine) - 1, 5 if datum.variables - {"t"} else 1).astype(int)]
    _, places, normals = body.arguments(np.zeros(1), points[chosen], facet[chosen])
    return lambda times: np.broadcast_to(
        datum(times[None, :, None], places, normals)[..., 0], (len(chosen), len(times))
    )
