"""What a solution's temperature and flux miss of the boundary conditions, on each element."""

from typing import NamedTuple

import numpy as np

from ..adaptivity.estimators import missed_temperatures, widths
from ..discretisation.exchange import Conditions, Exchange, Laws, exchanged
from ..discretisation.mesh import Mesh
from ..discretisation.space import Shapes
from ..fields.temperature import Temperatures
from ..numerics import simplices
from ..numerics.arrays import Array


class Given(NamedTuple):
    """The user's conditions, integrated anew on the elements."""

    shapes: Shapes
    data: Conditions  # broken functions
    gain: Array  # broken: the projection of the exchange's inflow at u = 0, whose products were taken first
    unresolved: Conditions  # (element,) each: the root mean square of what the projections leave out
    fixed: Array  # (element,) whether its temperature is given
    zero: float  # the absolute temperature at u = 0
    laws: Laws

    @property
    def mixture(self) -> Array:
        """A broken function that varies in each direction in which one of the inflow's data does."""
        return np.sum([values / (abs(values).max() or 1) for values in self.data[:4]], axis=0)


class Defects(NamedTuple):
    """Broken functions have the shapes of the solution's equations."""

    inflow: Array  # broken: the inflow that the conditions ask for, less ∂U/∂n. At a perfect contact they ask for none
    temperature: Array  # broken: the fixed temperature less U
    slopes: Array  # (element,) by how much the inflow falls with each degree; infinite where the temperature is fixed
    doubt: Array  # (element,) the size of a mean inflow, of either sign, that unresolved changes may bring


def defects_of(solution: Temperatures, given: Given, jumps: Array, span: float) -> Defects:
    """Measure a solution whose range is `span`, and whose temperature `jumps` by so much at each element's start."""
    mesh, shapes = solution.mesh, solution.equations[0].shapes
    u, fixed = solution.u, given.fixed[:, None, None]
    finer = shapes.richer  # its Gauss points are not the solver's
    data = Conditions(*(given.shapes.raised(values, finer) for values in given.data))
    lost = Exchange(mesh, finer, data._replace(ambient=0 * data.ambient), given.zero).inflow(shapes.raised(u, finer))
    exchange = Exchange(mesh, finer, data, given.zero, given.laws)
    if given.laws.each:
        lost += exchange.of_laws(shapes.raised(u, finer))
    # The degrees beyond those of the data are the estimator's concern.
    inflow = (
        given.data.flux + given.gain + _lowered(mesh, lost - shapes.raised(solution.flux, finer), finer, given.shapes)
    )
    h, e = (np.maximum(_means(given.shapes, values), 0) for values in (given.data.convection, given.data.emissivity))
    level = _means(shapes, u)
    slopes = h + 4 * e * abs(level + given.zero) ** 3
    if given.laws.each:
        slopes = exchange.means(exchange.linearised(shapes.raised(u, finer), None)[1])
    return Defects(
        given.shapes.raised(inflow, shapes) * ~fixed,
        (given.shapes.raised(given.data.temperature, shapes) - u) * fixed,
        np.where(given.fixed, np.inf, slopes),
        _doubt(solution, given, slopes, e, jumps, span),
    )


def _lowered(mesh: Mesh, values: Array, richer: Shapes, shapes: Shapes) -> Array:
    """Project a broken function onto lower degrees."""
    return shapes.solve_mass(mesh, shapes.lowered(richer.apply_mass(mesh, values), richer))


def _means(shapes: Shapes, values: Array) -> Array:
    return shapes.time.mass.sum(axis=0) @ values @ shapes.space.mass.sum(axis=0)


def _doubt(solution: Temperatures, given: Given, slopes: Array, e: Array, jumps: Array, span: float) -> Array:
    """Return (element,): a bound on the covariance of the exchange's slope and the temperature within the element.

    An unresolved inflow makes the temperature ripple, and so does a jump. That brings no net heat unless the slope
    changes in step with it: because h or the emissivity is unresolved too, or because radiation is not linear.

    A law is only taken at nodes, so all that is unresolved of its data may be a net heat.
    """
    mesh, shapes, left, zero = solution.mesh, solution.equations[0].shapes, given.unresolved, given.zero
    if not (left.convection.any() or e.any() or given.laws.each):
        return np.zeros(len(mesh))
    u, ambient = _means(shapes, solution.u), _means(given.shapes, given.data.ambient)
    ambient = np.where(mesh.twins >= 0, u[mesh.twins], ambient)
    hottest = abs(np.maximum(ambient + left.ambient, u) + zero)
    inflows = left.flux + (slopes + 4 * e * hottest**3) * left.ambient
    inflows += abs(exchanged(left.convection, left.emissivity, ambient, u, zero))
    warming = missed_temperatures(mesh, given.shapes, given.mixture, np.ones(len(mesh)))
    walls = np.array([np.inf if own.mesh.is_exterior else simplices.depth(own.boundary) for own in solution.bodies])
    warming *= np.maximum(widths(mesh) / (np.pi * walls[mesh.bodies, None]), 1)  # a thin wall warms more
    ripples = np.minimum(inflows * warming.max(axis=1) / (1 + slopes * warming.max(axis=1)), span)
    ripples = np.hypot(ripples, jumps / shapes.time.size)
    cubes, squares = 4 * abs(u + zero) ** 3, 6 * (u + zero) ** 2
    of_laws = (left.flux + abs(exchanged(left.convection, left.emissivity, ambient, u, zero))) * given.laws.elements(
        mesh
    )
    return (left.convection + left.emissivity * cubes + e * squares * ripples) * ripples + of_laws
